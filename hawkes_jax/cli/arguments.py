"""The groups of flags that subcommands share.

This file and `commands.py` import nothing of the library, so that help and usage errors come at
once. The choices are therefore written out, and a test holds them to the library's own.
"""

import argparse
from collections.abc import Callable
from typing import Any

RULES = "keep", "merge", "jitter"
UNITS = "s", "min", "h", "d"
REPEATED_HOURS = "earlier", "later"
TIME_FORMATS = (
    *("day-first", "month-first", "year-first", "plain", "unix-s", "unix-ms", "unix-us", "unix-ns"),
    *("s", "ms", "us", "ns", "hhmm", "hhmmss", "excel", "excel-1904"),
)
KERNELS = (
    *("exp", "power-law", "raw-power-law", "tapered-omori", "etas", "gamma", "weibull"),
    *("poly-exp", "piecewise-linear"),
)
LINKS = "softplus", "relu", "exp"
DAILY = "time-of-day", "scaled-time-of-day"
_BASELINES = "constant", "piecewise", *DAILY, "periodic", "log-linear", "omori"
ACD_FORMS = (
    *("acd", "log-acd", "log-acd-2", "exacd", "amacd", "bcacd", "bacd", "abacd", "aacd", "tacd"),
    *("tamacd", "sniacd", "lsniacd"),
)
ERROR_LAWS = (
    *("exponential", "weibull", "generalised-gamma", "burr", "generalised-f", "q-weibull"),
    *("q-weibull-exponential", "q-weibull-weibull", "inverse-gaussian-mixture"),
)
STARTUPS = "mean", "stationary", "floor", "fitted"
SPACES = "power-law", "gaussian"
B_ESTIMATORS = "classic", "b-positive"
USUAL_RISE = "4.5,0.75"
ESTIMATORS = "mle", "em", "least-squares", "gmm", "whittle", "coarse"
COVARIANCES = "hessian", "sandwich", "outer-product"
SIMULATORS = (
    *("dassios-zhao", "ogata", "lewis-shedler", "inverse", "cluster", "moller-rasmussen"),
    "ancestors",
)
SAMPLERS = "nuts", "branching", "laplace", "svi", "prior"
SPIKE_AND_SLAB = "spike-and-slab"
PLOT_FORMATS = "png", "svg", "pdf"
PLOT_ENDINGS = ", ".join(f".{name}" for name in PLOT_FORMATS)


# --------------------------------------------------------------------------------------------------
# Single  Each has the name and the default of its argument in Python.


_SHARED: dict[str, dict[str, Any]] = {
    "ties": {
        "choices": RULES,
        "default": "keep",
        "help": "what to do with events that share a timestamp (default: keep)",
    },
    "seed": {
        "type": int,
        "default": 0,
        "metavar": "N",
        "help": "the seed for random numbers (default: 0)",
    },
    "fixed": {
        "action": "append",
        "default": [],
        "metavar": "NAME=VALUE",
        "help": "hold a parameter at this value instead of estimating it",
    },
    "tied": {
        "choices": ("symmetric",),
        "help": "treat the types symmetrically, as may suit buys and sells",
    },
    "stationary": {"action": "store_true", "help": "keep the branching ratio below 1"},
    "search": {
        "choices": ("auto", "exhaustive"),
        "default": "auto",
        "help": "exhaustive finds the unrestricted maximum, which also fits noise (default: auto)",
    },
    "level": {
        "type": float,
        "default": 0.95,
        "metavar": "P",
        "help": "the probability level of the intervals (default: 0.95)",
    },
}


def add_shared(add: Callable[..., Any], *names: str) -> None:
    """Declare shared flags with the `add_argument` of a parser or a group."""
    for name in names:
        add(flag(name), **_SHARED[name])


def flag(name: str) -> str:
    """The flag of an argument, such as --time-format for time_format."""
    return "--" + name.replace("_", "-")


# --------------------------------------------------------------------------------------------------
# The flags that say how to read files of events.


EVENTS = {
    "time": (
        "COL",
        "the column of times, or the columns of their parts with the largest unit first",
    ),
    "date": (
        "COL",
        "the column of dates that go with times of day, the columns year,month,day, or none",
    ),
    "type": (
        "COL",
        "the column of event types; COL,COL makes a type of each pair of values, and file, line "
        "or record makes a type of each of those",
    ),
    "mark": ("COL", "the column of numeric marks, such as magnitudes"),
    "start": ("T", "the window's start, written as the times are; earlier rows are history"),
    "end": ("T", "the window's end (default: the last event)"),
    "hours": (
        "09:30-16:00",
        "keep only these hours, and treat each day as an independent realisation",
    ),
}


PLACES = {
    "longitude": ("COL", "the column of longitudes, in degrees; distances are then in km"),
    "latitude": ("COL", "the column of latitudes, in degrees"),
    "x": ("COL", "the column of x coordinates, for locations on a plane"),
    "y": ("COL", "the column of y coordinates, in the same unit"),
    "region": (
        '"x,y x,y ..."|FILE.geojson',
        "the study region; events outside it can trigger others, but are not scored",
    ),
}


CLOCK = {
    "time_format": ("FORM", f"a strptime pattern, or one of {', '.join(TIME_FORMATS)}"),
    "zone": (
        "ZONE",
        "the time zone of --hours and of timestamps with no offset, such as America/New_York",
    ),
    "repeated_hour": (
        "|".join(REPEATED_HOURS),
        "which time is meant in the hour that daylight saving repeats",
    ),
}


TABLE = {
    "separator": ("CHAR", "the separator between cells: a character, tab or space"),
    "decimal": (".|,", "the decimal mark"),
    "header": ("LINE|none", "the line that names the columns"),
    "encoding": ("NAME", "the text encoding, such as cp1251 or gbk"),
    "sheet": ("NAME", "the sheet to read from an xlsx workbook"),
    "records": ("PATH", "the path to the records in nested JSON, such as result.list"),
}


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(per_duration=None, keep_rows=False)
    forms = "CSV, TSV, aligned text, JSON, Parquet, Feather, .npy or xlsx, perhaps compressed"
    parser.add_argument(
        "file", nargs="?", metavar="FILE", help=f"the file of events: {forms}; - is standard input"
    )
    parser.add_argument(
        "more_files",
        nargs="*",
        metavar="FILE",
        help="further files, each an independent realisation",
    )
    add = parser.add_argument_group("reading the file (COL is a name, or a position)").add_argument
    add("--sample", action="store_true", help="use the bundled simulated events instead of a file")
    for name, (metavar, text) in EVENTS.items():
        add(flag(name), metavar=metavar, help=text)
    add(
        "--log-mark",
        nargs="?",
        const=True,
        choices=["1+x"],
        metavar="1+x",
        help="take the marks' natural logarithm; with 1+x, log(1 + x)",
    )
    add(
        "--min-magnitude",
        metavar="M|auto",
        help="leave out events with lower marks; auto estimates the completeness magnitude",
    )
    add(
        "--by",
        metavar="day|COL",
        help=(
            "make an independent realisation of each day, value of a column, line or record; none "
            "keeps the events together"
        ),
    )
    add("--durations", metavar="COL", help="a column of durations, instead of times")
    add(
        "--covariate-columns",
        metavar="COL,COL",
        help="with --durations: columns that enter the ACD's ψ for the duration in their row",
    )
    add(
        "--unit",
        choices=UNITS,
        help=(
            "the time unit of the results (default: s); timestamps are converted to it, and plain "
            "numbers are only labelled with it"
        ),
    )
    add(
        "--where",
        metavar="EXPR",
        action="append",
        help='keep only the rows that meet a condition, as in "size >= 100 and side == buy"',
    )
    add("--skip-bad", action="store_true", help="leave out and count rows that cannot be read")
    add = parser.add_argument_group("locations").add_argument
    for name, (metavar, text) in PLACES.items():
        add(flag(name), metavar=metavar, help=text)
    add = parser.add_argument_group("the file's format, where it is ambiguous").add_argument
    for name, (metavar, text) in (CLOCK | TABLE).items():
        add(flag(name), metavar=metavar, help=text)


# --------------------------------------------------------------------------------------------------
# The flags that choose a model.


def add_model(parser: argparse.ArgumentParser, auto: bool = False) -> None:
    add = parser.add_argument_group("the model").add_argument
    models = *KERNELS, "poisson", *ACD_FORMS, "acd-hawkes", *["auto"] * auto
    hint = ", or auto to choose one on held-out events" * auto
    add("--model", choices=models, default="exp", help=f"the name of a model{hint} (default: exp)")
    plain = [name for name in KERNELS if name != "etas"]
    add(
        "--kernel",
        choices=plain,
        help="the kernel of acd-hawkes (default: exp) or etas (default: raw-power-law)",
    )
    add("--order", type=int, metavar="P", help="the number of kernels in the sum (default: 1)")
    sharing = (
        "whether there is one time scale for each pair of types (the default), for each receiving "
        "or source type, or for all"
    )
    add("--decays", choices=("pair", "receiver", "source", "shared"), help=sharing)
    add(
        "--link",
        choices=LINKS,
        help="use a nonlinear model with this link function, in which events may inhibit others",
    )
    add(
        "--degree",
        type=int,
        metavar="D",
        help="the degree of the polynomial in poly-exp (default: 2)",
    )
    add(
        "--kernel-knots",
        type=float,
        nargs="+",
        metavar="T",
        help="the lags of the knots of piecewise-linear, starting from 0",
    )
    add(
        "--reference",
        type=float,
        metavar="M",
        help="the reference mark, at which the kernel is scaled by 1",
    )
    add(
        "--initial-intensity",
        action="store_const",
        const=True,
        help="fit the intensity at the window's start",
    )
    _add_etas(parser)
    _add_acd(parser)
    _add_baseline(parser)


def _add_acd(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ACD models").add_argument
    laws = *ERROR_LAWS, "generalized-gamma", "generalized-f"
    add("--errors", choices=laws, help="the distribution of the errors (default: exponential)")
    add(
        "--breaks",
        type=float,
        nargs="+",
        metavar="X",
        help="the durations between the regimes of tacd and tamacd; or the errors at the knots of "
        "sniacd and lsniacd (default: 0.5 1.5)",
    )
    add(
        "--acd-order",
        type=int,
        nargs=2,
        metavar=("R", "Q"),
        help="the numbers of lagged durations and of lagged expected durations (default: 1 1)",
    )
    add(
        "--startup",
        metavar="|".join([*STARTUPS, "NUMBER"]),
        help="the first expected duration (default: mean; for acd-hawkes, floor)",
    )


def _add_baseline(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the baseline").add_argument
    add(
        "--baseline",
        choices=_BASELINES,
        default="constant",
        help="the form of the baseline (default: constant)",
    )
    add("--knots", type=int, metavar="N", help="the number of intervals in a baseline that varies")
    add(
        "--period",
        type=float,
        metavar="T",
        help="the period of a periodic baseline, in the time unit of the results",
    )
    add(
        "--covariates",
        metavar="FILE",
        help=(
            "a file with a column of times and then columns of covariates, for a log-linear "
            "baseline or an ACD model"
        ),
    )
    add(
        "--origin",
        type=float,
        metavar="T",
        help=(
            "the time of the main shock, for an omori baseline (default: 0, or with dates the "
            "first event)"
        ),
    )


def _add_etas(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("magnitudes, for --model etas").add_argument
    _add_max_magnitude(add)
    add("--b-value", choices=B_ESTIMATORS, help="the estimator of the b-value (default: classic)")
    add(
        "--incompleteness",
        nargs="?",
        const=USUAL_RISE,
        metavar="OFFSET,SLOPE",
        help="assume that after a shock M, events below M - OFFSET - SLOPE log10(days) are missed "
        f"(default: {USUAL_RISE})",
    )
    add = parser.add_argument_group("space, if the events have locations").add_argument
    add("--space", choices=SPACES, help="the spatial kernel (default: power-law)")
    add(
        "--background",
        choices=("uniform", "smoothed"),
        help="the spatial density of background events (default: uniform)",
    )
    add(
        "--min-bandwidth",
        type=float,
        metavar="H",
        help="the smallest bandwidth of a smoothed background (default: 5.56 km)",
    )
    add(
        "--integrate",
        choices=("region", "plane"),
        help="the area over which the spatial kernel is integrated (default: region)",
    )


def _add_max_magnitude(add: Any) -> None:
    """The one flag of these that a saved model takes too."""
    add(
        "--max-magnitude",
        type=float,
        metavar="M",
        help=(
            "the upper limit of the Gutenberg-Richter law (default: the largest magnitude observed)"
        ),
    )


# --------------------------------------------------------------------------------------------------
# The flags that say how to fit a model, or where to get a fitted or a complete one.


def add_fit(parser: argparse.ArgumentParser) -> None:
    add_model(parser, auto=True)
    add = parser.add_argument_group("the fit").add_argument
    coarse = "the estimator; coarse allows for rounded timestamps (default: mle)"
    add("--estimator", choices=ESTIMATORS, default="mle", help=coarse)
    add(
        "--width",
        type=float,
        metavar="T",
        help="the bin width for gmm or whittle, or the clock's tick for coarse",
    )
    add("--lags", type=int, metavar="N", help="the number of autocorrelations that gmm matches")
    add("--longest", type=float, metavar="T", help="the longest period that whittle or coarse uses")
    add_shared(add, "ties", "seed", "fixed", "tied", "stationary", "search")
    add(
        "--covariance",
        choices=COVARIANCES,
        default="hessian",
        help="how the covariance of the estimates is computed (default: hessian)",
    )
    add(
        "--exact",
        action="store_true",
        help="sum over every pair of events with no approximation, which takes quadratic time",
    )
    add(
        "--l1",
        metavar="auto|STRENGTH",
        help="fit a sparse network with an L1 penalty, which sets many weights to zero",
    )


def add_estimate(
    parser: argparse.ArgumentParser, out: str = "save the result, for hj.load"
) -> None:
    add_source(parser)
    parser.add_argument(
        "--fit",
        metavar="FILE",
        help="use this saved model, fit or posterior instead of fitting one",
    )
    parser.add_argument(
        "--no-saved-flags",
        action="store_true",
        help="do not reuse the flags with which the saved fit's file was read",
    )
    parser.add_argument("--plot", metavar="FILE", help=f"save a plot in this file ({PLOT_ENDINGS})")
    parser.add_argument("--out", metavar="FILE", help=out)
    add_fit(parser)


def add_truth(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a saved model, fit or posterior")
    add(
        "--baseline",
        type=float,
        metavar="RATE",
        help="the baseline rate, in events per unit of time, of a model given without FILE",
    )
    add("--weight", type=float, nargs="+", default=[], help="the weight of each exponential kernel")
    add(
        "--decay",
        type=float,
        nargs="+",
        default=[],
        help="the decay rate of each exponential kernel",
    )
    add_shared(add, "seed")
    add(
        "--method",
        choices=SIMULATORS,
        help="the simulation algorithm (default: one that suits the model)",
    )
    add(
        "--stationary-start",
        action="store_true",
        help="start in the stationary state, as if the process had always been running",
    )
    add(
        "--max-events",
        type=int,
        metavar="N",
        help="stop with an error if more than this many events are simulated at once",
    )
    _add_max_magnitude(add)

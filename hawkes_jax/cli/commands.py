"""The subcommands and their own flags. Each is run by the file that has its name."""

import argparse

from hawkes_jax.cli import arguments
from hawkes_jax.cli.arguments import PLOT_ENDINGS, SPIKE_AND_SLAB, add_shared


def add_fit(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_fit(parser)
    add = parser.add_argument
    add(
        "--each",
        action="store_true",
        help="fit each realisation separately, such as each day of --by day",
    )
    add(
        "--profile",
        action="append",
        default=[],
        metavar="NAME",
        help="add a 95%% profile-likelihood interval for this parameter",
    )
    add(
        "--out",
        metavar="FILE",
        help=(
            "save the fit, for hj.load or other commands; with --each, a name that ends in .csv "
            "writes a table"
        ),
    )
    add(
        "--report",
        metavar="FILE.html",
        help="write an HTML page with the estimates, tests and plots",
    )


def add_compare(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    add = parser.add_argument_group("the models, for a file of events").add_argument
    add(
        "--model",
        action="extend",
        nargs="+",
        metavar="MODEL",
        help=(
            'the models to rank, such as poisson "exp --order 2" power-law (default: those that '
            "fit --model auto tries)"
        ),
    )
    add_shared(add, "ties", "seed")
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="save the ranking, or write it as a table if FILE ends in .csv",
    )


def add_read(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)


def add_simulate(parser: argparse.ArgumentParser) -> None:
    arguments.add_truth(parser)
    add = parser.add_argument
    add(
        "--start",
        type=float,
        default=0.0,
        metavar="T",
        help="the time at which paths begin (default: 0)",
    )
    add(
        "--end",
        type=float,
        metavar="T",
        help="the time at which paths end, in the model's unit of time",
    )
    add("--count", type=int, metavar="N", help="stop at this many events")
    add(
        "--paths",
        type=int,
        metavar="N",
        help="the number of independent paths, which are numbered in a column",
    )
    add(
        "--out",
        metavar="FILE",
        help=(
            "write the events to this file instead of the screen; a name that ends in .gz "
            "compresses it"
        ),
    )


def add_diagnose(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser)
    add = parser.add_argument_group("the tests").add_argument
    add(
        "--held-out",
        type=float,
        metavar="SHARE",
        help="fit without this last share of the window, and test the model on it",
    )
    add(
        "--bootstrap",
        type=int,
        metavar="N",
        help="compute the p-values by simulating and refitting N data sets",
    )
    add(
        "--ljung-box",
        type=int,
        default=10,
        metavar="H",
        help="the number of lags in the Ljung-Box test (default: 10)",
    )
    add(
        "--lm-tests",
        type=int,
        nargs="?",
        const=2,
        metavar="ORDER",
        help="for an ACD model, add three Lagrange multiplier tests (default order: 2)",
    )


def add_decluster(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser, "write the rows to this file instead of the screen")
    parser.set_defaults(keep_rows=True)


def add_forecast(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser)
    add = parser.add_argument_group("the forecast").add_argument
    add(
        "--horizon",
        type=float,
        required=True,
        metavar="T",
        help="how far ahead to forecast, in the time unit of the results",
    )
    above = "give the chance of a mark of M or more; write M as in the file, even with --log-mark"
    add("--above", type=float, nargs="+", default=[], metavar="M", help=above)
    add_shared(add, "level")
    add(
        "--paths",
        type=int,
        default=2000,
        metavar="N",
        help="the number of future paths to simulate (default: 2000)",
    )
    add("--max-events", type=int, metavar="N", help="stop a path at this many events")
    add(
        "--point",
        action="store_true",
        help="treat the estimates as known, ignoring their uncertainty",
    )
    add(
        "--map",
        metavar="FILE",
        help=(
            "save a map of the expected events, counting those from the first --above up; needs "
            "locations"
        ),
    )
    add(
        "--cell",
        type=float,
        metavar="SIDE",
        help="the side of a cell of that map, in degrees or the unit of the locations",
    )
    add("--catalogues", metavar="FILE.csv", help="write the events of each path in pyCSEP's format")


def add_posterior(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_model(parser)
    add = parser.add_argument_group("the prior").add_argument
    example = 'give a parameter a prior from numpyro, as in "kernel.weight=Gamma(2,4)"'
    add("--prior", action="append", default=[], metavar="NAME=LAW", help=example)
    sparse = (
        f"a prior for a sparse network: {SPIKE_AND_SLAB} lets edges be absent, and no value or a "
        "scale gives a horseshoe prior"
    )
    add(
        "--sparse", nargs="?", type=_sparse, const=True, default=False, metavar="PRIOR", help=sparse
    )
    add(
        "--edge-density",
        type=float,
        metavar="P",
        help="the prior probability of each edge (default: estimated from the data)",
    )
    add_shared(add, "fixed", "tied", "stationary")
    add = parser.add_argument_group("the sampler").add_argument
    add(
        "--method",
        choices=arguments.SAMPLERS,
        help=(
            f"the sampler or approximation (default: nuts, or branching with {SPIKE_AND_SLAB} or "
            "--tick)"
        ),
    )
    add("--chains", type=int, default=4, metavar="N", help="the number of chains (default: 4)")
    add(
        "--warmup",
        type=int,
        default=500,
        metavar="N",
        help="the number of warm-up steps in each chain (default: 500)",
    )
    add(
        "--draws",
        type=int,
        default=1000,
        metavar="N",
        help="the number of draws kept from each chain (default: 1000)",
    )
    add(
        "--target-accept",
        type=float,
        default=0.8,
        metavar="P",
        help="the acceptance rate that NUTS aims for (default: 0.8)",
    )
    add(
        "--tick",
        type=float,
        metavar="T",
        help="treat the times as rounded to ticks of this length, and draw the true times",
    )
    add_shared(add, "ties", "seed")
    add = parser.add_argument
    add_shared(add, "level")
    add("--out", metavar="FILE", help="save the posterior, for hj.load")
    add("--families", metavar="FILE", help="write each event's likeliest parent, as CSV")


def _sparse(text: str) -> str | float:
    try:
        return text if text == SPIKE_AND_SLAB else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"give {SPIKE_AND_SLAB} or a number, not {text!r}"
        ) from None


def add_study(parser: argparse.ArgumentParser) -> None:
    arguments.add_truth(parser)
    add = parser.add_argument
    add(
        "--end",
        type=float,
        nargs="+",
        metavar="T",
        help="the length of the paths; give several to compare them",
    )
    add("--count", type=int, nargs="+", metavar="N", help="stop each path at this many events")
    add(
        "--grid",
        action="append",
        metavar="NAME=X,Y",
        help="vary a parameter of the truth, tick or missed, as in kernel.weight=0.3,0.6",
    )
    add("--paths", type=int, default=1000, metavar="N", help="for each cell (default: 1000)")
    add("--out", metavar="FILE", help="save the study, for hj.load; or its table, as .csv")
    add = parser.add_argument_group("the recording").add_argument
    add(
        "--tick",
        type=float,
        metavar="T",
        help="round the times down to multiples of this before fitting",
    )
    add("--jitter", action="store_true", help="then spread each time at random over its tick")
    add(
        "--missed",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the probability that an event is not recorded (default: 0)",
    )
    add = parser.add_argument_group("the fits").add_argument
    add(
        "--template",
        action="append",
        dest="more_files",  # so that no output overwrites one
        default=[],
        metavar="FILE",
        help="a saved model to fit; repeat it for several (default: the truth's form)",
    )
    add(
        "--covariance",
        choices=arguments.COVARIANCES,
        nargs="+",
        default=["hessian"],
        help="its form, or several (default: hessian)",
    )
    add(
        "--estimator",
        choices=arguments.ESTIMATORS,
        nargs="+",
        default=["mle"],
        help="the estimator to study (default: mle)",
    )
    add_shared(add, "fixed", "tied", "stationary", "search", "level")
    add = parser.add_argument_group("the figure").add_argument
    add("--plot", metavar="FILE", help=f"save a plot in this file ({PLOT_ENDINGS})")
    add("--parameter", nargs="+", metavar="NAME", help="(default: the branching ratio, or all)")
    add("--measure", nargs="+", metavar="NAME", help="bias (the default), estimate, rmse, coverage")
    add("--x", metavar="FACTOR", help="along the x axis, such as end, count or one of --grid")
    add("--panels", nargs="+", metavar="FACTOR", help="draw a panel for each value")
    add = parser.add_argument_group("the work").add_argument
    add("--batch-size", type=int, metavar="N", help="the number of paths in one batch")
    add("--checkpoint", metavar="FOLDER", help="keep finished batches here, and resume from them")
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="the address of a Dask scheduler (default: run on this machine)",
    )


def add_rolling(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_model(parser)
    add = parser.add_argument_group("the windows and their fits").add_argument
    add(
        "--window",
        type=float,
        required=True,
        metavar="T",
        help="the length of each window, in the time unit of the results",
    )
    add(
        "--step",
        type=float,
        metavar="T",
        help="the time between the starts of windows (default: the window's length)",
    )
    add_shared(add, "ties", "seed", "fixed", "tied", "stationary", "search", "level")
    parser.add_argument("--plot", metavar="FILE", help=f"save a plot in this file ({PLOT_ENDINGS})")
    parser.add_argument(
        "--out",
        metavar="FILE",
        help="save the result for hj.load, or write a table if FILE ends in .csv",
    )


COMMANDS = {
    "fit": (
        add_fit,
        "Fit a model to a file of events, by maximum likelihood unless told otherwise.",
    ),
    "compare": (
        add_compare,
        "Compare saved fits (.json) by AIC and BIC, or rank models of a file on held-out events.",
    ),
    "read": (
        add_read,
        "Say how a file of events is read and what it holds, without fitting anything.",
    ),
    "simulate": (
        add_simulate,
        "Simulate events from a saved model or fit, or from values, and write them as CSV.",
    ),
    "diagnose": (
        add_diagnose,
        "Test whether a model describes a file of events: one fitted now, or a saved fit.",
    ),
    "decluster": (
        add_decluster,
        "Write the events back as CSV, each with its chance of being background, and its parent.",
    ),
    "forecast": (
        add_forecast,
        "Forecast what follows the end of a file of events, from a fit made now or a saved one.",
    ),
    "posterior": (
        add_posterior,
        "Draw a model's parameters from their posterior, given a file of events.",
    ),
    "study": (
        add_study,
        "Simulate many paths, refit each, and report the bias, spread and coverage.",
    ),
    "rolling": (
        add_rolling,
        "Fit a model in rolling windows, to follow its branching ratio through time.",
    ),
}
"""For each, the function that declares its flags, and its line of help."""

"""The subcommands and their own flags. Each is run by the file that has its name."""

import argparse

from hawkes_jax.cli import arguments
from hawkes_jax.cli.arguments import PLOT_ENDINGS, SPIKE_AND_SLAB, add_shared


def add_fit(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_fit(parser)
    add = parser.add_argument
    add("--each", action="store_true", help="fit each realisation on its own, as with --by day")
    add("--profile", action="append", default=[], metavar="NAME", help="a 95%% profile interval")
    add(
        "--out",
        metavar="FILE",
        help="save the fit, for hj.load or simulate; with --each, or a .csv table",
    )
    add("--report", metavar="FILE.html", help="write one page with the estimates, tests and plots")


def add_compare(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    add = parser.add_argument_group("the models, for a file of events").add_argument
    add(
        "--model",
        action="extend",
        nargs="+",
        metavar="MODEL",
        help='such as poisson "exp --order 2" power-law (default: those of fit --model auto)',
    )
    add_shared(add, "ties", "seed")
    parser.add_argument("--out", metavar="FILE", help="save the ranking, or a .csv table of it")


def add_read(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)


def add_simulate(parser: argparse.ArgumentParser) -> None:
    arguments.add_truth(parser)
    add = parser.add_argument
    add("--start", type=float, default=0.0, metavar="T", help="where paths begin (default: 0)")
    add("--end", type=float, metavar="T", help="in the model's unit of time")
    add("--count", type=int, metavar="N", help="stop at this many events")
    add("--paths", type=int, metavar="N", help="independent paths, numbered in a column")
    add("--out", metavar="FILE", help="write the events here (.gz compresses), not to the screen")


def add_diagnose(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser)
    add = parser.add_argument_group("the tests").add_argument
    add(
        "--held-out", type=float, metavar="SHARE", help="refit without this last share, and test it"
    )
    add("--bootstrap", type=int, metavar="N", help="p-values from N simulations, each refitted")
    add("--ljung-box", type=int, default=10, metavar="H", help="its lags (default: 10)")
    add(
        "--lm-tests",
        type=int,
        nargs="?",
        const=2,
        metavar="ORDER",
        help="for an ACD model, add three Lagrange multiplier tests (default order: 2)",
    )


def add_decluster(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser, "write the rows here, and not to the screen")
    parser.set_defaults(keep_rows=True)


def add_forecast(parser: argparse.ArgumentParser) -> None:
    arguments.add_estimate(parser)
    add = parser.add_argument_group("the forecast").add_argument
    add(
        "--horizon",
        type=float,
        required=True,
        metavar="T",
        help="in the unit of the results",
    )
    above = "the chance of such a mark, written as in the file even with --log-mark"
    add("--above", type=float, nargs="+", default=[], metavar="M", help=above)
    add_shared(add, "level")
    add("--paths", type=int, default=2000, metavar="N", help="futures to simulate (default: 2000)")
    add("--max-events", type=int, metavar="N", help="stop a path at this many")
    add("--point", action="store_true", help="take the estimates as known, with no uncertainty")
    add(
        "--map",
        metavar="FILE",
        help="with locations: draw the expected events, of the first --above",
    )
    add("--cell", type=float, metavar="SIDE", help="of that map, in degrees or the locations' unit")
    add("--catalogues", metavar="FILE.csv", help="write each path's events, in pyCSEP's form")


def add_posterior(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_model(parser)
    add = parser.add_argument_group("the prior").add_argument
    example = 'a numpyro distribution, as in "kernel.weight=Gamma(2,4)"'
    add("--prior", action="append", default=[], metavar="NAME=LAW", help=example)
    sparse = f"{SPIKE_AND_SLAB} lets edges be absent; alone or with a scale, a horseshoe prior"
    add(
        "--sparse", nargs="?", type=_sparse, const=True, default=False, metavar="PRIOR", help=sparse
    )
    add("--edge-density", type=float, metavar="P", help="each edge's probability (default: learnt)")
    add_shared(add, "fixed", "tied", "stationary")
    add = parser.add_argument_group("the sampler").add_argument
    add(
        "--method",
        choices=arguments.SAMPLERS,
        help=f"(default: nuts; branching with {SPIKE_AND_SLAB} or --tick)",
    )
    add("--chains", type=int, default=4, metavar="N", help="(default: 4)")
    add("--warmup", type=int, default=500, metavar="N", help="for each chain (default: 500)")
    add("--draws", type=int, default=1000, metavar="N", help="for each chain (default: 1000)")
    add("--target-accept", type=float, default=0.8, metavar="P", help="(default: 0.8)")
    add("--tick", type=float, metavar="T", help="draw the true times inside ticks of this length")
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
    add("--end", type=float, nargs="+", metavar="T", help="one horizon or several")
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
    add("--tick", type=float, metavar="T", help="floor the stamps to multiples of this")
    add("--jitter", action="store_true", help="then spread each over its tick")
    add("--missed", type=float, default=0.0, metavar="SHARE", help="of the events (default: 0)")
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
        help="(default: mle)",
    )
    add_shared(add, "fixed", "tied", "stationary", "search", "level")
    add = parser.add_argument_group("the figure").add_argument
    add("--plot", metavar="FILE", help=f"draw to a file: {PLOT_ENDINGS}")
    add("--parameter", nargs="+", metavar="NAME", help="(default: the branching ratio, or all)")
    add("--measure", nargs="+", metavar="NAME", help="bias (the default), estimate, rmse, coverage")
    add("--x", metavar="FACTOR", help="along the x axis, such as end, count or one of --grid")
    add("--panels", nargs="+", metavar="FACTOR", help="draw a panel for each value")
    add = parser.add_argument_group("the work").add_argument
    add("--batch-size", type=int, metavar="N", help="paths in one task")
    add("--checkpoint", metavar="FOLDER", help="keep finished batches here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: this machine)")


def add_rolling(parser: argparse.ArgumentParser) -> None:
    arguments.add_source(parser)
    arguments.add_model(parser)
    add = parser.add_argument_group("the windows and their fits").add_argument
    add("--window", type=float, required=True, metavar="T", help="in the unit of the results")
    add("--step", type=float, metavar="T", help="between their starts (default: the window)")
    add_shared(add, "ties", "seed", "fixed", "tied", "stationary", "search", "level")
    parser.add_argument("--plot", metavar="FILE", help=f"draw to a file: {PLOT_ENDINGS}")
    parser.add_argument(
        "--out", metavar="FILE", help="save the result, for hj.load; or a .csv table"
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

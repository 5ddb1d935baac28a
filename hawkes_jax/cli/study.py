"""`hawkes-jax study`."""

import argparse
import contextlib
from typing import Any

from hawkes_jax.cli import fitting, flags
from hawkes_jax.cli.output import print_json, print_lines
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.fitting.fit import NAMES
from hawkes_jax.storage.files import save
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.study import study

HELP = "Simulate many paths, refit each, and report the bias, spread and coverage."

_PATHS = "paths", "seed", "method", "stationary_start", "max_events"
_FITS = "estimator", "tied", "stationary", "search", "level", "batch_size", "checkpoint"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    fitting.add_truth_arguments(parser)
    add = parser.add_argument
    add("--end", type=float, nargs="+", required=True, metavar="T", help="one horizon or several")
    add("--paths", type=int, default=1000, metavar="N", help="for each horizon (default: 1000)")
    add("--out", metavar="FILE", help="save the study, for hj.load")
    add = parser.add_argument_group("the recording").add_argument
    add("--tick", type=float, metavar="T", help="floor the stamps to multiples of this")
    add("--jitter", action="store_true", help="then spread each over its tick")
    add("--missed", type=float, default=0.0, metavar="SHARE", help="of the events (default: 0)")
    add = parser.add_argument_group("the fits").add_argument
    add("--template", metavar="FILE", help="a saved model to fit (default: the truth's form)")
    add(
        "--estimator",
        choices=NAMES,
        nargs="+",
        default=["mle"],
        help="(default: mle)",
    )
    flags.add_shared(add, "fixed", "tied", "stationary", "search", "level")
    add = parser.add_argument_group("the work").add_argument
    add("--batch-size", type=int, metavar="N", help="paths in one task")
    add("--checkpoint", metavar="FOLDER", help="keep finished batches here, and resume from them")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster (default: this machine)")


def _client(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    try:
        from distributed import Client

        return Client(address)
    except ImportError:
        raise InputError('--scheduler needs Dask. Install the extra "dask".') from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach the scheduler ({error}). Check its address.") from None


def run(options: argparse.Namespace) -> None:
    observe = Observation(missed=options.missed, tick=options.tick, jitter=options.jitter)
    with _client(options.scheduler) as client, collected_warnings() as warnings:
        result = study(
            fitting.true_model(options),
            options.end,
            model=None if options.template is None else fitting.saved_model(options.template),
            observe=None if observe == Observation() else observe,
            fixed=flags.fixed_values(options.fixed),
            executor=client,
            progress=True,
            **flags.given(options, *_PATHS, *_FITS),
        )
    if options.out is not None:
        save(result, options.out)
    if options.json:
        about = {"simulated": True, "seed": options.seed, "level": options.level}
        print_json(about | {"rows": result.rows, "warnings": warnings})
    else:
        print(result.summary())
        print_lines([], [text for text in warnings if text not in result.warnings])

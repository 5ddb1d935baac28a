"""`hawkes-jax study`."""

import argparse
import contextlib
from typing import Any

from hawkes_jax.cli import fitting, flags
from hawkes_jax.cli.output import print_json, print_lines
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.storage.files import save
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.study import study

_PATHS = "paths", "seed", "method", "stationary_start", "max_events"
_FITS = "estimator", "tied", "stationary", "search", "level", "batch_size", "checkpoint"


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

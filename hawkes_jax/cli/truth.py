"""The flags that give a complete model to simulate."""

import argparse
from typing import Any

from hawkes_jax.cli import files, flags
from hawkes_jax.errors import InputError
from hawkes_jax.forecasting.arguments import model_of
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.base import Model
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.simulation.methods import METHODS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a saved model, fit or posterior")
    add("--baseline", type=float, metavar="RATE", help="instead of FILE: events per unit of time")
    add("--weight", type=float, nargs="+", default=[], help="one for each exponential")
    add("--decay", type=float, nargs="+", default=[], help="one for each exponential")
    flags.add_shared(add, "seed")
    add("--method", choices=METHODS, help="of simulating (default: one that suits the model)")
    add("--stationary-start", action="store_true", help="as if the process had run for ever")
    add("--max-events", type=int, metavar="N", help="more than this many at once are an error")


def saved_model(path: str) -> Model:
    """The model in a file, or the estimate of the result in it."""
    return model_of(files.load_estimate(path))


def model(options: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    by_value = options.baseline is not None or options.weight or options.decay
    if options.file is not None and not by_value:
        return saved_model(options.file)
    if options.file or options.baseline is None or len(options.weight) != len(options.decay):
        raise InputError("Give a saved FILE, or --baseline with as many of --weight as of --decay.")
    kernel: Any = sum(map(Exponential, options.weight, options.decay))
    return Hawkes(options.baseline, kernel) if options.weight else Poisson(options.baseline)

"""The flags that choose a model."""

import argparse
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.base import Model
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.numerics.arrays import as_count

_MOST_PARTS = 16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--model", choices=("exp", "poisson"), default="exp", help="(default: exp)")
    add("--baseline", choices=("constant",), default="constant", help="(default: constant)")
    add("--order", type=int, metavar="P", help="the number of kernels in the sum (default: 1)")
    add(
        "--decays",
        choices=("pair", "receiver", "source", "shared"),
        default="pair",
        help="one time scale for each pair of types (the default), each type, or all",
    )
    add("--initial-intensity", action="store_true", help="fit the intensity at the window's start")


def template(options: argparse.Namespace, sample: Sample) -> Model:
    """The model that the flags describe, with its values left to the fit."""
    if options.model == "poisson":
        if options.order is not None or options.initial_intensity or options.decays != "pair":
            raise InputError("A Poisson model has no kernel. Drop the kernel's flags, or --model.")
        return Poisson()
    order = 1 if options.order is None else as_count(options.order, "--order")
    if order > _MOST_PARTS:
        raise InputError(
            f"--order is {order}, and no data can tell over {_MOST_PARTS} parts apart."
        )
    size, rate = sample.n_types, max(sample.counts.sum(), 1) / (sample.duration or 1.0)
    shapes = {"receiver": (size, 1), "source": (1, size), "shared": ()}
    shape = shapes.get(options.decays) if size > 1 else None
    decays = [None if shape is None else np.full(shape, rate / 10**k) for k in range(order)]
    kernel: Any = sum(Exponential(decay=decay) for decay in decays)
    initial = np.full(size if size > 1 else (), rate / size) if options.initial_intensity else None
    return Hawkes(kernel=kernel, initial_intensity=initial)

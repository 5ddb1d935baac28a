"""The flags that choose a model."""

import argparse
from typing import Any

import numpy as np

from hawkes_jax.cli import baselines, durations, flags
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.kernels.gamma import Gamma
from hawkes_jax.kernels.piecewise_linear import PiecewiseLinear
from hawkes_jax.kernels.polynomial_exponential import PolynomialExponential
from hawkes_jax.kernels.power_law import PowerLaw
from hawkes_jax.kernels.weibull import Weibull
from hawkes_jax.models.base import Model
from hawkes_jax.models.durations.hybrid import ACDHawkes
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.links import LINKS
from hawkes_jax.models.mark_laws import GutenbergRichter
from hawkes_jax.models.marks import Marks
from hawkes_jax.models.nonlinear import NonlinearHawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.numerics.arrays import as_count
from hawkes_jax.parameters import entries

_KERNELS: dict[str, Any] = {
    "exp": Exponential,
    "power-law": PowerLaw,
    "raw-power-law": PowerLaw.raw,
    "etas": PowerLaw.raw,
    "gamma": Gamma,
    "weibull": Weibull,
    "poly-exp": PolynomialExponential,
    "piecewise-linear": None,
}
_ONLY_FOR = {
    **dict.fromkeys(("link", "initial_intensity", "reference"), tuple(_KERNELS)),
    "order": (*_KERNELS, *durations.MODELS),
    "decays": tuple(name for name, kind in _KERNELS.items() if kind),
    "max_magnitude": ("etas",),
    "kernel": ("acd-hawkes",),
    **durations.ONLY_FOR,
}
_ONLY_FOR_KERNELS = {"degree": ("poly-exp",), "kernel_knots": ("piecewise-linear",)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the model").add_argument
    models = *_KERNELS, "poisson", *durations.MODELS
    add("--model", choices=models, default="exp", help="(default: exp)")
    plain = [name for name in _KERNELS if name != "etas"]
    add("--kernel", choices=plain, help="for acd-hawkes (default: exp)")
    add("--order", type=int, metavar="P", help="the number of kernels in the sum (default: 1)")
    sharing = "one time scale for each pair of types (the default), each type, or all"
    add("--decays", choices=("pair", "receiver", "source", "shared"), help=sharing)
    add("--link", choices=LINKS, help="a nonlinear model, in which events may inhibit")
    add("--degree", type=int, metavar="D", help="for poly-exp (default: 2)")
    add("--kernel-knots", type=float, nargs="+", metavar="T", help="for piecewise-linear, from 0")
    add("--reference", type=float, metavar="M", help="the mark that scales the kernel by 1")
    add("--max-magnitude", type=float, metavar="M", help="for etas (default: the largest seen)")
    add(
        "--initial-intensity",
        action="store_const",
        const=True,
        help="fit the intensity at the window's start",
    )
    durations.add_arguments(parser)
    baselines.add_arguments(parser)


def template(options: argparse.Namespace, sample: Sample) -> Model:
    """The model that the flags describe, with its values left to the fit."""
    flags.refuse_unused(options, "model", _ONLY_FOR)
    hybrid = options.model == "acd-hawkes"
    flags.refuse_unused(options, "kernel" if options.kernel else "model", _ONLY_FOR_KERNELS)
    baseline = baselines.template(options, sample)
    if options.model in durations.MODELS and not hybrid:
        return durations.template(options, sample)
    if options.model == "poisson":
        return Poisson(baseline)
    size, rate = sample.n_types, max(sample.counts.sum(), 1) / (sample.duration or 1.0)
    kernel, marks = _kernel(options, sample, rate), _marks(options)
    if hybrid:
        return ACDHawkes(durations.half(options), kernel, baseline=baseline)
    if options.link is not None:
        if options.initial_intensity:
            raise InputError("A model with a --link has no --initial-intensity. Give a history.")
        return NonlinearHawkes(baseline, kernel, options.link, marks=marks)
    initial = np.full(size if size > 1 else (), rate / size) if options.initial_intensity else None
    return Hawkes(baseline, kernel, marks=marks, initial_intensity=initial)


def _kernel(options: argparse.Namespace, sample: Sample, rate: float) -> Any:
    order = 1 if options.order is None else as_count(options.order, "--order")
    name = (options.kernel or "exp") if options.model == "acd-hawkes" else options.model
    kind, size = _KERNELS[name], sample.n_types
    if order > (most := 16 if kind else 4):
        raise InputError(f"--order is {order}, and the limit for {name} is {most}.")
    if kind is None:
        return PiecewiseLinear(_knots(options.kernel_knots, order, sample, rate))
    shapes = {"receiver": (size, 1), "source": (1, size), "shared": ()}
    shape, parts = shapes.get(options.decays) if size > 1 else None, []
    for k in range(order):
        part = kind() if options.degree is None else kind(degree=options.degree)
        specs = {name: entries(part)[name].spec for name in part.shapes if shape is not None}
        starts = {name: x.start * (10**k / rate) ** x.time for name, x in specs.items()}
        parts.append(part.rebuilt(**{name: np.full(shape or (), x) for name, x in starts.items()}))
    return sum(parts)


def _knots(lags: list[float] | None, order: int, sample: Sample, rate: float) -> Any:
    """Each order halves every interval of the one before, and so contains it."""
    if lags is None:
        gaps = sample.gaps[(sample.gaps > 0) & np.isfinite(sample.gaps)]
        longest = 30 / rate
        shortest = min(np.quantile(gaps, 0.05) if len(gaps) else longest, longest / 100)
        lags = [0.0, *np.geomspace(shortest, longest, 9)]
    steps = np.linspace(0, len(lags) - 1, 2 ** (order - 1) * (len(lags) - 1) + 1)
    return np.interp(steps, range(len(lags)), lags)


def _marks(options: argparse.Namespace) -> Any:
    if options.mark is None and (options.model == "etas" or options.reference is not None):
        raise InputError("This model needs marks. Name their column, as in --mark magnitude.")
    law = GutenbergRichter(maximum=options.max_magnitude) if options.model == "etas" else None
    return None if options.mark is None else Marks(law=law, reference=options.reference)

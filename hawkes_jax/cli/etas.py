"""From the flags to the law of the magnitudes, and to a model in space."""

import argparse
import dataclasses
from typing import Any

from hawkes_jax.baselines.smoothed import Smoothed
from hawkes_jax.cli import flags
from hawkes_jax.cli.arguments import USUAL_RISE
from hawkes_jax.errors import InputError
from hawkes_jax.events.incompleteness import Incompleteness
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import model_of
from hawkes_jax.kernels.spatial import SpatialGaussian, SpatialPowerLaw
from hawkes_jax.models.base import Model
from hawkes_jax.models.etas import ETAS
from hawkes_jax.models.magnitudes import GutenbergRichter

_SPACES = {"power-law": SpatialPowerLaw, "gaussian": SpatialGaussian}
_IN_SPACE = "space", "background", "min_bandwidth", "integrate"
MAGNITUDE_FLAGS = "max_magnitude", "b_value", "incompleteness"


def law(options: argparse.Namespace) -> GutenbergRichter:
    """The law of the magnitudes, with its values left to the fit."""
    return GutenbergRichter(maximum=options.max_magnitude, estimator=options.b_value or "classic")


def is_wanted(options: argparse.Namespace, sample: Sample) -> bool:
    """Whether the flags ask for `ETAS`, and not for a model of times alone."""
    for name in _IN_SPACE if sample.locations is None else ():
        if getattr(options, name) is not None:
            raise InputError(
                f"{flags.flag(name)} needs locations. Give --longitude and --latitude, or --x, --y."
            )
    return sample.locations is not None or options.incompleteness is not None


def template(options: argparse.Namespace, sample: Sample, times: Model) -> ETAS:
    """From the model of times that the other flags describe."""
    hawkes: Any = times
    if options.link or options.initial_intensity or not (times.branches and times.parts):
        raise InputError(
            f"Locations and --incompleteness need a plain Hawkes model, and not {times.title} with "
            "these flags. Name etas or a kernel as --model, with no --link or --initial-intensity."
        )
    if options.min_bandwidth is not None and options.background != "smoothed":
        raise InputError("--min-bandwidth needs --background smoothed. Give that too.")
    return ETAS(
        hawkes.baseline,
        hawkes.kernel,
        None if sample.locations is None else _SPACES[options.space or "power-law"](),
        marks=hawkes.marks,
        background=Smoothed(options.min_bandwidth) if options.background == "smoothed" else None,
        integrate=options.integrate or "region",
        incompleteness=_incompleteness(options.incompleteness),
    )


def _incompleteness(text: str | None) -> Incompleteness | None:
    if text is None:
        return None
    try:
        offset, slope = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"--incompleteness takes OFFSET,SLOPE, as in {USUAL_RISE}; not {text!r}."
        ) from None
    return Incompleteness(offset, slope)


def with_max_magnitude(saved: Any, maximum: float | None) -> Any:
    """A saved model, fit or posterior, whose law of magnitudes now ends at any `maximum`."""
    if maximum is None:
        return saved
    model: Any = model_of(saved)
    if not isinstance(own := getattr(model.mark_effect, "law", None), GutenbergRichter):
        raise InputError(f"{model.title} has no law of magnitudes, so leave out --max-magnitude.")
    changed = model.rebuilt(marks=model.marks.rebuilt(law=own.replace(maximum=maximum)))
    if saved is model:
        return changed
    if hasattr(saved, "fit"):  # a debiased fit
        return dataclasses.replace(saved, fit=with_max_magnitude(saved.fit, maximum))
    stale = model.instability(horizon := saved.data.horizon)
    warnings = (*(x for x in saved.warnings if x not in stale), *changed.instability(horizon))
    return dataclasses.replace(saved, model=changed, warnings=warnings)

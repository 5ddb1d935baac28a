"""The flags that choose an ACD model."""

import argparse
from typing import Any

from hawkes_jax.cli import baselines
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.models.durations.acd import ACD, LogACD
from hawkes_jax.models.durations.base import STARTUPS, DurationModel
from hawkes_jax.models.durations.laws import LAWS

_PLAIN = "acd", "log-acd", "log-acd-2"
MODELS = *_PLAIN, "acd-hawkes"
ONLY_FOR = {"errors": _PLAIN, **dict.fromkeys(("acd_order", "startup"), MODELS)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ACD models").add_argument
    add("--errors", choices=(*LAWS, "generalized-gamma"), help="their law (default: exponential)")
    add("--acd-order", type=int, nargs=2, metavar=("R", "Q"), help="the lags (default: 1 1)")
    add(
        "--startup",
        metavar="|".join([*STARTUPS, "NUMBER"]),
        help="the first expected duration (default: mean; for acd-hawkes, floor)",
    )


def _shared(options: argparse.Namespace) -> dict[str, Any]:
    if options.mark is not None:
        raise InputError(f"--mark means nothing to --model {options.model}. Drop it.")
    try:
        start: dict[str, Any] = {"initial": float(options.startup)}
    except (TypeError, ValueError):
        start = {"startup": options.startup}
    return start | {"order": options.acd_order}


def half(options: argparse.Namespace) -> DurationModel:
    """The hybrid's ACD."""
    return ACD(**_shared(options))


def template(options: argparse.Namespace, sample: Sample) -> DurationModel:
    """The ACD or log-ACD model that the flags describe."""
    given: dict[str, Any] = {**_shared(options), "errors": options.errors or "exponential"}
    if options.order is not None:
        if options.acd_order is not None:
            raise InputError("--order P means --acd-order P P here. Give one of the two.")
        given["order"] = options.order, options.order
    if options.baseline in baselines.DAILY:
        given["time_of_day"] = baselines.daily_pattern(options, sample)
    elif options.baseline != "constant":
        raise InputError(f"--model {options.model} takes no --baseline but time-of-day.")
    if options.model == "acd":
        return ACD(**given)
    return LogACD(variant=2 if options.model == "log-acd-2" else 1, **given)

"""The flags by which `diagnose` and `forecast` get their events, and a fit or a saved one."""

import argparse
from typing import Any

from hawkes_jax.cli import account, files, fitting, flags, source
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.forecasting.arguments import unit_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    parser.add_argument("--fit", metavar="FILE", help="a saved model, fit or posterior to use")
    parser.add_argument("--plot", metavar="FILE", help=f"draw to a file: {files.PLOT_ENDINGS}")
    parser.add_argument("--out", metavar="FILE", help="save the result, for hj.load")
    fitting.add_arguments(parser)


def read(options: argparse.Namespace) -> tuple[Any, list[Events]]:
    """The estimate, saved or fitted now, and the realisations."""
    if options.fit is None:
        events = source.read(options)
        return fitting.estimate(options, events), events
    _refuse_model_flags(options)
    saved = files.load_estimate(options.fit)
    options.unit = options.unit or unit_of(saved)
    return saved, source.read(options)


def described(events: list[Events], estimate: Any) -> str:
    """What was read, and what the estimate's rule did to its ties."""
    rule = getattr(getattr(estimate, "settings", estimate), "ties", "keep")
    return account.summary(events) + f"\nNote: --ties {rule} was then applied." * (rule != "keep")


def _refuse_model_flags(options: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    fitting.add_arguments(parser)
    for name, default in vars(parser.parse_args([])).items():
        if name != "seed" and getattr(options, name) != default:
            raise InputError(f"--fit settles the model, so leave out {flags.flag(name)}.")

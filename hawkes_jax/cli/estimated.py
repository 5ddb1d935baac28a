"""The flags by which `diagnose` and `forecast` get their events, and a fit or a saved one."""

import argparse
import contextlib
import io
import shlex
import sys
from typing import Any

from hawkes_jax.cli import account, files, fitting, flags, source
from hawkes_jax.diagnostics.held_out import fitted_part
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, annotated
from hawkes_jax.forecasting.arguments import prepared, unit_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    parser.add_argument("--fit", metavar="FILE", help="a saved model, fit or posterior to use")
    parser.add_argument(
        "--no-saved-flags", action="store_true", help="do not read the file as the saved fit's was"
    )
    parser.add_argument("--plot", metavar="FILE", help=f"draw to a file: {files.PLOT_ENDINGS}")
    parser.add_argument("--out", metavar="FILE", help="save the result, for hj.load")
    fitting.add_arguments(parser)


def read(options: argparse.Namespace, window: tuple[str, ...]) -> tuple[Any, list[Events]]:
    """The estimate, saved or fitted now, and the realisations.

    `window` names those of "start" and "end" that a saved fit lends to its own file.
    """
    if options.fit is None:
        events = source.read(options)
        return fitting.estimate(options, events), events
    _refuse_model_flags(options)
    saved = files.load_estimate(options.fit)
    options.unit = options.unit or unit_of(saved)
    data: Any = getattr(getattr(saved, "fit", saved), "data", None)
    kept = {} if options.no_saved_flags else getattr(data, "reading", None) or {}
    lent = {name: x for name, x in kept.items() if getattr(options, name) in (None, False)}
    if not lent:
        return saved, source.read(options)
    piped = sys.stdin.buffer.read() if options.file == "-" else None  # it may be read again

    def read_with(names: list[str]) -> list[Events]:
        again = {} if piped is None else {"file": io.BytesIO(piped)}
        taken = {name: lent[name] for name in names}
        events = source.read(argparse.Namespace(**vars(options) | taken | again))
        note = f"As for the saved fit, the file was read with {_as_flags(taken)}."
        return [annotated(x, notes=(*x.notes, note)) for x in events] if taken else events

    usual, edges = [x for x in lent if x not in ("start", "end")], [x for x in window if x in lent]
    if edges:
        with contextlib.suppress(InputError):  # that window need not lie in another file
            events = read_with(usual + edges)
            if fitted_part(data, prepared(saved, events)):
                return saved, events
    try:
        return saved, read_with(usual)
    except InputError as error:
        if not usual:
            raise
        events = read_with([])
        text = (
            f"The saved fit was read with {_as_flags({x: lent[x] for x in usual})}, which this "
            f"file does not allow, so it was read without them. {error}"
        )
        return saved, [annotated(x, warnings=(*x.warnings, text)) for x in events]


def _as_flags(arguments: dict[str, Any]) -> str:
    words = []
    for name, value in arguments.items():
        values = list(map(str, value)) if isinstance(value, tuple) else [str(value)]
        text = (" and " if name == "where" else ",").join(values)
        words += [flags.flag(name)] if value is True else [flags.flag(name), text]
    return shlex.join(words)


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

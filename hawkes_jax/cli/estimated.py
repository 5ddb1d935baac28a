"""The flags by which `diagnose` and `forecast` get their events, and a fit or a saved one."""

import argparse
from pathlib import Path
from typing import Any

from hawkes_jax.archive import replacing
from hawkes_jax.cli import fit, source
from hawkes_jax.errors import InputError
from hawkes_jax.forecasting.arguments import model_of, unit_of
from hawkes_jax.storage.files import load

_FORMATS = "png", "svg", "pdf"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    parser.add_argument("--fit", metavar="FILE", help="a saved fit, posterior or model to use")
    parser.add_argument("--plot", metavar="FILE", help=f"draw to a file: {', '.join(_FORMATS)}")
    parser.add_argument("--out", metavar="FILE", help="save the result, for hj.load")
    fit.add_model_arguments(parser)


def read(options: argparse.Namespace) -> tuple[Any, Any]:
    """The saved result, or None if one is to be fitted; and the realisations."""
    outputs = [x for x in (options.plot, options.out) if x is not None]
    for path in outputs:
        source.protect(options, path)
    named = [Path(x).expanduser().resolve() for x in (*outputs, options.fit) if x is not None]
    if len(set(named)) < len(named):
        raise InputError("One file is named twice, and would be overwritten. Give each its own.")
    if options.plot is not None and _format(options.plot) not in _FORMATS:
        raise InputError(f"--plot must end in one of {', '.join('.' + x for x in _FORMATS)}.")
    if options.fit is None:
        return None, source.read(options)
    _refuse_model_flags(options)
    saved = load(options.fit)
    model_of(saved)
    options.unit = options.unit or unit_of(saved)
    return saved, source.read(options)


def described(events: Any, estimate: Any) -> str:
    """What was read, and what the estimate's rule did to its ties."""
    rule = getattr(getattr(estimate, "settings", estimate), "ties", "keep")
    return source.summary(events) + f"\nNote: --ties {rule} was then applied." * (rule != "keep")


def _refuse_model_flags(options: argparse.Namespace) -> None:
    parser = argparse.ArgumentParser()
    fit.add_model_arguments(parser)
    for name, default in vars(parser.parse_args([])).items():
        if name != "seed" and getattr(options, name) != default:
            raise InputError(f"--fit settles the model, so leave out --{name.replace('_', '-')}.")


def _format(path: str) -> str:
    return Path(path).suffix[1:].lower()


def save_figure(draw: Any, path: str) -> None:
    """Write the figure that `draw()` returns, with no window."""
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")
    figure = draw()
    with replacing(path) as stream:
        figure.savefig(stream, format=_format(path), dpi=130)
    plt.close(figure)

"""`hawkes-jax study`."""

import argparse
import contextlib
from typing import Any

import numpy as np

from hawkes_jax.archive import to_cell
from hawkes_jax.cli import fitting, flags
from hawkes_jax.cli.output import as_csv, plain, print_json, print_lines
from hawkes_jax.errors import InputError, collected_warnings, require_choice
from hawkes_jax.storage.files import save
from hawkes_jax.studies.figures import DRAWABLE
from hawkes_jax.studies.observation import Observation
from hawkes_jax.studies.result import Study
from hawkes_jax.studies.study import study

_PATHS = "count", "paths", "seed", "method", "stationary_start", "max_events"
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


def _grid(assignments: list[str]) -> dict[str, list[float]]:
    try:
        pairs = [x.rsplit("=", 1) for x in assignments]
        found = {name: [float(x) for x in values.split(",")] for name, values in pairs}
    except ValueError:
        raise InputError("--grid takes a name and numbers, such as kernel.decay=1,2,4.") from None
    if len(found) < len(pairs):
        raise InputError("--grid names a factor twice. List its values once, with commas.")
    return found


def _check_figure(options: argparse.Namespace, factors: list[str]) -> None:
    """Refuse before the work what can be known before it."""
    for name in "parameter", "measure", "x", "panels":
        if options.plot is None and getattr(options, name) is not None:
            raise InputError(f"--{name} applies to the figure. Give --plot FILE too.")
    for measure in options.measure or ():
        require_choice("--measure", measure, DRAWABLE)
    for name in options.panels or ():
        require_choice("--panels", name, factors)
    if options.x is not None:
        require_choice("--x", options.x, factors)


def _figure(result: Study, options: argparse.Namespace) -> Any:
    names = [*dict.fromkeys(row["parameter"] for row in result.rows)]
    names = options.parameter or [x for x in names if x == "branching_ratio"] or names
    axes = result.plot(names, options.measure or "bias", x=options.x, panels=options.panels or ())
    return np.ravel(axes)[0].figure


def _save(result: Study, path: str) -> None:
    if not path.lower().endswith(".csv"):
        save(result, path)
        return
    names = [*dict.fromkeys(name for row in result.rows for name in row)]
    rows = plain([names, *([row.get(name) for name in names] for row in result.rows)])
    flags.save_text(
        as_csv([to_cell(x) if isinstance(x, str) else x for x in y] for y in rows), path
    )


def run(options: argparse.Namespace) -> None:
    if options.end is None and options.count is None:
        raise InputError("Say where each path stops, with --end or --count.")
    observe = Observation(missed=options.missed, tick=options.tick, jitter=options.jitter)
    grid, forms = _grid(options.grid or []), options.covariance
    models = {path: fitting.saved_model(path) for path in options.more_files}
    listed = {"model": len(models) > 1, "covariance": forms != ["hessian"]}
    present = flags.given(options, "end", "count", "estimator") | listed | grid
    _check_figure(options, [name for name, x in present.items() if x])
    with _client(options.scheduler) as client, collected_warnings() as warnings:
        result = study(
            fitting.true_model(options),
            options.end,
            grid=grid,
            model=models if listed["model"] else next(iter(models.values()), None),
            covariance=forms if listed["covariance"] else "hessian",
            observe=None if observe == Observation() else observe,
            fixed=flags.fixed_values(options.fixed),
            executor=client,
            progress=True,
            **flags.given(options, *_PATHS, *_FITS),
        )
    if options.out is not None:
        _save(result, options.out)
    if options.plot is not None:
        flags.save_figure(lambda: _figure(result, options), options.plot)
    if options.json:
        about = {"simulated": True, "seed": options.seed, "level": options.level}
        print_json(about | {"rows": result.rows, "warnings": warnings})
    else:
        print(result.summary())
        print_lines([], [text for text in warnings if text not in result.warnings])

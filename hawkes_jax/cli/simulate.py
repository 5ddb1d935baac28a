"""`hawkes-jax simulate`."""

import argparse
import csv
import gzip
import io
import sys
from collections.abc import Iterator
from typing import Any

from hawkes_jax.archive import replacing, require_writable
from hawkes_jax.cli.output import print_json
from hawkes_jax.errors import InputError
from hawkes_jax.events.labels import to_cell
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.base import Model
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.models.poisson import Poisson
from hawkes_jax.simulation.paths import Paths
from hawkes_jax.simulation.methods import METHODS
from hawkes_jax.simulation.simulate import simulate
from hawkes_jax.storage.files import load

HELP = "Simulate events from a saved model or fit, or from values, and write them as CSV."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="a model or fit that was saved")
    add("--baseline", type=float, metavar="RATE", help="instead of FILE: events per unit of time")
    add("--weight", type=float, nargs="+", default=[], help="one for each exponential")
    add("--decay", type=float, nargs="+", default=[], help="one for each exponential")
    add("--start", type=float, default=0.0, metavar="T", help="(default: 0)")
    add("--end", type=float, required=True, metavar="T", help="in the model's unit of time")
    add("--seed", type=int, default=0, help="(default: 0)")
    add("--paths", type=int, metavar="N", help="independent paths, numbered in a column")
    add("--method", choices=METHODS, help="(default: the one that suits the model)")
    add("--max-events", type=int, metavar="N", help="more than this many are an error")
    add("--out", metavar="FILE", help="write the events here (.gz compresses), not to the screen")


def _model(options: argparse.Namespace) -> Model:
    if options.file is not None and not (
        options.baseline is not None or options.weight or options.decay
    ):
        saved = load(options.file)
        return getattr(saved, "model", saved)
    if (
        options.file is not None
        or options.baseline is None
        or len(options.weight) != len(options.decay)
    ):
        raise InputError("Give a saved FILE, or --baseline with as many of --weight as of --decay.")
    kernel: Any = sum(map(Exponential, options.weight, options.decay))
    return Hawkes(options.baseline, kernel) if options.weight else Poisson(options.baseline)


def _columns(path: Any) -> dict[str, Any]:
    columns = {"time": path.times.tolist()}
    if path.n_types > 1:
        names = path.labels or range(path.n_types)
        columns["type"] = [names[k] for k in path.types.tolist()]
    return columns if path.marks is None else columns | {"mark": path.marks.tolist()}


def _csv(paths: Paths, numbered: bool) -> Iterator[str]:
    for number, path in enumerate(paths):
        columns: dict[str, Any] = ({"path": [number] * len(path)} if numbered else {}) | _columns(
            path
        )
        if path.labels and "type" in columns:
            cells = {label: to_cell(label) for label in path.labels}
            columns["type"] = [cells[label] for label in columns["type"]]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([list(columns)] if number == 0 else [])
        writer.writerows(zip(*columns.values(), strict=True))
        yield text.getvalue()


def run(options: argparse.Namespace) -> None:
    if options.out is not None:
        require_writable(options.out)
    numbered = options.paths is not None
    given = {name: getattr(options, name) for name in ("start", "seed", "method", "max_events")}
    count = options.paths if numbered else 1
    paths = simulate(_model(options), options.end, paths=count, progress=True, **given)
    if options.out is not None:
        with replacing(options.out) as stream:
            pack: Any = gzip.compress if options.out.endswith(".gz") else bytes
            stream.writelines(pack(text.encode()) for text in _csv(paths, numbered))
    total = int(paths.counts.sum())
    if options.json:
        window = {"start": options.start, "end": options.end, "seed": options.seed}
        document = {"simulated": True, "n_events": total, "counts": paths.counts, **window}
        inline = {"paths": [_columns(path) for path in paths]} if options.out is None else {}
        print_json(document | inline)
        return
    if options.out is None:
        sys.stdout.writelines(_csv(paths, numbered))
    window_flags = (
        f"--start {options.start:.15g} --end {options.end:.15g}" + " --by path" * numbered
    )
    print(f"Simulated {total:,} events. To fit them, give {window_flags}.", file=sys.stderr)

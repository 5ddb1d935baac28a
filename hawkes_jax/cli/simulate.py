"""`hawkes-jax simulate`."""

import argparse
import gzip
import itertools
import shlex
import sys
from collections.abc import Iterator
from typing import Any

from hawkes_jax.archive import replacing, to_cell
from hawkes_jax.cli import fitting, flags
from hawkes_jax.cli.output import as_csv, print_json
from hawkes_jax.errors import printable
from hawkes_jax.simulation.paths import Paths
from hawkes_jax.simulation.simulate import simulate


def _columns(path: Any) -> dict[str, Any]:
    columns = {"time": path.times.tolist()}
    if path.n_types > 1:
        names = path.labels or range(path.n_types)
        columns["type"] = [names[k] for k in path.types.tolist()]
    if path.locations is not None:
        columns |= dict(zip(_axes(path), path.locations.T.tolist(), strict=True))
    return columns if path.marks is None else columns | {"mark": path.marks.tolist()}


def _axes(path: Any) -> tuple[str, str]:
    return ("longitude", "latitude") if path.region.geographic else ("x", "y")


def _csv(paths: Paths, numbered: bool, terminal: bool) -> Iterator[str]:
    """A terminal would obey control characters in the labels, and a file must keep them."""
    for number, path in enumerate(paths):
        columns = _columns(path)
        if numbered:
            columns = {"path": [number] * len(path)} | columns
        if path.labels and "type" in columns:
            cells = {
                label: to_cell(printable(label) if terminal else label) for label in path.labels
            }
            columns["type"] = [cells[label] for label in columns["type"]]
        header = [list(columns)] if number == 0 else []
        yield as_csv(itertools.chain(header, zip(*columns.values(), strict=True)))


def run(options: argparse.Namespace) -> None:
    numbered = options.paths is not None
    given = flags.given(options, "end", "count", "start", "seed", "method", "max_events")
    given |= {
        "paths": options.paths if numbered else 1,
        "stationary_start": options.stationary_start,
    }
    paths = simulate(fitting.true_model(options), progress=True, **given)
    if options.out is not None:
        with replacing(options.out) as stream:
            pack: Any = gzip.compress if options.out.endswith(".gz") else bytes
            stream.writelines(
                pack(text.encode()) for text in _csv(paths, numbered, stream.isatty())
            )
    total = int(paths.counts.sum())
    if options.json:
        window = {"start": options.start, "end": options.end, "seed": options.seed}
        document = {"simulated": True, "n_events": total, "counts": paths.counts, **window}
        inline = {"paths": [_columns(path) for path in paths]} if options.out is None else {}
        print_json(document | inline)
        return
    if options.out is None:
        sys.stdout.writelines(_csv(paths, numbered, sys.stdout.isatty()))
    end = "" if options.count else f" --end {options.end:.15g}"
    advice = f"--start {options.start:.15g}{end}" + " --by path" * numbered
    advice += " --type type" * (paths[0].n_types > 1)
    advice += " --mark mark" * (paths[0].marks is not None)
    if (region := paths[0].region) is not None:
        advice += "".join(f" --{name} {name}" for name in _axes(paths[0]))
        advice += (
            f" --region {shlex.quote(region.outline) if len(region.outline) < 400 else 'FILE'}"
        )
    print(f"Simulated {total:,} events. To fit them, give {advice}.", file=sys.stderr)

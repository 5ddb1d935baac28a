"""`hawkes-jax decluster`."""

import argparse
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from hawkes_jax import maps
from hawkes_jax.archive import from_cell, to_cell
from hawkes_jax.bayes.families import Families, decluster
from hawkes_jax.cli import fitting, flags, output
from hawkes_jax.cli.output import as_csv, print_json
from hawkes_jax.errors import InputError, collected_warnings, printable
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import model_of, unlike

_ADDED = "event_number", "background_probability", "parent_number", "parent_probability"
_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")


def run(options: argparse.Namespace) -> None:
    if options.durations is not None:
        raise InputError("decluster needs times, and not --durations. Leave that flag out.")
    estimate, events = fitting.read_estimate(options, ("start", "end"))
    if taken := sorted({name for table in options.rows for name, _ in table} & set(_ADDED)):
        raise InputError(f"The file has a column {taken[0]!r} already. Rename it, or remove it.")
    # Every row is written back, so a rule that merged or moved ties is not applied again.
    kept = getattr(getattr(estimate, "settings", estimate), "ties", "keep") == "keep"
    source = estimate if kept and not hasattr(estimate, "fit") else model_of(estimate)
    with collected_warnings() as warnings:
        found = decluster(source, events, likely=1, seed=options.seed)
    earlier, seen = getattr(estimate, "warnings", ()), model_of(estimate).realisations(events)
    warnings += [text for text in unlike(estimate, Sample(seen)) if text not in earlier]
    warnings += [f"In the estimate: {text}" for text in earlier]
    if options.plot is not None:
        flags.save_figure(lambda: _plot(events[0], found[0]).figure, options.plot)
    to_screen = options.out is None and not options.json
    rows = _rows(options.rows, found, to_screen and sys.stdout.isatty())
    if options.out is not None:
        flags.save_text(as_csv(rows), options.out)
    elif to_screen:
        sys.stdout.write(as_csv(rows))
    chances = np.concatenate([x.immigrant for x in found])
    background, count = np.nansum(chances), np.count_nonzero(chances >= 0)
    if options.json:
        about = {"model": model_of(estimate).title, "n_events": count, "n_background": background}
        columns = {} if options.out else dict(zip(_ADDED, _columns(found), strict=True))
        print_json(about | columns | {"warnings": warnings, "data": output.facts(events)})
        return
    lines = [*output.summary(events).splitlines(), *(f"Warning: {x}" for x in warnings)]
    lines.append(f"Of {count:,} scored events, {background:,.1f} are expected to be background.")
    print(*map(printable, lines), sep="\n", file=sys.stderr if to_screen else sys.stdout)


def _columns(found: list[Families]) -> list[list]:
    """The added columns. Events are numbered through all the realisations."""
    firsts = np.cumsum([0, *(len(x.times) for x in found)])
    parents = np.concatenate([x.likely_parents[:, 0] for x in found])
    numbers = (parents + firsts[:-1].repeat(np.diff(firsts))).tolist()
    chances = np.concatenate([x.likely_probabilities[:, 0] for x in found])
    return [
        list(range(firsts[-1])),
        output.plain(np.concatenate([x.immigrant for x in found])),
        [number if parent >= 0 else None for number, parent in zip(numbers, parents, strict=True)],
        output.plain(np.where(parents >= 0, chances, np.nan)),
    ]


def _rows(tables: list[list], found: list[Families], terminal: bool) -> Iterator[list[Any]]:
    def cell(text: str) -> str:
        text = printable(text) if terminal else text
        return text if _NUMBER.fullmatch(text) else to_cell(from_cell(text))

    names = [name for name, _ in tables[0]]
    if any([name for name, _ in table] != names for table in tables):
        raise InputError("The files have different columns. Decluster each on its own, with --fit.")
    own = (row for table in tables for row in zip(*(cells for _, cells in table), strict=True))
    yield [*map(cell, names), *_ADDED]
    for row, *added in zip(own, *_columns(found), strict=True):
        yield [*map(cell, row), *added]


def _plot(events: Events, families: Families) -> Any:
    if (region := events.region) is None or events.locations is None:
        return families.plot()
    columns = region.unwrapped(events.locations), events.marks, families.immigrant
    outline = region.rings, bool(region.geographic)
    return maps.plot_events(*columns, "probability of being background", outline, None)

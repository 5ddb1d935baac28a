"""A result as text for a terminal, and as HTML for a notebook."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from hawkes_jax.errors import printable
from hawkes_jax.events.events import Clock
from hawkes_jax.fitting.edges import DISCOVERY, edge_columns
from hawkes_jax.fitting.free import index_facts
from hawkes_jax.fitting.notation import etas_facts, named
from hawkes_jax.fitting.record import Data
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import network_size

_MOST_ROWS, _MOST_EDGES = 150, 40
_LEFT = ' style="text-align:left"'
_ESTIMATORS = {
    "mle": "maximum likelihood",
    "em": "maximum likelihood, with EM",
    "least-squares": "least squares",
    "gmm": "the method of moments",
    "whittle": "Whittle's method",
    "coarse": "Whittle's method on the counts at each tick",
}
_TIES = {"keep": "kept", "merge": "merged", "jitter": "jittered", "latent": "true times drawn"}


class Row(NamedTuple):
    """One entry of a parameter."""

    name: str
    estimate: float
    stderr: float
    low: float
    high: float
    remark: str


class Summary(str):
    """Text that prints without quotes, and knows its HTML form."""

    _html = ""

    @classmethod
    def of(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        table: Sequence[Sequence[str]],
        remarks: Sequence[str],
        second: Sequence[Sequence[str]] = (),
    ) -> Self:
        """Lay out a title, named facts, one or two tables with their heads first, and remarks."""
        tables = [x for x in (table, second) if x]
        lines = [printable(title), ""]
        for name, text in facts:
            lines += _wrapped(f"{name:<16}{text}", 16)
        lines += [line for x in tables for line in ("", *_aligned(x))]
        lines += [""] * bool(remarks) + [line for x in remarks for line in _wrapped(x, 2)]
        summary = cls("\n".join(lines))
        summary._html = (
            f"<div class='tex2jax_ignore mathjax_ignore'>{_tag('b', title)}<table>"
            + "".join(f"<tr>{_tag('th', k, _LEFT)}{_tag('td', v, _LEFT)}</tr>" for k, v in facts)
            + f"</table>{''.join(map(_html_table, tables))}"
            + f"{''.join(_tag('p', x) for x in remarks)}</div>"
        )
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Shown:
    """A result that a notebook shows as its summary; and a terminal too, unless it has a repr."""

    summary: Callable[..., Summary]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def abridged(rows: list, result: Any) -> tuple[list, list[str]]:
    """The rows that a summary has room for, and the remarks on a fit or a posterior."""
    remarks = [f"Warning: {x}" for x in result.warnings] + [f"Note: {x}" for x in result.data.notes]
    if len(rows) <= _MOST_ROWS:
        return rows, remarks
    shown = [row for row in rows if "," not in row.name][:_MOST_ROWS]
    return shown, [*remarks, f"{len(rows) - len(shown):,} more entries are in table() and --json."]


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    cells, lines = [[printable(cell) for cell in row] for row in table], []
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for first, *numbers, last in cells:
        middle = (x.rjust(width) for x, width in zip(numbers, widths[1:], strict=False))
        lines.append("  ".join([first.ljust(widths[0]), *middle, last]).rstrip())
    return lines


def _html_table(table: Sequence[Sequence[str]]) -> str:
    rows = ["".join(_tag("th", x) for x in table[0])]
    rows += [_tag("td", x, _LEFT) + "".join(_tag("td", y) for y in rest) for x, *rest in table[1:]]
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _wrapped(text: str, indent: int) -> list[str]:
    options: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.wrap(printable(text), 100, subsequent_indent=" " * indent, **options)


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{html.escape(text)}</{name}>"


def number(value: Array | float, digits: int = 6) -> str:
    """A number for a table; a dash if it is missing."""
    return "-" if math.isnan(value) else f"{value:.{digits}g}"


def chance(share: float, trials: int, digits: int = 3) -> str:
    """A share of some trials. Seen in none or in all, it has only a bound, at 95% confidence."""
    bound = 1 - 0.05 ** (1 / trials)
    if 0 < share < 1:
        return number(share, digits if share < 0.99 else max(digits, len(str(trials))))
    return f"< {bound:.2g}" if share == 0 else f"> {1 - float(f'{bound:.2g}'):.12g}"


def data_facts(data: Data, labels: Sequence[str] | None, rule: str) -> list[tuple[str, str]]:
    """The counts, the window and the ties, in words."""
    events = f"{data.counts.sum():,}"
    if 1 < len(data.counts) <= 60:
        pairs = zip(labels or range(len(data.counts)), data.counts, strict=True)
        events += f" ({', '.join(f'{label}: {count:,}' for label, count in pairs)})"
    elif len(data.counts) > 1:
        fewest, most = data.counts.min(), data.counts.max()
        events += f" of {len(data.counts)} types, with {fewest:,} to {most:,} each"
    if data.n_history:
        events += f", after {data.n_history:,} of history"
    if data.n_outside:
        events += f"; {data.n_outside:,} outside the region excite, but are not scored"
    if data.n_hidden:
        events += f"; {data.n_hidden:,} below the raised threshold are treated as missed"
    window = f"{len(data.windows):,} realisations"
    if len(data.windows) == 1:
        window = " to ".join(map(data.clock.show, data.windows[0]))
    else:
        last = Clock(data.unit, data.origins[-1]).show(data.windows[-1, 1])
        window += f", the first from {data.clock.show(data.windows[0, 0])} and the last to {last}"
    ties = (
        f"{data.n_ties:,} events share a timestamp with an earlier event; {_TIES[rule]}"
        if data.n_ties
        else "none"
    )
    if data.n_merged:
        ties += f", which removed {data.n_merged:,}"
    if data.resolution is not None:
        ties += f" (the clock ticks every {data.clock.show_span(data.resolution)})"
    unit = f"rates and decays are per {data.unit or 'unit of the times as given'}"
    window += f", {data.clock.show_span(data.duration, 7)} in all; {unit}"
    return [("Events", events), ("Window", window), ("Ties", ties)]


def of_fit(fit: Any, rows: list[Row], level: float) -> Summary:
    """The summary of a `Fit`."""
    stationary = "yes" if fit.stationary else "NO" if fit.model.knows_stability else "not known"
    held = f", and {count} held" if (count := len(fit.statuses) - fit.n_parameters) else ""
    measures = [
        ("Log-likelihood", f"{fit.log_likelihood:.4f}"),
        ("AIC, BIC", f"{fit.aic:.3f}, {fit.bic:.3f} ({fit.n_parameters} free parameters{held})"),
    ]
    measures *= not math.isnan(fit.log_likelihood)
    plain = fit.training is None and fit.penalty is None
    if not plain:
        measures[1:] = _restraints(fit)
    if options := fit.settings.options:
        measures = [("Matched", ", ".join(f"{name} {x:.6g}" for name, x in options.items()))]
    facts = [
        *data_facts(fit.data, fit.model.labels, fit.settings.ties),
        *measures,
        ("Converged", "yes" if fit.converged else "NO"),
        ("Stationary", stationary + " (imposed)" * fit.settings.stationary),
        (
            "Errors",
            fit.settings.covariance if plain else "none, since the fit is penalised or trained",
        ),
        *index_facts(fit.model.n_types, fit.params),
        *etas_facts(fit.model, fit.data),
    ]
    if law := fit.model.mark_facts():
        facts.append(
            ("Marks", ", ".join(f"{k} {x:.4g}" if k != "law" else x for k, x in law.items()))
        )
    if fit.selection is not None:
        chosen = "chosen on held-out events" if len(fit.selection.scores) else "as given"
        effect = (
            "the other weights were refitted, and their standard errors treat the zeros as known"
        )
        effect = (
            effect if fit.selection.refit else "the weights are shrunk, and have no standard errors"
        )
        facts.append(("L1 penalty", f"{fit.selection.strength:.4g}, {chosen}; {effect}"))
    rows, remarks = abridged(rows, fit)
    table = [["parameter", "estimate", "stderr", f"{100 * level:g}% low", "high", ""]]
    for name, estimate, stderr, low, high, remark in rows:
        table.append([name, number(estimate), number(stderr, 4), number(low), number(high), remark])
    title = f"{named(fit.model)}, fitted by {_ESTIMATORS[fit.settings.estimator]}"
    title = title if fit.training is None else f"{fit.model.title}, trained"
    edges, notes = edge_table(fit)
    return Summary.of(title, facts, table if rows else [], remarks + notes, edges)


def _restraints(fit: Any) -> list[tuple[str, str]]:
    """The penalty and the training."""
    facts = [("Penalty", f"{fit.penalty:.6g} at the estimate")] if fit.penalty is not None else []
    if fit.training is None:
        return facts
    steps, scores = fit.training["step"], fit.training["validation"]
    weights = f", with {size:,} in networks" if (size := network_size(fit.model)) else ""
    text = f"{steps.max(initial=0):,} steps on {fit.n_parameters:,} free parameters{weights}"
    facts.append(("Training", text))
    if not np.isnan(scores).all():
        best = np.nanargmax(scores)
        facts.append(
            ("Validation", f"at best {scores[best]:.4f} per event, at step {steps[best]:,}")
        )
    return facts


def edge_table(fit: Any) -> tuple[list[list[str]], list[str]]:
    """With several types: every edge if there is room, and otherwise the clearest ones found."""
    if fit.model.n_types == 1 or fit.edge_p_values is None:
        return [], []
    columns, notes = edge_columns(fit), []
    found, shown = columns["q_value"] <= DISCOVERY, np.arange(len(columns["weight"]))
    if len(shown) > _MOST_EDGES:
        shown = np.sort(np.argsort(columns["p_value"])[: min(found.sum(), _MOST_EDGES)])
        notes.append(
            f"Note: {found.sum():,} of {len(found):,} edges have q ≤ {DISCOVERY}, and {len(shown)} "
            "are shown. All are in edges() and --json."
        )
    numbers = ["weight", "stderr", "time_scale", "p_value", "q_value"]
    if "inhibition" in columns and (columns["excitation"] * columns["inhibition"]).any():
        numbers[2:2] = "excitation", "inhibition"
    table = [["edge", *(x.replace("_value", "-value").replace("_", " ") for x in numbers), ""]]
    for k in shown.tolist():
        marks = ["found"] * int(found[k]) + ["pooled time scale"] * int(columns["pooled"][k])
        cells = (number(columns[x][k], 2 if x.endswith("value") else 4) for x in numbers)
        table.append([f"{columns['source'][k]} → {columns['target'][k]}", *cells, ", ".join(marks)])
    return table, notes

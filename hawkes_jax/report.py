"""One self-contained page about a fit."""

import base64
import contextlib
import functools
import html
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from hawkes_jax.archive import replacing, require_writable
from hawkes_jax.diagnostics.diagnose import diagnose
from hawkes_jax.diagnostics.result import KINDS, MEANINGS, Diagnosis, views_of
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.notation import etas_facts, named
from hawkes_jax.fitting.record import checksum
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.summary import data_facts, edge_table, number, printable
from hawkes_jax.forecasting.arguments import prepared
from hawkes_jax.numerics.workers import in_threads, raise_if_stopped
from hawkes_jax.plots.axes import LITERAL

# --------------------------------------------------------------------------------------------------
# HTML from text and figures. All text goes through `html.escape`, and figures are pixels.

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5d9e0 }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; vertical-align: top;
         border-bottom: 1px solid #eceef2 }
th:first-child, td:first-child, th:last-child, td:last-child { text-align: left }
table:has(th) { white-space: nowrap }
@media (max-width: 40rem) { table { font-size: .8rem } th, td { padding: .2rem .35rem } }
.warning { background: #fff5dc; border-left: 4px solid #d99a00; padding: .4rem .8rem }
.small { color: #b3261e; font-weight: 600 }
.figures { display: grid; gap: 1.2rem 2rem;
           grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid } img { width: 100% }
figcaption { font-size: .88rem; color: #4a5363 }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_AXES = 0.145, 0.18, 0.71, 0.73  # left, bottom, width and height, as shares of a figure
_LONG_COUNT = 100_000  # as a tick's label, it is too wide for those margins


class Small(str):
    """A cell that holds a small p-value."""


def tag(name: str, text: str, style: str = "") -> str:
    """An element that holds text."""
    attribute = f' class="{style}"' if style else ""
    return f"<{name}{attribute}>{html.escape(printable(text))}</{name}>"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of text, with no head if that is empty."""
    lines = ["".join(tag("th", x) for x in head)] if head else []
    lines += ["".join(tag("td", x, "small" * isinstance(x, Small)) for x in row) for row in rows]
    return f'<div class="table"><table>{"".join(f"<tr>{x}</tr>" for x in lines)}</table></div>'


def figure(draw: Callable[[Any], Any], title: str, caption: str, fitted: bool) -> str:
    """What `draw(ax)` draws, as an embedded image. It opens no window, and leaves pyplot alone.

    Args:
        fitted: Whether to fit the margins to the labels, which nearly doubles the time.
    """
    from matplotlib.figure import Figure

    layout: Any = "constrained" if fitted else "none"
    canvas, image = Figure((5.6, 3.5), 130, layout=layout), io.BytesIO()
    ax = canvas.add_subplot() if fitted else canvas.add_axes(_AXES)
    draw(ax)
    ax.set_title(printable(title), y=1.0, **LITERAL)  # with no y, it measures all labels again
    canvas.savefig(image, format="png", dpi="figure", metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    alt = html.escape(printable(title))
    return f'<figure><img alt="{alt}" src="{source}">{tag("figcaption", caption)}</figure>'


def gallery(figures: Iterable[str]) -> str:
    """Figures side by side."""
    return f'<div class="figures">{"".join(figures)}</div>'


def document(title: str, parts: Iterable[str]) -> str:
    """A whole page, which runs no script and fetches nothing."""
    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"{tag('title', title)}<style>{_STYLE}</style>"
    )
    body = "\n".join([tag("h1", title), *parts])
    return f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n'


# --------------------------------------------------------------------------------------------------
# What the estimates, tests and plots mean, in plain words.

LEVEL = 0.05

CAPTIONS = {
    "map": "The events and the region. Larger dots are larger marks, and grey ones excite but are "
    "not scored.",
    "residual-map": "Red cells had more events than the model expected as they came, and blue ones "
    "fewer. Few should pass ±3.",
    "distances": "Each event is given one of its possible parents. Points above the band at the "
    "left mean that children lie nearer than the spatial kernel says.",
    "frequency-magnitude": "The squares should follow the line. If they bend below it towards the "
    "left, small events are missing.",
    "magnitudes": "The line is the threshold. A blank above it just after a large shock shows "
    "events that were missed.",
    "omori": "The rate of events after the largest shock, and the model's. Omori's law is a "
    "straight line here.",
    "intensity": "The model's rate of events at each moment, and the running count of events.",
    "counts": "Events in each stretch of time, and the number that the model expected as they "
    "came. About one point in twenty should leave the band.",
    "qq": "The rescaled waits, sorted. Points above the line at the right are quiet periods that "
    "the model found too long to be likely.",
    "probability": "The same waits, with more weight on the short ones. The curve should stay "
    "inside the band throughout.",
    "lag": "Each rescaled wait against the next. The square should be filled evenly.",
    "autocorrelation": "Whether a wait predicts later ones. Bars above the band are memory that "
    "the model has missed.",
    "band": "Whether events came at the predicted pace. A curve that leaves the band shows a "
    "trend or a daily pattern.",
    "lewis": "A sharper view of clustering. A curve above the band means more very short and very "
    "long waits than predicted.",
    "brownian": "Events so far, less those predicted. It should wander like a random walk. A fit "
    "forces it back to zero at the end.",
    "spectrum": "How strongly the rate varies at each frequency. Points above the band are "
    "variation on time scales that the model lacks.",
}
KERNEL = "By how much one event raises the rate at each later moment, with a 95% band."
MATRIX = (
    "The expected number of events of each row's type that one of each column's triggers. A dot "
    "marks an edge that is found at a false-discovery rate of 5%."
)
ESTIMATES = (
    "Each interval holds the true value 95 times in 100, provided that the model is right. A "
    "dash marks a value with no standard error, because it is fixed, held, on a boundary or not "
    "identified."
)
METHOD = (
    "Each wait is measured in the number of events that the model expected during it. If the "
    "model is right, these rescaled waits are independent, with mean 1, variance 1 and skewness "
    "2. A p-value is the chance that a right model would look as bad; those under 0.05 are red. "
    "Among ten tests, one near 0.05 is no surprise."
)
MISFIT = (
    "So the model does not describe these events fully. With many events even a slight misfit is "
    "detected, so judge its size from the plots, and take the intervals below as too narrow."
)
_NAMES = {
    "baseline": "the rate of events that nothing triggered",
    "weight": "the expected number of events that one event triggers directly",
    "decay": "how fast an event's effect fades; 1 / decay is the mean delay",
    "jump": "the rise in the rate just after an event",
    "scale": "the time scale of an event's effect",
    "exponent": "how fast the tail of an event's effect falls",
    "alpha": "how fast the number of triggered events grows with the mark",
    "k": "Omori's K",
    "gamma": "how fast the area in which they fall grows with the mark",
    "mean_rate": "the long-run rate of all events",
}


def glossary(names: Any, several_types: bool) -> str:
    """What those of these parameters mean that have a common name."""
    used = {name.split(".")[-1] for name in names}
    text = " ".join(f"“{k}” is {meaning}." for k, meaning in _NAMES.items() if k in used)
    return text + " In [a,b], a is the type affected and b the cause." * several_types


def standing(fit: Any) -> str:
    """How the estimate was reached, and how it scores."""
    text = (
        f"The estimator is “{fit.settings.estimator}”, with {fit.n_parameters} free parameters. "
        f"It has {'NOT ' * (not fit.converged)}converged."
    )
    scores = (
        f" The log-likelihood is {fit.log_likelihood:.4f}; AIC {fit.aic:.3f}, BIC {fit.bic:.3f}."
    )
    if fit.training is not None or fit.penalty is not None:
        how = "penalised" if fit.training is None else "trained"
        return f"{text} It was {how}, to a log-likelihood of {fit.log_likelihood:.4f}."
    return text if np.isnan(fit.log_likelihood) else text + scores


def excitement(fit: Any) -> list[str]:
    """What the branching ratio says."""
    if not (fit.model.parts and fit.model.branches):
        return []
    ratio, (low, high) = float(fit.model.branching_ratio), fit.interval("branching_ratio")
    text = f"The branching ratio is {ratio:.3g}"
    text += f" (95% interval {low:.3g} to {high:.3g})" if np.isfinite([low, high]).all() else ""
    if ratio >= 1:
        return [f"{text}. At 1 or more, the model's bursts need never die out."]
    if fit.model.n_types > 1:
        return [f"{text}: each generation of triggered events is about {ratio:.0%} of the last."]
    return [
        f"{text}: in the long run {ratio:.0%} of events are triggered by earlier ones, and a "
        f"burst holds {1 / (1 - ratio):.3g} events on average."
    ]


def prediction(result: Diagnosis) -> list[str]:
    """How well held-out events were predicted."""
    if not np.isfinite(gain := result.gain_per_event):
        return []
    return [
        f"Fitted without the last {result.n_events:,} events, the model predicts them "
        f"{'better' if gain > 0 else 'worse'} than constant rates do: it finds each "
        f"{np.exp(min(gain, 700)):.3g} times as likely, on a geometric average.",
        *[
            f"Its log-likelihood per event is {result.temporal_score:.4f} in time and "
            f"{result.spatial_score:.4f} in space."
        ]
        * (result.space is not None),
    ]


# --------------------------------------------------------------------------------------------------
# The report: estimates, warnings, tests and plots.

_HELD_OUT, _MOST_ROWS, _MOST_PLOTS = 0.2, 300, 6


def write_report(
    fit: Fit,
    events: Events | Sequence[Events],
    path: Any,
    *,
    bootstrap: int | None = None,
    seed: Any = 0,
    progress: bool = False,
) -> None:
    """Write one HTML page on a fit, with its tests and plots explained. It needs no other file.

    The model is tested on its own events, and also refitted without the last fifth of the time
    and tested on that.

    Args:
        events: Those that were fitted.
        bootstrap, seed, progress: As for `diagnose`, for the tests on the fitted events.

    Example:
        >>> import tempfile
        >>> events = hj.sample_events()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hj.write_report(hj.fit(hj.Hawkes(), events), events, f"{folder}/fit.html")
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"The first argument must be a result of hj.fit, but it is a {type(fit).__name__}."
        )
    require_writable(path)
    if checksum(Sample(prepared(fit, events))) != fit.data.checksum:
        raise InputError(
            "These are not the events that were fitted. Give the same window and filters, or "
            "use hj.diagnose."
        )
    with collected_warnings(), warnings.catch_warnings():  # the page shows the former
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        results = [diagnose(fit, events, bootstrap=bootstrap, seed=seed, progress=progress)]
        notes = []
        # Another thread draws while this one refits, which is mostly a wait for the compiler.
        sections = in_threads(list, [[tag("h2", "Plots")], _plots(fit, results[0])])
        with contextlib.closing(sections):
            heading = next(sections)
            try:
                results.append(diagnose(fit, events, held_out=_HELD_OUT, progress=progress))
            except InputError as error:
                notes.append(f"There is no held-out test. {error}")
            parts = [*_outline(fit, results), *_estimates(fit), *_tests(results, notes)]
            parts += heading + next(sections)
    with replacing(path) as stream:
        stream.write(document(f"Fit of {named(fit.model)}", parts).encode())


def _outline(fit: Fit, results: list[Diagnosis]) -> Iterator[str]:
    yield tag("h2", "In short")
    texts = [*excitement(fit), results[0].verdict, *[MISFIT] * results[0].rejected]
    for later in results[1:]:
        texts.append(" ".join([*prediction(later), later.verdict]))
    yield from (tag("p", text) for text in texts)
    yield tag("h2", "Warnings")
    yield from (tag("p", text, "warning") for text in fit.warnings)
    if not fit.warnings:
        yield tag("p", "The fit raised none.")
    yield tag("h2", "Data")
    yield table((), data_facts(fit.data, fit.model.labels, fit.settings.ties))
    yield from (tag("p", text) for text in fit.data.notes)


def _estimates(fit: Fit) -> Iterator[str]:
    frame = fit.table()
    frame = frame.set_index("entry") if "entry" in frame else frame
    rows = [
        [name, number(value), number(error, 4), number(low), number(high), remark]
        for name, value, error, low, high, remark in frame[:_MOST_ROWS].itertuples()
    ]
    yield tag("h2", "Estimates")
    yield tag("p", standing(fit))
    if facts := etas_facts(fit.model, fit.data):
        yield table((), facts)
    yield tag("p", glossary([*fit.params, *fit.derived], fit.model.n_types > 1))
    yield table(["parameter", "estimate", "standard error", "95% low", "high", ""], rows)
    if len(frame) > _MOST_ROWS:
        yield tag("p", f"{len(frame) - _MOST_ROWS:,} more entries are in fit.table() and --json.")
    yield tag("p", ESTIMATES)
    edges, notes = edge_table(fit)
    if edges:
        yield tag("h3", "Edges")
        yield table(edges[0], edges[1:])
        yield from (tag("p", text) for text in notes)


def _chance(test: Any) -> str:
    text = "< 1e-10" if test.p_value < 1e-10 else number(test.p_value, 2)
    return Small(text) if test.p_value <= LEVEL else text


def _tests(results: list[Diagnosis], notes: list[str]) -> Iterator[str]:
    first = results[0]
    yield tag("h2", "Tests")
    yield tag("p", METHOD)
    rows = [
        [name, number(first.tests[name].statistic, 7 if name == "count" else 4)]
        + [_chance(x.tests[name]) for x in results]
        + [meaning]
        for name, meaning in MEANINGS.items()
        if name in first.tests
    ]
    yield table(["test", "statistic", *(f"{x.kind} p" for x in results), "if p is small"], rows)
    kinds = " ".join(f"The {x.kind} p-values are {KINDS[x.kind]}." for x in results)
    dash = "A dash marks a test that has too few events, or whose result the fit forces."
    yield tag("p", f"{kinds} {dash}")
    yield from (tag("p", text) for text in notes)
    for result in results:
        own = result.warnings[result.kind == "in-sample" :]
        yield from (tag("p", f"{result.kind.capitalize()} tests: {x}", "warning") for x in own)
    shapes, shown = ("mean", "variance", "skewness"), ("ks", "ljung_box", "uniformity", "lewis")
    groups = [(None, first.tests), *(first.by_type.items() if len(first.by_type) > 1 else ())]
    rows = [
        ["all types" if kind is None else str(kind), f"{len(first.rescaled(kind).gaps):,}"]
        + [number(first.rescaled(kind).moments()[name], 4) for name in shapes]
        + [_chance(tests[name]) for name in shown]
        + [""]
        for kind, tests in groups[:_MOST_ROWS]
    ]
    yield tag("h3", f"The rescaled waits, with {first.kind} p-values")
    yield table(["type", "events", *shapes, *shown, ""], rows)


def _plots(fit: Fit, result: Diagnosis) -> Iterator[str]:
    wide = ["map", "residual-map", *["intensity", "counts"] * (fit.n_events >= _LONG_COUNT / 2)]
    wanted: list[tuple] = [
        (functools.partial(_view, result, name, None), title, CAPTIONS[name], name in wide)
        for name, (title, _) in views_of(result).items()
    ]
    size = fit.model.n_types
    if fit.model.parts and size <= 4:
        wanted.append((lambda ax: fit.plot_kernel(ax=ax), "Kernel", KERNEL, size > 1))
    if fit.model.parts and size > 1:
        wanted.append((lambda ax: fit.plot_matrix(ax=ax), "Who triggers whom", MATRIX, True))
    for kind in result.by_type if 1 < size <= _MOST_PLOTS else ():
        view = functools.partial(_view, result, "qq", kind)
        wanted.append((view, f"QQ plot of {kind}", f"The rescaled waits of {kind} alone.", False))
    figures = []
    for draw, title, caption, fitted in wanted:
        raise_if_stopped()
        try:
            figures.append(figure(draw, title, caption, fitted))
        except InputError as error:
            figures.append(tag("p", f"{title} cannot be drawn. {error}"))
    if len(fit.data.windows) > 1:
        yield tag(
            "p", "The map and the plots against time show the first realisation, and the rest all."
        )
    yield gallery(figures)


def _view(result: Diagnosis, name: str, kind: Any, ax: Any) -> None:
    result.plot(name, type=kind, ax=ax)

"""The report: estimates, warnings, tests and plots."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from hawkes_jax.archive import replacing, require_writable
from hawkes_jax.diagnostics.diagnose import diagnose
from hawkes_jax.diagnostics.result import KINDS, Diagnosis
from hawkes_jax.diagnostics.statistics import TESTS
from hawkes_jax.diagnostics.views import VIEWS
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.estimation.record import checksum
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.summary import data_facts, number
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import prepared
from hawkes_jax.report import markup, wording
from hawkes_jax.report.markup import Small, tag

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
        raise InputError(f"A report takes a result of hj.fit first, not this {type(fit).__name__}.")
    require_writable(path)
    if checksum(Sample(prepared(fit, events))) != fit.data.checksum:
        raise InputError(
            "These are not the events that were fitted. Give the same window and filters, or "
            "use hj.diagnose."
        )
    with collected_warnings():  # the page shows them
        results = [diagnose(fit, events, bootstrap=bootstrap, seed=seed, progress=progress)]
        notes = []
        try:
            results.append(diagnose(fit, events, held_out=_HELD_OUT, progress=progress))
        except InputError as error:
            notes.append(f"There is no held-out test. {error}")
        parts = [*_outline(fit, results), *_estimates(fit), *_tests(results, notes)]
        parts += [tag("h2", "Plots"), *_plots(fit, results[0])]
    with replacing(path) as stream:
        stream.write(markup.document(f"Fit of {fit.model.title}", parts).encode())


def _outline(fit: Fit, results: list[Diagnosis]) -> Iterator[str]:
    yield tag("h2", "In short")
    texts = [*wording.excitement(fit), wording.verdict(results[0])]
    for later in results[1:]:
        small = sum(x.p_value <= wording.LEVEL for x in later.tests.values())
        texts += [f"{x} There, {small} test(s) object." for x in wording.prediction(later)]
    yield from (tag("p", text) for text in texts)
    yield tag("h2", "Warnings")
    yield from (tag("p", text, "warning") for text in fit.warnings)
    if not fit.warnings:
        yield tag("p", "The fit raised none.")
    yield tag("h2", "Data")
    yield markup.table((), data_facts(fit.data, fit.model.labels, fit.settings.ties))
    yield from (tag("p", text) for text in fit.data.notes)


def _estimates(fit: Fit) -> Iterator[str]:
    frame = fit.table()
    frame = frame.set_index("entry") if "entry" in frame else frame
    rows = [
        [name, number(value), number(error, 4), number(low), number(high), remark]
        for name, value, error, low, high, remark in frame[:_MOST_ROWS].itertuples()
    ]
    yield tag("h2", "Estimates")
    yield tag("p", wording.standing(fit))
    yield tag("p", wording.glossary([*fit.params, *fit.derived], fit.model.n_types > 1))
    yield markup.table(["parameter", "estimate", "standard error", "95% low", "high", ""], rows)
    if len(frame) > _MOST_ROWS:
        yield tag("p", f"{len(frame) - _MOST_ROWS:,} more entries are in fit.table() and --json.")
    yield tag("p", wording.ESTIMATES)


def _chance(test: Any) -> str:
    text = "< 1e-10" if test.p_value < 1e-10 else number(test.p_value, 2)
    return Small(text) if test.p_value <= wording.LEVEL else text


def _tests(results: list[Diagnosis], notes: list[str]) -> Iterator[str]:
    first = results[0]
    yield tag("h2", "Tests")
    yield tag("p", wording.METHOD)
    rows = [
        [name, number(first.tests[name].statistic, 7 if name == "count" else 4)]
        + [_chance(x.tests[name]) for x in results]
        + [meaning]
        for name, meaning in TESTS.items()
    ]
    yield markup.table(
        ["test", "statistic", *(f"{x.kind} p" for x in results), "if p is small"], rows
    )
    kinds = " ".join(f"The {x.kind} p-values are {KINDS[x.kind]}." for x in results)
    yield tag("p", f"{kinds} A dash is a test with too few events, or that the fit made empty.")
    yield from (tag("p", text) for text in notes)
    for result in results:
        doubts = result.warnings[result.kind == "in-sample" :]
        yield from (tag("p", f"{result.kind.capitalize()} tests: {x}", "warning") for x in doubts)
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
    yield markup.table(["type", "events", *shapes, *shown, ""], rows)


def _plots(fit: Fit, result: Diagnosis) -> Iterator[str]:
    wanted: list[tuple] = [
        (functools.partial(_view, result, name, None), title, wording.CAPTIONS[name])
        for name, (title, _) in VIEWS.items()
    ]
    size = fit.model.n_types
    if fit.model.parts and size <= 4:
        wanted.append((lambda ax: fit.plot_kernel(ax=ax), "Kernel", wording.KERNEL))
    if fit.model.parts and size > 1:
        wanted.append(
            (lambda ax: fit.model.plot_matrix(ax=ax), "Who triggers whom", wording.MATRIX)
        )
    for kind in result.by_type if 1 < size <= _MOST_PLOTS else ():
        view = functools.partial(_view, result, "qq", kind)
        wanted.append((view, f"QQ plot of {kind}", f"The rescaled waits of {kind} alone."))
    figures = []
    for draw, title, caption in wanted:
        try:
            figures.append(markup.figure(draw, title, caption))
        except InputError as error:
            figures.append(tag("p", f"{title} cannot be drawn. {error}"))
    if len(fit.data.windows) > 1:
        yield tag("p", "The first two plots show the first realisation, and the rest all of them.")
    yield markup.gallery(figures)


def _view(result: Diagnosis, name: str, kind: Any, ax: Any) -> None:
    result.plot(name, type=kind, ax=ax)

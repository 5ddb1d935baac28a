"""`hawkes-jax fit`."""

import argparse
from typing import Any

from hawkes_jax.cli import fitting, flags, output, source
from hawkes_jax.cli.output import print_json, print_lines
from hawkes_jax.cli.unused import unused_column_warnings
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import Events
from hawkes_jax.fitting.compare import reported_ratio
from hawkes_jax.fitting.edges import edge_columns
from hawkes_jax.fitting.notation import etas_values
from hawkes_jax.fitting.profile import profile
from hawkes_jax.fitting.result import Fit
from hawkes_jax.report import write_report
from hawkes_jax.storage.files import save


def run(options: argparse.Namespace) -> None:
    if options.profile and options.estimator not in ("mle", "em"):
        raise InputError(
            f"--profile needs a likelihood, which --estimator {options.estimator} lacks."
        )
    events = source.read(options)
    if options.each:
        _run_each(options, events)
        return
    ranking = fitting.select_model(options, events) if options.model == "auto" else None
    result = ranking.best if ranking else fitting.fit_events(options, events)
    if options.out is not None:
        save(result, options.out)
    if options.report is not None:
        write_report(result, events, options.report, progress=True)
    with collected_warnings() as warnings:
        profiles = {name: profile(result, events, name) for name in options.profile}
    warnings += unused_column_warnings(options, events)
    if options.json:
        texts = [*result.warnings, *(ranking.warnings if ranking else ()), *warnings]
        extra = {"profiles": profiles, "ranking": ranking and ranking.columns(), "warnings": texts}
        print_json(_document(result) | extra | {"data": output.facts(events)})
        return
    print(*[ranking.summary()] if ranking else [], result.summary(), sep="\n\n")
    lines = [
        f"95% profile interval of {name}: {low:.6g} to {high:.6g}"
        for name, (low, high) in profiles.items()
    ]
    print_lines(lines, warnings)


def _run_each(options: argparse.Namespace, events: list[Events]) -> None:
    result = fitting.fit_each(options, events)
    if options.out is not None:
        flags.save_rows(result, options.out)
    if not options.json:
        print(result.summary())
        return
    about = {"model": result.title, "level": result.level, "fits": result.columns()}
    print_json(about | {"warnings": result.warnings, "data": output.facts(events)})


def _edges(result: Fit) -> list[dict[str, Any]] | None:
    if not result.model.parts:
        return None
    columns = output.plain(edge_columns(result))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _document(result: Fit) -> dict[str, Any]:
    def described(name: str) -> dict[str, Any]:
        low, high = result.interval(name)
        return {
            "estimate": result.params[name],
            "stderr": result.stderr[name],
            "low": low,
            "high": high,
        }

    data = result.data
    return {
        "model": result.model.title,
        "estimator": {"name": result.settings.estimator, **result.settings.options},
        "n_events": result.n_events,
        "log_likelihood": result.log_likelihood,
        "converged": result.converged,
        "parameters": {name: described(name) for name in result.params},
        "derived": {name: described(name) for name in result.derived},
        "branching_ratio": reported_ratio(result),
        "stationary": result.stationary,
        "aic": result.aic,
        "bic": result.bic,
        "n_parameters": result.n_parameters,
        "held": result.held,
        "edges": _edges(result),
        "marks": result.model.mark_facts() or None,
        "etas": etas_values(result.model),
        "l1": result.selection and result.selection.strength,
        "labels": result.model.labels,
        "counts": data.counts,
        "unit": data.unit,
        "n_realisations": len(data.windows),
        "duration": data.duration,
        "n_history": data.n_history,
        "n_outside": data.n_outside,
        "n_ties": data.n_ties,
        "n_merged": data.n_merged,
        "resolution": data.resolution,
        "notes": data.notes,
    }

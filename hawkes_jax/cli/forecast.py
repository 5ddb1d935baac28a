"""`hawkes-jax forecast`."""

import argparse
from typing import Any

import numpy as np

from hawkes_jax.cli import fitting, flags, observed, output, source
from hawkes_jax.cli.output import print_json, print_lines
from hawkes_jax.errors import InputError, collected_warnings
from hawkes_jax.events.events import Events, reading_of
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.fitting.summary import chance
from hawkes_jax.forecasting.arguments import model_of, prepared
from hawkes_jax.forecasting.extrapolation import extrapolation_warnings
from hawkes_jax.forecasting.forecast import Forecast, forecast
from hawkes_jax.forecasting.next_event import next_event
from hawkes_jax.models.magnitudes import GutenbergRichter
from hawkes_jax.numerics.workers import in_background
from hawkes_jax.reading.options import logarithm
from hawkes_jax.storage.files import save


def run(options: argparse.Namespace) -> None:
    critical_value(options.level)
    if options.cell is not None and options.map is None:
        raise InputError("--cell needs --map FILE. Give that too.")
    if options.fit is None:  # before the work of a fit; a saved one may bring these flags
        _thresholds(options.above, vars(options))
    if options.end is not None:  # the rest of the file is read too
        source.keep_piped(options)
    estimate, events = fitting.read_estimate(options, ("start",))  # it begins where the file ends
    model, past = model_of(estimate), events[-1]
    thresholds = _thresholds(options.above, reading_of(past) or {})
    for name in ("map", "catalogues") if getattr(model, "space", None) is None else ():
        if getattr(options, name) is not None:
            raise InputError(f"--{name} needs locations. Give --longitude and --latitude.")
    law = GutenbergRichter() if options.above and model.mark_effect is None else None
    given = flags.given(options, "horizon", "paths", "seed", "max_events")
    known = (model, prepared(estimate, past)[0]) if options.point else (estimate, past)
    if not model.sums_pairs:  # so that its programs are ready when the simulation ends
        in_background(lambda: _next_wait(estimate, past, options.level))
    result = forecast(*known, marks=law, progress=True, **given)
    with collected_warnings() as raised:
        above = {name: result.probability(mark=mark) for name, mark in thresholds.items()}
    with collected_warnings():  # they would repeat those
        expected = {name: result.expected(x) for name, x in thresholds.items() if result.law}
        if options.map is not None:
            chosen = {"cell": options.cell, "mark": next(iter(thresholds.values()), None)}
            flags.save_figure(lambda: result.plot_map(**chosen).figure, options.map)
    if options.catalogues is not None:
        result.write_catalogues(options.catalogues)
    if options.point:  # the model alone does not know what it was fitted to
        beyond = extrapolation_warnings(estimate, known[1], result.horizon, result.counts_by_type)
        raised += [x for x in beyond if x not in result.warnings]
    raised += [f"In the estimate: {x}" for x in getattr(estimate, "warnings", ()) if options.point]
    ties = getattr(getattr(estimate, "settings", estimate), "ties", "keep")
    real = observed.observe(options, past, result, ties)
    wait = None if model.sums_pairs else _next_wait(estimate, past, options.level)
    if options.plot is not None:
        flags.save_figure(lambda: result.plot().figure, options.plot)
    if options.out is not None:
        save(result, options.out)
    if options.json:
        extra: dict[str, Any] = {"probability_above": above, "next_event": wait}
        extra["expected_above"] = expected
        extra["data"] = output.facts(events)
        extra["observed"] = observed.compared(real, result, options.level)
        extra["horizon_in_file"] = real and real.covered
        with collected_warnings() as unseen:
            document = _document(result, options.level)
        print_json(document | extra | {"warnings": [*result.warnings, *raised, *unseen]})
        return
    print(fitting.described(events, estimate), result.summary(options.level), sep="\n\n")
    show, lines = past.clock.show_span, [""]
    if len(events) > 1:
        lines.append(f"The forecast continues the last of the {len(events):,} realisations.")
    lines += observed.described(real, result, options.level, past)
    for name, share in above.items():
        possible = thresholds[name] <= result.highest_mark + 1e-9
        likely = chance(share, len(result.counts)) if possible else "0"
        logged = (reading_of(past) or {}).get("log_mark")
        scale = f" ({thresholds[name]:.4g} after --log-mark)" if logged else ""
        lines.append(f"Chance of a mark of {name}{scale} or more: {likely}")
        if name in expected:
            lines.append(f"Expected number of such events: {expected[name]:.3g}")
    if wait is not None:
        lines.append(
            f"Wait for the next event: median {show(wait['median'])}, mean {show(wait['mean'])}, "
            f"{100 * options.level:g}% between {show(wait['low'])} and {show(wait['high'])}"
        )
    print_lines(lines, raised)


def _next_wait(estimate: Any, past: Events, level: float) -> dict[str, Any]:
    coming = next_event(estimate, past)
    low, high = coming.interval(level)
    wait = {"mean": coming.mean, "median": coming.quantile(0.5), "low": low, "high": high}
    return wait | {"type_probabilities": coming.type_probabilities}


def _thresholds(above: list[float], reading: dict[str, Any]) -> dict[str, float]:
    """The values of --above as they are printed, and on the scale of the marks."""
    if above and reading.get("mark") is None:
        raise InputError("--above needs marks. Name their column, as in --mark magnitude.")
    log_mark = reading.get("log_mark")
    if log_mark and any(x <= (-1 if log_mark == "1+x" else 0) for x in above):
        raise InputError(
            f"--above {min(above):g} has no logarithm. With --log-mark, write it as in the file."
        )
    return {f"{x:g}": float(logarithm(np.array(x), log_mark)) for x in above}


def _document(result: Forecast, level: float) -> dict[str, Any]:
    def described(kind: Any, counts: Any) -> dict[str, Any]:
        low, high = result.interval(level, type=kind)
        middle = {"mean": counts.mean(), "median": result.quantile(0.5, type=kind)}
        return middle | {"low": low, "high": high, "probability": result.probability(type=kind)}

    columns = result.counts_by_type.T
    names = result.labels or [str(k) for k in range(len(columns))]
    return {
        "model": result.title,
        **{name: getattr(result, name) for name in ("start", "horizon", "unit", "uncertain")},
        "paths": len(result.counts),
        "level": level,
        "counts": described(None, result.counts),
        "by_type": {name: described(k, columns[k]) for k, name in enumerate(names)},
    }

"""`hawkes-jax diagnose`."""

import argparse
import dataclasses
from typing import Any

from hawkes_jax.cli import fitting, flags, output
from hawkes_jax.cli.output import print_json
from hawkes_jax.diagnostics.diagnose import diagnose
from hawkes_jax.diagnostics.lagrange import lm_tests
from hawkes_jax.diagnostics.result import Diagnosis
from hawkes_jax.fitting.summary import Summary, number
from hawkes_jax.storage.files import save


def run(options: argparse.Namespace) -> None:
    estimate, events = fitting.read_estimate(options, ("start", "end"))
    order = options.lm_tests
    lagrange = None if order is None else lm_tests(estimate, events, order=order)
    given = flags.given(options, "held_out", "bootstrap", "seed")
    result = diagnose(estimate, events, lags=options.ljung_box, progress=True, **given)
    if options.plot is not None:
        flags.save_figure(result.plot, options.plot)
    if options.out is not None:
        save(result, options.out)
    inherited = getattr(estimate, "warnings", ()) if options.held_out is None else ()
    warnings = [f"In the estimate: {text}" for text in inherited]
    if options.json:
        extra = {"data": output.facts(events), "warnings": [*result.warnings, *warnings]}
        if lagrange is not None:
            extra["lm_tests"] = lagrange.to_dict("index")
        print_json(_document(result) | extra)
        return
    shown = dataclasses.replace(result, warnings=(*result.warnings, *warnings))
    print(fitting.described(events, estimate), shown.summary(), sep="\n\n")
    if lagrange is not None:
        print("", _lagrange_summary(lagrange, order), sep="\n")


def _lagrange_summary(frame: Any, order: int) -> Summary:
    table = [["test", "degrees", "robust", "p-value", "plain", "p-value"]]
    for name, degrees, *values in frame.itertuples():
        table.append([name, str(degrees), *map(number, values, (5, 3, 5, 3))])
    note = (
        "A small p-value suggests that the expected duration ψ is misspecified. The robust test "
        "is valid for any distribution of the errors."
    )
    return Summary.of("Lagrange multiplier tests", [("Order", str(order))], table, [note])


def _document(result: Diagnosis) -> dict[str, Any]:
    def described(kind: Any, tests: dict) -> dict[str, Any]:
        found = {name: dataclasses.asdict(test) for name, test in tests.items()}
        return {"tests": found, "moments": result.moments(kind)}

    fields: tuple = "kind", "bootstrap", "n_events", "log_likelihood", "log_likelihood_per_event"
    fields += ("temporal_score", "spatial_score") * (result.space is not None)
    return {
        "model": result.model.title,
        **{
            name: getattr(result, name)
            for name in (*fields, "gain_per_event", "rejected", "verdict")
        },
        **described(None, result.tests),
        "by_type": {str(kind): described(kind, tests) for kind, tests in result.by_type.items()},
    }

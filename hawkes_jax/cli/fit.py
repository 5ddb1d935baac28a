"""`hawkes-jax fit`."""

import argparse
import os
import warnings
from typing import Any

from hawkes_jax.archive import require_writable
from hawkes_jax.cli import source, templates
from hawkes_jax.cli.output import print_json
from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.estimation.covariance import FORMS
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.profile import profile
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.sparse import fit_sparse
from hawkes_jax.estimation.summary import printable
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.storage.files import save

HELP = "Fit a model to a file of events by maximum likelihood."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    templates.add_arguments(parser)
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--ties",
        choices=RULES,
        default="keep",
        help="for events that share a stamp (default: keep)",
    )
    add("--seed", type=int, default=0, help="for --ties jitter (default: 0)")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter")
    add("--tied", choices=("symmetric",), help="make the types alike, as buys and sells may be")
    add("--stationary", action="store_true", help="keep the branching ratio below 1")
    add("--covariance", choices=FORMS, default="hessian", help="(default: hessian)")
    add("--exact", action="store_true", help="sum every pair of events, in quadratic time")
    add("--l1", metavar="auto|STRENGTH", help="a sparse network: many weights exactly zero")
    add("--profile", action="append", default=[], metavar="NAME", help="a 95%% profile interval")
    parser.add_argument("--out", metavar="FILE", help="save the fit, for hj.load or simulate")


def _fixed(assignments: list[str]) -> dict[str, float]:
    try:
        return {name: float(value) for name, value in (x.rsplit("=", 1) for x in assignments)}
    except ValueError:
        raise InputError("--fixed takes NAME=NUMBER, such as kernel.decay=2.") from None


def _fit(options: argparse.Namespace, model: Any, events: Any, fixed: dict[str, float]) -> Fit:
    given = {"fixed": fixed, "tied": options.tied, "ties": options.ties, "seed": options.seed}
    plain = {name: getattr(options, name) for name in ("covariance", "stationary", "exact")}
    if options.l1 is None:
        return fit(model, events, progress=True, **given, **plain)
    if plain != {"covariance": "hessian", "stationary": False, "exact": False}:
        raise InputError("--l1 cannot be combined with --covariance, --stationary or --exact.")
    try:
        strength = None if options.l1 == "auto" else float(options.l1)
    except ValueError:
        raise InputError(f"--l1 takes auto or a number, not {options.l1!r}.") from None
    return fit_sparse(model, events, strength=strength, progress=True, **given)


def run(options: argparse.Namespace) -> None:
    fixed = _fixed(options.fixed)
    if options.out is not None:
        target = require_writable(options.out)
        if (
            options.file
            and target.exists()
            and os.path.realpath(options.file) == str(target.resolve())
        ):
            raise InputError("--out would overwrite the file of events. Give it another name.")
    events = source.read(options)
    result = _fit(options, templates.template(options, Sample(events)), events, fixed)
    if options.out is not None:
        save(result, options.out)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HawkesWarning)
        profiles = {name: profile(result, events, name) for name in options.profile}
    doubts = list(dict.fromkeys(str(x.message) for x in caught if x.category is HawkesWarning))
    if options.json:
        extra = {"profiles": profiles, "warnings": [*result.warnings, *doubts]}
        print_json(_document(result) | extra)
        return
    print(result.summary())
    for name, (low, high) in profiles.items():
        print(printable(f"95% profile interval of {name}: {low:.6g} to {high:.6g}"))
    for text in doubts:
        print(printable(f"Warning: {text}"))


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
        "n_events": result.n_events,
        "log_likelihood": result.log_likelihood,
        "converged": result.converged,
        "parameters": {name: described(name) for name in result.params},
        "derived": {name: described(name) for name in result.derived},
        "branching_ratio": result.model.branching_ratio,
        "stationary": result.stationary,
        "aic": result.aic,
        "bic": result.bic,
        "n_parameters": result.n_parameters,
        "marks": result.model.mark_facts() or None,
        "l1": result.selection and result.selection.strength,
        "labels": result.model.labels,
        "counts": data.counts,
        "unit": data.unit,
        "n_realisations": len(data.windows),
        "duration": data.duration,
        "n_history": data.n_history,
        "n_ties": data.n_ties,
        "n_merged": data.n_merged,
        "resolution": data.resolution,
        "notes": data.notes,
    }

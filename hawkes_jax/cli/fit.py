"""`hawkes-jax fit`."""

import argparse
import os
import warnings
from typing import Any

from hawkes_jax.cli import source, templates
from hawkes_jax.cli.output import print_json
from hawkes_jax.errors import HawkesWarning, InputError
from hawkes_jax.estimation.choices import NAMES, chosen
from hawkes_jax.estimation.compare import reported_ratio
from hawkes_jax.estimation.covariance import FORMS
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.profile import profile
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.sparse import fit_sparse
from hawkes_jax.estimation.summary import printable
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import RULES
from hawkes_jax.report.page import write_report
from hawkes_jax.storage.files import save

HELP = "Fit a model to a file of events, by maximum likelihood unless told otherwise."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    add_model_arguments(parser)
    add = parser.add_argument
    add("--profile", action="append", default=[], metavar="NAME", help="a 95%% profile interval")
    add("--out", metavar="FILE", help="save the fit, for hj.load or simulate")
    add("--report", metavar="FILE.html", help="write one page with the estimates, tests and plots")


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags that `estimate` reads."""
    templates.add_arguments(parser)
    add = parser.add_argument_group("the fit").add_argument
    add(
        "--estimator",
        choices=NAMES,
        default="mle",
        help="coarse is for rounded stamps (default: mle)",
    )
    add("--width", type=float, metavar="T", help="of the bins of gmm, whittle or coarse")
    add("--lags", type=int, metavar="N", help="the autocorrelations that gmm matches")
    add("--longest", type=float, metavar="T", help="the longest period that whittle or coarse uses")
    add(
        "--ties",
        choices=RULES,
        default="keep",
        help="for events that share a stamp (default: keep)",
    )
    add("--seed", type=int, default=0, help="for whatever is random (default: 0)")
    add("--fixed", action="append", default=[], metavar="NAME=VALUE", help="hold a parameter")
    add("--tied", choices=("symmetric",), help="make the types alike, as buys and sells may be")
    add("--stationary", action="store_true", help="keep the branching ratio below 1")
    add("--covariance", choices=FORMS, default="hessian", help="(default: hessian)")
    add("--exact", action="store_true", help="sum every pair of events, in quadratic time")
    add("--l1", metavar="auto|STRENGTH", help="a sparse network: many weights exactly zero")


def _estimator(options: argparse.Namespace) -> Any:
    takes = {
        "gmm": ("width", "lags"),
        "whittle": ("width", "longest"),
        "coarse": ("width", "longest"),
    }
    given = {
        x: getattr(options, x)
        for x in ("width", "lags", "longest")
        if getattr(options, x) is not None
    }
    for flag in given.keys() - set(takes.get(options.estimator, ())):
        users = " or ".join(name for name, flags in takes.items() if flag in flags)
        raise InputError(f"--{flag} needs --estimator {users}.")
    if options.estimator == "coarse":
        given["resolution"] = given.pop("width", None)
    return chosen(options.estimator, given)


def estimate(options: argparse.Namespace, events: Any) -> Fit:
    """The fit that the flags describe."""
    fixed, estimator = templates.fixed_values(options.fixed), _estimator(options)
    model = templates.template(options, Sample(events))
    given = {"fixed": fixed, "tied": options.tied, "ties": options.ties, "seed": options.seed}
    plain = {name: getattr(options, name) for name in ("covariance", "stationary", "exact")}
    if options.l1 is None:
        return fit(model, events, estimator=estimator, progress=True, **given, **plain)
    if (
        plain != {"covariance": "hessian", "stationary": False, "exact": False}
        or estimator != "mle"
    ):
        raise InputError(
            "--l1 cannot be combined with --estimator, --covariance, --stationary or --exact."
        )
    try:
        strength = None if options.l1 == "auto" else float(options.l1)
    except ValueError:
        raise InputError(f"--l1 takes auto or a number, not {options.l1!r}.") from None
    return fit_sparse(model, events, strength=strength, progress=True, **given)


def run(options: argparse.Namespace) -> None:
    outputs = [x for x in (options.out, options.report) if x is not None]
    for path in outputs:
        source.protect(options, path)
    if len(set(map(os.path.realpath, outputs))) < len(outputs):
        raise InputError("--out and --report name the same file. Give them two.")
    if options.profile and options.estimator not in ("mle", "em"):
        raise InputError(
            f"--profile needs a likelihood, which --estimator {options.estimator} lacks."
        )
    events = source.read(options)
    result = estimate(options, events)
    if options.out is not None:
        save(result, options.out)
    if options.report is not None:
        write_report(result, events, options.report, progress=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HawkesWarning)
        profiles = {name: profile(result, events, name) for name in options.profile}
    doubts = list(dict.fromkeys(str(x.message) for x in caught if x.category is HawkesWarning))
    if options.json:
        extra = {"profiles": profiles, "warnings": [*result.warnings, *doubts]}
        print_json(_document(result) | extra | {"data": source.facts(events)})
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

"""The flags that choose a model and say how to fit it."""

import argparse
from typing import Any

from hawkes_jax.cli import flags, templates
from hawkes_jax.errors import InputError
from hawkes_jax.estimation.choices import NAMES, chosen
from hawkes_jax.estimation.covariance import FORMS
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.fits import Fits, fit_many
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.sparse import fit_sparse
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample

_ONLY_FOR = {
    "width": ("gmm", "whittle", "coarse"),
    "lags": ("gmm",),
    "longest": ("whittle", "coarse"),
}
_WITH_L1 = {"covariance": "hessian", "stationary": False, "exact": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    templates.add_arguments(parser)
    add = parser.add_argument_group("the fit").add_argument
    coarse = "coarse is for rounded stamps (default: mle)"
    add("--estimator", choices=NAMES, default="mle", help=coarse)
    add("--width", type=float, metavar="T", help="of gmm's or whittle's bins; coarse's resolution")
    add("--lags", type=int, metavar="N", help="the autocorrelations that gmm matches")
    add("--longest", type=float, metavar="T", help="the longest period that whittle or coarse uses")
    flags.add_shared(add, "ties", "seed", "fixed", "tied", "stationary")
    add("--covariance", choices=FORMS, default="hessian", help="its form (default: hessian)")
    add("--exact", action="store_true", help="sum every pair of events, in quadratic time")
    add("--l1", metavar="auto|STRENGTH", help="a sparse network: many weights exactly zero")


def _estimator(options: argparse.Namespace) -> Any:
    given = {name: x for name, x in flags.given(options, *_ONLY_FOR).items() if x is not None}
    for name in given:
        if options.estimator not in _ONLY_FOR[name]:
            raise InputError(f"--{name} needs --estimator {' or '.join(_ONLY_FOR[name])}.")
    if options.estimator == "coarse":
        given["resolution"] = given.pop("width", None)
    return chosen(options.estimator, given)


def estimate(options: argparse.Namespace, events: list[Events]) -> Fit:
    """The fit that the flags describe."""
    fixed, estimator = flags.fixed_values(options.fixed), _estimator(options)
    model = templates.template(options, Sample(events))
    given = {"fixed": fixed, **flags.given(options, "tied", "ties", "seed")}
    plain = flags.given(options, *_WITH_L1)
    if options.l1 is None:
        return fit(model, events, estimator=estimator, progress=True, **given, **plain)
    if plain != _WITH_L1 or estimator != "mle":
        raise InputError(
            "--l1 cannot be combined with --estimator, --covariance, --stationary or --exact."
        )
    try:
        strength = None if options.l1 == "auto" else float(options.l1)
    except ValueError:
        raise InputError(f"--l1 takes auto or a number, not {options.l1!r}.") from None
    return fit_sparse(model, events, strength=strength, progress=True, **given)


def estimate_each(options: argparse.Namespace, events: list[Events]) -> Fits:
    """A fit of each realisation."""
    unused = flags.given(options, "l1", "exact", "report") | {"profile": options.profile}
    unused["covariance"] = options.covariance != "hessian"
    for name in filter(unused.get, unused):
        raise InputError(f"--each cannot be combined with --{name}. Leave one of them out.")
    if len(events) == 1:
        raise InputError("--each needs several realisations. Give --by, --hours or more files.")
    given = flags.given(options, "tied", "ties", "seed", "stationary")
    fixed, model = flags.fixed_values(options.fixed), templates.template(options, Sample(events))
    return fit_many(
        model, events, estimator=_estimator(options), fixed=fixed, progress=True, **given
    )

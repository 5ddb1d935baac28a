"""From the flags to a fit, made now or saved, or to a complete model."""

import argparse
import contextlib
import shlex
from typing import Any

import numpy as np

from hawkes_jax.cli import etas, flags, output, source, templates
from hawkes_jax.cli.arguments import add_fit
from hawkes_jax.diagnostics.held_out import fitted_part
from hawkes_jax.diagnostics.ranking import Ranking
from hawkes_jax.diagnostics.select import select
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, annotated
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.fit import chosen_estimator, fit
from hawkes_jax.fitting.fit_many import Fits, fit_many
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.sparse import fit_sparse
from hawkes_jax.forecasting.arguments import model_of, prepared, unit_of
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.base import Model
from hawkes_jax.models.hawkes import Hawkes, Poisson

# --------------------------------------------------------------------------------------------------
# The flags that choose a model and say how to fit it.

_ONLY_FOR = {
    "width": ("gmm", "whittle", "coarse"),
    "lags": ("gmm",),
    "longest": ("whittle", "coarse"),
}
_WITH_L1 = {"covariance": "hessian", "stationary": False, "exact": False}


def _estimator(options: argparse.Namespace) -> Any:
    given = {name: x for name, x in flags.given(options, *_ONLY_FOR).items() if x is not None}
    for name in given:
        if options.estimator not in _ONLY_FOR[name]:
            raise InputError(f"--{name} needs --estimator {' or '.join(_ONLY_FOR[name])}.")
    if options.estimator == "coarse":
        given["resolution"] = given.pop("width", None)
    return chosen_estimator(options.estimator, given)


def select_model(options: argparse.Namespace, events: list[Events]) -> Ranking:
    """What --model auto finds."""
    _refuse_model_flags(options, "--model auto", ("model", "ties"))
    if options.per_duration is not None:
        raise InputError("--covariate-columns does not apply to --model auto. Name an ACD model.")
    if events[0].locations is not None:
        raise InputError("--model auto chooses among models of times alone. Name a --model.")
    return select(events, progress=True, **flags.given(options, "ties", "seed"))


def fit_events(options: argparse.Namespace, events: list[Events]) -> Fit:
    """The fit that the flags describe."""
    if options.model == "auto":
        return select_model(options, events).best
    fixed, estimator = flags.fixed_values(options.fixed), _estimator(options)
    model = templates.template(options, Sample(events))
    given = {"fixed": fixed, **flags.given(options, "tied", "ties", "seed", "search")}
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


def fit_each(options: argparse.Namespace, events: list[Events]) -> Fits:
    """A fit of each realisation."""
    unused = flags.given(options, "l1", "exact", "report") | {"profile": options.profile}
    unused["model auto"] = options.model == "auto"
    unused["covariance"] = options.covariance != "hessian"
    for name in filter(unused.get, unused):
        raise InputError(f"--each cannot be combined with --{name}. Leave one of them out.")
    if len(events) == 1:
        raise InputError("--each needs several realisations. Give --by, --hours or more files.")
    given = flags.given(options, "tied", "ties", "seed", "stationary", "search")
    fixed, model = flags.fixed_values(options.fixed), templates.template(options, Sample(events))
    return fit_many(
        model, events, estimator=_estimator(options), fixed=fixed, progress=True, **given
    )


# --------------------------------------------------------------------------------------------------
# The flags by which `diagnose` and `forecast` get their events, and a fit or a saved one.


def read_estimate(options: argparse.Namespace, window: tuple[str, ...]) -> tuple[Any, list[Events]]:
    """The estimate, saved or fitted now, and the realisations.

    `window` names those of "start" and "end" that a saved fit lends to its own file.
    """
    if options.fit is None:
        events = source.read(options)
        return fit_events(options, events), events
    _refuse_model_flags(options, "--fit", ("max_magnitude",))
    saved = etas.with_max_magnitude(flags.load_estimate(options.fit), options.max_magnitude)
    events, own = _read_for(saved, options, window), getattr(model_of(saved), "covariates", None)
    if (read := options.per_duration) is not None and not (
        own is not None
        and np.array_equal(own.times, read.times)
        and np.array_equal(own.values, read.values)
    ):
        raise InputError(
            "The saved model's covariates are not those of this file's durations. Leave out --fit, "
            "and hold the estimates with --fixed."
        )
    return saved, events


def _read_for(saved: Any, options: argparse.Namespace, window: tuple[str, ...]) -> list[Events]:
    """The realisations, read as those of a saved estimate were."""
    options.unit = options.unit or unit_of(saved)
    data: Any = getattr(getattr(saved, "fit", saved), "data", None)
    kept = {} if options.no_saved_flags else getattr(data, "reading", None) or {}
    lent = {name: x for name, x in kept.items() if getattr(options, name) in (None, False)}
    if not lent:
        return source.read(options)
    source.keep_piped(options)

    def read_with(names: list[str]) -> list[Events]:
        taken = {name: lent[name] for name in names}
        events = source.read(merged := argparse.Namespace(**vars(options) | taken))
        options.per_duration, options.rows = merged.per_duration, getattr(merged, "rows", None)
        note = f"As for the saved fit, the file was read with {_as_flags(taken)}."
        return [annotated(x, notes=(*x.notes, note)) for x in events] if taken else events

    usual, edges = [x for x in lent if x not in ("start", "end")], [x for x in window if x in lent]
    if edges:
        with contextlib.suppress(InputError):  # that window need not lie in another file
            events = read_with(usual + edges)
            if fitted_part(data, prepared(saved, events)):
                return events
    try:
        return read_with(usual)
    except InputError as error:
        if not usual:
            raise
        events = read_with([])
        text = (
            f"The saved fit was read with {_as_flags({x: lent[x] for x in usual})}, which this "
            f"file does not allow, so it was read without them. {error}"
        )
        return [annotated(x, warnings=(*x.warnings, text)) for x in events]


def _as_flags(arguments: dict[str, Any]) -> str:
    words = []
    for name, value in arguments.items():
        values = list(map(str, value)) if isinstance(value, tuple) else [str(value)]
        text = (" and " if name == "where" else ",").join(values)
        text = "..." if name == "region" else text  # the summary describes it
        words += [flags.flag(name)] if value is True else [flags.flag(name), text]
    return shlex.join(words)


def described(events: list[Events], estimate: Any) -> str:
    """What was read, and what the estimate's rule did to its ties."""
    rule = getattr(getattr(estimate, "settings", estimate), "ties", "keep")
    return output.summary(events) + f"\nNote: --ties {rule} was then applied." * (rule != "keep")


def _refuse_model_flags(options: argparse.Namespace, cause: str, allowed: tuple = ()) -> None:
    for name in flags.changed(options, add_fit):
        if name not in ("seed", *allowed):
            raise InputError(
                f"{cause} already determines the model, so leave out {flags.flag(name)}."
            )


# --------------------------------------------------------------------------------------------------
# The flags that give a complete model to simulate.


def saved_model(path: str) -> Model:
    """The model in a file, or the estimate of the result in it."""
    return model_of(flags.load_estimate(path))


def true_model(options: argparse.Namespace) -> Model:
    """The model that the flags describe."""
    by_value = options.baseline is not None or options.weight or options.decay
    if options.file is not None and not by_value:
        return etas.with_max_magnitude(saved_model(options.file), options.max_magnitude)
    if options.file or options.baseline is None or len(options.weight) != len(options.decay):
        raise InputError("Give a saved FILE, or --baseline with as many of --weight as of --decay.")
    kernel: Any = sum(map(Exponential, options.weight, options.decay))
    model = Hawkes(options.baseline, kernel) if options.weight else Poisson(options.baseline)
    return etas.with_max_magnitude(model, options.max_magnitude)

"""The verb: from a template and events to a result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.counts import Counts, as_counts, sample_of
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import RULES, apply_rule
from hawkes_jax.fitting import em, least_squares, newton
from hawkes_jax.fitting.binned.fit import fit_binned, require_stationary_form
from hawkes_jax.fitting.binned.methods import GMM, Coarse, Method, Whittle
from hawkes_jax.fitting.conclusion import conclude, facts_of
from hawkes_jax.fitting.covariance import FORMS
from hawkes_jax.fitting.declustering import with_background
from hawkes_jax.fitting.free import MOST_FOR_NEWTON, Fixed, FreeVector, Tied, constrain, is_neural
from hawkes_jax.fitting.gradient_steps import as_optax, with_optax
from hawkes_jax.fitting.maximise import Strategy, maximise, maximise_stationary
from hawkes_jax.fitting.objective import Problem
from hawkes_jax.fitting.penalty import require_penalty, with_penalty, without_penalty
from hawkes_jax.fitting.placement import suits_a_cpu
from hawkes_jax.fitting.record import Settings
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.search import as_search
from hawkes_jax.fitting.solution import Solution, in_order, values_of
from hawkes_jax.fitting.training import Plan, conclude_training, train
from hawkes_jax.models.additive import has_own_baseline
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, as_count, is_traced
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import cpu_if, in_background, progress_bar
from hawkes_jax.parameters import entries

# --------------------------------------------------------------------------------------------------
# The estimators by name.

_BINNED: dict[str, Any] = {kind.name: kind for kind in (GMM, Whittle, Coarse)}
NAMES = ("mle", "em", least_squares.NAME, *_BINNED)


def chosen_estimator(estimator: Any, options: dict[str, Any] | None = None) -> str | Method:
    """Return the name of an estimator on times, or an estimator on counts with its options."""
    if isinstance(estimator, Method):
        return estimator
    require_choice("estimator", estimator, NAMES)
    return _BINNED[estimator](**options or {}) if estimator in _BINNED else estimator


# --------------------------------------------------------------------------------------------------
# The verb: from a template and events to a result.


def fit(
    model: Model,
    events: Events | Sequence[Events] | Counts | Sequence[Counts] | Padded,
    *,
    estimator: str | Method = "mle",
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    seed: Any = 0,
    covariance: str = "hessian",
    stationary: bool = False,
    search: bool | str = "auto",
    check: bool = True,
    optimizer: Any = None,
    max_steps: int | None = None,
    penalty: Callable[[Any], Array] | None = None,
    batch_size: int | None = None,
    validation: Events | Sequence[Events] | Padded | None = None,
    patience: int = 10,
    exact: bool = False,
    progress: bool = False,
) -> Fit:
    """Estimate a model, by default by maximum likelihood, with no need for starting values.

    Args:
        model: A template. Values left out get one entry a pair of types. Given values set the
            shape, so a scalar is shared, and are tried as a start beside the search.
        events: One realisation or a list of independent ones, in any one unit of time.
        estimator: "mle"; "em", which reaches the same maximum; "least-squares", for
            exponential kernels whose decays all pairs share; or, for a stationary linear model,
            "whittle", "gmm", or "coarse" for rounded stamps. The last three take `Counts` too,
            and `hj.Whittle`, `hj.GMM` and `hj.Coarse` give them options.
        fixed: Names to hold at the model's values, or a dictionary of names and values. A name
            may pick entries, as in "kernel.weight[0,1]" or "kernel.weight[buy,:]".
        tied: Groups of names that share one value. "symmetric" makes the types alike: one value
            for the effects on self, one for those on others, and one baseline.
        ties: "keep", "merge" or "jitter"; see `resolve_ties`.
        seed: For the jitter and the order of minibatches. Nothing else is random.
        covariance: The form of the errors: "hessian", "sandwich" or "outer-product".
        stationary: Keep the branching ratio below 1.
        search: "auto" or True searches the time scales globally, but gives a term its own only
            where the data determine it; `fit.held` names the rest. "exhaustive" gives the raw
            maximum, noise included. If False, optimise from the start alone.
        check: Test the residuals, and warn of what the model leaves out.
        optimizer: "lbfgs" or any optax optimiser, for every local optimisation. The default
            takes Newton steps, which need far fewer passes over the events; for a model of your
            own with over 24 free parameters it is "lbfgs". Training uses Adam.
        max_steps: The most steps in one local optimisation, or in training.
        penalty: A function from the model to a number, in `jax.numpy`, which is taken from the
            whole log-likelihood. The estimates then have no standard errors.
        batch_size: Train on minibatches of this many realisations. A model whose networks have
            over 24 weights is always trained, by default on 32 at a time.
        validation: Other events. Training keeps the model that scores them best, and stops early.
        patience: How many rounds, each about an epoch, without a better score end the training.
        exact: Sum every pair of events, in quadratic time, with no approximation of the kernel.
        progress: Show a bar on a terminal, once the work has taken a second.

    Each warning about the result is in `fit.warnings`, and is raised as a `HawkesWarning`.

    Notes:
        A term gets a time scale of its own if it raises the log-likelihood by a threshold, which is
        5.9 among 2 exponential terms and 9.8 among 100, and twice that for a time scale of over a
        tenth of the window. If no time scale is determined, the branching ratio has no standard
        error. Among several types, one with under 100 events keeps a baseline of at least a
        thousandth of an event in the window, so that other data cannot have a log-likelihood of
        −inf.

        A round of training is an epoch, but at least 25 steps and at most 500, and the model that
        is scored is the mean of its steps.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> fit = hj.fit(hj.Hawkes(kernel=hj.Exponential()), hj.simulate(truth, end=2000.0))
        >>> bool(abs(fit.params["kernel.weight"] - 0.5) < 3 * fit.stderr["kernel.weight"])
        True
    """
    require_choice("ties", ties, RULES)
    require_choice("covariance", covariance, FORMS)
    method = chosen_estimator(estimator)
    name = method if isinstance(method, str) else method.name
    choices = covariance, bool(stationary), bool(exact), name
    settings = Settings(ties, seed_words(seed), *choices, search=(search := as_search(search)))
    optimizer = None if optimizer is None else as_optax(optimizer)
    max_steps = None if max_steps is None else as_count(max_steps, "max_steps", 0)
    require_able(method, model)
    stops_early = validation is not None or is_neural(model)
    asked = {"optimizer=": optimizer, "penalty=": penalty, "batch_size=": batch_size}
    _refuse_unused(events, settings, asked | {"validation=": validation}, stops_early)
    given, sample = samples_for(model, events, settings)
    with cpu_if(suits_a_cpu(model, sample)):
        complete = model.completed(sample).rebuilt(exact=settings.exact)
        if method == least_squares.NAME:
            complete = least_squares.with_shared_decays(model, complete)
        free = constrain(model, complete, fixed, tied, limited=not stops_early)
        require_penalty(penalty, free.model)
        if stops_early or batch_size is not None:
            model.require_state("Training")
            watched = _validation(complete, validation, sample, settings)
            plan = Plan(batch_size, watched, patience, penalty, optimizer, max_steps)
            with progress_bar(progress, "Training", "rounds") as bar:
                trained = train(free, sample, plan, settings.seed, bar.update)
            if stops_early:
                return with_penalty(
                    conclude_training(trained, plan, given, sample, settings), penalty
                )
            # The maximum itself is wanted, with its errors, and minibatches have only neared it.
            model, free, optimizer, max_steps = trained.free.model, trained.free, None, None
        optimiser = em.optimise if method == "em" else newton.optimise
        if optimizer is not None or prefers_optax(free):
            optimiser = with_optax(optimizer or "lbfgs")
        with progress_bar(progress, "Fitting", "optimisations") as bar:
            strategy = Strategy(bool(search), has_values(model), optimiser, max_steps, bar.update)
            if isinstance(method, Method):
                return fit_binned(method, free, given, sample, settings, strategy, check)
            if method == least_squares.NAME:
                return least_squares.fit_least_squares(
                    free, given, sample, settings, strategy, check
                )
            if len(sample.times) > 10**5:  # while the search of a part leaves a core idle
                in_background(lambda: facts_of(given, sample))
            best = functools.partial(_best, strategy, settings, penalty)
            free, solutions, unsettled = with_background(best, free, sample)
        solutions = in_order(solutions) if penalty is None else [*map(without_penalty, solutions)]
        result = conclude(free, solutions, given, sample, settings, check, earlier=unsettled)
        return with_penalty(result, penalty)


def _best(
    strategy: Strategy, settings: Settings, penalty: Any, free: FreeVector, sample: Sample
) -> list[Solution]:
    problem = Problem.of_one(free, sample, settings.search is True)._replace(penalty=penalty)
    solutions = maximise(problem, strategy)
    if settings.stationary and not free.moved(values_of(solutions)[0]).model.branching_ratio < 1:
        return [maximise_stationary(problem, np.arange(1), strategy)]
    return solutions


def _validation(model: Model, events: Any, training: Sample, settings: Settings) -> Sample | None:
    if events is None:
        return None
    try:
        sample = samples_for(model, events, settings)[1]
        as_realisations([training.realisations[0], sample.realisations[0]])  # in one unit
    except InputError as error:
        raise InputError(f"In validation=: {error}") from None
    return sample


def has_values(template: Model) -> bool:
    """Whether a template gives any starting value."""
    return any(entry.value is not None for entry in entries(template).values())


def prefers_optax(free: FreeVector) -> bool:
    """Whether a Hessian at every step would cost more than it saves.

    The built-in models get theirs for about the price of two gradients, at any size.
    """
    return len(free.first) > MOST_FOR_NEWTON and not free.model.overrides_the_scan


def require_able(method: str | Method, model: Model) -> None:
    """Refuse a model that this estimator cannot fit."""
    require_model(model)
    if method != "mle":
        model.require_state(f'estimator="{getattr(method, "name", method)}"')
    if isinstance(method, Method):
        require_stationary_form(model, method.name)
    elif method == least_squares.NAME:
        least_squares.require_exponentials(model)
    elif method == "em" and model.branches and has_own_baseline(model):
        raise InputError(
            'estimator="em" needs a built-in baseline that is linear in its levels, and that of '
            f'{model.title} is your own. Use estimator="mle".'
        )
    elif method == "em" and not model.branches:
        raise InputError(
            f'estimator="em" needs a linear model, and {model.title} has no branching structure. '
            'Use estimator="mle".'
        )


def _refuse_unused(events: Any, settings: Settings, asked: dict, stops_early: bool) -> None:
    name = settings.estimator
    no_likelihood = name not in ("mle", "em")
    if stops_early and (settings.stationary or settings.covariance != "hessian" or name != "mle"):
        raise InputError(
            "A model with a network, or with validation=, is trained, and takes no estimator=, "
            "covariance= or stationary=. Leave them out; to constrain the model, use penalty=."
        )
    unused = {
        **{option: x is not None and name != "mle" for option, x in asked.items()},
        "exact=True": no_likelihood and settings.exact,
        "stationary=True": name == least_squares.NAME and settings.stationary,
        'covariance="outer-product"': no_likelihood and settings.covariance == "outer-product",
        f"ties={settings.ties!r}": settings.ties != "keep"
        and (name == "coarse" or as_counts(events) is not None),
    }
    if any(unused.values()):
        option = max(unused, key=unused.__getitem__)
        raise InputError(f"{option} does not apply to estimator={name!r} here. Leave it out.")


def samples_for(model: Model, events: Any, settings: Settings) -> tuple[Sample, Sample]:
    """Check a template and its events. Return them as given, and after the rule for ties."""
    require_model(model)
    if is_traced(model, events):
        raise InputError("fit cannot run inside jit, grad or vmap. Use hj.estimate there.")
    model.check()
    if (counts := as_counts(events)) is None:
        given = Sample(model.observed(as_realisations(events, model.n_types, model.labels)))
    elif settings.estimator not in _BINNED:
        raise InputError('Counts have no times to score. Use hj.fit(..., estimator="whittle").')
    else:
        given = sample_of(counts, model.n_types, model.labels)
    items, sample = given.realisations, given
    model.check_events(items)
    if settings.ties != "keep":
        sample = Sample(apply_rule(items, settings.ties, settings.seed, None))
    if not sample.counts.sum():
        raise InputError(
            "There are no events inside the window, so nothing can be fitted. "
            "Check start, end and any filter."
        )
    if not given.duration > 0:
        raise InputError("The window has no length, so no rate can be fitted. Give start and end.")
    return given, sample

"""The verbs. They import numpyro when first called."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.bayes.parents import require_branching
from hawkes_jax.bayes.problem import SPIKE_AND_SLAB, Beliefs, pose
from hawkes_jax.bayes.result import METHODS, Posterior
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded, padded
from hawkes_jax.fitting.free import Fixed, Tied
from hawkes_jax.fitting.placement import suits_a_cpu
from hawkes_jax.models.additive import has_own_baseline
from hawkes_jax.models.base import Model, require_comparable, require_model
from hawkes_jax.numerics.arrays import as_count, as_number, is_traced
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import cpu_if

# --------------------------------------------------------------------------------------------------
# The verbs. They import numpyro when first called.

_MOST_NUMBERS = 10**9


def posterior(
    model: Model,
    events: Events | Sequence[Events],
    *,
    method: str | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    seed: Any = 0,
    priors: Mapping[str, Any] | None = None,
    sparse: bool | float | str = False,
    edge_density: float | None = None,
    stationary: bool = False,
    fixed: Fixed = None,
    tied: Tied = None,
    ties: str = "keep",
    tick: float | None = None,
    target_accept: float = 0.8,
    progress: bool = True,
) -> Posterior:
    """Draw the parameters from their posterior, with no need for starting values or tuning.

    Args:
        model: A template. Values left out get one entry a pair of types. Given values set the
            shape and are tried as a start; they play no part in the prior.
        events: One realisation or a list of independent ones, in any one unit of time.
        method: "nuts" serves every model. "branching" draws who triggered whom; it needs a linear
            model, and is the faster on networks. "laplace" is the normal approximation at the
            mode, and "svi" improves that by variational inference. "prior" draws from the prior
            alone. The default is "branching" with a spike and slab or a tick, and else "nuts".
        chains: They run side by side. Chain k depends on the seed and on k alone.
        warmup, draws: For each chain, the steps that tune it and the steps that are kept. "svi"
            takes chains × warmup steps in all.
        seed: An integer or a JAX key.
        priors: numpyro distributions by dotted name, such as "kernel.weight" or
            "kernel.weight[0,1]". The others are weak, and scale with the data's unit of time.
        sparse: "spike-and-slab" lets each edge be absent, with a weight of exactly zero; see
            `Posterior.edges`. True or a number gives the weights a horseshoe prior, which takes
            most to be near zero. The number is its scale; True is 0.1 over the number of types.
        edge_density: For a spike and slab, the prior probability of each edge. By default it is
            learnt.
        stationary: Cut the prior off at a branching ratio of 1.
        fixed, tied, ties: As for `fit`.
        tick: The clock's tick, in the events' unit, where each stamp is the floor of a true time.
            The true times are then drawn too, so that the rounding causes no bias.
        target_accept: Raise it towards 1 for shorter steps of NUTS, if some diverge.
        progress: Show a bar on a terminal, once the work has taken a second.

    Each warning about the result is in its `warnings`, and is raised as a `HawkesWarning`.

    Notes:
        Like parts of a sum are relabelled in every draw from the fastest to the slowest, unless
        `fixed` or `tied` tells them apart. An estimated b-value is drawn from the Gamma law with
        its estimate and standard error, which is its posterior under a prior that is flat in its
        logarithm. Resampled marks are taken for their law. Changing the unit of time rescales the
        default priors, except those of Omori's k and of values behind a link or a logarithm.

        NUTS has a dense mass matrix, and moves positive parameters as logarithms. With
        `stationary`, it changes coordinates smoothly in a linear model whose weights have no upper
        bound and are free or fixed at zero. Otherwise draws with a ratio of 1 or more are rejected,
        and counted as divergences.

        The branching sampler measures in its warm-up how many sweeps make one draw, from 1 to 32.
        Under a spike and slab, each amplitude of a kernel has its own indicator, and an edge exists
        if any of them is not zero. A fixed weight has none, and the decay of an absent edge follows
        its prior. With `tick`, the order of the events inside a tick is taken to be unknown.

    Example:
        >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace", draws=100)
        >>> post.draws["kernel.weight"].shape, post.probability_stationary
        ((4, 100), 1.0)
    """
    method = checked_method(model, method, METHODS, sparse, tick)
    plan, chains = checked_schedule(warmup, draws, target_accept), as_count(chains, "chains")
    words = seed_words(seed)
    beliefs = Beliefs(priors, sparse, stationary, fixed, tied, edge_density)
    problem = pose(model, events, beliefs, ties, words, tick)
    if chains * (plan[0] + plan[1]) * len(problem.free.first) > _MOST_NUMBERS:
        raise InputError(
            f"The draws would hold more than {_MOST_NUMBERS:,} numbers. Ask for fewer draws."
        )
    from hawkes_jax.bayes import draw
    from hawkes_jax.bayes.branching.sampler import by_sweeps
    from hawkes_jax.bayes.conclusion import conclude

    samplers: dict[str, Callable] = {"nuts": draw.by_chains, "branching": by_sweeps}
    run = samplers.get(method, functools.partial(draw.by_approximation, method))
    with cpu_if(suits_a_cpu(model, problem.sample, chains)):
        drawn = run(problem, chains, draw.Schedule(*plan), words, progress)
        return conclude(problem, drawn, method, ties, words)


def checked_method(
    model: Model, method: str | None, known: Any, sparse: Any = False, tick: Any = None
) -> str:
    """The method that is to be used, which must serve the model, the prior and the stamps."""
    require_model(model)
    needs = [f'sparse="{sparse}"'] * (isinstance(sparse, str) and sparse == SPIKE_AND_SLAB)
    needs += ["tick="] * (tick is not None)
    method = ("branching" if needs else "nuts") if method is None else method
    require_choice("method", method, known)
    for what in needs:
        model.require_state(what)
        require_branching(model, what, "Leave it out.")
        if method not in ("branching", "prior"):
            raise InputError(f'{what} needs the branching sampler. Leave out method="{method}".')
    if method == "branching":
        require_branching(model, 'method="branching"', 'Use method="nuts".')
        model.require_state(
            'method="branching"', 'Use method="nuts", and hj.decluster for parents.'
        )
        if has_own_baseline(model) or any(part.has_arrays for part in model.parts):
            raise InputError(
                "The branching sampler cannot update a baseline of your own, or the array "
                f'parameters of a kernel, as in {model.title}. Use method="nuts".'
            )
    return method


def checked_schedule(warmup: Any, draws: Any, target_accept: Any) -> tuple[int, int, float]:
    """The lengths of a chain, and its acceptance rate."""
    if not 0 < as_number(target_accept, "target_accept") < 1:
        raise InputError(f"target_accept must lie between 0 and 1, not {target_accept!r}.")
    return as_count(warmup, "warmup", 0), as_count(draws, "draws"), float(target_accept)


def branching_kernel(
    model: Model,
    events: Events | Sequence[Events],
    *,
    priors: Mapping[str, Any] | None = None,
    sparse: bool | float | str = False,
    edge_density: float | None = None,
    stationary: bool = False,
    fixed: Fixed = None,
    tied: Tied = None,
) -> Any:
    """The sampler of `method="branching"`, as a kernel for numpyro's own `MCMC`.

    The arguments are those of `posterior`, and a step is one sweep. Its state has the fields
    `parents` and `components`, with an entry for each event and then padding: the position of the
    parent among all events, and the number of the kernel's component; −1 for immigrants. Draws are
    not relabelled.

    Example:
        >>> kernel = hj.branching_kernel(hj.Hawkes(), hj.sample_events())
        >>> import jax
        >>> state = kernel.init(jax.random.key(0), 100, None, (), {})
        >>> len(state.parents) >= len(hj.sample_events())
        True
    """
    checked_method(model, "branching", METHODS)
    problem = pose(model, events, Beliefs(priors, sparse, stationary, fixed, tied, edge_density))
    from hawkes_jax.bayes.branching.sampler import Branching

    return Branching(problem)


def compare_posteriors(
    posteriors: Mapping[str, Posterior], events: Events | Sequence[Events], *, draws: int = 1000
) -> Any:
    """Return a pandas frame with a row a posterior: its `log_predictive` of held-out events.

    `delta` is 0 for the best and negative for the others, and `mc_error` is the Monte Carlo
    error. The posteriors must share one rule for ties.

    Example:
        >>> events = hj.sample_events()
        >>> early = hj.Events(events.times[events.times < 800], end=800.0)
        >>> posts = {"Hawkes": hj.posterior(hj.Hawkes(), early, method="laplace")}
        >>> hj.compare_posteriors(posts, events.replace(start=800.0), draws=50)["delta"].tolist()
        [0.0]
    """
    import pandas as pd

    items = list(posteriors.values()) if isinstance(posteriors, Mapping) else []
    if not items or not all(isinstance(x, Posterior) for x in items):
        raise InputError("compare_posteriors takes a dictionary of results of hj.posterior.")
    if len({(x.ties, x.seed if x.ties == "jitter" else None) for x in items}) > 1:
        raise InputError(
            "The posteriors treat ties differently. Give them the same ties= and the same seed."
        )
    require_comparable([x.model for x in items])
    values, errors = np.array([x.log_predictive(events, draws=draws) for x in items]).T
    columns = {"log_predictive": values, "mc_error": errors, "delta": values - values.max()}
    columns["converged"] = [x.converged for x in items]
    return pd.DataFrame(columns, index=pd.Index(list(posteriors), name="model"))


# --------------------------------------------------------------------------------------------------
# The way into a user's own numpyro model.


def as_distribution(
    model: Model,
    events: Events | Sequence[Events],
    *,
    stacked: bool = False,
    capacity: int | None = None,
) -> Any:
    """A model on the windows of some events, as a numpyro distribution.

    It has `log_prob` and `sample`. Its values are [capacity, 3] arrays of time, type and mark, in
    which unused rows have the type −1. `observed` is the events in that form, to pass as `obs=`,
    and `to_events(value)` leads back.

    Args:
        model: A model with all its values, which may be sampled ones.
        events: They give the window and the history, and may be empty. A list of R realisations
            gives the batch shape (R,).
        stacked: Whether `model` is one model for each realisation, as made by `jax.vmap`.
        capacity: The rows in a value; by default just enough for the events. Raise it to
            `sample`: a path that does not fit has NaN for its times.

    Example:
        >>> process = hj.as_distribution(hj.Poisson(baseline=0.7), hj.Events([1.0], end=2.0))
        >>> round(float(process.log_prob(process.observed)), 4)
        -1.7567
    """
    from hawkes_jax.bayes.process import Process

    require_model(model)
    model.require_state("as_distribution", "Call model.log_likelihood in numpyro.factor.")
    if is_traced(events):
        raise InputError(
            "The events must not be traced by JAX. Let the numpyro model close over them, instead "
            "of taking them as an argument."
        )
    single, first = isinstance(events, Events), model
    if stacked:
        sizes = {np.shape(x)[:1] for x in jax.tree.leaves(model)}
        if single or not isinstance(events, Sequence | Padded) or sizes != {(len(events),)}:
            raise InputError(
                "stacked=True needs a list of realisations, and a model for each, as in "
                "jax.vmap(lambda rate: hj.Poisson(rate))(rates)."
            )
        first = jax.tree.map(lambda x: x[0], model)
    items = first.realisations(events)
    longest = max(map(len, items))
    room = (
        4 * (longest // 4 + 1) if capacity is None else as_count(capacity, "capacity", longest + 1)
    )
    like = padded(items, room)
    if single:
        like = jax.tree.map(lambda x: np.asarray(x[0]), like)
    pasts = {int(np.searchsorted(x.times, x.start)) for x in items}
    return Process(model.rebuilt(labels=None), like, stacked, min(pasts) if len(pasts) == 1 else -1)

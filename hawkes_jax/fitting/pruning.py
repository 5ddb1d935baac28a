"""Dropping the terms whose gain a search over time scales could have found in noise.

The default search compares optima by their *height*: the log-likelihood, less the threshold of each
term in use. A term that is not in use has its amplitudes held at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hawkes_jax.fitting.newton import Optimum, unevaluated
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import choose, until_done

Optimiser = Callable[[Likelihood, Array, Optimum, Array, float], Optimum]
"""A local optimiser: (objective, members, start, held variables, tolerance) to an optimum."""

ROUGH = 1e-3
"""The tolerance at which optima are compared. Those within ten times this count as one."""

SLOW = 0.1
"""The share of the windows' length from which a time scale cannot be told from a trend."""

_CLEAR = 1.5  # thresholds that a term must be worth by its z-score, to be kept without a refit


def _thresholds(objective: Likelihood, members: Array, values: Array) -> Array:
    """[b, A] A term that outlasts much of the data needs twice the gain, since its weight is then
    all but unbounded, and so is the harm if it is noise."""
    slow = objective.terms.scales(values) > SLOW * objective.duration[members, None]
    return objective.terms.thresholds[None] * (1 + slow)


def height(objective: Likelihood, members: Array, optimum: Optimum) -> Array:
    """[b] the log-likelihood, less the threshold of each term in use."""
    terms = objective.terms
    if not terms.selective:
        return optimum.value
    used = terms.optional[members] & terms.in_use(optimum.values)
    charged = _thresholds(objective, members, optimum.values) * used
    return optimum.value - charged.sum(1) + terms.alone * charged.max(1)


def with_background(objective: Likelihood, members: Array, values: Array) -> Array:
    """`values` with enough baseline that every event has some intensity, whatever the kernel."""
    least = 0.05 * objective.start[members]
    xp = namespace(values, least)
    return xp.where(objective.terms.background[None], xp.maximum(values, least), values)


class _State(NamedTuple):
    done: Array
    best: Optimum
    doubtful: Array  # [A] the terms that the next trial goes without
    kept: Array  # [A] the terms that a trial has shown to be needed
    singly: Array  # whether a trial without several terms has failed


def pruned(
    optimiser: Optimiser, objective: Likelihood, members: Array, optimum: Optimum, held: Array
) -> Optimum:
    """Refit without the weak terms, all at once and else one by one, while the height rises."""
    xp, terms = namespace(members, optimum), objective.terms
    if not terms.selective:
        return optimum

    def planned(members: Array, best: Optimum, kept: Array, singly: Array) -> _State:
        used = terms.in_use(best.values)
        gains = terms.strengths(members, best, objective.box.floor[members], True) ** 2 / 2
        gains = xp.where(used, xp.nan_to_num(gains), -1.0)
        doubtful = (
            used
            & ~kept
            & terms.optional[members]
            & (gains < _CLEAR * _thresholds(objective, members, best.values))
        )
        places = np.arange(terms.count)[None]
        if terms.alone:
            doubtful &= places != gains.argmax(1)[:, None]
        weakest = places == xp.where(doubtful, gains, np.inf).argmin(1)[:, None]
        doubtful &= weakest | ~singly[:, None]
        done = ~doubtful.any(1) | ~(best.value > -np.inf) | (members < 0)
        return _State(done, best, doubtful, kept, singly)

    def trial(state: _State, given: tuple[Array, Array]) -> _State:
        (members, held), values = given, state.best.values
        gone = terms.variables_of(state.doubtful | terms.unused(members, values))
        start = with_background(objective, members, values * ~(gone & terms.is_amplitude[None]))
        rows, first = xp.where(state.done, -1, members), unevaluated(xp.where(held, values, start))
        found = optimiser(objective, rows, first, held | gone, ROUGH)
        better = height(objective, members, found) > height(objective, members, state.best) + ROUGH
        single = state.doubtful.sum(1) == 1
        kept = state.kept | (state.doubtful & (single & ~better)[:, None])
        return planned(members, choose(better, found, state.best), kept, state.singly | ~better)

    nothing = xp.zeros((len(members), terms.count), bool)
    first = planned(members, optimum, nothing, nothing[:, 0])
    return until_done(trial, first, (members, held)).best

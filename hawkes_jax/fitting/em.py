"""The EM algorithm, with each event's parent as the missing datum, for a batch of problems.

For an amplitude a, a × ∂ Σ log λ / ∂a is the expected number of events that it caused, and for a
decay the same derivative gives their total lag. So the E-step is one pass over the events. Shapes
with no closed-form update take a Newton step on the likelihood itself, as in ECME.
"""

from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.fitting import newton
from hawkes_jax.fitting.newton import Optimum, expected_gain
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import add_into, choose, diagonal, on_rows, take, until_done
from hawkes_jax.parameters import entries, flatten, numbered


class _Updates:
    """One objective's EM map."""

    def __init__(self, objective: Likelihood) -> None:
        self.objective, box, index = objective, take(objective.box, 0), numbered(objective.piece)
        places = [np.ravel(x.value) for part in index.parts for x in part.shape_entries.values()]
        shapes = np.hstack([np.zeros(0, int), *places])
        shaped = np.isin(np.arange(objective.size), objective.variable[:, shapes])
        self.linear = ~box.logged & (box.floor == 0) & ~shaped
        plain = [x for x in index.parts if x.relaxes]
        plain *= index.initial_intensity is None  # whose fading depends on a decay too
        self.pairs = np.hstack([np.zeros((2, 0), int), *([x.weight, x.relaxation] for x in plain)])
        self.decays = np.isin(np.arange(objective.size), objective.variable[:, self.pairs[1]])
        # λ is proportional to the entries in `factors` together, and to exp of those in `logs`.
        self.factors, self.logs = np.zeros((2, len(flatten(index))))
        self.factors[objective.terms.amplitudes] = 1.0
        for entry in entries(index).values():
            self.factors[entry.value] += entry.spec.domain == "nonnegative"
            self.logs[entry.value] = entry.field == getattr(entry.owner, "log_factor", None)
        self.factors[shapes] = 0.0

    def _summed(self, by_entry: Array, places: Any = slice(None)) -> Array:
        variable = self.objective.variable[:, places]
        return add_into(by_entry.reshape(len(by_entry), -1), variable.ravel(), self.objective.size)

    def __call__(self, members: Array, values: Array, held: Array) -> tuple[Curvature, Array]:
        """The curvature at `values`, and the values after one E-step and M-step."""
        objective, (weights, decays) = self.objective, self.pairs
        found, vectors = objective.by_piece(members, values), objective.vectors(members, values)
        # Along that direction ∇λ is λ itself, so the information turns it into Σ ∇ log λ.
        direction = vectors * self.factors + self.logs
        slopes = (found.information @ direction[..., None])[..., 0]
        caused, exposures = vectors * slopes, slopes - found.gradient
        events, exposure = self._summed(caused), self._summed(exposures)
        new: Array = np.where(self.linear & ~held & (exposure > 0), events / exposure, values)
        if self.decays.any():
            # ∫ λ is concave in a decay, so its tangent gives a closed form that still gains.
            before, after = vectors[..., weights], objective.vectors(members, new)[..., weights]
            moved = exposures[..., decays] * after / np.where(before > 0, before, 1.0)
            born = self._summed(caused[..., weights], decays)
            lag = (born - events) / values + self._summed(moved, decays)
            new = np.where(self.decays & ~held & (born > 1e-9) & (lag > 0), born / lag, new)
        new = np.clip(new, objective.box.low[members], objective.box.high[members])
        if (others := ~(held | self.linear | self.decays)).any():
            new = newton.optimise(objective, members, new, ~others, 0.0, 1).values
        return objective.in_variables(found), new


class _Cycle(NamedTuple):
    done: Array
    best: Optimum
    following: Array  # the values one step on from the best
    left: Array  # steps
    radius: Array  # the longest extrapolation
    gained: Array  # in the last cycle


def optimise(
    objective: Likelihood,
    members: Array,
    start: Optimum,
    held: Array,
    tolerance: float,
    max_steps: int | None = None,
) -> Optimum:
    """Iterate, with Varadhan and Roland's squared extrapolation wherever that gains.

    EM's own steps say little, so it stops by the expected gain of a Newton step.
    """
    update, tolerance, count = _Updates(objective), max(tolerance, 1e-7), len(members)

    def at(state: _Cycle, values: Array, given: tuple, spent: int) -> _Cycle:
        here, following = update(given[0], values, given[1])
        best, left = Optimum(values, here, state.best.converged), state.left - spent
        return state._replace(best=best, following=following, left=left)

    def judged(state: _Cycle, given: tuple) -> _Cycle:
        gain = expected_gain(take(objective.box, given[0]), *state.best[:2], given[1])
        converged = gain < np.where(state.left > 0, tolerance, max(tolerance, 1e-4))
        done = converged | (state.left <= 0) | ~(state.best.value > -np.inf)
        return state._replace(done=done, best=state.best._replace(converged=converged))

    def lifted(state: _Cycle, given: tuple) -> _Cycle:
        """EM only multiplies, so it can neither leave zero nor reach it. Do that, if it pays."""
        (values, here, _), sizes = state.best, diagonal(state.best.curvature.information)
        target = np.maximum(values + here.gradient / np.maximum(sizes, 1e-300), 0.0)
        stuck = update.linear & ~given[1] & (values**2 * sizes < 1e-2)
        stuck &= (target > 10 * values) | ((target == 0) & (values > 0))

        def moved(state: _Cycle, given: tuple) -> _Cycle:
            new = at(state, given[2], given, 0)
            return choose(new.best.value > state.best.value, new, state)

        slow = stuck.any(1) & (state.gained < 10 * tolerance)
        return on_rows(slow, moved, state, (*given, np.where(stuck, target, values)))

    def extrapolated(state: _Cycle, given: tuple) -> _Cycle:
        box, values = take(objective.box, given[0]), state.best.values
        once = at(state, state.following, given, 1)
        logged = (box.logged | update.linear) & (values > box.floor)
        first, second, third = (
            np.where(logged, np.log(x - box.floor).clip(-600), x)
            for x in (values, state.following, once.following)
        )
        step, change = second - first, third - 2 * second + first
        # A weight counts by its size, or one that is fading away would set the pace.
        usual = np.maximum(np.abs(objective.start[given[0]]), 1e-300)
        size = np.where(update.linear, values / usual, 1.0).clip(0, 1)
        length = np.sqrt((size * step**2).sum(1) / ((size * change**2).sum(1) + 1e-300))
        length = np.clip(length, 1.0, state.radius)
        leap = 2 * length[:, None] * step + length[:, None] ** 2 * change
        leap = np.where(logged, leap.clip(-3, 3), leap) * ~given[1]
        far = at(once, box.moved(values, leap, logged), given, 1)
        rose = far.best.value >= once.best.value
        radius = np.where(rose, state.radius * np.where(length == state.radius, 4, 1), length / 4)
        new = choose(rose & (state.left > 2), far, once)._replace(radius=np.maximum(radius, 2.0))
        new = on_rows(new.left > 0, lambda x, own: at(x, x.following, own, 1), new, given)
        return new._replace(gained=new.best.value - state.best.value)

    def cycle(state: _Cycle, given: tuple) -> _Cycle:
        return judged(extrapolated(lifted(state, given), given), given)

    box, zeros = take(objective.box, members), np.zeros(count)
    left = zeros + (5000 if max_steps is None else max_steps)
    state = _Cycle(zeros > 0, start, start.values, left, zeros + 4, zeros)
    with np.errstate(all="ignore"):
        state = at(state, np.clip(start.values, box.low, box.high), (members, held), 0)
        return until_done(cycle, judged(state, (members, held)), (members, held)).best

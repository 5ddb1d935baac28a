"""The EM algorithm, with each event's parent as the missing datum.

For an amplitude a, a × ∂ Σ log λ / ∂a is the expected number of events that it caused, and for a
decay the same derivative gives their total lag. So the E-step is one gradient, in linear time.
Shapes with no closed-form update take a Newton step on the likelihood itself, as in ECME.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from hawkes_jax.estimation import newton
from hawkes_jax.estimation.maximise import Plan
from hawkes_jax.estimation.newton import Peak
from hawkes_jax.estimation.objective import Objective, packed_curvature
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, bucket, pad
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import numbered, unflatten


def _sources(sample: Sample) -> tuple:
    """Each event's lags to its window's end and start, type, mark and amount; and the windows."""
    count, edges = len(sample.times), np.stack([sample.ends, sample.starts], 1)
    lags = np.repeat(edges, np.diff(sample.offsets), 0) - sample.times[:, None]
    lags, size = lags[:, :1] if sample.scored.all() else lags, bucket(count, 1024)
    marks = None if sample.marks is None else pad(sample.marks, size, sample.marks[0])
    amounts = np.ones(count) if sample.amounts is None else sample.amounts
    windows = pad(edges, bucket(len(edges)), sample.starts[0])
    columns = pad(lags, size), pad(sample.types, size), marks, pad(amounts, size), windows
    return jax.device_put(columns)


@quick_jit
def _exposures(vector: Array, piece: Any, sources: tuple) -> Array:
    """The gradient of ∫ λ over the windows."""
    lags, types, marks, amounts, windows = sources

    def compensator(point: Array) -> Array:
        moved = unflatten(piece, point)
        total = jax.vmap(moved.background.integral)(*windows.T).sum()
        sizes = amounts if moved.marks is None else amounts * moved.marks.amount(marks)
        for part in moved.parts:
            own = part.picked(lambda x: x[0] if len(x) == 1 else x[types])
            late, *early = own.integral(lags.T)
            total += sizes @ (late - sum(early))
        return total

    return jax.grad(compensator)(vector)


class Updates:
    """One objective's EM map."""

    def __init__(self, objective: Objective, held: Array) -> None:
        self.objective, self.held, box = objective, held, objective.box
        self.linear, self.pairs = ~box.logged & (box.floor == 0) & ~held, []
        decays = np.zeros(len(held) + 1, bool)
        for term in objective.terms:
            index: Any = numbered(term.piece)
            plain = [x for x in index.parts if x.relaxes]
            plain *= index.initial_intensity is None  # whose fading depends on a decay too
            pairs = np.hstack([np.zeros((2, 0), int), *([x.weight, x.relaxation] for x in plain)])
            decays[term.variable[pairs[1]]] = True
            self.pairs.append(pairs)
        self.decays = decays[:-1] & ~held
        self.others = ~(held | self.linear | self.decays)

    def _summed(self, by_term: list[Array]) -> Array:
        pairs = zip(self.objective.terms, by_term, strict=True)
        return sum(np.bincount(term.variable + 1, x, len(self.held) + 1)[1:] for term, x in pairs)

    def _exposed(self, values: Array) -> list[Array]:
        sources = self.objective.sample.once("em", lambda: _sources(self.objective.sample))
        return [
            np.asarray(_exposures(x.vector(values), x.piece, sources)) for x in self.objective.terms
        ]

    def __call__(self, values: Array) -> tuple[float, Array]:
        """The log-likelihood at `values`, and the values after one E-step and M-step."""
        objective, exposures = self.objective, self._exposed(values)
        height, caused, children = 0.0, [], []
        for term, exposure, pairs in zip(objective.terms, exposures, self.pairs, strict=True):
            vector = term.vector(values)
            packed = np.asarray(packed_curvature(vector, term.piece, term.table))
            if not np.isfinite(packed).all():
                return -np.inf, values
            height += packed[0]
            caused.append(vector * (packed[1 : len(vector) + 1] + exposure))
            children.append(np.bincount(pairs[1], caused[-1][pairs[0]], len(vector)))
        events, exposure, born = map(self._summed, (caused, exposures, children))
        new = np.divide(events, exposure, values.copy(), where=self.linear & (exposure > 0))
        if self.decays.any():
            # ∫ λ is concave in a decay, so its tangent gives a closed form that still climbs.
            slopes = []
            for term, own, pairs in zip(objective.terms, exposures, self.pairs, strict=True):
                before, after = (term.vector(x)[pairs[0]] for x in (values, new))
                moved = own[pairs[1]] * after / np.where(before > 0, before, 1.0)
                slopes.append(np.bincount(pairs[1], moved, len(own)))
            lag = (born - events) / np.where(self.decays, values, 1.0) + self._summed(slopes)
            np.divide(born, lag, new, where=self.decays & (born > 1e-9) & (lag > 0))
        new = np.clip(new, objective.box.low, objective.box.high)
        if self.others.any():
            new = newton.climb(objective, new, ~self.others, 0.0, 1).values
        return height, new


def climb(
    objective: Objective, values: Array, held: Array, tolerance: float, max_steps: int | None
) -> Peak:
    """Iterate, with Varadhan and Roland's squared extrapolation wherever that climbs."""
    box, update, tolerance = objective.box, Updates(objective, held), max(tolerance, 1e-7)
    values = np.clip(values, box.low, box.high)
    logs = dataclasses.replace(box, logged=(box.logged | update.linear) & (values > box.floor))
    left, reach, last, checked = 5000 if max_steps is None else max_steps, 4.0, -np.inf, np.inf
    while left > 0:
        (height, once), left = update(values), left - 1
        if not np.isfinite(height):
            break
        if height - last < 10 * tolerance and checked - left > 5:
            peak, checked = _judged(objective, values, held, tolerance), left
            if peak.converged:
                return peak
            if (lifted := _lifted(objective, peak, update.linear)) is not None:
                values, last = lifted, -np.inf
                logs = dataclasses.replace(
                    logs, logged=(box.logged | update.linear) & (values > box.floor)
                )
                continue
        if left < 2:
            values = once
            continue
        (last, twice), left = update(once), left - 2
        points = [
            np.where(logs.logged, logs.inward(x).clip(-600), x) for x in (values, once, twice)
        ]
        step, bend = points[1] - points[0], points[2] - 2 * points[1] + points[0]
        # A weight counts by its size, or one that is fading away would set the pace.
        size = np.where(
            update.linear, values / np.maximum(np.abs(objective.start), 1e-300), 1.0
        ).clip(0, 1)
        length = np.clip(np.sqrt((size @ step**2) / (size @ bend**2 + 1e-300)), 1.0, reach)
        leap = 2 * length * step + length**2 * bend
        leap = np.where(logs.logged, leap.clip(-3, 3), leap)
        reached, landed = update(np.where(held, values, logs.outward(points[0] + leap)))
        climbed = reached >= last
        values, last = (landed if climbed else twice), height
        reach = max(reach * (4 if length == reach else 1) if climbed else length / 4, 2.0)
    return _judged(objective, values, held, max(tolerance, 1e-4))


def _judged(objective: Objective, values: Array, held: Array, tolerance: float) -> Peak:
    """By the gain that a Newton step promises, as every optimiser is: EM's own steps say little."""
    here = objective.curvature(values)
    settled = (
        np.isfinite(here.value)
        and newton.newton_step(objective.box, values, here, held)[1] < tolerance
    )
    return Peak(values, here, bool(settled))


def _lifted(objective: Objective, peak: Peak, linear: Array) -> Array | None:
    """EM only multiplies, so it can neither leave zero nor reach it. Do that for it, if it pays."""
    values, here, _ = peak
    sizes = np.diag(here.information)
    tiny = linear & (values**2 * sizes < 1e-2)
    target = np.maximum(values + here.gradient / np.maximum(sizes, 1e-300), 0.0)
    stuck = tiny & ((target > 10 * values) | ((target == 0) & (values > 0)))
    moved = np.where(stuck, target, values)
    return moved if stuck.any() and objective.curvature(moved).value > here.value else None


class EmPlan(Plan):
    """The search of maximum likelihood, with EM for its climbs."""

    def climb(self, objective: Objective, values: Array, held: Array, tolerance: float) -> Peak:
        if objective.penalty is not None:  # EM has no update under the limit on the branching ratio
            return super().climb(objective, values, held, tolerance)
        values = objective.floor.admit(values)
        here = Peak(values, objective.curvature(values), False)
        linear = ~objective.box.logged & (objective.box.floor == 0) & ~held
        lifted = _lifted(objective, here, linear) if np.isfinite(here.height) else None
        peak = climb(
            objective, values if lifted is None else lifted, held, tolerance, self.max_steps
        )
        self.tick()
        return peak

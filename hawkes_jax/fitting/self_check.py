"""What a fit's own residuals say against its model, and what to try next.

The tests of the baseline and the kernel are score tests, so no larger model is fitted, and each
has the level `drift.LEVEL`.
"""

from typing import Any, NamedTuple, cast

import jax
import numpy as np

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.data_sets import OneDataSet
from hawkes_jax.fitting.drift import LEVEL, Drift, drift_in
from hawkes_jax.fitting.edges import DISCOVERY, shows_an_effect, time_scales
from hawkes_jax.fitting.maximise import first_pilot, opening_of
from hawkes_jax.fitting.pruning import ROUGH, SLOW, with_background
from hawkes_jax.fitting.significance import p_value, q_values
from hawkes_jax.fitting.solution import Solution, for_groups
from hawkes_jax.fitting.terms import gain_and_deficit
from hawkes_jax.likelihood.piece import piece_rows
from hawkes_jax.models.additive import AdditiveModel
from hawkes_jax.models.durations import DurationModel
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import take

_RECEIVERS = 8  # only the busiest are checked
_WHOLE = 20_000  # events, up to which the kernel is checked on all of them
_MOST_TYPES = 64  # the score test's cost grows as their square


def self_check(model: Any, solutions: list[Solution], sample: Sample, p_values: Any) -> list[str]:
    """Warnings about a converged fit. `solutions` are empty if it has no likelihood."""
    if p_values is not None and not np.isnan(p_values).all() and not shows_an_effect(p_values):
        found = [_no_evidence(model, p_values)]
    else:
        found = _slow_kernel(model, sample, p_values)
    slowest = np.inf
    if solutions and (drift := drift_of(model, solutions, sample)):
        found = [x for x in found if x.startswith("No")] + [drift_warning(model, drift, sample)]
        slowest = sample.duration / sample.counts.sum()  # slower misfits may be the drift itself
    clearest = max(misfits(solutions, sample, slowest), key=lambda x: x.gain, default=None)
    return found + ([clearest.warning(model, sample, p_values)] if clearest else [])


def _no_evidence(model: Any, p_values: Array) -> str:
    what = "excitation" if model.branches else "excitation or inhibition"
    which = "its p-value" if p_values.size == 1 else "the smallest q-value of an edge"
    return (
        f"No evidence of {what}: {which} is {np.nanmin(q_values(p_values)):.2g}, so the kernel and "
        "the branching ratio may be noise. Compare the fit with hj.Poisson (--model poisson)."
    )


def _has_constant_baseline(model: Any) -> bool:
    if isinstance(model, DurationModel):
        return model.time_of_day is None
    return isinstance(model, AdditiveModel) and not isinstance(model.baseline, Baseline)


def _found_scales(model: Any, p_values: Array) -> Array:
    """[M, M] the time scale of each edge that is found, and NaN for the others."""
    return np.where(q_values(p_values) <= DISCOVERY, time_scales(model), np.nan)


def _slow_kernel(model: Any, sample: Sample, p_values: Array | None) -> list[str]:
    """No test can tell a kernel that lasts for much of the window from a trend."""
    if p_values is None or not _has_constant_baseline(model):
        return []
    slowest = np.nanmax(_found_scales(model, p_values), initial=0)
    if slowest < SLOW * sample.duration:
        return []
    return [
        f"A time scale of {sample.clock.show_span(slowest)} is over {SLOW:.0%} of the window, so "
        f"the kernel may be imitating a trend. Try {_BASELINES['piecewise']}."
    ]


# --------------------------------------------------------------------------------------------------
# A baseline that should move.

_BASELINES = {
    "time-of-day": "baseline=hj.time_of_day(events).baseline() (--baseline time-of-day)",
    "piecewise": "baseline=hj.PiecewiseConstant(breaks) (--baseline piecewise)",
    "periodic": "baseline=hj.PeriodicSpline({0:.6g}) (--baseline periodic --period {0:.6g})",
}


def _busiest(sample: Sample) -> list[int]:
    return np.argsort(-sample.counts, kind="stable")[:_RECEIVERS].tolist()


def _balanced(solution: Solution) -> bool:
    """Whether one receiver's baseline and weights were all free, so that its count is matched."""
    objective = solution.objective
    if solution.pressed or len(objective.variable) > 1 or not objective.problem.free.model.branches:
        return False
    places = np.append(0, objective.terms.amplitudes)
    return bool(((objective.variable >= 0) | (objective.constants[0] == 0))[0, places].all())


def drift_of(model: Any, solutions: list[Solution], sample: Sample) -> Drift | None:
    """The pattern that a model with a constant baseline leaves in its residuals, if any."""
    timed = not isinstance(model, DurationModel) or sample.clock.unit is not None
    if not (_has_constant_baseline(model) and timed):
        return None
    data: Any = solutions[0].objective.data
    if model.branches and all((x.objective.variable[:, 0] < 0).all() for x in solutions):
        return None  # the user has fixed the baseline

    def intensities(receiver: int) -> tuple[Any, Any]:
        piece, every = model.piece(receiver), sample.n_types == 1 and sample.scored.all()
        index = slice(None) if every else sample.own(receiver)
        if not model.branches:
            times, ends = sample.own_times_and_ends(receiver)
            table, unpad = model.queries(sample, times)
            return index, np.delete(unpad(piece_rows(piece, table, "intensity")), ends)
        rates = data.intensity(receiver, piece)
        return index, rates[index] if sample.n_types == 1 else rates

    drift = drift_in(
        sample, for_groups(intensities, _busiest(sample), sample), all(map(_balanced, solutions))
    )
    followed = drift is None or drift.baseline == "time-of-day" or isinstance(model, AdditiveModel)
    return drift if followed else None


def drift_warning(model: Any, drift: Drift, sample: Sample) -> str:
    """In words, with the baseline to try."""
    pattern = {
        "time-of-day": "follows the time of day",
        "piecewise": "drifts over the window",
        "periodic": f"repeats every {sample.clock.show_span(drift.period)}",
    }[drift.baseline]
    cure = _BASELINES[drift.baseline].format(drift.period)
    effect = ""
    if isinstance(model, DurationModel):
        effect = " That inflates the persistence."
        cure = "time_of_day=hj.time_of_day(events) (--baseline time-of-day)"
    elif model.parts:
        effect = (
            " A slow kernel or a zero baseline can imitate that, which inflates the weights and "
            "produces false edges."
        )
    if getattr(model, "initial_intensity", None) is not None:
        cure += ", without the initial intensity"
    return f"The rate of events {pattern}, but the baseline is constant.{effect} Try {cure}."


# --------------------------------------------------------------------------------------------------
# A kernel of the wrong shape.


class Misfit(NamedTuple):
    """The pair of types and the time scale at which events most exceed the model, or fall short."""

    excess: bool
    gain: float
    receiver: int
    source: int
    scale: float

    def warning(self, model: Any, sample: Sample, p_values: Array) -> str:
        """In words, with the kernel to try."""
        names, lag = sample.labels or range(sample.n_types), sample.clock.show_span(self.scale, 2)
        pair = f" ({names[self.source]} → {names[self.receiver]})" * (sample.n_types > 1)
        seen = f"events follow an event within about {lag}{pair} than the model expects"
        order = f"(--order {len(model.parts) + 1})"
        if not model.parts:
            return f"The residuals suggest excitation: more {seen}. Try hj.Hawkes (--model exp)."
        own = _found_scales(model, p_values)[self.receiver, self.source]
        if not model.branches:
            return (
                "The residuals suggest a higher order: the kernel misses an effect at about "
                f"{lag}{pair}. Try adding another kernel {order}."
            )
        if not self.excess:
            cures = ["hj.NonlinearHawkes with one more kernel (--link relu " + order[1:]]
            if not own > 0:
                cures = ["hj.NonlinearHawkes (--link relu)"]
            cures *= model.mark_effect is None
            if own > 0 or not cures:
                cures.append("hj.Gamma, which rises late (--model gamma)")
            return f"The residuals suggest inhibition: fewer {seen}. Try {', or '.join(cures)}."
        if self.scale > own and all(part.relaxes for part in model.parts):
            return (
                f"The residuals suggest a heavier tail or a higher order: more {seen}. Try "
                f"hj.PowerLaw (--model power-law), or add another kernel {order}."
            )
        return (
            f"The residuals suggest a higher order: more {seen}. Try adding another kernel "
            f"{order}; hj.select (--model auto) compares it with a heavy tail."
        )


def misfits(solutions: list[Solution], sample: Sample, slowest: float = np.inf) -> list[Misfit]:
    """The clearest excess and the clearest shortfall, each if it is significant."""
    model = solutions[0].objective.problem.free.model if solutions else None
    if not isinstance(model, AdditiveModel) or sample.n_types > _MOST_TYPES:
        return []
    busiest = _busiest(sample)
    groups = [x for x in solutions if np.isin(x.objective.receivers, busiest).any()]
    found = [
        x
        for own in for_groups(lambda x: _misfits_of(x, busiest, slowest), groups, sample)
        for x in own
    ]
    shortest, longest = sample.time_range
    tests, log_range = len(busiest) * sample.n_types, np.log(longest / shortest)
    best = (
        max((x for x in found if x.excess == excess), key=lambda x: x.gain, default=None)
        for excess in (True, False)
    )
    signed = not model.branches
    return [x for x in best if x and tests * p_value(x.gain, 1, signed, 1, log_range) < LEVEL]


def _from_the_search(solution: Solution, pieces: Array) -> tuple | None:
    """The search's own last score test, if it was made at this optimum, or at a pilot's like it."""
    objective = solution.objective
    wanted = objective.vectors(objective.members, solution.optimum.values)[0, pieces]
    if not objective.terms.count:
        return None
    if (share := first_pilot(objective)) is not None:
        objective = objective.on(cast(Sample, objective.data.sample).pilot(share))
    kept = cast(OneDataSet, objective.data).last_probes
    last: list[Any] = [kept.get(i) for i in objective.receivers[0, pieces].tolist()]
    if not all(last):
        return None
    vectors, sums = jax.tree.map(lambda *x: np.array(x), *last)
    terms = objective.terms
    later = terms.variables_of(solution.held[:, terms.variables])  # the pooled terms came after it
    alike = (
        np.isclose(vectors, wanted, 0.2, 0.0) | np.append(later, False)[objective.variable[pieces]]
    )
    return (objective, vectors, sums) if alike.all() else None


def _probed(solution: Solution, pieces: Array) -> tuple | None:
    """A new one. A long record is tested on a part, for which the search has compiled already."""
    objective, values, members = solution.objective, solution.optimum.values, np.zeros(1, int)
    whole: Any = objective.data.sample
    if whole.counts.sum() > _WHOLE:
        share = first_pilot(objective)
        objective = objective.on(opening_of(whole) if share is None else whole.pilot(share))
        start = with_background(objective, members, values)
        values, _, converged = newton.optimise(objective, members, start, solution.held, ROUGH, 12)
        if not converged[0]:
            return None
    rows, grid = (
        take(objective.rows(members, values), pieces),
        objective.terms.grid(objective.time_range),
    )
    return objective, rows[2], objective.data.probe(*rows, (1 / grid).repeat(len(pieces), 0))


def _misfits_of(solution: Solution, receivers: list[int], slowest: float) -> list[Misfit]:
    objective = solution.objective
    whole: Any = objective.data.sample
    (pieces,) = np.nonzero(np.isin(objective.receivers[0], receivers))
    if (probed := _from_the_search(solution, pieces) or _probed(solution, pieces)) is None:
        return []
    part, vectors, sums = probed
    terms, grid, own = part.terms, part.terms.grid(part.time_range), part.receivers[0, pieces]
    # On a clock that ticks, the lags within half a tick are missing whatever the model.
    lost = (clock_resolution(whole) or 0.0) / grid
    curves = gain_and_deficit(sums[0], sums[1], vectors[:, terms.amplitudes], terms.signed, lost)
    tested: Any = np.ones(curves[0].shape[:2], bool)
    if terms.parts:  # a pair that the user has fixed cannot be mended by another kernel
        free = objective.variable[pieces][:, np.hstack([x.amplitudes for x in terms.parts])] >= 0
        tested = free.any(2)
    found = []
    for excess, gains in zip((True, False), curves, strict=True):
        gains = gains * tested[..., None] * (grid < slowest)[None]
        at = np.unravel_index(gains.argmax(), gains.shape)
        gain = float(gains[at])
        found.append(Misfit(excess, gain, int(own[at[0]]), int(at[1]), float(grid[0, at[2]])))
    return found if terms.parts else found[:1]

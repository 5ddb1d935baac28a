"""The reasons not to trust a fit, in words."""

import numpy as np

from hawkes_jax.fitting.binned.methods import too_large_to_bin, why_not_stationary
from hawkes_jax.fitting.covariance import BOUNDARY, DEPENDENT, HELD, UNIDENTIFIED
from hawkes_jax.fitting.free import FreeVector, listed
from hawkes_jax.fitting.record import Data
from hawkes_jax.fitting.solution import Solution
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import numbered

_COARSE = 0.1  # ticks in a kernel's time scale; ties kept then bias the decay by about 10%


def _listed(free: FreeVector, chosen: Array) -> str:
    return listed(free.names, chosen)


def _subject(free: FreeVector, chosen: Array) -> str:
    return f"{_listed(free, chosen)} {'is' if np.count_nonzero(chosen) == 1 else 'are'}"


def search_warnings(solutions: list[Solution], height: str = "log-likelihood") -> list[str]:
    """Whether the optimiser got there."""
    found = []
    if not all(solution.optimum.converged for solution in solutions):
        found.append(
            f"Not converged: the {height} was still rising, so these are not the estimates "
            "and have no standard errors. Raise max_steps, use the default optimiser, or simplify "
            "the model."
        )
    if any(solution.exhausted for solution in solutions):
        found.append(
            "The search over time scales stopped at its limit, and a higher maximum may exist. "
            "Share decays between pairs, or lower the order."
        )
    if any(solution.pressed for solution in solutions):
        found.append(
            "On the boundary: stationary=True holds the branching ratio just under 1, so there "
            "are no standard errors. The data favour a ratio of 1 or more, or a moving baseline."
        )
    return found


def parameter_warnings(free: FreeVector, status: Array, profiles: bool = True) -> list[str]:
    """Which parameters have no standard error, and why."""
    found, edge = [], status == BOUNDARY
    limit = edge & (free.domain.logged | (free.domain.floor != 0))
    if (edge & ~limit).any():
        found.append(
            f"{_subject(free, edge & ~limit)} estimated at 0, on the boundary, where there is no "
            "standard error. The other errors take that value for given"
            f"{profiles * '; hj.profile gives a one-sided interval'}."
        )
    if limit.any():
        found.append(
            f"On the boundary of the range that is searched, with no standard error: "
            f"{_listed(free, limit)}. The best value lies further out; fix it, or change the model."
        )
    if (status == DEPENDENT).any():
        found.append(
            f"Dependent on a value that is on its bound, with no standard error: "
            f"{_listed(free, status == DEPENDENT)}. The data allow that value to leave the bound, "
            "and these would move with it. hj.profile (--profile) gives their intervals."
        )
    if (status == UNIDENTIFIED).any():
        found.append(
            f"Not identified, with no standard error: {_listed(free, status == UNIDENTIFIED)}. "
            "Other values fit about as well, as when a weight is near zero or two parts do one "
            "job, and the errors of that weight and the baseline may be too small. Fix or share "
            "these values, or simplify the model."
        )
    return found


def held_warnings(free: FreeVector, status: Array) -> list[str]:
    """Which terms have no time scale of their own."""
    held, found = np.append(status == HELD, False), []
    if not held.any():
        return []
    pooled, dropped = np.zeros((2, len(held)), bool)
    for part in free.numbered.parts:
        if part.scale_field is not None:
            scale, weight = np.broadcast_arrays(
                *(
                    free.variable[x]
                    for x in (getattr(part, part.scale_field), part.amplitudes[..., 0])
                )
            )
            pooled[scale[held[scale] & ~held[weight]]] = dropped[weight[held[weight]]] = True
    if pooled.any():
        found.append(
            f"{_subject(free, pooled[:-1])} held at the pooled time scale, since the data "
            "determine none there. Those weights and their errors take it for given."
        )
    if dropped.any():
        found.append(
            f"{_subject(free, dropped[:-1])} held at 0, since a further term gains no more there "
            "than noise could. A lower order may do."
        )
    found[-1] += ' search="exhaustive" (--search exhaustive) gives the raw maximum, noise included.'
    return found


def width_warnings(free: FreeVector, narrow: Array, data: Data) -> list[str]:
    """Which kernels the clock's tick keeps from becoming a spike."""
    if not narrow.any():
        return []
    return [
        f"On the boundary, with no standard error: {_listed(free, narrow)}. The kernel's width is "
        f"held at the clock's resolution, {data.clock.show_span(data.resolution or 0.0)}, since a "
        'spike at one tick has an unbounded likelihood. Try estimator="coarse" (--estimator), '
        'ties="jitter" (--ties), or a kernel with no hump.'
    ]


def _time_scales(free: FreeVector, status: Array) -> list[float]:
    """Those of the kernel that are identified."""
    scales, uncertain = [], np.isin(np.append(status, 0), (UNIDENTIFIED, HELD))[free.variable]
    for part, index in zip(free.model.parts, numbered(free.model).parts, strict=True):
        if (field := part.scale_field) is not None:
            own = np.asarray(part.time_scale)
            scales += own[~uncertain[getattr(index, field)]].tolist()
    return scales


def bin_warnings(
    free: FreeVector, status: Array, width: float, reach: float, data: Data
) -> list[str]:
    """Whether the kernel lies outside the time scales that binned counts show."""
    found, scales, show = [], _time_scales(free, status), data.clock.show_span
    if min(scales, default=np.inf) < width / 6:
        found.append(
            f"A time scale of {show(min(scales))} is far below the bins' width, {show(width)}. Its "
            "weight counts events that share a bin, as the fills of one order do, and its decay "
            "rests on the few pairs that straddle an edge. If those are fills, merge them first "
            "(hj.resolve_ties; --ties merge with the default estimator)."
        )
    memory = max(scales, default=0.0) / max(1 - free.model.branching_ratio, 1e-12)
    if memory > 2 * reach:
        found.append(
            f"The fitted process forgets over {show(memory)}, beyond the longest time scale that "
            f"was matched, about {show(reach)}, so the branching ratio is extrapolated. Widen the "
            "bins, raise lags or longest, or look for a moving baseline."
        )
    return found


def clock_warnings(free: FreeVector, status: Array, data: Data, rule: str) -> list[str]:
    """Whether the stamps are too coarse to show the kernel."""
    scales = _time_scales(free, status)
    fastest, tick, show = min(scales, default=np.inf), data.resolution, data.clock.show_span
    tied = data.n_ties / max(data.counts.sum() + data.n_history + data.n_merged, 1)
    if tick is not None and tick > _COARSE * fastest:
        cause = (
            f"The clock is too coarse for the fitted decay: it ticks every {show(tick)}, and the "
            f"fastest time scale is {show(fastest)}."
        )
    elif tied > 0.05 and free.model.parts and rule != "merge":
        cause = f"The clock is too coarse: {tied:.0%} of the events repeat a stamp."
    else:
        return []
    return [
        f"{cause} Excitation within a tick cannot be seen, so weights and decays are biased. "
        f'Compare ties="keep", "merge" and "jitter" (--ties).{_coarse_advice(free, data)}'
    ]


def _coarse_advice(free: FreeVector, data: Data) -> str:
    """Only where that estimator takes the model, and the clock has a tick."""
    if data.resolution is None or why_not_stationary(free.model) or too_large_to_bin(free):
        return ""
    if not free.model.branching_ratio < 1:
        return ""
    return (
        ' If the ties come from rounding, and not from batches, estimator="coarse" with the ties '
        "kept (--estimator coarse) stays right."
    )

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
            f"Not converged: the {height} was still rising when the optimiser stopped, so these "
            "values are not reliable estimates and have no standard errors. Raise max_steps, use "
            "the default optimiser, or simplify the model."
        )
    if any(solution.exhausted for solution in solutions):
        found.append(
            "The search over time scales stopped at its limit, and a higher maximum may exist. "
            "Share decays between pairs, or lower the order."
        )
    if any(solution.pressed for solution in solutions):
        found.append(
            "On the boundary: stationary=True holds the branching ratio just under 1, so there "
            "are no standard errors. The data favour a ratio of 1 or more, or a time-varying "
            "baseline."
        )
    return found


def parameter_warnings(free: FreeVector, status: Array, profiles: bool = True) -> list[str]:
    """Which parameters have no standard error, and why."""
    found, edge = [], status == BOUNDARY
    limit = edge & (free.domain.logged | (free.domain.floor != 0))
    if (edge & ~limit).any():
        found.append(
            f"{_subject(free, edge & ~limit)} estimated at 0, on the boundary, so there is no "
            "standard error. The other standard errors treat that value as "
            f"known{profiles * '; hj.profile gives a one-sided interval'}."
        )
    if limit.any():
        found.append(
            "These estimates are on the boundary of the range that is searched, so they have no "
            f"standard error: {_listed(free, limit)}. The optimum lies beyond that range. Hold "
            "them with fixed= (--fixed), or change the model."
        )
    if (status == DEPENDENT).any():
        found.append(
            "These estimates depend on a parameter that is on its bound, so they have no standard "
            f"error: {_listed(free, status == DEPENDENT)}. The data allow that parameter to leave "
            "its bound, and these would change with it. Use hj.profile (--profile) for their "
            "intervals."
        )
    if (status == UNIDENTIFIED).any():
        found.append(
            "Not identified: there is no standard error for "
            f"{_listed(free, status == UNIDENTIFIED)}, because other values fit about as well. "
            "This happens when a weight is near zero or two terms of the kernel are alike, and "
            "the standard errors of that weight and the baseline may then be too small. Fix or "
            "share these parameters, or simplify the model."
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
            f"{_subject(free, pooled[:-1])} held at the pooled time scale, since the data do not "
            "determine a separate one. The weights of those edges and their standard errors treat "
            "it as known."
        )
    if dropped.any():
        found.append(
            f"{_subject(free, dropped[:-1])} held at 0, since a further term improves the fit no "
            "more than it would by chance. A lower order may be enough."
        )
    found[-1] += (
        ' For the unrestricted maximum, which also fits noise, pass search="exhaustive" (--search '
        "exhaustive)."
    )
    return found


def width_warnings(free: FreeVector, narrow: Array, data: Data) -> list[str]:
    """Which kernels the clock's tick keeps from becoming a spike."""
    if not narrow.any():
        return []
    return [
        "These estimates are on the boundary, so they have no standard error: "
        f"{_listed(free, narrow)}. The kernel's width is held at the clock's resolution, "
        f"{data.clock.show_span(data.resolution or 0.0)}, since a spike at one tick has an "
        'unbounded likelihood. Try estimator="coarse" (--estimator), ties="jitter" (--ties), or a '
        "kernel that decreases from lag 0."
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
            f"A time scale of {show(min(scales))} is far below the bins' width, {show(width)}. "
            "Its weight counts events that share a bin, as the fills of one order do, and its "
            "decay depends on the few pairs that fall in neighbouring bins. If those are fills, "
            "merge them first (hj.resolve_ties; --ties merge with the default estimator)."
        )
    memory = max(scales, default=0.0) / max(1 - free.model.branching_ratio, 1e-12)
    if memory > 2 * reach:
        found.append(
            f"The fitted process has a memory of {show(memory)}, which is beyond the longest time "
            f"scale that was matched, about {show(reach)}, so the branching ratio is "
            "extrapolated. Widen the bins, raise lags or longest, or look for a time-varying "
            "baseline."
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
        cause = (
            f"The clock is too coarse: {tied:.0%} of the events share a timestamp with an earlier "
            "event."
        )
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
        " If the ties come from rounding, and not from simultaneous events, keep them and use "
        'estimator="coarse" (--estimator coarse), which allows for rounding.'
    )

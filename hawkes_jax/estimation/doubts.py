"""The reasons not to trust a fit, in words."""

import numpy as np

from hawkes_jax.estimation.covariance import BOUNDARY, UNIDENTIFIED
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Solution
from hawkes_jax.estimation.record import Data
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import numbered

_COARSE = 0.1  # ticks in a kernel's time scale; ties kept then bias the decay by about 10%


def _listed(free: FreeVector, chosen: Array) -> str:
    names, (index,) = free.names, np.nonzero(chosen)
    more = f" and {len(index) - 6} more" if len(index) > 6 else ""
    return ", ".join(names[k] for k in index[:6]) + more


def of_search(solutions: list[Solution]) -> list[str]:
    """Whether the optimiser got there."""
    found = []
    if not all(solution.peak.converged for solution in solutions):
        found.append(
            "Not converged: the log-likelihood was still rising, so these are not the estimates "
            "and have no errors. Raise max_steps, use the default optimiser, or simplify the model."
        )
    if any(solution.exhausted for solution in solutions):
        found.append(
            "The search over time scales stopped at its limit, and a higher maximum may exist. "
            "Share decays between pairs, or lower the order."
        )
    if any(solution.pressed for solution in solutions):
        found.append(
            "On the boundary: stationary=True holds the branching ratio just under 1, so there "
            "are no errors. The data favour a ratio of 1 or more, or a moving baseline."
        )
    return found


def of_parameters(free: FreeVector, status: Array, sample: Sample) -> list[str]:
    """Which parameters have no error bar, and why."""
    found, edge = [], status == BOUNDARY
    limit = edge & free.box(sample).logged if edge.any() else edge
    if (edge & ~limit).any():
        found.append(
            f"On the boundary, with no error: {_listed(free, edge & ~limit)}. The other errors "
            "take that for given; hj.profile gives a one-sided interval."
        )
    if limit.any():
        found.append(
            f"On the boundary of the range that is searched, with no error: "
            f"{_listed(free, limit)}. The best value lies further out; fix it, or change the model."
        )
    if (status == UNIDENTIFIED).any():
        found.append(
            f"Not identified, with no error: {_listed(free, status == UNIDENTIFIED)}. Other values "
            "fit about as well, as when a weight is near zero or two parts do one job. Fix or "
            "share these values, or simplify the model."
        )
    return found


def of_widths(free: FreeVector, narrow: Array, data: Data) -> list[str]:
    """Which kernels the clock's tick keeps from becoming a spike."""
    if not narrow.any():
        return []
    return [
        f"On the boundary, with no error: {_listed(free, narrow)}. The kernel's width is held at "
        f"the clock's resolution, {data.clock.show_span(data.resolution or 0.0)}, since a spike at "
        'one tick has an unbounded likelihood. Try ties="jitter" (--ties), or a kernel with no hump.'
    ]


def of_clock(free: FreeVector, status: Array, data: Data, rule: str) -> list[str]:
    """Whether the stamps are too coarse to show the kernel."""
    scales, doubted = [], np.append(status, 0)[free.variable] == UNIDENTIFIED
    for part, index in zip(free.model.parts, numbered(free.model).parts, strict=True):
        if (field := part.scale_field) is not None:
            own = np.asarray(part.time_scale)
            scales += own[~doubted[getattr(index, field)]].tolist()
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
        'Compare ties="keep", "merge" and "jitter" (--ties), or find finer stamps.'
    ]

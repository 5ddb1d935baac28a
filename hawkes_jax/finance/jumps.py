"""Finding the jumps among returns."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, as_number

_FEWEST = 100


def as_returns(returns: Any, step: Any) -> tuple[Array, float]:
    """Checked [N, M] returns, and the time that each spans."""
    values, step = as_floats(returns, "returns"), as_number(step, "step")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) < _FEWEST or not values.size:
        raise InputError(
            f"returns has shape {np.shape(returns)}. Give {_FEWEST} or more log returns: [N] for "
            "one asset, or [N, M] for several."
        )
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values).all(1))
        raise InputError(f"returns[{row}] is missing or infinite. Mend or remove that row.")
    if not step > 0:
        raise InputError(f"step must be the positive time that a return spans, not {step:g}.")
    return values, step


def standing_out(returns: Array, threshold: float, neighbours: int) -> tuple[Array, Array]:
    """[N, M] which returns are jumps, and the local standard deviation of the others."""
    from scipy.ndimage import uniform_filter1d

    def local(values: Array) -> Array:
        return uniform_filter1d(values * 1.0, neighbours, axis=0, mode="reflect").clip(0)

    sizes = np.abs(returns - np.median(returns, 0))
    if not (np.median(sizes, 0) > 0).all():
        raise InputError(
            "Half or more of an asset's returns are equal, so every move would count as a jump. "
            "Sample the prices less often."
        )
    spread = np.sqrt(np.pi / 2) * local(sizes)
    for _ in range(4):
        calm = sizes <= threshold * spread
        spread = np.sqrt(local(calm * sizes**2) / np.maximum(local(calm), 1e-9))
    return sizes > threshold * spread, spread


def as_events(flags: Array, step: float, labels: Any) -> Events:
    """Events at the ends of the flagged steps, with a type for each asset."""
    rows, assets = np.nonzero(flags)
    size = flags.shape[1]
    types = assets if size > 1 else None
    return Events((rows + 1) * step, types, end=len(flags) * step, n_types=size, labels=labels)


def detected(returns: Any, step: Any, threshold: Any, neighbours: int) -> tuple[Array, Events]:
    """The flags and the events of `detect_jumps`."""
    values, step = as_returns(returns, step)
    if not (threshold := as_number(threshold, "threshold")) >= 2:
        raise InputError(f"threshold must be 2 or more standard deviations, not {threshold:g}.")
    neighbours = min(as_count(neighbours, "neighbours", 20), len(values))
    flags, _ = standing_out(values, threshold, neighbours)
    labels = list(returns.columns) if hasattr(returns, "columns") else None
    note = (
        f"{flags.sum():,} of {flags.size:,} returns were taken for jumps, being over {threshold:g} "
        "local standard deviations."
    )
    return flags, as_events(flags, step, labels).replace(marks=values[flags], notes=[note])


def detect_jumps(returns: Any, step: Any, *, threshold: Any = 4.0, neighbours: int = 250) -> Events:
    """The returns that are too large for the diffusion, as events whose marks are those returns.

    Each is stamped at the end of its step, and has its asset as its type. Small jumps are missed,
    and two in one step count as one.

    Args:
        returns: [N] log returns, or [N, M] for M assets. A frame's columns become the labels.
        step: The time that each return spans.
        threshold: In local standard deviations. At 4, about 1 normal return in 12,000 passes.
        neighbours: How many returns around each give its local spread, with jumps left out.

    Example:
        >>> import numpy as np
        >>> returns = np.random.default_rng(0).normal(0, 0.01, 500)
        >>> returns[99] = -0.08
        >>> hj.detect_jumps(returns, step=0.5).times.tolist()
        [50.0]
    """
    return detected(returns, step, threshold, neighbours)[1]

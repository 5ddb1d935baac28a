"""Finding the jumps among returns, and testing whether they cluster or spread."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.fitting.estimates import Job
from hawkes_jax.fitting.fit import fit
from hawkes_jax.fitting.many import estimates_for
from hawkes_jax.fitting.replicas import as_refits
from hawkes_jax.fitting.result import Fit
from hawkes_jax.fitting.summary import Shown, Summary, number
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, as_number
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.numerics.workers import progress_bar

# --------------------------------------------------------------------------------------------------
# Finding the jumps among returns.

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
        raise InputError(f"returns[{row}] is missing or infinite. Correct or remove that row.")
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
        f"{flags.sum():,} of {flags.size:,} returns were classed as jumps, since they exceed "
        f"{threshold:g} local standard deviations."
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


# --------------------------------------------------------------------------------------------------
# Whether jumps cluster, and whether those of one asset set off another's.

_FEWEST_JUMPS = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Contagion(Shown):
    """What `contagion` returns.

    Attributes:
        fit: The Hawkes model of the detected jumps. "kernel.weight"[i, j] is the number of jumps
            in asset i that one in asset j sets off.
        statistics, p_values: Twice the gain in log-likelihood over a simpler model, and the chance
            of as much under it: "poisson" has no excitation, and "self-only" none across assets.
        warnings: Every reason not to trust the result.
    """

    fit: Fit
    statistics: dict[str, float]
    p_values: dict[str, float]
    bootstrap: int
    warnings: tuple[str, ...]

    def summary(self) -> Summary:
        """The tests and the weights as text, which a notebook shows as a table."""
        facts = [("Jumps", ", ".join(f"{x:,}" for x in self.fit.data.counts))]
        for name, value in self.statistics.items():
            facts.append((f"Over {name}", f"LR {value:.4g}, p-value {self.p_values[name]:.3g}"))
        facts.append(("p-values", f"from {self.bootstrap:,} rearrangements of the jumps"))
        weights, errors = (x["kernel.weight"] for x in (self.fit.params, self.fit.stderr))
        names, table = self.fit.model.labels or range(len(weights)), [["", "weight", "stderr", ""]]
        for i, j in np.ndindex(weights.shape):
            figures = (number(x[i, j], 4) for x in (weights, errors))
            table.append([f"{names[j]} → {names[i]}", *figures, ""])
        remarks = [f"Warning: {x}" for x in self.warnings]
        remarks += [f"Note: {x}" for x in self.fit.data.notes]
        return Summary.of("Contagion between detected jumps", facts, table, remarks)


def contagion(
    returns: Any,
    step: Any,
    *,
    threshold: Any = 4.0,
    neighbours: int = 250,
    bootstrap: int = 199,
    seed: Any = 0,
    progress: bool = False,
) -> Contagion:
    """Fit a Hawkes process to the jumps detected in two or more assets, and test it.

    Without excitation there is no decay, so a likelihood ratio has no χ² law. The p-values come
    from refits instead: for "poisson", with the steps shuffled, which keeps simultaneous jumps
    together; for "self-only", with each asset's jumps rotated through time by its own amount.

    Args:
        returns, step, threshold, neighbours: As for `detect_jumps`; the returns are [N, M].
        bootstrap: The number of refits for each test. No p-value is below 1 / (bootstrap + 1).
        seed: For those rearrangements.
        progress: Show a bar on a terminal, once the work has taken a second.

    Notes:
        Detection misses small jumps and counts two in one step as one, which lowers the weights.
        Jumps in the same step do not excite one another.

    Example:
        >>> jumps = hj.Hawkes(0.01, hj.Exponential([[0.3, 0.0], [0.6, 0.0]], decay=0.1))
        >>> truth = hj.JumpDiffusion(jumps, volatility=0.01, jump_mean=-0.1)
        >>> hj.contagion(truth.simulate(10_000, steps=10_000).returns, 1.0, bootstrap=9).p_values
        {'poisson': 0.1, 'self-only': 0.1}
    """
    flags, events = detected(returns, step, threshold, neighbours)
    bootstrap = as_refits(bootstrap)
    (length, size), counts = flags.shape, flags.sum(0)
    if size < 2:
        raise InputError(
            "contagion needs [N, M] returns of two or more assets. For one asset, use detect_jumps."
        )
    if counts.min() < _FEWEST_JUMPS:
        raise InputError(
            f"The assets have {counts.tolist()} detected jumps, and each needs {_FEWEST_JUMPS} or "
            "more. Give more returns, or lower the threshold."
        )
    template = Hawkes(kernel=Exponential(decay=np.full((size, 1), 0.1 / float(step))))
    full, random = (
        fit(template, events, search="exhaustive", check=False),
        np.random.default_rng(list(seed_words(seed))),
    )
    alone = {"kernel.weight": np.where(np.eye(size) > 0, np.nan, 0.0)}

    def rotated() -> Array:
        return np.transpose([np.roll(x, random.integers(length)) for x in flags.T])

    shuffled, turned = (
        [as_events(x, float(step), None) for x in (flags, *(make() for _ in range(bootstrap)))]
        for make in (lambda: flags[random.permutation(length)], rotated)
    )
    poisson = counts @ (np.log(counts / events.end) - 1)
    heights = []
    with progress_bar(progress, "Bootstrap", "fits", 3 * len(turned)) as bar:
        for paths, fixed in ((shuffled, None), (turned, None), (turned, alone)):
            heights.append(
                estimates_for(Job(template, fixed, search="exhaustive"), paths).log_likelihood
            )
            bar.update(len(paths))
    gains = {"poisson": 2 * (heights[0] - poisson), "self-only": 2 * (heights[1] - heights[2])}
    warnings = []
    if failed := sum(np.isnan(x).sum() for x in gains.values()):
        warnings.append(
            f"{failed} refits failed. They count against excitation, so the p-values are too large."
        )
        warn(warnings[0])
    statistics = {name: float(max(x[0], 0.0)) for name, x in gains.items()}
    p_values = {name: float(np.mean(~(x < x[0] - 1e-6))) for name, x in gains.items()}
    return Contagion(full, statistics, p_values, bootstrap, (*full.warnings, *warnings))

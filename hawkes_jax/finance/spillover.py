"""Whether jumps cluster, and whether those of one asset set off another's."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.estimation.estimates import Job
from hawkes_jax.estimation.fit import fit
from hawkes_jax.estimation.many import estimates_for
from hawkes_jax.estimation.replicas import as_refits
from hawkes_jax.estimation.result import Fit
from hawkes_jax.estimation.summary import Shown, Summary, number
from hawkes_jax.finance.jumps import as_events, detected
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.progress import progress_bar
from hawkes_jax.numerics.seeds import seed_words

_FEWEST = 5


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
        raise InputError("contagion needs [N, M] returns of two or more assets. See detect_jumps.")
    if counts.min() < _FEWEST:
        raise InputError(
            f"The assets have {counts.tolist()} detected jumps, and each needs {_FEWEST} or more. "
            "Give more returns, or lower the threshold."
        )
    template = Hawkes(kernel=Exponential(decay=np.full((size, 1), 0.1 / float(step))))
    full, random = fit(template, events), np.random.default_rng(list(seed_words(seed)))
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
            heights.append(estimates_for(Job(template, fixed), paths).log_likelihood)
            bar.update(len(paths))
    gains = {"poisson": 2 * (heights[0] - poisson), "self-only": 2 * (heights[1] - heights[2])}
    doubts = []
    if failed := sum(np.isnan(x).sum() for x in gains.values()):
        doubts.append(f"{failed} refits failed. They count against excitation, so p is too large.")
        warn(doubts[0])
    statistics = {name: float(max(x[0], 0.0)) for name, x in gains.items()}
    p_values = {name: float(np.mean(~(x < x[0] - 1e-6))) for name, x in gains.items()}
    return Contagion(full, statistics, p_values, bootstrap, (*full.warnings, *doubts))

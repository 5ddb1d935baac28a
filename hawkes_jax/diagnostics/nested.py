"""The likelihood-ratio test of a model against a simpler one inside it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from hawkes_jax.diagnostics.bootstrap import refit_warnings, refitter, share_as_extreme
from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.fitting.record import checksum
from hawkes_jax.fitting.replicas import as_refits, batches, replicas
from hawkes_jax.fitting.result import Fit
from hawkes_jax.forecasting.arguments import prepared
from hawkes_jax.models.base import require_comparable
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import as_key, seed_words
from hawkes_jax.numerics.workers import progress_bar

_NOISE = 1e-4  # in twice a log-likelihood, from where the optimiser stops


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LikelihoodRatio:
    """What `likelihood_ratio` returns.

    Attributes:
        statistic: Twice the gain in log-likelihood of the larger model.
        p_value: The chance of as large a gain if the smaller model is true.
        kind: Always "bootstrap".
        simulated: The statistic on each simulated data set; NaN where a refit failed.
        warnings: Every reason not to trust the p-value.
    """

    statistic: float
    p_value: float
    kind: str
    simulated: Array
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return (
            f"LikelihoodRatio(statistic {self.statistic:.6g}, bootstrap p-value {self.p_value:.3g} "
            f"from {len(self.simulated):,} data sets, {len(self.warnings)} warning(s))"
        )


def likelihood_ratio(
    null: Fit,
    fit: Fit,
    events: Events | Sequence[Events],
    *,
    bootstrap: int = 199,
    seed: Any = 0,
    progress: bool = False,
) -> LikelihoodRatio:
    """Test whether `fit` is better than the simpler `null` by more than chance.

    The χ² law does not apply: a weight of zero is on a boundary, and leaves its decay undefined.
    So both models are refitted to data sets simulated from `null`. The statistic compares raw
    maxima, as `search="exhaustive"` gives them, since the bootstrap allows for their noise.

    Args:
        null, fit: Fits of `events`, where the first model is a special case of the second.
        bootstrap: The number of data sets. No p-value is below 1 / (bootstrap + 1).
        seed: An integer or a JAX key.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> events = hj.simulate(hj.Poisson(3.0), end=50.0)
        >>> null, fit = (hj.fit(hj.Poisson(1.0), events, fixed=x) for x in ("baseline", None))
        >>> hj.likelihood_ratio(null, fit, events, bootstrap=19).p_value
        0.05
    """
    count, key = as_refits(bootstrap), as_key(seed)
    refits, items = [refitter(x, search="exhaustive") for x in (null, fit)], prepared(fit, events)
    require_comparable([null.model, fit.model])
    if np.isnan([null.log_likelihood, fit.log_likelihood]).any():
        raise InputError('Both fits need a log-likelihood. Make them with estimator="mle".')
    if {null.data.checksum, fit.data.checksum} != {checksum(Sample(items))}:
        raise InputError(
            "Both fits must be of exactly these events, with the same window, unit and rule for "
            "ties."
        )
    if len(null.statuses) >= len(fit.statuses):
        raise InputError(
            "The null comes first, and must be the simpler model, but it has "
            f"{len(null.statuses)} free parameters against {len(fit.statuses)}. If they are not "
            "nested, use hj.compare."
        )
    low, high = (
        refit([items]).log_likelihood[0] if x.held else x.log_likelihood
        for x, refit in zip((null, fit), refits, strict=True)
    )
    statistic, gains = 2 * float(high - low), []
    with progress_bar(progress, "Bootstrap", "paths", count) as bar:
        for number, size in batches(count, fit.n_events):
            own = jax.random.fold_in(key, number)
            paths = replicas(null.model, items, size, own, fit.n_events)
            if fit.model.mark_effect is not None and null.model.mark_effect is None:
                random = np.random.default_rng(seed_words(own))
                paths = [
                    [_marked(*pair, random) for pair in zip(as_realisations(x), items, strict=True)]
                    for x in paths
                ]
            small, large = (refit(paths) for refit in refits)
            gain = 2 * (large.log_likelihood - small.log_likelihood)
            # On a null's data the larger model often has no maximum, but its fit ends as high.
            gains.append(np.where(small.converged, gain, np.nan))
            bar.update(size)
    simulated = np.concatenate(gains)
    usable = np.isfinite(simulated)
    found = refit_warnings(count - int(usable.sum()), count)
    if not (null.converged and fit.converged):
        found.append("One of the two fits did not converge, so the statistic may be wrong.")
    if statistic < -_NOISE:
        found.append(
            "The larger model fits worse, so the null is not nested in it. Compare them with "
            "hj.compare instead."
        )
    warn(*found)
    p_value = float(share_as_extreme(simulated >= statistic - _NOISE, usable))
    return LikelihoodRatio(statistic, p_value, "bootstrap", simulated, tuple(found))


def _marked(path: Events, observed: Events, random: np.random.Generator) -> Events:
    """Under a null that ignores marks, each event may as well have any of the observed ones."""
    if observed.marks is None or not len(observed):
        return path.replace(marks=np.zeros(len(path)))
    known = np.searchsorted(path.times, observed.start, "right")
    pool = observed.marks[known:] if known < len(observed) else observed.marks
    return path.replace(
        marks=np.append(observed.marks[:known], random.choice(pool, len(path) - known))
    )

"""Models drawn from the normal approximation to an estimate's uncertainty."""

from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.estimation.covariance import DEPENDENT, REGULAR
from hawkes_jax.estimation.free import Box, FreeVector
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import as_count
from hawkes_jax.numerics.seeds import generator, seed_words

_DRAWN = REGULAR, DEPENDENT  # a spread that is too small is nearer the truth than none
_TRIES = 1000  # for one draw that is allowed


def draw_models(fit: Any, count: int, seed: Any) -> list[Model]:
    """Draw i depends on the seed and on i alone."""
    count, free = as_count(count, "count"), FreeVector(fit.model, fit.variable)
    values, errors = free.values, np.full(fit.n_parameters, np.nan)
    for spread in fit.spreads:
        own = np.sqrt((spread.root**2).sum(1))
        errors[spread.variables] = np.where(np.isin(spread.status, _DRAWN), own, np.nan)
    if np.isnan(errors).any():
        warn(
            f"{np.isnan(errors).sum()} parameter(s) have no error and stay at their estimates, "
            "so these draws understate the uncertainty. hj.posterior covers them too."
        )
    box, random = _domain(free, errors), np.random.default_rng(list(seed_words(seed)))
    spare = generator(seed_words(seed), "redraw")
    slope = np.where(box.logged, values - box.floor, 1.0)

    def draw(random: np.random.Generator) -> Model:
        for _ in range(_TRIES):
            step = np.zeros(len(values))
            for spread in fit.spreads:
                noise = spread.root @ random.standard_normal(spread.root.shape[1])
                step[spread.variables] = np.where(np.isin(spread.status, _DRAWN), noise, 0.0)
            model = free.moved(
                np.where(step == 0, values, box.moved(values, step / slope, box.logged))
            ).model
            if fit.settings.stationary and not model.branching_ratio < 1:
                continue
            if model.can_start:
                return model
            random = spare  # so that the later draws are those of the seed's own stream
        raise InputError("Hardly any draw from this fit is stationary. Use hj.posterior instead.")

    return [draw(random) for _ in range(count)]


def _domain(free: FreeVector, errors: np.ndarray) -> Box:
    """Logarithms for what must be positive, and for amplitudes that are well clear of zero and
    vary exponentially with a shape."""
    box = free.domain
    return box._replace(logged=box.logged | (box.elastic & (free.values > 3 * errors)))

"""The exponential Hawkes process as a double sum. It shares no code with the package."""

import jax.numpy as jnp
import numpy as np


def _pairs(times, types, at, decay, xp):
    lags = xp.asarray(at)[:, None] - xp.asarray(times)[None]
    return lags > 0, xp.exp(-decay[:, :, None, types] * xp.where(lags > 0, lags, 0.0))


def intensity(baseline, weight, decay, times, types, at, xp=np):
    """[len(at), M]. Weights and decays are [P, M, M]."""
    earlier, left = _pairs(times, types, at, decay, xp)
    return baseline + ((weight * decay)[:, :, None, types] * left * earlier).sum((0, 3)).T


def compensator(baseline, weight, decay, times, types, start, at, xp=np):
    def from_zero(at):
        left = _pairs(times, types, at, decay, xp)[1]
        return baseline * at[:, None] + (weight[:, :, None, types] * (1 - left)).sum((0, 3)).T

    return from_zero(xp.asarray(at)) - from_zero(xp.asarray([start]))


def log_likelihood(baseline, weight, decay, times, types, start, end, xp=jnp):
    rates = intensity(baseline, weight, decay, times, types, times, xp)[
        np.arange(len(types)), types
    ]
    spent = compensator(baseline, weight, decay, times, types, start, [end], xp).sum()
    return xp.where(times >= start, xp.log(rates), 0.0).sum() - spent

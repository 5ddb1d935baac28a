"""Every kernel, beside its density and c.d.f. from SciPy, and the double sum over those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import hawkes_jax as hj


class Rayleigh(hj.Kernel):
    """A user's own kernel, with no sampler."""

    scale: float = hj.parameter("positive", time=1)

    def density(self, lag):
        return lag / self.scale**2 * jnp.exp(-0.5 * (lag / self.scale) ** 2)

    def cdf(self, lag):
        return -jnp.expm1(-0.5 * (lag / self.scale) ** 2)

    @property
    def mode(self):
        return self.scale


class Case(NamedTuple):
    kernel: Any
    template: Any
    value: Callable
    integral: Callable


def _mixed(kernel, template, *terms):
    return Case(
        kernel,
        template,
        lambda t: sum(weight * law.pdf(t) for weight, law in terms),
        lambda t: sum(weight * law.cdf(t) for weight, law in terms),
    )


_KNOTS = [0, 1, 3]
_TAPERED = 0.15 * np.exp(0.05 / 3) * 3**0.2 * special.gamma(0.2)
CASES = {
    "exponential": _mixed(hj.Exponential(0.5, 2.0), hj.Exponential(), (0.5, stats.expon(0, 0.5))),
    "power law": _mixed(hj.PowerLaw(0.6, 0.1, 1.8), hj.PowerLaw(), (0.6, stats.lomax(0.8, 0, 0.1))),
    "raw": Case(
        hj.PowerLaw.raw(0.04, 0.05, 0.9),
        hj.PowerLaw.raw(),
        lambda t: 0.04 * (0.05 + t) ** -0.9,
        lambda t: 0.4 * ((0.05 + t) ** 0.1 - 0.05**0.1),
    ),
    "tapered": Case(
        hj.TaperedOmori(0.15, 0.05, 0.8, 3.0),
        hj.TaperedOmori(),
        lambda t: 0.15 * np.exp(-t / 3) * (0.05 + t) ** -0.8,
        lambda t: (
            _TAPERED * (stats.gamma.sf(0.05, 0.2, 0, 3) - stats.gamma.sf(0.05 + t, 0.2, 0, 3))
        ),
    ),
    "gamma": _mixed(hj.Gamma(0.6, 4.0, 0.5), hj.Gamma(), (0.6, stats.gamma(4, 0, 0.5))),
    "weibull": _mixed(hj.Weibull(0.6, 0.5, 1.0), hj.Weibull(), (0.6, stats.weibull_min(0.5))),
    "polynomial": _mixed(
        hj.PolynomialExponential([0.2, 0.1, 0.4], 4.0),
        hj.PolynomialExponential(),
        *((w, stats.gamma(k + 1, 0, 0.25)) for k, w in enumerate([0.2, 0.1, 0.4])),
    ),
    "piecewise": _mixed(
        hj.PiecewiseLinear(_KNOTS, [0.2, 0.2, 0.15]),
        hj.PiecewiseLinear(_KNOTS),
        (0.1, stats.triang(0, 0, 1)),
        (0.3, stats.triang(1 / 3, 0, 3)),
        (0.15, stats.triang(1, 1, 2)),
    ),
    "user's": _mixed(Rayleigh(0.6, 5.0), Rayleigh(), (0.6, stats.rayleigh(0, 5))),
    "sum": _mixed(
        hj.Exponential(0.3, 50.0) + hj.Weibull(0.4, 3.0, 2.0),
        hj.Exponential() + hj.Weibull(),
        (0.3, stats.expon(0, 0.02)),
        (0.4, stats.weibull_min(3, 0, 2)),
    ),
}


def summed(function, times, at, amounts=1.0):
    """Σ amount × function(lag) over the events strictly before each time."""
    lags = np.asarray(at)[:, None] - times[None]
    return (np.where(lags > 0, function(np.where(lags > 0, lags, 1.0)), 0.0) * amounts).sum(1)


def log_likelihood(case, baseline, events, amounts=1.0):
    times, edges = events.times, np.array([events.start, events.end])
    rates = baseline + summed(case.value, times, times[times >= events.start], amounts)
    return (
        np.log(rates).sum()
        - np.diff(baseline * edges + summed(case.integral, times, edges, amounts))[0]
    )


def assert_recovered(fit, truth):
    """Every estimate lies within four standard errors of the truth."""
    from hawkes_jax.parameters import entries

    assert fit.converged
    for name, entry in entries(truth).items():
        assert np.all(np.abs(fit.params[name] - entry.value) < 4 * fit.stderr[name]), fit.summary()

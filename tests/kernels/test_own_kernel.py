"""What is refused in a kernel, and what is said of an approximation."""

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from scipy import stats

import hawkes_jax as hj


class Mismatched(zoo.Rayleigh):
    def density(self, lag):
        return 2 * super().density(lag)


class Halved(zoo.Rayleigh):
    def density(self, lag):
        return super().density(lag) / 2

    def cdf(self, lag):
        return super().cdf(lag) / 2


class InNumPy(zoo.Rayleigh):
    def cdf(self, lag):
        return -np.expm1(-0.5 * (lag / self.scale) ** 2)


class NoMode(hj.Kernel):
    rate: float = hj.parameter("positive", time=-1)

    def density(self, lag):
        return self.rate * (1 - self.cdf(lag) ** 2)

    def cdf(self, lag):
        return jnp.tanh(self.rate * lag)


def score(kernel):
    return hj.Hawkes(1.0, kernel).log_likelihood(hj.Events([1.0, 2.0]))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: score(Mismatched(0.5, 1.0)), "not the derivative"),
        (lambda: hj.fit(hj.Hawkes(kernel=Mismatched()), hj.sample_events()), "not the derivative"),
        (lambda: score(Halved(0.5, 1.0)), "from 0 to 1"),
        (lambda: score(InNumPy(0.5, 1.0)), "jax.numpy"),
        (lambda: hj.simulate(hj.Hawkes(1.0, NoMode(0.5, 1.0)), 1.0, method="ogata"), "`mode`"),
        (lambda: hj.PowerLaw(0.5, 1.0, 1.0), "above 1"),
        (lambda: hj.PiecewiseLinear([1.0, 2.0]), "begin with 0"),
        (lambda: hj.PiecewiseLinear([0.0, 2.0], [1.0, 2.0, 3.0]), "shape"),
        (lambda: hj.PolynomialExponential(degree=40), "limit"),
        (lambda: hj.Gamma(0.5, 2.0, 1.0).plot("tail"), "not known"),
        (lambda: hj.Gamma(0.5)(1.0), "shape has no value"),
    ],
)
def test_the_error_names_the_cause(action, message):
    with pytest.raises(hj.InputError, match=message):
        action()


def test_a_sum_keeps_the_hazard_in_the_far_tail():
    kernel, law = hj.Gamma(0.5, 2.0, 1.0) + hj.Exponential(0.1, 50.0), stats.gamma(2)
    assert kernel.hazard(60.0) == pytest.approx(law.pdf(60) / law.sf(60), 1e-9)


def test_a_power_law_beyond_its_range_says_so():
    with pytest.warns(hj.HawkesWarning, match="exact=True"):
        score(hj.PowerLaw(0.5, 1e-16, 1.1))

"""What is refused in a kernel, and what is said of an approximation."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import zoo
from assertions import assert_mean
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


class Lomax:
    """The formulas of a law that is not its parent's."""

    def density(self, lag):
        return 2 / (1 + lag) ** 3

    def cdf(self, lag):
        return 1 - (1 + lag) ** -2.0


class NotExponential(hj.Exponential):
    density, cdf = Lomax.density, Lomax.cdf

    @property
    def mode(self):
        return 0.0 * self.decay


class NotPowerLaw(Lomax, hj.PowerLaw):
    pass


class NotGamma(Lomax, hj.Gamma):
    pass


@pytest.mark.parametrize(
    "kernel",
    [NotExponential(0.5, 7.0), NotPowerLaw(0.5, 0.01, 1.5), NotGamma(0.5, 3.0, 2.0)],
    ids=lambda x: type(x).__name__,
)
def test_a_subclass_is_scored_by_its_own_formulas(kernel):
    law, events = stats.lomax(2), hj.Events(hj.sample_events().times[:60])
    case = zoo.Case(None, None, lambda t: 0.5 * law.pdf(t), lambda t: 0.5 * law.cdf(t))
    found = hj.Hawkes(1.0, kernel).log_likelihood(events)
    assert found == pytest.approx(zoo.log_likelihood(case, 1.0, events), abs=1e-6)


def test_a_subclass_is_simulated_by_its_own_formulas():
    """After one event and with no baseline, no child comes by t with the chance exp(−w F(t))."""
    model = hj.Hawkes(0.0, NotExponential(0.5, 7.0))
    none = hj.simulate(model, 0.3, history=hj.Events([0.0]), paths=2000).counts == 0
    assert_mean(none, np.exp(-0.5 * stats.lomax(2).cdf(0.3)))


def test_a_subclass_that_keeps_the_formulas_keeps_the_recursion():
    class Renamed(hj.Exponential):
        pass

    assert hj.live(hj.Hawkes(1.0, Renamed(0.5, 2.0)), hj.Events([0.0])).intensity == 2.0


def test_a_subclass_whose_formulas_would_be_ignored_is_refused():
    class Ignored(Lomax, hj.PolynomialExponential):
        pass

    with pytest.raises(hj.InputError, match="Subclass hj.Kernel"):
        score(Ignored([0.2, 0.1], 1.0))


@pytest.mark.slow
def test_a_gamma_kernel_over_a_faint_baseline_is_exact_or_says_by_how_much_it_is_not():
    case, events = zoo.CASES["gamma"], hj.Events([1.0, 2.0, 19.5, 20.0, 37.0, 38.0])
    model, wanted = hj.Hawkes(1e-12, case.kernel), zoo.log_likelihood(case, 1e-12, events)
    with pytest.warns(hj.HawkesWarning, match="off by about") as caught:
        error = abs(model.log_likelihood(events) - wanted)
    stated = float(str(caught[0].message).split("about ")[1].split(":")[0])
    assert 1e-6 < error == pytest.approx(stated, rel=0.5)
    with warnings.catch_warnings(action="error"):
        assert model.log_likelihood(events, exact=True) == pytest.approx(wanted, abs=1e-9)
        hj.Hawkes(0.1, case.kernel).log_likelihood(events)

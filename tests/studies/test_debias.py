import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))


@pytest.mark.slow
def test_it_removes_the_bias_that_a_study_of_the_fit_shows():
    fit = hj.fit(hj.Hawkes(), hj.simulate(TRUTH, 50.0), stationary=True)
    found = hj.debias(fit, bootstrap=4096)
    run = hj.study(fit.model, 50.0, paths=4096, stationary=True)
    row = run.table().set_index("parameter").loc["kernel.weight"]
    assert row["mean_bias"] < -8 * row["mean_bias_error"]
    assert abs(found.bias["kernel.weight"] - row["mean_bias"]) < 4 * 2**0.5 * row["mean_bias_error"]
    assert found.model.kernel.weight == found.params["kernel.weight"] > fit.params["kernel.weight"]
    assert abs(found.stderr["kernel.weight"] - row["spread"]) < 4 * 2**0.5 * row["spread_error"]
    assert "corrected" in found.summary()


def test_a_poisson_interval_is_close_to_the_exact_one():
    days = hj.simulate(hj.Poisson(2.0), [100.0, 100.0])
    fit = hj.fit(hj.Poisson(), days)
    ends = np.array(hj.debias(fit, bootstrap=400).interval("baseline", 0.8))
    exact = stats.gamma(fit.n_events + 0.5, scale=1 / 200).ppf([0.1, 0.9])
    assert np.abs(ends - exact).max() < 4 * 3 * fit.stderr["baseline"] / 400**0.5


def test_a_history_must_be_passed_and_fixed_values_stay():
    events = hj.simulate(TRUTH, 50.0).replace(start=5.0)
    fit = hj.fit(hj.Poisson(), events, fixed={"baseline": 2.0})
    with pytest.raises(hj.InputError, match="history"):
        hj.debias(fit)
    assert hj.debias(fit, events, bootstrap=16).params["baseline"] == 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_it_at_least_halves_the_bias_of_the_weight():
    def debiased(events):
        return hj.debias(hj.fit(hj.Hawkes(), events, stationary=True), bootstrap=100)

    run = hj.study(TRUTH, 100.0, paths=2000, stationary=True, estimator=["mle", debiased])
    before, after = run.table().query("parameter == 'kernel.weight'")["mean_bias"]
    print(f"mean bias: {before:.4f} fitted, {after:.4f} corrected")
    assert abs(after) < abs(before) / 2

import pickle

import numpy as np
import pandas as pd
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from shared import ROOT, reference

import hawkes_jax as hj
from hawkes_jax.finance import jump_fit

JUMPS = hj.Hawkes(0.02, hj.Exponential(0.6, 0.2))
ONE = hj.JumpDiffusion(JUMPS, drift=0.001, volatility=0.01, jump_mean=-0.02, jump_sd=0.05)
PAIR = hj.Hawkes([0.5, 0.3], hj.Exponential([[0.4, 0.0], [0.4, 0.2]], 1.5))
NOISE = np.random.default_rng(0).normal(size=1000)


def test_reference_case():
    given, wanted = reference("jump_diffusion")
    jumps = hj.Hawkes(given["mu"], hj.Exponential(given["n"], given["beta"]))
    sizes = {name: given[name] for name in ("drift", "jump_mean", "jump_sd")}
    model = hj.JumpDiffusion(jumps, volatility=given["sigma"], **sizes)
    found = model.moments(given["window"], given["gap"])._asdict()
    assert_allclose([found[name] for name in wanted], list(wanted.values()), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "volatility", [[0.2, 0.4], hj.Heston([0.04, 0.16], 1.0, [0.25, 0.5], leverage=[-0.7, 0.0])]
)
def test_simulated_moments_match_the_closed_forms(volatility):
    sizes = {"drift": [0.05, 0.0], "jump_mean": [-0.2, 0.3], "jump_sd": 0.15}
    model = hj.JumpDiffusion(PAIR, volatility=volatility, correlation=0.6, **sizes)
    paths = model.simulate(25.0, steps=500, paths=10_000)
    wanted, prices = model.moments(2.0, gap=1.0), paths.log_prices
    early, late = (prices[:, k + 40] - prices[:, k] - wanted.mean for k in (400, 460))
    assert_mean(early, 0.0)
    assert_mean(early[:, :, None] * early[:, None], wanted.variance)
    assert_mean(late[:, :, None] * early[:, None], wanted.autocovariance)
    assert_mean(paths.jumps[:, 400:].sum(1), 5 * PAIR.mean_rate)


def test_a_path_depends_on_its_seed_and_number_alone():
    few, one = ONE.simulate(100.0, steps=50, paths=3, seed=4), ONE.simulate(100.0, steps=50, seed=4)
    assert_array_equal(few.jumps[0], one.jumps)
    assert_allclose(few.log_prices[0], one.log_prices, atol=1e-14)
    assert not np.allclose(few.returns[1], one.returns)


@pytest.mark.slow
def test_heston_has_its_stationary_law_and_its_leverage():
    model = hj.JumpDiffusion(
        hj.Hawkes(1e-9, JUMPS.kernel), volatility=hj.Heston(0.04, 2, 0.3, -0.7)
    )
    paths = model.simulate(1.0, steps=200, paths=4000, stationary_start=True)
    for column in (0, -1):
        assert_mean((paths.variances[:, column] - 0.04) ** 2, 0.04 * 0.3**2 / 4)
    assert_mean(paths.returns[:, 0] * np.diff(paths.variances)[:, 0], -0.7 * 0.3 * 0.04 / 200)


@pytest.mark.slow
def test_the_moments_of_the_gmm_are_those_of_simulated_returns():
    point, chosen = np.array([0.1, 1, -2, 4, 0.1, 0.7, 1.5]), jump_fit.probes(1.0, 5.0, 32)
    values = dict(zip(("drift", "volatility", "jump_mean", "jump_sd"), point, strict=False))
    model = hj.JumpDiffusion(hj.Hawkes(point[4], hj.Exponential(*point[5:])), **values)
    blocks = jump_fit.contributions(model.simulate(1e6, steps=10**6).returns, chosen, 200)
    assert_mean(blocks, jump_fit.expected_moments(point, chosen))


@pytest.mark.slow
def test_the_gmm_recovers_the_truth_in_any_unit_and_notices_a_wrong_model():
    returns = ONE.simulate(50_000, steps=50_000, seed=1).returns
    fit, other = (hj.fit_jump_diffusion(returns * x, x**2, lags=64) for x in (1.0, 0.1))
    truth = [0.001, 0.01, -0.02, 0.05, 0.02, 0.6, 0.2]
    assert (fit.converged, fit.warnings) == (True, ())
    for name, value in zip(fit.params, truth, strict=True):
        assert abs(fit.params[name] - value) < 4 * fit.stderr[name] < 0.6 * abs(value) + 1e-4
    assert_allclose(
        other.params["jumps.kernel.decay"], 100 * fit.params["jumps.kernel.decay"], 1e-3
    )
    assert_allclose(other.params["volatility"], fit.params["volatility"], 1e-3)
    heavy = np.random.default_rng(0).standard_t(2, 50_000)
    assert any("J test" in x for x in hj.fit_jump_diffusion(heavy, 1.0, lags=64).warnings)


def test_jumps_are_told_from_a_moving_volatility():
    returns = np.outer(np.geomspace(1, 20, 1000) * NOISE, [1.0, 2.0])
    returns[[49, 49, 899], [0, 1, 1]] = 8.0, -16.0, 250.0
    events = hj.detect_jumps(pd.DataFrame(returns, columns=["z", "a"]), 2.0)
    assert (events.times.tolist(), events.types.tolist()) == ([100, 100, 1800], [0, 1, 1])
    assert (events.labels, events.marks.tolist(), events.end) == (("z", "a"), [8, -16, 250], 2000)


@pytest.mark.slow
def test_contagion_is_found_where_it_is_and_only_there():
    def tested(weights):
        jumps = hj.Hawkes(0.01, hj.Exponential(weights, decay=0.05))
        model = hj.JumpDiffusion(jumps, volatility=0.01, jump_mean=-0.1, correlation=0.5)
        return hj.contagion(model.simulate(20_000, steps=20_000).returns, 1.0, bootstrap=39)

    found = tested([[0.3, 0.0], [0.5, 0.2]])
    assert found.p_values == {"poisson": 1 / 40, "self-only": 1 / 40}
    weight, error = (x["kernel.weight[1,0]"] for x in (found.fit.params, found.fit.stderr))
    assert abs(weight - 0.5) < 4 * error
    apart = tested([[0.4, 0.0], [0.0, 0.4]]).p_values
    assert apart["poisson"] == 1 / 40 < apart["self-only"]
    assert min(tested(np.zeros((2, 2))).p_values.values()) > 1 / 40


@pytest.mark.parametrize("name", ["jump_fit", "contagion", "prices", "heston", "acd_fit", "hybrid"])
def test_saved_samples_open_and_pickle(name, tmp_path):
    saved = hj.load(ROOT / f"tests/finance/samples/v1_{name}.json")
    for k, copy in enumerate([saved, pickle.loads(pickle.dumps(saved))]):
        hj.save(copy, tmp_path / f"{k}.json")
    assert (tmp_path / "0.json").read_text() == (tmp_path / "1.json").read_text()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.JumpDiffusion(hj.Hawkes(), volatility=1), "template"),
        (lambda: hj.JumpDiffusion(JUMPS, volatility=-1), "0 or more"),
        (lambda: hj.JumpDiffusion(JUMPS, volatility=[1, 1]), "1 type"),
        (lambda: hj.JumpDiffusion(PAIR, volatility=1, correlation=1.5), "eigenvalue"),
        (lambda: hj.Heston(0.04, 1.0, 0.3, leverage=2), "between"),
        (lambda: ONE.simulate(1.0, steps=10**9), "Lower steps"),
        (
            lambda: hj.JumpDiffusion(JUMPS, volatility=hj.Heston(1, 9, 1)).simulate(1, steps=2),
            ">= 9",
        ),
        (lambda: hj.detect_jumps([0.1, 0.2], 1.0), "100 or more"),
        (lambda: hj.detect_jumps(np.append(np.nan, NOISE), 1.0), r"returns\[0\]"),
        (lambda: hj.detect_jumps(np.round(NOISE / 3), 1.0), "less often"),
        (lambda: hj.fit_jump_diffusion(NOISE, 1.0), "too few"),
        (lambda: hj.fit_jump_diffusion(NOISE, 0.0), "positive"),
        (lambda: hj.contagion(NOISE, 1.0), "two or more"),
        (lambda: hj.contagion(NOISE.reshape(-1, 2), 1.0), "5 or more"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()

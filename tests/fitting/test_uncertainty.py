"""Errors, intervals, warnings, and how a result shows them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import stats

import hawkes_jax as hj

TRUTH, EVENTS = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), hj.sample_events()


@pytest.fixture(scope="module")
def fit():
    return hj.fit(hj.Hawkes(), EVENTS)


@pytest.mark.parametrize("n_types", [1, 2])
def test_the_covariance_inverts_jax_hessian_of_the_public_likelihood(n_types):
    events = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.3, 2.0), n_types=n_types), 1500.0)
    decay = np.ones((n_types, 1))
    fit = hj.fit(hj.Hawkes(kernel=hj.Exponential(decay=decay)), events)
    point, rebuild = ravel_pytree(fit.model)
    hessian = jax.jit(jax.hessian(lambda x: rebuild(x).log_likelihood(events)))(point)
    np.testing.assert_allclose(np.linalg.inv(fit.covariance), -hessian, rtol=1e-8, atol=1e-7)


def test_sandwich_and_outer_product_equal_scores_from_the_public_methods(fit):
    point, rebuild = ravel_pytree(fit.model)

    def terms(x):
        logs = jnp.log(rebuild(x).intensity(EVENTS, EVENTS.times))
        masses = rebuild(x).compensator(EVENTS, np.append(EVENTS.times, EVENTS.end))
        return jnp.append(logs, 0.0) - jnp.diff(masses, prepend=0.0)

    scores = jax.jit(jax.jacfwd(terms))(point)
    outer = scores.T @ scores
    forms = {
        "outer-product": np.linalg.inv(outer),
        "sandwich": fit.covariance @ outer @ fit.covariance,
    }
    for form, wanted in forms.items():
        np.testing.assert_allclose(
            hj.fit(hj.Hawkes(), EVENTS, covariance=form).covariance, wanted, rtol=1e-7
        )


def test_the_mean_rate_has_the_delta_methods_error(fit):
    baseline, weight, _ = fit.params.values()
    slope = np.array([1 / (1 - weight), baseline / (1 - weight) ** 2, 0])
    np.testing.assert_allclose(fit.stderr["mean_rate"], np.sqrt(slope @ fit.covariance @ slope))
    np.testing.assert_allclose(fit.stderr["branching_ratio"], fit.stderr["kernel.weight"])


@pytest.mark.parametrize("name", ["baseline", "kernel.decay", "branching_ratio"])
def test_a_profile_ends_where_the_deviance_reaches_its_quantile(fit, name):
    for end in hj.profile(fit, EVENTS, name):
        held = {name.replace("branching_ratio", "kernel.weight"): end}
        deviance = 2 * (fit.log_likelihood - hj.fit(hj.Hawkes(), EVENTS, fixed=held).log_likelihood)
        np.testing.assert_allclose(deviance, stats.chi2.ppf(0.95, 1), rtol=1e-3)


@pytest.mark.slow
def test_intervals_cover_as_stated():
    fits = [hj.fit(hj.Hawkes(), path) for path in hj.simulate(TRUTH, 2000.0, paths=600)]
    for name, truth in {
        "baseline": 1,
        "kernel.weight": 0.5,
        "kernel.decay": 2,
        "mean_rate": 2,
    }.items():
        low, high = np.array([fit.interval(name) for fit in fits]).T
        assert (
            abs(np.mean((low < truth) & (truth < high)) - 0.95) < 3.5 * (0.95 * 0.05 / 600) ** 0.5
        )


def warned(message, model, events, **options):
    with pytest.warns(hj.HawkesWarning, match=message):
        result = hj.fit(model, events, **options)
    assert any(message in text for text in result.warnings)
    return result


def test_no_convergence():
    result = warned(
        "Not converged",
        hj.Hawkes(9.0, hj.Exponential(0.1, 90.0)),
        EVENTS,
        max_steps=1,
        search=False,
    )
    assert not result.converged
    assert np.isnan(list(result.stderr.values())).all()


def test_a_zero_weight_is_on_the_boundary_and_its_decay_is_not_identified():
    events = hj.Events(np.arange(1.0, 200), end=200.0)
    result = warned("boundary", hj.Hawkes(), events)
    assert result.params["kernel.weight"] == 0
    assert result.table()["remark"].tolist()[:3] == ["", "boundary", "not identified"]
    assert np.isnan([result.stderr["kernel.weight"], result.stderr["kernel.decay"]]).all()


def test_noise_gives_no_error_bar_on_a_decay():
    fits = [hj.fit(hj.Hawkes(), path) for path in hj.simulate(hj.Poisson(1.0), 500.0, paths=20)]
    assert sum(np.isfinite(fit.stderr["kernel.decay"]) for fit in fits) <= 1


def test_a_type_with_no_events(fit):
    events = EVENTS.replace(types=EVENTS.types, labels=["seen", "never"], n_types=None)
    result = warned("Not identified", hj.Hawkes(), events)
    np.testing.assert_allclose(result.log_likelihood, fit.log_likelihood)
    np.testing.assert_allclose(
        result.stderr["kernel.decay[0,0]"], fit.stderr["kernel.decay"], rtol=1e-4
    )
    assert result.params["baseline[never]"] == 0


def test_an_explosive_fit_says_so_and_can_be_held_stationary():
    events = hj.simulate(hj.Hawkes(1.0, hj.Exponential(1.3, 1.0)), 18.0)
    free = warned("1 or more", hj.Hawkes(), events)
    held = warned("stationary=True holds", hj.Hawkes(), events, stationary=True)
    assert (free.stationary, held.stationary, held.converged) == (False, True, True)
    at_one = hj.fit(hj.Hawkes(), events, fixed={"kernel.weight": 1.0})
    np.testing.assert_allclose(held.log_likelihood, at_one.log_likelihood, atol=1e-4)


@pytest.mark.parametrize("ties", ["keep", "jitter"])
def test_a_coarse_clock(ties):
    events = EVENTS.replace(times=np.floor(EVENTS.times * 2) / 2)
    result = warned("too coarse", hj.Hawkes(), events, ties=ties)
    assert f"{len(events) - len(set(events.times))} events share a timestamp" in result.summary()


def test_intervals_stay_inside_the_domain():
    result = hj.fit(
        hj.Hawkes(kernel=hj.Exponential(decay=2.0)), hj.simulate(TRUTH, 12.0), fixed="kernel.decay"
    )
    assert result.params["kernel.weight"] < 4 * result.stderr["kernel.weight"]
    assert result.interval("kernel.weight", 0.9999)[0] == 0
    assert result.interval("mean_rate", 0.9999)[0] > 0


def test_compare_ranks_fits_of_the_same_events_only(fit):
    table = hj.compare({"flat": hj.fit(hj.Poisson(), EVENTS), "excited": fit})
    assert table["delta_aic"]["excited"] == 0 < table["delta_aic"]["flat"]
    with pytest.raises(hj.InputError, match="different events"):
        hj.compare([fit, hj.fit(hj.Poisson(), EVENTS.replace(start=1.0))])


def test_labels_stay_text_in_a_summary():
    events = hj.Events([1.0, 2.0], ["<b>x</b>", "\x1b[2J"], end=3.0)
    summary = hj.fit(hj.Poisson(), events).summary()
    assert "&lt;b&gt;x" in summary._repr_html_()
    assert "<b>x" not in summary._repr_html_()
    assert "\x1b" not in summary


HEAVY = hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.1, 1.5))


@pytest.mark.slow
def test_intervals_beside_a_value_on_its_bound_cover_or_are_withheld():
    """Most such fits have an exponent at one of its limits, with which weight and scale move."""
    covered, dependent = [], []
    for path in hj.simulate(HEAVY, 250.0, paths=100):
        fit = hj.fit(hj.Hawkes(kernel=hj.PowerLaw()), path)
        table = fit.table()
        if table["remark"]["kernel.exponent"] != "boundary":
            continue
        for name, true in {"kernel.weight": 0.3, "kernel.scale": 0.1}.items():
            low, high = fit.interval(name)
            covered += [low <= true <= high] * bool(np.isfinite(high))
        if table["remark"]["kernel.weight"] == "depends on a bound":
            dependent.append((fit, path))
    assert len(dependent) >= 10
    assert stats.binom.cdf(sum(covered), len(covered), 0.95) > 1e-3
    fit, path = max(dependent, key=lambda x: x[0].params["kernel.weight"])
    assert any("hj.profile" in text and "depend on a parameter" in text for text in fit.warnings)
    assert np.isnan(fit.stderr["branching_ratio"])
    low, high = hj.profile(fit, path, "kernel.weight")
    assert low < 0.3 < 10 < fit.params["kernel.weight"] < high


def test_an_error_that_depends_on_a_bound_is_withheld_and_a_profile_serves():
    """With beta on 0, omega looks well known, though beta could be 0.5 and omega far lower."""
    paths = hj.simulate(hj.ACD(0.4, 0.1, 0.5), 400.0, paths=16)
    fits = ((hj.fit(hj.ACD(), path), path) for path in paths)
    fit, path = next(x for x in fits if x[0].params["beta"] == 0 < x[0].params["alpha"])
    assert fit.table()["remark"]["omega"] == "depends on a bound"
    assert np.isnan([fit.stderr["omega"], fit.stderr["persistence"]]).all()
    low, _ = hj.profile(fit, path, "omega")
    held = hj.fit(hj.ACD(), path, fixed={"beta": 0})
    assert low < held.params["omega"] - 4 * held.stderr["omega"]


def test_a_weight_on_zero_leaves_the_errors_of_the_rest():
    truth = hj.Hawkes(1.0, hj.Exponential(np.diag([0.5, 0.5]), 2.0))
    template = hj.Hawkes(kernel=hj.Exponential(decay=np.ones((2, 1))))
    fits = (hj.fit(template, path) for path in hj.simulate(truth, 1500.0, paths=8))
    fit = next(x for x in fits if (x.params["kernel.weight"] == 0).any())
    assert (np.diag(fit.stderr["kernel.weight"]) > 0).all()
    assert (fit.stderr["baseline"] > 0).all()

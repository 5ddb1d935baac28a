"""The likelihood of ETAS in space against its formula, and fits against the truth."""

import jax
import numpy as np
import plain_etas as plain
import pytest
from assertions import assert_curvature, assert_mean
from numpy.testing import assert_allclose
from plain_etas import BOX, GAUSSIAN, QUAKES
from scipy import stats
from zoo import CASES, assert_recovered

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood import pairs
from hawkes_jax.parameters import flatten, unflatten


def catalogue(seed, count=150):
    """With history, ties, two large shocks, and events outside the box."""
    random = np.random.default_rng(seed)
    times = np.sort(np.r_[random.uniform(0, 40, count - 50), 20 + random.exponential(0.3, 50)])
    marks = 3 + np.floor(random.exponential(4.3, count)).clip(0, 25) / 10
    times[41], marks[times.searchsorted([4.9, 20.0])] = times[40], [6.5, 6.8]
    places = random.uniform([-1, -1], [11, 7], (count, 2))
    return hj.Events(times, marks=marks, start=5.0, end=41.0, locations=places, region=BOX)


def test_the_log_likelihood_equals_the_double_sum():
    events, other = catalogue(0), catalogue(1, 90)
    assert 0 < plain.in_the_box(events).sum() < len(events)
    wanted = [plain.log_likelihood(GAUSSIAN, x) for x in (events, other)]
    assert_allclose(GAUSSIAN.log_likelihood(events), wanted[0], rtol=1e-7)
    assert_allclose(GAUSSIAN.log_likelihood([events, other]), sum(wanted), rtol=1e-7)


@pytest.mark.slow
def test_the_intensity_the_compensator_and_the_plane():
    events, at = catalogue(0), np.array([5.0, 20.01, 20.01, 7.0, 45.0])
    assert_allclose(GAUSSIAN.intensity(events, at), plain.ground(GAUSSIAN, events, at), rtol=1e-5)
    masses = plain.ground(GAUSSIAN, events, at, True)
    assert_allclose(GAUSSIAN.compensator(events, at), masses - masses[0], rtol=1e-5, atol=1e-9)
    flat = GAUSSIAN.rebuilt(integrate="plane")
    assert_allclose(flat.log_likelihood(events), plain.log_likelihood(flat, events), rtol=1e-12)


@pytest.mark.slow
def test_gradients_and_hessians_equal_differences():
    marks, kernel = hj.Marks(1.2, plain.LAW), hj.TaperedOmori(0.05, 0.02, 0.9, 9.0)
    given = {"marks": marks, "region": BOX, "incompleteness": hj.Incompleteness(3.5)}
    steps = hj.PiecewiseConstant([15.0], [1.0, 2.0])
    model = hj.ETAS(steps, kernel, hj.SpatialPowerLaw(0.3, 1.6, 0.5), **given)
    assert_curvature(model, model.realisations([catalogue(0), catalogue(1, 90)]))

    def height(point):
        return unflatten(GAUSSIAN, point).log_likelihood(catalogue(0))

    point = np.asarray(flatten(GAUSSIAN))
    high, low = (
        np.array([plain.log_likelihood(unflatten(GAUSSIAN, x), catalogue(0)) for x in points])
        for points in (point + np.diag(1e-6 * point), point - np.diag(1e-6 * point))
    )
    assert_allclose(jax.grad(height)(point), (high - low) / (2e-6 * point), rtol=1e-4)


@pytest.mark.slow
def test_with_missed_events_it_equals_the_sum_over_the_thresholds_steps():
    rule = hj.Incompleteness(offset=3.0)
    model = hj.ETAS(1.5, GAUSSIAN.kernel, GAUSSIAN.space, marks=GAUSSIAN.marks, incompleteness=rule)
    every = catalogue(0)
    events = rule(every)
    assert len(events) < len(every) - 30
    wanted = plain.incomplete_log_likelihood(GAUSSIAN, events, 3.0)
    assert_allclose(model.log_likelihood(events), wanted, rtol=0, atol=1e-4)
    assert_allclose(model.log_likelihood(every), wanted, rtol=0, atol=1e-4)
    found = hj.diagnose(model, events)  # its compensator is computed in another way
    assert_allclose(found.residuals.sum() + found.unfinished[0], model.compensator(events, 41.0))
    times = events.times[plain.in_the_box(events) & (events.times >= 5)]
    logs = np.log(model.intensity(events, times)).sum()
    assert_allclose(found.temporal_score * len(times), logs - model.compensator(events, 41.0))
    in_time = hj.ETAS(1.5, GAUSSIAN.kernel, None, marks=GAUSSIAN.marks, incompleteness=rule)
    events = events.replace(region=None)
    logs = np.log(in_time.intensity(events, events.times[events.times >= 5])).sum()
    wanted = logs - in_time.compensator(events, 41.0)
    assert_allclose(in_time.log_likelihood(events), wanted, rtol=0, atol=1e-3)


def test_sampled_sources_are_unbiased_and_drop_no_pair():
    random = np.random.default_rng(0)
    times, marks = np.sort(random.uniform(0, 99, 1500)), 3 + random.exponential(0.43, 1500)
    places = random.uniform(0, 6, (30, 2)).repeat(50, 0) + random.normal(0, 0.1, (1500, 2))
    events = hj.Events(times, marks=marks, locations=random.permutation(places), region=BOX)
    sample, targets = Sample([events]), np.arange(1500)
    sources, weights = (
        x.transpose(0, 2, 1).reshape(-1, 48)[:1500]
        for x in pairs.pairs_of(sample, targets, 48).sampled
    )
    assert (sources < targets[:, None])[weights > 0].all()
    assert np.sort(sources[40][weights[40] == 1]).tolist() == list(range(40))
    assert_mean(weights[100:].sum(1) / targets[100:], 1.0)  # the flattest kernel of all
    terms = plain.terms(GAUSSIAN, events) + 1e-4 * np.tri(1500, k=-1)
    ratios = (np.take_along_axis(terms, sources, 1) * weights).sum(1)[100:] / terms.sum(1)[100:]
    assert_mean(ratios, 1.0)


@pytest.mark.slow
def test_a_fit_on_sampled_pairs_is_near_the_exact_one_and_states_its_error(monkeypatch):
    events, template = hj.simulate(QUAKES, 1000.0), hj.ETAS(kernel=hj.PowerLaw())
    exact = hj.fit(template, events)
    assert_recovered(exact, QUAKES)
    monkeypatch.setattr(pairs, "_FEW", 0)
    monkeypatch.setattr(pairs, "_FINE", 96)
    staged = hj.fit(template, events)
    assert_allclose(staged.log_likelihood, exact.log_likelihood, rtol=0, atol=1e-6)
    monkeypatch.setattr(pairs, "_MOST", 0)
    sampled = hj.fit(template, events)
    (warning,) = sampled.warnings
    stated = float(warning.partition("off by about ")[2].split(". ")[0])
    assert 0 < abs(sampled.log_likelihood - exact.log_likelihood) < 4 * stated < 4
    assert all(
        abs(sampled.params[x] - exact.params[x]) < 0.1 * exact.stderr[x] for x in exact.params
    )
    found, wanted = (
        hj.decluster(x, events, trees=1).immigrant
        for x in (sampled, exact.model.rebuilt(exact=True))
    )
    assert np.nanmean(np.abs(found - wanted)) < 0.005
    assert not hj.fit(template, events, exact=True).warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["exponential", *(pytest.param(x, marks=pytest.mark.exhaustive) for x in list(CASES)[1:])],
)
def test_without_marks_any_kernel_is_recovered_from_nothing(name):
    """In metres and with a small kernel, so that the usual starts would be far off."""
    city, space = hj.Region("5e5,4e6 5.2e5,4e6 5.1e5,4.02e6"), hj.SpatialGaussian(d=150.0**2)
    truth = hj.ETAS(1.0, CASES[name].kernel, space, marks=None, region=city)
    template = hj.ETAS(None, CASES[name].template, hj.SpatialGaussian(), marks=None)
    assert_recovered(hj.fit(template, hj.simulate(truth, 600.0)), truth)


@pytest.mark.slow
def test_a_smoothed_background_is_the_fixed_point_of_its_formula():
    events = hj.simulate(GAUSSIAN, 70.0).replace(start=10.0)
    template = hj.ETAS(None, hj.PowerLaw(), hj.SpatialGaussian(), background=hj.Smoothed(0.5))
    fit = hj.fit(template, events)
    model, weights = fit.model, fit.model.background.weights
    squares = ((events.locations[:, None] - events.locations[None]) ** 2).sum(2)
    variances = np.maximum(np.sort(squares, 1)[:, 5], 0.25)
    u = np.exp(-squares / (2 * variances)) / (2 * np.pi * variances) @ weights
    own = model.baseline * u / (weights @ plain.gaussian_masses(events.locations, variances))
    rates = own + plain.terms(model, events).sum(1)
    assert_allclose(weights, own / rates, atol=2e-4)
    logs = np.log(rates[plain.in_the_box(events) & (events.times >= 10)]).sum()
    mass = np.diff(plain.ground(model, events, [10.0, 70.0], True))[0]
    assert_allclose(fit.log_likelihood, logs - mass, rtol=1e-6)
    drawn = model.background.draw(BOX, 20_000, np.random.default_rng(0))
    left = stats.norm.cdf(np.array([[0], [4]]), events.locations[:, 0], variances**0.5)
    up = stats.norm.cdf(np.array([[0], [6]]), events.locations[:, 1], variances**0.5)
    share = (np.diff(left, axis=0) * np.diff(up, axis=0))[0] @ weights / model.background.total
    assert_mean(drawn[:, 0] < 4, share)


@pytest.mark.slow
def test_locations_that_repeat_get_a_warning():
    events = hj.simulate(GAUSSIAN, 70.0)
    rounded = events.replace(locations=np.round(events.locations / 2) * 2)
    fit = hj.fit(hj.ETAS(None, hj.PowerLaw(), hj.SpatialGaussian()), rounded)
    assert any("repeat an earlier location" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda x: hj.fit(hj.ETAS(), x.replace(locations=None, region=None)), "space=None"),
        (lambda x: hj.fit(hj.ETAS(), x.replace(types=np.arange(150) % 2, n_types=2)), "one type"),
        (lambda x: hj.fit(hj.Hawkes(), x), "lie outside the region"),
        (lambda x: QUAKES.log_likelihood(x), "must share one region"),
        (
            lambda x: hj.fit(hj.ETAS(), x.replace(locations=x.locations + 99)),
            "No event lies inside",
        ),
        (lambda x: hj.simulate(GAUSSIAN.rebuilt(region=None), 1.0), "Give it region="),
        (lambda x: hj.simulate(GAUSSIAN.rebuilt(background=hj.Smoothed()), 1.0), "no events yet"),
        (lambda x: hj.simulate(GAUSSIAN, 1.0, method="ogata"), "sum over pairs"),
        (lambda x: hj.simulate(GAUSSIAN, 1.0, capacity=64), "sum over pairs"),
        (lambda x: hj.pad([x]), "A Padded has no locations"),
        (lambda x: hj.ETAS(space=hj.Exponential()), "space must be"),
        (lambda x: hj.ETAS(space=GAUSSIAN.space, marks=None), "size grow with the mark"),
        (lambda x: hj.ETAS(marks=hj.Marks(), incompleteness=hj.Incompleteness()), "needs hj.Marks"),
        (lambda x: hj.ETAS(space=None, background=hj.Smoothed()), "needs a spatial kernel"),
        (lambda x: hj.Smoothed(min_bandwidth=0), "above 0"),
        (lambda x: hj.select(x, [hj.Hawkes(), hj.ETAS()]), "sum over pairs"),
    ],
)
def test_a_refusal_names_its_cause(call, cause):
    with pytest.raises(hj.InputError, match=cause):
        call(catalogue(0))


def test_times_alone_are_not_compared_with_times_and_locations():
    from hawkes_jax.models.base import require_comparable

    with pytest.raises(hj.InputError, match="scores times and locations"):
        require_comparable([GAUSSIAN, hj.Hawkes()])
    events = catalogue(0).replace(region=None)
    assert hj.Poisson(2.0).realisations(events)[0].locations is None


@pytest.mark.slow
@pytest.mark.exhaustive
def test_intervals_cover_and_the_correction_removes_the_bias_of_missed_events():
    truth = QUAKES.rebuilt(kernel=hj.PowerLaw(0.12, 0.001, 1.2), marks=hj.Marks(1.9, plain.LAW))
    marks, rule = hj.Marks(law=hj.GutenbergRichter(3.0, maximum=7.0)), hj.Incompleteness(3.5)

    def table(observe, correction):
        model = hj.ETAS(kernel=hj.PowerLaw(), marks=marks, incompleteness=correction)
        found = hj.study(truth, 500.0, paths=150, model=model, observe=observe)
        return found.table().set_index("parameter")

    whole, naive, corrected = table(None, None), table(rule, None), table(rule, rule)
    assert (np.abs(whole["coverage"] - 0.95) < 4 * (0.95 * 0.05 / 150) ** 0.5).all()
    for name in "marks.alpha", "kernel.scale":
        assert abs(naive["mean_bias"][name]) > 4 * naive["mean_bias_error"][name]
        assert abs(corrected["mean_bias"][name]) < abs(naive["mean_bias"][name]) / 3

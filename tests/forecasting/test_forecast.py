import pickle
from pathlib import Path

import numpy as np
import pytest
from assertions import assert_mean
from scipy import stats
from shared import data

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.forecasting.arguments import drawn_models

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
PAST = hj.Events([0.5, 1.2, 1.3, 3.9, 4.0])
NOTHING = hj.Events([])


def test_mean_counts_and_the_chance_of_any_match_the_closed_forms():
    result, pending = hj.forecast(MODEL, PAST, 2.0, paths=8000), np.exp(2 * (PAST.times - 4)).sum()
    times = np.linspace(0, 2, 33)[1:]
    assert_mean(result.running[:, :, 0], 2 * times + (1 + pending - 2) * -np.expm1(-times))
    none = np.exp(-2 + 0.5 * pending * np.expm1(-4))
    assert abs(1 - result.probability() - none) < 4 * (none / 8000) ** 0.5
    assert (result.uncertain, result.warnings, result.start) == (False, (), 4.0)


def test_poisson_counts_have_poisson_quantiles_type_by_type():
    result = hj.forecast(hj.Poisson([1.0, 3.0], labels=["a", "b"]), NOTHING, 2.0, paths=8000)
    assert_mean(result.counts_by_type, [2, 6])
    assert result.interval(0.8, type="b") == stats.poisson.interval(0.8, 6)
    assert result.quantile([0.25, 0.5]).tolist() == stats.poisson.ppf([0.25, 0.5], 8).tolist()
    assert abs(result.probability(3, type=0) - stats.poisson.sf(2, 2)) < 4 * 0.5 / 8000**0.5


@pytest.mark.slow
def test_a_fit_adds_its_own_uncertainty():
    """From n events in a time T, a forecast over T has the variance n + n."""
    events = hj.Events(np.linspace(0.5, 99.5, 100), end=100.0)
    fit = hj.fit(hj.Poisson(), events)
    for source, variance in ((fit, 200), (fit.model, 100)):
        result = hj.forecast(source, events, 100.0)
        assert_mean((result.counts - 100.0) ** 2, variance)
        assert result.uncertain == (source is fit)


@pytest.mark.slow
def test_the_chance_of_a_large_mark_is_that_of_a_thinned_process():
    law, chance = hj.GutenbergRichter(3.0, 1.0, maximum=7.0), 1 - np.exp(-50 * 0.0099 / 0.9999)
    inert = hj.Hawkes(5.0, hj.Exponential(0.0, 1.0), marks=hj.Marks(1.0, law))
    given = hj.forecast(hj.Poisson(5.0), NOTHING, 10.0, marks=law)
    for result in (given, hj.forecast(inert, NOTHING, 10.0)):
        assert abs(result.probability(mark=5) - chance) < 4 * 0.5 / 2000**0.5
        with pytest.warns(hj.HawkesWarning, match="stops at 7"):
            assert result.probability(mark=7.5) == 0


def test_paths_that_run_away_are_counted_and_named():
    with pytest.warns(hj.HawkesWarning, match="ran away"):
        result = hj.forecast(hj.Hawkes(1.0, hj.Exponential(2.0, 2.0)), PAST, 2.0, max_events=300)
    assert 0 < result.complete.mean() < 1
    assert ((result.counts == 300) == ~result.complete).all()


def test_a_list_gives_a_list_and_a_path_does_not_depend_on_their_number():
    first, second = hj.forecast(MODEL, [PAST, PAST], 2.0)
    assert (first.counts != second.counts).any()
    assert (hj.forecast(MODEL, PAST, 2.0, paths=300).counts == first.counts[:300]).all()


def test_the_fan_chart_ends_at_the_interval():
    result = hj.forecast(MODEL, PAST, 2.0)
    ax = result.plot()
    assert ax.lines[0].get_xydata()[-1].tolist() == [2.0, result.quantile(0.5)]
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == result.interval(0.95)[1]


def test_a_forecast_is_saved_and_pickled(tmp_path):
    result = hj.forecast(MODEL, PAST, 2.0)
    hj.save(result, tmp_path / "forecast.json")
    for copy in (hj.load(tmp_path / "forecast.json"), pickle.loads(pickle.dumps(result))):
        assert copy.summary() == result.summary()
    assert hj.load(Path(__file__).parent / "samples" / "v1_forecast.json").counts.shape == (4,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hj.forecast(MODEL, PAST, 0.0), "positive length"),
        (lambda: hj.forecast(MODEL, PAST, np.inf), "finite"),
        (lambda: hj.forecast(MODEL, PAST, 1e12), "Lower horizon"),
        (lambda: hj.forecast(MODEL, PAST, 1e-9, paths=10**9), "Lower paths"),
        (lambda: hj.forecast(MODEL, PAST, 2.0, paths=0), "whole number"),
        (lambda: hj.forecast(MODEL, PAST, 2.0, marks=hj.GutenbergRichter()), "no marks"),
        (lambda: hj.forecast(MODEL, PAST, 2.0).probability(mark=5), "no marks"),
        (lambda: hj.forecast(MODEL, PAST, 2.0).quantile(0.5, type="a"), "no type 'a'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hj.InputError, match=message):
        call()


@pytest.mark.slow
def test_intervals_cover_what_then_happens():
    """Counts are whole, so an interval's own paths say how much more than 80% it should hold."""
    excess = []
    for seed, path in enumerate(hj.simulate(MODEL, 30.0, paths=400, method="cluster")):
        recent = path.times[path.times < 20][-8:]
        result = hj.forecast(MODEL, hj.Events(recent, end=20.0), 10.0, paths=256, seed=seed)
        (low, high), count = result.interval(0.8), np.sum(path.times >= 20)
        stated = np.mean((low <= result.counts) & (result.counts <= high))
        assert 0.8 <= stated < 0.9
        excess.append((low <= count <= high) - stated)
    assert_mean(excess, 0.0)


@pytest.mark.slow
def test_a_week_of_aftershocks_from_their_first_day():
    events = hj.read_events(
        data("miyagi_2003/events.csv"),
        time="time",
        mark="magnitude",
        where="magnitude >= 2.5",
        start=0.01,
        end=1.0,
    )
    etas = hj.Hawkes(kernel=hj.PowerLaw.raw(), marks=hj.Marks(law=hj.GutenbergRichter()))
    fit = hj.fit(etas, events, fixed={"baseline": 0})
    known = hj.forecast(fit.model, events, 7.0, paths=256)
    large = 10 ** (-2.5 * fit.model.marks.law.b) - 10 ** (-3.8 * fit.model.marks.law.b)
    assert abs(known.probability(mark=5) - np.mean(1 - (1 - large) ** known.counts)) < 0.1
    low, high = known.interval()
    assert low < 204 < high  # the number that came
    models, reasons = drawn_models(fit, Sample([events]), 200, 0)
    assert "normal approximation is poor" in reasons[-1]
    assert min(x.log_likelihood(events) for x in models[:20]) > fit.log_likelihood - 20


@pytest.mark.slow
def test_a_posterior_adds_its_own_uncertainty():
    events = hj.Events(np.linspace(0.5, 99.5, 100), end=100.0)
    posterior = hj.posterior(hj.Poisson(), events, method="laplace")
    result, means = hj.forecast(posterior, events, 100.0), 100 * posterior.draws["baseline"]
    assert_mean((result.counts - means.mean()) ** 2, means.mean() + means.var())
    assert hj.diagnose(posterior, events).kind == "in-sample"


def test_a_chance_that_no_path_shows_has_a_bound():
    """The rule of three: none in n trials leaves a chance of up to about 3 / n."""
    rare = hj.forecast(hj.Poisson(1e-9), NOTHING, 1.0, paths=2000)
    assert "< 0.0015" in rare.summary()
    with pytest.warns(hj.HawkesWarning, match="None of the 2,000 paths.*< 0.0015"):
        assert rare.probability() == 0
    assert "> 0.9985" in hj.forecast(hj.Poisson(30.0), NOTHING, 1.0, paths=2000).summary()

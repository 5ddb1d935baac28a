"""Simulating, declustering, testing and forecasting in space, against the formula."""

import io

import numpy as np
import pandas as pd
import plain_etas as plain
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from plain_etas import BOX, GAUSSIAN, QUAKES
from scipy import stats
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.events.events import Clock

RARE = 1e-4


@pytest.fixture(scope="module")
def paths():
    return hj.simulate(GAUSSIAN, 60.0, paths=16)


@pytest.mark.slow
def test_children_fall_as_the_kernel_says_and_immigrants_evenly(paths):
    levels, immigrants = [], []
    for k, events in enumerate(paths):
        parents = paths.parents(k)
        steps = (events.locations - events.locations[parents])[parents >= 0]
        levels.append(steps / np.sqrt(plain.sizes(GAUSSIAN, events))[parents[parents >= 0], None])
        immigrants.append(events.locations[parents < 0] / [plain.WIDTH, plain.HEIGHT])
    for column in np.concatenate(levels).T:
        assert stats.kstest(column, "norm").pvalue > RARE
    for column in np.concatenate(immigrants).T:
        assert stats.kstest(column, "uniform").pvalue > RARE
    assert_array_equal(hj.simulate(GAUSSIAN, 60.0, paths=3)[2].locations, paths[2].locations)
    later = hj.simulate(GAUSSIAN, 70.0, history=paths[0])
    assert_array_equal(later.locations[: len(paths[0])], paths[0].locations)


@pytest.mark.slow
def test_parents_have_the_shares_of_their_terms(paths):
    both = [paths[0].replace(start=9.0), paths[1]]
    for events, found in zip(both, hj.decluster(GAUSSIAN, both, trees=400), strict=True):
        terms, scored = (
            plain.terms(GAUSSIAN, events),
            plain.in_the_box(events) & (events.times >= events.start),
        )
        rates = 1.5 / BOX.area + terms.sum(1)
        shares = (terms / rates[:, None])[scored]
        assert_allclose(found.immigrant, np.where(scored, 1.5 / BOX.area / rates, np.nan))
        assert_allclose(found.likely_probabilities[scored], -np.sort(-shares)[:, :3], atol=1e-15)
        likeliest = (found.parents[:, scored] == shares.argmax(1)).sum(1)
        assert_mean(likeliest, shares.max(1).sum())
        assert (found.parents[:, ~scored] == -1).all()


@pytest.mark.slow
def test_the_scores_split_and_the_spatial_tests_have_their_level_and_power(paths):
    events = paths[0].replace(start=9.0)
    found, times = hj.diagnose(GAUSSIAN, events), events.times[plain.in_the_box(events)]
    times = times[times >= 9]
    logs = np.log(plain.ground(GAUSSIAN, events, times)).sum()
    mass = np.diff(plain.ground(GAUSSIAN, events, [9.0, 60.0], True))[0]
    assert_allclose(found.temporal_score, (logs - mass) / len(times), rtol=1e-5)
    total = found.temporal_score + found.spatial_score
    assert_allclose(total, plain.log_likelihood(GAUSSIAN, events) / len(times), rtol=1e-6)
    assert abs(found.space.cells[1].sum() - mass) < 4 * mass / 20_000**0.5
    assert len(found.plot().axes) > 16

    many = hj.simulate(GAUSSIAN, 60.0, paths=100, seed=1)
    tests = [hj.diagnose(GAUSSIAN, x, seed=k).tests for k, x in enumerate(many)]
    for name in "cells", "distances":
        assert stats.kstest([x[name].p_value for x in tests], "uniform").pvalue > RARE
    narrow = GAUSSIAN.rebuilt(space=hj.SpatialGaussian(d=0.05, gamma=0.7))
    assert "other distances" in hj.diagnose(narrow, list(paths)[:1]).verdict
    squeezed = paths[0].replace(locations=paths[0].locations * [0.5, 1])
    assert "--background smoothed" in hj.diagnose(GAUSSIAN, squeezed).verdict


@pytest.mark.slow
def test_a_forecasts_map_and_numbers_are_the_intensitys(tmp_path):
    """Small events have almost no children here, so the past alone sets the expected map."""
    model = GAUSSIAN.rebuilt(kernel=hj.PowerLaw(1e-5, 0.02, 1.4), marks=hj.Marks(2.0, plain.LAW))
    model = model.rebuilt(space=hj.SpatialGaussian(d=1.0, gamma=0.0))
    past = hj.Events([0.0], marks=[10.0], end=0.0, locations=[(0.5, 3.0)])
    found = hj.forecast(model, past, 2.0, paths=2000)
    children = plain.omori_integral(model, 2.0) * np.exp(14.0)
    edges, up = np.arange(0, 11, 2), np.diff(stats.norm.cdf(np.arange(0, 7, 2), 3))
    wanted = 3 / 15 + children * np.outer(np.diff(stats.norm.cdf(edges, 0.5)), up)
    x, _, cells = found.map(cell=2.0)
    assert_array_equal(x, edges)
    assert (np.abs(cells - wanted) < 4 * (wanted / 2000) ** 0.5).all()
    assert_mean(found.counts, wanted.sum())
    large = np.add.reduceat(
        found.catalogues.marks >= 4 - 1e-9, np.cumsum(found.counts) - found.counts
    )
    assert_mean(large, found.expected(4.0))
    assert_allclose(found.map(cell=2.0, mark=4.0)[2].sum(), found.expected(4.0))
    assert found.plot_map(mark=5).get_xlabel() == "x"
    with pytest.raises(hj.InputError, match="need longitudes"):
        found.write_catalogues(tmp_path / "none.csv")


@pytest.mark.slow
def test_a_forecast_counts_the_children_of_missed_events():
    rule, law = hj.Incompleteness(3.0), plain.LAW
    truth = hj.ETAS(0.1, hj.PowerLaw(0.45, 0.01, 1.2), None, marks=hj.Marks(1.0, law))
    shock = hj.Events([0.0], marks=[6.0], end=0.0)
    pasts = hj.simulate(truth, 0.3, history=shock, paths=200)
    corrected = hj.ETAS(0.1, truth.kernel, None, marks=truth.marks, incompleteness=rule)

    def amounts(model, events):
        (events,) = model.realisations(events)
        return np.exp(model.with_the_missed(events).marks - 3).sum()

    whole = np.array([amounts(truth, x) for x in pasts])
    seen = np.array([[amounts(model, rule(x)) for x in pasts] for model in (truth, corrected)])
    assert (whole - seen[0]).mean() > 4 * stats.sem(whole - seen[0])
    assert_mean(whole - seen[1], 0.0)


def test_catalogues_are_written_in_pycseps_form(tmp_path):
    from hawkes_jax.forecasting.catalogues import joined

    none = np.zeros(0), np.zeros(0), np.zeros((0, 2))
    some = np.array([0.5, 1.25]), np.array([3.0, 4.1]), np.array([[181.0, -20.5], [179.0, -21.0]])
    clock = Clock("d", int(np.datetime64("2020-02-28", "ns").astype(int)))
    joined(QUAKES.region, [none, some, none]).write(tmp_path / "paths.csv", clock)
    assert (tmp_path / "paths.csv").read_text().splitlines() == [
        "lon,lat,mag,time_string,depth,catalog_id,event_id",
        ",,,,,0,",
        "-179,-20.5,3,2020-02-28T12:00:00.000000,0,1,0",
        "179,-21,4.1,2020-02-29T06:00:00.000000,0,1,1",
        ",,,,,2,",
    ]


def test_the_stored_fit_has_its_background_and_region():
    fit = hj.load(ROOT / "tests/earthquakes/samples/v2_etas_fit.json")
    assert fit.model.region == QUAKES.region
    assert fit.model.incompleteness.b == fit.model.marks.law.b
    assert (
        len(fit.model.background.weights) == fit.n_events + fit.data.n_outside + fit.data.n_hidden
    )


@pytest.mark.slow
def test_the_commands_go_from_a_catalogue_to_a_forecast_map(run, as_json, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    corners = "10.2,40 14,40 14,43 12,44 10.2,43"
    events = hj.simulate(QUAKES, 120.0).replace(region=hj.Region(corners, geographic=True))
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(events.times, "D")
    rows = pd.DataFrame({"place": "=A1", "time": stamps, "mag": events.marks})
    rows[["lon", "lat"]] = events.locations
    small = rows[:60].assign(mag=2.5, time=stamps[:60] + pd.Timedelta("1h"))
    pd.concat([rows, small])[::-1].to_csv("quakes.csv", index=False)
    flags = "--model", "etas", "--kernel", "power-law", "--mark", "mag", "--unit", "d"
    flags += "--longitude", "lon", "--latitude", "lat", "--region", corners
    flags += "--min-magnitude", "auto", "--start", "2020-01-01", "--end", "2020-04-30"
    found = as_json("fit", "quakes.csv", *flags, "--out", "fit.json", "--report", "fit.html")
    fit = hj.fit(hj.ETAS(kernel=hj.PowerLaw()), events)
    assert_allclose(found["log_likelihood"], fit.log_likelihood, rtol=1e-7)
    weight, c, p = (fit.params[f"kernel.{x}"] for x in ("weight", "scale", "exponent"))
    assert_allclose(found["etas"]["K"], weight * (p - 1) * c ** (p - 1), rtol=1e-4)
    assert found["n_outside"] == len(events) - fit.n_events > 0
    page = (tmp_path / "fit.html").read_text()
    for text in (
        "λ(t, x) = μ u(x)",
        "Map",
        "Frequency and magnitude",
        "Rate after the largest shock",
    ):
        assert text in page
    assert "cannot be drawn" not in page

    table = pd.read_csv(io.StringIO(run("decluster", "quakes.csv", "--fit", "fit.json").out))
    families = hj.decluster(fit, events, trees=1)
    assert_allclose(table["lon"], events.locations[:, 0])
    assert_allclose(table["background_probability"], families.immigrant, atol=1e-4)
    assert table["parent_number"].fillna(-1).tolist() == families.likely_parents[:, 0].tolist()
    assert set(table["place"]) == {"'=A1"}

    saved = "quakes.csv", "--fit", "fit.json"
    outputs = "--map", "map.png", "--catalogues", "paths.csv", "--paths", 200, "--above", 7.5
    ahead = "--end", "2020-04-01", "--horizon", 10
    found = as_json("forecast", *saved, *ahead, *outputs, "--max-magnitude", 8)
    assert_allclose(len(pd.read_csv("paths.csv").dropna()), 200 * found["counts"]["mean"])
    b = fit.model.marks.law.b
    share = (10 ** (-4.5 * b) - 10 ** (-5.1 * b)) / (1 - 10 ** (-5.1 * b))
    assert_allclose(found["expected_above"]["7.5"], found["counts"]["mean"] * share, rtol=1e-5)
    coming = (events.times > 91) & (events.times <= 101) & events.region.holds(events.locations)
    assert found["observed"]["count"] == coming.sum()
    assert (tmp_path / "map.png").stat().st_size > 5000
    assert as_json("diagnose", *saved)["spatial_score"] < 0
    assert run("simulate", "fit.json", "--end", 9).out.startswith("time,longitude,latitude,mark")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--longitude x", "Locations need two columns"),
        ("--longitude x --y y", "Locations need two columns"),
        ("--region 0,0;1,0;1,1", "Locations need two columns"),
        ("--longitude y --latitude x", "'x' on line 2 is '100', which is not in degrees"),
        ("--background smoothed", "--background needs locations"),
        ("--x x --y y --min-bandwidth 2", "needs --background smoothed"),
        ("--x x --y y --model acd", "need a plain Hawkes model"),
        ("--x x --y y --model auto", "times alone"),
        ("--mark m --incompleteness", "does not apply to --model exp"),
        ("--mark m --model etas --incompleteness 4", "OFFSET,SLOPE"),
        ("--min-magnitude 3", "needs marks"),
        ("--mark m --min-magnitude high", "auto or a number"),
        ("--mark m --min-magnitude auto", "No threshold leaves"),
    ],
)
def test_bad_flags_name_their_cause(run, tmp_path, flags, cause):
    (tmp_path / "few.csv").write_text("time,x,y,m\n1,100,2,3\n2,101,3,4\n3,102,1,3\n")
    found = run("fit", tmp_path / "few.csv", "--time", "time", *flags.split())
    assert (found.status, cause in found.err) == (2, True), found.err

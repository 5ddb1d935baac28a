"""The flags that choose a kernel, a baseline, marks, a link or a penalty."""

import numpy as np
import pytest
from shared import data

import hawkes_jax as hj
from hawkes_jax.cli import _parser, source, templates
from hawkes_jax.events.sample import Sample


def estimates(found):
    return {name: x["estimate"] for name, x in found["parameters"].items()}


@pytest.mark.slow
def test_etas_and_omori(as_json):
    window = "--time", "time", "--where", "magnitude >= 2.5", "--start", 0.01, "--end", 18.68
    fit = "fit", data("miyagi_2003/events.csv"), *window
    found = as_json(*fit, "--model", "etas", "--mark", "magnitude", "--reference", 6.2)
    assert estimates(found)["kernel.k"] == pytest.approx(68.41617, 1e-4)
    assert (found["marks"]["threshold"], found["marks"]["step"]) == (2.5, 0.1)
    assert found["derived"]["branching_ratio_in_window"]["estimate"] < 1 < found["branching_ratio"]
    found = as_json(*fit, "--model", "poisson", "--baseline", "omori")
    assert found["log_likelihood"] == pytest.approx(1802.3811825459, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "power"), [("gamma", 0.5), ("weibull", -1)])
def test_a_coarse_clock_holds_a_kernels_width_at_one_tick(as_json, model, power):
    """In this half hour every stamp is a multiple of 10 ms."""
    path = data("taq_two_days/trades.csv.gz")
    found = as_json("fit", path, "--hours", "10:00-10:30", "--model", model)
    values = estimates(found)
    assert found["converged"]
    assert 0.01 <= values["kernel.scale"] * values["kernel.shape"] ** power < 0.0101
    assert any("held at the clock's resolution" in text for text in found["warnings"])
    assert found["parameters"]["kernel.scale"]["stderr"] is None


@pytest.mark.slow
@pytest.mark.parametrize("model", ["power-law", "poly-exp", "piecewise-linear"])
def test_a_higher_order_fits_better(as_json, model):
    path = data("mtgox_2013/jittered_times.csv")
    first, second = (as_json("fit", path, "--model", model, "--order", k) for k in (1, 2))
    assert (first["converged"], second["converged"]) == (True, True)
    assert second["n_parameters"] > first["n_parameters"]
    assert second["log_likelihood"] >= first["log_likelihood"] - 1e-6


@pytest.mark.slow
def test_dated_covariates_line_up_with_the_events(as_json, tmp_path):
    minutes = [0, 10, 20, 31, 32, 33, 34, 35, 36, 37, 38, 40]
    events, news = tmp_path / "events.csv", tmp_path / "news.csv"
    events.write_text("time\n" + "".join(f"2024-05-17 09:{x:02}:00\n" for x in minutes))
    news.write_text("time,news\n2024-05-16 23:00:00,0\n2024-05-17 09:30:00,1\n")
    flags = "--model", "poisson", "--baseline", "log-linear", "--covariates", news, "--unit", "min"
    values = estimates(as_json("fit", events, *flags))
    assert np.exp(values["baseline.intercept"]) == pytest.approx(3 / 30, 1e-4)
    assert np.exp(values["baseline.coefficients"]) == pytest.approx([9], 1e-4)


@pytest.mark.parametrize(
    ("stamps", "flags"),
    [
        (["1715938200", "1715938260"], "--zone America/New_York"),
        (["2024-03-30 09:00", "2024-03-31 09:00"], "--zone Europe/Berlin"),
        (["2024-03-31 01:30", "2024-03-31 09:00"], "--zone Europe/Berlin"),
        (["01/02/2024 09:00", "02/02/2024 09:00"], "--time-format day-first"),
        (["34200000", "34260000"], "--time-format ms --unit min"),
        (["1.5", "2.5"], ""),
    ],
)
def test_covariates_are_on_the_clock_of_the_events(tmp_path, stamps, flags):
    path = tmp_path / "both.csv"
    path.write_text(f"time,news\n{stamps[0]},0\n{stamps[1]},1\n")
    words = "fit", str(path), "--baseline", "log-linear", "--covariates", str(path)
    options = _parser().parse_args([*words, *flags.split()])
    events = source.read(options)
    baseline = templates.template(options, Sample(events)).baseline
    np.testing.assert_array_equal(baseline.times, events[0].times)


def test_covariates_with_another_offset_need_a_zone(tmp_path):
    events, news = tmp_path / "events.csv", tmp_path / "news.csv"
    events.write_text("time\n2024-05-17T09:00:00Z\n2024-05-17T10:00:00Z\n")
    news.write_text("time,news\n2024-05-17T11:00:00+02:00,0\n2024-05-17T12:00:00+02:00,1\n")

    def times(*flags):
        words = "fit", str(events), "--baseline", "log-linear", "--covariates", str(news), *flags
        options = _parser().parse_args(words)
        sample = Sample(source.read(options))
        return templates.template(options, sample).baseline.times, sample.times

    with pytest.raises(hj.InputError, match=r"--zone=\+02:00"):
        times()
    np.testing.assert_array_equal(*times("--zone", "+02:00"))


def test_a_separator_that_ends_each_row_adds_no_covariate(tmp_path):
    (tmp_path / "news.csv").write_text("time,news,\n0,5,\n1,6,\n")
    words = "fit", "--baseline", "log-linear", "--covariates", str(tmp_path / "news.csv")
    model = templates.template(_parser().parse_args(words), Sample([hj.sample_events()]))
    assert model.baseline.covariates.tolist() == [[5], [6]]


@pytest.mark.slow
def test_the_time_of_day_shows_the_rush_at_the_close(as_json):
    flags = "--hours", "09:30-16:00", "--model", "poisson", "--baseline", "time-of-day"
    levels = estimates(as_json("fit", data("taq_two_days/trades.csv.gz"), *flags))
    assert (len(levels["baseline.levels"]), np.argmax(levels["baseline.levels"])) == (16, 15)


@pytest.mark.slow
def test_a_relu_with_no_inhibition_is_the_linear_model(as_json):
    events = hj.sample_events()
    found = as_json("fit", "--sample", "--link", "relu", "--start", 0, "--end", events.end)
    assert found["log_likelihood"] == pytest.approx(hj.fit(hj.Hawkes(), events).log_likelihood)


@pytest.mark.slow
def test_a_penalty_leaves_each_neuron_its_effect_on_itself(as_json):
    flags = "--type", "neuron", "--decays", "receiver", "--l1", 100
    found = as_json("fit", data("cockroach_spikes/spikes.csv"), *flags)
    weights = np.array(estimates(found)["kernel.weight"])
    assert (found["l1"], np.diag(weights).min() > 0) == (100, True)
    assert np.count_nonzero(weights == 0) > 6  # most of the 12 others


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model etas", "--mark"),
        ("--degree 2", "does not apply"),
        ("--baseline periodic", "--period"),
        ("--baseline log-linear", "--covariates"),
        ("--model piecewise-linear --kernel-knots 1 2", "begin with 0"),
        ("--l1 some", "auto or a number"),
        ("--l1 auto --stationary", "cannot be combined"),
        ("--link exp --initial-intensity", "history"),
    ],
)
def test_bad_flags_exit_with_2(run, flags, message):
    result = run("fit", "--sample", *flags.split())
    assert result.status == 2
    assert message in result.err

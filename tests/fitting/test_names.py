"""Entries by name, where the types' labels look like positions."""

import warnings

import numpy as np
import pytest

import hawkes_jax as hj

WEIGHTS = np.array([[0.3, 0.0, 0.0], [0.0, 0.2, 0.0], [0.0, 0.5, 0.1]])
TRUTH = hj.Hawkes(1.0, hj.Exponential(WEIGHTS, 2.0), labels=["1", "2", "3"])
TEMPLATE = hj.Hawkes(kernel=hj.Exponential(decay=np.ones((3, 1))))
CAUSE = "b the cause"


@pytest.fixture(scope="module")
def events():
    return hj.simulate(TRUTH, 400.0)


@pytest.fixture(scope="module")
def fit(events):
    return hj.fit(TEMPLATE, events)


def test_a_summary_prints_labels_in_quotes_and_says_which_is_the_cause(fit, events, tmp_path):
    (line,) = (x for x in fit.summary().splitlines() if x.startswith("kernel.weight['3','2']"))
    assert float(line.split()[1]) == pytest.approx(fit.params["kernel.weight"][2, 1], rel=1e-5)
    assert fit.table()["entry"]["kernel.weight[2,1]"] == "kernel.weight['3','2']"
    assert CAUSE in fit.summary()
    assert CAUSE not in hj.fit(hj.Hawkes(), hj.sample_events()).summary()


def test_a_label_in_quotes_picks_its_type_and_a_bare_number_its_position(fit, events):
    weights = fit.params["kernel.weight"]
    with warnings.catch_warnings(action="error"):
        assert fit.params["kernel.weight['3', \"2\"]"] == weights[2, 1]
        assert fit.params["kernel.weight[0,0]"] == weights[0, 0]
    with pytest.warns(hj.HawkesWarning, match="position counted from 0.*labelled '2'"):
        bare = hj.fit(TEMPLATE, events, fixed={"kernel.weight[1,1]": 0})
    quoted = hj.fit(TEMPLATE, events, fixed={"kernel.weight['1','1']": 0})
    for found, wanted in (bare, [False, True, False]), (quoted, [True, False, False]):
        assert (np.diag(found.params["kernel.weight"]) == 0).tolist() == wanted


def test_any_label_can_be_quoted_and_every_printed_name_is_accepted():
    labels = ["a,b", "c]", "it's", ":"]
    events = hj.simulate(hj.Poisson([1.0, 2.0, 3.0, 4.0], labels=labels), 50.0)
    fit = hj.fit(hj.Poisson(), events)
    found = [fit.params[name] for name in fit.table()["entry"][:4]]
    np.testing.assert_allclose(found, np.bincount(events.types) / 50, rtol=1e-5)


def test_the_command_warns_of_a_bare_number(run, events, tmp_path):
    hj.save(TRUTH, tmp_path / "model.json")
    run("simulate", tmp_path / "model.json", "--end", 400, "--out", tmp_path / "spikes.csv")
    words = "fit", tmp_path / "spikes.csv", "--type", "type", "--decays", "receiver", "--fixed"
    assert "position counted from 0" in run(*words, "kernel.weight[1,1]=0").err
    quoted = run(*words, "kernel.weight['1','1']=0")
    assert (quoted.status, quoted.err) == (0, "")
    assert any(
        x.startswith("kernel.weight['1','1']") and "fixed" in x for x in quoted.out.split("\n")
    )


@pytest.mark.slow
def test_every_other_summary_does_the_same(fit, events, tmp_path):
    results = [
        hj.posterior(TEMPLATE, events, method="prior"),
        hj.study(TRUTH, 100.0, paths=8),
        hj.debias(fit, bootstrap=10),
    ]
    for result in results:
        assert "kernel.weight['3','2']" in result.summary()
        assert CAUSE in result.summary()
    assert CAUSE in hj.rolling(TEMPLATE, events, window=200.0).summary()
    hj.write_report(fit, events, tmp_path / "fit.html")
    assert "kernel.weight[&#x27;3&#x27;,&#x27;2&#x27;]" in (tmp_path / "fit.html").read_text()

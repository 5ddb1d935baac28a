"""Every model through every verb. The manual's table is this test's result."""

import pickle
import re

import numpy as np
import pytest
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.studies.truths import blank

EXPONENTIAL, ACD = hj.Exponential(0.5, 4.0), hj.ACD(0.1, 0.2, 0.6)
MAGNITUDES = hj.Marks(1.0, hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=6.0))
MODELS = {
    "Poisson": hj.Poisson(2.0),
    "exponential": hj.Hawkes(1.0, EXPONENTIAL),
    "ETAS": hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.05, 1.8), marks=MAGNITUDES),
    "moving baseline": hj.Hawkes(hj.PiecewiseConstant([100.0], [0.6, 1.4]), EXPONENTIAL),
    "nonlinear": hj.NonlinearHawkes(3.0, hj.Exponential(-0.8, 8.0)),
    "ACD": ACD,
    "log-ACD": hj.LogACD(0.02, 0.2, 0.7),
    "hybrid": hj.ACDHawkes(hj.ACD(0.3, 0.3, 0.7), hj.Exponential(0.4, 20.0)),
}
END = 200.0


def cells(truth, folder):
    """For each verb, a function that runs it and returns whether its answer is sensible."""
    events, template = hj.simulate(truth, END), blank(truth)
    fit = hj.fit(template, events)
    name = next(iter(fit.params)) + "[0]" * np.ndim(next(iter(fit.params.values())))
    wait = hj.next_event(fit, events)

    def near(value):
        return abs(value - fit.params[name]) < 5 * fit.stderr[name]

    def drawn(method):
        post = hj.posterior(template, events, method=method, chains=1, warmup=100, draws=100)
        return near(post.median[name])

    def saved():
        hj.save(fit, folder / "fit.json")
        copies = hj.load(folder / "fit.json"), pickle.loads(pickle.dumps(fit))
        return all(copy.summary() == fit.summary() for copy in copies)

    def sparse():
        found = hj.fit_sparse(template, events, strength=1e-3)
        return found.log_likelihood > fit.log_likelihood - 0.1

    return {
        "`fit`": lambda: fit.log_likelihood >= truth.log_likelihood(events) - 1,
        "`fit` by EM": lambda: near(hj.fit(template, events, estimator="em").params[name]),
        "`fit` by Whittle": lambda: hj.fit(template, events, estimator="whittle").params[name] > 0,
        "`fit_sparse`": sparse,
        "`profile`": lambda: hj.profile(fit, events, name)[1] > fit.params[name],
        "`rolling`": lambda: len(hj.rolling(template, events, window=END / 2).table()) >= 2,
        "`simulate`": lambda: hj.diagnose(truth, events).tests["ks"].p_value > 1e-4,
        "`simulate`, stationary": lambda: len(hj.simulate(truth, END, stationary=True)) > 50,
        "`study`": lambda: hj.study(truth, END, paths=16, batch_size=16).converged.mean() > 0.5,
        "`debias`": lambda: near(hj.debias(fit, events, bootstrap=10).params[name]),
        "`posterior`, NUTS": lambda: drawn("nuts"),
        "`posterior`, branching": lambda: drawn("branching"),
        "`decluster`": lambda: hj.decluster(fit, events, trees=2).immigrant[0] == pytest.approx(1),
        "`diagnose`": lambda: hj.diagnose(fit, events, bootstrap=10).tests["ks"].p_value > 0,
        "`next_event`": lambda: wait.survivor(wait.quantile(0.5)) == pytest.approx(0.5),
        "`backtest`": lambda: abs(hj.backtest(truth, events).coverage(0.5) - 0.5) < 0.15,
        "`forecast`": lambda: 2 < hj.forecast(fit, events, 10.0, paths=16).mean < 100,
        "`live`": lambda: hj.live(fit, events).intensity == pytest.approx(wait.intensity()),
        "`theory`, means": lambda: 0.5 < hj.theory.mean_count(truth, END) / len(events) < 2,
        "`theory`, covariances": lambda: hj.theory.count_variance(truth, 1.0) >= 2 - 1e-9,
        "`save`, `load`": saved,
    }


def outcome(cell):
    try:
        return "yes" if cell() else "WRONG"
    except hj.InputError as error:
        print(error)
        return "no"


def published(model):
    lines = re.findall(r"^\| (.*) \|$", (ROOT / "docs" / "verbs.md").read_text(), re.MULTILINE)
    head, *rows = (line.split(" | ") for line in lines)
    return {row[0]: row[head.index(model)] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_each_cell_runs_or_is_refused_as_the_manual_says(model, tmp_path):
    found = {verb: outcome(cell) for verb, cell in cells(MODELS[model], tmp_path).items()}
    assert found == published(model)

"""Every model through every verb. The manual's table is this test's result."""

import functools
import inspect
import pickle
import re

import numpy as np
import pytest
from numpyro.infer.mcmc import MCMCKernel
from shared import ROOT

import hawkes_jax as hj
from hawkes_jax.models.base import Model
from hawkes_jax.studies.truths import blank

EXPONENTIAL, ACD = hj.Exponential(0.5, 4.0), hj.ACD(0.1, 0.2, 0.6)
MAGNITUDES = hj.Marks(1.0, hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=6.0))
MODELS = {
    "Poisson": hj.Poisson(2.0),
    "exponential": hj.Hawkes(1.0, EXPONENTIAL),
    "two types": hj.Hawkes([0.6, 0.4], hj.Exponential([[0.4, 0.2], [0.3, 0.3]], 4.0)),
    "ETAS": hj.Hawkes(1.0, hj.PowerLaw(0.3, 0.05, 1.8), marks=MAGNITUDES),
    "moving baseline": hj.Hawkes(hj.PiecewiseConstant([100.0], [0.6, 1.4]), EXPONENTIAL),
    "nonlinear": hj.NonlinearHawkes(3.0, hj.Exponential(-0.8, 8.0)),
    "ACD": ACD,
    "log-ACD": hj.LogACD(0.02, 0.2, 0.7),
    "hybrid": hj.ACDHawkes(hj.ACD(0.3, 0.3, 0.7), hj.Exponential(0.4, 20.0)),
}
END = 200.0
_BINNED = "it is not linear|effect of marks|its baseline moves"
REASONS = {  # what a refusal must say; no other verb may refuse
    "`fit` by EM": "no event has one parent",
    "`fit` by Whittle": _BINNED,
    "`fit` by GMM": _BINNED,
    "`fit`, coarse clock": _BINNED,
    "`fit_sparse`": "no free weight to penalise",
    "`simulate`, stationary": "has no stationary start for",
    "`posterior`, branching": "no event has one parent",
    "`branching_kernel`": "no event has one parent",
    "`decluster`": "no event has one parent",
    "`live`": "must remember every event",
    "`theory`, means": "is for linear models",
    "`theory`, covariances": "is for linear models|there is no stationary rate",
}


def cells(truth, folder):
    """For each verb, a function that runs it and returns whether its answer is sensible."""
    events, template = hj.simulate(truth, END), blank(truth)
    fit = hj.fit(template, events)
    name = next(iter(fit.params)) + "[0]" * np.ndim(next(iter(fit.params.values())))
    wait = functools.cache(lambda: hj.next_event(fit, events))

    def near(value):
        return abs(value - fit.params[name]) < 5 * fit.stderr[name]

    def binned(estimator, seen=events):
        found = hj.fit(template, seen, estimator=estimator)
        return abs(found.params[name] - fit.params[name]) < 5 * found.stderr[name]

    @functools.cache
    def posterior(method):
        return hj.posterior(template, events, method=method, chains=1, warmup=100, draws=100)

    def drawn(method):
        return near(posterior(method).median[name])

    def predicted():
        """The mean likelihood of the draws lies below its peak, by less than its AIC penalty."""
        table = hj.compare_posteriors({"own": posterior("laplace")}, events, draws=50)
        return 0 < fit.log_likelihood - table["log_predictive"]["own"] < 2 * fit.n_parameters

    def ratio():
        """The null holds one value at the truth, so the statistic is about χ² with one degree."""
        null = hj.fit(truth, events, fixed=name)
        return -1e-3 < hj.likelihood_ratio(null, fit, events, bootstrap=2).statistic < 25

    def distribution():
        process = hj.as_distribution(fit.model, events)
        return process.log_prob(process.observed) == pytest.approx(fit.log_likelihood)

    def reported():
        hj.write_report(fit, events, folder / "fit.html")
        return name.partition("[")[0] in (folder / "fit.html").read_text()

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
        "`fit` by Whittle": lambda: binned("whittle"),
        "`fit` by GMM": lambda: binned("gmm"),
        "`fit`, coarse clock": lambda: binned("coarse", hj.Observation(tick=0.1)(events)),
        "`fit_sparse`": sparse,
        "`profile`": lambda: hj.profile(fit, events, name)[1] > fit.params[name],
        "`compare`": lambda: hj.compare({"own": fit})["aic"]["own"] == fit.aic,
        "`likelihood_ratio`": ratio,
        "`rolling`": lambda: len(hj.rolling(template, events, window=END / 2).table()) >= 2,
        "`simulate`": lambda: hj.diagnose(truth, events).tests["ks"].p_value > 1e-4,
        "`simulate`, stationary": lambda: len(hj.simulate(truth, END, stationary_start=True)) > 50,
        "`study`": lambda: hj.study(truth, END, paths=16, batch_size=16).converged.mean() > 0.5,
        "`debias`": lambda: near(hj.debias(fit, events, bootstrap=10).params[name]),
        "`posterior`, NUTS": lambda: drawn("nuts"),
        "`posterior`, branching": lambda: drawn("branching"),
        "`posterior`, Laplace": lambda: drawn("laplace"),
        "`compare_posteriors`": predicted,
        "`branching_kernel`": lambda: isinstance(hj.branching_kernel(template, events), MCMCKernel),
        "`as_distribution`": distribution,
        "`decluster`": lambda: hj.decluster(fit, events, trees=2).immigrant[0] == pytest.approx(1),
        "`diagnose`": lambda: hj.diagnose(fit, events, bootstrap=10).tests["ks"].p_value > 0,
        "`write_report`": reported,
        "`next_event`": lambda: wait().survivor(wait().quantile(0.5)) == pytest.approx(0.5),
        "`backtest`": lambda: abs(hj.backtest(truth, events).coverage(0.5) - 0.5) < 0.15,
        "`forecast`": lambda: 2 < hj.forecast(fit, events, 10.0, paths=16).mean < 100,
        "`live`": lambda: hj.live(fit, events).intensity == pytest.approx(wait().intensity()),
        "`theory`, means": lambda: 0.5 < hj.theory.mean_count(truth, END).sum() / len(events) < 2,
        "`theory`, covariances": lambda: hj.theory.count_variance(truth, 1.0).sum() >= 2 - 1e-9,
        "`save`, `load`": saved,
    }


def outcome(verb, cell):
    try:
        return "yes" if cell() else "WRONG"
    except hj.InputError as error:
        return "no" if verb in REASONS and re.search(REASONS[verb], str(error)) else str(error)


def published(model):
    lines = re.findall(r"^\| (.*) \|$", (ROOT / "docs" / "verbs.md").read_text(), re.MULTILINE)
    head, *rows = (line.split(" | ") for line in lines)
    return {row[0]: row[head.index(model)] for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_each_cell_runs_or_is_refused_as_the_manual_says(model, tmp_path):
    found = {verb: outcome(verb, cell) for verb, cell in cells(MODELS[model], tmp_path).items()}
    assert found == published(model)


def test_the_table_has_every_public_model_and_every_function_that_takes_one():
    public = {name: getattr(hj, name) for name in hj.__all__}
    classes = {x for x in public.values() if inspect.isclass(x) and issubclass(x, Model)}
    assert classes == {type(model) for model in MODELS.values()}
    subjects = {"model", "truth", "fit", "fits", "posteriors", "result"}
    verbs = {
        name
        for name, x in public.items()
        if inspect.isfunction(x) and subjects & set(inspect.signature(x).parameters)
    }
    assert verbs | {"theory", "load"} == set(re.findall(r"`(\w+)`", " ".join(published("Verb"))))

"""Every model through every verb. The manual's table is this test's result."""

import functools
import inspect
import pickle
import re
import traceback

import jax
import numpy as np
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.mcmc import MCMCKernel
from own import Recurrent
from plain_etas import BOX
from scipy import integrate, stats
from shared import ROOT, model_of_the_manual

import hawkes_jax as hj
from hawkes_jax.events.events import taken
from hawkes_jax.models.base import Model
from hawkes_jax.parameters import flatten, unflatten, with_values
from hawkes_jax.studies.study import blank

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
    "own": (OWN := model_of_the_manual()[0])(baseline=2.0, loading=0.6, release=0.3),
    "neural": Recurrent(),
    # So narrow a kernel leaves no event outside the region.
    "space-time": hj.ETAS(1.0, EXPONENTIAL, hj.SpatialGaussian(1e-10), marks=None, region=BOX),
}
SIZES = dict(zip(MODELS, [1, 3, 7, 5, 4, 3, 3, 3, 5, 3, 73, 4], strict=True))  # free parameters
END, DRAWS = 200.0, 200
RARE = 1e-4  # the chance that a statistical check fails on a right answer
_BINNED = "it is not linear|effect of marks|its baseline varies with time"
REASONS = {  # what a refusal must say; no other verb may refuse
    "`fit` by EM": "has no branching structure",
    "`fit` by Whittle": _BINNED,
    "`fit` by GMM": _BINNED,
    "`fit`, coarse clock": _BINNED,
    "`fit` by least squares": "it needs exponential kernels on a constant baseline",
    "`fit_sparse`": "no free weight to penalise",
    "`simulate`, stationary": "has no stationary start for",
    "`posterior`, branching": "has no branching structure",
    "`branching_kernel`": "has no branching structure",
    "`decluster`": "has no branching structure",
    "`live`": "must remember every event",
    "`theory`, means": "is for linear models",
    "`theory`, covariances": "is for linear models|there is no stationary rate",
}
_NO_MAXIMUM = "holds a network of|this Recurrent was trained|is trained, and takes no estimator="
_PAIRS = r"cannot take ETAS\(.*\), whose likelihood is a sum over pairs of events"


def assert_within(found, wanted, error):
    """Within four standard errors."""
    assert np.all(np.abs(found - wanted) < 4 * error), (found, wanted, error)


def counts_until(paths, edges):
    """[paths, edges, M] the number of events of each type before each edge."""
    kinds = range(paths[0].n_types)
    found = [[x.times[x.types == kind].searchsorted(edges) for kind in kinds] for x in paths]
    return np.swapaxes(found, 1, 2)


def compensator(model, events, at):
    """[len(at), M], for one type too."""
    return np.reshape(model.compensator(events, at), (len(at), -1))


def rescaled_times(model, events):
    """The compensator at each type's events, with the types laid end to end."""
    masses = compensator(model, events, np.append(events.times, events.end))
    offsets = np.cumsum(masses[-1]) - masses[-1]
    return np.sort((masses + offsets)[np.arange(len(events)), events.types])


def in_space(model, events):
    """λ at each event, times the area, for the "space-time" model."""
    lags = events.times[:, None] - events.times[None]
    squares = ((events.locations[:, None] - events.locations[None]) ** 2).sum(2) / model.space.d
    added = np.asarray(model.kernel(lags)) * np.exp(-squares / 2) / (2 * np.pi * model.space.d)
    return model.baseline + BOX.area * added.sum(1)


def stationary_rates(model):
    return np.linalg.solve(
        np.eye(model.n_types) - model.branching_matrix, np.atleast_1d(model.baseline)
    )


def cells(truth, size, folder):
    """For each verb, a function that runs it and checks its answer. `size` counts parameters."""
    events, template = hj.simulate(truth, END), blank(truth)
    neural = isinstance(truth, Recurrent)
    training = {"validation": hj.simulate(truth, END, seed=1)} if neural else {}
    fit = hj.fit(template, events, **training)
    first = next(iter(fit.params))
    index = (0,) * np.ndim(fit.params[first])
    name = first + f"[{','.join(map(str, index))}]" * bool(index)
    own_type = np.arange(len(events)), events.types
    paths = functools.cache(lambda: hj.simulate(truth, END, paths=256))
    null = functools.cache(lambda: hj.fit(truth, events, fixed=name, **training))

    def deviance(model):
        return 2 * (fit.log_likelihood - float(model.log_likelihood(events)))

    def own_intensity():
        if events.locations is not None:
            return in_space(fit.model, events)
        return np.reshape(fit.model.intensity(events, events.times), (len(events), -1))[own_type]

    def fitted():
        """No small step raises the likelihood, and the truth is in its confidence region."""
        mass = compensator(fit.model, events, [END]).sum()
        mass += 0 if events.locations is None else len(events) * np.log(BOX.area)
        assert_allclose(fit.log_likelihood, np.log(own_intensity()).sum() - mass, rtol=1e-7)
        if neural:  # it stops early, nearer to the truth than it started
            gains = [x.log_likelihood(paths()[2:18]) for x in (template, fit.model, truth)]
            assert gains[2] - gains[1] < (gains[2] - gains[0]) / 2
            return
        point = np.asarray(flatten(fit.model))
        for step in 1e-3 * np.concatenate([np.diag(point), -np.diag(point)]):
            assert deviance(unflatten(fit.model, point + step)) > -1e-6
        assert 0 < deviance(unflatten(fit.model, flatten(truth))) < stats.chi2.isf(RARE, size)

    def estimated():
        found = hj.estimate(template, events)
        assert_allclose(found.log_likelihood, fit.log_likelihood, rtol=0, atol=1e-6)
        assert_allclose(deviance(found.model), 0, atol=1e-5)

    def each():
        found = hj.fit_many(template, [paths()[1], events])
        assert_allclose(found.log_likelihood[1], fit.log_likelihood, rtol=0, atol=1e-6)
        assert_allclose(found.stderr[first][1], fit.stderr[first], rtol=1e-3)

    def by_em():
        found = hj.fit(template, events, estimator="em")
        assert_allclose(deviance(found.model), 0, atol=1e-3)

    def binned(estimator, seen=events):
        """The estimate is in the likelihood's confidence region, and near by its own error."""
        found = hj.fit(template, seen, estimator=estimator)
        assert -1e-6 < deviance(found.model) < stats.chi2.isf(RARE, size)
        assert_within(found.params[name], fit.params[name], found.stderr[name])

    def sparse():
        """The log-likelihood's slope in a weight balances the penalty, or the weight is 0."""
        assert_allclose(
            deviance(hj.fit_sparse(template, events, strength=1e-3).model), 0, atol=1e-3
        )
        found = hj.fit_sparse(template, events, strength=5.0, refit=False)
        weights = np.asarray(found.params["kernel.weight"])
        for weight, unit in zip(weights.flat, np.eye(weights.size), strict=True):
            step = 1e-6 * unit.reshape(weights.shape)
            moved = with_values(found.model, {"kernel.weight": weights + step})
            slope = (deviance(found.model) - deviance(moved)) / 2e-6
            assert slope == pytest.approx(5 * np.sign(weight), abs=0.05) if weight else slope < 5

    def profiled():
        low, high = hj.profile(fit, events, name)
        assert low < fit.params[name] < high
        for end in low, high:
            held = hj.fit(fit.model, events, fixed={name: end})
            assert_allclose(deviance(held.model), stats.chi2.ppf(0.95, 1), atol=1e-3)

    def compared():
        table = hj.compare({"own": fit, "null": null()}).loc[["own", "null"]]
        heights = np.array([x.model.log_likelihood(events) for x in (fit, null())])
        sizes = np.array([size, size - 1])
        aic = 2 * sizes - 2 * heights
        assert_allclose(table["aic"], aic)
        assert_allclose(table["bic"], np.log(len(events)) * sizes - 2 * heights)
        assert_allclose(table["delta_aic"], aic - aic.min(), atol=1e-5)

    def selected():
        """Held-out events score below the maximum, by about one for each parameter."""
        found = hj.select(events, [template])
        assert_allclose(found.best.log_likelihood, fit.log_likelihood, rtol=0, atol=1e-6)
        assert 0 < fit.log_likelihood - found.held_out[0] < stats.chi2.isf(RARE, size)

    def ratio():
        """The null holds one value at the truth, so each statistic is about χ² with one degree."""
        found = hj.likelihood_ratio(null(), fit, events, bootstrap=2)
        assert_allclose(found.statistic, deviance(null().model), atol=1e-5)
        assert all(0 < x < stats.chi2.isf(RARE, 1) for x in (found.statistic, *found.simulated))
        assert_allclose(found.p_value, (1 + (found.simulated >= found.statistic).sum()) / 3)

    def rolled():
        found = hj.rolling(template, events, window=END / 2)
        assert found.starts.tolist() == [0, END / 2]
        for row, start in enumerate(found.starts):
            inside = (start <= events.times) & (events.times < start + END / 2)
            alone = hj.fit(template, taken(events, inside, start=start, end=start + END / 2))
            assert_allclose(found.log_likelihood[row], alone.log_likelihood, rtol=0, atol=1e-4)
            assert_allclose(found.estimates[first][row], alone.params[first], rtol=1e-2, atol=1e-4)

    def simulated():
        """In the truth's compensator the gaps are unit exponentials."""
        chosen = events, *(paths()[i] for i in range(1, 9))
        gaps = np.concatenate([np.diff(rescaled_times(truth, x), prepend=0) for x in chosen])
        assert stats.kstest(gaps, "expon").pvalue > RARE
        assert_mean(gaps, 1)

    def stationary():
        """The window is so short that an empty start would give a third fewer events."""
        found = hj.simulate(truth, 0.5, stationary_start=True, paths=2000)
        assert_mean(found.counts, 0.5 * stationary_rates(truth).sum())

    def expected():
        """The mean is that of the same paths, and the gradient that of reweighting them."""
        found = hj.expectation(lambda path: path.counts, truth, 5.0, paths=256, stderr=True)
        drawn = hj.simulate(truth, 5.0, paths=256)
        assert_allclose(found.value, drawn.counts.mean())
        point = np.asarray(flatten(truth))
        step = 1e-5 * np.eye(len(point))[0]
        high, low = (
            unflatten(truth, point + x).log_likelihood(drawn.padded()) for x in (step, -step)
        )
        wanted = np.cov(drawn.counts, (high - low) / 2e-5)[0, 1]
        assert_allclose(np.ravel(found.gradient[first])[0], wanted, rtol=1e-5)

    def studied():
        found = hj.study(truth, END, paths=16, batch_size=16)
        assert found.counts.tolist() == paths().counts[:16].tolist()
        for row in 0, 15:
            alone = hj.fit(template, paths()[row])
            assert_allclose(found.estimates[first][row], alone.params[first], 1e-2, equal_nan=False)

    def debiased():
        """The refits scatter about the estimate by its error, and their mean shift is removed."""
        found = hj.debias(fit, events, bootstrap=10)
        refits = found.refits.values[first][found.refits.converged][:, *index]
        estimate, corrected, error = fit.params[name], found.params[name], fit.stderr[name]
        if isinstance(truth, hj.ACD | hj.ACDHawkes | OWN):  # the first value is positive
            error /= estimate
            refits, estimate, corrected = np.log(refits), np.log(estimate), np.log(corrected)
        if any("wild refits" in text and first in text for text in found.warnings):
            # A few refits run to a bound, so the median stands in, with its larger error.
            assert np.abs(refits - estimate).max() > 4 * error
            assert_allclose(corrected, 2 * estimate - np.median(refits))
            assert_within(np.median(refits), estimate, error * (np.pi / 2 / len(refits)) ** 0.5)
            return
        assert_allclose(corrected, 2 * estimate - refits.mean())
        assert_within(refits.mean(), estimate, error / len(refits) ** 0.5)
        low, high = stats.chi2.interval(1 - RARE, len(refits) - 1)
        assert low < len(refits) * refits.var() / error**2 < high

    @functools.cache
    def posterior(method):
        return hj.posterior(template, events, method=method, chains=1, warmup=100, draws=DRAWS)

    def by_nuts():
        """With this many events, the deviance of a draw is about χ² with `size` degrees."""
        post = posterior("nuts")
        effective = min(DRAWS, *(np.min(post.ess[x]) for x in fit.params))
        mean = np.mean([deviance(x) for x in post.draw_models(DRAWS)])
        assert_within(mean, size, (2 * size / effective) ** 0.5)

    def by_branching():
        """It has the same target as NUTS."""
        both = posterior("branching"), posterior("nuts")
        for key in fit.params:
            error = sum(x.sd[key] ** 2 / x.ess[key] for x in both) ** 0.5
            assert_within(both[0].mean[key], both[1].mean[key], error)

    def by_laplace():
        """It is approximate, so its quartiles need only lie within one deviation of NUTS's."""
        found, exact = posterior("laplace"), posterior("nuts")
        quartiles = np.array([x.interval(name, 0.5) for x in (found, exact)])
        assert_allclose(*quartiles, rtol=0, atol=exact.sd[name])
        widths = np.log(np.diff(quartiles))  # each has the error 1.17 / √draws under a normal law
        assert_within(*widths, 1.17 * (1 / DRAWS + 1 / exact.ess[name]) ** 0.5)

    def predicted():
        post = posterior("laplace")
        table = hj.compare_posteriors({"own": post}, events, draws=DRAWS)
        ratios = [np.exp(-deviance(x) / 2) for x in post.draw_models(DRAWS)]
        assert_allclose(
            table["log_predictive"]["own"], fit.log_likelihood + np.log(np.mean(ratios))
        )

    def kernel():
        """Its steps are those of `by_branching`. It starts where every event has an intensity."""
        sampler = hj.branching_kernel(template, events)
        assert isinstance(sampler, MCMCKernel)
        state = sampler.init(jax.random.key(0), 0, None, (), {})
        start = sampler.postprocess_fn((), {})(state.point)
        assert {k: np.shape(x) for k, x in start.items()} == {
            k: np.shape(x) for k, x in fit.params.items()
        }
        assert -1e-6 < deviance(with_values(fit.model, start)) < np.inf

    def distribution():
        process = hj.as_distribution(fit.model, events)
        assert_allclose(process.log_prob(process.observed), fit.log_likelihood, rtol=1e-6)

    def declustered():
        found = hj.decluster(fit, events, trees=2)
        column = (events.times >= 100).astype(int) if first == "baseline.levels" else events.types
        chances = np.atleast_1d(fit.params[first])[column] / own_intensity()
        assert_allclose(found.immigrant, chances, rtol=1e-6)
        error = (2 * chances @ (1 - chances)) ** 0.5
        assert abs((found.parents == -1).sum() - 2 * chances.sum()) <= 4 * error + 1e-6

    def diagnosed():
        wanted = stats.kstest(np.diff(rescaled_times(fit.model, events), prepend=0), "expon")
        assert_allclose(hj.diagnose(fit, events).tests["ks"].p_value, wanted.pvalue, rtol=1e-5)
        if neural:  # the bootstrap would have to train it anew
            return
        found = hj.diagnose(fit, events, bootstrap=10)
        assert_allclose(found.tests["ks"].statistic, wanted.statistic, rtol=1e-5)
        assert round(found.tests["ks"].p_value * (found.bootstrap + 1), 9) in range(1, 12)

    def reported():
        hj.write_report(fit, events, folder / "fit.html")
        rows = re.findall("<tr>(.*?)</tr>", (folder / "fit.html").read_text())
        shown = [re.findall("<td.*?>(.*?)</td>", row)[:3] for row in rows]
        assert f"{fit.log_likelihood:.4f}" in (folder / "fit.html").read_text()
        for key in () if neural else fit.free_names:
            error = f"{fit.stderr[key]:.4g}".replace("nan", "-")
            assert [key, f"{fit.params[key]:.6g}", error] in shown

    def waited():
        """If no event comes, the survivor is exp(−∫ λ)."""
        wait, levels = hj.next_event(fit, events), np.array([0.1, 0.5, 0.9])
        waits = np.asarray(wait.quantile(levels))
        masses = compensator(fit.model, events.replace(end=2 * END), END + np.append(0, waits))
        assert_allclose(np.exp((masses[0] - masses[1:]).sum(1)), 1 - levels, rtol=1e-6)
        assert_allclose(wait.survivor(waits), 1 - levels, rtol=1e-6)

    def backtested():
        found = hj.backtest(fit, events)
        gaps = np.diff(compensator(fit.model, events, events.times).sum(1), prepend=0)
        levels = -np.expm1(-gaps)
        assert_allclose(found.levels, levels, atol=1e-6)
        assert_allclose(found.log_scores, np.log(own_intensity()) - gaps, atol=1e-6)
        assert_allclose(found.coverage(0.5), (np.abs(levels - 0.5) < 0.25).mean())

    def forecast():
        found = hj.forecast(fit, events, 10.0, paths=512)
        plain = hj.simulate(fit.draw_models(512, seed=1), END + 10, history=events, seed=1).counts
        assert_within(found.mean, plain.mean(), np.hypot(stats.sem(found.counts), stats.sem(plain)))

    def live():
        assert_allclose(hj.live(fit, events).intensity, fit.model.intensity(events, END), rtol=1e-6)

    def means():
        edges = np.array([1.0, END / 2, END])
        wanted = np.reshape(hj.theory.mean_count(truth, edges), (3, -1))
        assert_mean(counts_until(paths(), edges), wanted)

    def covariances():
        """Unit windows long after the start are stationary, and each path gives one estimate."""
        wanted = hj.theory.count_variance(truth, 1.0)
        counts = np.diff(counts_until(paths(), np.arange(END / 2, END)), axis=1)
        centred = counts - stationary_rates(truth)
        assert_mean(np.einsum("pwi,pwj->pij", centred, centred) / counts.shape[1], wanted)

    def saved():
        hj.save(fit, folder / "fit.json")
        pickled = fit if neural else pickle.loads(pickle.dumps(fit))  # equinox's MLP has a lambda
        for copy in hj.load(folder / "fit.json", custom=[type(truth)]), pickled:
            assert copy.summary() == fit.summary()
            assert copy.model.log_likelihood(events) == fit.model.log_likelihood(events)
            assert_array_equal(copy.covariance, fit.covariance)

    return {
        "`fit`": fitted,
        "`estimate`": estimated,
        "`fit_many`": each,
        "`fit` by EM": by_em,
        "`fit` by Whittle": lambda: binned("whittle"),
        "`fit` by GMM": lambda: binned("gmm"),
        "`fit`, coarse clock": lambda: binned("coarse", hj.Observation(tick=0.1)(events)),
        "`fit` by least squares": lambda: binned("least-squares"),
        "`fit_sparse`": sparse,
        "`profile`": profiled,
        "`compare`": compared,
        "`select`": selected,
        "`likelihood_ratio`": ratio,
        "`rolling`": rolled,
        "`simulate`": simulated,
        "`simulate`, stationary": stationary,
        "`expectation`": expected,
        "`study`": studied,
        "`debias`": debiased,
        "`posterior`, NUTS": by_nuts,
        "`posterior`, branching": by_branching,
        "`posterior`, Laplace": by_laplace,
        "`compare_posteriors`": predicted,
        "`branching_kernel`": kernel,
        "`as_distribution`": distribution,
        "`decluster`": declustered,
        "`diagnose`": diagnosed,
        "`write_report`": reported,
        "`next_event`": waited,
        "`backtest`": backtested,
        "`forecast`": forecast,
        "`live`": live,
        "`theory`, means": means,
        "`theory`, covariances": covariances,
        "`save`, `load`": saved,
    }


def outcome(verb, cell):
    try:
        cell()
    except hj.InputError as error:
        if re.search(f"{_NO_MAXIMUM}|{_PAIRS}", str(error)):
            return "no"
        return "no" if verb in REASONS and re.search(REASONS[verb], str(error)) else str(error)
    except AssertionError:
        return traceback.format_exc()
    return "yes"


def published(model):
    section = (ROOT / "docs" / "verbs.md").read_text().split("\n## ")[1]
    head, *rows = (x.split(" | ") for x in re.findall(r"^\| (.*) \|$", section, re.MULTILINE))
    return {verb: row[head.index(model)] for row in rows for verb in row[0].split("; ")}


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [pytest.param(x, marks=[pytest.mark.exhaustive] * (x == "log-ACD")) for x in MODELS]
)
def test_each_cell_runs_or_is_refused_as_the_manual_says(model, tmp_path):
    checks, wanted = cells(MODELS[model], SIZES[model], tmp_path), published(model)
    assert checks.keys() == wanted.keys()
    found = {verb: outcome(verb, cell) for verb, cell in checks.items()}
    wrong = [f"{verb}: {text}" for verb, text in found.items() if text != wanted[verb]]
    assert not wrong, "\n".join(wrong)


def test_the_table_has_every_public_model_and_every_function_that_takes_one():
    public = {name: getattr(hj, name) for name in hj.__all__}
    classes = {x for x in public.values() if inspect.isclass(x) and issubclass(x, Model)}
    assert classes == {Model, hj.WaitModel, *map(type, MODELS.values())} - {OWN, Recurrent}
    subjects = {"model", "models", "truth", "fit", "fits", "posteriors", "result"}
    verbs = {
        name
        for name, x in public.items()
        if inspect.isfunction(x) and subjects & set(inspect.signature(x).parameters)
    }
    assert verbs | {"theory", "load"} == set(re.findall(r"`(\w+)`", " ".join(published("Verb"))))


def test_the_manuals_own_model_is_short_and_has_the_likelihood_of_its_formula():
    model, events = MODELS["own"], hj.Events([0.5, 1.2, 1.2, 2.9], start=1.0, end=4.0)
    assert len(model_of_the_manual()[1].splitlines()) <= 30

    def rate(time):
        return 2.0 * np.exp(0.6 * (time - 0.5) - 0.3 * np.sum(events.times < time))

    mass = integrate.quad(rate, 1.0, 4.0, points=events.times[1:])[0]
    assert_allclose(
        model.log_likelihood(events), sum(np.log([*map(rate, events.times[1:])])) - mass
    )

"""Posteriors that are known by quadrature."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC
from scipy import stats
from shared import reference

import hawkes_jax as hj
from hawkes_jax.numerics import workers

NAMES = "baseline", "kernel.weight", "kernel.decay"
EVENTS = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)
PRIORS = dict(zip(NAMES, map(dist.Gamma, (2.0, 2.0, 2.0), (2.0, 4.0, 1.0)), strict=True))


def assert_means(post, expected):
    for name, mean in expected.items():
        error = post.sd[name] / np.sqrt(post.ess[name])
        assert abs(post.mean[name] - mean) < 4 * error, post.summary()


@pytest.mark.parametrize("method", ["nuts", "branching"])
def test_the_reference_means(method):
    _, outputs = reference("branching")
    post = hj.posterior(hj.Hawkes(), EVENTS, method=method, priors=PRIORS, draws=2500)
    assert post.converged
    assert post.draws["kernel.weight"].shape == (4, 2500)
    assert (
        post.sd["kernel.weight"] / np.sqrt(post.ess["kernel.weight"]) < 0.004
    )  # X = N is 0.03 off
    assert_means(post, dict(zip(NAMES, outputs["posterior_mean_mu_n_beta"], strict=True)))


def test_a_second_call_compiles_nothing_and_a_chain_depends_on_its_number_alone():
    first = hj.posterior(hj.Hawkes(), EVENTS, priors=PRIORS, chains=4, warmup=100, draws=50)
    compiled, chains = [], 2 if workers.on_cpu() else 4  # an accelerator's batch is a shape

    def listen(event, seconds, **details):
        compiled.extend([details] * ("backend_compile" in event))

    other = PRIORS | {"baseline": dist.Gamma(3.0, 1.0)}
    jax.monitoring.register_event_duration_secs_listener(listen)
    again = hj.posterior(hj.Hawkes(), EVENTS, priors=PRIORS, chains=chains, warmup=100, draws=70)
    hj.posterior(hj.Hawkes(), hj.Events([1.0, 2.5], end=9.0), priors=other, draws=10, seed=3)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert np.array_equal(again.draws["baseline"][:, :50], first.draws["baseline"][:chains])


def test_short_chains_say_so():
    with pytest.warns(hj.HawkesWarning) as caught:
        post = hj.posterior(hj.Hawkes(), EVENTS, priors=PRIORS, warmup=0, draws=20)
    assert not post.converged
    assert any("effective draws" in str(x.message) for x in caught)
    assert "Converged       NO" in post.summary()


def test_a_window_with_no_events_is_evidence():
    post = hj.posterior(hj.Hawkes(), hj.Events([], end=6.0), priors=PRIORS)
    assert_means(post, {"baseline": 2 / 8, "kernel.weight": 0.5, "kernel.decay": 2.0})


def test_diagnostics_agree_with_arviz():
    arviz = pytest.importorskip("arviz")
    post = hj.posterior(hj.Hawkes(), EVENTS, priors=PRIORS)
    data = post.to_arviz()
    assert data.posterior["kernel.decay"].shape == data.sample_stats["diverging"].shape == (4, 1000)
    for name in NAMES:
        assert post.r_hat[name] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-4)
        assert post.ess[name] == pytest.approx(float(arviz.ess(data)[name]), rel=0.03)


@pytest.mark.slow
def test_the_branching_kernel_is_exact_in_numpyros_own_loop():
    """With marks, history, two windows, steps in the baseline, and a log-normal prior."""
    steps = hj.PiecewiseConstant([2.0], levels=[1.0, 1.0])
    marks = hj.Marks(1.0, hj.Resampled([0.0, 0.5]))
    model = hj.Hawkes(steps, hj.Exponential(0.3, 0.7), marks=marks)
    events = [
        hj.Events(EVENTS.times, marks=[1, 0, 0.5, 0, 1], start=1.0, end=5.0),
        hj.Events([0.2, 2.4, 2.5], marks=[0, 1, 0], end=3.0),
    ]
    priors = {"baseline.levels": dist.Gamma(2.0, 2.0), "kernel.weight": dist.LogNormal(-1.0, 0.7)}
    fixed = ["kernel.decay", "marks.alpha"]
    kernel = hj.branching_kernel(model, events, priors=priors, fixed=fixed, stationary=True)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=20_000, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["parents"])
    found, parents = mcmc.get_samples(), np.asarray(mcmc.get_extra_fields()["parents"])
    assert set(np.unique(parents[:, 7])) == {-1, 5, 6}

    middles, most = (np.arange(120) + 0.5) / 120, 2 / (1 + np.exp(0.5))
    early, late, weight = np.meshgrid(5 * middles, 5 * middles, most * middles, indexing="ij")
    mass = stats.gamma(2, 0, 0.5).pdf(early) * stats.gamma(2, 0, 0.5).pdf(late)
    mass *= stats.lognorm(0.7, 0, np.exp(-1)).pdf(weight)
    for own in events:
        times, amounts = own.times, np.exp(own.marks)
        for t in times[times >= own.start]:
            added = (amounts * 0.7 * np.exp(-0.7 * (t - times)))[times < t].sum()
            mass *= (early if t < 2 else late) + weight * added
        left = np.exp(-0.7 * np.maximum(own.start - times, 0)) - np.exp(-0.7 * (own.end - times))
        mass *= np.exp(-early * (2 - own.start) - late * (own.end - 2) - weight * (amounts @ left))
    drawn = *np.asarray(found["baseline.levels"]).T, np.asarray(found["kernel.weight"])
    for grid, draws in zip((early, late, weight), drawn, strict=True):
        batches = draws.reshape(50, -1).mean(1)
        assert abs(batches.mean() - np.average(grid, weights=mass)) < 4 * stats.sem(batches)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["nuts", pytest.param("branching", marks=pytest.mark.exhaustive)]
)
def test_chains_in_one_batch_as_on_an_accelerator(method, monkeypatch, request):
    events = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), end=400.0)
    in_threads = hj.posterior(hj.Hawkes(), events, method=method)
    monkeypatch.setattr(workers, "on_cpu", lambda: False)
    request.addfinalizer(jax.clear_caches)
    jax.clear_caches()
    post = hj.posterior(hj.Hawkes(), events, method=method, seed=1)
    assert post.converged
    assert len(np.unique(post.draws["baseline"][:, -1])) == 4
    for name in NAMES:
        error = np.hypot(*(x.sd[name] / np.sqrt(x.ess[name]) for x in (post, in_threads)))
        assert abs(post.mean[name] - in_threads.mean[name]) < 4 * error

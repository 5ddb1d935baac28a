"""`estimate` under `jit`, `vmap` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_jax as hj

TRUTH = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))
MARKED = hj.Hawkes(
    1.0, hj.Exponential(0.3, 4.0), marks=hj.Marks(1.0, hj.GutenbergRichter(0.0, 1.0))
)


def vector(found):
    return jnp.hstack(
        [*(found.params[name] for name in sorted(found.params)), found.log_likelihood]
    )


@pytest.mark.slow
def test_mapped_over_paths_it_is_fit_on_each():
    paths = [*hj.simulate(TRUTH, 100.0, paths=5), hj.Events([], end=3.0)]
    found = jax.jit(jax.vmap(lambda path: hj.estimate(hj.Hawkes(), path)))(hj.pad(paths))
    assert found.converged.tolist() == [True] * 5 + [False]
    assert np.isnan(found.model.baseline[5])
    for k, path in enumerate(paths[:5]):
        fit, own = hj.fit(hj.Hawkes(), path), jax.tree.map(lambda x, k=k: x[k], found)
        np.testing.assert_allclose(vector(own), vector(fit), rtol=1e-5)
        for name, error in fit.stderr.items():
            np.testing.assert_allclose(own.stderr[name], error, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_the_gradient_matches_differences_of_refits(mode):
    events, random = hj.simulate(MARKED, 150.0), np.random.default_rng(0)
    gaps = np.diff(events.times, prepend=0.0, append=150.0)
    shift = random.normal(size=len(events)) * np.minimum(gaps[1:], gaps[:-1])
    template, noise = hj.Hawkes(marks=hj.Marks(reference=0.0)), random.normal(size=len(events))

    def moved(verb, x):
        own = events.replace(times=events.times + x[1] * shift, marks=events.marks + x[2] * noise)
        return vector(verb(template, own, fixed={"kernel.decay": 4.0 + x[0]}))

    steps = 1e-3 * np.eye(3)
    wanted = np.array([moved(hj.fit, x) - moved(hj.fit, -x) for x in steps]).T / 2e-3
    found = jax.jit(mode(lambda x: moved(hj.estimate, x)))(np.zeros(3))
    assert np.count_nonzero(abs(wanted) > 1e-3) >= 12
    np.testing.assert_allclose(found, wanted, rtol=2e-3, atol=2e-4)


@pytest.mark.slow
def test_a_profile_is_a_map_over_a_fixed_value_of_the_template():
    events, decays = hj.simulate(TRUTH, 200.0), np.array([0.5, 2.0, 7.0])

    def profile(verb, decay):
        return verb(
            hj.Hawkes(kernel=hj.Exponential(decay=decay)), events, fixed="kernel.decay"
        ).log_likelihood

    values, slopes = jax.vmap(jax.value_and_grad(lambda x: profile(hj.estimate, x)))(decays)
    wanted = np.array([[profile(hj.fit, x + h) for h in (-1e-4, 0, 1e-4)] for x in decays])
    np.testing.assert_allclose(values, wanted[:, 1], atol=1e-8)
    np.testing.assert_allclose(slopes, (wanted[:, 2] - wanted[:, 0]) / 2e-4, rtol=1e-4)


def test_what_has_no_gradient_says_so_with_nan():
    def found(end):
        return hj.estimate(
            hj.Poisson(), [hj.Events([1.0, 2.0], end=end), hj.Events([1.0], end=2.0)]
        )

    def derivatives(end):
        slope = jax.grad(lambda x: found(x).params["baseline"])
        return (
            slope(end),
            jax.grad(slope)(end),
            jax.grad(lambda x: found(x).stderr["baseline"])(end),
        )

    np.testing.assert_allclose(jax.jit(derivatives)(4.0), [-3 / 36, np.nan, np.nan])


@pytest.mark.parametrize(
    ("model", "events", "options", "message"),
    [
        (hj.Hawkes(), [1.0, 2.0], {}, "Expected Events"),
        (hj.Hawkes(), hj.Events([1.0]), {"fixed": {"kernel.decay": -1.0}}, "positive"),
        (hj.Poisson(1.0), hj.Events([1.0]), {"fixed": "baseline"}, "nothing to estimate"),
        (hj.Hawkes(n_types=3), hj.pad([hj.Events([1.0], [1])]), {}, "3 types"),
        (hj.Hawkes(marks=hj.Marks()), hj.pad([hj.Events([1.0])]), {}, "marks"),
    ],
)
def test_the_error_names_the_cause(model, events, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.estimate(model, events, **options)

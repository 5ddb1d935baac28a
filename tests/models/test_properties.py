"""The recursions against the double sum, on the host and under every transformation."""

import direct
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkes_jax as hj


def draw(seed, size, n_types, order, tick):
    """Values, and events with history; stamps rounded to `tick` have ties."""
    random = np.random.default_rng(seed)
    shape = order, n_types, n_types
    values = (
        random.uniform(0.1, 2, n_types),
        random.uniform(0, 0.6, shape),
        10 ** random.uniform(-2, 2, shape),
    )
    times = np.sort(random.uniform(-2, 8, size))
    times = np.floor(times / tick) * tick if tick else times
    return values, times, random.integers(n_types, size=size)


def build(baseline, weight, decay):
    return hj.Hawkes(baseline, sum(map(hj.Exponential, weight, decay)))


def events_of(times, types, n_types, start=0.0, end=8.0):
    return hj.Events(times, types, start=start, end=end, n_types=n_types)


seeds, ticks = st.integers(0, 2**32), st.sampled_from([0, 0.25, 2.0])
shapes = pytest.mark.parametrize(("n_types", "order"), [(1, 1), (1, 2), (3, 2)])


@shapes
@given(seeds, st.integers(0, 60), ticks)
def test_values_equal_the_double_sum(n_types, order, seed, size, tick):
    values, times, types = draw(seed, size, n_types, order, tick)
    model, events = build(*values), events_of(times, types, n_types)
    at = np.concatenate([[8.0, 0.0, 9.5], times[times >= 0]])
    pairs = [
        (model.log_likelihood(events), direct.log_likelihood(*values, times, types, 0.0, 8.0, np)),
        (model.intensity(events, at), direct.intensity(*values, times, types, at)),
        (model.compensator(events, at), direct.compensator(*values, times, types, 0.0, at)),
    ]
    for found, wanted in pairs:
        np.testing.assert_allclose(np.ravel(found), np.ravel(wanted), rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(("n_types", "order"), [(1, 2), (3, 1)])
def test_gradients_in_every_input_equal_the_double_sum(n_types, order):
    def ours(values, times, types, start, end):
        return build(*values).log_likelihood(events_of(times, types, n_types, start, end))

    def theirs(values, times, types, start, end):
        return direct.log_likelihood(*values, times, types, start, end)

    both = [jax.jit(jax.value_and_grad(f, (0, 1, 3, 4))) for f in (ours, theirs)]

    @given(seeds, ticks)
    def check(seed, tick):
        values, times, types = draw(seed, 25, n_types, order, tick)
        results = [f(values, times, types, 0.1, 8.1) for f in both]
        # The likelihood jumps when a tie is broken, so tied events can only move together.
        stamp = np.unique(times, return_inverse=True)[1]
        found, wanted = (
            np.concatenate([np.ravel(x) for x in (value, *d[0], np.bincount(stamp, d[1]), *d[2:])])
            for value, d in results
        )
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)

    check()


@pytest.mark.parametrize("n_types", [1, 2])
def test_many_chunks_and_realisations_equal_the_double_sum(n_types):
    values, times, types = draw(1, 2600, n_types, 1, 0.01)
    runs = [(times, types), (times[:0], types[:0]), (times[::3], types[::3])]
    wanted = sum(direct.log_likelihood(*values, *run, 0.0, 8.0, np) for run in runs)
    model, events = build(*values), [events_of(*run, n_types) for run in runs]
    np.testing.assert_allclose(model.log_likelihood(events), wanted, rtol=1e-11)
    np.testing.assert_allclose(jax.jit(hj.Hawkes.log_likelihood)(model, events), wanted, rtol=1e-11)


def test_vmap_over_models_and_events():
    cases = [draw(seed, 20, 2, 1, 0.25) for seed in range(3)]
    pairs = [(build(*values), events_of(times, types, 2)) for values, times, types in cases]
    at = np.array([3.0, 1.0])

    def everything(model, events):
        return (
            model.log_likelihood(events),
            model.intensity(events, at),
            model.compensator(events, at),
        )

    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pairs)
    for k, row in enumerate(zip(*jax.jit(jax.vmap(everything))(*stacked), strict=True)):
        for found, wanted in zip(row, everything(*pairs[k]), strict=True):
            np.testing.assert_allclose(found, wanted, rtol=1e-11)


def test_the_five_state_methods_reproduce_the_likelihood():
    values, times, types = draw(2, 12, 2, 2, 0)
    model, past = build(*values), times < 0
    state, now, total = model.state(events_of(times[past], types[past], 2, 0.0, 0.0)), 0.0, 0.0
    for time, kind in zip(times[~past], types[~past], strict=True):
        total += np.log(model.rate(state, time - now)[kind]) - model.mass(state, time - now).sum()
        state, now = model.jump(model.elapse(state, time - now), kind), time
    total -= model.mass(state, 8.0 - now).sum()
    np.testing.assert_allclose(total, direct.log_likelihood(*values, times, types, 0.0, 8.0, np))


@pytest.mark.parametrize("shape", [(), (2, 1), (1, 2)])
def test_shared_values_equal_their_full_matrices(shape):
    _, times, types = draw(3, 30, 2, 1, 0)
    events, decay = events_of(times, types, 2), 1.0 + np.arange(np.prod(shape)).reshape(shape)
    shared = hj.Hawkes(0.5, hj.Exponential(0.3, decay), n_types=2)
    full = np.full(2, 0.5), np.full((1, 2, 2), 0.3), np.broadcast_to(decay, (1, 2, 2))
    wanted = direct.log_likelihood(*full, times, types, 0.0, 8.0, np)
    np.testing.assert_allclose(shared.log_likelihood(events), wanted, rtol=1e-11)
    np.testing.assert_allclose(shared.branching_ratio, 0.6)

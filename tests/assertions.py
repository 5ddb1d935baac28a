"""Assertions that the tests of several folders make."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.parameters import flatten, unflatten


def assert_mean(samples, wanted):
    """The mean over the first axis is within four standard errors."""
    means, errors = np.mean(samples, 0), np.std(samples, 0) / len(samples) ** 0.5
    assert np.all(np.abs(means - wanted) < 4 * errors), (means, wanted, errors)


def assert_worked_case(model, given, wanted, rtol, atol=0.0, exact=False):
    """A model of one type gives every output of a reference case."""
    events = hj.Events(given["times"], end=given["T"])
    found = {
        "log_likelihood": lambda: model.log_likelihood(events, exact=exact),
        "intensity_at_events": lambda: model.intensity(events, events.times, exact=exact),
        "compensator_at_events": lambda: model.compensator(events, events.times, exact=exact),
        "intensity_at_T": lambda: model.intensity(events, events.end, exact=exact),
        "compensator_at_T": lambda: model.compensator(events, events.end, exact=exact),
        "branching_ratio": lambda: model.branching_ratio,
        "kernel_at_1": lambda: model.kernel(1.0),
        "kernel_tail_mass_at_1": lambda: model.kernel.survivor(1.0),
        "kernel_hazard_at_1": lambda: model.kernel.hazard(1.0),
    }
    for name, value in wanted.items():
        assert_allclose(found[name](), value, rtol, atol, err_msg=name)


def assert_curvature(model, realisations):
    """The piece of a model of one type has its log-likelihood, and that value's derivatives."""
    piece, table = model.piece(0), model.table(Sample(realisations), 0)
    curvature = jax.jit(lambda x: unflatten(piece, x).curvature(table))
    point, here = flatten(piece), curvature(flatten(piece))
    assert_allclose(here.value, model.log_likelihood(realisations), rtol=1e-12)
    for k, step in enumerate(1e-6 * np.eye(len(point))):
        up, down = curvature(point + step), curvature(point - step)
        assert_allclose(here.gradient[k], (up.value - down.value) / 2e-6, rtol=1e-6, atol=1e-5)
        assert_allclose(here.hessian[k], (up.gradient - down.gradient) / 2e-6, rtol=1e-6, atol=1e-4)

"""The L1 penalty."""

import jax
import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import constrain
from hawkes_jax.fitting.objective import Likelihood, Problem

WEIGHTS = 0.3 * np.eye(5) + 0.25 * np.eye(5, k=-1)
TEMPLATE = hj.Hawkes(kernel=hj.Exponential(decay=2.0))


@pytest.fixture(scope="module")
def events():
    truth = hj.Hawkes(0.5, hj.Exponential(WEIGHTS, 2.0), labels=["$a$", "b", "c", "d", "e"])
    return hj.simulate(truth, 1200.0)


@pytest.mark.slow
def test_the_penalised_estimate_meets_the_conditions_for_an_optimum(events):
    fit = hj.fit_sparse(TEMPLATE, events, strength=60.0, refit=False, fixed="kernel.decay")
    slopes = jax.grad(lambda model: model.log_likelihood(events))(fit.model)
    kept, slope = fit.params["kernel.weight"] > 0, np.asarray(slopes.kernel.weight)
    assert 9 <= kept.sum() < 20
    np.testing.assert_allclose(slope[kept], 60.0, atol=1e-2)
    assert (slope[~kept] <= 60.0).all()
    assert np.isnan(fit.stderr["kernel.weight"]).all()


@pytest.mark.slow
def test_held_out_events_choose_the_edges(events, tmp_path):
    fit = hj.fit_sparse(TEMPLATE, events)
    weights, errors = fit.params["kernel.weight"], fit.stderr["kernel.weight"]
    assert (np.abs(weights - WEIGHTS) < 4 * errors)[WEIGHTS > 0].all()
    assert np.count_nonzero(weights[WEIGHTS == 0]) <= 2
    assert fit.n_parameters == 6 + np.count_nonzero(weights)
    hj.save(fit, tmp_path / "fit.json")
    assert "chosen on held-out events" in hj.load(tmp_path / "fit.json").summary()
    ax = fit.model.plot_matrix()
    assert np.array_equal(ax.images[0].get_array().mask, weights == 0)
    assert not ax.get_xticklabels()[0].get_parse_math()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (TEMPLATE, {"strength": -1.0}, "not be negative"),
        (TEMPLATE, {"held_out": 1.0}, "between 0 and 1"),
        (TEMPLATE, {}, "held-out end"),
        (hj.Poisson(), {}, "no free weight"),
        (hj.Hawkes(kernel=hj.PowerLaw.raw()), {}, "no weight to penalise"),
    ],
)
def test_the_error_names_the_cause(model, options, message):
    with pytest.raises(hj.InputError, match=message):
        hj.fit_sparse(model, hj.Events([1.0, 2.0], [0, 1], end=10.0), **options)


@pytest.mark.slow
def test_a_design_matrix_gives_the_derivatives_of_a_pass_over_the_table(events):
    sample, kernel = Sample([events.replace(start=50.0), events]), hj.Exponential(WEIGHTS + 0.01, 2)
    model = hj.Hawkes(np.ones(5), kernel + hj.Exponential(0.02, 0.3), labels=events.labels)
    free = constrain(model, model, ["kernel.0.weight[0,1]", "baseline[2]"], None)
    objective = Likelihood(Problem.of_one(free, sample), [range(5)])
    moving = ~objective.box.logged
    assert objective.holding(objective.start, np.zeros_like(moving)) is objective
    quick, values = objective.holding(objective.start, ~moving), objective.start * (1 + moving / 3)
    assert quick is not objective
    both = (x.likelihood(objective.members, values) for x in (quick, objective))
    for (found,), (wanted,) in zip(*both, strict=True):
        index = np.ix_(*[moving[0]] * np.ndim(found))
        np.testing.assert_allclose(np.asarray(found)[index], np.asarray(wanted)[index], rtol=1e-9)

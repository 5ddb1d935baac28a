import direct
import numpy as np
import pytest
from scipy import stats

import hawkes_jax as hj

MODEL = hj.Hawkes(1.0, hj.Exponential(0.5, 2.0))


def test_residuals_and_tests_equal_the_double_sum_and_scipy():
    values = np.array([0.3, 0.6]), np.full((1, 2, 2), 0.3), np.array([[[1.0, 2], [3, 4]]])
    model = hj.Hawkes(values[0], hj.Exponential(values[1][0], values[2][0]), labels=["a", "b"])
    events = hj.simulate(model, 100.0).replace(start=10.0)
    result, scored = hj.diagnose(model, events), events.times >= 10
    rescaled = direct.compensator(*values, events.times, events.types, 10.0, events.times[scored])
    for kind, label in enumerate("ab"):
        gaps = np.diff(rescaled[events.types[scored] == kind, kind], prepend=0)
        np.testing.assert_allclose(result.residuals[result.types == kind], gaps, rtol=1e-8)
        np.testing.assert_allclose(
            result.by_type[label]["ks"], stats.kstest(gaps, "expon")[:2], rtol=1e-8
        )
    np.testing.assert_allclose(result.tests["ks"], stats.kstest(result.residuals, "expon")[:2])


def test_many_short_realisations_do_not_count_against_the_truth():
    paths = hj.simulate(MODEL, 2.0, paths=1500)
    assert hj.diagnose(MODEL, paths).tests["ks"].p_value > 1e-3
    assert hj.diagnose(hj.Poisson(1.57), paths).tests["ks"].p_value < 1e-9


@pytest.mark.parametrize(
    ("events", "message"), [(hj.Events([], end=1.0), "no events"), (hj.Events([1, 1]), "tied")]
)
def test_doubtful_tests_say_so(events, message):
    with pytest.warns(hj.HawkesWarning, match=message):
        assert message in hj.diagnose(MODEL, events).summary()


def test_only_the_fitted_events_get_the_warning_about_p_values():
    fit = hj.fit(hj.Hawkes(), hj.sample_events())
    assert "too large" in hj.diagnose(fit, hj.sample_events()).warnings[0]
    assert not hj.diagnose(fit, hj.simulate(MODEL, 50.0, seed=1)).warnings

"""--estimator and its options."""

import numpy as np
import pytest

import hawkes_jax as hj


def test_coarse_on_a_file_of_rounded_stamps(as_json, tmp_path):
    events = hj.simulate(hj.Hawkes(0.503, hj.Exponential(0.434, 45.3)), 5000.0)
    np.savetxt(
        tmp_path / "a.csv", np.floor(events.times * 10) / 10, "%.1f", header="time", comments=""
    )
    found = as_json("fit", tmp_path / "a.csv", "--estimator", "coarse", "--longest", 1000)
    decay = found["parameters"]["kernel.decay"]
    assert abs(decay["estimate"] - 45.3) < 4 * decay["stderr"] < 16
    assert found["log_likelihood"] is None
    assert found["estimator"]["resolution"] == 0.1
    assert 700 < found["estimator"]["longest"] <= 1000


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--width 1", "--width needs --estimator"),
        ("--estimator whittle --lags 3", "--estimator gmm"),
        ("--estimator gmm --width -1", "positive"),
        ("--estimator gmm --profile baseline", "needs a likelihood"),
        ("--estimator em --l1 auto", "cannot be combined"),
    ],
)
def test_flags_that_do_not_go_together(run, flags, words):
    result = run("fit", "--sample", *flags.split())
    assert result.status == 2
    assert words in result.err

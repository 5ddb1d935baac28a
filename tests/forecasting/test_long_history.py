"""A history that is long, or grows at every call, costs neither memory nor compiling."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from assertions import assert_mean
from shared import ROOT

import hawkes_jax as hj

MODELS = {
    "exponential": hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)),
    "power law": pytest.param(hj.Hawkes(1.0, hj.PowerLaw(0.5, 0.1, 2.0)), marks=pytest.mark.slow),
    "ACD": pytest.param(hj.ACD(0.1, 0.1, 0.7), marks=pytest.mark.slow),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_growing_history_compiles_nothing_new(model, caplog):
    times = hj.sample_events().times

    def follow(count):
        past = hj.Events(times[:count])
        hj.forecast(model, past, 1.0, paths=16)
        hj.simulate(model, past.end + 1, history=past, paths=16)
        hj.next_event(model, past).quantile(0.5)

    follow(300)
    with jax.log_compiles():
        for count in range(301, 306):
            follow(count)
    assert [x.message[:60] for x in caplog.records if x.message.startswith("Compiling")] == []


def test_old_events_that_still_excite_are_all_kept():
    """With a slow decay, the intensity now is the sum over the whole history."""
    past = hj.sample_events()
    model = hj.Hawkes(0.0, hj.Exponential(0.5, 1e-3))
    rate = 0.5e-3 * np.exp(-1e-3 * (past.end - past.times)).sum()
    assert hj.next_event(model, past).intensity() == pytest.approx(rate, rel=1e-12)
    wanted = rate * -np.expm1(-0.5e-3 * 10) / 0.5e-3
    assert_mean(hj.forecast(model, past, 10.0, paths=2000).counts, wanted)


PEAK = """
import hawkes_jax as hj
events = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), 1e5)
hj.forecast(hj.fit(hj.Hawkes(), events), events, 1.0)
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.slow
@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="reads /proc")
def test_no_array_has_a_row_for_each_path_and_a_column_for_each_past_event():
    """One such array of 2,000 paths by 200,000 events would take 3.2 GB."""
    assert int(subprocess.check_output([sys.executable, "-c", PEAK], cwd=ROOT)) < 1.6e6

"""The closed forms of Crowley's published fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared import reference

import hawkes_jax as hj

CASES = [f"table{table}_order_{order}" for table in (2, 3) for order in range(1, 7)]


@pytest.mark.parametrize("name", [*CASES, "five_types_order_1", "five_types_order_2"])
def test_reference_cases(name):
    given, wanted = reference(f"crowley_{name}")
    pairs = zip(given["alpha"], given["beta"], strict=True)
    kernel = sum(hj.Exponential(jump=np.array(a), decay=np.array(b)) for a, b in pairs)
    daily = hj.TimeOfDay([0.0, 23400.0], [1.5, 0.5]).baseline(given.get("kappa"))
    model = hj.Hawkes(given.get("mu", daily), kernel)
    for key, value in wanted.items():
        found = model.mean_rate if key.endswith("intensity") else model.branching_ratio
        assert_allclose(found, value, rtol=3e-7 if key.startswith("published") else 1e-10)

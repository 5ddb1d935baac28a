"""The manual's conversions, read from its page, against each package's own formula."""

import itertools
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from shared import ROOT, data

import hawkes_jax as hj

PAGE = (ROOT / "docs" / "conventions.md").read_text()
CONVERSIONS = PAGE.partition("## Conversions")[2].partition("\n## ")[0]
TABLE = re.findall(r"^\| (.*) \|$", CONVERSIONS, re.MULTILINE)[1:]
ROWS = {row[0]: row[2:] for row in (line.split(" | ") for line in TABLE)}

TIMES, END = np.array([0.3, 0.5, 1.2, 1.3, 2.1, 2.9, 3.05, 4.0]), 5.0
TYPES = np.array([0, 1, 0, 2, 1, 1, 0, 1])
MAGNITUDES = np.array([5.1, 3.2, 3.0, 4.4, 3.7, 3.1, 4.0, 3.3])
RATES, DECAYS = np.array([0.2, 0.5, 0.35]), np.array([0.8, 1.7, 3.1])
MATRIX = np.array([[0.1, 0.45, 0.02], [0.2, 0.15, 0.3], [0.05, 0.35, 0.25]])
PAIR_DECAYS = np.array([[1.2, 0.7, 2.5], [3.0, 1.6, 0.9], [0.6, 4.0, 2.2]])

ONE_TYPE = hj.Events(TIMES, end=END)
THREE_TYPES = hj.Events(TIMES, TYPES, end=END)
CATALOGUE = hj.Events(TIMES, marks=MAGNITUDES, end=END)
OMORI = {"mu": 0.4, "alpha": 1.3, "c": 0.07, "p": 1.25}

# For each row: the events, the package's values with its baseline first, and what an event of
# type j and magnitude m adds to the intensity of type i after a lag t.
CASES = {
    "tick": (
        THREE_TYPES,
        {"baseline": RATES, "adjacency": MATRIX, "decays": PAIR_DECAYS},
        lambda v, t, i, j, m: v.adjacency[i, j] * v.decays[i, j] * np.exp(-v.decays[i, j] * t),
    ),
    "hawkesbook, one type": (
        ONE_TYPE,
        {"λ": 0.7, "α": 0.9, "β": 1.6},
        lambda v, t, i, j, m: v.α * np.exp(-v.β * t),
    ),
    "hawkesbook, several types": (
        THREE_TYPES,
        {"λ": RATES, "α": MATRIX, "β": DECAYS},
        lambda v, t, i, j, m: v.α[j, i] * np.exp(-v.β[i] * t),
    ),
    "intensify": (
        THREE_TYPES,
        {"mu": RATES, "alpha": MATRIX, "beta": PAIR_DECAYS},
        lambda v, t, i, j, m: v.alpha[i, j] * v.beta[i, j] * np.exp(-v.beta[i, j] * t),
    ),
    "hawkes-rs": (
        THREE_TYPES,
        {"baseline": RATES, "excitation": MATRIX, "decay": 1.6},
        lambda v, t, i, j, m: v.excitation[i, j] * v.decay * np.exp(-v.decay * t),
    ),
    "other R packages, one type": (
        ONE_TYPE,
        {"mu": 0.7, "alpha": 0.9, "beta": 1.6},
        lambda v, t, i, j, m: v.alpha * np.exp(-v.beta * t),
    ),
    "R's SAPP": (
        CATALOGUE.replace(start=0.4),
        OMORI | {"K": 0.3, "reference": 5.1},
        lambda v, t, i, j, m: v.K * np.exp(v.alpha * (m - v.reference)) / (t + v.c) ** v.p,
    ),
    "R's PtProcess": (
        CATALOGUE,
        OMORI | {"A": 0.6, "M0": 2.9},
        lambda v, t, i, j, m: v.A * np.exp(v.alpha * (m - v.M0)) * (1 + t / v.c) ** -v.p,
    ),
    "R's bayesianETAS": (
        CATALOGUE,
        OMORI | {"K": 0.3, "M0": 2.9},
        lambda v, t, i, j, m: (
            v.K * np.exp(v.alpha * (m - v.M0)) * (v.p - 1) * v.c ** (v.p - 1) / (t + v.c) ** v.p
        ),
    ),
}


def evaluated(cell, values):
    """The value of the expression that opens a cell of the table."""
    return eval(re.match("`(.*?)`", cell)[1], {x: getattr(hj, x) for x in hj.__all__} | values)


def brute_force(events, values, kernel):
    """Σ log λ and ∫ λ, from a sum over the earlier events and quadrature between events."""
    baseline, named = np.atleast_1d(next(iter(values.values()))), SimpleNamespace(**values)

    def intensity(t, i):
        past = t > TIMES
        terms = kernel(named, t - TIMES[past], i, events.types[past], MAGNITUDES[past])
        return baseline[i] + terms.sum()

    scored = events.start <= TIMES
    gaps = list(itertools.pairwise([events.start, *TIMES[scored], END]))
    logs = np.log(list(map(intensity, TIMES[scored], events.types[scored]))).sum()
    return logs, sum(quad(intensity, *gap, (i,))[0] for gap in gaps for i in range(len(baseline)))


def test_every_row_has_a_case():
    assert ROWS.keys() == {*CASES, "R's ACDm"}


@pytest.mark.parametrize("package", CASES)
def test_a_conversion_gives_the_packages_log_likelihood(package):
    (events, values, kernel), (model, score) = CASES[package], ROWS[package]
    logs, integral = brute_force(events, values, kernel)
    wanted = logs - integral
    if not score.startswith("the same"):
        # tick integrates λ − 1 for each type, and divides by the number of events.
        sizes = {"N": len(events), "M": events.n_types, "T": END}
        loss = (integral - events.n_types * END - logs) / len(events)
        printed = {"loss": loss, "negative_log_likelihood": -wanted, "ngmle": -wanted}
        wanted = evaluated(score, sizes | printed)
    assert_allclose(evaluated(model, values).log_likelihood(events), wanted, rtol=1e-7)


def test_acdms_conversion_starts_at_the_mean_duration():
    x, values = np.diff(TIMES, prepend=0), {"omega": 0.2, "alpha": 0.15, "beta": 0.6}
    psi = [x.mean()]
    for duration in x[:-1]:
        psi.append(values["omega"] + values["alpha"] * duration + values["beta"] * psi[-1])
    model = evaluated(ROWS["R's ACDm"][0], values | {"x": x})
    wanted = -(np.log(psi) + x / psi).sum()
    assert_allclose(model.log_likelihood(hj.Events.from_durations(x)), wanted, rtol=1e-12)


def test_acdms_conversion_gives_the_log_likelihood_that_it_prints():
    x = pd.read_csv(data("acdm_trades/durations.csv.gz"))["adjusted_duration"].to_numpy()
    fits = pd.read_csv(data("acdm_fits/fits.csv.gz"), index_col=["form", "law"])
    printed = fits.loc["ACD", "exponential"]
    values = {k: float(v) for k, v in re.findall(r"([a-z]+)1?=(\S+)", printed["parameters"])}
    model = evaluated(ROWS["R's ACDm"][0], values | {"x": x})
    found = model.log_likelihood(hj.Events.from_durations(x))
    assert_allclose(found, printed["log_likelihood"], rtol=0, atol=1e-5)


def test_sapps_conversion_gives_the_log_likelihood_that_it_prints():
    shocks = pd.read_csv(data("miyagi_2003/events.csv")).query("magnitude >= 2.5")
    events = hj.Events(shocks["time"], marks=shocks["magnitude"], start=0.01, end=18.68)
    values = {"mu": 1.18032, "K": 68.41617, "c": 0.04902759, "alpha": 2.8196, "p": 1.051735}
    model = evaluated(ROWS["R's SAPP"][0], values | {"reference": 6.2})
    assert_allclose(model.log_likelihood(events), 1806.3088015, rtol=0, atol=1e-5)


def test_the_example_merges_an_array_for_each_type():
    names = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], names)
    events = names["events"]
    for kind, times in enumerate(names["by_type"]):
        assert events.times[events.types == kind].tolist() == times.tolist()

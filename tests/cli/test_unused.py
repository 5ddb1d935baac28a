"""Warnings of columns that look like types or magnitudes."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from shared import data

from hawkes_jax.cli import _parser, source
from hawkes_jax.cli.unused import unused_column_warnings

ROWS = np.arange(60)
SIDES, MAGNITUDES = np.where(ROWS % 3, "buy", "sell"), 2.5 + ROWS % 7 / 10


def advice(path, *flags):
    """The flags that the warnings name, as a shell would split them."""
    options = _parser().parse_args(["fit", str(path), *flags])
    found = unused_column_warnings(options, source.read(options))
    assert all(text.isprintable() for text in found)
    return [x for text in found for x in shlex.split(re.search(r"[Tt]ry (--.*)\.$", text)[1])]


@pytest.fixture
def table(tmp_path):
    def write(columns):
        pd.DataFrame({"time": ROWS + 0.5} | columns).to_csv(tmp_path / "events.csv", index=False)
        return tmp_path / "events.csv"

    return write


@pytest.mark.parametrize("name", ["side", "Buy or sell", "it's $(x); `y`", "-x", "a,b", "\x1b[2J"])
def test_the_advice_works_when_it_is_pasted(table, name):
    path = table({name: SIDES, "Mag": MAGNITUDES} if name == "side" else {name: SIDES})
    flags = advice(path)
    options = _parser().parse_args(["fit", str(path), *flags])
    (events,) = source.read(options)
    assert events.labels == ("buy", "sell")
    assert (events.marks is not None, options.model == "etas") == (name == "side",) * 2
    assert advice(path, *flags) == []


def test_other_columns_do_not_warn(table):
    columns = {
        **{"year": 2000 + ROWS // 20, "month": np.where(ROWS < 30, "Jan", "Feb"), "day": ROWS % 5},
        **{"id": [f"e{k}" for k in ROWS], "order_id": ROWS // 20, "price": 10 + ROWS % 2},
        **{"symbol": "IBM", "size": 100 + 100 * (ROWS % 2), "magnitude": 3.0, "magType": SIDES},
        **{"side": np.where(ROWS % 2, "buy", ""), "magError": MAGNITUDES},
    }
    assert advice(table(columns)) == []


def test_a_column_that_a_flag_uses_does_not_warn(table):
    path = table({"side": SIDES, "magnitude": MAGNITUDES})
    for flags in ("--by", "side"), ("--where", "side == buy and magnitude > 2.6"), ("--type", "2"):
        assert advice(path, *flags) == ["--mark", "magnitude", "--model", "etas"]
    assert advice(path, "--model", "acd") == advice(path, "--durations", "magnitude") == []


@pytest.mark.parametrize(
    ("name", "wanted"),
    [
        ("cockroach_spikes/spikes.csv", "--type neuron"),
        ("mtgox_2013/all_trades.csv", "--type d.type_str"),
        ("miyagi_2003/events.csv", "--mark magnitude --model etas"),
        ("raw_usgs_month/all_month.csv.gz", "--mark mag --model etas"),
        ("ibm_1990/trades.csv.gz", ""),
    ],
)
def test_real_files(name, wanted):
    assert advice(data(name)) == wanted.split()

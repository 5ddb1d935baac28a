"""Reading and saving large files. Each job yields (job, target, result) rows."""

import os
import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from harness import ask

ROWS = int(float(os.environ.get("HAWKES_JAX_BENCHMARK_ROWS", "1e7")))


def trades(path, ending):
    """Simulated trades, about 40 a second, with ISO stamps in microseconds."""
    random = np.random.default_rng(0)
    ticks = 1_715_938_201_000_000 + np.cumsum(random.integers(1, 50_000, ROWS))
    stamps = pa.array(ticks, pa.timestamp("us")).cast(pa.string())
    table = {
        "time": pc.binary_join_element_wise(pc.replace_substring(stamps, " ", "T"), ending, ""),
        "side": pa.array(["buy", "sell"]).take(random.integers(0, 2, ROWS)),
        "price": random.integers(10_000, 20_000, ROWS) / 100,
        "size": random.integers(1, 1000, ROWS),
    }
    pyarrow.csv.write_csv(pa.table(table), path, pyarrow.csv.WriteOptions(quoting_style="none"))
    return (ticks[-1] - ticks[0]) / 1e6


def side(job, **arguments):
    """pandas is a dependency, so both sides run in our environment."""
    return ask(sys.executable, "files_sides.py", job, **arguments)


def race(bench, ending, name):
    path = bench.folder / "trades.csv"
    span = trades(path, ending)
    ours = side("ours", path=path)
    assert ours["rows"] == ROWS
    assert abs(ours["span"] - span) < 1e-7
    for engine, target in (("c", "at most 1.5× pandas, under 3 GB"), ("pyarrow", "none")):
        theirs = side("pandas", path=path, engine=engine)
        assert theirs["rows"] == ROWS
        result = (
            f"**{ours['seconds'] / theirs['seconds']:.2f}×** the time: {ours['seconds']:.2f} s "
            f"against {theirs['seconds']:.2f} s; {ours['gigabytes']:.2f} GB against "
            f"{theirs['gigabytes']:.2f} GB"
        )
        yield f"read {ROWS:,} {name}, against pandas' {engine} engine", target, result


def reading(bench):
    yield from race(bench, "", "ISO stamps")


def reading_offsets(bench):
    yield from race(bench, "+02:00", "ISO stamps with offsets")


JOBS = [reading, reading_offsets]

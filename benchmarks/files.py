"""Reading and saving large files. Each job yields (job, result) rows."""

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
    for engine in ("c", "pyarrow"):
        theirs = side("pandas", path=path, engine=engine)
        assert theirs["rows"] == ROWS
        result = (
            f"**{ours['seconds'] / theirs['seconds']:.2f}×** the time: {ours['seconds']:.2f} s "
            f"against {theirs['seconds']:.2f} s; {ours['gigabytes']:.2f} GB against "
            f"{theirs['gigabytes']:.2f} GB"
        )
        yield f"read {ROWS:,} {name}, against pandas' {engine} engine", result


def reading(bench):
    yield from race(bench, "", "ISO stamps")


def reading_offsets(bench):
    yield from race(bench, "+02:00", "ISO stamps with offsets")


FORMS = {  # the first line, each row as a pattern for strftime, what joins the rows, and the end
    "CSV with a comment and blank lines": ("time,k\n# trades\n", "%F %T,a", "\n\n", "\n# end"),
    "day-first dates": ("time,k\n", "%d/%m/%Y %T,a", "\n", ""),
    "year-to-second columns": ("year,month,day,hour,min,sec\n", "%Y,%m,%d,%H,%M,%S.5", "\n", ""),
    "cells parted by spaces": ("date time k\n", "%F  %T  a", "\n", ""),
    "rows of several lengths": ("time,k,note\n", "%F %T,a", "\n", ",x"),
    "JSON Lines": ("", '{"time": "%F %T", "k": "a", "size": 2}', "\n", ""),
    "a JSON list of lists": ("[", '["%F %T", "a", 2]', ",", "]"),
    "a web server's log": ("", 'host - - [%d/%b/%Y:%T +0000] "GET / HTTP/1.1" 200', "\n", ""),
    "a pattern": ("time\n", "%Y-%jT%T", "\n", ""),
    "one line": ("", "%FT%T", " ", ""),
}
OPTIONS = {"a pattern": {"time_format": "%Y-%jT%T"}, "one line": {"by": "line"}}
RELEASED_FORMS = 6  # the first ones


def reading_forms(bench):
    """Simulated events 1,000 s apart, so that the larger files span 32 years."""
    path = bench.folder / "events"
    for number, (name, (first, row, joint, last)) in enumerate(FORMS.items()):
        found = []
        for count in (ROWS // 40, ROWS // 10):
            stamps = pa.array(10**9 + 1000 * np.arange(count), pa.timestamp("s"))
            path.write_text(first + joint.join(pc.strftime(stamps, row).to_pylist()) + last)
            found.append(side("ours", path=path, repeats=1, **OPTIONS.get(name, {})))
            assert (found[-1]["rows"], found[-1]["span"]) == (count, 1000 * (count - 1))
        small, large = (x["seconds"] for x in found)
        result = f"**{large / small:.1f}×** the time of a quarter: {large:.2f} s"
        if number < RELEASED_FORMS:
            old = bench.released("ours", "files_sides.py", path=path, repeats=1)
            result += f", against {old['seconds']:.2f} s in the release"
        yield f"read {count:,} events, {name}", result


JOBS = [reading, reading_offsets, reading_forms]

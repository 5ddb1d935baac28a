import csv
import gzip
import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkes_jax as hj
from hawkes_jax.archive import to_cell
from hawkes_jax.reading.options import Log
from hawkes_jax.reading.read import SAMPLE, read_numbers, read_with_columns

TRADES = """date,time,side,size,venue
2024-05-17,09:29:59,buy,100,N
2024-05-17,09:30:01.5,sell,200,P
2024-05-17,16:00:00,buy,300,A and B
2024-05-20,10:00:00,sell,50,N
2024-05-20,16:00:01,sell,100,N
"""


@pytest.mark.parametrize(
    "text",
    [
        "time\n1715938201.5\n1715938204",
        "time\n1715938201500\n1715938204000",
        "time\n1715938201500000\n1715938204000000",
        "time\n1715938201500000000\n1715938204000000000",
        "time\n1.7159382015e9\n1715938204",
        "time\n2024-05-17 09:30:04\n\n2024-05-17T09:30:01.5\n",
        "time\n2024-05-17T09:30:01.5+02:00\n2024-05-17T07:30:04Z",
        "Date;Time\r\n2024-05-17;09:30:01,5\r\n2024-05-17;09:30:04\r\n;\r\n",
        "\ufeffprice\t timestamp \n1\t2024-05-17 09:30:01.5\n2\t2024-05-17 09:30:04",
        "time\n1715938201,5\n1715938204",
        "1715938201.5\n1715938204",
        "time\n1715938201.5\n1715938204".encode("utf-16"),
        gzip.compress(b"time\n1715938201.5\n1715938204", mtime=0),
    ],
    ids=range(13),
)
def test_every_form_gives_the_same_events(read, text):
    events = read(text)
    assert (events.times.tolist(), events.start, events.end) == ([34201.5, 34204], 34201.5, 34204)
    assert events.clock.show(events.start) == "2024-05-17 09:30:01.5"


def test_stamps_are_converted_to_the_unit_and_plain_numbers_are_not(read):
    assert read("t\n2024-05-17 06:00\n2024-05-18 12:00", unit="d").times.tolist() == [0.25, 1.5]
    assert read("t\n6\n12", unit="d").times.tolist() == [6, 12]


def test_frames_of_both_libraries():
    stamps = pd.to_datetime(["2024-05-17 09:30:01", "2024-05-17 09:30:02"])
    zoned = pl.Series(stamps.to_numpy("datetime64[ns]")).dt.replace_time_zone("America/New_York")
    frames = (
        pd.DataFrame({"k": [2, 1]}, stamps.rename("time")),
        pl.DataFrame({"time": zoned, "k": [2, 1]}),
    )
    for frame in frames:
        events = hj.read_events(frame, type="k")
        assert (events.times.tolist(), events.types.tolist()) == ([34201, 34202], [1, 0])


def test_hours_give_a_window_a_day_and_count_what_is_left_out(read):
    first, second = read(TRADES, type="side", hours="09:30-16:00")
    assert (first.name, first.start, first.end) == ("2024-05-17", 34200, 57600)
    assert (first.times.tolist(), second.times.tolist()) == ([34201.5, 57600], [36000])
    assert (second.labels, second.types.tolist()) == (("buy", "sell"), [1])
    assert "2 row(s) outside the hours" in first.notes[-1]
    whole = read(TRADES, hours="09:30-16:00", by="none")
    assert (len(whole), whole.end) == (3, 3 * 86400 + 57600)


def test_hours_may_span_midnight(read):
    (night,) = read(
        "time\n2024-05-17 23:00\n2024-05-18 01:00\n2024-05-18 12:00", hours="22:00-02:00"
    )
    assert (night.start, night.end, len(night)) == (22 * 3600, 26 * 3600, 2)


def test_by_day_and_by_column(read):
    assert [(x.name, len(x)) for x in read(TRADES, by="day")] == [
        ("2024-05-17", 3),
        ("2024-05-20", 2),
    ]
    assert [(x.name, len(x)) for x in read(TRADES, by="side")] == [("buy", 2), ("sell", 3)]
    assert [x.end for x in read("day,t\n1,5\n2,3", by="day", start=0, end=9)] == [9, 9]


def test_a_window_keeps_history_and_counts_later_rows(read):
    events = read(TRADES, start="2024-05-17 09:30", end="2024-05-20 12:00", mark="size")
    assert (events.start, events.marks.tolist()) == (34200, [100, 200, 300, 50])
    assert "1 row(s) after the end" in events.notes[-1]


@pytest.mark.parametrize(
    ("where", "sizes"),
    [
        ("size >= 200", [200, 300]),
        ("side==sell and size<200", [50, 100]),
        (["side = 'buy'", "size != 100"], [300]),
        ("venue in (P, 'A and B')", [200, 300]),
        ("venue not in [N]", [200, 300]),
        ("time >= 09:30 & time <= 16:00:00", [200, 300, 50]),
        ("date > 2024-05-17", [50, 100]),
        ("size > 1e9", []),
    ],
)
def test_where(read, where, sizes):
    assert read(TRADES, where=where, mark="size").marks.tolist() == sizes


@pytest.mark.parametrize("item", ["P", "'P'", "1.5"])
def test_a_typo_after_a_long_list_is_refused(read, item):
    """A pattern that could split the list in two ways at each item would never finish."""
    with pytest.raises(hj.InputError, match="Cannot read"):
        read(TRADES, where=f"venue in ({', '.join([item] * 200)}) adn size > 1")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TRADES, {"time": "tme"}, "no column 'tme'. Did you mean 'time'"),
        (TRADES, {"where": "len(side) > 1"}, "Cannot read"),
        (TRADES, {"where": "size > 1 or size < 0"}, "Cannot read"),
        (TRADES, {"where": "side > 1"}, "line 2 is 'buy'"),
        (TRADES, {"hours": "9-16"}, "09:30-16:00"),
        (TRADES, {"start": 10}, "Write it in the same form"),
        (TRADES, {"unit": "weeks"}, "unit='weeks'"),
        ("a,b\n1,2", {}, "--time"),
        ("send_time,recv_time\n1,2", {}, "Several columns"),
        ("t,m\n1,1\n\n,2", {"time": "t"}, "line 4 is empty"),
        ("t\n1\nNaN", {}, "line 3 is 'NaN'"),
        ("t,m\n1,1\n2,", {"mark": "m"}, "line 3 is empty"),
        ("t,k\n1,a\n2,", {"type": "k"}, "line 3 is empty"),
        ("t\n2024-05-17\nnow", {}, "line 3 is 'now'"),
        ("t\n2024-05-17 09:30Z\n2024-05-17 09:31", {}, "offset"),
        ("t\n01/02/2024 09:30", {}, "day and month"),
        ("t\n1715938201\n0\n1715938202", {}, "line 3 is '0'"),
        ("t,k\n1,a\n2,b,c", {}, "line 3"),
        ('t,k\n"1,234",a', {}, "ambiguous"),
        ("", {}, "empty"),
        (b"PK\x03\x04\0\0", {}, "damaged"),
        (bytes(range(256)), {}, "not a text file"),
        (gzip.compress(TRADES.encode(), mtime=0)[:-9], {}, "cut short"),
        ("t,id\n" + "".join(f"{k},{k}\n" for k in range(1100)), {"type": "id"}, "identifier"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_the_error_names_the_cause(read, text, options, message):
    with pytest.raises(hj.InputError, match=message):
        read(text, **options)


def test_labels_that_look_alike_get_a_warning(read):
    with pytest.warns(hj.HawkesWarning, match="'BUY' and 'buy' look alike"):
        assert read("t,k\n1,buy\n2,BUY", type="k").n_types == 2


def test_a_header_alone_is_an_empty_window(read):
    assert len(read("time,side\n", type="side")) == 0


@given(st.lists(st.text("='+-@ \t\n,;\"#a1é", max_size=4), min_size=1, max_size=4, unique=True))
def test_labels_cannot_start_a_formula_and_come_back(labels):
    cells, text = [to_cell(label) for label in labels], io.StringIO()
    assert not any(x.startswith(tuple("=+-@\t")) and not x[1:].isdigit() for x in cells)
    csv.writer(text).writerows([("time", "type"), *enumerate(cells)])
    events = hj.read_events(io.StringIO(text.getvalue()), type="type")
    assert [events.labels[k] for k in events.types] == labels


def test_types_may_span_two_columns(read):
    events = read(TRADES, type="side,venue")
    names = [events.labels[k] for k in events.types]
    assert names == ["buy/N", "sell/P", "buy/A and B", "sell/N", "sell/N"]
    assert read(TRADES, type=[3, "VENUE"]).labels == events.labels


def test_bad_rows_are_skipped_on_request_and_counted(read):
    text = "t,k,m\n1,a,5\noops,a,5\n3,,5\n4,b,\n5,b,6,7\n6,b,8\nx,b,8\n"
    events = read(text, type="k", mark="m", skip_bad=True)
    assert (events.times.tolist(), events.marks.tolist()) == ([1, 6], [5, 8])
    counted = [re.match(r"(\d) bad.* line (\d)", note).groups() for note in events.notes[1:]]
    assert counted == [("1", "6"), ("2", "3"), ("1", "4"), ("1", "5")]


def test_several_files_are_realisations_with_the_same_labels(tmp_path):
    paths = [tmp_path / "mon.csv", tmp_path / "tue.csv", tmp_path / "wed.csv"]
    for path, text in zip(paths, ["t,k\n1,c\n2,b", "k;t\nc;4\na;3", "t,k\n"], strict=True):
        path.write_text(text)
    days = hj.read_events(paths, type="k")
    assert [(x.name, x.types.tolist()) for x in days] == [
        ("mon.csv", [2, 1]),
        ("tue.csv", [0, 2]),
        ("wed.csv", []),
    ]
    assert {x.labels for x in days} == {("a", "b", "c")}
    with pytest.raises(hj.InputError, match="twice"):
        hj.read_events(paths * 2)
    paths[1].write_text("t,k\n1,a\n?,a\n2,a")
    with pytest.raises(hj.InputError, match="tue.csv: 't' on line 3"):
        hj.read_events(paths)


def test_further_columns_follow_their_events():
    text = "t,g,price\n3,a,30\n1,b,10\n2,a,20\n"
    found, numbers = read_with_columns(io.StringIO(text), ["price"], by="g")
    assert [x["price"].tolist() for x in numbers] == [(10 * x.times).tolist() for x in found]
    numbers = read_numbers(io.StringIO(text), ["price"], log=Log(), by="g")
    assert [x["price"].tolist() for x in numbers] == [[30, 20], [10]]


def test_durations_are_laid_end_to_end():
    events = hj.Events.from_durations([1, 2, 4], history=1)
    assert (events.times[events.times >= events.start].tolist(), events.times[0]) == ([3, 7], 0)
    with pytest.raises(hj.InputError, match=r"durations\[1\] is -2"):
        hj.Events.from_durations([1, -2])


def test_a_hole_gets_a_warning_and_ordinary_gaps_do_not():
    times = np.cumsum(np.random.default_rng(0).exponential(size=500))
    with warnings.catch_warnings():
        warnings.simplefilter("error", hj.HawkesWarning)
        hj.read_events(pd.DataFrame({"time": times}))
        hj.read_events(SAMPLE)
    with pytest.warns(hj.HawkesWarning, match=f"1 hole.* {times[199]:.10g} to"):
        hj.read_events(pd.DataFrame({"time": times + 100 * (np.arange(500) >= 200)}))
    with pytest.warns(hj.HawkesWarning, match="1 hole.* 0 to 1000"):
        hj.read_events(pd.DataFrame({"time": 1000 + times}), start=0)


def test_days_that_are_mixed_by_sorting_get_a_warning(read):
    text = "day,seconds\n" + "".join(f"{day},{t}\n" for day in (1, 2) for t in range(20))
    with pytest.raises(hj.InputError, match="--by day"):
        read(text)
    with pytest.warns(hj.HawkesWarning, match="begin again.*line 22"):
        assert len(read(text, time="seconds").warnings) == 1
    assert not read(text, by="day")[0].warnings


def test_a_url_is_not_fetched():
    with pytest.raises(hj.InputError, match="only local files are read"):
        hj.read_events("file:///events.csv")

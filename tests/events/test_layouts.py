"""Sequences, nested records, arrays and binary files."""

import datetime
import gzip
import io
import json
import warnings

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pytest
import scipy.io

import hawkes_jax as hj
from hawkes_jax.reading.text import Body

TRAINS = [[0.5, 1.5, 2.5], [0.25, 2.0]]
SEQUENCES = [{"id": k, "times": x, "kind": list("aba")[: len(x)]} for k, x in enumerate(TRAINS)]


def saved(write, *arguments, **options):
    write(stream := io.BytesIO(), *arguments, **options)
    return stream.getvalue()


def of_table(write, table, **options):
    return saved(lambda stream: write(table, stream, **options))


@pytest.mark.parametrize(
    "source",
    [
        json.dumps(SEQUENCES),
        json.dumps({"version": 2, "train": SEQUENCES}),
        "\n".join(map(json.dumps, SEQUENCES)),
        pd.DataFrame(SEQUENCES).to_parquet(),
        of_table(pyarrow.feather.write_feather, pd.DataFrame(SEQUENCES)),
        pd.DataFrame(SEQUENCES),
        pl.DataFrame(SEQUENCES),
    ],
    ids=range(7),
)
def test_a_sequence_a_record(read, source):
    read = read if isinstance(source, str | bytes) else hj.read_events
    for by in (None, "id", "record"):
        found = read(source, type="kind", by=by)
        assert [(x.times.tolist(), x.types.tolist()) for x in found] == [
            (TRAINS[0], [0, 1, 0]),
            (TRAINS[1], [0, 1]),
        ]
    assert read(source, type="record").types.tolist() == [1, 0, 0, 1, 0]


def test_lists_of_different_lengths_are_refused(read):
    with pytest.raises(hj.InputError, match="'kind' and 'times' differ in length on record 3"):
        read(json.dumps([*SEQUENCES, {"times": [1], "kind": []}]), type="kind")


def test_a_time_beside_a_list_of_times_is_a_question(read):
    text = json.dumps([{"timestamp": 7, "spike_times": [1, 2]}])
    with pytest.raises(hj.InputError, match="--time timestamp\n  --time spike_times"):
        read(text)
    assert [len(read(text, time=x)) for x in ("timestamp", "spike_times")] == [1, 2]


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("0.5 1.5  2.5\n\n# second\n0.25\t2.0\n", "line"),
        ("0.5,1.5,2.5\n0.25,2.0,", "line"),
        ("0.5, 1.5, 2.5\n0.25, 2.0", "line"),
        (json.dumps(TRAINS), "record"),
    ],
)
def test_a_sequence_a_line_is_a_question(read, text, place):
    with pytest.raises(hj.InputError, match=f"--by {place} .*\n  --type {place}"):
        read(text)
    assert [x.times.tolist() for x in read(text, by=place)] == TRAINS
    assert read(text, type=place).types.tolist() == [1, 0, 0, 1, 0]


def test_decimal_commas_do_not_part_a_sequence(read):
    assert [x.times.tolist() for x in read("0,5 1,5 2,5\n0,25 2", by="line")] == TRAINS


def test_a_real_column_comes_before_a_line_or_a_file(read):
    assert read("t,line\n1,red\n2,blue", type="line").labels == ("blue", "red")
    frames = [pd.DataFrame({"t": [1], "file": [x]}) for x in "ab"]
    assert [x.types.tolist() for x in hj.read_events(frames, type="file")] == [[0], [1]]


def test_a_file_for_each_type(tmp_path):
    paths = [tmp_path / "ibm.csv", tmp_path / "aapl.csv.gz"]
    paths[0].write_text("time,side\n2024-05-17 09:31,buy\n2024-05-20 09:32,sell")
    paths[1].write_bytes(gzip.compress(b"time;side\n2024-05-17 09:30;sell"))
    events = hj.read_events(paths, type="file")
    assert (events.labels, events.types.tolist()) == (("aapl", "ibm"), [0, 1, 1])
    days = hj.read_events(paths, type="file,side", hours="09:30-16:00")
    assert [[x.labels[k] for k in x.types] for x in days] == [
        ["aapl/sell", "ibm/buy"],
        ["ibm/sell"],
    ]
    paths[1].write_text("time,side\n2024-05-17 09:30,sell\nnow,buy")
    with pytest.raises(hj.InputError, match="line 3 of aapl"):
        hj.read_events(paths, type="file")


def test_a_path_picks_the_records(read):
    reply = {"time": 9, "result": {"bids": [{"time": 1}, {"time": 2}], "asks": [[3, 0], [5, 0]]}}
    with pytest.raises(hj.InputError, match="--records result.bids .*\n  --records result.asks"):
        read(json.dumps(reply))
    assert read(json.dumps(reply), records="result.asks", time=1).times.tolist() == [3, 5]
    pages = f"{json.dumps(reply)}\n" * 2
    with pytest.raises(hj.InputError, match="--records result.bids"):
        read(pages)
    assert read(pages, records="result.bids").times.tolist() == [1, 1, 2, 2]
    with pytest.raises(hj.InputError, match="Did you mean 'result.bids'"):
        read(pages, records="result.bid")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (saved(np.save, np.array([1, 2.5])), {}),
        (saved(np.save, np.array([[1, 2.5]], ">f8")), {}),
        (saved(np.save, np.array([[7, 1], [3, 2.5]])), {"time": 2}),
        (saved(np.save, np.array([(7, 1), (3, 2.5)], [("k", int), ("t", float)])), {}),
        (saved(np.savez, times=[1, 2.5]), {}),
        (of_table(pyarrow.feather.write_feather, pa.table({"k": [7, 3], "t": [1, 2.5]})), {}),
        ("[1, 2.5]", {}),
        ('{"k": [7, 3], "t": [1, 2.5]}', {}),
        ('[7, 1]\n[3, "2.5"]', {"time": 2}),
    ],
    ids=range(9),
)
def test_arrays_and_lists(read, content, options):
    assert read(content, **options).times.tolist() == [1, 2.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([[1], [2, 3]], object)), "pickled"),
        (saved(np.save, np.arange(9.0))[:-8], "damaged"),
        (saved(np.save, np.zeros((2, 2, 2))), "shape"),
        (saved(scipy.io.savemat, {"times": [1.0]}), r"MATLAB .mat.*\n  .*\n  .*loadmat"),
        (gzip.compress(b"RDX3\nX\n\0\0\0\3"), r"R .rda.*\n  .*\n  write.csv"),
        ('<?xml version="1.0"?>\n<q:quakeml>', r"QuakeML.*\n  import obspy.*\n  .*to_csv"),
        ("[" * 10**5, "not valid JSON"),
        ('[{"t": 1}, {"t": 2', "not valid JSON"),
        (",".join(f"c{k}" for k in range(30_000)) + "\n", "30,000 columns"),
    ],
    ids=range(9),
)
def test_what_is_not_read_is_named(read, content, message):
    with pytest.raises(hj.InputError, match=message):
        read(content)


def test_the_recipe_for_matlab_works(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scipy.io.savemat("events.mat", {"times": [1, 2.5]})
    with pytest.raises(hj.InputError) as error:
        hj.read_events("events.mat")
    exec("\n".join(str(error.value).split("\n  ")[1:]))
    assert hj.read_events("events.npy").times.tolist() == [1, 2.5]


@pytest.mark.parametrize("first", ["1556-01-23T05:00:00", "2024-05-16T00:00:00.000000001"])
def test_old_parquet_stamps_keep_their_year_and_their_digits(read, first):
    stamps = np.array([first, "2024-05-17"], "M8[ns]" if "." in first else "M8[us]")
    table = pa.table({"time": stamps})
    events = read(
        of_table(pyarrow.parquet.write_table, table, use_deprecated_int96_timestamps=True)
    )
    assert events.clock.show(0)[:10] == first[:10]
    assert events.times[0] == (1e-9 if "." in first else 5 * 3600)


def test_serial_dates_follow_the_epoch_of_their_workbook(read):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1)
    book.active.append(["date"])
    book.active.append([(datetime.datetime(2024, 5, 17) - book.epoch).days])
    assert read(saved(book.save), time_format="excel").clock.show(0) == "2024-05-17 00:00:00"


def test_a_damaged_byte_does_not_garble_the_labels_silently(read):
    text = "t,k,note\n1,käuf,a\n2,käuf,b".encode() + b"\xff"
    with pytest.warns(hj.HawkesWarning, match="not valid UTF-8.*'ä' became 'Ã¤'"):
        read(text, type="k")
    assert not read("t,k\n1,käuf".encode("cp1252"), type="k").warnings


def test_an_array_for_each_type():
    arrays, marks = [np.array(x) for x in TRAINS], [[1, 2, 3], [4, 5]]
    for times in (TRAINS, arrays, [x[:, None] for x in arrays]):
        events = hj.Events(times, marks=marks, labels=["a", "b"])
        assert (events.types.tolist(), events.marks.tolist()) == ([1, 0, 0, 1, 0], [4, 1, 2, 5, 3])
    assert hj.Events([*arrays, np.zeros(0)]).n_types == 3
    model, both = hj.Poisson([1.0, 2.0]), 2 * (2 * np.log(2) - 3 * 2.5)
    assert model.log_likelihood([arrays, arrays]) == pytest.approx(both)
    with pytest.raises(hj.InputError, match="types or realisations"):
        model.log_likelihood(arrays)
    with pytest.raises(hj.InputError, match="marks must have an array for each type"):
        hj.Events(arrays, marks=[1, 2, 3, 4, 5])


def test_rows_of_pairs_are_not_taken_for_types():
    with pytest.raises(hj.InputError, match="n_types="):
        hj.Events([[0.1, 1], [0.2, 1]])
    assert len(hj.Events([[0.1, 1], [0.2, 1]], n_types=2)) == 4


def test_column_vectors():
    events = hj.Events(*(np.array(x)[:, None] for x in ([1, 2.5], [1, 0], [3, 4])))
    assert (events.times.tolist(), events.types.tolist()) == ([1, 2.5], [1, 0])


def test_a_late_first_event_and_types_from_one_get_warnings():
    times = 1.7e9 + np.arange(3.0)
    with pytest.warns(hj.HawkesWarning, match="start=1700000000.0") as caught:
        hj.Events(times)
    assert caught[0].filename == __file__
    with pytest.warns(hj.HawkesWarning, match="type 0 has no events.*subtract 1"):
        hj.Events([1, 2], [1, 2])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        hj.Events(times, [1, 2, 1], start=0.0, n_types=3).replace(end=2e9)


@pytest.mark.parametrize("quiet", [104, 2])
def test_quiet_days_between_earthquakes_are_no_night(quiet):
    days = np.cumsum(np.random.default_rng(0).exponential(0.005, 2000))
    days[1000:] += quiet
    frame = pd.DataFrame({"time": pd.to_datetime(19_000 + days, unit="D")})
    with pytest.warns(hj.HawkesWarning, match="1 hole") as caught:
        hj.read_events(frame)
    assert not any("night" in str(x.message) for x in caught)


@pytest.mark.parametrize("last", [b"3,c\n", b"3,c,too long\n"])
def test_arrows_threads_have_let_go_of_the_text_after_a_read(last):
    """One that still holds it may abort the process at its exit."""
    for _ in range(500):
        text = bytearray(b"1,a\n2,b\n" + last)
        with memoryview(text) as view:
            found = Body(view, ",", ["time", "type"], str, "file", quoted=False).regular([0, 1])
        text.clear()  # a BufferError if anything still refers to the memory
        assert (found is None) == (b"long" in last)

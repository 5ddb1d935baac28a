"""One table in every form gives the same events, or a message that names the cause."""

import bz2
import contextlib
import datetime
import gzip
import io
import json
import lzma
import sys
import zipfile

import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hawkes_jax as hj

HEADER = "time,side,size\n"
ROWS = [
    "2024-05-17 09:30:01.5,käuf,1200.5\n",
    "2024-05-17 09:30:04,sell,20\n",
    "2024-05-17 09:30:04,käuf,3.25\n",
    "2024-05-18 00:00:00,sell,4\n",
]
BODY = "".join(ROWS)
CLEAN = HEADER + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FRAME = pd.read_csv(io.StringIO(CLEAN))
DATED = FRAME.assign(time=pd.to_datetime(FRAME.time, format="ISO8601"))
RECORDS = FRAME.to_dict("records")
NAMES = {"type": "side", "mark": "size"}


def check(events):
    assert events.clock.show(events.start) == "2024-05-17 09:30:01.5"
    assert events.times.tolist() == [34201.5, 34204, 34204, 86400]
    assert [events.labels[k] for k in events.types] == ["käuf", "sell", "käuf", "sell"]
    assert events.marks.tolist() == [1200.5, 20, 3.25, 4]


def zipped(**files):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return stream.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


CELLS = [list(DATED), *([t.to_pydatetime(), k, m] for t, k, m in DATED.itertuples(index=False))]
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "narrow spaces": EUROPEAN.replace("1200", "1\u202f200"),
    "quoted thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "spaces before quotes": FRAME.to_csv(index=False, quoting=1).replace(",", ", "),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    **{x: CLEAN.encode(x) for x in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "header spelling": " TIME , Side,SIZE \n" + BODY,
    "title": "Trades of the day\n\n" + CLEAN,
    "details": "Exported,2024-06-01\nRows,4,\n,,\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "commented header": "# made by hand, 4 rows\n# " + CLEAN,
    "comments": "# a, b, c\n" + HEADER + "# one\n" + ROWS[0] + "#two,1,2\n" + "".join(ROWS[1:]),
    "footer": CLEAN + "\nTotal,,1227.75\nSource: the exchange\n(4 rows)\n",
    "blank rows": HEADER + "\n" + ",,\n \n".join(ROWS) + ",,\n",
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "joined files": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "shuffled": HEADER + "".join(ROWS[k] for k in (1, 3, 0, 2)),
    "single spaces": CLEAN.replace(",", " "),
    "aligned": FRAME.to_string(index=False),
    "aligned with row numbers": FRAME.to_string(),
    "aligned with gaps": FRAME.assign(note=["a b", "", "", "c d e"]).iloc[:, ::-1].to_string(),
    "R": FRAME.set_axis(list("1234")).to_csv(sep=" ", quoting=2, index_label=False),
    "markdown": "".join(f"| {x.strip().replace(',', ' | ')} |\n" for x in [HEADER, "-,-,-", *ROWS]),
    "JSON Lines": "\n".join(map(json.dumps, RECORDS)) + "\n\n",
    "JSON list": json.dumps({"count": 4, "trades": RECORDS}, indent=1),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": zipped(trades=CLEAN),
    "Parquet": DATED.to_parquet(),
    "Parquet with an index": DATED.set_index("time").astype({"side": "category"}).to_parquet(),
    "xlsx": workbook(about=[["Read me"]], trades=[["Trades"], [], *CELLS, ["Total", None, 9]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_events(read, form):
    check(read(FORMS[form], **NAMES))


@pytest.mark.parametrize("text", [BODY, "Trades\n" + BODY, "# trades, by time\n" + BODY])
def test_columns_go_by_position_without_a_header(read, text):
    check(read(text, type=2, mark="3"))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        DATED.set_index("time"),
        DATED.astype(object),
        DATED.astype({"side": "category", "size": "Float64"}),
        pl.from_pandas(DATED).with_columns(pl.col("side").cast(pl.Categorical)),
        pl.from_pandas(FRAME).lazy(),
        pa.Table.from_pandas(DATED),
    ],
    ids=range(7),
)
def test_every_frame_gives_the_same_events(frame):
    check(hj.read_events(frame, **NAMES))


def test_typed_dates_and_times_of_day():
    columns = {"day": [datetime.date(2024, 5, 17)] * 2, "at": [datetime.time(9), datetime.time(10)]}
    for frame in (pa.table(columns), pd.DataFrame(columns), pl.DataFrame(columns)):
        assert hj.read_events(frame).clock.show(32400) == "2024-05-17 09:00:00"
        assert hj.read_events(frame).times.tolist() == [32400, 36000]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(FORMS["gzip"])))
    check(hj.read_events("-", **NAMES))


def test_what_is_passed_over_is_said(read):
    notes = " ".join(read("A title\n" + FORMS["footer"]).notes)
    assert "1 line(s) above" in notes
    assert "3 line(s) were ignored as a footer, from 'Total" in notes


@pytest.mark.parametrize(
    ("text", "message", "cure", "times"),
    [
        ('t,k\n"1,234",a\n"2,500",b', "--decimal", {"decimal": ","}, [1.234, 2.5]),
        ('t,k\n"1,234",a\n"2,500",b', "--decimal", {"decimal": "."}, [1234, 2500]),
        ("t;k\n1.234;a\n2.500;b", "--decimal", {"decimal": ","}, [1234, 2500]),
        ("1,5\n2,25", "--decimal", {"decimal": ","}, [1.5, 2.25]),
        ("sent,received\n09:30,09:31", "'sent', 'received'", {"time": "sent"}, [34200]),
        ("t,t\n1,2", "--time", {"time": 2}, [2]),
        ("t~k\n1~a", "line 2", {"separator": "~"}, [1]),
        ("t,k\nunit,\n1,a", "line 2 is 'unit'", {"skip_bad": True}, [1]),
        ("t,b\n1,5,7\n2,5,7", "--header", {"header": "none", "time": 1}, [1, 2]),
        ("0,1\n5,6", "--decimal", {"header": 1, "time": "0"}, [5]),
        ("7,0.5,1715904001000\n8,0.6,1715904002000", "'2', '3'", {"time": 3}, [1, 2]),
        ("trade_date,seconds\n2024-05-17,70.5", "--date", {"date": "trade date"}, [70.5]),
        (workbook(a=[["t"], [1]], b=[["t"], [2]]), "--sheet", {"sheet": "B"}, [2]),
    ],
    ids=range(13),
)
def test_the_message_names_what_settles_a_doubt(read, text, message, cure, times):
    with pytest.raises(hj.InputError, match=message):
        read(text)
    assert read(text, **cure).times.tolist() == times


def test_another_encoding_on_request(read):
    text = "t,k\n1,купить".encode("cp1251")
    assert "Windows-1252" in read(text, type="k").notes[-1]
    assert read(text, type="k", encoding="cp1251").labels == ("купить",)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('Title\nt,k\n1,"a\nb"\n\n# c\n?,b\n3,b', "line 7 is '\\?'"),
        ('t,k\n1,"a\n2,b\n3,c', "Line 2 .* quote"),
        ('t,k\n1,"a\n2,b\n3,"c\n4,d', "Line 2 .* quote"),
        (CLEAN + "2024-05-18 09:3", "line 6 has 1 cell"),
        (CLEAN + "n/a,sell,4\n", "line 6 is 'n/a'"),
        ("t\n1\n#N/A\n", "line 3 is '#N/A'"),
        ("t a b\n1 2 3\n22 3\n333 4 5", "line 3 has 2 cell"),
        ("t,size\n1,5,100\n2,25,200", "line 2 has 3 cell"),
        ('{"t": 1}\n\n{"t": 2', "Line 3 .* JSON"),
        ('{"t": 1}\n\n{"t": null}', "line 3 is empty"),
        (FORMS["Parquet"][:-20], "damaged"),
        (FORMS["xlsx"][:-20], "damaged"),
        (FORMS["zstd"][:-5], "damaged"),
        (zipped(a="t\n1", b="t\n2"), "zip of 2 files"),
        (workbook(a=[["t"], [1], [], ["x"], [2]]), "row 4 is 'x'"),
    ],
    ids=range(15),
)
def test_damage_is_refused_with_its_line(read, text, message):
    with pytest.raises(hj.InputError, match=message):
        read(text)


def test_short_rows_get_a_warning(read):
    with pytest.warns(hj.HawkesWarning, match="2 row.*fewer cells.*line 2"):
        events = read("t,k,note\n1,a\n2,b,x\n\n3,c\n4,d,y", type="k")
    assert (events.times.tolist(), events.types.tolist()) == ([1, 2, 3, 4], [0, 1, 2, 3])


def test_a_label_is_not_taken_for_a_remark(read):
    assert len(read("k,t\n#news,1\ntotal,2\n#news,3\nend,4\ntotal,5", type="k")) == 5


def test_a_workbook_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(hj.InputError, match=r"hawkes-jax\[excel\]"):
        read(FORMS["xlsx"])


@settings(max_examples=300)
@given(st.sampled_from(sorted(FORMS)), st.floats(0, 1), st.integers(0, 9), st.binary(max_size=3))
@example("Parquet with an index", 0.03, 1, b"\x08")  # a code beyond its dictionary
def test_no_damage_gives_a_crash(form, place, cut, insert):
    raw = FORMS[form] if isinstance(FORMS[form], bytes) else FORMS[form].encode()
    k = int(place * len(raw))
    with contextlib.suppress(hj.InputError):
        assert len(hj.read_events(io.BytesIO(raw[:k] + insert + raw[k + cut :]), **NAMES)) <= 5

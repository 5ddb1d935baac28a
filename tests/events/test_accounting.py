"""Forms that public files have: each is read unaided, or by the flags that its refusal names.

The files in `inputs/` are made up.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hawkes_jax as hj

INPUTS = Path(__file__).parent / "inputs"
SIX = [6], "2011-03-02 04:17:12.4", 28_587_128.8
UNAIDED = {  # the counts, the first time and the span
    "parts_and_time_error.csv --mark magnitude": SIX,
    "month_named_mm.txt --mark MAG": SIX,
    "short_parts_y_m_d.csv --mark Mag": SIX,
    "seconds_named_sc.csv --mark MAG": SIX,
    "parts_and_ms_filled.csv --mark Mw": SIX,
    "parts_and_ms_magnitude.csv --mark Mw": SIX,
    "zmap_decimal_year.txt --time 3,4,5,8,9,10 --mark 6": SIX,
    "bracketed_stamps.log --type word": ([15, 29], "2021-03-01 04:15:02", 124_713),
    "git_log_dates.txt": ([5], "2021-03-02 14:07:12", 40_079_467),
    "nested_list.json": ([4], "2023-11-14 22:13:20", 4.5),
    "list_of_lists_small.json --type 4": ([3, 2], "2023-11-14 22:13:20", 2.924),
    "three_centuries.csv --unit d": ([4], "1703-02-02 11:05:00", 114_591 + 1175 / 1440),
    "web_access.log": ([10], "2021-03-01 08:15:02", 125_000),
    "sequences.json --time time_since_start --type type_event --by seq_idx": ([2, 3], "0", 4.2),
    "sequences.json --type type_event": ([2, 3], "0", 4.2),
    "unit_a.txt unit_b.txt --type file": ([4, 3], "0.12", 1.96),
    "spike_times.npy": ([5], "120", 24_890),
    "sixty_seconds.csv": ([3], "2019-05-04 10:12:03.5", 4738),
    "unpadded_seconds.csv": ([4], "2019-05-04 01:25:05", 287_106),
    "daily_taq.txt": ([5], "34200.41784", 1802.082163),
}
ASKED = {  # which line of the advice is followed, and the result
    "zmap_decimal_year.txt --mark 6": (0, SIX),
    "fixed_width_no_header.dat": (0, ([6], "2001-03-04 19:46:47", 446_894.2)),
    "hhmm_beside_date.csv": (0, ([6], "2022-03-14 08:45:00", 218_700)),
    "hhmm_beside_date.csv --date 'Date Occurred' --time 'Time Occurred'": (
        0,
        ([6], "2022-03-14 08:45:00", 218_700),
    ),
    "one_train_a_line.txt": (1, ([4, 2, 3], "0.05", 2.03)),
    "agg_trades_no_header.csv --type 7": (3, ([2, 6], "2025-06-15 15:06:40", 0.388031)),
}


@pytest.fixture
def check(run, as_json, monkeypatch):
    monkeypatch.chdir(INPUTS)

    def call(command, counts, first, span):
        found = as_json("read", *shlex.split(command))
        assert (found["counts"], found["warnings"]) == (counts, [])
        assert found["duration"] == pytest.approx(span, rel=1e-12, abs=1e-9)
        assert f"{first} to " in run("read", *shlex.split(command)).out or len(found["windows"]) > 1

    return call


@pytest.mark.parametrize("command", UNAIDED)
def test_a_file_with_one_reading_needs_no_flag(check, command):
    check(command, *UNAIDED[command])


@pytest.mark.parametrize("command", ASKED)
def test_the_flags_of_a_refusal_work_when_they_are_pasted(check, run, command):
    result, (line, right) = run("read", *shlex.split(command)), ASKED[command]
    assert result.status == 2
    check(command + " " + re.findall(r"\n  (--.*?)  ", result.err)[line], *right)


def shown(events):
    return [events.clock.show(x) for x in events.times]


@pytest.mark.parametrize(
    ("text", "other", "time"),
    [
        ("year,month,day,hour,minute,Sek\n2024,5,17,21,30,1.5", "Sek", "2024-05-17 21:30:01.5"),
        ("date,Stunde,Minute\n2024-05-17,21,30", "Stunde", "2024-05-17 21:30:00"),
        ("a,b,c,hour,minute\n2024,5,17,21,30", "a", "2024-05-17 21:30:00"),
        ("date,time,x\n2024-05-17,9:30,PM", "x", "2024-05-17 21:30:00"),
        ("time,nanos\n1715981401,500000000", "nanos", "2024-05-17 21:30:01.5"),
        ("time,ms\n2024-05-17 21:30:01,500", "ms", "2024-05-17 21:30:01.5"),
        ("time,sec\n2024-05-17 21:30,1.5", "sec", "2024-05-17 21:30:01.5"),
        ("dt,time\n240517,21:30", "dt", "2024-05-17 21:30:00"),
        ("time,clock\n2024-05-17,21:30", "clock", "2024-05-17 21:30:00"),
        ("T,when\n19,2024-05-17 21:30\n12,2024-05-19 09:00", "when", "2024-05-17 21:30:00"),
        ("Fri May 17 21:30:01 2024 up\nSat May 18 9:00:00 2024 down", "2", "2024-05-17 21:30:01"),
        ("date,time\n45429,0.75\n45430,0.25", "date", "2024-05-17 18:00:00"),
        ("time,tz\n2024-05-17 21:30,EDT\n2024-05-18 09:00,CDT", "tz", "2024-05-17 21:30:00"),
    ],
    ids=range(13),
)
def test_a_column_that_could_be_part_of_the_time_is_a_question(read, text, other, time):
    with pytest.raises(hj.InputError, match=f"'{other}'.* could be part of the times") as error:
        read(text)
    advice = re.findall(rf"\n  (--.*)  reads the first row as {time}$", str(error.value), re.M)
    assert advice
    for words in map(shlex.split, advice):
        options = dict(zip(("time", "time_format"), words[1::2], strict=False))
        assert shown(read(text, **options))[0] == time


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("date,count,mag\n2024-05-17,9,4\n2024-05-19,21,5", "2024-05-17 00:00:00"),
        ("date,updated\n2024-05-17,2024-06-01 09:30", "2024-05-17 00:00:00"),
        ("date,time\n2024-05-17,1899-12-30 09:30:00", "2024-05-17 09:30:00"),
        ("time,year,month,day\n0.4,2024,5,17\n2.9,2024,5,19\n3.1,2024,5,20", "0.4"),
        ("t,year\n1.5,2001\n400.5,2002", "1.5"),
        ("year,month,day,hour\n2024,May,17,9.5", "2024-05-17 09:30:00"),
        ("2024-05-17 09:30:01 +1\n2024-05-17 09:30:02 -1", "2024-05-17 09:30:01"),
        (
            "2024-05-17 09:30:01,123 INFO up\n2024-05-17 09:30:02,456 WARN down",
            "2024-05-17 09:30:01.123",
        ),
        ("2024-05-17T09:30:01 INFO is up\n2024-05-17T09:30:02 WARN down", "2024-05-17 09:30:01"),
        ("[09:30:01] is up\n[09:30:02] down", "34201"),
        ('[["k", "time"], ["a", 1.5], ["b", 0.5]]', "0.5"),
    ],
    ids=range(11),
)
def test_other_columns_are_no_question(read, text, first):
    events = read(text)
    assert shown(events)[0] == first
    assert "offset" not in events.notes[0]


def test_an_expiry_is_not_taken_for_the_date(read):
    text = "time,expiry\n09:30,2024-06-21\n09:31,2024-09-20"
    with pytest.raises(hj.InputError, match="--time time --date none"):
        read(text)
    assert read(text, time="time", date="none").times.tolist() == [34200, 34260]


def test_skipping_is_not_advised_for_a_wrong_column(read):
    text = "t,m\n1,4\n2,\n3,\n4,"
    with pytest.raises(hj.InputError, match="right column") as error:
        read(text, mark="m")
    assert "skip" not in str(error.value)
    with pytest.warns(hj.HawkesWarning, match="Most rows were skipped, 3 of 4"):
        assert len(read(text, mark="m", skip_bad=True)) == 1


def test_a_file_that_is_mostly_passed_over_is_refused(read):
    prose, table = "Some words of prose\n" * 12, "t,k\n1,a\n2,b\n"
    for text in (prose + table, table + prose):
        with pytest.raises(hj.InputError, match="12 lines would be ignored, and 2 read"):
            read(text)
    assert len(read(prose + table, header=13)) == len(read("# remark\n" * 12 + table)) == 2


def test_no_row_is_taken_for_a_title_or_a_footer(read):
    assert len(read("4.5|Fri Dec 28 18:15:02 2018\n|Fri Dec 28 18:25:35 2018")) == 2
    with pytest.raises(hj.InputError, match="line 4 has 3 cell"):
        read("k t\nbuy 1.5\nsell 22.5\nbuy 333.5 late")
    with pytest.warns(hj.HawkesWarning, match="above the header look like rows"):
        read("1,a\ntime,k\n2,b\n3,c")


def test_a_stamp_in_brackets_does_not_make_a_table_a_log(read):
    assert read("1.5,[2024-05-17 09:30] a\n2.5,[2024-05-17 09:00] b").times.tolist() == [1.5, 2.5]


def test_a_very_long_cell_and_a_very_long_sequence(read):
    assert len(read("t,k\n1," + "x" * 300_000 + "\n \n2,a")) == 2
    text = " ".join(map(str, range(700_000)))
    with pytest.raises(hj.InputError, match="--by line"):
        read(text)
    np.testing.assert_array_equal(read(text, by="line")[0].times, np.arange(700_000))
    with pytest.raises(hj.InputError, match="a line of over 4 MB"):
        read("t\n1\n" + "ab " * 3 * 10**6)


def test_no_rows_get_a_warning(read):
    with pytest.warns(hj.HawkesWarning, match="no rows"):
        assert len(read("year,month,day,hh,mm,ss,mag\n", mark="mag")) == 0


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,at\n1,2024-138T09h30", {"time_format": "%Y-%jT%Hh%M"}),
        ("17|05|2024 9h30", {"time_format": "%d|%m|%Y %Hh%M", "separator": ","}),
        ("a,b,c\n24,138,930", {"time": "a,b,c", "time_format": "%y %j %H%M"}),
        ("d,time\n2024138,09:30", {"date": "d", "time_format": "%Y%j"}),
        ("date,at\n2024-05-17,9h30", {"time_format": "%Hh%M"}),
        ("at\n2024-05-17 09:30:00 +0200", {"time_format": "%F %T %z"}),
        ("date,time\n2024-05-17,930", {"time_format": "hhmm"}),
        ("Jahr,Monat,Tag,Std,Min\n2024,5,17,9,30", {"time": "jahr,monat,tag,std,min"}),
        ("yr,mo,dy,hr,mn\n24,5,17,9,30", {"time_format": "year-first"}),
        ("date,time\n20240517,93000000", {"time_format": "hhmmss"}),
    ],
    ids=range(10),
)
def test_the_general_ways_out(read, text, options):
    assert shown(read(text, **options)) == ["2024-05-17 09:30:00"]


def test_a_pattern_serves_the_window_and_the_filter_too(read):
    text, form = "at\n2024-138 9h\n2024-139 9h\n2024-140 9h", "%Y-%j %Hh"
    events = read(text, time_format=form, start="2024-138 0h", where="at < 2024-05-19")
    assert (events.start, events.times.tolist()) == (0, [32400, 118_800])
    assert len(read(text, time_format=form, end="2024-05-18")) == 1
    with pytest.raises(hj.InputError, match="line 5 .* not a time in the form"):
        read(text + "\n2024-141 9h30", time_format=form)


def test_times_that_may_have_wrapped_round_get_a_warning(read):
    with pytest.warns(hj.HawkesWarning, match="no year"):
        read("Dec 31 23:00 a\nFeb 29 01:00 b", time="1,2,3", time_format="%b %d %H:%M")
    with pytest.warns(hj.HawkesWarning, match="begin again"):
        read("time\n23:58\n23:59\n00:01")


def test_an_unknown_spelling_is_not_read_in_pieces(read):
    for text in ("time\n17 Mai 2024\n18 Mai 2024", "time\n2024-05-17 09:30:01 XYZ"):
        with pytest.raises(hj.InputError, match="line 2 .* give a pattern"):
            read(text)


def test_years_of_two_digits_are_a_question(read):
    text = "year,month,day\n79,8,24"
    with pytest.raises(hj.InputError, match="century"):
        read(text)
    assert shown(read(text, time_format="plain")) == ["0079-08-24 00:00:00"]


@pytest.mark.parametrize("zone", [None, "Asia/Shanghai"])
def test_any_number_of_centuries(read, zone):
    dates = np.array(["0079-08-24T13:00", "1556-01-23T05:00", "3000-01-01T00:00"], "M8[s]")
    days = (dates - dates[0].astype("M8[D]")) / np.timedelta64(1, "D")
    if zone:  # Shanghai's mean time was 343 s ahead of its zone
        days[2] += 343 / 86_400
    parts = "year,month,day,hour,minute\n79,8,24,13,0\n1556,1,23,5,0\n3000,1,1,0,0"
    options = {"unit": "d", "zone": zone}
    for events in (
        read("time\n" + "\n".join(dates.astype(str)), **options),
        read(parts, **options),
        hj.read_events(pd.DataFrame({"time": dates}), **options),
    ):
        np.testing.assert_allclose(events.times, days, rtol=1e-15)
    assert len(read(parts, start="1500-01-01", end="2000-01-01", **options)) == 2
    assert len(read("t\n2024-05-17", start="1500-01-01", **options)) == 1


def test_a_catalogue_before_our_era_and_old_unix_stamps(read):
    assert np.ptp(read("year,month,day\n-400,3,1\n2000,3,1", unit="d").times) == 6 * 146_097
    events = read("t\n-13062553200000\n0", time_format="unix-ms")
    assert shown(events)[0] == str(np.datetime64(-13_062_553_200, "s")).replace("T", " ")


def test_an_abbreviation_follows_the_zone(read):
    text = "time\n2024-05-17 09:30 CST\n2024-05-17 02:30 UTC"
    assert shown(read(text, zone="Asia/Shanghai")) == ["2024-05-17 09:30:00", "2024-05-17 10:30:00"]
    assert np.ptp(read(text).times) == 13 * 3600

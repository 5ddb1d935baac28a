"""Times in every spelling, against Python's own calendar."""

import datetime
import io
import zoneinfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hawkes_jax as hj

EPOCH = datetime.datetime(1970, 1, 1)
MOMENTS = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2250, 1, 1))
LAYOUTS = {
    "%Y-%m-%dT%H:%M:%S.%f": None,
    "%Y-%m-%d %H:%M:%S,%f": None,
    "%Y/%m/%d %H:%M:%S.%f": None,
    "%Y.%m.%d %H.%M.%S.%f": None,
    "%Y%m%d-%H:%M:%S.%f": None,
    "%Y%m%dT%H%M%S.%f": None,
    "%d %b %Y %H:%M:%S.%f": None,
    "%B %d, %Y, %I:%M:%S.%f %p": None,
    "%d%b%Y:%H:%M:%S.%f": None,
    "%a %b %d %H:%M:%S.%f %Y": None,
    "%d/%m/%Y %H:%M:%S.%f": "day-first",
    "%d.%m.%Y %H:%M:%S:%f": "day-first",
    "%m/%d/%Y %I:%M:%S.%f %p": "month-first",
}


def of(cells, **options):
    return hj.read_events(pd.DataFrame({"time": cells}), **options)


def nanoseconds(events):
    return [events.clock.origin + round(x * 1e9) for x in events.times]


def shown(events):
    return [events.clock.show(x) for x in events.times]


@pytest.mark.parametrize("layout", LAYOUTS)
@given(MOMENTS, st.lists(st.integers(0, 10**12), min_size=1, max_size=3))
def test_a_written_stamp_reads_back(layout, first, steps):
    moments = [first + datetime.timedelta(microseconds=x) for x in sorted(steps)]
    events = of([x.strftime(layout) for x in moments], time_format=LAYOUTS[layout])
    assert nanoseconds(events) == [(x - EPOCH) // x.resolution * 1000 for x in moments]


@given(st.integers(4 * 10**17, 4 * 10**18))
def test_no_nanosecond_is_lost(stamp):
    stamps = [stamp, stamp + 1]
    decimals = [f"{x // 10**9}.{x % 10**9:09d}" for x in stamps]
    iso = [str(np.datetime64(x, "ns")) for x in stamps]
    for cells in (stamps, decimals, iso, [x.replace("-", "/") for x in iso]):
        assert nanoseconds(of(cells)) == stamps
    lines = "".join(f'{{"time": {x}}}\n' for x in decimals)
    assert nanoseconds(hj.read_events(io.StringIO(lines))) == stamps


@given(MOMENTS, st.lists(st.integers(-12 * 4, 14 * 4), min_size=1, max_size=5), st.booleans())
def test_any_mix_of_offsets_keeps_the_gaps(first, quarters, spaced):
    first = first.replace(tzinfo=datetime.UTC)
    zones = [datetime.timezone(datetime.timedelta(minutes=15 * x)) for x in quarters]
    moments = [(first + datetime.timedelta(seconds=k)).astimezone(x) for k, x in enumerate(zones)]
    cells = [x.strftime("%F %T.%f %z") if spaced else x.isoformat() for x in moments]
    events = of([x.replace("+00:00", "Z") for x in cells])
    assert (
        nanoseconds(events)[0] // 1000
        == (moments[0].replace(tzinfo=None) - EPOCH) // first.resolution
    )
    np.testing.assert_allclose(np.diff(events.times), 1, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("date hour minute second\n20240517 9 30 1.5\n20240517 13 0 0", {}),
        ("Year,Mo,Dy,Hr,Mn,Sec\n2024,5,17,9,30,1.5\n2024,5,17,13,0,0", {}),
        ("2024 5 17 9 30 1 500\n2024 5 17 13 0 0 0", {"time": "1,2,3,4,5,6,7"}),
        ("a,b\n17/5/2024,9:30:01.5\n17/5/2024,1:00 PM", {"time": ["a", "b"]}),
        ("Datum;Uhrzeit\n17.05.24;09:30:01,5\n17.05.24;13:00", {}),
        ("date,time\n2024-05-17,34201.5\n2024-05-17,46800.07", {"date": "date", "end": "13:00:01"}),
        ("date,time\n20240517,93001.5\n20240517,130000", {"date": "date"}),
        ("date,time\n20240517,34201500\n20240517,46800000", {"time_format": "ms"}),
        ("<DATE>,<TIME>\n20240517,093001.5\n20240517,130000", {"date": "date"}),
        ("time\n20240517093001500\n20240517130000000", {}),
        ("date\n45429.39585069445\n45429.541666666664", {"time_format": "excel"}),
        ("time\n1715952601.5\n1715965200", {"zone": "America/New_York"}),
        ("time\n2024-05-17 09:30:01.5 EDT\n2024-05-17 17:00:00 UTC", {}),
        ("time\n2024-05-17 09:30:01.5\n2024-05-17T11:00Z", {"zone": "Europe/Berlin"}),
    ],
    ids=range(14),
)
def test_times_in_parts_and_in_other_forms(read, text, options):
    first, last = shown(read(text, **options))
    assert (first, last[:19]) == ("2024-05-17 09:30:01.5", "2024-05-17 13:00:00")


def test_times_of_day_alone(read):
    assert read("time\n9:30\n09:30:01.000000001", unit="s").times.tolist() == [34200, 34201 + 1e-9]


def test_one_row_settles_the_order_of_day_and_month():
    assert shown(of(["01/02/2024", "13/02/2024"]))[0] == "2024-02-01 00:00:00"
    events = of(["01/02/2024", "01/13/2024"], start="01/01/2024", where="time < 01/03/2024")
    assert shown(events) == ["2024-01-02 00:00:00"]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/02/2024"], "day and month.*--time-format"),
        (["17/05/24", "18/05/24"], "place of the year.*--time-format"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 2 .* not a day-first date"),
        (["2024-02-28", "2024-02-30"], "row 1"),
        (["2024-05-17 09:30", "2024-05-17 09"], "row 1"),
        (["2024-05-17 09:30", "2024-05-17 25:00"], "row 1"),
        (["2024-05-17 09:30", "2024-05-17 09:30 XYZ"], "row 1"),
        (["2024-05-17 09:30", "09:31", "2024-05-17 09:32"], "row 1"),
        (["09:30", "09:31", "30:01.5"], "row 2"),
        (["2024-05-17", "2024-05-18", "9999-12-31"], "row 2"),
        ([90000 + 101 * k for k in range(50)], "hhmmss or plain"),
        ([2**53 + 1, 2**53 + 3], "more digits than a float"),
        (pd.array([1715938201000000001, None], "Int64"), "row 1 is empty"),
    ],
    ids=range(13),
)
def test_a_doubtful_stamp_is_refused(cells, message):
    with pytest.raises(hj.InputError, match=message):
        of(cells)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_repeated_hour(zone, direction):
    instants = range(1_704_067_200, 1_735_689_600, 1200)  # all of 2024
    local = [datetime.datetime.fromtimestamp(x, zoneinfo.ZoneInfo(zone)) for x in instants]
    cells = [x.strftime("%F %T") for x in local][::direction]
    with pytest.raises(hj.InputError, match="daylight saving.*--zone"):
        of(cells)
    assert set(np.diff(of(cells, zone=zone).times)) == {1200}
    days = of(cells, zone=zone, by="day")
    assert {len(day) for day in days[1:-1]} == {69, 72, 75}


def test_a_repeated_hour_that_the_order_does_not_settle():
    cells, zone = ["2024-10-27 01:30", "2024-10-27 02:30"], "Europe/Berlin"
    with pytest.raises(hj.InputError, match="--repeated-hour"):
        of(cells, zone=zone)
    gaps = [np.ptp(of(cells, zone=zone, repeated_hour=x).times) for x in ("earlier", "later")]
    assert gaps == [3600, 7200]
    with pytest.raises(hj.InputError, match="row 1 .* skip it"):
        of(["2024-03-31 01:30", "2024-03-31 02:30"], zone=zone)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.71594E+12", "1.71595E+12"], "spreadsheet has dropped"),
        (np.float32([1.5, 2.5]), "32-bit"),
        (["2020-01-01", "2024-01-01 00:00", "2024-01-01 00:00:00.000000001"], "became ties"),
    ],
)
def test_lost_digits_get_a_warning(cells, message):
    with pytest.warns(hj.HawkesWarning, match=message):
        of(cells)


def test_a_long_file_agrees_with_numpy(read):
    ticks = 1_715_904_000 * 10**6 + np.cumsum(np.random.default_rng(1).integers(0, 10**5, 300_000))
    lines = np.datetime_as_string(ticks.astype("datetime64[us]")).tolist()
    text = "time,k\n" + ",a\n".join(lines) + ",b\n"
    events = read(text, type="k")
    np.testing.assert_array_equal(events.times, (ticks - 1_715_904_000 * 10**6) / 1e6)
    assert (events.types.sum(), events.types[-1]) == (1, 1)
    with pytest.raises(hj.InputError, match="line 299992 is '2024-05-17X"):
        read(text.replace(lines[-10], lines[-10].replace("T", "X")))

"""Known events, written with random headers, extra columns and spellings.

Each file gives those events or a refusal, and never other times.
"""

import datetime
import io
import json
import random
import re
import shlex

import numpy as np
import pytest

import hawkes_jax as hj
from hawkes_jax.events.events import Clock

NAMES = {
    "year": ["year", "Year", "YYYY", "yr", "Y", "origin_year", "Jahr", "anno"],
    "month": ["month", "MM", "mo", "M", "Mon", "Monat", "mese"],
    "day": ["day", "DD", "dy", "D", "Tag", "giorno"],
    "hour": ["hour", "HH", "hr", "H", "origin_hour", "Stunde", "ora"],
    "minute": ["minute", "MI", "min", "mm", "Mn", "M", "minuto"],
    "second": ["second", "SS", "sec", "SC", "S", "Sek", "secondi", "origin_sec"],
    "ms": ["ms", "millis", "msec", "Millisecond"],
    "date": ["date", "Date Occurred", "trade_date", "DAY", "dt", "Datum", "fecha"],
    "clock": ["time", "Time Occurred", "tod", "TIME_M", "Uhrzeit", "hora", "clock"],
    "stamp": ["time", "timestamp", "datetime", "origin time", "created_at", "when", "ts", "Date"],
    "half": ["AM/PM", "half", "meridiem"],
}
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%y%m%d"]
DATES += ["%d-%b-%y", "%B %d %Y", "%Y-%j", "%m/%d/%Y 12:00:00 AM"]
STAMPS = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%SZ", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]
STAMPS += ["%a %b %d %H:%M:%S %Y", "%d/%b/%Y:%H:%M:%S +0000", "%Y%m%d%H%M%S", "%Y-%jT%H:%M:%S"]
PARTS = {"year": "%Y", "month": "%m", "day": "%d"}
CLOCK = {"hour": "%H", "minute": "%M", "second": "%S"}
EPOCH = datetime.datetime(1970, 1, 1)


def seconds(moment):
    return (moment - EPOCH).total_seconds()


def spellings(pick):
    """The roles of some columns that hold a whole time, each with its pattern or function."""
    date = pick([PARTS, PARTS, {"date": pick(DATES)}, {"date": pick(DATES)}])
    clock = pick(
        [
            CLOCK,
            CLOCK | {"second": lambda x: x.second + x.microsecond / 1e6},
            CLOCK | {"ms": lambda x: x.microsecond // 1000},
            {"hour": "%H", "minute": "%M"},
            {"clock": pick(["%H:%M:%S", "%H:%M", "%I:%M:%S %p", "%H%M", "%H%M%S", "%H:%M:%S.%f"])},
            {"clock": "%I:%M:%S", "half": "%p"},
            {"clock": "%H%M", "second": "%S"},
            {"clock": lambda x: int(seconds(x) % 86_400)},
        ]
    )
    whole = pick([*STAMPS, seconds, lambda x: round(1000 * seconds(x))])
    return pick([date | clock] * 3 + [{"stamp": whole}])


def extras(source, count):
    def some(draw):
        return [draw() for _ in range(count)]

    later = EPOCH + datetime.timedelta(days=20_000)
    return {
        "timeError": some(lambda: round(source.uniform(0, 2), 2)),
        "travel_time": sorted(some(lambda: round(source.uniform(0, 50), 1))),
        "Ms": some(lambda: source.choice([4, 5, 4.5, ""])),
        "mb": some(lambda: source.randint(3, 6)),
        "depth": some(lambda: source.randint(0, 30)),
        "id": [1_500_000_000 + 7 * k for k in range(count)],
        "no": list(range(1, count + 1)),
        "price": some(lambda: round(source.uniform(1990, 2030), 2)),
        "stations": some(lambda: source.randint(1, 59)),
        "min_dist": some(lambda: round(source.uniform(0, 9), 1)),
        "sentiment": some(lambda: round(source.uniform(-1, 1), 2)),
        "updated": some(lambda: f"{later + datetime.timedelta(source.uniform(0, 9)):%F %T}"),
        "expiry": some(lambda: f"{later + datetime.timedelta(source.randint(0, 99)):%F}"),
        "side": some(lambda: source.choice("AP")),
    }


def random_file(seed):
    """A file's text, and its events in seconds since 1970."""
    source = random.Random(seed)
    pick, count = source.choice, source.choice([6, 12, 60])
    first = datetime.datetime(source.randint(1985, 2024), 1, 1)
    first, span = first + datetime.timedelta(source.uniform(0, 365)), pick([3, 40, 4000]) * 86_400
    spelling = spellings(pick)
    text = " ".join(x if isinstance(x, str) else role for role, x in spelling.items())
    tick = (
        0.001 if re.search("%f|second|ms", text) else 1 if re.search("%S|clock|stamp", text) else 60
    )
    steps = sorted(round(source.uniform(0, span) / tick) * tick for _ in range(count))
    first = first.replace(second=0, microsecond=0)
    moments = [first + datetime.timedelta(seconds=x) for x in steps]
    trim = source.random() < 0.5

    def cell(moment, how):
        found = moment.strftime(how) if isinstance(how, str) else str(how(moment))
        return str(int(found)) if trim and found.isdecimal() and how != "%y%m%d" else found

    own = [(pick(NAMES[role]), [cell(x, how) for x in moments]) for role, how in spelling.items()]
    others = source.sample(list(extras(source, count).items()), source.randint(0, 4))
    cut = source.randint(0, len(others))
    columns = others[:cut] + own + others[cut:]
    if source.random() < 0.2:
        source.shuffle(columns)
    names, cells = zip(*columns, strict=True)
    rows = [list(map(str, row)) for row in zip(*cells, strict=True)][:: pick([1, 1, -1])]
    separator = pick([",", ",", "\t", ";", "|", "json"])
    if separator == "json" and len(set(names)) == len(names):
        text = "\n".join(json.dumps(dict(zip(names, row, strict=True))) for row in rows)
    else:
        # Without a header, nothing could tell a second date from the events' own.
        bare = source.random() < 0.2 and not {"updated", "expiry", "id"} & set(names)
        text = "\n".join(map(separator.replace("json", ",").join, [names] * (not bare) + rows))
    return text, [seconds(x) for x in moments]


def outcome(text, truth, **options):
    """True for the right events, False for others, or the refusal's text."""
    try:
        events = hj.read_events(io.StringIO(text), **options)
    except hj.InputError as error:
        return str(error)
    found = (events.clock.origin or 0) / 1e9 + events.times
    return len(found) == len(truth) and bool(np.allclose(found, truth, rtol=0, atol=1e-5))


def advice(message):
    """The options on each line of a refusal, with the time that it says they give."""
    for flags, shown in re.findall(r"\n  (--.*)  reads the first row as (.*)", message):
        words = shlex.split(flags)
        names = [x[2:].replace("-", "_") for x in words[::2]]
        yield dict(zip(names, words[1::2], strict=True)), shown


@pytest.mark.parametrize("batch", range(4))
def test_a_file_gives_its_events_or_a_refusal(batch):
    files = {seed: random_file(seed) for seed in range(100 * batch, 100 * batch + 100)}
    found = {seed: outcome(*file) for seed, file in files.items()}
    assert [seed for seed, x in found.items() if x is False] == []
    assert sum(x is True for x in found.values()) > 10  # refusing everything would not do
    for seed, message in found.items():  # each line of advice does what it says
        text, truth = files[seed]
        ends = [Clock("s", round(x * 1e6) * 1000).show(0) for x in (truth[0], truth[-1])]
        for options, shown in advice(message) if isinstance(message, str) else ():
            followed = outcome(text, truth, **options)
            assert not isinstance(followed, str), (seed, options)
            assert followed is False or shown in ends, (seed, options)

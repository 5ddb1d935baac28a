"""Which columns hold the times.

There is one rule: a time is taken unaided only if no other column could be it, or be part of it.
Otherwise the refusal lists flags, each with the time that it makes of the first row.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import NANOSECONDS
from hawkes_jax.reading import clues, times
from hawkes_jax.reading.clues import DAY, HOUR, MINUTE, NAMES, NOTHING, SECOND, YEAR, Clues, Some
from hawkes_jax.reading.columns import Columns
from hawkes_jax.reading.options import DATE_CODES, ELAPSED, PACKED, Log, Options
from hawkes_jax.reading.rows import Rows
from hawkes_jax.reading.spelling import moment_by
from hawkes_jax.reading.stamps import UNIX_RANGE, packed_forms
from hawkes_jax.reading.times import TimeColumns

_FORMS = *PACKED, "s", "day-first", "month-first"  # those that advice may add
_MOST_SHOWN = 12


class _Question(InputError):
    """Its arguments are the cause, and the lists of columns that could be the times."""


def _those(columns: Some, test: Callable[[Clues], Any]) -> list[list[int]]:
    return [[k] for k, x in columns.items() if test(x) and not x.is_another_time]


def _without(columns: Some, positions: Any) -> Some:
    return {k: x for k, x in columns.items() if k not in positions}


def _shown(columns: Some, positions: Any) -> str:
    some = [columns[k] for k in positions][: 2 * _MOST_SHOWN]
    names = ", ".join(repr(x.name[:40]) for x in some)
    values = ", ".join(repr("".join(x.examples[:1])[:40]) for x in some)
    return f"{names} (first {values})" if len(some[0]) else names


# --------------------------------------------------------------------------------------------------
# The columns that could be the time.


def _dates(columns: Some) -> list[list[int]]:
    """The columns that hold dates, or else those named as the year, month and day."""
    parts = clues.named_parts(columns, YEAR, DAY)
    found = _those(columns, lambda x: x.is_named("date")) or _those(columns, lambda x: x.is_date)
    return found or [parts] * (len(parts) == 3)


def _candidates(columns: Some, header: bool, pattern: str | None) -> list[list[int]]:
    """The likeliest columns: by a plain name, by stamps or a looser name, by parts, by a date."""
    filled, dates = {k: x for k, x in columns.items() if x.kind or not len(x)}, _dates(columns)
    others = _without(columns, dates[0] if dates else ())

    def holds_times(x: Clues) -> bool:
        credible = len(filled) == 1 or not x.is_plain or x.is_named(clues.USUALLY) or x.is_in_order
        return x.kind in ("stamp", "clock") or (x.is_named(clues.LOOSELY) and credible)

    fitting = _those(columns, lambda x: pattern and moment_by(pattern, "".join(x.examples[:1])))
    plainly = _those(columns, lambda x: x.is_named(clues.PLAINLY))
    if found := fitting or [x for x in plainly if x[0] in filled]:
        return found
    if found := plainly + _those(filled, holds_times):
        return found
    if len(clock := clues.named_parts(others, HOUR, clues.FRACTION)) > 1:
        return [clock]
    if header:
        seconds = _those(others, lambda x: x.is_named(r"seconds?|secs?|se|ss"))
        coarser = _those(columns, lambda x: x.is_named(r"hours?|hr|ho|hh|days?"))
        return [dates[0] + clock] if len(dates) == 1 and clock else seconds or dates or coarser
    rising = _those(others, lambda x: x.kind == "number" and (x.is_in_order or not x.is_plain))
    telling = _those(others, lambda x: x.is_in_order and not (x.is_plain and x.is_whole))
    return dates + rising if dates + telling and not clues.runs(columns, YEAR, DAY) else []


def _in_parts(columns: Some) -> list[list[int]]:
    """Dates, each with the columns that could go on from it, whatever their names."""
    clocks, found = clues.runs(columns, HOUR, SECOND) or clues.runs(columns, HOUR, MINUTE), []
    for date in _dates(columns) or clues.runs(columns, YEAR, DAY):
        finer = _finer(_without(columns, date), columns[date[-1]], date[-1], HOUR)
        later = [x for x in clocks if x[0] > date[-1] and np.ptp(columns[x[0]].values)]
        beside = [finer[:3], finer]  # without milliseconds, and with them
        found += [date + x for x in (beside if date[-1] + 1 in finer else later or beside)]
    return found


def _which(columns: Some, found: list[list[int]]) -> _Question:
    every = [[k] for k, x in columns.items() if x.kind] or [[k] for k in columns]
    every.sort(key=lambda x: columns[x[0]].rank, reverse=True)
    shown = _shown(columns, sorted({k for x in found or every for k in x}))
    choices = _in_parts(columns) + (found or every)
    cause = "Several columns may hold" if len(found or every) > 1 else "No column clearly holds"
    return _Question(f"{cause} the times: {shown}.", choices)


def _split(columns: Some, date: list[int], time: list[int]) -> TimeColumns:
    """Tell the date from the time of day, where one list names both."""
    if date or len(time) < 2:
        return TimeColumns(date, time)
    first, kinds = columns[time[0]], [columns[k].kind for k in time]
    year = first.is_named(NAMES[YEAR]) or first.values.max(initial=0) > 24
    size = 3 if first.kind == "number" and (len(time) > 4 or (len(time) > 2 and year)) else 0
    if "clock" in kinds:  # a year after it, as in "Jun 9 11:18:19 2022", leaves them all together
        late = any(columns[k].could_be_date for k in time[kinds.index("clock") + 1 :])
        size = 0 if late else kinds.index("clock")
    elif first.is_date or (len(time) == 2 and first.says(clues.OF_DATES)):
        size = 1
    return TimeColumns(time[:size], time[size:])


def _is_of_day(first: Clues, several: bool, options: Options) -> bool:
    if options.pattern:
        return not re.search(DATE_CODES, options.pattern)
    by_format = options.time_format in (*ELAPSED, *PACKED)
    in_parts = several and (first.fits(HOUR) or first.is_named(NAMES[HOUR]))
    return first.kind == "clock" or by_format or in_parts or times.has_no_real_date(first)


def _with_date(head: Columns, columns: Some, time: list[int], options: Options) -> TimeColumns:
    """The columns of the times with those of their date, which a time of day finds unaided."""
    undated = options.date == "none" and not head.matches("none")
    chosen = _split(columns, [] if undated else head.positions(options.date), time)
    if chosen.date or undated or options.time_format == "plain":
        return chosen
    others, first, dates = _without(columns, time), columns[time[0]], []
    if _is_of_day(first, len(time) > 1, options):
        dates = _dates(others)
        near = [x for x in dates if others[x[0]].says(clues.OF_DATES) or abs(x[0] - time[0]) == 1]
        if len(near or dates) == 1:
            return TimeColumns((near or dates)[0], time)
        dates = dates or [[k] for k, x in others.items() if x.is_date]
    elif first.is_plain and not options.pattern:
        dates = _those(others, lambda x: x.is_named(".*date.*|day") and x.is_date)
    if not dates:
        return chosen
    listed = _shown(columns, [x[0] for x in dates])
    cause = f"The dates of {_shown(columns, time)} may be in {listed}; date= (--date) names them."
    finer = _finer(others, first, time[-1], SECOND) if "hhmm" in packed_forms(first) else []
    raise _Question(cause, [*(x + time + y for y in (finer, []) for x in dates), time])


# --------------------------------------------------------------------------------------------------
# The columns that could be a part of it.


def _next_part(own: list[Clues]) -> int:
    """The first part that the times in some columns lack."""
    last, text = own[-1], " ".join(own[-1].examples)
    if last.is_date or (last.says(clues.OF_DATES) and last.is_plain and last.is_whole):
        return HOUR
    if not len(last.values):
        return SECOND + sum(bool(re.search(x, text)) for x in (r":\d+:0*[1-9]", r":\d+[.,]0*[1-9]"))
    if not last.is_whole or last.values.max() > UNIX_RANGE[1]:
        return NOTHING
    named = [x for x in range(HOUR, NOTHING) if len(own) > 1 and last.is_named(NAMES[x])]
    return named[0] + 1 if named else clues.FRACTION


def _could_be(part: int, column: Clues, last: Clues, beside: bool) -> Any:
    """Whether a column could go on from a time that ends in `last`."""
    values = column.values
    if part == HOUR and (column.kind in ("clock", "stamp") or column.is_named(clues.LOOSELY)):
        return bool(column.examples) and not column.is_another_time
    if column.is_named(NAMES[part]) or (column.says(NAMES[part]) and not column.is_no_time):
        return column.fits(part) or (part == HOUR and len(values) > 0)
    if not len(values) or column.is_no_time or last.kind not in ("number", "date"):
        return False
    if part == clues.FRACTION:
        return beside and last.fits(SECOND) and column.is_whole and 9 < values.max() < 1000
    if part == HOUR and not column.fits(HOUR):
        in_seconds = (4000 if beside else 15_000) < values.mean() <= values.max() <= 86_400
        return in_seconds or (column.is_whole and values.max() > 99 and bool(packed_forms(column)))
    spread = values.mean() > clues.RANGES[part][1] / 5
    return column.fits(part) and (spread or (beside and len(column) < 20))


def _finer(free: Some, last: Clues, position: int, part: int) -> list[int]:
    """Columns that could be this part of the time and the following ones, in their order."""
    free = {} if part == NOTHING else free
    if not (found := [k for k, x in free.items() if _could_be(part, x, last, k == position + 1)]):
        return []
    k = position + 1 if position + 1 in found else found[0]
    hhmm = part == HOUR and free[k].kind == "number" and "hhmm" in packed_forms(free[k])
    more = part + 1 if free[k].fits(part) and free[k].is_whole else SECOND if hhmm else NOTHING
    return [k, *_finer(_without(free, [k]), free[k], k, more)]


def _keep_step(head: Columns, columns: Some, time: int, date: list[int]) -> bool:
    """Whether a column advances with some dates, in a usual unit, as a whole time would."""
    day, first = NANOSECONDS["d"], columns[time]
    try:
        own, _ = times.read_times(head, TimeColumns([], [time]), Options())
        other, _ = times.read_times(head, _split(columns, [], date), Options())
    except InputError:  # they are no dates, and the times go on through many of their values
        return first.is_in_order and len(first) > 20 and len(set(columns[date[-1]].examples)) > 3
    days = (other.values / (day if other.kind == "dated" else 1)).astype(float)
    if own.kind != "plain":
        return bool(np.ptp(own.values / day - days) < 1.1)
    if not np.ptp(days):
        of_day = first.is_named(NAMES[SECOND]) or (first.is_whole and packed_forms(first))
        return not of_day and (first.is_in_order or other.kind == "dated")
    tried = [own.values / unit for unit in (1, 24, 86_400, 86_400_000, 1 / 365.25)]
    return any(np.ptp(x - days) < (1.1 if np.ptp(x) > 1 else np.ptp(x) / 100) for x in tried)


def _coarser(head: Columns, columns: Some, time: int, free: Some) -> list[int]:
    """Columns that could be the real times, or hold the days of which these are only times."""
    first, dates = columns[time], _dates(free) + clues.runs(free, YEAR, DAY)
    if not first.is_plain:  # stamps that only their cells vouch for must agree with any dates
        sure = first.is_named(clues.LOOSELY) or first.kind != "stamp" or not dates
        return [] if sure or _keep_step(head, columns, time, dates[0]) else dates[0]
    pieces = [k for k, x in free.items() if x.could_be_date and (x.kind or x.is_short)]
    clock = clues.named_parts(free, HOUR, MINUTE)
    if first.is_named(NAMES[SECOND]) and first.fits(SECOND):
        minutes = [k for k, x in free.items() if x.fits(MINUTE) and not x.is_no_time]
        return list(dict.fromkeys(pieces + (clock or minutes)))
    if dates or len(pieces) == 1:
        date = dates[0] if dates else pieces
        yearly = not dates and free[date[0]].says("year|month") and first.is_named(clues.LOOSELY)
        yearly &= not any(x.is_named(NAMES[DAY]) for x in free.values())
        agree = (yearly and first.is_in_order) or _keep_step(head, columns, time, date)
        return [] if agree else date
    return pieces + clock * (len(clock) > 1) + [k for k, x in free.items() if x.kind == "clock"]


def _account_for(head: Columns, columns: Some, chosen: TimeColumns, options: Options) -> None:
    """Ask if a column with no other use could be a part of the chosen times."""
    own, roles = [*chosen.date, *chosen.time], [options.type, options.mark, *options.coordinates]
    roles += [options.by] * (options.by not in ("day", "none") or bool(head.matches(options.by)))
    free = _without(columns, {*own, *(k for x in roles for k in head.positions(x))})
    part = _next_part([columns[k] for k in own]) if chosen.time else HOUR
    finer = _finer(free, columns[own[-1]], own[-1], part)
    if any(columns[k].kind in ("clock", "stamp") or columns[k].is_named(NAMES[HOUR]) for k in own):
        finer += [k for k, x in free.items() if x.could_be_ending]
    coarser: list[int] = []
    if not chosen.date and options.date is None and options.time_format != "plain":
        if _is_of_day(columns[own[0]], len(own) > 1, options):
            pieces = [k for k, x in free.items() if x.could_be_date]
            coarser = [*clues.runs(free, YEAR, DAY), pieces][0]
        else:
            coarser = _coarser(head, columns, own[0], free)
    if not (others := coarser + finer):
        return
    cause = f"{_shown(columns, others)} could be part of the times in {_shown(columns, own)}."
    own = own if options.date is None else chosen.time
    span = list(range(min(own + others), max(own + others) + 1))
    whole = [coarser + own + finer] * (len(coarser) in (0, 1, 3))
    whole += [span] * any(columns[k].kind is None for k in coarser)
    choices = [*whole, *([k] for k in others if free[k].kind == "stamp"), own]
    if len(coarser) == 1 and free[coarser[0]].says("days?|doy") and free[coarser[0]].is_plain:
        cause += f" {head.flag('--by', coarser)} would make each day a realisation."
        choices = choices if free[coarser[0]].values.min() > 10_000 else [own]  # yymmdd
    elif coarser and columns[own[0]].is_plain:  # the others may be the whole time
        choices = _in_parts(columns) + choices
    raise _Question(cause, choices)


# --------------------------------------------------------------------------------------------------
# The choice, or the question.


def _chosen(head: Columns, columns: Some, options: Options) -> TimeColumns:
    if options.time is not None or len(columns) == 1:
        return _with_date(head, columns, head.positions(options.time) or [0], options)
    others = _without(columns, head.positions(options.date) if options.date != "none" else [])
    if len(found := _candidates(others, head.named, options.pattern)) != 1:
        raise _which(others, found)
    chosen = _with_date(head, columns, found[0], options)
    if len(head):
        _account_for(head, columns, chosen, options)
    return chosen


def _advice(head: Columns, columns: Some, time: list[int], options: Options) -> list[str]:
    """The flags for some columns, with any further one that they need to read the first rows."""

    def first_time(**further: Any) -> str | None:
        tried = dataclasses.replace(options, time=list(map(head.word, time)), **further)
        with contextlib.suppress(InputError):
            chosen = _chosen(head, columns, tried)
            rows = Rows(head.only([*chosen.date, *chosen.time]), tried, Log())
            stamps, _ = rows.read(lambda x: times.read_times(x, chosen, tried))
            return stamps.show(0) if len(rows.columns) >= 0.9 * len(head) > 0 else None
        return None

    found = {"": first_time()}
    if not found[""] and options.date is None:
        found[" --date none"] = first_time(date="none")
    sizes, dated = set(map(len, columns[time[0]].examples)), columns[time[0]].says(clues.OF_DATES)
    forms = ["%y%m%d"] * (sizes == {6}) + ["excel"] * (sizes == {5} and dated) + list(_FORMS)
    for form in () if any(found.values()) or options.time_format else forms:
        if form != "hhmmss" or not any(found.values()):  # which can read any hhmm, and wrongly
            found[f" --time-format {form}"] = first_time(time_format=form)
    flag = head.flag("--time", time)
    return [f"\n  {flag}{more}  reads the first row as {x}" for more, x in found.items() if x]


def choose(head: Columns, options: Options) -> TimeColumns:
    """The columns that the user named, or else the only ones that could hold the times."""
    columns = {k: Clues(**vars(head.at(k))) for k in head.cells}
    try:
        return _chosen(head, columns, options)
    except _Question as question:
        cause, choices = question.args
    choices = list(dict.fromkeys(map(tuple, choices)))[:_MOST_SHOWN]
    raise InputError(
        f"{cause} Say which with time= (--time): name one column, or the columns that hold the "
        "parts of a time, with the largest unit first. time_format= (--time-format) takes a "
        "pattern such as '%d/%m/%Y %H:%M'."
        + "".join(line for x in choices for line in _advice(head, columns, list(x), options))
    )

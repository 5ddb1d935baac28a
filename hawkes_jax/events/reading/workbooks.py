"""A sheet of an xlsx workbook, as delimited text."""

import csv
import datetime
import io
import itertools
import warnings
from typing import Any

from hawkes_jax.errors import InputError, options
from hawkes_jax.events.reading.columns import HEAD
from hawkes_jax.events.reading.containers import require_small
from hawkes_jax.events.reading.layout import WHOLE, trimmed
from hawkes_jax.events.reading.options import Log
from hawkes_jax.events.reading.spelling import key_of, kind_of


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, datetime.timedelta):
        minutes, rest = divmod(value, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02d}:{rest.seconds:02d}.{rest.microseconds:06d}"
    return "" if value is None else str(value).replace("\n", " ").replace("\r", " ")


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # some programs state them wrongly
    return (trimmed([_text(x) for x in row]) for row in sheet.iter_rows(values_only=True))


def _chosen(sheets: list[Any], wanted: str | None, name: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        found = [sheet for sheet in sheets if key_of(sheet.title) == key_of(wanted)]
        if not found:
            raise InputError(f"{name} has no sheet {wanted!r}. {options(wanted, titles)}")
        return found[0]
    found = [
        sheet
        for sheet in sheets
        if any(kind_of(x) for row in itertools.islice(_rows(sheet), HEAD) for x in row)
    ]
    if len(found) > 1:
        listed = ", ".join(repr(sheet.title) for sheet in found)
        raise InputError(f"{name} has several sheets. Name one with sheet= (--sheet): {listed}.")
    return (found or sheets)[0]


def sheet_as_text(raw: bytes, name: str, wanted: str | None, log: Log) -> bytes:
    """A line a row, with `WHOLE` between cells. Formulas give their stored values."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f'{name} is an xlsx workbook, which needs an extra: pip install "hawkes-jax[excel]".'
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of styles and other things not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet, rows, width = _chosen(book.worksheets, wanted, name), [], 0
            for row in _rows(sheet):
                rows.append(row)
                if len(row) > width or len(rows) % 1024 == 0:
                    width = max(width, len(row))
                    require_small(8 * width * len(rows), name)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"{name} is a damaged workbook ({error!r}). Save it again.") from None
    if len(book.worksheets) > 1:
        log.notes.append(f"The sheet {sheet.title!r} was read.")
    text = io.StringIO()
    padded = (row + [""] * (width - len(row)) if row else row for row in rows)
    csv.writer(text, delimiter=WHOLE, lineterminator="\n").writerows(padded)
    return text.getvalue().encode()

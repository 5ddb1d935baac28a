"""Rows of delimited text, cut by Arrow's parser, with the line of each."""

import csv
import dataclasses
import io
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import SKIP
from hawkes_jax.events.reading.layout import trimmed
from hawkes_jax.events.reading.options import Log
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.workers import cores


@dataclasses.dataclass(frozen=True)
class Body:
    """The rows of a table. A *record* is a row or a blank line; quotes let it span lines.

    Attributes:
        width: The number of columns.
        line: The number of the first line in the file.
        place: What to call a line.
        quoted: Whether the text may hold quotes.
    """

    text: bytes | memoryview
    separator: str
    width: int
    line: int
    place: str
    name: str
    quoted: bool

    def _table(self, positions: Any, odd: dict[int, str] | None = None) -> pa.Table:
        """Some columns as text. Records of another width are an error, or are put into `odd`."""
        names = [str(k) for k in range(self.width)]
        if not len(self.text):
            return pa.table({names[k]: pa.array([], pa.string()) for k in positions})

        def keep(row: Any) -> str:
            if odd is not None:
                odd[row.number - 1] = row.text
            return "skip"

        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self.text)),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=odd is None and cores() > 1, block_size=2**22
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=self.quoted,
                ignore_empty_lines=False,
                invalid_row_handler=None if odd is None else keep,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[k] for k in positions],
            ),
        )

    def is_regular(self) -> bool:
        """Whether every row has a cell for each column."""
        try:
            self._table([0])
        except pa.ArrowInvalid:
            return False
        return True

    def _locator(self, records: int) -> Callable[[int], str]:
        """From a record to its line. A stray quote, which would swallow rows, is refused."""
        place, lines = self.place, None
        if self.quoted and records < _count_lines(self.text):
            stream = io.TextIOWrapper(io.BytesIO(self.text), "utf-8", newline="\n")
            reader, ends = csv.reader(stream, delimiter=self.separator, strict=True), [0]
            try:
                ends.extend(reader.line_num for _ in reader)
            except csv.Error:
                raise InputError(
                    f"{place.capitalize()} {self.line + ends[-1]} of {self.name} has a quote that "
                    "is not closed where its cell ends, and would swallow later rows. Mend it."
                ) from None
            lines = np.array(ends) if place == "line" else None
        first = self.line
        return lambda record: f"{place} {first + (record if lines is None else lines[record])}"

    def parse(
        self, positions: list[int], skip: bool, log: Log
    ) -> tuple[dict[int, pa.ChunkedArray], Array | None, Callable[[int], str]]:
        """The cells of some columns, the record of each row unless all are rows, and its line."""
        odd: dict[int, str] = {}
        try:
            table = self._table(positions)
        except pa.ArrowInvalid:
            try:
                table = self._table(positions, odd)
            except pa.ArrowInvalid as error:
                self._locator(0)
                raise InputError(
                    f"{self.name} is not a table ({error}). Export it again."
                ) from None
        total = len(table) + len(odd)
        locate = self._locator(total)
        records = np.delete(np.arange(total), list(odd)) if odd else None
        if (blank := _is_blank(table[0])).any():
            for cells in self._table(range(self.width), {}).columns:
                blank &= _is_blank(cells)
            table = table.filter(pa.array(~blank))
            records = np.flatnonzero(~blank) if records is None else records[~blank]
        if mended := self._mended(odd, total, locate, skip, log):
            rows = {str(k): [cells[k] for cells in mended.values()] for k in positions}
            records = np.append(np.asarray(records), list(mended))
            order = np.argsort(records, kind="stable")
            table = pa.concat_tables([table, pa.table(rows, table.schema)]).take(order)
            records = records[order]
        return dict(zip(positions, table.columns, strict=True)), records, locate

    def _mended(
        self, odd: dict[int, str], total: int, locate: Callable[[int], str], skip: bool, log: Log
    ) -> dict[int, list[str]]:
        """The rows that differ only by empty cells at their end, in the table's width."""
        mended, wrong = {}, {}
        short: list[int] = []
        for record, text in odd.items():
            try:
                cells = next(csv.reader([text], delimiter=self.separator), [])
            except csv.Error:
                cells = text.split(self.separator)
            filled = trimmed([cell.strip() for cell in cells])
            if not filled:
                continue
            # Among spaces any cell may be the missing one, and a last row may have been cut short.
            lone = self.separator == " " or (record == total - 1 and not short)
            if len(filled) > self.width or (len(cells) < self.width and lone):
                wrong[record] = len(cells)
                continue
            short += [record] * (len(cells) < self.width)
            mended[record] = (filled + [""] * self.width)[: self.width]
        if wrong:
            record, count = next(iter(wrong.items()))
            reason = f"{locate(record)} has {count} cell(s), but the table has {self.width}."
            if not skip or len(wrong) == total:
                raise InputError(
                    f"{self.name} is not a regular table: {reason} Mend it, check separator= and "
                    f"header= (--separator, --header), {SKIP}"
                )
            log.skipped(len(wrong), reason)
        if short:
            log.warnings.append(
                f"{len(short):,} row(s) have fewer cells than the table, the first on "
                f"{locate(short[0])}. The missing cells were taken to be their last; check that."
            )
        return mended


def _is_blank(cells: pa.ChunkedArray) -> Array:
    blank = pc.or_(pc.equal(pc.binary_length(cells), 0), pc.ascii_is_space(cells))
    return np.array(blank.to_numpy())


def _count_lines(text: bytes | memoryview) -> int:
    blocks = (bytes(text[low : low + 2**22]) for low in range(0, len(text), 2**22))
    return sum(block.count(b"\n") for block in blocks) + (bytes(text[-1:]) not in b"\n")

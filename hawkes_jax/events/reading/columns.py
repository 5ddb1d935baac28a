"""A table of named columns that remembers where each row came from."""

import dataclasses
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd

from hawkes_jax.errors import InputError, options
from hawkes_jax.numerics.arrays import Array


@dataclasses.dataclass(frozen=True)
class Column:
    """Cells as text, or as a frame had them. The index holds their line or row numbers."""

    name: str
    cells: pd.Series
    place: str = "line"
    comma: bool = False  # whether the file's separator suggests a decimal comma

    def refuse(self, wrong: Any, problem: str, cure: str = "Mend or remove it.") -> NoReturn:
        """Raise an error that shows the first of the `wrong` cells."""
        wrong = np.asarray(wrong)
        first, count = int(np.argmax(wrong)), int(wrong.sum())
        cell = self.cells.iloc[first]
        shown = "is empty" if pd.isna(cell) or cell == "" else f"is {str(cell)[:60]!r}"
        where = (
            f"{self.name!r} on {self.place} {self.cells.index[first]}" if self.place else self.name
        )
        more = f" {count - 1:,} more {self.place}s are like it." if count > 1 else ""
        raise InputError(f"{where} {shown}, which is not {problem}.{more} {cure}")

    @property
    def text(self) -> pd.Series:
        """The cells as text without outer spaces; "" where one is missing."""
        return self.cells.astype(str).where(self.cells.notna(), "").str.strip()

    @property
    def decimal_text(self) -> pd.Series:
        """`text`, with a point in place of a decimal comma."""
        text = self.text
        has_comma = text.str.contains(",", regex=False)
        if not has_comma.any():
            return text
        grouped = text[has_comma].str.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+")
        pointed = text.str.contains(".", regex=False).any()
        if pointed or (grouped.all() and not self.comma):
            cure = "Write numbers with a decimal point, and with no mark between thousands."
            self.refuse(has_comma, "a plain number: its comma is ambiguous", cure)
        return text.str.replace(",", ".", regex=False)

    def numbers_or_nan(self) -> Array:
        """The cells as floats; NaN for any that is not a number."""
        if self.cells.dtype.kind in "fiub":
            return self.cells.to_numpy(float, na_value=np.nan)
        text = self.decimal_text
        plain = text.str.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
        return text.where(plain, "nan").astype(float).to_numpy()

    def numbers(self) -> Array:
        """The cells as finite floats."""
        values = self.numbers_or_nan()
        if not np.isfinite(values).all():
            self.refuse(~np.isfinite(values), "a finite number")
        return values

    def labels(self) -> tuple[Array, list[str]]:
        """Each cell's number among the distinct labels, and those labels."""
        codes, found = pd.factorize(self.text)
        names = [str(name) for name in found]
        if "" in names:
            self.refuse(
                codes == names.index(""), "a label", "Fill it in, or leave it out with where=."
            )
        return codes, names


def single(name: str, value: Any) -> Column:
    """One value that a user gave, to be read as a cell would be."""
    return Column(name, pd.Series([value]), place="")


@dataclasses.dataclass(frozen=True)
class Columns:
    """The columns of a file or a frame."""

    names: list[str]
    frame: pd.DataFrame  # its columns are numbered
    place: str = "line"
    comma: bool = False

    def __len__(self) -> int:
        return len(self.frame)

    def matches(self, name: Any) -> list[int]:
        """The columns of exactly this name, or else of this name in any letter case."""
        exact = [k for k, own in enumerate(self.names) if own == str(name).strip()]
        wanted = str(name).strip().casefold()
        return exact or [k for k, own in enumerate(self.names) if own.casefold() == wanted]

    def __getitem__(self, name: Any) -> Column:
        found = self.matches(name)
        if not found:
            raise InputError(f"There is no column {name!r}. {options(name, self.names)}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        return Column(self.names[found[0]], self.frame[found[0]], self.place, self.comma)

    def kept(self, rows: Array) -> Self:
        """The rows where `rows` is true."""
        return dataclasses.replace(self, frame=self.frame[rows])

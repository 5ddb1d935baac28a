"""The rows of a source that are still wanted, with a count of each kind that is left out."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hawkes_jax.events.reading.columns import BadRows, Columns
from hawkes_jax.events.reading.options import Log, Options
from hawkes_jax.events.reading.stamps import Stamps
from hawkes_jax.events.reading.where import passing
from hawkes_jax.numerics.arrays import Array

_Result = TypeVar("_Result")


class Rows:
    """Columns, and their stamps once those are read, which lose rows together."""

    stamps: Stamps

    def __init__(self, columns: Columns, options: Options, log: Log) -> None:
        self.columns, self.options, self.log = columns, options, log

    def keep(self, wanted: Array) -> int:
        """Keep the rows where `wanted` is true, and return the number of the others."""
        if lost := len(wanted) - int(np.count_nonzero(wanted)):
            self.columns = self.columns.kept(wanted)
            if hasattr(self, "stamps"):
                self.stamps = self.stamps.taken(wanted)
        return lost

    def read(self, parse: Callable[[Columns], _Result]) -> _Result:
        """Parse the columns. If the user asked, rows that cannot be parsed are left out first."""
        while True:
            try:
                return parse(self.columns)
            except BadRows as error:
                if not self.options.skip_bad:
                    raise
                self.log.skipped(self.keep(~error.wrong), error.reason)

    def filter(self, clauses: list) -> None:
        """Keep the rows that pass every comparison, taking the comparisons from left to right."""
        total = len(self.columns)
        for clause in clauses:
            self.keep(self.read(lambda columns, x=clause: passing(columns, x, self.options)))  # type: ignore[misc]
        if clauses:
            self.log.notes.append(f"The filter kept {len(self.columns):,} of {total:,} rows.")

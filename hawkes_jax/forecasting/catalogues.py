"""The simulated events of a forecast in space: as a map, and as catalogues for pyCSEP."""

import dataclasses
from typing import Any

import numpy as np

from hawkes_jax.archive import replacing
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import NANOSECONDS, Clock
from hawkes_jax.events.region import Region
from hawkes_jax.numerics.arrays import Array, as_number

_CELLS, _MOST_CELLS = 40, 10**7  # along the longer side, by default; and in all


@dataclasses.dataclass(frozen=True, eq=False)
class Catalogues:
    """The [E] events inside the region, path after path."""

    region: Region
    counts: Array  # [paths]
    times: Array
    marks: Array | None
    locations: Array

    def grid(self, cell: Any) -> tuple[Array, Array, Array]:
        """The edges of square cells, on multiples of their side; and the [X, Y] mean counts."""
        low, high = np.reshape(self.region.bounds, (2, 2))
        if cell is None:
            cell = float(f"{(high - low).max() / _CELLS:.1g}")
        if not as_number(cell, "cell") > 0 or np.prod((high - low) / cell) > _MOST_CELLS:
            raise InputError(f"cell must be a length that gives at most {_MOST_CELLS:,} cells.")
        ends = zip(np.floor(low / cell + 1e-9), np.ceil(high / cell - 1e-9), strict=True)
        x, y = (cell * np.arange(first, last + 1) for first, last in ends)
        return x, y, np.histogramdd(self.locations, (x, y))[0] / len(self.counts)

    def write(self, path: Any, clock: Clock) -> None:
        """In pyCSEP's CSV form, where a catalogue with no event is a row with its number alone."""
        import pandas as pd

        if not self.region.geographic or self.marks is None or clock.origin is None:
            raise InputError(
                "pyCSEP's catalogues need longitudes, latitudes, magnitudes and dates. Read the "
                "events with those, or use the arrays in the forecast's catalogues."
            )
        elapsed = np.round(self.times * (NANOSECONDS[clock.unit or "s"] / 1000)).astype(np.int64)
        columns = {
            "lon": (self.locations[:, 0] + 180) % 360 - 180,
            "lat": self.locations[:, 1],
            "mag": self.marks,
            "time_string": (clock.origin // 1000 + elapsed).astype("datetime64[us]").astype(str),
            "depth": 0.0,
            "catalog_id": np.arange(len(self.counts)).repeat(self.counts),
            "event_id": np.arange(len(self.times)).astype(str),
        }
        empty = pd.DataFrame({"catalog_id": np.flatnonzero(self.counts == 0)})
        frame = pd.concat([pd.DataFrame(columns), empty]).sort_values("catalog_id", kind="stable")
        with replacing(path) as stream:
            frame.to_csv(stream, index=False, float_format="%.8g", lineterminator="\n")


def joined(region: Region, paths: list[tuple[Array, Array | None, Array]]) -> Catalogues:
    """From each path's times, marks and locations."""
    columns: Any = (None if x[0] is None else np.concatenate(x) for x in zip(*paths, strict=True))
    return Catalogues(region, np.array([len(path[0]) for path in paths]), *columns)

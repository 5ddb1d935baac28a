"""The verb: from a catalogue to the magnitude from which it is complete, and its b-value."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax import maps
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.models.magnitudes import (
    FEWEST,
    GutenbergRichter,
    b_positive,
    completeness_magnitude,
)
from hawkes_jax.numerics.arrays import Array


@dataclasses.dataclass(frozen=True, eq=False)
class Completeness:
    """The lowest threshold from which some magnitudes follow the Gutenberg–Richter law.

    Attributes:
        n_events: Those at or above the threshold.
        b, b_stderr: From those events, by maximum likelihood.
        b_positive, b_positive_stderr: From the rises between them. If it is clearly above `b`,
            small events are still missing at times, as after large shocks.
        marks: All the magnitudes.

    Example:
        >>> law = hj.GutenbergRichter(threshold=3.0, b=1.0, step=0.1)
        >>> quakes = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0, 1), marks=hj.Marks(0, law)), 3000)
        >>> hj.completeness(quakes).plot().get_xlabel()
        'magnitude'
    """

    threshold: float
    n_events: int
    b: float
    b_stderr: float
    b_positive: float
    b_positive_stderr: float
    marks: Array = dataclasses.field(repr=False)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the frequency–magnitude plot, and return the axes."""
        return plot_law(GutenbergRichter(self.threshold, self.b), self.marks, ax)


def plot_law(law: GutenbergRichter, marks: Array, ax: Any) -> Any:
    """Some magnitudes beside a law."""
    levels = law.threshold + 0.1 * np.arange(10 * max(marks.max() - law.threshold, 0.1) + 1e-6)
    counts = np.count_nonzero(marks >= law.threshold - 1e-9) * law.survivor(levels)
    return maps.plot_frequencies(marks, (levels, counts), float(law.b), ax)


def completeness(events: Events | Sequence[Events]) -> Completeness:
    """Estimate the completeness magnitude, to give to `read_events(min_magnitude=)`.

    All the events count, history included. Thresholds are tried in steps of 0.1.

    Notes:
        Let D be the Kolmogorov–Smirnov distance of n magnitudes, in cells of 0.1, from the law that
        fits them best. The result is the lowest threshold that leaves 50 events and has D < 0.01 +
        0.7 / √n, and a fit warns if D > 0.02 + 1.2 / √n. Small distances pass because real
        catalogues never follow the law exactly. Where detection fades gradually, b can still be a
        few percent low. The b-positive estimate uses the rises of 0.2 or more between one magnitude
        and the next.

    Example:
        >>> law = hj.GutenbergRichter(threshold=3.0, b=1.0, step=0.1)
        >>> quakes = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0, 1), marks=hj.Marks(0, law)), 3000)
        >>> found = hj.completeness(quakes)
        >>> found.threshold, round(found.b, 1)
        (3.0, 1.0)
    """
    marks = Sample(as_realisations(events)).marks
    if marks is None:
        raise InputError("The events have no magnitudes. Name their column with mark= (--mark).")
    if (threshold := completeness_magnitude(marks)) is None:
        raise InputError(
            f"No threshold leaves {FEWEST} or more of these {len(marks):,} magnitudes that follow "
            "the Gutenberg–Richter law. Choose one yourself, as with --min-magnitude 3."
        )
    kept = marks[marks >= threshold - 1e-9]
    law: Any = GutenbergRichter(threshold).completed(kept, kept)
    b, error, rising, its_error = map(float, (law.b, law.b_stderr, *b_positive(kept, law.step)))
    return Completeness(threshold, len(kept), b, error, rising, its_error, marks)

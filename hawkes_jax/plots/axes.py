"""What all plots share: new axes, their titles and scales, and a legend that covers nothing."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from hawkes_jax.plots.time_axis import TimeAxis

BAND = {"color": "0.87", "lw": 0, "zorder": 0}
GUIDE = {"color": "0.35", "lw": 0.8, "zorder": 1}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""The style of text that a user wrote, in which a dollar sign must stay one."""

_LEGEND = {
    "loc": "upper left",
    "framealpha": 1,
    "borderaxespad": 0.3,
    "columnspacing": 1.2,
    "handlelength": 1.8,
}
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def axes_or_new(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def size_in_points(ax: Any) -> tuple[float, float]:
    """The width and height of the axes, before any layout engine has adjusted them."""
    width, height = ax.bbox.size * 72 / ax.figure.dpi
    return width, height


def with_unit(title: str, unit: str | None) -> str:
    """The title of an axis of time, with its unit if that is known."""
    return f"{title}, {unit}" if unit else title


def label_times(axis: Any, time: TimeAxis, title: str = "time") -> None:
    """Give an axis of event times dates and clock times; or, if it has none, a title and a unit."""
    from hawkes_jax.plots.date_ticks import DateLabels, DateTicks

    low, high = axis.get_view_interval()
    if not time.has_dates(low, high):
        axis.set_label_text(with_unit(title, time.unit))
        return
    axis.set_major_locator(DateTicks(time))
    axis.set_major_formatter(DateLabels(time))
    title = "time of day" if not time.dated else "date" if high - low > 4 * time.day else "time"
    axis.set_label_text(with_unit(title, time.zone), **LITERAL)


def plain_number(value: float) -> str:
    """A tick's label, such as 0.02, 5,000 or 2×10⁻⁶. It needs no mathtext, which loads slowly."""
    if value == 0 or 0.00099 < abs(value) < 99_999:
        return f"{value:,g}"
    digits, power = f"{value:.2e}".split("e")
    return f"{float(digits):g}×10{str(int(power)).translate(_RAISED)}".removeprefix("1×")


def log_axis(ax: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, with plain numbers for labels."""
    from matplotlib.ticker import LogLocator

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")

    def label_between_powers(value: float, _: int) -> str:
        decades = np.ptp(np.log10(axis.get_view_interval()))
        wanted = decades < 0.6 or (decades < 2 and f"{value:.0e}"[0] in "25")
        return plain_number(value) if wanted else ""

    axis.set_major_formatter(lambda value, _: plain_number(value))
    axis.set_minor_formatter(label_between_powers)
    if np.ptp(np.log10(axis.get_view_interval())) > 4:  # they would crowd, and each is slow to draw
        axis.set_minor_locator(LogLocator(subs=()))


def legend(ax: Any) -> None:
    """`literal_legend` for the artists that have labels."""
    literal_legend(ax, *ax.get_legend_handles_labels())


def literal_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend above all the data, for which the y axis is extended; or a large one at the side.

    Call it last, once the data and the scales are set. Users' labels stay text, dollar signs and
    leading underscores included.
    """

    def placed(font: str, **where: Any) -> Any:
        found = ax.legend(handles, [" "] * len(labels), fontsize=font, **_LEGEND, **where)
        for text, label in zip(found.get_texts(), labels, strict=True):
            text.set(text=label, **LITERAL)
        return found.get_window_extent()

    for font, rows in itertools.product(("small", "x-small"), range(1, 6)):
        box = placed(font, ncols=-(-len(labels) // rows) or 1)
        if box.width < 0.95 * ax.bbox.width and box.height < 0.35 * ax.bbox.height:
            clear_the_legend(ax)
            return
    placed("small", bbox_to_anchor=(1.0, 1.0))


def clear_the_legend(ax: Any) -> None:
    """Extend the y axis until the legend, at the top of the axes, lies above all the data."""
    height = ax.get_legend().get_window_extent().height / ax.bbox.height
    share = min(1.25 * height + 0.03, 0.5)  # a layout engine may yet shrink the axes
    scale, (bottom, top) = ax.yaxis.get_transform(), ax.get_ylim()
    low, high = scale.transform([bottom, ax.dataLim.y1])
    needed = float(scale.inverted().transform([low + (high - low) / (1 - share)])[0])
    if top < needed < np.inf:
        ax.update_datalim([(1.0, needed)], updatex=False)  # so that later autoscaling keeps it
        ax.set_ylim(bottom, needed, auto=None)

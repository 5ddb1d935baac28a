"""A study's figures: a factor along the x axis, others in panels, and the rest side by side."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.studies.factors import Key, distinguishing, shown

MEASURES = {
    "mean_bias": "mean bias",
    "median_bias": "median bias",
    "spread": "spread",
    "rmse": "RMSE",
    "coverage": "coverage",
}
"""The table's measures, in words."""

DRAWABLE = "bias", "estimate", *MEASURES
"""What `Study.plot` takes for a measure."""

_AXES = {
    "end": "end of the window",
    "count": "number of events",
    "observe": "observation",
    "model": "fitted model",
    "missed": "share of events missed",
}
_FITS = "estimator", "model", "covariance"

# Okabe and Ito's colours, which colour-blind readers can tell apart. In print the markers do it.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_MARKERS = "osD^vP<X>*h"
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_TRUTH = {"color": "0.2", "lw": 1.0, "ls": "--", "zorder": 1}
_MOST_PANELS = 36


class Drawn(NamedTuple):
    """One cell's results for one parameter."""

    key: Key
    row: dict[str, Any]
    values: Array
    converged: Array
    boundary: Array

    @property
    def used(self) -> Array:
        return self.values[self.converged & np.isfinite(self.values)]


# --------------------------------------------------------------------------------------------------
# Names in words.


def _words(name: str) -> str:
    """From "kernel.0.weight[a,b]" to "kernel 0 weight[a,b]". Types keep their labels."""
    head, bracket, labels = name.partition("[")
    return (re.sub(r"(?<=\w)[._](?=\w)", " ", head) if " " not in head else head) + bracket + labels


def _label(key: Key, names: Sequence[str]) -> str:
    """Text names itself, and a number comes after the name of its factor."""
    return ", ".join(
        key[x] if isinstance(key[x], str) else f"{_words(x)} = {shown(key[x])}" for x in names
    )


def _wrapped(text: str, inches: float, points: float) -> str:
    width = max(int(inches * 72 / (0.55 * points)), 8)
    return "\n".join(textwrap.fill(line, width) for line in text.split("\n"))


# --------------------------------------------------------------------------------------------------
# Where everything goes.


class _Layout:
    """The panels, the places along the x axis and the series of one figure.

    Args:
        subjects: For each parameter and measure, the cells that have it.
    """

    def __init__(
        self, subjects: list[tuple[str, str, list[Drawn]]], x: Any, panels: Any, boxes: bool = False
    ) -> None:
        keys = [cell.key for *_, cells in subjects for cell in cells]
        self.by = list(panels) if isinstance(panels, list | tuple) else [panels] * bool(panels)
        for name in self.by:
            require_choice("panels", name, keys[0])
        self.x = _default_x(keys, self.by) if x is None else x
        require_choice("x", self.x, keys[0])
        if self.x in self.by:
            raise InputError(f"{self.x!r} cannot be both x and one of the panels. Choose one.")
        self.others = distinguishing(keys, [self.x, *self.by])
        self.series = list(dict.fromkeys(_label(key, self.others) for key in keys))
        levels = {name: list(dict.fromkeys(key[name] for key in keys)) for name in keys[0]}
        in_order = sorted(keys, key=lambda key: [levels[x].index(key[x]) for x in self.by])
        self.groups = list(dict.fromkeys(_label(key, self.by) for key in in_order))
        self.subjects, self.count = subjects, len(subjects) * len(self.groups)
        if self.count > _MOST_PANELS:
            raise InputError(
                f"The figure would have {self.count} panels, and only {_MOST_PANELS} can be read. "
                "Name fewer parameters or measures, or select a part of the study."
            )
        alike = levels[self.by[-1]] if self.by else {measure for _, measure, _ in subjects}
        self.columns = _columns(self.count, len(alike))
        self._place(levels[self.x], boxes)

    def _place(self, values: list[Any], boxes: bool) -> None:
        """Numbers keep their distances, on whichever of two scales leaves the closest more room."""
        self.ordered = not any(isinstance(x, str | bool) for x in values) and self.x != "truth"
        self.values = sorted(values) if self.ordered else values
        self.places, self.log, self.to_scale = np.arange(len(values), dtype=float), False, False
        if self.ordered and len(values) > 1 and not boxes and np.isfinite(values).all():
            plain = np.array(self.values, float)
            logs = np.log(plain) if plain[0] > 0 else plain
            room = [np.diff(x).min() / np.ptp(x) for x in (plain, logs)]
            if max(room) * len(values) > 0.3:  # or else they are evenly spaced, like categories
                self.to_scale, self.log = True, bool(room[1] > 1.2 * room[0])
                self.places = logs if self.log else plain
        self.gap = np.diff(self.places).min() if len(values) > 1 else 1.0
        widest = (0.8 if boxes else 0.6) * self.gap / len(self.series)
        span = np.ptp(self.places) + self.gap
        self.step = min(widest, span / (8 if boxes else 36 if self.ordered else 16))

    def position(self, key: Key, shift: float | None = None) -> float:
        """Along the x axis: a series' own place, or one this far from the middle of them all."""
        if shift is None:
            number = self.series.index(_label(key, self.others))
            shift = (number - (len(self.series) - 1) / 2) * self.step
        return self._on_axis(self.places[self.values.index(key[self.x])] + shift)

    def _on_axis(self, place: Any) -> Any:
        return np.exp(place) if self.log else place

    def open(self, ax: Any, height: float = 2.7) -> None:
        """Take the caller's axes, or make a figure of a size that suits the page."""
        import matplotlib.pyplot as plt

        self.own = ax is None
        if ax is None:
            rows, alone = -(-self.count // self.columns), self.count == 1
            crowd = min(0.11 * len(self.values) * len(self.series) + 0.8, 12 / self.columns)
            size = self.columns * max(5.2 if alone else 3.1, crowd), rows * (height + 0.6 * alone)
            _, ax = plt.subplots(
                rows, self.columns, figsize=size, layout="constrained", squeeze=False
            )
            for spare in ax.flat[self.count :]:
                spare.remove()
        elif np.size(ax) != self.count:
            raise InputError(
                f"The figure has {self.count} panels, but ax= has {np.size(ax)} axes. Give one for "
                "each panel, or leave it out."
            )
        self.axes = np.ravel(ax)[: self.count]
        self.result = self.axes[0] if self.count == 1 else ax
        self.figure = self.axes[0].figure

    def panels(self) -> Iterator[tuple[Any, str, str, list[Drawn]]]:
        """Each panel's axes, parameter, measure and cells. Those of one subject share a y axis."""
        pairs = itertools.product(self.subjects, enumerate(self.groups))
        for k, ((name, measure, cells), (number, group)) in enumerate(pairs):
            ax = self.axes[k]
            if self.own and number:
                ax.sharey(self.axes[k - number])
            ax.set_title(_wrapped(group, _inches(ax)[0], 10), fontsize="medium", **_LITERAL)
            ax.spines[["top", "right"]].set_visible(False)
            yield ax, name, measure, [x for x in cells if _label(x.key, self.by) == group]

    def by_series(self, cells: list[Drawn]) -> Iterator[tuple[str, dict, list[Drawn]]]:
        """Each series' label, its colour and marker, and its cells from left to right."""
        for k, label in enumerate(self.series):
            own = [x for x in cells if _label(x.key, self.others) == label]
            style = {"color": _COLOURS[k % len(_COLOURS)], "marker": _MARKERS[k % len(_MARKERS)]}
            if own:
                yield label, style, sorted(own, key=lambda x: self.position(x.key))

    def label_axes(self, ax: Any, title: str) -> None:
        """Ticks at the factor's values, and titles where a neighbour does not have them already."""
        k, (width, height) = list(self.axes).index(ax), _inches(ax)
        margin = max(self.gap / 2 * (not self.to_scale), self.step * (len(self.series) / 2 + 1))
        ends = self._on_axis(np.array([self.places[0] - margin, self.places[-1] + margin]))
        ax.set(xscale="log" if self.log else "linear", xlim=ends)
        room = (width - 0.6) * self.gap / (np.ptp(self.places) + 2 * margin)
        texts = [shown(x) for x in self.values]
        longest = max(len(word) for text in texts for word in text.split() or [""])
        slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        upright = longest * 0.075 < room
        stride = int(0.14 / room) + 1 if self.ordered else 1
        texts = [
            textwrap.fill(x, max(longest, int(room / 0.085)) if upright else 40) for x in texts
        ]
        ticks = self._on_axis(self.places)[::stride]
        ax.set_xticks(ticks, texts[::stride], **_LITERAL, **({} if upright else slant))
        ax.set_xticks([], minor=True)
        ax.tick_params(labelsize="small")
        if not self.own or k + self.columns >= self.count:
            ax.set_xlabel(_AXES.get(self.x, _words(self.x)), **_LITERAL)
        if not self.own or k % self.columns == 0 or k % len(self.groups) == 0:
            ax.set_ylabel(_wrapped(title, height, 10), **_LITERAL)

    def finish(self, handles: dict[str, Any], notes: list[str], brief: str = "") -> Any:
        """Put the legend above the panels and the notes below, where they cover nothing.

        In a caller's axes there is room only for the `brief` note.
        """
        width = self.figure.get_figwidth() if self.own else _inches(self.axes[0])[0]
        order = [x for x in dict.fromkeys([*self.series, *handles]) if x and x in handles]
        labels, extra = [_wrapped(x, width - 1, 9) for x in order], 0.0
        if labels:
            longest = max(len(line) for x in labels for line in x.split("\n"))
            rows = -(-len(labels) // max(int(width / (0.07 * longest + 0.6)), 1))
            given = [handles[x] for x in order], [" "] * len(labels)
            style = {"ncols": -(-len(labels) // rows), "frameon": False, "fontsize": "small"}
            if self.own and (self.count > 1 or self.by):
                legend = self.figure.legend(*given, loc="outside upper center", **style)
            else:
                above = 0.5, 1 + 0.12 * bool(self.by)
                legend = self.axes[0].legend(*given, loc=8, bbox_to_anchor=above, **style)
            for text, label in zip(legend.get_texts(), labels, strict=True):
                text.set(text=label, **_LITERAL)
            extra += 0.2 * rows
        if self.own:
            caption = _wrapped(" ".join(dict.fromkeys(notes)), width - 0.2, 8.3)
            self.figure.supxlabel(caption, x=0.01, ha="left", fontsize="small", **_LITERAL)
            extra += 0.14 * (caption.count("\n") + 1)
            self.figure.set_figheight(self.figure.get_figheight() + extra)
        elif brief:
            place = {"xycoords": self.axes[0].xaxis.label, "textcoords": "offset points"}
            style = {"ha": "center", "va": "top", "fontsize": "small", **_LITERAL}
            self.axes[0].annotate(_wrapped(brief, width, 9), (0.5, 0), (0, -4), **place, **style)
        return self.result


def _inches(ax: Any) -> list[float]:
    """The width and the height that the axes will have, roughly, once they are laid out."""
    return (ax.get_window_extent().size / ax.figure.dpi * 1.1).tolist()


def _default_x(keys: list[Key], panels: list[str]) -> str:
    """The size of the sample if it varies; else the first factor that does, or the last of all."""
    varying = distinguishing(keys, panels)
    free = [x for x in keys[0] if x not in panels]
    first = [x for x in varying if x in ("end", "count")] + [x for x in varying if x not in _FITS]
    return [*first, *varying, *(x for x in free if x in ("end", "count")), *free[::-1], ""][0]


def _columns(count: int, alike: int) -> int:
    """A column for each value of the last factor, or each measure, if there are two to five."""
    if 1 < alike <= 5:
        return alike
    return count if count <= 3 else min((4, 3, 5) if count > 4 else (2,), key=lambda x: -count % x)


def _left_out(cells: list[Drawn]) -> list[str]:
    worst = max(cells, key=lambda x: x.row["failed"]).row
    text = f"Failed fits are left out: up to {worst['failed']:,} of {worst['paths']:,} in one cell."
    return [text] * bool(worst["failed"])


def _draw_truth(layout: _Layout, ax: Any, cells: list[Drawn]) -> dict[str, Any]:
    """One line if all cells have one true value, or else a dash behind each."""
    known = [x for x in cells if np.isfinite(x.row["true"])]
    if len({x.row["true"] for x in known}) == 1:
        return {"true value": ax.axhline(known[0].row["true"], **_TRUTH)}
    found = {}
    for value in layout.values:
        here = [x for x in known if x.key[layout.x] == value]
        shared = len({x.row["true"] for x in here}) == 1
        for cell in here[:1] if shared else here:
            number = layout.series.index(_label(cell.key, layout.others))
            middle = 0.0 if shared else (number - (len(layout.series) - 1) / 2) * layout.step
            half = layout.step * (len(layout.series) / 2 + 0.5 if shared else 0.5)
            ends = [layout.position(cell.key, middle + x) for x in (-half, half)]
            (found["true value"],) = ax.plot(ends, [cell.row["true"]] * 2, **_TRUTH)
    return found


# --------------------------------------------------------------------------------------------------
# A measure against a factor.


def _point(cell: Drawn, measure: str) -> tuple[float, float, float]:
    """The value, and the lengths of its bar below and above."""
    row = cell.row
    if measure == "mean":
        return row["mean"], row["spread"], row["spread"]
    if measure == "median":
        low, high = np.quantile(cell.used, [0.25, 0.75]) if len(cell.used) else (np.nan, np.nan)
        return row["median"], max(row["median"] - low, 0), max(high - row["median"], 0)
    return row[measure], 2 * row[f"{measure}_error"], 2 * row[f"{measure}_error"]


def _is_wild(cells: list[Drawn]) -> bool:
    """An infinite estimate, such as that of a branching ratio, is the wildest of all."""
    return any(x.row["wild"] or np.isinf(x.row["mean"]) for x in cells)


def plot_measures(
    drawn: dict[str, list[Drawn]], measures: Any, level: float, x: Any, panels: Any, ax: Any
) -> Any:
    """See `Study.plot`."""
    measures = measures if isinstance(measures, list | tuple) and measures else [measures]
    for measure in measures:
        require_choice("measure", measure, DRAWABLE)
    subjects = [(name, measure, cells) for name, cells in drawn.items() for measure in measures]
    for name, measure, cells in subjects:
        if measure not in ("estimate", "spread") and all(np.isnan(x.row["true"]) for x in cells):
            raise InputError(
                f"{name} has no true value, so measure={measure!r} cannot be drawn. Use "
                'measure="estimate", or give study its value in true_values=.'
            )
    layout, handles = _Layout(subjects, x, panels), {}
    layout.open(ax)
    bars: dict[str, None] = {}
    swapped: dict[str, None] = {}
    swamped: dict[str, None] = {}
    for own, name, asked, cells in layout.panels():
        wild = _is_wild(drawn[name])
        centre = "median" if wild else "mean"
        measure = {"bias": f"{centre}_bias", "estimate": centre}.get(asked, asked)
        for label, style, series in layout.by_series(cells):
            points = np.array([_point(cell, measure) for cell in series])
            points[~np.isfinite(points)] = np.nan
            places = [layout.position(cell.key) for cell in series]
            line = {"ls": "-" if layout.ordered else "", "lw": 1.0, "ms": 4, "capsize": 2}
            handles[label] = own.errorbar(places, points[:, 0], points.T[1:], **style, **line)
        if asked == "estimate":
            handles |= _draw_truth(layout, own, cells)
        else:
            own.axhline(level if measure == "coverage" else 0.0, color="0.6", lw=0.8, zorder=1)
            own.autoscale(axis="y")  # so that the line has a margin too
        layout.label_axes(own, f"{MEASURES.get(measure, f'{centre} estimate')} of {_words(name)}")
        bars[_BARS.get(measure, _BARS[""])] = None
        if wild and asked != measure:
            swapped[_words(name)] = None
        elif wild and measure in ("mean_bias", "spread", "rmse"):
            swamped[_words(name)] = None
    warned = [
        text.format(" and ".join(", ".join(names).rsplit(", ", 1)))
        for text, names in (
            ("A few wild fits dominate the mean of {}, so the median is shown.", swapped),
            ("A few wild fits dominate the mean, spread and RMSE of {}.", swamped),
        )
        if names
    ]
    every = [cell for cells in drawn.values() for cell in cells]
    notes = [f"Each point is from {every[0].row['paths']:,} simulated paths.", *bars]
    notes += [f"The grey line marks {100 * level:g}% coverage."] * ("coverage" in measures)
    return layout.finish(handles, [*notes, *warned, *_left_out(every)], " ".join(warned))


_BARS = {
    "mean": "The bars of a mean estimate are one standard deviation.",
    "median": "The bars of a median estimate reach the quartiles.",
    "": "Error bars are two Monte Carlo errors to either side.",
}


# --------------------------------------------------------------------------------------------------
# The estimates themselves.


def plot_distributions(drawn: dict[str, list[Drawn]], x: Any, panels: Any, ax: Any) -> Any:
    """See `Study.plot_estimates`."""
    layout = _Layout([(name, "", cells) for name, cells in drawn.items()], x, panels, boxes=True)
    layout.open(ax)
    every = [cell for cells in drawn.values() for cell in cells]
    handles: dict[str, Any] = {}
    notes = [f"The estimates are from {every[0].row['paths']:,} simulated paths."]
    if x is None and not layout.by and len(layout.values) * len(layout.series) == 1:
        for own, name, _, (cell,) in layout.panels():
            handles |= _histogram(own, name, cell)
        row = every[0].row
        counts = (
            f"Of the fits, {row['failed']:,} failed, and {row['boundary']:,} have a parameter on a "
            "boundary or not identified."
        )
        return layout.finish(handles, [*notes, counts], counts)
    for own, name, _, cells in layout.panels():
        for label, style, series in layout.by_series(cells):
            for cell in (x for x in series if len(x.used)):
                handles[label] = _box(own, cell, layout, style["color"])
                handles[label].set_hatch("//" * (layout.series.index(label) // len(_COLOURS)))
        handles |= _draw_truth(layout, own, cells)
        layout.label_axes(own, f"estimate of {_words(name)}")
    notes.append("A box shows the median and the quartiles, and its whiskers reach 5% and 95%.")
    return layout.finish(handles, notes + _left_out(every), " ".join(_left_out(every)))


def _box(ax: Any, cell: Drawn, layout: _Layout, colour: str) -> Any:
    levels = np.quantile(cell.used, [0.05, 0.25, 0.5, 0.75, 0.95])
    parts = ax.bxp(
        [dict(zip(("whislo", "q1", "med", "q3", "whishi"), levels, strict=True))],
        [layout.position(cell.key)],
        widths=0.8 * layout.step,
        patch_artist=True,
        showfliers=False,
        manage_ticks=False,
        boxprops={"facecolor": (colour, 0.45), "edgecolor": colour},
        medianprops={"color": "black"},
        whiskerprops={"color": colour},
        capprops={"color": colour},
    )
    return parts["boxes"][0]


def _histogram(ax: Any, name: str, cell: Drawn) -> dict[str, Any]:
    """Estimates far from the rest are counted in the axis's title, so that they squeeze nothing."""
    used = cell.used
    low, high = np.quantile(used, [0.25, 0.75]) if len(used) else (0.0, 0.0)
    near = used[np.abs(used - (low + high) / 2) <= 6 * (high - low)] if high > low else used
    counts, edges = np.histogram(near, int(np.clip(len(near) ** 0.5, 5, 50)))
    ax.stairs(counts / len(cell.values), edges, fill=True, color=_COLOURS[0], alpha=0.6)
    beyond = cell.converged.sum() - len(near)
    ax.set_xlabel(_words(name) + f" ({beyond:,} off the plot)" * bool(beyond), **_LITERAL)
    ax.set_ylabel("share of the paths")
    ax.tick_params(labelsize="small")
    true = cell.row["true"]
    return {"true value": ax.axvline(true, **_TRUTH)} if np.isfinite(true) else {}

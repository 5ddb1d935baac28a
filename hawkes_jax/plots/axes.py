"""What all plots share."""

from collections.abc import Sequence
from typing import Any

BAND = {"color": "0.87", "lw": 0, "zorder": 0}
GUIDE = {"color": "0.35", "lw": 0.8, "zorder": 1}


def axes_or_new(ax: Any) -> Any:
    """The caller's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def with_unit(title: str, unit: str | None) -> str:
    """The title of an axis of time, with its unit if that is known."""
    return f"{title}, {unit}" if unit else title


def literal_legend(ax: Any, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend in which users' labels stay text, dollar signs and leading underscores included."""
    texts = ax.legend(handles, [" "] * len(labels)).get_texts()
    for text, label in zip(texts, labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)

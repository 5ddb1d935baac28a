"""The factors of a study's cells: which of them tell the cells apart, and their names in words."""

from collections.abc import Mapping, Sequence
from typing import Any

Key = Mapping[str, Any]
"""The value of each factor in one cell."""

_NAMED = "estimator", "model", "observe"  # their values need no name before them


def distinguishing(keys: Sequence[Key], given: Sequence[str] = ()) -> list[str]:
    """The factors that tell these cells apart, beyond those given.

    One that follows from others is left out, as a truth's parameters follow from its name. A truth
    that is known only by its position comes last, since its parameters say more.
    """

    def cells_told_apart(names: Sequence[str]) -> int:
        return len({tuple(key[name] for name in names) for key in keys})

    order = list(keys[0])
    found = list(given)
    for name in sorted(order, key=lambda x: x == "truth" and isinstance(keys[0][x], int)):
        if cells_told_apart([*found, name]) > cells_told_apart(found):
            found.append(name)
    for name in reversed(found[len(given) :]):
        if cells_told_apart([x for x in found if x != name]) == cells_told_apart(found):
            found.remove(name)
    return [name for name in order if name in found and name not in given]


def shown(value: Any) -> str:
    """A factor's value, with six digits unless it has more before the point."""
    if isinstance(value, bool | str):
        return str(value)
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 and value % 1 == 0 else f"{value:g}"


def label_of(key: Key, names: Sequence[str]) -> str:
    """Some of a cell's factors, as in "end 100, mle"."""
    return ", ".join(f"{name} " * (name not in _NAMED) + shown(key[name]) for name in names)

"""Labels in CSV cells, which a spreadsheet must not take for formulas."""

import re

_RISKY = re.compile(r"'*[=+\-@\s]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")
_OPEN_END = re.compile(r"(^|\s)'*\Z")  # a reader would trim it


def to_cell(label: str) -> str:
    """Put an apostrophe before text that could start a formula, and after trailing spaces."""
    cell = label + "'" if _OPEN_END.search(label) else label
    return "'" + cell if _RISKY.match(label) and not _NUMBER.fullmatch(label) else cell


def from_cell(cell: str) -> str:
    """The inverse of `to_cell`."""
    if "'" not in cell:
        return cell
    return next((x for x in (cell[1:], cell[:-1], cell[1:-1]) if to_cell(x) == cell), cell)

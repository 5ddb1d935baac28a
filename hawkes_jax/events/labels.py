"""Labels in CSV cells, which a spreadsheet must not take for formulas."""

import re

_RISKY = re.compile(r"'*[=+\-@\s]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")


def to_cell(label: str) -> str:
    """Put an apostrophe before text that could start a formula."""
    return "'" + label if _RISKY.match(label) and not _NUMBER.fullmatch(label) else label


def from_cell(cell: str) -> str:
    """The inverse of `to_cell`."""
    return cell[1:] if cell.startswith("'") and to_cell(cell[1:]) == cell else cell

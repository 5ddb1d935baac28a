"""Columns that are parted by spaces, rewritten with one separator between cells."""

import itertools
import re

import numpy as np

from hawkes_jax.events.reading.layout import GLUE, WHOLE

_MOST_CHARACTERS = 10**8


def squeezed(body: bytes, glued: bool) -> bytes:
    """The text with single spaces between its cells, and none at the ends of its lines."""
    body = body.replace(b"\t", b" ")
    if glued:
        body = re.sub(GLUE.encode(), rb"\1T\2", body)
    if b'"' in body:
        body = re.sub(rb'("[^"\n]*")| ( +)', lambda match: match[1] or b" ", body)
    else:
        while b"  " in body:
            body = body.replace(b"  ", b" ")
    return body.replace(b"\n ", b"\n").replace(b" \n", b"\n").strip(b" ")


def by_position(header: str, body: bytes) -> tuple[list[str], bytes] | None:
    """Cut at the places where every line has a space, so that cells may be empty or hold spaces.

    Returns the names, and the rows with `WHOLE` between their cells; None if nothing lines up.
    """
    lines = [re.sub("^[#%]", " ", header), *body.decode().expandtabs().split("\n")]
    if len(lines) * max(map(len, lines)) > _MOST_CHARACTERS:
        return None
    grid = np.array(lines).view(np.uint32).reshape(len(lines), -1) > ord(" ")
    edges = np.flatnonzero(np.diff(grid.any(0), prepend=False, append=False))
    spans = edges.reshape(-1, 2).tolist()
    while len(spans) > 1:  # a span with no name, or with only a name, joins its nearer neighbour
        named = [grid[0, low:high].any() for low, high in spans]
        gaps = [np.inf, *(b[0] - a[1] for a, b in itertools.pairwise(spans)), np.inf]
        loose = [
            k
            for k, (low, high) in enumerate(spans)
            if not named[k] or (min(gaps[k : k + 2]) == 1 and not grid[1:, low:high].any())
        ]
        loose = [k for k in loose if k or gaps[1] == 1]  # but not the row numbers at the left
        if not loose:
            break
        k = loose[0] - int(gaps[loose[0]] <= gaps[loose[0] + 1])
        spans[k : k + 2] = [[spans[k][0], spans[k + 1][1]]]
    if len(spans) < 2:
        return None
    names, *rows = ([line[low:high].strip() for low, high in spans] for line in lines)
    return names, "\n".join(map(WHOLE.join, rows)).encode()

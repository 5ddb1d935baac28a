"""JSON Lines, and JSON lists of objects. Numbers stay text, so that no digit is lost."""

import collections
import io
import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError
from hawkes_jax.events.reading.columns import HEAD, SKIP, Columns, Source
from hawkes_jax.events.reading.options import Log, Options

_DECODE = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
_BATCH = 2**16


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str | None]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), None if value is None else str(value)


def _parsed(text: bytes) -> Any:
    try:
        return _DECODE(text.decode())
    except (ValueError, RecursionError):
        return None


def _listed(raw: bytes) -> list[Any] | None:
    """The records of a file that is one list, or one object with one list of objects in it."""
    first, _, rest = raw.lstrip()[: 2**20].partition(b"\n")
    if rest.strip() and isinstance(_parsed(first), dict):
        return None
    whole = _parsed(raw)
    if isinstance(whole, dict):
        lists = [x for x in whole.values() if isinstance(x, list) and x and isinstance(x[0], dict)]
        return lists[0] if len(lists) == 1 else [whole]
    return whole if isinstance(whole, list) else None


def _lines(raw: bytes) -> Iterator[tuple[int, Any]]:
    for number, line in enumerate(io.BytesIO(raw), 1):
        if (line := line.strip()) and not line.startswith((b"#", b"//", b"```")):
            yield number, _parsed(line.removesuffix(b","))


def open_records(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """A column for each key. Nested keys are joined by dots."""
    listed = _listed(raw)
    place = "line" if listed is None else "record"
    records = _lines(raw) if listed is None else enumerate(listed, 1)
    chunks: dict[str, list[pa.Array]] = collections.defaultdict(list)
    numbers: list[int] = []
    wrong: list[int] = []
    while batch := list(itertools.islice(records, _BATCH)):
        wrong += [number for number, record in batch if not isinstance(record, dict)]
        rows = [dict(_flat(record)) for _, record in batch if isinstance(record, dict)]
        keys = dict.fromkeys(itertools.chain(chunks, *rows))
        if len(keys) > 10_000:
            raise InputError(
                f"{name} has over 10,000 keys. Give an object an event, on a line each."
            )
        for key in keys:
            chunks[key] = chunks[key] or [pa.nulls(len(numbers), pa.string())]
            chunks[key].append(_texts([row.get(key) for row in rows]))
        numbers += [number for number, record in batch if isinstance(record, dict)]
    if wrong:
        reason = f"{place} {wrong[0]} of {name} is not a whole JSON object."
        if not options.skip_bad or not numbers:
            raise InputError(f"{reason[0].upper()}{reason[1:]} Mend it, {SKIP}")
        log.skipped(len(wrong), reason)
    if not chunks:
        raise InputError(f"{name} is empty. Give a JSON object an event, on a line each.")
    cells = [pa.chunked_array(x) for x in chunks.values()]

    def load(positions: Any, count: int | None = None) -> Columns:
        some = {k: cells[k].slice(0, count) for k in positions}
        rows = np.array(numbers[:count])
        return Columns(list(chunks), some, lambda k: f"{place} {k}", rows, options.decimal)

    return Source(load(range(len(cells)), HEAD), load)


def _texts(cells: list[str | None]) -> pa.Array:
    try:
        return pa.array(cells, pa.string())
    except UnicodeError:  # half of a surrogate pair, from a text that was cut
        return _texts([x and x.encode(errors="backslashreplace").decode() for x in cells])

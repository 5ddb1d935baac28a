"""JSON and JSON Lines. Numbers stay text, so that no digit is lost."""

import io
import itertools
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from hawkes_jax.errors import InputError, options
from hawkes_jax.reading import sequences
from hawkes_jax.reading.columns import HEAD, SKIP, Source, is_list, require_few_columns, source_of
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import kind_of, names_a_time

_DECODE = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


def _parsed(text: bytes) -> Any:
    """The value, or the error."""
    try:
        return _DECODE(text.decode())
    except (ValueError, RecursionError) as error:
        return ValueError(str(error))  # without the text


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested keys are joined by dots."""
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        else:
            yield prefix + key.strip(), value


def _lists(value: Any, prefix: str = "") -> dict[str, list]:
    """The lists of records in a value, by their paths; a list in each of those records too."""
    found: dict[str, list] = {}
    for record in value if isinstance(value, list) else [value]:
        for key, item in _flat(record, prefix) if isinstance(record, dict) else ():
            if isinstance(item, list) and item and isinstance(item[0], dict | list):
                found.setdefault(key, []).extend(item)
    for key, items in list(found.items()):
        found |= _lists(items, f"{key}.")
    return found


def _values(raw: bytes) -> Iterator[tuple[int, Any]]:
    """The value on each line, with the line's number."""
    lines = ((k, x.strip().removesuffix(b",")) for k, x in enumerate(io.BytesIO(raw), 1))
    return ((k, _parsed(x)) for k, x in lines if x and not x.startswith((b"#", b"//", b"```")))


def _path(top: Any, name: str, given: Options, log: Log) -> str | None:
    """Where the records are inside a document, or inside each of the first lines."""
    found = _lists(top[:HEAD] if isinstance(top, list) else top)
    timed = [k for k, x in found.items() if isinstance(x[0], list) or any(map(names_a_time, x[0]))]
    if given.records is not None and given.records not in found:
        known = options(given.records, found) if found else "Leave out records= (--records)."
        raise InputError(f"{name} has no list of records at {given.records!r}. {known}")
    if given.records is None and isinstance(top, dict) and len(timed or found) == 1:
        log.notes.append(f"The records in {(timed or list(found))[0]!r} were read.")
        return (timed or list(found))[0]
    if given.records is None and timed and (isinstance(top, dict) or given.time is None):
        listed = "".join(f"\n  --records {x}  begins {str(found[x][0])[:60]}" for x in timed[:12])
        raise InputError(
            f"{name} has lists of records inside it. Pick one with records= (--records), or name "
            f"the outer times with time= (--time).{listed}"
        )
    return given.records


def _records(raw: bytes, name: str, options: Options, log: Log) -> tuple[str, Iterator]:
    """What to call a record, and each with its number."""
    top = _parsed(raw)
    if lined := isinstance(top, Exception):
        error, top = top, [x for _, x in itertools.islice(_values(raw), HEAD)]
        if 2 * sum(isinstance(x, dict | list) for x in top) < len(top):
            raise InputError(f"{name} is not valid JSON ({error}). Fetch it again.")
    path = _path(top, name, options, log)
    outer = _values(raw) if lined else enumerate(top if isinstance(top, list) else [top], 1)
    if path is None:
        return "line" if lined else "record", outer
    inner = ([x] if isinstance(x, Exception) else _lists(x).get(path, []) for _, x in outer)
    return "record", enumerate(itertools.chain.from_iterable(inner), 1)


def open_records(raw: bytes, name: str, options: Options, log: Log) -> Source:
    """A column for each key of the records, or for each place if they are lists."""
    place, records = _records(raw, name, options, log)
    early = list(itertools.islice(records, HEAD))
    first, records = [x for _, x in early], itertools.chain(early, records)
    kind = max((dict, list, str), key=list(map(type, first)).count)
    whole = kind is str or (kind is list and "record" in (options.type, options.by))
    names: list[str] = []
    if kind is list and not whole:
        lists = [list(map(str, x[:40])) for x in first if isinstance(x, list)]
        sequences.refuse_sequences(lists, name, "record", options)
        if (
            isinstance(first[0], list)
            and any(map(names_a_time, lists[0]))
            and not any(map(kind_of, lists[0]))
        ):
            names = list(map(str, next(records)[1]))

    def flat(record: Any) -> dict[str, Any]:
        if whole or kind is dict:
            return {"time": record} if whole else dict(_flat(record))
        require_few_columns(len(record) or 1)
        return {names[k] if k < len(names) else str(k + 1): x for k, x in enumerate(record)}

    chunks: dict[str, dict[int, pa.Array]] = {}  # by key and batch, so absent keys cost nothing
    numbers, wrong = list[list[int]](), list[int]()
    while batch := list(itertools.islice(records, 2**10)):
        wrong += [number for number, x in batch if not isinstance(x, kind)]
        rows = [flat(x) for _, x in batch if isinstance(x, kind)]
        keys = dict.fromkeys(itertools.chain(*rows))
        require_few_columns(len(chunks.keys() | keys) or 1)
        for key in keys:
            chunks.setdefault(key, {})[len(numbers)] = _cells([row.get(key) for row in rows])
        numbers.append([number for number, x in batch if isinstance(x, kind)])
    places = np.concatenate([np.zeros(0), *numbers]).astype(int)
    if wrong:
        reason = f"{place} {wrong[0]} of {name} is not valid JSON, or is unlike the others."
        if not options.skip_bad or not len(places):
            cure = SKIP if len(wrong) <= len(places) else "or fetch it again."
            raise InputError(f"{reason[0].upper()}{reason[1:]} Correct it, {cure}")
        log.skipped(len(wrong), len(wrong) + len(places), reason)
    if not chunks:
        raise InputError(f"{name} is empty. Give one JSON record for each event.")
    columns = list(chunks.values())

    def column(position: int, count: int | None) -> pa.ChunkedArray:
        own, sizes = columns[position], map(len, numbers[: 1 if count else None])
        parts = [own.get(k, pa.nulls(size, pa.string())) for k, size in enumerate(sizes)]
        if any(map(is_list, own.values())):
            parts = [x if is_list(x) else _cells(x.to_pylist(), listed=True) for x in parts]
        return pa.chunked_array(parts)[:count]

    about = {"decimal": options.decimal, "named": any((whole, kind is dict, names)), "rows": places}
    return source_of(chunks, column, place=lambda k: f"{place} {k}", **about)


def _text(value: Any) -> bytes | None:
    """Half of a surrogate pair, from a text that was cut, is written as an escape."""
    return None if value is None else str(value).encode(errors="backslashreplace")


def _cells(values: list[Any], listed: bool = False) -> pa.Array:
    if not listed and list not in set(map(type, values)):
        return pa.array(list(map(_text, values)), pa.string())
    lists = [x if isinstance(x, list) else [] if x is None else [x] for x in values]
    return pa.array([list(map(_text, x)) for x in lists], pa.large_list(pa.string()))

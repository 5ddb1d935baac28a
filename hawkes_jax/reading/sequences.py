"""Sources with a whole sequence of events in each record, line or file, as a row an event."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hawkes_jax.errors import InputError
from hawkes_jax.reading.columns import HEAD, Columns, Source, as_text, is_list, source_of, texts
from hawkes_jax.reading.options import Log, Options
from hawkes_jax.reading.spelling import kind_of, names_a_time


def refuse_sequences(rows: list[list[str]], name: str, place: str | None, options: Options) -> None:
    """Refuse rows of rising numbers, each of which may be a whole sequence, as a table."""
    rows, widths = [x[:HEAD] for x in rows if x], {len(x) for x in rows if x}
    try:
        rising = all((np.diff(np.array(row, float)) >= 0).all() for row in rows)
    except ValueError:
        rising = all(kind_of(x) == "stamp" for row in rows for x in row)
    uneven = len(widths) > 1 or len(rows) == 1
    if options.time is None and rising and max(widths, default=0) >= (3 if uneven else 4):
        ways = f"\n  --by {place}  makes each a realisation\n  --type {place}  makes each a type"
        raise InputError(
            f"{name} may have a whole sequence of times in each {place or 'row'}, such as "
            f"{' '.join(rows[0][:4])}. If that is one event, name its column with time= (--time). "
            + (
                f"Otherwise give by= or type=:{ways}"
                if place
                else "Otherwise, pass the rows to hj.Events."
            )
        )


def _cells(lines: list[str], options: Options) -> pa.Array:
    """Each line as a list. Commas part the cells only where no spaces or semicolons do."""
    text = pc.replace_substring_regex(pa.array(lines, pa.large_string()), r"^\s*[#%].*", "")
    spaced = options.decimal == "," or pc.any(pc.match_substring_regex(text, r"\d[\s;]+\d")).as_py()
    for mark in (options.separator or ";", ", " if spaced else ","):
        text = pc.replace_substring(text, mark, " ")
    return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(text))


def refuse_lines(lines: list[str], name: str, options: Options) -> None:
    """The same for the first lines of a text, which may have been cut short."""
    refuse_sequences([x[:40] for x in _cells(lines, options).to_pylist()], name, "line", options)


def open_lines(raw: bytes, options: Options) -> Source:
    """Text with a sequence on each line."""
    cells = _cells(raw.decode().split("\n"), options)
    filled = np.flatnonzero(pc.not_equal(pc.list_element(cells, 0), ""))
    cells, about = pa.chunked_array([cells.take(filled)]), {"place": lambda k: f"line {k}"}
    return source_of(
        ["time"], lambda _, n: cells[:n], rows=filled + 1, decimal=options.decimal, **about
    )


def _times_in_lists(head: Columns, options: Options) -> int | None:
    """The column whose cells are lists of times, if the times are in one."""
    lists = [k for k, cells in head.cells.items() if is_list(cells)]
    if options.time is not None or not lists:
        return next((k for k in head.positions(options.time) if k in lists), None)
    timed = [k for k in head.cells if names_a_time(head.names[k])]
    if set(timed) & set(lists) and set(timed) - set(lists):
        listed = "".join(f"\n  {head.flag('--time', [k])}" for k in timed)
        raise InputError(f"Records have a time and a list of times. Name one with time=:{listed}")
    return next((k for k in timed or lists * (len(lists) == len(head.cells)) if k in lists), None)


def exploded(source: Source, options: Options, log: Log) -> Source:
    """A row for each entry, if the times are in lists. Other lists become text.

    A column "line" or "record" is added, by which each list is a realisation unless it is a type.
    """
    head, key = source.head, _times_in_lists(source.head, options)
    if not any(map(is_list, head.cells.values())):
        return source

    def sizes(cells: pa.ChunkedArray) -> np.ndarray:
        return pc.list_value_length(cells).fill_null(0).to_numpy()

    lengths = {k: sizes(x) for k, x in head.cells.items() if is_list(x)}
    alike = [
        k for k, x in lengths.items() if key is not None and (x != lengths[key]).sum() <= len(x) / 2
    ]
    word, last = "line" if "line" in (options.by, options.type) else "record", len(head.names)

    def flat(columns: Columns) -> Columns:
        cells = {
            k: texts(map(str, x.to_pylist())) if is_list(x) and k not in alike else x
            for k, x in columns.cells.items()
        }
        if key is None:
            return dataclasses.replace(columns, cells=cells)
        counts = sizes(cells[key])
        for k in set(cells) & set(alike):
            if (wrong := sizes(cells[k]) != counts).any():
                raise InputError(
                    f"{head.names[k]!r} and {head.names[key]!r} differ in length on "
                    f"{columns.place_of(int(wrong.argmax()))}. Give both lists one entry for each "
                    "event."
                )
        if columns is not head and not counts.all():
            log.notes.append(f"{np.sum(counts == 0):,} {word}(s) with no events were left out.")
        parents = np.repeat(np.arange(len(counts)), counts)[: HEAD if columns is head else None]
        rows = parents if columns.rows is None else columns.rows[parents]
        cells = {
            k: pc.list_flatten(x)[: len(rows)] if k in alike else x.take(parents)
            for k, x in cells.items()
        }
        cells[last] = texts(rows.astype(str)).cast(pa.large_string())
        return dataclasses.replace(columns, names=[*head.names, word], cells=cells, rows=rows)

    def load(positions: list[int]) -> Columns:
        return flat(source.load(list({*positions, key} - {last, None})))  # type: ignore[arg-type]

    several = key is not None and len(head) > 1 and options.by is None and options.type != word
    return Source(flat(head), load, (("by", word),) * several)


def stacked(sources: Sequence[Source], labels: Sequence[str]) -> Source:
    """Tables with the same columns as one, with a column "file" that holds their labels."""
    names = sources[0].head.names
    for source, label in zip(sources, labels, strict=True):
        if source.head.names != names:
            raise InputError(f"{label} has the columns {source.head.names}. Give each {names}.")

    def joined(parts: list[Columns]) -> Columns:
        owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        cells = {len(names): texts(labels).take(owners)}
        for k in parts[0].cells:
            own = [x.cells[k] for x in parts]
            if len({x.type for x in own}) > 1:
                own = [as_text(x).cast(pa.large_string()) for x in own]
            cells[k] = pa.chunked_array([y for x in own for y in x.chunks], own[0].type)

        def place(row: int) -> str:
            k = owners[row]
            return f"{parts[k].place_of(row - np.searchsorted(owners, k))} of {labels[k]}"

        comma = parts[0].comma if len({x.comma for x in parts}) == 1 else None
        about = parts[0].decimal, comma, parts[0].named
        return Columns([*names, "file"], dict(sorted(cells.items())), place, None, *about)

    def load(positions: list[int]) -> Columns:
        return joined([x.load([k for k in positions if k < len(names)]) for x in sources])

    return Source(joined([max((x.head for x in sources), key=len)]), load, sources[0].implied)

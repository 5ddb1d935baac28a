"""The entries of a model that a fit may move, and their names."""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, options, warn_now
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.numerics.batches import add_into, choose, diagonal
from hawkes_jax.parameters import (
    UNDECLARED,
    Entry,
    entries,
    flatten,
    for_types,
    map_entries,
    network_size,
    numbered,
    unflatten,
)

# --------------------------------------------------------------------------------------------------
# Names for single entries of parameters, such as "kernel.weight[0,1]" or "baseline[buy]".

_INDEX = re.compile(r"""\s*("(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[^,]*?)\s*,""")


def usable_labels(labels: Sequence[str] | None) -> Sequence[str]:
    """The labels, if none could be mistaken for an index or would break the brackets."""
    plain = labels and not any(re.search(r"^[\s-]*\d*\s*$|[\[\],:]|^\s|\s$", x) for x in labels)
    return labels if labels and plain else ()


def printed_labels(labels: Sequence[str] | None) -> Sequence[str]:
    """The labels as they stand, or else all in quotes."""
    return usable_labels(labels) or [repr(label) for label in labels or ()]


def with_entries(frame: Any, printed: Sequence[str]) -> Any:
    """A table by name, with a column of the printed names where those have labels in quotes."""
    return frame if list(frame.index) == list(printed) else frame.assign(entry=printed)


def index_facts(n_types: int, names: Iterable[str]) -> list[tuple[str, str]]:
    """For a summary: which index is the cause, if any of these names has two."""
    text = "in a kernel's [a,b], a is the type affected and b the cause: b → a"
    return [("Indices", text)] * (n_types > 1 and any("kernel." in name for name in names))


def entry_names(
    name: str, shape: tuple[int, ...], type_axes: int, labels: Sequence[str]
) -> list[str]:
    """The name of each entry of an array whose first `type_axes` axes run over types."""
    axes = [
        labels if axis < type_axes and size == len(labels) else [str(k) for k in range(size)]
        for axis, size in enumerate(shape)
    ]
    joined = (",".join(x[k] for x, k in zip(axes, at, strict=True)) for at in np.ndindex(shape))
    return [f"{name}[{index}]" for index in joined] if shape else [name]


def base_name(text: str) -> str:
    """The parameter's name, without any entry's index."""
    return text.split("[")[0].strip()


def listed(names: Sequence[str], chosen: Array) -> str:
    """The first few of the chosen names."""
    found = [names[k] for k in np.flatnonzero(chosen).tolist()]
    return ", ".join(found[:6]) + (f" and {len(found) - 6} more" if len(found) > 6 else "")


def select(arrays: Mapping[str, Array], text: str, labels: Sequence[str] | None) -> Array:
    """Look up "name", or "name[i, j]".

    Each index is a position, ":", or a type's label, which may always be put in quotes.
    """
    match = (
        re.fullmatch(r"\s*([^\[\]\s]+)\s*(?:\[(.*)\])?\s*", text) if isinstance(text, str) else None
    )
    if match is None or match[1] not in arrays:
        raise InputError(f"There is no parameter {text!r}. {options(text, arrays)}")
    array, labels = np.asarray(arrays[match[1]]), labels or ()
    places = {
        word: k
        for k, label in enumerate(labels)
        for word in (repr(label), f'"{label}"', f"'{label}'")
    } | {label: k for k, label in enumerate(usable_labels(labels))}
    words = [] if match[2] is None else _INDEX.findall(match[2] + ",")
    try:
        found = array[tuple(slice(None) if x == ":" else int(places.get(x, x)) for x in words)]
    except (ValueError, IndexError):
        also = f", or the labels {list(labels)}" if labels else ""
        also += " in quotes" * bool(labels and not usable_labels(labels))
        raise InputError(
            f"{text!r} is not an entry of {match[1]}, which has shape {array.shape}. "
            f"Use indices counted from 0{also}."
        ) from None
    for word, size in zip(words, array.shape, strict=False):
        bare = word in labels and word not in places and word != ":" and size == len(labels)
        if bare and labels[int(word)] != word:
            warn_now(
                f"In {text}, {word} is a position counted from 0, and so means the type labelled "
                f"{labels[int(word)]!r}. For the type labelled {word!r}, put it in quotes."
            )
            break
    return found


# --------------------------------------------------------------------------------------------------
# The free vector: the entries of a model that a fit may move, after `fixed=` and `tied=`.

Fixed = str | Sequence[str] | Mapping[str, Any] | None
Tied = str | Sequence[Sequence[str]] | None

MOST_FOR_NEWTON = 24
"""Free parameters, where the Hessian is plain autodiff."""


class Box(NamedTuple):
    """Where variables may lie, and the coordinates in which optimisers move them.

    A variable whose domain is open, such as a decay, moves as log(value − floor). One that may
    reach its limit, such as a weight, moves as it is, so that it can be exactly zero. An
    *elastic* one moves as a logarithm while it is well clear of zero: its best size is exponential
    in another variable, so the ridge that they form is straight in that coordinate alone.
    """

    floor: Array
    logged: Array
    low: Array
    high: Array
    elastic: Array
    stride: Array  # the longest step in a variable that moves as it is

    def at(self, index: Array) -> "Box":
        """Some of the variables."""
        return Box(*(x[..., index] for x in self))

    def near(self, values: Array, here: Curvature, prices: Array | None) -> "Box":
        """The box for one step. A variable with an L1 price may reach zero, but not cross it."""
        if prices is not None:
            side: Array = np.where(values == 0, np.sign(here.gradient), np.sign(values))
            low = np.where((prices > 0) & (side >= 0), 0.0, self.low)
            return self._replace(low=low, high=np.where((prices > 0) & (side <= 0), 0.0, self.high))
        clear = self.elastic & (values**2 * diagonal(here.information) > 9)
        return self._replace(logged=self.logged | clear)

    def moved(self, values: Array, step: Array, logged: Array) -> Array:
        """The values after a step, which is in the logarithm where `logged`."""
        xp = namespace(values, step)
        above = xp.where(logged, values - self.floor, 0.0)
        new = values + xp.where(logged, above * xp.expm1(step * logged), step)
        return xp.minimum(xp.maximum(new, self.low), self.high)


@dataclasses.dataclass(frozen=True)
class FreeVector:
    """A complete model, and for each entry of its flat vector the variable that sets it.

    `variable` is −1 for a fixed entry. Tied entries share a variable.
    """

    model: Model
    variable: Array

    @functools.cached_property
    def first(self) -> Array:
        """For each variable, the first entry that it sets."""
        found, first = np.unique(self.variable, return_index=True)
        return first[found >= 0]

    @functools.cached_property
    def piece_entries(self) -> Array:
        """[M, K] where the entries of each receiver's piece lie in the flat vector."""
        return np.array([flatten(self.numbered.piece(i)) for i in range(self.model.n_types)], int)

    @functools.cached_property
    def numbered(self) -> Any:
        """The model with each entry's position in the flat vector for its value."""
        return numbered(self.model)

    @property
    def values(self) -> Array:
        return flatten(self.model)[self.first]

    def moved(self, values: Array) -> "FreeVector":
        """The same constraints on a model with these values of the variables."""
        flat = np.where(self.variable < 0, flatten(self.model), np.append(values, 0)[self.variable])
        return FreeVector(unflatten(self.model, flat), self.variable)

    def fixing(self, chosen: Array) -> "FreeVector":
        """The same model with some more of its variables fixed."""
        numbers = np.where(chosen, -1, np.cumsum(~chosen) - 1)
        return FreeVector(self.model, np.append(numbers, -1)[self.variable])

    def spread(self, per_variable: Array, fill: float) -> dict[str, Array]:
        """Lay one number a variable out like the parameters, with `fill` at fixed entries."""
        flat = np.append(per_variable, fill)[self.variable]
        return {name: e.value[()] for name, e in entries(unflatten(self.model, flat)).items()}

    @property
    def names(self) -> list[str]:
        """For each variable, the name of its first entry, as it is printed."""
        flat = flat_names(self.model, printed_labels(self.model.labels))
        return [flat[k] for k in self.first]

    @functools.cached_property
    def domain(self) -> Box:
        """Where the variables may lie, whatever the data."""
        found = entries(self.model)
        rows, marked = [], any(name.startswith("marks.") for name in found)
        for name, entry in found.items():
            floor = self.model.lower_limit(name)
            low, high = entry.spec.limits or (floor, np.inf)
            elastic = entry.owner.elastic(entry.field) or (marked and name.startswith("kernel."))
            rows.append(
                (floor, not entry.spec.closed, max(low, floor), high, elastic and floor == 0)
            )
        floor, logged, low, high, elastic = np.reshape(rows, (-1, 5))[self._names].T
        return Box(floor, logged > 0, low, high, elastic > 0, np.full(len(low), np.inf))

    @functools.cached_property
    def _names(self) -> Array:
        """For each variable, the number of the parameter that it belongs to."""
        sizes = [np.size(entry.value) for entry in entries(self.model).values()]
        return np.arange(len(sizes)).repeat(sizes)[self.first]

    def box(self, sample: Any) -> Box:
        """The domain, cut to the range that a `Sample` or its traced form can show."""
        rows = [
            (*x.owner.search_range(x.field, sample), x.owner.stride(x.field, sample))
            for x in entries(self.model).values()
        ]
        xp = namespace(sample.counts, rows)
        low, high, stride = xp.asarray(rows, float).reshape(-1, 3)[self._names].T
        return self.domain._replace(
            low=xp.maximum(low, self.domain.floor), high=high, stride=stride
        )


def flats(free: Any, values: Array) -> Array:
    """A model's flat vectors at [..., D] values of its variables."""
    xp = namespace(free.variable, values)
    return xp.where(free.variable < 0, flatten(free.model), values[..., free.variable])


def owners_of(free: FreeVector) -> Array:
    """For each variable, the one receiving type whose term it enters; −1 if there are more."""
    uses = np.zeros((free.model.n_types, len(free.first) + 1), bool)
    uses[np.arange(len(uses))[:, None], free.variable[free.piece_entries]] = True
    return np.where(uses.sum(0) == 1, uses.argmax(0), -1)[:-1]


def pair_places(free: FreeVector) -> tuple[Array, Array]:
    """[M, M, ...] where each pair's amplitudes lie in the flat vector, and where its shapes do."""
    size = free.model.n_types
    parts, none = [for_types(x, size) for x in free.numbered.parts], np.zeros((size, size, 0), int)
    shapes = (getattr(part, name) for part in parts for name in part.shapes)
    return np.dstack([none, *(part.amplitudes for part in parts)]), np.dstack([none, *shapes])


def flat_names(model: Model, labels: Sequence[str]) -> list[str]:
    """The name of each entry of the flat vector, with these words for the types."""
    return [
        text
        for name, entry in entries(model).items()
        for text in entry_names(name, np.shape(entry.value), len(entry.type_shape), labels)
    ]


def positions(model: Model) -> dict[str, Array]:
    """For each parameter, the positions of its entries in the flat vector."""
    return {name: entry.value for name, entry in entries(numbered(model)).items()}


def form_of(template: Model, n_types: int) -> Model:
    """A complete model of the shapes that a fit would give, with arbitrary values."""

    def start(name: str, entry: Entry) -> Array:
        shape = entry.full_shape(n_types) if n_types > 1 else entry.own_shape
        return np.full(shape, entry.start(1.0)) if entry.value is None else entry.value

    return map_entries(start, template).rebuilt(n_types=n_types)


def require_few_parameters(model: Model) -> None:
    """Refuse a model that only the one-pass form of `fit_sparse` could hold in memory."""
    count = len(flatten(model))
    require_within(
        "parameters",
        count,
        f"The model has {count:,} parameters for {model.n_types:,} types",
        "Is the type column an identifier? Use fewer types, or a sparse network with one shared "
        "decay (hj.fit_sparse; --l1 auto --decays shared).",
    )


def is_neural(model: Model) -> bool:
    """Whether its networks are too large to have one maximum, or a Hessian that is of use."""
    return network_size(model) > MOST_FOR_NEWTON


def require_no_network(model: Model) -> None:
    """Refuse a neural model, in a verb that rests on the values of single parameters."""
    if is_neural(model):
        raise InputError(
            f"{model.title} holds a network of {network_size(model):,} weights, which the events "
            "cannot determine one by one. Train it with hj.fit(..., validation=). To estimate "
            "other values beside a trained network, declare its field with hj.constant()."
        )


def constrain(
    template: Model, model: Model, fixed: Fixed, tied: Tied, limited: bool = True
) -> FreeVector:
    """Apply `fixed` and `tied` to `model`, the completed form of `template`."""
    where, count = positions(model), len(flatten(model))
    if limited:
        require_no_network(model)
        require_few_parameters(model)
    group = np.arange(count)
    for members in _tied_groups(model, tied):
        group[np.isin(group, group[members])] = group[members].min()
    held: Array = np.zeros(count, bool)
    constants: Array = np.zeros(count)
    given = {name: entry.value is not None for name, entry in entries(template).items()}
    fixed = [fixed] if isinstance(fixed, str) else fixed or []
    if not isinstance(fixed, Mapping):  # a network's name stands for all its arrays
        inner = [name for name, entry in entries(model).items() if entry.spec is UNDECLARED]
        fixed = [
            x for text in fixed for x in [y for y in inner if y.startswith(f"{text}.")] or [text]
        ]
    for text in fixed:
        index = select(where, text, model.labels)
        if isinstance(fixed, Mapping):
            values = as_floats(fixed[text], f"fixed[{text!r}]")
            if values.shape not in ((), np.shape(index)):
                raise InputError(
                    f"fixed[{text!r}] has shape {values.shape}, not {np.shape(index)}. Give one "
                    "number, or that shape with NaN at the entries to fit."
                )
        elif given[base_name(text)]:
            values = entries(template)[base_name(text)].value
            values = namespace(values).ravel(values)[
                index - np.min(where[base_name(text)], initial=count)
            ]
        else:
            raise InputError(
                f"{text!r} is to be fixed, but the model gives it no value. "
                f"Give it one, or write fixed={{{text!r}: value}}."
            )
        held, constants = _holding(held, constants, group, np.ravel(index), values, text)
    if "baseline.levels" in where:
        levels = int(np.max(np.sum(~held[where["baseline.levels"]], -1)))
        cause = f"The baseline has {levels:,} levels to fit, at a cost that grows as their cube"
        require_within("baseline_levels", levels, cause, "Use fewer knots or breaks (--knots).")
    variable = np.full(count, -1)
    variable[~held] = (
        np.unique(group[~held], return_inverse=True)[1] if tied else np.arange(int((~held).sum()))
    )
    free = constrained(model, variable, constants)
    free.model.check()
    free.model.verify()
    return free


def _holding(
    held: Array, constants: Array, group: Array, index: Array, values: Array, text: str
) -> tuple[Array, Array]:
    """Fix these entries too, and those tied to them. NaN leaves one free, unless it is traced."""
    traced, xp = is_traced(values, constants), namespace(values, constants)
    values = namespace(values).broadcast_to(values.ravel(), index.shape)
    (chosen,) = np.nonzero(np.ones(len(index), bool) if is_traced(values) else ~np.isnan(values))
    source = np.full(len(group), -1)
    source[group[index[chosen]]] = chosen
    source = source[group]
    if not len(chosen):
        return held, constants
    new = xp.where(source < 0, constants, values[source])
    if not traced and ((held & (new != constants)).any() or (new[index] != values)[chosen].any()):
        raise InputError(f"fixed gives two values to {text!r}, or to entries tied to it.")
    return held | (source >= 0), new


def constrained(model: Model, variable: Array, constants: Array) -> FreeVector:
    """The model with `constants` at its fixed entries, and their mean at tied ones."""
    free, flat = FreeVector(model, variable), flatten(model)
    if len(free.first) == len(variable):
        return free
    uses = np.bincount(variable + 1)[1:]
    means = namespace(flat).append(add_into(flat[None], variable, len(uses))[0] / uses, 0.0)
    flat = namespace(flat, constants).where(variable < 0, constants, means[variable])
    return FreeVector(unflatten(model, flat), variable)


def _tied_groups(model: Model, tied: Tied) -> list[Array]:
    if not tied:
        return []
    where, found = positions(model), entries(model)
    if tied == "symmetric":
        groups = []
        for name, index in where.items():
            lead = found[name].type_shape
            own = np.eye(lead[0], dtype=bool) if len(lead) == 2 and lead[0] == lead[1] else True
            for mask in (own, np.logical_not(own)) if lead else ():
                groups += list(
                    index[np.broadcast_to(mask, lead)].reshape(-1, index.size // np.prod(lead)).T
                )
        return [members for members in groups if len(members)]
    if isinstance(tied, str) or any(isinstance(names, str) for names in tied):
        raise InputError(
            'tied must be "symmetric" or a list of groups of names, such as '
            '[("kernel.weight[0,0]", "kernel.weight[1,1]")].'
        )
    groups = []
    for names in tied:
        groups.append(np.concatenate([np.ravel(select(where, x, model.labels)) for x in names]))
        specs = [found[base_name(text)].spec for text in names]
        if len({(spec.domain, spec.time) for spec in specs}) > 1:
            raise InputError(f"{list(names)} cannot be tied: their units or domains differ.")
    return groups


def relabelled(free: FreeVector, values: Array) -> Array:
    """[S, V] values with like parts of a sum in order, from the shortest time scale up."""
    return values if len(free.model.parts) < 2 else sorted_parts(free, flats(free, values))[0]


def sorted_parts(free: FreeVector, flat: Array) -> tuple[Array, Array]:
    """[S, V] variables with like parts in order of time scale, where the constraints allow; and
    for each, the variable whose value it took."""
    xp, source = namespace(flat), np.append(free.first, 0)[free.variable]
    variable = xp.broadcast_to(xp.asarray(free.variable)[None], flat.shape)
    for like in _like_parts(free.model):
        order = _sorted_group(flat, like)
        moved, origin = (xp.take_along_axis(x, order, 1) for x in (flat, variable))
        allowed = xp.where(free.variable[None] < 0, flat, moved[:, source]) == moved
        flat, variable = choose(allowed.all(1), (moved, origin), (flat, variable))
    origin = variable[:, free.first]
    return flat[:, free.first], xp.where(origin < 0, np.arange(len(free.first))[None], origin)


def _like_parts(model: Any) -> list[list]:
    """The groups of parts that can swap values. Each part holds its entries' flat positions."""
    kinds: dict[Any, list] = {}
    for part in numbered(model).parts:
        if part.scale_field is not None:
            shapes = (np.shape(entry.value) for entry in entries(part).values())
            kinds.setdefault((type(part), *shapes), []).append(part)
    return [parts for parts in kinds.values() if len(parts) > 1]


def _sorted_group(flat: Array, like: list) -> Array:
    """The order of entries that sorts a group of like parts in each of [S, entries] models."""

    def places(field: str) -> Array:
        """[parts, receivers or 1, sources or 1, entries]"""
        lead = entries(like[0])[field].type_shape or (1, 1)
        return np.array([getattr(part, field) for part in like]).reshape(len(like), *lead, -1)

    fields, scale = entries(like[0]), like[0].scale_field
    keys = namespace(flat).log(flat[:, places(scale)]) * fields[scale].spec.time
    shared = {axis + 1 for x in fields for axis in (1, 2) if places(x).shape[axis] == 1}
    keys = keys.mean(tuple(shared), keepdims=True)  # cells sort apart only along full axes
    xp, source, columns = namespace(flat), np.arange(flat.shape[1]), []
    columns.append(xp.broadcast_to(xp.arange(flat.shape[1])[None], flat.shape))
    ranks = xp.argsort(keys, axis=1, stable=True)
    for field in fields:
        first = sum(x.shape[1] for x in columns)
        source[places(field).ravel()] = first + np.arange(places(field).size)
        own = xp.take_along_axis(columns[0][:, places(field)], ranks, 1)
        columns.append(own.reshape(len(flat), -1))
    return xp.concatenate(columns, 1)[:, source]

"""The free vector: the entries of a model that a fit may move, after `fixed=` and `tied=`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.estimation.names import base_name, entry_names, printed_labels, select
from hawkes_jax.events.sample import Sample
from hawkes_jax.limits import require_within
from hawkes_jax.models.base import Model
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array, as_floats, namespace
from hawkes_jax.parameters import entries, flatten, numbered, unflatten

Fixed = str | Sequence[str] | Mapping[str, Any] | None
Tied = str | Sequence[Sequence[str]] | None


@dataclasses.dataclass(frozen=True)
class Box:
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
    stride: Array = None  # the longest step in a variable that moves as it is

    def __post_init__(self) -> None:
        if self.stride is None:
            object.__setattr__(self, "stride", np.full(np.shape(self.floor), np.inf))

    def __getitem__(self, index: Array) -> "Box":
        return Box(*(getattr(self, field.name)[index] for field in dataclasses.fields(self)))

    @functools.cached_property
    def edges(self) -> tuple[Array, Array]:
        """The coordinates of `low` and `high`."""
        return self.inward(self.low), self.inward(self.high)

    def near(self, values: Array, here: Curvature, prices: Array) -> "Box":
        """The box for one step. A variable with an L1 price may reach zero, but not cross it."""
        if prices is not None:
            side: Array = np.where(values == 0, np.sign(here.gradient), np.sign(values))
            low = np.where((prices > 0) & (side >= 0), 0.0, self.low)
            high = np.where((prices > 0) & (side <= 0), 0.0, self.high)
            return dataclasses.replace(self, low=low, high=high)
        if not self.elastic.any():
            return self
        clear = self.elastic & (values * np.sqrt(np.abs(np.diag(here.information))) > 3)
        return dataclasses.replace(self, logged=self.logged | clear)

    def inward(self, values: Array) -> Array:
        """From values to coordinates."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(
                self.logged, np.log(np.where(self.logged, values - self.floor, 1.0)), values
            )

    def outward(self, point: Array) -> Array:
        """From coordinates to values inside the box."""
        values = np.where(self.logged, self.floor + np.exp(point * self.logged), point)
        return np.clip(values, self.low, self.high)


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

    @property
    def values(self) -> Array:
        return flatten(self.model)[self.first]

    def moved(self, values: Array) -> "FreeVector":
        """The same constraints on a model with these values of the variables."""
        flat = np.where(self.variable < 0, flatten(self.model), np.append(values, 0)[self.variable])
        return FreeVector(unflatten(self.model, flat), self.variable)

    def spread(self, per_variable: Array, fill: float) -> dict[str, Array]:
        """Lay one number a variable out like the parameters, with `fill` at fixed entries."""
        flat = np.append(per_variable, fill)[self.variable]
        return {name: e.value[()] for name, e in entries(unflatten(self.model, flat)).items()}

    @property
    def names(self) -> list[str]:
        """For each variable, the name of its first entry, as it is printed."""
        flat = flat_names(self.model, printed_labels(self.model.labels))
        return [flat[k] for k in self.first]

    def box(self, sample: Sample | None) -> Box:
        """The domains, cut to the range that this sample can show if there is one."""
        rows, marked = [], any(name.startswith("marks.") for name in entries(self.model))
        for name, entry in entries(self.model).items():
            floor = self.model.lower_limit(name)
            (low, high), stride = entry.spec.limits or (floor, np.inf), np.inf
            if sample is not None:
                low, high = entry.owner.search_range(entry.field, sample)
                stride = entry.owner.stride(entry.field, sample)
            elastic = floor == 0 and (
                entry.owner.elastic(entry.field) or (marked and name.startswith("kernel."))
            )
            rows.append((floor, not entry.spec.closed, max(low, floor), high, elastic, stride))
        sizes = [np.size(entry.value) for entry in entries(self.model).values()]
        table = np.repeat(np.array(rows), sizes, axis=0)[self.first]
        floor, logged, low, high, elastic, stride = table.T
        return Box(floor, logged > 0, low, high, elastic > 0, stride)


def flats(free: Any, values: Array) -> Array:
    """A model's flat vectors at [..., D] values of its variables."""
    xp = namespace(free.variable, values)
    return xp.where(free.variable < 0, flatten(free.model), values[..., free.variable])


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


def constrain(template: Model, model: Model, fixed: Fixed, tied: Tied) -> FreeVector:
    """Apply `fixed` and `tied` to `model`, the completed form of `template`."""
    where, flat = positions(model), np.array(flatten(model))
    require_within(
        "parameters",
        len(flat),
        f"The model has {len(flat):,} parameters for {model.n_types:,} types",
        "Is the type column an identifier? Use fewer types, or share decays (--decays).",
    )
    group = np.arange(len(flat))
    for members in _tied_groups(model, tied):
        group[np.isin(group, group[members])] = group[members].min()
    flat = (np.bincount(group, flat) / np.maximum(np.bincount(group), 1))[group]
    held = np.zeros(len(flat), bool)
    given = {name: entry.value is not None for name, entry in entries(template).items()}
    fixed = [fixed] if isinstance(fixed, str) else fixed or []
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
            values = flatten(model)[index]
        else:
            raise InputError(
                f"{text!r} is to be fixed, but the model gives it no value. "
                f"Give it one, or write fixed={{{text!r}: value}}."
            )
        for position, value in np.broadcast(index, values):
            if not np.isnan(value):
                members = group == group[position]
                if held[position] and flat[position] != value:
                    raise InputError(
                        f"fixed gives two values to {text!r}, or to entries tied to it."
                    )
                flat[members], held[members] = value, True
    if "baseline.levels" in where:
        levels = int(np.max(np.sum(~held[where["baseline.levels"]], -1)))
        cause = f"The baseline has {levels:,} levels to fit, at a cost that grows as their cube"
        require_within("baseline_levels", levels, cause, "Use fewer knots or breaks (--knots).")
    variable = np.full(len(flat), -1)
    variable[~held] = np.unique(group[~held], return_inverse=True)[1]
    model = unflatten(model, flat)
    model.check()
    model.verify()
    return FreeVector(model, variable)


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

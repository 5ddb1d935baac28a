"""Parameters: their constraints, their dotted names, and the flat vector of their entries."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace

DOMAINS = {
    # name: (lower limit, whether the limit itself is allowed, wording)
    "real": (-math.inf, True, "finite"),
    "nonnegative": (0.0, True, "finite and not negative"),
    "positive": (0.0, False, "finite and positive"),
    "above_one": (1.0, False, "finite and above 1"),
}


@dataclasses.dataclass(frozen=True)
class Spec:
    """What `parameter` records about a field."""

    domain: str
    time: int
    start: float
    limits: tuple[float, float] | None
    optional: bool

    @property
    def lower(self) -> float:
        return DOMAINS[self.domain][0]

    @property
    def closed(self) -> bool:
        return DOMAINS[self.domain][1]

    def allows(self, values: Array) -> Array:
        inside = values >= self.lower if self.closed else values > self.lower
        return inside & np.isfinite(values)


def parameter(
    domain: str = "positive",
    *,
    time: int = 0,
    start: float = 1.0,
    limits: tuple[float, float] | None = None,
    optional: bool = False,
) -> Any:
    """Declare a field of a kernel or baseline as a parameter. Left out, it is fitted.

    Args:
        domain: "positive", "nonnegative", "above_one" or "real".
        time: Its unit, as a power of time: 1 for a scale, -1 for a rate, 0 for a pure number.
            `fit` searches a kernel's first field with a unit over all the data's time scales.
        start: Where a fit starts it, for a kernel whose time scale is 1.
        limits: The range in which `fit` looks for a pure number.
        optional: Whether None means that the term is absent, rather than unknown.

    Example:
        >>> import jax.numpy as jnp
        >>> class Sigmoid(hj.Kernel):
        ...     rate: float = hj.parameter("positive", time=-1)
        ...     def density(self, lag):
        ...         return self.rate * (1 - self.cdf(lag) ** 2)
        ...     def cdf(self, lag):
        ...         return jnp.tanh(self.rate * lag)
        >>> Sigmoid(weight=0.5).rate is None
        True
    """
    require_choice("domain", domain, DOMAINS)
    return eqx.field(
        default=None,
        converter=_convert,
        metadata={"spec": Spec(domain, time, start, limits, optional)},
    )


def _convert(value: Any) -> Any:
    if value is None or isinstance(value, Parametric):
        return value
    return as_floats(value, "A parameter's values")


@functools.cache
def specs(kind: type) -> dict[str, Spec | None]:
    """The fields of a class that may hold parameters: a spec, or None for a nested object."""
    fields = [field for field in dataclasses.fields(kind) if not field.metadata.get("static")]
    return {field.name: field.metadata.get("spec") for field in fields}


class Parametric(eqx.Module):
    """An immutable pytree with named parameters: a model, or a piece of one."""

    type_axes: ClassVar[int] = 0
    """How many leading axes of a parameter run over types: 2 in a kernel, 1 in a baseline."""

    __getattribute__ = object.__getattribute__  # equinox's makes a pytree of each bound method

    def __check_init__(self) -> None:
        for name, entry in entries(self).items():
            entry.check(f"{type(self).__name__}'s {name}")

    def __hash__(self) -> int:
        return id(self)  # arrays have no hash, and `jax.jit(model.log_likelihood)` needs one

    def own_shape(self, field: str) -> tuple[int, ...]:
        """The shape of a parameter for a single type or pair of types."""
        return ()

    def elastic(self, field: str) -> bool:
        """Whether a value's best size varies exponentially with some other parameter."""
        return False

    def rebuilt(self, **changes: Any) -> Self:
        """Copy with some fields replaced, unchecked: the values may be tangents or indices."""
        return unchecked(type(self), **(self.__dict__ | changes))

    def stride(self, field: str, sample: Sample) -> Array | float:
        """The longest step that a fit may take in a parameter that it moves as it is."""
        return math.inf

    def search_range(self, field: str, sample: Sample) -> tuple[Array | float, Array | float]:
        """The values between which `fit` looks for a parameter, given the data's time scales."""
        spec = entries(self)[field].spec
        if spec.closed or not spec.time:
            return spec.limits or (spec.lower, math.inf)
        shortest, longest = sample.time_range
        ends = (shortest / 100) ** spec.time, (longest * 1000) ** spec.time
        return ends if spec.time > 0 else ends[::-1]


def unchecked(kind: Any, **fields: Any) -> Any:
    """Make a module from its fields, as JAX does, without its constructor's checks."""
    module = object.__new__(kind)
    module.__dict__.update(fields)
    return module


@dataclasses.dataclass(frozen=True)
class Entry:
    """One parameter, with the object that holds it."""

    owner: Parametric
    field: str
    spec: Spec
    value: Array  # None in a template

    @property
    def type_shape(self) -> tuple[int, ...]:
        """The leading axes, which run over types."""
        shape = np.shape(self.value)
        return shape[: len(shape) - len(self.owner.own_shape(self.field))]

    def full_shape(self, n_types: int) -> tuple[int, ...]:
        return (n_types,) * self.owner.type_axes + self.owner.own_shape(self.field)

    def spread(self, n_types: int) -> Array:
        """The value with one entry for each type or pair of types."""
        return namespace(self.value).broadcast_to(self.value, self.full_shape(n_types))

    def check(self, name: str) -> None:
        if self.value is None:
            return
        own, lead, shape = self.owner.own_shape(self.field), self.type_shape, np.shape(self.value)
        square = len(set(lead) - {1}) <= 1 and 0 not in lead
        if shape != lead + own or len(lead) not in (0, self.owner.type_axes) or not square:
            forms: list[tuple] = [(), ("M",)]
            if self.owner.type_axes == 2:
                forms = [(), ("M", 1), (1, "M"), ("M", "M")]
            shown = ", ".join(str(form + own).replace("'", "") for form in forms)
            vector = len(lead) == 1 and self.owner.type_axes == 2
            why = "is ambiguous (per receiver or per source?)" if vector else "does not fit"
            raise InputError(f"{name} has shape {shape}, which {why}. Use one of {shown}.")
        self.check_values(name)

    def check_values(self, name: str) -> None:
        if not is_traced(self.value):
            values = np.asarray(self.value)
            allowed = self.spec.allows(values)
            if not allowed.all():
                wording = DOMAINS[self.spec.domain][2]
                raise InputError(f"{name} must be {wording}, not {values[~allowed].flat[0]}.")


def map_entries(function: Callable[[str, Entry], Any], holder: Any, prefix: str = "") -> Any:
    """Rebuild `holder` with each parameter replaced by `function(dotted name, entry)`."""
    changes = {}
    for field, spec in specs(holder.__class__).items():
        value = holder.__dict__[field]
        if isinstance(value, Parametric):
            changes[field] = map_entries(function, value, f"{prefix}{field}.")
        elif isinstance(value, tuple):
            changes[field] = tuple(
                map_entries(function, item, f"{prefix}{k}.") for k, item in enumerate(value)
            )
        elif spec is not None and not (spec.optional and value is None):
            changes[field] = function(prefix + field, Entry(holder, field, spec, value))
    return holder.rebuilt(**changes)


def entries(holder: Parametric, prefix: str = "") -> dict[str, Entry]:
    """Every parameter by dotted name, in the order of `map_entries`."""
    found: dict[str, Entry] = {}
    for field, spec in specs(holder.__class__).items():
        value = holder.__dict__[field]
        if isinstance(value, Parametric):
            found |= entries(value, f"{prefix}{field}.")
        elif isinstance(value, tuple):
            for k, item in enumerate(value):
                found |= entries(item, f"{prefix}{k}.")
        elif spec is not None and not (spec.optional and value is None):
            found[prefix + field] = Entry(holder, field, spec, value)
    return found


def with_values(holder: Any, values: Mapping[str, Array]) -> Any:
    """Replace some parameters, by dotted name."""
    return map_entries(lambda name, entry: values.get(name, entry.value), holder)


def flatten(holder: Parametric) -> Array:
    """All entries of all parameters, as one vector."""
    values = [entry.value for entry in entries(holder).values()]
    xp = namespace(values)
    return xp.concatenate([xp.ravel(value) for value in values] or [xp.zeros(0)])


def unflatten(holder: Any, vector: Array) -> Any:
    """The inverse of `flatten`, taking the shapes from `holder`."""
    used = 0

    def take(name: str, entry: Entry) -> Array:
        nonlocal used
        first, used = used, used + np.size(entry.value)
        return vector[first:used].reshape(np.shape(entry.value))

    return map_entries(take, holder)


def numbered(holder: Any) -> Any:
    """A copy in which each entry holds its own position in the flat vector."""
    return unflatten(holder, np.arange(sum(np.size(e.value) for e in entries(holder).values())))


def for_types(holder: Any, n_types: int, index: Any = ...) -> Any:
    """Spread every parameter over all types, and take `index` along the first axis."""

    def take(name: str, entry: Entry) -> Array:
        if not entry.owner.type_axes:
            return entry.value
        return namespace(entry.value, index).asarray(entry.spread(n_types))[index]

    return map_entries(take, holder)


def require_complete(holder: Parametric) -> None:
    """Refuse a template, naming the first value that was left out."""
    for name, entry in entries(holder).items():
        if entry.value is None:
            raise InputError(
                f"This {type(holder).__name__} is a template: {name} has no value. "
                "Give it one, or use hj.fit(template, events).model."
            )


def count_types(holder: Parametric, given: int | None) -> int | None:
    """The number of types that the shapes imply; None if nothing settles it."""
    found, source = given, "n_types (or labels)"
    for name, entry in entries(holder).items():
        size = max(entry.type_shape, default=1) if entry.value is not None else 1
        if size > 1 and found not in (None, size):
            raise InputError(
                f"{name} has shape {np.shape(entry.value)}, which is for {size} types, "
                f"but {source} is for {found}. Give them the same number of types."
            )
        if size > 1:
            found, source = size, name
    return found

"""Parameters: their constraints, their dotted names, and the flat vector of their entries."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.sample import Sample
from hawkes_jax.numerics.arrays import Array, as_count, as_floats, is_traced, namespace
from hawkes_jax.numerics.modules import (
    holds_a_module,
    is_module,
    is_ours,
    on_the_device,
    without_other_leaves,
)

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
    shape: tuple[int, ...] = ()

    @property
    def lower(self) -> float:
        return DOMAINS[self.domain][0]

    @property
    def closed(self) -> bool:
        return DOMAINS[self.domain][1]

    def allows(self, values: Array) -> Array:
        inside = values >= self.lower if self.closed else values > self.lower
        return inside & np.isfinite(values)


UNDECLARED = Spec("real", 0, 0.0, None, False)
"""Of an array that lies in a field of a user's class, or in a network there."""


def parameter(
    domain: str = "positive",
    *,
    time: int = 0,
    start: float = 1.0,
    limits: tuple[float, float] | None = None,
    optional: bool = False,
    shape: int | tuple[int, ...] = (),
) -> Any:
    """Declare a field of a model, kernel, baseline or law as a parameter. Left out, it is fitted.

    Args:
        domain: "positive", "nonnegative", "above_one" or "real".
        time: Its unit, as a power of time: 1 for a scale, -1 for a rate, 0 for a pure number.
            `fit` searches a kernel's first field with a unit over all the data's time scales.
        start: Where a fit starts it, for a kernel whose time scale is 1.
        limits: The range in which `fit` looks for a pure number.
        optional: Whether None means that the term is absent, rather than unknown.
        shape: Of the value for one type, or for one pair of types. Axes over types come before it.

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
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    spec = Spec(domain, time, start, limits, optional, tuple(as_count(x, "shape") for x in sizes))
    return eqx.field(default=None, converter=_convert, metadata={"spec": spec})


def constant(default: Any = None) -> Any:
    """Declare a field as data, such as covariates or a trained network, which no fit moves.

    Example:
        >>> import jax.numpy as jnp
        >>> class Interpolated(hj.Baseline):
        ...     level: float = hj.parameter("nonnegative", time=-1)
        ...     profile: jnp.ndarray = hj.constant()
        ...     def rate(self, time, start):
        ...         return self.level * jnp.interp(time, jnp.arange(3.0), self.profile)
        >>> rising = hj.Poisson(Interpolated(profile=jnp.array([1.0, 2.0, 3.0])))
        >>> list(hj.fit(rising, hj.Events([0.5, 1.2, 1.9], end=2.0)).params)
        ['baseline.level']
    """
    return eqx.field(default=default, metadata={"constant": True})


def _convert(value: Any) -> Any:
    if value is None or isinstance(value, Parametric):
        return value
    return as_floats(value, "A parameter's values")


@functools.cache
def specs(kind: type) -> dict[str, Spec | None]:
    """The fields of a class that may hold parameters: a spec, or None for a nested object."""
    found: dict[str, Spec | None] = {}
    for field in dataclasses.fields(kind):
        if not (field.metadata.get("static") or field.metadata.get("constant")):
            plain = UNDECLARED if field.name in users_fields(kind) else None
            found[field.name] = field.metadata.get("spec", plain)
    return found


@functools.cache
def users_fields(kind: type) -> tuple[str, ...]:
    """The fields that a class from outside this package adds, other than static ones."""
    built_in = [x for x in kind.__mro__ if is_ours(x) and dataclasses.is_dataclass(x)]
    ours = {field.name for x in built_in for field in dataclasses.fields(x)}
    fields = dataclasses.fields(kind)
    return tuple(x.name for x in fields if x.name not in ours and not x.metadata.get("static"))


class Parametric(eqx.Module):
    """An immutable pytree with named parameters: a model, or a piece of one."""

    type_axes: ClassVar[int] = 0
    """How many leading axes of a parameter run over types: 2 in a kernel, 1 in a baseline."""

    written_for_one_number: ClassVar[tuple[str, ...]] = ()
    """The methods that users write for one number and one type, and that must broadcast."""

    __getattribute__ = object.__getattribute__  # equinox's makes a pytree of each bound method

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in () if is_ours(cls) else vars(cls).keys() & cls.written_for_one_number:
            setattr(cls, name, for_one_number(vars(cls)[name]))

    def __check_init__(self) -> None:
        kind, values = type(self), self.__dict__
        for unset in (x.name for x in dataclasses.fields(kind) if x.name not in values):
            values[unset] = getattr(self, unset)  # a constructor has left it at its default
        for field in users_fields(kind):
            spec = specs(kind).get(field)
            if spec is None or (spec is UNDECLARED and self.fits_undeclared(field)):
                name = None if spec is None else f"{kind.__name__}'s {field}"
                values[field] = without_other_leaves(values[field], name)
        for name, entry in entries(self).items():
            entry.check(f"{kind.__name__}'s {name}")

    def fits_undeclared(self, field: str) -> bool:
        """Whether the arrays in a user's field, which has no declaration, are parameters."""
        return True

    def __hash__(self) -> int:
        return id(self)  # arrays have no hash, and `jax.jit(model.log_likelihood)` needs one

    def own_shape(self, field: str) -> tuple[int, ...]:
        """The shape of a parameter for a single type or pair of types."""
        return (specs(self.__class__).get(field) or UNDECLARED).shape

    def axes_over_types(self, field: str) -> int:
        """How many leading axes over types a declared parameter may have."""
        return self.type_axes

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
        spec = specs(self.__class__).get(field) or UNDECLARED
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
    def type_axes(self) -> int:
        """How many leading axes over types it may have. All types share an undeclared array."""
        return 0 if self.spec is UNDECLARED else self.owner.axes_over_types(self.field)

    @property
    def in_a_network(self) -> bool:
        """Whether it lies in an equinox module."""
        return self.spec is UNDECLARED and holds_a_module(self.owner.__dict__[self.field])

    @property
    def own_shape(self) -> tuple[int, ...]:
        """The shape for a single type or pair of types."""
        return np.shape(self.value) if self.spec is UNDECLARED else self.owner.own_shape(self.field)

    @property
    def type_shape(self) -> tuple[int, ...]:
        """The leading axes, which run over types."""
        shape = np.shape(self.value)
        return shape[: max(len(shape) - len(self.own_shape), 0)]

    def full_shape(self, n_types: int) -> tuple[int, ...]:
        return (n_types,) * self.type_axes + self.own_shape

    def start(self, scale: Array | float) -> Array | float:
        """The declared start at this time scale. Entries with a unit start a decade apart, since
        equal ones would get equal gradients and never separate."""
        if self.spec.shape and self.spec.time:
            decades = np.arange(size := math.prod(self.spec.shape)) - (size - 1) / 2
            scale = scale * 10.0 ** (decades * min(1, 4 / size)).reshape(self.spec.shape)
        return self.spec.start * scale**self.spec.time

    def spread(self, n_types: int) -> Array:
        """The value with one entry for each type or pair of types."""
        return namespace(self.value).broadcast_to(self.value, self.full_shape(n_types))

    def check(self, name: str) -> None:
        if self.value is None:
            return
        own, lead, shape = self.own_shape, self.type_shape, np.shape(self.value)
        square = len(set(lead) - {1}) <= 1 and 0 not in lead
        if shape != lead + own or len(lead) not in (0, self.type_axes) or not square:
            forms: list[tuple] = [(), ("M",)][: self.type_axes + 1]
            if self.type_axes == 2:
                forms = [(), ("M", 1), (1, "M"), ("M", "M")]
            shown = ", ".join(str(form + own).replace("'", "") for form in forms)
            vector = len(lead) == 1 and self.type_axes == 2 and shape[1:] == own
            why = "is ambiguous (per receiver or per source?)" if vector else "does not fit"
            cure = f"Use one of {shown}."
            if self.field in users_fields(type(self.owner)) and not own:
                cure += f" For an array of its own, declare it with hj.parameter(shape={shape})."
            raise InputError(f"{name} has shape {shape}, which {why}. {cure}")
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
        if spec is UNDECLARED:
            changes[field] = _map_undeclared(function, holder, field, prefix)
        elif isinstance(value, Parametric):
            changes[field] = map_entries(function, value, f"{prefix}{field}.")
        elif isinstance(value, tuple):
            changes[field] = tuple(
                map_entries(function, item, f"{prefix}{k}.") for k, item in enumerate(value)
            )
        elif spec is not None and not (spec.optional and value is None):
            changes[field] = function(prefix + field, Entry(holder, field, spec, value))
    return holder.rebuilt(**changes)


def _map_undeclared(function: Callable, holder: Parametric, field: str, prefix: str) -> Any:
    """`map_entries` in such a field. An array's name is its path, as in "net.layers.0.weight"."""

    def is_whole(node: Any) -> bool:
        return isinstance(node, Parametric) or (is_module(node) and is_ours(type(node)))

    def of_leaf(path: tuple, leaf: Any) -> Any:
        name = ".".join([prefix + field, *(jax.tree_util.keystr((x,), simple=True) for x in path)])
        if isinstance(leaf, Parametric):
            return map_entries(function, leaf, f"{name}.")
        return leaf if is_whole(leaf) else function(name, Entry(holder, field, UNDECLARED, leaf))

    if not holder.fits_undeclared(field):
        return holder.__dict__[field]
    return jax.tree.map_with_path(of_leaf, holder.__dict__[field], is_leaf=is_whole)


def entries(holder: Parametric, prefix: str = "") -> dict[str, Entry]:
    """Every parameter by dotted name, in the order of `map_entries`."""
    found: dict[str, Entry] = {}
    for field, spec in specs(holder.__class__).items():
        value = holder.__dict__[field]
        if spec is UNDECLARED:
            _map_undeclared(found.setdefault, holder, field, prefix)
        elif isinstance(value, Parametric):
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
        if not entry.type_axes:
            return entry.value
        return namespace(entry.value, index).asarray(entry.spread(n_types))[index]

    return map_entries(take, holder)


def network_size(holder: Parametric) -> int:
    """How many of the parameters lie in equinox modules."""
    return sum(np.size(x.value) for x in entries(holder).values() if x.in_a_network)


def for_one_number(method: Callable) -> Callable:
    """A method that a user wrote for numbers and for one type or pair, as one that broadcasts."""

    @functools.wraps(method)
    def broadcasting(self: Parametric, *arguments: Any, **named: Any) -> Array:
        self, *numbers = (
            inspect.signature(method).bind(on_the_device(self), *arguments, **named).args
        )
        typed = {name: x for name, x in entries(self).items() if x.type_shape}
        shape = np.broadcast_shapes(
            *map(np.shape, numbers), *(x.type_shape for x in typed.values())
        )

        def of_one(values: dict[str, Array], *own: Array) -> Array:
            return jnp.reshape(method(with_values(self, values), *own), ())

        def listed(value: Any, own: tuple[int, ...] = ()) -> Array:
            return jnp.broadcast_to(jnp.asarray(value, float), shape + own).reshape(-1, *own)

        if not shape:
            return of_one({}, *(jnp.asarray(x, float) for x in numbers))
        values = {name: listed(x.value, x.own_shape) for name, x in typed.items()}
        return jax.vmap(of_one)(values, *map(listed, numbers)).reshape(shape)

    return broadcasting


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

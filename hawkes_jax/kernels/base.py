"""The contract of a kernel: what users call, what models ask, and the base to write one on."""

import abc
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.numerics.arrays import (
    Array,
    Parameter,
    PyTree,
    add_up,
    as_floats,
    bucket,
    namespace,
    pad,
)
from hawkes_jax.numerics.modules import holds_a_module, is_ours
from hawkes_jax.numerics.special import invert
from hawkes_jax.parameters import (
    UNDECLARED,
    Entry,
    Parametric,
    count_types,
    entries,
    for_one_number,
    map_entries,
    parameter,
    require_complete,
    specs,
    users_fields,
)
from hawkes_jax.plots import plot_curves

# --------------------------------------------------------------------------------------------------
# What every kernel offers its users.

_TITLES = {
    "kernel": "added intensity",
    "density": "density of the delay",
    "integral": "offspring so far",
    "survivor": "offspring still to come",
    "hazard": "hazard",
}


class Excitation(Parametric):
    """A kernel φ(lag), or a sum of them.

    Lags broadcast against the parameters: for [M, M] values, pass `lags[:, None, None]`.
    """

    type_axes: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[Any, ...]:
        """The summands, each a `Part`."""

    def __add__(self, other: "Excitation") -> "Sum":
        if not isinstance(other, Excitation):
            return NotImplemented
        return Sum(self.parts + other.parts)

    def __radd__(self, other: Any) -> Self:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def _combine(self, method: str, lag: Any, otherwise: Any = 0.0) -> Array:
        require_complete(self)
        lag = jnp.asarray(lag, float)
        early = lag <= 0
        safe = jnp.where(early, 1.0, lag)
        terms = (_weighted(part, getattr(part, method)(safe)) for part in self.parts)
        return jnp.where(early, otherwise, sum(terms))

    def __call__(self, lag: Any) -> Array:
        """φ(lag), per unit of time; 0 unless the lag is positive.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5)(1.0)), 6)
            0.200817
        """
        return self._combine("basis", lag)

    def integral(self, lag: Any) -> Array:
        """∫ φ from 0 to `lag`: the expected number of direct children by then.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).integral(1.0)), 6)
            0.466122
        """
        return self._combine("basis_integral", lag)

    def survivor(self, lag: Any) -> Array:
        """∫ φ from `lag` on: the direct children still to come. It starts at `total`, not 1.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).survivor(1.0)), 6)
            0.133878
        """
        return self._combine("basis_tail", lag, self.total)

    def hazard(self, lag: Any) -> Array:
        """φ(lag) / survivor(lag), per unit of time.

        Example:
            >>> round(float(hj.Exponential(weight=0.6, decay=1.5).hazard(1.0)), 6)
            1.5
        """
        return self(lag) / self.survivor(lag)

    @property
    def total(self) -> Array:
        """The expected number of direct children, over all parts; [i, j] is j's effect on i."""
        require_complete(self)
        return add_up(_weighted(part, part.basis_total) for part in self.parts)

    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time."""
        return self(lag) / self.total

    def cdf(self, lag: Any) -> Array:
        """The probability that the delay from parent to child is at most `lag`."""
        return self.integral(lag) / self.total

    def lags_to_plot(self, lags: Any) -> Array:
        """The caller's lags, or some that show every part."""
        require_complete(self)
        if lags is not None:
            return np.ravel(as_floats(lags, "lags"))
        lags = [part.plot_lags() for part in self.parts]
        low, high = min(x[0] for x in lags), max(x[-1] for x in lags)
        return lags[0] if len(lags) == 1 else np.geomspace(low, high, 400)

    def plot(self, what: str = "kernel", *, lags: Any = None, ax: Any = None) -> Any:
        """Draw the "kernel", "density", "integral", "survivor" or "hazard", and return the axes.

        There is one curve for each pair of types.

        Example:
            >>> hj.Gamma(weight=0.5, shape=2.0, scale=1.0).plot("hazard").get_ylabel()
            'hazard'
        """
        require_choice("what", what, _TITLES)
        lags, size = self.lags_to_plot(lags), count_types(self, None) or 1
        values = (self if what == "kernel" else getattr(self, what))(lags[:, None, None])
        curves = np.broadcast_to(values, (len(lags), size, size)).reshape(len(lags), -1)
        return plot_curves(lags, curves, range(size), ax, _TITLES[what])


def _weighted(part: Any, basis: Array) -> Array:
    """Σ amplitude × basis. An amplitude of zero counts for nothing, even on infinite mass."""
    xp = namespace(part, basis)
    unused = xp.isinf(basis) & (part.amplitudes == 0)
    return (part.amplitudes * xp.where(unused, 0.0, basis)).sum(-1)


class Sum(Excitation):
    """What `+` makes of kernels. Its parameters are named `0.weight`, `1.weight` and so on."""

    terms: tuple[Any, ...]

    def __check_init__(self) -> None:
        if not all(isinstance(term, Excitation) and term.parts[0] is term for term in self.terms):
            raise InputError("A sum holds single kernels. Build it with +.")

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.terms

    def survivor(self, lag: Any) -> Array:
        return add_up(term.survivor(lag) for term in self.terms)  # each keeps its far tail's digits

    def __getitem__(self, index: int) -> Any:
        return self.terms[index]


# --------------------------------------------------------------------------------------------------
# What one summand of a kernel owes the models.

UNDERFLOW = 1000.0
"""From here on, exp(−x) times a low power of x is exactly zero in 64-bit floats."""

Pick = Callable[[Array], Array]
"""Lines up a [M, ...] array of per-type values with the sources at hand."""


class Past(NamedTuple):
    """Events up to now: how long ago they happened, their types, and by how much they excite.

    Padding comes last, and has an amount of zero.
    """

    ages: Array
    types: Array
    amounts: Array


class Part(Excitation):
    """One summand: K basis functions of the lag, each with an amplitude (K is usually 1).

    The intensity is linear in the amplitudes. The other parameters are *shapes*. Basis methods
    put K on a new last axis, and see positive lags only.
    """

    amplitude: ClassVar[str] = "weight"
    """The name of the field that holds the amplitudes."""

    finite_state: ClassVar[bool] = True
    """Whether a few numbers hold its whole past, so that its sums are exact in linear time."""

    stages: ClassVar[int] = 0
    """K, if its basis is decay^(k+1) lag^k exp(−decay × lag) / k! for k below K."""

    relaxes: ClassVar[bool] = False
    """Whether it is `weight` times an exponential density, whose rate is `relaxation`."""

    truncated: ClassVar[bool] = False
    """Whether its sums have a small absolute error, which matters at a very low intensity."""

    width: ClassVar[dict[str, float]] = {}
    """If it can narrow to a spike: the powers of the shapes whose product is its width."""

    @property
    def parts(self) -> tuple["Part", ...]:
        return (self,)

    @property
    def amplitudes(self) -> Array:
        """[..., K]"""
        values = getattr(self, self.amplitude)
        return values if self.own_shape(self.amplitude) else values[..., None]

    @property
    def shapes(self) -> list[str]:
        """The names of the shapes that are one number for a pair of types, as built-ins' are."""
        found = specs(type(self)).items()
        plain = [name for name, x in found if x and x is not UNDECLARED and not x.shape]
        return [name for name in plain if name != self.amplitude]

    @property
    def shape_entries(self) -> dict[str, Entry]:
        """Every shape, arrays and networks included."""
        return {name: x for name, x in entries(self).items() if name != self.amplitude}

    @property
    def n_shapes(self) -> int:
        """D, how many numbers those are for one pair of types."""
        return sum(math.prod(x.own_shape) for x in self.shape_entries.values())

    @property
    def has_arrays(self) -> bool:
        """Whether any shape is an array of its own, or lies in a network."""
        return self.shape_entries.keys() != set(self.shapes)

    @property
    def scale_field(self) -> str | None:
        """The name of the shape that sets the time scale, if one does."""
        return next((x for x in self.shapes if entries(self)[x].spec.time), None)

    @property
    def time_scale(self) -> Array | float:
        """A typical delay."""
        timed = [x for x in self.shape_entries.values() if x.spec.time]
        if not timed:
            return np.ones(())
        entry = entries(self)[self.scale_field] if self.scale_field else timed[0]
        scales = (entry.value / entry.spec.start) ** (1 / entry.spec.time)
        if not entry.own_shape:
            return scales
        return (scales ** (1 / math.prod(entry.own_shape))).reshape(*entry.type_shape, -1).prod(-1)

    @property
    def support(self) -> float:
        """The lag beyond which it is zero."""
        return math.inf

    @property
    def corners(self) -> tuple[float, ...]:
        """The lags at which it is known not to be smooth."""
        return ()

    def verify(self) -> None:
        """Refuse formulas that contradict one another."""
        kind = type(self)
        if (kind.density, kind.cdf) != (Excitation.density, Excitation.cdf):
            raise InputError(
                f"{kind.__name__} has its own density or cdf, which its base class would not use. "
                "Subclass hj.Kernel instead."
            )

    def accuracy_warnings(self, longest: float) -> list[str]:
        """Why its sums may be inexact on lags up to `longest`."""
        return []

    def fit_warnings(self) -> list[str]:
        """What a fit of it may be thought to have moved, but has not."""
        return []

    def plot_lags(self) -> Array:
        """Lags that show its shape: evenly spaced, unless its delays span many decades."""
        lags = np.geomspace(1e-4 * np.min(self.time_scale), 1e4 * np.max(self.time_scale), 400)
        spent = np.asarray(self.basis_integral(lags[:, None, None])).sum(-1).reshape(400, -1)
        levels = [np.argmax(spent >= x * spent[-1], 0) for x in (0.01, 0.5, 0.995)]
        low, middle, high = lags[[levels[0].min(), levels[1].min(), levels[2].max()]]
        return np.geomspace(low, high, 300) if high > 20 * middle else np.linspace(0, high, 301)[1:]

    def amplitude_for(self, children: float, scale: float) -> Array | float:
        """Amplitudes that give about this many children, at this time scale."""
        return children / math.prod(self.own_shape(self.amplitude))

    def derived(self) -> dict[str, Array]:
        """Other common ways to state this kernel, by name."""
        return {}

    @abc.abstractmethod
    def basis(self, lag: Array) -> Array:
        """The basis functions."""

    def quick_value(self, lag: Array) -> Array:
        """φ for one pair of types, in the form that is quickest on many positive lags."""
        return add_up(jnp.unstack(self.basis(lag) * self.amplitudes[None], axis=-1))

    @abc.abstractmethod
    def basis_integral(self, lag: Array) -> Array:
        """Their integrals from 0."""

    @property
    def basis_total(self) -> Array | float:
        """Their integrals over all lags."""
        return 1.0

    def basis_tail(self, lag: Array) -> Array:
        """Their integrals from `lag` on."""
        return self.basis_total - self.basis_integral(lag)

    def delay(self, component: Array, mass: Array, longest: Array) -> Array:
        """[B] lags, up to `longest`, at which a basis function's integral reaches `mass`."""

        def own(values: Array) -> Array:
            return jnp.take_along_axis(values, component[:, None], 1)[:, 0]

        integral, slope = (lambda t: own(self.basis_integral(t))), (lambda t: own(self.basis(t)))
        return invert(integral, slope, mass, longest, self.time_scale)

    # Sums over a table. Here the parameters are one receiver's row, of shape [M].

    def picked(self, pick: Pick) -> Self:
        """This kernel with the parameters of each source at hand."""
        return map_entries(lambda name, x: pick(x.value) if x.type_axes else x.value, self)

    def shape_columns(self) -> Array:
        """[M, D] each source type's shapes."""
        size = len(self.amplitudes)
        rows = (
            jnp.broadcast_to(x.value, (size, *x.own_shape)) for x in self.shape_entries.values()
        )
        return jnp.concatenate([jnp.zeros((size, 0)), *(x.reshape(size, -1) for x in rows)], 1)

    def shifted(self, shift: Array | list) -> Self:
        """This kernel with D numbers added to the shapes of all source types at once."""
        used = 0

        def moved(name: str, entry: Entry) -> Array:
            nonlocal used
            if name == self.amplitude:
                return entry.value
            first, used = used, used + math.prod(entry.own_shape)
            if not entry.own_shape:
                return entry.value + shift[first]
            return entry.value + jnp.asarray(shift[first:used]).reshape(entry.own_shape)

        return map_entries(moved, self)

    def picked_integral(self, lag: Array, pick: Pick) -> Array:
        """`basis_integral`, in the form that a block asks for."""
        return self.picked(pick).basis_integral(lag[..., 0])

    @property
    def has_exponentials(self) -> bool:
        """Whether it gives `exponentials`."""
        return type(self).exponentials is not Part.exponentials

    def exponentials(self, longest: Array) -> tuple[Array, Callable[[Any], Array]] | None:
        """The basis as Σ coefficient × exp(−rate × lag) up to lag `longest`, if it has that form.

        Returns [M, R] rates, which have no gradient, and a function from a part to its [M, R]
        coefficients at these rates.
        """
        return None

    # The state of a running process. Here the parameters have shape [M, M].

    @property
    def reach(self) -> float:
        """The age beyond which an event adds exactly nothing to the memory."""
        return math.inf

    @abc.abstractmethod
    def recall(self, past: Past, room: int) -> Any:
        """The memory of `past`. Without a finite state, it has room for this many more events."""

    @abc.abstractmethod
    def excitation(self, memory: Any, wait: Array) -> Array:
        """[M] intensity that the remembered events cause after `wait`."""

    @abc.abstractmethod
    def pending(self, memory: Any, wait: Array) -> Array:
        """[M] integral of that intensity over the wait."""

    @abc.abstractmethod
    def ceiling(self, memory: Any, wait: Array) -> Array:
        """[M] upper bound on that intensity during the wait."""

    @abc.abstractmethod
    def age(self, memory: Any, wait: Array) -> Any:
        """The memory after `wait` with no event."""

    @abc.abstractmethod
    def remember(self, memory: Any, source: Array | int, amount: Array) -> Any:
        """The memory just after an event."""

    def forgot(self, memory: Any) -> Array:
        """Whether the memory ran out of room."""
        return jnp.asarray(False)


# --------------------------------------------------------------------------------------------------
# The running state of a kernel with no finite one: the recent events themselves.

_SPENT = 1e-12  # an event may be overwritten once less than this share of its mass is left


class Ring(NamedTuple):
    """Events in a buffer of fixed size, in which each new one overwrites the oldest."""

    past: Past
    count: PyTree
    forgot: Array  # whether an event was overwritten too soon


class Buffered(Part):
    """A part that sums over the events it remembers."""

    finite_state: ClassVar[bool] = False

    @abc.abstractmethod
    def basis_ceiling(self, low: Array, high: Array) -> Array:
        """The largest values of the basis between two lags."""

    def _of(self, types: Array) -> Self:
        return self.picked(lambda values: values[:, types])

    def _total(self, memory: Ring, own: Self, basis: Array) -> Array:
        amounts = memory.past.amounts[None, :, None]
        return jnp.where(amounts > 0, own.amplitudes * basis * amounts, 0.0).sum((1, 2))

    @staticmethod
    def _lags(memory: Ring, wait: Array | float) -> Array:
        return jnp.maximum(memory.past.ages + wait, 1e-290)[None]

    def recall(self, past: Past, room: int) -> Ring:
        size, places = bucket(len(past.ages) + room), jnp.arange(len(past.ages))
        count = jnp.max(places + 1, where=past.amounts != 0, initial=0)
        return Ring(Past(*(pad(x, size) for x in past)), count, jnp.asarray(False))

    def excitation(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        return self._total(memory, own, own.basis(self._lags(memory, wait)))

    def pending(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        late, early = (own.basis_integral(self._lags(memory, x)) for x in (wait, 0.0))
        return self._total(memory, own, late - early)

    def ceiling(self, memory: Ring, wait: Array) -> Array:
        own = self._of(memory.past.types)
        highest = own.basis_ceiling(self._lags(memory, 0.0), self._lags(memory, wait))
        return self._total(memory, own, highest * (own.amplitudes > 0))

    def age(self, memory: Ring, wait: Array) -> Ring:
        return memory._replace(past=memory.past._replace(ages=memory.past.ages + wait))

    def remember(self, memory: Ring, source: Array | int, amount: Array) -> Ring:
        past, slot = memory.past, memory.count % len(memory.past.ages)
        left = self._of(past.types[slot]).basis_tail(jnp.maximum(past.ages[slot], 1e-290))
        forgot = memory.forgot | ((past.amounts[slot] > 0) & (left > _SPENT).any())
        pairs: Iterable[tuple] = zip(past, (0.0, source, amount), strict=True)
        columns = (x.at[slot].set(new) for x, new in pairs)
        return Ring(Past(*columns), memory.count + 1, forgot)

    def forgot(self, memory: Ring) -> Array:
        return memory.forgot


# --------------------------------------------------------------------------------------------------
# The base of every kernel that is a weight times a delay density, users' own included.

_FORMULAS = "density", "cdf"
_SHORTCUTS = (
    *("basis", "basis_integral", "basis_tail", "basis_ceiling", "survivor", "quantile", "mode"),
    *("stages", "recall", "excitation", "pending", "ceiling", "age", "remember", "forgot", "reach"),
    *(
        "exponentials",
        "derived",
        "accuracy_warnings",
        "finite_state",
        "relaxes",
        "trusted",
        "truncated",
        "quick_value",
    ),
)
"""The members that a kernel may replace by formulas that hold for its own density alone."""


def _broadcasting(method: Callable) -> Callable:
    """A user's formula broadcasts by itself, unless the kernel has arrays of its own."""
    mapped = for_one_number(method)

    @functools.wraps(method)
    def formula(self: Part, *arguments: Any, **named: Any) -> Array:
        return (mapped if self.has_arrays else method)(self, *arguments, **named)

    return formula


class Kernel(Buffered):
    """φ(t) = weight × density(t). Subclass it to add a kernel, which then works in every verb.

    Declare each parameter with `hj.parameter`, and write `density` and `cdf` with `jax.numpy`,
    entry by entry, for positive lags. Two more members are optional: `quantile`, a faster
    sampler, and `mode`, without which thinning cannot simulate the kernel. If a parameter has a
    `shape`, or a field holds an equinox module, write them for one lag and one pair of types.

    Example:
        >>> import jax.numpy as jnp
        >>> class Rayleigh(hj.Kernel):
        ...     scale: float = hj.parameter("positive", time=1)
        ...     def density(self, lag):
        ...         return lag / self.scale**2 * jnp.exp(-0.5 * (lag / self.scale) ** 2)
        ...     def cdf(self, lag):
        ...         return -jnp.expm1(-0.5 * (lag / self.scale) ** 2)
        >>> round(float(Rayleigh(weight=0.5, scale=1.0).integral(1.0)), 4)
        0.1967
    """

    weight: Parameter = parameter("real")
    trusted: ClassVar[bool] = False
    """Whether tests hold the density to the c.d.f., so that the verbs need not."""

    truncated: ClassVar[bool] = True

    def __init_subclass__(cls, **options: Any) -> None:
        """A class that changes its parent's density or c.d.f. inherits none of its shortcuts."""
        super().__init_subclass__(**options)
        member = inspect.getattr_static
        for parent in cls.__mro__[1:]:
            concrete = issubclass(parent, Kernel) and not inspect.isabstract(parent)
            if concrete and any(member(cls, x) is not member(parent, x) for x in _FORMULAS):
                for name in _SHORTCUTS:
                    if member(cls, name) is member(parent, name):
                        setattr(cls, name, member(Kernel, name))
        for name in {*_FORMULAS, "quantile", "mode"} & vars(cls).keys():
            own = vars(cls)[name]
            if is_ours(cls) or own is member(Kernel, name):
                continue
            if isinstance(own, property) and own.fget:
                setattr(cls, name, property(_broadcasting(own.fget)))
            elif callable(own) and not isinstance(own, staticmethod):
                setattr(cls, name, _broadcasting(own))

    def fits_undeclared(self, field: str) -> bool:
        """A plain array or number in a kernel is a constant, as it has been in every release."""
        return holds_a_module(self.__dict__[field])

    def fit_warnings(self) -> list[str]:
        undeclared = [x for x in users_fields(type(self)) if specs(type(self)).get(x) is UNDECLARED]
        return [
            f"{type(self).__name__}'s {name} is not declared, so it was not fitted. Declare it "
            "with hj.parameter(shape=...) to fit it, or with hj.constant() if it is data."
            for name in undeclared
            if eqx.is_inexact_array(value := self.__dict__[name]) and np.ndim(value)
        ]

    @abc.abstractmethod
    def density(self, lag: Any) -> Array:
        """The density of the delay from parent to child, per unit of time, at positive lags."""

    @abc.abstractmethod
    def cdf(self, lag: Any) -> Array:
        """The probability that the delay is at most `lag`, which is positive."""

    def quantile(self, level: Any) -> Array:
        """The delay whose c.d.f. is `level`. Uniform levels give random delays.

        Example:
            >>> round(float(hj.Gamma(weight=0.5, shape=2.0, scale=1.0).quantile(0.5)), 4)
            1.6783
        """
        level = jnp.asarray(level) + jnp.zeros(jnp.shape(self.cdf(self.time_scale)))
        return invert(self.cdf, self.density, level, 1e30 * self.time_scale, self.time_scale)

    @property
    def mode(self) -> Array:
        """The lag up to which the density rises, and after which it falls."""
        raise InputError(
            f"Thinning needs a bound on {type(self).__name__}: give the class a property `mode`, "
            'the lag of its one peak. A linear model can use method="cluster" instead.'
        )

    def basis(self, lag: Array) -> Array:
        return self.density(lag)[..., None]

    def basis_integral(self, lag: Array) -> Array:
        return self.cdf(lag)[..., None]

    def basis_ceiling(self, low: Array, high: Array) -> Array:
        return self.basis(jnp.clip(self.mode, low, high))

    def delay(self, component: Array, mass: Array, longest: Array) -> Array:
        return self.quantile(mass)

    def verify(self) -> None:
        if self.trusted:
            return
        name = type(self).__name__
        typed = entries(self) if self.has_arrays else self.shape_entries
        shape = np.broadcast_shapes(*(x.type_shape for x in typed.values()))
        steps = np.geomspace(1.1e-3, 1e3, 25).reshape(-1, *(1,) * len(shape))
        lags = np.broadcast_to(steps * self.time_scale, (25, *shape))
        try:
            with jax.ensure_compile_time_eval():
                levels, slopes = map(np.asarray, jax.jvp(self.cdf, (lags,), (lags,)))
                values = np.asarray(jax.jvp(self.density, (lags,), (lags,))[0]) * lags
                whole = np.asarray(self.cdf(1e100 * lags[0]))
        except (TypeError, jax.errors.JAXTypeError) as error:
            raise InputError(
                f"{name}'s density and cdf must take arrays and be written with jax.numpy: "
                + str(error).splitlines()[0]
            ) from None
        if not np.allclose(slopes, values, 1e-5, 1e-9):
            raise InputError(
                f"{name}'s density is not the derivative of its cdf. Check the two formulas."
            )
        if (values < 0).any() or (levels < -1e-12).any() or (np.abs(whole - 1) > 1e-2).any():
            raise InputError(f"{name}'s cdf must rise from 0 to 1. Leave the weight out of it.")

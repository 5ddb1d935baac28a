"""The interface through which every verb uses every model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events, annotated, as_labels
from hawkes_jax.events.padded import Padded, as_path, padded, snug_capacity, stacked
from hawkes_jax.events.sample import Sample, as_realisations, require_few_pairs
from hawkes_jax.kernels.base import Excitation, Part
from hawkes_jax.likelihood import scan
from hawkes_jax.likelihood.piece import Batch, Curvature, Piece, evaluate, piece_value
from hawkes_jax.models.magnitudes import WRONG_RATIO
from hawkes_jax.models.running import Running
from hawkes_jax.numerics.arrays import (
    Array,
    add_up,
    as_count,
    bucket,
    is_traced,
    namespace,
    pad,
    require_x64,
)
from hawkes_jax.numerics.batches import take
from hawkes_jax.numerics.special import spectral_radius
from hawkes_jax.numerics.workers import require_unforked
from hawkes_jax.parameters import (
    Entry,
    Parametric,
    count_types,
    entries,
    map_entries,
    require_complete,
    unchecked,
    users_fields,
)
from hawkes_jax.plots import plot_matrix


class Model(Running):
    """A point process. It is a pytree, so it passes through `jit`, `grad` and `vmap`.

    With values left out it is a template for `fit`. To write your own, subclass it, declare its
    values with `hj.parameter` or give it arrays and equinox modules, and write four methods in
    `jax.numpy`: `initial_state`, `rate`, `elapse` and `jump`. A fifth, `mass`, replaces the
    quadrature of the rate. Every verb follows from those. Rates are per unit of time, and have
    one entry for each of the `n_types` types.

    Example:
        >>> import jax.numpy as jnp
        >>> class Renewal(hj.Model):  # the rate grows in step with the time since the last event
        ...     slope: float = hj.parameter("positive", time=-2)
        ...     def initial_state(self, time):
        ...         return 0.0
        ...     def rate(self, age, wait):
        ...         return self.slope * (age + wait)
        ...     def mass(self, age, wait):
        ...         return self.slope * (age + wait / 2) * wait
        ...     def elapse(self, age, wait):
        ...         return age + wait
        ...     def jump(self, age, type=0, mark=None):
        ...         return 0.0
        >>> float(Renewal(slope=1.0).log_likelihood(hj.Events([1.0], end=3.0)))
        -2.5
    """

    type_axes: ClassVar[int] = 1
    branches: ClassVar[bool] = False
    """Whether each event is an immigrant or has one parent, as the cluster method needs."""

    sums_pairs: ClassVar[bool] = False
    """Whether its likelihood is a sum over pairs of events, with no state that could be carried."""

    n_types: int = eqx.field(static=True, default=1, kw_only=True)  # None: left to the data
    labels: tuple[str, ...] | None = eqx.field(static=True, default=None, kw_only=True)
    exact: bool = eqx.field(static=True, init=False, default=False)  # set by exact=True

    def __init_subclass__(cls, **options: Any) -> None:
        """A model of one type may give its rates as scalars, and every verb still sees [M]."""
        super().__init_subclass__(**options)
        for name in ("rate", "mass", "ceiling", "log_density"):
            if name in vars(cls) and cls.piece is Model.piece:
                setattr(cls, name, _for_each_type(vars(cls)[name]))

    def __check_init__(self) -> None:
        if not self.overrides_the_scan and self.labels is not None:
            labels = as_labels(self.labels) or ()
            if self.n_types not in (1, None, len(labels)):
                raise InputError(f"n_types is {self.n_types}, but there are {len(labels)} labels.")
            self.__dict__.update(labels=labels, n_types=len(labels))

    def _takes_its_shape(self, field: str) -> bool:
        """Whether a user's parameter has no declared shape, and a value that is not one a type."""
        if field not in users_fields(type(self)) or super().own_shape(field):
            return False
        shape = np.shape(self.__dict__[field])
        by_type = len(shape) == 1 and self.n_types != 1 and self.n_types in (None, *shape)
        return bool(shape) and not by_type

    def own_shape(self, field: str) -> tuple[int, ...]:
        given = self._takes_its_shape(field)
        return np.shape(self.__dict__[field]) if given else super().own_shape(field)

    def axes_over_types(self, field: str) -> int:
        return 0 if self._takes_its_shape(field) else self.type_axes

    def _settle_types(self, n_types: int | None, labels: Sequence[str] | None) -> None:
        """Finish `__init__`: take the number of types from the arguments or the shapes."""
        self.labels, self.exact = as_labels(labels), False
        n_types = None if n_types is None else as_count(n_types, "n_types")
        if self.labels and n_types not in (None, len(self.labels)):
            raise InputError(f"n_types is {n_types}, but there are {len(self.labels)} labels.")
        found: Any = count_types(self, len(self.labels) if self.labels else n_types)
        template = any(entry.value is None for entry in entries(self).values())
        self.n_types = found if found or template else 1

    @property
    def parts(self) -> tuple[Part, ...]:
        """The summands of the kernel, if there is one."""
        return ()

    @property
    def thins(self) -> bool:
        """Whether `ceiling` is finite, so that thinning can simulate it."""
        return type(self).ceiling is not Running.ceiling

    @property
    def overrides_the_scan(self) -> bool:
        """Whether its log-likelihood has a form of its own, as those of the built-in models do."""
        return type(self).piece is not Model.piece

    @property
    def has_marks(self) -> bool:
        """Whether its events need marks, and are simulated with them."""
        return self.mark_effect is not None or self.scores_marks

    @property
    def knows_stability(self) -> bool:
        """Whether it has a `branching_matrix`, by which to tell if it is stationary."""
        return type(self).branching_matrix is not Model.branching_matrix

    @property
    def finite_state(self) -> bool:
        """Whether a few numbers hold all that the model remembers."""
        return all(part.finite_state for part in self.parts)

    @property
    def named_parts(self) -> dict[str, Part]:
        """The parts by the prefix of their parameters' names."""
        single = len(self.parts) == 1
        return {"kernel." if single else f"kernel.{k}.": x for k, x in enumerate(self.parts)}

    @property
    def title(self) -> str:
        """A short name, such as "Hawkes(Exponential + Exponential)"."""
        pieces = [" + ".join(type(part).__name__ for part in self.parts)] if self.parts else []
        others = (x for x in self.__dict__.values() if isinstance(x, Parametric))
        pieces += [type(x).__name__ for x in others if not isinstance(x, Excitation)]
        return type(self).__name__ + (f"({', '.join(pieces)})" if pieces else "")

    def check(self) -> None:
        """Check the values again: JAX and `eqx.tree_at` go round the constructor."""
        require_x64()
        require_unforked()
        for name, entry in entries(self).items():
            entry.check(name)
        count_types(self, self.n_types)

    @property
    def can_start(self) -> bool:
        """Whether the values, each in its own domain, together give a first intensity."""
        return True

    def realisations(self, events: Any) -> list[Events]:
        """Check this complete model, and return `events` as a list numbered as it is."""
        require_complete(self)
        self.check()
        items = self.observed(as_realisations(events, self.n_types, self.labels))
        self.check_events(items)
        if self.exact:
            require_few_pairs(items)
        return items

    def observed(self, realisations: list[Events]) -> list[Events]:
        """The events as this model takes them. A model of times alone forgets their locations."""
        if not any(x.locations is not None or x._incompleteness for x in realisations):
            return realisations
        if outside := np.count_nonzero(~Sample(realisations).inside):
            raise InputError(
                f"{outside:,} event(s) lie outside the region, and {self.title} has no locations "
                "by which to leave them unscored. Use hj.ETAS; or to score them all, give no "
                "region, as with events.replace(region=None)."
            )
        unset = dict.fromkeys(("locations", "region", "_incompleteness"))
        return [annotated(events, **unset) for events in realisations]

    def require_state(self, what: str, cure: str = "") -> None:
        """Refuse a model that `sums_pairs`, in a verb that needs another form of the likelihood."""
        if self.sums_pairs:
            raise InputError(
                f"{what} cannot take {self.title}, whose likelihood is a sum over pairs of events. "
                + (cure or "Use hj.Hawkes, which models the times alone.")
            )

    @property
    def scored_data(self) -> str:
        """What its log-likelihood is the density of, in words."""
        return "times and marks" if self.scores_marks else "times"

    def verify(self) -> None:
        """Refuse a user's kernel whose formulas contradict one another."""
        for part in self.parts:
            if not is_traced(part) and all(x.value is not None for x in entries(part).values()):
                part.verify()

    def check_events(self, realisations: Sequence[Events]) -> None:
        """Refuse events that lack something this model needs."""
        if self.scores_marks and any(x.marks is None for x in realisations if len(x)):
            raise InputError(
                f"{type(self).__name__} has a mark_law, but the events have no marks. Give them "
                "marks=, or leave that method out."
            )

    def log_likelihood(
        self, events: Events | Sequence[Events] | Padded, *, exact: bool = False
    ) -> Array:
        """Σ log λ(t) − ∫ λ over the window, with no added constant. A list's terms add.

        It takes time linear in the events. `exact=True` sums every pair of events instead, in
        quadratic time and bounded memory.

        Example:
            >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
            >>> events = hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0)
            >>> round(float(model.log_likelihood(events)), 6)
            -6.349748
        """
        if exact:
            return self.rebuilt(exact=True).log_likelihood(events)
        if isinstance(events, Padded):
            self.require_state("A Padded")
            return _of_padded(self, events)
        items = self.realisations(events)
        if is_traced(items):
            if len(items) == 1:
                return self.traced_log_likelihood(items[0])
            return _of_padded(self, stacked(items)).sum()  # so that one of them is compiled
        sample = Sample(items)
        terms = (piece_value(self.piece(i), self.table(sample, i)) for i in range(self.n_types))
        total: Any = sum(term if is_traced(term) else np.float64(term) for term in terms)
        warn(*self.inexact(sample))
        return total

    def intensity(
        self, events: Events | Sequence[Events], at: Any, *, exact: bool = False
    ) -> Array:
        """λ at the times `at`, per unit of time. Only events strictly before a time count.

        The result has the shape of `at`, with a last axis of M if there are several types. For
        a list of events, `at` and the result are lists too.

        Example:
            >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
            >>> model.intensity(hj.Events([0.5], end=5.0), at=[0.5, 1.2]).round(4).tolist()
            [0.7, 1.0149]
        """
        return evaluate(self.rebuilt(exact=bool(exact)), "intensity", events, at)

    def compensator(
        self, events: Events | Sequence[Events], at: Any, *, exact: bool = False
    ) -> Array:
        """∫ λ from the window's start to the times `at`. Shapes are as for `intensity`.

        Example:
            >>> model = hj.Hawkes(baseline=0.7, kernel=hj.Exponential(weight=0.6, decay=1.5))
            >>> model.compensator(hj.Events([0.5], end=5.0), at=[0.5, 1.2]).round(4).tolist()
            [0.35, 1.23]
        """
        return evaluate(self.rebuilt(exact=bool(exact)), "compensator", events, at)

    def _out_of_range(self, sample: Sample) -> list[str]:
        approximate = [x for x in self.parts if not (x.finite_state or self.exact or is_traced(x))]
        return [
            text for part in approximate for text in part.accuracy_warnings(sample.time_range[1])
        ]

    def inexact(self, sample: Sample) -> list[str]:
        """Why the log-likelihood of these events may be off."""
        if self.overrides_the_scan or is_traced(self):
            return self._out_of_range(sample)
        name, count = type(self).__name__, sample.counts.sum()
        flaws = scan.flaws(self.rebuilt(labels=None), self.table(sample, 0))
        off, elapsed = np.asarray(flaws) > 1e-3 + 1e-5 * count
        if off and self.integrates_by_quadrature:
            return [
                f"The quadrature of {name}'s rate is off by about {flaws[0]:.2g} events, and so is "
                "the log-likelihood. Give the class a method mass, or set quadrature_nodes = "
                f"{4 * self.quadrature_nodes} in it."
            ]
        return [
            f"{name}'s formulas do not describe one process: {self.agreement}. They differ by "
            f"about {np.max(flaws):.2g} events, so the log-likelihood is wrong."
        ] * int(off or elapsed)

    def warn_if_inexact(self, sample: Sample) -> None:
        """Warn of approximations that are out of their range on these events."""
        warn(*self._out_of_range(sample))

    @property
    def branching_ratio(self) -> Array:
        """The spectral radius of `branching_matrix`. Below 1, the process is stationary.

        Example:
            >>> float(hj.Hawkes(1.0, hj.Exponential(0.3, 2.0), n_types=2).branching_ratio.round(9))
            0.6
        """
        return spectral_radius(self.branching_matrix)

    @property
    def branching_matrix(self) -> Array:
        """[M, M] expected direct children of type i from an event of type j; NaN if not known."""
        return np.full((self.n_types, self.n_types), np.nan)

    def plot_matrix(self, *, ax: Any = None) -> Any:
        """Draw the kernel's weights as a heat map, and return the axes. Zeros are white.

        Example:
            >>> model = hj.Hawkes(1.0, hj.Exponential([[0.3, 0], [0.2, 0.1]], 2.0))
            >>> model.plot_matrix().get_xlabel()
            'source'
        """
        require_complete(self)
        zeros = np.zeros((self.n_types, self.n_types))
        weights = np.array([zeros, *(zeros + part.total for part in self.parts)])
        if not np.isfinite(weights).all():
            raise InputError(
                "A weight is infinite, so there is no matrix to draw. Use kernel.plot()."
            )
        return plot_matrix(
            weights, self.labels or [str(k) for k in range(self.n_types)], "weight", ax
        )

    # What the verbs need.

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        """Functions of the parameters that a fit to windows this long reports with errors."""
        return {"branching_ratio": self.branching_ratio} if self.knows_stability else {}

    def exponentials(self) -> tuple[Array, Array, Array] | None:
        """The [M] baseline and the [P, M, M] weights and decays, if they are the whole model."""
        return None

    def with_least_baseline(self, rate: float) -> Self:
        """This model with no level of its baseline below `rate`, if that bounds its intensity.

        A held-out event of a rare type then has a low log-likelihood, and not an infinite one.
        """
        return self

    def settled(self) -> Self:
        """This model without an initial intensity, if it has one."""
        return self

    @property
    def mark_effect(self) -> Any:
        """How marks scale an event's offspring; None if they do not."""
        return None

    def mark_facts(self) -> dict[str, Any]:
        """The law of the marks and their reference, if the model has marks."""
        return {}

    def mark_warnings(self, sample: Sample) -> list[str]:
        """Why the marks of these events cannot have come from the model's law."""
        law = getattr(self.mark_effect, "law", None)
        if law is None or sample.marks is None:
            return []
        return law.warnings((sample.marks - sample.rises)[~sample.hidden])

    def instability(self, horizon: float) -> list[str]:
        """A warning, if the process would explode."""
        if not self.knows_stability or self.branching_ratio < 1:
            return []
        return [
            f"The branching ratio is {self.branching_ratio:.4g}, 1 or more: the fitted process is "
            "not stationary (explosive) and has no mean rate. A trend or a time-varying baseline "
            "can also cause this. To impose a ratio under 1, pass stationary=True (--stationary)."
        ]

    def marks_and_instability(self, sample: Sample, horizon: float) -> list[str]:
        """Both warnings, unless that on the marks already explains a ratio of 1 or more."""
        found = self.mark_warnings(sample)
        return found if any(WRONG_RATIO in x for x in found) else found + self.instability(horizon)

    def fit_warnings(self) -> list[str]:
        """What a fit may be thought to have moved, but has not."""
        return [text for part in self.parts for text in part.fit_warnings()]

    @property
    def noise(self) -> float:
        """By how much approximations may make the log-likelihood wobble, per event."""
        return 0.0 if self.exact or self.finite_state else 1e-8

    def nested_models(self) -> list[tuple[Self, tuple[str, ...]]]:
        """Further starts for `fit`, each with the names that it holds at first: nested models."""
        return []

    def lower_limit(self, name: str) -> float:
        """The lower end of a parameter's domain in this model."""
        return entries(self)[name].spec.lower

    def for_compiling(self) -> Self:
        """This model without what would make each data set compile anew."""
        marks = self.mark_effect
        if getattr(marks, "law", None) is None:
            return self.rebuilt(labels=None)
        return self.rebuilt(labels=None, marks=marks.rebuilt(law=marks.law.padded()))

    def initial_values(self, rates: Array) -> dict[str, Array]:
        """Starts for a fit, by name, from the [M] observed numbers of events per unit of time.

        Any other value starts at its declared `start`, in the unit in which the mean gap is 1.
        """
        return {}

    def completed(self, sample: Sample) -> Self:
        """Fill the values left out with starts from a `Sample`, or from its traced form."""
        rates = sample.counts / sample.duration
        xp, starts = namespace(rates), self.initial_values(rates)

        def start(name: str, entry: Entry) -> Array:
            if entry.value is not None:
                return entry.value
            value = starts.get(name, entry.start(1 / rates.sum()))
            if sample.n_types > 1:
                return xp.full(entry.full_shape(sample.n_types), value, float)
            return xp.full(entry.full_shape(1), value, float).reshape(entry.own_shape)

        return map_entries(start, self).rebuilt(n_types=sample.n_types, labels=sample.labels)

    # How the log-likelihood is computed. These defaults are the scan of `likelihood/scan.py`. The
    # built-in models override them for speed.

    def piece(self, receiver: Array | int) -> Piece:
        """One receiving type's parameters, taken by indexing alone."""
        index = namespace(receiver).asarray(receiver)
        return unchecked(scan.ScanPiece, model=self.rebuilt(labels=None), index=index)

    def table(self, sample: Sample, receiver: int) -> Any:
        """The padded data on which that piece is scored."""
        longest = np.diff(sample.offsets).max() + 1
        capacity = bucket(longest, 256) if len(sample.starts) < 16 else snug_capacity(longest)
        return sample.once("buffers", lambda: padded(sample.realisations, capacity))

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        """A table whose rows are sorted times, and the function that unpads its results."""
        lengths = np.array([*map(len, times)])
        size = bucket(lengths.max(), 256 if len(times) < 16 else 16)
        rows = [
            pad(x, size, max([end, *x[-1:]])) for x, end in zip(times, sample.ends, strict=True)
        ]
        table = self.table(sample, 0), np.array(rows)
        return table, lambda found: np.asarray(found)[np.arange(size) < lengths[:, None]]

    def traced_table(self, events: Events, count: Array | int, receiver: Array | int) -> Any:
        """`table` for the first `count` events of one realisation, built in a trace."""
        return take(as_path(events, count), None)

    def traced_log_likelihood(self, events: Events, count: Array | None = None) -> Array:
        """`log_likelihood` for events whose values cannot be seen.

        Entries from `count` on are padding, at the window's end.
        """
        used = len(events) if count is None else count
        if not self.overrides_the_scan:
            return scan.log_likelihood(self, as_path(events, used))
        table = self.traced_table(events, used, 0)
        return add_up(self.piece(i).log_likelihood(table) for i in range(self.n_types))

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        """[Q, M] intensity or compensator at sorted times, in a trace."""
        found = scan.intensity_and_compensator(self, as_path(events, len(events)), times)
        return found[what == "compensator"]

    def batch_width(self, history: bool) -> int:
        """How many short paths a CPU scores side by side; 1 if it takes them one at a time."""
        return 64

    def batch_curvature(self, pieces: Any, batch: Batch) -> Curvature:
        """`Piece.curvature` of each path, where this model and the pieces are stacked."""
        return pieces.batch_curvature(batch.paths)

    def batch_gradient(self, pieces: Any, batch: Batch) -> tuple[Array, ...]:
        """Its value and gradient alone. The compiler drops the work for the rest."""
        return self.batch_curvature(pieces, batch)[:2]


def _for_each_type(method: Callable) -> Callable:
    @functools.wraps(method)
    def with_an_axis(self: Model, *arguments: Any, **named: Any) -> Array:
        found = method(self, *arguments, **named)
        if jnp.shape(found) not in ((), (1,), (self.n_types,)):
            raise InputError(
                f"{type(self).__name__}'s {method.__name__} gives shape {jnp.shape(found)}, but "
                f"n_types is {self.n_types}. Give one number for each type, and set n_types=."
            )
        return jnp.broadcast_to(found, (self.n_types,))

    return with_an_axis


def require_model(model: Any) -> None:
    """Refuse anything else where a model belongs."""
    if not isinstance(model, Model):
        hint = "fit.model" if hasattr(model, "model") else "hj.Hawkes(kernel=hj.Exponential())"
        raise InputError(f"Expected a model such as {hint}, not this {type(model).__name__}.")


def require_comparable(models: Sequence[Model]) -> None:
    """Refuse to set likelihoods of different things against one another."""
    if len(kinds := {model.scores_marks: model.title for model in models}) > 1:
        raise InputError(
            f"{kinds[True]} scores the marks and {kinds[False]} does not, so their log-likelihoods "
            "cannot be compared. Give a mark_law to both or to neither."
        )
    if len(scored := {model.scored_data: model.title for model in models}) > 1:
        one, other, *_ = (f"{title} scores {what}" for what, title in scored.items())
        raise InputError(
            f"{one}, and {other}, so their log-likelihoods cannot be compared. Compare models of "
            "one kind, or the temporal scores of hj.diagnose."
        )


@jax.jit
def _of_padded(model: Model, paths: Padded) -> Array:
    if paths.lengths.ndim and not model.overrides_the_scan:
        return jax.vmap(_of_padded, (None, 0))(model, paths)
    if paths.lengths.ndim:
        return jax.lax.map(lambda path: _of_padded(model, path), paths)
    (events,) = model.realisations(paths.with_padding())
    return jnp.where(paths.complete, model.traced_log_likelihood(events, paths.lengths), jnp.nan)

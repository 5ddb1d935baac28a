"""What every ACD model shares: the contract for a form, and all that follows from it."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.splines import TimeOfDay
from hawkes_jax.errors import InputError, options, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.likelihood.acd import DurationPiece
from hawkes_jax.likelihood.acd_forms import FormPiece, FormRecursion
from hawkes_jax.likelihood.durations import (
    DurationTable,
    Places,
    Queries,
    host_table,
    require_distinct,
    traced_table,
)
from hawkes_jax.likelihood.error_laws import LAW_VALUES, Errors, as_errors
from hawkes_jax.likelihood.piece import Batch, Curvature, piece_rows
from hawkes_jax.likelihood.scan import MOST_STEPWISE
from hawkes_jax.models.acd_covariates import Covariates
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import (
    Array,
    Parameter,
    PyTree,
    add_up,
    as_count,
    as_floats,
    as_number,
    bucket,
    is_traced,
    namespace,
    pad,
)
from hawkes_jax.parameters import (
    Entry,
    Parametric,
    flatten,
    map_entries,
    parameter,
    require_complete,
    specs,
    unchecked,
)

STARTUPS = ("mean", "stationary", "floor", "fitted")
_MOST_LAGS = 8
_USUAL_ERRORS = -np.log1p(-(np.arange(64) + 0.5) / 64)  # quantiles of the exponential law
_LOG_ERRORS = np.linspace(-3.5, 3.5, 1401)  # for quadrature over any law, after sinh


class State(NamedTuple):
    """A running process. Lags come newest first, and the newest row is the unfinished one."""

    time: Array
    waited: Array  # since the last event, in adjusted time
    durations: Array  # [lags] of the finished rows
    levels: Array  # [lags]
    count: PyTree  # finished rows


class FittedStart(Parametric):
    """What `initial` holds under the rule "fitted": the first ψ, as a parameter."""

    psi: Parameter = parameter("positive", time=1)

    def search_range(self, field: str, sample: Sample) -> tuple[Array | float, Array | float]:
        """After a long history the first ψ hardly matters, and would run off to any size."""
        mean = sample.duration / namespace(sample.counts).maximum(sample.counts.sum(), 1)
        return mean / 20, mean * 20


def require_one_type(model: Model, events: Any) -> None:
    """Refuse events of several types."""
    if (count := as_realisations(events)[0].n_types) > 1:
        raise InputError(
            f"{type(model).__name__} describes one stream of events, but these have {count} types. "
            "Leave out type= (--type), or pick one type with where= (--where)."
        )


def _compiled(method: Callable) -> Callable:
    """A method that calls a form's formula. On the host it compiles once and returns NumPy."""
    jitted = jax.jit(method)

    @functools.wraps(method)
    def call(self: Model, *arguments: Any) -> Array:
        if is_traced(self, arguments):
            return method(self, *arguments)
        with jax.ensure_compile_time_eval():
            return np.asarray(jitted(self.for_compiling(), *arguments))[()]

    return call


class DurationModel(Model):
    """Each duration is its expectation ψ times an independent error.

    A form gives `term`, and for its level, which is `to_level(ψ)`,

        level_i = omega + Σ_j term(x_(i−j), ε_(i−j), level_(i−j)) + the covariates' effect
    """

    omega: Parameter = parameter("real")
    alpha: Parameter = parameter("real")
    beta: Parameter = parameter("real")
    covariates: Covariates | None = None
    errors: Errors = None  # type: ignore[assignment]
    initial: Parameter = None
    order: tuple[int, int] = eqx.field(static=True, default=(1, 1))
    startup: str | None = eqx.field(static=True, default=None)
    time_of_day: TimeOfDay | None = eqx.field(static=True, default=None)
    n_types: int = eqx.field(static=True, init=False, default=1)
    labels: tuple[str, ...] | None = eqx.field(static=True, init=False, default=None)
    type_axes: ClassVar[int] = 0
    thins: ClassVar[bool] = False

    # The contract.

    logarithmic: ClassVar[bool] = False
    """Whether the level is log ψ. Otherwise it is ψ, unless the form gives `to_level`."""

    lagged: ClassVar[tuple[str, ...]] = ("alpha",)
    """The values that have an entry for each of the r lags. `beta` has one for each of the q."""

    nested: ClassVar[tuple[tuple[str, ...], ...]] = ()
    """Groups of values that give a simpler form at their starts. A fit is no worse than each."""

    ripple: ClassVar[float] = 0.02
    """Kinks in `term` make the log-likelihood ripple. A failed step to gain less ends a fit."""

    @abc.abstractmethod
    def term(self, duration: Array, error: Array, level: Array) -> Array:
        """What one earlier duration adds to the next level. It sees the values of its own lag.

        All three are single numbers: that duration, its ratio to its ψ, and its level.
        """

    def to_level(self, psi: Array) -> Array:
        """The function of ψ that the recursion moves."""
        return jnp.log(psi) if self.logarithmic else psi

    def from_level(self, level: Array) -> Array:
        """The inverse of `to_level`."""
        return jnp.exp(level) if self.logarithmic else level

    def shape_at_a_lag(self, field: str) -> tuple[int, ...]:
        """The shape of a value without its axis of lags."""
        return ()

    def in_regime(self, duration: Array) -> Self:
        """This model with the values that apply after a duration of this length."""
        return self

    # Arguments and checks.

    def __init__(
        self,
        omega: Any = None,
        alpha: Any = None,
        beta: Any = None,
        *,
        order: tuple[int, int] | None = None,
        errors: Any = "exponential",
        covariates: Covariates | None = None,
        startup: str | None = None,
        initial: Any = None,
        time_of_day: TimeOfDay | None = None,
        **values: Any,
    ) -> None:
        own, common = self._own_fields(), {"omega": omega, "alpha": alpha, "beta": beta}
        for name in values.keys() - own.keys() - LAW_VALUES:
            known = [*own, *(x.name for x in dataclasses.fields(DurationModel) if x.init)]
            raise InputError(f"{type(self).__name__} takes no {name}. {options(name, known)}")
        for name, value in common.items():
            setattr(self, name, None if value is None else as_floats(value, name))
        for name, field in own.items():
            if (value := values.pop(name, field.default)) is dataclasses.MISSING:
                raise InputError(f"{type(self).__name__} needs {name}=.")
            setattr(self, name, field.metadata.get("converter", lambda x: x)(value))
        self.errors = as_errors(errors, **values)
        self._settle_order(order)
        self._settle_start(startup, initial)
        if not isinstance(time_of_day, TimeOfDay | None):
            raise InputError(f"time_of_day must come from hj.time_of_day, not be {time_of_day!r}.")
        if not isinstance(covariates, Covariates | None):
            raise InputError(
                "covariates must be hj.acd.Covariates(times, values) or "
                f"hj.acd.Covariates.per_duration(events, values), not this "
                f"{type(covariates).__name__}."
            )
        self.time_of_day, self.covariates = time_of_day, covariates
        self._settle_types(None, None)

    @classmethod
    def _own_fields(cls) -> dict[str, dataclasses.Field]:
        """Those that the form adds."""
        common = {field.name for field in dataclasses.fields(DurationModel)}
        return {x.name: x for x in dataclasses.fields(cls) if x.init and x.name not in common}

    def _settle_order(self, order: Any) -> None:
        def lags_in(*names: str) -> int:
            given = {x: getattr(self, x) for x in names if getattr(self, x) is not None}
            sizes = (-(-x.size // math.prod(self.shape_at_a_lag(k))) for k, x in given.items())
            return max(sizes, default=1)

        order = (lags_in(*self.lagged), lags_in("beta")) if order is None else order
        if np.shape(order) != (2,):
            raise InputError(f"order must be a pair (r, q), such as (1, 1), not {order!r}.")
        self.order = as_count(order[0], "order's r"), as_count(order[1], "order's q", 0)
        if max(self.order) > _MOST_LAGS:
            raise InputError(f"order is {self.order}, and the limit is {_MOST_LAGS} lags.")
        if self.beta is None and not self.order[1]:
            self.beta = np.zeros(self.own_shape("beta"))
        for name in (*self.lagged, "beta"):
            value, shape = getattr(self, name), self.shape_at_a_lag(name)
            if value is not None and value.size == math.prod(shape):
                setattr(self, name, value.reshape(shape))

    def _settle_start(self, startup: Any, initial: Any) -> None:
        if isinstance(initial, FittedStart):
            startup, initial = startup or "fitted", initial.psi
        if startup is not None:
            require_choice("startup", startup, STARTUPS)
        if initial is not None and startup not in (None, "mean", "fitted"):
            raise InputError(f"startup={startup!r} sets the first ψ itself. Drop it, or initial.")
        if not (initial is None or is_traced(initial) or as_number(initial, "initial") > 0):
            raise InputError(f"initial must be a positive duration, not {initial!r}.")
        initial = None if initial is None else as_floats(initial, "initial")
        self.startup = startup
        self.initial = FittedStart(initial) if startup == "fitted" else initial

    @property
    def _given_first(self) -> Array | None:
        return self.initial.psi if self.startup == "fitted" else self.initial

    def _lags_of(self, field: str) -> int:
        return self.order[1] if field == "beta" else self.order[0] if field in self.lagged else 1

    def own_shape(self, field: str) -> tuple[int, ...]:
        size = self._lags_of(field)
        return (size,) * (size != 1) + self.shape_at_a_lag(field)

    @property
    def title(self) -> str:
        rule = self.startup or ("stationary" if self.initial is None else "given")
        words = [*map(str, self.order), f"{self.errors.name} errors", f"{rule} start-up"]
        words += ["time of day"] * (self.time_of_day is not None)
        words += ["covariates"] * (self.covariates is not None)
        return f"{type(self).__name__}({', '.join(words)})"

    def check(self) -> None:
        super().check()
        self.errors.check()

    def check_events(self, realisations: Sequence[Events]) -> None:
        require_one_type(self, realisations)
        if self.covariates is not None:
            self.covariates.check_events(realisations)

    def realisations(self, events: Any) -> list[Events]:
        require_one_type(self, events)
        items = super().realisations(events)
        self.check_start()
        return items

    @property
    def can_start(self) -> bool:
        return self.initial is not None or is_traced(self) or bool(self.typical_duration > 0)

    def check_start(self) -> None:
        """Refuse a complete model whose rule gives no first ψ."""
        if self.initial is None and self.startup == "mean":
            raise InputError('Only a fit can apply startup="mean". Give initial=, the first ψ.')
        if not self.can_start:
            raise InputError(
                f"The {self.startup or 'stationary'} start-up rule gives no positive ψ: the "
                "weights must sum to less than 1, and omega be large enough. Give initial=, the "
                "first ψ."
            )

    # The recursion.

    def _at_lag(self, lag: int) -> Self:
        """This model with each weight replaced by its entry for one lag, counted from 0."""

        def entry(name: str) -> Array:
            value, size = getattr(self, name), self._lags_of(name)
            if lag >= size:
                return jnp.zeros(value.shape[size != 1 :])
            return value if size == 1 else value[lag]

        return self.rebuilt(**{name: entry(name) for name in (*self.lagged, "beta")})

    def next_level(self, durations: Sequence[Array], expected: Sequence[Array]) -> Array:
        """The level that follows these durations and their ψ, newest first, without covariates."""
        model, rows = self.in_regime(durations[0]), enumerate(zip(durations, expected, strict=True))
        terms = (model._at_lag(j).term(x, x / psi, self.to_level(psi)) for j, (x, psi) in rows)
        return model.omega + add_up(terms)

    def _steady(self, level: Array, error: Array | float) -> Array:
        """The next level, if all the latest rows have this one and this error."""
        psi, lags = self.from_level(level), max(self.order)
        found = self.next_level([psi * error] * lags, [psi] * lags)
        return found if self.covariates is None else found + self.covariates.mean_effect

    def _slope(self, level: Array, error: Array | float) -> Array:
        return jax.jvp(lambda x: self._steady(x, error), (level,), (jnp.ones_like(level),))[1]

    def first_expected(self) -> Array:
        """The first ψ of a realisation; NaN if the start-up rule gives none."""
        if (first := self._given_first) is not None:
            return jnp.asarray(first)
        if self.startup == "floor":
            model = self.in_regime(jnp.zeros(()))
            room = 1 - model.beta.sum()
            return self.from_level(model.omega / jnp.where(room > 0, room, jnp.nan))

        def newton(level: Array, _: None) -> tuple[Array, Array]:
            room = 1 - self._slope(level, 1.0)
            return level + (self._steady(level, 1.0) - level) / jnp.where(room > 0, room, 1.0), room

        # One step is exact, unless the weights have regimes or the term is curved in the level.
        level, rooms = lax.scan(
            newton, self.to_level(jnp.asarray(self._first_guess, float)), length=8
        )
        return self.from_level(jnp.where(rooms[0] > 0, level, jnp.nan))

    @property
    def _first_guess(self) -> float:
        """Where the search for the stationary ψ begins."""
        return 1.0

    @property
    def typical_duration(self) -> Array:
        """The first ψ."""
        first = self._first_by_rule() if self._given_first is None else self._given_first
        return namespace(first).asarray(first)

    @_compiled
    def _first_by_rule(self) -> Array:
        return self.first_expected()

    @property
    def persistence(self) -> Array:
        """How much of a shock to the level is left after one more event, on average over ε.

        Below 1, the durations are stationary.
        """
        require_complete(self)
        return abs(self._mean_slope())

    @_compiled
    def _mean_slope(self) -> Array:
        errors = np.exp(np.sinh(_LOG_ERRORS))
        inside = lax.stop_gradient(self.errors.log_density(errors)) > -200
        logs = self.errors.log_density(jnp.where(inside, errors, 1.0))
        weights = jnp.where(inside, jnp.exp(logs), 0.0) * errors * np.cosh(_LOG_ERRORS)
        weights /= weights.sum()
        level = self.to_level(jnp.ones(()) if self.initial is None else self.first_expected())
        # With a mean of exactly 1, the sum is exact for a slope that is linear in the error.
        return weights @ jax.vmap(self._slope, (None, 0))(level, errors / (weights @ errors))

    @property
    def branching_matrix(self) -> Array:
        """No event has a parent, so this holds the persistence, which plays the same part."""
        return self.persistence.reshape(1, 1)

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        return {"persistence": self.persistence}

    def instability(self, horizon: float) -> list[str]:
        if self.persistence < 1:
            return []
        return [
            f"The persistence is {self.persistence:.4g}, 1 or more: the fitted durations are not "
            "stationary and have no mean. A daily pattern can also cause this; remove it with "
            "time_of_day= (--baseline time-of-day). To impose a value under 1, pass "
            "stationary=True (--stationary)."
        ]

    # Starts for a fit.

    @_compiled
    def _balancing_omega(self, mean: Array) -> Array:
        """The omega under which exponential errors keep ψ at about this mean duration."""
        level, model = self.to_level(mean), self.rebuilt(omega=jnp.zeros(self.own_shape("omega")))
        return level - jax.vmap(model._steady, (None, 0))(level, _USUAL_ERRORS).mean()

    @_compiled
    def _alpha_unit(self, mean: Array) -> Array:
        """The multiple of this alpha at which an error that is larger by d raises log ψ by d."""
        level, wanted = jax.jvp(self.to_level, (mean,), (mean,))
        found = self._steady(level, 1.5) - self._steady(level, 0.5)
        return jnp.where(found != 0, wanted / found, 1.0)

    def completed(self, sample: Sample) -> Self:
        xp = namespace(sample.counts)
        if xp is np:
            require_distinct(sample)
        pattern = self.time_of_day
        length: Array | float = sample.duration
        if pattern is not None:
            length = (pattern.integral(sample.ends) - pattern.integral(sample.starts)).sum()
        mean = length / xp.maximum(sample.counts.sum(), 1)

        def start(name: str, entry: Entry) -> Array:
            if entry.value is not None:
                return namespace(entry.value).asarray(entry.value)
            value = entry.start(mean if entry.spec.time else 1.0)
            return namespace(value).full(entry.own_shape, value, float)

        model = map_entries(start, self).rebuilt(errors=self.errors.completed())
        usual = model.with_weights(0.1, 0.8, mean)
        missing = [name for name in (*self.lagged, "beta") if getattr(self, name) is None]
        model = model.rebuilt(**{name: getattr(usual, name) for name in missing})
        model = model._balanced(mean) if self.omega is None else model
        model = model.rebuilt(n_types=1, labels=sample.labels)
        if self.startup == "mean" or (self.startup is None and self.initial is None):
            return model.rebuilt(startup="mean", initial=xp.asarray(mean))
        return model

    def _balanced(self, mean: Array) -> Self:
        omega = self._balancing_omega(mean)
        return self.rebuilt(omega=namespace(omega).full(self.own_shape("omega"), omega))

    def with_weights(self, alpha: float, beta: float, mean: Array) -> Self:
        """This model with weight at the first lag alone, and about this mean duration."""

        def at_first_lag(name: str, total: float) -> Array:
            values = np.zeros((self._lags_of(name), *self.shape_at_a_lag(name)))
            values[:1] = total
            return values.reshape(self.own_shape(name))

        totals = dict.fromkeys(self.lagged, 0.0) | {"alpha": 1.0, "beta": beta}
        model = self.rebuilt(**{name: at_first_lag(name, x) for name, x in totals.items()})
        if self.covariates is not None:
            model = model.rebuilt(covariates=self.covariates.without_effect())
        weights = model.alpha * alpha * model._alpha_unit(mean)
        return model.rebuilt(alpha=namespace(weights).asarray(weights))._balanced(mean)

    def nested_models(self) -> list[tuple[Self, tuple[str, ...]]]:
        """A long memory and none; each lower order; and the simpler forms and laws inside."""
        (r, q), mean = self.order, self.typical_duration
        usual = self.with_weights(0.1, 0.8, mean)
        own = tuple(name for name in self._own_fields() if specs(type(self)).get(name))
        memories = [(0.02, 0.97), (0.1, 0.0)] if q else []
        found: list[Any] = [(self.with_weights(*x, mean), ("beta", *own)) for x in memories]
        orders = {(1, min(q, 1)), (max(r - 1, 1), q), (r, min(q, max(q - 1, 1)))}
        for lower in sorted(orders - {(r, q)}):
            held = [f"{name}[{j}]" for name in self.lagged for j in range(lower[0], r)]
            found.append((usual, (*held, *(f"beta[{j}]" for j in range(lower[1], q)))))
        found += [(usual, names) for names in (own, *self.nested) if names]
        if self.covariates is not None:
            found.append((usual, ("covariates.coefficients",)))
        for law, names in self.errors.nested_laws():
            found.append((usual.rebuilt(errors=law), tuple(f"errors.{x}" for x in names)))
        return found

    # How the log-likelihood is computed.

    def for_newton(self) -> Self:
        """The model whose derivatives guide a fit. A form with a cusp rounds it off there."""
        return self

    def recursion(self) -> FormRecursion:
        """The recursion of ψ, straight from the form's formula."""
        return unchecked(FormRecursion, form=self.rebuilt(errors=None, labels=None))

    def piece(self, receiver: Array | int) -> DurationPiece:
        return unchecked(FormPiece, recursion=self.recursion(), errors=self.errors)

    def _host_table(self, sample: Sample, times: Sequence[Array] | None = None) -> tuple:
        stamped = self.covariates is not None
        return host_table(sample, max(self.order), self.time_of_day, times, stamped)

    def _traced_table(self, events: Events, count: Array | int | None = None) -> tuple:
        stamped = self.covariates is not None
        return traced_table(events, max(self.order), self.time_of_day, count, stamped)

    def table(self, sample: Sample, receiver: int) -> DurationTable:
        return self._host_table(sample)[0]

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        table, places = self._host_table(sample, times)
        count = len(places.row)
        padded = Places(*(pad(x, bucket(count, 1024)) for x in places))
        return Queries(table, padded), lambda values: np.array(values)[:count]

    def traced_table(
        self, events: Events, count: Array | int, receiver: Array | int
    ) -> DurationTable:
        return self._traced_table(events, count)[0]

    def batch_width(self, history: bool) -> int:
        plain = not history and self.covariates is None and self.errors.stepwise
        return 64 if plain and len(flatten(self)) <= MOST_STEPWISE else 1

    def batch_curvature(self, pieces: Any, batch: Batch) -> Curvature:
        def table(model: DurationModel, path: Padded) -> DurationTable:
            return model.traced_table(path.with_padding(), path.lengths, 0)

        return pieces.batch_curvature(jax.vmap(table)(self, batch.paths))

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        table, place = self._traced_table(events)
        return piece_rows(self.piece(0), Queries(table, place(times)), what)[:, None]

    # A running process. It takes tied events for one.

    def state(self, events: Events, room: int = 256, count: Array | None = None) -> State:
        (events,) = self.realisations(events)
        times, lags = jnp.asarray(events.times), max(self.order)
        distinct = jnp.diff(times, prepend=-jnp.inf) > 0
        if count is not None:
            distinct &= jnp.arange(len(times)) < count
        times = jnp.sort(jnp.where(distinct, times, events.end))
        merged = events.replace(times=times, start=jnp.minimum(events.start, events.end))
        table, _ = self._traced_table(merged, distinct.sum())
        count = table.high[0]
        rows = count - jnp.arange(lags)
        durations = table.durations[0, jnp.maximum(rows - 1, 0)]
        levels = self.piece(0).levels(table)[0, jnp.maximum(rows, 0)]
        return State(jnp.asarray(events.end), table.waits[0, 1], durations, levels, count)

    def _waited(self, state: State, wait: Array) -> Array:
        if (pattern := self.time_of_day) is None:
            return state.waited + wait
        gained = pattern.integral(state.time + wait) - pattern.integral(state.time)
        brief = wait < 1e-9 * pattern.period  # then that difference has too few digits left
        return state.waited + jnp.where(brief, wait * self._speed(state, wait / 2), gained)

    def _speed(self, state: State, wait: Array) -> Array | float:
        return 1.0 if self.time_of_day is None else self.time_of_day.rate(state.time + wait)

    def rate(self, state: State, wait: Array) -> Array:
        hazard = self.piece(0).hazard(state.levels[0], self._waited(state, wait))
        return jnp.reshape(self._speed(state, wait) * hazard, 1)

    def mass(self, state: State, wait: Array) -> Array:
        waits = jnp.stack([state.waited, self._waited(state, wait)])
        return jnp.diff(self.errors.mass(waits * self.piece(0).recursion.rate(state.levels[0])))

    def closed_wait(self, state: State, mass: Array) -> Array | None:
        rate = self.piece(0).recursion.rate(state.levels[0])
        error = self.errors.reaching(self.errors.mass(state.waited * rate) + mass)
        if error is None or self.time_of_day is not None:
            return None
        return jnp.maximum(error / rate - state.waited, 0.0)

    @property
    def failure(self) -> str | None:
        """Why a simulation may have to stop."""
        if not isinstance(self.piece(0), FormPiece):
            return None
        return (
            f"On a simulated path of {self.title}, ψ became negative or overflowed, so the next "
            "duration has no distribution. Raise omega, lower the weights, or use a form in log ψ."
        )

    def ceiling(self, state: State, wait: Array) -> Array:
        if not self.errors.memoryless:
            raise InputError(
                f"Thinning needs a bound on the intensity, and {self.errors.name} errors have "
                "none. Leave out method=."
            )
        fastest = 1.0 if self.time_of_day is None else max(self.time_of_day.rates)
        return fastest * self.piece(0).recursion.rate(state.levels[:1])

    def elapse(self, state: State, wait: Array) -> State:
        return state._replace(time=state.time + wait, waited=self._waited(state, wait))

    def jump(self, state: State, type: Array | int = 0, mark: Array | None = None) -> State:
        recursion, moved = self.piece(0).recursion, state.waited > 0
        latest = jnp.where(moved, state.waited, 1.0)
        durations, count = jnp.append(latest, state.durations[:-1]), state.count + 1
        level = recursion.following(durations, state.levels, state.time)
        level = jnp.where(count < recursion.lags, state.levels[0], level)
        new = durations, jnp.append(level, state.levels[:-1]), count
        kept = (jnp.where(moved, *pair) for pair in zip(new, state[2:], strict=True))
        return State(state.time, jnp.zeros_like(state.waited), *kept)

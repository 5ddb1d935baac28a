"""What the linear and the logarithmic ACD models share."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.baselines.splines import TimeOfDay
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.likelihood.acd import DurationPiece, Recursion
from hawkes_jax.likelihood.durations import (
    DurationTable,
    Places,
    Queries,
    host_table,
    require_distinct,
    traced_table,
)
from hawkes_jax.likelihood.error_laws import Errors
from hawkes_jax.likelihood.piece import Batch, Curvature, piece_rows
from hawkes_jax.likelihood.scan import MOST_STEPWISE
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import (
    Array,
    Parameter,
    PyTree,
    as_count,
    as_floats,
    as_number,
    bucket,
    is_traced,
    namespace,
    pad,
)
from hawkes_jax.parameters import Entry, entries, flatten, map_entries, unchecked

STARTUPS = ("mean", "stationary", "floor")
_MOST_LAGS = 8


class State(NamedTuple):
    """A running process. Lags come newest first, and the newest row is the unfinished one."""

    time: Array
    waited: Array  # since the last event, in adjusted time
    durations: Array  # [lags] of the finished rows
    levels: Array  # [lags]
    count: PyTree  # finished rows


def require_one_type(model: Model, events: Any) -> None:
    """Refuse events of several types."""
    if (count := as_realisations(events)[0].n_types) > 1:
        raise InputError(
            f"{type(model).__name__} describes one stream of events, but these have {count} types. "
            "Leave out type= (--type), or pick one type with where= (--where)."
        )


class DurationModel(Model):
    """Each duration is its expectation ψ times an independent error."""

    omega: eqx.AbstractVar[Array]
    alpha: eqx.AbstractVar[Parameter]
    beta: eqx.AbstractVar[Parameter]
    errors: eqx.AbstractVar[Errors]
    initial: Parameter
    order: tuple[int, int] = eqx.field(static=True)
    startup: str | None = eqx.field(static=True)
    time_of_day: TimeOfDay | None = eqx.field(static=True)
    n_types: int = eqx.field(static=True, init=False)
    labels: tuple[str, ...] | None = eqx.field(static=True, init=False)
    type_axes: ClassVar[int] = 0
    thins: ClassVar[bool] = False

    def _settle(
        self, weights: tuple, order: Any, startup: Any, initial: Any, time_of_day: Any
    ) -> None:
        """Finish `__init__`, from (alpha, beta) and the options."""
        given = [None if x is None else as_floats(x, "alpha and beta") for x in weights]
        order = tuple(1 if x is None else x.size for x in given) if order is None else order
        if np.shape(order) != (2,):
            raise InputError(f"order must be a pair (r, q), such as (1, 1), not {order!r}.")
        self.order = as_count(order[0], "order's r"), as_count(order[1], "order's q", 0)
        if max(self.order) > _MOST_LAGS:
            raise InputError(f"order is {self.order}, and the limit is {_MOST_LAGS} lags.")
        given[1] = np.zeros(0) if given[1] is None and not self.order[1] else given[1]
        self.alpha, self.beta = (x if x is None or x.size != 1 else x.reshape(()) for x in given)
        if startup is not None:
            require_choice("startup", startup, STARTUPS)
        self.initial = None if initial is None else as_floats(initial, "initial")
        if initial is not None and startup not in (None, "mean"):
            raise InputError(f"startup={startup!r} sets the first ψ itself. Drop it, or initial.")
        if not (initial is None or is_traced(initial) or as_number(initial, "initial") > 0):
            raise InputError(f"initial must be a positive duration, not {initial!r}.")
        if not isinstance(time_of_day, TimeOfDay | None):
            raise InputError(f"time_of_day must come from hj.time_of_day, not be {time_of_day!r}.")
        self.startup, self.time_of_day = startup, time_of_day
        self._settle_types(None, None)

    def own_shape(self, field: str) -> tuple[int, ...]:
        size = {"alpha": self.order[0], "beta": self.order[1]}.get(field, 1)
        return () if size == 1 else (size,)

    @property
    @abc.abstractmethod
    def _form(self) -> int:
        """As in `Recursion`."""

    @property
    @abc.abstractmethod
    def persistence(self) -> Array:
        """How much of a shock to ψ is left after one more event. Below 1, it is stationary."""

    @abc.abstractmethod
    def _omega_for(self, mean: Array, alpha: float, beta: float) -> Array:
        """The omega that gives about this mean duration, with these sums of the weights."""

    @property
    def title(self) -> str:
        rule = self.startup or ("stationary" if self.initial is None else "given")
        words = [*map(str, self.order), f"{self.errors.name} errors", f"{rule} start-up"]
        words += ["time of day"] * (self.time_of_day is not None)
        return f"{type(self).__name__}({', '.join(words)})"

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
            "stationary and have no mean. A daily pattern has this effect too; see time_of_day= "
            "(--baseline time-of-day). stationary=True (--stationary) imposes a value under 1."
        ]

    def check_events(self, realisations: Sequence[Events]) -> None:
        require_one_type(self, realisations)

    def realisations(self, events: Any) -> list[Events]:
        require_one_type(self, events)
        items = super().realisations(events)
        self.check_start()
        return items

    @property
    def can_start(self) -> bool:
        return self.initial is not None or is_traced(self) or bool(self.piece(0).recursion.room > 0)

    def check_start(self) -> None:
        """Refuse a complete model whose rule gives no first ψ."""
        if self.initial is None and self.startup == "mean":
            raise InputError('Only a fit can apply startup="mean". Give initial=, the first ψ.')
        if not self.can_start:
            raise InputError(
                f"The weights are too large for the {self.startup or 'stationary'} start-up rule: "
                "their sum must be below 1. Give initial=, the first ψ."
            )

    def completed(self, sample: Sample) -> Self:
        xp = namespace(sample.counts)
        if xp is np:
            require_distinct(sample)
        pattern = self.time_of_day
        length: Array | float = sample.duration
        if pattern is not None:
            length = (pattern.integral(sample.ends) - pattern.integral(sample.starts)).sum()
        mean = length / xp.maximum(sample.counts.sum(), 1)
        usual, weights = self.with_weights(0.1, 0.8, mean), {}
        for name in ("alpha", "beta"):
            weights[name] = getattr(usual if getattr(self, name) is None else self, name)
        starts = weights | {"omega": self._omega_for(mean, *(x.sum() for x in weights.values()))}

        def start(name: str, entry: Entry) -> Array:
            value = starts.get(name, entry.spec.start) if entry.value is None else entry.value
            return namespace(value).asarray(value)

        model = map_entries(start, self).rebuilt(n_types=1, labels=sample.labels)
        if self.startup == "mean" or (self.startup is None and self.initial is None):
            return model.rebuilt(startup="mean", initial=xp.asarray(mean))
        return model

    def with_weights(self, alpha: float, beta: float, mean: Array) -> Self:
        """This model with weight at the first lag alone, and about this mean duration."""
        sums = {"alpha": alpha, "beta": beta if self.order[1] else 0.0}
        weights = {
            name: (total * (np.arange(size) == 0)).reshape(self.own_shape(name))
            for (name, total), size in zip(sums.items(), self.order, strict=True)
        }
        omega = self._omega_for(mean, *sums.values())
        return self.rebuilt(omega=namespace(omega).asarray(omega), **weights)

    @property
    def typical_duration(self) -> Array:
        """The first ψ."""
        recursion = self.piece(0).recursion
        first = 1 / recursion.rate(recursion.start) if self.initial is None else self.initial
        return namespace(first).asarray(first)

    def nested_models(self) -> list[tuple[Self, tuple[str, ...]]]:
        """A long memory and none; each lower order; and Weibull errors within the gamma."""
        (r, q), mean = self.order, self.typical_duration
        usual = self.with_weights(0.1, 0.8, mean)
        found: list[Any] = [
            (self.with_weights(*x, mean), ("beta",)) for x in [(0.02, 0.97), (0.1, 0.0)] if q
        ]
        orders = {(1, min(q, 1)), (max(r - 1, 1), q), (r, min(q, max(q - 1, 1)))}
        for lower in sorted(orders - {(r, q)}):
            held = [f"alpha[{j}]" for j in range(lower[0], r)]
            found.append((usual, (*held, *(f"beta[{j}]" for j in range(lower[1], q)))))
        if "errors.kappa" in entries(self):
            weibull = self.errors.rebuilt(kappa=np.ones(()), shape=np.ones(()))
            found.append((usual.rebuilt(errors=weibull), ("errors.kappa",)))
        return found

    def piece(self, receiver: Array | int) -> DurationPiece:
        fields = {name: getattr(self, name) for name in ("omega", "alpha", "beta", "initial")}
        recursion = unchecked(Recursion, **fields, form=self._form, floor=self.startup == "floor")
        return unchecked(DurationPiece, recursion=recursion, errors=self.errors)

    def table(self, sample: Sample, receiver: int) -> DurationTable:
        return host_table(sample, max(self.order), self.time_of_day)[0]

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        table, places = host_table(sample, max(self.order), self.time_of_day, times)
        count = len(places.row)
        padded = Places(*(pad(x, bucket(count, 1024)) for x in places))
        return Queries(table, padded), lambda values: np.array(values)[:count]

    def traced_table(
        self, events: Events, count: Array | int, receiver: Array | int
    ) -> DurationTable:
        return traced_table(events, max(self.order), self.time_of_day, count)[0]

    def batch_width(self, history: bool) -> int:
        return 1 if history or len(flatten(self)) > MOST_STEPWISE else 64

    def batch_curvature(self, pieces: Any, batch: Batch) -> Curvature:
        def table(model: DurationModel, path: Padded) -> DurationTable:
            return model.traced_table(path.with_padding(), path.lengths, 0)

        return pieces.batch_curvature(jax.vmap(table)(self, batch.paths))

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        table, place = traced_table(events, max(self.order), self.time_of_day)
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
        table, _ = traced_table(merged, lags, self.time_of_day, distinct.sum())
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
        level = recursion.following(durations, state.levels)
        level = jnp.where(count < recursion.lags, state.levels[0], level)
        new = durations, jnp.append(level, state.levels[:-1]), count
        kept = (jnp.where(moved, *pair) for pair in zip(new, state[2:], strict=True))
        return State(state.time, jnp.zeros_like(state.waited), *kept)

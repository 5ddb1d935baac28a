"""What Poisson and Hawkes models share: an intensity that is a baseline plus kernels."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.events import tables
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Part, Past
from hawkes_jax.models.base import Model
from hawkes_jax.models.baselines.base import Baseline
from hawkes_jax.models.receiver import Receiver
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.parameters import (
    Entry,
    for_types,
    map_entries,
    parameter,
    require_complete,
    unchecked,
)


class State(NamedTuple):
    """A running linear process: the time, its window's start, and each part's memory."""

    time: Array
    start: Array
    memories: tuple


class LinearModel(Model):
    """A model whose intensity is linear in its kernels' amplitudes."""

    baseline: Any = parameter("nonnegative", time=-1)

    def _set_baseline(self, baseline: Any) -> None:
        given = baseline is None or isinstance(baseline, Baseline)
        self.baseline = baseline if given else as_floats(baseline, "baseline")

    @property
    def mark_effect(self) -> Any:
        """How marks scale an event's offspring; None if they do not."""
        return None

    def check_events(self, realisations: Sequence[Events]) -> None:
        windows = [(events.start, events.end) for events in realisations]
        if isinstance(self.baseline, Baseline) and not is_traced(windows):
            self.baseline.check_window(float(np.min(windows)), float(np.max(windows)))

    @property
    def branching_matrix(self) -> Array:
        require_complete(self)
        return sum((part.total for part in self.parts), np.zeros((self.n_types, self.n_types)))

    @property
    def mean_rate(self) -> Array:
        """The stationary number of events per unit of time: [M], or a scalar for one type.

        It is infinite if the branching ratio is 1 or more.

        Example:
            >>> float(hj.Hawkes(baseline=1.0, kernel=hj.Exponential(0.5, 2.0)).mean_rate)
            2.0
        """
        if isinstance(self.baseline, Baseline):
            raise InputError(
                f"With a {type(self.baseline).__name__} baseline there is no stationary rate. "
                "Use the compensator, or a constant baseline."
            )
        xp, stable = namespace(self), self.branching_ratio < 1
        system = xp.eye(self.n_types) - xp.where(stable, self.branching_matrix, 0.0)
        baseline = xp.broadcast_to(self.baseline, (self.n_types,))
        rates = baseline / system[0] if self.n_types == 1 else xp.linalg.solve(system, baseline)
        return xp.where(stable, rates, xp.inf).reshape(-1 if self.n_types > 1 else ())[()]

    def derived(self) -> dict[str, Array]:
        found = super().derived() if self.parts else {}
        if not isinstance(self.baseline, Baseline):
            found["mean_rate"] = self.mean_rate
        for prefix, part in self.named_parts.items():
            found |= {prefix + name: value for name, value in part.derived().items()}
        return found

    def completed(self, sample: Sample) -> Self:
        n_types, parts = sample.n_types, self.parts
        rates = sample.counts / sample.duration
        background = rates if n_types > 1 else rates[0]
        names = list(self.named_parts)

        def start(name: str, entry: Entry) -> Array:
            if entry.value is not None:
                return entry.value
            owner, own = entry.owner, entry.owner.own_shape(entry.field)
            # Equal parts would get equal gradients and never separate, so start a decade apart.
            rank = next((k for k, prefix in enumerate(names) if name.startswith(prefix)), 0)
            scale = 10.0**rank / rates.sum()
            value = entry.spec.start * scale**entry.spec.time
            if owner is self:
                value = background
            elif isinstance(owner, Baseline):
                value = owner.starts(background, sample).get(entry.field, value)
            elif isinstance(owner, Part) and entry.field == owner.amplitude:
                value = owner.amplitude_for(0.5 / (n_types * len(parts)), scale)
            return np.array(
                np.broadcast_to(value, entry.full_shape(n_types) if n_types > 1 else own)
            )

        return map_entries(start, self).rebuilt(n_types=n_types, labels=sample.labels)

    def piece(self, receiver: Array) -> Receiver:
        row = for_types(self, self.n_types, receiver)
        return unchecked(
            Receiver,
            baseline=row.baseline,
            parts=row.parts,
            marks=row.mark_effect,
            initial_intensity=getattr(row, "initial_intensity", None),
            index=namespace(receiver).asarray(receiver),
        )

    def table(self, sample: Sample, receiver: int) -> tables.Table:
        return tables.own_table(sample, receiver, self.mark_effect is not None)

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        table = tables.query_table(sample, times, self.mark_effect is not None)
        return table, functools.partial(tables.filled_rows, table)

    def traced_log_likelihood(self, events: Events) -> Array:
        marks = self.mark_effect is not None
        if self.n_types == 1:
            total = self.piece(0).log_likelihood(tables.traced_chain(events, marks))
        else:

            def share(arguments: tuple) -> Array:
                receiver, before, times, count, first = arguments
                end = jnp.where(first, events.end, events.start)
                table = tables.traced_slots(events, before, times, count, end, self.n_types, marks)
                piece, used = self.piece(receiver), first | (count > 0)
                return lax.cond(used, lambda: piece.log_likelihood(table), lambda: jnp.zeros(()))

            total = lax.map(share, tables.traced_shares(events, self.n_types)).sum()
        valid = ~jnp.isnan(events.times[:1]).any()
        if events.codes is not None:
            valid &= jnp.all((events.codes >= 0) & (events.codes < self.n_types))
        return total * jnp.where(valid, 1.0, jnp.nan)

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        count, marks = len(times), self.mark_effect is not None
        before = jnp.searchsorted(jnp.asarray(events.times), times)
        table = tables.traced_slots(events, before, times, count, events.end, self.n_types, marks)
        rows = lax.map(lambda i: getattr(self.piece(i), what)(table), jnp.arange(self.n_types))
        return jnp.where(jnp.isnan(events.times[:1]).any(), jnp.nan, rows[:, 0, :count].T)

    @property
    def _spread_parts(self) -> list[Part]:
        return [jax.tree.map(jnp.asarray, for_types(part, self.n_types)) for part in self.parts]

    def _amount(self, marks: Array, shape: tuple[int, ...]) -> Array:
        return jnp.ones(shape) if self.mark_effect is None else self.mark_effect.amount(marks)

    def _total(self, state: State, wait: Array, method: str, of_background: Callable) -> Array:
        background = jax.vmap(lambda i: of_background(self.piece(i).background))
        pairs = zip(self._spread_parts, state.memories, strict=True)
        excited = sum(getattr(part, method)(memory, wait) for part, memory in pairs)
        return background(jnp.arange(self.n_types)) + excited

    def state(self, events: Events) -> State:
        (events,) = self.realisations(events)
        amounts = self._amount(events.marks, events.times.shape)
        past = Past(jnp.asarray(events.end - events.times), jnp.asarray(events.types), amounts)
        memories = tuple(part.recall(past) for part in self._spread_parts)
        return State(jnp.asarray(events.end), jnp.asarray(events.start), memories)

    def rate(self, state: State, wait: Array) -> Array:
        time, start, _ = state
        return self._total(state, wait, "excitation", lambda b: b.rate(time + wait, start))

    def mass(self, state: State, wait: Array) -> Array:
        time, start, _ = state
        return self._total(
            state,
            wait,
            "pending",
            lambda b: b.integral(time + wait, start) - b.integral(time, start),
        )

    def ceiling(self, state: State, wait: Array) -> Array:
        time, start, _ = state
        return self._total(state, wait, "ceiling", lambda b: b.ceiling(time, wait, start))

    def elapse(self, state: State, wait: Array) -> State:
        pairs = zip(self._spread_parts, state.memories, strict=True)
        return State(state.time + wait, state.start, tuple(p.age(x, wait) for p, x in pairs))

    def jump(self, state: State, type: Array = 0, mark: Array = None) -> State:
        pairs, amount = zip(self._spread_parts, state.memories, strict=True), self._amount(mark, ())
        return state._replace(memories=tuple(p.remember(x, type, amount) for p, x in pairs))

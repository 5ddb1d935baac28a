"""What models share whose predictor is a baseline plus kernels."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation, Part, Past
from hawkes_jax.kernels.exponential import Exponential
from hawkes_jax.likelihood.linear import Receiver
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_floats, is_traced, namespace
from hawkes_jax.numerics.modules import is_ours
from hawkes_jax.parameters import Entry, for_types, map_entries, parameter, unchecked


class State(NamedTuple):
    """A running process: the time, its window's start, and each part's memory."""

    time: Array
    start: Array
    memories: tuple


def as_kernel(kernel: Any) -> Excitation:
    """The argument `kernel=` of a model."""
    if not isinstance(kernel, Excitation | None):
        raise InputError(f"kernel must be a kernel such as hj.Exponential(), not {kernel!r}.")
    return Exponential() if kernel is None else kernel


def has_own_baseline(model: Any) -> bool:
    """Whether a user wrote its baseline, so that nothing is known of that formula."""
    baseline = getattr(model, "baseline", None)
    return isinstance(baseline, Baseline) and not is_ours(type(baseline))


class AdditiveModel(Model):
    """A model whose predictor is linear in its kernels' amplitudes."""

    baseline: Any = parameter("nonnegative", time=-1)
    starting_children: ClassVar[float] = 0.5

    def _set_baseline(self, baseline: Any) -> None:
        given = baseline is None or isinstance(baseline, Baseline)
        self.baseline = baseline if given else as_floats(baseline, "baseline")

    @property
    def thins(self) -> bool:
        return not isinstance(self.baseline, Baseline) or self.baseline.has_ceiling

    def check_events(self, realisations: Sequence[Events]) -> None:
        windows = [(events.start, events.end) for events in realisations]
        if isinstance(self.baseline, Baseline) and not is_traced(windows):
            self.baseline.check_window(float(np.min(windows)), float(np.max(windows)))
        if self.mark_effect is not None and any(x.marks is None and len(x) for x in realisations):
            raise InputError(
                "The model scales offspring by marks, but the events have none. "
                "Give them marks= (--mark), or leave the marks out of the model."
            )
        self.verify()

    def _out_of_range(self, sample: Sample) -> list[str]:
        found = super()._out_of_range(sample)
        if isinstance(self.baseline, Baseline) and not is_traced(self):
            found += self.baseline.accuracy_warnings(sample.starts, sample.ends)
        return found

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        found = super().derived(horizon) if self.parts else {}
        for prefix, part in self.named_parts.items():
            found |= {prefix + name: value for name, value in part.derived().items()}
        return found

    def _background_for(self, rates: Array) -> Array:
        """The predictor that gives these intensities."""
        return rates

    def _starting_rate(self, sample: Sample, rates: Array) -> Array | float:
        """One over the time scale at which the kernel starts."""
        return rates.sum()

    def completed(self, sample: Sample) -> Self:
        n_types, names = sample.n_types, list(self.named_parts)
        rates = sample.counts / sample.duration
        xp = namespace(rates)
        background = self._background_for(rates if n_types > 1 else rates[0])
        pace = self._starting_rate(sample, rates)

        def start(name: str, entry: Entry) -> Array:
            if entry.value is not None:
                return entry.value
            owner, own = entry.owner, entry.own_shape
            # Equal parts would get equal gradients and never separate, so start a decade apart.
            rank = next((k for k, prefix in enumerate(names) if name.startswith(prefix)), 0)
            scale = 10.0**rank / pace
            value = entry.start(scale)
            if owner is self:
                value = background
            elif isinstance(owner, Baseline):
                value = owner.starts(abs(background), sample).get(entry.field, value)
            elif isinstance(owner, Part) and entry.field == owner.amplitude:
                value = owner.amplitude_for(self.starting_children / (n_types * len(names)), scale)
            shape = entry.full_shape(n_types) if n_types > 1 else own
            return xp.full(shape, value, float)

        return map_entries(start, self).rebuilt(n_types=n_types, labels=sample.labels)

    def piece(self, receiver: Array | int) -> Receiver:
        row = for_types(self, self.n_types, receiver)
        return unchecked(
            Receiver,
            baseline=row.baseline,
            parts=row.parts,
            marks=None if row.mark_effect is None else row.mark_effect.rebuilt(law=None),
            initial_intensity=getattr(row, "initial_intensity", None),
            index=namespace(receiver).asarray(receiver),
            exact=self.exact,
        )

    @abc.abstractmethod
    def _traced_total(self, events: Events, count: Array | int) -> Array:
        """The log-likelihood of traced events that are taken to be valid."""

    @abc.abstractmethod
    def _traced_queries(self, events: Events, times: Array) -> tuple[Any, Array | slice]:
        """A table of one chunk, and its rows that are at these sorted times."""

    def traced_log_likelihood(self, events: Events, count: Array | None = None) -> Array:
        valid = ~jnp.isnan(events.times[:1]).any()
        if events.codes is not None:
            valid &= jnp.all((events.codes >= 0) & (events.codes < self.n_types))
        used = len(events) if count is None else count
        return self._traced_total(events, used) * jnp.where(valid, 1.0, jnp.nan)

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        table, places = self._traced_queries(events, times)
        rows = lax.map(lambda i: getattr(self.piece(i), what)(table), jnp.arange(self.n_types))
        return jnp.where(jnp.isnan(events.times[:1]).any(), jnp.nan, rows[:, 0, places].T)

    # A running process.

    @property
    def spread_parts(self) -> list[Part]:
        """The parts, with every parameter as [M, M]."""
        return [jax.tree.map(jnp.asarray, for_types(part, self.n_types)) for part in self.parts]

    def amounts(self, marks: Array | None, shape: tuple[int, ...]) -> Array:
        """By how much events with these marks excite."""
        if self.mark_effect is None or 0 in shape:
            return jnp.ones(shape)
        if marks is None:
            raise InputError("The model scales offspring by marks, so each event needs one.")
        return self.mark_effect.amount(marks)

    def of_backgrounds(self, function: Callable[[Baseline], Array]) -> Array:
        """[M] `function` of each type's background."""
        return jax.vmap(lambda i: function(self.piece(i).background))(jnp.arange(self.n_types))

    def _of_memories(self, state: State, wait: Array, method: str) -> Array | float:
        pairs = zip(self.spread_parts, state.memories, strict=True)
        return sum(getattr(part, method)(memory, wait) for part, memory in pairs)

    @property
    def reach(self) -> float:
        return max((part.reach for part in self.parts), default=0.0)

    def state(self, events: Events, room: int = 256, count: Array | None = None) -> State:
        (events,) = self.realisations(events)
        amounts = self.amounts(events.marks, events.times.shape)
        if count is not None:
            amounts = jnp.where(jnp.arange(len(events)) < count, amounts, 0.0)
        past = Past(jnp.asarray(events.end - events.times), jnp.asarray(events.types), amounts)
        memories = tuple(part.recall(past, room) for part in self.spread_parts)
        return State(jnp.asarray(events.end), jnp.asarray(events.start), memories)

    def predictor(self, state: State, wait: Array) -> Array:
        """[M] baseline plus kernels after `wait`."""
        background = self.of_backgrounds(lambda b: b.rate(state.time + wait, state.start))
        return background + self._of_memories(state, wait, "excitation")

    def predictor_ceiling(self, state: State, wait: Array) -> Array:
        """[M] upper bound on that during the wait."""
        background = self.of_backgrounds(lambda b: b.ceiling(state.time, wait, state.start))
        return background + self._of_memories(state, wait, "ceiling")

    def elapse(self, state: State, wait: Array) -> State:
        pairs = zip(self.spread_parts, state.memories, strict=True)
        return State(state.time + wait, state.start, tuple(p.age(x, wait) for p, x in pairs))

    def jump(self, state: State, type: Array | int = 0, mark: Array | None = None) -> State:
        pairs, amount = zip(self.spread_parts, state.memories, strict=True), self.amounts(mark, ())
        return state._replace(memories=tuple(p.remember(x, type, amount) for p, x in pairs))

    def forgot(self, state: State) -> Array:
        pairs = zip(self.parts, state.memories, strict=True)
        return jnp.any(jnp.array([False, *(part.forgot(memory) for part, memory in pairs)]))

    def draw_marks(self, levels: Array) -> Array | None:
        """Marks from uniform numbers, whatever the state; None if the model has no marks."""
        return None if self.mark_effect is None else self.mark_effect.complete_law.quantile(levels)

    def law_of_next_mark(self, state: State, type: Array | int) -> Any:
        return None if self.mark_effect is None else self.mark_effect.complete_law

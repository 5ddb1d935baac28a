"""The linear models: the Poisson process and the Hawkes process."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation, Part
from hawkes_jax.likelihood import batched, chunks
from hawkes_jax.likelihood.piece import Batch, Curvature, truncation_error
from hawkes_jax.models.additive import AdditiveModel, State, as_kernel
from hawkes_jax.models.marks import Marks
from hawkes_jax.numerics.arrays import Array, Parameter, as_floats, is_traced, namespace
from hawkes_jax.numerics.special import spectral_radius
from hawkes_jax.numerics.xla import tiny_jit
from hawkes_jax.parameters import Entry, for_types, map_entries, parameter, require_complete

# --------------------------------------------------------------------------------------------------
# What Poisson and Hawkes models share: an intensity that is the predictor itself.


@tiny_jit
def _integrals(parts: tuple, lag: Array) -> list[Array]:
    return [part.integral(lag) for part in parts]


class LinearModel(AdditiveModel):
    """A model in which every event is an immigrant or the child of one earlier event."""

    branches: ClassVar[bool] = True

    def _children(self, masses: list[Array]) -> Array:
        require_complete(self)
        total = sum(masses, np.zeros((self.n_types, self.n_types)))
        if self.mark_effect is None:
            return total
        return total * namespace(self).where(total == 0, 1.0, self.mark_effect.mean_amount)

    @property
    def branching_matrix(self) -> Array:
        require_complete(self)
        return self._children([part.total for part in self.parts])

    def branching_ratio_within(self, horizon: Any) -> Array:
        """The branching ratio, counting only children born within `horizon` of their parent.

        It is finite even for a power law with p ≤ 1.

        Example:
            >>> model = hj.Hawkes(1.0, hj.PowerLaw.raw(k=0.1, c=1.0, p=1.0))
            >>> float(model.branching_ratio), round(float(model.branching_ratio_within(9.0)), 4)
            (inf, 0.2303)
        """
        require_complete(self)
        masses = _integrals(self.parts, as_floats(horizon, "horizon"))
        return spectral_radius(self._children([*map(namespace(masses).asarray, masses)]))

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

    def exponentials(self) -> tuple[Array, Array, Array] | None:
        plain = self.mark_effect is None and getattr(self, "initial_intensity", None) is None
        relaxes = all(part.relaxes for part in self.parts)
        if isinstance(self.baseline, Baseline) or not (plain and relaxes):
            return None
        spread: Any = for_types(self, self.n_types)
        xp, shape = namespace(self), (len(self.parts), self.n_types, self.n_types)
        weights, decays = (
            xp.asarray([getattr(part, name) for part in spread.parts]).reshape(shape)
            for name in ("weight", "relaxation")
        )
        return spread.baseline, weights, decays

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        found = super().derived(horizon)
        first = {name: found.pop(name) for name in list(found)[:1]}
        if self.mark_effect is not None or not self.finite_state:
            first["branching_ratio_in_window"] = self.branching_ratio_within(horizon)
        if not isinstance(self.baseline, Baseline):
            first["mean_rate"] = self.mean_rate
        return first | found

    def with_least_baseline(self, rate: float) -> Self:
        def lifted(name: str, entry: Entry) -> Array:
            level = name in ("baseline", "baseline.levels")
            return np.maximum(entry.value, rate) if level else entry.value

        return map_entries(lifted, self)

    def inexact(self, sample: Sample) -> list[str]:
        found = super().inexact(sample)
        if self.exact or is_traced(self) or not any(part.truncated for part in self.parts):
            return found
        # Above a baseline of any size, the error of the sums is lost in the logarithm.
        lowest, times = self.baseline, sample.times[:: len(sample.times) // 256 + 1]
        if isinstance(self.baseline, Baseline):
            lowest = self.of_backgrounds(lambda b: b.rate(times, sample.starts[0]))
            lowest = np.nanmin(lowest, 1, initial=np.inf)
        faint = np.flatnonzero(1e4 * np.asarray(lowest) * sample.duration < sample.counts)
        if (error := sum(truncation_error(self, sample, k) for k in faint.tolist())) > 1e-6:
            found.append(
                f"The log-likelihood is off by about {error:.1g}: the baseline is so low that the "
                "kernel's far tail, which its fast sums leave out, matters at some events. Use "
                "exact=True (--exact), or a higher baseline."
            )
        return found

    def instability(self, horizon: float) -> list[str]:
        found = super().instability(horizon)
        if (
            found
            and (within := self.branching_ratio_within(horizon)) < 0.999 * self.branching_ratio
        ):
            found[0] += f" Within the length of the window the ratio is {within:.4g}."
        return found

    def table(self, sample: Sample, receiver: int) -> chunks.Table:
        return chunks.own_table(sample, receiver, self.mark_effect is not None)

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        table = chunks.query_table(sample, times, self.mark_effect is not None)
        return table, functools.partial(chunks.filled_rows, table)

    def traced_table(
        self, events: Events, count: Array | int, receiver: Array | int
    ) -> chunks.Table:
        if self.n_types == 1:
            return chunks.traced_chain(events, self.mark_effect is not None, count)
        return chunks.traced_own(
            events, self.n_types, self.mark_effect is not None, count, receiver
        )

    def batch_width(self, history: bool) -> int:
        return batched.width(self.piece(0), self.n_types)

    def batch_curvature(self, pieces: Any, batch: Batch) -> Curvature:
        return Curvature(*batched.derivatives(pieces, batch, 2))

    def batch_gradient(self, pieces: Any, batch: Batch) -> tuple[Array, ...]:
        return batched.derivatives(pieces, batch, 1)

    def batch_probe(self, pieces: Any, batch: Batch, decays: Array) -> tuple[Any, Array]:
        return batched.probe(pieces, batch, decays)

    def _traced_total(self, events: Events, count: Array | int) -> Array:
        marks = self.mark_effect is not None
        if self.n_types == 1:
            return self.piece(0).log_likelihood(self.traced_table(events, count, 0))

        def share(arguments: tuple) -> Array:
            receiver, before, times, count, first = arguments
            end = jnp.where(first, events.end, events.start)
            table = chunks.traced_slots(events, before, times, count, end, self.n_types, marks)
            piece, used = self.piece(receiver), first | (count > 0)
            return lax.cond(used, lambda: piece.log_likelihood(table), lambda: jnp.zeros(()))

        return lax.map(share, chunks.traced_shares(events, self.n_types, count)).sum()

    def _traced_queries(self, events: Events, times: Array) -> tuple[Any, Array | slice]:
        count, marks = len(times), self.mark_effect is not None
        before = jnp.searchsorted(jnp.asarray(events.times), times)
        table = chunks.traced_slots(events, before, times, count, events.end, self.n_types, marks)
        return table, slice(count)

    def rate(self, state: State, wait: Array) -> Array:
        return self.predictor(state, wait)

    def ceiling(self, state: State, wait: Array) -> Array:
        return self.predictor_ceiling(state, wait)

    def mass(self, state: State, wait: Array) -> Array:
        time, start, _ = state
        spent = self.of_backgrounds(lambda b: b.gained(time, wait, start))
        return spent + self._of_memories(state, wait, "pending")


# --------------------------------------------------------------------------------------------------
# The Poisson process.


class Poisson(LinearModel):
    """Events that trigger nothing: λ(t) = baseline.

    Args:
        baseline: Events per unit of time: a number, [M], or a moving baseline. Left out, it is
            fitted.
        n_types: The number of types, where no shape shows it.
        labels: The names of the types.

    Example:
        >>> round(float(hj.Poisson(baseline=0.7).log_likelihood(hj.Events([1.0], end=2.0))), 4)
        -1.7567
    """

    def __init__(
        self,
        baseline: Any = None,
        *,
        n_types: int | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        self._set_baseline(baseline)
        self._settle_types(n_types, labels)


# --------------------------------------------------------------------------------------------------
# The linear Hawkes process.


class Hawkes(LinearModel):
    """Events that trigger more events: λ_i(t) = baseline_i + Σ φ_ij(t − t_k) over earlier events.

    Args:
        baseline: Events without a parent, per unit of time: a number, [M], or a moving baseline.
        kernel: φ, one kernel or a sum of them. The default is `Exponential()`.
        marks: `Marks(...)`, if an event's mark scales its offspring, as in ETAS.
        initial_intensity: The intensity at the window's start, a number or [M]. It relaxes to
            the baseline at the slowest decay of the type's effect on itself.
        n_types: The number of types, where no shape shows it.
        labels: The names of the types.

    Values left out make this a template for `fit`.

    Example:
        >>> model = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> float(model.branching_ratio)
        0.5
    """

    kernel: Excitation = None  # type: ignore[assignment]
    initial_intensity: Parameter = parameter("nonnegative", time=-1, optional=True)
    marks: Marks | None = None

    def __init__(
        self,
        baseline: Any = None,
        kernel: Excitation | None = None,
        *,
        marks: Marks | None = None,
        initial_intensity: Any = None,
        n_types: int | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(marks, Marks | None):
            raise InputError(
                f"marks must be hj.Marks(...), not {marks!r}. The values go in the events."
            )
        self._set_baseline(baseline)
        self.kernel, self.marks, self.initial_intensity = as_kernel(kernel), marks, None
        if initial_intensity is not None:
            relaxes = all(part.relaxes for part in self.parts)
            if isinstance(baseline, Baseline) or not relaxes:
                raise InputError(
                    "initial_intensity needs a constant baseline and exponential kernels. "
                    "Otherwise, give the earlier events as history."
                )
            self.initial_intensity = as_floats(initial_intensity, "initial_intensity")
        self._settle_types(n_types, labels)
        self._check_signs()

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.kernel.parts

    @property
    def mark_effect(self) -> Any:
        return self.marks

    def settled(self) -> Self:
        return self.rebuilt(initial_intensity=None)

    def mark_facts(self) -> dict[str, Any]:
        if self.marks is None:
            return {}
        return self.marks.complete_law.facts() | {"reference": self.marks.reference}

    def completed(self, sample: Sample) -> Self:
        model = super().completed(sample)
        return model if model.marks is None else model.rebuilt(marks=model.marks.completed(sample))

    def check(self) -> None:
        super().check()
        self._check_signs()

    def _check_signs(self) -> None:
        for prefix, part in self.named_parts.items():
            values = getattr(part, part.amplitude)
            if values is not None and not is_traced(values) and np.min(values) < 0:
                raise InputError(
                    f"{prefix}{part.amplitude} must not be negative, but holds {np.min(values)}: "
                    "the intensity of a linear Hawkes process would fall below zero. "
                    "For inhibition, use hj.NonlinearHawkes."
                )

    def lower_limit(self, name: str) -> float:
        amplitudes = {prefix + part.amplitude for prefix, part in self.named_parts.items()}
        return 0.0 if name in amplitudes else super().lower_limit(name)

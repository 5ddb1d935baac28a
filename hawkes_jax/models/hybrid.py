"""The ACD–Hawkes hybrid."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation, Part
from hawkes_jax.likelihood import chunks, durations
from hawkes_jax.likelihood.hybrid import HybridPiece, Joint, Silent
from hawkes_jax.models.acd import ACD, LogACD
from hawkes_jax.models.base import Model
from hawkes_jax.models.durations import DurationModel, require_one_type
from hawkes_jax.models.hawkes import Hawkes
from hawkes_jax.numerics.arrays import Array, add_up, pad
from hawkes_jax.numerics.xla import on_device
from hawkes_jax.parameters import count_types, parameter, unchecked

_FORM = Hawkes(Silent(), n_types=1)


class ACDHawkes(Model):
    """λ(t) = 1 / ψ + Σ φ(t − t_k) + baseline(t): a Hawkes process whose background is an ACD.

    ψ is constant between events, and follows the durations as in `ACD`, but it is no longer their
    mean. Values left out make this a template for `fit`.

    Args:
        acd: An `ACD` or `LogACD` with exponential errors. The default is `ACD()`. Unless it states
            a start-up rule, that is "floor", under which the hybrid contains the Hawkes process.
        kernel: φ, one kernel or a sum of them. The default is `Exponential()`.
        baseline: A further term, such as a time of day. The default is none.

    Example:
        >>> acd = hj.ACD(omega=0.2, alpha=0.15, beta=0.65, initial=1.0)
        >>> model = hj.ACDHawkes(acd, hj.Exponential(weight=0.6, decay=1.5))
        >>> round(float(model.log_likelihood(hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0))), 6)
        -6.675345
    """

    acd: DurationModel = None  # type: ignore[assignment]
    kernel: Excitation = None  # type: ignore[assignment]
    baseline: Any = parameter("nonnegative", time=-1, optional=True)
    n_types: int = eqx.field(static=True, init=False, default=1)
    labels: tuple[str, ...] | None = eqx.field(static=True, init=False, default=None)
    thins: ClassVar[bool] = False

    def __init__(
        self,
        acd: DurationModel | None = None,
        kernel: Excitation | None = None,
        *,
        baseline: Any = None,
    ) -> None:
        acd = ACD() if acd is None else acd
        if not isinstance(acd, ACD | LogACD):
            raise InputError(
                f"acd must be hj.ACD(...) or hj.LogACD(...), not this {type(acd).__name__}. "
                "A kernel goes in kernel=."
            )
        if not acd.errors.memoryless or acd.time_of_day is not None or acd.covariates is not None:
            raise InputError(
                "The hybrid's ACD must have exponential errors, and no time_of_day or covariates: "
                "its kernel shapes the intensity between events, and its baseline= takes a daily "
                "pattern or hj.LogLinear."
            )
        if acd.startup == "fitted":
            raise InputError('The hybrid has no startup="fitted". Give another rule, or initial=.')
        hawkes = Hawkes(baseline, kernel)
        if (count_types(hawkes, None) or 1) > 1:
            raise InputError("ACDHawkes describes one stream of events. Give it single values.")
        stated = acd.startup is not None or acd.initial is not None
        self.acd = acd if stated else acd.rebuilt(startup="floor")
        self.kernel, self.baseline = hawkes.kernel, hawkes.baseline
        self._settle_types(None, None)

    @property
    def _hawkes(self) -> Hawkes:
        baseline = Silent() if self.baseline is None else self.baseline
        return _FORM.rebuilt(baseline=baseline, kernel=self.kernel, exact=self.exact)

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.kernel.parts

    @property
    def title(self) -> str:
        return super().title.replace(f", {type(self.acd).__name__}", f", {self.acd.title}", 1)

    @property
    def branching_matrix(self) -> Array:
        """The kernel's weight alone. Since 1 / ψ is bounded, below 1 the rate is too."""
        return self._hawkes.branching_matrix

    def derived(self, horizon: Array | float) -> dict[str, Array]:
        return {k: x for k, x in self._hawkes.derived(horizon).items() if k != "mean_rate"}

    def instability(self, horizon: float) -> list[str]:
        return self._hawkes.instability(horizon)

    def lower_limit(self, name: str) -> float:
        if name.startswith("acd."):
            return super().lower_limit(name)
        return self._hawkes.lower_limit(name)

    def check(self) -> None:
        super().check()
        self._hawkes.check()

    @property
    def can_start(self) -> bool:
        return self.acd.can_start

    def check_events(self, realisations: Sequence[Events]) -> None:
        require_one_type(self, realisations)
        self._hawkes.check_events(realisations)

    def realisations(self, events: Any) -> list[Events]:
        require_one_type(self, events)
        items = super().realisations(events)
        self.acd.check_start()
        return items

    def completed(self, sample: Sample) -> Self:
        hawkes, acd = self._hawkes.completed(sample), self.acd.completed(sample)
        baseline = None if self.baseline is None else hawkes.baseline
        fields = {"kernel": hawkes.kernel, "baseline": baseline, "acd": acd.rebuilt(labels=None)}
        return self.rebuilt(**fields, n_types=1, labels=sample.labels)

    def nested_models(self) -> list[tuple[Self, tuple[str, ...]]]:
        """The Hawkes process, from which a long memory in ψ may grow, or a short one."""
        plain = (self.acd.with_weights(0.0, x, self.acd.typical_duration) for x in (0.95, 0.0))
        return [(self.rebuilt(acd=acd), ("acd.alpha", "acd.beta")) for acd in plain]

    def piece(self, receiver: Array | int) -> HybridPiece:
        halves = {"durations": self.acd.piece(0), "hawkes": self._hawkes.piece(receiver)}
        return unchecked(HybridPiece, **halves)

    def table(self, sample: Sample, receiver: int) -> Joint:
        events, times = self._hawkes.table(sample, 0), [x.times for x in sample.realisations]
        table, places = durations.host_table(sample, max(self.acd.order), None, times)
        return Joint(events, table, on_device(pad(places.row, len(events.sources.times))))

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        events, take = self._hawkes.queries(sample, times)
        table, places = durations.host_table(sample, max(self.acd.order), None, times)
        shape = len(events.chunks.row), events.height
        filled = take(np.arange(np.prod(shape)).reshape(shape))
        laid_out = durations.Places(*(np.zeros(np.prod(shape), x.dtype) for x in places))
        for column, values in zip(laid_out, places, strict=True):
            column[filled] = values
        return (events, durations.Queries(table, laid_out)), take

    def traced_table(self, events: Events, count: Array | int, receiver: Array | int) -> Joint:
        chain = chunks.traced_chain(events, False, count)
        table, place = durations.traced_table(events, max(self.acd.order), None, count)
        rows = pad(jnp.asarray(place(events.times).row), len(chain.sources.times))
        return Joint(chain, table, rows)

    def batch_width(self, history: bool) -> int:
        return 1

    def traced_along(self, what: str, events: Events, times: Array) -> Array:
        return add_up(x.traced_along(what, events, times) for x in (self.acd, self._hawkes))

    # A running process, whose state is the pair of its halves' states.

    def _halves(self, method: str, state: tuple, *arguments: Any) -> tuple:
        pairs = zip((self.acd, self._hawkes), state, strict=True)
        return tuple(getattr(half, method)(own, *arguments) for half, own in pairs)

    def state(self, events: Events, room: int = 256, count: Array | None = None) -> tuple:
        return self._halves("state", 2 * tuple(self.realisations(events)), room, count)

    def rate(self, state: tuple, wait: Array) -> Array:
        return add_up(self._halves("rate", state, wait))

    def mass(self, state: tuple, wait: Array) -> Array:
        return add_up(self._halves("mass", state, wait))

    def ceiling(self, state: tuple, wait: Array) -> Array:
        return add_up(self._halves("ceiling", state, wait))

    def elapse(self, state: tuple, wait: Array) -> tuple:
        return self._halves("elapse", state, wait)

    def jump(self, state: tuple, type: Array | int = 0, mark: Array | None = None) -> tuple:
        return self._halves("jump", state, type, mark)

    def forgot(self, state: tuple) -> Array:
        return self._hawkes.forgot(state[1])

"""The nonlinear Hawkes process, in which events may inhibit."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample
from hawkes_jax.kernels.base import Excitation
from hawkes_jax.likelihood import chunks
from hawkes_jax.likelihood.linked import LINKS, LinkedReceiver
from hawkes_jax.models.additive import AdditiveModel, State, as_kernel
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.quadrature import Nodes, integrate
from hawkes_jax.parameters import parameter, require_complete, unchecked


class NonlinearHawkes(AdditiveModel):
    """λ_i(t) = link(baseline_i + Σ φ_ij(t − t_k)). A negative weight inhibits.

    Args:
        baseline: The predictor with no earlier event: any real number, [M], or a moving baseline.
        kernel: φ, one kernel or a sum of them. The default is `Exponential()`.
        link: "softplus" is log(1 + eˣ), which bends near one event per unit of time, so the unit
            matters. "relu" is max(x, 0), and "exp" is eˣ.
        n_types, labels: As for `Hawkes`.

    Example:
        >>> model = hj.NonlinearHawkes(0.7, hj.Exponential(weight=-0.4, decay=1.5), link="relu")
        >>> round(float(model.log_likelihood(hj.Events([0.5, 1.2, 1.3, 2.9, 4.0], end=5.0))), 6)
        -9.770029
    """

    baseline: Any = parameter("real", time=-1)
    kernel: Excitation = None  # type: ignore[assignment]
    link: str = eqx.field(static=True, default="softplus")
    starting_children: ClassVar[float] = 0.0

    def __init__(
        self,
        baseline: Any = None,
        kernel: Excitation | None = None,
        link: str = "softplus",
        *,
        marks: None = None,
        n_types: int | None = None,
        labels: Sequence[str] | None = None,
    ) -> None:
        require_choice("link", link, LINKS)
        if marks is not None:
            raise InputError(
                "NonlinearHawkes cannot scale its kernel by marks. Use hj.Hawkes, or types."
            )
        self._set_baseline(baseline)
        self.kernel, self.link = as_kernel(kernel), link
        self._settle_types(n_types, labels)

    @property
    def parts(self) -> tuple:
        return self.kernel.parts

    @property
    def title(self) -> str:
        return f"{super().title[:-1]}, {self.link})"

    @property
    def noise(self) -> float:
        return 1e-8

    @property
    def branching_matrix(self) -> Array:
        """An upper bound: the positive weights, times the link's steepest slope."""
        require_complete(self)
        xp, total = namespace(self), np.zeros((self.n_types, self.n_types))
        for part in self.parts:
            total += part.rebuilt(
                **{part.amplitude: xp.maximum(getattr(part, part.amplitude), 0.0)}
            ).total
        return total * xp.where(total > 0, LINKS[self.link].steepest, 1.0)

    def instability(self, horizon: float) -> list[str]:
        if self.branching_ratio < 1:
            return []
        return [
            f"The bound on the branching ratio is {self.branching_ratio:.4g}, 1 or more. It "
            "ignores inhibition, so the process may be stationary or explosive: simulate it to see."
        ]

    def _background_for(self, rates: Array) -> Array:
        return LINKS[self.link].inverse(namespace(rates).maximum(rates, 1e-9 * rates.max()))

    def piece(self, receiver: Array | int) -> LinkedReceiver:
        return unchecked(LinkedReceiver, **super().piece(receiver).__dict__, link=self.link)

    def table(self, sample: Sample, receiver: int) -> Any:
        ends = list(sample.ends[:, None])
        return sample.once("gapless", lambda: chunks.host_table(sample, ends)[0])

    def queries(self, sample: Sample, times: Sequence[Array]) -> tuple[Any, Callable]:
        return chunks.host_table(sample, times)

    def traced_table(self, events: Events, count: Array | int, receiver: Array | int) -> Any:
        return chunks.traced_table(events, jnp.reshape(events.end, 1), self.n_types, count)[0]

    def batch_width(self, history: bool) -> int:
        return 1

    def _traced_total(self, events: Events, count: Array | int) -> Array:
        table = self.traced_table(events, count, 0)
        return lax.map(
            lambda i: self.piece(i).log_likelihood(table), jnp.arange(self.n_types)
        ).sum()

    def _traced_queries(self, events: Events, times: Array) -> tuple[Any, Array | slice]:
        return chunks.traced_table(events, times, self.n_types)

    def rate(self, state: State, wait: Array) -> Array:
        return LINKS[self.link].value(self.predictor(state, wait))

    def ceiling(self, state: State, wait: Array) -> Array:
        return LINKS[self.link].value(self.predictor_ceiling(state, wait))

    def mass(self, state: State, wait: Array) -> Array:
        link = LINKS[self.link]

        def look(types: Array, waits: Array) -> tuple:
            every = jax.vmap(jax.vmap(lambda x: self.predictor(state, x)))(waits)
            own = jnp.take_along_axis(every, types[:, None, None], 2)[..., 0]
            return own, link.value(own), jnp.zeros_like(own)

        def add(total: jax.Array, nodes: Nodes) -> Array:
            return total.at[nodes.rows].add(
                (nodes.weights * look(nodes.rows, nodes.waits)[1]).sum(1)
            )

        zeros = jnp.zeros(self.n_types)
        return integrate(zeros + wait, look, add, zeros, link.kinked, True)

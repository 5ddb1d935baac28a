"""The log-likelihood of the hybrid: a Hawkes receiver whose background steps at each event."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.likelihood.acd import DurationPiece, Expansion
from hawkes_jax.likelihood.blocks import Block
from hawkes_jax.likelihood.chunks import Table
from hawkes_jax.likelihood.durations import DurationTable
from hawkes_jax.likelihood.linear import Probe, Receiver
from hawkes_jax.likelihood.piece import Curvature, Piece
from hawkes_jax.numerics.arrays import Array, Parameter, PyTree
from hawkes_jax.numerics.jets import jets, taylor
from hawkes_jax.parameters import flatten, parameter, unchecked


class Joint(NamedTuple):
    """The tables of both halves."""

    events: Table
    duration_table: DurationTable
    rows: Array  # for each source of `events`, the row of `duration_table` that it ends


class Silent(Baseline):
    """No baseline at all, and so no parameter."""

    def rate(self, time: Array, start: Array) -> Array:
        return jnp.zeros(jnp.shape(time))

    def integral(self, time: Array, start: Array) -> Array:
        return jnp.zeros(jnp.shape(time))

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return jnp.zeros(())


class _Steps(Baseline):
    """A baseline plus 1 / ψ at each event, which is a polynomial in a shift of ψ's parameters.

    Its integral and its ceiling leave 1 / ψ out.
    """

    shift: Parameter = parameter("real")
    smooth: Baseline = None  # type: ignore[assignment]
    terms: list = None  # type: ignore[assignment]

    def rate(self, time: Array, start: Array) -> Array:
        return self.smooth.rate(time, start) + taylor(tuple(self.terms), self.shift)

    def integral(self, time: Array, start: Array) -> Array:
        return self.smooth.integral(time, start)

    def ceiling(self, time: Array, wait: Array, start: Array) -> Array:
        return self.smooth.ceiling(time, wait, start)


class _SteppedReceiver(Receiver):
    def within(self, block: Block) -> Receiver:
        first, size = block.chunk.source, len(block.times)
        terms = [lax.dynamic_slice_in_dim(x, first, size) for x in self.baseline.terms]
        return self.rebuilt(baseline=self.baseline.rebuilt(terms=terms))


def _exposures(duration_table: DurationTable) -> Array:
    """How much of each row lies inside a window, counted through all chunks."""
    inside = jnp.where(duration_table.scored, duration_table.durations, 0.0)
    chunks = jnp.arange(len(inside))[:, None]
    return (
        inside.at[chunks, duration_table.edges]
        .add(duration_table.waits * jnp.array([[-1.0, 1.0]]))
        .ravel()
    )


class HybridPiece(Piece):
    """λ(t) = 1 / ψ + the intensity of a Hawkes receiver. Its queries are a pair of tables."""

    durations: DurationPiece
    hawkes: Receiver

    @property
    def parts(self) -> tuple:
        return self.hawkes.parts

    @property
    def marks(self) -> Any:
        return None

    def _receiver(self, table: Joint, terms: list[Array]) -> Receiver:
        """The Hawkes half, with these jets of each row's 1 / ψ added to its background."""
        shift = jnp.zeros(flatten(self.durations).size if len(terms) > 1 else 0)
        own = [x[table.rows] for x in terms]
        steps = unchecked(_Steps, shift=shift, smooth=self.hawkes.background, terms=own)
        return unchecked(_SteppedReceiver, **(self.hawkes.__dict__ | {"baseline": steps}))

    def _rates(self, table: Joint) -> Array:
        return self.durations.recursion.rate(self.durations.levels(table.duration_table)).ravel()

    def log_likelihood(self, table: Joint) -> Array:
        rates = self._rates(table)
        total = self._receiver(table, [rates]).plain_log_likelihood(table.events)
        return total - _exposures(table.duration_table) @ rates

    def curvature(self, table: Joint) -> Curvature:
        recursion = self.durations.recursion

        def of_rate(chunk: DurationTable, found: Expansion) -> list[Array]:
            rate, first, second = jets(lambda x: recursion.rate(found.level + x[0]), 1, 2)
            slopes = jnp.stack(found.slopes, 1)
            outer = slopes[:, :, None] * slopes[:, None]
            curvatures = second * outer + first[:, None] * recursion.as_matrix(found.curvatures)
            return [rate, first * slopes, curvatures]

        terms = self.durations.expanded(table.duration_table, of_rate, 1.0)
        terms = [x.reshape(-1, *x.shape[2:]) for x in terms]
        total: PyTree = self._receiver(table, terms).curvature(table.events)
        spent = [jnp.tensordot(_exposures(table.duration_table), x, 1) for x in terms]
        size = len(spent[1])
        return total._replace(
            value=total.value - spent[0],
            gradient=total.gradient.at[:size].add(-spent[1]),
            hessian=total.hessian.at[:size, :size].add(-spent[2]),
        )

    def _both(self, what: str, table: tuple) -> Array:
        excited = getattr(self.hawkes, what)(table[0])
        return excited + getattr(self.durations, what)(table[1]).reshape(excited.shape)

    def intensity(self, table: tuple) -> Array:
        return self._both("intensity", table)

    def compensator(self, table: tuple) -> Array:
        return self._both("compensator", table)

    def probe(self, table: Joint, decays: Array) -> Probe:
        """As for a `Receiver`."""
        return self._receiver(table, [self._rates(table)]).probe(table.events, decays)

    def trial_exposure(self, table: Joint, decays: Array) -> Array:
        """As for a `Receiver`."""
        return self.hawkes.trial_exposure(table.events, decays)

"""The intensity of one receiving type in a linear model, and its term of the log-likelihood."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hawkes_jax.events.blocks import Block, scan_chunks
from hawkes_jax.events.tables import Chunk, Table
from hawkes_jax.kernels.base import Part
from hawkes_jax.models.base import Curvature, Piece
from hawkes_jax.models.baselines.base import Baseline, Constant, Transient
from hawkes_jax.models.derivatives import derivatives
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.reductions import row_sums, sum_log
from hawkes_jax.parameters import flatten, map_entries, parameter, unchecked, unflatten


class Receiver(Piece):
    """λ(t) = background(t) + Σ over parts and source types of amplitude × summed basis."""

    baseline: Any = parameter("nonnegative")
    parts: tuple[Part, ...] = ()
    marks: Any = None
    initial_intensity: Array = parameter("nonnegative", optional=True)
    index: Array = None  # which type this is

    @property
    def background(self) -> Baseline:
        """Everything in the intensity that no event caused."""
        if isinstance(self.baseline, Baseline):
            return self.baseline
        if self.initial_intensity is None:
            return unchecked(Constant, level=self.baseline)
        slowest = jnp.stack([part.relaxation for part in self.parts])[:, self.index].min()  # type: ignore[attr-defined]
        return unchecked(
            Transient, level=self.baseline, initial=self.initial_intensity, decay=slowest
        )

    def empty_carry(self, table: Table, order: int = 0) -> tuple:
        """The waiting amount and each part's carry, before any event."""
        return jnp.zeros(()), [part.empty_carry(table.n_types, order) for part in self.parts]

    def open(self, table: Table, chunk: Chunk, carry: tuple) -> Block:
        return Block(table, chunk, None if self.marks is None else self.marks.amount, carry[0])

    def sweep(self, block: Block, carry: tuple, method: str = "sweep") -> tuple[tuple, list]:
        """The new carry, and each part's [C, M, K] sums."""
        results = [getattr(p, method)(block, c) for p, c in zip(self.parts, carry[1], strict=True)]
        return (block.waiting, [new for new, _ in results]), [sums for _, sums in results]

    def weighted(self, sums: list[Array]) -> Array:
        """Σ amplitude × sums, over parts, source types and basis functions."""
        return sum(row_sums(x, part.amplitudes) for part, x in zip(self.parts, sums, strict=True))

    def rates(self, block: Block, sums: list[Array]) -> Array:
        """[C] intensities."""
        return self.background.rate(block.times, block.chunk.start) + self.weighted(sums)

    def log_likelihood(self, table: Table) -> Array:
        return _with_fast_gradient(flatten(self), map_entries(_blank, self), table)

    def plain_log_likelihood(self, table: Table) -> Array:
        """The same value, differentiated by JAX alone, in every input."""

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            carry, sums = self.sweep(block, carry)
            exposure = self.weighted([block.exposure(part.picked_integral) for part in self.parts])
            logs = sum_log(jnp.where(block.scored, self.rates(block, sums), 1.0))
            return carry, logs - exposure, None

        total, _ = scan_chunks(step, self.empty_carry(table), table)
        return total - jax.vmap(self.background.integral)(table.ends, table.starts).sum()

    def curvature(self, table: Table) -> Curvature:
        return Curvature(*derivatives(self, table, order=2))

    def intensity(self, table: Table) -> Array:
        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            carry, sums = self.sweep(block, carry)
            return carry, None, self.rates(block, sums)

        return scan_chunks(step, self.empty_carry(table), table)[1]

    def compensator(self, table: Table) -> Array:
        def step(chunk: Chunk, state: tuple) -> tuple:
            carry, so_far = state
            block = self.open(table, chunk, carry)
            carry, masses = self.sweep(block, carry, "sweep_mass")
            early = [block.spent_before_start(part.picked_integral) for part in self.parts]
            steps = jnp.broadcast_to(self.weighted(masses), block.times.shape)
            excited = so_far - self.weighted(early) + jnp.cumsum(steps)
            background = self.background.integral(block.times, chunk.start)
            return (carry, excited[-1]), None, background + excited

        return scan_chunks(step, (self.empty_carry(table), jnp.zeros(())), table)[1]


def _blank(name: str, entry: Any) -> Array:
    return jnp.zeros(jnp.shape(entry.value))


def _plain(vector: Array, skeleton: Receiver, table: Table) -> Array:
    return unflatten(skeleton, vector).plain_log_likelihood(table)


_with_fast_gradient = jax.custom_jvp(_plain)


def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Take a gradient in the parameters in one forward pass, which stores nothing per event.

    If anything else moves too (event times, marks, a network inside a baseline), JAX's own
    rules take over, so that no input ever gets a false zero.
    """
    vector, skeleton, table = primals
    if all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[1:])):
        value, gradient = derivatives(unflatten(skeleton, vector), table, order=1)
        return value, gradient @ tangents[0]
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        k: leaf
        for k, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> Array:
        return _plain(
            *jax.tree.unflatten(structure, [values.get(k, x) for k, x in enumerate(leaves)])
        )

    return jax.jvp(of_moving, ({k: leaves[k] for k in moving},), (moving,))


_with_fast_gradient.defjvp(_tangent, symbolic_zeros=True)

"""The intensity of one receiving type in a linear model, and its term of the log-likelihood."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hawkes_jax.events.blocks import Block, scan_chunks
from hawkes_jax.events.tables import Chunk, Table
from hawkes_jax.kernels.part import Part
from hawkes_jax.kernels.sweeps.base import Sweep
from hawkes_jax.kernels.sweeps.projection import sweep_for
from hawkes_jax.models.baselines.base import Baseline, Constant, Transient
from hawkes_jax.models.derivatives import (
    Tally,
    assemble,
    background_jets,
    in_channels,
    part_jets,
    tally,
)
from hawkes_jax.models.piece import Curvature, Piece
from hawkes_jax.models.probe import Probe, probe, trial_exposure
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.fusing import LONGEST_SUM, one_kernel
from hawkes_jax.numerics.reductions import row_sums, sum_log
from hawkes_jax.parameters import flatten, map_entries, parameter, unchecked, unflatten


class Receiver(Piece):
    """λ(t) = background(t) + Σ over parts and source types of amplitude × summed basis."""

    baseline: Any = parameter("nonnegative")
    parts: tuple[Part, ...] = ()
    marks: Any = None
    initial_intensity: Array = parameter("nonnegative", optional=True)
    index: Array = None  # which type this is
    exact: bool = eqx.field(static=True, default=False)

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

    def within(self, block: Block) -> "Receiver":
        """This receiver as one chunk sees it, for a background that is known row by row."""
        return self

    def sweeps(self, table: Table, order: int = 0) -> tuple[list[Sweep], tuple]:
        """Each part's sweep; and the waiting amount with their carries, before any event."""
        sweeps = [sweep_for(part, table, self.exact) for part in self.parts]
        return sweeps, (jnp.zeros(()), [sweep.empty(order) for sweep in sweeps])

    def open(self, table: Table, chunk: Chunk, carry: tuple) -> Block:
        return Block(table, chunk, None if self.marks is None else self.marks.amount, carry[0])

    def sweep(self, sweeps: list[Sweep], block: Block, carry: tuple) -> tuple[tuple, list]:
        """The new carry, and each part's [C, M, K] sums."""
        results = [sweep.at_rows(block, x, 0) for sweep, x in zip(sweeps, carry[1], strict=True)]
        sums = [sums_of(part) for part, (_, sums_of) in zip(self.parts, results, strict=True)]
        return (block.waiting, [new for new, _ in results]), sums

    def weighted(self, sums: list[Array]) -> Array:
        """Σ amplitude × sums, over parts, source types and basis functions."""
        return sum(row_sums(x, part.amplitudes) for part, x in zip(self.parts, sums, strict=True))

    def rates(self, block: Block, sums: list[Array]) -> Array:
        """[C] baseline plus kernels."""
        background = self.within(block).background
        return background.rate(block.times, block.chunk.start) + self.weighted(sums)

    def log_likelihood(self, table: Table) -> Array:
        return _with_fast_gradient(flatten(self), map_entries(_blank, self), table)

    def plain_log_likelihood(self, table: Table) -> Array:
        """The same value, differentiated by JAX alone, in every input."""
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            carry, sums = self.sweep(sweeps, block, carry)
            exposure = self.weighted([block.exposure(part.picked_integral) for part in self.parts])
            logs = sum_log(jnp.where(block.scored, self.rates(block, sums), 1.0))
            return carry, logs - exposure, None

        return scan_chunks(step, empty, table)[0] - _over_windows(self.background, table)

    def derivatives(self, table: Table, order: int) -> tuple[Array, ...]:
        """(value, gradient) in one pass; with `order` 2, the Hessian and the information too."""
        sweeps, empty = self.sweeps(table, order)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = Block(table, chunk, None, jnp.zeros(()))
            carry, found = part_jets(self, sweeps, block, carry, order)

            def logs(rates: Array) -> tuple:
                rates = jnp.where(block.scored, rates, 1.0)
                inverse = jnp.where(block.scored, 1.0 / rates, 0.0)
                return sum_log(rates), inverse, inverse

            sums, spent = [x[0] for x in found], [list(x[1]) for x in found]
            total = tally(self.within(block), block.times, chunk.start, sums, logs, order)
            total.slopes[1:] = jax.tree.map(jnp.subtract, total.slopes[1:], spent)
            return (
                carry,
                total._replace(value=total.value - self.weighted([x[0] for x in spent])),
                None,
            )

        def run() -> Tally:
            return scan_chunks(step, in_channels(self.marks, empty, order), table)[0]

        total = (one_kernel(run) if self._scalar(table) else run)()
        windows = background_jets(self, lambda background: _over_windows(background, table), order)
        total.slopes[0] = jax.tree.map(jnp.subtract, total.slopes[0], windows)
        return assemble(self, total._replace(value=total.value - windows[0][0, 0]))

    def _scalar(self, table: Table) -> bool:
        """Whether one number is all the memory, so that a chunk is arithmetic on short columns."""
        single = len(self.parts) == 1 and self.parts[0].relaxes and not self.exact
        chain = table.rows is None and len(table.chunks.source) > 1 and table.width <= LONGEST_SUM
        return single and chain and self.has_columns and self.marks is None

    def curvature(self, table: Table) -> Curvature:
        return Curvature(*self.derivatives(table, 2))

    def intensity(self, table: Table) -> Array:
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            carry, sums = self.sweep(sweeps, block, carry)
            return carry, None, self.rates(block, sums)

        return scan_chunks(step, empty, table)[1]

    def compensator(self, table: Table) -> Array:
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, state: tuple) -> tuple:
            carry, so_far = state
            block = self.open(table, chunk, carry)
            results = [sweep.mass(block, x) for sweep, x in zip(sweeps, carry[1], strict=True)]
            early = [block.spent_before_start(part.picked_integral) for part in self.parts]
            steps = jnp.broadcast_to(self.weighted([x[1] for x in results]), block.times.shape)
            excited = so_far - self.weighted(early) + jnp.cumsum(steps)
            background = self.background.integral(block.times, chunk.start)
            return (
                ((block.waiting, [x[0] for x in results]), excited[-1]),
                None,
                background + excited,
            )

        return scan_chunks(step, (empty, jnp.zeros(())), table)[1]

    @property
    def has_columns(self) -> bool:
        """Whether the intensity is a constant plus amplitudes times `columns`, and no more."""
        plain = not isinstance(self.baseline, Baseline) and self.initial_intensity is None
        return plain and type(self) is Receiver

    def columns(self, table: Table) -> tuple[Array, tuple[Array, Array]]:
        """Each amplitude's exposure; and at each row, its basis sums and whether it is scored."""
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            carry, sums = self.sweep(sweeps, block, carry)
            spent = jnp.hstack([block.exposure(x.picked_integral).ravel() for x in self.parts])
            return carry, spent, (jnp.hstack([x.reshape(len(x), -1) for x in sums]), block.scored)

        return scan_chunks(step, empty, table)

    def probe(self, table: Table, decays: Array) -> Probe:
        """What one more exponential would add, from each source and with each decay."""
        return probe(self, table, decays)

    def trial_exposure(self, table: Table, decays: Array) -> Array:
        """[M, G] what must be taken from the probe's score to make it a gradient."""
        return trial_exposure(self, table, decays)


def _over_windows(background: Baseline, table: Table) -> Array:
    return jax.vmap(background.integral)(table.ends, table.starts).sum()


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
        value, gradient = unflatten(skeleton, vector).derivatives(table, 1)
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

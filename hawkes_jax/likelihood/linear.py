"""The linear override for long records: one receiving type's log-likelihood and derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from hawkes_jax.baselines.base import Baseline, Constant, Transient
from hawkes_jax.kernels.base import Part
from hawkes_jax.likelihood.blocks import Block, scan_chunks
from hawkes_jax.likelihood.chunks import Chunk, Table
from hawkes_jax.likelihood.piece import Curvature, Piece
from hawkes_jax.likelihood.sweeps import Sweep, in_shapes, sweep_for
from hawkes_jax.numerics.arrays import Array, Parameter, add_up
from hawkes_jax.numerics.jets import jets, taylor
from hawkes_jax.numerics.special import column_sums, gram, row_sums, sum_log
from hawkes_jax.numerics.xla import LONGEST_SUM, one_kernel
from hawkes_jax.parameters import flatten, map_entries, parameter, unchecked, unflatten

# --------------------------------------------------------------------------------------------------
# The gradient and Hessian of a sum of terms in the linear predictor, one term a row.
#
# The summed basis of a source type depends on that type's own shapes alone. So shifting a shape for
# all source types at once differentiates all their columns together, and forward-mode autodiff
# needs one direction a *field*, however many types there are. The amplitudes enter linearly and
# need none. Sums are linear in the events' amounts too, so derivatives in the marks' parameters are
# the same sums taken with differentiated amounts, in further *channels*.


class Tally(NamedTuple):
    """Sums over rows, which add from chunk to chunk."""

    value: Array
    slopes: list  # for the background and each part, jets of Σ slope × basis sums
    # Σ −second derivative × ∇x ∇xᵀ, where x is the predictor; None for a gradient alone
    outer: Array | None


def tally(
    receiver: Any, times: Array, start: Array, sums: list, term: Callable, order: int
) -> Tally:
    """Add up rows, given each part's jets there.

    Args:
        term: From the predictor to the sum of the terms, their slopes, and √(−second derivative).
    """
    sums_at = [x[0] for x in sums]
    value, slope, root = term(receiver.background.rate(times, start) + receiver.weighted(sums_at))
    slopes = [background_jets(receiver, lambda b: slope @ b.rate(times, start), order)]
    slopes += [[column_sums(slope, x) for x in own] for own in sums]
    if order == 1:
        return Tally(value, slopes, None)
    background = receiver.background
    columns = [
        jax.jacfwd(lambda x: unflatten(background, x).rate(times, start))(flatten(background))
    ]
    for own, part in zip(sums, receiver.parts, strict=True):
        columns += [own[0], (part.amplitudes[None, :, :, None] * own[1]).sum(2)]
    return Tally(value, slopes, gram(columns, root))


def background_jets(receiver: Any, function: Callable, order: int) -> list[Array]:
    """Jets of one number in the background's parameters, shaped like a part's with M = K = 1."""
    background, derivatives = receiver.background, (lambda f: f, jax.grad, jax.hessian)

    def of_vector(vector: Array) -> Array:
        return function(unflatten(background, vector))

    return [x(of_vector)(flatten(background))[None, None] for x in derivatives[: order + 1]]


def assemble(receiver: Any, total: Tally) -> tuple[Array, ...]:
    """Return (value, gradient), with the Hessian and the information if `total` has them."""
    point, groups = flatten(receiver), _groups(receiver)

    def linearised(vector: Array) -> Array:
        """Σ slope × predictor(vector), to second order about the point."""
        moved = _groups(unflatten(receiver, vector))
        return add_up(
            (amplitudes * taylor(tuple(terms), shapes - centre)).sum()
            for (amplitudes, shapes), (_, centre), terms in zip(
                moved, groups, total.slopes, strict=True
            )
        )

    gradient = jax.grad(linearised)(point)
    if total.outer is None:
        return total.value, gradient

    def columns_of(vector: Array) -> Array:
        arrays = jax.tree.leaves(_groups(unflatten(receiver, vector)))[1:]
        return jnp.concatenate([x.ravel() for x in arrays])

    fold = jax.jacfwd(columns_of)(point)
    information = fold.T @ total.outer @ fold
    return total.value, gradient, jax.hessian(linearised)(point) - information, information


def _groups(receiver: Any) -> list[tuple[Array, Array]]:
    """[M, K] amplitudes and [M, D] shapes for the background (M = K = 1) and for each part."""
    groups: list[tuple[Array, Array]] = [(jnp.ones((1, 1)), flatten(receiver.background)[None])]
    marks = jnp.zeros(0) if receiver.marks is None else flatten(receiver.marks)
    for part in receiver.parts:
        shared = jnp.tile(marks[None], (len(part.amplitudes), 1))
        groups.append((part.amplitudes, jnp.concatenate([part.shape_columns(), shared], axis=1)))
    return groups


def in_channels(marks: Any, empty: Any, order: int) -> Any:
    """The empty carry that `part_jets` takes."""
    if marks is None:
        return empty
    count = sum(flatten(marks).size ** k for k in range(order + 1))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), empty)


def part_jets(receiver: Any, sweeps: list, block: Block, carry: tuple, order: int) -> tuple:
    """The new carry; and jets of each part's sums and exposure, in its shapes and the marks."""

    def in_channel(channel: Array | int, carry: tuple) -> tuple:
        own = Block(block.table, block.chunk, _channel(receiver.marks, channel, order), carry[0])
        results = [sweep.at_rows(own, x, order) for sweep, x in zip(sweeps, carry[1], strict=True)]
        found = [
            (
                in_shapes(part, sums_of, order),
                in_shapes(part, lambda x: own.exposure(x.picked_integral), order),
            )
            for part, (_, sums_of) in zip(receiver.parts, results, strict=True)
        ]
        return (own.waiting, [new for new, _ in results]), found

    if receiver.marks is None:
        return in_channel(0, carry)
    carry, stacked = jax.vmap(in_channel)(jnp.arange(len(carry[0])), carry)
    n_marks = flatten(receiver.marks).size
    return carry, [[_join_channels(x, n_marks) for x in pair] for pair in stacked]


def _channel(marks: Any, channel: Array | int, order: int) -> Any:
    """The function from marks to amounts, or to one of their derivatives."""
    if marks is None:
        return None
    point = flatten(marks)

    def weigh(values: Array) -> Array:
        terms = jets(
            lambda shift: unflatten(marks, point + shift).amount(values), point.size, order
        )
        return jnp.concatenate([x.reshape(*values.shape, -1) for x in terms], -1)[..., channel]

    return weigh


def _join_channels(terms: tuple, n_marks: int) -> list[Array]:
    """Turn jets in the shapes, one for each channel, into jets in the shapes and marks."""
    by_mark = [jnp.moveaxis(x[1 : 1 + n_marks], 0, -1) for x in terms]
    joined = [terms[0][0], jnp.concatenate([terms[1][0], by_mark[0]], -1)]
    if len(terms) == 3:
        twice = jnp.moveaxis(terms[0][1 + n_marks :], 0, -1).reshape(*joined[0].shape, n_marks, -1)
        upper = jnp.concatenate([terms[2][0], by_mark[1]], -1)
        lower = jnp.concatenate([by_mark[1].swapaxes(-1, -2), twice], -1)
        joined.append(jnp.concatenate([upper, lower], -2))
    return joined


# --------------------------------------------------------------------------------------------------
# What one more exponential would add to a receiver's intensity, for a whole grid of decays.


class Probe(NamedTuple):
    """Sums over the receiver's events, of columns divided by the intensity.

    A *trial* is a unit-weight exponential from one of M sources with one of G decays. The L
    *present* columns are the background and then every part's basis sums.
    """

    score: Array  # [M, G] Σ trial
    square: Array  # [M, G] Σ trial²
    cross: Array  # [L, M, G] Σ present × trial
    present: Array  # [L, L] Σ present × present


def probe(receiver: Any, table: Table, decays: Array) -> Probe:
    """Try each decay on each source type."""
    sweeps, nothing = receiver.sweeps(table)

    def step(chunk: Chunk, state: tuple) -> tuple:
        block = receiver.open(table, chunk, state[0])
        carry, sums = receiver.sweep(sweeps, block, state[0])
        (decayed,) = block.moments(decays[None], state[1])
        inverse = jnp.where(block.scored, 1.0 / receiver.rates(block, sums), 0.0)
        columns = [receiver.within(block).background.rate(block.times, chunk.start), *sums]
        present = jnp.concatenate([x.reshape(len(inverse), -1).T for x in columns])
        flat = decayed.reshape(len(inverse), -1)
        linear = jnp.concatenate([inverse[None], present * inverse[None] ** 2]) @ flat
        square = column_sums(inverse**2, flat**2)
        return (carry, decayed[-1:]), (linear, square, gram(columns, inverse)), None

    shape = table.n_types, len(decays)
    empty = nothing, jnp.zeros((1, *shape))
    (linear, square, present), _ = scan_chunks(step, empty, table)
    linear = linear.reshape(-1, *shape) * decays[None, None]
    return Probe(linear[0], square.reshape(shape) * decays[None] ** 2, linear[1:], present)


def trial_exposure(receiver: Any, table: Table, decays: Array) -> Array:
    """[M, G] integral of each trial over the windows. It is the same for all receivers."""

    def step(chunk: Chunk, carry: tuple) -> tuple:
        block = receiver.open(table, chunk, carry)
        return carry, block.exposure(lambda lag, _: -jnp.expm1(-decays[None] * lag)), None

    return scan_chunks(step, (jnp.zeros(()),), table)[0]


# --------------------------------------------------------------------------------------------------
# The intensity of one receiving type in a linear model, and its term of the log-likelihood.

_MOST_FORWARD = 16  # shapes, past which a gradient is quicker in reverse mode


class Receiver(Piece):
    """λ(t) = background(t) + Σ over parts and source types of amplitude × summed basis."""

    baseline: Any = parameter("nonnegative")
    parts: tuple[Part, ...] = ()
    marks: Any = None
    initial_intensity: Parameter = parameter("nonnegative", optional=True)
    index: Array | None = None  # which type this is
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

    def weighted(self, sums: list[Array]) -> Array | float:
        """Σ amplitude × sums, over parts, source types and basis functions."""
        return sum(row_sums(x, part.amplitudes) for part, x in zip(self.parts, sums, strict=True))

    def rates(self, block: Block, sums: list[Array]) -> Array:
        """[C] baseline plus kernels."""
        background = self.within(block).background
        return background.rate(block.times, block.chunk.start) + self.weighted(sums)

    def log_likelihood(self, table: Table) -> Array:
        if any(part.n_shapes > _MOST_FORWARD for part in self.parts):
            return self.plain_log_likelihood(table)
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

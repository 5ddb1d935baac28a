"""What one more exponential would add to a receiver's intensity, for a whole grid of decays."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from hawkes_jax.events.blocks import scan_chunks
from hawkes_jax.events.tables import Chunk, Table
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.reductions import column_sums, gram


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

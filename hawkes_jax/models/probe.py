"""What one more exponential would add to a receiver's intensity, for a whole grid of decays."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hawkes_jax.events.blocks import scan_chunks
from hawkes_jax.events.tables import Chunk, Table
from hawkes_jax.models.links import LINKS
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.quadrature import Nodes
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


def linked_probe(receiver: Any, table: Table, decays: Array) -> Probe:
    """The same under a link, with a score that is net of the trial's integral.

    Integrals reuse the nodes of the present intensity, which need not resolve a trial: each node
    stands for a cell of its panel, over which the trial is integrated exactly. The information is
    the mean of its sum over events, which sees no inhibition, and of its integral.
    """
    sweeps, nothing = receiver.sweeps(table)
    link, rates = LINKS[receiver.link], decays[None, None]

    def slope(function: Any, predictor: Array, used: Array) -> Array:
        safe = jnp.where(used, predictor, 1.0)
        return jnp.where(used, jax.jvp(function, (safe,), (jnp.ones_like(safe),))[1], 0.0)

    def step(chunk: Chunk, state: tuple) -> tuple:
        block = receiver.open(table, chunk, state[0])
        carry, sums = receiver.sweep(sweeps, block, state[0])
        (decayed,) = block.moments(decays[None], state[1])
        inside = block.moments_in_gaps(decays[None], state[1])

        def columns(times: Array, sums: list) -> tuple[Array, Array]:
            background = receiver.background.rate(times, chunk.start)
            present = jnp.hstack([x.reshape(len(times), -1) for x in (background, *sums)])
            return present, background + receiver.weighted(sums)

        def summed(pull: Array, firm: Array, present: Array, cells: tuple, first: Array) -> Probe:
            """From [B, Q] weights, [B, Q, G] trials and their squares, and [B, M, G] amounts."""
            (once, twice), firmed = cells, present * firm[:, :, None]
            return Probe(
                jnp.einsum("bq,bqg,bmg->mg", pull, once, first),
                jnp.einsum("bq,bqg,bmg->mg", firm, twice, first**2),
                jnp.einsum("blg,bmg->lmg", jnp.einsum("bql,bqg->blg", firmed, once), first),
                jnp.einsum("bql,bqk->lk", firmed, present),
            )

        def add(total: Probe, nodes: Nodes, times: Array, sums: list) -> Probe:
            present, predictor = columns(times, [x[0] for x in sums])
            widths, predictor = nodes.weights, predictor.reshape(nodes.weights.shape)
            begins = nodes.waits[:, 2:3] - widths.sum(1, keepdims=True) / 2
            begins += jnp.cumsum(widths, 1) - widths
            early, spans = jnp.exp(-rates * begins[..., None]), rates * widths[..., None]
            lost = -jnp.expm1(-spans)
            once = rates * early * lost / jnp.maximum(spans, 1e-300)
            cells = once, once * rates * early * (1 - lost / 2)
            pull = widths * slope(link.value, predictor, widths > 0)
            # Under a kink the slope of the logarithm has a pole, which one gap must not dominate.
            steepest = block.gaps[nodes.rows][:, None] * 100 if link.kinked else jnp.inf
            firm = pull * jnp.minimum(slope(link.log, predictor, pull > 0), steepest) / 2
            (first,) = inside(nodes.rows, jnp.zeros((len(widths), 1)), 1)
            more = summed(-pull, firm, present.reshape(*widths.shape, -1), cells, first)
            return jax.tree.map(jnp.add, total, more)

        present, predictor = columns(block.times, sums)
        pull = slope(link.log, predictor, receiver.own_rows(block))[:, None]
        ones = jnp.broadcast_to(rates, (len(pull), 1, len(decays)))
        total = summed(pull, pull**2 / 2, present[:, None], (ones, ones**2), decayed)
        total = receiver.over_gaps(block, sweeps, state[0], 0, add, total)
        return (carry, decayed[-1:]), total, None

    return scan_chunks(step, (nothing, jnp.zeros((1, table.n_types, len(decays)))), table)[0]


def trial_exposure(receiver: Any, table: Table, decays: Array) -> Array:
    """[M, G] integral of each trial over the windows. It is the same for all receivers."""

    def step(chunk: Chunk, carry: tuple) -> tuple:
        block = receiver.open(table, chunk, carry)
        return carry, block.exposure(lambda lag, _: -jnp.expm1(-decays[None] * lag)), None

    return scan_chunks(step, (jnp.zeros(()),), table)[0]

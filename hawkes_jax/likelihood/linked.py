"""The override for nonlinear models: a link applied to the linear predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.likelihood.blocks import Block, scan_chunks
from hawkes_jax.likelihood.chunks import Chunk, Table
from hawkes_jax.likelihood.linear import Probe, Receiver, Tally, assemble, tally
from hawkes_jax.likelihood.moments import lagged
from hawkes_jax.likelihood.sweeps import in_shapes
from hawkes_jax.numerics.arrays import Array, add_up, namespace
from hawkes_jax.numerics.quadrature import Nodes, integrate
from hawkes_jax.numerics.special import softplus

# --------------------------------------------------------------------------------------------------
# Links from a predictor of either sign to an intensity.
#
# Each is convex and has a concave logarithm, so the log-likelihood stays concave in the weights.


class Link(NamedTuple):
    value: Callable[[Array], Array]
    log: Callable[[Array], Array]
    inverse: Callable[[Array], Array]
    steepest: float
    kinked: bool = False


def _log_softplus(x: Array) -> Array:
    return jnp.where(x < -36, x, jnp.log(softplus(jnp.where(x < -36, 0.0, x))))


def _inverse_softplus(y: Array) -> Array:
    return y + namespace(y).log(-namespace(y).expm1(-y))


LINKS = {
    "softplus": Link(softplus, _log_softplus, _inverse_softplus, 1.0),
    "relu": Link(jax.nn.relu, lambda x: jnp.log(jax.nn.relu(x)), lambda y: y, 1.0, kinked=True),
    "exp": Link(jnp.exp, lambda x: x, lambda y: namespace(y).log(y), np.inf),
}


# --------------------------------------------------------------------------------------------------
# One receiving type of a nonlinear model: a link applied to the linear predictor.


def _with_derivatives(function: Callable[[Array], Array]) -> Callable[[Array], tuple]:
    """The form that `tally` takes, for a concave function of each entry."""

    def slope(x: Array) -> Array:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]

    def term(x: Array) -> tuple:
        first, second = jax.jvp(slope, (x,), (jnp.ones_like(x),))
        return function(x).sum(), first, jnp.sqrt(jnp.maximum(-second, 0.0))

    return term


class LinkedReceiver(Receiver):
    """λ(t) = link(predictor). Its tables are gapless, and each gap is integrated numerically."""

    link: str = eqx.field(static=True, default="softplus")

    def own_rows(self, block: Block) -> Array:
        """Which rows are this type's events inside the window."""
        return block.scored & (block.of_rows(block.table.rows.kinds) == self.index)  # type: ignore[union-attr, arg-type]

    def _logs(self, block: Block, predictor: Array) -> Array:
        own = self.own_rows(block)
        return jnp.where(own, LINKS[self.link].log(jnp.where(own, predictor, 1.0)), 0.0)

    def _predictor(self, block: Block, times: Array, jets: list) -> Array:
        """Baseline plus kernels, from each part's jets at these times."""
        return self.background.rate(times, block.chunk.start) + self.weighted([x[0] for x in jets])

    def _masses(self, nodes: Nodes, predictor: Array) -> Array:
        """Each node's share of the integral. A kink adds nothing, except to second derivatives."""
        predictor = jnp.where((nodes.weights + nodes.kinks).ravel() > 0, predictor, 0.0)
        moved = predictor - lax.stop_gradient(predictor)
        return (
            nodes.weights.ravel() * LINKS[self.link].value(predictor)
            + nodes.kinks.ravel() * moved**2 / 2
        )

    def over_gaps(
        self, block: Block, sweeps: list, carry: tuple, order: int, add: Callable, total: Any
    ) -> Any:
        """Fold `add(total, nodes, times, each part's jets)` over the gaps inside the window."""
        inside = [sweep.in_gaps(block, x, order) for sweep, x in zip(sweeps, carry[1], strict=True)]
        began, start = lagged(block.times, block.chunk.previous), block.chunk.start

        def jets_at(rows: Array, waits: Array, depth: int) -> tuple[Array, list]:
            pairs = zip(self.parts, inside, strict=True)
            sums = [in_shapes(part, near(rows, waits, depth), depth) for part, near in pairs]
            return (began[rows][:, None] + waits).ravel(), sums

        def look(rows: Array, waits: Array) -> tuple:
            times, sums = jets_at(rows, waits, 0)
            predictor = self._predictor(block, times, sums)
            guide = add_up(x[0].sum((1, 2)) for x in sums)
            return tuple(
                x.reshape(waits.shape)
                for x in (predictor, LINKS[self.link].value(predictor), guide)
            )

        def at_nodes(total: Any, nodes: Nodes) -> Any:
            return add(total, nodes, *jets_at(nodes.rows, nodes.waits, order))

        gaps = jnp.where(block.filled & (began >= start), block.gaps, 0.0)
        kinked = LINKS[self.link].kinked
        return integrate(gaps, look, at_nodes, total, kinked, order == 0, self.exact)

    def _gap_masses(self, block: Block, sweeps: list, carry: tuple) -> Array:
        def add(total: jax.Array, nodes: Nodes, times: Array, sums: list) -> Array:
            masses = self._masses(nodes, self._predictor(block, times, sums))
            return total.at[nodes.rows].add(masses.reshape(nodes.waits.shape).sum(1))

        return self.over_gaps(block, sweeps, carry, 0, add, jnp.zeros(len(block.times)))

    def plain_log_likelihood(self, table: Table) -> Array:
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            new, sums = self.sweep(sweeps, block, carry)
            logs = self._logs(block, self.rates(block, sums))
            return new, (logs - self._gap_masses(block, sweeps, carry)).sum(), None

        return scan_chunks(step, empty, table)[0]

    def derivatives(self, table: Table, order: int) -> tuple[Array, ...]:
        sweeps, empty = self.sweeps(table, order)

        def step(chunk: Chunk, carry: tuple) -> tuple:
            block = self.open(table, chunk, carry)
            results = [
                sweep.at_rows(block, x, order) for sweep, x in zip(sweeps, carry[1], strict=True)
            ]
            sums = [
                in_shapes(part, x[1], order) for part, x in zip(self.parts, results, strict=True)
            ]
            logs = _with_derivatives(lambda x: self._logs(block, x))

            def add(total: Tally, nodes: Nodes, times: Array, sums: list) -> Tally:
                spent = _with_derivatives(lambda x: -self._masses(nodes, x))
                return jax.tree.map(
                    jnp.add, total, tally(self, times, chunk.start, sums, spent, order)
                )

            total = tally(self, block.times, chunk.start, sums, logs, order)
            total = self.over_gaps(block, sweeps, carry, order, add, total)
            return (carry[0], [new for new, _ in results]), total, None

        return assemble(self, scan_chunks(step, empty, table)[0])

    def intensity(self, table: Table) -> Array:
        return LINKS[self.link].value(super().intensity(table))

    def compensator(self, table: Table) -> Array:
        sweeps, empty = self.sweeps(table)

        def step(chunk: Chunk, state: tuple) -> tuple:
            block = self.open(table, chunk, state[0])
            masses = state[1] + jnp.cumsum(self._gap_masses(block, sweeps, state[0]))
            return (self.sweep(sweeps, block, state[0])[0], masses[-1]), None, masses

        return scan_chunks(step, (empty, jnp.zeros(())), table)[1]

    def probe(self, table: Table, decays: Array) -> Probe:
        return linked_probe(self, table, decays)

    def trial_exposure(self, table: Table, decays: Array) -> Array:
        return jnp.zeros((table.n_types, len(decays)))  # the probe's score is net of it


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

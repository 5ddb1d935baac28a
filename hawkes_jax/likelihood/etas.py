"""The log-likelihood of ETAS, with locations or with a threshold of magnitudes that varies.

    λ(t, x) = detection(t) × [baseline(t) u(x) + Σ φ(t − t_j) amount_j f(|x − x_j|², mark_j)]

Its integral over the region is a linear Hawkes process, the *ground* process, whose amounts are cut
by each spatial kernel's mass inside. That gives the intensity and the compensator in time.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.baselines.base import Baseline
from hawkes_jax.events.events import Events
from hawkes_jax.events.incompleteness import Steps
from hawkes_jax.events.sample import Sample
from hawkes_jax.likelihood import chunks
from hawkes_jax.likelihood.linear import Receiver
from hawkes_jax.likelihood.pairs import (
    Pairs,
    Sources,
    padded_size,
    pair_sums,
    pair_sums_in_threads,
    pairs_of,
)
from hawkes_jax.likelihood.piece import Curvature, Piece
from hawkes_jax.numerics.arrays import Array, PyTree, add_up, bucket, pad
from hawkes_jax.numerics.jets import as_jets, jets
from hawkes_jax.numerics.quadrature import onto_a_grid
from hawkes_jax.numerics.special import exprel, log_product
from hawkes_jax.numerics.xla import on_device, quick_jit
from hawkes_jax.parameters import Parametric, flatten, parameter, unchecked, unflatten

_LAGS = 128  # at which a kernel's integral is interpolated, for the children that were missed

# --------------------------------------------------------------------------------------------------
# The events, as a table.


class Missed(NamedTuple):
    """What a varying threshold takes from the compensator. See `missed_of`."""

    lags: Array  # [L]
    weights: Array  # [N, L] on the kernel's integrals at those lags
    law: Array  # the threshold, b ln 10, and the step of the magnitudes


class Table(NamedTuple):
    """N sources, and T scored events."""

    pairs: Pairs
    scored: Array  # [T] False for padding
    starts: Array  # [T] of each one's window
    density: Array  # [T] u
    log_detection: Array  # the sum over the scored events
    remaining: Array  # [N] the lag from each source to its window's end
    history: tuple[Array, Array]  # [H] the sources before their window, and the lags to its start
    spans: Array  # [4, S] stretches of time: their two ends, their window's start, and detection
    radial: tuple[Array, Array] | None  # `radial_rule`; None to integrate over the plane
    missed: Missed | None


def _detection(rule: Any, rises: Array) -> Array:
    return np.ones(len(rises)) if rule is None else 10 ** (-rises * rule.b)


def _stretches(events: Events, steps: Steps, times: Array, rule: Any) -> tuple[Array, Array]:
    """These times and the threshold's steps in the window, and the detection up to each."""
    cuts = np.union1d(times, steps.times[(steps.times > events.start) & (steps.times < events.end)])
    return cuts, _detection(rule, steps.at(cuts))


def table_of(sample: Sample, kept: int | None, in_region: bool, rule: Any) -> Table:
    """All but u. `kept` is as in `pairs_of`, and `rule` is any `Incompleteness`."""
    (own,), lengths = np.nonzero(sample.scored), np.diff(sample.offsets)
    size, count = padded_size(len(sample.times)), padded_size(len(own))
    windows = np.array([sample.starts, sample.ends]).repeat(lengths, 1)
    (early,), spans = np.nonzero(sample.times < windows[0]), []
    spare = padded_size(len(early))
    for events, steps in zip(sample.realisations, sample.steps, strict=True):
        cuts, detection = _stretches(events, steps, np.array([events.start, events.end]), rule)
        spans.append(np.c_[cuts[:-1], cuts[1:], np.full(len(cuts) - 1, cuts[0]), detection[1:]])
    joined, radial = np.concatenate(spans), None
    idle = np.tile([*[sample.starts[0]] * 3, 0.0], (4 ** ((len(joined).bit_length() + 1) // 2), 1))
    if in_region:
        squares, weights = sample.radial_rule
        radial = pad(squares.T, size, 1.0).T, pad(weights.T, size).T
    found = Table(
        pairs_of(sample, own, kept),
        np.arange(count) < len(own),
        pad(windows[0, own], count, sample.starts[0]),
        np.zeros(count),
        np.log(_detection(rule, sample.rises[own])).sum(),
        pad(windows[1] - sample.times, size),
        (pad(early, spare), pad((windows[0] - sample.times)[early], spare)),
        np.r_[joined, idle[len(joined) :]].T,
        radial,
        rule and sample.once(("missed", rule), lambda: missed_of(sample, rule)),
    )
    return on_device(jax.tree.map(lambda x: np.array(x, order="C", copy=None), found))


def missed_of(sample: Sample, rule: Any) -> Missed:
    """A source's missed children are a sum of the kernel's integrals up to the threshold's steps.

    Those integrals are interpolated in the logarithm of the lag, so that the weights are constant.
    """
    longest = sample.time_range[1] or 1.0
    logs = np.linspace(np.log(1e-13 * longest), np.log(longest), _LAGS)
    weights = np.zeros((padded_size(len(sample.times)), _LAGS))
    for events, steps, low in zip(sample.realisations, sample.steps, sample.offsets, strict=False):
        cuts, detection = _stretches(events, steps, np.array([events.start, events.end]), rule)
        falls = -np.diff(1 - detection[1:], prepend=0.0, append=0.0)
        cuts, falls = cuts[falls != 0], falls[falls != 0]
        for first in range(0, len(events), size := max(2**18 // max(len(cuts), 1), 1)):
            lags = cuts[None] - events.times[first : first + size, None]
            rows, columns = np.nonzero(lags > 0)
            places = np.maximum(np.log(lags[rows, columns]) - logs[0], 0) / (logs[1] - logs[0])
            found = onto_a_grid(rows, places, falls[columns], (len(lags), _LAGS))
            weights[low + first :][: len(lags)] = found
    return Missed(np.exp(logs), weights, np.array([rule.threshold, rule.b * np.log(10), rule.step]))


class Queries(NamedTuple):
    """The ground process at some times and at the threshold's steps, which are [Q] rows in all."""

    table: chunks.Table
    rows: Array  # where each lies in the table
    detection: Array  # since the row before
    origin: Array  # the first row of the same realisation, which is at or before its start


def queries_of(
    sample: Sample, amounts: Array, times: Sequence[Array], rule: Any
) -> tuple[Queries, Array]:
    """The table for each realisation's sorted times, and the rows of those times."""
    ground, cuts, detection, wanted, total = [], [], [], [], 0
    runs = zip(sample.realisations, sample.runs, sample.steps, times, strict=True)
    for events, (low, high), steps, at in runs:
        ground.append(Events(events.times, None, amounts[low:high], events.start, events.end))
        own, chances = _stretches(events, steps, np.append(at, events.start), rule)
        cuts.append(own)
        detection.append(chances)
        wanted.append(total + own.searchsorted(at))
        total += len(own)
    table, lengths = chunks.query_table(Sample(ground), cuts, True), [*map(len, cuts)]
    shape = len(table.chunks.n_rows), table.height
    rows = chunks.filled_rows(table, np.arange(np.prod(shape)).reshape(shape))
    columns = rows, np.concatenate(detection), (np.cumsum(lengths) - lengths).repeat(lengths)
    return Queries(table, *(pad(x, bucket(total, 256)) for x in columns)), np.concatenate(wanted)


# --------------------------------------------------------------------------------------------------
# The two factors of a pair, and the piece.


class InTime(Parametric):
    """The kernel's parts, with a number for each parameter."""

    parts: tuple

    def at(self, lag: Array) -> Array:
        """φ"""
        return add_up(part.quick_value(lag) for part in self.parts)

    def _integral(self, lag: Array) -> Array:
        safe = jnp.where(lag > 0, lag, 1.0)
        found = (part.basis_integral(safe) @ part.amplitudes for part in self.parts)
        return jnp.where(lag > 0, add_up(found), 0.0)

    def children(self, table: Table) -> Array:
        """[N] those that each source would have in its window and be seen, for an amount of 1."""
        lags = table.remaining, table.history[1], *([table.missed.lags] if table.missed else [])
        ends = np.cumsum([*map(len, lags)])
        whole, early, *rest = jnp.split(self._integral(jnp.concatenate(lags)), ends[:-1])
        found = whole.at[table.history[0]].add(-early)
        return found - table.missed.weights @ rest[0] if table.missed else found


class InSpace(Parametric):
    """The marks' effect and the spatial kernel. Either may be None."""

    marks: Any
    space: Any
    law: Array | None  # as in `Missed`

    def amount(self, source: Sources) -> Array | float:
        """A source's own, and the mean of those of the missed events for which it stands."""
        if self.marks is None:
            return 1.0
        if self.law is None:
            return self.marks.amount(source.mark)
        threshold, beta, step = (self.law[k] for k in range(3))
        rate, rise = beta - self.marks.alpha, source.rise
        missed = beta * rise * exprel(-rate * rise) * exprel(-beta * step) / exprel(-rate * step)
        missed *= jnp.exp(beta * rise) * self.marks.amount(threshold)
        return self.marks.amount(source.mark) + missed

    def at(self, square: Array, source: Sources) -> Array | float:
        """amount × f"""
        if self.space is None:
            return self.amount(source)
        inverse = 1 / self.space.size(self.marks, source.mark)
        return self.amount(source) * inverse * self.space.density(square * inverse)

    def inside(self, table: Table) -> Array:
        """[N] each source's amount, times its spatial kernel's mass in the region."""
        sources = table.pairs.sources
        amounts = sources.weight * self.amount(sources)
        if table.radial is None:
            return amounts
        inverse = 1 / self.space.size(self.marks, sources.mark)

        def add(total: PyTree, node: tuple) -> tuple[PyTree, None]:
            return total + node[1] * self.space.cdf(node[0] * inverse), None

        return amounts * lax.scan(add, jnp.zeros(len(amounts)), table.radial)[0]


class _Amounts(Parametric):
    """In the ground process, the marks are the amounts themselves."""

    def amount(self, marks: Array) -> Array:
        return marks


class PairPiece(Piece):
    """The whole of an ETAS model, which has one type. The search does not see its parts."""

    baseline: Any = parameter("nonnegative")
    kernels: tuple = ()  # as a receiver's row
    marks: Any = None
    space: Any = None
    exact: bool = eqx.field(static=True, default=False)

    parts: ClassVar[tuple] = ()

    @property
    def ground(self) -> Receiver:
        """The ground process, before the detection."""
        fields = {"marks": _Amounts(), "initial_intensity": None, "index": np.zeros((), int)}
        return unchecked(
            Receiver, baseline=self.baseline, parts=self.kernels, exact=self.exact, **fields
        )

    @property
    def background(self) -> Baseline:
        """The baseline, as a function of time."""
        return self.ground.background

    def factors(self, table: Table) -> tuple[InTime, InSpace]:
        """Their parameters follow the baseline's in the flat vector."""
        parts = tuple(part.picked(lambda row: row[0]) for part in self.kernels)
        law = None if table.missed is None else table.missed.law
        in_space = unchecked(InSpace, marks=self.marks, space=self.space, law=law)
        return unchecked(InTime, parts=parts), in_space

    def backgrounds(self, table: Table) -> Array:
        """[T] baseline × u at the scored events."""
        times = jnp.asarray(table.pairs.sources.time)[table.pairs.targets.ravel()]
        return self.background.rate(times, table.starts) * table.density

    def immigrants(self, table: Table) -> Array:
        """The background events that are expected to be seen."""
        first, last, start, detection = table.spans
        integral = self.background.integral
        return (integral(last, start) - integral(first, start)) @ detection

    def log_likelihood(self, table: Table) -> Array:
        in_time, in_space = self.factors(table)
        rates = self.backgrounds(table) + pair_sums(in_time, in_space, table.pairs)[()]
        logs = log_product([jnp.where(table.scored, rates, 1.0)]).sum() + table.log_detection
        return logs - self.immigrants(table) - in_time.children(table) @ in_space.inside(table)

    def curvature(self, table: Table) -> Curvature:
        return self.assembled(pair_sums(*self.factors(table), table.pairs, 2), table)

    def assembled(self, sums: dict[tuple, Array], table: Table) -> Curvature:
        """The curvature, from the `pair_sums` of the second order."""
        factors, point = self.factors(table), flatten(self)
        size = sum(len(flatten(x)) for x in factors)
        level = point[: len(point) - size]
        rates = jnp.where(table.scored, self.backgrounds(table) + sums[()], 1.0)
        inverse = table.scored / rates

        def of_baseline(shift: Array) -> tuple[Array, Array]:
            moved = unflatten(self, jnp.append(level + shift, point[len(level) :]))
            return moved.backgrounds(table), moved.immigrants(table)

        own = jets(lambda x: of_baseline(x)[0] @ inverse - of_baseline(x)[1], len(level), 2)
        slopes = jax.jacfwd(lambda x: of_baseline(x)[0])(0 * level)
        scores = jnp.vstack([slopes.T, *(sums[k,] for k in range(size))]) * inverse[None]
        totals = dict(zip(sums, jnp.stack(list(sums.values())) @ inverse, strict=True))
        children, information = _children(*factors, table), scores @ scores.T
        _, gradient, hessian = (x - y for x, y in zip(as_jets(totals, size), children, strict=True))
        value = (
            log_product([rates]).sum() + table.log_detection - self.immigrants(table) - children[0]
        )
        hessian = jax.scipy.linalg.block_diag(own[2], hessian) - information
        return Curvature(value, jnp.append(own[1], gradient), hessian, information)

    def intensity(self, table: Queries) -> Array:
        return self.ground.intensity(table.table).ravel()[table.rows] * table.detection

    def compensator(self, table: Queries) -> Array:
        masses = self.ground.compensator(table.table).ravel()[table.rows]
        missed = jnp.cumsum(jnp.diff(masses, prepend=0.0) * (1 - table.detection))
        return masses - (missed - missed[table.origin])


_assembled = quick_jit(lambda piece, sums, table: piece.assembled(sums, table).packed())


def curvature_in_threads(vector: Array, piece: PairPiece, table: Table) -> Array:
    """The packed curvature at a flat vector. Sampled and exact sums share its second program."""
    piece = unflatten(piece, vector)
    in_time, in_space = piece.factors(table)
    sums = pair_sums_in_threads(in_time, in_space, table.pairs, 2)
    table = table._replace(pairs=table.pairs._replace(sampled=None))
    return _assembled.at_any_size(piece, sums, table)


def _children(in_time: InTime, in_space: InSpace, table: Table) -> list[Array]:
    """All the expected children, with their gradient and Hessian, by the product rule."""

    def expanded(factor: Any, method: str) -> tuple:
        point = flatten(factor)
        return jets(lambda x: getattr(unflatten(factor, point + x), method)(table), len(point), 2)

    early, late = expanded(in_time, "children"), expanded(in_space, "inside")
    across = early[1].T @ late[1]
    own = jnp.tensordot(late[0], early[2], 1), jnp.tensordot(early[0], late[2], 1)
    hessian = jnp.block([[own[0], across], [across.T, own[1]]])
    return [early[0] @ late[0], jnp.append(late[0] @ early[1], early[0] @ late[1]), hessian]

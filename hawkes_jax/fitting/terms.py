"""The time scales that the search can move, and where it may pay to move them.

A *term* is one free time scale, with the cells (receiver, part, source type) that use it. With the
scales held, the log-likelihood is concave, so a score test says what one more exponential would
gain at each point of a grid. Moving a term there can gain no more than that, so only the local
maxima of that curve are worth a try.
"""

from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.newton import Optimum
from hawkes_jax.fitting.significance import threshold
from hawkes_jax.likelihood.linear import Probe
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import add_into, diagonal, outer
from hawkes_jax.parameters import flatten, numbered, specs


class ScoreTest(NamedTuple):
    """For each member of a batch, at an optimum."""

    gains: Array  # [T, M, G] of one more exponential, for each receiver, source and time scale
    losses: Array  # [T, P, M] without each cell: half the square of its z-score
    exposure: Array  # [M, G] the integral of each such exponential; 0 in a nonlinear model


def masked_inverse(matrices: Array, used: Array, ridge: float) -> Array:
    """The inverse among the `used` variables that have a positive diagonal, and 0 elsewhere."""
    xp, eye = namespace(matrices, used), np.eye(used.shape[1])[None]
    scale = outer(xp.where(used & (diagonal(matrices) > 0), diagonal(matrices), np.inf) ** -0.5)
    return xp.linalg.inv(xp.where(eye > 0, 1 + ridge, matrices * scale)) * scale


def _net_variances(sums: Probe, amplitudes: Array) -> tuple[Array, Array]:
    """The variance of each trial's score, given the other amplitudes; and their covariance."""
    xp, count = namespace(sums), len(amplitudes)
    _, square, cross, present = (xp.where(xp.isfinite(x), x, 0.0) for x in sums)
    used = xp.concatenate([xp.ones((count, 1), bool), amplitudes != 0], 1)
    inverse, cross = masked_inverse(present, used, 1e-8), cross.reshape(count, used.shape[1], -1)
    fresh = square - (cross * (inverse @ cross)).sum(1).reshape(square.shape)
    return xp.maximum(fresh, 1e-5 * square) + 1e-100, inverse[:, 1:, 1:]


def _gains(sums: Probe, exposure: Array, variances: Array, signed: bool) -> Array:
    xp = namespace(sums)
    score = xp.where(xp.isfinite(sums.score), sums.score, 0.0)
    return xp.maximum(score - exposure, -np.inf if signed else 0.0) ** 2 / (2 * variances)


def score_test(sums: Probe, exposure: Array, amplitudes: Array, terms: "Terms") -> ScoreTest:
    """For a batch of single pieces, from their sums and their flat amplitudes."""
    xp, (count, size, _) = namespace(sums), sums.score.shape
    variances, inverse = _net_variances(sums, amplitudes)
    losses = amplitudes**2 / xp.where(diagonal(inverse) > 0, 2 * diagonal(inverse), np.inf)
    losses = add_into(losses, terms.cell_of_amplitude, len(terms.parts) * size)
    gains = _gains(sums, exposure, variances, terms.signed)
    return ScoreTest(gains, losses.reshape(count, -1, size), exposure)


@np.errstate(all="ignore")
def gain_and_deficit(
    sums: Probe, exposure: Array, amplitudes: Array, signed: bool, excused: Array
) -> tuple[Array, Array]:
    """The gain of one more exponential; and in a linear model, that of one with a negative weight.

    Missing events lower the observed variance too, so it is scaled back up to the model's, and it
    must rest on 20 events. The share `excused` of the events may be missing at no cost.
    """
    variances = np.maximum(_net_variances(sums, amplitudes)[0], 1e-2 * sums.square)
    missing = np.maximum(exposure * (1 - excused) - sums.score, 0.0)
    deficits = missing**2 / (2 * variances) * sums.score / exposure
    enough = (sums.score**2 > 20 * sums.square) & (not signed)
    return _gains(sums, exposure, variances, signed), np.where(enough, np.nan_to_num(deficits), 0)


def scale_counts(free: FreeVector) -> list[int]:
    """For each part of the kernel, its number of free time scales."""
    return [
        len(np.setdiff1d(free.variable[getattr(part, part.scale_field)], -1))
        for part in free.numbered.parts
        if part.scale_field is not None
    ]


class Terms:
    """The A terms of a `Likelihood`, whose members each have T pieces of P parts and M sources."""

    def __init__(self, objective: Any) -> None:
        index, variable, size = numbered(objective.piece), objective.variable, objective.size
        self.variable, self.size, self.parts = variable, size, index.parts
        """`parts` hold the positions of their entries in a piece's vector."""
        self.amplitudes = np.hstack([np.zeros(0, int), *(x.amplitudes.ravel() for x in self.parts)])
        self.rank = np.full(size + 1, -1)
        """[V] the first part that uses each variable; −1 for the others."""
        for rank, part in reversed(list(enumerate(self.parts))):
            self.rank[variable[:, flatten(part)]] = rank
        self.rank, self.is_amplitude = self.rank[:-1], self._among(self.amplitudes)
        self.of_marks = self._among([] if index.marks is None else flatten(index.marks))
        domain = objective.problem.free.domain.at(objective.variables[0])
        self.logged, self.signed = domain.logged, bool((domain.floor[self.is_amplitude] < 0).any())
        self.background = (self.rank < 0) & ~domain.logged & (domain.floor == 0)

        # The cells of a piece are numbered by part and then by source.
        sources = len(self.parts[0].amplitudes) if self.parts else 0
        widths = np.array([x.amplitudes.shape[1] for x in self.parts], int).repeat(sources)
        self.cell_of_amplitude = np.arange(len(widths)).repeat(widths)
        scales = np.full((len(variable), len(self.parts), sources), -1)
        units = np.ones((size + 1, 2))
        for rank, part in enumerate(self.parts):
            if (field := part.scale_field) is not None:
                spec: Any = specs(part.__class__)[field]
                scales[:, rank] = variable[:, getattr(part, field)]
                units[scales[:, rank]] = spec.start, spec.time
        self.variables = np.unique(scales[scales >= 0])
        """[A] each term's time scale."""
        self.count, (self.unit, self.power) = len(self.variables), units[self.variables].T
        self.of_cell = np.where(scales < 0, -1, np.searchsorted(self.variables, scales))
        """[T, P, M] each cell's term, or −1."""

        def any_in_cell(flags: Array) -> Array:
            own = flags.reshape(len(flags) * len(variable), len(self.amplitudes)) * 1.0
            return (
                add_into(own, self.cell_of_amplitude, len(widths)).reshape(
                    len(flags), *scales.shape
                )
                > 0
            )

        fixed = variable[None, :, self.amplitudes] < 0
        self.given = any_in_cell(fixed & (objective.constants[..., self.amplitudes] != 0))
        """[B, T, P, M] whether a cell has an amplitude that is fixed away from zero."""
        self.alive = self.given | any_in_cell(~fixed)
        self.n_cells = self.by_term(self.alive * 1.0)
        self.single = scales.size == self.count == 1 and self.parts[0].relaxes
        """Whether the kernel is one plain exponential, for which the score test is exact."""
        self.single &= not (self.signed or self.of_marks.any() or objective.nested_starts)
        self.grid_size = 16 if self.single else 28

        self.rates = objective.counts / objective.duration[:, None]
        self.amplitudes_of, self.shapes_of = self._variables_of_terms()
        """[A, V] 1 where a variable is an amplitude, or a shape, of a term."""
        counts = scale_counts(objective.problem.free) if self.count else []
        self.alone = max(counts, default=0) <= 1
        """Whether all pairs of types share each time scale. The strongest term then stays."""
        self.optional = ~(self.by_term(self.given * 1.0) > 0) & (sum(counts) > 1)
        """[B, A] whether a term can be left out without touching a fixed value or another term."""
        own = (self.amplitudes_of @ self.amplitudes_of.sum(0)) == self.amplitudes_of.sum(1)
        self.optional &= own[None]
        self.selective = bool(own.any() and sum(counts) > 1 and objective.problem.selective)
        """Whether a term needs a gain of its threshold to get a time scale of its own."""
        sizes = np.stack([self.amplitudes_of.sum(1), self.shapes_of.sum(1)], 1).astype(int).tolist()
        self.thresholds = np.array(
            [threshold(sum(counts), k, self.signed, s) if self.selective else 0 for k, s in sizes]
        )

    def _variables_of_terms(self) -> tuple[Array, Array]:
        amplitudes, shapes = np.zeros((2, self.count + 1, self.size + 1))
        owner = self.of_cell.reshape(len(self.variable), -1)[:, self.cell_of_amplitude]
        amplitudes[owner, self.variable[:, self.amplitudes]] = 1.0
        for rank, part in enumerate(self.parts):
            for name in part.shapes:
                shapes[self.of_cell[:, rank], self.variable[:, getattr(part, name)]] = 1.0
        return amplitudes[:-1, :-1], shapes[:-1, :-1]

    def in_use(self, values: Array) -> Array:
        """[b, A] whether any free amplitude of a term is not zero."""
        return (values != 0) * 1.0 @ self.amplitudes_of.T > 0

    def unused(self, members: Array, values: Array) -> Array:
        """[b, A] the terms that the default search has left out."""
        return self.optional[members] & ~self.in_use(values) & self.selective

    def shapes_only_of(self, chosen: Array) -> Array:
        """[b, V] which variables are shapes of the [b, A] chosen terms, and of no other."""
        return (chosen * 1.0 @ self.shapes_of > 0) & (~chosen * 1.0 @ self.shapes_of == 0)

    def variables_of(self, chosen: Array) -> Array:
        """[b, V] those shapes, and the chosen terms' amplitudes."""
        return self.shapes_only_of(chosen) | (chosen * 1.0 @ self.amplitudes_of > 0)

    def cells_of(self, chosen: Array) -> Array:
        """[b, T, P, M] the cells of the [b, A] chosen terms."""
        xp = namespace(chosen)
        return xp.concatenate([chosen, xp.zeros((len(chosen), 1), bool)], 1)[:, self.of_cell]

    def least_gains(self, members: Array, test: ScoreTest, values: Array, grid: Array) -> Array:
        """[b, A, G] the gain from which an unused term is worth a try; 0 for the others.

        The score test understates a gain, so it is asked for less than the threshold: much less
        beside another term, or where few events of the two types come that close together. Of the
        like terms that a pair of types leaves unused, only the first is tried.
        """
        xp, unused, alive = namespace(values), self.unused(members, values), self.alive[members]
        kinds = np.array([[type(a) is type(b) for b in self.parts] for a in self.parts])
        cells = self.cells_of(unused) & alive
        behind = xp.einsum("pq,btqm->btpm", np.tril(kinds, -1) * 1.0, cells * 1.0) > 0
        first = self.by_term((cells & ~behind) * 1.0) > 0
        close = self.rates[members][:, :, None, None] * (test.exposure * grid[:, None])[:, None]
        plain: Any = (close > 100) & ~xp.any(alive & ~cells, 2)[..., None]
        rough = self.by_term((alive[..., None] & ~plain[:, :, None]) * 1.0) > 0
        least = xp.where(rough, 0.3, 0.65) * self.thresholds[None, :, None]
        first_of_all: Any = unused.all(1, keepdims=True) & self.alone
        unused &= ~(first_of_all & first)
        return xp.where(unused[..., None], xp.where(first[..., None], least, np.inf), 0.0)

    def grid(self, time_range: Array) -> Array:
        """[b, G] time scales that span each [b, 2] range, in equal ratios."""
        shortest, longest, size = time_range[:, :1], time_range[:, 1:], self.grid_size
        ratio = namespace(time_range).maximum(shortest / longest, 1e-14)
        return longest * ratio ** (np.arange(size)[None, ::-1] / (size - 1))

    def _among(self, places: Any) -> Array:
        """[V] whether a variable sets an entry at one of these positions."""
        found = np.zeros(self.size + 1, bool)
        found[self.variable[:, places]] = True
        return found[:-1]

    def by_term(self, values: Array) -> Array:
        """[b, A, ...] sums of [b, T, P, M, ...] values over each term's cells."""
        flat = values.reshape(len(values), self.of_cell.size, *values.shape[4:])
        return add_into(flat, self.of_cell.ravel(), self.count)

    def scales(self, values: Array) -> Array:
        """[b, A] time scales."""
        return (values[:, self.variables] / self.unit[None]) ** (1 / self.power[None])

    def with_scales(self, values: Array, scales: Array) -> Array:
        """`values` with these [b, A] or [b, 1] time scales."""
        own = add_into(self.unit[None] * scales ** self.power[None], self.variables, self.size)
        return namespace(values, scales).where(own > 0, own, values)

    def curves(self, members: Array, test: ScoreTest) -> Array:
        """[b, A, G] gains over each term's cells."""
        return self.by_term(test.gains[:, :, None] * self.alive[members][..., None])

    def expected_gains(self, members: Array, test: ScoreTest, values: Array, grid: Array) -> tuple:
        """[b, A, G] the gain of each move that is worth a try, else 0; and each term's loss."""
        xp, curves = namespace(values), self.curves(members, test)
        loss, cells = self.by_term(test.losses)[..., None], self.n_cells[members][..., None]
        # The test can understate a sharp kernel's gain many times over, so a strong term is tried
        # wherever the gain stands clear of noise. With weights of either sign, any misfit shows as
        # a gain at some scale.
        least = xp.maximum(xp.minimum(0.2 * loss, 0.01 * loss + 3 + cells), 1e-3)
        if self.selective:
            least = xp.maximum(least, self.least_gains(members, test, values, grid))
        wanted = curves > xp.maximum(least, 0.1 * loss * self.signed)
        around = xp.concatenate([0 * loss, curves, 0 * loss], 2)
        wanted &= (curves >= around[..., :-2]) & (curves > around[..., 2:])
        ratios = grid[:, None] / self.scales(values)[..., None]
        away = (ratios > np.exp(0.5)) | (ratios < np.exp(-0.5)) | (loss == 0)
        return xp.where(wanted & away, curves, 0.0), loss

    def moved(
        self,
        members: Array,
        test: ScoreTest,
        values: Array,
        points: Array,
        grid: Array,
        counts: Array,
    ) -> Array:
        """`values` with terms moved to [b, A] points of the grid, or left where that is −1.

        The new weights err on the side of too much intensity. `counts` are the [b, T] events.
        """
        xp, count = namespace(values), len(values)
        point = xp.concatenate([points, xp.full((count, 1), -1)], 1)[:, self.of_cell]
        chosen = (point >= 0) & self.alive[members]
        crowd = xp.maximum(chosen.sum((2, 3)), 1)[..., None]
        rows, pieces, sources = np.ix_(*map(range, test.gains.shape[:3]))
        entries = []
        for rank, part in enumerate(self.parts):
            own, at = chosen[:, :, rank], point[:, :, rank]
            scale, gain = grid[rows, at], test.gains[rows, pieces, sources, at]
            exposure, events = test.exposure[rows, sources, at], counts[..., None]
            children = xp.minimum(0.4 * events / crowd, 1 + 20 * gain + (2 * gain * events) ** 0.5)
            weight = xp.where((gain > 0) & (exposure > 0), children / exposure, 0.0)
            amplitude = part.amplitude_for(weight, scale)
            entries += [(places, amplitude, own) for places in part.amplitudes.T]
            for name in part.shapes:
                spec: Any = specs(part.__class__)[name]
                new = spec.start * scale ** (spec.time * (name == part.scale_field))
                entries.append((getattr(part, name), new, own))
        index = np.concatenate([self.variable[:, places].ravel() for places, *_ in entries])
        columns = [xp.stack([xp.where(own, new, 0.0), own], -1) for _, new, own in entries]
        columns = xp.concatenate([x.reshape(count, -1, 2) for x in columns], 1)
        total, uses = xp.moveaxis(add_into(columns, index, self.size), -1, 0)
        return xp.where(uses > 0, total / uses, values)

    def strengths(
        self, members: Array, optimum: Optimum, floor: Array, with_shapes: bool = False
    ) -> Array:
        """[b, A] the z-score of each term's summed amplitudes. Shapes are held unless asked for."""
        values, xp = optimum.values, namespace(optimum)
        moving = (~(self.logged | self.of_marks) | with_shapes)[None] & (values != floor)
        moving &= ~self.is_amplitude[None] | (values != 0)
        covariance = masked_inverse(optimum.curvature.information, moving, 1e-12)
        signs = self.amplitudes_of[None] * (xp.sign(values) * (diagonal(covariance) > 0))[:, None]
        variances = xp.maximum((signs @ covariance * signs).sum(2), 1e-300)
        scores = (signs * values[:, None]).sum(2) / variances**0.5
        return xp.where(self.by_term(self.given[members] * 1.0) > 0, np.inf, scores)

    def shapes_below(
        self, strength: float, members: Array, optimum: Optimum, floor: Array
    ) -> Array:
        """[b, V] which variables are shapes of terms weaker than this, and of no other."""
        if not self.count:
            return np.zeros(optimum.values.shape, bool)
        return self.shapes_only_of(self.strengths(members, optimum, floor) < strength)

"""The time scales that the search can move, and where it may pay to move them.

A *term* is one free time scale, with the cells (receiver, part, source type) that use it. With the
scales held, the log-likelihood is concave, so a score test says what one more exponential would
gain at each point of a grid. Moving a term there can gain no more than that, so only the local
maxima of that curve are worth a try.
"""

from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.fitting.newton import Optimum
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


def score_test(sums: Probe, exposure: Array, amplitudes: Array, terms: "Terms") -> ScoreTest:
    """For a batch of single pieces, from their sums and their flat amplitudes."""
    xp, (count, size, _) = namespace(sums), sums.score.shape
    score, square, cross, present = (xp.where(xp.isfinite(x), x, 0.0) for x in sums)
    amplitudes = xp.concatenate([xp.ones((count, 1)), amplitudes], 1)
    inverse = masked_inverse(present, amplitudes != 0, 1e-8)
    cross = cross.reshape(count, amplitudes.shape[1], -1)
    fresh = square - (cross * (inverse @ cross)).sum(1).reshape(square.shape)
    excess = xp.maximum(score - exposure, -np.inf if terms.signed else 0.0)
    gains = excess**2 / (2 * xp.maximum(fresh, 1e-5 * square) + 1e-100)
    losses = amplitudes**2 / xp.where(diagonal(inverse) > 0, 2 * diagonal(inverse), np.inf)
    losses = add_into(losses[:, 1:], terms.cell_of_amplitude, len(terms.parts) * size)
    return ScoreTest(gains, losses.reshape(count, -1, size), exposure)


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

    def strengths(self, members: Array, optimum: Optimum, floor: Array) -> Array:
        """[b, A] the z-score of each term's summed amplitudes, with all shapes held."""
        values, xp = optimum.values, namespace(optimum)
        linear = ~(self.logged | self.of_marks)[None] & (values != floor)
        covariance = masked_inverse(optimum.curvature.information, linear, 1e-12)
        owner = self.of_cell.reshape(len(self.variable), -1)[:, self.cell_of_amplitude]
        belongs = np.zeros((self.count + 1, self.size + 1))
        belongs[owner, self.variable[:, self.amplitudes]] = 1.0
        signs = belongs[None, :-1, :-1] * (xp.sign(values) * (diagonal(covariance) > 0))[:, None]
        variances = xp.maximum((signs @ covariance * signs).sum(2), 1e-300)
        scores = (signs * values[:, None]).sum(2) / variances**0.5
        return xp.where(self.by_term(self.given[members] * 1.0) > 0, np.inf, scores)

    def shapes_below(
        self, strength: float, members: Array, optimum: Optimum, floor: Array
    ) -> Array:
        """[b, V] which variables are shapes of terms weaker than this, and of no other."""
        if not self.count:
            return np.zeros(optimum.values.shape, bool)
        shapes = np.zeros((self.count + 1, self.size + 1))
        for rank, part in enumerate(self.parts):
            for name in part.shapes:
                shapes[self.of_cell[:, rank], self.variable[:, getattr(part, name)]] = 1.0
        weak = self.strengths(members, optimum, floor) < strength
        return (weak * 1.0 @ shapes[:-1, :-1] > 0) & (~weak * 1.0 @ shapes[:-1, :-1] == 0)

"""The search of `estimation/search.py`, for many data sets at once.

Parts are added one at a time, each at the time scale with the best score. Then every peak of the
score gets a climb, and a data set whose best peak rose sets out from there again.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from hawkes_jax.estimation.atoms import least_gain, time_grid
from hawkes_jax.estimation.lanes.layout import Layout, split
from hawkes_jax.estimation.lanes.newton import Climbers, climb
from hawkes_jax.estimation.lanes.records import Records
from hawkes_jax.estimation.lanes.trials import probe
from hawkes_jax.models.piece import Curvature
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.workers import one_ahead

_GRID, _ROUNDS = 16, 12


class Survey(NamedTuple):
    """For each receiver and lane."""

    gains: Array  # [M, M, G, lanes] of one more exponential from each source
    losses: Array  # [M, C, lanes] without each channel
    exposure: Array  # [M, G, lanes]


def taken(tree: Any, index: Array) -> Any:
    """Some lanes of every array."""
    return jax.tree.map(lambda x: np.asarray(x)[..., index], tree)


def put(tree: Any, index: Array, new: Any) -> None:
    """Overwrite some lanes of every array."""
    for old, values in zip(jax.tree.leaves(tree), jax.tree.leaves(new), strict=True):
        old[..., index] = values


class Search:
    """Finds the highest peak of each data set. None of them may be without events."""

    def __init__(self, layout: Layout, records: Records) -> None:
        self.layout, self.records, self.counts = layout, records, records.counts.T
        self.on_device, shortest, longest = jax.device_put(layout), *records[-2:]
        self.rates = self.counts / records.durations
        self.grid = time_grid(shortest, longest, _GRID)
        decay = layout.is_decay[:, None]
        self.low = np.where(decay, 1e-3 / longest, 0.0)
        self.high = np.where(decay, 100 / shortest, layout.ceiling[:, None])
        self.sizes = records.lengths.max(1)
        lanes = 128 if jax.default_backend() == "cpu" else 8192
        self.lanes = max(lanes // bucket(records.signs.shape[1]), 1)
        self.baselines, self.weights, self.decays = split(layout.variable)
        self.size, channels = self.weights.shape
        self.ranks = np.full(len(decay) + 1, -1)  # the first part that uses each variable
        for channel in reversed(range(channels)):
            self.ranks[layout.variable[:, [1 + channel, 1 + channels + channel]]] = (
                channel // self.size
            )
        self.ranks = self.ranks[:-1]

    def _tiles(self, sets: Array) -> list[tuple[Array, int]]:
        """Full tiles of positions in `sets`, of like lengths, and how many of each are real."""
        order = np.argsort(self.sizes[sets], kind="stable")
        tiles = np.split(order, range(self.lanes, len(order), self.lanes)) if len(order) else []
        return [(np.resize(x, self.lanes), len(x)) for x in tiles]

    def climb(self, sets: Array, values: Array, held: Array) -> Climbers:
        """From one start for each entry of `sets` to its peak."""
        values, (size, count) = np.clip(values, self.low[:, sets], self.high[:, sets]), values.shape
        low, high = (np.where(held[:, None], values, x[:, sets]) for x in (self.low, self.high))
        here = Curvature(*(np.full((size,) * k + (count,), np.nan) for k in (0, 1, 2, 2)))
        state = np.ones(count), np.zeros(count, int), np.zeros(count, bool)
        climbers = Climbers(values, low, high, *state, here)

        def start(lanes: Array, real: int, few: int) -> tuple[Array, Climbers]:
            own = taken(climbers, lanes)
            own.converged[real:] = True
            return lanes[:real], climb(self.on_device, self.records.rows(sets[lanes]), own, few)

        while len(active := np.flatnonzero(climbers.active)):
            few = self.lanes // 4 if len(active) > self.lanes else 0
            tiles = self._tiles(sets[active])
            for lanes, found in one_ahead(start(active[x], real, few) for x, real in tiles):
                put(climbers, lanes, taken(found, slice(len(lanes))))
        return climbers

    def survey(self, sets: Array, values: Array) -> Survey:
        """Run the score test at a peak of each of these data sets."""

        def start(tile: Array) -> tuple[Array, tuple]:
            rows, decays = self.records.rows(sets[tile]), 1 / self.grid[:, sets[tile]]
            return tile, probe(self.on_device, rows, values[:, tile], decays)

        sums: Any = None
        for tile, found in one_ahead(start(tile) for tile, _ in self._tiles(sets)):
            sums = sums or [np.empty((*x.shape[:-1], len(sets))) for x in found]
            put(sums, tile, list(found))
        excess, square, cross, present, exposure = (np.nan_to_num(x) for x in sums)
        baseline, weights, _ = self.layout.cells(values)
        amplitudes = np.hstack([baseline[:, None], weights])
        scale = np.sqrt(np.einsum("mkkl->mkl", present))
        live = np.divide(amplitudes > 0, scale, np.zeros(scale.shape), where=scale > 0)
        correlation = np.moveaxis(present * live[:, :, None] * live[:, None], -1, 1)
        correlation[..., *np.diag_indices(len(live[0]))] = 1 + 1e-6
        inverse, shared = np.linalg.inv(correlation), cross * live[:, :, None, None]
        fresh = square - np.einsum("mjsgl,mljk,mksgl->msgl", shared, inverse, shared)
        gains = np.maximum(excess, 0.0) ** 2 / (2 * np.maximum(fresh, 1e-4 * square) + 1e-100)
        losses = (amplitudes * scale) ** 2 / (2 * np.einsum("mlkk->mkl", inverse))
        return Survey(gains, losses[:, 1:], exposure)

    def _cells(self, atom: int) -> tuple[Array, Array]:
        """The receivers and channels whose decay is this variable."""
        return np.nonzero(self.decays == atom)  # type: ignore[return-value]

    def _curve(self, survey: Survey, atom: int) -> Array:
        receivers, channels = self._cells(atom)
        return survey.gains[receivers, channels % self.size].sum(0)

    def _move(self, survey: Survey, sets: Array, values: Array, atom: int, points: Array) -> None:
        """Put an atom at these points of the grid. The start errs towards too much intensity."""
        lanes = np.arange(len(sets))
        values[atom] = 1 / self.grid[points, sets]
        for receiver, channel in zip(*self._cells(atom), strict=True):
            gain = survey.gains[receiver, channel % self.size, points, lanes]
            count, exposure = self.counts[receiver, sets], survey.exposure[channel % self.size]
            children = np.minimum(
                0.4 * count / self.size, 1 + 20 * gain + (2 * gain * count) ** 0.5
            )
            if (weight := self.weights[receiver, channel]) >= 0:
                values[weight] = children / np.maximum(exposure[points, lanes], 1e-3) * (gain > 0)
            if (baseline := self.baselines[receiver]) >= 0:
                values[baseline] = np.maximum(values[baseline], 0.05 * self.rates[receiver, sets])

    def run(self) -> Climbers:
        """Each part starts from the best fit without it."""
        every, count = np.arange(len(self.sizes)), len(self.ranks)
        values = np.zeros((count + 1, len(every)))  # fixed cells write to the last row
        values[self.decays], values[self.weights[:, : self.size]] = (
            self.rates.sum(0),
            0.5 / self.size,
        )
        values[self.baselines] = self.rates / 2 if self.layout.is_decay.any() else self.rates
        best = self.climb(every, values[:-1], self.ranks > 0)
        for rank in range(self.weights.shape[1] // self.size):
            if rank:
                values, survey = best.values.copy(), self.survey(every, best.values)
                for atom in np.flatnonzero(self.layout.is_decay & (self.ranks == rank)).tolist():
                    self._move(survey, every, values, atom, self._curve(survey, atom).argmax(0))
                self._keep(best, every, self.climb(every, values, self.ranks > rank), -1e-3)
            rising = every if self.layout.is_decay.any() else every[:0]
            for _ in range(_ROUNDS):
                rising = self._set_out(best, rising, rank) if len(rising) else rising
        return best

    def _set_out(self, best: Climbers, sets: Array, rank: int) -> Array:
        """Try every promising move. Returns the data sets whose best peak rose."""
        origins = best.values[:, sets]
        survey, owners, starts = self.survey(sets, origins), [sets[:0]], [origins[:, :0]]
        for atom in np.flatnonzero(self.layout.is_decay & (self.ranks <= rank)).tolist():
            curve, losses = self._curve(survey, atom), survey.losses[self._cells(atom)]
            around, loss = np.pad(curve, ((1, 1), (0, 0))), losses.sum(0)
            peaks = (curve > least_gain(loss, len(losses))) & (curve >= around[:-2])
            away = (np.abs(np.log(self.grid[:, sets] * origins[atom])) > 0.5) | (loss == 0)
            points, lanes = np.nonzero(peaks & (curve > around[2:]) & away)
            owners.append(sets[lanes])
            starts.append(origins[:, lanes])
            self._move(taken(survey, lanes), sets[lanes], starts[-1], atom, points)
        sets = np.concatenate(owners)
        return self._keep(best, sets, self.climb(sets, np.hstack(starts), self.ranks > rank), 1e-4)

    @staticmethod
    def _keep(best: Climbers, sets: Array, found: Climbers, margin: float) -> Array:
        """Replace each best peak by the highest of those found, if that is higher by `margin`."""
        order = np.lexsort((-found.here.value, sets))
        sets, first = np.unique(sets[order], return_index=True)
        higher = found.here.value[order[first]] > best.here.value[sets] + margin
        put(best, sets[higher], taken(found, order[first][higher]))
        return sets[higher]

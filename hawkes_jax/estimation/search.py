"""The search for the highest peak: grow the kernel part by part, and move its time scales."""

from collections.abc import Callable

import numpy as np

from hawkes_jax.estimation.atoms import Atlas, Move, Survey
from hawkes_jax.estimation.newton import Peak
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.numerics.arrays import Array

Climb = Callable[[Objective, Array, Array, float], Peak]
"""A local optimiser: (objective, start, held variables, tolerance) to a peak."""

ROUGH = 1e-3
"""The tolerance at which peaks are compared."""

_CLIMBS = 400  # for each part of the kernel
_DETOURS = 4  # lower peaks to set out from, once the best one has no better neighbour


class Search:
    """Finds the peaks of an objective. After `run`, `peaks` holds those of the whole model."""

    def __init__(self, objective: Objective, climb: Climb) -> None:
        self.objective, self.climb, self.atlas = objective, climb, Atlas(objective)
        self.peaks: list[Peak] = []
        self.exhausted = False
        """Whether promising moves were left untried."""

    def run(self, explore: bool = True) -> Peak:
        """Each part starts from the best fit without it, so order P is never below P − 1."""
        atlas = self.atlas
        start = np.where(atlas.is_amplitude, 0.0, self.objective.start)
        best = self.climb(self.objective, start, atlas.rank >= 0, ROUGH)
        if not np.isfinite(best.height):  # the baseline alone cannot explain every event
            best = self.climb(self.objective, self.objective.start, atlas.rank >= 0, ROUGH)
        self.peaks = [best]
        for rank in range(atlas.n_ranks if np.isfinite(best.height) else 0):
            self._begin(rank)
            self._grow(best, rank)
            if explore:
                self._explore()
            best = self.peaks[0]
        return best

    def run_from(self, values: Array) -> Peak:
        """Explore from a start at which every part has grown already."""
        self._begin(self.atlas.n_ranks - 1)
        self._record(self.climb(self.objective, values, self.held, ROUGH))
        self._explore()
        return self.peaks[0] if self.peaks else self.run()

    def _begin(self, rank: int) -> None:
        self.ranks, self.held, self.peaks, self.climbs = rank + 1, self.atlas.rank > rank, [], 0
        self.tried: set[tuple] = set()

    def _grow(self, previous: Peak, rank: int) -> None:
        atlas = self.atlas
        new = [(k, atom) for k, atom in enumerate(atlas.atoms) if atom.rank == rank]
        if new:
            survey = atlas.survey(previous.values)
            moves = [Move(k, int(np.argmax(atlas.curve(survey, atom))), 0, 0) for k, atom in new]
            self._try(survey, previous, moves)
        else:
            start = np.where(atlas.rank == rank, self.objective.start, previous.values)
            self._record(self.climb(self.objective, start, self.held, ROUGH))
        if not self.peaks or self.peaks[0].height <= previous.height:
            self._record(self.climb(self.objective, previous.values, self.held, ROUGH))

    def _explore(self) -> None:
        """Set out from the best peak not yet left, until a few such trips have found nothing.

        Setting out from lower peaks finds the exchanges that need two moves, as when two sources
        compete to explain the same slow drift.
        """
        left: list[float] = []
        failed: set[tuple[int, int]] = set()
        detours, cheap = 0, len(self.atlas.atoms) <= 16 and not self.atlas.signed
        while detours <= _DETOURS:
            origin = next((peak for peak in self.peaks if peak.height not in left), None)
            if origin is None or not self.atlas.atoms:
                return
            left.append(origin.height)
            record = self.peaks[0].height
            self._set_out(origin, failed)
            if self.peaks[0].height > record + 10 * ROUGH:
                detours = 0
            else:
                detours += 1 if cheap else _DETOURS + 1

    def _set_out(self, origin: Peak, failed: set[tuple[int, int]]) -> None:
        """Try the moves from one peak, until one of them beats the best."""
        survey = self.atlas.survey(origin.values)
        moves = self.atlas.nominate(survey, origin.values, self.ranks)
        record = self.peaks[0].height
        shortfall = record - origin.height
        moves = [move for move in moves if 50 * move.gain > shortfall]
        likely = {move.atom: move for move in reversed(moves) if move.odds > 1}
        trips = [list(likely.values())] if len(likely) > 1 else []
        if len(self.atlas.atoms) > 16:  # in a large network, noise has peaks beyond counting
            moves = [move for move in moves if move.gain > 8]
        trips += [[move] for move in sorted(moves, key=lambda move: move[:2] in failed)]
        for trip in trips:
            if self.climbs >= _CLIMBS:
                self.exhausted |= shortfall == 0 and trip[0].gain > 8
                return
            self._try(survey, origin, trip)
            if self.peaks[0].height > record + 10 * ROUGH:
                return
            failed.add(trip[0][:2])

    def _try(self, survey: Survey, origin: Peak, moves: list[Move]) -> None:
        start = self.atlas.moved(survey, origin.values, moves)
        key = tuple(
            round(np.log(a.scale(start) / self.atlas.grid[0]) * 2) for a in self.atlas.atoms
        )
        if key not in self.tried:
            self.tried.add(key)
            self.climbs += 1
            # The weights settle first, or a weight far from its best would drag its scale away.
            settled = self.climb(self.objective, start, self.held | self.objective.box.logged, 3.0)
            self._record(self.climb(self.objective, settled.values, self.held, ROUGH))

    def _record(self, peak: Peak) -> None:
        known = any(abs(peak.height - other.height) < 10 * ROUGH for other in self.peaks[1:])
        if self.peaks and abs(peak.height - self.peaks[0].height) < 10 * ROUGH:
            self.peaks[0] = max(peak, self.peaks[0], key=lambda x: x.height)
        elif np.isfinite(peak.height) and not known:
            self.peaks = sorted([*self.peaks, peak], key=lambda x: -x.height)

    def decisive(self, peak: Peak, errors: float = 6.0) -> bool:
        """Whether every atom stands this many standard errors clear of zero at this peak."""
        if not self.atlas.atoms or not np.isfinite(peak.height):
            return np.isfinite(peak.height)
        return bool((self.atlas.strengths(peak) > errors).all())

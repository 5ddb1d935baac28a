"""The time scales that the search can move, and where it may pay to move them.

An *atom* is one free time scale, with the cells (receiver, source type) that use it. With the
scales held, the log-likelihood is concave, so a score test says what an extra exponential would
gain at each point of a grid. Moving an atom there can gain no more than that, so only the peaks
of that curve are worth a climb.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from hawkes_jax.estimation.newton import Peak
from hawkes_jax.estimation.objective import Objective
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import Spec, entries, flatten

_probe = quick_jit(lambda piece, table, decays: piece.probe(table, decays))
_trial_exposure = quick_jit(lambda piece, table, decays: piece.trial_exposure(table, decays))


@dataclasses.dataclass
class Atom:
    variable: int
    rank: int  # which part of the kernel
    spec: Spec
    cells: list[tuple[int, int]]  # (term, source type)

    def scale(self, values: Array) -> float:
        return float((values[self.variable] / self.spec.start) ** (1 / self.spec.time))


class Move(NamedTuple):
    """Put an atom at a grid point. `odds` is the estimated gain there over the loss here."""

    atom: int
    point: int
    gain: float
    odds: float


class Survey(NamedTuple):
    """For each term: [M, G] gains of one more exponential, and [P, M] losses without a cell."""

    gains: list[Array]
    losses: list[Array]


def time_grid(shortest: Array, longest: Array, count: int = 28) -> Array:
    """[count, ...] time scales that span the data's, in equal ratios."""
    ratio = np.maximum(shortest / longest, 1e-14)
    return longest * np.power.outer(ratio, np.arange(count)[::-1] / (count - 1)).T


def least_gain(loss: Array, cells: Array) -> Array:
    """The gain for which it is worth moving an atom that the fit would miss by `loss`.

    The test can understate a sharp kernel's gain many times over, so a strong atom is tried
    wherever the gain stands clear of noise.
    """
    return np.maximum(np.minimum(0.2 * loss, 0.01 * loss + 3 + cells), 1e-3)


class Atlas:
    """An objective's atoms, and the grid of time scales that spans its data."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.grid = time_grid(*objective.sample.time_range)
        self.parts = [objective.indexed_piece(k).parts for k in range(len(objective.terms))]
        self.n_ranks, size = len(self.parts[0]), len(objective.variables)
        self.rank = np.full(size + 1, -1)  # the first part that uses a variable; fixed entries last
        self.is_amplitude = np.zeros(size + 1, bool)
        found: dict[int, Atom] = {}
        for rank in reversed(range(self.n_ranks)):
            for term, parts in enumerate(self.parts):
                part = parts[rank]
                for entry in entries(part).values():
                    self.rank[entry.value] = rank
                self.is_amplitude[part.amplitudes] = True
                if part.scale_field is not None:
                    entry = entries(part)[part.scale_field]
                    for source, variable in enumerate(entry.value.tolist()):
                        if variable >= 0 and self._alive(term, rank, source):
                            atom = found.setdefault(variable, Atom(variable, rank, entry.spec, []))
                            atom.rank = rank
                            atom.cells.append((term, source))
        self.rank, self.is_amplitude = self.rank[:-1], self.is_amplitude[:-1]
        self.atoms = [found[variable] for variable in sorted(found)]
        self.exposure: Array = None
        marks = objective.indexed_piece(0).marks
        self.of_marks = np.isin(np.arange(size), [] if marks is None else flatten(marks))
        self.signed = bool((objective.box.floor[self.is_amplitude] < 0).any())

    def _given(self, term: int, rank: int, source: int) -> bool:
        """Whether a cell has an amplitude that is fixed above zero."""
        fixed = self.objective.terms[term].at(np.zeros(len(self.objective.variables)))
        return bool(fixed.parts[rank].amplitudes[source].any())

    def _alive(self, term: int, rank: int, source: int) -> bool:
        free = (self.parts[term][rank].amplitudes[source] >= 0).any()
        return bool(free) or self._given(term, rank, source)

    def survey(self, values: Array) -> Survey:
        """Run the score test on every source and grid point, at a peak."""
        result, sample = Survey([], []), self.objective.sample
        for term in self.objective.terms:
            piece = term.at(values)
            sums = _probe(piece, term.table, 1 / self.grid)
            exposure = functools.partial(_trial_exposure, piece, term.table, 1 / self.grid)
            fixed = piece.marks is None  # marks' parameters move it
            self.exposure = np.asarray(sample.once("trials", exposure) if fixed else exposure())
            score, square, cross, present = map(np.asarray, sums)
            amplitudes = np.concatenate([[1.0], *(part.amplitudes.ravel() for part in piece.parts)])
            live = (amplitudes != 0) & (np.diag(present) > 0)
            scale = np.sqrt(np.diag(present)[live])
            correlation = present[live][:, live] / np.outer(scale, scale)
            inverse = np.linalg.inv(correlation + 1e-10 * np.eye(len(scale)))
            shared = cross[live].reshape(len(scale), square.size) / scale[:, None]
            fresh = square - (shared * (inverse @ shared)).sum(0).reshape(square.shape)
            excess = np.maximum(score - self.exposure, -np.inf if self.signed else 0.0)
            result.gains.append(excess**2 / (2 * np.maximum(fresh, 1e-7 * square) + 1e-100))
            losses = np.zeros(len(live))
            losses[live] = (amplitudes[live] * scale) ** 2 / (2 * np.diag(inverse))
            ends = np.cumsum([1, *(part.amplitudes.size for part in piece.parts)])
            by_part = np.split(losses, ends)[1:-1]
            result.losses.append(np.array([x.reshape(len(square), -1).sum(1) for x in by_part]))
        return result

    def curve(self, survey: Survey, atom: Atom) -> Array:
        """[G] gains over the atom's cells."""
        return sum(survey.gains[term][source] for term, source in atom.cells)

    def loss(self, survey: Survey, atom: Atom) -> float:
        """What the fit would lose without the atom: half the square of its z-score."""
        return float(sum(survey.losses[term][atom.rank, source] for term, source in atom.cells))

    def nominate(self, survey: Survey, values: Array, ranks: int) -> list[Move]:
        """The moves worth a climb for the atoms of the first `ranks` parts, likeliest first."""
        moves = []
        for number, atom in enumerate(self.atoms):
            if atom.rank < ranks:
                curve, loss = self.curve(survey, atom), self.loss(survey, atom)
                # With weights of either sign, any misfit shows as a gain at some scale.
                least = max(least_gain(loss, len(atom.cells)), 0.1 * loss * self.signed)
                padded = np.concatenate([[0.0], curve, [0.0]])
                peaks = (curve > least) & (curve >= padded[:-2]) & (curve > padded[2:])
                away = (np.abs(np.log(self.grid / atom.scale(values))) > 0.5) | (loss == 0)
                for point in np.flatnonzero(peaks & away).tolist():
                    moves.append(Move(number, point, curve[point], curve[point] / (loss + 1e-3)))
        return sorted(moves, key=lambda move: -move.odds)

    def moved(self, survey: Survey, values: Array, moves: list[Move]) -> Array:
        """A start with these moves made. It errs on the side of too much intensity."""
        objective, values = self.objective, np.append(values, 0.0)  # fixed entries write to the end
        start, box = np.append(objective.start, 0.0), objective.box
        cells = [cell for move in moves for cell in self.atoms[move.atom].cells]
        crowd = np.bincount([term for term, _ in cells], minlength=len(self.parts))
        for move in moves:
            atom, scale = self.atoms[move.atom], self.grid[move.point]
            for term, source in atom.cells:
                part = self.parts[term][atom.rank]
                for name in part.shapes:
                    values[getattr(part, name)[source]] = entries(part)[name].spec.start
                count = objective.sample.counts[objective.receivers[term]]
                gain = survey.gains[term][source, move.point]
                children = min(0.4 * count / crowd[term], 1 + 20 * gain + (2 * gain * count) ** 0.5)
                exposure = self.exposure[source, move.point]  # 0 in a nonlinear model
                weight = children / exposure if gain > 0 and exposure > 0 else 0.0
                values[part.amplitudes[source]] = part.amplitude_for(weight, scale)
            values[atom.variable] = atom.spec.start * scale**atom.spec.time
        background = (self.rank < 0) & ~box.logged & (box.floor == 0)
        return np.where(background, np.maximum(values, 0.05 * start)[:-1], values[:-1])

    def strengths(self, peak: Peak) -> Array:
        """For each atom, the z-score of its summed amplitudes with all shapes held."""
        values, box = peak.values, self.objective.box
        information = peak.curvature.information
        linear = ~box.logged & ~self.of_marks & (values != box.floor) & (np.diag(information) > 0)
        scale = np.sqrt(np.diag(information)[linear])
        correlation = information[linear][:, linear] / np.outer(scale, scale)
        members = np.zeros((len(self.atoms), len(values) + 1))
        pinned = np.zeros(len(self.atoms), bool)
        for k, atom in enumerate(self.atoms):
            for term, source in atom.cells:
                variables = self.parts[term][atom.rank].amplitudes[source]
                members[k, variables] = 1.0
                pinned[k] |= (variables < 0).any() and self._given(term, atom.rank, source)
        members = members[:, :-1][:, linear] * np.sign(values[linear])
        spread = np.linalg.solve(correlation + 1e-12 * np.eye(len(scale)), (members / scale).T)
        errors = np.sqrt(((members / scale).T * spread).sum(0).clip(1e-300))
        return np.where(pinned, np.inf, members @ values[linear] / errors)

    def shapes_below(self, strength: float, peak: Peak) -> Array:
        """Which variables are shapes of atoms weaker than this, and of no other."""
        weak, strong = np.zeros((2, len(peak.values) + 1), bool)
        for atom, score in zip(self.atoms, self.strengths(peak) if self.atoms else (), strict=True):
            for term, source in atom.cells:
                part = self.parts[term][atom.rank]
                for name in part.shapes:
                    (weak if score < strength else strong)[getattr(part, name)[source]] = True
        return (weak & ~strong)[:-1]

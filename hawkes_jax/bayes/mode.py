"""The posterior's modes and their curvature, from its gradient alone.

Arrays have a batch axis first, with a row for each of several posteriors, which never affect one
another. Differences of the gradient give the Hessian, so nothing more need be compiled.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hawkes_jax.bayes.problem import Problem, most_likely, no_density
from hawkes_jax.bayes.space import Space
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.free import Box, owners_of, positions
from hawkes_jax.fitting.solution import values_of
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.parameters import Spec, entries

Slope = Callable[[Array], tuple[Array, Array]]
"""From [L, D] points to their log densities and gradients."""

_NUDGE, _STEPS = 1e-5, 100
_STRIDE, _LEVEL_STRIDE = 2.0, 8.0  # the longest step in a logarithm, and in a baseline's knees
_FEW = 100  # variables; with more, Newton's method takes too long to try several starts
_RIVAL = np.log(20)  # a mode with a twentieth of the best one's mass gets a chain too


class Mode(NamedTuple):
    """A mode of the posterior. `root` @ `root`.T is the inverse of minus the Hessian there."""

    point: Array
    height: Array
    root: Array
    converged: Array


def admitted(problem: Problem, values: Array) -> Array:
    """The point of some values, which are first moved inside the prior's support."""
    space = problem.space
    margin = np.minimum(0.01 * space.unit, 0.05 * (space.high - space.low))
    values = np.where(values <= space.low + 1e-6 * margin, space.low + margin, values)
    values = np.where(values >= space.high, space.high - margin, values)
    shrinking = space.is_amplitude if space.is_amplitude.any() else space.low == 0
    for _ in range(100 if space.stationary else 0):
        if space.model_at(values).branching_ratio < 0.99:
            break
        floor = np.maximum(space.low, 0.0)
        values = np.where(shrinking, floor + 0.9 * (values - floor), values)
    with np.errstate(all="ignore"):
        return space.inward(values)


def starts(problem: Problem) -> list[Array]:
    """The model's own values; and a grid for a single time scale, or else the search of `fit`."""
    free, sample = problem.free, problem.sample
    found = [free.values]
    scales: dict[int, Spec] = {}
    for prefix, part in free.model.named_parts.items():
        if (field := part.scale_field) is not None:
            index = np.ravel(free.variable[positions(free.model)[prefix + field]])
            scales |= dict.fromkeys(index[index >= 0].tolist(), entries(part)[field].spec)
    if len(scales) <= 1 and not (free.model.nested_models() or free.model.sums_pairs):
        grid = np.geomspace(*sample.time_range, 7)[1:-1]
        for (variable, spec), scale in itertools.product(scales.items(), grid):
            found.append(free.values)
            found[-1][variable] = spec.start * scale**spec.time
    elif sample.counts.sum() >= 10 * max(len(scales), 2):
        found = list(values_of(most_likely(free, sample)))
        found += [free.values] * (len(free.first) <= _FEW and not free.model.sums_pairs)
    return [admitted(problem, values) for values in found]


def owners(problem: Problem) -> Array:
    """For each variable, the one receiving type whose term it enters; −1 if there are more."""
    return np.where(problem.space.stationary, -1, owners_of(problem.free))


def _minus_hessian(slope: Slope, point: Array, gradient: Array, owner: Array) -> Array:
    """Minus the Hessian. Variables of different receivers do not interact, and share a nudge."""
    shared, related = owner < 0, owner[:, None] == owner[None]
    turn = np.tril(related, -1).sum(1) + np.where(shared, 0, shared.sum())
    columns = []
    for nudge in _NUDGE * (turn == np.arange(turn.max() + 1)[:, None]):
        height, moved = slope(point + nudge)
        if not (
            inside := np.isfinite(height)[:, None]
        ).all():  # outside the support, so difference backwards
            moved = np.where(inside, moved, 2 * gradient - slope(point - nudge)[1])
        columns.append((gradient - moved) / _NUDGE)
    known = related | shared[None]
    matrix = np.stack(columns, -1)[..., turn] * known
    return (matrix + matrix.swapaxes(1, 2)) / np.maximum(1 * known + known.T, 1)


def _root(precision: Array, bounded: Array) -> tuple[Array, Array]:
    """A root of the inverse of a positive definite matrix near it, and whether it is one itself."""
    least = np.where(bounded, 0.02, 1e-12)  # no logarithm is taken to be vaguer than ± 7
    scale = np.sqrt(np.maximum(np.abs(np.diagonal(precision, axis1=1, axis2=2)), least))
    sizes, ways = np.linalg.eigh(precision / scale[:, None] / scale[..., None])
    floor = np.maximum(((least / scale**2)[..., None] * ways**2).sum(1), 1e-10)
    widths = np.maximum(np.abs(sizes), floor) ** -0.5
    return ways * widths[:, None] / scale[..., None], sizes[:, 0] > 0


class _Density(newton.Objective):
    """L log densities, as Newton's method takes them."""

    def __init__(self, slope: Slope, point: Array, owner: Array, space: Space) -> None:
        self.slope, self.point, self.owner, self.bounded = slope, point.copy(), owner, space.bounded
        far, no = np.full(point.shape, np.inf), np.zeros(point.shape, bool)
        stride = np.where(space.knee > 0, _LEVEL_STRIDE, _STRIDE)
        self.box = Box(-far, no, -far, far, no, np.where(self.bounded, stride, far))
        self.n_events = np.zeros(len(point))

    def curvature(self, members: Array, values: Array) -> Curvature:
        self.point[members] = values  # the compiled gradient takes the whole batch
        height, gradient = self.slope(self.point)
        matrix = _minus_hessian(self.slope, self.point, gradient, self.owner)
        inverse_root = np.linalg.inv(_root(matrix, self.bounded)[0])
        definite = inverse_root.swapaxes(1, 2) @ inverse_root
        return Curvature(height[members], gradient[members], -definite[members], definite[members])


def find_mode(slope: Slope, point: Array, owner: Array, space: Space) -> Mode:
    """From [L, D] points to the nearest modes, of posteriors whose spaces have this one's form."""
    density, held = _Density(slope, point, owner, space), np.zeros(point.shape, bool)
    point, here, _ = newton.optimise(density, np.arange(len(point)), point, held, 1e-4, _STEPS)
    root, definite = _root(_minus_hessian(slope, point, here.gradient, owner), space.bounded)
    gain = ((here.gradient[..., None] * root).sum(1) ** 2).sum(1) / 2
    return Mode(point, here.value, root, np.isfinite(here.value) & definite & (gain < 0.01))


def modes_of(problem: Problem, slope: Slope, points: list[Array]) -> list[Mode]:
    """The modes of one posterior that hold a fair share of its mass, the heaviest first."""
    owner, space = owners(problem), problem.space
    points = [x for x in points if np.isfinite(x).all()]
    if len(space.low) > _FEW:
        points = sorted(points, key=lambda x: slope(x[None])[0][0])[-1:]
    found = [find_mode(slope, x[None], owner, space) for x in points]
    found = [Mode(*(x[0] for x in mode)) for mode in found if np.isfinite(mode.height[0])]
    if not found:
        raise no_density(problem)
    best = max(found, key=lambda x: x.height)
    found = [x for x in found if x.converged or x is best]
    masses = np.array([x.height + np.linalg.slogdet(x.root)[1] for x in found])
    distinct: list[Mode] = []
    for k in np.argsort(-masses)[: (masses > masses.max() - _RIVAL).sum()]:
        gaps = (np.linalg.solve(x.root, found[k].point - x.point) for x in distinct)
        if all(np.abs(gap).max() > 1 for gap in gaps):
            distinct.append(found[k])
    return distinct

"""The covariance of the estimates, and which of them have no honest error bar."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.estimation.atoms import Atlas
from hawkes_jax.estimation.free import FreeVector
from hawkes_jax.estimation.maximise import Solution
from hawkes_jax.estimation.scores import outer_product
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import flatten, unflatten

FORMS = ("hessian", "sandwich", "outer-product")

REGULAR, BOUNDARY, UNIDENTIFIED, UNSETTLED, PENALISED, DEPENDENT = range(6)
"""The status of a variable. Only a regular one has an error bar.

A dependent one would move by more than its error if another left its bound."""

FLAT = 1e-8  # an eigenvalue of the Hessian, scaled to a unit diagonal
WEAK = 3.0  # a weight's z-score: a search over time scales often finds 2.5 in pure noise
VAGUE = 3.0  # the standard error of a logarithm
_Z = 1.96
CRITICAL = 1 - 1e-3  # the branching ratio above which only the limit of 1 holds a fit back


@dataclasses.dataclass(frozen=True, eq=False)
class Spread:
    """The uncertainty of one independent group of variables.

    Variables on a boundary are held there. `root` @ `root`.T is the covariance, and the columns
    of `loose` are long steps in the directions that the data leave open. `slack` is the error that
    a variable on its floor would have if the others were known.
    """

    variables: Array
    status: Array
    root: Array
    loose: Array
    slack: Array = None

    def __post_init__(self) -> None:
        if self.slack is None:
            object.__setattr__(self, "slack", np.zeros(len(self.variables)))

    @property
    def stderr(self) -> Array:
        return np.where(self.status == REGULAR, np.sqrt((self.root**2).sum(1)), np.nan)


def spread_of(solution: Solution, form: str) -> Spread:
    """Invert the curvature at a peak, leaving out what has none."""
    objective, peak = solution.objective, solution.peak
    box, values, size = objective.box, peak.values, len(peak.values)
    if not peak.converged or solution.pressed or solution.penalised:
        status = np.full(
            size, (BOUNDARY if solution.pressed else PENALISED) if peak.converged else UNSETTLED
        )
        return Spread(objective.variables, status, np.zeros((size, 0)), _steps(values, status > 0))
    bending, information = -peak.curvature.hessian, np.diag(peak.curvature.information)
    # An optimiser that moves logarithms only creeps towards a floor.
    distance = np.where(np.isfinite(box.low), values - box.low, 1.0)
    creeping = ~box.logged & np.isfinite(box.low) & (distance**2 * information < 1e-4)
    creeping &= distance * peak.curvature.gradient < -(distance**2) * information
    margin = 1e-6 * np.where(box.logged, values - box.floor, 0.0)
    edge = (values - margin <= box.low) | (values + margin >= box.high) | creeping
    edge |= objective.floor.pressing(values)
    weak = Atlas(objective).shapes_below(WEAK, peak)
    idle = ~(np.diag(bending) > 0)
    status = np.where(edge & ~weak, BOUNDARY, np.where(weak | idle, UNIDENTIFIED, REGULAR))
    # The time scale of a weight that is mere noise has a curvature that is mere noise too.
    used = np.flatnonzero(~edge & ~idle & ~weak)
    scale = np.sqrt(np.diag(bending)[used])
    sizes, directions = np.linalg.eigh(bending[used][:, used] / np.outer(scale, scale))
    flat = sizes < FLAT
    status[used[np.abs(directions[:, flat]).max(1, initial=0.0) > 1e-2]] = UNIDENTIFIED
    root, open_ways = np.zeros((size, (~flat).sum())), np.zeros((size, flat.sum()))
    root[used] = directions[:, ~flat] / np.sqrt(sizes[~flat]) / scale[:, None]
    open_ways[used] = 1e2 * directions[:, flat] / scale[:, None]
    gradient = peak.curvature.gradient
    follows = depends_on_bounds(root @ root.T, bending, gradient, edge, box.logged & ~weak)
    if form != "hessian" and root.size:
        sizes, directions = np.linalg.eigh(root.T @ outer_product(objective, values) @ root)
        power = 0.5 if form == "sandwich" else -0.5
        root = root @ directions * np.maximum(sizes, FLAT) ** power
    vague = box.logged & (np.sqrt((root**2).sum(1)) > VAGUE * (values - box.floor))
    status[vague & (status == REGULAR)] = UNIDENTIFIED
    status[follows.any(1) & (status == REGULAR)] = DEPENDENT
    moving = weak | vague | follows.any(0) | follows.any(1) | (box.logged & edge)
    loose = np.hstack([open_ways, _steps(values, moving)])
    # With no event to bend it, the log-likelihood falls in a straight line from the floor.
    firmness = np.maximum(np.sqrt(information), np.abs(peak.curvature.gradient))
    slack = np.divide(1.0, firmness, np.zeros(size), where=edge & ~box.logged & (firmness > 0))
    return Spread(objective.variables, status, root, loose, slack)


def depends_on_bounds(
    covariance: Array, bending: Array, gradient: Array, edge: Array, shape: Array
) -> Array:
    """[..., V, V] whether one variable's error is too small, since another is held on a bound.

    Each held variable is let go until the profile log-likelihood has fallen as far as at the end
    of a 95% interval, and the rest follow it. One that then leaves its own interval is dependent.
    A `shape` at the limit of its range is on a plateau, whose curvature says nothing of how far it
    can go, and the rest follow it ever faster on the way. There a fiftieth of that move is enough.
    """
    follow = covariance @ bending
    own = np.einsum("...vv->...v", bending) - np.einsum("...vw,...vw->...w", bending, follow)
    slope = np.abs(gradient)
    firmness = np.where(shape, 2 * slope / 50, slope + np.sqrt(slope**2 + own.clip(0) * _Z**2))
    errors = np.sqrt(np.einsum("...vv->...v", covariance))
    far = _Z * np.abs(follow) > errors[..., None] * firmness[..., None, :]
    return far & edge[..., None, :]


def _steps(values: Array, moving: Array) -> Array:
    """One long step in all the moving variables, uneven so that their effects do not cancel."""
    uneven = 1e6 * (1 + np.sqrt(np.arange(len(values)) + 2.0)) * (np.abs(values) + 1e-3)
    return np.where(moving, uneven, 0.0)[:, None] if moving.any() else np.zeros((len(values), 0))


@functools.partial(quick_jit, static_argnames="function")
def _squared_changes(
    function: Callable, model: Model, argument: Array, steps: Array, kinds: Array
) -> dict[str, Array]:
    def change(step: Array) -> dict[str, Array]:
        return jax.jvp(
            lambda x: function(unflatten(model, x), argument), (flatten(model),), (step,)
        )[1]

    return jax.tree.map(lambda x: jnp.tensordot(kinds, x**2, 1), jax.vmap(change)(steps))


def derived(model: Model, horizon: Array) -> dict[str, Array]:
    """`model.derived`, as a function that `propagate` can take."""
    return model.derived(horizon)


def propagate(
    free: FreeVector,
    spreads: Sequence[Spread],
    function: Callable,
    argument: Array,
    strict: bool = True,
) -> dict[str, Array]:
    """The errors of `function(model, argument)` by the delta method; NaN where there is none.

    Unless `strict`, a value that no free parameter moves gets an error of 0.
    """
    model, count = free.model.rebuilt(labels=None), len(free.first)
    size = min(bucket(count + 1, 8), 128)

    def batches() -> Iterator[tuple[Array, Array]]:
        steps, kinds, filled = np.zeros((size, count + 1)), np.zeros((2, size)), 0
        for spread in spreads:
            for kind, columns in enumerate([spread.root, spread.loose]):
                for column in columns.T:
                    if filled == size:
                        yield steps[:, free.variable], kinds
                        steps, kinds, filled = 0 * steps, 0 * kinds, 0
                    steps[filled, spread.variables], kinds[kind, filled] = column, 1.0
                    filled += 1
        yield steps[:, free.variable], kinds

    totals: dict[str, Array] = {}
    for batch in batches():
        for name, squares in _squared_changes(function, model, argument, *batch).items():
            totals[name] = totals.get(name, 0.0) + np.asarray(squares)
    return {
        name: np.where(
            (open_ways < variance) | (open_ways == 0) & (not strict), np.sqrt(variance), np.nan
        )[()]
        for name, (variance, open_ways) in totals.items()
    }

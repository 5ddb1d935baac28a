"""The covariance of the estimates, and which of them have no honest error bar."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.fitting.free import FreeVector
from hawkes_jax.fitting.newton import Optimum
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.fitting.solution import Solution
from hawkes_jax.likelihood.piece import Piece
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, absolute, bucket, namespace
from hawkes_jax.numerics.batches import choose, diagonal, outer, take
from hawkes_jax.numerics.xla import quick_jit, tiny_jit
from hawkes_jax.parameters import flatten, unflatten

FORMS = ("hessian", "sandwich", "outer-product")

REGULAR, BOUNDARY, UNIDENTIFIED, UNSETTLED, PENALISED, DEPENDENT, HELD, TRAINED = range(8)
"""The status of a variable. Only a regular one has an error bar.

A dependent one would move by more than its error if another left its bound. A held one was not
estimated, since the data do not determine its term's time scale."""

FLAT = 1e-8  # an eigenvalue of the Hessian, scaled to a unit diagonal
WEAK = 3.0  # a weight's z-score: a search over time scales often finds 2.5 in pure noise
VAGUE = 3.0  # the standard error of a logarithm
_Z = 1.96
_LARGE = 20  # types, from which forward-mode derivatives of the branching ratio are slow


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
    slack: Array | None = None

    def __post_init__(self) -> None:
        if self.slack is None:
            object.__setattr__(self, "slack", np.zeros(len(self.variables)))

    @property
    def stderr(self) -> Array:
        return np.where(self.status == REGULAR, np.sqrt((self.root**2).sum(1)), np.nan)


class Uncertainty(NamedTuple):
    """`Spread` for each member of a batch. Unused columns of `root` and `loose` are zero."""

    status: Array
    root: Array
    loose: Array
    slack: Array

    @property
    def stderr(self) -> Array:
        """[B, V]; NaN unless the status is regular."""
        return namespace(self).where(self.status == REGULAR, (self.root**2).sum(2) ** 0.5, np.nan)


def spread_of(solution: Solution, form: str) -> Spread:
    """The uncertainty of a batch of one."""
    status, root, loose, slack = take(uncertainty(solution, form), 0)
    columns = root[:, root.any(0)], loose[:, loose.any(0)]
    return Spread(solution.objective.variables[0], status, *columns, slack)


def on_bounds(objective: Likelihood, optimum: Optimum) -> Array:
    """[B, V] which variables are at an end of their range."""
    (values, here, _), box, xp = optimum, objective.box, namespace(optimum)
    # An optimiser that moves logarithms only creeps towards a floor.
    distance = xp.where(box.low > -np.inf, values - box.low, 1.0)
    firmness = distance**2 * diagonal(here.information)
    creeping = (
        ~box.logged
        & (box.low > -np.inf)
        & (firmness < 1e-4)
        & (distance * here.gradient < -firmness)
    )
    margin = 1e-6 * xp.where(box.logged, values - box.floor, 0.0)
    edge = (values - margin <= box.low) | (values + margin >= box.high) | creeping
    return edge | objective.floor.pressing(values)


@np.errstate(all="ignore")
def uncertainty(solution: Solution, form: str = "hessian") -> Uncertainty:
    """Invert the curvature at each optimum, leaving out what has none."""
    objective, optimum = solution.objective, solution.optimum
    (values, here, converged), box, xp = optimum, objective.box, namespace(optimum)
    matrix, size, edge = -here.hessian, objective.size, on_bounds(objective, optimum)
    weak = objective.terms.shapes_below(WEAK, objective.members, optimum, box.floor)
    held = solution.held
    edge, weak, idle = edge & ~held, weak & ~held, held | ~(diagonal(matrix) > 0)
    status = xp.where(edge & ~weak, BOUNDARY, xp.where(weak | idle, UNIDENTIFIED, REGULAR))

    # The time scale of a weight that is mere noise has a curvature that is mere noise too.
    used, columns = ~edge & ~idle & ~weak, np.arange(size)[None]
    unit = xp.where(used, diagonal(matrix), np.inf) ** -0.5
    scaled = matrix * outer(unit)
    apart = ~used * (1 + absolute(scaled).sum(2).max(1, initial=0.0))[:, None]  # they come last
    sizes, directions = xp.linalg.eigh(scaled + np.eye(size)[None] * apart[:, None])
    real = columns < used.sum(1)[:, None]
    flat, firm = real & (sizes < FLAT), real & (sizes >= FLAT)
    status = xp.where(used & (abs(directions) * flat[:, None] > 1e-2).any(2), UNIDENTIFIED, status)
    directions *= unit[..., None]
    root = directions * xp.where(firm, sizes, np.inf)[:, None] ** -0.5
    covariance = root @ root.swapaxes(1, 2)
    follows = depends_on_bounds(covariance, matrix, here.gradient, edge, box.logged & ~weak)
    if form != "hessian" and firm.any() and converged.all():
        own = root[0][:, firm[0]]
        sizes, turns = np.linalg.eigh(own.T @ _outer_product(objective, values) @ own)
        root[0][:, firm[0]] = (
            own @ turns * np.maximum(sizes, FLAT) ** (0.5 if form == "sandwich" else -0.5)
        )
    vague = box.logged & ((root**2).sum(2) ** 0.5 > VAGUE * (values - box.floor))
    status = xp.where(vague & (status == REGULAR), UNIDENTIFIED, status)
    status = xp.where(follows.any(2) & (status == REGULAR), DEPENDENT, status)
    moving = weak | vague | follows.any(1) | follows.any(2) | (box.logged & edge)
    # With no event to curve it, the log-likelihood falls in a straight line from the floor.
    firmness = xp.maximum(diagonal(here.information) ** 0.5, abs(here.gradient))
    slack = xp.where(edge & ~box.logged & (firmness > 0), 1 / firmness, 0.0)

    reason = xp.where(converged, xp.where(solution.pressed, BOUNDARY, PENALISED), UNSETTLED)
    none: Any = ~converged | solution.pressed | solution.penalised
    found = status, root, 1e2 * directions * flat[:, None], slack, moving
    nothing = reason[:, None] + 0 * status, *map(xp.zeros_like, found[1:4]), xp.ones_like(moving)
    status, root, open_ways, slack, moving = choose(none, nothing, found)
    status = xp.where(held, HELD, status)
    # One long step in all the moving variables, uneven so that their effects do not cancel.
    uneven = 1e6 * (1 + np.sqrt(columns + 2.0)) * (absolute(values) + 1e-3) * moving
    return Uncertainty(status, root, xp.concatenate([open_ways, uneven[..., None]], 2), slack)


def depends_on_bounds(
    covariance: Array, matrix: Array, gradient: Array, edge: Array, shape: Array
) -> Array:
    """[B, V, V] whether one variable's error is too small, since another is held on a bound.

    Each held variable is let go until the profile log-likelihood has fallen as far as at the end
    of a 95% interval, and the rest follow it. One that then leaves its own interval is dependent.
    A `shape` at the limit of its range is on a plateau, whose curvature says nothing of how far it
    can go, and the rest follow it ever faster on the way. There a fiftieth of that move is enough.
    """
    xp, follow, slope = namespace(covariance), covariance @ matrix, absolute(gradient)
    own = diagonal(matrix) - (matrix * follow).sum(1)
    firmness = xp.where(shape, 2 * slope / 50, slope + (slope**2 + own.clip(0) * _Z**2) ** 0.5)
    far = _Z * absolute(follow) > diagonal(covariance)[..., None] ** 0.5 * firmness[:, None]
    return far & edge[:, None]


@quick_jit
def _slopes(vector: Array, piece: Piece, table: Any, step: Array) -> tuple[Array, Array]:
    def along(vector: Array) -> tuple[Array, Array]:
        moved = unflatten(piece, vector)
        return jnp.log(moved.intensity(table)), moved.compensator(table)

    return jax.jvp(along, (vector,), (step,))[1]


def _outer_product(objective: Likelihood, values: Array) -> Array:
    """Σ s sᵀ, where s is the gradient of log λ(t_k) − Λ(t_k) + Λ(t_(k−1)) for one type's events.

    The wait from a realisation's last event to its end adds a term without the logarithm. For
    ETAS, s is the gradient of log λ(t_k, x_k) alone, which estimates the same variance.
    """
    sample: Any = objective.data.sample
    model, total = objective.problem.free.model, np.zeros((objective.size, objective.size))
    if model.sums_pairs:
        return objective.likelihood(objective.members, values).information[0]
    vectors = objective.vectors(objective.members, values)[0]
    for receiver, vector, variable in zip(
        objective.receivers[0], vectors, objective.variable, strict=True
    ):
        times, last = sample.own_times_and_ends(receiver)
        (table, unpad), piece = model.queries(sample, times), model.piece(receiver)
        variables = np.unique(variable[variable >= 0])
        scores = np.empty((len(variables), last[-1] + 1))
        for row, own in zip(scores, variables, strict=True):
            logs, masses = map(unpad, _slopes(vector, piece, table, (variable == own) * 1.0))
            before = np.roll(masses, 1)
            logs[last], before[0], before[last[:-1] + 1] = 0.0, 0.0, 0.0
            row[:] = logs - masses + before
        total[np.ix_(variables, variables)] += scores @ scores.T
    return total


@functools.partial(tiny_jit, static_argnames="function")
def _squared_changes(
    function: Callable, model: Model, argument: Array, steps: Array, kinds: Array
) -> dict[str, Array]:
    def change(step: Array) -> dict[str, Array]:
        return jax.jvp(
            lambda x: function(unflatten(model, x), argument), (flatten(model),), (step,)
        )[1]

    return jax.tree.map(lambda x: jnp.tensordot(kinds, x**2, 1), jax.vmap(change)(steps))


def derived(model: Model, horizon: Array | float) -> dict[str, Array]:
    """`model.derived`, as a function that `propagate` can take."""
    return model.derived(horizon)


def propagate(
    free: FreeVector,
    spreads: Sequence[Spread],
    function: Callable,
    argument: Array | float,
    strict: bool = True,
) -> dict[str, Array]:
    """The errors of `function(model, argument)` by the delta method; NaN where there is none.

    Unless `strict`, a value that no free parameter moves gets an error of 0.
    """
    model, count = free.model.for_compiling(), len(free.first)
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


def through_the_b_value(model: Model, horizon: Array | float) -> dict[str, Array]:
    """The errors that an estimated b-value alone gives to `model.derived`. They add in squares,
    since the marks' likelihood shares no parameter with that of the times."""
    marks = model.mark_effect
    if getattr(getattr(marks, "law", None), "b_stderr", None) is None:
        return {}
    step = 1e-4 * marks.law.b_stderr
    low, high = (
        model.rebuilt(marks=marks.rebuilt(law=marks.law.rebuilt(b=marks.law.b + x))).derived(
            horizon
        )
        for x in (-step, step)
    )
    with np.errstate(invalid="ignore"):
        return {name: (high[name] - low[name]) / 2e-4 for name in high}


def derived_errors(free: FreeVector, spreads: Sequence[Spread], horizon: float) -> dict[str, Array]:
    """The errors of `model.derived`."""
    if others := through_the_b_value(free.model, horizon):
        found = propagate(free, spreads, derived, horizon)
        return {
            name: np.sqrt(x**2 + np.asarray(others[name]) ** 2)[()] for name, x in found.items()
        }
    model, amplitudes = free.model, [x.amplitudes for x in free.numbered.parts]
    if model.n_types < _LARGE or len(spreads) < model.n_types or model.exponentials() is None:
        return propagate(free, spreads, derived, horizon)
    linear = np.concatenate([free.numbered.baseline, *amplitudes], None)
    if len(linear) < model.n_types**2 * len(amplitudes) + model.n_types:
        return propagate(free, spreads, derived, horizon)
    if len(np.setdiff1d(free.first, linear)) or np.bincount(free.variable + 1)[1:].max() > 1:
        return propagate(free, spreads, derived, horizon)
    return _of_network(free, spreads)


def _of_network(free: FreeVector, spreads: Sequence[Spread]) -> dict[str, Array]:
    """`propagate` in closed form, where only baselines and weights are free, each on its own.

    A change dG moves the branching ratio by u · dG v / u · v, with its left and right eigenvectors,
    and the mean rates r by (I − G)⁻¹ (dμ + dG r). Each receiver moves one row.
    """
    from scipy.linalg import eig

    model: Any = free.model
    size, matrix, index = model.n_types, model.branching_matrix, free.numbered
    roots, left, right = eig(matrix, left=True)
    left, right = (x[:, roots.real.argmax()].real for x in (left, right))
    stable = roots.real.max() < 1
    response = np.linalg.inv(np.eye(size) - stable * matrix)
    receiver, slopes = np.zeros(len(free.variable), int), np.zeros((2, len(free.variable)))
    receiver[index.baseline], slopes[1, index.baseline] = np.arange(size), 1.0
    for part in index.parts:
        receiver[part.weight] = np.arange(size)[:, None]
        slopes[0, part.weight] = np.outer(left, right) / (left @ right or np.nan)
        slopes[1, part.weight] = response @ model.baseline
    squares, errors = np.zeros((2, 2, size)), np.zeros(len(free.first))
    for spread in spreads:
        own, errors[spread.variables] = free.first[spread.variables], spread.stderr
        for kind, columns in enumerate([spread.root, spread.loose]):
            squares[kind, :, receiver[own[0]]] = ((slopes[:, own] @ columns) ** 2).sum(1)

    def known(variance: Array, open_ways: Array) -> Array:
        return np.where(open_ways < variance, np.sqrt(variance), np.nan)[()]

    found = {
        "branching_ratio": known(*squares[:, 0].sum(1)),
        "mean_rate": known(*(stable * squares[:, 1] @ response.T**2)),
    }
    weights = free.spread(errors, np.nan)
    pairs = model.named_parts.items()
    return found | {f"{name}jump": weights[f"{name}weight"] * x.relaxation for name, x in pairs}

"""The log-likelihood of groups of receiving types, as a batch of functions of their variables."""

import abc
import copy
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.events.ties import clock_resolution
from hawkes_jax.fitting.data_sets import DataSets, OneDataSet
from hawkes_jax.fitting.designs import Design, of_designs
from hawkes_jax.fitting.free import Box, FreeVector
from hawkes_jax.fitting.newton import Objective
from hawkes_jax.fitting.terms import ScoreTest, Terms, score_test
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.limits import require_within
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.batches import add_into, concatenate, outer, take
from hawkes_jax.numerics.jets import jets
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import flatten, numbered, unflatten


class Setup(NamedTuple):
    """What the engine must know of a data set besides its events. A batch has a first axis."""

    starts: Array  # [1 + F, E] flat vectors: the model's own, and those of its F nested models
    box: Box
    counts: Array  # [M]
    time_range: Array  # [2]
    duration: Array


def setup_of(free: FreeVector, sample: Any) -> Setup:
    """For a `Sample`, or its traced form."""
    models = [free.model, *(model for model, _ in free.model.nested_models())]
    xp = namespace(free.model, sample.counts)
    starts = xp.stack([flatten(model) for model in models])
    spans = xp.asarray(sample.time_range), xp.asarray(sample.duration)
    return Setup(starts, free.box(sample), sample.counts, *spans)


class Problem(NamedTuple):
    """S data sets to be fitted under the same constraints. `free` has the first one's model."""

    free: FreeVector
    data: DataSets
    setup: Setup
    trusted_gain: float = 0.0  # see `Objective`
    selective: bool = False  # whether a term needs a significant gain to get its own time scale
    penalty: Callable | None = None  # a user's function of the model, taken from the objective

    @classmethod
    def of_one(cls, free: FreeVector, sample: Sample, selective: bool = False) -> Self:
        """A batch of one."""
        setup = take(setup_of(free, sample), None)
        return cls(free, OneDataSet(free.model, sample), setup, selective=selective)

    def flats(self, values: Array, sets: Any = slice(None)) -> Array:
        """The models' flat vectors at [S, V] values of the variables."""
        return _filled(self.setup.starts[sets, 0], self.free.variable, values)


def least_baselines(counts: Array, duration: Array) -> Array:
    """[b, T] By default, a type of under 100 events keeps a thousandth of an event as baseline.

    So few events cannot show that none comes unprompted, and a baseline of 0 would make the
    log-likelihood of other events infinite. This one costs at most 0.001 of the fit's own.
    """
    return 1e-3 * ((counts > 0) & (counts < 100)) / duration[:, None]


def _filled(constants: Array, variable: Array, values: Array) -> Array:
    if not values.shape[1]:
        return constants
    return namespace(constants, values).where(variable[None] < 0, constants, values[:, variable])


class Penalty(abc.ABC):
    """A further term in an objective."""

    @abc.abstractmethod
    def curvature(self, members: Array, values: Array) -> Curvature:
        """The term with its derivatives. It is −inf where it forbids the values."""

    def admit(self, members: Array, values: Array) -> Array:
        """A start near `values` that is not forbidden."""
        return values


@dataclasses.dataclass(frozen=True)
class _Negated:
    """From a model to the packed curvature of minus a user's penalty."""

    penalty: Callable

    def __call__(self, model: Any) -> Array:
        point = flatten(model)
        value, gradient, hessian = jets(
            lambda x: -self.penalty(unflatten(model, point + x)), len(point), 2
        )
        return Curvature(value, gradient, hessian, jnp.diag(jnp.abs(jnp.diag(hessian)))).packed()


class Likelihood(Objective):
    """A member of the batch is one group of T receiving types in one data set.

    Args:
        groups: [G, T] receivers. Groups share no variable, and use theirs in the same way.
        sets: The data sets to include; all by default.
    """

    penalty: Penalty | None = None
    _designs: list[Design] | None = None

    def __init__(
        self, problem: Problem, groups: Array | Sequence[Sequence[int]], sets: Array | None = None
    ) -> None:
        free, groups = problem.free, np.array(groups)
        sets = np.arange(len(problem.setup.counts)) if sets is None else sets
        self.problem, self.data, self.noise = problem, problem.data, free.model.noise
        self.piece: Any = free.model.piece(0)
        self.trusted_gain, self.ripple = problem.trusted_gain, getattr(self.piece, "ripple", 0.0)
        used = free.variable[free.piece_entries[groups]]
        self.variables = np.array([np.unique(x[x >= 0]) for x in used])
        """[G, V] the variables of each group, by their numbers in the whole model."""
        self.variable = np.where(used[0] < 0, -1, np.searchsorted(self.variables[0], used[0]))
        """[T, K] for each entry of each piece, its variable; −1 if it is fixed."""
        self.size = self.variables.shape[1]
        require_within(
            "joint_parameters",
            self.size,
            f"{self.size:,} parameters would have to be fitted together",
            "Types that share no parameter are fitted separately, so fix the shared values, or "
            "give each receiving type its own, with shape (M, 1) (--decays receiver).",
        )
        xp, count = namespace(problem.setup), len(sets) * len(groups)
        starts, box, counts, time_range, duration = take(problem.setup, sets)

        def by_member(table: Array, index: Array) -> Array:
            return table[:, index].reshape(count, *index.shape[1:], *table.shape[2:])

        self.members, self.sets = xp.arange(count), xp.asarray(sets.repeat(len(groups)))
        self.receivers = xp.asarray(np.tile(groups, (len(sets), 1)))
        self.constants = by_member(starts[:, 0], free.piece_entries[groups])
        self.box = Box(*(by_member(x, self.variables) for x in box))
        self.counts, self.time_range = by_member(counts, groups), time_range.repeat(len(groups), 0)
        self.n_events, self.duration = self.counts.sum(1), duration.repeat(len(groups))
        if (
            problem.selective
            and free.model.n_types > 1
            and getattr(self.piece, "has_columns", False)
        ):
            least = least_baselines(self.counts, self.duration)
            self.box = self.box._replace(
                low=self.box.low + add_into(least, self.variable[:, 0], self.size)
            )
        self.floor = WidthFloor(self)
        starts = by_member(starts.swapaxes(1, 2), free.first[self.variables]).transpose(2, 0, 1)
        starts = xp.minimum(xp.maximum(starts, self.box.low[None]), self.box.high[None])
        self.start, *self.nested_starts = (self.floor.project(x) for x in starts)
        self.terms = Terms(self)
        if self.terms.single:  # logarithms straighten the ridge of a slow decay and a large weight
            self.box = self.box._replace(elastic=self.box.floor == 0)

    def on(self, sample: Sample) -> Self:
        """The same function of the events of another single data set."""
        other = copy.copy(self)
        other.data, other._designs = cast(OneDataSet, self.data).on(sample), None
        other.counts, other.time_range = (
            sample.counts[self.receivers],
            np.array([sample.time_range]),
        )
        other.n_events = other.counts.sum(1)
        return other

    def compile_ahead(self, grid_size: int | None) -> None:
        """See `OneDataSet.compile_ahead`. A subclass has its own criterion, and other programs."""
        if isinstance(self.data, OneDataSet) and type(self) is Likelihood:
            self.data.compile_ahead(int(self.receivers[0, 0]), self.constants[0, 0], grid_size)

    def holding(self, values: Array, held: Array) -> Self:
        """The same function, often much quicker, while the [1, V] `held` variables stay put.

        Its derivatives in those may be zero.
        """
        designs = self._designs or _designs_of(self, values, held[0])
        return self.with_designs(designs) if designs else self

    def with_designs(self, designs: list[Design]) -> Self:
        """The same function, computed from these matrices."""
        other = copy.copy(self)
        other._designs = designs
        return other

    def vectors(self, members: Array, values: Array) -> Array:
        """[b, T, K] the pieces' flat vectors."""
        return _filled(self.constants[members], self.variable, values)

    def rows(self, members: Array, values: Array) -> tuple[Array, Array, Array]:
        """The arguments of `DataSets`: a row for each piece of each member."""
        sets = namespace(members).where(members < 0, -1, self.sets[members])
        vectors = self.vectors(members, values)
        rows = sets.repeat(len(self.variable)), self.receivers[members].ravel()
        return *rows, vectors.reshape(len(rows[0]), vectors.shape[2])

    def by_piece(self, members: Array, values: Array) -> Curvature:
        """[b, T, ...] each piece's log-likelihood, with derivatives in all its K entries."""
        packed = self.data.curvature(*self.rows(members, values))
        return finite(packed.reshape(len(members), len(self.variable), -1), self.variable.shape[1])

    def in_variables(self, found: Curvature) -> Curvature:
        """Add up the pieces, and the entries that share a variable."""
        return folded(found, self.variable, self.size)

    def likelihood(self, members: Array, values: Array) -> Curvature:
        """The log-likelihood with its derivatives in the variables."""
        if self._designs:
            return concatenate([of_designs(self._designs, row) for row in values])
        return self.in_variables(self.by_piece(members, values))

    def curvature(self, members: Array, values: Array) -> Curvature:
        """`likelihood` with every penalty."""
        total = self.likelihood(members, values)
        for penalty in filter(None, (self.floor, self.penalty)):
            total = Curvature(*map(np.add, total, penalty.curvature(members, values)))
        if self.problem.penalty is not None:
            price = self.of_the_model(_Negated(self.problem.penalty), members, values)
            total = Curvature(*map(np.add, total, price))
        return self.priced(total, values)

    def of_the_model(self, function: Callable, members: Array, values: Array) -> Curvature:
        """A function from a model to a packed curvature, where one group holds all the types."""
        problem, sets = self.problem, self.sets[members]
        packed = problem.data.apply(function, sets, problem.flats(values, sets))
        variable = problem.free.variable
        return folded(finite(packed[:, None], len(variable)), variable[None], values.shape[1])

    def admit(self, members: Array, values: Array) -> Array:
        values = self.floor.project(values)
        return values if self.penalty is None else self.penalty.admit(members, values)

    def project(self, values: Array, held: Array) -> Array:
        return self.floor.project(values, held)

    def score_test(self, members: Array, values: Array, grid: Array) -> ScoreTest:
        """What one more exponential would gain, at each of [b, G] time scales."""
        rows = self.rows(members, values)
        sums = self.data.probe(*rows, (1 / grid).repeat(len(self.variable), 0))
        found = score_test(*sums, rows[2][:, self.terms.amplitudes.ravel()], self.terms)
        found = jax.tree.map(lambda x: x.reshape(len(members), -1, *x.shape[1:]), found)
        return found._replace(exposure=found.exposure[:, 0])


def finite(packed: Array, size: int) -> Curvature:
    """Unpack [b, T, ...] curvatures. A member with an entry that is not finite gets −inf and 0."""
    xp = namespace(packed)
    good = xp.isfinite(packed).all((1, 2))
    if xp is not np or not good.all():
        blank = np.where(np.arange(packed.shape[2]) == 0, -np.inf, 0.0)
        packed = xp.where(good[:, None, None], packed, blank[None, None])
    return Curvature.unpacked(packed, size)


def folded(found: Curvature, variable: Array, size: int) -> Curvature:
    """From [b, T, ...] curvatures in entries, to their sum in the variables of a [T, K] table."""
    if variable.shape == (1, size) and (variable[0] == np.arange(size)).all():
        return Curvature(*(x[:, 0] for x in found))
    count, pairs = len(found.value), variable[:, :, None] * size + variable[:, None]
    pairs = np.where(outer(variable >= 0), pairs, -1).ravel()
    matrices = (add_into(x.reshape(count, -1), pairs, size**2) for x in found[2:])
    gradient = add_into(found.gradient.reshape(count, -1), variable.ravel(), size)
    return Curvature(
        found.value.sum(1), gradient, *(x.reshape(count, size, size) for x in matrices)
    )


def independent_groups(free: FreeVector) -> list[list[int]]:
    """Group the receivers so that no two groups share a variable."""
    group, owner = np.arange(free.model.n_types), np.full(len(free.variable), -1)
    for receiver, used in enumerate(free.variable[free.piece_entries] if len(group) > 1 else ()):
        used = used[used >= 0]
        others = owner[used][owner[used] >= 0]
        group[np.isin(group, group[others])] = receiver
        owner[used] = receiver
    return [np.flatnonzero(group == g).tolist() for g in sorted(set(group.tolist()))]


def like_groups(free: FreeVector) -> list[list[list[int]]]:
    """The independent groups, sorted into those that can be members of one objective."""
    kinds: dict[tuple, list] = {}
    for group in independent_groups(free):
        used = free.variable[free.piece_entries[group]]
        pattern = np.unique(np.append(used, -1), return_inverse=True)[1]
        kinds.setdefault(tuple(pattern.tolist()), []).append(group)
    return list(kinds.values())


class WidthFloor(Penalty):
    """A floor under a kernel's width, at one tick of the clock.

    On a grid of stamps many lags are exactly one tick, so a kernel that can narrow to a spike there
    has no maximum likelihood. A width is a product of powers of shapes, which no box can bound. A
    steep penalty keeps log(width / tick) = powers · log(values) + offset above 0. It is false
    where there is nothing to bound.
    """

    _GIVE = 2e-3  # how far the penalty may yield, in the logarithm; the floor is raised by as much

    def __init__(self, objective: Likelihood) -> None:
        size, sample, rows = objective.size, objective.data.sample, []
        shaped = sample is not None and any(part.width for part in objective.piece.parts)
        tick = clock_resolution(sample) if shaped and sample else None
        for part in numbered(objective.piece).parts if tick else ():
            table = np.zeros((*part.amplitudes.shape[:1], len(objective.variable), size + 1))
            for name, power in part.width.items():
                places = getattr(part, name)
                variable, fixed = (
                    x[:, places].T for x in (objective.variable, *objective.constants)
                )
                table[..., :-1] += power * (variable[..., None] == np.arange(size))
                table[..., -1] += power * np.log(np.where(variable < 0, fixed, 1.0))
            rows += [row for row in table.reshape(-1, size + 1) if row[:size].any()]
        table = np.reshape(rows, (-1, size + 1))
        self.powers, self.offsets = table[:, :-1], table[:, -1] - np.log(tick or 1.0) - self._GIVE
        self.box, self.stiffness = objective.box, 1e3 * max(objective.n_events[0], 1) if rows else 0

    def __bool__(self) -> bool:
        return len(self.powers) > 0

    def _margins(self, values: Array) -> Array:
        return np.log(np.where(self.powers.any(0), values, 1.0)) @ self.powers.T + self.offsets

    def pressing(self, values: Array) -> Array:
        """Which variables set a width that is at the floor."""
        return (
            (self._margins(values) < 0) @ (self.powers != 0)
            if self
            else np.zeros(values.shape, bool)
        )

    def project(self, values: Array, held: Array | bool = False) -> Array:
        """Widen whatever is clearly below the floor."""
        if not self:
            return values
        clearly = self._margins(values) < -self._GIVE
        for k in np.flatnonzero(clearly.any(0)):
            way = self.powers[k] * np.logical_not(held) + 0 * values
            depth = np.where(clearly[:, k], np.minimum(self._margins(values)[:, k] + 1e-8, 0), 0)
            values = values * np.exp(-(depth / np.maximum((way**2).sum(1), 1e-9))[:, None] * way)
        return np.clip(values, self.box.low, self.box.high)

    def curvature(self, members: Array, values: Array) -> Curvature:
        depth = np.maximum(-self._margins(values), 0.0)
        scale = np.where(self.powers.any(0), values, 1.0)
        slopes = (depth > 0)[..., None] * self.powers / scale[:, None]
        gradient = 2 * self.stiffness * (depth[..., None] * slopes).sum(1)
        matrix = 2 * self.stiffness * slopes.swapaxes(1, 2) @ slopes
        hessian = -matrix - np.eye(values.shape[1]) * (gradient / scale)[:, None]
        return Curvature(-self.stiffness * (depth**2).sum(1), gradient, hessian, matrix)


# With its shapes held, a linear model's intensity is a fixed matrix times the variables. Summing
# the kernels once then makes each later step cost only the receiver's own events, where a pass over
# a table costs those of every type.

_FEWEST, _CELLS = 8, 10**8  # columns that repay a matrix; entries in those of all receivers
_columns = quick_jit(lambda piece, table: piece.columns(table))


def _designs_of(objective: Likelihood, values: Array, held: Array) -> list[Design] | None:
    """One for each piece; None unless only amplitudes and constant baselines move, and it pays."""
    data, form = objective.data, objective.piece
    if not (isinstance(data, OneDataSet) and getattr(form, "has_columns", False) and form.parts):
        return None
    index = numbered(form)
    places = np.hstack([index.baseline, *(part.amplitudes.ravel() for part in index.parts)])
    if len(places) < _FEWEST or len(places) * len(data.sample.times) > _CELLS:
        return None
    if np.append(~held, False)[np.delete(objective.variable, places, 1)].any():
        return None
    designs, vectors = [], objective.vectors(objective.members, values)[0]
    rows = zip(objective.receivers[0], vectors, objective.variable[:, places], strict=True)
    for receiver, vector, variable in rows:
        piece, table = data.inputs(receiver)
        exposure, (sums, scored) = _columns(unflatten(piece, vector), table)
        sums, own = np.asarray(sums)[np.asarray(scored)], np.unique(variable[variable >= 0])
        fold = np.column_stack([variable[:, None] == own, vector[places] * (variable < 0)])
        exposure = np.append(data.sample.duration, exposure) @ fold
        designs.append(Design(own, fold[0] + sums @ fold[1:], exposure))
    return designs

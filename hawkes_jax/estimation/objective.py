"""The log-likelihood of a group of receiving types, as a function of their free variables."""

import abc
import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.estimation.designs import Design, designs_of
from hawkes_jax.estimation.free import Box, FreeVector
from hawkes_jax.estimation.widths import WidthFloor
from hawkes_jax.events.sample import Sample
from hawkes_jax.limits import require_within
from hawkes_jax.models.piece import Curvature, Piece
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.compiling import quick_jit
from hawkes_jax.parameters import flatten, numbered, unflatten


class Term(NamedTuple):
    """One receiver's share of an objective. It is a pytree, for optimisers that trace it."""

    piece: Piece  # the shapes, and the values of fixed entries
    table: Any
    constants: Array  # the piece's flat vector
    variable: Array  # for each of its entries, the objective's variable, or −1

    def vector(self, values: Array) -> Array:
        xp = np if isinstance(values, np.ndarray) else jnp
        return xp.where(self.variable < 0, self.constants, xp.append(values, 0.0)[self.variable])

    def at(self, values: Array) -> Any:
        """The piece with these values of the variables."""
        return unflatten(self.piece, self.vector(values))


@quick_jit
def packed_curvature(vector: Array, piece: Piece, table: Any) -> Array:
    """The compiled objective."""
    return unflatten(piece, vector).curvature(table).packed()


def _near(leaf: Array) -> Array:
    """A large array moves to the device once. A small one is quicker to send with each call."""
    return jax.device_put(leaf) if np.size(leaf) > 256 else leaf


class Penalty(abc.ABC):
    """A further term in an objective, as a function of its variables."""

    @abc.abstractmethod
    def curvature(self, values: Array) -> Curvature | None:
        """The term with its derivatives; None where it forbids the values."""

    def admit(self, values: Array) -> Array:
        """A start near `values` that is not forbidden."""
        return values


class Objective:
    """The terms of some receivers, which share no variable with the others."""

    designs: list[Design] | None = None
    _latest: tuple[bytes, Curvature] | None = None  # one climb starts where another ended

    def __init__(
        self, free: FreeVector, box: Box, sample: Sample, receivers: Sequence[int]
    ) -> None:
        self.free, self.sample, self.receivers = free, sample, list(receivers)
        used = [free.variable[entries_of(free, i)] for i in receivers]
        self.variables = np.setdiff1d(np.concatenate(used), [-1])
        require_within(
            "joint_parameters",
            len(self.variables),
            f"{len(self.variables):,} parameters would have to be fitted together",
            "Types that share nothing are fitted apart: fix shared values, or give one for each "
            "receiver, of shape (M, 1) (--decays receiver).",
        )
        self.box, self.start = box[self.variables], free.values[self.variables]
        self.start = np.clip(self.start, self.box.low, self.box.high)
        self.n_events = int(sample.counts[self.receivers].sum())
        self.penalty: Penalty | None = None
        self.prices: Array = None
        """Of an L1 penalty, for each variable."""
        self.terms = []
        for receiver, variable in zip(receivers, used, strict=True):
            piece = free.model.piece(receiver)
            local = np.where(variable < 0, -1, np.searchsorted(self.variables, variable))
            table = free.model.table(sample, receiver)
            self.terms.append(Term(jax.tree.map(_near, piece), table, flatten(piece), local))
        self.floor = WidthFloor(self)
        self.start, self.noise = self.floor.admit(self.start), free.model.noise

    def on(self, sample: Sample) -> "Objective":
        """The same function of other events."""
        other = copy.copy(self)
        other.designs = other._latest = None
        other.sample, other.n_events = sample, int(sample.counts[self.receivers].sum())
        pairs = zip(self.terms, self.receivers, strict=True)
        other.terms = [term._replace(table=self.free.model.table(sample, i)) for term, i in pairs]
        return other

    def holding(self, values: Array, held: Array) -> "Objective":
        """The same function, often much quicker, for as long as the `held` variables stay put.

        Its derivatives in those may be zero.
        """
        other = copy.copy(self)
        other.designs, other._latest = self.designs or designs_of(self, values, held), None
        return other if other.designs else self

    def curvature(self, values: Array) -> Curvature:
        """`likelihood` with every penalty. At a kink, the gradient is the steepest way up."""
        extra = [self.floor.curvature(values)]
        if self.penalty is not None:
            extra.append(self.penalty.curvature(values))
            if extra[-1] is None:
                return Curvature(-np.inf, 0 * values, *np.zeros((2, len(values), len(values))))
        total = self.likelihood(values)
        for term in filter(None, extra):
            total = Curvature(*map(np.add, total, term))
        if self.prices is None:
            return total
        at_zero = np.clip(total.gradient, -self.prices, self.prices)
        gradient = total.gradient - np.where(values == 0, at_zero, self.prices * np.sign(values))
        return total._replace(value=total.value - self.prices @ np.abs(values), gradient=gradient)

    def likelihood(self, values: Array) -> Curvature:
        """The value and its derivatives in the variables. The value is −inf unless all exist."""
        key, latest = values.tobytes(), self._latest
        if latest is None or latest[0] != key:
            self._latest = latest = key, self._summed(values)
        return latest[1]

    def _summed(self, values: Array) -> Curvature:
        size = len(values) + 1  # fixed entries add to a last place
        value, gradient, matrices = 0.0, np.zeros(size), np.zeros((2, size, size))
        for own, found in self._shares(values):
            if found is None:
                value = -np.inf
                break
            value += found.value
            np.add.at(gradient, own, found.gradient)
            for matrix, more in zip(matrices, found[2:], strict=True):
                np.add.at(matrix, (own[:, None], own), more)
        return Curvature(value, gradient[:-1], *matrices[:, :-1, :-1])

    def _shares(self, values: Array) -> Iterator[tuple[Array, Curvature | None]]:
        """For each term, the variable at each of its entries, and its curvature if that exists."""
        if self.designs:
            yield from ((design.variables, design.curvature(values)) for design in self.designs)
            return
        launched = [packed_curvature(x.vector(values), x.piece, x.table) for x in self.terms]
        for term, packed in zip(self.terms, map(np.asarray, launched), strict=True):
            found = Curvature.unpacked(packed, len(term.variable))
            yield term.variable, found if np.isfinite(packed).all() else None

    def indexed_piece(self, k: int) -> Any:
        """Term k's piece, with each entry holding the number of its variable (−1 if fixed)."""
        return unflatten(self.terms[k].piece, self.terms[k].variable)


def entries_of(free: FreeVector, receiver: int) -> Array:
    """Where the entries of a receiver's piece lie in the model's flat vector."""
    return flatten(numbered(free.model).piece(receiver))


def independent_groups(free: FreeVector) -> list[list[int]]:
    """Group the receivers so that no two groups share a variable."""
    group = np.arange(free.model.n_types)
    owner = np.full(len(free.variable), -1)
    for receiver in range(free.model.n_types):
        used = free.variable[entries_of(free, receiver)]
        used = used[used >= 0]
        others = owner[used][owner[used] >= 0]
        group[np.isin(group, group[others])] = receiver
        owner[used] = receiver
    return [np.flatnonzero(group == g).tolist() for g in np.unique(group)]

"""What a simulation method is asked for, and what it hands back."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, resized
from hawkes_jax.limits import how_to_raise, limit
from hawkes_jax.numerics.arrays import Array, bucket
from hawkes_jax.numerics.random import stream
from hawkes_jax.parameters import unchecked

FOREVER = 1e100
"""The end of a path that stops at a count. It is finite, since `inf` would turn into NaN."""

EXPLOSIVE_CAP = 10**6
"""The events that each path of an explosive model is allowed on average, by default."""


class Order(eqx.Module):
    """Continue `history` up to `end`, or for `count` events if those come first.

    It holds no labels or notes, each of which would force a compilation.
    """

    __getattribute__ = object.__getattribute__  # as in Parametric: equinox's is slow

    model: Any
    history: Events
    known: Array | int  # how many events the history has, before any padding
    end: Array
    count: Array | int | None
    words: Array  # of the seed
    ratio: Array | float  # the largest branching ratio, for sizing buffers on the host
    stacked: bool = eqx.field(static=True)  # whether the model has a first axis over the paths

    def rebuilt(self, **changes: Any) -> Self:
        """Copy with some fields replaced, far sooner than the constructor would."""
        return unchecked(type(self), **(self.__dict__ | changes))

    def for_paths(self, paths: Array | int) -> Self:
        """The order with the models of these paths alone."""
        if not self.stacked:
            return self
        return self.rebuilt(model=jax.tree.map(lambda x: x[paths], self.model))

    def resized(self, size: int) -> Self:
        """The order with its history cut or padded, so that each length need not compile anew."""
        return self.rebuilt(history=resized(self.history, size))

    def each(self, function: Callable, paths: Array, *arrays: Any) -> Any:
        """Vectorise `function(model, path's key, ...)` over paths, which are the first axis."""
        axes = 0 if self.stacked else None, 0, *(0 for _ in arrays)
        return jax.vmap(function, axes)(self.model, stream(self.words, paths), *arrays)

    def require_room(self, count: Array | float, room: int) -> None:
        """Stop a simulation that has outgrown `max_events`. No path is ever cut short."""
        if not count <= room:
            cause = "Lower end or paths, or give a higher max_events (--max-events)."
            if room == limit("simulated_events"):
                cause += " " + how_to_raise("simulated_events")
            if not self.ratio < 1:
                cause = f"A branching ratio of {self.ratio:.4g} can be explosive. {cause}"
            raise InputError(f"The simulation exceeded its limit of {room:,} events. {cause}")


class Draws(NamedTuple):
    """The new events of some paths on the host, path after path."""

    counts: Array
    times: Array
    types: Array | None  # None for one type
    marks: Array | None = None
    parents: Array | None = (
        None  # positions within the path, its history included; −1 for immigrants
    )

    def of_path(self, row: int, offsets: Array) -> list[Array | None]:
        """One path's columns, given where each path begins."""
        return [None if x is None else x[offsets[row] : offsets[row + 1]] for x in self[1:]]


class Buffers(NamedTuple):
    """The same in a trace, as [paths, capacity] arrays."""

    counts: Array
    columns: Any  # the times, types and marks; None where the model has none
    complete: Array


def batch_size_for(paths: int) -> int:
    """How many paths run side by side, idle ones included, so that few shapes compile."""
    return 1 if paths == 1 else 16 if paths <= 16 else bucket(paths, 256)


def laid_out(paths: list[list[Any]]) -> Draws:
    """From each path's columns."""
    columns: Iterable[Any] = (
        None if x[0] is None else np.concatenate(x) for x in zip(*paths, strict=True)
    )
    return Draws(np.array([len(path[0]) for path in paths]), *columns)


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """An algorithm. Its two forms make the same draws."""

    refusal: Callable[[Any], str | None]
    """From a model to why this method cannot simulate it, or None."""

    @property
    def widest(self) -> int:
        """The most paths that a core should take side by side."""
        return 256

    def start_steps(self, order: Order) -> float:
        """About how many steps a path's stationary start takes, if it has one."""
        return 0.0

    @abc.abstractmethod
    def on_host(self, order: Order, paths: range, room: int) -> Draws:
        """Simulate a few hundred paths whole, with at most `room` events in all."""

    @abc.abstractmethod
    def in_trace(self, order: Order, paths: Array, capacity: int) -> Buffers:
        """Simulate each path until it ends or its buffer is full."""

"""What a recording does to events before an estimator sees them."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events, taken
from hawkes_jax.events.ties import apply_rule
from hawkes_jax.numerics.arrays import as_number
from hawkes_jax.numerics.random import generator
from hawkes_jax.numerics.workers import raise_if_stopped


@dataclasses.dataclass(frozen=True, kw_only=True)
class Observation:
    """An imperfect recording, for `study(observe=...)`.

    Args:
        missed: The chance that an event is not recorded.
        tick: Stamps are floored to multiples of this, in the model's unit of time.
        jitter: Then spread each stamp uniformly over its tick, as `ties="jitter"` does.

    Example:
        >>> hj.Observation(tick=0.5)(hj.Events([0.7, 0.9, 1.6], end=2.0)).times.tolist()
        [0.5, 0.5, 1.5]
    """

    missed: float = 0.0
    tick: float | None = None
    jitter: bool = False

    def __post_init__(self) -> None:
        if not 0 <= as_number(self.missed, "missed") < 1:
            raise InputError(f"missed must be a chance from 0 up to 1, not {self.missed!r}.")
        if (self.jitter or self.tick is not None) and as_number(self.tick or 0, "tick") <= 0:
            raise InputError("tick must be a positive length of time, and jitter needs one.")

    def __call__(self, events: Events, random: np.random.Generator | None = None) -> Events:
        """The events as recorded. `random` decides what is missed, and the jitter."""
        random = random or _generator((0, 0), 0)
        events = taken(events, random.random(len(events)) >= self.missed)
        if self.tick is not None:
            floored = np.floor(events.times / self.tick) * self.tick
            events = events.replace(times=np.minimum(floored, events.end))
        if not self.jitter:
            return events
        return apply_rule([events], "jitter", random.integers(2**32, size=2).tolist(), self.tick)[0]


def observed(observe: Callable, paths: Any, seed: tuple[int, ...], numbers: range) -> list[Any]:
    """Call `observe(events, generator)`, or `observe(events)`, with a generator for each path."""
    found, random = [], _takes_generator(observe)
    for path, number in zip(paths, numbers, strict=True):
        raise_if_stopped()
        found.append(observe(path, _generator(seed, number)) if random else observe(path))
    return found


def _generator(seed: tuple[int, ...], number: int) -> np.random.Generator:
    """Path 0 is apart, since a seed with 0 appended is the seed of the jitter."""
    return np.random.default_rng([*seed, number]) if number else generator(seed, "observe")


def _takes_generator(observe: Callable) -> bool:
    """Whether it has a second argument with no default, or with None or a generator for one."""
    signature = inspect.signature(observe)
    try:
        *_, name = signature.bind(None, None).arguments
    except TypeError:
        return False
    default = signature.parameters[name].default
    return default is inspect.Parameter.empty or isinstance(default, np.random.Generator | None)

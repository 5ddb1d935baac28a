"""Carrying a running process through events, in few compiled shapes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.events.events import Events, bare
from hawkes_jax.likelihood import scan
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, bucket, is_traced, pad
from hawkes_jax.numerics.xla import quick_jit

_CELLS = 2**12  # numbers in the states that are looked at side by side


class Steps(NamedTuple):
    """[S] waits, each followed by an event unless its type is −1."""

    waits: Array
    types: Array
    marks: Array | None


def steps_of(times: Array, types: Array, marks: Array | None, start: float, end: float) -> Steps:
    """The steps from `start` through some events to `end`, padded with steps that do nothing."""
    size = bucket(len(times) + 1, 64) if len(times) > 1 else 2
    waits = np.diff(np.concatenate([[start], times, [end]]))
    types = pad(np.asarray(types, np.int32), size, -1)
    return Steps(pad(waits, size), types, None if marks is None else pad(marks, size))


def cut(events: Events, count: int) -> tuple[Events, Steps]:
    """The first `count` events, which include the history, and the steps through the rest."""
    columns: Any = events.times, events.types, events.marks
    types: Any
    times: Any
    times, types, marks = (None if x is None else x[:count] for x in columns)
    now = max([float(events.start), *events.times[:count][-1:]])
    head = Events(times, types, marks, events.start, now, n_types=events.n_types)
    times, types, marks = (None if x is None else x[count:] for x in columns)
    return head, steps_of(times, types, marks, now, float(events.end))


def opening(events: Events) -> int:
    """How many events come no later than the window's start, and so cannot be forecast."""
    return int(np.searchsorted(events.times, events.start, "right"))


def _step(model: Model, state: Any, step: Steps) -> Any:
    if step.marks is None and model.has_marks:  # no events, so no marks
        return model.elapse(state, step.waits)
    return scan.step(model, state, *step)


@functools.partial(quick_jit, static_argnames="room")
def _state(model: Model, events: Events, room: int, count: Array) -> Any:
    return model.state(events, room, count)


def first_state(model: Model, events: Events, room: int) -> Any:
    """`model.state`, compiled."""
    return _state(model, *model.state_arguments(events, room))


@jax.jit
def advance(model: Model, state: Any, steps: Steps) -> Any:
    """The state after all the steps."""
    return lax.scan(lambda state, step: (_step(model, state, step), None), state, steps)[0]


def last_state(model: Model, events: Events) -> Any:
    """The state at the end of some events."""
    if is_traced(events):
        return model.state(events, 1)
    return first_state(model, bare(events), 1)


def roomy_state(model: Model, head: Events, steps: Steps) -> Any:
    """The state at the end of `head`, with room for all that it must remember on the way."""
    if model.finite_state:
        return first_state(model, head, 1)
    room = len(steps.waits) if is_traced(model) else 64
    while True:
        state = first_state(model, head, room)
        if room >= len(steps.waits) or not model.forgot(advance(model, state, steps)):
            return state
        room *= 4


@functools.partial(quick_jit, static_argnames="question")
def ask(question: Callable, model: Model, state: Any, arguments: Array) -> Array:
    """[Q, ...] `question(model, state, argument)` for [Q] arguments."""
    if len(arguments) == 1:  # vectorising the loops of a question would double its tracing
        return question(model, state, arguments[0])[None]
    return jax.vmap(lambda argument: question(model, state, argument))(arguments)


@functools.partial(jax.jit, static_argnames="question")
def ask_along(
    question: Callable, model: Model, state: Any, steps: Steps, arguments: Array
) -> Array:
    """[S, Q, ...] the same before each step. Only one block of states exists at a time."""
    size = bucket(sum(np.size(x) for x in jax.tree.leaves(state)) * len(arguments))
    width = min(max(_CELLS // size, 1), 256, len(steps.waits))

    def block(state: Any, own: Steps) -> tuple[Any, Array]:
        state, states = lax.scan(lambda x, step: (_step(model, x, step), x), state, own)
        answers = jax.vmap(lambda x: ask(question, model, x, arguments))
        shape = jax.eval_shape(answers, states)
        idle = jnp.zeros(shape.shape, shape.dtype)
        return state, lax.cond(own.types[0] >= 0, answers, lambda _: idle, states)

    blocks = jax.tree.map(lambda x: x.reshape(-1, width), steps)
    answers = lax.scan(jax.checkpoint(block), state, blocks)[1]
    return answers.reshape(-1, *answers.shape[2:])

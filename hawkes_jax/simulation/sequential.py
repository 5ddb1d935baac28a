"""The methods that go forward in time: thinning, inversion, and Dassios and Zhao's step."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.errors import InputError
from hawkes_jax.models.waits import wait_for
from hawkes_jax.numerics.arrays import Array, PyTree, add_up, bucket, just_after, namespace, pad
from hawkes_jax.numerics.random import uniforms
from hawkes_jax.numerics.special import vector_log
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.numerics.xla import one_kernel, tuned_jit
from hawkes_jax.parameters import Parametric
from hawkes_jax.simulation.order import (
    EXPLOSIVE_CAP,
    FOREVER,
    Buffers,
    Draws,
    Method,
    Order,
    batch_size_for,
    laid_out,
)

# --------------------------------------------------------------------------------------------------
# The loop of every method that goes forward in time, one candidate after another.

_CELLS = 2**21  # candidates that are held before the rejected ones are let go
_SETTLED = 4096  # events in a path, after which its rate is taken for typical
_LONG = 64  # rounds, after which the path that lags most is suspected of exploding


class Walker(NamedTuple):
    """One path under way."""

    state: Any
    time: Array
    look: Array  # how far ahead thinning's next bound must hold
    valid: Array  # whether every assumption so far has held


class Tried(NamedTuple):
    """Candidates. A column that a method has no use for is None."""

    kept: PyTree  # None if all are, up to the end
    times: Array
    types: Array | None = None
    marks: Array | None = None
    heights: Array | None = None  # uniform under the bound; a candidate under the intensity is kept
    bounds: Array | None = None


def set_out(model: Any, order: Order, memory: int) -> Walker:
    """A path at the end of its history, in the model's own state."""
    start = jnp.asarray(order.history.end)
    look = jnp.where(order.end < FOREVER, order.end - start, 1.0)
    return Walker(model.state(order.history, memory, order.known), start, look, jnp.asarray(True))


def settle(model: Any, walker: Walker, wait: Array, kept: Array, levels: tuple) -> tuple:
    """Let `wait` pass, and if `kept`, add an event: (the walker, its type, its mark).

    `levels` are the running sums of the types' rates, a height under them, and a uniform.
    """
    rates, height, uniform = levels
    kind = (height >= rates[:-1]).sum().astype(jnp.int32)
    quiet = model.elapse(walker.state, wait)
    mark = None if uniform is None else model.law_of_next_mark(quiet, kind).quantile(uniform)
    state = jax.tree.map(lambda a, b: jnp.where(kept, a, b), model.jump(quiet, kind, mark), quiet)
    # A child that rounding put at its parent's time would not be excited by it.
    time = jnp.maximum(walker.time + wait, just_after(walker.time))
    return walker._replace(state=state, time=time), kind if model.n_types > 1 else None, mark


@dataclasses.dataclass(frozen=True)
class Walk(Method):
    """Paths side by side, with candidate k of a path made from its k-th random numbers."""

    step: Callable
    """(model, end, walker, 3 uniforms) to (walker, `Tried`). The third is None without marks."""

    failure: str
    """The error for a walker that is not valid."""

    begin: Callable = set_out
    """(model, order, memory) to the first walker."""

    elementwise: bool = False
    """Whether the step is plain arithmetic for every model, as `one_kernel` needs."""

    @property
    def widest(self) -> int:
        return 1024 if self.elementwise else super().widest

    def rounds(
        self, order: Order, paths: range, memory: int, full: bool = False
    ) -> Iterator[Tried | None]:
        """[paths, steps] candidates until all paths end; None if a state needs more memory."""
        width = batch_size_for(len(paths))
        numbers, steps, first = pad(np.array(paths), width), max(4096 // width, 256), 0
        own = order.for_paths(numbers)
        past, memory, known = own.model.state_arguments(order.history, memory)
        walkers = _begin(self, own.rebuilt(history=past, known=known), numbers, memory)
        own, numbers = jax.device_put((own.rebuilt(history=None), numbers))
        live, counts = np.arange(width) < len(paths), np.zeros((len(paths), 1), int)
        while live.any():
            raise_if_stopped()
            walkers, tried, flags = advance(self, own, numbers, walkers, live, first, steps, full)
            tried = _with_kept(jax.tree.map(np.asarray, tried), order.end, live)
            live, valid, forgot = np.array(flags)
            if forgot.any():
                yield None
            if not valid.all():
                raise InputError(getattr(order.model, "failure", None) or self.failure)
            tried = Tried._make(None if x is None else x[: len(paths)] for x in tried)
            if order.count is not None:
                counts = counts[:, -1:] + np.cumsum(tried.kept, 1)
                tried = tried._replace(kept=tried.kept & (counts <= order.count))
                live[: len(paths)] &= counts[:, -1] < order.count
            yield tried
            first += steps

    def on_host(self, order: Order, paths: range, room: int, memory: int = 64) -> Draws:
        if len(paths) > (most := _side_by_side(order)):
            found = [
                self.on_host(order, paths[k : k + most], room) for k in range(0, len(paths), most)
            ]
            counts = np.concatenate([x.counts for x in found])
            return laid_out([list(x[1:]) for x in found])._replace(counts=counts)
        held: list[Tried] = []
        stretches, total = [], 0
        for number, tried in enumerate(self.rounds(order, paths, memory)):
            if tried is None:
                return self.on_host(order, paths, room, 4 * memory)
            order.require_room(total := total + int(np.count_nonzero(tried.kept)), room)
            if total >= _SETTLED * len(paths):
                order.require_room(_projected(order, total, tried.times[:, -1]) / 10, room)
            if number == _LONG and len(paths) > 1:
                self._require_no_explosion(order, paths[tried.times[:, -1].argmin()], room)
            if len(held) * tried.kept.size > _CELLS:
                stretches.append(_kept(held))
                held = []
            held.append(tried)
        return _by_path([*stretches, _kept(held)])

    def _require_no_explosion(self, order: Order, path: int, room: int) -> None:
        """Follow one long path alone, and refuse if its count doubles steadily to pass `room`.

        It would take minutes or hours to use up the room of all the paths beside it.
        """
        if order.ratio < 1 or order.count is not None or room <= EXPLOSIVE_CAP:
            return
        alone = order.rebuilt(count=EXPLOSIVE_CAP)
        times = self.on_host(alone, range(path, path + 1), 2**62).times
        if len(times) == EXPLOSIVE_CAP:
            earlier, later = np.diff(times[[EXPLOSIVE_CAP // 4, EXPLOSIVE_CAP // 2, -1]])
            if 0.8 * earlier < later < 1.2 * earlier:  # at a steady rate, it is twice as long
                doublings = min((order.end - times[-1]) / later / 2, 64)  # half, as a margin
                order.require_room(EXPLOSIVE_CAP * 2**doublings, room)

    def in_trace(self, order: Order, paths: Array, capacity: int) -> Buffers:
        steps = min(max(capacity // 8, 32), 1024)
        most = jnp.minimum(capacity + 1, jnp.inf if order.count is None else order.count)

        def more(carry: tuple) -> tuple:
            walkers, live, first, counts, columns, sound = carry
            walkers, tried, flags = advance(self, order, paths, walkers, live, first, steps)
            tried = _with_kept(tried, order.end, live)
            places = counts[:, None] + jnp.cumsum(tried.kept, 1) - 1
            places = jnp.where(tried.kept & (places < most), places, capacity)
            put = jax.vmap(lambda column, at, new: column.at[at].set(new, mode="drop"))
            columns = jax.tree.map(lambda old, new: put(old, places, new), columns, tried[1:4])
            counts = jnp.minimum(counts + tried.kept.sum(1), most).astype(int)
            sound &= flags[1] & ~flags[2]
            return (
                walkers,
                flags[0] & (counts < most) & sound,
                first + steps,
                counts,
                columns,
                sound,
            )

        walkers, live = _begin(self, order, paths, capacity), jnp.ones(len(paths), bool)
        shapes = advance.plain.eval_shape(self, order, paths, walkers, live, 0, steps)[1][1:4]
        columns = jax.tree.map(lambda x: jnp.zeros((len(paths), capacity), x.dtype), shapes)
        first = walkers, live, 0, jnp.zeros(len(paths), int), columns, live
        *_, counts, columns, sound = lax.while_loop(lambda x: x[1].any(), more, first)
        return Buffers(jnp.minimum(counts, capacity), columns, sound & (counts <= capacity))


def _side_by_side(order: Order) -> int:
    """How many paths fit in memory together, where each state lists the whole history."""
    most = 2**62 if order.model.finite_state else _CELLS // (len(order.history) + 1)
    return 1 if most < 16 else 16 if most < 256 else bucket(most + 1) // 2


def _projected(order: Order, total: int, reached: Array) -> Array | float:
    """The events by the end at the rate so far, if that rate is steady and not known beforehand."""
    model, start = order.model, order.history.end
    moving = isinstance(getattr(model, "baseline", None), Parametric)
    if model.branches or moving or order.count is not None or not order.ratio < 1:
        return 0.0
    return total * (order.end - start) / (reached.max() - start)


@functools.partial(jax.jit, static_argnames=("walk", "memory"))
def _begin(walk: Walk, order: Order, paths: Array, memory: int) -> Walker:
    def of_model(model: Any) -> Walker:
        return walk.begin(model, order, memory)

    past = order.history
    most = _CELLS // (len(past) * past.n_types + 1)
    if order.stacked and len(paths) > most:  # each model goes through the whole history
        walkers = lax.map(of_model, order.model, batch_size=bucket(most) // 2 or 1)
    else:
        walkers = order.each(lambda model, _: of_model(model), paths)
    return jax.tree.map(lambda x: jnp.asarray(x, x.dtype), walkers)  # no weak types


@functools.partial(tuned_jit, static_argnames=("walk", "steps", "full"))
def advance(
    walk: Walk,
    order: Order,
    paths: Array,
    walkers: Walker,
    live: Array,
    first: Array,
    steps: int,
    full: bool = False,
) -> tuple[Walker, Tried, Array]:
    """Try `steps` more candidates on each live path. The flags are: live, valid, forgot."""
    marked = order.model.has_marks

    def of_path(model: Any, key: Array, walker: Walker) -> tuple[Walker, Tried]:
        def levels(number: Array) -> tuple:
            return tuple(uniforms(key, number, k) if k < 2 + marked else None for k in range(3))

        def step(walker: Walker, levels: tuple) -> tuple[Walker, Tried]:
            walker, tried = walk.step(model, order.end, walker, levels)
            return walker, Tried(*tried[: 6 if full else 4])

        # Drawing a step ahead keeps XLA from fusing the cipher with a logarithm, which is scalar.
        def ahead(carry: tuple, number: Array) -> tuple[tuple, Tried]:
            walker, tried = step(*carry)
            return (walker, levels(number + 1)), tried

        numbers = first + jnp.arange(steps)
        if len(paths) <= 16:  # the step must stay small enough for XLA's tight loops
            return lax.scan(step, walker, levels(numbers))
        (walker, _), tried = lax.scan(ahead, (walker, levels(first)), numbers)
        return walker, tried

    def flags(model: Any, _: Array, walker: Walker, live: Array) -> tuple:
        forgot = walk.begin is set_out and model.forgot(walker.state)  # else not the model's state
        return live & (walker.time < order.end), walker.valid | ~live, forgot & live

    run = functools.partial(order.each, of_path, paths)
    walkers, tried = (one_kernel(run) if walk.elementwise else run)(walkers)
    if tried.kept is not None:
        tried = tried._replace(kept=tried.kept & live[:, None])
    return walkers, tried, jnp.stack(order.each(flags, paths, walkers, live))


def _with_kept(tried: Tried, end: Array, live: Array) -> Tried:
    """Fill in that column, where a method leaves it out."""
    if tried.kept is not None:
        return tried
    return tried._replace(
        kept=tried.times <= namespace(end, live).where(live, end, -np.inf)[:, None]
    )


def _kept(rounds: list[Tried]) -> Draws:
    """A few paths are joined at a time, since fresh memory costs more than the copying."""
    kept, *columns = list(zip(*rounds, strict=True))[:4]
    counts = add_up(np.bitwise_count(np.packbits(x, 1)).sum(1, int) for x in kept)
    edges = np.append(0, np.cumsum(counts))
    found: list[Any] = [None if x[0] is None else np.empty(edges[-1], x[0].dtype) for x in columns]
    for low in range(0, len(edges) - 1, 64):
        high = min(low + 64, len(edges) - 1)
        mask = np.hstack([x[low:high] for x in kept])
        for new, pieces in zip(found, columns, strict=True):
            if new is not None:
                new[edges[low] : edges[high]] = np.hstack([x[low:high] for x in pieces])[mask]
    return Draws(counts, *found)


def _by_path(stretches: list[Draws]) -> Draws:
    """Regroup events that came one stretch of time after another."""
    if len(stretches) == 1:
        return stretches[0]
    counts = np.array([x.counts for x in stretches])
    offsets = np.pad(np.cumsum(counts, 1), ((0, 0), (1, 0)))
    pairs = list(zip(stretches, offsets, strict=True))
    pieces = [x.of_path(row, at) for row in range(counts.shape[1]) for x, at in pairs]
    return laid_out(pieces)._replace(counts=counts.sum(0))


# --------------------------------------------------------------------------------------------------
# Thinning, for any model that can bound its intensity over a wait.
#
# Ogata's form bounds it a few candidates ahead. Lewis and Shedler's bounds it over all the time
# left.

_FAILURE = (
    "The intensity overflowed or passed its upper bound, so thinning would be wrong. Check a "
    "baseline's maximum and a kernel's mode, or whether the model explodes. A kernel with a pole "
    'at zero needs method="cluster" or "inverse".'
)


def _thinning_step(ahead: float, model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    """Try one candidate. Each bound holds for about `ahead` of them."""
    state, time, look, valid = walker
    bound = model.ceiling(state, look).sum()
    proposed = -jnp.log(uniforms[0]) / bound
    wait = jnp.where(time < end, jnp.fmin(proposed, look), 0.0)
    rates, height = jnp.cumsum(model.rate(state, wait)), uniforms[1] * bound
    inside = (time < end) & (time + wait <= end)
    height = jnp.where(inside & (proposed < look), height, jnp.nan)
    valid &= (time >= end) | ((bound < 1e300) & ~(inside & ~(rates[-1] <= bound * (1 + 1e-9))))
    kept = height < rates[-1]
    walker, kind, mark = settle(model, walker, wait, kept, (rates, height, uniforms[2]))
    look = jnp.fmin(ahead / bound, jnp.abs(end - walker.time) * (1 + 1e-9))
    tried = Tried(kept, walker.time, kind, mark, height, bound)
    return walker._replace(look=look, valid=valid), tried


def _unbounded(model: Any) -> str | None:
    return None if model.thins else "its intensity has no upper bound"


def _not_poisson(model: Any) -> str | None:
    poisson = model.branches and not model.parts
    return None if poisson else "it is not a Poisson process, so no bound holds in advance"


# Fewer than 8 would waste steps, and more would loosen the bound.
OGATA = Walk(_unbounded, functools.partial(_thinning_step, 8.0), _FAILURE)
LEWIS_SHEDLER = Walk(_not_poisson, functools.partial(_thinning_step, jnp.inf), _FAILURE)


# --------------------------------------------------------------------------------------------------
# The inverse compensator: wait until the intensity's integral reaches a unit exponential.


def _inverse_step(model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    wait = wait_for(model, walker.state, -jnp.log(uniforms[0]))
    kept, valid = (
        walker.time + wait <= end,
        walker.valid & (~jnp.isnan(wait) | (walker.time >= end)),
    )
    wait = jnp.where(kept, wait, 0.0)
    rates = jnp.cumsum(model.rate(walker.state, wait))
    walker, kind, mark = settle(
        model, walker, wait, kept, (rates, uniforms[1] * rates[-1], uniforms[2])
    )
    time = jnp.where(kept, walker.time, jnp.inf)
    return walker._replace(time=time, valid=valid), Tried(kept, time, kind, mark)


INVERSE = Walk(
    lambda model: None,
    _inverse_step,
    "The intensity overflowed, so the next event has no time. Check whether the model explodes.",
)


# --------------------------------------------------------------------------------------------------
# Dassios and Zhao's exact step for one exponential: no rejection and no root to find.
#
# The next event is the earlier of an immigrant and a child. The state is the excess intensity over
# the decay. In that unit no step multiplies and then adds, which XLA would round in one way for a
# single path and in another for many.


def one_exponential(model: Any) -> Any:
    """(baseline, weight, decay), if these three numbers are the whole model; else None."""
    found = model.exponentials()
    if found is None or found[1].shape != (1, 1, 1):
        return None
    return found[0][0], found[1][0, 0, 0], found[2][0, 0, 0]


def _values(model: Any) -> Any:
    return one_exponential(model.settled())


def _exact_begin(model: Any, order: Order, memory: int) -> Walker:
    walker = set_out(model, order, memory)
    baseline, _, decay = _values(model)
    excess = (model.rate(walker.state, 0.0)[0] - baseline) / decay
    return walker._replace(state=excess, valid=excess >= 0)


def _exact_step(model: Any, end: Array, walker: Walker, uniforms: tuple) -> tuple:
    (baseline, weight, decay), excess = _values(model), walker.state
    spent, alone = -vector_log(uniforms[0]), -vector_log(uniforms[1]) / baseline
    born = excess > spent
    child = -vector_log(jnp.where(born, (excess - spent) / excess, 1.0)) / decay
    wait = jnp.where(born & (child < alone), child, alone)
    # A child that rounding put at its parent's time would not be excited by it.
    time = walker.time + jnp.maximum(wait, 2.0**-52 * jnp.abs(walker.time))
    excess = jnp.maximum(excess - spent, excess * jnp.exp(-decay * alone)) + weight
    return walker._replace(state=excess, time=time), Tried(None, time)


NOT_ONE = "it is not one type with one exponential and a constant baseline"

DASSIOS_ZHAO = Walk(
    lambda model: None if _values(model) else NOT_ONE,
    _exact_step,
    'method="dassios-zhao" needs an initial intensity of at least the baseline. Use "ogata".',
    _exact_begin,
    elementwise=True,
)

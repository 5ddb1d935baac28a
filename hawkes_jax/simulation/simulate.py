"""The verb: from a complete model to one path or many."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hawkes_jax.errors import InputError
from hawkes_jax.events.events import Events
from hawkes_jax.events.padded import Padded
from hawkes_jax.limits import limit, require_within
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, ArrayLike, as_count, as_floats, is_traced, namespace
from hawkes_jax.numerics.workers import across_devices, cores, cpu_if, on_cpu, progress_bar
from hawkes_jax.simulation.cluster import expected_immigrants
from hawkes_jax.simulation.order import EXPLOSIVE_CAP, FOREVER, Draws, Order, batch_size_for
from hawkes_jax.simulation.paths import Paths, opening
from hawkes_jax.simulation.request import METHODS, Request, requests

_HELD = 2**21  # past events in all the threads together, where each thread needs its own copy
_MANY_PATHS = 4096  # a path is drawn step by step, so fewer leave an accelerator idle
_CROWDED = 0.05  # the floats' spacing over the mean gap, at which 0.1% of the events are lost
_NO_GRADIENT = (
    "simulate has no gradient: a count moves in jumps, so its derivative would wrongly be 0. For "
    "the gradient of a mean over paths, use hj.expectation. To treat the paths as fixed data, "
    "simulate from jax.lax.stop_gradient(model)."
)


def simulate(
    model: Model | Sequence[Model],
    end: Any = None,
    *,
    count: int | None = None,
    start: Any = None,
    history: Any = None,
    stationary_start: bool = False,
    seed: Any = 0,
    paths: int | None = None,
    method: str | None = None,
    capacity: int | None = None,
    max_events: int | None = None,
    progress: bool = False,
) -> Any:
    """Draw events on [start, end], exactly. Returns `Events`, or `Paths` if there are several.

    Args:
        model: A model with all its values. A list of models of one form gives a path from each.
        end: In the model's unit of time. A list gives a list of independent realisations.
        count: Stop at this many events, where the window then ends; with `end`, at the earlier.
        start: Where the process starts, with no earlier event. The default is 0.
        history: Instead of `start`, events to continue from their `end`. They stay in the
            result as its history. A list gives a list.
        stationary_start: Start in the stationary state, as if the process had run for ever.
        seed: An integer or a JAX key. Path i depends on the seed, the method and i alone.
        paths: How many independent paths to draw, side by side.
        method: "dassios-zhao", "ogata", "lewis-shedler", "inverse" or "cluster"; or for a
            stationary start "moller-rasmussen" or "ancestors". The default suits the model.
        capacity: Return `Padded` buffers of this many slots, history included. The call then
            works under `jit` and `vmap`, and `complete` says whether each path fitted.
        max_events: More events than this, over all paths, are an error; no path is cut short.
            The default is 10⁸, or 10⁶ a path if the branching ratio is 1 or more.
        progress: Show a bar on a terminal, once the work has taken a second.

    Example:
        >>> truth = hj.Hawkes(baseline=1.0, kernel=hj.Exponential(weight=0.5, decay=2.0))
        >>> counts = hj.simulate(truth, end=50.0, seed=0, paths=200).counts
        >>> bool(abs(counts.mean() - 99) < 6)
        True
    """
    model, end, start, history = without_gradient((model, end, start, history), _NO_GRADIENT)
    if capacity is None and is_traced(model, end, start, history, seed):
        raise InputError(
            "Inside jit or vmap, simulate needs capacity=, the largest number of events in a path."
        )
    wanted = requests(model, end, count, start, history, seed, method, stationary_start)
    if isinstance(model, Sequence):
        if paths not in (None, len(model)):
            raise InputError(f"There are {len(model)} models, one for each path. Leave out paths=.")
        paths = len(model)
    size = 1 if paths is None else as_count(paths, "paths")
    require_within("paths", size, f"There are {size:,} paths", "Lower paths, or use hj.study.")
    listed = any(as_floats(x, "end and start").ndim for x in (end, start) if x is not None)
    several = listed or not isinstance(history, Events | None)
    if several and (paths is not None or capacity is not None):
        raise InputError("A list of ends or histories cannot be combined with paths or capacity.")
    if capacity is not None:
        order, past, name = wanted[0]
        order.model.require_state("capacity=")
        found = in_buffers(
            order, jnp.arange(size), name, as_count(capacity, "capacity", len(past) + 1)
        )
        return found if paths is not None else jax.tree.map(lambda x: x[0], found)
    room = None if max_events is None else as_count(max_events, "max_events")
    with (
        cpu_if(size < _MANY_PATHS),
        progress_bar(progress, "Simulating", "paths", size * len(wanted)) as bar,
    ):
        results = [
            draw(request, range(k, k + size), room, bar.update) for k, request in enumerate(wanted)
        ]
    if paths is not None:
        return results[0]
    return [result[0] for result in results] if several else results[0][0]


def without_gradient(arguments: Any, message: str) -> Any:
    """The same pytree, whose derivative is an `InputError` with this message."""
    leaves, structure = jax.tree.flatten(arguments)
    if not (traced := [k for k, leaf in enumerate(leaves) if is_traced(leaf)]):
        return arguments

    @jax.custom_jvp
    def identity(*values: Array) -> tuple:
        return values

    @functools.partial(identity.defjvp, symbolic_zeros=True)
    def refuse(values: tuple, tangents: tuple) -> tuple:
        if not all(isinstance(x, jax.custom_derivatives.SymbolicZero) for x in tangents):
            raise InputError(message)
        return values, tangents

    for k, value in zip(traced, identity(*(leaves[k] for k in traced)), strict=True):
        leaves[k] = value
    return jax.tree.unflatten(structure, leaves)


def draw(
    request: Request,
    numbers: range,
    max_events: int | None = None,
    tick: Callable[[int], Any] = lambda count: None,
    workers: int | None = None,
) -> Paths:
    """The paths with these numbers, whole."""
    order, past, name = request
    room = max_events or limit("simulated_events")
    if not order.model.finite_state and len(past) * (workers or cores()) > _HELD:
        workers = max(_HELD // len(past), 1)
    share = batch_size_for(max(len(numbers) // (workers or cores()), 256))
    width = min(share, METHODS[name].widest) if on_cpu() else 16384
    # An explosive model tries one path alone, so that it meets its cap quickly.
    wary = max_events is None and order.count is None and not order.ratio < 1
    edges = sorted({numbers.start, *numbers[int(wary) :: width], numbers.stop})
    ranges = [range(*pair) for pair in itertools.pairwise(edges)]
    order.require_room(_fewest(order, len(numbers)), room)
    if (steps := METHODS[name].start_steps(order)) > room:
        cause = (
            f"At a branching ratio of {order.ratio:.8g}, a stationary start would take about "
            f"{steps:.1g} steps for each path"
        )
        cure = "Start earlier from an empty past, and keep the early events as history."
        require_within("simulated_events", steps, cause, cure)

    def of_range(own: range) -> Draws:
        return METHODS[name].on_host(
            order, own, min(room, EXPLOSIVE_CAP * len(own)) if wary else room
        )

    batches, total = [], 0
    alone, rest = map(of_range, ranges[: int(wary)]), ranges[int(wary) :]
    for batch in itertools.chain(alone, across_devices(of_range, rest, workers)):
        order.require_room(total := total + len(batch.times), room)
        if order.end == FOREVER and order.count is not None and batch.counts.min() < order.count:
            raise InputError(
                f"A path died out after {batch.counts.min()} of its {order.count} events. Give "
                "end too, so that each path stops at whichever comes first."
            )
        _require_resolved(order, batch)
        batches.append(batch)
        tick(len(batch.counts))
    return Paths(batches, past, order, name, numbers)


def _crowded(start: Array, ends: Array, counts: Array) -> Array:
    """Whether events come so fast that floats near these times cannot tell them apart."""
    spacing = 2.0**-52 * namespace(start, ends).maximum(abs(start), abs(ends))
    return (counts >= 32) & (counts * spacing > _CROWDED * (ends - start))


def _require_resolved(order: Order, batch: Draws) -> None:
    start, ends = order.history.end, np.full(len(batch.counts), order.end)
    stopped = batch.counts == order.count
    ends[stopped] = batch.times[np.cumsum(batch.counts)[stopped] - 1]
    if _crowded(start, ends, batch.counts).mean() > 0.5:
        raise InputError(
            f"Near time {start:.10g}, 64-bit floats are {abs(np.spacing(start)):.2g} apart, which "
            "is too coarse for events that come this fast: some would be lost or tied. Measure "
            "time from a nearer origin, as with start=0."
        )


def _fewest(order: Order, paths: int) -> Array | float:
    """How many events there are sure to be, so that too many are refused before they are drawn."""
    if order.count is not None:
        return order.count * paths * (order.end == FOREVER)
    if order.stacked or not order.model.branches:
        return 0.0
    immigrants = paths * expected_immigrants(order, range(1))
    return immigrants - 6 * immigrants**0.5


@functools.partial(jax.jit, static_argnames=("method", "capacity"))
def in_buffers(order: Order, paths: Array, method: str, capacity: int) -> Padded:
    """The paths with these numbers, each after its history, as far as they fit."""
    past, size = order.history, len(paths)
    counts, columns, complete = METHODS[method].in_trace(order, paths, capacity - len(past))
    ends = jnp.full(size, order.end)
    if order.count is not None:
        ends = jnp.where(counts == order.count, columns[0][jnp.arange(size), counts - 1], ends)
    complete &= (ends < FOREVER) & (ends >= past.end) & ~_crowded(past.end, ends, counts)
    used = jnp.arange(capacity - len(past))[None] < counts[:, None]

    def joined(old: ArrayLike, new: ArrayLike, fill: ArrayLike) -> Array:
        return jnp.hstack([jnp.broadcast_to(old, (size, len(past))), jnp.where(used, new, fill)])

    times = joined(past.times, columns[0], ends[:, None])
    types = joined(past.types, 0 if columns[1] is None else columns[1], 0).astype(jnp.int32)
    earlier = 0.0 if past.marks is None else past.marks
    marks = None if columns[2] is None else joined(earlier, columns[2], 0.0)
    starts = jnp.full(size, opening(past))
    return Padded(times, types, marks, len(past) + counts, starts, ends, complete, past.n_types)

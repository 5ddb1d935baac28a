"""A short weighted list of earlier events for each event, whose sum stands for that of them all.

The earlier events are cut into groups by time and place. The group that may matter most is cut
again and again, so that near and recent events end up alone. One event is then drawn from each
group, and weighted to stand for it. No pair is dropped: whatever the parameters, the sum is
unbiased, and its errors at different events are independent. The draws have a fixed seed.
"""

from typing import NamedTuple

import numpy as np

from hawkes_jax.numerics.arrays import Array

_ROUNDS = 80  # each cuts a few groups, so that the cuts go deep before the list is full


class Tree(NamedTuple):
    """The events, laid out once for each depth of a k-d tree, with the depths end to end.

    At any depth a cell's events lie together, in order of time. So a range of positions is a group,
    which can be cut in time at any position, or in space by way of `left` and `right`.
    """

    event: Array
    time: Array
    summed: Array  # the productivities before each position
    left: Array  # where a position goes at the next depth, in each half of its cell
    right: Array
    cell: Array  # [positions, 4] the centre and the radius
    productivity: Array  # [N] a guess, from the marks
    closest: float  # the squared distance below which events count as equally near


def tree_of(times: Array, points: Array, marks: Array) -> Tree:
    """From [N] times in order, [N, 3] points and [N] marks."""
    from scipy.spatial import KDTree

    count, located = len(times), bool(np.ptp(points, axis=0).any())
    productivity = np.exp(np.minimum(0.6 * (marks - marks.mean()) / (marks.std() or 1.0), 12.0))
    order, sizes, levels = np.arange(count), np.array([count]), []
    for depth in range(count.bit_length() + 1 if located else 1):
        firsts, cells, own = (
            np.cumsum(sizes) - sizes,
            np.arange(len(sizes)).repeat(sizes),
            points[order],
        )
        low, high = np.minimum.reduceat(own, firsts), np.maximum.reduceat(own, firsts)
        shape = np.c_[(low + high) / 2 - points.mean(0), np.linalg.norm(high - low, axis=1) / 2]
        widest = own[np.arange(count), (high - low).argmax(1)[cells]]
        goes_left = np.empty(count, bool)
        goes_left[np.lexsort((widest, cells))] = np.arange(count) < (firsts + sizes // 2)[cells]
        lefts, base = np.append(0, np.cumsum(goes_left)), (depth + 1) * (count + 1)
        rights = lefts[-1] + np.arange(count + 1) - lefts
        levels.append(
            (np.append(order, 0), base + lefts, base + rights, shape[np.append(cells, 0)])
        )
        order = np.r_[order[goes_left], order[~goes_left]]
        sizes = np.r_[sizes // 2, sizes - sizes // 2]
        sizes = sizes[sizes > 0]
    event, left, right, cell = map(np.concatenate, zip(*levels, strict=True))
    closest = 1.0
    if located:
        distinct = np.unique(points, axis=0)
        closest = np.median(KDTree(distinct).query(distinct[:: count // 2048 + 1], [2])[0]) ** 2
    summed = np.append(0.0, np.cumsum(productivity[event]))
    return Tree(event, times[event], summed, left, right, cell, productivity, closest)


def _judged(tree: Tree, time: Array, point: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """How much each group may add to the error; and the share of it to cut off in time, or 0 to
    cut it in space. The first is about the root mean square of 1 / (lag × r^2.5) in the group."""
    near, far = time - tree.time[high - 1], time - tree.time[low]
    cell = tree.cell.take(low, 0)
    offsets, radius = cell[:, :3] - point, cell[:, 3]
    distance = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
    least = np.maximum(distance - radius, 0.0) ** 2 + tree.closest
    most = (distance + radius) ** 2 + tree.closest
    in_time, in_space = np.sqrt(far / near), most / least
    spread = 1.1 - 1 / np.maximum(in_time**2, in_space)
    squares = near * far * most * least * np.sqrt(least)
    error = (tree.summed[high] - tree.summed[low]) * spread / np.sqrt(squares)
    by_time = (in_time >= in_space) | (radius == 0)
    return error * (high - low > 1), by_time / (1 + in_time)


def sampled_sources(
    tree: Tree, times: Array, points: Array, ranges: list[Array], size: int, seed: int
) -> tuple[Array, Array]:
    """[B, size] events and weights, for B targets that are each excited by a range of events.

    `points` are measured from the mean of all. A weight of 0 is padding.
    """
    count, each = len(times), max(size // 48, 1)
    (low, high), (errors, shares) = np.zeros((2, count, size), int), np.zeros((2, count, size))
    low[:, 0], high[:, 0], used = *ranges, np.ones(count, int)

    def store(rows: Array, slots: Array, first: Array, last: Array) -> None:
        at = rows * size + slots
        found = first, last, *_judged(tree, times[rows], points.take(rows, 0), first, last)
        for table, values in zip((low, high, errors, shares), found, strict=True):
            table.put(at, values)

    (rows,) = np.nonzero(high[:, 0] > low[:, 0])
    store(rows, 0 * rows, low[rows, 0], high[rows, 0])
    for _ in range(_ROUNDS):
        width = max(used.max(), each)
        slots = np.argpartition(errors[:, :width], width - each, 1)[:, width - each :]
        wanted = np.take_along_axis(errors, slots, 1) > 0
        wanted &= used[:, None] + np.cumsum(wanted, 1) <= size
        rows, slots = np.nonzero(wanted)[0], slots[wanted]
        if not len(rows):
            break
        first, last, share = (x.take(rows * size + slots) for x in (low, high, shares))
        middle, by_time = last - np.maximum((share * (last - first)).astype(int), 1), share > 0
        one = np.where(by_time, [first, middle], tree.left[np.array([first, last])])
        other = np.where(by_time, [middle, last], tree.right[np.array([first, last])])
        store(rows, slots, *np.where(one[1] > one[0], one, other))
        both = (one[1] > one[0]) & (other[1] > other[0])
        wanted[wanted] = both
        store(rows[both], (used[:, None] + np.cumsum(wanted, 1) - 1)[wanted], *other[:, both])
        used += wanted.sum(1)
    places, several = low.copy(), high - low > 1
    totals = tree.summed[high] - tree.summed[low]
    levels = np.random.default_rng(seed).random(several.sum()) * totals[several]
    drawn = tree.summed.searchsorted(tree.summed[low[several]] + levels, "right") - 1
    places[several] = np.clip(drawn, low[several], high[several] - 1)
    events = tree.event[places]
    return events, np.where(several, totals / tree.productivity[events], high - low)

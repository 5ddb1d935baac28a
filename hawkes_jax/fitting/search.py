"""The search for the highest maximum: grow the kernel part by part, and move its time scales.

It runs on a batch. In each round, every unfinished member tries one move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.fitting.newton import Optimum, unevaluated
from hawkes_jax.fitting.objective import Likelihood
from hawkes_jax.fitting.pruning import ROUGH, Optimiser, height, pruned, with_background
from hawkes_jax.fitting.terms import ScoreTest
from hawkes_jax.numerics.arrays import Array, absolute, namespace
from hawkes_jax.numerics.batches import choose, for_each, on_rows, row_entries, until_done

_TRIES = 400  # for each part of the kernel
_DETOURS = 4  # lower optima to move on from, once the best one has no better neighbour
_FAINT = 2.0  # the z-score of a term
_KEPT, _REMEMBERED = 8, 61  # optima; and starts, so that none is tried twice
_LARGE, _CLEAR = 16, 8.0  # past this many terms, only gains this clear of noise are tried


def as_search(search: Any, batch: bool = False) -> bool | str:
    """The argument `search=`, checked."""
    if batch and not search:
        raise InputError('A batch of fits always searches. Give search="auto" or "exhaustive".')
    if isinstance(search, str):
        require_choice("search", search, ("auto", "exhaustive"))
        return search == "auto" or search
    return bool(search)


class Found(NamedTuple):
    """What the search knows of each member."""

    best: Optimum
    optima: Array  # [K, V] the highest distinct ones, in falling order
    heights: Array  # [K] as `pruning.height` gives them; −inf in unused places
    exhausted: Array  # whether moves with an expected gain were left untried


class _Given(NamedTuple):
    members: Array
    start: Array
    pinned: Array  # the variables that stay at the start throughout
    grid: Array


class _Moves(NamedTuple):
    """The moves that are yet to be tried from one optimum."""

    origin: Array
    shortfall: Array  # of that optimum below the best
    test: ScoreTest
    joint: Array  # [A] a grid point or −1 for each term: several moves to try at once, first
    has_joint: Array
    gains: Array  # [A, G] of single moves; 0 once tried
    losses: Array  # [A, 1]


class _State(NamedTuple):
    done: Array
    found: Found
    visited: Array  # [K] the optima whose moves have been listed
    moves: _Moves
    growing: Array  # whether the newest part has yet to be placed
    failed: Array  # [A, G] moves that gained nothing before, and so come last
    tried: Array
    tries: Array
    detours: Array


def first_finite(
    optimiser: Optimiser,
    objective: Likelihood,
    members: Array,
    starts: list,
    held: Array,
    tolerance: float,
) -> Optimum:
    """Optimise from the first of these starts that gives every event some intensity."""
    xp = namespace(members, starts)

    def optimised(_: Optimum, given: tuple[Array, Optimum, Array]) -> Optimum:
        return optimiser(objective, *given, tolerance)

    def attempt(best: Optimum, start: Optimum) -> Optimum:
        lacking = ~(best.value > -np.inf) & (members >= 0)
        given = xp.where(lacking, members, -1), start, held
        return on_rows(lacking, optimised, best, given)

    return for_each(attempt, unevaluated(starts[0].values), starts)


def search(
    optimiser: Optimiser,
    objective: Likelihood,
    members: Array,
    start: Array,
    pinned: Array,
    grown: bool = False,
    explore: bool = True,
) -> Found:
    """The optima of these members, with the `pinned` variables held at the start.

    Each part starts from the best fit without it, so order P is never below order P − 1.

    Args:
        grown: Whether every part has a fair time scale in `start` already.
        explore: If False, each part is placed once and never moved.
    """
    xp, terms = namespace(members, start), objective.terms
    given = _Given(members, start, pinned, terms.grid(objective.time_range[members]))
    grown, ranks = grown or not terms.parts, list(range(len(terms.parts)))
    starts = [xp.where(terms.is_amplitude[None] & ~pinned, 0.0, start)] * (not grown) + [start]
    if terms.count and not terms.background.any():  # with no baseline, the kernel must span gaps
        starts.append(xp.where(pinned, start, terms.with_scales(start, given.grid[:, -2:-1])))
    held = pinned | ((terms.rank >= 0) & (not grown))[None]
    if terms.selective and grown:
        held = held | terms.variables_of(terms.unused(members, start))
    with np.errstate(all="ignore"):
        best = first_finite(optimiser, objective, members, [*map(unevaluated, starts)], held, ROUGH)
        best = pruned(optimiser, objective, members, best, pinned) if grown else best
        found = _only(best, height(objective, members, best), xp.zeros(len(members), bool))
        if grown and not (terms.count and explore):
            return found

        def add_part(found: Found, rank: Array) -> Found:
            return _Part(optimiser, objective, rank, explore).run(found, given, not grown)

        return for_each(add_part, found, ranks[-1:] if grown else ranks)


def _only(best: Optimum, its_height: Array, exhausted: Array) -> Found:
    heights = namespace(best).where(np.arange(_KEPT)[None] == 0, its_height[:, None], -np.inf)
    return Found(best, best.values[:, None].repeat(_KEPT, 1), heights, exhausted)


class _Part:
    """The search among the first `rank` + 1 parts of the kernel."""

    def __init__(
        self, optimiser: Optimiser, objective: Likelihood, rank: Array, explore: bool
    ) -> None:
        self.optimiser, self.objective, self.terms = optimiser, objective, objective.terms
        self.rank, self.explore = rank, explore
        self.term_ranks = self.terms.rank[self.terms.variables]

    def run(self, found: Found, given: _Given, grow: bool) -> Found:
        """From the best fit without the newest part, or else with it."""
        xp, terms, best, count = (
            namespace(found.heights),
            self.terms,
            found.best,
            len(given.members),
        )
        zeros, no, (pieces, parts, sources) = (
            xp.zeros(count),
            xp.zeros(count, bool),
            terms.of_cell.shape,
        )
        shapes = (
            (pieces, sources, terms.grid_size),
            (pieces, parts, sources),
            (sources, terms.grid_size),
        )
        test = ScoreTest(*(xp.zeros((count, *shape)) for shape in shapes))
        gains, joint = (
            xp.zeros((count, terms.count, terms.grid_size)),
            xp.full((count, terms.count), -1),
        )
        state = _State(
            done=~(best.value > -np.inf) | (given.members < 0),
            found=_only(best, found.heights[:, 0], found.exhausted),
            visited=xp.zeros((count, _KEPT), bool),
            moves=_Moves(best.values, zeros, test, joint, no, gains, gains[..., :1]),
            growing=no | grow,
            failed=gains > 0,
            tried=xp.full((count, _REMEMBERED), -1),
            tries=zeros,
            detours=zeros,
        )
        return until_done(self._round, state, given).found

    def _round(self, state: _State, given: _Given) -> _State:
        """List the moves from the best optimum not yet visited, if none are left; and try one.

        Moving on from lower optima finds the exchanges that need two moves, as when two sources
        compete to explain the same slow drift.
        """
        xp, record = namespace(state.done), state.found.heights[:, 0]

        def where(mask: Array, function: Callable, state: _State) -> _State:
            mask &= ~state.done
            own = given._replace(members=xp.where(mask, given.members, -1))
            return on_rows(mask, function, state, own)

        state = where(~_any_left(state.moves), self._listed, state)
        state = where(_any_left(state.moves), self._tried, state)
        rose = state.found.heights[:, 0] > record + 10 * ROUGH
        gains = xp.where(rose[:, None, None], 0.0, state.moves.gains)
        moves = state.moves._replace(gains=gains)
        # Detours are not worth their cost in a large network, or with weights of either sign.
        cost = xp.where(self._large(given) | self.terms.signed, _DETOURS + 1, 1)
        detours = xp.where(rose, 0, state.detours + cost * ~_any_left(moves))
        unvisited = (~state.visited & (state.found.heights > -np.inf)).any(1)
        done = ~_any_left(moves) & ((detours > _DETOURS) | ~unvisited)
        done |= (state.tries >= _TRIES) | (not (self.explore and self.terms.count))
        left = (gains.max((1, 2), initial=0.0) > _CLEAR) & (moves.shortfall == 0)
        found = state.found._replace(
            exhausted=state.found.exhausted | (left & (state.tries >= _TRIES))
        )
        return state._replace(done=done, found=found, moves=moves, detours=detours)

    def _large(self, given: _Given) -> Array:
        return (self.terms.n_cells[given.members] > 0).sum(1) > _LARGE

    def _listed(self, state: _State, given: _Given) -> _State:
        xp, terms, found = namespace(state.done), self.terms, state.found
        number = state.visited.argmin(1)
        origin, shortfall = (
            row_entries(found.optima, number),
            found.heights[:, 0] - row_entries(found.heights, number),
        )
        new = (self.term_ranks == self.rank)[None] & (terms.n_cells[given.members] > 0)
        moves = state.moves._replace(shortfall=shortfall, has_joint=state.growing)
        if terms.count:
            test = self.objective.score_test(given.members, origin, given.grid)
            gains, losses = terms.expected_gains(given.members, test, origin, given.grid)
            gains *= (self.term_ranks <= self.rank)[None, :, None] & (
                50 * gains > shortfall[:, None, None]
            )
            likely = gains.max(2) > losses[..., 0] + 1e-3
            joint = xp.where(likely, gains.argmax(2), -1)
            curves, wanted = terms.curves(given.members, test), new
            if terms.selective:
                enough = curves >= terms.least_gains(given.members, test, origin, given.grid)
                curves, wanted = curves * enough, new & enough.any(2)
            placed = xp.where(wanted, curves.argmax(2), -1)
            gains *= (gains > _CLEAR) | ~self._large(given)[:, None, None]
            joint, has_joint = (
                choose(state.growing, placed, joint),
                state.growing | (likely.sum(1) > 1),
            )
            moves = _Moves(origin, shortfall, test, joint, has_joint, gains * self.explore, losses)
        # A new part with no time scale to place begins at its usual start.
        plain = (state.growing & ~new.any(1))[:, None] & (terms.rank == self.rank)[None]
        moves = moves._replace(origin=xp.where(plain, given.start, origin))
        visited = state.visited | (np.arange(_KEPT)[None] == number[:, None])
        return state._replace(visited=visited, moves=moves, growing=xp.zeros_like(state.growing))

    def _tried(self, state: _State, given: _Given) -> _State:
        """Optimise from the joint move, or else from the likeliest single one."""
        xp, terms, moves, count = namespace(state.done), self.terms, state.moves, len(state.done)
        start, fresh, unused = moves.origin, given.members >= 0, moves.joint > terms.grid_size
        state = state._replace(moves=moves._replace(has_joint=xp.zeros_like(moves.has_joint)))
        if terms.count:
            odds = xp.log(moves.gains / (moves.losses + 1e-3)) - 1e4 * state.failed
            pick = odds.reshape(count, -1).argmax(1)[:, None, None]
            picked = (
                np.arange(terms.count * terms.grid_size).reshape(1, -1, terms.grid_size) == pick
            )
            picked &= ~moves.has_joint[:, None, None]
            single = xp.where(picked.any(2), pick[:, 0] % terms.grid_size, -1)
            points, counts = (
                choose(moves.has_joint, moves.joint, single),
                self.objective.counts[given.members],
            )
            unused = (
                terms.unused(given.members, start) & (points < 0) if terms.selective else unused
            )
            start = terms.moved(given.members, moves.test, start, points, given.grid, counts)
            start = with_background(self.objective, given.members, start)
            steps = xp.round(2 * xp.log(terms.scales(start) / given.grid[:, :1])).astype(int)
            key = ((steps + 1000) * ~unused * _multipliers(terms.count)[None]).sum(1)[:, None]
            slot = np.arange(_REMEMBERED)[None] == key % _REMEMBERED
            fresh &= ~(slot & (state.tried == key)).any(1)
            state = state._replace(
                moves=state.moves._replace(gains=moves.gains * ~picked),
                failed=state.failed | picked,
                tried=xp.where(slot, key, state.tried),
                tries=state.tries + fresh,
            )
        own = (
            xp.where(fresh, given.members, -1),
            xp.where(given.pinned, given.start, start),
            given.pinned,
            unused,
        )
        return on_rows(fresh, self._optimised, state, own)

    def _optimised(self, state: _State, given: tuple[Array, ...]) -> _State:
        """The weights settle first, or a weight far from its best would drag its scale away."""
        (members, start, pinned, unused), objective, terms = given, self.objective, self.terms
        held = pinned | (terms.rank > self.rank)[None]
        if terms.selective:
            held = held | terms.variables_of(unused)

        def stage(start: Optimum, setting: tuple) -> Optimum:
            shapes = (terms.logged & setting[0])[None]
            if terms.selective and not terms.alone:  # a faint term's time scale would only wander
                floor = objective.box.floor[members]
                shapes = shapes | terms.shapes_below(_FAINT, members, start, floor)
            return self.optimiser(objective, members, start, held | shapes, setting[1])

        found = for_each(stage, unevaluated(start), [(True, 3.0), (False, ROUGH)])
        found = pruned(self.optimiser, objective, members, found, held)
        return _recorded(state, found, height(objective, members, found))


def _any_left(moves: _Moves) -> Array:
    return moves.has_joint | (moves.gains > 0).any((1, 2))


def _multipliers(count: int) -> Array:
    """For a hash of whole numbers."""
    return np.arange(1, count + 1) ** 3 * 2654435761 % 2**31


def _recorded(state: _State, new: Optimum, its_height: Array) -> _State:
    """The state with one more optimum, unless that is known already or is too low."""
    xp, (best, optima, heights, exhausted) = namespace(state.done), state.found
    value, places = its_height[:, None], np.arange(_KEPT)[None]
    best = choose(its_height > heights[:, 0], new, best)
    near: Any = absolute(heights - value) < 10 * ROUGH
    added = ~near.any(1)[:, None] & (places == _KEPT - 1)
    slot = (added | (near & (places == 0))) & (value > heights)
    heights = xp.where(slot, value, heights)
    optima = xp.where(slot[..., None], new.values[:, None], optima)
    order = np.arange(len(value))[:, None], xp.argsort(-heights, axis=1, stable=True)
    found = Found(best, optima[order], heights[order], exhausted)
    return state._replace(found=found, visited=(state.visited & ~(slot & added))[order])

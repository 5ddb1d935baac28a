"""Which step of a sweep moves which of the D free variables."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.bayes.priors import is_level
from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.space import Space
from hawkes_jax.fitting.free import FreeVector, owners_of, pair_places
from hawkes_jax.numerics.arrays import Array, pad
from hawkes_jax.parameters import entries, flatten, for_types, numbered

_FEW = 8  # amplitudes and levels that may join the shapes of one group


class Round(eqx.Module):
    """Groups of variables that get one Metropolis step each, from one new set of columns.

    There is a group for each pair of types, for each receiver, or for the whole model. So the
    first two axes, A for receivers and S for sources, each have the length M or 1.
    """

    variables: Array  # [A, S, d] padded with D
    step: Array  # [D] the source at whose turn a variable moves
    of_kernel: Array  # [A, S] whether a group holds shapes of the kernel alone
    trades: Array  # [M] whether the receiver's levels make up for a change in its children
    has_levels: bool = eqx.field(static=True)  # among its variables


class Roles(eqx.Module):
    """The prior, and where the amplitudes and the L levels of each baseline lie."""

    space: Space
    amplitudes: Array  # [M, F] positions in the flat vector
    levels: Array  # [M, L]
    own: Array  # [M, F] whether an amplitude is free, and serves no other column
    trades: Array  # [M] whether the background is proportional to levels that are its own
    owner: Array  # [D] the one receiver that uses the variable, or else 0
    is_linear: Array  # [D] whether it is an amplitude or a level
    is_level: Array
    optional: Array  # [D] whether it has an indicator
    rounds: tuple[Round, ...]

    @property
    def n_components(self) -> int:
        """K, the amplitudes of one edge; 1 if there is no kernel."""
        return max(self.own.shape[-1] // self.own.shape[-2], 1)

    def log_priors(self, values: Array, chance: Array) -> Array:
        """[D] where `chance` is the probability that a variable with an indicator is not zero."""
        space, absent = self.space, self.optional & (values == 0)
        logs = space.log_priors(jnp.where(absent, space.unit, values))
        logs = jnp.where((values > space.low) & (values < space.high), logs, -jnp.inf)
        return jnp.where(absent, jnp.log1p(-chance), logs + self.optional * jnp.log(chance))


def level_places(piece: Any) -> Array:
    """Where in a receiver's flat vector the values lie in which its background is linear."""
    found = [
        np.ravel(entry.value)
        for name, entry in entries(numbered(piece)).items()
        if is_level(name, entry) or name == "initial_intensity"
    ]
    return np.concatenate([np.zeros(0, int), *found])


def shares_exponentials(problem: Problem) -> bool:
    """Whether the kernel is exponentials whose decays all receivers share."""
    free, size = problem.free, problem.free.model.n_types
    if not all(part.relaxes for part in free.model.parts):
        return False
    places = np.array([for_types(part, size).relaxation for part in free.numbered.parts], int)
    variables = free.variable[places.reshape(-1, size, size)]
    fixed = flatten(free.model)[places.reshape(-1, size, size)] * (variables < 0)
    return not any(np.ptp(x, 1).any() for x in (variables, fixed))


def roles_of(problem: Problem) -> Roles:
    """Sort the variables by the terms of the likelihood that they enter."""
    free, size = problem.free, problem.free.model.n_types
    amplitudes, levels = pair_places(free)[0].reshape(size, -1), level_places(free.model.piece(0))
    levels = free.piece_entries[:, levels]
    uses = _uses(free, amplitudes) + _uses(free, levels)
    alone = np.append(uses == 1, False)[free.variable]
    trades: Any = alone[levels].all(1) & (levels.size > 0)
    optional = (_uses(free, amplitudes) > 0) & (problem.edge_prior is not None)
    flags = np.maximum(owners_of(free), 0), uses > 0, _uses(free, levels) > 0, optional
    roles = Roles(problem.space, amplitudes, levels, alone[amplitudes], trades, *flags, ())  # type: ignore[call-arg]
    return dataclasses.replace(roles, rounds=_rounds(free, roles, uses))


def _uses(free: FreeVector, places: Array) -> Array:
    """[D] how many of these positions in the flat vector each variable sets."""
    return np.bincount(free.variable[places].ravel() + 1, minlength=len(free.first) + 1)[1:]


def _rounds(free: FreeVector, roles: Roles, linear_uses: Array) -> tuple[Round, ...]:
    size, count, owner = free.model.n_types, len(free.first), owners_of(free)
    # Given the parents, a shared amplitude hardly moves, and a level is held by its baseline's
    # shapes, or may be refused each time by a prior that is not Gamma. A few join the shapes.
    piece: Any = free.model.piece(0)
    shaped = len(flatten(piece.background)) > roles.levels.shape[1]
    slow = (linear_uses > 1) | (roles.is_level & (shaped | ~(roles.space.rate > 0)))
    moving = (linear_uses == 0) | (slow & (np.bincount(owner + 1, slow)[owner + 1] <= _FEW))
    amplitudes, shapes = pair_places(free)
    source = np.zeros(count + 1, int)
    source[free.variable[np.dstack([amplitudes, shapes])]] = np.arange(size)[:, None]
    # An initial intensity relaxes at a pair's decay, which is then the background's too.
    in_kernel = _uses(free, shapes) * (getattr(free.model, "initial_intensity", None) is None)
    of_pair, rounds = (in_kernel == 1) & (owner >= 0) & (size > 1), []
    kinds = (of_pair, size, size), ((owner >= 0) & ~of_pair, size, 1), (owner < 0, 1, 1)
    for kind, receivers, sources in kinds:
        if (chosen := moving & kind).any():
            step = source[:-1] % sources
            members = _members(chosen, owner % receivers * sources + step, receivers * sources)
            members = members.reshape(receivers, sources, -1)
            of_kernel: Any = np.append(in_kernel > 0, True)[members].all(-1)
            trades: Any = ~np.append(chosen, False)[free.variable[roles.levels]].any(1)
            rounds.append(Round(members, step, of_kernel, trades & roles.trades, not trades.all()))
    return tuple(rounds)


def _members(chosen: Array, groups: Array, count: int) -> Array:
    """[count, d] the chosen variables of each group, padded with D."""
    variables, sizes = np.flatnonzero(chosen), np.bincount(groups[chosen], minlength=count)
    own = np.split(variables[np.argsort(groups[chosen], kind="stable")], np.cumsum(sizes)[:-1])
    return np.array([pad(x, sizes.max(), len(chosen)) for x in own])

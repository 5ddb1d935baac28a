"""Which step of a sweep moves which of the D free variables."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from hawkes_jax.bayes.problem import Problem
from hawkes_jax.bayes.target import Space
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


class Roles(eqx.Module):
    """The prior, and where the amplitudes and the L levels of each baseline lie."""

    space: Space
    amplitudes: Array  # [M, F] positions in the flat vector
    levels: Array  # [M, L]
    own: Array  # [M, F] whether an amplitude is free, and serves no other column
    trades: Array  # [M] whether the background is proportional to levels that are its own
    owner: Array  # [D] a receiver that uses the variable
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
        if name.split(".")[0] in ("baseline", "initial_intensity")
        if entry.spec.closed and entry.spec.lower == 0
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
    free, space, size = problem.free, problem.space, problem.free.model.n_types
    count, parts = len(free.first), [for_types(x, size) for x in free.numbered.parts]
    variable = np.where(free.variable < 0, count, free.variable)

    def uses(places: Array) -> Array:
        return np.bincount(variable[places].ravel(), minlength=count + 1)[:-1]

    none = np.zeros((size, size, 0), int)
    amplitudes = np.concatenate([none, *(x.amplitudes for x in parts)], -1).reshape(size, -1)
    shapes = np.dstack([none, *(getattr(x, name) for x in parts for name in x.shapes)])
    levels = free.piece_entries[:, level_places(free.model.piece(0))]
    is_level, linear_uses = uses(levels) > 0, uses(amplitudes) + uses(levels)
    alone = np.append(linear_uses == 1, False)
    own, trades = alone[variable[amplitudes]], alone[variable[levels]].all(1) & (levels.size > 0)

    enters = np.zeros((size, count + 1), bool)
    np.put_along_axis(enters, variable[free.piece_entries], True, 1)
    owner, single = enters.argmax(0)[:-1], enters.sum(0)[:-1] == 1
    source = np.zeros(count + 1, int)
    for places in shapes, amplitudes.reshape(size, size, -1):
        source[variable[places]] = np.arange(size)[:, None]

    # Given the parents, these have a draw that is slow or often refused, so they walk as well.
    walks = (linear_uses > 1) | (is_level & ~(space.rate > 0))
    walks &= (
        np.where(single, np.bincount(owner, walks & single)[owner], (walks & ~single).sum()) <= _FEW
    )
    moving = (linear_uses == 0) | walks
    relaxing = getattr(free.model, "initial_intensity", None) is not None  # at a pair's decay
    paired = moving & (uses(shapes) == 1) & single & (size > 1) & (not relaxing)
    of_kernel = np.append((uses(shapes) > 0) & (not relaxing), True)
    forms = (
        (paired, (size, size)),
        (moving & single & ~paired, (size, 1)),
        (moving & ~single, (1, 1)),
    )
    rounds = []
    for chosen, (rows, columns) in forms:
        if chosen.any():
            groups = owner % rows * columns + source[:-1] % columns
            members = _members(np.flatnonzero(chosen), groups, rows * columns, count)
            members = members.reshape(rows, columns, -1)
            apart = ~np.append(chosen, False)[variable[levels]].any(1)
            step = source[:-1] % columns
            rounds.append(Round(members, step, of_kernel[members].all(-1), trades & apart))
    optional = (uses(amplitudes) > 0) & (problem.edge_prior is not None)
    flags = linear_uses > 0, is_level, optional
    return Roles(space, amplitudes, levels, own, trades, owner, *flags, tuple(rounds))  # type: ignore[call-arg]


def _members(variables: Array, groups: Array, count: int, fill: int) -> Array:
    """[count, d] the variables of each group."""
    sizes = np.bincount(groups[variables], minlength=count)
    ordered = variables[np.argsort(groups[variables], kind="stable")]
    return np.array([pad(x, sizes.max(), fill) for x in np.split(ordered, np.cumsum(sizes)[:-1])])

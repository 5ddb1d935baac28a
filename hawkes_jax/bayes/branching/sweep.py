"""One sweep of the branching sampler. It takes time linear in the events.

1. Shapes move with the parents summed out, and then each amplitude and its indicator do.
2. Each event's parent is drawn by type and component, and the amplitudes and levels given those.
3. With a tick, the parents themselves are drawn, and the true times given those.

A step that sums the parents out makes them stale, so they are drawn afresh each time they are used.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import lax

from hawkes_jax.bayes.branching.amplitudes import move_amplitudes
from hawkes_jax.bayes.branching.columns import Design, Layout, design_of
from hawkes_jax.bayes.branching.conjugate import redraw
from hawkes_jax.bayes.branching.rates import Given
from hawkes_jax.bayes.branching.roles import Roles
from hawkes_jax.bayes.branching.shapes import Moments, move_shapes, no_moments
from hawkes_jax.bayes.branching.stamps import Ticks, redraw_times
from hawkes_jax.bayes.parents import Lineage
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import Address

_PLACES = 12  # arrays of random numbers in a sweep: 1, 2 and 3 for its steps, and 2 for each round


class Setting(eqx.Module):
    """One posterior, as the sweeps see it."""

    roles: Roles
    layout: Layout
    ticks: Ticks | None
    learns_density: Array


class Draw(NamedTuple):
    """What is kept of a sweep, between its first two steps."""

    values: Array
    height: Array  # the log density there
    chance: Array


class Chain(NamedTuple):
    """The state of a chain."""

    values: Array
    chance: Array  # that an amplitude with an indicator is not zero
    lineage: Lineage | None  # at the present true times, if there is a tick
    moments: tuple[Moments, ...]  # for each round
    presence: Array  # [M, F] how often each amplitude has not been zero
    key: Array  # 64 bits
    done: Array  # sweeps
    draw: Draw


def _layout(setting: Setting, chain: Chain) -> Layout:
    return setting.layout if chain.lineage is None else Layout(chain.lineage, setting.layout.blocks)


def _design(setting: Setting, chain: Chain, layout: Layout) -> Design:
    return design_of(setting.roles.space.model_at(chain.values), layout)


def begun(setting: Setting, values: Array, chance: Array, key: Array) -> Chain:
    """A chain whose proposals are yet to be tuned."""
    roles, layout = setting.roles, setting.layout
    lineage = None if setting.ticks is None else layout.lineage
    presence, draw = np.full(roles.own.shape, 0.5), Draw(values, np.zeros(()), chance)
    chain = Chain(values, chance, lineage, (), presence, key, np.zeros((), int), draw)
    moments = tuple(no_moments(x, roles) for x in roles.rounds)
    return chain._replace(moments=moments)


def sweep(setting: Setting, chain: Chain, design: Design | None, tuning: Array) -> tuple:
    """The next state, with its design. With a tick there is none to hand on, as the times move."""
    roles, layout = setting.roles, _layout(setting, chain)
    design = _design(setting, chain, layout) if design is None else design
    given, random = Given(roles, layout, chain.chance), Address(chain.key, _PLACES * chain.done)
    here, moments = given.rates(chain.values, design), []
    # The way from the start says nothing of the posterior, so the moments begin again and again.
    afresh = tuning & (chain.done <= 64) & (chain.done & (chain.done - 1) == 0)
    for number, (round_, own) in enumerate(zip(roles.rounds, chain.moments, strict=True)):
        move = functools.partial(move_shapes, given, round_, tuning, random.plus(6 + 2 * number))
        own = own._replace(draws=own.draws * ~afresh)
        here, design, own = lax.fori_loop(0, 2, move, (here, design, own))
        moments.append(own)
    if roles.own.size:
        here = move_amplitudes(given, here, design, chain.presence, random)
    draw = Draw(here.values, given.height(here, design), chain.chance)
    values, chance = redraw(given, here, design, setting.learns_density, random.plus(1))
    lineage = chain.lineage
    if lineage is not None and setting.ticks is not None:
        model = roles.space.model_at(values)
        lineage, design = redraw_times(model, lineage, setting.ticks, random.plus(3)), None
    change = (given.amplitudes(values) > 0) - chain.presence
    presence = chain.presence + tuning * change * 3 / (chain.done + 10)
    state = values, chance, lineage, tuple(moments), presence, chain.key, chain.done + 1, draw
    return Chain(*state), design


def next_draw(setting: Setting, chain: Chain, sweeps: Array, tuning: Array) -> Chain:
    """Take this many sweeps."""
    design = _design(setting, chain, setting.layout) if setting.ticks is None else None
    return lax.fori_loop(
        0, sweeps, lambda _, x: sweep(setting, x[0], x[1], tuning), (chain, design)
    )[0]

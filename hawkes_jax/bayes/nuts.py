"""The No-U-Turn sampler, with multinomial draws, as one flat loop over leapfrog steps.

Each iteration takes one step in every chain of a batch, and a chain whose trajectory has ended
begins its next. So none waits for another's longer trajectory, and the gradient is compiled once.
Chains move in the coordinates that their mass matrix makes round. The host supplies the random
numbers, and reads the draws from a record of the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.target import Target, over_rows
from hawkes_jax.numerics.arrays import Array, namespace
from hawkes_jax.numerics.xla import quick_jit

DEPTH = 10
"""A trajectory doubles at most this many times."""

UNIFORMS = 3
"""An iteration takes this many uniform numbers, and then a normal one for each variable."""

_DIVERGENT = 1000.0  # rise in the energy
_SPANS = 2 ** np.arange(1, DEPTH)  # the lengths of the stretches that are checked for a U-turn


class Settings(NamedTuple):
    """What is constant in a stage of a chain. A position x is the point `centre` + `root` @ x."""

    centre: Array
    root: Array
    log_step: Array
    gain: Array  # of the step's dual averaging; 0 holds the step
    target_accept: Array


class Walk(NamedTuple):
    """A chain, partway through a trajectory. A *draw* is position, gradient and log density."""

    front: Array  # [3, D] position, outward momentum and gradient at the end that is growing
    back: Array  # the same at the other end
    firsts: Array  # [spans, 2, D] position and momentum where the latest stretch of each began
    chosen: Array  # the draw from the doublings that are complete
    candidate: Array  # the draw from the one in progress
    tally: Array  # a `_Tally`, as one array: each further one would be compiled separately


class _Tally(NamedTuple):
    energy: Array  # at the trajectory's start
    steps: Array
    weight: Array  # of the complete doublings
    new_weight: Array  # of the one in progress
    accepted: Array  # the sum of the steps' acceptance probabilities
    draws: Array  # that the chain has made
    shortfall: Array  # the sum over them of the acceptance rate's distance below its target


class Record(NamedTuple):
    """What an iteration reports, after the draw. Only those that `ended` a trajectory count."""

    ended: Array
    diverging: Array
    num_steps: Array
    log_step: Array


def launched(draw: Array, momentum: Array, draws: Array, shortfall: Array) -> Walk:
    """A trajectory of no steps from a draw. Any first axes are kept."""
    xp, size = namespace(draw), momentum.shape[-1]
    position, gradient, height = draw[..., :size], draw[..., size:-1], draw[..., -1]
    front, back = (xp.stack([position, x, gradient], -2) for x in (momentum, -momentum))
    energy, zero = (momentum**2).sum(-1) / 2 - height, xp.zeros(height.shape)
    tally = xp.stack(_Tally(energy, zero, zero + 1, zero, zero, draws, shortfall), -1)
    return Walk(front, back, xp.zeros((*height.shape, len(_SPANS), 2, size)), draw, draw, tally)


def _half_step(settings: Settings, walk: Walk) -> tuple[Array, Array, Array, Array]:
    """The step's length, the next position, the momentum halfway there, and the next point."""
    tally, (position, momentum, gradient) = _Tally(*walk.tally), walk.front
    pull = settings.gain * jnp.sqrt(tally.draws) * tally.shortfall / (tally.draws + 10)
    step = jnp.exp(settings.log_step - pull)
    momentum += step / 2 * gradient
    position += step * momentum
    return step, position, momentum, settings.centre + settings.root @ position


def _turned(span: Array, first: Array, last: Array) -> Array:
    """Whether either end of a stretch, whose momenta these are, is moving back along it."""
    return ((span * first).sum(-1) < 0) | ((span * last).sum(-1) < 0)


def _extended(
    settings: Settings, walk: Walk, half: tuple, slope: tuple, noise: Array
) -> tuple[Walk, Array]:
    """Finish the step, add it to the trajectory, and report."""
    (step, position, momentum, _), height, gradient = half, slope[0], slope[1] @ settings.root
    momentum += step / 2 * gradient
    front, old = jnp.stack([position, momentum, gradient]), _Tally(*walk.tally)
    fall = old.energy + height - (momentum**2).sum() / 2
    diverging = ~(fall > -_DIVERGENT)
    own = jnp.where(diverging, 0.0, jnp.exp(jnp.minimum(fall, 600.0)))
    new_weight, accepted = old.new_weight + own, old.accepted + jnp.minimum(own, 1.0)
    draw = jnp.concatenate([position, gradient, height[None]])
    candidate = jnp.where(noise[0] * new_weight < own, draw, walk.candidate)

    # Doubling d takes steps 2^d to 2^(d+1) − 1, so a step's bits place it in the tree.
    number = old.steps.astype(int) + 1
    firsts = jnp.where((number & (_SPANS - 1) == 0)[:, None, None], front[None, :2], walk.firsts)
    closing = ((number + 1) & (_SPANS - 1) == 0) & (number >= _SPANS)
    turns = _turned(position[None] - firsts[:, 0], firsts[:, 1], momentum[None])
    failed = diverging | (closing & turns).any()
    doubled = (number & (number + 1) == 0) & ~failed
    chosen = jnp.where(doubled & (noise[1] * old.weight < new_weight), candidate, walk.chosen)
    turned = _turned(position - walk.back[0], -walk.back[1], momentum)
    ended = failed | (doubled & (turned | (number == 2**DEPTH - 1)))

    swap = doubled & (noise[2] < 0.5)
    ends = jnp.where(swap, walk.back, front), jnp.where(swap, front, walk.back)
    weights = old.weight + doubled * new_weight, ~doubled * new_weight
    tally = _Tally(old.energy, old.steps + 1, *weights, accepted, old.draws, old.shortfall)
    shortfall = old.shortfall + settings.target_accept - accepted / tally.steps
    fresh = launched(chosen, noise[UNIFORMS:], old.draws + 1, shortfall)
    pairs = zip((*fresh[:2], fresh.tally), (*ends, jnp.stack(tally)), strict=True)
    front, back, counts = (jnp.where(ended, *pair) for pair in pairs)
    record = jnp.stack(Record(ended, diverging, tally.steps, jnp.log(step)))
    return Walk(front, back, firsts, chosen, candidate, counts), jnp.append(chosen, record)


@quick_jit
def advance(
    target: Target, settings: Settings, walk: Walk, noise: Array, count: Array, draws: Array
) -> tuple[Walk, Array, tuple[Array, Array]]:
    """Take `count` iterations, or stop sooner once every chain has made `draws` draws.

    Args:
        noise: [iterations, L, UNIFORMS + D].

    Returns:
        The chains; for each iteration and chain, its draw and its `Record`; and the last slopes.
    """

    def unfinished(state: tuple) -> Array:
        return (state[0] < count) & (_Tally(*state[1].tally.T).draws < draws).any()

    def iteration(state: tuple) -> tuple:
        number, walk, rows, _ = state
        half = over_rows(_half_step, settings, walk)
        slopes = target.slopes(half[-1])
        own = lax.dynamic_index_in_dim(noise, number, keepdims=False)
        walk, row = over_rows(_extended, settings, walk, half, slopes, own)
        return number + 1, walk, lax.dynamic_update_index_in_dim(rows, row, number, 0), slopes

    rows = jnp.zeros((*noise.shape[:2], walk.chosen.shape[1] + len(Record._fields)))
    slopes = jax.tree.map(jnp.zeros_like, (settings.gain, settings.centre))
    return lax.while_loop(unfinished, iteration, (0, walk, rows, slopes))[1:]

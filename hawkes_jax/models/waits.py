"""The inverse of the compensator: how long a running process takes to spend a given mass."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.special import invert

NEVER = 1e30
"""A wait longer than this, in any unit of time, counts as infinite."""


def wait_for(model: Model, state: Any, mass: Array) -> Array:
    """The wait at which `model.total_mass(state, wait)` reaches one number; `inf` if never.

    It runs under `jit` and `vmap`, and has derivatives of every order in all its arguments.
    """
    return _wait(model, state, jnp.asarray(mass, float))


@jax.custom_jvp
def _wait(model: Model, state: Any, mass: Array) -> Array:
    regular = (mass > 0) & (mass < jnp.inf)
    target, form = jnp.where(regular, mass, 1.0), model.exponentials()
    if (closed := model.closed_wait(state, target)) is not None:
        wait = closed
    elif form is not None and form[2].size == 0:
        wait = target / jnp.sum(form[0])
    elif form is not None and form[2].size == 1:
        baseline, decay = jnp.sum(form[0]), jnp.sum(form[2])
        pending = (model.rate(state, jnp.zeros(())).sum() - baseline) / decay
        wait = _lambert(baseline, pending, decay, target)
    else:
        wait = _searched(model, state, target)
    return jnp.where(regular, wait, jnp.maximum(mass, 0.0))


@_wait.defjvp
def _implicit(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Differentiate the equation that the wait solves, not the steps that found it."""
    wait = _wait(*primals)
    regular = (wait > 0) & (wait < jnp.inf)
    safe = jnp.where(regular, wait, 1.0)
    _, moved = jax.jvp(lambda m, s, mass: mass - m.total_mass(s, safe), primals, tangents)
    rate = primals[0].rate(primals[1], safe).sum()
    return wait, moved * jnp.where(regular, 1 / jnp.where(regular, rate, 1.0), 0.0)


def _lambert(baseline: Array, pending: Array, decay: Array, mass: Array) -> Array:
    """Solve baseline × s + pending × (1 − exp(−decay × s)) = mass.

    With y = log W(exp z), which solves exp(y) + y = z, the overflowing exp(z) is never formed.
    """
    c = jnp.log(decay * pending) - jnp.log(baseline)
    z = c + decay * (pending - mass) / baseline
    y = jnp.where(z < 1, z, jnp.log(z))
    for _ in range(6):
        y -= (jnp.exp(y) + y - z) / (jnp.exp(y) + 1)
    wait = jnp.where(pending > 0, jnp.maximum((c - y) / decay, 0.0), mass / baseline)
    spent = jnp.expm1(-decay * wait)
    wait -= (baseline * wait - pending * spent - mass) / (baseline + pending * decay * (1 + spent))
    alone = jnp.where(mass < pending, -jnp.log1p(-mass / pending) / decay, jnp.inf)
    return jnp.where(jnp.isfinite(wait), wait, alone)  # the baseline is 0, or as good as 0


def _searched(model: Model, state: Any, mass: Array) -> Array:
    """Step out until the mass is passed, then take Newton steps on log–log axes."""

    def spent(wait: Array) -> Array:
        return model.total_mass(state, wait)

    def widen(carry: tuple) -> tuple:
        wait, _, least = carry
        share = spent(wait) / mass
        factor = jnp.where(share > 0, jnp.maximum(1.5 / share, least), 8 * least)
        enough = jnp.where(jnp.isnan(share) & (least == 2), jnp.nan, wait)  # a state with no law
        return jnp.where(share < 1, jnp.minimum(wait * factor, NEVER), enough), share < 1, 2 * least

    guess = mass / model.rate(state, jnp.zeros(())).sum()
    guess = jnp.where((guess > 0) & (guess < NEVER), guess, 1.0)
    first = 1.5 * guess, jnp.asarray(True), jnp.asarray(2.0)
    high, short, _ = lax.while_loop(lambda x: x[1] & (x[2] < 2.0**50), widen, first)
    root = invert(
        lambda wait: 1 + jnp.log(jnp.maximum(spent(wait), 0.0) / mass),
        lambda wait: model.rate(state, wait).sum() / spent(wait),
        jnp.where(short, 0.0, 1.0),
        high,
        high / 1.5,
    )
    return jnp.where(short, jnp.inf, jnp.where(jnp.isnan(high), jnp.nan, root))

"""Running chains: one compiled block of steps, and a warm-up that is steered from the host.

Nothing compiled depends on the numbers of chains and draws. Arrays on the host have a first axis
with a row for each posterior of a batch; a single posterior has one row, and no `vmap`.
"""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.mode import Mode
from hawkes_jax.bayes.parents import Lineage
from hawkes_jax.bayes.samplers import Branching, Marginal, Walk, tuning_from
from hawkes_jax.bayes.target import Target, slopes
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import as_key, generator
from hawkes_jax.numerics.workers import raise_if_stopped
from hawkes_jax.numerics.xla import quick_jit

_BLOCK = 128
_STAGES = 0.15, 0.4, 0.75, 1.0  # of the warm-up: settle, learn the mass twice, tune the step alone
_CAREFUL = 0.95  # the acceptance rate for a chain that diverges while warming up


class Trace(NamedTuple):
    """What is kept of each step, as [batch, steps, ...]."""

    point: Array
    height: Array
    diverging: Array
    num_steps: Array


class Schedule(NamedTuple):
    """How long a chain runs."""

    warmup: int
    draws: int
    target_accept: float = 0.8


@functools.partial(quick_jit, static_argnames="batched")
def advance(
    target: Target, lineage: Lineage | None, state: Walk, count: Array, batched: bool
) -> tuple[Walk, Trace]:
    """Take up to a block of steps. With a lineage, they are sweeps of the branching sampler."""

    def one(target: Target, lineage: Lineage | None, state: Walk) -> tuple[Walk, Trace]:
        kernel = (Marginal if lineage is None else Branching)(target, lineage)

        def kept(state: Walk) -> Trace:
            return Trace(*(getattr(state, name) for name in Trace._fields))

        def step(k: Array, carry: tuple[Walk, Trace]) -> tuple[Walk, Trace]:
            state = kernel.sample(carry[0])
            return state, jax.tree.map(lambda x, new: x.at[k].set(new), carry[1], kept(state))

        blank = jax.tree.map(lambda x: jnp.zeros((_BLOCK, *x.shape), x.dtype), kept(state))
        keyed = state._replace(rng_key=as_key(state.rng_key))  # the host holds its bare words
        state, trace = lax.fori_loop(0, count, step, (keyed, blank))
        return state._replace(rng_key=jax.random.key_data(state.rng_key)), trace

    if batched:
        return jax.vmap(one)(target, lineage, state)
    found = one(target, lineage, jax.tree.map(lambda x: x[0], state))
    return jax.tree.map(lambda x: x[None], found)


class Sampler:
    """Chains on one posterior, or on stacked ones."""

    def __init__(self, target: Target, lineage: Lineage | None, batched: bool = False) -> None:
        self.target, self.lineage = jax.device_put((target, lineage))
        self.batched = batched
        # The code that is quick to compile is slow to draw many parents.
        short = lineage is None or lineage.times.shape[-1] <= 2048
        self.advance = advance if short else advance.plain

    def slope(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at [L, D] points."""
        height, gradient = slopes(self.target, points, self.batched)
        return np.asarray(height), np.asarray(gradient)

    def walk(self, point: Array, height: Array, gradient: Array, root: Array) -> Walk:
        """A state with no warm-up and a key of zeros."""
        batch, size = point.shape
        tuning = tuning_from(np.full(batch, -0.25 * np.log(size)))
        whole, keys = np.zeros(batch, int), np.zeros((batch, 2), np.uint32)
        none = None
        if self.lineage is not None:
            none = np.full((batch, self.lineage.times.shape[-1]), -1, np.int32)
        settings = np.full(batch, 0.8), whole, keys, whole > 0, whole, none, none
        return Walk(point, height, gradient, root, tuning, *settings)

    def compile(self) -> None:
        """Compile the steps, which another thread can do while the mode is sought."""
        zeros = np.zeros(np.atleast_2d(np.asarray(self.target.space.low)).shape)
        state = self.walk(zeros, zeros[:, 0], zeros, zeros[..., None] * zeros[:, None])
        self.advance(self.target, self.lineage, state, np.array(0), self.batched)

    def _steps(self, state: Walk, count: int, tick: Callable) -> tuple[Walk, Trace]:
        """Blocks grow while they are quick, so that the bar moves and an interrupt is felt."""
        blocks: list[Trace] = []
        size = 4
        while count > 0 or not blocks:
            raise_if_stopped()
            taken, began = min(size, count), time.perf_counter()
            state, trace = self.advance(
                self.target, self.lineage, state, np.array(taken), self.batched
            )
            blocks.append(Trace(*(np.asarray(x)[:, :taken] for x in trace)))
            size = min(4 * size, _BLOCK) if time.perf_counter() - began < 0.2 else size
            count -= taken
            tick(taken)
        columns = (np.concatenate(x, 1) for x in zip(*blocks, strict=True))
        return jax.tree.map(np.asarray, state), Trace(*columns)

    def chain(self, mode: Mode, seeds: Sequence[Any], plan: Schedule, tick: Callable) -> Trace:
        """One chain for each posterior, from a draw of the normal approximation at the mode."""
        randoms = [generator(seed, "chain") for seed in seeds]
        noise = np.array([x.standard_normal(mode.point.shape[1]) for x in randoms])
        point = mode.point + (mode.root @ noise[..., None])[..., 0]
        plausible = self.slope(point)[0] > mode.height - 2 * (noise**2).sum(1) - 5
        point = np.where(plausible[:, None], point, mode.point)
        state = self.walk(point, *self.slope(point), mode.root)._replace(
            rng_key=np.array([x.integers(0, 2**32, 2, np.uint32) for x in randoms]),
            warmup=np.full(len(point), plan.warmup),
            target_accept=np.full(len(point), plan.target_accept),
        )
        lengths = np.diff((plan.warmup * np.array([0, *_STAGES])).astype(int))
        for stage, length in enumerate(lengths.tolist()):
            state, trace = self._steps(state, length, tick)
            if stage in (1, 2) and length >= 20:
                state = _retuned(state, trace)
        return self._steps(state, plan.draws, tick)[1]


def _retuned(state: Walk, trace: Trace) -> Walk:
    """Move the mass matrix from what it was towards the covariance of the draws."""
    count, size = trace.point.shape[1:]
    centred = trace.point - trace.point.mean(1, keepdims=True)
    round_ = np.linalg.solve(state.root, centred.swapaxes(1, 2))
    scatter = round_ @ round_.swapaxes(1, 2) + 10 * np.eye(size)
    trust = np.where(np.eye(size), 1.0, count / (count + 4 * size))
    root = state.root @ np.linalg.cholesky(trust * scatter / (count + 10))
    # The first steps of a stage try lengths that are far too great, and diverge harmlessly.
    rough = trace.diverging[:, count // 2 :].any(1)
    accept = np.where(rough, np.maximum(state.target_accept, _CAREFUL), state.target_accept)
    return state._replace(root=root, tuning=tuning_from(state.tuning[1]), target_accept=accept)

"""Running chains: one compiled block of steps, and a warm-up that is steered from the host.

Nothing compiled depends on the number of draws. Arrays have a first axis with a row for each chain
of a batch, and no row depends on the others.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr

from hawkes_jax.bayes.mode import Mode
from hawkes_jax.bayes.nuts import UNIFORMS, Record, Settings, advance, launched
from hawkes_jax.bayes.target import Columns, Target
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.random import generator
from hawkes_jax.numerics.workers import raise_if_stopped

_STAGES = 0.15, 0.4, 0.75, 1.0  # of the warm-up: settle, learn the mass twice, tune the step alone
_CAREFUL = 0.95  # the acceptance rate for a chain that diverges while warming up
_GAIN = 20.0  # of the step's dual averaging, as Hoffman and Gelman set it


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


class Sampler:
    """A chain for each posterior of a target."""

    def __init__(self, target: Target) -> None:
        count, size = target.spaces.low.shape
        self.block = int(np.clip(2**15 // (count * (size + UNIFORMS)), 16, 256))
        zeros, noise = np.zeros(count), np.zeros((self.block, count, UNIFORMS + size))
        settings = Settings(noise[0, :, UNIFORMS:], np.zeros((count, size, size)), *[zeros] * 3)
        walk = launched(np.zeros((count, 2 * size + 1)), settings.centre, zeros, zeros)
        self.target, *self._still = jax.device_put((target, settings, walk, noise))
        self._advance = advance.at_any_size if isinstance(target.data, Columns) else advance

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """`Target.slopes`, as one step of a chain that cannot move, so nothing more is compiled."""
        settings, walk, noise = self._still
        one = np.array(1)
        found = self._advance(self.target, settings._replace(centre=points), walk, noise, one, one)[
            2
        ]
        return np.asarray(found[0]), np.asarray(found[1])

    def _stage(
        self, settings: Settings, randoms: Sequence[Any], draws: int, tick: Callable
    ) -> tuple[Array, Array, Array, Record]:
        """[L, draws, ...] positions, gradients, log densities and records, from the centre."""
        (height, gradient), (count, size) = self.slopes(settings.centre), settings.centre.shape
        pull, zeros = (gradient[:, None] @ settings.root)[:, 0], np.zeros(count)
        momenta = np.array([x.standard_normal(size) for x in randoms])
        walk = launched(np.column_stack([0 * pull, pull, height]), momenta, zeros, zeros)
        settings = settings._replace(root=jax.device_put(settings.root))
        kept = np.zeros((count, draws, 2 * size + 1 + len(Record._fields)))
        made, length = np.zeros(count, int), 16
        while made.min() < draws:
            raise_if_stopped()
            began, noise = time.perf_counter(), np.zeros((self.block, count, UNIFORMS + size))
            for k in np.flatnonzero(made < draws).tolist():
                noise[:length, k] = randoms[k].standard_normal((length, UNIFORMS + size))
            noise[:length, :, :UNIFORMS] = ndtr(noise[:length, :, :UNIFORMS])
            limits = np.array(length), np.array(draws)
            walk, rows, _ = self._advance(self.target, settings, walk, noise, *limits)
            rows = np.asarray(rows)
            ended = rows[..., 2 * size + 1] > 0
            places = made + ended.cumsum(0) - 1
            wanted = ended & (places < draws)
            kept[np.nonzero(wanted)[1], places[wanted]] = rows[wanted]
            made += wanted.sum(0)
            tick(int(wanted.sum()))
            # Blocks grow while they are quick, so that the bar moves and an interrupt is felt.
            length = min(4 * length, self.block) if time.perf_counter() - began < 0.2 else length
        records = Record(*np.moveaxis(kept[..., 2 * size + 1 :], -1, 0))
        return kept[..., :size], kept[..., size : 2 * size], kept[..., 2 * size], records

    def chains(self, mode: Mode, seeds: Sequence[Any], plan: Schedule, tick: Callable) -> Trace:
        """Each starts from a draw of the normal approximation at its mode."""
        (count, size), stages = mode.point.shape, len(_STAGES)
        # A stage may use more numbers in one batch than in another, so each has its own stream.
        spawned = (generator(seed, "chain").spawn(stages + 2) for seed in seeds)
        *streams, last, first = zip(*spawned, strict=True)
        noise = np.array([x.standard_normal(size) for x in first])
        point = mode.point + (mode.root @ noise[..., None])[..., 0]
        plausible = self.slopes(point)[0] > mode.height - 2 * (noise**2).sum(1) - 5
        point = np.where(plausible[:, None], point, mode.point)
        numbers = -0.25 * np.log(size), 0.0, plan.target_accept
        settings = Settings(point, mode.root, *(np.full(count, x) for x in numbers))
        lengths = np.diff((plan.warmup * np.array([0, *_STAGES])).astype(int)).tolist()
        for stage in np.flatnonzero(lengths):
            settings = settings._replace(gain=np.full(count, _GAIN))
            positions, gradients, _, records = self._stage(
                settings, streams[stage], lengths[stage], tick
            )
            weights = np.arange(1, lengths[stage] + 1)
            settings = settings._replace(
                centre=_points(settings, positions[:, -1:])[:, 0],
                log_step=(records.log_step * weights).sum(1) / weights.sum(),
                gain=np.zeros(count),
            )
            if stage in (1, 2) and lengths[stage] >= 20:
                settings = _retuned(settings, positions, gradients, records.diverging > 0)
        positions, _, heights, records = self._stage(settings, last, plan.draws, tick)
        steps = records.num_steps.astype(int)
        return Trace(_points(settings, positions), heights, records.diverging > 0, steps)


def _points(settings: Settings, positions: Array) -> Array:
    return settings.centre[:, None] + positions @ settings.root.swapaxes(1, 2)


def _retuned(settings: Settings, positions: Array, gradients: Array, diverging: Array) -> Settings:
    """Move the mass matrix from what it was towards the covariance of the draws.

    In a standard normal the gradient is minus the position. Where that nearly holds, the matrix is
    already better than the draws could make it, and stays.
    """
    count, size = positions.shape[1:]
    centred = positions - positions.mean(1, keepdims=True)
    scatter = centred.swapaxes(1, 2) @ centred + 10 * np.eye(size)
    trust = np.where(np.eye(size), 1.0, count / (count + 4 * size))
    moved = settings.root @ np.linalg.cholesky(trust * scatter / (count + 10))
    normal = (positions + gradients).var(1).max(1) < 0.1
    root = np.where(normal[:, None, None], settings.root, moved)
    # The first steps of a stage try lengths that are far too great, and diverge harmlessly.
    rough = diverging[:, count // 2 :].any(1)
    accept = np.maximum(settings.target_accept, _CAREFUL * rough)
    return settings._replace(root=root, target_accept=accept)

"""The L1 penalty on a network whose pairs of types share their decays, at any size.

One pass gives the least-squares z-scores of all the edges. Each receiver's log-likelihood is then
maximised over its few likeliest edges alone, as a matrix with a row for each of its events. One
more pass gives the gradient at every other edge, and any that exceeds the penalty joins them.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting import newton
from hawkes_jax.fitting.designs import Design, of_designs
from hawkes_jax.fitting.free import Box, FreeVector
from hawkes_jax.fitting.least_squares import decays_of, shares_its_decays, unconstrained
from hawkes_jax.fitting.maximise import Strategy
from hawkes_jax.fitting.objective import Likelihood, Problem
from hawkes_jax.fitting.solution import Solution, for_groups
from hawkes_jax.likelihood.network import Features
from hawkes_jax.likelihood.piece import Curvature
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.batches import concatenate
from hawkes_jax.numerics.workers import in_threads
from hawkes_jax.parameters import flatten

_SCREEN, _SPARE, _ALL = (
    2.25,
    8,
    32,
)  # a z-score; edges beyond those above it; features to keep whole
_BATCH = 250_000  # events of the receivers that are solved together


def coefficient_places(free: FreeVector) -> Array:
    """[M, F] where each receiver's baseline and weights lie in the flat vector."""
    index, size = free.numbered, free.model.n_types
    weights = (np.broadcast_to(part.weight, (size, size)) for part in index.parts)
    return np.column_stack([np.broadcast_to(index.baseline, size), *weights])


def is_plain_network(free: FreeVector) -> bool:
    """Whether it shares its decays, and each baseline and weight is its own or is a fixed zero."""
    if free.model.n_types == 1 or not shares_its_decays(free):
        return False
    places = coefficient_places(free)
    variables = free.variable[places]
    zeros = (flatten(free.model)[places] == 0)[variables < 0].all() and (variables[:, 0] >= 0).all()
    return bool(zeros) and np.bincount(variables[variables >= 0]).max() == 1


class _Receivers(newton.Objective):
    """The log-likelihoods of some receivers, each in the [B, V] features that it is given."""

    def __init__(self, features: Features, receivers: Array, chosen: Array) -> None:
        self.n_events, shape = features.sample.counts[receivers], chosen.shape
        self.designs = [
            Design(np.arange(shape[1]), features.columns(i, own), features.exposure[own])
            for i, own in zip(receivers.tolist(), chosen, strict=True)
        ]
        zeros, no, endless = np.zeros(shape), np.zeros(shape, bool), np.full(shape, np.inf)
        self.box, self.members = Box(zeros, no, zeros, endless, no, endless), np.arange(shape[0])

    def curvature(self, members: Array, values: Array) -> Curvature:
        pairs = zip(members.tolist(), values, strict=True)
        return self.priced(
            concatenate([of_designs([self.designs[k]], x) for k, x in pairs]), values
        )

    def maximum(self, start: Array, held: Array, strength: float, tolerance: float) -> Array:
        """[B, V] with this penalty on the weights."""
        self.prices = strength * (np.arange(start.shape[1]) > 0) if strength else None
        return newton.optimise(self, self.members, start * ~held, held, tolerance).values

    def rates(self, values: Array) -> Iterator[Array]:
        """Each receiver's intensity at its events."""
        return (x.columns @ own for x, own in zip(self.designs, values, strict=True))


class Network:
    """One sample's features, with each edge's least-squares weight and z-score."""

    def __init__(self, free: FreeVector, sample: Sample) -> None:
        self.free, self.sample, self.features = free, sample, Features(sample, decays_of(free)[0])
        self.allowed = free.variable[coefficient_places(free)] >= 0
        totals = self.features.totals()
        products = self.features.products(totals)
        estimates, self.scores = unconstrained(self.features, totals, products)
        rates = sample.counts / sample.duration
        self.start = np.maximum(estimates, 0.0) * self.allowed
        self.start[:, 0] = np.clip(estimates[:, 0], 0.1 * rates, rates)
        self.squares = products.diagonal()[1:]

    @functools.cached_property
    def noise(self) -> float:
        """The typical standard deviation of the gradient in the weight of an absent edge.

        Its square is the integral of feature² / λ. Some receivers will do for the mean of 1 / λ.
        """
        (receivers,), means = np.nonzero(self.sample.counts), []
        for receiver in receivers[:: len(receivers) // _ALL + 1].tolist():
            used = np.append(0, 1 + np.flatnonzero(self.scores[receiver, 1:] > _SCREEN))
            rates = self.features.columns(receiver, used) @ self.start[receiver, used]
            means.append((rates**-2).sum() / self.sample.duration)
        noise = np.sqrt(np.outer(means, self.squares))
        return float(np.median(noise[noise > 0])) if noise.any() else 1.0

    def _for_batches(self, function: Callable, wanted: Array, priority: Array) -> list:
        """`function(receivers, chosen, held)` on the features of highest priority, which include
        all that are wanted. The constant comes first."""
        priority = np.where(self.allowed, priority, -np.inf)
        priority[:, 0] = np.inf
        order = np.argsort((wanted & self.allowed).sum(1), kind="stable")
        count = min(max(self.sample.counts.sum() // _BATCH, 2), len(order))

        def of_batch(receivers: Array) -> object:
            width = 1 + (wanted & self.allowed)[receivers, 1:].sum(1).max() + _SPARE
            width = self.features.size if self.features.size <= _ALL else width
            chosen = np.argsort(-priority[receivers], 1, kind="stable")[:, :width]
            return function(receivers, chosen, ~self.allowed[receivers[:, None], chosen])

        self.features.columns(0, np.arange(1))  # so that the threads find the sums ready
        return list(in_threads(of_batch, np.array_split(order, count), 2))

    def path(self, test: Sample, strengths: Array, refit: bool, tolerance: float) -> Array:
        """[2, K] for each strength, the held-out log-likelihood and the number of edges."""
        judged, least = Features(test, self.features.decays), 0.5 / self.sample.duration
        judged.columns(0, np.arange(1))

        def of_batch(receivers: Array, chosen: Array, held: Array) -> Array:
            own, judge = (_Receivers(x, receivers, chosen) for x in (self.features, judged))
            values, rows = self.start[receivers[:, None], chosen], []
            for strength in strengths:
                scored = values = own.maximum(values, held, strength, tolerance)
                zero = (values == 0) & (chosen > 0)
                if refit:
                    scored = own.maximum(values, held | zero, 0.0, tolerance)
                scored = np.where(chosen == 0, np.maximum(scored, least), scored)
                logs = sum(np.log(x).sum() for x in judge.rates(scored))
                rows.append((logs - (scored * judged.exposure[chosen]).sum(), (~zero[:, 1:]).sum()))
            return np.transpose(rows)

        return sum(self._for_batches(of_batch, self.scores > _SCREEN, self.scores))  # type: ignore[return-value]

    def penalised(self, strength: float) -> Array:
        """[M, F] the exact optimum under the penalty."""
        values, inverse = self.start.copy(), np.zeros(len(self.sample.times))

        def of_batch(receivers: Array, chosen: Array, held: Array) -> None:
            own, places = _Receivers(self.features, receivers, chosen), (receivers[:, None], chosen)
            found = own.maximum(values[places], held, strength, newton.TIGHT)
            values[receivers], tried[receivers] = 0.0, False
            values[places], tried[places] = found, True
            for receiver, rates in zip(receivers.tolist(), own.rates(found), strict=True):
                inverse[self.features.own(receiver)] = 1 / rates

        tried = np.zeros(values.shape, bool)
        wanted, priority = self.scores > max(_SCREEN, 0.8 * strength / self.noise), self.scores
        while True:
            self._for_batches(of_batch, wanted, priority)
            if (tried | ~self.allowed).all():
                return values
            slopes = (self.features.totals(inverse) - self.features.exposure) / max(
                strength, 1e-300
            )
            missed = (slopes > 1 + 1e-9) & ~tried & self.allowed
            if not missed.any():
                return values
            wanted = missed | (values > 0) | (wanted & tried)
            priority = np.where(wanted, 1e300, np.minimum(slopes, 1.0))

    def solutions(
        self, free: FreeVector, strategy: Strategy | None, selective: bool
    ) -> list[Solution]:
        """The engine's form of the values in `free`, which `strategy` first refits if given."""
        problem, places = Problem.of_one(free, self.sample, selective), coefficient_places(free)
        flat = flatten(free.model)

        def of_receiver(receiver: int) -> Solution:
            objective, variables = (
                Likelihood(problem, [[receiver]]),
                free.variable[places[receiver]],
            )
            members, start = objective.members, objective.start
            own = np.searchsorted(objective.variables[0], variables)
            used = np.append(0, 1 + np.flatnonzero(flat[places[receiver, 1:]]))
            columns = self.features.columns(receiver, used)
            quick = objective.with_designs(
                [Design(own[used], columns, self.features.exposure[used])]
            )
            if strategy is None:
                optimum = newton.Optimum(start, quick.curvature(members, start), members >= 0)
            else:
                optimum = strategy.finish(quick, members, newton.unevaluated(start))
            return Solution(objective, optimum, members < 0, penalised=strategy is None)

        return for_groups(of_receiver, list(range(self.sample.n_types)), self.sample)

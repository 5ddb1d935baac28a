"""From a user's arguments to a checked prior and events."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.bayes.edges import INDICATORS
from hawkes_jax.bayes.space import Space
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.events.events import Events
from hawkes_jax.events.sample import Sample, as_realisations
from hawkes_jax.events.ties import RULES, apply_rule
from hawkes_jax.fitting import objective
from hawkes_jax.fitting.declustering import with_background
from hawkes_jax.fitting.free import Fixed, FreeVector, Tied, base_name, constrain, pair_places
from hawkes_jax.fitting.maximise import Strategy, maximise
from hawkes_jax.models.base import Model, require_model
from hawkes_jax.numerics.arrays import Array, as_number, is_traced
from hawkes_jax.parameters import entries


@dataclasses.dataclass(frozen=True)
class Beliefs:
    """The arguments that set the prior."""

    priors: Any = None
    sparse: Any = False
    stationary: bool = False
    fixed: Fixed = None
    tied: Tied = None
    edge_density: Any = None


SPIKE_AND_SLAB = "spike-and-slab"


class EdgePrior(NamedTuple):
    """Each edge exists with this probability. None gives that a uniform prior."""

    density: float | None

    def chance(self, n_components: int, density: Any) -> Array:
        """That one of an edge's amplitudes is not zero. `density` serves if none is given."""
        return np.asarray(1 - (1 - (self.density or density)) ** (1 / n_components))

    def indicators(self, problem: "Problem", count: int, random: np.random.Generator) -> Array:
        """[count, D] draws from the prior of which variables are not zero."""
        chance = self.chance(pair_places(problem.free)[0].shape[2], random.random((count, 1)))
        return (
            random.random((count, len(problem.free.first))) < chance
        ) | ~problem.space.is_amplitude

    @property
    def words(self) -> dict[str, str]:
        if self.density is not None:
            return {INDICATORS: f"Bernoulli({self.density:.4g})"}
        return {INDICATORS: "Bernoulli(edge_density)", "edge_density": "Uniform(0, 1) (default)"}


class Problem(NamedTuple):
    """A posterior that is yet to be drawn from."""

    free: FreeVector
    space: Space
    priors: dict[str, str]
    given: Sample  # the events before the rule for ties
    sample: Sample
    edge_prior: EdgePrior | None = None
    tick: float | None = None  # inside which the true times lie


def pose(
    model: Model,
    events: Any,
    beliefs: Beliefs,
    ties: str = "keep",
    seed: tuple[int, ...] = (0, 0),
    tick: Any = None,
) -> Problem:
    """Check a template, its events and its priors. A window with no events is evidence too."""
    from hawkes_jax.bayes.priors import space_of

    require_model(model)
    require_choice("ties", ties, RULES)
    if is_traced(model, events):
        raise InputError(
            "posterior cannot run inside jit, grad or vmap. For a likelihood that can be traced, "
            "use hj.as_distribution."
        )
    model.check()
    items = model.observed(as_realisations(events, model.n_types, model.labels))
    given = Sample(items)
    if tick is not None:  # the jitter is where the true times start
        tick, ties = _checked_tick(tick, ties, given), "jitter"
    sample = given if ties == "keep" else Sample(apply_rule(items, ties, seed, tick))
    model.check_events(sample.realisations)
    if not given.duration > 0:
        raise InputError(
            "The window has no length, so no rate can be estimated. Give start and end."
        )
    free = constrain(model, _completed(model, sample), beliefs.fixed, beliefs.tied)
    if not len(free.first):
        raise InputError(
            "Every parameter is fixed, so there is nothing to draw. Leave at least one out of "
            "fixed=."
        )
    if getattr(free.model, "background", None) is not None:  # it is held at its estimate
        free = with_background(most_likely, free, sample)[0]
    sparse, stationary = _sparse_scale(beliefs.sparse, free.model), bool(beliefs.stationary)
    space, words = space_of(free, sample, beliefs.priors, sparse, stationary)
    edge_prior = _edge_prior(beliefs, free, words)
    if edge_prior is not None:
        words |= edge_prior.words
    return Problem(free, space, words, given, sample, edge_prior, tick)


def most_likely(free: FreeVector, sample: Sample) -> list:
    """The optima of the likelihood, with the model's own values among the starts."""
    return maximise(objective.Problem.of_one(free, sample), Strategy(given=True))


def no_density(problem: Problem) -> InputError:
    """The error for a posterior with no possible start."""
    cause = "the model gives some event no intensity"
    cause += ", or stationary=True cannot be met" * problem.space.stationary
    return InputError(
        f"The posterior density is zero at every starting point: {cause}. Check the fixed values "
        "and the priors, or give the model starting values that are possible."
    )


def _checked_tick(tick: Any, ties: str, stamps: Sample) -> float:
    if (tick := as_number(tick, "tick")) <= 0:
        raise InputError(f"tick must be a positive length of time, not {tick:g}.")
    if ties != "keep":
        raise InputError(
            f'With a tick, the sampler draws the true times itself, so leave out ties="{ties}" '
            "(--ties)."
        )
    noise = 4 * np.spacing(np.abs(stamps.times).max(initial=tick))
    if (gap := stamps.gaps.min(where=stamps.gaps > noise, initial=np.inf)) < tick * (
        1 - 1e-6
    ) - noise:
        raise InputError(
            f"Two timestamps lie {stamps.clock.show_span(gap)} apart, so they were not rounded to "
            f"a tick of {stamps.clock.show_span(tick)}. Give the clock's tick in the events' unit."
        )
    return tick


def _edge_prior(beliefs: Beliefs, free: FreeVector, words: dict[str, str]) -> EdgePrior | None:
    density = beliefs.edge_density
    if not isinstance(beliefs.sparse, str):
        if density is not None:
            raise InputError(
                f'edge_density applies only with sparse="{SPIKE_AND_SLAB}". Give that too.'
            )
        return None
    if density is not None and not 0 < (density := as_number(density, "edge_density")) < 1:
        raise InputError(f"edge_density must lie between 0 and 1, not {density:g}.")
    variables = free.variable[pair_places(free)[0]]
    if (variables < 0).all():
        raise InputError(f'sparse="{SPIKE_AND_SLAB}" needs a free weight, and all are fixed.')
    if np.bincount(variables[variables >= 0]).max() > 1:
        raise InputError(
            f'sparse="{SPIKE_AND_SLAB}" needs a weight for each pair of types, and some are '
            "shared. Leave the weights out of the model and of tied=, or use sparse=True."
        )
    amplitudes = {prefix + part.amplitude for prefix, part in free.model.named_parts.items()}
    for name, text in words.items():
        if base_name(name) in amplitudes and ("cut off" in text or "Improper" in text):
            raise InputError(
                f"The slab, priors[{name!r}], must be a proper distribution on positive values, as "
                "the edges' probabilities depend on its mass. Use one such as Gamma or HalfNormal."
            )
    return EdgePrior(density)


def _completed(model: Model, sample: Sample) -> Model:
    if sample.counts.sum():
        return model.completed(sample)
    if all(entry.value is not None for entry in entries(model).values()):
        return model.rebuilt(n_types=sample.n_types, labels=sample.labels)
    model.require_state("A posterior with no events")
    if model.mark_effect is not None:
        raise InputError(
            "With no events, the distribution of the marks cannot be estimated. Give the model "
            "all its values."
        )
    # Starts need a rate, and any will do: the priors do not depend on them.
    size, start = sample.n_types, sample.starts[0]
    times = start + sample.duration * np.arange(1, 2 * size + 1) / (2 * size + 1)
    types, end = np.arange(2 * size) % size, start + sample.duration
    return model.completed(Sample([Events(times, types, None, start, end, labels=sample.labels)]))


def _sparse_scale(sparse: Any, model: Model) -> float | str | None:
    if sparse is False or sparse is None:
        return None
    if not model.parts:
        raise InputError(f"sparse= is a prior on a kernel's weights, and {model.title} has none.")
    if isinstance(sparse, str):
        require_choice("sparse", sparse, [SPIKE_AND_SLAB])
        return sparse
    scale = 0.1 / model.n_types if sparse is True else as_number(sparse, "sparse")
    if scale <= 0:
        raise InputError(
            f"sparse must be True, or the positive scale of the horseshoe prior, not {sparse!r}."
        )
    return scale

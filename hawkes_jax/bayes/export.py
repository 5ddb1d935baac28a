"""A posterior for ArviZ, with its log-likelihood by stretches of time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hawkes_jax.bayes.predictive import in_chunks
from hawkes_jax.errors import InputError
from hawkes_jax.events.sample import Sample
from hawkes_jax.fitting.free import flats
from hawkes_jax.fitting.record import checksum
from hawkes_jax.numerics.arrays import Array, add_up
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import unflatten

UNASKED = 2 * 10**8
"""Draws times events times types, up to which the log-likelihood is exported by default."""


def stretch_ends(sample: Sample, count: int) -> list[Array]:
    """For each realisation, where its stretches end. They hold about equal numbers of events.

    A stretch ends at an event or with its window, so the past alone decides whether it has ended.
    """
    size = -(-int(sample.counts.sum()) // count) or 1
    found: list[Array] = []
    for (low, high), end in zip(sample.runs, sample.ends, strict=True):
        own = sample.times[low:high][sample.scored[low:high]]
        found.append(np.unique(np.append(own[size - 1 : -1 : size], end)))
    return found


def _queries(model: Any, sample: Sample, times: list[Array], what: str) -> tuple[Any, Array]:
    """A table with rows at these times, and where they lie among its flattened results."""
    table, take = model.queries(sample, times)
    shape = jax.eval_shape(lambda x, y: getattr(x, what)(y), model.piece(0), table).shape
    return table, take(np.arange(np.prod(shape)).reshape(shape))


@functools.partial(quick_jit, static_argnames="what")
def _rows(
    model: Any, receiver: Array, table: Any, index: Array, vectors: Array, what: str
) -> Array:
    def of_draw(flat: Array) -> Array:
        return jnp.ravel(getattr(unflatten(model, flat).piece(receiver), what)(table))[index]

    return lax.map(of_draw, vectors)


def by_stretches(post: Any, sample: Sample, count: int) -> Array:
    """[chain, draw, stretch] Σ log λ − ∫ λ, given all earlier events. They add up to the whole."""
    model, ends = post.model.rebuilt(labels=None), stretch_ends(sample, count)
    firsts = np.cumsum([0, *map(len, ends)])
    at_ends = _queries(model, sample, ends, "compensator")

    def of_receiver(receiver: Array) -> Array:
        times, last = sample.own_times_and_ends(int(receiver))
        table, index = _queries(model, sample, times, "intensity")
        at_events, runs = (table, np.delete(index, last)), zip(firsts, ends, times, strict=False)
        stretches = np.hstack([first + own.searchsorted(x[:-1]) for first, own, x in runs])
        bounds = stretches.searchsorted(np.arange(firsts[-1] + 1))

        def of_draws(values: Array) -> Array:
            vectors = flats(post, values)
            logs = np.log(_rows(model, receiver, *at_events, vectors, "intensity"))
            sums = np.diff(np.pad(logs.cumsum(1), ((0, 0), (1, 0)))[:, bounds])
            masses = np.asarray(_rows(model, receiver, *at_ends, vectors, "compensator"))
            by_run = np.split(masses, firsts[1:-1], 1)
            return sums - np.hstack([np.diff(x, prepend=0.0) for x in by_run])

        return in_chunks(of_draws, post.values, size=int(np.clip(2**22 // len(index), 1, 250)))

    return add_up(of_receiver(np.array(k)) for k in range(model.n_types))


def _log_likelihood(post: Any, events: Any, stretches: int) -> Array | None:
    if events is None:
        events = vars(post).get("_events")
        work = post.values[..., 0].size * (post.data.counts.sum() + 1) * post.model.n_types
        if events is None or work > UNASKED or post.method == "prior" or post.has_latent_times:
            return None
    post.require_known_times("The pointwise log-likelihood")
    sample = Sample(post.prepared(events))
    if checksum(sample) != post.data.checksum:
        raise InputError(
            "These are not the events that the posterior was fitted to. Pass those events, or "
            "score held-out events with log_predictive."
        )
    return by_stretches(post, sample, stretches)


def as_arviz(post: Any, events: Any, stretches: int) -> Any:
    """The draws and the sampler's statistics, with labelled axes."""
    try:
        import arviz
    except ImportError:
        raise InputError('to_arviz needs ArviZ: pip install "hawkes-jax[arviz]".') from None
    size = post.model.n_types
    draws, dims = {**post.draws, **post.derived}, {}
    for name, values in draws.items():
        axes = ("receiver", "source") if name.startswith("kernel.") else ("type",)
        typed = size > 1 and post.type_axes(name)
        dims[name] = [
            axes[k] if typed and k < typed and length == size else f"{name}_dim_{k}"
            for k, length in enumerate(values.shape[2:])
        ]
    labels = list(post.model.labels or range(size))
    about = {"coords": dict.fromkeys(("receiver", "source", "type"), labels), "dims": dims}
    groups = {"prior" if post.method == "prior" else "posterior": draws}
    groups |= {"sample_stats": dict(post.stats)} if post.stats else {}
    if (terms := _log_likelihood(post, events, stretches)) is not None:
        groups["log_likelihood"], dims["events"] = {"events": terms}, ["stretch"]
    if int(arviz.__version__.split(".")[0]) < 1:
        return arviz.from_dict(**groups, **about)  # type: ignore[arg-type]
    return arviz.from_dict(groups, **about)  # type: ignore[arg-type]

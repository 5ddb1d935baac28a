"""Which edges exist, and how strong they are if they do, from a posterior's draws."""

from typing import Any

import numpy as np
from jax import lax

from hawkes_jax.bayes.predictive import in_chunks, with_b_value
from hawkes_jax.errors import InputError, require_choice
from hawkes_jax.fitting.edges import pair_columns, part_totals, time_scales
from hawkes_jax.fitting.estimates import B_VALUE
from hawkes_jax.fitting.free import flats, pair_places
from hawkes_jax.fitting.result import critical_value
from hawkes_jax.numerics.arrays import Array
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import unflatten
from hawkes_jax.plots import plot_matrix

INDICATORS = "each edge"
"""The name under which a posterior's priors list the edges' indicators."""

_LISTED = 20


@quick_jit
def _of_draws(model: Any, vectors: Array, b: Array | None) -> tuple[Array, Array]:
    def of_draw(row: tuple) -> tuple[Array, Array]:
        own = with_b_value(unflatten(model, row[0]), row[1])
        return part_totals(own).sum(0), time_scales(own)

    return lax.map(of_draw, (vectors, b))


def _quantiles_if_present(draws: Array, counts: Array, shares: list[float]) -> Array:
    """Over the first axis, where a draw without the edge is NaN. They are sorted in place."""
    draws.sort(0)
    ranks = np.maximum(np.ceil(np.multiply.outer(shares, counts)) - 1, 0).astype(int)
    return np.take_along_axis(draws, ranks, 0)


def edge_matrices(post: Any, level: float) -> dict[str, Array]:
    """[M, M] the numbers of `Posterior.edges`."""
    critical_value(level)
    if not post.model.parts:
        raise InputError(
            f"A {post.model.title} model has no kernel, so it has no edges. Use hj.Hawkes."
        )
    model, size = post.model.rebuilt(labels=None), post.model.n_types
    found = in_chunks(
        lambda x, b: _of_draws(model, flats(post, x), b), post.values, post.derived.get(B_VALUE)
    )
    weights, scales = (x.reshape(-1, size, size) for x in found)
    counts = np.count_nonzero(weights, 0)
    means = weights.sum(0) / np.where(counts, counts, np.nan)
    weights[weights == 0] = np.nan
    low, high = _quantiles_if_present(weights, counts, [(1 - level) / 2, (1 + level) / 2])
    return {
        "probability": counts / len(weights) * (1.0 if INDICATORS in post.priors else np.nan),
        "weight": means,
        "low": low,
        "high": high,
        "time_scale": _quantiles_if_present(scales, counts, [0.5])[0],
    }


def in_words(post: Any) -> str:
    """The edges that are likelier than not, or their number if they are many."""
    size, labels = post.model.n_types, post.model.labels or range(post.model.n_types)
    places = pair_places(post.free)[0]
    shares = [(flats(post, chain) != 0)[:, places].any(-1).mean(0) for chain in post.values]
    present = np.mean(shares, 0)
    likely = np.argwhere(present.T > 0.5)
    named = (f"{labels[j]} → {labels[i]} ({present[i, j]:.2f})" for j, i in likely)
    listing = ": " + ", ".join(named) if 0 < len(likely) <= _LISTED else "; see edges() or --json"
    return f"{len(likely):,} of {size**2:,} are likelier than not{listing}"


def edge_frame(post: Any, level: float) -> Any:
    """A row for each pair of types."""
    import pandas as pd

    return pd.DataFrame(pair_columns(post.model, edge_matrices(post, level)))


def plot_edges(post: Any, what: str, ax: Any) -> Any:
    """A heat map of the probabilities, or of the weights of the likelier edges."""
    require_choice("what", what, ("probability", "weight"))
    if what == "probability" and INDICATORS not in post.priors:
        raise InputError(
            'Under this prior every edge exists. Draw the posterior with sparse="spike-and-slab", '
            'or plot what="weight".'
        )
    found = edge_matrices(post, 0.95)
    shown = np.where(
        (found["probability"] < 0.5) & (what == "weight"),
        0.0,
        np.nan_to_num(found[what], posinf=np.inf),
    )
    if not np.isfinite(shown).all():
        raise InputError(
            "A mean weight is infinite, so the matrix cannot be drawn. Read the weights in edges()."
        )
    labels = post.model.labels or [str(k) for k in range(post.model.n_types)]
    return plot_matrix(shown[None], labels, what, ax, 1.0 if what == "probability" else None)

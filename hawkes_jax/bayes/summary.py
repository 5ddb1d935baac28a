"""A posterior as text."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.estimation.names import entry_names, index_facts, printed_labels
from hawkes_jax.estimation.summary import Summary, abridged, chance, data_facts, number

METHODS = {
    "nuts": "posterior by NUTS",
    "branching": "posterior by the branching sampler",
    "laplace": "posterior by Laplace's approximation",
    "svi": "posterior by variational inference",
    "prior": "draws from the prior",
}


class Row(NamedTuple):
    """One entry of a parameter."""

    name: str
    mean: float
    sd: float
    low: float
    median: float
    high: float
    r_hat: float
    ess: float


def rows_of(post: Any, level: float, words: Callable = printed_labels) -> list[Row]:
    """A row for each entry of each parameter and derived quantity."""
    rows: list[Row] = []
    labels = words(post.model.labels)
    for name in [*post.draws, *post.derived]:
        mean, (low, high) = post.mean[name], post.interval(name, level)
        columns = (
            mean,
            post.sd[name],
            low,
            post.median[name],
            high,
            post.r_hat[name],
            post.ess[name],
        )
        names = entry_names(name, np.shape(mean), post.type_axes(name), labels)
        rows += map(Row._make, zip(names, *(np.ravel(x).tolist() for x in columns), strict=True))
    return rows


def summary_of(post: Any, level: float) -> Summary:
    """The facts, the priors, the table and the warnings."""
    facts = data_facts(post.data, post.model.labels, post.ties)
    chains, draws = post.values.shape[:2]
    if post.stats:
        facts.append(("Draws", f"{chains} chain(s) of {draws:,}; {post.divergences:,} diverged"))
        facts.append(("Converged", "yes" if post.converged else "NO"))
    else:
        facts.append(("Draws", f"{chains * draws:,}, independent"))
    if "branching_ratio" in post.derived:
        effective = int(np.fmin(post.ess["branching_ratio"], chains * draws)) or 1
        likely = f"with probability {chance(post.probability_stationary, effective, 4)}"
        facts.append(("Stationary", "imposed" if post.stationary else likely))
    facts += index_facts(post.model.n_types, post.draws)
    facts += [("" if k else "Priors", " ~ ".join(x)) for k, x in enumerate(post.priors.items())]
    rows, remarks = abridged(rows_of(post, level), post)
    table = [["parameter", "mean", "sd", f"{100 * level:g}% low", "median", "high", "R-hat", "ESS"]]
    for name, *values, r_hat, ess in rows:
        mixed = ["-", "-"] if np.isnan(r_hat + ess) else [f"{r_hat:.3f}", f"{ess:.0f}"]
        table.append([name, *(number(x, 4) for x in values), *mixed])
    table = [[*row[: 8 if post.stats else 6], ""] for row in table]
    return Summary.of(f"{post.model.title}, {METHODS[post.method]}", facts, table, remarks)

"""What `posterior` returns, and its summary. Nothing here needs numpyro."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hawkes_jax.bayes import edges, export, predictive
from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.ties import apply_rule
from hawkes_jax.fitting.estimates import B_VALUE
from hawkes_jax.fitting.free import (
    FreeVector,
    entry_names,
    flats,
    index_facts,
    positions,
    printed_labels,
    usable_labels,
    with_entries,
)
from hawkes_jax.fitting.notation import etas_facts
from hawkes_jax.fitting.record import Data
from hawkes_jax.fitting.result import Named
from hawkes_jax.fitting.summary import Shown, Summary, abridged, chance, data_facts, number
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count
from hawkes_jax.numerics.random import seed_words
from hawkes_jax.parameters import entries, flatten
from hawkes_jax.simulation.simulate import simulate

# --------------------------------------------------------------------------------------------------
# A posterior as text.

METHODS = {
    "nuts": "posterior by NUTS",
    "branching": "posterior by the branching sampler",
    "laplace": "posterior by Laplace's approximation",
    "svi": "posterior by variational inference",
    "prior": "draws from the prior",
}

LATENT = "latent"
"""A posterior's rule for ties where the true times were drawn, in ticks of `data.resolution`."""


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
    if edges.INDICATORS in post.priors:
        facts.append(("Edges", edges.in_words(post)))
    facts += index_facts(post.model.n_types, post.draws) + etas_facts(post.model, post.data)
    facts += [("" if k else "Priors", " ~ ".join(x)) for k, x in enumerate(post.priors.items())]
    rows, remarks = abridged(rows_of(post, level), post)
    table = [["parameter", "mean", "sd", f"{100 * level:g}% low", "median", "high", "R-hat", "ESS"]]
    for name, *values, r_hat, ess in rows:
        mixed = ["-", "-"] if np.isnan(r_hat + ess) else [f"{r_hat:.3f}", f"{ess:.0f}"]
        table.append([name, *(number(x, 4) for x in values), *mixed])
    table = [[*row[: 8 if post.stats else 6], ""] for row in table]
    return Summary.of(f"{post.model.title}, {METHODS[post.method]}", facts, table, remarks)


# --------------------------------------------------------------------------------------------------
# What `posterior` returns. Nothing here needs numpyro.


class Draws(Named):
    """[chain, draw, ...] by dotted name. An index in a name applies to the parameter's own axes."""

    def __init__(self, values: dict, derived: dict, labels: Sequence[str] | None) -> None:
        last = {k: np.moveaxis(x, (0, 1), (-2, -1)) for k, x in (values | derived).items()}
        super().__init__(values, {}, labels)
        self._shapes = Named({k: x[..., 0, 0] for k, x in last.items()}, {}, labels)
        self._all = last

    def __missing__(self, name: str) -> Array:
        self._shapes[name]  # refuses an index into the draws themselves
        return np.moveaxis(super().__missing__(name), (-2, -1), (0, 1))  # type: ignore[type-var]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Shown):
    """Draws of a model's parameters. Rates are per unit of the events' time.

    `draws`, `mean`, `median`, `sd`, `r_hat` and `ess` are looked up by dotted name, and
    "kernel.weight[0,1]" and "branching_ratio" work too.

    Attributes:
        model: The median of each parameter, as a complete model.
        priors: Each prior in words.
        converged: Whether the chains agree, and hold enough effective draws.
        warnings: Every reason not to trust the result.
        stationary: Whether a branching ratio under 1 was imposed.
        derived: [chain, draw, ...] the branching ratio and other functions of the parameters; and
            an estimated b-value ("marks.law.b") or a learnt "edge_density".
        stats: [chain, draw] "diverging", "n_steps" (leapfrog steps, or sweeps) and the log density
            "lp"; empty with no chains.

    Example:
        >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
        >>> low, high = post.interval("branching_ratio")
        >>> bool(low < post.mean["branching_ratio"] < high < 1), list(post.draws)
        (True, ['baseline', 'kernel.weight', 'kernel.decay'])
    """

    model: Model
    method: str
    priors: dict[str, str]
    converged: bool
    warnings: tuple[str, ...]
    data: Data
    ties: str
    seed: tuple[int, ...]
    stationary: bool
    variable: Array  # for each entry of the parameters, its free variable; −1 if fixed
    values: Array  # [chain, draw, free variable]
    derived: dict[str, Array]
    r_hats: dict[str, Array]
    sample_sizes: dict[str, Array]
    stats: dict[str, Array]

    def __post_init__(self) -> None:
        fits = self.variable.shape == flatten(self.model).shape and self.method in METHODS
        if not fits or self.values.shape[2:] != (self.variable.max() + 1,):
            raise InputError("A posterior's draws do not match its model. Use hj.posterior.")

    @property
    def free(self) -> FreeVector:
        return FreeVector(self.model, self.variable)

    def type_axes(self, name: str) -> int:
        """How many leading axes of a parameter or derived quantity run over types."""
        found = entries(self.model)
        return len(found[name].type_shape) if name in found else self.derived[name].ndim - 2

    @functools.cached_property
    def draws(self) -> Named:
        """[chain, draw, ...] for each parameter. A fixed entry repeats its value."""
        flat = flats(self, self.values)
        named = {name: flat[..., index] for name, index in positions(self.model).items()}
        return Draws(named, self.derived, self.model.labels)

    def _each(self, function: Callable[[str, Array], Array]) -> Named:
        with np.errstate(invalid="ignore", over="ignore"):  # an explosive draw's rate is infinite
            own, derived = (
                {k: np.asarray(function(k, x.reshape(-1, *x.shape[2:])))[()] for k, x in y.items()}
                for y in (self.draws, self.derived)
            )
        return Named(own, derived, self.model.labels)

    @functools.cached_property
    def mean(self) -> Named:
        """The posterior means."""
        return self._each(lambda _, x: np.where((x == x[0]).all(0), x[0], x.mean(0)))

    @functools.cached_property
    def median(self) -> Named:
        """The posterior medians."""
        return self._each(lambda _, x: np.median(x, 0))

    @functools.cached_property
    def sd(self) -> Named:
        """The posterior standard deviations."""
        return self._each(lambda _, x: (x - x[0]).std(0))

    @functools.cached_property
    def r_hat(self) -> Named:
        """Rank-normalised split R-hat, which should be under 1.01. NaN if there are no chains."""
        return self._each(lambda name, x: self.r_hats.get(name, np.full(x.shape[1:], np.nan)))

    @functools.cached_property
    def ess(self) -> Named:
        """The bulk effective sample sizes. NaN if there are no chains."""
        return self._each(lambda name, x: self.sample_sizes.get(name, np.full(x.shape[1:], np.nan)))

    @property
    def divergences(self) -> int:
        """How many of the kept steps diverged."""
        return int(np.sum(self.stats.get("diverging", 0)))

    @property
    def probability_stationary(self) -> float:
        """The probability that the branching ratio is under 1."""
        return float(np.mean(self.derived.get("branching_ratio", 0.0) < 1))

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of the equal-tailed credible interval, shaped like the parameter."""
        return predictive.quantiles(np.concatenate(self.draws[name]), level)[::2]

    def table(self, level: float = 0.95) -> Any:
        """A pandas frame with a row an entry: mean, sd, low, median, high, r_hat and ess.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.table().index[0]
            'baseline'
        """
        import pandas as pd

        frame = pd.DataFrame(rows_of(self, level, usable_labels)).set_index("name")
        return with_entries(frame, [row.name for row in rows_of(self, level)])

    def summary(self, level: float = 0.95) -> Summary:
        """The result and its priors as text, which a notebook shows as a table.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> "Priors" in post.summary()
            True
        """
        return summary_of(self, level)

    def edges(self, level: float = 0.95) -> Any:
        """A pandas frame with a row for each pair of types.

        Its columns are `source`, `target`, and the `probability` that the edge exists, which is NaN
        without `sparse="spike-and-slab"`. The others hold if it does: its mean `weight` in direct
        children, that weight's interval from `low` to `high`, and its median `time_scale`.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.edges()["weight"].round(1).tolist()
            [0.5]
        """
        return edges.edge_frame(self, level)

    def plot_edges(self, what: str = "probability", *, ax: Any = None) -> Any:
        """Draw a heat map of each edge's "probability", and return the axes.

        With "weight" it shows the weights of the edges that are likelier than not.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.plot_edges("weight").get_xlabel()
            'source'
        """
        return edges.plot_edges(self, what, ax)

    def draw_models(self, count: int, *, seed: Any = 0) -> list[Model]:
        """Complete models at random draws, none of which repeats until all have been used.

        An approximation can stray to weights too large for an ACD's start-up rule, where the
        posterior is zero. Such draws are passed over.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> [bool(x.branching_ratio < 1) for x in post.draw_models(2)]
            [True, True]
        """
        shape, b = self.values.shape[:2], self.derived.get(B_VALUE)
        order = np.random.default_rng(seed_words(seed)).permutation(shape[0] * shape[1])
        count, models = (
            as_count(count, "count"),
            (
                predictive.with_b_value(
                    self.free.moved(self.values[k]).model, None if b is None else b[k]
                )
                for k in zip(*np.unravel_index(order, shape), strict=True)
            ),
        )
        kept = list(itertools.islice((x for x in models if x.can_start), count))
        if not kept:
            raise InputError('No draw is valid under the ACD\'s start-up rule. Use method="nuts".')
        return [kept[k % len(kept)] for k in range(count)]

    def simulate(
        self, end: Any, *, paths: int = 100, start: Any = None, history: Any = None, seed: Any = 0
    ) -> Any:
        """Predictive `Paths`, each from its own draw. The arguments are those of `hj.simulate`.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.simulate(10.0, paths=5).counts.shape
            (5,)
        """
        models = self.draw_models(as_count(paths, "paths"), seed=seed)
        return simulate(models, end, start=start, history=history, seed=seed)  # type: ignore[arg-type]

    def kernel_band(self, lags: Any, level: float = 0.95) -> tuple[Array, Array, Array]:
        """(low, median, high) of the kernel, lag by lag: each [Q], or [Q, M, M] for M types.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.kernel_band([0.5, 1.0])[1].shape
            (2,)
        """
        band = predictive.kernel_band(self, lags, level)
        return tuple(band if self.model.n_types > 1 else band[..., 0, 0])

    def plot_kernel(self, *, lags: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the kernel's median with that band, and return the axes."""
        return predictive.plot_kernel(self, lags, level, ax)

    def intensity_band(self, events: Any, at: Any, level: float = 0.95, *, draws: int = 200) -> Any:
        """(low, median, high) of λ, each shaped as by `model.intensity`. A list gives a list.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.intensity_band(hj.sample_events(), [5.0], draws=20)[1].shape
            (1,)
        """
        return predictive.intensity_band(self, events, at, level, draws)

    def log_predictive(self, events: Any, *, draws: int = 1000) -> tuple[float, float]:
        """The log density of held-out events, averaged over the draws; and its Monte Carlo error.

        To score the end of a record, keep its beginning as history: `events.replace(start=t)`.

        Example:
            >>> post = hj.posterior(hj.Hawkes(), hj.sample_events(), method="laplace")
            >>> post.log_predictive(hj.Events([0.5], end=1.0), draws=20)[0] < 0
            True
        """
        return predictive.log_predictive(self, events, draws)

    def to_arviz(self, events: Any = None, *, stretches: int = 100) -> Any:
        """The draws as ArviZ's `InferenceData`, or its `DataTree` from ArviZ 1.0 on.

        For `az.loo` and `az.waic` it holds the log-likelihood of each stretch of time, given all
        earlier events. Leaving one out drops its term, but its events still excite the later ones,
        so those criteria score predictions one event ahead, and not forecasts over a stretch.

        Args:
            events: Those that the posterior saw. They are needed after `hj.load`, and to ask for
                the log-likelihood where draws × events × types is above 2 × 10⁸.
            stretches: About how many there are. They hold equal numbers of events.
        """
        return export.as_arviz(self, events, as_count(stretches, "stretches"))

    @property
    def has_latent_times(self) -> bool:
        return self.ties == LATENT

    def require_known_times(self, what: str) -> None:
        """Refuse what needs the likelihood of rounded stamps."""
        if self.has_latent_times:
            raise InputError(
                f"{what} cannot be computed from a posterior with a tick, since the likelihood of "
                "rounded timestamps has no closed form. Compare its simulate() with the counts "
                "instead."
            )

    def prepared(self, events: Events | Sequence[Events]) -> list[Events]:
        """The realisations with this posterior's rule for ties applied, as it saw its own."""
        items = self.model.realisations(events)
        if self.has_latent_times:
            warn(
                "The posterior does not keep its true times, so the timestamps are jittered for "
                "this calculation. Lags of about a tick or less are then too long, and the order "
                "of events within a tick is random."
            )
        rule = "jitter" if self.has_latent_times else self.ties
        return apply_rule(items, rule, self.seed, self.data.resolution)

    def __getstate__(self) -> dict[str, Any]:
        """The events are held for `to_arviz` alone, and stay out of a pickle as out of a file."""
        return {name: value for name, value in vars(self).items() if name != "_events"}

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"Posterior({self.model.title}, {self.method}, {self.values[..., 0].size} draws, "
            f"{state}, {len(self.warnings)} warning(s))"
        )

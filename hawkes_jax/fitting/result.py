"""What `fit` returns, with the draws and bands that show its uncertainty."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from hawkes_jax.errors import InputError, warn
from hawkes_jax.events.events import Events
from hawkes_jax.events.ties import apply_rule
from hawkes_jax.fitting import summary
from hawkes_jax.fitting.covariance import DEPENDENT, HELD, REGULAR, Spread, propagate
from hawkes_jax.fitting.edges import DISCOVERY, edge_columns
from hawkes_jax.fitting.free import (
    Box,
    FreeVector,
    base_name,
    entry_names,
    flat_names,
    printed_labels,
    select,
    usable_labels,
    with_entries,
)
from hawkes_jax.fitting.record import Data, Selection, Settings
from hawkes_jax.fitting.significance import q_values
from hawkes_jax.fitting.summary import Shown
from hawkes_jax.models.base import Model
from hawkes_jax.numerics.arrays import Array, as_count, as_floats
from hawkes_jax.numerics.random import generator, seed_words
from hawkes_jax.numerics.xla import quick_jit
from hawkes_jax.parameters import entries, flatten
from hawkes_jax.plots.kernels import mark_cells, plot_curves

# --------------------------------------------------------------------------------------------------
# Models drawn from the normal approximation to an estimate's uncertainty.

_DRAWN = REGULAR, DEPENDENT  # a spread that is too small is nearer the truth than none
_TRIES = 1000  # for one draw that is allowed


def draw_models(fit: Any, count: int, seed: Any) -> list[Model]:
    """Draw i depends on the seed and on i alone."""
    count, free = as_count(count, "count"), FreeVector(fit.model, fit.variable)
    values, errors = free.values, np.full(len(free.first), np.nan)
    for spread in fit.spreads:
        own = np.sqrt((spread.root**2).sum(1))
        errors[spread.variables] = np.where(np.isin(spread.status, (*_DRAWN, HELD)), own, np.nan)
    if np.isnan(errors).any():
        warn(
            f"{np.isnan(errors).sum()} parameter(s) have no standard error and stay at their "
            "estimates, so these draws understate the uncertainty. hj.posterior covers them too."
        )
    box, random = _domain(free, errors), np.random.default_rng(list(seed_words(seed)))
    spare = generator(seed_words(seed), "redraw")
    slope = np.where(box.logged, values - box.floor, 1.0)

    def draw(random: np.random.Generator) -> Model:
        for _ in range(_TRIES):
            step = np.zeros(len(values))
            for spread in fit.spreads:
                noise = spread.root @ random.standard_normal(spread.root.shape[1])
                step[spread.variables] = np.where(np.isin(spread.status, _DRAWN), noise, 0.0)
            model = free.moved(
                np.where(step == 0, values, box.moved(values, step / slope, box.logged))
            ).model
            if fit.settings.stationary and not model.branching_ratio < 1:
                continue
            if model.can_start:
                return model
            random = spare  # so that the later draws are those of the seed's own stream
        raise InputError(
            "Hardly any of the models drawn from this fit are stationary. Use hj.posterior instead."
        )

    return [draw(random) for _ in range(count)]


def _domain(free: FreeVector, errors: np.ndarray) -> Box:
    """Logarithms for what must be positive, and for amplitudes that are well clear of zero and
    vary exponentially with a shape."""
    box = free.domain
    return box._replace(logged=box.logged | (box.elastic & (free.values > 3 * errors)))


# --------------------------------------------------------------------------------------------------
# A fitted kernel with its pointwise band.


def _kernel_at(model: Any, lags: Array) -> dict[str, Array]:
    return {
        "kernel": model.kernel(lags[:, None, None]) + np.zeros((1, model.n_types, model.n_types))
    }


_compiled_kernel_at = quick_jit(_kernel_at)  # one program, where each eager operation would be one


def _kernel_of(fit: Any) -> Any:
    if not fit.model.parts:
        raise InputError(f"A {fit.model.title} model has no kernel. Fit a Hawkes model.")
    return fit.model.kernel


def kernel_band(fit: Any, lags: Any, radius: float) -> tuple[Array, Array, Array]:
    """[Q, M, M] low, estimate and high, `radius` standard errors apart."""
    _kernel_of(fit)
    lags, model = np.ravel(as_floats(lags, "lags")), fit.model
    # A height of zero has no error bar, but the band must not vanish there.
    spreads = [
        dataclasses.replace(x, root=np.hstack([x.root, np.diag(x.slack)[:, x.slack > 0]]))
        for x in fit.spreads
    ]
    errors = propagate(FreeVector(model, fit.variable), spreads, _kernel_at, lags, False)["kernel"]
    estimate = np.asarray(_compiled_kernel_at(model.for_compiling(), lags)["kernel"])
    prefix, part = next(iter(model.named_parts.items()))
    floor = model.lower_limit(prefix + part.amplitude)
    return np.maximum(estimate - radius * errors, floor), estimate, estimate + radius * errors


def plot_kernel_band(fit: Any, lags: Any, level: float, ax: Any) -> Any:
    """One curve and band for each pair of types."""
    radius = critical_value(level)
    lags, size = _kernel_of(fit).lags_to_plot(lags), fit.model.n_types
    low, estimate, high = (x.reshape(len(lags), -1) for x in kernel_band(fit, lags, radius))
    labels = fit.model.labels or range(size)
    return plot_curves(
        lags, estimate, labels, ax, unit=fit.data.unit, band=(low, high), level=level
    )


# --------------------------------------------------------------------------------------------------
# What `fit` returns.

_REMARKS = np.array(
    [
        *("", "boundary", "not identified", "not converged", "penalised", "depends on a bound"),
        *("held", "trained", "fixed"),
    ]
)


class UnknownNameError(InputError, KeyError):
    """A name that a result does not have."""

    __str__ = InputError.__str__


class Named(dict):
    """Values by dotted name. Single entries and derived quantities can be looked up too."""

    def __init__(self, values: Mapping, derived: Mapping, labels: Sequence[str] | None) -> None:
        super().__init__(values)
        self._all, self._labels = {**values, **derived}, labels

    def __missing__(self, name: str) -> Array:
        try:
            return select(self._all, name, self._labels)
        except InputError as error:
            raise UnknownNameError(str(error)) from None


def critical_value(level: float) -> float:
    """The half-width of a normal interval, in standard errors."""
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf(0.5 + level / 2)


def wald_interval(
    model: Model, name: str, value: Array, width: Array, stationary: bool
) -> tuple[Array, Array]:
    """`Fit.interval`, from its half-width. Both may have a first axis over data sets."""
    base = base_name(name)
    entry, floor = entries(model).get(base), 0.0
    single = model.n_types == 1 if entry is None else np.ndim(entry.value) == 0
    for prefix, part in model.named_parts.items():
        floor = model.lower_limit(prefix + part.amplitude) if base.startswith(prefix) else floor
    floor = floor if entry is None else model.lower_limit(base)
    rate = base in ("mean_rate", "marks.law.b") or (base.endswith(".jump") and floor == 0)
    with np.errstate(all="ignore"):
        if rate or (entry is not None and not entry.spec.closed):
            factor = np.exp(width / (value - floor))
            return floor + (value - floor) / factor, floor + (value - floor) * factor
    capped = stationary and (base == "branching_ratio" or (base.endswith(".weight") and single))
    return np.maximum(value - width, floor), np.minimum(value + width, 1 if capped else np.inf)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Shown):
    """An estimate with its errors. Rates are per unit of the events' time.

    Attributes:
        model: The estimate, a complete model.
        log_likelihood: Its value at the estimate; NaN from an estimator on counts.
        converged: Whether the optimiser reached a maximum.
        warnings: Every reason not to trust the result.
        data: The counts, windows, unit and ties of the events.
        settings: The arguments of `fit`, with the `estimator` and the `options` that it chose.
        selection: From `fit_sparse`, the strength of its penalty and how it was chosen.
        penalty: The value of `penalty=` at the estimate. `log_likelihood` leaves it out.
        training: If it was trained, columns for `pandas.DataFrame`: the `step` of each check, the
            penalised log-likelihood per event on the minibatches since the last (`training`), and
            the log-likelihood per event on the `validation` set.

    Example:
        >>> fit = hj.fit(hj.Hawkes(), hj.sample_events())
        >>> fit.converged, list(fit.params)
        (True, ['baseline', 'kernel.weight', 'kernel.decay'])
        >>> bool(fit.stderr["branching_ratio"] < 0.05)
        True
    """

    model: Model
    log_likelihood: float
    converged: bool
    warnings: tuple[str, ...]
    data: Data
    settings: Settings
    variable: Array  # for each entry of the parameters, its free variable; −1 if fixed
    spreads: tuple[Spread, ...]
    derived_stderr: dict[str, Array]
    selection: Selection | None = None
    edge_p_values: Array | None = None  # [M, M]
    penalty: float | None = None
    training: dict[str, Array] | None = None

    def __post_init__(self) -> None:
        covered = np.sort(np.concatenate([x.variables for x in self.spreads]))
        if self.variable.shape != flatten(self.model).shape or not np.array_equal(
            covered, np.arange(int(self.variable.max(initial=-1)) + 1)
        ):
            raise InputError("A fit's variables do not match its model. Make fits with hj.fit.")

    @property
    def _free(self) -> FreeVector:
        return FreeVector(self.model, self.variable)

    def _gathered(self, field: str) -> Array:
        values = np.concatenate([getattr(x, field) for x in self.spreads])
        return values[np.argsort(np.concatenate([x.variables for x in self.spreads]))]

    @functools.cached_property
    def derived(self) -> dict[str, Array]:
        """The branching ratio, the mean rate and each jump, by name."""
        return {
            name: np.asarray(x)[()] for name, x in self.model.derived(self.data.horizon).items()
        }

    @functools.cached_property
    def params(self) -> Named:
        """The estimates by dotted name. "kernel.weight[0,1]" and "branching_ratio" work too."""
        values = {name: np.asarray(x.value)[()] for name, x in entries(self.model).items()}
        return Named(values, self.derived, self.model.labels)

    @functools.cached_property
    def stderr(self) -> Named:
        """Standard errors, named and shaped like `params`. NaN where none can be trusted."""
        errors = self._free.spread(self._gathered("stderr"), np.nan)
        return Named(errors, self.derived_stderr, self.model.labels)

    @property
    def n_events(self) -> int:
        """The number of events that were scored."""
        return int(self.data.counts.sum())

    @property
    def n_parameters(self) -> int:
        """The number of free parameters. Tied entries count once; fixed and held ones do not."""
        return int(np.count_nonzero(self.statuses != HELD))

    @property
    def statuses(self) -> Array:
        """For each variable, whether it has an error bar, as `covariance.REGULAR` and the like."""
        return self._gathered("status")

    def _names(self, chosen: Array) -> list[str]:
        names = flat_names(self.model, usable_labels(self.model.labels))
        return [names[k] for k in self._free.first[chosen]]

    @property
    def held(self) -> list[str]:
        """The entries that were not estimated, since the data determine no time scale for them.

        Example:
            >>> twice = hj.Hawkes(kernel=hj.Exponential() + hj.Exponential())
            >>> hj.fit(twice, hj.sample_events()).held
            ['kernel.1.weight', 'kernel.1.decay']
        """
        return self._names(self.statuses == HELD)

    @property
    def aic(self) -> float:
        """2k − 2ℓ. Lower is better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """k log N − 2ℓ. Lower is better."""
        return self.n_parameters * math.log(self.n_events) - 2 * self.log_likelihood

    @property
    def stationary(self) -> bool:
        """Whether the branching ratio is below 1."""
        return bool(self.model.branching_ratio < 1)

    @property
    def free_names(self) -> list[str]:
        """The free parameters, in the order of `covariance`."""
        return self._names(self.statuses != HELD)

    @property
    def covariance(self) -> Array:
        """[k, k] covariance of the free parameters; NaN for those with no standard error."""
        matrix = np.zeros((len(self.statuses),) * 2)
        for spread in self.spreads:
            matrix[np.ix_(spread.variables, spread.variables)] = spread.root @ spread.root.T
        regular, estimated = self.statuses == REGULAR, self.statuses != HELD
        matrix = np.where(regular[:, None] & regular[None], matrix, np.nan)
        return matrix[np.ix_(estimated, estimated)]

    def interval(self, name: str, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of a Wald interval that stays inside the domain, shaped like `params[name]`.

        It is symmetric in the logarithm of a value that must be positive. For one that may be
        zero, such as a weight, it is symmetric and stops at zero. See also `hj.profile`.

        Example:
            >>> low, high = hj.fit(hj.Hawkes(), hj.sample_events()).interval("kernel.decay")
            >>> bool(0 < low < high)
            True
        """
        width = critical_value(level) * self.stderr[name]
        return wald_interval(self.model, name, self.params[name], width, self.settings.stationary)

    def _rows(self, level: float, words: Callable = printed_labels) -> list[summary.Row]:
        rows, labels, found = [], words(self.model.labels), entries(self.model)
        remarks = self._free.spread(self._gathered("status"), len(_REMARKS) - 1)
        for name, value in (self.params | self.derived).items():
            if self.training is not None and name in found and found[name].in_a_network:
                continue
            axes = len(found[name].type_shape) if name in found else np.ndim(value)
            remark = _REMARKS[remarks[name]] if name in found else np.full(np.shape(value), "")
            columns = value, self.stderr[name], *self.interval(name, level), remark
            names = entry_names(name, np.shape(value), axes, labels)
            cells = zip(names, *(np.ravel(x).tolist() for x in columns), strict=True)
            rows += [summary.Row(*row) for row in cells]
        return rows

    def table(self, level: float = 0.95) -> Any:
        """A pandas frame with a row an entry: estimate, stderr, low, high and remark.

        The weights of a trained network are left out; they are in `params`.

        Where labels look like numbers, the index has positions, and a column `entry` the labels.

        Example:
            >>> list(hj.fit(hj.Hawkes(), hj.sample_events()).table().index[:4])
            ['baseline', 'kernel.weight', 'kernel.decay', 'branching_ratio']
        """
        import pandas as pd

        frame = pd.DataFrame(
            self._rows(level, usable_labels), columns=summary.Row._fields
        ).set_index("name")
        return with_entries(frame, [row.name for row in self._rows(level)])

    def summary(self, level: float = 0.95) -> summary.Summary:
        """The result as text, which a notebook shows as a table.

        Example:
            >>> print(hj.fit(hj.Hawkes(), hj.sample_events()).summary().splitlines()[0])
            Hawkes(Exponential), fitted by maximum likelihood
        """
        return summary.of_fit(self, self._rows(level), level)

    def edges(self) -> Any:
        """A pandas frame with a row for each pair of types.

        Its columns are `source`, `target`, the `weight` summed over the kernel's parts, its
        `stderr`, the heaviest part's `time_scale`, a `p_value` that allows for the search over
        time scales, the false-discovery `q_value`, and whether the time scale is `pooled`. A model
        that can inhibit also has each weight's `excitation` and `inhibition`, which may cancel.

        Example:
            >>> edges = hj.fit(hj.Hawkes(), hj.sample_events()).edges()
            >>> bool(edges["q_value"][0] < 0.05)
            True
        """
        import pandas as pd

        return pd.DataFrame(edge_columns(self))

    def plot_matrix(self, *, ax: Any = None) -> Any:
        """Draw the weights as a heat map, with a dot on each edge of q-value up to 0.05.

        Each cell holds its number, up to about 12 types at the default size of figure. Where
        excitation and inhibition would cancel, a cell shows each in a half.

        Example:
            >>> hj.fit(hj.Hawkes(), hj.sample_events()).plot_matrix().get_xlabel()
            'source'
        """
        ax = self.model.plot_matrix(ax=ax)
        if self.edge_p_values is not None:
            mark_cells(ax, q_values(self.edge_p_values) <= DISCOVERY, f"q ≤ {DISCOVERY}")
        return ax

    def kernel_band(self, lags: Any, level: float = 0.95) -> tuple[Array, Array, Array]:
        """(low, estimate, high) of the kernel, lag by lag: each [Q], or [Q, M, M] for M types.

        Example:
            >>> low, middle, high = hj.fit(hj.Hawkes(), hj.sample_events()).kernel_band([0.5, 1.0])
            >>> bool((low < middle).all() and (middle < high).all())
            True
        """
        found = kernel_band(self, lags, critical_value(level))
        low, estimate, high = (x if self.model.n_types > 1 else x[:, 0, 0] for x in found)
        return low, estimate, high

    def plot_kernel(self, *, lags: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the kernel with that band, and return the axes.

        Example:
            >>> hj.fit(hj.Hawkes(), hj.sample_events()).plot_kernel().get_xlabel()
            'lag'
        """
        return plot_kernel_band(self, lags, level, ax)

    def draw_models(self, count: int, *, seed: Any = 0) -> list[Model]:
        """Complete models, drawn from the estimate's uncertainty in the form of `interval`.

        A parameter with no standard error stays at its estimate. With imposed stationarity, every
        draw is stationary. Weights too large for an ACD's start-up rule are drawn again.

        Example:
            >>> models = hj.fit(hj.Hawkes(), hj.sample_events()).draw_models(3, seed=0)
            >>> len({float(model.kernel.decay) for model in models})
            3
        """
        return draw_models(self, count, seed)

    def prepared(self, events: Events | Sequence[Events]) -> list[Events]:
        """The realisations with this fit's rule for ties applied, as it saw its own.

        Example:
            >>> fit = hj.fit(hj.Poisson(), hj.Events([1.0, 1.0, 2.0]), ties="merge")
            >>> len(fit.prepared(hj.Events([3.0, 3.0]))[0])
            1
        """
        items = self.model.realisations(events)
        return apply_rule(items, self.settings.ties, self.settings.seed, self.data.resolution)

    def require_maximum(self, what: str) -> None:
        """Refuse a result that was trained or penalised."""
        if self.training is not None or self.penalty is not None:
            how = "penalised" if self.training is None else "trained"
            raise InputError(
                f"{what} needs a maximum of the likelihood, and this {self.model.title} was {how}. "
                "Judge it on other events instead: hj.hold_out splits some off, and "
                "fit.model.log_likelihood and hj.diagnose score them."
            )

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        height = f"log-likelihood {self.log_likelihood:.4f}"
        height = f"by {self.settings.estimator}" if math.isnan(self.log_likelihood) else height
        return (
            f"Fit({self.model.title}, {self.n_events} events, {height}, {state}, "
            f"{len(self.warnings)} warning(s))"
        )

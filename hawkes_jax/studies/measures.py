"""How good some estimates of one number are, each measure with its Monte Carlo error."""

import numpy as np

from hawkes_jax.numerics.arrays import Array

_WILD = 10.0  # standard deviations, as the quartiles measure them


def mean_with_error(values: Array) -> tuple[float, float]:
    """NaN for what too few values cannot give."""
    count = len(values)
    error = np.std(values, ddof=1) / count**0.5 if count > 1 else np.nan
    return float(np.mean(values)) if count else np.nan, float(error)


def _median_with_error(values: Array) -> tuple[float, float]:
    """The error is read off the order statistics two binomial errors to either side."""
    if not len(values):
        return np.nan, np.nan
    reach = min(len(values) ** -0.5, 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(middle), float(high - low) / 4 if len(values) > 3 else np.nan


def _root(square: float, error: float) -> tuple[float, float]:
    return square**0.5, error / (2 * square**0.5) if square else 0.0


def wild(values: Array) -> int:
    """How many values lie far from the rest, if these few make up most of the variance."""
    if len(values) < 10:
        return 0
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    squares = (values - middle) ** 2
    far = squares > (_WILD * (high - low) / 1.349) ** 2
    return int(far.sum()) if high > low and squares[far].sum() > squares[~far].sum() else 0


def covers(low: Array, high: Array, true: float) -> Array:
    """1 or 0 for each interval; NaN where there is none, or no true value."""
    return np.where(
        np.isnan(low) | np.isnan(high) | np.isnan(true), np.nan, (low <= true) & (true <= high)
    )


@np.errstate(invalid="ignore", over="ignore")
def judge(values: Array, covered: Array, true: float) -> dict[str, float]:
    """Every measure of one estimator."""
    (mean, mean_error), (median, median_error) = mean_with_error(values), _median_with_error(values)
    unbiased = len(values) / (len(values) - 1) if len(values) > 1 else np.nan
    known = 0 * true
    return {"mean": mean, "median": median} | _columns(
        mean_bias=(mean - true, mean_error + known),
        median_bias=(median - true, median_error + known),
        spread=_root(*mean_with_error((values - mean) ** 2 * unbiased)),
        rmse=_root(*mean_with_error((values - true) ** 2)),
        coverage=mean_with_error(covered[~np.isnan(covered)]),
    )


@np.errstate(invalid="ignore", over="ignore", divide="ignore")
def contrast(values: Array, covered: Array, true: float) -> dict[str, float]:
    """The first estimator's measures less the second's, from [2, paths] arrays on shared paths."""
    squares, gained = (values - true) ** 2, covered[0] - covered[1]
    roots = np.sqrt([mean_with_error(x)[0] for x in squares])
    slopes = squares / np.where(roots > 0, 2 * roots, 1.0)[:, None]
    return _columns(
        mean_bias=mean_with_error(values[0] - values[1]),
        rmse=(roots[0] - roots[1], mean_with_error(slopes[0] - slopes[1])[1]),
        coverage=mean_with_error(gained[~np.isnan(gained)]),
    )


def _columns(**measures: tuple[float, float]) -> dict[str, float]:
    return {
        name + suffix: x
        for name, pair in measures.items()
        for suffix, x in zip(("", "_error"), pair, strict=True)
    }

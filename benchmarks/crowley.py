"""Crowley's comparison of models on two days of real trades. docs/trades.md summarises it."""

import sys
import time
import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from harness import serve
from scipy.optimize import minimize

import hawkes_jax as hj
from hawkes_jax.parameters import flatten, unflatten

READ = {"price": "price", "hours": "09:30-16:00"}
DRAWN = "Poisson", "Weibull ACD", "hybrid", "exponential 1", "exponential 4", "hyperbolic 2"


def exponentials(order):
    return sum(hj.Exponential() for _ in range(order))


def tie_free(trades):
    """Merge trades at one price within 2 ms, and keep the first of those that share a stamp."""
    days = []
    for day in trades.merged().events:
        first = np.diff(day.times, prepend=-1) > 0
        days.append(day.replace(times=day.times[first], types=day.types[first]))
    return days


def templates(days):
    """Each model, with the names of those that it contains."""
    daily = hj.time_of_day(days)
    found = {
        "Poisson": (hj.Poisson(), []),
        "Poisson, daily": (hj.Poisson(daily.baseline()), []),
        "EACD": (hj.ACD(startup="floor"), ["Poisson"]),
        "Weibull ACD": (hj.ACD(errors="weibull", startup="floor"), ["EACD"]),
    }
    for suffix, baseline in (("", None), (", daily", daily.baseline())):
        for order in range(1, 7):
            lower = f"exponential {order - 1}" if order > 1 else "Poisson"
            model = hj.Hawkes(baseline, exponentials(order))
            found[f"exponential {order}{suffix}"] = model, [lower + suffix]
    return found | {
        "hybrid": (hj.ACDHawkes(), ["EACD", "exponential 1"]),
        "Weibull 2": (hj.Hawkes(kernel=hj.Weibull() + hj.Weibull()), ["exponential 2"]),
        "hyperbolic 2": (hj.Hawkes(kernel=hj.PowerLaw() + hj.PowerLaw()), ["exponential 2"]),
    }


def fitted(name, model, days):
    began, fit = time.process_time(), hj.fit(model, days, search="exhaustive")
    print(f"{name}: {fit!r}, {time.process_time() - began:.0f} s of CPU", file=sys.stderr)
    return fit


def nelder_mead(days, order):
    """From his start, in his parameters: the baseline, then each jump and decay."""
    rate = sum(map(len, days)) / sum(day.end - day.start for day in days)
    form = hj.Hawkes(1.0, sum(hj.Exponential(0.1, 1.0) for _ in range(order)))
    value = jax.jit(lambda vector: unflatten(form, vector).log_likelihood(days))

    def loss(point):
        vector = point.copy()
        vector[1::2] /= vector[2::2]
        return -float(value(vector)) if (point > 0).all() else np.inf

    assert flatten(form).size == 1 + 2 * order
    return minimize(loss, [0.5 * rate, *[1 / order, 2.0] * order], method="Nelder-Mead")


def markdown(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def with_error(fit, name):
    value, error = fit.params[name], fit.stderr[name]
    return f"{value:.4g} ({error:.2g})" if np.isfinite(error) else f"{value:.4g} (none)"


def residual_cells(moments):
    shape = [f"{moments[name]:.3f}" for name in ("mean", "variance", "skewness")]
    return [*shape, *(f"{moments['autocorrelation'][k]:+.3f}" for k in (0, 9))]


def draw(days, checks, path):
    figure, axes = plt.subplots(3, 3, figsize=(9, 7.5), layout="constrained")
    for ax, name in zip(axes[:2].ravel(), DRAWN, strict=True):
        checks[name].plot("qq", ax=ax).set_title(name)
    size, gaps = len(days[0]), np.diff(days[0].times, prepend=days[0].start)
    series = {"durations over their mean": gaps / gaps.mean()}
    series |= {f"residuals: {x}": checks[x].residuals[:size] for x in DRAWN[1::3]}
    for ax, (name, values) in zip(axes[2], series.items(), strict=True):
        ax.plot(days[0].times / 3600, values, lw=0.4)
        ax.set(
            title=name, xlabel="hour of the first day", ylim=(0, 1.05 * gaps.max() / gaps.mean())
        )
    figure.savefig(path, dpi=75)


def pooled(path, figure):
    trades = hj.Trades.read(path, where="correction == 0", **READ)
    days = tie_free(trades)
    models = templates(days)
    fits = {name: fitted(name, model, days) for name, (model, _) in models.items()}
    checks = {name: hj.diagnose(fit, days) for name, fit in fits.items()}
    draw(days, checks, figure)
    best, scores, values, searches = min(fit.aic for fit in fits.values()), [], [], []
    for name, fit in fits.items():
        figures = fit.n_parameters, f"{fit.log_likelihood:.1f}", f"{fit.aic:.1f}"
        cells = *figures, f"{fit.aic - best:.1f}", *residual_cells(checks[name].moments())
        scores.append([name, *cells])
        ratio = with_error(fit, "branching_ratio") if fit.model.parts else ""
        estimates = (f"{x.removeprefix('kernel.')} {with_error(fit, x)}" for x in fit.params)
        values.append([name, ratio, ", ".join(estimates)])
    for order in range(1, 7):
        found, height = nelder_mead(days, order), fits[f"exponential {order}"].log_likelihood
        state = "yes" if found.success else "no"
        searches.append(
            [order, f"{-found.fun:.1f}", f"{height + found.fun:.1f}", found.nfev, state]
        )
    shape = ["Mean", "Variance", "Skewness", "Lag 1", "Lag 10"]
    tables = [
        markdown(["Model", "k", "Log-likelihood", "AIC", "Over best", *shape], scores),
        markdown(["Model", "Branching ratio", "Estimates (errors)"], values),
        markdown(
            ["Order", "Log-likelihood", "Below `fit`", "Evaluations", "Claims success"], searches
        ),
        *(f"{name}: {text}" for name, fit in fits.items() for text in fit.warnings),
    ]
    gains = [
        fits[name].log_likelihood - fits[inner].log_likelihood
        for name, (_, within) in models.items()
        for inner in within
    ]
    return {
        "text": "\n\n".join([repr(trades.merged()), *tables]),
        "events": sum(map(len, days)),
        "models": len(fits),
        "converged": sum(fit.converged for fit in fits.values()),
        "least_gain": min(gains),
        "shortfalls": [row[2] for row in searches],
    }


def venues(path):
    rows = hj.read_events(path, type="exchange", hours=READ["hours"])
    counts = sum(np.bincount(day.types, minlength=day.n_types) for day in rows)
    busiest = ", ".join(np.array(rows[0].labels)[np.argsort(-counts)[:5]])
    where = f"correction == 0 and exchange in ({busiest})"
    days = tie_free(hj.Trades.read(path, type="exchange", where=where, **READ))
    lower, fit = (hj.fit(hj.Hawkes(kernel=exponentials(order)), days) for order in (1, 2))
    check, labels, table = hj.diagnose(fit, days), fit.model.labels, []
    for label, count, row in zip(labels, fit.data.counts, fit.model.branching_matrix, strict=True):
        cells = with_error(fit, f"baseline[{label}]"), *(f"{x:.3f}" for x in row)
        table.append([label, count, *cells, *residual_cells(check.moments(label))])
    head = ["Venue", "Events", "Baseline", *(f"From {x}" for x in labels)]
    return {
        "text": "\n\n".join(
            [
                markdown([*head, "Mean", "Variance", "Skewness", "Lag 1", "Lag 10"], table),
                *fit.warnings,
            ]
        ),
        "events": fit.n_events,
        "parameters": fit.n_parameters,
        "errors": np.isfinite(np.diag(fit.covariance)).sum(),
        "converged": fit.converged,
        "log_likelihood": fit.log_likelihood,
        "aic": fit.aic,
        "gain": fit.log_likelihood - lower.log_likelihood,
        "ratio": with_error(fit, "branching_ratio"),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    plt.switch_backend("agg")
    serve(globals())

"""ACD models as a Python loop over SciPy's laws. It shares no code with the package."""

import numpy as np
from scipy import stats


def law_of(model):
    errors = model.errors
    make = {
        "exponential": lambda **scale: stats.expon(**scale),
        "weibull": lambda **scale: stats.weibull_min(errors.shape, **scale),
        "generalised-gamma": lambda **scale: stats.gengamma(errors.kappa, errors.shape, **scale),
        "burr": lambda **scale: stats.burr12(errors.shape, errors.tail / errors.shape, **scale),
    }[errors.name]
    return make(scale=1 / make().mean())


def expected(model, durations, first):
    """ψ for each duration and for the unfinished one."""
    variant, alpha, beta = getattr(model, "variant", 0), np.ravel(model.alpha), np.ravel(model.beta)
    psi = [first] * max(model.order)
    for i in range(len(psi), len(durations) + 1):
        total = float(model.omega)
        for j, a in enumerate(alpha, 1):
            error = durations[i - j] / psi[i - j]
            total += a * [durations[i - j], np.log(error), error][variant]
        total += sum(
            b * (np.log(psi[i - j]) if variant else psi[i - j]) for j, b in enumerate(beta, 1)
        )
        psi.append(np.exp(total) if variant else total)
    return np.array(psi[: len(durations) + 1])


def log_likelihood(model, events, first):
    times, start, law = np.asarray(events.times), float(events.start), law_of(model)
    stamps = times if len(times) and times[0] <= start else np.append(start, times)
    durations = np.diff(stamps)
    psi = expected(model, durations, first)
    total = (law.logpdf(durations / psi[:-1]) - np.log(psi[:-1]))[stamps[1:] >= start].sum()
    entry = np.sum(stamps[1:] < start)
    total -= law.logsf((start - stamps[entry]) / psi[entry])
    total += law.logsf((events.end - stamps[-1]) / psi[-1])
    return total - np.log(first) * bool(len(times) and times[0] == start)

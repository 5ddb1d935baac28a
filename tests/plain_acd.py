"""ACD models as a Python loop over SciPy's laws. It shares no code with the package."""

import numpy as np
from scipy import special, stats


class Mixture:
    """Of frozen SciPy laws, each with its probability."""

    def __init__(self, *parts):
        self.parts = parts

    def logpdf(self, x):
        return np.logaddexp(*(np.log(p) + law.logpdf(x) for p, law in self.parts))

    def logsf(self, x):
        return np.logaddexp(*(np.log(p) + law.logsf(x) for p, law in self.parts))


def with_mean(mean, family, *shapes):
    return family(*shapes, scale=mean / family(*shapes).mean())


class GeneralisedF:
    """(x / scale)^shape has the beta prime law."""

    def __init__(self, shape, kappa, tail):
        self.shape, self.law = shape, stats.betaprime(kappa, tail / shape)
        moment = special.betaln(kappa + 1 / shape, (tail - 1) / shape)
        self.scale = np.exp(special.betaln(kappa, tail / shape) - moment)

    def logpdf(self, x):
        z = (x / self.scale) ** self.shape
        return self.law.logpdf(z) + np.log(self.shape * z / x)

    def logsf(self, x):
        return self.law.logsf((x / self.scale) ** self.shape)


def law_of(model):
    e = model.errors

    def q_weibull(mean):
        return with_mean(mean, stats.burr12, e.a, (2 - e.q) / (e.q - 1))

    def q_mixture(shape):
        own = q_weibull((1 - (1 - e.share) * e.other_mean) / e.share)
        return Mixture(
            (e.share, own), (1 - e.share, with_mean(e.other_mean, stats.weibull_min, shape))
        )

    def inverse_gaussians():
        scale = 1 / (1 + e.share / e.shape)
        plain = stats.invgauss(1 / e.shape, scale=e.shape * scale)
        biased = stats.recipinvgauss(1 / e.shape, scale=scale / e.shape)
        return Mixture((1 - e.share, plain), (e.share, biased))

    return {
        "exponential": stats.expon,
        "weibull": lambda: with_mean(1, stats.weibull_min, e.shape),
        "generalised-gamma": lambda: with_mean(1, stats.gengamma, e.kappa, e.shape),
        "burr": lambda: with_mean(1, stats.burr12, e.shape, e.tail / e.shape),
        "generalised-f": lambda: GeneralisedF(e.shape, e.kappa, e.tail),
        "q-weibull": lambda: q_weibull(1),
        "q-weibull-exponential": lambda: q_mixture(1),
        "q-weibull-weibull": lambda: q_mixture(e.shape),
        "inverse-gaussian-mixture": inverse_gaussians,
    }[e.name]()


def expected(model, stamps, first):
    """ψ for the duration that begins at each stamp, of which the last is unfinished."""
    form, (r, q), durations = type(model).__name__, model.order, np.diff(stamps)
    power = getattr(model, "delta1", 0 if form in ("LogACD", "EXACD", "BCACD", "LSNIACD") else 1)
    psi = [first] * max(r, q)

    def level(value):
        return value**power if power else np.log(value)

    def weight(name, lag, lags=r):
        values = np.reshape(getattr(model, name), (lags, -1))[lag - 1]
        if form in ("TACD", "TAMACD"):
            return values[sum(durations[i - 1] > edge for edge in model.breaks)]
        return values if name == "c" else values[0]

    def news(j):
        x, e, a = durations[i - j], durations[i - j] / psi[i - j], weight("alpha", j)
        if form in ("ACD", "TACD", "AMACD", "TAMACD"):
            return a * x + (weight("nu", j) * e if "AM" in form else 0)
        if form == "LogACD":
            return a * (np.log(e) if model.variant == 1 else e)
        if form == "EXACD":
            return a * e + weight("delta", j) * abs(e - 1)
        if form in ("BCACD", "BACD"):
            return a * e ** (model.delta if form == "BCACD" else model.delta2)
        if form in ("SNIACD", "LSNIACD"):
            return a * e + weight("c", j) @ np.maximum(e - np.array(model.breaks), 0)
        impact = a * (abs(e - model.nu) + model.c * (e - model.nu)) ** model.delta2
        return impact * (level(psi[i - j]) if form == "AACD" else 1)

    for i in range(len(psi), len(stamps)):
        total = weight("omega", 1, 1) + sum(news(j) for j in range(1, r + 1))
        total += sum(weight("beta", j, q) * level(psi[i - j]) for j in range(1, q + 1))
        if (z := model.covariates) is not None:
            total += z.values[np.sum(z.times <= stamps[i]) - 1] @ z.coefficients
        psi.append(total ** (1 / power) if power else np.exp(total))
    return np.array(psi[: len(stamps)])


def log_likelihood(model, events, first):
    times, start, law = np.asarray(events.times), float(events.start), law_of(model)
    stamps = times if len(times) and times[0] <= start else np.append(start, times)
    durations = np.diff(stamps)
    psi = expected(model, stamps, first)
    total = (law.logpdf(durations / psi[:-1]) - np.log(psi[:-1]))[stamps[1:] >= start].sum()
    entry = np.sum(stamps[1:] < start)
    total -= law.logsf((start - stamps[entry]) / psi[entry])
    total += law.logsf((events.end - stamps[-1]) / psi[-1])
    return total - np.log(first) * bool(len(times) and times[0] == start)

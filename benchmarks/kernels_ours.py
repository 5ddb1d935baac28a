"""Our side of the jobs in kernels.py."""

import warnings

from harness import serve, timed
from ours import events_in

import hawkes_jax as hj

KNOTS = [0.0, 0.5, 1.0, 2.0, 4.0]
KERNELS = {  # the truth, and a template with no values
    "exponential": (hj.Exponential(0.6, 2.0), hj.Exponential()),
    "power law": (hj.PowerLaw(0.6, 0.1, 1.8), hj.PowerLaw()),
    "raw power law": (hj.PowerLaw.raw(0.07, 0.1, 1.8), hj.PowerLaw.raw()),
    "polynomial × exponential": (
        hj.PolynomialExponential([0.2, 0.1, 0.3], 4.0),
        hj.PolynomialExponential(),
    ),
    "Gamma": (hj.Gamma(0.6, 3.0, 0.1), hj.Gamma()),
    "Weibull": (hj.Weibull(0.6, 0.5, 1.0), hj.Weibull()),
    "piecewise linear": (
        hj.PiecewiseLinear(KNOTS, [1.0, 2.0, 1.0, 0.5, 0.1], weight=0.6),
        hj.PiecewiseLinear(KNOTS),
    ),
}


def _fitted(kernel, events, repeats):
    result, figures = timed(lambda: hj.fit(hj.Hawkes(kernel=KERNELS[kernel][1]), events), repeats)
    return result, figures | {"converged": result.converged}


def fit(path, kernel):
    events = events_in(path)
    result, figures = _fitted(kernel, events, 5)
    return figures | {"log_likelihood": result.model.log_likelihood(events, exact=True)}


def growth(path, kernel):
    large = events_in(path)
    small = hj.Events(large.times[: len(large) // 10])
    return {"large": _fitted(kernel, large, 1)[1], "small": _fitted(kernel, small, 1)[1]}


def sparse(path, decay, fixed="kernel.decay"):
    events, template = events_in(path), hj.Hawkes(kernel=hj.Exponential(decay=decay))
    result, figures = timed(lambda: hj.fit_sparse(template, events, fixed=fixed), 0)
    return figures | {name: result.params[f"kernel.{name}"] for name in ("weight", "decay")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())

"""Studies of each family of models, as both this package and the release can run them."""

import warnings

from exponential import with_absent_edges
from harness import serve, timed

import hawkes_jax as hj

_MAGNITUDES = hj.Marks(1.0, hj.GutenbergRichter(threshold=3.0, b=1.0, maximum=7.0))
_DAILY = hj.PeriodicSpline(100.0, knots=6, levels=[0.4, 0.8, 1.6, 1.8, 1.0, 0.4])
FAMILIES = {
    # name: (truth, end, estimator)
    "Weibull ACD(1, 1)": (hj.ACD(0.1, 0.1, 0.8, errors="weibull", shape=0.8), 1000.0, "mle"),
    "power law": (hj.Hawkes(1.0, hj.PowerLaw(0.5, 0.1, 2.0)), 500.0, "mle"),
    "ETAS": (hj.Hawkes(0.5, hj.PowerLaw(0.3, 0.01, 1.3), marks=_MAGNITUDES), 1000.0, "mle"),
    "five types": (with_absent_edges(11), 650.0, "mle"),
    "moving baseline": (hj.Hawkes(_DAILY, hj.Exponential(0.5, 10.0)), 500.0, "mle"),
    "EM": (hj.Hawkes(0.4, hj.Exponential(0.8, 20.0)), 500.0, "em"),
}


def study(family, paths, repeats=1):
    truth, end, estimator = FAMILIES[family]
    run, figures = timed(lambda: hj.study(truth, end, paths=paths, estimator=estimator), repeats)
    return figures | {
        "paths": paths,
        "events": run.counts.mean(),
        "converged": run.converged.mean(),
        "log_likelihood": run.cells[0].found.log_likelihood,
    }


def debias(end, refits):
    """The same 8 fits, each corrected."""
    paths = hj.simulate(hj.Hawkes(1.0, hj.Exponential(0.5, 2.0)), end, paths=8)
    fits = [hj.fit(hj.Hawkes(), events) for events in paths]
    return timed(lambda: [hj.debias(fit, bootstrap=refits) for fit in fits], 5)[1]


def million():
    truth = FAMILIES["Weibull ACD(1, 1)"][0]
    run, figures = timed(lambda: hj.study(truth, 100.0, paths=10**6), 0)
    return figures | {"converged": run.converged.mean()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())

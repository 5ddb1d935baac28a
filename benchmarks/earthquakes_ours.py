"""Our side of the jobs in earthquakes.py."""

import warnings

import numpy as np
from harness import serve, timed

import hawkes_jax as hj

SAN_JACINTO = hj.Region("-117,33 -116,33 -116,34 -117,34", geographic=True)
SQUARE = hj.Region("10,40 15,40 15,45 10,45", geographic=True)
LAW = {"threshold": 2.5, "maximum": 7.0, "step": 0.1}


def catalogue(path):
    data = np.load(path)
    columns = {name: data[name] for name in ("marks", "locations", "end")}
    return hj.Events(data["times"], region=SAN_JACINTO, **columns)


def as_published(model):
    """The values in EarthquakeNPP's form, with the reference magnitude 0.95."""
    kernel, space, shift = model.kernel, model.space, 0.95 - model.marks.reference
    rho, d = space.q - 1, space.d * np.exp(space.gamma * shift)
    k0 = kernel.k * np.exp(model.marks.alpha * shift) * rho * d**rho / np.pi
    in_time = np.log(kernel.c), kernel.p - 1, np.log(kernel.tau)
    a, mu = model.marks.alpha + rho * space.gamma, model.baseline / model.region.area
    return np.array([np.log(mu), np.log(k0), a, *in_time, np.log(d), space.gamma, rho])


def san_jacinto(path, whole, integrate, bandwidth=None):
    """A first fit, compiling included; and its scores on the two years that follow."""
    events = catalogue(path)
    background = bandwidth and hj.Smoothed(bandwidth)
    template = hj.ETAS(kernel=hj.TaperedOmori(), integrate=integrate, background=background)
    fit, timing = timed(lambda: hj.fit(template, events), 0)
    test = hj.diagnose(fit, catalogue(whole).replace(start=events.end))
    scores = {"temporal": test.temporal_score, "spatial": test.spatial_score}
    return timing | scores | {"height": fit.log_likelihood, "values": as_published(fit.model)}


def truth(alpha=1.3, c=0.01):
    """Simulated earthquakes, with a branching ratio of 0.6, in days and km."""
    marks = hj.Marks(alpha, hj.GutenbergRichter(b=1.0, **LAW))
    kernel = hj.PowerLaw(0.6 / marks.mean_amount, c, 1.2)
    return hj.ETAS(1.0, kernel, hj.SpatialPowerLaw(1.0, 1.6, 0.8), marks=marks, region=SQUARE)


def template(**options):
    """It knows the range of the magnitudes, and nothing else."""
    marks = hj.Marks(law=hj.GutenbergRichter(**LAW))
    return hj.ETAS(kernel=hj.PowerLaw(), marks=marks, **options)


def large(count, check=False):
    events = hj.simulate(truth(), count=count)
    fit, timing = timed(lambda: hj.fit(template(), events), 1)
    found = timing | {"converged": fit.converged, "warnings": fit.warnings}
    if check:
        exact, timing = timed(lambda: hj.fit(template(), events, exact=True), 0)
        gaps = [abs(fit.params[x] - exact.params[x]) / exact.stderr[x] for x in fit.params]
        found |= {"gap": max(gaps), "off": fit.log_likelihood - exact.log_likelihood}
        found["exact"] = timing["first"]
    return found


def study(paths, end, hidden=False, corrected=False, **values):
    model = template(incompleteness=hj.Incompleteness() if corrected else None)
    observe = hj.Incompleteness() if hidden else None
    found, timing = timed(
        lambda: hj.study(truth(**values), end, paths=paths, model=model, observe=observe), 0
    )
    return timing | {"rows": found.rows, "events": found.counts.mean(), "warnings": found.warnings}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hj.HawkesWarning)
    serve(globals())

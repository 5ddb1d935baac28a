"""Three published fits, with the conventions that each data set's SOURCE.md gives."""

import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared import data

import hawkes_jax as hj

pytestmark = pytest.mark.slow

NAMES = "kernel.weight", "kernel.scale", "marks.alpha", "kernel.exponent"
NAMES += "space.d", "space.q", "space.gamma"
IRAN = np.array([0.1862, 0.0471, 2.7071, 1.1548, 0.0160, 2.3234, 0.0238])
IRAN_ERRORS = np.array([0.0388, 0.0206, 0.361, 0.0492, 0.0065, 0.336, 0.547])
ITALY = np.array([0.2115, 0.0123, 1.5596, 1.1688, 1.3185, 1.8895, 0.9123])


def rows_of(name, origin):
    rows = pd.read_csv(data(f"{name}/events.csv.gz"))
    stamps = pd.to_datetime(rows["time"], format="ISO8601", utc=True)
    return rows.assign(day=(stamps - pd.Timestamp(origin, tz="UTC")) / pd.Timedelta(days=1))


def on_a_plane(rows, corners, project, **window):
    places = project(*rows[["longitude", "latitude"]].to_numpy().T)
    region = hj.Region(np.transpose(project(*np.transpose(corners))))
    return hj.Events(
        rows["day"],
        marks=rows["magnitude"],
        locations=np.transpose(places),
        region=region,
        **window,
    )


def iran():
    def project(longitude, latitude):
        return np.cos(np.radians(30.836364)) * (longitude - 51.066667), latitude - 30.836364

    rows = rows_of("iran_1973_2015", "1991-01-01").query("magnitude >= 4.5 and day <= 7305")
    return on_a_plane(rows, [(52, 26), (59, 25), (58, 29), (45, 38), (43, 35)], project, end=7305)


def italy():
    def project(longitude, latitude):
        return 111.320 * np.cos(np.radians(latitude)) * longitude, 110.574 * latitude

    rows = rows_of("italy_2005_2013", "2005-04-16 12:27:54")
    rows["day"] += rows["day"].duplicated() / 86400
    (west, east), (south, north) = (6.04186, 19.11214), (34.87237, 48.09463)
    return on_a_plane(rows, [(west, south), (east, south), (east, north), (west, north)], project)


@pytest.mark.parametrize(
    ("read", "bandwidth", "values", "mu", "height", "mean"),
    [
        (iran, 0.05, IRAN, 0.5484, -3888.709, 0.6365),
        (italy, 5.5600, ITALY, 1.0173, -23394.52, 0.535),
    ],
)
def test_a_fit_of_rs_etas(read, bandwidth, values, mu, height, mean):
    events, template = read(), hj.ETAS(kernel=hj.PowerLaw(), background=hj.Smoothed(bandwidth))
    fit = hj.fit(template, events)
    errors = np.array([fit.stderr[x] for x in NAMES])
    assert (np.abs([fit.params[x] for x in NAMES] - values) < errors / 5).all()
    factor = fit.data.duration / fit.model.background.total
    assert abs(fit.params["baseline"] * factor - mu) < fit.stderr["baseline"] * factor / 5
    assert abs(fit.model.background.weights.mean() - mean) < 2e-4
    if read is iran:
        assert (fit.n_events, fit.data.n_history, fit.data.n_outside) == (695, 1367, 438)
        assert_allclose(
            [*errors, fit.stderr["baseline"] * factor], [*IRAN_ERRORS, 0.0291], rtol=0.01
        )
    held = hj.fit(
        template, events, fixed=dict(zip(NAMES, values, strict=True), baseline=mu / factor)
    )
    assert_allclose(held.model.background.total, fit.model.background.total, rtol=1e-4)
    assert abs(held.log_likelihood - height) < 0.05


def test_iran_from_its_file_in_one_command(as_json):
    flags = (
        "--model etas --kernel power-law --mark magnitude --min-magnitude 4.5 --unit d "
        "--longitude longitude --latitude latitude --start 1991-01-01 --end 2011-01-01 "
        '--region "52,26 59,25 58,29 45,38 43,35" --background smoothed'
    )
    found = as_json("fit", data("iran_1973_2015/events.csv.gz"), *shlex.split(flags))
    values = np.array([found["parameters"][x]["estimate"] for x in NAMES])
    values[4] /= 111.2**2  # km² to square degrees
    assert (np.abs(values - IRAN) < IRAN_ERRORS / 5).all()


def san_jacinto(end):
    """Locations in the equal-area projection of the benchmark's sphere, about the middle."""
    from pyproj import Proj

    rows = rows_of("san_jacinto_qtm", "2009-01-01")
    rows = rows.query(f"-117 <= longitude <= -116 and 33 <= latitude <= 34 and day < {end}")
    rows["magnitude"] = np.floor(rows["magnitude"] / 0.1 + 0.5) * 0.1
    edge, project = np.linspace(0, 1, 40), Proj(proj="laea", lon_0=-116.5, lat_0=33.5, R=6378.1)
    ring = (
        np.r_[edge, 1 + 0 * edge, 1 - edge, 0 * edge],
        np.r_[0 * edge, edge, 1 + 0 * edge, 1 - edge],
    )
    return on_a_plane(rows, np.transpose(ring) + np.array([-117, 33]), project, end=end)


AREA = 10306.063185775638  # the benchmark's, which is on the ellipsoid


def test_earthquakenpps_scores_at_its_values():
    mu, k0, c, tau, d = 10 ** np.array(
        [
            -4.126677948224415,
            -3.478640310550184,
            -4.388619445848309,
            3.0096277759463606,
            -2.493899376711443,
        ]
    )
    a, omega, gamma, rho = (
        1.2561284868779123,
        -0.1813378064673505,
        0.833516775156678,
        0.47007465494413814,
    )
    events = san_jacinto(3287).replace(start=2556.0)
    kernel = hj.TaperedOmori(k0 * np.pi / (rho * d**rho), c, 1 + omega, tau)
    marks = hj.Marks(a - rho * gamma, hj.GutenbergRichter(1.0, 1.0))
    space = hj.SpatialPowerLaw(d, 1 + rho, gamma)
    model = hj.ETAS(mu * events.region.area, kernel, space, marks=marks, integrate="plane")
    found, times = hj.diagnose(model, events), events.times[events.times >= 2556]
    logs = found.log_likelihood + model.compensator(events, events.end)
    ground = model.rebuilt(baseline=np.array(mu * AREA))
    in_time = np.log(ground.intensity(events, times)).sum()
    mass = np.diff(ground.compensator(events, times[[0, -1]]))[0] + mu * AREA * (times[0] - 2556)
    assert found.n_events == 4399
    assert abs((in_time - mass) / 4399 - 1.1325267069430716) < 1e-5
    assert abs((logs - in_time) / 4399 - -5.398118234811221) < 1e-5


def test_san_jacinto_from_nothing_beats_the_published_fit():
    events = san_jacinto(2556)
    fit = hj.fit(hj.ETAS(kernel=hj.TaperedOmori(), integrate="plane"), events)
    assert (fit.converged, fit.n_events) == (True, 15_217)
    smaller = fit.params["baseline"] * 2556 * (1 - AREA / events.region.area)
    assert fit.log_likelihood + smaller > -67064.7
    test = hj.diagnose(fit, san_jacinto(3287).replace(start=2556.0))
    assert test.kind == "held-out"
    assert test.temporal_score + test.spatial_score > -4.2656

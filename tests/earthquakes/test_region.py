"""Regions: their forms, their areas, and the masses of kernels inside them."""

import json

import numpy as np
import plain_etas as plain
import pytest
from assertions import assert_mean
from numpy.testing import assert_allclose
from pyproj import Geod

import hawkes_jax as hj
from hawkes_jax.events.radial_rule import radial_rule

RING = [[0, 0], [10, 0], [10, 6], [0, 6], [0, 0]]
POLYGON = {"type": "Polygon", "coordinates": [RING]}
PLACES = np.array([[5, 3], [0.3, 0.2], [1e-4, 3], [0, 3], [10, 6], [-0.5, 2], [14, 9], [5, 0.0]])


def masses(region, places, cdf):
    squares, weights = radial_rule(region, np.array(places, float))
    return (weights * cdf(squares)).sum(0)


def test_every_form_gives_one_region(tmp_path):
    feature = {"type": "Feature", "properties": {}, "geometry": POLYGON}
    collection = json.dumps({"type": "FeatureCollection", "features": [feature]}, indent=1)
    (tmp_path / "saved.geojson").write_bytes(collection.replace("\n", "\r\n").encode("utf-8-sig"))
    forms = ["0,0 10,0 10,6 0,6", "0, 6; 10, 6; 10, 0; 0, 0", RING, POLYGON, feature]
    forms += [tmp_path / "saved.geojson", plain.BOX.shape, plain.BOX.outline]
    assert {hj.Region(x, geographic=False) for x in forms} == {plain.BOX}
    assert hj.Region(POLYGON).geographic


@pytest.mark.parametrize(
    ("outline", "geographic", "cause"),
    [
        ("0,0 1,1 1,0 0,1", False, "Self-intersection"),
        ("0,0 1,1", False, "three or more"),
        ("0 0 1 0 1 1", False, "three or more"),
        ("0,0 1,0 1", False, "Write a region's corners"),
        ("33,-117 34,-117 34,-116", True, "longitude first"),
        ({"type": "Point", "coordinates": [0, 0]}, True, "must be a polygon"),
        ({"kind": "none"}, True, "not GeoJSON"),
        ("absent.geojson", True, "Cannot read"),
    ],
)
def test_a_bad_region_names_its_fault(outline, geographic, cause):
    with pytest.raises(hj.InputError, match=cause):
        hj.Region(outline, geographic)


def test_areas_on_the_earth():
    edge = np.linspace(0, 1, 2000, endpoint=False)
    longitudes = np.r_[170 + 25 * edge, 195 + 0 * edge, 195 - 25 * edge]
    latitudes = np.r_[-40 + 0 * edge, -40 + 30 * edge, -10 - 30 * edge]
    wanted = Geod(ellps="WGS84").polygon_area_perimeter(longitudes, latitudes)[0] / 1e6
    across = hj.Region("170,-40 195,-40 195,-10", geographic=True)
    assert_allclose(across.area, wanted, rtol=1e-6)
    assert across.holds(np.array([[-170.0, -30], [175, -39], [-160, -30]])).tolist() == [1, 1, 0]
    assert_allclose(hj.Region("-180,-90 180,-90 180,90 -180,90", True).area, 510_065_622, rtol=1e-8)
    assert hj.Region.around([(179, 0), (-179, 1)], True).bounds[::2] == (178.98, 181.02)


@pytest.mark.parametrize("variance", [1e-4, 0.3, 50.0])
def test_a_gaussians_mass_inside_on_the_edge_and_outside(variance):
    found = masses(plain.BOX, PLACES, lambda r: -np.expm1(-r / (2 * variance)))
    assert_allclose(found, plain.gaussian_masses(PLACES, np.full(8, variance)), atol=1e-4)


def test_a_power_laws_mass_with_a_hole():
    def cdf(squares):
        return 1 - (1 + squares / 0.4) ** -0.5

    wanted = np.array([plain.power_law_mass(*x, 0.4, 1.5) for x in PLACES[[0, 1, 5]]])
    assert_allclose(masses(plain.BOX, PLACES[[0, 1, 5]], cdf), wanted, atol=1e-6)
    around = [[-20, -20], [30, -20], [30, 30], [-20, 30], [-20, -20]]
    frame = hj.Region({"type": "Polygon", "coordinates": [around, RING]}, geographic=False)
    whole = masses(hj.Region(around), PLACES[[0, 1, 5]], cdf)
    assert_allclose(masses(frame, PLACES[[0, 1, 5]], cdf), whole - wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("corners", "place", "size"),
    [
        ("10,60 30,60 30,70 10,65", (11, 60.2), 900.0),
        ("170,-40 195,-40 195,-10", (-170, -30), 1e5),
        ("-180,-60 180,-60 180,80 -180,80", (179, 55), 1e6),
        ("10,40 14,40 14,44 10,44", (-168, -42), 1e6),  # its antipode is inside
    ],
)
def test_on_the_earth_the_mass_is_the_share_of_children_inside(corners, place, size):
    region, random = hj.Region(corners, True), np.random.default_rng(0)
    squares = size * (random.random(100_000) ** -1.0 - 1)
    places = np.tile(np.array(place, float), (len(squares), 1))
    children = region.displaced(places, squares, random)
    chords = ((region.points(children[:99]) - region.points(places[:99])) ** 2).sum(1)
    assert_allclose(chords[squares[:99] < 1e7], squares[:99][squares[:99] < 1e7], rtol=1e-3)
    # The mass beyond the Earth's diameter is simulated at the antipode, and is in no integral.
    inside = region.holds(children) & (squares < 12742**2)
    (found,) = masses(region, [place], lambda r: 1 - 1 / (1 + r / size))
    assert abs(found - inside.mean()) < 4 * (max(inside.var(), 1e-5) / len(inside)) ** 0.5


def test_draws_are_uniform_over_the_area():
    region = hj.Region("0,0 40,0 40,80", geographic=True)
    south = hj.Region("0,0 40,0 40,30 15,30", geographic=True)
    drawn = region.draw(20_000, np.random.default_rng(0))
    assert region.holds(drawn).all()
    assert_mean(south.holds(drawn), south.area / region.area)


def test_events_carry_their_locations_through_sorting_and_ties():
    given = {"locations": [(3, 3), (1, 1), (2, 2)], "region": plain.BOX, "sort": True}
    events = hj.Events([3.0, 1.0, 1.0], marks=[1.0, 2.0, 3.0], **given)
    assert hj.resolve_ties(events, "merge").locations.tolist() == [[2, 2], [3, 3]]
    for changes, cause in [
        ({"locations": [(0, 0)]}, "1 locations for 3 times"),
        ({"locations": [1, 2, 3]}, "a row for each event"),
        ({"locations": [(0, 0), (np.nan, 0), (0, 0)]}, r"locations\[1\] is not finite"),
        ({"locations": None}, "A region needs the events' locations"),
        ({"region": RING}, "must be hj.Region"),
        ({"region": hj.Region(POLYGON), "locations": [(33, -117)] * 3}, "longitude first"),
    ]:
        with pytest.raises(hj.InputError, match=cause):
            events.replace(**changes)

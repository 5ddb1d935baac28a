"""The polygon in which events were observed, on a plane or on the Earth."""

import dataclasses
import functools
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from hawkes_jax.archive import read_bytes
from hawkes_jax.errors import InputError
from hawkes_jax.numerics.arrays import Array, as_floats

RADIUS = 6371.0  # km; it only turns a chord into an arc, and says what is far
_CORNERS = '"x,y x,y x,y", or longitude,latitude'


@functools.cache
def _projection(name: str) -> Any:
    from pyproj import Transformer

    return Transformer.from_pipeline(f"+proj={name} +ellps=WGS84 +units=km +over")


@dataclasses.dataclass(frozen=True, repr=False)
class Region:
    """A polygon. Events outside it excite, but are not scored; those on its edge are inside.

    On the Earth, distances are in km on the WGS84 ellipsoid, and edges are straight in longitude
    and latitude, as in GeoJSON. To cross the 180th meridian, write longitudes such as 170 to 190.

    Args:
        outline: [V, 2] corners in order; the same as text, "x,y x,y x,y"; a shapely polygon; or
            GeoJSON, as a dictionary or a file's path. It may have holes, and several parts.
        geographic: Whether points are (longitude, latitude) in degrees, rather than (x, y) in any
            one unit. The default is True for GeoJSON alone.

    Notes:
        The default region of some events is the rectangle around them, widened by 1% on each side.

    Example:
        >>> hj.Region("0,0 4,0 0,3").area
        6.0
        >>> round(hj.Region([(-117, 33), (-116, 33), (-116, 34), (-117, 34)], geographic=True).area)
        10306
    """

    outline: Any  # kept as well-known text, which can be hashed and saved
    geographic: bool | None = None

    def __post_init__(self) -> None:
        import shapely

        shape, is_geojson = _as_shape(self.outline)
        if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
            raise InputError(f"A region must be a polygon, not this {shape.geom_type}.")
        if not shape.is_valid:
            raise InputError(
                f"The region is not a simple polygon ({shapely.is_valid_reason(shape)}). Give its "
                "corners in order around its boundary."
            )
        geographic = is_geojson if self.geographic is None else bool(self.geographic)
        west, south, east, north = shape.bounds
        if geographic and (max(-south, north) > 90 or east - west > 360):
            raise InputError(
                f"The region spans longitudes {west:g} to {east:g} and latitudes {south:g} to "
                f"{north:g}. Give each corner in degrees, with the longitude first."
            )
        shape = shapely.orient_polygons(shapely.normalize(shapely.force_2d(shape)))
        object.__setattr__(self, "outline", shapely.to_wkt(shape, rounding_precision=-1))
        object.__setattr__(self, "geographic", geographic)

    @classmethod
    def around(cls, locations: Any, geographic: bool = False) -> "Region":
        """The rectangle of [N, 2] locations, widened by 1% on each side.

        Example:
            >>> hj.Region.around([(0, 0), (100, 50)]).bounds
            (-1.0, -0.5, 101.0, 50.5)
        """
        points = np.array(as_locations(locations, geographic))
        if geographic and len(points) and np.ptp(points[:, 0]) > 180:
            turned = points[:, 0] % 360  # they may lie on both sides of the 180th meridian
            points[:, 0] = turned if np.ptp(turned) < 0.9 * np.ptp(points[:, 0]) else points[:, 0]
        if not len(points) or not np.ptp(points, axis=0).all():
            raise InputError(
                f"There are {len(points):,} event(s), and they span no area. Give a region= "
                "(--region) around them."
            )
        margin = 0.01 * np.ptp(points, axis=0)
        (west, south), (east, north) = points.min(0) - margin, points.max(0) + margin
        if geographic:
            east, south, north = min(east, west + 360), max(south, -90), min(north, 90)
        return cls([(west, south), (east, south), (east, north), (west, north)], geographic)

    @functools.cached_property
    def shape(self) -> Any:
        """As a shapely geometry."""
        import shapely

        return shapely.from_wkt(self.outline)

    @property
    def bounds(self) -> tuple[float, ...]:
        """(west, south, east, north)"""
        return self.shape.bounds

    @functools.cached_property
    def area(self) -> float:
        """In km² on the Earth, and in the square of the locations' unit on a plane."""
        import shapely

        if not self.geographic:
            return self.shape.area
        fine = shapely.segmentize(self.shape, 0.05)
        return shapely.transform(fine, _projection("cea").transform, interleaved=False).area

    def __repr__(self) -> str:
        west, south, east, north = self.bounds
        x, y, unit = ("longitudes", "latitudes", " km²") if self.geographic else ("x", "y", "")
        return (
            f"Region({x} {west:.6g} to {east:.6g}, {y} {south:.6g} to {north:.6g}, "
            f"area {self.area:.6g}{unit})"
        )

    def unwrapped(self, locations: Array) -> Array:
        """[N, 2] with each longitude in the turn of the globe that is nearest to the region."""
        if not self.geographic:
            return locations
        middle = (self.bounds[0] + self.bounds[2]) / 2
        return locations - np.round((locations[:, :1] - middle) / 360) * [360, 0]

    def holds(self, locations: Array) -> Array:
        """[N] which of [N, 2] locations lie inside."""
        import shapely

        return shapely.intersects_xy(shapely.from_wkt(self.outline), self.unwrapped(locations))

    def points(self, locations: Array) -> Array:
        """[N, 3] Cartesian points, between which straight lines give the distances.

        On the Earth those are chords. The area within a chord r is π r², as on a plane, so a kernel
        keeps its mass in a region of any size.
        """
        if not self.geographic:
            return np.c_[locations, np.zeros(len(locations))]
        columns = (x.tolist() for x in (*locations.T, np.zeros(len(locations))))
        return np.transpose(_projection("cart").transform(*columns)).reshape(-1, 3)

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """[count, 2] locations, uniform over the area."""
        low, high = np.reshape(self.bounds, (2, 2))
        if self.geographic:
            low, high = (np.array(_projection("cea").transform(*x)) for x in (low, high))
        found, share = np.zeros((0, 2)), self.area / np.prod(high - low)
        while len(found) < count:
            tried = random.uniform(low, high, (min(int(1.1 * count / share) + 8, 2**20), 2))
            if self.geographic:
                tried = np.transpose(_projection("cea").transform(*tried.T, direction="INVERSE"))
            found = np.r_[found, tried[self.holds(tried)]]
        return found[:count]

    def displaced(self, locations: Array, squares: Array, random: np.random.Generator) -> Array:
        """[N, 2] locations at these squared distances from others, in random directions."""
        angles = random.uniform(0, 2 * np.pi, len(locations))
        if not self.geographic:
            lengths = np.sqrt(np.minimum(squares, 1e100))[:, None]
            return locations + lengths * np.c_[np.sin(angles), np.cos(angles)]
        from pyproj import Geod

        arcs = 2e3 * RADIUS * np.arcsin(np.minimum(np.sqrt(squares) / (2 * RADIUS), 1.0))
        columns = (x.tolist() for x in (*locations.T, np.degrees(angles), arcs))
        return self.unwrapped(np.transpose(Geod(ellps="WGS84").fwd(*columns)[:2]).reshape(-1, 2))

    @functools.cached_property
    def rings(self) -> list[Array]:
        """Each closed ring's [V, 2] corners, with the inside on the left.

        On the Earth an edge is curved, so it is cut into pieces that are nearly straight.
        """
        import shapely

        shape = self.shape
        if self.geographic:
            shape = shapely.segmentize(shape, min(shape.length / 64, 2.0))
        return [np.array(x.coords) for x in shapely.get_rings(shapely.get_parts(shape))]


def _as_shape(outline: Any) -> tuple[Any, bool]:
    """A shapely geometry, and whether it came as GeoJSON."""
    import json

    import shapely

    if isinstance(outline, shapely.Geometry):
        return outline, False
    is_text = isinstance(outline, str)
    if is_text and re.match(r"(MULTI)?POLYGON \(", outline):
        return shapely.from_wkt(outline), False
    if is_text and re.fullmatch(r"[-+\d\s.,;eE]+", outline):
        pairs = [x.split(",") for x in re.sub(r"\s*,\s*", ",", outline).replace(";", " ").split()]
        try:
            outline = np.array(pairs, float)
        except ValueError:
            raise InputError(f"Write a region's corners as {_CORNERS}; not {outline!r}.") from None
    elif isinstance(outline, str | os.PathLike | Mapping):
        raw = None if isinstance(outline, Mapping) else read_bytes(outline)
        try:
            shape = shapely.from_geojson(json.dumps(outline if raw is None else json.loads(raw)))
        except (ValueError, RecursionError, shapely.errors.GEOSException) as error:
            raise InputError(
                f"The region is not GeoJSON ({error}). Give that, or corners as {_CORNERS}."
            ) from None
        return (shapely.union_all(shapely.get_parts(shape)) if shape.is_valid else shape), True
    corners = as_floats(outline, "A region's corners")
    if corners.shape[1:] != (2,) or len(corners) < 3 or not np.isfinite(corners).all():
        raise InputError(f"A region needs three or more finite corners, as {_CORNERS}.")
    return shapely.Polygon(corners), False


def as_locations(locations: Any, geographic: bool | None) -> Array:
    """[N, 2] finite coordinates."""
    found = as_floats(locations, "locations")
    found = found if found.size else found.reshape(0, 2)
    if found.shape[1:] != (2,):
        raise InputError(
            f"locations has shape {found.shape}. Give a row for each event: (x, y), or "
            "(longitude, latitude)."
        )
    if not isinstance(found, np.ndarray):
        raise InputError("Events with locations cannot be made inside jit, grad or vmap.")
    if not (finite := np.isfinite(found).all(1)).all():
        raise InputError(f"locations[{np.argmin(finite)}] is not finite. Remove that event.")
    if geographic and (beyond := np.abs(found) > [360, 90]).any():
        longitude, latitude = found[np.argmax(beyond.any(1))]
        raise InputError(
            f"An event has the longitude {longitude:g} and the latitude {latitude:g}. Give both "
            "in degrees, with the longitude first; or read them as x and y on a plane (--x, --y)."
        )
    return found

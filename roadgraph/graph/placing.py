"""The user's features as single lines on the working grid."""

from dataclasses import dataclass
from tempfile import TemporaryDirectory

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from energies.arrays import Bools, Floats
from roadgraph.graph.tables import with_geometry
from roadgraph.lines import LineIndex, ranks, single_parts
from roadgraph.maps.features import Features, FeatureStore
from roadgraph.maps.source import MapSource
from roadgraph.maps.tags import road_tags
from tiler.crs import moved
from tiler.files import Files
from tiler.grid import Grid, Window
from tiler.registration import Registration

# Lines this many pixels beyond the imagery still count, as the way round a missing road may use them.
MARGIN = 1000
_MOST_PARTS = 2**20


@dataclass(frozen=True)
class MapFrame:
    """Takes points between the map's own coordinates and the pixels of the working grid."""

    grid: Grid
    crs: str
    """The map's."""
    registration: Registration

    @property
    def precision(self) -> float:
        """About a millimetre, in the map's units. Vertices that round alike are one."""
        return 1e-8 if CRS(self.crs).is_geographic else 1e-3

    def to_grid(self, points: Floats) -> Floats:
        """Return the pixels at which the map puts these points, before registration."""
        return self.grid.to_pixels(moved(points, self.crs, self.grid.crs))

    def from_grid(self, pixels: Floats) -> Floats:
        return moved(self.grid.to_world(pixels), self.grid.crs, self.crs)

    def to_image(self, points: Floats) -> Floats:
        """Return the pixels at which the image shows these points of the map."""
        pixels = self.to_grid(points)
        return pixels + self.registration.at(pixels)

    def from_image(self, pixels: Floats) -> Floats:
        return self.from_grid(self.registration.onto_map(pixels))


def placed_lines(
    features: Features, frame: MapFrame, imaged: tuple[Window, ...], class_field: str | None
) -> gpd.GeoDataFrame:
    """Return a row for each line of the features that comes within `MARGIN` of one of the `imaged` windows.

    Lines that are no roads are there too, as a path must stay joined to a road that moves.
    """
    parts, owner = single_parts(features.geometry)
    part = ranks(np.bincount(owner)) if len(owner) else owner
    wanted = np.flatnonzero((shapely.get_dimensions(parts) == 1) & (shapely.length(parts) > 0))
    lines = shapely.force_2d(parts[wanted])
    pixels = shapely.transform(lines, frame.to_grid)
    near = touching(pixels, tuple(window.grown(MARGIN) for window in imaged))
    owner = owner[wanted][near]
    part = part[wanted][near]
    tags = road_tags(features.attributes, class_field)
    columns = {
        "id": features.rows[owner] * _MOST_PARTS + part,
        "feature": np.asarray(features.keys, object)[owner],
        "row": features.rows[owner],
        "part": part,
        "name": np.asarray(tags.name, object)[owner],
        "road_class": np.asarray(tags.road_class, object)[owner],
        "level": tags.level[owner],
        "is_road": tags.is_road[owner],
        "covered": tags.covered[owner],
        "bridge": tags.bridge[owner],
        "grade_separated": tags.grade_separated[owner],
        "geometry": lines[near],
        "pixels": pixels[near],
    }
    return with_geometry(columns, frame.crs).astype({"feature": "string", "name": "string", "road_class": "string"})


def roads_in_memory(source: MapSource, grid: Grid, imaged: tuple[Window, ...]) -> LineIndex:
    """Return the map's roads near the `imaged` windows, without tunnels, and without storing anything."""
    frame = MapFrame(grid, source.crs, Registration.none())
    with TemporaryDirectory(prefix="roadfield-") as scratch:
        parts = (placed_lines(part, frame, imaged, None) for part in FeatureStore.write(Files(scratch), source))
        lines = [each["pixels"].to_numpy()[each["is_road"] & ~each["covered"]] for each in parts]
    return LineIndex(np.concatenate(lines))


def touching(pixels: np.ndarray, windows: tuple[Window, ...]) -> Bools:
    """Return which of the lines touch any window. One too far away to project touches none."""
    finite = np.flatnonzero(np.isfinite(shapely.bounds(pixels)).all(axis=1))
    boxes = shapely.STRtree([window.box for window in windows if window])
    found = np.zeros(len(pixels), bool)
    found[finite[boxes.query(pixels[finite], "intersects")[0]]] = True
    return found

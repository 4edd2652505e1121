"""The map's lines where they lie in the image, in pixels of the working grid."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import shapely

from energies.arrays import Floats
from roadgraph.graph.placing import MapFrame
from roadgraph.lines import line_parts
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.formats.ogr_files import for_pyogrio
from roadgraph.maps.layer import geometry_of
from tiler.crs import reprojected
from tiler.grid import Grid, Window
from tiler.registration import Registration

Polyline = list[float]
"""x, y, x, y and so on."""

_KEPT_PARTS = 128


@dataclass(frozen=True)
class Placement:
    """The way from the map's CRS to the image."""

    map_crs: str
    grid: Grid
    registration: Registration

    @classmethod
    def of(cls, record: dict[str, Any], map_crs: str, grid: Grid) -> "Placement":
        """Return the placement that the run with this `run.json` found."""
        return cls(map_crs, grid, Registration.from_json(record["registration"]))

    def in_pixels(self, geometry: np.ndarray) -> np.ndarray:
        """Return `geometry`, given in the map's CRS, in pixels. It is not yet shifted onto the image."""
        return np.asarray(shapely.transform(reprojected(geometry, self.map_crs, self.grid.crs), self.grid.to_pixels))

    def on_page(self, points: Floats) -> Floats:
        """Return the points of the map as the page is given them."""
        placed = self.registration.onto_image(self.in_pixels(np.array([shapely.multipoints(points)])))
        return np.asarray(shapely.get_coordinates(placed).round(2))

    def from_page(self, lines: list[Polyline], before: shapely.Geometry | None) -> shapely.Geometry:
        """Return the page's lines in the map's CRS. A vertex that was in the geometry `before` stays bit for bit."""
        known = shapely.get_coordinates(before)
        exact = dict(zip(map(tuple, self.on_page(known).tolist()), known, strict=True)) if len(known) else {}
        frame = MapFrame(self.grid, self.map_crs, self.registration)
        parts = []
        for pixels in (np.reshape(line, (-1, 2)) for line in lines):
            pairs = zip(map(tuple, pixels.tolist()), frame.from_image(pixels), strict=True)
            parts.append(shapely.linestrings([exact.get(pixel, point) for pixel, point in pairs]))
        return parts[0] if len(parts) == 1 else shapely.multilinestrings(parts)

    def metres(self, shape: shapely.Geometry) -> float:
        return round(float(self.in_pixels(np.array([shape]))[0].length) * self.grid.resolution, 1)

    def polylines(self, geometry: np.ndarray) -> list[list[Polyline]]:
        """Return the lines of each geometry, given in pixels, shifted onto the image. A missing geometry has none."""
        parts, owners = line_parts(geometry)
        points = shapely.get_coordinates(self.registration.onto_image(parts))
        numbers = np.nan_to_num(points, posinf=0, neginf=0).round(2).ravel().tolist()
        ends = 2 * np.cumsum(shapely.get_num_coordinates(parts))
        lines: list[list[Polyline]] = [[] for _ in geometry]
        for owner, start, end in zip(owners, [0, *ends], ends, strict=False):
            lines[owner].append(numbers[start:end])
        return lines


@dataclass(frozen=True)
class OldRoads:
    """The old map, read by window through a spatial index."""

    source: Path | FeatureStore | None
    """`previous.gpkg`, or the parts of a run that has none. None for a run with no old map."""
    placement: Placement

    def near(self, window: Window) -> np.ndarray:
        """Return the old lines that may show in `window` once they are shifted onto the image, in pixels."""
        if self.source is None:
            return np.empty(0, object)
        grid = self.placement.grid
        reach = window.grown(2 + int(np.abs(self.placement.registration.shifts).max())).box
        outline = shapely.transform(shapely.segmentize(reach, reach.length / 32), grid.to_world)
        bounds = reprojected(np.array([outline]), grid.crs, self.placement.map_crs)[0].bounds
        if isinstance(self.source, Path):
            frame = pyogrio.read_dataframe(for_pyogrio(self.source), layer="roads", columns=[], bbox=bounds)
            geometry = frame.geometry.to_numpy()
        else:
            box = shapely.box(*bounds)
            trees = [_index_of(self.source, part) for part in self.source.parts_near(box)]
            geometry = np.concatenate([np.empty(0, object), *(tree.geometries[tree.query(box)] for tree in trees)])
        return line_parts(self.placement.in_pixels(geometry))[0]


@lru_cache(_KEPT_PARTS)
def _index_of(features: FeatureStore, part: int) -> shapely.STRtree:
    return shapely.STRtree(geometry_of(features.table(part)))

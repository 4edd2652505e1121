"""What a map knows besides its roads: the paths, railways, water and buildings that an image takes for road."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import shapely
from affine import Affine
from rasterio.features import geometry_mask

from energies.arrays import Bools, Floats, Ints
from roadgraph.lines import painted, segments_of
from tiler.grid import Window

PATH = "path"
CONSTRUCTION = "construction"
RAILWAY = "railway"
WATERWAY = "waterway"
TAXIWAY = "taxiway"
BUILDING = "building"
WATER = "water"

HALF_WIDTHS = {PATH: 0.4, CONSTRUCTION: 0.6, RAILWAY: 0.6, WATERWAY: 0.6, TAXIWAY: 1.2}
"""For each kind of line, in road widths: a road that runs along it and this near lies on it."""
AREAS = (BUILDING, WATER)
KINDS = (*HALF_WIDTHS, *AREAS)

# In road widths: how far from its line each kind is surely no road. A waterway's line may run through a culvert.
_BARRED = {PATH: 0.25, RAILWAY: 0.45, TAXIWAY: 1.0, BUILDING: 0.0, WATER: 0.0}
_ALONG = np.cos(np.radians(30))


@dataclass(frozen=True)
class Context:
    """Single lines and polygons in pixels, each with one of the `KINDS`. A path or a taxiway may be a polygon too."""

    kinds: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    shapes: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    levels: Ints = field(default_factory=lambda: np.empty(0, int))
    """0 on the ground, and more on a bridge."""

    def __getstate__(self) -> dict[str, object]:
        return {"kinds": self.kinds, "shapes": self.shapes, "levels": self.levels}

    def __getitem__(self, chosen: Bools | Ints) -> "Context":
        return Context(self.kinds[chosen], self.shapes[chosen], self.levels[chosen])

    def __add__(self, other: "Context") -> "Context":
        return Context(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__getstate__()))

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    def near(self, window: Window) -> "Context":
        return self[np.sort(self._tree.query(window.box))]

    def transformed(self, move: Callable[[np.ndarray], np.ndarray]) -> "Context":
        return Context(self.kinds, move(self.shapes), self.levels)

    def painted(self, kind: str, window: Window, radius: float) -> Bools:
        """Return the pixels of `window` in a polygon of this `kind`, or within `radius` of such a line."""
        lines, polygons = self._lines_and_polygons(kind)
        raster = painted(lines, window, radius)
        if len(polygons):
            raster |= geometry_mask(polygons, window.shape, Affine.translation(*window.origin), invert=True)
        return raster

    def barred(self, window: Window, road_width: float) -> Bools:
        """Return the pixels of `window` on which the map has something that is no road."""
        rasters = [self.painted(kind, window, radius * road_width) for kind, radius in _BARRED.items()]
        return np.asarray(np.any(rasters, axis=0))

    def under(self, kind: str, points: Floats, normals: Floats, road_width: float) -> Bools:
        """Return which points of a road lie on something of this `kind`. A line that it only crosses does not count."""
        lines, polygons = self._lines_and_polygons(kind)
        found = alongside(points, normals, lines, HALF_WIDTHS.get(kind, 0) * road_width)
        if len(polygons):
            found[shapely.STRtree(polygons).query(shapely.points(points), "intersects")[0]] = True
        return found

    def _lines_and_polygons(self, kind: str) -> tuple[np.ndarray, np.ndarray]:
        shapes = self.shapes[self.kinds == kind]
        is_line = shapely.get_dimensions(shapes) == 1
        return shapes[is_line], shapes[~is_line]


class ContextByWindow(Protocol):
    def near(self, window: Window) -> Context:
        """Return the whole shapes that come near `window`, always in the same order."""


def alongside(points: Floats, normals: Floats, lines: np.ndarray, distance: float) -> Bools:
    """Return which points have one of the `lines` within `distance`, running square to their `normals`."""
    found = np.zeros(len(points), bool)
    if len(lines) and len(points):
        segments, headings, _ = segments_of(lines)
        point, segment = shapely.STRtree(segments).query(shapely.points(points), "dwithin", distance=distance)
        across = (headings[segment] * normals[point]).sum(axis=1)
        found[point[across**2 < 1 - _ALONG**2]] = True
    return found

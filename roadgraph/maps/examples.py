"""A few labelled lines or polygons. Unlike a map, they say nothing of the places that they leave out."""

import warnings
from dataclasses import dataclass

import numpy as np
import shapely

from energies.errors import InputError
from roadgraph.lines import single_parts
from roadgraph.maps.read import MapLike, read_features
from tiler.crs import metric_crs, reprojected
from tiler.grid import Grid


@dataclass(frozen=True)
class Examples:
    name: str
    crs: str
    shapes: np.ndarray
    """Single lines and polygons."""

    @classmethod
    def read(cls, source: MapLike, layer: str | None, where: str | None) -> "Examples":
        found = read_features(source, layer, where)
        shapes, rows = single_parts(shapely.make_valid(shapely.force_2d(found.geometry)))
        if not (usable := shapely.length(shapes) > 0).any():
            kinds = ", ".join(sorted(set(found.frame.geom_type.dropna()))) or "no readable geometry"
            raise InputError(f"{found.name} holds no labels: it has {kinds}. Draw a few lines or polygons.")
        if unused := len(found.frame) - len(np.unique(rows[usable])):
            warnings.warn(f"{found.name} has {unused} feature(s) with no line or polygon to learn from.", stacklevel=2)
        return cls(found.name, found.crs, shapes[usable])

    @property
    def width(self) -> float | None:
        """Of the polygons, in metres: that of the rectangle with their area and outline. None if there are lines."""
        if (shapely.get_dimensions(self.shapes) < 2).any():
            return None
        crs = metric_crs(self.crs, np.median(shapely.get_coordinates(self.shapes), axis=0))
        polygons = reprojected(self.shapes, self.crs, crs)
        area = shapely.area(polygons)
        quarter = shapely.length(polygons) / 4
        widths = quarter - np.sqrt(np.maximum(quarter**2 - area, 0))
        return float(f"{np.average(widths, weights=quarter):.2g}")

    def on(self, grid: Grid) -> np.ndarray:
        """In pixel coordinates."""
        placed = reprojected(self.shapes, self.crs, grid.crs)
        return np.asarray(shapely.transform(placed[np.isfinite(shapely.bounds(placed)).all(axis=1)], grid.to_pixels))

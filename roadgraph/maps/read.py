"""Reading a small vector file whole, with its attributes' names, types and values intact."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

from roadgraph.lines import line_parts
from roadgraph.maps.formats.frames import from_frame, to_frame
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.layer import attributes_of
from roadgraph.maps.source import MapLike, open_map
from roadgraph.maps.tags import road_tags
from tiler.crs import reprojected

__all__ = ["MapLike", "RoadMap", "read_features", "read_map"]


@dataclass(frozen=True)
class RoadMap:
    name: str
    frame: gpd.GeoDataFrame

    @property
    def crs(self) -> str:
        return str(self.frame.crs.to_wkt())

    @property
    def geometry(self) -> np.ndarray:
        return np.asarray(self.frame.geometry.to_numpy())

    def lines(self, crs: str) -> np.ndarray:
        """Return the single lines of its roads, in `crs`. In a map of paths or rails alone, those count."""
        is_road = road_tags(attributes_of(from_frame(self.frame).table())).is_road
        chosen = is_road if len(is_road) == len(self.frame) and is_road.any() else slice(None)
        return reprojected(line_parts(self.geometry[chosen])[0], self.crs, crs)


def read_map(source: MapLike, layer: str | None = None, where: str | None = None, allow_empty: bool = False) -> RoadMap:
    """Read a map of road lines. Road polygons and raster masks are turned into their centrelines."""
    opened = open_map(source, layer, where)
    found = RoadMap(opened.name, to_frame(opened.rows(), row_ids=False))
    if not len(line_parts(found.geometry)[0]) and (shapely.area(found.geometry) > 0).any():
        found = RoadMap(found.name, to_frame(opened.centrelines()))
    with_lines = len(np.unique(line_parts(found.geometry)[1]))
    if not with_lines and not (allow_empty and found.frame.empty):
        raise opened.no_lines(GeometryType.of(found.geometry).kinds)
    opened.warn_of_lineless(len(found.frame) - with_lines)
    return found


def read_features(
    source: MapLike, layer: str | None = None, where: str | None = None, row_ids: bool = False
) -> RoadMap:
    """Read a layer of any geometry. A table's row ids are a column only if `row_ids` is set."""
    opened = open_map(source, layer, where)
    return RoadMap(opened.name, to_frame(opened.rows(), row_ids))

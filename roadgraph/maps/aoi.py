"""The area of interest, from a box, a geometry or a layer of polygons."""

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from energies.errors import InputError
from roadgraph.maps.read import RoadMap, read_features
from tiler.crs import LONGITUDE_LATITUDE, reprojected


@dataclass(frozen=True)
class Area:
    shape: shapely.Geometry
    crs: str | None
    """None for a box or a bare geometry, which is in the scene's CRS or in degrees."""

    @classmethod
    def of(cls, aoi: Any) -> "Area":
        """Return the area that `--aoi` names."""
        if isinstance(aoi, shapely.Geometry):
            return cls(_polygons(np.array([aoi]), "The geometry"), None)
        if hasattr(aoi, "geom"):
            # odc-geo's geometries know their CRS.
            return cls(_polygons(np.array([aoi.geom]), "The geometry"), aoi.crs and aoi.crs.to_wkt())
        if isinstance(aoi, gpd.GeoSeries):
            aoi = gpd.GeoDataFrame(geometry=aoi)
        if (numbers := _numbers(aoi)) is None:
            found = read_features(aoi)
            return cls(_polygons(found.geometry, found.name), found.crs)
        if not (len(numbers) == 4 and np.isfinite(numbers).all() and np.less(numbers[:2], numbers[2:]).all()):
            raise InputError(
                f"--aoi {numbers} is not a box. Give west,south,east,north in the scene's CRS, or a polygon file."
            )
        return cls(shapely.box(*numbers), None)

    @property
    def could_be_degrees(self) -> bool:
        return bool((np.abs(self.shape.bounds) <= [180, 90, 180, 90]).all())

    def assuming(self, crs: str) -> "Area":
        """Return it with a CRS: its own, or degrees if its numbers could be those, or else `crs`."""
        return Area(self.shape, self.crs or (LONGITUDE_LATITUDE if self.could_be_degrees else crs))

    def moved(self, crs: str, assumed: str) -> shapely.Geometry:
        """Return it in `crs`. If it has no CRS of its own, it is in the `assumed` one."""
        outline = shapely.segmentize(self.shape, self.shape.length / 64)
        return shapely.make_valid(reprojected(np.array([outline]), self.crs or assumed, crs)[0])

    def cut(self, road_map: RoadMap) -> RoadMap:
        """Return what a map has inside it. It must have a CRS."""
        inside = road_map.frame.clip(self.moved(road_map.crs, road_map.crs), sort=True)
        return RoadMap(road_map.name, inside[shapely.length(inside.geometry.to_numpy()) > 0])


def _numbers(aoi: object) -> tuple[float, ...] | None:
    if not isinstance(aoi, str | tuple):
        return None
    try:
        return tuple(float(number) for number in (aoi.split(",") if isinstance(aoi, str) else aoi))
    except ValueError:
        return None


def _polygons(shapes: np.ndarray, name: str) -> shapely.Geometry:
    polygons = shapely.make_valid(shapes[shapely.get_dimensions(shapes) == 2], method="structure", keep_collapsed=False)
    if not shapely.area(polygons).any():
        raise InputError(f"{name} holds no polygons. Give --aoi a polygon file, or a box as west,south,east,north.")
    return shapely.union_all(shapely.force_2d(polygons))

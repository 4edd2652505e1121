"""Choosing a CRS in which lengths are true metres, and moving geometry between CRSs."""

from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer

from energies.arrays import Floats

WEB_MERCATOR = "EPSG:3857"
LONGITUDE_LATITUDE = "EPSG:4326"
_SCALE_TOLERANCE = 0.01


@lru_cache(maxsize=64)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def moved(points: Floats, source: str, target: str) -> Floats:
    if source == target:
        return points
    return np.column_stack(transformer(source, target).transform(points[:, 0].tolist(), points[:, 1].tolist()))


def reprojected(geometry: np.ndarray, source: str, target: str) -> np.ndarray:
    return np.asarray(shapely.transform(geometry, lambda points: moved(points, source, target)))


def ground_length(start: Floats, end: Floats, crs: str) -> float:
    """Metres on the ellipsoid between two points of `crs`."""
    longitudes, latitudes = moved(np.array([start, end]), crs, LONGITUDE_LATITUDE).T
    return float(Geod(ellps="WGS84").line_length(longitudes, latitudes))


def metric_crs(crs: str, at: Floats) -> str:
    """`crs` itself if its unit is a true metre at this point (Web Mercator's is not), or else the UTM zone there."""
    if CRS(crs).is_projected:
        scales = [ground_length(at, at + step, crs) / 100 for step in ([100, 0], [0, 100])]
        if np.allclose(scales, 1, atol=_SCALE_TOLERANCE):
            return crs
    longitude, latitude = moved(np.array([at]), crs, LONGITUDE_LATITUDE)[0]
    zone = int((longitude + 180) % 360 // 6) + 1
    return CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone).to_wkt()


def name_of(crs: str) -> str:
    authority = CRS(crs).to_authority()
    return ":".join(authority) if authority else CRS(crs).name

"""Maps and changes that are written out by hand. Places are those of `tests.drawing`."""

import geopandas as gpd
import numpy as np
import shapely

from roadgraph.changes.applying import apply_changes
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.source import open_map
from tests.drawing import CRS, NORTH, WEST, on_ground
from tiler.files import Files

# A ladder: two rails with a vertex at each of three rungs.
LADDER = [
    [(0, 0), (100, 0), (200, 0)],
    [(0, 100), (100, 100), (200, 100)],
    [(0, 0), (0, 100)],
    [(100, 0), (100, 100)],
    [(200, 0), (200, 100)],
]


def added(polyline, **fields):
    return {"change": "added", "geometry": on_ground(polyline), "width_m": 7.0, **fields}


def removed(polyline, **fields):
    return {"change": "removed", "geometry": on_ground(polyline), **fields}


def moved(old, new, **fields):
    return {"change": "moved", "geometry": on_ground(new), "old": on_ground(old), **fields}


def change_frame(changes, crs=CRS):
    usual = {"confidence": 0.9, "accept": True, "edited": False, "width_m": np.nan, "old": None, "span": None}
    frame = gpd.GeoDataFrame([{"id": f"c{n}"} | usual | each for n, each in enumerate(changes)], crs=CRS).to_crs(crs)
    old, span = (gpd.GeoSeries(frame.pop(name), crs=CRS).to_crs(crs) for name in ("old", "span"))
    return frame.assign(old_wkt=old.to_wkt(rounding_precision=-1), span_wkt=span.to_wkt(rounding_precision=-1))


def stored(old, folder):
    return FeatureStore.write(Files(str(folder / "features")), open_map(old))


def applied_to(features, *changes):
    frame = change_frame(changes, features.crs if features else CRS)
    edited = frame.pop("edited").to_numpy()
    return apply_changes(features, frame, frame["accept"].to_numpy(), edited)


def places(geometry):
    """The vertices, to the centimetre."""
    points = (shapely.get_coordinates(geometry) - [WEST, NORTH]) * [1, -1]
    return [tuple(point) for point in points.round(2).tolist()]


def courses(applied):
    return [places(each) for each in applied.frame().to_crs(CRS).geometry]

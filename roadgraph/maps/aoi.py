"""The area of interest, from a box or a polygon file."""

import numpy as np
import shapely

from energies.errors import InputError
from roadgraph.maps.read import read_features
from tiler.crs import reprojected


def area_of_interest(aoi: str | tuple[float, ...], scene_crs: str, working_crs: str) -> shapely.Geometry:
    """In `working_crs`. A box is west, south, east, north in `scene_crs`."""
    if isinstance(aoi, str):
        try:
            aoi = tuple(float(number) for number in aoi.split(","))
        except ValueError:
            return _polygons(str(aoi), working_crs)
    numeric = all(isinstance(number, int | float) for number in aoi) and np.isfinite(aoi).all()
    if not (len(aoi) == 4 and numeric and aoi[0] < aoi[2] and aoi[1] < aoi[3]):
        raise InputError(f"--aoi {aoi} is not a box. Give west,south,east,north in the scene's CRS, or a polygon file.")
    box = shapely.box(*aoi)
    return reprojected(np.array([shapely.segmentize(box, box.length / 64)]), scene_crs, working_crs)[0]


def _polygons(path: str, crs: str) -> shapely.Geometry:
    found = read_features(path)
    polygons = found.geometry[shapely.get_dimensions(found.geometry) == 2]
    if not len(polygons):
        raise InputError(
            f"{found.name} holds no polygons. Give --aoi a polygon file, or a box as west,south,east,north."
        )
    return shapely.union_all(shapely.make_valid(reprojected(polygons, found.crs, crs)))

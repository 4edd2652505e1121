"""Making sure that a map is of the place that a scene shows."""

from dataclasses import replace
from itertools import islice

import numpy as np
import shapely

from energies.errors import InputError
from roadgraph.maps.geometry_types import GeometryType
from roadgraph.maps.source import MapSource
from tiler.crs import LONGITUDE_LATITUDE, moved, reprojected
from tiler.scenes.scene import Scene


def near_the_scene(source: MapSource, scene: Scene, margin: int) -> MapSource:
    """Return the map as far as it lies within `margin` pixels of the imagery, if it is in a database."""
    if not source.is_database:
        return source
    ground = shapely.union_all([window.grown(margin).box for window in scene.windows if window])
    parts = shapely.transform(shapely.segmentize(shapely.get_parts(ground), margin), scene.grid.to_world)
    return replace(source, near=shapely.geometrycollections(reprojected(parts, scene.grid.crs, LONGITUDE_LATITUDE)))


def require_overlap(source: MapSource, scene: Scene) -> None:
    """Raise `InputError` unless a road lies on the scene, or the map is blank. It is read only as far as that road."""
    grid = scene.grid
    covered = shapely.transform(shapely.union_all([window.box for window in scene.windows if window]), grid.to_world)
    shapely.prepare(covered)

    def overlaps(shapes: np.ndarray) -> bool:
        placed = reprojected(shapes, source.crs, grid.crs)
        return bool(shapely.intersects(covered, placed[np.isfinite(shapely.bounds(placed)).all(axis=1)]).any())

    def roads_of(geometry: np.ndarray) -> np.ndarray:
        return geometry[shapely.length(geometry) > 0]

    found = GeometryType()
    for _, geometry in source.batches():
        if overlaps(roads_of(geometry)):
            return
        found |= GeometryType.of(geometry)

    if source.is_blank:
        return
    first = None
    for _, geometry in islice(replace(source, near=None).batches(), 1 if source.near else None):
        roads = roads_of(geometry)
        if overlaps(shapely.transform(roads, lambda points: points[:, ::-1])):
            raise InputError(
                f"{source.name} has its axes swapped: it meets {scene.name} only as (y, x). Swap them back."
            )
        if first is None and len(roads):
            first = shapely.get_coordinates(roads[0])[:1]
    if first is None:
        raise source.no_lines(found.kinds)
    here = moved(first, source.crs, LONGITUDE_LATITUDE)[0]
    there = moved(shapely.get_coordinates(covered.centroid), grid.crs, LONGITUDE_LATITUDE)[0]
    raise InputError(
        f"{source.name} does not overlap {scene.name}: the map is near {here[0]:.3f}° E, {here[1]:.3f}° N and "
        f"the scene near {there[0]:.3f}° E, {there[1]:.3f}° N. Give the map of this place, or correct a CRS."
    )

"""The old map on the working grid, cut into the pieces that are judged one by one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from energies.errors import InputError
from energies.graphs import Chains
from roadgraph.lines import line_parts
from roadgraph.maps import tags
from roadgraph.maps.read import RoadMap
from roadgraph.topology import Topology
from tiler.crs import LONGITUDE_LATITUDE, moved, reprojected
from tiler.grid import Grid
from tiler.scenes.scene import Scene


def precision_of(road_map: RoadMap) -> float:
    """About a millimetre, in the map's units: vertices that round alike are one."""
    return 1e-8 if road_map.frame.crs.is_geographic else 1e-3


@dataclass(frozen=True)
class PlacedMap:
    """A piece runs between junctions and belongs to one feature."""

    source: RoadMap
    topology: Topology
    """In the map's own CRS."""
    pixels: Floats
    pieces: Chains
    row_of_piece: Ints

    @classmethod
    def of(cls, road_map: RoadMap, grid: Grid) -> "PlacedMap":
        lines, rows = line_parts(road_map.geometry)
        topology = Topology.of(lines, precision_of(road_map))
        row_of_link = rows[topology.line_of_link]
        count = len(topology.points)
        lowest = np.full(count, len(road_map.frame))
        highest = np.full(count, -1)
        np.minimum.at(lowest, topology.links, row_of_link[:, None])
        np.maximum.at(highest, topology.links, row_of_link[:, None])
        pieces = topology.chains(stops=lowest != highest)
        row_of_piece = np.zeros(len(pieces), int)
        row_of_piece[pieces.chain_of_link] = row_of_link
        pixels = grid.to_pixels(moved(topology.points, road_map.crs, grid.crs))
        if not np.isfinite(pixels).all():
            raise InputError(
                f"{road_map.name} has roads too far from the scene to project. Cut it to the region first."
            )
        return cls(road_map, topology, pixels, pieces, row_of_piece)

    @cached_property
    def lines(self) -> np.ndarray:
        """The pieces in pixel coordinates."""
        return self.pieces.lines(self.pixels)

    @property
    def covered(self) -> Bools:
        return tags.covered(self.source.frame)[self.row_of_piece]

    @property
    def grade_separated(self) -> Bools:
        return tags.grade_separated(self.source.frame)[self.row_of_piece]


def require_overlap(road_map: RoadMap, scene: Scene) -> None:
    grid = scene.grid
    covered = shapely.transform(shapely.union_all([window.box for window in scene.windows if window]), grid.to_world)
    lines = line_parts(road_map.geometry)[0]

    def overlaps(candidates: np.ndarray) -> bool:
        placed = reprojected(candidates, road_map.crs, grid.crs)
        return bool(shapely.intersects(placed[np.isfinite(shapely.bounds(placed)).all(axis=1)], covered).any())

    if overlaps(lines):
        return
    if overlaps(shapely.transform(lines, lambda points: points[:, ::-1])):
        raise InputError(f"{road_map.name} has its axes swapped: it meets {scene.name} only as (y, x). Swap them back.")
    here = moved(shapely.get_coordinates(lines[0])[:1], road_map.crs, LONGITUDE_LATITUDE)[0]
    there = moved(shapely.get_coordinates(covered.centroid), grid.crs, LONGITUDE_LATITUDE)[0]
    raise InputError(
        f"{road_map.name} does not overlap {scene.name}: the map is near {here[0]:.3f}° E, {here[1]:.3f}° N and "
        f"the scene near {there[0]:.3f}° E, {there[1]:.3f}° N. Give the map of this place, or correct a CRS."
    )

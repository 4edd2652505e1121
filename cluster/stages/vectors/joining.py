"""Joining the proposed roads to the old ones, and giving each its width and its class."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.rasters import RasterSource
from energies.arrays import Arrays
from roadgraph.changes import joining
from roadgraph.changes.table import ADDED, Change, as_rows
from roadgraph.decisions.classes import Appearance, RoadClasses
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from tiler.files import Files
from tiler.grid import Window

logger = logging.getLogger(__name__)

# Roads are measured in rows of this many pixels, so that the image's blocks are read once.
_ROW = 512


@dataclass(frozen=True)
class Joining:
    proposed: PartitionedTable
    staying: PartitionedTable
    frame: MapFrame
    rasters: RasterSource
    classes: RoadClasses | None
    threshold: float
    """The least confidence at which a new road starts ticked."""


def join(partitions: Partitions, shared: Joining) -> PartitionedTable:
    """Return the new roads as rows of changes."""
    cells = partitions.imaged(shared.rasters.mosaic.tiling)
    summaries = partitions.each("join", _join, (partitions.work, shared), cells).values()
    logger.info("Found %d new roads", sum(int(each.get("changes", 0)) for each in summaries))
    return partitions.table("new-changes", summaries)


def _join(both: tuple[Files, Joining], cell: Window) -> Arrays:
    work, shared = both
    width = shared.rasters.road_width
    if (touching := shared.proposed.near(cell)) is None:
        return {}
    middles = shapely.get_coordinates(
        shapely.line_interpolate_point(touching["pixels"].to_numpy(), 0.5, normalized=True)
    )
    own = touching[cell.holds(middles)]
    if (roads := shared.proposed.near(own["pixels"].to_numpy(), joining.REACH * width)) is None:
        return {}
    old = shared.staying.near(roads["pixels"].to_numpy(), joining.REACH * width)
    roads = joining.joined(roads, _joints(old, shared.frame, width), shared.frame.from_image)
    roads = roads[roads["id"].isin(own["id"]) & ~shared.rasters.restrictions.excludes(roads["pixels"].to_numpy())]
    changes = _described(roads, old, shared)
    return {
        "changes": np.array(len(changes)),
        **stored(work, "new-changes", name_of(cell), as_rows(changes, shared.frame.crs)),
    }


def _joints(old: pd.DataFrame | None, frame: MapFrame, road_width: float) -> joining.Joints | None:
    if old is None:
        return None
    lines = old["geometry"].to_numpy()
    # Not the table's pixels: a road that may not move has those where it should be.
    pixels = shapely.transform(lines, frame.to_image)
    return joining.Joints(lines, pixels, old["moved_edge"].to_numpy(), frame.precision, road_width)


def _described(roads: pd.DataFrame, old: pd.DataFrame | None, shared: Joining) -> list[Change]:
    rasters = shared.rasters.open()
    lines = np.empty(0, object) if old is None else old["pixels"].to_numpy()
    classes = np.empty(0, object) if old is None else old["road_class"].to_numpy(object)
    tree = shapely.STRtree(lines)
    left, top = shapely.bounds(roads["pixels"].to_numpy())[:, :2].T
    rows = list(roads.iloc[np.lexsort((left, top // _ROW))].itertuples(index=False))
    appearances = []
    for row in rows:
        near = np.sort(tree.query(row.pixels, "dwithin", distance=rasters.road_width))
        appearances.append(Appearance.of(row.pixels, row.width, lines[near], classes[near], rasters))
    names = shared.classes.predict(appearances) if shared.classes else [None] * len(rows)
    metres = shared.frame.grid.resolution
    return [
        Change(
            row.geometry,
            row.pixels,
            ADDED,
            row.confidence,
            row.confidence >= shared.threshold,
            "in the image, not on the map",
            str(row.id),
            row.needs,
            row.detour * metres,
            round(appearance.width * metres, 1),
            rf_class=name,
        )
        for row, appearance, name in zip(rows, appearances, names, strict=True)
    ]

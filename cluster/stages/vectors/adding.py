"""Listing the new roads: selecting among the candidates, joining them to the old roads, and describing each."""

import logging

import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.districts import Excerpt
from cluster.stages.vectors.merging import DISTRICT
from cluster.stages.vectors.partitions import Partitions, stored
from cluster.stages.vectors.tracing import Tracer
from energies.arrays import Arrays
from roadgraph.changes.added import joints
from roadgraph.changes.added.classes import RoadClasses, appearances
from roadgraph.changes.added.selection import NEW_ROADS, new_roads_of, pruned, welded
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.policy import with_objection
from roadgraph.changes.table import ADDED, FOUND, Change, as_rows
from roadgraph.graph.routes import LONGEST_WAY_ROUND
from roadgraph.graph.tables import PartitionedTable
from tiler.grid import Window

logger = logging.getLogger(__name__)


def select(
    partitions: Partitions, tracer: Tracer, candidates: PartitionedTable
) -> tuple[PartitionedTable, float | None]:
    """Return the `NEW_ROADS`, and the mean confidence of those that a run which is not cautious ticks."""
    wholes = [name for name in candidates.bounds if not name.startswith(DISTRICT)]
    files = (Window(number, 0, number + 1, 1) for number in range(len(wholes)))
    summaries = list(partitions.each("select", _select, (tracer, wholes), files).values())
    if tracer.scored_districts:
        # In two rounds: neighbours must agree on which roads there are before they draw them.
        left = partitions.each("select", _prune_district, tracer, tracer.scored_districts, 1).values()
        summaries += partitions.each(
            "select", _draw_district, tracer, tracer.districts("pruned").listed(left), 2
        ).values()
    length, expected = (sum(int(each.get(name, 0)) for each in summaries) for name in ("length", "expected"))
    return partitions.table(NEW_ROADS, summaries), round(expected / length, 4) if length else None


def add(
    partitions: Partitions, tracer: Tracer, new_roads: PartitionedTable, classes: RoadClasses | None
) -> PartitionedTable:
    """Return the new roads as rows of `FOUND`."""
    windows = partitions.imaged(tracer.rasters.mosaic.tiling)
    summaries = partitions.each("join", _join, (tracer, new_roads, classes), windows).values()
    logger.info("Found %d new roads", sum(int(each.get("changes", 0)) for each in summaries))
    return partitions.table(FOUND, summaries)


def _select(shared: tuple[Tracer, list[str]], file: Window) -> Arrays:
    """Each of these files holds whole connected parts."""
    tracer, names = shared
    skeleton = pruned(Skeleton.from_bytes(tracer.scored(names[file.top]).read()), tracer.tracing, tracer.policy)
    return _draw(tracer, Excerpt(skeleton), names[file.top])


def _prune_district(tracer: Tracer, district: Window) -> Arrays:
    excerpt = tracer.districts("scored").excerpt(district)
    left = excerpt.own_part(pruned(excerpt.skeleton, tracer.tracing, tracer.policy))
    return tracer.districts("pruned").store(left, name_of(district))


def _draw_district(tracer: Tracer, district: Window) -> Arrays:
    return _draw(tracer, tracer.districts("pruned").excerpt(district), f"{DISTRICT}-{name_of(district)}")


def _draw(tracer: Tracer, excerpt: Excerpt, name: str) -> Arrays:
    if not len(points := excerpt.skeleton.points):
        return {}
    reach = int(LONGEST_WAY_ROUND * tracer.rasters.road_width)
    around = Window.around(*points.min(axis=0), *points.max(axis=0)).grown(reach)
    [old_roads] = tracer.remaining.columns_near(around, "pixels")
    roads = new_roads_of(excerpt.skeleton, old_roads, tracer.tracing, tracer.rasters.observer(), tracer.policy)
    roads = roads[excerpt.owns(roads["id"].to_numpy())]
    ticked = roads[roads["confidence"] >= tracer.policy.usual_threshold(ADDED)]
    lengths = np.rint(shapely.length(ticked["pixels"].to_numpy()))
    sums = {"length": lengths.sum(), "expected": np.rint(lengths * ticked["confidence"].to_numpy()).sum()}
    return sums | stored(tracer.work, NEW_ROADS, name, roads)


def _join(shared: tuple[Tracer, PartitionedTable, RoadClasses | None], partition: Window) -> Arrays:
    tracer, new_roads, classes = shared
    reach = joints.REACH * tracer.rasters.road_width
    touching = new_roads.near(partition)
    middles = shapely.line_interpolate_point(touching["pixels"].to_numpy(), 0.5, normalized=True)
    if (own := touching[partition.holds(shapely.get_coordinates(middles))]).empty:
        return {}
    roads = welded(new_roads.near(own["pixels"].to_numpy(), reach))
    old = tracer.remaining.near(roads["pixels"].to_numpy(), reach)
    roads = joints.joined(roads, _joints(old, tracer), tracer.frame.from_image)
    roads = roads[roads["id"].isin(own["id"]) & ~tracer.policy.restrictions.excludes(roads["pixels"].to_numpy())]
    rows = as_rows(_described(roads, old, tracer, classes))
    return {
        "changes": np.array(len(rows)),
        **stored(tracer.work, FOUND, f"new-{name_of(partition)}", rows, tracer.frame.crs),
    }


def _joints(old: pd.DataFrame, tracer: Tracer) -> joints.Joints | None:
    if old.empty:
        return None
    lines = old["geometry"].to_numpy()
    # Not the table's pixels: a road that does not move has those where it should be.
    pixels = shapely.transform(lines, tracer.frame.to_image)
    return joints.Joints(lines, pixels, old["needs"].to_numpy(), tracer.frame.precision, tracer.rasters.road_width)


def _described(roads: pd.DataFrame, old: pd.DataFrame, tracer: Tracer, classes: RoadClasses | None) -> list[Change]:
    measured = appearances(roads["pixels"].to_numpy(), roads["width"].to_numpy(), old, tracer.rasters.open())
    names = classes.predict(measured) if classes else [None] * len(roads)
    metres = tracer.frame.grid.resolution
    return [
        Change(
            row.geometry,
            row.pixels,
            ADDED,
            row.confidence,
            row.confidence >= tracer.policy.threshold(ADDED),
            with_objection("in the image, not on the map", row.objection) + row.evidence,
            str(row.id),
            row.needs,
            row.detour * metres,
            round(appearance.width * metres, 1),
            rf_class=name,
            ground_changed=row.ground_changed,
        )
        for row, appearance, name in zip(roads.itertuples(), measured, names, strict=True)
    ]

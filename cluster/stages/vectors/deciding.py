"""Listing the changes to the old roads, and storing the roads that remain once the ticked ones are made."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from cluster.runs.journal import name_of
from cluster.stages.vectors.comparing import Comparison
from cluster.stages.vectors.partitions import Partitions, stored
from energies.arrays import Arrays
from roadgraph.changes.added.classes import RoadClasses, appearances
from roadgraph.changes.measuring import Observer
from roadgraph.changes.moved.matching import REACH
from roadgraph.changes.old_roads import REMAINING, SectionChanges, reclassed
from roadgraph.changes.policy import WORTH_COMPARING, Policy, worth_a_look
from roadgraph.changes.rebuilt import roundabouts
from roadgraph.changes.table import FOUND, MOVED, REBUILT, RECLASSED, REMOVED, UNVERIFIED, Change, as_rows
from roadgraph.graph.roads import StoredRoads
from roadgraph.graph.routes import LONGEST_WAY_ROUND, detours_without
from roadgraph.graph.tables import PartitionedTable
from tiler.grid import Window

logger = logging.getLogger(__name__)

# In pixels: the most that the registration moves a road.
_LARGEST_OFFSET = 64


@dataclass(frozen=True)
class Deciding:
    comparison: Comparison
    candidates: Mapping[str, PartitionedTable]
    policy: Policy
    classes: RoadClasses | None


def decide(partitions: Partitions, shared: Deciding) -> tuple[PartitionedTable, StoredRoads]:
    """Return the rows of `FOUND`, and the roads of `REMAINING`."""
    summaries = partitions.each("decide", _decide, shared, shared.comparison.windows).values()
    logger.info("Found %d changes or doubts along the old roads", sum(int(each["changes"]) for each in summaries))
    remaining = replace(shared.comparison.network.roads, table=partitions.table(REMAINING, summaries))
    return partitions.table(FOUND, summaries), remaining


def _decide(shared: Deciding, partition: Window) -> Arrays:
    comparison, policy = shared.comparison, shared.policy
    name = name_of(partition)
    sections = pd.DataFrame(comparison.sections.partition(name))
    old = SectionChanges(comparison.edges_of(sections), comparison.frame)
    observer = comparison.observer()
    old.add_unseen(observer.rasters, comparison.rasters.reasons_unseen)
    moves = shared.candidates[MOVED].near(sections["pixels"].to_numpy(), (REACH + 1) * policy.road_width)
    own_moves = set(shared.candidates[MOVED].partition(name)["id"])
    for move in _listed(_decided_moves(moves, comparison, policy)).itertuples():
        old.add_move(move, is_own=move.id in own_moves)
    own_rings = set(shared.candidates[REBUILT].partition(name)["id"])
    for ring in _roundabouts(sections["pixels"].to_numpy(), shared).itertuples():
        old.add_roundabout(ring, is_own=ring.id in own_rings)
    absences = pd.DataFrame(shared.candidates[REMOVED].partition(name))
    old.add_absences(policy.decided(REMOVED, _with_history(absences, observer, policy)))

    paths = _listed(policy.decided(RECLASSED, pd.DataFrame(shared.candidates[RECLASSED].partition(name))))
    paths = paths[paths["allowed"]]
    opened, as_roads = reclassed(paths, _classes_of(paths, shared))

    excluded = policy.restrictions.excludes(np.array([change.pixels for change in old.changes], object))
    changes = [
        each for each, inside in zip(old.changes, excluded, strict=True) if not (inside and each.change == UNVERIFIED)
    ]
    rows = as_rows([*_with_detours(changes, comparison), *opened])
    redrawn = np.flatnonzero(rows["change"].isin([MOVED, REBUILT, RECLASSED]))
    rows.loc[redrawn, "ground_changed"] = observer.ground_changed(rows["pixels"].to_numpy()[redrawn]).array
    return {
        "changes": np.array(len(rows)),
        **stored(comparison.work, FOUND, f"old-{name}", rows, comparison.frame.crs),
        **stored(comparison.work, REMAINING, name, pd.concat([old.remaining(), as_roads]), comparison.frame.crs),
    }


def _listed(candidates: pd.DataFrame) -> pd.DataFrame:
    return candidates[candidates["listed"]]


def _with_history(absences: pd.DataFrame, observer: Observer, policy: Policy) -> pd.DataFrame:
    """Each gets its `ground_changed`, unless that could not matter."""
    is_open = (policy.probability(REMOVED, absences["score"].to_numpy(float)) >= WORTH_COMPARING) | worth_a_look(
        absences
    )
    changed = observer.ground_changed(absences["pixels"].to_numpy()[is_open], shows_now=False)
    return absences.assign(ground_changed=changed.set_axis(absences.index[is_open]).reindex(absences.index))


def _decided_moves(moves: pd.DataFrame, comparison: Comparison, policy: Policy) -> pd.DataFrame:
    """Nothing may move out of an excluded area either."""
    moves = policy.decided(MOVED, moves)
    old = shapely.transform(shapely.from_wkt(moves["old_wkt"].to_numpy(object)), comparison.frame.to_image)
    is_free = ~policy.restrictions.excludes(old)
    return moves.assign(allowed=moves["allowed"] & is_free, ticked=moves["ticked"] & is_free)


def _roundabouts(sections: np.ndarray, shared: Deciding) -> pd.DataFrame:
    """Those to list near the sections. Where a move brings the roads to other places, the move is what is listed."""
    policy = shared.policy
    rings = _listed(
        policy.decided(REBUILT, shared.candidates[REBUILT].near(sections, roundabouts.REACH * policy.road_width))
    )
    moves = shared.candidates[MOVED].near(rings["pixels"].to_numpy(), (REACH + 1) * policy.road_width)
    moves = _listed(_decided_moves(moves, shared.comparison, policy))
    old_courses = shapely.STRtree(shapely.from_wkt(moves["old_wkt"].to_numpy(object)))
    moved = old_courses.query(shapely.convex_hull(rings["geometry"].to_numpy()), "intersects")[0]
    return rings[rings["allowed"] & ~np.isin(np.arange(len(rings)), moved)]


def _classes_of(paths: pd.DataFrame, shared: Deciding) -> list[str | None]:
    """The class that each was to have, or else that of the roads that look like it."""
    predicted: list[str | None] = [None] * len(paths)
    if shared.classes and len(paths):
        lines = paths["pixels"].to_numpy()
        width = shared.policy.road_width
        near = shared.comparison.sections.near(lines, width)
        measured = appearances(lines, np.full(len(lines), width), near, shared.comparison.rasters.open())
        predicted = [*shared.classes.predict(measured)]
    return [
        plan if isinstance(plan, str) else guess for plan, guess in zip(paths["planned_class"], predicted, strict=True)
    ]


def _with_detours(changes: list[Change], comparison: Comparison) -> list[Change]:
    """Each removal gets the metres by which it lengthens the way between its ends."""
    removals = [number for number, change in enumerate(changes) if change.change == REMOVED]
    limit = LONGEST_WAY_ROUND * comparison.rasters.road_width
    if not removals:
        return changes
    bounds = shapely.total_bounds([changes[number].pixels for number in removals])
    edges = comparison.network.edges.near(Window.around(*bounds).grown(int(limit) + _LARGEST_OFFSET))
    first_edges = np.array([int(changes[number].edges.partition(",")[0]) for number in removals])
    metres = dict(
        zip(removals, detours_without(edges, first_edges, limit) * comparison.frame.grid.resolution, strict=True)
    )
    return [change._replace(detour_m=metres.get(number, change.detour_m)) for number, change in enumerate(changes)]

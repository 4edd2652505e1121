"""Joining new roads to the old ones and to each other, at vertices that both will have."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely

from energies.arrays import Bools, Floats
from roadgraph.changes.applying.moving import FARTHEST_MOVE_M
from roadgraph.changes.applying.old_lines import ON_LINE_M, TOLERANCE_M, LineId, OldLines
from roadgraph.changes.applying.polyline import SAME_PLACE_M, Polyline
from roadgraph.changes.connectivity import reaching
from roadgraph.topology import distinct_rows

# A smaller edit may leave a change's id as it is, and so go unnoticed.
_UNNOTICED_EDIT_M = 1.5


class Attachment(NamedTuple):
    """Where a new road meets an old one."""

    line: LineId
    along: float
    point: Floats


class Unsettled(NamedTuple):
    """A move that is not made as it was proposed, so that roads which end on it must be joined anew."""

    course: shapely.Geometry
    """In metres."""
    lines: list[LineId]
    is_edited: bool


@dataclass
class NewRoad:
    """One line of an addition."""

    change: int
    """Its row in the changes."""
    line: Polyline
    is_chosen: bool
    is_edited: bool
    needs: list[Unsettled]
    attachments: list[Attachment] = field(default_factory=list)

    @property
    def tolerance_m(self) -> float:
        return TOLERANCE_M if self.is_edited else _UNNOTICED_EDIT_M


def join_roads(roads: list[NewRoad], old: OldLines) -> None:
    """Put the roads' ends on what they meet, and note their attachments. The old lines have been moved already."""
    present = old.in_metres.copy()
    for line, polyline in old.opened.items():
        present[old.index_of[line]] = polyline.in_metres
    old_tree = shapely.STRtree(present)
    new_tree = shapely.STRtree([road.line.in_metres for road in roads])

    ends: dict[tuple[float, ...], list[tuple[NewRoad, int]]] = defaultdict(list)
    for road in roads:
        for side in (0, -1):
            ends[tuple(road.line.points[side])].append((road, side))
    loose = []
    for place, sharing in ends.items():
        attachment = _attachment(np.array(place), [road for road, _ in sharing], old, old_tree)
        if attachment:
            for road, side in sharing:
                road.line.points[side] = attachment.point
                road.attachments.append(attachment)
        elif sum(road.is_chosen for road, _ in sharing) == 1:
            loose += [(road, side) for road, side in sharing if road.is_chosen]
    for road, side in sorted(loose, key=lambda end: not end[0].is_edited):
        _join_to_new_road(road, side, roads, new_tree)
    for road in roads:
        if road.is_edited and road.is_chosen:
            _join_crossings(road, [roads[each] for each in new_tree.query(road.line.in_metres)], old, old_tree)


def reaching_old_roads(roads: list[NewRoad], present: Bools) -> Bools:
    """Return which of the `present` roads lead to an old road, by way of present roads alone."""
    if not roads:
        return present
    points = np.concatenate([road.line.points * road.line.scale for road in roads])
    owner = np.repeat(np.arange(len(roads)), [len(road.line.points) for road in roads])
    vertex = len(roads) + distinct_rows(np.round(points / SAME_PLACE_M))[1]
    old_map = vertex.max() + 1
    links = np.column_stack([owner, vertex])
    links = np.concatenate([links, *([(number, old_map)] for number, road in enumerate(roads) if road.attachments)])
    return np.isin(np.arange(len(roads)), links[reaching(links, present[links[:, 0]], old_map), 0])


def _attachment(point: Floats, roads: list[NewRoad], old: OldLines, present: shapely.STRtree) -> Attachment | None:
    """Where on the old roads the end that these roads share belongs, if anywhere."""
    place = shapely.points(point * old.ground.scale)

    def nearest_of(indices: np.ndarray, pull_m: float) -> Attachment:
        line = old.ids[indices[shapely.distance(present.geometries[indices], place).argmin()]]
        along = old.polyline(line).nearest(point, pull_m)
        return Attachment(line, along, old.polyline(line).at(along))

    near = np.sort(present.query(place, "dwithin", distance=max(road.tolerance_m for road in roads)))
    near = near[old.is_road[near]]
    if len(under := near[shapely.dwithin(present.geometries[near], place, ON_LINE_M)]):
        attachment = nearest_of(under, ON_LINE_M)
        return (
            attachment if attachment.along in old.polyline(attachment.line).along else attachment._replace(point=point)
        )
    # The road that it ended on has been bent towards a moved junction.
    for index in old.near(point, ON_LINE_M):
        if old.is_road[index]:
            along = float(shapely.line_locate_point(old.in_metres[index], place))
            return Attachment(old.ids[index], along, old.polyline(old.ids[index]).at(along))
    for road in roads:
        for move in road.needs:
            tips = shapely.points(road.line.original_points[[0, -1]] * old.ground.scale)
            reach = min(shapely.distance(tips, move.course).min(), FARTHEST_MOVE_M) if move.is_edited else 0
            if move.lines and shapely.dwithin(place, move.course, reach + ON_LINE_M):
                return nearest_of(np.array([old.index_of[line] for line in move.lines]), _UNNOTICED_EDIT_M)
    near = near[old.takes_side_roads[near]]
    # Both ends of a very short road are near the old road that it leaves.
    if len(near) and all(road.line.along[-1] > 2 * road.tolerance_m for road in roads):
        return nearest_of(near, _UNNOTICED_EDIT_M)
    return None


def _join_to_new_road(road: NewRoad, side: int, roads: list[NewRoad], tree: shapely.STRtree) -> None:
    point = road.line.points[side]
    place = shapely.points(point * road.line.scale)
    reachable = []
    for other in (roads[each] for each in np.sort(tree.query(place, "dwithin", distance=2 * TOLERANCE_M))):
        tolerance = max(road.tolerance_m, other.tolerance_m)
        distance = shapely.distance(other.line.in_metres, place)
        if other is not road and other.is_chosen and distance <= tolerance < road.line.along[-1] / 2:
            reachable.append((distance, tolerance, other.line))
    if reachable:
        distance, tolerance, line = min(reachable, key=lambda each: each[0])
        vertex = line.vertex_at(line.nearest(point, tolerance if distance > ON_LINE_M else ON_LINE_M))
        road.line.points[side] = line.points[vertex]


def _join_crossings(road: NewRoad, others: list[NewRoad], old: OldLines, present: shapely.STRtree) -> None:
    """Give a road that a reviewer has drawn across others a junction with each, unless that one takes no side roads."""

    def crossings(line: Polyline) -> Floats:
        meetings = shapely.get_parts(shapely.intersection(road.line.in_metres, line.in_metres))
        points = shapely.get_coordinates(meetings[shapely.get_dimensions(meetings) == 0])
        return points / line.scale

    def junction(point: Floats) -> Floats:
        vertex = road.line.vertex_at(road.line.nearest(point, ON_LINE_M), point)
        return road.line.points[vertex].copy()

    for index in np.sort(present.query(road.line.in_metres, "intersects")):
        polyline = old.polyline(old.ids[index])
        for point in crossings(polyline) if old.takes_side_roads[index] else ():
            road.attachments.append(Attachment(old.ids[index], polyline.nearest(point), junction(point)))
    for other in others:
        for point in crossings(other.line) if other is not road and other.is_chosen else ():
            other.line.vertex_at(other.line.nearest(point, ON_LINE_M), junction(point))

"""Joining new roads to the old ones and to each other, at vertices that both will have."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import shapely

from energies.arrays import Bools, Floats, Ints
from roadgraph import context
from roadgraph.changes.applying.moving import FARTHEST_MOVE_M
from roadgraph.changes.applying.old_lines import ON_LINE_M, TOLERANCE_M, LineId, OldLines
from roadgraph.changes.applying.polyline import SAME_PLACE_M, Polyline
from roadgraph.changes.connectivity import reaching
from roadgraph.changes.table import LEVEL, OVER, UNDER
from roadgraph.topology import distinct_rows

# A smaller edit may leave a change's id as it is, and so go unnoticed.
_UNNOTICED_EDIT_M = 1.5
# From a crossing to each end of its bridge, where the change does not say.
_HALF_SPAN_M = 10.0
_SHORTEST_APPROACH_M = 3.0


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
    crossing: str = ""
    """One of `CROSSINGS`, or empty."""
    spans: list[tuple[float, float]] = field(default_factory=list)
    """The stretches that `crossing` is about. Once it is joined, those that are a bridge or a tunnel."""
    knows_spans: bool = False
    """Whether the change says which they are. If it does not, and crosses no line of the map, all of it is one."""
    span_tags: dict[str, str] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    """What all of it is, as OpenStreetMap says it."""
    loose_ends: tuple[int, ...] = ()
    """0 for its start and −1 for its end, if a reviewer has said that they join nothing, however near."""
    heir_of: LineId | None = None
    """The old line whose attributes it takes."""
    attachments: list[Attachment] = field(default_factory=list)

    @property
    def tolerance_m(self) -> float:
        return TOLERANCE_M if self.is_edited else _UNNOTICED_EDIT_M

    def pieces(self, at_junctions: bool, at_spans: bool) -> Iterator[tuple[slice, dict[str, str]]]:
        """Yield its runs of vertices with their tags, cut at its junctions or at the ends of its bridges if asked."""
        spans = self.spans if at_spans else []
        for piece in self.line.pieces([*(self.line.junctions if at_junctions else ()), *np.ravel(spans)]):
            middle = self.line.along[piece][[0, -1]].mean()
            yield piece, self.tags | (self.span_tags if any(start < middle < end for start, end in spans) else {})


def join_roads(roads: list[NewRoad], old: OldLines) -> None:
    """Put the roads' ends on what they meet, and note their attachments. The old lines have been moved already."""
    present = old.in_metres.copy()
    for line, polyline in old.opened.items():
        present[old.index_of[line]] = polyline.in_metres
    old_tree = shapely.STRtree(present)
    new_tree = shapely.STRtree([road.line.in_metres for road in roads])

    ends: dict[tuple[float, ...], list[tuple[NewRoad, int]]] = defaultdict(list)
    for road in roads:
        for side in (side for side in (0, -1) if side not in road.loose_ends):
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
    for road in (road for road in roads if road.is_chosen):
        _cross_old_lines(road, old, old_tree)
        for other in (roads[each] for each in np.sort(new_tree.query(road.line.in_metres))) if road.is_edited else ():
            if other is not road and other.is_chosen and not {road.crossing, other.crossing} & {OVER, UNDER}:
                for point in crossings_of(road.line, other.line):
                    other.line.join_at(other.line.nearest(point, ON_LINE_M), _junction(road.line, point))


def reaching_old_roads(roads: list[NewRoad], present: Bools, old: OldLines) -> Bools:
    """Return which of the `present` roads lead to an old road, by way of present roads alone."""
    if not roads:
        return present
    points = np.concatenate([road.line.points * road.line.scale for road in roads])
    owner = np.repeat(np.arange(len(roads)), [len(road.line.points) for road in roads])
    vertex = len(roads) + distinct_rows(np.round(points / SAME_PLACE_M))[1]
    old_map = vertex.max() + 1
    links = np.column_stack([owner, vertex])
    joined = [any(old.is_road[old.index_of[each.line]] for each in road.attachments) for road in roads]
    links = np.concatenate([links, *([(number, old_map)] for number in np.flatnonzero(joined))])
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
        road.line.points[side] = line.join_at(line.nearest(point, tolerance if distance > ON_LINE_M else ON_LINE_M))


def _cross_old_lines(road: NewRoad, old: OldLines, present: shapely.STRtree) -> None:
    """Give the road a junction with each line that it crosses on the level, and a bridge or a tunnel elsewhere."""
    line = road.line
    near = np.sort(present.query(line.in_metres, "dwithin", distance=ON_LINE_M))
    crossed = [(index, point) for index in near.tolist() for point in crossings_of(line, old.polyline(old.ids[index]))]
    is_rail = old.table["kind"].to_numpy() == context.RAILWAY
    is_way = old.is_road | is_rail
    if road.crossing in (OVER, UNDER):
        is_barrier = is_way | (old.table["kind"].to_numpy() == context.WATERWAY)
        barriers = [(index, line.nearest(point)) for index, point in crossed if is_barrier[index]]
        _set_apart(
            road, [along for _, along in barriers], old.table["level"].to_numpy()[[index for index, _ in barriers]]
        )
        meets = old.is_path & old.on_ground & ~old.is_road
    elif road.crossing == LEVEL:
        meets = (is_way | old.is_path) & old.on_ground
        # If it crosses nothing else, a reviewer has seen a junction with what the map has for a bridge.
        meets |= is_way & (not any((meets & is_way)[index] for index, _ in crossed))
        road.spans = []
    else:
        road.spans = []
        meets = (old.is_path & old.on_ground) | (old.takes_side_roads & road.is_edited)
    for index, point in crossed:
        if meets[index] and not any(start <= line.nearest(point) <= end for start, end in road.spans):
            polyline = old.polyline(old.ids[index])
            along = polyline.nearest(point, ON_LINE_M)
            point = polyline.at(along) if along in polyline.along else point
            road.attachments.append(Attachment(old.ids[index], along, _junction(line, point)))


def _set_apart(road: NewRoad, places: list[float], levels: Ints) -> None:
    """Settle the spans of a road that passes over or under lines of these `levels`, at these `places` along it."""
    line = road.line
    for place in places:
        # It would be a junction, if the other line has one there too.
        for vertex in np.flatnonzero(np.abs(line.along[1:-1] - place) <= ON_LINE_M)[::-1] + 1:
            line.vertex_at(max(place - 1, line.along[vertex - 1]))
            line.vertex_at(min(place + 1, line.along[-1]))
            line.drop_vertex(line.vertex_at(place))
    # Under a bridge or over a tunnel, it is an ordinary road on the ground.
    if len(levels) and (levels > 0 if road.crossing == UNDER else levels < 0).all():
        road.spans = []
        return
    wanted = [
        (place - _HALF_SPAN_M, place + _HALF_SPAN_M)
        for place in places
        if not any(a <= place <= b for a, b in road.spans)
    ]
    spans: list[tuple[float, float]] = []
    for start, end in sorted([*road.spans, *wanted]) or [(0.0, line.along[-1])] * (not road.knows_spans):
        # A stub of ordinary road beside a bridge would only be in the way.
        start, end = (
            0.0 if start < _SHORTEST_APPROACH_M else start,
            line.along[-1] if end > line.along[-1] - _SHORTEST_APPROACH_M else end,
        )
        if spans and start < spans[-1][1] + _SHORTEST_APPROACH_M:
            start, end = spans[-1][0], max(spans.pop()[1], end)
        spans.append((start, end))
    road.spans = spans
    for place in np.ravel(spans):
        line.vertex_at(place)
    if road.crossing == OVER:
        road.span_tags = {"bridge": "yes", "layer": str(levels.max(initial=0) + 1)}
    else:
        road.span_tags = {"tunnel": "yes", "layer": str(levels.min(initial=0) - 1)}


def crossings_of(road: Polyline, other: Polyline) -> Floats:
    """Return the points, but for its ends, at which a road meets another line, or misses it by rounding."""
    own, theirs = road.in_metres, other.in_metres
    meetings = shapely.get_parts(shapely.intersection(own, theirs))
    inner = shapely.points(road.points[1:-1] * road.scale)
    places = np.concatenate(
        [meetings[shapely.get_dimensions(meetings) == 0], inner[shapely.dwithin(inner, theirs, ON_LINE_M)]]
    )
    places = places[~shapely.dwithin(places, shapely.multipoints(road.points[[0, -1]] * road.scale), ON_LINE_M)]
    points = shapely.get_coordinates(places)
    is_repeat = np.tril(np.linalg.norm(points[:, None] - points, axis=2) <= 2 * ON_LINE_M, -1).any(axis=1)
    return np.asarray(points[~is_repeat] / road.scale)


def _junction(line: Polyline, point: Floats) -> Floats:
    """Make a junction on a new road, exactly at `point`."""
    along = line.nearest(point, ON_LINE_M)
    line.join_at(along)
    line.move_vertex(along, point)
    return point

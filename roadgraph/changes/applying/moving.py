"""Realigning old roads, so that whatever met them still does."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph import context
from roadgraph.changes.applying.old_lines import ON_LINE_M, TOLERANCE_M, TOUCHING_M, LineId, OldLines, Stretch
from roadgraph.changes.applying.polyline import SAME_PLACE_M, Polyline
from roadgraph.lines import distances_along, interpolated, nearest_points

FARTHEST_MOVE_M = 100.0
# A road that stays bends towards a moved junction over this many times the junction's shift.
_EASING = 3.0
_UNNOTICED_M = 1.0


@dataclass(frozen=True)
class Move:
    change: int
    """Its row in the changes."""
    stretch: Stretch
    points: Floats
    """Its new course in the map's CRS, in the direction of the old line."""


def moves_along(
    change: int, new: list[shapely.LineString], courses: list[list[Stretch]], old: OldLines, is_edited: bool
) -> list[Move]:
    """Return what the `new` lines of one change do to its old `courses`, or nothing if they do not belong together.

    A quarter's lines replace its courses one for one. A single course may have been split into several lines.
    """
    if len(courses) == 1:
        lines = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(new))) if len(new) > 1 else new
        return [move for line in lines for move in _moves_of(change, line, courses[0], old, is_edited)]
    if len(new) != len(courses):
        return []
    found = [_moves_of(change, line, course, old, False) for line, course in zip(new, courses, strict=True)]
    is_whole = all(moves or not course for moves, course in zip(found, courses, strict=True))
    return [move for moves in found for move in moves] if is_whole else []


def _moves_of(
    change: int, new: shapely.LineString, stretches: list[Stretch], old: OldLines, is_edited: bool
) -> list[Move]:
    """What `new` does to each of the stretches that it replaces. There is nothing if it lies far from them."""
    scale = old.ground.scale
    moves = []
    for stretch in stretches:
        road = old.course_of(stretch)
        points = shapely.get_coordinates(new)
        if nearest_points(points * scale, shapely.get_coordinates(road))[2].max() > FARTHEST_MOVE_M:
            return []
        if _runs_against(shapely.linestrings(points * scale), road):
            points = points[::-1]
        move = Move(change, stretch, points)
        moves.append(_as_far_as_drawn(move, road, old.polyline(stretch.line)) if is_edited else move)
    return [move for move in moves if move.stretch.end - move.stretch.start > ON_LINE_M]


def make_moves(moves: list[Move], old: OldLines) -> None:
    """Give the stretches their new courses, and take the other lines at their junctions along."""
    moving: dict[LineId, list[Stretch]] = defaultdict(list)
    for move in moves:
        moving[move.stretch.line].append(move.stretch)
    targets = _targets(moves, old)
    # Before any vertex moves, so that those which stay are made on the old course.
    for line, start, end in (move.stretch for move in moves):
        old.polyline(line).vertex_at(start)
        old.polyline(line).vertex_at(end)
    for move in moves:
        old.polyline(move.stretch.line).moved_by.add(move.change)
    for line, places in targets.items():
        for along in places:
            old.polyline(line).vertex_at(along)
    for line, places in targets.items():
        for along, target in places.items():
            _shift(line, along, target, old, moving[line])
    for move in moves:
        line, start, end = move.stretch
        inner = sorted(along for along in targets.get(line, ()) if start + ON_LINE_M < along < end - ON_LINE_M)
        _reshape(old.polyline(line), move, inner)
    _cross_anew(moves, old)


def _targets(moves: list[Move], old: OldLines) -> dict[LineId, dict[float, Floats]]:
    """Where each junction that moves goes, by each line that is there and the place along it."""
    # A road that the map holds twice shares all its vertices with its twin, and none of those is a junction.
    twins: dict[bytes, set[LineId]] = defaultdict(set)
    for move in moves:
        twins[np.sort(move.points, axis=0).tobytes()].add(move.stretch.line)
    votes: dict[LineId, dict[float, Counter[tuple[float, ...]]]] = defaultdict(lambda: defaultdict(Counter))
    for move in moves:
        polyline = old.polyline(move.stretch.line)
        for along, target in _junctions(move, old, twins[np.sort(move.points, axis=0).tobytes()]):
            is_end = along in (move.stretch.start, move.stretch.end)
            if not is_end or np.hypot(*((target - polyline.originally_at(along)) * polyline.scale)) > ON_LINE_M:
                for line, place in _meeting(move.stretch.line, along, old):
                    if _follows(line, move, old):
                        votes[line][place][tuple(target)] += 1
                        old.polyline(line).moved_by.add(move.change)
    # Moves agree on where a junction goes, unless a reviewer has dragged one of them, which then wins.
    return {
        line: {along: np.array(min(each, key=each.__getitem__)) for along, each in places.items()}
        for line, places in votes.items()
    }


def _follows(line: LineId, move: Move, old: OldLines) -> bool:
    """Whether a line goes along with a junction that it has. A railway, a stream or a boundary is where it is."""
    index = old.index_of[line]
    return bool(line == move.stretch.line or old.is_road[index] or old.is_path[index])


def _cross_anew(moves: list[Move], old: OldLines) -> None:
    """Where a moved road had a level crossing with a railway, the two share a vertex again."""
    is_rail = old.table["kind"].to_numpy() == context.RAILWAY
    for move in moves if is_rail.any() else ():
        road = old.polyline(move.stretch.line)
        vertex, index = old.tree.query(
            shapely.points(road.original_points * road.scale), "dwithin", distance=SAME_PLACE_M
        )
        for before, rail in zip(road.original_points[vertex[is_rail[index]]], index[is_rail[index]], strict=True):
            track = old.polyline(old.ids[rail])
            points = shapely.get_coordinates(road.in_metres & track.in_metres) / road.scale
            if len(points) and np.isclose(track.original_points, before, rtol=0, atol=1e-9).all(axis=1).any():
                point = points[np.hypot(*((points - before) * road.scale).T).argmin()]
                along = road.nearest(point)
                road.move_vertex(along, point)
                track.move_vertex(track.nearest(point), point)
                track.moved_by.add(move.change)


def _runs_against(new: shapely.LineString, road: shapely.LineString) -> bool:
    shares = np.linspace(0, 1, 9)
    ours, theirs = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, shares, normalized=True)) for line in (new, road)
    )
    return bool(((ours[::-1] - theirs) ** 2).sum() < ((ours - theirs) ** 2).sum())


def _as_far_as_drawn(move: Move, road: shapely.LineString, polyline: Polyline) -> Move:
    """Where a reviewer has cut a move short, the road returns to its old course, and the junction beyond stays."""
    line, start, end = move.stretch
    points = move.points
    tips = shapely.points(points[[0, -1]] * polyline.scale)
    first, last = shapely.line_locate_point(road, tips)
    aside = shapely.distance(tips, road)
    if road.length - last > aside[1] + 2 * TOLERANCE_M:
        end = start + last + aside[1]
        points = np.vstack([points, polyline.originally_at(end)])
    if first > aside[0] + 2 * TOLERANCE_M:
        start += first - aside[0]
        points = np.vstack([polyline.originally_at(start), points])
    return Move(move.change, Stretch(line, start, end), points)


def _junctions(move: Move, old: OldLines, twins: set[LineId]) -> list[tuple[float, Floats]]:
    """The move's two ends and then its vertices that other lines share, each with the point to which it goes."""
    line, start, end = move.stretch
    polyline = old.polyline(line)
    inside = (polyline.original_along > start + ON_LINE_M) & (polyline.original_along < end - ON_LINE_M)
    vertex, other = old.tree.query(shapely.points(polyline.original_points[inside] * polyline.scale), "intersects")
    shared = np.unique(vertex[np.array([old.ids[each] not in twins for each in other], bool)])
    travelled = distances_along(move.points * polyline.scale)
    inner = [
        (along, interpolated((along - start) / (end - start) * travelled[-1], travelled, move.points))
        for along in polyline.original_along[inside][shared]
    ]
    return [(start, move.points[0]), (end, move.points[-1]), *inner]


def _meeting(line: LineId, along: float, old: OldLines) -> list[tuple[LineId, float]]:
    """The places on all lines, this one included, that must stay together with this place."""
    own = old.polyline(line)
    point = own.originally_at(along)
    is_end = min(along, own.original_along[-1] - along) <= ON_LINE_M
    places = [(line, along)]
    for index in old.near(point, TOUCHING_M):
        other = old.polyline(old.ids[index])
        distances = np.hypot(*((other.original_points - point) * own.scale).T)
        meets = distances <= SAME_PLACE_M
        if other is not own and not meets.any():
            meets[[0, -1]] = distances[[0, -1]] <= TOUCHING_M
            # A line that is crossed with no vertex is still crossed afterwards. One that is ended on must follow.
            if is_end and old.takes_side_roads[index] and not meets.any():
                places.append((old.ids[index], other.nearest(point)))
        places += [(old.ids[index], each) for each in other.original_along[meets]]
    return list(dict.fromkeys((each, round(float(place), 4)) for each, place in places))


def _shift(line: LineId, along: float, target: Floats, old: OldLines, moving: list[Stretch]) -> None:
    """Move one vertex, and disturb the parts of its line that stay as little as can be."""
    polyline = old.polyline(line)
    origin = polyline.originally_at(along)
    shift = (target - origin) * polyline.scale
    if np.hypot(*shift) <= SAME_PLACE_M:
        return
    for side in (-1, 1):
        beside = along + side * 2 * ON_LINE_M
        if 0 < beside < polyline.along[-1] and not any(each.start < beside < each.end for each in moving):
            heading = (polyline.originally_at(beside) - origin) * polyline.scale
            _ease(polyline, along, side, shift, heading / np.hypot(*heading), old)
    polyline.move_vertex(along, target)


def _ease(polyline: Polyline, along: float, side: int, shift: Floats, heading: Floats, old: OldLines) -> None:
    """Prepare one side of a vertex for its shift, so that the line neither doubles back nor swings as a whole."""
    overtaken = shift @ heading
    ahead = side * (polyline.along - along)
    for index in np.flatnonzero((ahead > SAME_PLACE_M) & (ahead <= overtaken))[::-1]:
        is_free = len(old.near(polyline.originally_at(polyline.along[index]), TOUCHING_M)) == 1
        if is_free and 0 < index < len(polyline.along) - 1:
            polyline.drop_vertex(index)
    ahead = side * (polyline.along - along)
    reach = _EASING * np.hypot(*shift)
    sideways = np.hypot(*(shift - overtaken * heading))
    if sideways > _UNNOTICED_M and ahead[ahead > SAME_PLACE_M].min() > 1.5 * reach:
        polyline.vertex_at(along + side * reach, polyline.originally_at(along + side * reach))


def _reshape(polyline: Polyline, move: Move, junctions: list[float]) -> None:
    """Lay the new course between the stretch's ends and junctions, which have been moved already."""
    _, start, end = move.stretch
    travelled = distances_along(move.points * polyline.scale)
    along = start + (end - start) * travelled / travelled[-1]
    for first, last in zip([start, *junctions], [*junctions, end], strict=True):
        polyline.reshape(first, last, move.points[(along > first + SAME_PLACE_M) & (along < last - SAME_PLACE_M)])

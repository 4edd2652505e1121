"""Edits of lines, as edits of the nodes and ways that they were read from."""

from bisect import bisect_left
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from itertools import groupby

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph.changes.applying.edits import Edits
from roadgraph.changes.applying.joining import Attachment, NewRoad, crossings_of
from roadgraph.changes.applying.old_lines import ON_LINE_M, LineId
from roadgraph.changes.applying.polyline import NEW_VERTEX, SAME_PLACE_M, Polyline
from roadgraph.changes.table import OVER, UNDER
from roadgraph.lines import distances_along
from roadgraph.osm import tagging
from roadgraph.osm.draft import Changeset, Draft
from roadgraph.osm.extract import Position
from roadgraph.osm.objects import Surroundings
from roadgraph.osm.safety import touched_ways, way_of
from tiler.crs import LONGITUDE_LATITUDE, moved

_DECIMALS = 7
# A new junction keeps this far from a gate or a pedestrian crossing, whose node it would otherwise take over.
_CLEARANCE_M = 1.5


def changeset_of(
    edits: Edits, tags: dict[int, dict[str, str]], reclassed: Collection[int], crs: str, source: Surroundings | None
) -> Changeset:
    """Return the edits as OpenStreetMap's objects. With no `source` they are the new roads alone, and not joined.

    `tags` are those of each new road, and those that an old one gains, by row in the changes. An empty one is deleted.
    """
    builder = _Builder(edits, crs, source or Surroundings())
    if source:
        builder.edit_ways(tags, reclassed)
    for road in edits.new_roads:
        builder.add_road(road, tags[road.change])
    return builder.draft.changeset(touched_ways(edits) if source else set())


class _Builder:
    def __init__(self, edits: Edits, crs: str, source: Surroundings) -> None:
        self._edits = edits
        self._crs = crs
        self._source = source
        self.draft = Draft(source)
        self._lines: dict[LineId, list[tuple[float, int]]] = {}
        """Each line's nodes, with their places along it."""
        self._stand_ins: dict[int, int] = {}
        """For a node that must stay where it is, the one that the roads have in its place."""
        self._mapped = set(map(int, edits.old.table["key"])) if source.ways else set()
        """The ways that are lines of the map, and so have been joined already."""

    def edit_ways(self, tags: dict[int, dict[str, str]], reclassed: Collection[int]) -> None:
        edits, draft = self._edits, self.draft
        lines = {*edits.lines, *(attachment.line for road in edits.new_roads for attachment in road.attachments)}
        for row, stretches in edits.stretches.items():
            lines.update(stretch.line for stretch in stretches)
            for way in (draft.way(way_of(edits, stretch.line)) for stretch in edits.described_by(row)):
                own = (tagging.once_a_road(way.tags) if row in reclassed else way.tags) | tags.get(row, {})
                draft.set_way(
                    way.id,
                    list(way.nodes),
                    {key: value for key, value in own.items() if value or key not in tags.get(row, {})},
                )
        further = []
        for way_id, own_lines in groupby(sorted(lines), lambda line: way_of(edits, line)):
            way = draft.way(way_id)
            spans = self._source.spans(way)
            pieces = [list(way.nodes)]
            own = way.tags
            for line in sorted(own_lines, reverse=True):
                polyline = edits.old.polyline(line)
                self._lines[line] = self._nodes_of(polyline, way.nodes[spans[line.part]])
                pieces[0][spans[line.part]] = [node for _, node in self._lines[line]]
                # Only a way that is whole in the extract, and so is one line, is ever cut.
                pieces = self._pieces(line) if polyline.gaps else pieces
                own = tagging.once_reshaped(own) if polyline.gaps or polyline.moved_by else own
            draft.set_way(way_id, pieces[0] if pieces else [], own)
            further += [(nodes, own) for nodes in pieces[1:]]
        for nodes, own in further:
            draft.add_way(nodes, own)
        for node, stand_in in self._stand_ins.items():
            for way in map(draft.way, self._source.ways_at[node]):
                if tagging.is_a_way_to_go(way.tags):
                    draft.set_way(way.id, [stand_in if each == node else each for each in way.nodes])

    def add_road(self, road: NewRoad, tags: dict[str, str]) -> None:
        road = replace(road, line=deepcopy(road.line))
        shared = {self._position(each.point): self._junction(each) for each in road.attachments if self._lines}
        for number in self._source.crossable_near(self._positions(road.line.points)):
            shared |= self._cross(road, number)
        nodes = [shared.get(position) or self.draft.node_at(position) for position in self._positions(road.line.points)]
        if road.heir_of and self._source.ways:
            inherited = tagging.of_a_carriageway(self._source.ways[way_of(self._edits, road.heir_of)].tags)
            tags = inherited | {key: value for key, value in tags.items() if key != "highway"}
        for piece, own in road.pieces(at_junctions=False, at_spans=True):
            # A roundabout is one-way by itself.
            implied = {"oneway"} if "junction" in own else set()
            self.draft.add_way(nodes[piece], {key: value for key, value in (tags | own).items() if key not in implied})

    def _junction(self, attachment: Attachment) -> int:
        """The node of an old way at which a new road joins it."""
        places = self._lines[attachment.line]
        along, number = min(places, key=lambda each: abs(each[0] - attachment.along))
        node = self.draft.node(number)
        if "noexit" in node.tags:
            self.draft.set_node(
                node := replace(node, tags={key: node.tags[key] for key in node.tags if key != "noexit"})
            )
        roads = [way for way in self._source.ways_at.get(number, ()) if way in self._mapped]
        is_inner = places[0][0] < along < places[-1][0] and len(roads) < 2
        if not (is_inner and tagging.says_something(node.tags)):
            return number
        following = min(place for place, _ in places if place > along)
        point = self._edits.old.polyline(attachment.line).at(min(along + _CLEARANCE_M, (along + following) / 2))
        way = way_of(self._edits, attachment.line)
        return self._insert(way, point, {}) if number in self.draft.way(way).nodes else number

    def _cross(self, road: NewRoad, number: int) -> dict[Position, int]:
        """Give a footway, a railway or a stream a node wherever the road crosses it on the level."""
        way = self.draft.way(number)
        tags = tagging.at_a_crossing(way.tags)
        is_apart = road.crossing in (OVER, UNDER) and "highway" not in way.tags
        if tags is None or number in self._mapped:
            return {}
        shared = {}
        for point in (each for line in self._polylines(number) for each in crossings_of(road.line, line)):
            along = road.line.nearest(point, ON_LINE_M)
            if not any(start <= along <= end for start, end in road.spans) and not (is_apart and not road.spans):
                road.line.move_vertex(along, point)
                shared[self._position(point)] = self._insert(number, point, tags)
        return shared

    def _insert(self, number: int, point: Floats, tags: tagging.Tags) -> int:
        """Return the way's node at this point of it, which is made if there is none. It gains the `tags`."""
        way = self.draft.way(number)
        place = shapely.points(point * self._edits.old.ground.scale)
        span, line = min(
            zip(self._spans(number), self._polylines(number), strict=True),
            key=lambda each: each[1].in_metres.distance(place),
        )
        along = line.nearest(point, 5 * ON_LINE_M)
        after = span.start + int(np.searchsorted(line.along, along))
        if along in line.along:
            node = self.draft.node(way.nodes[after])
            self.draft.set_node(replace(node, tags=dict(tags) | node.tags))
            return node.id
        new = self.draft.node_at(self._position(point), tags)
        self.draft.set_way(number, [*way.nodes[:after], new, *way.nodes[after:]])
        return new

    def _spans(self, number: int) -> list[slice]:
        return self._source.spans(self.draft.way(number), self.draft.is_edited)

    def _polylines(self, number: int) -> list[Polyline]:
        """A way as it is now, in the map's CRS."""
        nodes = self.draft.way(number).nodes
        positions = (np.array([self.draft.node(node).position for node in nodes[span]]) for span in self._spans(number))
        scale = self._edits.old.ground.scale
        return [Polyline(shapely.linestrings(moved(each, LONGITUDE_LATITUDE, self._crs)), scale) for each in positions]

    def _nodes_of(self, line: Polyline, old: tuple[int, ...]) -> list[tuple[float, int]]:
        """The nodes of an edited line. Its old ones move with it, so that they keep their tags and their history."""
        positions = self._positions(line.points)
        kept = line.vertex != NEW_VERTEX
        staying = [(line.along[index], old[line.vertex[index]]) for index in np.flatnonzero(kept)]
        spare = []
        for vertex in np.setdiff1d(np.arange(len(old)), line.vertex):
            number, along = old[vertex], line.original_along[vertex]
            if self._says_something(number) or sum(map(self._is_a_way_to_go, self._source.ways_at[number])) > 1:
                staying.append((along, number))
            elif len(self._source.ways_at[number]) == 1:
                spare.append((along, number))
        found = [self._moved(number, along, line) for along, number in staying]
        for index in np.flatnonzero(~kept):
            along = line.along[index]
            if self.draft.is_placed(positions[index]) or not spare:
                found.append((along, self.draft.node_at(positions[index])))
            else:
                after = bisect_left(spare, (along, 0))
                beside = range(max(after - 1, 0), min(after + 1, len(spare)))
                nearest = spare.pop(min(beside, key=lambda each: abs(spare[each][0] - along)))
                found.append(self._moved(nearest[1], along, line))
        return sorted(found, key=lambda each: each[0])

    def _pieces(self, line: LineId) -> list[list[int]]:
        """The nodes of each piece that the gaps leave. The longest is first, as it keeps the way's id and history."""
        polyline = self._edits.old.polyline(line)
        pieces = sorted(
            polyline.pieces(), key=lambda each: -distances_along(polyline.points[each] * polyline.scale)[-1]
        )
        bounds = [polyline.along[piece][[0, -1]] + [-SAME_PLACE_M, SAME_PLACE_M] for piece in pieces]
        return [[node for along, node in self._lines[line] if start <= along <= end] for start, end in bounds]

    def _moved(self, number: int, along: float, line: Polyline) -> tuple[float, int]:
        """The node that stands for an old one on its line's new course, with its place along that."""
        node = self._source.nodes[number]
        position = self._position(line.at(along))
        if number in self._stand_ins:
            return along, self._stand_ins[number]
        if self.draft.is_edited(number) or position == tuple(np.round(node.position, _DECIMALS)):
            return along, number
        of_the_road, of_its_own = tagging.apart(node.tags)
        fixed = sorted(way for way in self._source.ways_at[number] if not self._is_a_way_to_go(way))
        if not fixed and not tagging.is_a_thing(of_its_own):
            self.draft.set_node(replace(node, position=position))
            return along, number
        # A railway, a fence or a boundary stays where it is. The road's level crossing or gate goes along it.
        points = [
            (point, way)
            for way in fixed
            if of_the_road
            for each in self._polylines(way)
            for point in crossings_of(line, each)
        ]
        if (
            points
            and ON_LINE_M < along < line.along[-1] - ON_LINE_M
            and len(self._source.ways_at[number]) == len(fixed) + 1
        ):
            point, way = min(points, key=lambda each: abs(line.nearest(each[0]) - along))
            self._stand_ins[number] = self._insert(way, point, of_the_road)
            return line.nearest(point), self._stand_ins[number]
        self._stand_ins[number] = self.draft.node_at(position, of_the_road)
        return along, self._stand_ins[number]

    def _is_a_way_to_go(self, way: int) -> bool:
        return tagging.is_a_way_to_go(self._source.ways[way].tags)

    def _says_something(self, node: int) -> bool:
        """Whether the node is more than a bend, such as a traffic light or a bus route's stop."""
        return tagging.says_something(self._source.nodes[node].tags) or ("n", node) in self._source.relations

    def _position(self, point: Floats) -> Position:
        return self._positions(point[None])[0]

    def _positions(self, points: Floats) -> list[Position]:
        return [(x, y) for x, y in moved(points, self._crs, LONGITUDE_LATITUDE).round(_DECIMALS).tolist()]

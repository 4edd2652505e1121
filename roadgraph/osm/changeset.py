"""Edits of lines, as edits of the nodes and ways that they were read from."""

from bisect import bisect_left
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count, groupby, pairwise

import numpy as np

from energies.arrays import Floats
from roadgraph.changes.applying.edits import Edits
from roadgraph.changes.applying.joining import NewRoad
from roadgraph.changes.applying.old_lines import LineId
from roadgraph.changes.applying.polyline import NEW_VERTEX, SAME_PLACE_M, Polyline, distances_along
from roadgraph.osm.objects import Node, Position, Surroundings, Way
from roadgraph.osm.safety import touched_ways, way_of
from tiler.crs import LONGITUDE_LATITUDE, moved

_MOST_NODES = 2000
_DECIMALS = 7


@dataclass(frozen=True)
class Changeset:
    created: list[Node | Way]
    modified: list[Node | Way]
    deleted: list[Node | Way]
    """Ways come before their nodes here, and after them in the other lists, as a server needs."""
    context: list[Node | Way]
    """The unchanged objects that the others use or touch."""


def changeset_of(edits: Edits, tags: dict[int, dict[str, str]], crs: str, source: Surroundings | None) -> Changeset:
    """Return the edits as OpenStreetMap's objects. With no `source` they are the new roads alone, and not joined.

    `tags` are those of each new road, and those that an old one gains, by row in the changes. An empty one is deleted.
    """
    builder = _Builder(edits, crs, source or Surroundings())
    if source:
        builder.edit_ways(tags)
    for road in edits.new_roads:
        builder.add_road(road, tags[road.change])
    return builder.finished()


class _Builder:
    def __init__(self, edits: Edits, crs: str, source: Surroundings) -> None:
        self._edits = edits
        self._crs = crs
        self._source = source
        self._ids = count(min([0, *(number for _, number in source.unsaved)]) - 1, -1)
        self._nodes: dict[int, Node] = {}
        """Those that are new or have moved."""
        self._placed: dict[Position, int] = {}
        self._ways: dict[int, Way] = {}
        """Those that are new or rebuilt. One that is deleted has no nodes."""
        self._lines: dict[LineId, list[tuple[float, int]]] = {}
        """Each line's nodes, with their places along it."""
        self._touched = touched_ways(edits) if source.ways else set()
        self._reshaped = {way_of(edits, line) for line in edits.lines} if source.ways else set()

    def edit_ways(self, tags: dict[int, dict[str, str]]) -> None:
        edits = self._edits
        gained: dict[int, dict[str, str]] = defaultdict(dict)
        lines = {*edits.lines, *(attachment.line for road in edits.new_roads for attachment in road.attachments)}
        for row, stretches in edits.stretches.items():
            lines.update(stretch.line for stretch in stretches)
            for stretch in edits.described_by(row):
                gained[way_of(edits, stretch.line)] |= tags.get(row, {})
        for way_id, own in groupby(sorted(lines), lambda line: way_of(edits, line)):
            way = self._source.ways[way_id]
            spans = self._source.spans(way)
            pieces = [list(way.nodes)]
            for line in sorted(own, reverse=True):
                span = spans[line.part]
                self._lines[line] = self._nodes_of(edits.old.polyline(line), way.nodes[span])
                pieces[0][span] = [node for _, node in self._lines[line]]
                # Only a way that is whole in the extract, and so is one line, is ever cut.
                if edits.old.polyline(line).gaps:
                    pieces = self._pieces(line)
            first, *others = [tuple(node for node, _ in groupby(piece)) for piece in pieces] or [()]
            kept = {
                key: value for key, value in (way.tags | gained[way_id]).items() if value or key not in gained[way_id]
            }
            self._ways[way_id] = replace(way, nodes=first if len(first) > 1 else (), tags=kept)
            for nodes in others:
                self._new_way(nodes, self._ways[way_id].tags)

    def add_road(self, road: NewRoad, tags: dict[str, str]) -> None:
        attachments = {}
        for attachment in road.attachments if self._lines else ():
            nearest = min(self._lines[attachment.line], key=lambda each: abs(each[0] - attachment.along))
            attachments[self._positions(attachment.point[None])[0]] = nearest[1]
        nodes = [attachments.get(position) or self._node_at(position) for position in self._positions(road.line.points)]
        nodes = [node for node, _ in groupby(nodes)]
        for start in range(0, len(nodes) - 1, _MOST_NODES - 1):
            self._new_way(tuple(nodes[start : start + _MOST_NODES]), tags)

    def finished(self) -> Changeset:
        source = self._source
        ways = {number: way for number, way in self._ways.items() if way != source.ways.get(number)}
        used = {node for way in ways.values() for node in way.nodes}
        former = dict.fromkeys(node for number in ways if number in source.ways for node in source.ways[number].nodes)
        unused = [node for node in former if node not in used and source.ways_at[node] <= ways.keys()]
        gone = {node for node in unused if not self._says_something(node)}
        nodes = {
            number: node
            for number, node in self._nodes.items()
            if (number in used or number in source.nodes) and number not in gone and node != source.nodes.get(number)
        }
        near = self._touched | {way for node in (*nodes, *used) for way in source.ways_at.get(node, ())}
        near_nodes = {node for way in near for node in source.ways[way].nodes} - nodes.keys() - gone
        return Changeset(
            created=[
                *(node for number, node in nodes.items() if number not in source.nodes),
                *(way for number, way in ways.items() if number not in source.ways),
            ],
            modified=[
                *(nodes[number] for number in sorted(nodes.keys() & source.nodes.keys())),
                *(way for number, way in ways.items() if number in source.ways and way.nodes),
            ],
            deleted=[
                *(source.ways[number] for number, way in ways.items() if not way.nodes),
                *(source.nodes[number] for number in sorted(gone)),
            ],
            context=[
                *(source.nodes[number] for number in sorted(near_nodes & source.nodes.keys())),
                *(source.ways[number] for number in sorted(near - ways.keys())),
            ],
        )

    def _nodes_of(self, line: Polyline, old: tuple[int, ...]) -> list[tuple[float, int]]:
        """The nodes of an edited line. Its old ones move with it, so that they keep their tags and their history."""
        positions = self._positions(line.points)
        kept = line.vertex != NEW_VERTEX
        found = [
            (line.along[index], self._moved(old[line.vertex[index]], positions[index]))
            for index in np.flatnonzero(kept)
        ]
        spare = []
        for vertex in np.setdiff1d(np.arange(len(old)), line.vertex):
            along = line.original_along[vertex]
            if self._says_something(old[vertex]) or len(self._routes_at(old[vertex])) > 1:
                found.append((along, self._moved(old[vertex], self._positions(line.at(along)[None])[0])))
            elif len(self._source.ways_at[old[vertex]]) == 1:
                spare.append((along, old[vertex]))
        for index in np.flatnonzero(~kept):
            along = line.along[index]
            if positions[index] in self._placed or not spare:
                found.append((along, self._node_at(positions[index])))
            else:
                after = bisect_left(spare, (along, 0))
                beside = range(max(after - 1, 0), min(after + 1, len(spare)))
                nearest = spare.pop(min(beside, key=lambda each: abs(spare[each][0] - along)))
                found.append((along, self._moved(nearest[1], positions[index])))
        return sorted(found, key=lambda each: each[0])

    def _pieces(self, line: LineId) -> list[list[int]]:
        """The nodes of each piece that the gaps leave. The longest is first, as it keeps the way's id and history."""
        polyline = self._edits.old.polyline(line)
        pieces = sorted(
            polyline.pieces(), key=lambda each: -distances_along(polyline.points[each] * polyline.scale)[-1]
        )
        bounds = [polyline.along[piece][[0, -1]] + [-SAME_PLACE_M, SAME_PLACE_M] for piece in pieces]
        return [[node for along, node in self._lines[line] if start <= along <= end] for start, end in bounds]

    def _moved(self, number: int, position: Position) -> int:
        """The node that stands for an old one at its new position."""
        node = self._source.nodes[number]
        if number in self._nodes or position == tuple(np.round(node.position, _DECIMALS)):
            return number
        others = self._source.ways_at[number] - self._routes_at(number)
        # A field or a boundary that was drawn with the road's nodes stays where it is.
        if others and not self._says_something(number) and self._routes_at(number) <= self._reshaped:
            return self._node_at(position)
        self._nodes[number] = replace(node, position=position)
        self._placed.setdefault(position, number)
        return number

    def _routes_at(self, node: int) -> set[int]:
        ways = self._source.ways
        return {way for way in self._source.ways_at[node] if ways[way].tags.keys() & {"highway", "railway", "route"}}

    def _says_something(self, node: int) -> bool:
        """Whether the node is more than a bend, such as a traffic light or a bus route's stop."""
        tags = self._source.nodes[node].tags.keys() - {"created_by", "source"}
        return bool(tags) or ("n", node) in self._source.relations

    def _node_at(self, position: Position) -> int:
        if position not in self._placed:
            node = Node(next(self._ids), position)
            self._nodes[node.id] = node
            self._placed[position] = node.id
        return self._placed[position]

    def _new_way(self, nodes: tuple[int, ...], tags: dict[str, str]) -> None:
        if any(first != second for first, second in pairwise(nodes)):
            way = Way(next(self._ids), nodes, tags)
            self._ways[way.id] = way

    def _positions(self, points: Floats) -> list[Position]:
        return [(x, y) for x, y in moved(points, self._crs, LONGITUDE_LATITUDE).round(_DECIMALS).tolist()]

"""Nodes and ways while they are edited, and the changeset that this comes to."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import count, groupby, pairwise

import numpy as np

from energies.graphs import components
from roadgraph.osm import tagging
from roadgraph.osm.extract import Position
from roadgraph.osm.objects import Node, Surroundings, Way

MOST_NODES = 2_000
MOST_ELEMENTS = 10_000
"""What OpenStreetMap's API takes in one way, and in one changeset."""


@dataclass(frozen=True)
class Changeset:
    created: list[Node | Way]
    modified: list[Node | Way]
    deleted: list[Node | Way]
    """Ways come before their nodes here, and after them in the other lists, as a server needs."""
    context: list[Node | Way]
    """The unchanged objects that the others use or touch."""

    def __len__(self) -> int:
        return len(self.created) + len(self.modified) + len(self.deleted)

    def in_uploads(self, source: Surroundings) -> list["Changeset"]:
        """Return it in as few parts as the API's limit allows. Each can be uploaded without the others."""
        if len(self) <= MOST_ELEMENTS:
            return [self]
        objects = [*self.created, *self.modified, *self.deleted]
        number = {(type(each), each.id): place for place, each in enumerate(objects)}
        links = [
            (place, number[Node, node])
            for place, way in enumerate(objects)
            if isinstance(way, Way)
            for node in (*way.nodes, *source.ways.get(way.id, way).nodes)
            if (Node, node) in number
        ]
        group = components(np.array(links, int).reshape(-1, 2), len(objects))
        upload = np.zeros(group.max() + 1, int)
        room = MOST_ELEMENTS
        for each, size in enumerate(np.bincount(group).tolist()):
            is_full = size > room and room < MOST_ELEMENTS
            upload[each:] += is_full
            room = (MOST_ELEMENTS if is_full else room) - size

        def own(part: int, listed: list[Node | Way]) -> list[Node | Way]:
            return [each for each in listed if upload[group[number[type(each), each.id]]] == part]

        return [
            Changeset(own(part, self.created), own(part, self.modified), own(part, self.deleted), [])
            for part in range(upload[-1] + 1)
        ]


class Draft:
    """The `source` with the edits that have been made so far."""

    def __init__(self, source: Surroundings) -> None:
        self.source = source
        self._ids = count(min([0, *(number for _, number in source.unsaved)]) - 1, -1)
        self._nodes: dict[int, Node] = {}
        self._ways: dict[int, Way] = {}
        """One that is deleted has no nodes."""
        self._placed: dict[Position, int] = {}

    def node(self, number: int) -> Node:
        return self._nodes.get(number) or self.source.nodes[number]

    def way(self, number: int) -> Way:
        return self._ways.get(number) or self.source.ways[number]

    def is_edited(self, node: int) -> bool:
        return node in self._nodes

    def is_placed(self, position: Position) -> bool:
        return position in self._placed

    def node_at(self, position: Position, tags: tagging.Tags | None = None) -> int:
        """Return the node that an edit has put here, or else a new one. It gains the `tags`."""
        if position not in self._placed:
            self.set_node(Node(next(self._ids), position))
        node = self.node(self._placed[position])
        self.set_node(replace(node, tags=node.tags | dict(tags or {})))
        return node.id

    def set_node(self, node: Node) -> None:
        self._nodes[node.id] = node
        self._placed.setdefault(node.position, node.id)

    def set_way(self, number: int, nodes: list[int], tags: tagging.Tags | None = None) -> None:
        """Give an old way these nodes. With fewer than two, it is deleted."""
        distinct = tuple(node for node, _ in groupby(nodes))
        way = self.way(number)
        self._ways[number] = replace(
            way, nodes=distinct if len(distinct) > 1 else (), tags=dict(way.tags if tags is None else tags)
        )

    def add_way(self, nodes: list[int], tags: tagging.Tags) -> None:
        if any(first != second for first, second in pairwise(nodes)):
            way = Way(next(self._ids), tuple(node for node, _ in groupby(nodes)), dict(tags))
            self._ways[way.id] = way

    def changeset(self, touched: set[int]) -> Changeset:
        """Return what differs from the source. The `touched` ways are part of its context in any case."""
        source = self.source
        self._merge_nodes_in_one_place()
        self._split_long_ways()
        ways = {number: way for number, way in self._ways.items() if way != source.ways.get(number)}
        used = {node for way in ways.values() for node in way.nodes}
        gone = self._strip_nodes_left_behind(ways)
        nodes = {
            number: node
            for number, node in self._nodes.items()
            if (number in used or number in source.nodes) and number not in gone and node != source.nodes.get(number)
        }
        near = touched | {way for node in (*nodes, *used) for way in source.ways_at.get(node, ())}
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

    def _merge_nodes_in_one_place(self) -> None:
        """A road that only rested on another is given the same place on it by a move, and so is joined to it."""
        source = self.source
        by_place = defaultdict(list)
        for node in self._nodes.values():
            if node.id not in source.nodes or node.position != source.nodes[node.id].position:
                by_place[node.position].append(node.id)

        def matters(number: int) -> bool:
            return tagging.says_something(self._nodes[number].tags) or ("n", number) in source.relations

        merged: dict[int, int] = {}
        for numbers in by_place.values():
            staying = max(numbers, key=lambda number: (matters(number), number))
            merged |= {number: staying for number in numbers if number != staying and not matters(number)}
        for way in {*self._ways, *(way for number in merged for way in source.ways_at.get(number, ()))}:
            if merged.keys() & (nodes := self.way(way).nodes):
                self.set_way(way, [merged.get(number, number) for number in nodes])

    def _split_long_ways(self) -> None:
        for way in [way for way in self._ways.values() if len(way.nodes) > MOST_NODES]:
            first, *others = np.array_split(np.arange(len(way.nodes) - 1), -(-(len(way.nodes) - 1) // (MOST_NODES - 1)))
            self._ways[way.id] = replace(way, nodes=way.nodes[: first[-1] + 2])
            for links in others:
                self.add_way(list(way.nodes[links[0] : links[-1] + 2]), way.tags)

    def _strip_nodes_left_behind(self, ways: dict[int, Way]) -> set[int]:
        """Take a road's tags off the nodes that no road has any more. Returns those of which nothing is left."""
        source = self.source
        ways_at = defaultdict(list)
        for way in (source.ways | ways).values():
            for number in way.nodes:
                ways_at[number].append(way)
        gone = set()
        for number in {node for way in ways.keys() & source.ways.keys() for node in source.ways[way].nodes}:
            if number not in source.nodes or any(tagging.is_a_way_to_go(way.tags) for way in ways_at[number]):
                continue
            node = self.node(number)
            self._nodes[number] = replace(node, tags=tagging.apart(node.tags)[1])
            if not (
                ways_at[number] or tagging.says_something(self._nodes[number].tags) or ("n", number) in source.relations
            ):
                gone.add(number)
        return gone

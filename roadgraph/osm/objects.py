"""The nodes, ways and relations of an extract that an edit must respect."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import groupby

import osmium

from roadgraph.osm.extract import Extract

Position = tuple[float, float]
"""Longitude and latitude."""


@dataclass(frozen=True)
class Node:
    id: int
    position: Position
    tags: dict[str, str] = field(default_factory=dict)
    version: int = 0
    """0 if it is new, or if the extract has no versions."""


@dataclass(frozen=True)
class Way:
    id: int
    nodes: tuple[int, ...]
    tags: dict[str, str]
    version: int = 0


@dataclass(frozen=True)
class Surroundings:
    """Some ways, the ways that share a node with them, the nodes of all those, and the relations that they are in."""

    ways: dict[int, Way] = field(default_factory=dict)
    nodes: dict[int, Node] = field(default_factory=dict)
    """Without the nodes that lie outside the extract."""
    ways_at: dict[int, set[int]] = field(default_factory=dict)
    """The ways of each node. It is complete for the nodes of the ways that were asked for."""
    relations: dict[tuple[str, int], list[int]] = field(default_factory=dict)
    """The relations of each member, by its type's initial and its id."""
    unsaved: dict[tuple[str, int], str] = field(default_factory=dict)
    """What an editor had done to objects of the extract, and not uploaded."""

    @classmethod
    def read(cls, extract: Extract, way_ids: Collection[int]) -> "Surroundings":
        # Osmium's own filters by id would take a gigabyte for ids as scattered as today's.
        roads = extract.objects(osmium.osm.WAY, osmium.filter.KeyFilter("highway"))
        own_nodes = {node.ref for way in roads if way.id in way_ids for node in way.nodes}
        ways = {}
        ways_at = defaultdict(set)
        for way in extract.objects(osmium.osm.WAY):
            refs = tuple(node.ref for node in way.nodes)
            if not own_nodes.isdisjoint(refs):
                ways[way.id] = Way(way.id, refs, dict(way.tags), way.version)
                for ref in refs:
                    ways_at[ref].add(way.id)
        nodes = {
            node.id: Node(node.id, (node.lon, node.lat), dict(node.tags), node.version)
            for node in extract.objects(osmium.osm.NODE)
            if node.id in ways_at and node.location.valid()
        }
        relations = defaultdict(list)
        for relation in extract.objects(osmium.osm.RELATION):
            for member in relation.members:
                if member.ref in {"n": own_nodes, "w": way_ids}.get(member.type, ()):
                    relations[member.type, member.ref].append(relation.id)
        return cls(ways, nodes, dict(ways_at), dict(relations), extract.actions)

    def spans(self, way: Way) -> list[slice]:
        """Return where each line of the way's feature lies in its nodes. A way that leaves the extract has several."""
        spans = []
        start = 0
        for located, run in groupby(way.nodes, lambda ref: ref in self.nodes):
            stop = start + len(list(run))
            if located and stop - start > 1:
                spans.append(slice(start, stop))
            start = stop
        return spans

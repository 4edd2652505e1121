"""The nodes, ways and relations of an extract that an edit must respect."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import osmium
import shapely

from roadgraph.osm.extract import Extract, Position
from roadgraph.osm.read import crossed_by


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
    areas: frozenset[int] = frozenset()
    """The relations that are boundaries or multipolygons."""
    crossable: dict[int, shapely.Geometry] = field(default_factory=dict)
    """The ways that new roads come to, with their lines."""

    @classmethod
    def read(cls, extract: Extract, way_ids: Collection[int], new_roads: np.ndarray) -> "Surroundings":
        """Read the ways with these ids, and those that the `new_roads`, in longitude and latitude, come to."""
        crossable = crossed_by(extract, new_roads)
        way_ids = {*way_ids, *crossable}
        # Osmium's own filters by id would take a gigabyte for ids as scattered as today's.
        own_nodes = {node.ref for way in extract.objects(osmium.osm.WAY) if way.id in way_ids for node in way.nodes}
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
        areas = set()
        for relation in extract.objects(osmium.osm.RELATION):
            for member in relation.members:
                if member.ref in {"n": own_nodes, "w": way_ids}.get(member.type, ()):
                    relations[member.type, member.ref].append(relation.id)
                    areas |= {relation.id} if relation.tags.get("type") in ("boundary", "multipolygon") else set()
        return cls(ways, nodes, dict(ways_at), dict(relations), extract.actions, frozenset(areas), crossable)

    def crossable_near(self, positions: list[Position]) -> list[int]:
        """Return those of the `crossable` ways that a line may come to."""
        return sorted(self._crossable_ids[self._crossable_tree.query(shapely.linestrings(positions))].tolist())

    @cached_property
    def _crossable_ids(self) -> np.ndarray:
        return np.array(list(self.crossable), int)

    @cached_property
    def _crossable_tree(self) -> shapely.STRtree:
        return shapely.STRtree(list(self.crossable.values()))

    def spans(self, way: Way, is_new: Callable[[int], bool] = lambda node: False) -> list[slice]:
        """Return where each line of the way's feature lies in its nodes. A way that leaves the extract has several."""
        spans = []
        start = 0
        for located, run in groupby(way.nodes, lambda ref: ref in self.nodes or is_new(ref)):
            stop = start + len(list(run))
            if located and stop - start > 1:
                spans.append(slice(start, stop))
            start = stop
        return spans

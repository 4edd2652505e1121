"""Average path length similarity, as CosmiQ defined it: how alike two networks' routes are."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from energies.arrays import Floats, Ints
from roadgraph.lines import points_at, ranks
from roadgraph.topology import Topology, cut_at, weighted_graph

_CONTROL_SPACING = 50.0
_SNAP = 4.0
_SHORTEST_ROUTE = 10.0
_VERTEX_PRECISION = 0.01
# Routes start from every control point while that takes at most this many node visits, or else from a sample.
_VISITS = 3e7
_FEWEST_SOURCES = 400
_SOURCES_AT_ONCE = 32


@dataclass(frozen=True)
class Routes:
    """A network's edges from junction to junction, in metres."""

    edges: np.ndarray
    ends: Ints

    @classmethod
    def of(cls, lines: np.ndarray) -> "Routes":
        topology = Topology.of(lines, _VERTEX_PRECISION)
        chains = topology.chains()
        return cls(chains.lines(topology.points), np.unique(chains.ends, return_inverse=True)[1].reshape(-1, 2))

    def controls(self) -> tuple[Ints, Floats]:
        """(edge, distance along it) of every junction and dead end, and of points at most 50 m apart between them."""
        lengths = shapely.length(self.edges)
        stretches = np.where(lengths < 0.75 * _CONTROL_SPACING, 1, np.maximum(2, np.ceil(lengths / _CONTROL_SPACING)))
        edge = np.repeat(np.arange(len(lengths)), stretches.astype(int) - 1)
        between = (ranks(stretches.astype(int) - 1) + 1) / stretches[edge] * lengths[edge]
        node_edge, side = np.divmod(np.unique(self.ends, return_index=True)[1], 2)
        return np.concatenate([node_edge, edge]), np.concatenate([side * lengths[node_edge], between])

    def graph(self, edge: Ints, distance: Floats) -> tuple[csr_array, Ints]:
        """The weighted graph with a node at each of these stops, and the stops' nodes."""
        first = int(self.ends.max()) + 1
        stops = first + np.arange(len(edge))
        links, lengths = cut_at(self.ends, shapely.length(self.edges), edge, distance, stops)
        return weighted_graph(links, lengths, first + len(stops)), stops


def apls(truth: Routes, proposal: Routes, most_sources: int | None = None) -> float | None:
    """The harmonic mean of both directions. None if the truth holds no route."""
    there = similarity(truth, proposal, most_sources) if len(truth.edges) else None
    if not there:
        return there
    back = similarity(proposal, truth, most_sources) or 0.0
    return 2 * there * back / (there + back)


def similarity(source: Routes, target: Routes, most_sources: int | None) -> float | None:
    """One direction of APLS: how well `target` has the routes of `source`. None if that holds no route."""
    if not len(target.edges):
        return 0.0
    edge, distance = source.controls()
    coordinates = points_at(source.edges, edge, distance)
    points = shapely.points(coordinates)
    snapped, onto = shapely.STRtree(target.edges).query_nearest(points, max_distance=_SNAP, all_matches=False)
    graph, nodes = source.graph(edge, distance)
    other, twins = target.graph(onto, shapely.line_locate_point(target.edges[onto], points[snapped]))
    twin_of = np.full(len(nodes), -1)
    twin_of[snapped] = twins
    starts = _sources(coordinates, twin_of >= 0, most_sources)
    error = 0.0
    routes = 0
    for batch in np.array_split(starts, len(starts) // _SOURCES_AT_ONCE + 1):
        lengths = dijkstra(graph, indices=nodes[batch])[:, nodes]
        theirs = np.full(lengths.shape, np.inf)
        matched = twin_of[batch] >= 0
        theirs[np.ix_(matched, snapped)] = dijkstra(other, indices=twin_of[batch][matched])[:, twins]
        counted = np.isfinite(lengths) & (lengths >= _SHORTEST_ROUTE)
        error += np.minimum(np.abs(1 - theirs[counted] / lengths[counted]), 1).sum()
        routes += int(counted.sum())
    return float(1 - error / routes) if routes else None


def _sources(points: Floats, matched: np.ndarray, most: int | None) -> Ints:
    """Evenly over matched and unmatched points and over the ground, which errs far less than a random draw."""
    count = min(len(points), most or max(_FEWEST_SOURCES, int(_VISITS / len(points))))
    order = np.lexsort((points[:, 0], points[:, 1] // 1000, matched))
    return np.asarray(order[((np.arange(count) + 0.5) * len(points) / count).astype(int)])

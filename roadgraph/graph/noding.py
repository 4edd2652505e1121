"""Cutting lines into edges wherever they meet. The user's own geometry is not rewritten for it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats, Ints
from roadgraph.graph.placing import TAG_COLUMNS
from roadgraph.graph.tables import GEOMETRY, Table, hashed
from roadgraph.lines import ranks

_INHERITED = {"feature": "string", "row": "int64", "part": "int64", **TAG_COLUMNS}
EDGES = Table(
    "edges",
    {"id": "int64", **_INHERITED, "start": "float64", "end": "float64", "from_node": "int64", "to_node": "int64"}
    | {"geometry": GEOMETRY, "pixels": GEOMETRY}
    | {"from_degree": "int16", "from_implied": "bool", "to_degree": "int16", "to_implied": "bool"},
)
NODES = Table("nodes", {"id": "int64", "degree": "int16", "implied": "bool", "geometry": GEOMETRY, "pixels": GEOMETRY})


@dataclass(frozen=True)
class _Vertices:
    """The vertices of all lines, line after line."""

    points: Floats
    """In the map's CRS."""
    pixels: Floats
    line: Ints
    node: Ints
    """The id that a node here would have."""
    is_end: Bools
    precision: float

    @classmethod
    def of(cls, lines: pd.DataFrame, precision: float) -> "_Vertices":
        points, line = shapely.get_coordinates(lines["geometry"].to_numpy(), return_index=True)
        is_end = (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)
        pixels = shapely.get_coordinates(lines["pixels"].to_numpy())
        return cls(points, pixels, line, node_ids(points, precision), is_end, precision)


def node_ids(points: Floats, precision: float) -> Ints:
    """Return the id of the node at each point of the map. It depends on the place alone."""
    return hashed(*np.round(points / precision).astype(np.int64).T)


def noded(lines: pd.DataFrame, own: Bools, precision: float, snap: float) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the edges of the `own` lines, and the nodes that those lines answer for.

    `lines` are rows of `placed_lines` in the order of their ids, and hold all within `snap` pixels of the own ones.
    Roads meet at shared vertices, where one ends within `snap` of another, and where they cross on one level.
    """
    vertices = _Vertices.of(lines, precision)
    cuts = pd.concat([_shared_vertices(vertices), *_implied_junctions(vertices, lines, snap)], ignore_index=True)
    cuts = cuts[lines["is_road"].to_numpy()[cuts["line"]]].sort_values(["vertex", "share", "node"], ignore_index=True)
    # Repeated vertices, and three lines that cross at one point, cut a line twice at one node.
    repeated = (cuts["node"].diff() == 0) & (cuts["line"].diff() == 0)
    repeated &= _along(vertices, cuts).diff() < snap
    implied = cuts["implied"].groupby(cuts["node"]).any()
    cuts = cuts[~repeated].reset_index(drop=True)

    edges = _edges_between(cuts, vertices, lines)
    degree = pd.concat([edges["from_node"], edges["to_node"]]).value_counts()
    for side in ("from", "to"):
        edges[f"{side}_degree"] = degree.reindex(edges[f"{side}_node"]).to_numpy(np.int16)
        edges[f"{side}_implied"] = implied.reindex(edges[f"{side}_node"]).to_numpy(bool)

    first_cuts = cuts.drop_duplicates("node")
    first_cuts = first_cuts[own[first_cuts["line"]] & first_cuts["node"].isin(degree.index)]
    nodes = {
        "id": first_cuts["node"].to_numpy(),
        "degree": degree.reindex(first_cuts["node"]).to_numpy(np.int16),
        "implied": implied.reindex(first_cuts["node"]).to_numpy(bool),
        "geometry": shapely.points(_on_lines(vertices.points, first_cuts)),
        "pixels": shapely.points(first_cuts[["x", "y"]].to_numpy()),
    }
    return edges[own[edges.pop("line")]].sort_values("id"), pd.DataFrame(nodes).sort_values("id")


def _cuts(vertices: _Vertices, vertex: Ints, share: Floats, node: Ints, pixels: Floats) -> pd.DataFrame:
    """A cut lies `share` of the way from a vertex to the next. It is implied if its line has no vertex there."""
    place = {"line": vertices.line[vertex], "vertex": vertex, "share": share}
    return pd.DataFrame(place | {"node": node, "x": pixels[:, 0], "y": pixels[:, 1], "implied": True})


def _shared_vertices(vertices: _Vertices) -> pd.DataFrame:
    repeat = (np.diff(vertices.node, prepend=0) == 0) & (np.diff(vertices.line, prepend=-1) == 0)
    shared = np.zeros(len(repeat), bool)
    shared[~repeat] = pd.Series(vertices.node[~repeat]).duplicated(keep=False)
    vertex = np.flatnonzero(shared | vertices.is_end)
    cuts = _cuts(vertices, vertex, np.zeros(len(vertex)), vertices.node[vertex], vertices.pixels[vertex])
    return cuts.assign(implied=False)


def _implied_junctions(vertices: _Vertices, lines: pd.DataFrame, snap: float) -> list[pd.DataFrame]:
    """The cuts where roads cross, or end on one another, with no vertex in common."""
    on_road = lines["is_road"].to_numpy()[vertices.line]
    on_ground = ~(lines["bridge"] | lines["covered"]).to_numpy()[vertices.line]
    segments = np.flatnonzero((np.diff(vertices.line) == 0) & (np.diff(vertices.node) != 0) & (on_road & on_ground)[1:])
    tree = shapely.STRtree(shapely.linestrings(np.stack([vertices.pixels[segments], vertices.pixels[segments + 1]], 1)))

    ends = np.flatnonzero(vertices.is_end & on_road)
    end, segment = tree.query(shapely.points(vertices.pixels[ends]), "dwithin", distance=snap)
    first, second = segments[tree.query(tree.geometries)]
    level = lines["level"].to_numpy()[vertices.line]
    takes_side_roads = ~lines["grade_separated"].to_numpy()[vertices.line]
    may_cross = (vertices.line[first] < vertices.line[second]) & (level[first] == level[second])
    may_cross &= takes_side_roads[first] & takes_side_roads[second]
    return [
        _ends_on_lines(vertices, ends[end], segments[segment], snap),
        *_crossings(vertices, first[may_cross], second[may_cross], snap),
    ]


def _ends_on_lines(vertices: _Vertices, end: Ints, segment: Ints, snap: float) -> pd.DataFrame:
    has_vertex = np.isin(hashed(vertices.line[segment], vertices.node[end]), hashed(vertices.line, vertices.node))
    end = end[~has_vertex]
    segment = segment[~has_vertex]
    start = vertices.pixels[segment]
    step = vertices.pixels[segment + 1] - start
    share = np.clip(((vertices.pixels[end] - start) * step).sum(axis=1) / (step**2).sum(axis=1), 0, 1)
    gap = np.hypot(*(start + share[:, None] * step - vertices.pixels[end]).T)
    cuts = _cuts(vertices, segment, share, vertices.node[end], vertices.pixels[end])
    # Two ends that nearly meet would each cut the other line. One node serves for both.
    at_an_end = np.zeros(len(end), bool)
    for vertex in (segment, segment + 1):
        close = np.hypot(*(vertices.pixels[vertex] - vertices.pixels[end]).T) <= snap
        at_an_end |= vertices.is_end[vertex] & close & (vertices.node[vertex] < vertices.node[end])
    nearest_first = np.argsort(gap, kind="stable")
    return cuts.iloc[nearest_first[~at_an_end[nearest_first]]].drop_duplicates(["line", "node"])


def _crossings(vertices: _Vertices, first: Ints, second: Ints, snap: float) -> list[pd.DataFrame]:
    def cross(a: Floats, b: Floats) -> Floats:
        return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

    pixels = vertices.pixels
    steps = [pixels[segment + 1] - pixels[segment] for segment in (first, second)]
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = [cross(pixels[second] - pixels[first], step) / cross(*steps) for step in reversed(steps)]
        places = pixels[first] + shares[0][:, None] * steps[0]
    crossing = (np.minimum(*shares) >= 0) & (np.maximum(*shares) <= 1)
    for ours in (first, first + 1):
        for theirs in (second, second + 1):
            crossing &= vertices.node[ours] != vertices.node[theirs]
    # A line that overshoots by a hair ends on the other one.
    for vertex in (first, first + 1, second, second + 1):
        crossing &= ~(vertices.is_end[vertex] & (np.hypot(*(pixels[vertex] - places).T) <= snap))
    on_first = pd.DataFrame({"vertex": first[crossing], "share": shares[0][crossing]})
    node = node_ids(_on_lines(vertices.points, on_first), vertices.precision)
    return [
        _cuts(vertices, segment[crossing], share[crossing], node, places[crossing])
        for segment, share in zip((first, second), shares, strict=True)
    ]


def _on_lines(coordinates: Floats, cuts: pd.DataFrame) -> Floats:
    """The coordinates of the cuts. One at a vertex has exactly that vertex's."""
    vertex = cuts["vertex"].to_numpy()
    share = cuts["share"].to_numpy()[:, None]
    following = coordinates[np.minimum(vertex + 1, len(coordinates) - 1)]
    return np.where(share == 1, following, coordinates[vertex] + share * (following - coordinates[vertex]))


def _along(vertices: _Vertices, cuts: pd.DataFrame) -> pd.Series:
    """Pixels along the lines, as if they were laid end to end."""
    travelled = np.cumsum(np.hypot(*np.diff(vertices.pixels, axis=0, prepend=0).T))
    return pd.Series(_on_lines(travelled[:, None], cuts)[:, 0])


def _edges_between(cuts: pd.DataFrame, vertices: _Vertices, lines: pd.DataFrame) -> pd.DataFrame:
    first_cut = np.flatnonzero(np.diff(cuts["line"]) == 0)
    starts = cuts.iloc[first_cut]
    ends = cuts.iloc[first_cut + 1]
    line = starts["line"].to_numpy()
    start, end = ((each["vertex"] + each["share"]).to_numpy() for each in (starts, ends))
    counts = np.maximum(np.ceil(end) - np.floor(start) + 1, 2).astype(int)
    vertex = np.minimum(np.repeat(np.floor(start).astype(int), counts) + ranks(counts), len(vertices.line) - 1)
    last = np.cumsum(counts) - 1

    def strung(coordinates: Floats, first_points: Floats, last_points: Floats) -> np.ndarray:
        points = coordinates[vertex]
        points[last - counts + 1] = first_points
        points[last] = last_points
        return np.asarray(shapely.linestrings(points, indices=np.repeat(np.arange(len(counts)), counts)), object)

    edges = lines[list(_INHERITED)].iloc[line].reset_index(drop=True)
    first_vertex = np.searchsorted(vertices.line, line)
    edges = edges.assign(
        line=line,
        start=starts["vertex"].to_numpy() - first_vertex + starts["share"].to_numpy(),
        end=ends["vertex"].to_numpy() - first_vertex + ends["share"].to_numpy(),
        from_node=starts["node"].to_numpy(),
        to_node=ends["node"].to_numpy(),
        geometry=strung(vertices.points, _on_lines(vertices.points, starts), _on_lines(vertices.points, ends)),
        pixels=strung(vertices.pixels, starts[["x", "y"]].to_numpy(), ends[["x", "y"]].to_numpy()),
    )
    identity = [edges[name].to_numpy() for name in ("feature", "part", "from_node", "to_node")]
    edges.insert(0, "id", hashed(*identity, edges["start"].to_numpy().astype(int)))
    # A road that the map holds twice, such as once for each direction, is one edge.
    nodes = np.sort(edges[["from_node", "to_node"]].to_numpy(), axis=1)
    middles = shapely.get_coordinates(shapely.centroid(edges["pixels"].to_numpy())).round(2)
    road = pd.Series(hashed(*nodes.T, *middles.T))
    heading = edges["oneway"] * np.where(edges["from_node"] > edges["to_node"], -1, 1)
    edges.loc[heading.groupby(road).transform("nunique") > 1, "oneway"] = 0
    twice = road.duplicated()
    return edges[~twice].reset_index(drop=True)

"""Road sections: the edges from one junction or dead end to the next, however the map splits them into features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Ints
from energies.graphs import Chains
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import BLOCK
from tiler.registration import Registration


@dataclass(frozen=True)
class Sections:
    """Whole sections. Their order and direction depend on their ids alone, and not on what else was loaded."""

    edges: pd.DataFrame
    """Section after section, each in the order of travel, with the columns `section` and `forward`."""
    lines: np.ndarray
    """Where the map puts each section in the image, in pixels."""
    nodes: Ints
    """(section, 2): the ids of its first and last node."""
    degrees: Ints
    """(section, 2): how many edges of the whole map meet at those nodes."""
    implied: Bools
    """(section, 2): whether a line passes through the node without a vertex there."""

    @classmethod
    def around(
        cls, table: PartitionedTable, seeds: pd.DataFrame, registration: Registration, reach: float
    ) -> "Sections":
        """Return the sections that hold the edges `seeds`, and all that share a junction with those.

        The other edges within `reach` pixels come too, as sections that may be incomplete.
        """
        edges = _whole_sections(table, seeds)
        edges = _whole_sections(table, _with_neighbours(table, edges, only_within_sections=False))
        return cls.of(table.near(edges["pixels"].to_numpy(), reach), registration)

    @classmethod
    def of(cls, edges: pd.DataFrame, registration: Registration) -> "Sections":
        edges = _in_order_of_travel(edges)
        forward = edges["forward"].to_numpy()
        pixels = edges["pixels"].to_numpy()
        points, edge = shapely.get_coordinates(np.where(forward, pixels, shapely.reverse(pixels)), return_index=True)
        section = edges["section"].to_numpy()
        is_joint = (np.diff(edge, prepend=-1) != 0) & (np.diff(section[edge], prepend=-1) == 0)
        lines = shapely.linestrings(points[~is_joint], indices=section[edge][~is_joint])
        first = np.flatnonzero(np.diff(section, prepend=-1))
        last = np.flatnonzero(np.diff(section, append=-1))

        def at_ends(name: str) -> np.ndarray:
            starts, ends = (edges[f"{side}_{name}"].to_numpy() for side in ("from", "to"))
            return np.column_stack([np.where(forward, starts, ends)[first], np.where(forward, ends, starts)[last]])

        return cls(edges, registration.onto_image(lines), at_ends("node"), at_ends("degree"), at_ends("implied"))

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.lines)

    @cached_property
    def covered(self) -> Bools:
        return np.asarray(self.edges.groupby("section")["covered"].all(), bool)

    def rows_of(self, section: int) -> range:
        """Return the positions of a section's edges in `edges`."""
        return range(*np.searchsorted(self._section_of_edge, [section, section + 1]))

    def led_by(self, edge_ids: Ints) -> Bools:
        """Return which sections have their lowest edge id among `edge_ids`. So each section has one owner."""
        return np.isin(self.edges.groupby("section")["id"].min(), edge_ids)

    def holding(self, edge_ids: Ints) -> Bools:
        """Return which sections have any of these edges."""
        return np.isin(np.arange(len(self)), self._section_of_edge[self.edges["id"].isin(edge_ids)])

    def row_by_row(self, chosen: Bools) -> list[int]:
        """Return the `chosen` sections in an order that reads each block of a raster only once or twice."""
        sections = np.flatnonzero(chosen)
        left, top = shapely.bounds(self.lines[sections])[:, :2].T
        return list(sections[np.lexsort((left, top // BLOCK))].tolist())

    def meeting_at(self, node: int) -> list[tuple[int, int]]:
        """Return each section that ends at `node`, with the side that does: 0 for its start, 1 for its end."""
        return [(section, side) for section, side in np.argwhere(self.nodes == node).tolist()]

    @cached_property
    def _section_of_edge(self) -> Ints:
        return np.asarray(self.edges["section"])


def _whole_sections(table: PartitionedTable, edges: pd.DataFrame) -> pd.DataFrame:
    while len(longer := _with_neighbours(table, edges, only_within_sections=True)) > len(edges):
        edges = longer
    return edges


def _with_neighbours(table: PartitionedTable, edges: pd.DataFrame, only_within_sections: bool) -> pd.DataFrame:
    """The edges, and those that share a node with them."""
    nodes = edges[["from_node", "to_node"]].to_numpy().ravel()
    degrees = edges[["from_degree", "to_degree"]].to_numpy().ravel()
    _, number, loaded = np.unique(nodes, return_inverse=True, return_counts=True)
    lacking = np.flatnonzero((loaded[number] < degrees) & ((degrees == 2) | (not only_within_sections)))
    places = shapely.get_point(edges["pixels"].to_numpy()[lacking // 2], -(lacking % 2))
    near = table.near(places, 0.5) if len(lacking) else None
    if near is None:
        return edges
    near = near[near["from_node"].isin(nodes[lacking]) | near["to_node"].isin(nodes[lacking])]
    return pd.concat([pd.DataFrame(edges), near]).drop_duplicates("id").sort_values("id", ignore_index=True)


def _in_order_of_travel(edges: pd.DataFrame) -> pd.DataFrame:
    edges = pd.DataFrame(edges).sort_values("id", ignore_index=True)
    ids, ends = np.unique(edges[["from_node", "to_node"]].to_numpy(), return_inverse=True)
    ends = ends.reshape(-1, 2)
    stops = np.zeros(len(ids) + len(edges), bool)
    stops[ends[edges[["from_degree", "to_degree"]].to_numpy() != 2]] = True
    # A tunnel's mouth ends a section too.
    covered = edges["covered"].to_numpy()
    stops[np.intersect1d(ends[covered], ends[~covered])] = True
    # With a vertex in the middle of each edge, every second vertex of a chain names an edge.
    middles = len(ids) + np.arange(len(edges))
    chains = Chains.of(np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2), stops)
    places = np.flatnonzero(chains.vertices >= len(ids))
    order = chains.vertices[places] - len(ids)
    forward = ends[order, 0] == chains.vertices[places - 1]
    return edges.iloc[order].assign(section=chains.owners[places], forward=forward).reset_index(drop=True)

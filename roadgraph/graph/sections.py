"""Road sections: the edges from one junction or dead end to the next, however the map splits them into features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats, Ints
from energies.graphs import Chains
from roadgraph.graph.tables import PartitionedTable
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

    @classmethod
    def led_from(cls, table: PartitionedTable, seeds: pd.DataFrame, registration: Registration) -> "Sections":
        """Return the sections whose lowest edge is among the `seeds`. So each section has one owner."""
        whole = cls.of(_whole_sections(table, seeds), registration)
        return whole.only(seeds["id"].to_numpy(), registration)

    def only(self, ids: Ints, registration: Registration) -> "Sections":
        """Return those that have these ids."""
        return Sections.of(self.edges[np.isin(self.ids, ids)[self._section_of_edge]], registration)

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

        return cls(edges, registration.onto_image(lines), at_ends("node"), at_ends("degree"))

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def ids(self) -> Ints:
        """Each has that of its lowest edge."""
        return np.asarray(self.edges.groupby("section")["id"].min(), np.int64)

    @cached_property
    def concealed(self) -> np.ndarray:
        """Why no image need show each section, or empty."""
        return np.asarray(self.edges.groupby("section")["concealed"].first(), object)

    @cached_property
    def slightness(self) -> Floats:
        return np.asarray(self.edges.groupby("section")["slightness"].min(), float)

    def rows_of(self, section: int) -> range:
        """Return the positions of a section's edges in `edges`."""
        return range(*np.searchsorted(self._section_of_edge, [section, section + 1]))

    @cached_property
    def _section_of_edge(self) -> Ints:
        return np.asarray(self.edges["section"])


def _whole_sections(table: PartitionedTable, edges: pd.DataFrame) -> pd.DataFrame:
    while len(longer := _with_next_edges(table, edges)) > len(edges):
        edges = longer
    return edges


def _with_next_edges(table: PartitionedTable, edges: pd.DataFrame) -> pd.DataFrame:
    """The edges, and those that carry them on through a node of degree two."""
    nodes = edges[["from_node", "to_node"]].to_numpy().ravel()
    degrees = edges[["from_degree", "to_degree"]].to_numpy().ravel()
    _, number, loaded = np.unique(nodes, return_inverse=True, return_counts=True)
    lacking = np.flatnonzero((loaded[number] < degrees) & (degrees == 2))
    places = shapely.get_point(edges["pixels"].to_numpy()[lacking // 2], -(lacking % 2))
    if not len(lacking):
        return edges
    near = table.near(places, 0.5)
    near = near[near["from_node"].isin(nodes[lacking]) | near["to_node"].isin(nodes[lacking])]
    return pd.concat([pd.DataFrame(edges), near]).drop_duplicates("id").sort_values("id", ignore_index=True)


def _in_order_of_travel(edges: pd.DataFrame) -> pd.DataFrame:
    edges = pd.DataFrame(edges).sort_values("id", ignore_index=True)
    ids, ends = np.unique(edges[["from_node", "to_node"]].to_numpy(), return_inverse=True)
    ends = ends.reshape(-1, 2)
    stops = np.zeros(len(ids) + len(edges), bool)
    stops[ends[edges[["from_degree", "to_degree"]].to_numpy() != 2]] = True
    # A tunnel's mouth ends a section too.
    concealed = edges["concealed"].to_numpy()
    for reason in set(concealed) - {""}:
        stops[np.intersect1d(ends[concealed == reason], ends[concealed != reason])] = True
    # With a vertex in the middle of each edge, every second vertex of a chain names an edge.
    middles = len(ids) + np.arange(len(edges))
    chains = Chains.of(np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2), stops)
    places = np.flatnonzero(chains.vertices >= len(ids))
    order = chains.vertices[places] - len(ids)
    forward = ends[order, 0] == chains.vertices[places - 1]
    return edges.iloc[order].assign(section=chains.owners[places], forward=forward).reset_index(drop=True)

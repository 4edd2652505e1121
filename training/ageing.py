"""Putting years on a true map, in as many ways as offices' maps go wrong.

The faults are drawn once, in an order. A map at a lower rate has the first of those that one at a higher rate has, so a
likelihood that was fitted on the worst map has been shown none of the roads that the others lack.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from energies.arrays import Floats, Ints
from energies.graphs import Chains, components
from roadgraph.lines import LinePoints, line_parts
from roadgraph.maps.tags import road_tags
from roadgraph.topology import distinct_rows

# In metres: the longest step between two vertices, so that lines can bend and invented roads can start anywhere.
_STEP = 20.0
_MAIN_ROADS = ("motorway", "trunk", "primary", "secondary")


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with a map. Edges go by their numbers."""

    edges: Ints
    """Those that it touches, which no other fault may."""
    metres: float
    missing: bool = False
    retagged: str | None = None
    invented: shapely.LineString | None = None
    displacement: Callable[[Floats], Floats] | None = None
    """Of any points of the `edges`."""


@dataclass
class Ageing:
    """A true map, in a CRS of metres, with the faults that have been drawn for it."""

    lines: gpd.GeoDataFrame
    """Cut at their junctions."""
    imaged: shapely.Geometry
    rng: np.random.Generator
    faults: list[Fault] = field(default_factory=list)

    @classmethod
    def of(cls, truth: gpd.GeoDataFrame, imaged: shapely.Geometry, most: float, seed: int) -> "Ageing":
        """Draw faults until they touch the share `most` of the roads within the polygon `imaged`."""
        ageing = cls(_cut_at_junctions(truth), imaged, np.random.default_rng(seed))
        ageing._draw(most)
        return ageing

    def __post_init__(self) -> None:
        self._shapes = self.lines.geometry.to_numpy()
        tags = road_tags(pa.Table.from_pandas(pd.DataFrame(self.lines.drop(columns="geometry"))))
        self.is_road = tags.is_road if len(self.lines.columns) > 1 else np.ones(len(self.lines), bool)
        self._open = self.is_road & (tags.concealed == "") & shapely.contains(self.imaged, self._shapes)
        self._minor = self._open & ~np.isin(tags.road_class.astype(str), _MAIN_ROADS)
        self._lengths = shapely.length(self._shapes)
        self._tree = shapely.STRtree(self._shapes)
        tips = np.concatenate([shapely.get_coordinates(shapely.get_point(self._shapes, side)) for side in (0, -1)])
        self._ends = distinct_rows(tips.round(2))[1].reshape(2, -1).T
        self._degree = np.bincount(self._ends[self.is_road].ravel(), minlength=self._ends.max() + 1)

    def faults_at(self, rate: float) -> list[Fault]:
        """Return the faults of a map that is wrong in this share of its length."""
        reached = np.cumsum([fault.metres for fault in self.faults]) / self._lengths[self._open].sum()
        return self.faults[: np.searchsorted(reached, rate) + (rate > 0)]

    def map_at(self, rate: float) -> gpd.GeoDataFrame:
        """Return the map with faults in this share of its length. Its field `invented` marks what is no road."""
        aged = self.lines.assign(invented=False)
        if "highway" not in aged:
            aged["highway"] = None
        shapes = self._shapes.copy()
        stays = np.ones(len(aged), bool)
        more = []
        for fault in self.faults_at(rate):
            stays[fault.edges] &= not fault.missing
            if fault.retagged:
                aged.loc[fault.edges, "highway"] = fault.retagged
            if move := fault.displacement:
                shapes[fault.edges] = shapely.transform(shapes[fault.edges], lambda xy, move=move: xy + move(xy))
            if fault.invented:
                # It has the tags of some real road, so that they do not give it away.
                donor = np.random.default_rng(len(more)).choice(np.flatnonzero(self._minor))
                more.append(self.lines.iloc[[donor]].assign(geometry=[fault.invented], invented=True))
        aged = aged.set_geometry(gpd.GeoSeries(shapes, crs=aged.crs))[stays]
        return pd.concat([aged, *(each.set_crs(aged.crs, allow_override=True) for each in more)], ignore_index=True)

    def _draw(self, most: float) -> None:
        shares = {
            self._estate: 0.28,
            self._link: 0.17,
            self._dead_end: 0.06,
            self._closed_road: 0.10,
            self._closed_spur: 0.05,
            self._bend: 0.09,
            self._displaced_quarter: 0.21,
            self._opened_road: 0.04,
        }
        wanted = np.array(list(shares.values()))
        drawn = np.zeros(len(shares))
        taken = np.zeros(len(self.lines), bool)
        self._largest = 0.2 * most * self._lengths[self._open].sum()
        # Each try counts for a little, so that a kind for which the map has no room does not stall the rest.
        tries = self.rng.uniform(0, 100, len(shares))
        while drawn.sum() < 5 * self._largest and tries.sum() < 1e5:
            kind = int(((drawn + tries) / wanted).argmin())
            tries[kind] += 2
            fault = list(shares)[kind]()
            if fault and 0 < fault.metres <= self._largest and not taken[fault.edges].any():
                taken[fault.edges] = True
                drawn[kind] += fault.metres
                self.faults.append(fault)

    def _between(self, least: float, most: float) -> float:
        return float(np.exp(self.rng.uniform(np.log(least), np.log(most))))

    def _any_edge(self, among: np.ndarray) -> int:
        weights = np.minimum(self._lengths, 300) * (among if among.any() else self._open)
        return int(self.rng.choice(len(weights), p=weights / weights.sum()))

    def _missing(self, edges: Ints) -> Fault:
        """Without those edges, and without the roads that only they lead to."""
        stays = self.is_road.copy()
        stays[edges] = False
        part = components(self._ends[stays], len(self._degree))[self._ends[:, 0]]
        small = np.bincount(part, self._lengths * stays)[part] < 600
        touched = np.isin(part, part[stays & np.isin(self._ends, self._ends[edges]).any(axis=1)])
        edges = np.union1d(edges, np.flatnonzero(stays & small & touched & self._open))
        return Fault(edges, self._lengths[edges].sum(), missing=True)

    def _estate(self) -> Fault:
        middle = self._shapes[self._any_edge(self._minor)].centroid
        edges = self._tree.query(middle.buffer(self._between(70, 350)), "contains")
        return self._missing(edges[self._minor[edges]])

    def _street(self, among: np.ndarray, most_edges: int) -> Ints:
        """An edge, and some that carry it straight on."""
        edges = [self._any_edge(among)]
        for _ in range(self.rng.integers(most_edges)):
            meeting = np.setdiff1d(np.flatnonzero(among & np.isin(self._ends, self._ends[edges]).any(axis=1)), edges)
            for other in meeting.tolist():
                joined = shapely.line_merge(shapely.multilinestrings(self._shapes[[*edges, other]]))
                if joined.geom_type == "LineString" and _chord(joined) > 0.93 * joined.length:
                    edges.append(other)
                    break
        return np.array(edges)

    def _link(self) -> Fault:
        through = self._open & (self._degree[self._ends] > 1).all(axis=1)
        return self._missing(self._street(through & (self._minor | (self.rng.random() < 0.3)), 4))

    def _dead_end(self) -> Fault:
        return self._missing(np.array([self._any_edge(self._open & (self._degree[self._ends] == 1).any(axis=1))]))

    def _opened_road(self) -> Fault:
        edges = self._street(self._minor, 3)
        was = self.rng.choice(["construction", "construction", "path", "cycleway", "pedestrian"])
        return Fault(edges, self._lengths[edges].sum(), retagged=str(was))

    def _closed_road(self) -> Fault | None:
        edge = self._any_edge(self._open)
        start = self.rng.choice(shapely.get_coordinates(self._shapes[edge]))
        aim = shapely.points(start + self._between(50, 700) * self._any_heading())
        other = int(self._tree.nearest(aim))
        vertices = shapely.get_coordinates(self._shapes[other])
        end = vertices[shapely.distance(shapely.points(vertices), aim).argmin()]
        return self._invented(start, end, [edge, other]) if self._open[other] else None

    def _closed_spur(self) -> Fault | None:
        edge = self._any_edge(self._open)
        start = self.rng.choice(shapely.get_coordinates(self._shapes[edge]))
        return self._invented(start, start + self._between(25, 300) * self._any_heading(), [edge])

    def _invented(self, start: Floats, end: Floats, hosts: list[int]) -> Fault | None:
        span = end - start
        if np.hypot(*span) < 25:
            return None
        along = np.linspace(0, 1, int(np.hypot(*span) / _STEP) + 3)[:, None]
        bows = self.rng.normal(0, [0.08, 0.03]) * (self.rng.random() < 0.7)
        points = start + along * span + (np.sin(np.pi * along * [1, 2]) @ bows)[:, None] * span[::-1] * [1, -1]
        points[[0, -1]] = start, end
        line = shapely.linestrings(points)
        marks = shapely.points(LinePoints.along(np.array([line]), 2.0).points)
        mark, near = self._tree.query(marks, "dwithin", distance=8)
        on_roads = 2.0 * len(np.unique(mark[self.is_road[near]]))
        if on_roads > 12 * len(hosts) + 0.05 * line.length or not self.imaged.contains(line):
            return None
        return Fault(np.array(hosts), line.length, invented=line)

    def _bend(self) -> Fault | None:
        """A road that was sketched between its junctions."""
        edge = self._any_edge(self._open & (self._lengths > 70))
        line = self._shapes[edge]
        if _chord(line) < 30:
            return None
        first, last = shapely.get_coordinates(line)[[0, -1]]
        aside = (last - first)[::-1] * [1, -1] / _chord(line) * self.rng.choice([-1, 1])
        push = min(self._between(5, 26), line.length / 5) * (aside + 0.4 * self._any_heading())
        ramp = self.rng.uniform(0.15, 0.5)

        def displacement(points: Floats) -> Floats:
            along = shapely.line_locate_point(line, shapely.points(points), normalized=True)
            return _eased(np.minimum(along, 1 - along) / ramp)[:, None] * push

        return Fault(np.array([edge]), line.length, displacement=displacement)

    def _displaced_quarter(self) -> Fault:
        """From one junction to a district, traced from an image that lay shifted and a little turned."""
        middle = shapely.get_coordinates(self._shapes[self._any_edge(self._open)])[0]
        radius = self._between(60, 400)
        push = min(self._between(6, 24), radius / 5) * self._any_heading()
        turn = self.rng.normal(0, 4) / radius
        rim = max(self.rng.uniform(0.15, 0.8) * radius, 3 * np.hypot(*push))

        def displacement(points: Floats) -> Floats:
            offsets = points - middle
            share = _eased((radius - np.hypot(*offsets.T)) / rim)
            return share[:, None] * (push + turn * offsets[:, ::-1] * [1, -1])

        disc = shapely.points(middle).buffer(radius)
        edges = self._tree.query(disc, "intersects")
        metres = shapely.length(shapely.intersection(self._shapes[edges[self.is_road[edges]]], disc)).sum()
        return Fault(edges, 0.7 * metres, displacement=displacement)

    def _any_heading(self) -> Floats:
        angle = self.rng.uniform(0, 2 * np.pi)
        return np.array([np.cos(angle), np.sin(angle)])


def _eased(share: Floats) -> Floats:
    share = np.clip(share, 0, 1)
    return np.asarray(share * share * (3 - 2 * share))


def _chord(line: shapely.LineString) -> float:
    return float(np.hypot(*np.diff(shapely.get_coordinates(line)[[0, -1]], axis=0)[0]))


def _cut_at_junctions(truth: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    lines, feature = line_parts(shapely.force_2d(truth.geometry.to_numpy()))
    points, line = shapely.get_coordinates(lines, return_index=True)
    node = distinct_rows(points.round(2))[1]
    links = np.flatnonzero(np.diff(line) == 0)
    chains = Chains.of(np.column_stack([links, links + 1]), np.bincount(node)[node] > 1)
    edges = shapely.segmentize(chains.lines(points), _STEP)
    cut = truth.iloc[feature[line[chains.ends[:, 0]]]].set_geometry(edges, crs=truth.crs)
    return cut[shapely.length(edges) > 0].reset_index(drop=True)

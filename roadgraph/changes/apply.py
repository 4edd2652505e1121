"""The old map with chosen changes made. Untouched features keep their geometry bit for bit."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats, Ints
from energies.graphs import components
from roadgraph.changes.connectivity import needed_links
from roadgraph.changes.table import ADDED, REMOVED
from roadgraph.lines import line_parts
from roadgraph.maps.placed import precision_of
from roadgraph.maps.read import RoadMap
from roadgraph.topology import distinct_rows

_OWN_COLUMNS = ("change_id", "width_m", "confidence")


@dataclass(frozen=True)
class Applied:
    roads: gpd.GeoDataFrame
    made: gpd.GeoDataFrame
    withheld: gpd.GeoDataFrame
    """The chosen changes that would have left roads cut off."""


def apply_changes(old: RoadMap, changes: gpd.GeoDataFrame, chosen: Bools) -> Applied:
    edit = _Edit(old, changes)
    made = edit.keeping_connected(chosen)
    roads = old.frame.set_geometry(
        gpd.GeoSeries(edit.geometry(made), old.frame.index, old.frame.crs, name=old.frame.active_geometry_name)
    )
    roads = roads[shapely.is_geometry(roads.geometry.to_numpy()) | shapely.is_missing(old.geometry)]
    return Applied(
        _with_additions(roads, changes[made & edit.adds]),
        changes[made],
        changes[chosen & ~made & (edit.adds | edit.removes)],
    )


class _Edit:
    """The old map's segments, and where each change meets them."""

    def __init__(self, old: RoadMap, changes: gpd.GeoDataFrame) -> None:
        self._old = old
        self._precision = precision_of(old)
        self._confidence = changes["confidence"].fillna(0).to_numpy(float)
        self.adds, self.removes = (changes["change"].isin([kind]).to_numpy() for kind in (ADDED, REMOVED))
        self._lines, self._row_of_line = line_parts(old.geometry)
        own, line = shapely.get_coordinates(self._lines, return_index=True)
        parts, change_of_part = line_parts(changes.geometry.to_numpy())
        theirs, part = shapely.get_coordinates(parts, return_index=True)
        first, vertex = distinct_rows(np.round(np.concatenate([own, theirs]) / self._precision))
        self._points = np.concatenate([own, theirs])[first]
        self._segments, self._line_of_segment = _steps(vertex[: len(own)], line)
        self._links, part_of_link = _steps(vertex[len(own) :], part)
        self._change_of_link = change_of_part[part_of_link]
        self._remover = self._removers()
        tips = np.flatnonzero(np.diff(part, prepend=-1) | np.diff(part, append=-1))
        self._tips = np.unique(vertex[len(own) :][tips[self.adds[change_of_part[part[tips]]]]])
        self._joints, self._joined = self._insertions()

    def keeping_connected(self, chosen: Bools) -> Bools:
        made = chosen & (self.adds | self.removes)
        going = (made & self.removes)[self._change_of_link]
        staying = self._graph(made)
        needed = needed_links(staying, self._links[going], self._confidence[self._change_of_link[going]])
        made[self._change_of_link[going][needed]] = False
        stranded = self._rooted(self.adds) & ~self._rooted(made)
        made[self._change_of_link[stranded & self.adds[self._change_of_link]]] = False
        return made

    def geometry(self, made: Bools) -> np.ndarray:
        """For each feature: as it was, with vertices for new roads, without removed stretches, or None."""
        gone = self._gone(made)
        inserted = defaultdict(list)
        used = np.isin(self._joints, self._links[(made & self.adds)[self._change_of_link]])
        for joint, segment in zip(self._joints[used], self._joined[used], strict=True):
            inserted[segment].append(self._points[joint])
        geometry = self._old.geometry.copy()
        for row in np.unique(self._row_of_line[self._line_of_segment[[*np.flatnonzero(gone), *inserted]]]):
            parts = []
            for line in range(*np.searchsorted(self._row_of_line, [row, row + 1])):
                segments = range(*np.searchsorted(self._line_of_segment, [line, line + 1]))
                parts += _rebuilt(self._lines[line], gone[segments], [inserted.get(each, []) for each in segments])
            single = len(parts) == 1 and geometry[row].geom_type == "LineString"
            geometry[row] = parts[0] if single else shapely.multilinestrings(parts) if parts else None
        return geometry

    def _removers(self) -> Ints:
        """For each old segment, the change that removes it, or −1."""
        removal = self.removes[self._change_of_link]
        pairs = np.sort(np.concatenate([self._segments, self._links[removal]]), axis=1)
        first, number = distinct_rows(pairs)
        remover = np.full(len(first), -1)
        remover[number[len(self._segments) :]] = self._change_of_link[removal]
        return remover[number[: len(self._segments)]]

    def _insertions(self) -> tuple[Ints, Ints]:
        """The ends of new roads that lie on an old segment between its vertices, and those segments."""
        tips = np.setdiff1d(self._tips, self._segments)
        tree = shapely.STRtree(shapely.linestrings(self._points[self._segments]))
        found, segment = tree.query(shapely.points(self._points[tips]), "dwithin", distance=self._precision)
        return tips[found], segment

    def _gone(self, made: Bools) -> Bools:
        return np.asarray(np.append(made, False)[self._remover])

    def _graph(self, made: Bools) -> Ints:
        there = ~self._gone(made)
        joints = np.column_stack([self._joints, self._segments[self._joined, 0]])[there[self._joined]]
        return np.concatenate([self._segments[there], joints, self._links[(made & self.adds)[self._change_of_link]]])

    def _rooted(self, made: Bools) -> Bools:
        """For each link of a change, whether it leads to an old road."""
        part = components(self._graph(made), len(self._points))
        return np.isin(part[self._links[:, 0]], part[self._segments[~self._gone(made), 0]])


def _steps(vertex: Ints, line: Ints) -> tuple[Ints, Ints]:
    same = line[:-1] == line[1:]
    return np.column_stack([vertex[:-1], vertex[1:]])[same], line[:-1][same]


def _rebuilt(line: shapely.LineString, gone: Bools, inserted: list[list[Floats]]) -> list[shapely.LineString]:
    coordinates = shapely.get_coordinates(line, include_z=line.has_z)
    stretches: list[list[Floats]] = [[coordinates[0]]]
    for start, end, is_gone, joints in zip(coordinates, coordinates[1:], gone, inserted, strict=False):
        if is_gone:
            stretches.append([end])
            continue
        for joint in sorted(joints, key=lambda joint: float(np.hypot(*(joint - start[:2])))):
            share = np.hypot(*(joint - start[:2])) / np.hypot(*(end - start)[:2])
            stretches[-1].append(np.concatenate([joint, (start + share * (end - start))[2:]]))
        stretches[-1].append(end)
    lines = [shapely.linestrings(stretch) for stretch in stretches if len(stretch) > 1]
    return [each for each in lines if each.length > 0]


def _with_additions(roads: gpd.GeoDataFrame, added: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """New roads have nulls for the old attributes, which therefore take types that can hold one."""
    taken = {str(column).lower() for column in roads}
    prefixes = (f"rf{number if number > 1 else ''}_" for number in count(1))
    prefix = next(each for each in prefixes if not any(each + column in taken for column in _OWN_COLUMNS))
    attributes = pd.DataFrame(roads.drop(columns=roads.active_geometry_name)).reset_index(drop=True)
    for column in attributes.select_dtypes(["integer", "bool"]):
        attributes[column] = attributes[column].convert_dtypes()
    attributes = attributes.reindex(range(len(roads) + len(added)))
    own = pd.DataFrame(added[["id", "width_m", "confidence"]]).set_axis(
        [prefix + column for column in _OWN_COLUMNS], axis=1
    )
    attributes = attributes.join(own.set_axis(range(len(roads), len(attributes))))
    geometry = np.concatenate([roads.geometry.to_numpy(), added.geometry.to_numpy()])
    attributes[roads.active_geometry_name] = gpd.GeoSeries(geometry, crs=roads.crs)
    return gpd.GeoDataFrame(attributes, geometry=roads.active_geometry_name, crs=roads.crs)

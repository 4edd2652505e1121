"""The rows that edits make or alter: their geometry, of the layer's type and dimensions, and where each comes from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph.changes.applying.joining import NewRoad
from roadgraph.changes.applying.old_lines import Ground, OldLines
from roadgraph.changes.applying.polyline import Polyline
from roadgraph.lines import distances_along, single_parts
from roadgraph.maps.geometry_types import GeometryType, line_through


@dataclass(frozen=True)
class Remade:
    geometry: shapely.Geometry
    changes: Sequence[int]
    """Those that made it so, by their rows."""
    source: int | None = None
    """The row of the old map whose attributes it has."""
    shares: Floats = field(default_factory=lambda: np.empty(0))
    """For each vertex, the share of the source's length at which it belongs. They may fall."""
    side: str | None = None
    """Of the source, "left" or "right", if it is one of two carriageways."""
    tags: Mapping[str, str] = field(default_factory=dict)
    """What it is that the source was not, as OpenStreetMap says it."""

    @property
    def is_piece(self) -> bool:
        """Whether it is its source, or a part of that, and not a new road."""
        return self.source is not None and self.side is None


def edited_feature(
    row: int,
    original: shapely.Geometry,
    lines: Mapping[int, Polyline],
    changes: Sequence[int],
    layer: GeometryType,
    ground: Ground,
    splits: bool,
) -> list[Remade]:
    """Return the rows that a feature becomes, given its edited lines by part, the longest first.

    There is none if all of it is removed. There are several if it is cut apart in a layer of single lines, or if the
    map `splits` its roads wherever they end or meet.
    """
    parts = single_parts(np.array([original]))[0]
    starts = np.cumsum([0, *shapely.length(ground.in_metres(parts))])
    is_single = original.geom_type == "LineString"
    groups: list[list[tuple[shapely.Geometry, Floats]]] = [[]]
    for number, part in enumerate(parts):
        if number not in lines:
            along = distances_along(shapely.get_coordinates(part) * ground.scale)[: shapely.get_num_coordinates(part)]
            groups[-1].append((part, starts[number] + along))
            continue
        line = lines[number]
        coordinates = line.coordinates()
        for count, piece in enumerate(line.pieces(line.junctions if splits else ())):
            if count and (splits or (is_single and layer.kind == "LineString")):
                groups.append([])
            groups[-1].append(
                (line_through(coordinates[piece], part.has_z, part.has_m), starts[number] + line.along[piece])
            )

    def geometry_of(own: list[shapely.Geometry]) -> shapely.Geometry:
        if original.geom_type == "GeometryCollection":
            return shapely.geometrycollections(own)
        return own[0] if is_single and len(own) == 1 else shapely.multilinestrings(own)

    rows = [
        Remade(
            geometry_of([part for part, _ in group]),
            changes,
            row,
            np.concatenate([along for _, along in group]) / starts[-1],
        )
        for group in groups
        if not all(part.is_empty for part, _ in group)
    ]
    return sorted(rows, key=lambda each: -each.geometry.length)


def new_road(road: NewRoad, old: OldLines, layer: GeometryType, splits: bool, has_levels: bool) -> Iterator[Remade]:
    """Yield the rows of a new road: one, but that a bridge has its own if the map `has_levels`.

    Its heights run evenly between those of the old roads that it joins, or is nearest to. It has no measures.
    """
    points = road.line.points
    unknown = np.full(len(points), np.nan)
    heights = unknown
    if layer.has_z:
        known = {0.0: _height_near(points[0], old), road.line.along[-1]: _height_near(points[-1], old)}
        for attachment in road.attachments:
            known[road.line.nearest(attachment.point)] = _height(old.polyline(attachment.line), attachment.along)
        heights = np.interp(road.line.along, *zip(*sorted(known.items()), strict=True))
    coordinates = np.column_stack([points, heights, unknown])
    for piece, tags in road.pieces(splits, has_levels):
        line = line_through(coordinates[piece], layer.has_z, layer.has_m)
        geometry = shapely.multilinestrings([line]) if layer.kind == "MultiLineString" else line
        if road.heir_of is None:
            yield Remade(geometry, [road.change], tags=tags)
        else:
            yield Remade(geometry, [road.change], road.heir_of.row, *_place_beside(points[piece], road, old), tags)


def _place_beside(points: Floats, road: NewRoad, old: OldLines) -> tuple[Floats, str]:
    """The shares of the old feature that a carriageway's points lie beside, and on which side."""
    assert road.heir_of is not None
    is_own = old.table["row"].to_numpy() == road.heir_of.row
    feature = shapely.multilinestrings(old.in_metres[is_own])
    places = shapely.points(points * old.ground.scale)
    middle = shapely.linestrings(points * old.ground.scale).interpolate(0.5, normalized=True)
    behind, ahead = shapely.get_coordinates(
        shapely.line_interpolate_point(feature, np.maximum(feature.project(middle) + np.array([-1, 1]), 0))
    )
    is_left = shapely.is_ccw(shapely.linearrings([behind, ahead, middle.coords[0]]))
    return shapely.line_locate_point(feature, places, normalized=True), "left" if is_left else "right"


def _height_near(point: Floats, old: OldLines) -> float:
    nearest = old.tree.query_nearest(shapely.points(point * old.ground.scale))
    if not len(nearest):
        return 0.0
    line = old.polyline(old.ids[nearest.min()])
    return _height(line, line.nearest(point))


def _height(line: Polyline, along: float) -> float:
    return float(np.nan_to_num(np.interp(along, line.along, line.coordinates()[:, 2])))

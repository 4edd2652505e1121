"""The geometry of edited features and of new roads, of the type and dimensions that the layer has."""

import numpy as np
import shapely

from energies.arrays import Floats
from roadgraph.changes.applying.joining import NewRoad
from roadgraph.changes.applying.old_lines import OldLines
from roadgraph.changes.applying.polyline import Polyline
from roadgraph.lines import single_parts
from roadgraph.maps.geometry_types import GeometryType, line_through


def edited_feature(
    original: shapely.Geometry, lines: dict[int, Polyline], layer: GeometryType
) -> list[shapely.Geometry]:
    """Return the geometry of each row that the feature becomes, given its edited lines by part.

    There is none if all of it is removed. There are several, longest first, if it is cut apart in a layer of single
    lines.
    """
    parts = []
    for number, part in enumerate(single_parts(np.array([original]))[0]):
        if number not in lines:
            parts.append(part)
            continue
        coordinates = lines[number].coordinates()
        parts += [line_through(coordinates[piece], part.has_z, part.has_m) for piece in lines[number].pieces()]
    if all(part.is_empty for part in parts):
        return []
    if original.geom_type == "GeometryCollection":
        return [shapely.geometrycollections(parts)]
    if original.geom_type == "LineString" and (len(parts) == 1 or layer.kind == "LineString"):
        return sorted(parts, key=lambda part: -part.length)
    return [shapely.multilinestrings(parts)]


def new_road(road: NewRoad, old: OldLines, layer: GeometryType) -> shapely.Geometry:
    """Its heights run evenly between those of the old roads that it joins, or is nearest to. It has no measures."""
    points = road.line.points
    unknown = np.full(len(points), np.nan)
    heights = unknown
    if layer.has_z:
        known = {0.0: _height_near(points[0], old), road.line.along[-1]: _height_near(points[-1], old)}
        for attachment in road.attachments:
            known[road.line.nearest(attachment.point)] = _height(old.polyline(attachment.line), attachment.along)
        heights = np.interp(road.line.along, *zip(*sorted(known.items()), strict=True))
    line = line_through(np.column_stack([points, heights, unknown]), layer.has_z, layer.has_m)
    return shapely.multilinestrings([line]) if layer.kind == "MultiLineString" else line


def _height_near(point: Floats, old: OldLines) -> float:
    nearest = old.tree.query_nearest(shapely.points(point * old.ground.scale))
    if not len(nearest):
        return 0.0
    line = old.polyline(old.ids[nearest.min()])
    return _height(line, line.nearest(point))


def _height(line: Polyline, along: float) -> float:
    return float(np.nan_to_num(np.interp(along, line.along, line.coordinates()[:, 2])))

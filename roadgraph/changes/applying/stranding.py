"""Finding the removals that would cut other roads off."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats, Ints
from energies.graphs import components
from roadgraph.changes.applying.joining import NewRoad
from roadgraph.changes.applying.old_lines import ON_LINE_M, TOLERANCE_M, TOUCHING_M, OldLines, Stretch
from roadgraph.changes.applying.polyline import SAME_PLACE_M
from roadgraph.changes.connectivity import needed_links, trapping_links
from roadgraph.maps.features import FeatureStore
from roadgraph.topology import distinct_rows

SEARCH_RADII_M = (200.0, 1_000.0, 5_000.0, 25_000.0)
"""How far from a removal a way round is sought. The search widens only for those that have none yet."""
# A side of the map's extent is where it was cut out of a larger one if this many roads stop this near it.
_CUT_OFF_ROADS = 4
_AT_EDGE_M = 3.0
_ELSEWHERE = -1


@dataclass(frozen=True)
class Removal:
    change: int
    """Its row in the changes."""
    geometry: shapely.Geometry
    confidence: float
    stretches: list[Stretch]

    @classmethod
    def along(
        cls, change: int, lines: Sequence[shapely.LineString], feature: str, confidence: float, old: OldLines
    ) -> "Removal | None":
        """Return None unless all the `lines` follow old roads."""
        found = [
            old.followed_by(line, feature, ON_LINE_M) or old.followed_by(line, feature, TOLERANCE_M) for line in lines
        ]
        if not (found and all(found)):
            return None
        return cls(change, shapely.multilinestrings(lines), confidence, [stretch for each in found for stretch in each])


def stranding_removals(
    removals: list[Removal],
    added: list[NewRoad],
    old: OldLines,
    features: FeatureStore,
    elsewhere: Callable[[np.ndarray], pd.DataFrame] | None,
) -> set[int]:
    """Return the changes that must not be made, so that roads which were connected still are, one-way ones too.

    Where one of several must stay, it is the least confident. `old` holds the lines within the first search radius.
    Roads that stop where the map was cut out of a larger one count as joined beyond that edge.
    `elsewhere` gives the removals in some boxes that are not these, but will be made as well.
    """
    geometry = np.array([removal.geometry for removal in removals], object)
    extent = np.array([np.nanmin(features.bounds[:, :2], axis=0), np.nanmax(features.bounds[:, 2:], axis=0)])

    def judged(old: OldLines) -> list[Ints]:
        others = [
            Removal.along(_ELSEWHERE, shapely.get_parts(row.geometry), row.feature, row.confidence, old)
            for row in (elsewhere(old.boxes).itertuples() if elsewhere else ())
        ]
        found = _needed([*removals, *filter(None, others)], added, old, extent)
        return [each[each < len(removals)] for each in found]

    needed, unsure = judged(old)
    for radius in SEARCH_RADII_M[1:]:
        if len(unsure):
            old = OldLines.read(features, np.append(old.boxes, old.ground.boxes(geometry[unsure], radius)), old.ground)
            needed, unsure = judged(old)
    return {removals[each].change for each in needed}


def _needed(removals: list[Removal], added: list[NewRoad], old: OldLines, extent: Floats) -> tuple[Ints, Ints]:
    """The removals that must stay as far as `old` shows, and those of them that more of the map might free."""
    stops = _stops(removals, added, old)
    follows = np.diff(stops["line"]) == 0
    line = stops["line"].to_numpy()[1:][follows]
    ends = np.column_stack([stops["node"][:-1], stops["node"][1:]])[follows]
    along = np.column_stack([stops["along"][:-1], stops["along"][1:]])[follows]
    # Stops that nearly coincide are one junction, and not a road that could be stranded.
    is_road = along[:, 1] - along[:, 0] > TOUCHING_M
    junction = components(ends[~is_road], stops["node"].max() + 1)
    links = junction[ends[is_road]]
    line = line[is_road]
    middle = along[is_road].mean(axis=1)

    remover = np.full(len(links), -1)
    for number, removal in enumerate(removals):
        for stretch in removal.stretches:
            index = old.index_of[stretch.line]
            own = slice(*np.searchsorted(line, [index, index + 1]))
            remover[own][(middle[own] > stretch.start) & (middle[own] < stretch.end)] = number
    leaving = remover >= 0
    confidence = np.array([removal.confidence for removal in removals])
    outside = junction.max() + 1
    tips = np.intersect1d(np.flatnonzero(np.bincount(links.ravel()) == 1), links[~leaving])
    # Beyond what was read, a road only seems to stop.
    places = shapely.points(stops[["x", "y"]].to_numpy() / old.ground.scale)
    tips = np.intersect1d(tips, junction[stops["node"].iloc[shapely.STRtree(old.boxes).query(places, "within")[0]]])
    at_sides = np.abs(stops[["x", "y"]].to_numpy()[:, None] - extent * old.ground.scale).reshape(-1, 4) <= _AT_EDGE_M
    tips_by_side = [np.intersect1d(tips, junction[stops["node"][chosen]]) for chosen in at_sides.T]
    cut_off = np.concatenate([tips[:0], *(each for each in tips_by_side if len(each) >= _CUT_OFF_ROADS)])
    staying = np.concatenate([links[~leaving], np.column_stack([cut_off, np.full(len(cut_off), outside)])])
    needed = needed_links(staying, links[leaving], confidence[remover[leaving]])
    oneway = np.append(old.table["oneway"], np.zeros(len(added), int))[line]
    going = leaving & ~np.isin(remover, remover[leaving][needed])
    trapping = np.unique(remover[trapping_links(links, oneway, going, confidence[remover])])
    if not needed.any():
        return trapping, trapping

    part = components(staying, outside + 1)
    goes_on = np.isin(np.arange(part.max() + 1), part[np.concatenate(tips_by_side)])
    goes_on[part[links[~leaving & ~_wholly_read(old, len(added))[line], 0]]] = True
    # A part that lies wholly within what was read has no other way out, however far one looks.
    closed = np.isin(np.arange(len(goes_on)), part[links[~leaving]]) & ~goes_on
    unsure = needed & ~closed[part[links[leaving]]].any(axis=1)
    return np.union1d(remover[leaving][needed], trapping), np.union1d(remover[leaving][unsure], trapping)


def _wholly_read(old: OldLines, added: int) -> Bools:
    """For each old line and then each new one, whether all the lines that meet it were read."""
    inside = np.arange(len(old.ids) + added) >= len(old.ids)
    inside[shapely.STRtree(old.boxes).query(old.table["geometry"].to_numpy(), "within")[0]] = True
    return inside


def _stops(removals: list[Removal], added: list[NewRoad], old: OldLines) -> pd.DataFrame:
    """The places at which roads end, meet or are cut, in order along each line. New lines follow the old ones."""
    lines = np.array([*_only(old.in_metres, old.is_road), *(road.line.in_metres for road in added)], object)
    points, line = shapely.get_coordinates(lines, return_index=True)
    travelled = np.cumsum(np.hypot(*np.diff(points, axis=0, prepend=points[:1]).T))
    is_end = (np.diff(line, prepend=-1) != 0) | (np.diff(line, append=-1) != 0)
    stops = [(line, travelled - travelled[np.searchsorted(line, line)], points)]

    def stops_at(line: Ints, points: Floats) -> tuple[Ints, Floats, Floats]:
        return line, shapely.line_locate_point(lines[line], shapely.points(points)), points

    # Many maps let roads end on others, or cross them, with no vertex in common.
    tips = points[is_end & (line < len(old.ids))]
    tip, other = old.tree.query(shapely.points(tips), "dwithin", distance=TOUCHING_M)
    on_ground = old.is_road & ~(old.table["bridge"] | old.table["covered"]).to_numpy()
    stops.append(stops_at(other[on_ground[other]], tips[tip[on_ground[other]]]))
    pairs = old.tree.query(_only(old.in_metres, old.takes_side_roads), "crosses")
    pairs = pairs[:, (pairs[0] < pairs[1]) & old.takes_side_roads[pairs[1]]]
    crossings, pair = shapely.get_coordinates(shapely.intersection(*old.in_metres[pairs]), return_index=True)
    stops += [stops_at(each[pair], crossings) for each in pairs]

    for attachment in (each for road in added for each in road.attachments if old.is_road[old.index_of[each.line]]):
        stops.append(
            (
                np.array([old.index_of[attachment.line]]),
                np.array([attachment.along]),
                attachment.point[None] * old.ground.scale,
            )
        )
    stretches = [stretch for removal in removals for stretch in removal.stretches]
    cut = np.repeat([old.index_of[stretch.line] for stretch in stretches], 2)
    cuts = np.ravel([(stretch.start, stretch.end) for stretch in stretches])
    stops.append((cut, cuts, shapely.get_coordinates(shapely.line_interpolate_point(lines[cut], cuts))))

    line, along, points = map(np.concatenate, zip(*stops, strict=True))
    node = distinct_rows(np.round(points / SAME_PLACE_M))[1]
    matters = np.bincount(node)[node] > 1
    matters[: len(is_end)] |= is_end
    matters[len(is_end) :] = True
    table = pd.DataFrame({"line": line, "along": along, "node": node, "x": points[:, 0], "y": points[:, 1]})
    return table[matters].sort_values(["line", "along"])


def _only(lines: np.ndarray, wanted: Bools) -> np.ndarray:
    """The lines with None for the others, so that each keeps its index."""
    lines = lines.copy()
    lines[~wanted] = None
    return lines

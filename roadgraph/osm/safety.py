"""The changes that OpenStreetMap cannot take without a mapper, as they would break something else."""

from collections import defaultdict

import numpy as np
import shapely

from roadgraph.changes.applying.edits import Edits
from roadgraph.changes.applying.old_lines import ON_LINE_M, LineId, Stretch
from roadgraph.osm.draft import MOST_NODES
from roadgraph.osm.objects import Surroundings
from tiler.crs import LONGITUDE_LATITUDE, moved


def way_of(edits: Edits, line: LineId) -> int:
    """Return the id of the way that the line was read from."""
    return int(edits.old.key_of(line))


def touched_ways(edits: Edits) -> set[int]:
    """Return the ways that are edited, or that a new road joins."""
    joined = (attachment.line for road in edits.new_roads for attachment in road.attachments)
    acted_on = (stretch.line for stretches in edits.stretches.values() for stretch in stretches)
    return {way_of(edits, line) for line in (*edits.lines, *joined, *acted_on)}


def unsafe_changes(edits: Edits, removals: list[int], source: Surroundings) -> dict[int, str]:
    """Return what each would break, such as "way 7 is in relation 3", by its row in the changes."""
    causes: dict[int, str] = {}
    for line, changes in edits.edited_by(counts_junctions=False).items():
        way, polyline = source.ways[way_of(edits, line)], edits.old.polyline(line)
        relations = source.relations.get(("w", way.id), [])
        if areas := source.areas.intersection(relations):
            causes |= dict.fromkeys(polyline.moved_by, f"way {way.id} is a side of the area in relation {min(areas)}")
        elif "boundary" in way.tags:
            causes |= dict.fromkeys(polyline.moved_by, f"way {way.id} is a boundary too")
        if relations and len(way.nodes) + len(polyline.points) - len(polyline.original_points) > MOST_NODES:
            causes |= dict.fromkeys(changes, f"way {way.id} would be too long, and is in relation {relations[0]}")
    return causes | _unsafe_removals(edits, removals, source)


def buildings_met(edits: Edits, crs: str, source: Surroundings) -> dict[int, int]:
    """Return a building's way for each change whose new road runs into one, by its row in the changes."""
    buildings = {number: line for number, line in source.crossable.items() if "building" in source.ways[number].tags}
    met = {}
    for road in edits.new_roads:
        line = shapely.linestrings(moved(road.line.points, crs, LONGITUDE_LATITUDE))
        if crossed := [number for number, outline in buildings.items() if line.crosses(outline)]:
            met[road.change] = crossed[0]
    return met


def _unsafe_removals(edits: Edits, removals: list[int], source: Surroundings) -> dict[int, str]:
    leaving = defaultdict(set)
    for row in removals:
        for stretch in edits.stretches[row]:
            for node in _nodes_left(edits, stretch, source):
                leaving[node].add(way_of(edits, stretch.line))
    # Whether these stay connected has been checked. Paths, and the roads that --where left out, were never read.
    checked = {int(key) for key in edits.old.table["key"][edits.old.is_road]}

    def broken_by(stretch: Stretch) -> str | None:
        way = source.ways[way_of(edits, stretch.line)]
        if relations := source.relations.get(("w", way.id)):
            return f"way {way.id} is in relation {relations[0]}"
        if not all(node in source.nodes for node in way.nodes):
            return f"way {way.id} goes on outside the extract"
        for node in _nodes_left(edits, stretch, source):
            staying = {each for each in source.ways_at[node] - leaving[node] if "highway" in source.ways[each].tags}
            if staying & checked:
                continue
            if staying:
                return f"way {min(staying)} leads to way {way.id}"
            if relations := source.relations.get(("n", node)):
                return f"node {node} of way {way.id} is in relation {relations[0]}"
        return None

    causes = {row: next(filter(None, map(broken_by, edits.stretches[row])), None) for row in removals}
    return {row: cause for row, cause in causes.items() if cause}


def _nodes_left(edits: Edits, stretch: Stretch, source: Surroundings) -> list[int]:
    """The nodes that the way no longer has once the stretch is gone."""
    way = source.ways[way_of(edits, stretch.line)]
    along = edits.old.polyline(stretch.line).original_along
    start = stretch.start + ON_LINE_M if stretch.start > ON_LINE_M else -np.inf
    end = stretch.end - ON_LINE_M if stretch.end < along[-1] - ON_LINE_M else np.inf
    nodes = way.nodes[source.spans(way)[stretch.line.part]]
    return [node for node, place in zip(nodes, along, strict=True) if start < place < end]

"""A challenge for MapRoulette: one task on each line, for each group of changes that touch."""

import base64
import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import shapely

from energies.graphs import components
from roadgraph.changes.applying import Applied
from roadgraph.changes.applying.old_lines import TOUCHING_M
from roadgraph.changes.table import ADDED, MOVED, REBUILT, RECLASSED, REMOVED
from roadgraph.osm.export import OsmExport
from roadgraph.osm.safety import way_of
from tiler.crs import LONGITUDE_LATITUDE

_RECORD_SEPARATOR = "\x1e"
_SHOWN = ("id", "change", "confidence", "length_m", "width_m", "reason", "name", "rf_class", "form", "crossing")
_INSTRUCTIONS = {
    ADDED: "If the imagery shows this road, add it and give it its class.",
    REMOVED: "If the imagery shows that this road has gone, delete it.",
    MOVED: "If the imagery shows the road along this line, move it there.",
    RECLASSED: "If the imagery shows that this is now a road, give it its class.",
    REBUILT: "If the imagery shows that the road has been rebuilt like this, replace it, and keep its tags.",
}


def task_lines(export: OsmExport) -> Iterator[str]:
    """Yield each task as line-by-line GeoJSON, most confident first. One from an extract has its osmChange."""
    applied = export.applied
    shown = applied.changes.to_crs(LONGITUDE_LATITUDE)
    properties = json.loads(shown[[name for name in _SHOWN if name in shown]].to_json(orient="records"))
    geometry = shapely.transform(shown.geometry.to_numpy(), lambda points: points.round(7))
    for rows in connected_groups(applied):
        features = []
        for row in rows:
            own = {name: value for name, value in properties[row].items() if value is not None} | _advice(export, row)
            features.append({"type": "Feature", "properties": own, "geometry": shapely.geometry.mapping(geometry[row])})
        task: dict[str, Any] = {"type": "FeatureCollection", "features": features}
        if export.source and not export.unsafe.keys() >= set(rows):
            content = base64.b64encode(export.osm_change(rows)).decode()
            task["cooperativeWork"] = {
                "meta": {"version": 2, "type": 2},
                "file": {"type": "xml", "format": "osc", "encoding": "base64", "content": content},
            }
        yield _RECORD_SEPARATOR + json.dumps(task) + "\n"


def connected_groups(applied: Applied) -> list[list[int]]:
    """Return the rows of the changes that were made, in groups that touch, before or after they are made."""
    edits = applied.edits
    made = np.flatnonzero(edits.made)
    owners = made.tolist()
    shapes = list(edits.old.ground.in_metres(applied.changes.geometry.to_numpy()[made]))
    for road in edits.new_roads:
        owners.append(road.change)
        shapes.append(road.line.in_metres)
    for row, stretches in edits.stretches.items():
        owners += [row] * len(stretches)
        shapes += map(edits.old.course_of, stretches)
    if not owners:
        return []
    pairs = shapely.STRtree(shapes).query(shapes, "dwithin", distance=TOUCHING_M)
    part = components(np.array(owners)[pairs].T, len(edits.made))
    groups: dict[int, list[int]] = {}
    for row in made.tolist():
        groups.setdefault(part[row], []).append(row)
    return list(groups.values())


def _advice(export: OsmExport, row: int) -> dict[str, str]:
    edits = export.applied.edits
    advice = {"instruction": _INSTRUCTIONS[export.applied.changes["change"].iat[row]]}
    if row in export.unsafe:
        advice["instruction"] += f" The ready edit leaves this to you, as {export.unsafe[row]}."
    if export.source and row in edits.stretches:
        advice["osm_ways"] = ",".join(sorted({str(way_of(edits, each.line)) for each in edits.stretches[row]}))
    return advice

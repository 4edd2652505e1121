"""The changes of a run as the page shows them."""

from collections.abc import Iterable, Sequence
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from roadfield.review.layer import GEOMETRY, IN_A_GIS, ChangesLayer, Row, version_of
from roadfield.review.lines import Placement
from roadgraph.changes.table import ticks
from roadgraph.databases.geopackage import wkb_of
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.formats import values
from roadgraph.maps.tags import road_tags

_TICKS = ("accept", "suggested", "reviewed", "check_in_field", "check_crossing", "ground_changed")
_SHOWN = (
    *("id", "change", "confidence", "length_m", "width_m", "reason", "name", "feature", "rf_class", "detour_m"),
    *("group", "form", "crossing", "loose_ends", "review_note", "reviewed_by"),
)
_LONGEST_VALUE = 200


def frame_of(rows: Sequence[Row], crs: str) -> gpd.GeoDataFrame:
    """Return rows of the layer as `apply` takes them."""
    table = pd.DataFrame(rows, dtype=object)
    table = table.reindex(columns=dict.fromkeys([*table, "id", "change", "confidence", "accept", "width_m", GEOMETRY]))
    shapes = shapely.from_wkb(np.array([wkb_of(blob) for blob in table.pop(GEOMETRY)], object), on_invalid="ignore")
    return gpd.GeoDataFrame(table, geometry=shapes, crs=crs)


class OldAttributes:
    """What the map says of the roads that the changes are about."""

    def __init__(self, features: FeatureStore | None, keys: Iterable[str | None]) -> None:
        self.by_key: dict[str, dict[str, str]] = {}
        self.class_by_key: dict[str, str | None] = {}
        self.classes: set[str] = set()
        """Those of the roads around them, to choose from."""
        wanted = set(keys)
        for batch in features or ():
            if not len(own := np.flatnonzero([key in wanted for key in batch.keys])) and self.classes:
                continue
            tags = road_tags(batch.attributes)
            self.classes |= {name for name in tags.road_class[tags.is_road] if name}
            table = batch.take(own).attributes
            texts = {field.name: values.as_text(field, table[field.name]).to_pylist() for field in table.schema}
            for number, row in enumerate(own.tolist()):
                present = ((name, column[number]) for name, column in texts.items() if column[number])
                self.by_key[batch.keys[row]] = {name: text[:_LONGEST_VALUE] for name, text in present}
                self.class_by_key[batch.keys[row]] = tags.road_class[row]


def shown(layer: ChangesLayer, fids: Sequence[int], placement: Placement, old: OldAttributes) -> list[dict[str, Any]]:
    """Return each change as plain values, with its `lines`, and the `old_lines` that it replaces, in the image."""
    rows = [layer.rows[fid] for fid in fids]
    frame = frame_of(rows, layer.crs)
    old_courses = shapely.from_wkt(np.array([row.get("old_wkt") or None for row in rows], object), on_invalid="ignore")
    lines, old_lines = (
        placement.polylines(placement.in_pixels(each)) for each in (frame.geometry.to_numpy(), old_courses)
    )
    ticked = {name: ticks(frame, name).tolist() for name in _TICKS}
    return [
        {name: None if isinstance(value := row.get(name), bytes) else value for name in _SHOWN}
        | {name: column[number] for name, column in ticked.items()}
        | {"fid": fid, "version": version_of(row), "lines": lines[number], "old_lines": old_lines[number]}
        | {
            "old": old.by_key.get(row.get("feature") or "", {}),
            "old_class": old.class_by_key.get(row.get("feature") or ""),
        }
        | {"group": row.get("group") or f"row {fid}"}
        | ({"reviewed_by": IN_A_GIS} if fid in layer.edited_elsewhere else {})
        for number, (fid, row) in enumerate(zip(fids, rows, strict=True))
    ]

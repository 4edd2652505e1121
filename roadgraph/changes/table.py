"""The `changes` layer: one row for each thing that a person can accept or reject."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools
from energies.graphs import components
from roadgraph.graph.tables import with_geometry
from roadgraph.topology import distinct_rows
from tiler.crs import reprojected
from tiler.grid import Grid

ADDED = "added"
REMOVED = "removed"
MOVED = "moved"
UNVERIFIED = "unverified"
KINDS = (ADDED, REMOVED, MOVED, UNVERIFIED)

_TEXT = ["change", "reason", "name", "feature", "edges", "needs", "rf_class", "old_wkt"]
_COLUMNS = [
    *("id", "change", "confidence", "accept", "length_m", "width_m", "reason", "name"),
    *("suggested", "reviewed", "feature", "edges", "needs", "group", "detour_m", "rf_class", "old_wkt"),
]


class Change(NamedTuple):
    geometry: shapely.LineString
    """In the map's CRS."""
    pixels: shapely.LineString
    """Where the image shows it."""
    change: str
    confidence: float
    suggested: bool
    reason: str
    edges: str
    """Its edges' ids, with commas between them."""
    needs: str = ""
    """The same for the edges whose changes it needs. `change_table` puts those changes' ids in their place."""
    detour_m: float = 0.0
    width_m: float = np.nan
    name: str | None = None
    feature: str | None = None
    rf_class: str | None = None
    old_wkt: str | None = None


def as_rows(changes: Sequence[Change], crs: str) -> gpd.GeoDataFrame:
    """Return the changes of one partition as a frame to store."""
    types = dict.fromkeys(_TEXT, "string") | dict.fromkeys(["confidence", "detour_m", "width_m"], float)
    frame = pd.DataFrame(changes, columns=list(Change._fields)).astype(types | {"suggested": bool})
    return with_geometry(frame, crs)


def change_table(rows: gpd.GeoDataFrame, grid: Grid) -> gpd.GeoDataFrame:
    """Return the layer for the rows of all partitions, most confident first, and still with their `pixels`.

    An id depends on its change's kind and place alone, so a rerun keeps it.
    """
    rows = rows.sort_values(["edges", "change"], kind="stable", ignore_index=True)
    metric = reprojected(rows.geometry.to_numpy(), rows.crs.to_wkt(), grid.crs)
    ids = pd.Series([identify(kind, line) for kind, line in zip(rows["change"], metric, strict=True)], dtype="str")
    repeat = ids.groupby(ids).cumcount()
    rows = rows.assign(
        id=ids.where(repeat == 0, ids + "-" + repeat.astype("str")),
        confidence=rows["confidence"].round(4),
        accept=rows["suggested"],
        reviewed=False,
        length_m=np.round(shapely.length(metric), 1),
        detour_m=rows["detour_m"].round(),
    )
    rows = rows[rows["length_m"] > 0].sort_values(["confidence", "id"], ascending=[False, True], ignore_index=True)
    rows = rows.assign(needs=_needed_changes(rows), group=_groups(rows))
    return rows[[*_COLUMNS, "geometry", "pixels"]].astype(dict.fromkeys(["change", "reason", "needs", "edges"], "str"))


def rejected(changes: pd.DataFrame) -> Bools:
    """Return which rows of a `changes` layer a person has rejected, and not merely left as they were offered."""

    def ticks(column: str) -> Bools:
        return np.asarray(changes[column].astype("boolean").fillna(False), bool)

    # Format 1 offered every change ticked.
    looked_at = ticks("suggested") | ticks("reviewed") if "suggested" in changes else True
    return np.asarray(~ticks("accept") & looked_at)


def identify(kind: str, line: shapely.LineString) -> str:
    """Return the id of a change whose `line` is in the working grid's CRS."""
    metres = np.round(shapely.get_coordinates(shapely.normalize(line))).astype("<i8")
    return f"{kind[0]}-{hashlib.sha256(metres.tobytes()).hexdigest()[:10]}"


def _needed_changes(rows: pd.DataFrame) -> list[str]:
    offered = rows[rows["change"].isin([ADDED, MOVED])]
    change_of_edge = dict(zip(offered["edges"], offered["id"], strict=True))
    return [
        ",".join(sorted({change_of_edge[edge] for edge in needs.split(",") if edge in change_of_edge}))
        for needs in rows["needs"]
    ]


def _groups(rows: gpd.GeoDataFrame) -> pd.Series:
    """Changes of one kind that share an end are a group, which is named for the first of them."""
    ends = [shapely.get_coordinates(shapely.get_point(rows.geometry.to_numpy(), side)) for side in (0, -1)]
    kinds = np.tile(rows["change"].map(KINDS.index).to_numpy(float), 2)
    places = distinct_rows(np.column_stack([np.concatenate(ends), kinds]))[1].reshape(2, -1).T
    group = components(places, 2 * len(rows))[places[:, 0]]
    return "g" + rows["id"].groupby(group).transform("min").str[1:]

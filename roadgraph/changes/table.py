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
from roadgraph.graph.tables import GEOMETRY, Table, hashed
from roadgraph.topology import distinct_rows
from tiler.crs import reprojected
from tiler.grid import Grid

ADDED = "added"
REMOVED = "removed"
MOVED = "moved"
RECLASSED = "reclassed"
UNVERIFIED = "unverified"
REBUILT = "rebuilt"
KINDS = (ADDED, REMOVED, MOVED, UNVERIFIED, RECLASSED, REBUILT)
DECIDABLE = tuple(kind for kind in KINDS if kind != UNVERIFIED)
OFFERED = (ADDED, MOVED, RECLASSED, REBUILT)
"""The kinds that leave a road, on which a new one may end."""

# The field `form` of a rebuilt road.
ROUNDABOUT, CARRIAGEWAYS, REALIGNED = "roundabout", "carriageways", "realigned"
# The field `crossing` of a new road.
CROSSINGS = LEVEL, OVER, UNDER = "level", "over", "under"
# The field `loose_ends` of a new road, with the ends that each value means.
LOOSE_ENDS = {"start": (0,), "end": (-1,), "both": (0, -1)}
TICKED_WORDS = ("true", "t", "yes", "y", "1", "1.0")

CHANGES = Table(
    "changes",
    {"id": "str", "change": "str", "confidence": "float64", "accept": "bool", "length_m": "float64"}
    | {"width_m": "float64", "reason": "str", "name": "string", "suggested": "bool", "reviewed": "bool"}
    | {"feature": "string", "edges": "str", "needs": "str", "group": "str", "detour_m": "float64"}
    | {"rf_class": "string", "old_wkt": "string", "form": "string", "ground_changed": "boolean"}
    | {"crossing": "string", "check_crossing": "bool", "span_wkt": "string", "loose_ends": "string"}
    | {"check_in_field": "bool", "review_note": "string", "reviewed_by": "string"}
    | {"geometry": GEOMETRY, "pixels": GEOMETRY},
)


class Change(NamedTuple):
    geometry: shapely.Geometry
    """In the map's CRS. Only a move, a rebuilt road and what a roundabout replaces may have several lines."""
    pixels: shapely.Geometry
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
    form: str | None = None
    crossing: str | None = None
    check_crossing: bool = False
    span_wkt: str | None = None
    """The stretches that `crossing` is about: those that are a bridge, if it is `OVER`."""
    ground_changed: bool | None = None
    """Since the earlier image. None if there is none, or if either date cannot see."""


FOUND = Table("found", {"id": "int64"} | {name: CHANGES.columns[name] for name in Change._fields})
"""The changes as the partitions find them."""


def as_rows(changes: Sequence[Change]) -> pd.DataFrame:
    """Return the changes of one partition as rows of `FOUND`."""
    rows = pd.DataFrame(changes, columns=list(Change._fields))
    places = shapely.bounds(rows["pixels"].to_numpy()).round(2).T
    return FOUND.frame(rows.assign(id=hashed(rows["change"].to_numpy(), rows["edges"].to_numpy(), *places)))


def change_table(rows: pd.DataFrame, crs: str, grid: Grid) -> gpd.GeoDataFrame:
    """Return the layer for the rows of all partitions, most confident first, and still with their `pixels`.

    An id depends on its change's kind and place alone, so a rerun keeps it.
    """
    rows = rows.sort_values(["edges", "change", "id"], kind="stable", ignore_index=True)
    metric = reprojected(rows["geometry"].to_numpy(), crs, grid.crs)
    ids = pd.Series([identify(kind, line) for kind, line in zip(rows["change"], metric, strict=True)], dtype="str")
    repeat = ids.groupby(ids).cumcount()
    rows = rows.assign(
        id=ids.where(repeat == 0, ids + "-" + repeat.astype("str")),
        confidence=rows["confidence"].round(4),
        accept=rows["suggested"],
        reviewed=False,
        check_in_field=False,
        **dict.fromkeys(["loose_ends", "review_note", "reviewed_by"]),
        length_m=np.round(shapely.length(metric), 1),
        detour_m=rows["detour_m"].round(),
    )
    rows = most_confident_first(rows[rows["length_m"] > 0])
    rows = rows.assign(needs=_needed_changes(rows), group=_groups(rows))
    rows = CHANGES.frame(rows)
    return gpd.GeoDataFrame(rows, geometry=gpd.GeoSeries(rows["geometry"].to_numpy(), crs=crs))


def most_confident_first(changes: pd.DataFrame) -> pd.DataFrame:
    return changes.sort_values(["confidence", "id"], ascending=[False, True], ignore_index=True)


def ticks(changes: pd.DataFrame, field: str) -> Bools:
    """Return which rows have a tick in a field. A GIS that saves the layer anew may make it a number or a text."""
    if field not in changes:
        # Format 1 offered every change ticked, and had no review.
        return np.asarray(changes["change"] != UNVERIFIED) & (field == "suggested")
    return np.asarray(changes[field].astype("string").str.strip().str.lower().isin(TICKED_WORDS), bool)


def accepted(changes: pd.DataFrame) -> Bools:
    """Return which rows of a `changes` layer a person has accepted, and not merely left as they were offered."""
    return ticks(changes, "accept") & (~ticks(changes, "suggested") | ticks(changes, "reviewed"))


def rejected(changes: pd.DataFrame) -> Bools:
    """Return which rows a person has rejected, and neither left as they were offered nor sent to be checked."""
    is_decided = (ticks(changes, "suggested") | ticks(changes, "reviewed")) & ~ticks(changes, "check_in_field")
    return ~ticks(changes, "accept") & is_decided


def within(changes: gpd.GeoDataFrame, area: shapely.Geometry) -> Bools:
    """Return which rows of a `changes` layer touch an area, or are needed by one that does."""
    chosen = np.asarray(shapely.intersects(changes.geometry.to_numpy(), area))
    needs = changes.reindex(columns=["needs"])["needs"].astype("string").fillna("")
    while (more := changes["id"].isin(",".join(needs[chosen]).split(",")).to_numpy(bool) & ~chosen).any():
        chosen |= more
    return chosen


def identify(kind: str, line: shapely.Geometry) -> str:
    """Return the id of a change whose `line` is in the working grid's CRS."""
    metres = np.round(shapely.get_coordinates(shapely.normalize(line))).astype("<i8")
    # Three kinds start with an r.
    initial = {RECLASSED: "c", REBUILT: "b"}.get(kind, kind[0])
    return f"{initial}-{hashlib.sha256(metres.tobytes()).hexdigest()[:10]}"


def _needed_changes(rows: pd.DataFrame) -> list[str]:
    offered = rows[rows["change"].isin(OFFERED)]
    change_of_edge = {edge: row.id for row in offered.itertuples() for edge in row.edges.split(",")}
    return [
        ",".join(sorted({change_of_edge[edge] for edge in needs.split(",") if edge in change_of_edge} - {own}))
        for own, needs in zip(rows["id"], rows["needs"], strict=True)
    ]


def _groups(rows: pd.DataFrame) -> pd.Series:
    """Changes of one kind that share an end are a group, which is named for the first of them."""
    lines, row = shapely.get_parts(rows["geometry"].to_numpy(copy=True), return_index=True)
    ends = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    row = np.repeat(row, 2)
    places = distinct_rows(np.column_stack([ends, rows["change"].map(KINDS.index).to_numpy(float)[row]]))[1]
    group = components(np.column_stack([row, len(rows) + places]), len(rows) + len(ends))[: len(rows)]
    return "g" + rows["id"].groupby(group).transform("min").str[1:]

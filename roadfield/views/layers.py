"""The changes, sorted into the layers of a legend."""

from typing import NamedTuple

import geopandas as gpd

from roadgraph.changes.table import MOVED, REBUILT, UNVERIFIED
from roadgraph.maps.styles import COLOURS


class Overlay(NamedTuple):
    label: str
    rows: gpd.GeoDataFrame
    colour: str
    dotted: bool
    """Whether its lines are ones that the updated map does not follow."""


def change_layers(changes: gpd.GeoDataFrame) -> list[Overlay]:
    """Return a layer for each kind of change, for those of it that are not accepted, and for where moved roads were."""
    accepted = changes["accept"].astype("boolean").fillna(False) | (changes["change"] == UNVERIFIED)
    layers = []
    for kind, colour in COLOURS.items():
        of_kind = changes["change"] == kind
        layers.append(Overlay(kind, changes[of_kind & accepted], colour, dotted=False))
        layers.append(Overlay(f"{kind}, not accepted", changes[of_kind & ~accepted], colour, dotted=True))
    if "old_wkt" in changes:
        moved = changes[changes["change"].isin([MOVED, REBUILT]) & accepted & changes["old_wkt"].notna()]
        before = gpd.GeoSeries.from_wkt(moved["old_wkt"].astype(object), crs=changes.crs)
        layers.append(Overlay("before the move", moved.set_geometry(before), "#555555", dotted=True))
    return [layer for layer in layers if len(layer.rows)]

"""The changes of a run as the page needs them, and the decisions on them."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from cluster.runs.migration import current_changes
from energies.errors import InputError
from roadfield.review.decisions import Decision, store
from roadfield.review.lines import OldRoads, Placement
from roadfield.review.stranding import Junctions
from tiler.grid import Grid

logger = logging.getLogger(__name__)

_REQUIRED = ("id", "change", "confidence", "accept")
_OPTIONAL = ("length_m", "width_m", "reason", "name", "feature", "rf_class", "detour_m")
# A GIS that saves the layer anew may turn a tick box into a number or a text.
_TICKED = ("true", "t", "yes", "y", "1", "1.0")


class Changes:
    """The layer `changes` as it was on the disk when this was made, with the decisions stored through it since."""

    def __init__(self, geopackage: Path, old_map: Path | None, record: dict[str, Any], grid: Grid) -> None:
        self._geopackage = geopackage
        self._frame = _read(geopackage)
        self._placement = Placement.of(record, self._frame.crs.to_wkt(), grid)
        self._geometry = self._placement.in_pixels(self._frame.geometry.to_numpy())
        self.old_roads = OldRoads(old_map, self._placement)
        self._junctions = Junctions(self._frame["change"].to_numpy(object), self._geometry, self.old_roads)
        logger.info("Read %d changes from %s", len(self._frame), geopackage)

    def rows(self) -> list[dict[str, Any]]:
        """Return each change as plain values, with its `lines`, and for a moved road its `old_lines`, in the image."""
        frame = self._frame
        table = pd.DataFrame(frame).reindex(columns=[*_REQUIRED, "suggested", "reviewed", *_OPTIONAL]).astype(object)
        table = table.where(table.notna(), None)
        networks = pd.Series(self._junctions.network, frame.index).astype(str)
        table["group"] = frame["group"].astype(object).fillna(networks) if "group" in frame else networks
        table["fid"] = frame.index
        table["lines"] = pd.Series(self._placement.polylines(self._geometry), frame.index, object)
        if "old_wkt" in frame:
            old_courses = shapely.from_wkt(frame["old_wkt"].to_numpy(object, na_value=None), on_invalid="ignore")
            old_lines = self._placement.polylines(self._placement.in_pixels(old_courses))
            table["old_lines"] = pd.Series(old_lines, frame.index, object)
        return list(table.to_dict("records"))

    def decide(self, decisions: Sequence[Decision]) -> None:
        """Store `decisions`. They are on the disk when this returns."""
        fids = [decision.fid for decision in decisions]
        self._require_known(fids)
        store(self._geopackage, decisions)
        self._frame.loc[fids, "accept"] = [decision.accept for decision in decisions]
        self._frame.loc[fids, "reviewed"] = [decision.reviewed for decision in decisions]
        logger.info("Stored %d decision(s)", len(decisions))

    def consequences(self, fid: int) -> dict[str, Any]:
        """Return which new roads only this change leads to (`strands`), and whether it is itself `cut_off`."""
        self._require_known([fid])
        change = self._frame.index.get_loc(fid)
        accepted = self._frame["accept"].to_numpy(bool, copy=True)
        accepted[change] = True
        with_it = set(self._junctions.stranded(change, accepted).tolist())
        accepted[change] = False
        without_it = set(self._junctions.stranded(change, accepted).tolist())
        return {"strands": self._frame.index[sorted(without_it - with_it)].tolist(), "cut_off": change in with_it}

    def _require_known(self, fids: Sequence[int]) -> None:
        if not all(fid in self._frame.index for fid in fids):
            raise InputError("This run has no such change. Load the page again.")


def _read(geopackage: Path) -> gpd.GeoDataFrame:
    """Return the changes by row number, with `accept`, `suggested` and `reviewed` as booleans in every format."""
    try:
        frame = pyogrio.read_dataframe(geopackage, layer="changes", fid_as_index=True)
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"The changes in {geopackage} cannot be read: {error}. Restore the file.") from None
    if lacking := [name for name in _REQUIRED if name not in frame]:
        raise InputError(f"The changes in {geopackage} lack the field(s) {', '.join(lacking)}. Restore them.")
    frame = current_changes(frame)
    for name in ("accept", "suggested", "reviewed"):
        frame[name] = frame[name].astype("string").str.strip().str.lower().isin(_TICKED)
    return frame

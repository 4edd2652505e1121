"""The `changes` layer: one row for each thing that a person can accept or reject."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage
from shapely.ops import substring

from roadgraph.changes.verdicts import Judgement, Verdict, runs
from roadgraph.maps.placed import PlacedMap
from roadgraph.tracing.centrelines import Centreline
from tiler.crs import reprojected
from tiler.grid import Grid

ADDED = "added"
REMOVED = "removed"
MOVED = "moved"
UNVERIFIED = "unverified"

_REPORTED = {
    Verdict.CONTRADICTED: (REMOVED, "not in the image"),
    Verdict.ONLY_LINK: (UNVERIFIED, "not in the image, but the only link to other roads"),
    Verdict.DOUBTFUL: (UNVERIFIED, "faint or hidden"),
    Verdict.UNSEEN: (UNVERIFIED, "no imagery"),
    Verdict.COVERED: (UNVERIFIED, "in a tunnel or covered"),
}
_FEWEST_UNSEEN_POINTS = 5


class Change(NamedTuple):
    geometry: shapely.LineString
    change: str
    confidence: float
    reason: str
    width_m: float = np.nan
    name: str | None = None


def additions(lines: Sequence[Centreline], geometry: np.ndarray, grid: Grid) -> list[Change]:
    return [
        Change(placed, ADDED, line.confidence, "in the image only", round(line.width * grid.resolution, 1))
        for line, placed in zip(lines, geometry, strict=True)
    ]


def old_road_changes(old: PlacedMap, judgement: Judgement) -> Iterator[Change]:
    names = _names(old)
    for verdict, (change, reason) in _REPORTED.items():
        for vertices, pieces in runs(old, judgement.verdicts == verdict):
            confidence = 0.0 if verdict == Verdict.UNSEEN else float(judgement.confidence[pieces].mean())
            yield Change(
                shapely.linestrings(old.topology.points[vertices]), change, confidence, reason, name=names[pieces[0]]
            )
    for piece, start, end in _unseen_stretches(judgement):
        stretch = substring(shapely.linestrings(old.topology.points[old.pieces[piece]]), start, end, normalized=True)
        yield Change(stretch, UNVERIFIED, 0.0, _REPORTED[Verdict.UNSEEN][1], name=names[piece])


def change_table(changes: Sequence[Change], crs: str, grid: Grid) -> gpd.GeoDataFrame:
    """Most confident first. An id depends on its change's kind and place alone, so a rerun keeps it."""
    table = pd.DataFrame(changes, columns=list(Change._fields))
    geometry = table.pop("geometry").to_numpy(object)
    metric = reprojected(geometry, crs, grid.crs)
    ids = pd.Series([identify(kind, line) for kind, line in zip(table["change"], metric, strict=True)], dtype="str")
    repeat = ids.groupby(ids).cumcount()
    columns = {
        "id": ids.where(repeat == 0, ids + "-" + repeat.astype("str")),
        "change": table["change"].astype("str"),
        "confidence": table["confidence"].astype(float).round(4),
        "accept": (table["change"] != UNVERIFIED).astype(bool),
        "length_m": np.round(shapely.length(metric), 1),
        "width_m": table["width_m"].astype(float),
        "reason": table["reason"].astype("str"),
        "name": table["name"].astype("string"),
    }
    frame = gpd.GeoDataFrame(columns, geometry=gpd.GeoSeries(geometry, crs=crs))
    return frame[frame["length_m"] > 0].sort_values(["confidence", "id"], ascending=[False, True], ignore_index=True)


def identify(kind: str, line: shapely.LineString) -> str:
    metres = np.round(shapely.get_coordinates(shapely.normalize(line))).astype("<i8")
    return f"{kind[0]}-{hashlib.sha256(metres.tobytes()).hexdigest()[:10]}"


def _names(old: PlacedMap) -> list[str | None]:
    column = next((column for column in old.source.frame if str(column).lower() == "name"), None)
    values = old.source.frame[column].to_numpy(object)[old.row_of_piece] if column else [None] * len(old.pieces)
    return [value if isinstance(value, str) else None for value in values]


def _unseen_stretches(judgement: Judgement) -> Iterator[tuple[int, float, float]]:
    """Where a supported piece runs off the imagery: the piece, and the stretch as shares of its length."""
    profiles = judgement.profiles
    partly_unseen = profiles.mean(np.isnan(profiles.evidence)) > 0
    for piece in np.flatnonzero(partly_unseen & (judgement.verdicts == Verdict.SUPPORTED)).tolist():
        own = np.isnan(profiles.between(piece, piece + 1).evidence)
        for (span,) in ndimage.find_objects(ndimage.label(own)[0]):
            if span.stop - span.start >= _FEWEST_UNSEEN_POINTS:
                yield piece, span.start / len(own), span.stop / len(own)

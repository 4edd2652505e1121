"""Reading what the office already knows: `--exclude` and `--reviewed`."""

import numpy as np
import pandas as pd
import shapely

from cluster.runs.folder import RunFolder, is_partitioned
from cluster.settings import Settings
from energies.errors import InputError
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.table import ADDED, DECIDABLE, MOVED, REBUILT, RECLASSED, REMOVED, accepted, rejected
from roadgraph.labels import Verdicts
from roadgraph.lines import line_parts, single_parts
from roadgraph.maps.read import RoadMap, read_features
from tiler.crs import reprojected
from tiler.grid import Grid

# In pixels: what lies farther from the scene bears on no change.
_MARGIN = 2048
# A long edge that is straight in degrees is curved on the grid.
_POINTS_PER_OUTLINE = 256


def read_knowledge(settings: Settings, grid: Grid) -> tuple[Restrictions, Verdicts]:
    """Return what must not be proposed, and what reviews teach, in the pixels at which the map puts them."""
    excluded = np.empty(0, object) if settings.exclude is None else _areas(read_features(settings.exclude), grid)
    refused: dict[str, list[np.ndarray]] = {kind: [] for kind in DECIDABLE}
    verdicts = Verdicts()
    for location in settings.reviewed:
        folder = RunFolder(location)
        record = folder.record()
        if is_partitioned(record) and not folder.decisions(record).exists():
            continue
        layer = read_features(folder.decisions(record).url, "changes")
        changes = layer.frame
        for kind, found in refused.items():
            chosen = rejected(changes) & changes["change"].isin([kind]).to_numpy()
            found.append(_on_grid(line_parts(layer.geometry[chosen])[0], layer.crs, grid))
        roads, no_roads = (_on_grid(line_parts(each)[0], layer.crs, grid) for each in _taught(changes, layer.geometry))
        verdicts = Verdicts(np.append(verdicts.roads, roads), np.append(verdicts.no_roads, no_roads))
    return Restrictions(excluded, {kind: np.concatenate(found) for kind, found in refused.items() if found}), verdicts


def _taught(changes: pd.DataFrame, geometry: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lines that a person has found to be roads, and to be none. What nobody has looked at teaches nothing."""
    kind = changes["change"].to_numpy(object)
    yes, no = accepted(changes), rejected(changes)
    old_wkt = changes.reindex(columns=["old_wkt"])["old_wkt"].to_numpy(object, na_value=None)
    replaced = shapely.from_wkt(old_wkt[yes & (kind == REBUILT)], on_invalid="ignore")
    # A quarter's move holds paths as well.
    is_road = np.isin(kind, [ADDED, RECLASSED, REBUILT]) | (
        (kind == MOVED) & (shapely.get_num_geometries(geometry) == 1)
    )
    is_none = (no & (kind == ADDED)) | (yes & (kind == REMOVED))
    return geometry[yes & is_road], np.concatenate([geometry[is_none], replaced])


def _areas(features: RoadMap, grid: Grid) -> np.ndarray:
    shapes = single_parts(features.geometry)[0]
    shapes = shapes[~shapely.is_empty(shapes)]
    if not len(shapes) or (shapely.get_dimensions(shapes) != 2).any():
        held = "lines or points" if len(shapes) else "no polygons"
        raise InputError(f"{features.name} holds {held}. Give --exclude a layer of polygons alone.")
    dense = shapely.segmentize(shapes, np.maximum(shapely.length(shapes), 1e-9) / _POINTS_PER_OUTLINE)
    return np.asarray(shapely.make_valid(_on_grid(dense, features.crs, grid)))


def _on_grid(geometry: np.ndarray, crs: str, grid: Grid) -> np.ndarray:
    pixels = shapely.transform(reprojected(geometry, crs, grid.crs), grid.to_pixels)
    pixels = pixels[np.isfinite(shapely.bounds(pixels)).all(axis=1)]
    return np.asarray(pixels[shapely.intersects(shapely.envelope(pixels), grid.window.grown(_MARGIN).box)])

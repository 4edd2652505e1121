"""Reading what the office already knows: `--exclude` and `--reviewed`."""

import numpy as np
import shapely

from cluster.runs.folder import ROADS, RunFolder
from cluster.runs.migration import current_changes
from cluster.settings import Settings
from energies.errors import InputError
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.table import DECIDABLE, rejected
from roadgraph.lines import line_parts, single_parts
from roadgraph.maps.read import RoadMap, read_features
from tiler.crs import reprojected
from tiler.grid import Grid

# In pixels: what lies farther from the scene bears on no change.
_MARGIN = 2048
# A long edge that is straight in degrees is curved on the grid.
_POINTS_PER_OUTLINE = 256


def read_restrictions(settings: Settings, grid: Grid) -> Restrictions:
    """Return the excluded areas and the rejected changes, in the pixels at which the map puts them."""
    excluded = np.empty(0, object) if settings.exclude is None else _areas(read_features(settings.exclude), grid)
    lines: dict[str, list[np.ndarray]] = {kind: [] for kind in DECIDABLE}
    for location in settings.reviewed:
        folder = RunFolder(location)
        folder.record()  # refuses a folder that holds no finished run
        changes = read_features((folder / ROADS).url, "changes")
        for kind, found in lines.items():
            chosen = rejected(current_changes(changes.frame)) & changes.frame["change"].isin([kind]).to_numpy()
            found.append(_on_grid(line_parts(changes.geometry[chosen])[0], changes.crs, grid))
    return Restrictions(excluded, {kind: np.concatenate(found) for kind, found in lines.items() if found})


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

"""Completeness, correctness and quality by area, with every line drawn at one width."""

from collections import defaultdict

import numpy as np
import shapely
from affine import Affine
from rasterio.features import rasterize

from energies.arrays import Bools
from roadgraph.evaluation.matching import Figures, trio
from tiler.grid import Window

_PIXELS_PER_WIDTH = 7
_BLOCK = 1024


class Ribbons:
    """The networks as areas, drawn one block at a time and only where there are roads."""

    def __init__(self, networks: dict[str, np.ndarray], road_width: float) -> None:
        self._pixel = road_width / _PIXELS_PER_WIDTH
        self._trees = {
            name: shapely.STRtree(shapely.buffer(self._in_pixels(lines), _PIXELS_PER_WIDTH / 2, quad_segs=2))
            for name, lines in networks.items()
        }

    def figures(self, zones: np.ndarray) -> tuple[Figures, list[Figures]]:
        """Of the whole, and of each zone."""
        zone_tree = shapely.STRtree(self._in_pixels(zones))
        counts = np.zeros((len(zones) + 1, 8), int)
        bounds = np.concatenate([shapely.bounds(tree.geometries) for tree in self._trees.values()])
        spans = np.unique(np.floor(bounds / _BLOCK).astype(int), axis=0).tolist()
        windows = (
            Window(top * _BLOCK, left * _BLOCK, bottom * _BLOCK + 1, right * _BLOCK + 1)
            for left, top, right, bottom in spans
        )
        for block in {block for window in windows for block in window.blocks(_BLOCK)}:
            code = np.zeros(block.shape, np.uint8)
            for bit, tree in enumerate(self._trees.values()):
                code |= _drawn(tree.geometries[tree.query(block.box)], block).astype(np.uint8) << bit
            counts[-1] += np.bincount(code[code > 0], minlength=8)
            for zone in zone_tree.query(block.box):
                inside = _drawn(zone_tree.geometries[[zone]], block)
                counts[zone] += np.bincount(code[(code * inside) > 0], minlength=8)
        *per_zone, whole = (self._figures(each) for each in counts)
        return whole, per_zone

    def _figures(self, counts: np.ndarray) -> Figures:
        covers = {name: (np.arange(8) >> bit) % 2 == 1 for bit, name in enumerate(self._trees)}

        def figures(prefix: str, among: Bools) -> Figures:
            true, proposed = (counts[covers[name] & among].sum() for name in ("truth", "proposal"))
            both = counts[covers["truth"] & covers["proposal"] & among].sum()
            return trio(prefix, float(both / true) if true else None, float(both / proposed) if proposed else None)

        return figures("area_", np.ones(8, bool)) | (figures("new_area_", ~covers["old"]) if "old" in covers else {})

    def _in_pixels(self, geometry: np.ndarray) -> np.ndarray:
        return np.asarray(shapely.transform(geometry, lambda points: points / self._pixel))


def _drawn(polygons: np.ndarray, block: Window) -> np.ndarray:
    rings, polygon = shapely.get_rings(shapely.get_parts(polygons), return_index=True)
    if not len(rings):
        return np.zeros(block.shape, np.uint8)
    # As plain mappings: Shapely's own conversion takes longer than the drawing.
    points = shapely.get_coordinates(rings).tolist()
    ends = np.cumsum(shapely.get_num_coordinates(rings)).tolist()
    outlines = defaultdict(list)
    for number, start, end in zip(polygon.tolist(), [0, *ends], ends, strict=False):
        outlines[number].append(points[start:end])
    shapes = [{"type": "Polygon", "coordinates": each} for each in outlines.values()]
    return rasterize(shapes, block.shape, transform=Affine.translation(block.left, block.top), dtype="uint8")

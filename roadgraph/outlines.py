"""The mask as polygons."""

from collections.abc import Iterable

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from energies.arrays import Bools
from tiler.grid import Window

# In pixels: just enough to take out the staircase.
_TOLERANCE = 0.75


def outlines_in(mask: Bools, block: Window) -> list[shapely.Polygon]:
    found = shapes(mask.astype(np.uint8), mask, transform=Affine.translation(block.left, block.top))
    return [shapely.geometry.shape(outline) for outline, _ in found]


def joined(blocks: Iterable[list[shapely.Polygon]]) -> np.ndarray:
    """The same polygons, wherever the blocks' edges lay."""
    whole = shapely.get_parts(shapely.union_all([polygon for block in blocks for polygon in block]))
    corners = shapely.normalize(shapely.simplify(shapely.normalize(whole), 0))
    return np.asarray(shapely.simplify(corners[np.lexsort(shapely.bounds(corners).T)], _TOLERANCE))

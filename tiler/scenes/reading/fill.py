"""Untagged black or white fill, told from black shadows and white cars by its size."""

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats
from tiler.grid import Window

_SQUARE = 25
# A pixel's verdict depends on nothing farther away than this.
FILL_REACH = 2 * _SQUARE
# Wherever a square lies, it holds three by three pixels of a lattice with this step.
_STEP = _SQUARE // 3


def untagged_fill(blank: Floats | Bools, missing: Bools) -> Bools:
    """`blank` is the share of each pixel that is pure black or white. Fill is where a whole square of it fits."""
    pure = blank.astype(bool, copy=False) if blank.dtype == bool else blank > 0.99
    fill = np.zeros(blank.shape, bool)
    whole = Window(0, 0, *blank.shape)
    places = _places(pure, missing)
    for place in places if sum(each.grown(FILL_REACH).area for each in places) < whole.area else [whole]:
        around = (place.grown(FILL_REACH) & whole).slices
        found = _fill_in(pure[around], blank[around] > 0, missing[around])
        fill[(place & whole).slices] |= found[(place & whole).within(place.grown(FILL_REACH) & whole)]
    return fill


def _places(pure: Bools, missing: Bools) -> list[Window]:
    """Return windows that hold all the fill, from a look at few pixels. Most imagery has none."""
    centres = ndimage.minimum_filter(pure[::_STEP, ::_STEP] | missing[::_STEP, ::_STEP], 3)
    boxes = [
        Window(rows.start * _STEP, columns.start * _STEP, rows.stop * _STEP, columns.stop * _STEP).grown(_SQUARE)
        for rows, columns in ndimage.find_objects(ndimage.label(centres)[0])
    ]
    return [box.grown(_SQUARE) for box in boxes if pure[(box & Window(0, 0, *pure.shape)).slices].any()]


def _fill_in(pure: Bools, blank: Bools, missing: Bools) -> Bools:
    squares = ndimage.maximum_filter(ndimage.minimum_filter(pure | missing, _SQUARE), _SQUARE) & pure
    if not squares.any():
        return np.asarray(squares)
    # Follow it into the wedges and ragged edges that are too thin for a square.
    return np.asarray(ndimage.binary_dilation(squares, np.ones((3, 3)), iterations=_SQUARE, mask=blank))

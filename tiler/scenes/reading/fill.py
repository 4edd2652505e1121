"""Untagged black or white fill, told from black shadows and white cars by its size."""

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats

_SQUARE = 25
# A pixel's verdict depends on nothing farther away than this.
FILL_REACH = 2 * _SQUARE


def untagged_fill(blank: Floats | Bools, missing: Bools) -> Bools:
    """`blank` is the share of each pixel that is pure black or white. Fill is where a whole square of it fits."""
    pure = blank > 0.99
    if not pure.any():
        return pure
    squares = ndimage.maximum_filter(ndimage.minimum_filter(pure | missing, _SQUARE), _SQUARE) & pure
    if not squares.any():
        return np.asarray(squares)
    # Follow it into the wedges and ragged edges that are too thin for a square.
    return np.asarray(ndimage.binary_dilation(squares, np.ones((3, 3)), iterations=_SQUARE, mask=blank > 0))

"""Mean-shift segmentation in the joint domain of position and colour, after Comaniciu and Meer."""

import numba
import numpy as np

from energies.arrays import Floats, Ints

_MOST_SHIFTS = 5
_MERGING_ROUNDS = 3


def segmented(colours: Floats, cell: Ints, radius: int, bandwidth: float, smallest: int) -> Ints:
    """Superpixels, numbered from 0. None leaves its `cell`: a whole road or field would depend on the tile."""
    modes = _modes(np.ascontiguousarray(np.moveaxis(colours, -1, 0)), radius, np.float32(bandwidth))
    return _grouped(modes.reshape(-1, 3), cell.ravel(), cell.shape[1], bandwidth / 3, smallest).reshape(cell.shape)


# Lab comes in eighths, so these sums are exact in any order.
@numba.njit(cache=True, nogil=True, fastmath=True)
def _modes(lab: Floats, radius: int, bandwidth: np.float32) -> Floats:
    """The colour that each pixel climbs to, under a flat kernel."""
    _, height, width = lab.shape
    modes = np.empty((height, width, 3), np.float32)
    ls, as_, bs = lab.reshape(3, -1)
    for row, column in np.ndindex(height, width):
        y = row
        x = column
        light = lab[0, row, column]
        a = lab[1, row, column]
        b = lab[2, row, column]
        for _ in range(_MOST_SHIFTS):
            count = sum_y = sum_x = sum_l = sum_a = sum_b = np.float32(0)
            for down in range(max(-radius, -y), min(radius + 1, height - y)):
                for right in range(max(-radius, -x), min(radius + 1, width - x)):
                    at = np.uint64((y + down) * width + x + right)
                    near = np.float32((ls[at] - light) ** 2 + (as_[at] - a) ** 2 + (bs[at] - b) ** 2 < bandwidth**2)
                    count = count + near
                    sum_y = sum_y + near * np.float32(down)
                    sum_x = sum_x + near * np.float32(right)
                    sum_l = sum_l + near * ls[at]
                    sum_a = sum_a + near * as_[at]
                    sum_b = sum_b + near * bs[at]
            if count == 0:
                break
            moved = (sum_l / count - light) ** 2 + (sum_a / count - a) ** 2 + (sum_b / count - b) ** 2
            y = y + round(sum_y / count)
            x = x + round(sum_x / count)
            light = sum_l / count
            a = sum_a / count
            b = sum_b / count
            if moved < (bandwidth / 10) ** 2:
                break
        modes[row, column, 0] = light
        modes[row, column, 1] = a
        modes[row, column, 2] = b
    return modes


@numba.njit(cache=True, nogil=True)
def _grouped(modes: Floats, cell: Ints, width: int, tolerance: float, smallest: int) -> Ints:
    """Neighbours with like modes are joined. Then each small group joins its likest neighbour."""
    count = len(modes)
    parent = np.arange(count, dtype=np.int32)
    unlike = np.full((count, 2), np.inf, np.float32)
    for pixel in range(count):
        for way, other in enumerate((pixel + 1, pixel + width)):
            if other < count and (way or other % width) and cell[other] == cell[pixel]:
                unlike[pixel, way] = 0
                for band in range(3):
                    unlike[pixel, way] += (modes[pixel, band] - modes[other, band]) ** 2
                if unlike[pixel, way] < tolerance**2:
                    _join(parent, pixel, other)
    for _ in range(_MERGING_ROUNDS):
        for pixel in range(count):
            parent[pixel] = parent[parent[pixel]]
        sizes = np.bincount(parent)
        least = np.full(count, np.inf, np.float32)
        partner = np.full(count, -1, np.int32)
        for pixel in range(count):
            for way, other in enumerate((pixel + 1, pixel + width)):
                if unlike[pixel, way] < np.inf and parent[pixel] != parent[other]:
                    for own, theirs in ((parent[pixel], parent[other]), (parent[other], parent[pixel])):
                        if sizes[own] < smallest and unlike[pixel, way] < least[own]:
                            least[own] = unlike[pixel, way]
                            partner[own] = theirs
        for group in np.flatnonzero(partner >= 0):
            _join(parent, int(group), partner[group])
    labels = np.empty(count, np.int32)
    groups = 0
    for pixel in range(count):
        labels[pixel] = groups if parent[pixel] == pixel else labels[parent[pixel]]
        groups += parent[pixel] == pixel
    return labels


@numba.njit(cache=True, nogil=True, inline="always")
def _join(parent: Ints, one: int, other: int) -> None:
    """A parent always comes before its child."""
    while parent[one] != one:
        one = parent[one]
    while parent[other] != other:
        other = parent[other]
    parent[max(one, other)] = min(one, other)

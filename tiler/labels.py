"""The old map as labels: where to sample it, how far to trust it, and which squares to hide for the self-check."""

from collections.abc import Mapping

import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats
from energies.likelihoods.samples import Sample, imaged
from tiler.changes.trust import HeldOut
from tiler.grid import Window
from tiler.lines import Stations, distance_to, drawn
from tiler.network.thinning import skeleton_of
from tiler.topology import distinct_rows

SAMPLE_SIZE = 512
SAMPLE_MARGIN = 32
# Far from every mapped road the map may simply be incomplete.
_FAR_PIXELS, _FAR_WEIGHT = 30, 0.3
_HIDDEN_SQUARE, _HIDDEN_ONE_IN = 128, 12
_MATCH_METRES = 5.0


def road_length_by_block(lines: np.ndarray, extent: Window, size: int) -> dict[Window, float]:
    stations = Stations.along(lines, 32.0)
    inside = extent.holds(stations.points)
    cells = (stations.points[inside] // size).astype(int)
    first, number = distinct_rows(cells)
    blocks = [Window(y * size, x * size, (y + 1) * size, (x + 1) * size) for x, y in cells[first].tolist()]
    return dict(zip(blocks, np.bincount(number, stations.stretch[inside]).tolist(), strict=True))


def spread_choice(lengths: Mapping[Window, float], count: int) -> list[Window]:
    """Up to `count` blocks, evenly through the scene, with some preference for those that hold more road."""
    blocks = sorted(lengths)
    if len(blocks) <= count:
        return blocks
    weights = np.cumsum([lengths[block] ** 0.5 for block in blocks])
    # Golden-ratio jitter: a regular step would fall in with the lattice's rows.
    marks = (np.arange(count) + np.arange(count) * 0.618 % 1) / count * weights[-1]
    return [blocks[index] for index in np.unique(np.searchsorted(weights, marks))]


def labelled(image: Floats, window: Window, lines: np.ndarray, road_width: float) -> Sample:
    distance = distance_to(lines, window, _FAR_PIXELS + 1)
    weight = imaged(image) * np.where(distance > _FAR_PIXELS, _FAR_WEIGHT, 1)
    return Sample(image, np.float32(road_width / 2) - distance, weight.astype(np.float32))


def hidden_squares(window: Window, member: int) -> Bools:
    """Members hide different squares, so that the ensemble as a whole has learned from every road."""
    rows, columns = (np.arange(span.start, span.stop) // _HIDDEN_SQUARE for span in window.slices)
    return np.asarray((5 * rows[:, None] + columns + member * _HIDDEN_ONE_IN // 2) % _HIDDEN_ONE_IN == 1)


def check_hidden(
    found: Bools, seen: Bools, window: Window, lines: np.ndarray, member: int, resolution: float
) -> HeldOut:
    """Compare the `found` mask with the map in this member's hidden squares of the window's own block."""
    own = np.zeros_like(seen)
    own[window.grown(-SAMPLE_MARGIN).within(window)] = True
    mapped, centreline = skeleton_of(drawn(lines, window) & seen)[0], skeleton_of(found & seen)[0]
    hidden = hidden_squares(window, member) & own

    def near(plane: Bools) -> Bools:
        return np.asarray(plane.any() & (ndimage.distance_transform_edt(~plane) <= _MATCH_METRES / resolution))

    parts = (
        mapped & own,
        mapped & hidden,
        mapped & hidden & near(centreline),
        centreline & hidden,
        centreline & hidden & near(mapped),
    )
    # Averaged over directions, a thin line has 0.9 pixels per pixel of length.
    return HeldOut(*(float(part.sum()) / 0.9 * resolution / 1000 for part in parts))

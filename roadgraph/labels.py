"""Maps and examples as labels: where to sample them, how far to trust them, and what to hide for the self-check."""

import math
from collections.abc import Mapping

import numpy as np
import shapely
from affine import Affine
from rasterio.features import geometry_mask
from scipy import ndimage
from scipy.spatial.distance import cdist

from energies.arrays import Bools, Floats, imaged
from energies.likelihoods.samples import Sample
from roadgraph.changes.trust import HeldOut
from roadgraph.lines import LinePoints, by_block, distance_to, drawn, painted, points_at
from roadgraph.tracing.thinning import skeleton_of
from tiler.grid import Window

SAMPLE_SIZE = 512
SAMPLE_MARGIN = 32
# Far from every mapped road the map may simply be incomplete.
_FAR_PIXELS = 30
_FAR_WEIGHT = 0.3
_HIDDEN_SQUARE = 128
_HIDDEN_ONE_IN = 12
_MATCH_METRES = 5.0


def road_length_by_block(lines: np.ndarray, extent: Window, size: int) -> dict[Window, float]:
    samples = LinePoints.along(lines, 32.0)
    groups = by_block(samples.points, extent, size)
    return {block.aligned(size): float(samples.stretch[group].sum()) for block, group in groups.items()}


def spread_choice(lengths: Mapping[Window, float], count: int) -> list[Window]:
    """Up to `count` blocks, evenly through the scene, with some preference for those that hold more road."""
    blocks = sorted(lengths)
    if len(blocks) <= count:
        return blocks
    weights = np.cumsum([lengths[block] ** 0.5 for block in blocks])
    # Golden-ratio jitter: a regular step would fall in with the lattice's rows.
    marks = (np.arange(count) + np.arange(count) * 0.618 % 1) / count * weights[-1]
    return [blocks[index] for index in np.unique(np.searchsorted(weights, marks))]


def varied_choice(looks: Mapping[Window, Floats], count: int) -> list[Window]:
    """Return up to `count` blocks: half evenly through the scene, and then each the least like those already taken.

    `looks` describes each block by a few numbers. So a city's one industrial district is taught, and its commonest
    kind of street still weighs most.
    """
    blocks = sorted(looks)
    if len(blocks) <= count:
        return blocks
    points = np.array([looks[block] for block in blocks], float)
    points /= points.std(axis=0) + 1e-9
    taken = [blocks.index(block) for block in spread_choice(dict.fromkeys(blocks, 1.0), (count + 1) // 2)]
    gaps = cdist(points, points[taken]).min(axis=1)
    while len(taken) < count:
        gaps[taken] = -1
        taken.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[taken[-1]], axis=1))
    return [blocks[index] for index in sorted(taken)]


def labelled(image: Floats, window: Window, lines: np.ndarray, road_width: float) -> Sample:
    distance = distance_to(lines, window, _FAR_PIXELS + 1)
    weight = imaged(image) * np.where(distance > _FAR_PIXELS, _FAR_WEIGHT, 1)
    return Sample(image, np.float32(road_width / 2) - distance, weight.astype(np.float32))


def exemplified(image: Floats, window: Window, shapes: np.ndarray, road_width: float) -> Sample:
    """From examples: lines of `road_width`, and polygons. A road may well go on where its line stops."""
    lines, polygons = (shapes[shapely.get_dimensions(shapes) == dimensions] for dimensions in (1, 2))
    depth = np.float32(road_width / 2) - distance_to(lines, window, _FAR_PIXELS + math.ceil(road_width))
    if len(polygons):
        inside = geometry_mask(polygons, window.shape, Affine.translation(*window.origin), invert=True)
        if inside.any():
            within, beyond = (ndimage.distance_transform_edt(side) - 0.5 for side in (inside, ~inside))
            depth = np.maximum(depth, np.where(inside, within, -beyond), dtype=np.float32)
    weight = imaged(image) * np.where(depth < -_FAR_PIXELS, _FAR_WEIGHT, 1)
    onward = painted(_continuations(lines), window, road_width) & (depth <= 0)
    return Sample(image, depth, weight.astype(np.float32)).without(onward)


def _continuations(lines: np.ndarray) -> np.ndarray:
    both = np.concatenate([lines, shapely.reverse(lines)])
    back = np.minimum(shapely.length(both), 10)
    each = np.arange(len(both))
    tips = points_at(both, each, np.zeros(len(both)))
    behind = points_at(both, each, back)
    return np.asarray(shapely.linestrings(np.stack([tips, tips + (tips - behind) * (_FAR_PIXELS / back)[:, None]], 1)))


def hidden_pixels(window: Window) -> Bools:
    """Return where the map is hidden from the likelihood: one square in twelve, on a lattice fixed to the grid."""
    rows, columns = (np.arange(span.start, span.stop) // _HIDDEN_SQUARE for span in window.slices)
    return np.asarray((5 * rows[:, None] + columns) % _HIDDEN_ONE_IN == 1)


def hidden_windows(window: Window) -> list[Window]:
    """Return the whole squares of `hidden_pixels` that touch `window`."""
    return [square for square in window.blocks(_HIDDEN_SQUARE) if hidden_pixels(square)[0, 0]]


def check_hidden(found: Bools, seen: Bools, square: Window, lines: np.ndarray, resolution: float) -> HeldOut:
    """Compare the `found` mask with the map in a hidden square. Both masks cover it and `SAMPLE_MARGIN` around it."""
    window = square.grown(SAMPLE_MARGIN)
    mapped = skeleton_of(drawn(lines, window) & seen)[0]
    centreline = skeleton_of(found & seen)[0]

    def near(raster: Bools) -> Bools:
        return np.asarray(raster.any() & (ndimage.distance_transform_edt(~raster) <= _MATCH_METRES / resolution))

    parts = (mapped, mapped & near(centreline), centreline, centreline & near(mapped))
    # Averaged over directions, a thin line has 0.9 pixels per pixel of length.
    return HeldOut(0.0, *(float(part[square.within(window)].sum()) / 0.9 * resolution / 1000 for part in parts))

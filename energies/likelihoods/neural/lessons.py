"""Samples in the form that the network is taught from, and batches of crops of them at any angle."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Floats, imaged
from energies.likelihoods.neural.architecture import CELL
from energies.likelihoods.samples import COVERS, Sample, Scaling

# What these count in the loss, beside the road.
DIRECTION_SHARE = 0.25
COVER_SHARE = 2.0

LEVELS_PER_DEVIATION = 1000
_ROAD, _WEIGHT, _ANGLE = range(3)
_UNKNOWN = 255
# Where there is no imagery the crop is flat. Left untaught, that would be taken for a road along the scene's edge.
_BLANK_WEIGHT = 0.1
_SHARE_ON_ROADS = 0.6
_SHARE_UPRIGHT = 0.35


class Lesson(NamedTuple):
    """A sample in whole numbers, so that many fit in memory."""

    image: np.ndarray
    """(row, column, band), standardised, in thousandths of a deviation."""
    targets: np.ndarray
    """(row, column, 3) in bytes: road, weight, and the road's angle as a share of half a turn."""
    cover: np.ndarray
    """(row, column, cover) at half the resolution: the share of a cell, in bytes below `_UNKNOWN`."""

    @classmethod
    def of(cls, sample: Sample, scaling: Scaling) -> "Lesson":
        seen = imaged(sample.image)
        road = np.clip(sample.depth + 0.5, 0, 1) * seen
        weight = np.where(seen, sample.weight, _BLANK_WEIGHT * (sample.depth < 0))
        targets = np.dstack([road, weight, road_angles(sample.depth) / np.pi])
        image = np.round(scaling(sample.image) * LEVELS_PER_DEVIATION)
        return cls(image.astype(np.int16), np.round(targets * 255).astype(np.uint8), _cover_of(sample))


class Batch(NamedTuple):
    images: Floats
    """(crop, row, column, band), standardised."""
    road: Floats
    """(crop, cell row, cell column, quarter of the cell), as the head gives it."""
    weight: Floats
    """How far each value of `road` is trusted."""
    direction: Floats
    """(crop, cell row, cell column, 2): the cosine and sine of twice the road's angle."""
    cover: Floats
    """(crop, cell row, cell column, cover), and −1 where it is not known."""


class Crops:
    """Draws square crops of the lessons, turned, mirrored and zoomed by up to `exp(zoom)`, most of them on a road."""

    def __init__(self, lessons: Sequence[Lesson], size: int, zoom: float) -> None:
        self._lessons = lessons
        self._size = size
        self._zoom = zoom
        thinned = [lesson.targets[::CELL, ::CELL] for lesson in lessons]
        self._anywhere = _places([each[..., _WEIGHT] > 2 * _BLANK_WEIGHT * 255 for each in thinned])
        self._on_roads = _places([(each[..., _WEIGHT] > 0) & (each[..., _ROAD] > 127) for each in thinned])

    def draw(self, count: int, rng: np.random.Generator) -> Batch:
        cells = (count, self._size // CELL, self._size // CELL)
        batch = Batch(
            images=np.zeros((count, self._size, self._size, self._lessons[0].image.shape[-1]), np.float32),
            road=np.zeros((*cells, 4), np.float32),
            weight=np.zeros((*cells, 4), np.float32),
            direction=np.zeros((*cells, 2), np.float32),
            cover=np.full((*cells, len(COVERS)), -1, np.float32),
        )
        for image, road, weight, direction, cover in zip(*batch, strict=True):
            on_road = rng.random() < _SHARE_ON_ROADS and len(self._on_roads)
            places = self._on_roads if on_road else self._anywhere
            index, *place = places[rng.integers(len(places))]
            lesson = self._lessons[index]
            margin = np.minimum(self._size // 3, np.array(lesson.image.shape[:2]) // 2)
            centre = place + rng.integers(-self._size // 3, self._size // 3, 2)
            centre = np.clip(centre, margin, lesson.image.shape[:2] - margin) + 0.5
            axes = self._axes(rng)
            _resample_image(lesson.image, centre, axes, image)
            _resample_targets(lesson.targets, centre, axes, road, weight, direction)
            _resample_cover(lesson.cover, centre, axes, cover)
        return batch

    def _axes(self, rng: np.random.Generator) -> Floats:
        """Return the matrix that takes a (row, column) step in the crop to one in the lesson."""
        # Resampling blurs. Upright crops keep the sharpness that the network will meet when it predicts.
        upright = rng.random() < _SHARE_UPRIGHT
        angle = rng.integers(4) * np.pi / 2 if upright else rng.uniform(0, 2 * np.pi)
        zoom = 1 if upright else np.exp(rng.uniform(-self._zoom, self._zoom))
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return np.asarray(zoom * turn * [1, rng.choice([-1, 1])])


def road_angles(depth: Floats) -> Floats:
    """Return the angle of the nearest road from 0 to π. It runs square to the slope of `depth`."""
    down, right = np.gradient(depth)
    cosine = ndimage.uniform_filter(down**2 - right**2, 7)
    sine = ndimage.uniform_filter(-2 * down * right, 7)
    return np.asarray(np.arctan2(sine, cosine) / 2 % np.pi)


def _cover_of(sample: Sample) -> np.ndarray:
    rows, columns = (size // 2 for size in sample.depth.shape)
    if sample.cover is None:
        return np.full((rows, columns, len(COVERS)), _UNKNOWN, np.uint8)
    cover = np.where(imaged(sample.image)[..., None], sample.cover, np.nan)
    quarters = (cover[row : 2 * rows : 2, column : 2 * columns : 2] for row, column in np.ndindex(2, 2))
    return np.nan_to_num(sum(quarters) * (_UNKNOWN - 1) / 4, nan=_UNKNOWN).round().astype(np.uint8)


def _places(masks: Sequence[np.ndarray]) -> np.ndarray:
    """Return rows of (lesson, row, column) from masks of every `CELL`th pixel."""
    found = [np.insert(CELL * np.argwhere(mask), 0, index, axis=1).astype(np.int16) for index, mask in enumerate(masks)]
    return np.concatenate(found)


@numba.njit(cache=True, nogil=True, inline="always")
def _source(centre: Floats, axes: Floats, row: float, column: float) -> tuple[float, float]:
    return centre[0] + axes[0, 0] * row + axes[0, 1] * column, centre[1] + axes[1, 0] * row + axes[1, 1] * column


@numba.njit(cache=True, nogil=True, inline="always")
def _bilinear(raster: np.ndarray, y: float, x: float, band: int) -> float:
    top = int(y)
    left = int(x)
    right = x - left
    upper = (1 - right) * raster[top, left, band] + right * raster[top, left + 1, band]
    lower = (1 - right) * raster[top + 1, left, band] + right * raster[top + 1, left + 1, band]
    return upper + (y - top) * (lower - upper)


@numba.njit(cache=True, nogil=True, fastmath=True)
def _resample_image(image: np.ndarray, centre: Floats, axes: Floats, crop: Floats) -> None:
    """Outside the image the crop stays zero, which is the mean colour."""
    middle = (len(crop) - 1) / 2
    for row, column in np.ndindex(crop.shape[:2]):
        y, x = _source(centre, axes, row - middle, column - middle)
        if 0 <= y < image.shape[0] - 1 and 0 <= x < image.shape[1] - 1:
            for band in range(crop.shape[2]):
                crop[row, column, band] = _bilinear(image, y, x, band) / LEVELS_PER_DEVIATION


@numba.njit(cache=True, nogil=True)
def _resample_targets(
    targets: np.ndarray, centre: Floats, axes: Floats, road: Floats, weight: Floats, direction: Floats
) -> None:
    """Outside the targets there is background, of little weight."""
    middle = (2 * len(road) - 1) / 2
    for row, column, quarter in np.ndindex(road.shape):
        y, x = _source(centre, axes, 2 * (2 * row + quarter // 2 - middle), 2 * (2 * column + quarter % 2 - middle))
        if not (0 <= y < targets.shape[0] - 1 and 0 <= x < targets.shape[1] - 1):
            weight[row, column, quarter] = _BLANK_WEIGHT
            continue
        road[row, column, quarter] = _bilinear(targets, y, x, _ROAD) / 255
        weight[row, column, quarter] = _bilinear(targets, y, x, _WEIGHT) / 255
        if road[row, column, quarter] > 0:
            angle = targets[round(y), round(x), _ANGLE] / 255 * np.pi
            down = axes[0, 0] * np.sin(angle) + axes[1, 0] * np.cos(angle)
            right = axes[0, 1] * np.sin(angle) + axes[1, 1] * np.cos(angle)
            direction[row, column, 0] = (right**2 - down**2) / (right**2 + down**2)
            direction[row, column, 1] = 2 * right * down / (right**2 + down**2)


@numba.njit(cache=True, nogil=True)
def _resample_cover(cover: np.ndarray, centre: Floats, axes: Floats, crop: Floats) -> None:
    middle = (len(crop) - 1) / 2
    for row, column in np.ndindex(crop.shape[:2]):
        y, x = _source(centre, axes, CELL * (row - middle), CELL * (column - middle))
        y = (y - 0.5) / 2
        x = (x - 0.5) / 2
        if 0 <= y < cover.shape[0] - 1 and 0 <= x < cover.shape[1] - 1:
            for kind in range(cover.shape[2]):
                if cover[round(y), round(x), kind] != _UNKNOWN:
                    crop[row, column, kind] = min(_bilinear(cover, y, x, kind) / (_UNKNOWN - 1), 1)

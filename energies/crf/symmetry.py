"""Centreline pixels: axes of ribbon-like symmetry, weighted by the road likelihood."""

import numba
import numpy as np
from scipy import ndimage

from energies.arrays import Bools, Floats, Ints

_ANGLES = np.arange(8) * np.pi / 8
_WIDTHS = (1.0, 1.5, 2.2)
_ALONG = np.linspace(-1.2, 1.2, 7)
_LOW = 0.08
_HIGH = 0.25
# How far hysteresis follows a faint axis, in road widths. Unbounded, it would depend on the tile.
_FOLLOWED = 3


def centreline_pixels(colours: Floats, probability: Floats, road_width: float, contrast: float) -> Bools:
    from skimage.morphology import skeletonize

    likely = ndimage.gaussian_filter(probability, road_width / 3.5)
    smooth = ndimage.gaussian_filter(colours, (road_width / 7, road_width / 7, 0))
    pixels = np.argwhere(likely > _LOW)
    standing_out, direction = _symmetry(smooth, pixels, _rectangles(road_width))
    response = np.zeros_like(likely)
    response[*pixels.T] = likely[*pixels.T] * standing_out / (standing_out + contrast / 2)
    response = ndimage.gaussian_filter(response, road_width / 7)
    normals = np.column_stack([np.cos(_ANGLES), -np.sin(_ANGLES)])[direction]
    sides = [
        ndimage.map_coordinates(response, (pixels + side * normals).T, order=1, mode="nearest") for side in (-1, 1)
    ]
    peaks = np.zeros(likely.shape, bool)
    peaks[*pixels.T] = response[*pixels.T] >= np.maximum(*sides)
    strong = peaks & (response > _HIGH)
    faint = peaks & (response > _LOW)
    return np.asarray(
        skeletonize(ndimage.binary_dilation(strong, np.ones((3, 3)), round(_FOLLOWED * road_width), faint))
    )


def _rectangles(road_width: float) -> Ints:
    """(angle, width, left or middle or right, sample, row and column): three strips side by side."""
    along = np.column_stack([np.sin(_ANGLES), np.cos(_ANGLES)])[:, None, None, None]
    across = np.column_stack([np.cos(_ANGLES), -np.sin(_ANGLES)])[:, None, None, None]
    sideways = np.outer(_WIDTHS, [-0.8, 0, 0.8])[..., None, None]
    return np.round(road_width * (_ALONG[:, None] * along + sideways * across)).astype(np.int32)


@numba.njit(cache=True, nogil=True)
def _symmetry(colours: Floats, pixels: Ints, rectangles: Ints) -> tuple[Floats, Ints]:
    """How much the middle strip differs from the nearer of its neighbours, at the best angle and width."""
    best = np.zeros(len(pixels), np.float32)
    direction = np.zeros(len(pixels), np.int32)
    means = np.empty((3, colours.shape[2]), np.float32)
    height, width, bands = colours.shape
    samples = rectangles.shape[3]
    for at in range(len(pixels)):
        for angle, scale in np.ndindex(rectangles.shape[:2]):
            means[:] = 0
            for strip in range(3):
                for sample in range(samples):
                    y = min(max(pixels[at, 0] + rectangles[angle, scale, strip, sample, 0], 0), height - 1)
                    x = min(max(pixels[at, 1] + rectangles[angle, scale, strip, sample, 1], 0), width - 1)
                    for band in range(bands):
                        means[strip, band] += colours[y, x, band]
            left = right = 0.0
            for band in range(bands):
                left += (means[1, band] - means[0, band]) ** 2
                right += (means[1, band] - means[2, band]) ** 2
            difference = np.sqrt(min(left, right)) / samples
            if difference > best[at]:
                best[at] = difference
                direction[at] = angle
    return best, direction

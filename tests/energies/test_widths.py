import numpy as np
import shapely
from scipy import ndimage

from energies.widths import paved_width

SHAPE = (120, 160)


def street(width, seed):
    """A bent road with a painted line, driveways, houses, trees and their shadows, and its slightly wrong trace."""
    rng = np.random.default_rng(seed)
    corners = np.column_stack([[0, 80, 160], rng.uniform(40, 80, 3)])
    rows, columns = np.indices(SHAPE) + 0.5
    away = shapely.distance(shapely.points(columns, rows), shapely.LineString(corners))
    paving = np.full(3, rng.choice([50, 130, 180]))
    image = np.array([85.0, 110, 70]) + ndimage.gaussian_filter(rng.normal(0, 90, (*SHAPE, 1)), (3, 3, 0))

    def paint(cover, colour):
        image[:] += np.clip(cover, 0, 1)[..., None] * (colour - image)

    for x in rng.uniform(0, 160, 5):
        paint((np.abs(columns - x) < 2) & (away < width / 2 + 7), paving)
        paint((np.abs(columns - x) < 6) & (np.abs(away - width / 2 - 11) < 4), rng.uniform(40, 250, 3))
    paint(width / 2 + 0.5 - away, paving)
    paint(0.25 * (1 - away), 255)
    for x in rng.uniform(0, 160, 8):
        y = np.interp(x, *corners.T) + rng.choice([-1, 1]) * (width / 2 + rng.uniform(-1, 3))
        image[np.hypot(columns - x - 3, rows - y - 3) < 5] *= 0.45
        paint(5 - np.hypot(columns - x, rows - y), np.array([40, 75, 40]))
    image = ndimage.gaussian_filter(image, (0.6, 0.6, 0)) + rng.normal(0, 4, image.shape)
    return image.astype(np.float32), corners + rng.normal(0, 0.6, corners.shape)


def test_widths_from_4_to_20_pixels_are_measured_from_one_guess():
    widths = np.linspace(4, 20, 25)
    errors = np.abs([paved_width(*street(width, seed), guess=7) - width for seed, width in enumerate(widths)])
    assert np.median(errors) < 0.75
    assert (errors < 1.5).mean() >= 0.85


def test_missing_imagery_is_left_out():
    image, line = street(12, seed=1)
    image[:, :70] = np.nan
    assert abs(paved_width(image, line, guess=7) - 12) < 1.5


def test_the_guess_stands_where_there_is_nothing_to_measure():
    image, line = street(12, seed=1)
    assert paved_width(np.full_like(image, np.nan), line, guess=7) == 7
    assert paved_width(np.ones_like(image), line, guess=7) == 7
    assert paved_width(image, line[[0, 0]], guess=7) == 7


def test_grain_is_no_kerb():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        image = rng.uniform(40, 200, (*SHAPE, rng.choice([1, 3]))).astype(np.float32)
        line = np.column_stack([[10, rng.uniform(60, 150)], rng.choice([40, 60.5, 80], 2)])
        assert paved_width(image, line, guess=7) == 7

"""Trees in leaf and bare, and the shadows of everything that stands."""

import numpy as np
from PIL import Image
from scipy import ndimage, special

from training.towns import style as colours
from training.towns.canvas import SIZE, blend, heading, log_uniform, noise, varied
from training.towns.streets import Street
from training.towns.style import Style


def plant(
    rng: np.random.Generator, style: Style, streets: list[Street], taken: np.ndarray, cleared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (x, y) of the trees in leaf and of the bare ones. Their trunks avoid what is taken."""
    wooded = special.ndtr(noise(rng, 120, 40, 15)) < style.woods
    chance = np.where(wooded, rng.uniform(0.5, 1), log_uniform(rng, 0.01, 0.12)) * np.where(cleared, 0.3, 1)
    places = rng.uniform(0, SIZE, (7000, 2))
    groups = [places[rng.random(len(places)) < _at(chance, places)]]
    avenues = rng.choice([0, 0.2, 0.7])
    for street in streets:
        if rng.random() < avenues:
            for side in (-1, 1):
                row = street.beside(side * (street.width / 2 + 2.5))
                groups.append(row[rng.random(len(row)) < rng.uniform(0.3, 0.9)])
    places = np.vstack(groups)
    places = places[((places >= 0) & (places < SIZE)).all(axis=1)]
    places = places[_at(taken, places) == 0]
    bare = special.ndtr(_at(noise(rng, 80, 6), places)) < style.leafless
    return places[~bare], places[bare]


def add_trees_and_shadows(
    rng: np.random.Generator, picture: np.ndarray, heights: np.ndarray, in_leaf: np.ndarray, bare: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the picture, how far crowns in leaf cover each pixel, and how far shadow does."""
    angle = rng.uniform(0, 2 * np.pi)
    reach = log_uniform(rng, 0.3, 1.9)
    radius = rng.uniform(3, 6.5)
    shade = rng.uniform(0.2, 0.6) * np.array([1, 1.04, rng.uniform(1.03, 1.3)])

    thicket = np.clip(2 * _crowns(rng, bare, radius * rng.uniform(1.2, 2)), 0, 1)
    streaks = Image.fromarray(np.tile(noise(rng, 1.6, 2.5, stretch=rng.uniform(2, 7)), (2, 2)))
    streaks = np.asarray(streaks.rotate(-np.degrees(angle), Image.Resampling.BILINEAR))[256:768, 256:768]
    trunk_shadows = np.clip(streaks + 0.3, 0, 1) * ndimage.shift(thicket, heading(angle)[::-1] * 7 * reach, order=0)
    picture = blend(picture, picture * shade, trunk_shadows * rng.uniform(0.4, 1))
    twigs = np.clip(rng.uniform(0.2, 0.65) + 0.25 * noise(rng, 1.2, 2.5), 0, 1)
    picture = blend(picture, varied(rng, colours.TWIGS, 0.2), thicket * twigs)

    crowns = _crowns(rng, in_leaf, radius)
    slopes = np.gradient(crowns)
    lit = np.clip(1 + 1.6 * (slopes[1] * np.cos(angle) + slopes[0] * np.sin(angle)), 0.4, 1.6)
    foliage = varied(rng, colours.FOLIAGE, 0.25, 0.1) * (lit * (1 + 0.2 * noise(rng, 1.5, 7, 30)))[..., None]
    picture = blend(picture, foliage, np.clip(crowns * 4, 0, 1))
    heights = np.maximum(heights, (crowns > 0.1) * (0.6 + 0.4 * crowns) * radius * rng.uniform(1.5, 3))
    shadows = _shadows(heights, angle, reach)
    return blend(picture, picture * shade, shadows), np.clip(crowns * 4, 0, 1), shadows


def _at(raster: np.ndarray, places: np.ndarray) -> np.ndarray:
    return raster[places[:, 1].astype(int), places[:, 0].astype(int)]


def _crowns(rng: np.random.Generator, places: np.ndarray, radius: float) -> np.ndarray:
    """Return ragged domes, 1 at a tree's middle and 0 beyond its edge."""
    if not len(places):
        return np.zeros((SIZE, SIZE), np.float32)
    open_ground = np.ones((SIZE, SIZE), bool)
    open_ground[places[:, 1].astype(int), places[:, 0].astype(int)] = False
    radii = radius * np.exp(0.25 * noise(rng, 12, 3))
    return np.clip(1 - (ndimage.distance_transform_edt(open_ground) / radii) ** 2, 0, 1).astype(np.float32)


def _shadows(heights: np.ndarray, angle: float, reach: float) -> np.ndarray:
    """Return how far each pixel is shaded, when a metre of height casts `reach` metres of shadow."""
    horizon = np.zeros_like(heights)
    longest = int(min(40, heights.max() * reach)) + 1
    padded = np.pad(heights, longest)
    for distance in range(1, longest):
        x, y = longest - np.round(heading(angle) * distance).astype(int)
        np.maximum(horizon, padded[y : y + SIZE, x : x + SIZE] - distance / reach, out=horizon)
    return ndimage.gaussian_filter(np.clip(horizon - heights, 0, 1), 0.5)

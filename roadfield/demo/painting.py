"""An aerial image of a street plan at 1 m, with what makes roads hard: grey roofs, driveways, trees and shadows."""

import numpy as np
import shapely
from PIL import Image, ImageDraw
from scipy import ndimage
from shapely import affinity

from roadfield.demo.streets import Streets

Colour = tuple[int, int, int]

_OVERSAMPLING = 2
_GRASS = np.array([88, 116, 66])
_EARTH = np.array([142, 132, 96])
_ASPHALT = (122, 122, 126)
_PAVING = (150, 146, 140)
_SHADOW = (38, 46, 44)
_ROOFS = [(120, 120, 124), (160, 88, 68), (190, 186, 180), (84, 82, 88), (140, 104, 84)]


def paint(streets: Streets, rng: np.random.Generator) -> np.ndarray:
    """(row, column, band), 8-bit RGB."""
    size = streets.size
    network = shapely.MultiLineString(streets.existing)
    canvas = Image.fromarray(_ground(size, rng)).resize((_OVERSAMPLING * size,) * 2)
    pen = ImageDraw.Draw(canvas)

    def fill(shape: shapely.Polygon, colour: Colour, casts_shadow: bool = False) -> None:
        outline = _OVERSAMPLING * shapely.get_coordinates(shape.exterior)
        if casts_shadow:
            pen.polygon((outline + 2.5 * _OVERSAMPLING).ravel().tolist(), _SHADOW)
        shade = rng.integers(-7, 8)
        pen.polygon(outline.ravel().tolist(), tuple(int(band + shade) for band in colour))

    houses = [house for street in streets.existing for house in _houses(street, rng) if house.distance(network) > 7]
    for house in houses:
        fill(shapely.shortest_line(house.centroid, network).buffer(1.3), _PAVING)
    for street in streets.existing:
        fill(street.buffer(rng.uniform(3, 4)), _ASPHALT)
    for house in houses:
        fill(house, _ROOFS[rng.integers(len(_ROOFS))], casts_shadow=True)
    trees = shapely.points(rng.uniform(0, size, (size**2 // 450, 2)))
    for tree in trees[~shapely.dwithin(trees, network, 3)]:
        fill(tree.buffer(rng.uniform(2.5, 6.5)), (50, 84, 46), casts_shadow=True)
    pixels = np.asarray(canvas.reduce(_OVERSAMPLING)) + rng.normal(0, 4, (size, size, 3))
    return np.asarray(np.clip(pixels, 5, 250), np.uint8)


def _ground(size: int, rng: np.random.Generator) -> np.ndarray:
    patches, grain = (ndimage.gaussian_filter(rng.normal(size=(size, size)), scale) for scale in (25, 1.5))
    dryness = np.clip(0.3 + 0.3 * patches / patches.std(), 0, 1)[..., None]
    return np.asarray(_GRASS + dryness * (_EARTH - _GRASS) + 5 * (grain / grain.std())[..., None], np.uint8)


def _houses(street: shapely.LineString, rng: np.random.Generator) -> list[shapely.Polygon]:
    houses = []
    for along in np.arange(24, street.length - 18, 25):
        here, ahead = shapely.get_coordinates(street.interpolate([along, along + 1]))
        for side in rng.permutation([-1, 1])[: rng.integers(1, 3)]:
            half_length = rng.uniform(5, 8)
            half_depth = rng.uniform(4, 6)
            x, y = ahead - here
            centre = here + side * rng.uniform(17, 23) * np.array([-y, x])
            outline = shapely.box(-half_length, -half_depth, half_length, half_depth)
            houses.append(affinity.affine_transform(outline, [x, -y, y, x, *centre]))
    return houses

"""Clear ground, as (row, column, 3) samples from black at 0 to white at 1: photographed, drawn, or both."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from energies.arrays import Floats
from training.clouds.noise import SIDE, axes, between, fractal, rectangle, smooth

# The colour of each cover, and the range of its texture's strength.
_COVERS = (
    ((0.33, 0.27, 0.22), (0.03, 0.10)),  # bare woods
    ((0.14, 0.20, 0.12), (0.02, 0.09)),  # woods in leaf
    ((0.22, 0.38, 0.18), (0.004, 0.04)),  # grass
    ((0.50, 0.50, 0.30), (0.004, 0.04)),  # stubble
    ((0.78, 0.68, 0.52), (0.006, 0.06)),  # sand
    ((0.55, 0.47, 0.40), (0.006, 0.05)),  # soil
    ((0.42, 0.42, 0.43), (0.004, 0.08)),  # paving
    ((0.06, 0.10, 0.10), (0.001, 0.01)),  # deep water
    ((0.25, 0.32, 0.34), (0.001, 0.01)),  # muddy water
)


def ground(rng: np.random.Generator, photographs: Sequence[Floats]) -> Floats:
    kind = rng.random()
    if kind < 0.35:
        picture = _photographed(rng, photographs)
    elif kind < 0.87:
        picture = _countryside(rng, photographs)
    else:
        return _diagram(rng)
    if rng.random() < 0.3:
        picture = _with_cloud_lookalikes(rng, picture)
    if kind > 0.25:
        picture = _built_on(rng, picture)
    if rng.random() < 0.25:
        picture = ndimage.gaussian_filter(picture, (blur := rng.uniform(0.4, 1.0), blur, 0))
    return picture


def _photographed(rng: np.random.Generator, photographs: Sequence[Floats]) -> Floats:
    photograph = photographs[rng.integers(len(photographs))]
    side = round(SIDE * between(rng, 0.7, 1.5))
    top, left = (rng.integers(size - side) for size in photograph.shape[:2])
    crop = photograph[top : top + side, left : left + side]
    planes = [Image.fromarray(crop[..., band]).resize((SIDE, SIDE), Image.Resampling.BICUBIC) for band in range(3)]
    picture = np.maximum(np.dstack([np.asarray(plane) for plane in planes]), 0)
    if rng.random() < 0.5:
        return picture
    tint = 1 + rng.uniform(-0.03, 0.14) * np.array([1, rng.uniform(-0.5, 1), -1], np.float32)
    return np.asarray(picture ** between(rng, 0.8, 1.5) * tint * rng.uniform(0.75, 1), np.float32)


def _cover(rng: np.random.Generator) -> Floats:
    colour, texture = _COVERS[rng.integers(len(_COVERS))]
    strength = between(rng, *texture)
    grain = strength * (smooth(rng, between(rng, 1, 3)) + rng.uniform(0, 1) * fractal(rng, between(rng, 6, 60), 0.7))
    if rng.random() < 0.2:
        grain += strength * np.sin(axes(rng)[0] / between(rng, 0.5, 4))
    return np.asarray(grain[..., None] + np.float32(colour * rng.normal(1, 0.05, 3) * between(rng, 0.7, 1.25)))


def _countryside(rng: np.random.Generator, photographs: Sequence[Floats]) -> Floats:
    picture = _cover(rng)
    for _ in range(rng.integers(0, 6)):
        if rng.random() < 0.5:
            along, across = axes(rng)
            inside = (np.abs(along) < between(rng, 15, 150)) & (np.abs(across) < between(rng, 15, 100))
        else:
            inside = fractal(rng, between(rng, 40, 200), 0.4) > rng.uniform(0, 1.2)
        patch = _photographed(rng, photographs) if rng.random() < 0.2 else _cover(rng)
        picture = np.where(inside[..., None], patch, picture)
    return picture


def _with_cloud_lookalikes(rng: np.random.Generator, picture: Floats) -> Floats:
    """Add what is as pale or as dark as weather, but has an edge: runways, dry fields, and a river."""

    def laid(inside: Floats, colour: tuple[float, ...], brightness: float) -> Floats:
        stains = between(rng, 0.004, 0.06) * fractal(rng, between(rng, 4, 50), 0.6)
        grain = between(rng, 0.001, 0.02) * smooth(rng, between(rng, 1, 2.5))
        surface = (brightness + stains + grain)[..., None] * np.float32(colour * rng.normal(1, 0.012, 3))
        return np.asarray(picture + np.clip(inside + 0.5, 0, 1)[..., None] * (surface - picture), np.float32)

    for _ in range(rng.integers(1, 4)):
        along, across = axes(rng)
        kind = rng.random()
        if kind < 0.4:
            inside = np.minimum(between(rng, 8, 32) - np.abs(across), between(rng, 80, 900) - np.abs(along))
            picture = laid(inside, (1.02, 1, 0.96), rng.uniform(0.7, 1.15))
        elif kind < 0.75:
            corner = rng.uniform(0, 25)
            beyond = np.abs([along, across]) - [[[between(rng, 20, 90)]], [[between(rng, 15, 60)]]] + corner
            inside = corner - np.hypot(*np.maximum(beyond, 0)) - np.minimum(beyond.max(axis=0), 0)
            picture = laid(inside, (1.09, 1, 0.87), rng.uniform(0.6, 1))
        else:
            bends = between(rng, 5, 60) * np.sin(along / between(rng, 40, 150)) + smooth(rng, 4)
            picture = laid(between(rng, 8, 35) - np.abs(across + bends), (0.85, 1.05, 1.05), rng.uniform(0.04, 0.2))
    return picture


def _built_on(rng: np.random.Generator, picture: Floats) -> Floats:
    """Add roads, houses, and halls with flat white roofs up to 200 m long."""
    canvas = Image.new("RGBA", (2 * SIDE, 2 * SIDE))
    pen = ImageDraw.Draw(canvas)
    heading = rng.uniform(0, np.pi)
    sun = rng.normal(0, 3, 2)

    def draw(corners: Floats, grey: float) -> None:
        colour = np.clip(200 * grey * rng.normal(1, 0.025, 3), 0, 255).astype(int)
        pen.polygon(corners.ravel().tolist(), (*colour.tolist(), 255))

    def build(centre: Floats, length: float, width: float, grey: float) -> None:
        corners = rectangle(centre, length, width, heading + rng.normal(0, 0.1))
        draw(corners + sun, rng.uniform(0.02, 0.15))
        draw(corners, grey)

    for _ in range(rng.integers(0, 12)):
        centre = rng.uniform(0, 2 * SIDE, 2)
        angle = heading + np.pi / 2 * rng.integers(2) + rng.normal(0, 0.1)
        length = between(rng, 150, 900)
        draw(rectangle(centre, length, between(rng, 5, 24), angle), rng.uniform(0.25, 0.75))
        for along in np.arange(-length / 2, length / 2, 22) if rng.random() < 0.5 else ():
            for corner in rectangle(centre, 2 * along, 36, angle)[1:3]:
                build(corner, rng.uniform(8, 17), rng.uniform(8, 13), rng.uniform(0.2, 1.1))
    for _ in range(rng.integers(0, 7) * (rng.random() < 0.6)):
        centre = rng.uniform(0, 2 * SIDE, 2)
        length = rng.uniform(30, 200)
        width = rng.uniform(25, min(length, 130))
        if rng.random() < 0.6:
            draw(rectangle(centre, length + rng.uniform(10, 90), width + 40, heading), rng.uniform(0.3, 0.7))
        build(centre, length, width, rng.uniform(0.6, 1.27))
    layer = np.asarray(canvas.reduce(2), np.float32)
    cover = layer[..., 3:] / 255
    grain = between(rng, 0.001, 0.03) * smooth(rng, between(rng, 1, 3))[..., None]
    return np.asarray(picture + cover * (layer[..., :3] / 200 + grain - picture))


def _diagram(rng: np.random.Generator) -> Floats:
    """Return lines of one colour on another, as in a rendered or a simulated scene."""
    canvas = Image.new("L", (2 * SIDE, 2 * SIDE))
    heading = rng.uniform(0, np.pi) * rng.integers(2)
    width = between(rng, 4, 20)
    for _ in range(rng.integers(0, 9)):
        angle = heading + np.pi / 2 * rng.integers(2)
        corners = rectangle(rng.uniform(0, 2 * SIDE, 2), between(rng, 200, 1200), width, angle)
        ImageDraw.Draw(canvas).polygon(corners.ravel().tolist(), 255)
    cover = np.asarray(canvas.reduce(2), np.float32)[..., None] / 255
    field = rng.uniform(0.08, 0.62) + rng.normal(0, 0.07, 3) * rng.integers(2)
    road = rng.uniform(0.55, 1) if field.mean() < 0.4 or rng.random() < 0.5 else rng.uniform(0, 0.25)
    mottling = between(rng, 0.001, 0.08) * smooth(rng, between(rng, 1.5, 12))[..., None]
    grain = between(rng, 0.002, 0.05) * rng.standard_normal((SIDE, SIDE, 3), np.float32)
    return np.asarray(cover * road + (1 - cover) * (field + mottling) + grain, np.float32)

"""The land, and the long things on it that are not roads: field edges, rivers, railways and paths."""

import numpy as np

from training.towns import style as colours
from training.towns.canvas import SIZE, Layer, Stencil, blend, heading, log_uniform, noise, rectangle, varied
from training.towns.streets import Street, crossing, wander
from training.towns.style import Style

PATH_WIDTH = 4
"""Of the ribbon that labels a path."""


def land(rng: np.random.Generator, style: Style) -> np.ndarray:
    picture = np.full((SIZE, SIZE, 3), style.grounds[0], np.float32)
    for colour in style.grounds[1:]:
        patches = noise(rng, log_uniform(rng, 30, 150), 25, 8) - rng.uniform(0, 1)
        picture = blend(picture, colour, np.clip(patches * log_uniform(rng, 1, 8), 0, 1))
    fields = Layer()
    along = heading(rng.uniform(0, np.pi))
    for _ in range(rng.integers(15, 50) if style.kind == "farms" else rng.integers(0, 14)):
        depth = log_uniform(rng, 20, 180)
        corners = rectangle(rng.uniform(0, SIZE, 2), along, rng.uniform(40, 300), depth) + rng.normal(0, 2, (4, 2))
        colour = varied(rng, style.grounds[rng.integers(3)], 0.25, 0.07)
        fields.polygon(corners, colour)
        if rng.random() < 0.4:
            _add_strips(rng, fields, corners, depth, colour)
        elif rng.random() < 0.5:
            furrow = varied(rng, colour, 0.15, 0.01)
            for share in np.arange(0, 1, rng.uniform(2.5, 9) / depth):
                fields.line(corners[:2] + share * (corners[:1:-1] - corners[:2]), 1.2, furrow)
        if rng.random() < 0.4:
            fields.line(corners[[0, 1, 2, 3, 0]], rng.uniform(0.5, 4), varied(rng, colour, 0.4, 0.08))
    texture = 1 + log_uniform(rng, 0.015, 0.14) * noise(rng, 1.5, 3, 7, 20)
    return fields.over(picture) * texture[..., None]


def waters_and_ways(
    rng: np.random.Generator, style: Style, picture: np.ndarray, taken: Stencil, paths: Stencil, rails: Stencil
) -> np.ndarray:
    """Return the picture with paths, water and railways, and mark them on the stencils."""
    layer = Layer()
    for _ in range(rng.integers(0, 16)):
        path = wander(rng, rng.uniform(0, SIZE, 2), rng.uniform(0, 7), rng.uniform(60, 400), rng.uniform(0, 0.03))
        surface = (style.grounds[0] * 1.3, colours.SAND, colours.CONCRETE, style.paving)[rng.integers(4)]
        layer.line(path, width := rng.uniform(0.8, 3), varied(rng, surface, 0.25))
        paths.line(path, PATH_WIDTH)
        if width > 2:
            taken.line(path, width)
    water = varied(rng, colours.WATER, 0.4, 0.15) + rng.choice([0, 0, 0.15])
    if rng.random() < 0.2:
        coast = Street(crossing(rng, rng.uniform(0, 7), 0.001), log_uniform(rng, 2, 40))
        layer.line(coast.points, coast.width, water + rng.uniform(0.03, 0.2), 0.8)
        sea = np.vstack([coast.points, coast.beside(rng.uniform(80, 300))[::-1]])
        layer.polygon(sea, water)
        taken.polygon(sea)
        paths.polygon(sea, 0)
    if rng.random() < 0.3:
        course = Street(crossing(rng, rng.uniform(0, 7), log_uniform(rng, 0.0005, 0.025)), log_uniform(rng, 4, 35))
        widths = course.width / 2 * (1 + rng.uniform(0, 0.35) * np.sin(np.arange(len(course.points)) / 3))[:, None]
        layer.line(course.points, course.width + rng.uniform(0, 8), varied(rng, style.grounds[1], 0.3))
        layer.polygon(np.vstack([course.beside(widths), course.beside(-widths)[::-1]]), water)
        taken.line(course.points, course.width + 2)
        paths.line(course.points, course.width, 0)
    if rng.random() < 0.2:
        angles = np.linspace(0, 2 * np.pi, 40)
        radii = rng.uniform(15, 90) * (1 + 0.25 * np.sin(2 * angles + rng.uniform(0, 7)) + 0.15 * np.sin(5 * angles))
        shore = rng.uniform(0, SIZE, 2) + (heading(angles) * radii).T
        layer.polygon(shore, water)
        taken.polygon(shore)
        paths.polygon(shore, 0)
    if rng.random() < 0.35:
        _add_railway(rng, layer, [taken, rails])
    return layer.over(picture, 1 + log_uniform(rng, 0.005, 0.05) * noise(rng, 1.5, 10))


def _add_railway(rng: np.random.Generator, layer: Layer, stencils: list[Stencil]) -> None:
    """Draw a line or a yard on its ballast, with sidings that curve away and wagons that stand on it."""
    tracks = rng.choice([1, 1, 2, 2, 2, 4, 9])
    gauge = rng.uniform(4, 5.2)
    main = Street(crossing(rng, rng.uniform(0, 7), log_uniform(rng, 0.0003, 0.002)), gauge * tracks + 2)
    beds = [(main, tracks)]
    for index in len(main.points) // 2 + rng.integers(-30, 30, rng.choice([0, 0, 1, 3])):
        x, y = main.points[index + 1] - main.points[index]
        beds.append((Street(wander(rng, main.points[index], np.arctan2(y, x), 350, 0.003), gauge + 1), 1))
    ballast = varied(rng, (0.42, 0.37, 0.33), 0.3, 0.05)
    sleepers = ballast * rng.uniform(0.55, 0.9) * [rng.uniform(1, 1.15), 1, 0.95]
    for bed, count in beds:
        layer.line(bed.points, bed.width, ballast)
        for track in range(count):
            points = bed.beside(gauge * (track - (count - 1) / 2))
            layer.line(points, rng.uniform(1.6, 2.4), varied(rng, sleepers, 0.08, 0.01))
            if rng.random() < 0.2:
                first = len(points) // 2 + rng.integers(-20, 10)
                for wagon in range(first, min(first + 3 * rng.integers(2, 14), len(points) - 3), 3):
                    layer.line(points[wagon : wagon + 3], 3, varied(rng, colours.CONCRETE, 0.5, 0.15))
        for stencil in stencils:
            stencil.line(bed.points, bed.width)


def _add_strips(rng: np.random.Generator, fields: Layer, corners: np.ndarray, depth: float, colour: np.ndarray) -> None:
    """Fill a field with strips of crops. They are as wide, straight and smooth as roads."""
    contrast = rng.uniform(0.08, 0.3)
    share = 0.0
    while share < 1:
        width = log_uniform(rng, 2, 14)
        edge = corners[:2] + (share + width / depth / 2) * (corners[:1:-1] - corners[:2])
        fields.line(edge, width, varied(rng, colour, contrast, 0.04))
        share += width / depth

"""The streets' surfaces, with their verges, markings and cars."""

import numpy as np

from training.towns import style as colours
from training.towns.canvas import Layer, Stencil, across, log_uniform, rectangle, varied
from training.towns.ground import PATH_WIDTH
from training.towns.streets import Street
from training.towns.style import Style


def pave(
    rng: np.random.Generator, style: Style, streets: list[Street], surface: Layer, details: Layer, paths: Stencil
) -> None:
    kerb = varied(rng, np.full(3, rng.uniform(0.45, 0.8)), 0, 0.03)
    pavements = rng.choice([0, 0.4, 0.9])
    for street in streets:
        if rng.random() < pavements:
            verge = rng.choice([0, 0, 1.5, 3])
            breadth = rng.uniform(1, 3.5 if style.kind == "city" else 1.8)
            for side in (-1, 1):
                surface.line(street.beside(side * (street.width / 2 + verge + breadth / 2)), breadth, kerb)
                paths.line(street.beside(side * (street.width / 2 + verge + breadth / 2)), PATH_WIDTH)
        elif street.main and rng.random() < 0.3:
            cycleway = street.beside(rng.choice([-1, 1]) * (street.width / 2 + rng.uniform(3, 12)))
            surface.line(cycleway, rng.uniform(2, 3), varied(rng, style.paving, 0.2))
            paths.line(cycleway, PATH_WIDTH)
        elif rng.random() < 0.4:
            surface.line(street.points, street.width + rng.uniform(1, 6), varied(rng, style.grounds[1] * 1.15), 0.7)
    parking = rng.choice([0, 0.03, 0.15, 0.6]) * (0.1 if style.kind in ("woods", "farms") else 1)
    for street in reversed(streets):
        colour = _surface_colour(rng, style, street)
        surface.line(street.points, street.width, colour)
        if rng.random() < 0.2:
            start = rng.integers(len(street.points) - 1)
            surface.line(street.points[start : start + rng.integers(3, 25)], street.width, varied(rng, colour, 0.25, 0))
        if street.dead_end and rng.random() < 0.5:
            surface.disc(street.points[-1], street.width * rng.uniform(0.9, 1.6), colour)
        if street.main or rng.random() < 0.15:
            _mark(rng, street, colour, surface)
        _add_traffic(rng, street, parking, details)


def add_car(rng: np.random.Generator, layer: Layer, centre: np.ndarray, along: np.ndarray) -> None:
    colour = varied(rng, np.full(3, rng.choice([0.08, 0.15, 0.3, 0.7, 0.95])), 0.1, rng.choice([0.02, 0.02, 0.4]))
    layer.polygon(rectangle(centre, along, 4, 1.4), colour)


def _surface_colour(rng: np.random.Generator, style: Style, street: Street) -> np.ndarray:
    chance = rng.random()
    if chance < 0.18:
        return varied(rng, np.full(3, rng.uniform(0.14, 0.7)), 0, 0.02)
    if chance < (0.45 if style.kind in ("farms", "desert") else 0.21) and not street.main:
        return varied(rng, colours.SAND, 0.12) * 0.9
    return varied(rng, style.paving, 0.09, 0.01)


def _mark(rng: np.random.Generator, street: Street, colour: np.ndarray, surface: Layer) -> None:
    lanes = max(2, round(street.width / 3.6))
    paint = colour + (colours.WHITE - colour) * rng.uniform(0.1, 0.7)
    wear = varied(rng, colour, 0.1, 0)
    dashed = rng.random() < 0.6
    for lane in range(lanes + 1):
        offset = (lane / lanes - 0.5) * (street.width - 1)
        if lane < lanes:
            surface.line(street.beside(offset + 1.7), 1.2, wear)
        points = street.beside(offset)
        if dashed and 0 < lane < lanes and 2 * lane != lanes:
            for start in range(0, len(points) - 1, 2):
                surface.line(points[start : start + 2], 0.4, paint)
        else:
            surface.line(points, 0.4, paint)


def _add_traffic(rng: np.random.Generator, street: Street, parking: float, details: Layer) -> None:
    moving = log_uniform(rng, 0.002, 0.03) * street.width * (0.7 if street.main else 0.15)
    for centre, along in street.stations(6):
        if rng.random() < moving:
            add_car(rng, details, centre + across(along) * rng.uniform(-0.4, 0.4) * street.width, along)
        for side in (-1, 1):
            if street.width > 6.5 and rng.random() < parking:
                add_car(rng, details, centre + across(along) * side * (street.width / 2 - 1), along)

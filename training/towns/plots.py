"""What is built between the streets: buildings, gardens, driveways and car parks."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial import KDTree

from training.towns import style as colours
from training.towns.canvas import SIZE, Layer, Stencil, across, log_uniform, rectangle, varied
from training.towns.paving import add_car
from training.towns.streets import Street
from training.towns.style import Style

# Points all over a rectangle, as mixtures of its corners.
_PROBES = np.array(
    [[(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v] for u in np.linspace(0, 1, 5) for v in (0, 0.5, 1)]
)


@dataclass
class Plots:
    rng: np.random.Generator
    style: Style
    taken: Stencil
    gardens: Layer = field(default_factory=Layer)
    surface: Layer = field(default_factory=Layer)
    details: Layer = field(default_factory=Layer)
    heights: Stencil = field(default_factory=Stencil)
    cleared: Stencil = field(default_factory=Stencil)
    """Where few trees grow."""
    yards: Stencil = field(default_factory=Stencil)

    def build(self, streets: list[Street]) -> None:
        rng = self.rng
        stations = [(street, *station) for street in streets for station in street.stations(10)]
        for index in rng.integers(len(stations), size=self.style.yards * 3):
            self._add_yard(*stations[index])
        sparse = self.style.kind in ("woods", "farms")
        setback = rng.uniform(8, 25) if sparse else log_uniform(rng, 1, 5 if self.style.kind == "city" else 14)
        spacing = self.style.house * (rng.uniform(2.5, 5) if sparse else rng.uniform(1.15, 2.2))
        for street in streets:
            occupancy = rng.choice([0, 0.5, 0.9, 1], p=[0.15, 0.15, 0.35, 0.35])
            for centre, along in street.stations(spacing):
                for side in (-1, 1):
                    if rng.random() < occupancy:
                        self._add_house(street, centre, along * side, setback * log_uniform(rng, 0.7, 1.6))
        nearest = KDTree([centre for _, centre, _ in stations])
        places = rng.uniform(0, SIZE, (self.style.infill, 2))
        for order, (place, index) in enumerate(zip(places, nearest.query(places)[1], strict=True)):
            # Large buildings go first, and small ones fill the gaps.
            size = self.style.house * (1.7 - 1.2 * (order / len(places)) ** 0.3)
            self._add_building(place, stations[index][2], size * log_uniform(rng, 0.9, 3.5), size)

    def _add_house(self, street: Street, kerbside: np.ndarray, along: np.ndarray, setback: float) -> None:
        rng = self.rng
        length, depth = self.style.house * rng.uniform(0.7, 1.3, 2)
        inward = across(along)
        distance = street.width / 2 + setback + depth / 2 + 1
        centre = kerbside + inward * distance
        if not self._add_building(centre, along, length, depth):
            return
        garden = rectangle(centre, along, length * rng.uniform(1.4, 2.4), 2 * setback + depth + rng.uniform(0, 10))
        ground = colours.GRASS if rng.random() < 0.3 else self.style.grounds[rng.integers(3)]
        self.gardens.polygon(garden, varied(rng, ground, 0.2, 0.05), 0.8)
        self.cleared.polygon(garden)
        if rng.random() < 0.3:
            self.gardens.line(garden[[1, 2, 3, 0]], 0.7, varied(rng, colours.CONCRETE, 0.6))
        if rng.random() < 0.75:
            end = centre + along * (length / 2 + 1.5)
            start = end - inward * distance + along * rng.normal(0, setback / 6)
            drive = np.array([start, (start + end) / 2 + along * rng.normal(0, setback / 10), end])
            self.surface.line(drive, rng.uniform(2.3, 5), varied(rng, self.style.paving, 0.25, 0.02))
            if rng.random() < 0.5:
                add_car(rng, self.details, end - inward * rng.uniform(0, 6), inward)
        if rng.random() < 0.3:
            shed = rectangle(centre + inward * (depth / 2 + rng.uniform(3, 9)), along, *rng.uniform(2, 7, 2))
            self.gardens.polygon(shed, varied(rng, (0.55, 0.62, 0.68), 0.4, 0.15))

    def _add_building(self, centre: np.ndarray, along: np.ndarray, length: float, depth: float) -> bool:
        rng = self.rng
        corners = rectangle(centre, along, length, depth)
        if self.taken.touches(_PROBES @ corners):
            return False
        colour = varied(rng, self.style.roofs[rng.integers(len(self.style.roofs))], 0.12, 0.015)
        height = self.style.height * log_uniform(rng, 0.6, 1.5)
        parts = [corners]
        if rng.random() < 0.5:
            wing = centre + along * length * rng.uniform(-0.4, 0.4) + across(along) * depth * rng.uniform(0, 0.3)
            parts.append(rectangle(wing, across(along), depth * 0.9, length * 0.4))
        for part in parts:
            self.taken.polygon(part)
            self.heights.polygon(part, height)
            self.details.polygon(part, colour)
        if rng.random() < (0.75 if depth < 18 else 0.3):
            ridge = (corners[:2] + corners[:1:-1]) / 2
            self.details.polygon(np.vstack([corners[:2], ridge[::-1]]), colour * log_uniform(rng, 0.6, 1.4))
        elif rng.random() < 0.6:
            self.details.line(corners[[0, 1, 2, 3, 0]], 0.7, varied(rng, colour * 1.2, 0.3, 0))
        if depth > 18 and rng.random() < 0.3:
            rib = varied(rng, colour, 0.3, 0)
            for share in np.arange(0.05, 1, rng.uniform(4, 12) / depth):
                self.details.line(corners[:2] + share * (corners[:1:-1] - corners[:2]), 1, rib)
        for _ in range(rng.integers(1 + int(min(12, length * depth / 70)))):
            place = centre + rng.uniform(-0.4, 0.4, 2) @ [along * length, across(along) * depth]
            self.details.polygon(rectangle(place, along, *rng.uniform(0.7, 3.5, 2)), varied(rng, colour, 0.5, 0))
        return True

    def _add_yard(self, street: Street, kerbside: np.ndarray, along: np.ndarray) -> None:
        rng = self.rng
        along = along * rng.choice([-1, 1])
        inward = across(along)
        length = log_uniform(rng, 25, 120)
        depth = log_uniform(rng, 18, 80)
        centre = kerbside + inward * (street.width / 2 + log_uniform(rng, 2, 12) + depth / 2)
        corners = rectangle(centre, along, length, depth)
        if self.taken.touches(_PROBES @ corners):
            return
        colour = varied(rng, self.style.paving, 0.2, 0.015)
        self.surface.polygon(corners, colour)
        self.surface.line(np.array([kerbside, centre]), rng.uniform(5, 8), colour)
        built = rng.random() < 0.6 and self._add_building(centre + inward * depth / 5, along, length * 0.7, depth / 2)
        full = rng.choice([0.03, 0.3, 0.8])
        for row in np.arange(3 - depth / 2, -depth / 10 if built else depth / 2 - 2, 17):
            for bay in np.arange(6 - length / 2, length / 2 - 6, 2.7):
                for side in (0, 5):
                    place = centre + inward * (row + side) + along * bay
                    if rng.random() < full:
                        add_car(rng, self.details, place, inward)
                    elif full > 0.1:
                        self.surface.line(np.array([place - 2 * inward, place + 2 * inward]), 0.4, colour * 1.25)
        self.taken.polygon(corners)
        self.yards.polygon(corners)

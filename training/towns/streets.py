"""Growing a street network: through-roads first, then streets that branch off what is there."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import shapely

from training.towns.canvas import SIZE, across, heading, log_uniform

_STEP = 6.0


@dataclass(frozen=True)
class Street:
    points: np.ndarray
    """(x, y) along the centreline."""
    width: float
    main: bool = False
    dead_end: bool = False

    @property
    def line(self) -> shapely.LineString:
        return shapely.linestrings(self.points)

    def beside(self, offset: float) -> np.ndarray:
        """Return the points of a parallel line."""
        tangents = np.gradient(self.points, axis=0)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-9
        return self.points + offset * across(tangents.T).T

    def stations(self, spacing: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a position and the unit direction there, every `spacing` metres within the town."""
        distances = np.arange(spacing / 2, self.line.length - 1, spacing)
        here = shapely.get_coordinates(shapely.line_interpolate_point(self.line, distances))
        ahead = shapely.get_coordinates(shapely.line_interpolate_point(self.line, distances + 1))
        inside = (np.abs(here - SIZE / 2) < SIZE / 2 + 20).all(axis=1)
        yield from zip(here[inside], (ahead - here)[inside], strict=True)


def wander(rng: np.random.Generator, start: np.ndarray, angle: float, length: float, bend: float) -> np.ndarray:
    """Return a path of straights and arcs, whose curvature is about `bend` radians a metre."""
    count = max(3, int(length / _STEP))
    arcs = rng.normal(0, bend, count) * (rng.random(count) < 0.7)
    curvature = np.repeat(arcs, rng.integers(4, 16, count))[:count]
    if rng.random() < 0.25 and length < 400:
        corner = rng.integers(count)
        curvature[corner : corner + 3] += rng.choice([-1, 1]) * np.pi / 6 / _STEP
    steps = heading(angle + np.cumsum(curvature) * _STEP).T * _STEP
    return np.vstack([start, start + np.cumsum(steps, axis=0)])


def crossing(rng: np.random.Generator, angle: float, bend: float) -> np.ndarray:
    """Return a path right across the town."""
    middle = rng.uniform(0.1, 0.9, 2) * SIZE
    backward = wander(rng, middle, angle + np.pi, 600, bend)
    return np.vstack([backward[:0:-1], wander(rng, middle, angle, 600, bend)])


def grow(rng: np.random.Generator, count: int, spacing: float, bend: float, width: float) -> list[Street]:
    """Return through-roads and up to `count` streets about `width` wide, which keep `spacing` apart."""
    angle = rng.uniform(0, np.pi)
    streets = _through_road(rng, angle, bend / 3, width)
    if rng.random() < 0.55:
        streets += _through_road(rng, angle + np.pi / 2 + rng.normal(0, 0.1 + 40 * bend), bend / 3, width)
    wanted = len(streets) + count
    for _ in range(count * 8):
        if len(streets) < wanted and (street := _branch(rng, streets, spacing, bend, width)):
            streets.append(street)
    for street in streets[2:]:
        if rng.random() < (0.1 if street.dead_end else 0.02):
            ring = street.points[-1] + rng.uniform(11, 24) * heading(np.linspace(0, 2 * np.pi, 25)).T
            radius = np.linalg.norm(ring[0] - street.points[-1])
            streets.append(Street(ring + radius * _last_direction(street.points), street.width))
    return streets


def _through_road(rng: np.random.Generator, angle: float, bend: float, width: float) -> list[Street]:
    kind = rng.choice(["plain", "wide", "dual"], p=[0.55, 0.2, 0.25])
    if kind == "plain":
        return [Street(crossing(rng, angle, bend), width * rng.uniform(1, 1.6), main=True)]
    axis = Street(crossing(rng, angle, min(bend, 0.002)), log_uniform(rng, 13, 38), main=True)
    if kind == "wide":
        return [axis]
    carriageway = rng.uniform(7.5, 16)
    offset = carriageway / 2 + log_uniform(rng, 1, 9)
    streets = [Street(axis.beside(side * offset), carriageway, main=True) for side in (-1, 1)]
    for side in (-1, 1):
        if rng.random() < 0.25:
            streets.append(Street(axis.beside(side * (offset + carriageway / 2 + rng.uniform(7, 20))), 6))
        elif rng.random() < 0.5:
            streets.append(_ramp(rng, axis.beside(side * (offset + carriageway / 4)), side))
    return streets


def _ramp(rng: np.random.Generator, edge: np.ndarray, side: int) -> Street:
    index = len(edge) // 2 + rng.integers(-25, 25)
    x, y = edge[index + 1] - edge[index]
    turns = np.minimum(np.arange(rng.integers(30, 55)) / 12, 1) * side * _STEP / log_uniform(rng, 40, 250)
    steps = heading(np.arctan2(y, x) + np.cumsum(turns)).T * _STEP
    return Street(edge[index] + np.cumsum(steps, axis=0) - steps[0], rng.uniform(6, 8), main=True)


def _branch(
    rng: np.random.Generator, streets: list[Street], spacing: float, bend: float, width: float
) -> Street | None:
    parent = streets[rng.integers(len(streets))]
    inside = np.flatnonzero((np.abs(parent.points[:-1] - SIZE / 2) < SIZE / 2 + 30).all(axis=1))
    if not len(inside):
        return None
    index = rng.choice(inside)
    x, y = parent.points[index + 1] - parent.points[index]
    skew = rng.normal(0, 0.5 if rng.random() < 0.12 else 15 * bend)
    angle = np.arctan2(y, x) + rng.choice([-1, 1]) * np.pi / 2 + skew
    points = wander(rng, parent.points[index], angle, log_uniform(rng, 50, 450), bend)
    others = shapely.multilinestrings([street.line for street in streets])
    clearance = shapely.distance(shapely.points(points), others)
    meetings = np.flatnonzero((clearance < _STEP * 0.6) & (np.arange(len(points)) > 4))
    joins = len(meetings) > 0 and rng.random() < 0.85
    if joins:
        last = meetings[0] if rng.random() < 0.6 else rng.choice(meetings)
        landing = shapely.get_coordinates(shapely.shortest_line(others, shapely.points(points[last])))[0]
        points = np.vstack([points[:last], landing])
    clearance = clearance[: len(points)]
    if np.median(clearance) < spacing * 0.3 or not shapely.linestrings(points).is_simple:
        return None
    narrowing = 0.65 if rng.random() < 0.15 else 1
    own_width = max(3.8, width * narrowing * np.exp(rng.normal(0, 0.13)))
    return Street(points, own_width, dead_end=not joins and clearance[-1] > 30)


def _last_direction(points: np.ndarray) -> np.ndarray:
    step = points[-1] - points[-2]
    return step / (np.linalg.norm(step) + 1e-9)

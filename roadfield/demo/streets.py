"""A made-up street plan and its outdated map, in metres from the town's upper left corner."""

from dataclasses import dataclass
from itertools import pairwise, permutations

import numpy as np
import shapely

from energies.arrays import Floats
from energies.graphs import components
from roadgraph.topology import Topology

_BLOCK = 125.0
_MISPLACEMENT = 14.0


@dataclass(frozen=True)
class Streets:
    size: int
    existing: list[shapely.LineString]
    mapped: list[shapely.LineString]
    """It lacks a new quarter, has lanes and a through-road that are gone, and has one street in the wrong place."""

    @classmethod
    def plan(cls, size: int, rng: np.random.Generator) -> "Streets":
        count = int(size // _BLOCK)
        marks = np.linspace(0.4 * _BLOCK, size - 0.4 * _BLOCK, count)
        straight = [[(a, mark), (b, mark)] for mark in marks for a, b in pairwise(marks)]
        straight += [[start[::-1], end[::-1]] for start, end in straight]
        streets = _largest_part([np.linspace(start, end, 13) for start, end in straight if rng.random() > 0.15])
        is_new = [np.hypot(*(street[6] - [0.75 * size, 0.3 * size])) < 0.22 * size for street in streets]
        old = [street for street, new in zip(streets, is_new, strict=True) if not new]
        eastward = [street for street in old if street[0, 1] == street[-1, 1] and street[0, 1] < marks[-1]]
        lanes = [np.linspace(street[6], street[6] + [15, 75], 8) for street in rng.permutation(eastward)[: count - 1]]
        closes = lanes[::2]
        gone = lanes[1::2]
        old = _with_misplaced_street(old, np.array([0.3, 0.75]) * size)
        gone += _closed_road(eastward, lanes, np.array([0.7, 0.7]) * size)
        phases = rng.uniform(0, 2 * np.pi, 2)

        def bent(courses: list[Floats]) -> list[shapely.LineString]:
            return [
                shapely.LineString(np.round(each + 18 * np.sin(each[:, ::-1] / 110 + phases), 2)) for each in courses
            ]

        return cls(size, bent(streets + closes), bent(old + gone))


def _with_misplaced_street(streets: list[Floats], place: Floats) -> list[Floats]:
    """Return `streets` with the north-south one nearest to `place` drawn to the west, but for its ends."""
    southward = [number for number, street in enumerate(streets) if street[0, 0] == street[-1, 0]]
    chosen = min(southward, key=lambda number: float(np.hypot(*(streets[number][6] - place))), default=None)
    shift = np.interp(range(13), [0, 3, 9, 12], [0, _MISPLACEMENT, _MISPLACEMENT, 0])
    return [street - np.outer(shift, [1, 0]) * (number == chosen) for number, street in enumerate(streets)]


def _closed_road(eastward: list[Floats], lanes: list[Floats], place: Floats) -> list[Floats]:
    """Return a road right across the block nearest to `place` that has no lane, if there is such a block."""
    taken = {tuple(lane[0]) for lane in lanes}
    crossings = [
        np.linspace(upper[6], lower[6], 13)
        for upper, lower in permutations(eastward, 2)
        if upper[6, 0] == lower[6, 0] and 0 < lower[6, 1] - upper[6, 1] < 1.5 * _BLOCK and tuple(upper[6]) not in taken
    ]
    return sorted(crossings, key=lambda road: float(np.hypot(*(road[6] - place))))[:1]


def _largest_part(streets: list[Floats]) -> list[Floats]:
    topology = Topology.of(shapely.linestrings(np.array(streets)), 0.01)
    part = components(topology.links, len(topology.points))[topology.links[:, 0]]
    return [streets[index] for index in np.unique(topology.line_of_link[part == np.bincount(part).argmax()])]

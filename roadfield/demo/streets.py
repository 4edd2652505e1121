"""A made-up street plan and its outdated map, in metres from the town's upper left corner."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely

from energies.arrays import Floats
from energies.graphs import components
from roadgraph.topology import Topology

_BLOCK = 125.0


@dataclass(frozen=True)
class Streets:
    size: int
    existing: list[shapely.LineString]
    mapped: list[shapely.LineString]
    """Without a new quarter, and with some lanes that have been built over."""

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
        phases = rng.uniform(0, 2 * np.pi, 2)

        def bent(courses: list[Floats]) -> list[shapely.LineString]:
            return [
                shapely.LineString(np.round(each + 18 * np.sin(each[:, ::-1] / 110 + phases), 2)) for each in courses
            ]

        return cls(size, bent(streets + closes), bent(old + gone))


def _largest_part(streets: list[Floats]) -> list[Floats]:
    topology = Topology.of(shapely.linestrings(np.array(streets)), 0.01)
    part = components(topology.links, len(topology.points))[topology.links[:, 0]]
    return [streets[index] for index in np.unique(topology.line_of_link[part == np.bincount(part).argmax()])]

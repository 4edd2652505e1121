"""Non-salient roads: hypotheses between the ends of salient ones, followed and verified by ziplock ribbons."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial import KDTree

from energies.arrays import Floats
from energies.snakes.ribbons import Edges, Forces

_TIP = 12
_SET_BACK = 2
_FACING = np.cos(np.radians(35))
_WIDTH_RATIO = 1.5
_ADVANCE = 4
_FOLLOWING = {"tension": 0.3, "rigidity": 30.0, "expansion": 0.0}
_EXPANDING = {"tension": 0.1, "rigidity": 0.3, "expansion": 0.07}


@dataclass(frozen=True)
class End:
    point: Floats
    heading: Floats
    half_width: float
    edge: float

    @classmethod
    def of(cls, ribbon: Floats, edges: Edges) -> "End":
        """Of its last vertex, set back a little: the very tip already feels what ends the road."""
        tip = ribbon[-_TIP - _SET_BACK : -_SET_BACK]
        heading = tip[-1, :2] - tip[0, :2]
        edge = max(float(edges.contrasts(tip).mean()), 1e-3)
        return cls(tip[-1, :2], heading / max(np.hypot(*heading), 1e-9), float(np.median(tip[:, 2])), edge)


def links(ribbons: Sequence[Floats], edges: Edges, longest: float, deviation: float) -> list[Floats]:
    tried = ((zipped(start, end, edges), start, end) for start, end in hypotheses(ribbons, edges, longest))
    return [
        link for link, start, end in tried if width_deviation(link, edges, (start.edge + end.edge) / 2) <= deviation
    ]


def hypotheses(ribbons: Sequence[Floats], edges: Edges, longest: float) -> Iterator[tuple[End, End]]:
    """For each end, the nearest other that faces it and is about as wide."""
    ends = sorted(
        (End.of(ribbon[::way], edges) for ribbon in ribbons for way in (1, -1)), key=lambda end: tuple(end.point)
    )
    if not ends:
        return
    points, headings, widths = (
        np.array([getattr(end, name) for end in ends]) for name in ("point", "heading", "half_width")
    )
    first, second = KDTree(points).query_pairs(longest, output_type="ndarray").T
    steps = points[second] - points[first]
    lengths = np.hypot(*steps.T)
    facing = np.minimum((headings[first] * steps).sum(axis=1), -(headings[second] * steps).sum(axis=1))
    alike = np.maximum(widths[first], widths[second]) < _WIDTH_RATIO * np.minimum(widths[first], widths[second])
    possible = np.flatnonzero((facing > _FACING * lengths) & alike & (lengths > 2 * _SET_BACK))
    nearest = np.full(len(ends), np.inf)
    for side in (first, second):
        np.minimum.at(nearest, side[possible], lengths[possible])
    for pair in possible:
        if lengths[pair] in (nearest[first[pair]], nearest[second[pair]]):
            yield ends[first[pair]], ends[second[pair]]


def zipped(start: End, end: End, edges: Edges) -> Floats:
    """A ribbon of constant width. The image acts only between each end and a boundary that moves to the middle."""
    length = float(np.hypot(*(end.point - start.point)))
    polyline = CubicHermiteSpline([0, length], [start.point, end.point], [start.heading, -end.heading])
    points = polyline(np.linspace(0, length, max(round(length) + 1, 6)))
    ribbon = np.column_stack([points, np.full(len(points), (start.half_width + end.half_width) / 2)])
    from_end = np.minimum(np.arange(len(ribbon)), np.arange(len(ribbon))[::-1])
    free = (from_end > 1)[:, None] & [True, True, False]
    forces = Forces(**_FOLLOWING, edge=(start.edge + end.edge) / 2)
    for boundary in range(_ADVANCE, len(ribbon) // 2 + _ADVANCE + 1, _ADVANCE):
        ribbon = edges.optimised(ribbon, free, forces, from_end <= boundary)
    return ribbon


def width_deviation(ribbon: Floats, edges: Edges, edge: float) -> float:
    """Of the half width, after expanding about the fixed centreline. One true side is enough to hold it."""
    free = np.zeros(ribbon.shape, bool)
    free[1:-1, 2] = True
    return float(edges.optimised(ribbon, free, Forces(**_EXPANDING, edge=edge))[:, 2].std(ddof=1))

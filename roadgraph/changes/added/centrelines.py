"""From chains of pixels to smooth lines."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from energies.arrays import Bools, Floats
from energies.graphs import components
from roadgraph.changes.added.skeleton import Skeleton

_SMOOTHING = 2.5
_TOLERANCE = 0.4


@dataclass(frozen=True)
class Centreline:
    chain: int
    """Of the skeleton."""
    points: Floats
    width: float
    """The mask's, in pixels."""
    anchored: tuple[bool, bool]
    """Whether its first and its last point are to be joined to an old road."""
    traced_ends: Floats
    """Its first and its last point before it is faired. They depend on nothing far away, and so can name a junction."""


def centrelines(skeleton: Skeleton, road_width: float) -> list[Centreline]:
    """Return a line for each chain. The chains of one thick junction become a single point."""
    chains = skeleton.chains
    vertices = skeleton.vertices
    knots = knots_of(skeleton)
    junction = components(chains.ends[knots], len(vertices))
    places = np.column_stack([np.bincount(junction, axis) / np.bincount(junction) for axis in skeleton.points.T])
    lines = []
    for number in np.flatnonzero(~knots).tolist():
        chain = chains[number]
        first, last = chains.ends[number]
        polyline = _smoothed(vertices["pixel"][chain] + 0.5, places[junction[first]], places[junction[last]])
        for side, vertex in ((0, first), (-1, last)):
            if vertices["open"][vertex] and skeleton.degree[vertex] == 1 and not vertices["anchored"][vertex]:
                polyline[side] += _outwards(polyline[:: side or 1]) * vertices["radius"][vertex]
        radii = vertices["radius"][chain]
        width = 2 * float(np.median(radii[radii > 0])) - 0.5 if radii.any() else road_width
        points = shapely.get_coordinates(shapely.simplify(shapely.linestrings(polyline), _TOLERANCE))
        anchored = bool(vertices["anchored"][first]), bool(vertices["anchored"][last])
        lines.append(Centreline(number, points, width, anchored, points[[0, -1]]))
    return lines


def knots_of(skeleton: Skeleton) -> Bools:
    """Return which chains are the short ones into which thinning breaks one thick junction."""
    chains = skeleton.chains
    between_junctions = ((skeleton.degree > 2) & ~skeleton.vertices["anchored"])[chains.ends].all(axis=1)
    return np.asarray(between_junctions & (skeleton.lengths < 1.2 * chains.maximum(skeleton.vertices["radius"])))


def _smoothed(points: Floats, first: Floats, last: Floats) -> Floats:
    """Without the staircase. Reflecting through the ends keeps them in place and the line straight there."""
    points[0] = first
    points[-1] = last
    margin = int(4 * _SMOOTHING)
    extended = np.pad(points, ((margin, margin), (0, 0)), mode="reflect", reflect_type="odd")
    smooth = ndimage.gaussian_filter1d(extended, _SMOOTHING, axis=0)[margin:-margin]
    smooth[0] = first
    smooth[-1] = last
    return np.asarray(smooth)


def _outwards(polyline: Floats) -> Floats:
    heading = polyline[0] - polyline[min(8, len(polyline) - 1)]
    return np.asarray(heading / max(np.hypot(*heading), 1e-9))

"""From chains of pixels to smooth lines with a width and a confidence."""

from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage
from scipy.special import expit

from energies.arrays import Floats, Ints
from energies.graphs import components
from roadgraph.tracing.skeleton import Skeleton

_SMOOTHING = 2.5
_TOLERANCE = 0.4
# The evidence of a road this many widths long counts half.
_HALF_WEIGHT_LENGTH = 4.0


@dataclass(frozen=True)
class Centreline:
    points: Floats
    width: float
    confidence: float
    anchored: tuple[bool, bool]
    """Whether its first and its last point are to be joined to an old road."""


def centrelines(skeleton: Skeleton, road_width: float) -> list[Centreline]:
    chains = skeleton.chains
    vertices = skeleton.vertices
    knots = _knots(skeleton)
    junction = components(chains.ends[knots], len(vertices))
    places = np.column_stack([np.bincount(junction, axis) / np.bincount(junction) for axis in skeleton.points.T])
    confidence = _no_surer_than_their_way_in(skeleton, np.where(knots, 1.0, _confidence(skeleton, road_width)))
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
        lines.append(Centreline(points, width, float(confidence[number]), anchored))
    return lines


def _knots(skeleton: Skeleton) -> np.ndarray:
    """The short chains into which thinning breaks one thick junction."""
    chains = skeleton.chains
    between_junctions = ((skeleton.degree > 2) & ~skeleton.vertices["anchored"])[chains.ends].all(axis=1)
    return np.asarray(between_junctions & (skeleton.lengths < 1.2 * chains.maximum(skeleton.vertices["radius"])))


def _confidence(skeleton: Skeleton, road_width: float) -> Floats:
    """Mean evidence, trusted less on a short dead end."""
    evidence = skeleton.chains.mean(np.clip(skeleton.vertices["log_odds"], -6, 6))
    weight = skeleton.lengths / (skeleton.lengths + _HALF_WEIGHT_LENGTH * road_width)
    dead_end = skeleton.loose[skeleton.chains.ends].any(axis=1)
    return np.asarray(expit(evidence * np.where(dead_end, weight, 1) / 2))


def _no_surer_than_their_way_in(skeleton: Skeleton, confidence: Floats) -> Floats:
    """Cap each chain by the weakest link of its best way to the old map, so that no cut-off strands a road."""
    ends: Ints = skeleton.chains.ends
    access = np.where(skeleton.vertices["anchored"], 1.0, 0.0)
    while True:
        through = np.minimum(confidence, access[ends].max(axis=1, initial=0))
        if not (through[:, None] > access[ends]).any():
            return np.where(through > 0, through, confidence)
        np.maximum.at(access, ends, through[:, None])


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

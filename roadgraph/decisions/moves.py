"""Where an old road really lies, if it was drawn in the wrong place, and what tells that from a lucky match."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely
from scipy import ndimage

from energies.arrays import Arrays, Floats
from energies.elastic import cheapest_arrivals, path_to
from roadgraph.decisions.classifier import Features, Weight
from roadgraph.lines import painted, points_at
from roadgraph.profiles import Rasters, stretches
from tiler.grid import Window

PRIOR = {
    "bias": Weight(-3.8, 0.6),
    "new": Weight(4.0, 1.0),
    "weakest": Weight(2.0, 0.7),
    "old": Weight(-3.0, 0.7),
    "ridge": Weight(2.0, 0.7),
    "mirror": Weight(-7.0, 0.0),
    "slight": Weight(-4.0, 0.0),
    "log_length": Weight(1.6, 0.0),
    "unexplained": Weight(-3.0, 0.0),
    "roughness": Weight(-3.0, 0.0),
}

# In road widths: between points of a line, and between displacements.
_SPACING = 0.6
_STEP = 0.28
_STEPS = 13
REACH = _STEPS * _STEP
# In road widths: a displacement that is none, one that takes a line off its road, and the least length of that.
_NEGLIGIBLE = 0.2
_OFF_THE_ROAD = 0.7
SHORTEST = 1.5
_CLEARLY_OFF = 1.25
# In road widths: how much of each road helps to place a junction.
_APPROACH = 10.0
# In log-odds for each point.
_STIFFNESS = 0.6
_COST_OF_A_STEP = 0.06
_OTHER_ROAD = -1.5
_LOG_ODDS = (-3.0, 7.0)
_LEAST_JUNCTION_GAIN = 15.0
_POINTS_AT_ONCE = 64

Shift = tuple[int, int]
"""Steps along the rows and along the columns."""
STILL: Shift = (0, 0)


@dataclass(frozen=True)
class Match:
    """A line's points, and the displacement in pixels that lays each on a road of the image."""

    along: Floats
    points: Floats
    displacement: Floats


@dataclass(frozen=True)
class Move:
    """A stretch of a match that leaves the old line."""

    points: slice
    measures: Arrays | None
    """None where it is too short or too slight to be a move of its own."""


def match(line: shapely.LineString, ends: Sequence[Shift | None], others: np.ndarray, rasters: Rasters) -> Match:
    """Lay `line` on the image, keeping its shape as far as possible. Each of its `ends` is given, or free if None."""
    along, points = _points_of(line, rasters.road_width)
    totals = _arrivals(points, ends[0], others, rasters)
    row, column = _cheapest(totals[-1]) if ends[1] is None else ends[1]
    steps = path_to(totals, _STIFFNESS, row + _STEPS, column + _STEPS) - _STEPS
    displacement = ndimage.gaussian_filter1d(steps[:, ::-1].astype(float), 1.5, axis=0, mode="nearest")
    for side, shift in zip((0, -1), ends, strict=True):
        if shift is not None:
            displacement[side] = shift[::-1]
    return Match(along, points, displacement * _STEP * rasters.road_width)


def junction_shift(arms: Sequence[shapely.LineString], others: np.ndarray, rasters: Rasters) -> Shift:
    """Return where the image has the junction at which all `arms` end. It stays unless another place is far better."""
    total = np.zeros((2 * _STEPS + 1,) * 2)
    for arm in arms:
        along, points = _points_of(arm, rasters.road_width)
        total += _arrivals(points[along >= arm.length - _APPROACH * rasters.road_width], None, others, rasters)[-1]
    shift = _cheapest(total)
    is_clear = total[_STEPS, _STEPS] - total.min() >= _LEAST_JUNCTION_GAIN
    return shift if is_clear and np.hypot(*shift) * _STEP >= _OFF_THE_ROAD else STILL


def moves_of(found: Match, rasters: Rasters) -> list[Move]:
    """Return the stretches along which the match is displaced."""
    width = rasters.road_width
    moved = found.points + found.displacement
    # Sliding along itself takes a line nowhere.
    apart = shapely.distance(shapely.points(moved), shapely.linestrings(found.points)) / width
    headings = np.gradient(moved, axis=0)
    normals = headings[:, ::-1] * [1, -1] / np.maximum(np.hypot(*headings.T), 1e-9)[:, None]
    places = [found.points, moved, found.points - found.displacement, moved + width * normals, moved - width * normals]
    old, new, mirror, *sides = rasters.log_odds.at(np.stack(places))
    moves = []
    for stretch in stretches(np.hypot(*found.displacement.T) > _NEGLIGIBLE * width):
        core = stretch.start + np.flatnonzero(apart[stretch] >= _OFF_THE_ROAD)
        measures = None
        if len(core) * _SPACING >= SHORTEST and np.isfinite(old[stretch] + new[stretch]).all():
            bends = np.diff(found.displacement[stretch], 2, axis=0) / (_SPACING * width)
            measures = {
                "new": new[core].mean(),
                "weakest": np.quantile(new[stretch], 0.15),
                "old": old[core].mean(),
                "ridge": (new - np.nan_to_num(np.fmax(*sides)))[core].mean(),
                "mirror": (np.nan_to_num(mirror[core]) > 0).mean(),
                "farthest": apart[core].max(),
                "length": len(core) * _SPACING,
                "unexplained": (new < 0).mean(),
                "roughness": np.hypot(*bends.T).mean() * 10,
            }
        moves.append(
            Move(stretch, measures and {name: np.asarray(each, np.float32) for name, each in measures.items()})
        )
    return moves


def features_of(measures: Arrays, typical: float) -> Features:
    """Return the features of the stacked `measures`, with log-odds as shares of a `typical` road's."""
    return {
        **{name: np.clip(measures[name] / typical, -1, 1) for name in ("new", "weakest", "ridge")},
        "old": np.clip(measures["old"] / typical, -0.7, 1),
        "mirror": measures["mirror"],
        # A line that is hardly a width off the middle of a road is mostly still on its paving.
        "slight": np.clip((_CLEARLY_OFF - measures["farthest"]) / (_CLEARLY_OFF - _OFF_THE_ROAD), 0, 1),
        "log_length": np.log(np.minimum(measures["length"], 20) / 9),
        "unexplained": measures["unexplained"],
        "roughness": measures["roughness"],
    }


def _points_of(line: shapely.LineString, road_width: float) -> tuple[Floats, Floats]:
    along = np.linspace(0, line.length, max(round(line.length / (_SPACING * road_width)), 2) + 1)
    return along, points_at(np.array([line]), np.zeros(len(along), int), along).round(6)


def _arrivals(points: Floats, start: Shift | None, others: np.ndarray, rasters: Rasters) -> Floats:
    batches = (points[first : first + _POINTS_AT_ONCE] for first in range(0, len(points), _POINTS_AT_ONCE))
    costs = np.concatenate([_costs(batch, others, rasters) for batch in batches])
    if start is not None:
        costs[0] = np.inf
        costs[0, start[0] + _STEPS, start[1] + _STEPS] = 0
    return cheapest_arrivals(costs, _STIFFNESS)


def _costs(points: Floats, others: np.ndarray, rasters: Rasters) -> Floats:
    """(point, row step, column step): low on a road that no other line of the map accounts for."""
    width = rasters.road_width
    steps = np.arange(-_STEPS, _STEPS + 1)
    window = Window.around(*points.min(axis=0), *points.max(axis=0)).grown(int((REACH + 1) * width) + 1)
    log_odds = np.clip(np.nan_to_num(rasters.log_odds.read(window), nan=_LOG_ODDS[0]), *_LOG_ODDS)
    # Smoothed, the flat top of a road gets a peak in its middle.
    log_odds = ndimage.gaussian_filter(log_odds, width / 4, truncate=3)
    taken = painted(others[shapely.intersects(others, window.box)], window, 0.8 * width)
    log_odds[taken] = np.minimum(log_odds[taken], _OTHER_ROAD)
    columns, rows = np.floor((points - window.origin).T[..., None] + steps * _STEP * width).astype(int)
    return _COST_OF_A_STEP * np.hypot(steps[:, None], steps) - log_odds[rows[:, :, None], columns[:, None, :]]


def _cheapest(totals: Floats) -> Shift:
    row, column = np.unravel_index(totals.argmin(), totals.shape)
    return int(row) - _STEPS, int(column) - _STEPS

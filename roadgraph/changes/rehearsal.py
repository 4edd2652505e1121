"""Rehearsing the update: old roads are hidden, and the run is marked on how well it puts them back.

A road that is truly new is on no map, and so counts as a mistake. The precision is a lower bound.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely

from energies.arrays import Bools, Floats
from roadgraph.changes.added.candidates import scored
from roadgraph.changes.added.joints import Joints, joined
from roadgraph.changes.added.selection import new_roads_of, pruned
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.measuring import Observer
from roadgraph.changes.policy import Policy
from roadgraph.changes.rules import Tracing
from roadgraph.changes.table import ADDED
from roadgraph.changes.trust import Rehearsal
from roadgraph.evaluation.apls import Routes, similarity
from roadgraph.lines import LinePoints, line_parts
from tiler.grid import Window

# In road widths: how much of a road must lie in the squares to be hidden, and how near a line runs to be the same road.
_IN_SQUARES = 3.0
_SAME_ROAD = 0.75
# In road widths: how far a traced road may be carried on to its junction.
_JOINING = 2.0
_ROUTE_SOURCES = 48


@dataclass(frozen=True)
class Trial:
    """One block of a rehearsal. Its geometry is in pixels."""

    block: Window
    squares: shapely.Geometry
    """Where the likelihood has not seen the map."""
    hidden: np.ndarray
    shown: np.ndarray
    """The other old roads in and around the block."""
    skeleton: Skeleton
    """What was traced against those, with its gaps closed."""


def to_hide(lines: np.ndarray, block: Window, squares: shapely.Geometry, road_width: float) -> Bools:
    """Return which lines to hide: those that lie within `block`, and run for a while through its `squares`."""
    inside = shapely.contains(block.box, lines)
    inside[inside] = shapely.length(shapely.intersection(lines[inside], squares)) >= _IN_SQUARES * road_width
    return np.asarray(inside)


def marked(trial: Trial, tracing: Tracing, observer: Observer, policy: Policy, resolution: float) -> Floats:
    """Return the sums of one trial, for the new roads that a run which is not cautious would tick."""
    return _marks(trial, _ticked(trial, tracing, observer, policy), tracing.road_width, resolution)


def rehearsed(sums: Iterable[Floats], policy: Policy, resolution: float) -> Rehearsal:
    """Return the marks of all the trials, from what `marked` gave for each."""
    hidden, recovered, proposed, right, lost, regained = sum(sums, np.zeros(6)).tolist()
    shares = _share(recovered, hidden), _share(right, proposed), _share(regained, lost)
    return Rehearsal(round(hidden * resolution / 1000, 3), *shares, policy.usual_threshold(ADDED))


def _ticked(trial: Trial, tracing: Tracing, observer: Observer, policy: Policy) -> np.ndarray:
    """The new roads that reach into the squares or run along a hidden road, joined to the shown ones."""
    width = tracing.road_width
    skeleton = trial.skeleton
    # Only the parts that can count are judged, as a second look is slow.
    counts = shapely.contains_xy(trial.squares.buffer(_JOINING * width), skeleton.points)
    counts |= _near(skeleton.points, trial.hidden, width)
    skeleton = skeleton.with_links(np.isin(skeleton.parts[skeleton.links[:, 0]], skeleton.parts[counts]))
    if not len(skeleton.links):
        return np.empty(0, object)
    skeleton = pruned(scored(skeleton, tracing, observer, policy)[0], tracing, policy)
    roads = new_roads_of(skeleton, trial.shown, tracing, observer, policy)
    if (roads := roads[roads["confidence"] >= policy.usual_threshold(ADDED)]).empty:
        return np.empty(0, object)
    joints = (
        Joints(trial.shown, trial.shown, np.zeros(len(trial.shown), int), 1e-3, width) if len(trial.shown) else None
    )
    lines = joined(roads, joints, lambda pixels: pixels)["pixels"].to_numpy()
    middles = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    return np.asarray(lines[shapely.intersects(lines, trial.squares) | _near(middles, trial.hidden, width)])


def _marks(trial: Trial, proposed: np.ndarray, road_width: float, resolution: float) -> Floats:
    """Pixels hidden and recovered, pixels proposed in the squares and right, and APLS lost and regained."""
    hidden, drawn = (LinePoints.along(lines, road_width / 2) for lines in (trial.hidden, proposed))
    in_squares = drawn.stretch * shapely.contains_xy(trial.squares, drawn.points)
    shown = line_parts(shapely.clip_by_rect(trial.shown, *trial.block.box.bounds))[0]
    whole, before, after = (_routes([*shown, *more], resolution) for more in (trial.hidden, proposed[:0], proposed))
    # Only the map's own routes count: a truly new road harms none of them, while a false short cut does.
    without, with_update = (similarity(whole, each, _ROUTE_SOURCES) or 0.0 for each in (before, after))
    return np.array(
        [
            hidden.stretch.sum(),
            hidden.stretch @ _near(hidden.points, proposed, road_width),
            in_squares.sum(),
            in_squares @ _near(drawn.points, trial.hidden, road_width),
            1 - without,
            with_update - without,
        ]
    )


def _routes(lines: list[shapely.LineString], resolution: float) -> Routes:
    """Noded, which gives the old roads a vertex at each new junction."""
    in_metres = shapely.transform(np.array(lines, object), lambda pixels: pixels * resolution)
    return Routes.of(line_parts(np.array([shapely.union_all(in_metres, grid_size=0.05)]))[0])


def _near(points: Floats, lines: np.ndarray, road_width: float) -> Bools:
    found = shapely.STRtree(lines).query(shapely.points(points), "dwithin", distance=_SAME_ROAD * road_width)[0]
    return np.isin(np.arange(len(points)), found)


def _share(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole > 1e-6 else None

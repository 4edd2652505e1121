"""Rehearsing the update: old roads are hidden, and the run is marked on how well it puts them back.

A road that is truly new is on no map, and so counts as a mistake. The precision is a lower bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats
from roadgraph.changes.joining import Joints, joined
from roadgraph.changes.new_roads import Selection, proposed_roads
from roadgraph.changes.trust import THRESHOLDS, Rehearsal
from roadgraph.decisions import additions
from roadgraph.decisions.classifier import Classifier
from roadgraph.evaluation.apls import Routes, similarity
from roadgraph.lines import LinePoints, line_parts
from roadgraph.tracing import cleaning
from roadgraph.tracing.skeleton import Skeleton
from tiler.grid import Window

# In road widths: how much of a road must lie in the squares to be hidden, and how near a line runs to be the same road.
_IN_SQUARES = 3.0
_SAME_ROAD = 0.75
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


def fit_additions(trials: Sequence[Trial], selection: Selection) -> Classifier:
    """Learn what a real road looks like from the hidden ones that were traced."""
    features = []
    on_hidden = []
    for trial in trials:
        skeleton = cleaning.credible(trial.skeleton, trial.shown, selection.tracing)
        if len(skeleton.links):
            long = skeleton.lengths > _IN_SQUARES * selection.tracing.road_width
            features.append(pd.DataFrame(additions.features_of(skeleton, selection.tracing))[long])
            near = _near(skeleton.points, trial.hidden, selection.tracing.road_width)
            on_hidden.append(skeleton.chains.mean(near)[long] > 0.7)
    if not features:
        return selection.classifier
    rows = pd.concat(features)
    is_example = np.concatenate(on_hidden)
    examples, candidates = (
        {name: each[name].to_numpy() for name in each} for each in (rows[is_example], rows[~is_example])
    )
    return Classifier.fit(additions.PRIOR, examples, candidates)


def rehearsed(trials: Sequence[Trial], selection: Selection, resolution: float) -> Rehearsal:
    """Return the marks at the lowest precise one of the `THRESHOLDS`, or the lowest supported, or the highest."""
    width = selection.tracing.road_width
    proposals = [_proposals(trial, selection) for trial in trials]
    tried = []
    for threshold in THRESHOLDS:
        ticked = (roads["pixels"].to_numpy()[roads["confidence"] >= threshold] for roads in proposals)
        sums = sum(_marks(trial, lines, width, resolution) for trial, lines in zip(trials, ticked, strict=True))
        hidden, recovered, proposed, right, lost, regained = np.broadcast_to(sums, 6).tolist()
        shares = _share(recovered, hidden), _share(right, proposed), _share(regained, lost)
        tried.append(Rehearsal(round(hidden * resolution / 1000, 3), *shares, threshold))
        if tried[-1].precise:
            return tried[-1]
    # What lies off the map is then as clear as the roads that were hidden, so a higher threshold would not sort it out.
    return next((each for each in tried if each.supported), tried[-1])


def _proposals(trial: Trial, selection: Selection) -> pd.DataFrame:
    """The new roads that reach into the squares or run along a hidden road, joined to the shown ones."""
    width = selection.tracing.road_width
    if not len(trial.skeleton.links) or (roads := proposed_roads(trial.skeleton, trial.shown, selection)).empty:
        return pd.DataFrame({"pixels": np.empty(0, object), "confidence": np.empty(0)})
    joints = (
        Joints(trial.shown, trial.shown, np.zeros(len(trial.shown), int), 1e-3, width) if len(trial.shown) else None
    )
    roads = joined(roads, joints, lambda pixels: pixels)
    lines = roads["pixels"].to_numpy()
    middles = shapely.get_coordinates(shapely.line_interpolate_point(lines, 0.5, normalized=True))
    return roads[shapely.intersects(lines, trial.squares) | _near(middles, trial.hidden, width)]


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

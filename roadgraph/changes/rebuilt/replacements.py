"""New roads that take the place of one that has gone: its two carriageways, or its new course round a bend.

Each half was found by itself. Here they become one change, so that the road keeps its name and its attributes.
"""

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats, Ints, unit
from roadgraph.changes.old_roads import FAINT
from roadgraph.changes.policy import OBJECTED, Policy
from roadgraph.changes.table import ADDED, CARRIAGEWAYS, REALIGNED, REBUILT, REMOVED, Change, as_rows
from roadgraph.lines import LinePoints, headings_near, nearest_points

REACH = 4.5
"""In road widths: the farthest that a carriageway lies from the line that stood for both."""
# In road widths: the shortest dual carriageway, how far a new course may stray, and how near the old ends it begins.
_SHORTEST = 8.0
_FARTHEST_STRAY = 12.0
_AT_DEAD_END = 3.0
_AT_JUNCTION = 0.8
# The share of a new road that runs beside the old line, and of that line that has one on each side.
_BESIDE = 0.7
_FLANKED = 0.6
_PARALLEL = np.cos(np.radians(30))


def links(rows: pd.DataFrame, road_width: float) -> Ints:
    """Return the pairs of rows of `FOUND` that may belong to one rebuilt road."""
    gone = np.flatnonzero(_is_gone(rows))
    pixels = rows["pixels"].to_numpy()
    first, other = shapely.STRtree(pixels).query(pixels[gone], "dwithin", distance=REACH * road_width)
    return np.column_stack([gone[first], other])[(_is_gone(rows) | _is_new(rows))[other]]


def combined(rows: pd.DataFrame, remaining: np.ndarray, policy: Policy, keeps_left: bool) -> pd.DataFrame:
    """Return the rows of `FOUND` with one row for each rebuilt road, in place of its parts.

    `remaining` are the old roads nearby that stay, in pixels.
    """
    gone = rows[_is_gone(rows)]
    for course in shapely.get_parts(shapely.line_merge(shapely.multilinestrings(gone["pixels"].to_numpy()))):
        old = gone[shapely.covered_by(gone["pixels"].to_numpy(), course.buffer(0.01))]
        new = rows[_is_new(rows) & shapely.dwithin(rows["pixels"].to_numpy(), course, REACH * policy.road_width)]
        if len(carriageways := _carriageways(course, new, policy.road_width, keeps_left)):
            new, change = carriageways, _change(old, carriageways, CARRIAGEWAYS, policy)
        elif len(old) == 1 and len(new := _new_course(old.iloc[0], new, remaining, policy.road_width)):
            change = _change(old, new, REALIGNED, policy)
        else:
            continue
        if not policy.forbids(REBUILT, np.array([change.pixels]))[0]:
            rows = pd.concat([rows[~rows["id"].isin([*old["id"], *new["id"]])], as_rows([change])], ignore_index=True)
    return rows


def _is_gone(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray((rows["change"] == REMOVED) | rows["reason"].str.startswith(FAINT))


def _is_new(rows: pd.DataFrame) -> np.ndarray:
    return np.asarray((rows["change"] == ADDED) & (rows["confidence"] > OBJECTED))


def _carriageways(course: shapely.LineString, new: pd.DataFrame, road_width: float, keeps_left: bool) -> pd.DataFrame:
    """The new roads on both sides of an old line, each turned to run as its traffic does. Or none."""
    if course.length < _SHORTEST * road_width or len(new) < 2:
        return new[:0]
    lines = new["pixels"].to_numpy()
    samples = LinePoints.along(lines, road_width / 2)
    feet, along, distance = nearest_points(samples.points, shapely.get_coordinates(course))
    theirs = headings_near(np.full(len(feet), course), feet)
    own = headings_near(lines[samples.line], samples.points)
    agreement = (own * theirs).sum(axis=1)
    is_beside = (
        (distance < REACH * road_width) & (np.abs(agreement) > _PARALLEL) & (along > 0) & (along < course.length)
    )

    def mean(values: np.ndarray) -> Floats:
        return np.asarray(np.bincount(samples.line, values) / np.bincount(samples.line))

    # Rows run southwards, so this is positive on the right.
    outwards = unit(samples.points - feet)
    side = np.sign(mean(theirs[:, 0] * outwards[:, 1] - theirs[:, 1] * outwards[:, 0]))
    chosen = mean(is_beside) >= _BESIDE
    covered = [samples.stretch[is_beside & (chosen & (side == each))[samples.line]].sum() for each in (-1, 1)]
    # A third line is a frontage road, and there is no telling which.
    if min(covered) < _FLANKED * course.length or max(covered) > course.length / _BESIDE:
        return new[:0]
    backwards = np.sign(mean(agreement)) != side * (-1 if keeps_left else 1)
    turned = {name: np.where(backwards, shapely.reverse(new[name]), new[name]) for name in ("geometry", "pixels")}
    return new.assign(**turned)[chosen]


def _new_course(old: pd.Series, new: pd.DataFrame, remaining: np.ndarray, road_width: float) -> pd.DataFrame:
    """The one new road that joins the two ends of a removed one. Or none."""
    ends = shapely.get_point(old["pixels"], [0, -1])
    staying = shapely.dwithin(ends[:, None], remaining, 0.5).sum(axis=1)
    # Beside a junction, a new road may as well lead to another street.
    reach = np.where(staying == 1, _AT_DEAD_END, _AT_JUNCTION) * road_width
    tips = shapely.get_point(new["pixels"].to_numpy()[:, None], [0, -1])
    joins = shapely.dwithin(tips, ends, reach).all(axis=1) | shapely.dwithin(tips[:, ::-1], ends, reach).all(axis=1)
    joins &= shapely.hausdorff_distance(new["pixels"].to_numpy(), old["pixels"]) < _FARTHEST_STRAY * road_width
    return new[joins] if joins.sum() == 1 and staying.all() and old["suggested"] else new[:0]


def _change(old: pd.DataFrame, new: pd.DataFrame, form: str, policy: Policy) -> Change:
    confidence = float(np.average(new["confidence"], weights=shapely.length(new["pixels"].to_numpy())))
    named = old.iloc[shapely.length(old["pixels"].to_numpy()).argmax()]
    words = {CARRIAGEWAYS: "one line on the map, two carriageways in the image", REALIGNED: "runs another way now"}
    geometry, pixels, former = (
        lines[0] if form == REALIGNED else shapely.multilinestrings(lines)
        for lines in (new["geometry"].to_numpy(), new["pixels"].to_numpy(), old["geometry"].to_numpy())
    )
    # New roads were joined to what remains once the ticked changes are made, so those stay ticked.
    is_ticked = old["suggested"].any() or confidence >= policy.threshold(REBUILT)
    return Change(
        geometry,
        pixels,
        REBUILT,
        round(confidence, 6),
        bool(is_ticked and new["suggested"].any()),
        words[form],
        ",".join([*old["edges"], *new["edges"]]),
        ",".join(filter(None, new["needs"])),
        width_m=float(new["width_m"].median()),
        name=named["name"],
        feature=named["feature"],
        old_wkt=shapely.to_wkt(former, rounding_precision=-1),
        form=form,
        ground_changed=new["ground_changed"].max(),
    )

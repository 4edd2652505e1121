"""Over, under or on the level: whether a new road meets the roads, railways and rivers that it crosses.

The map decides where it can: nothing meets a bridge or a tunnel, and water is bridged. Elsewhere two small models weigh
what is crossed against the image, in which the parapets and the shadow of a bridge cut across the way beneath it.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.special import expit
from shapely.ops import substring

from energies.arrays import Bools, Floats, Ints, unit
from energies.graphs import Chains
from roadgraph import context
from roadgraph.changes.scoring import Scorer
from roadgraph.changes.table import ADDED, LEVEL, OVER, UNDER
from roadgraph.context import Context
from roadgraph.lines import distances_along, headings_near, interpolated, line_parts, single_parts
from roadgraph.topology import distinct_rows
from tiler.cache import BlockCache

APART = "apart"
FEATURES = {
    APART: dict.fromkeys(["railway", "trunk", "uneven_cut", "uneven_shade"], 1),
    OVER: {"their_cut": 1, "their_shade": 1, "own_cut": -1, "own_shade": -1},
}
"""Of the model for two levels against one, and of that for over against under. 1 speaks for it, and −1 against."""
SURE = 0.8
"""A crossing whose verdict is less likely than this is marked for review."""

# How much less likely a line is to be a bridge if a map that marks its bridges does not say so.
_UNMARKED_BRIDGE = 0.1
# In road widths: from a crossing to each end of its bridge, and the least room between two bridges.
_HALF_SPAN = 1.5
_BETWEEN_SPANS = 2.0
# In road widths, along the new road. One bridge takes in both carriageways of a motorway.
_WIDEST_MEDIAN = 12.0
_ALONG = np.arange(-21, 22) / 7
_ACROSS = np.linspace(-0.3, 0.3, 5)
# As a share of the brightness.
_FAINT = 0.15
_TRUNK_ROADS = ("trunk", "trunk_link")
_RUNS_ON = np.cos(np.radians(35))
_ALONGSIDE = np.cos(np.radians(12))
_WORDS = {context.RAILWAY: "a railway", context.WATERWAY: "a waterway", context.WATER: "water", "road": "a road"}
_NO_SPANS = pd.DataFrame(columns=["start", "end", "verdict"])


@dataclass(frozen=True)
class Crossable:
    """What a new road may cross, in pixels."""

    roads: pd.DataFrame
    """Rows of `REMAINING`."""
    context: Context
    marks_bridges: bool
    """Whether the map says of any road that it is a bridge."""

    def crossed_by(self, line: shapely.LineString, road_width: float) -> pd.DataFrame:
        """Return a row for each place at which the line crosses something, in order. Its own ends are none."""
        inner = substring(line, road_width / 10, line.length - road_width / 10)
        # A junction lies on its road to the last bit in the map, but not in the image.
        if not len(near := np.sort(self._tree.query(inner, "dwithin", distance=0.05))):
            return self._nothing
        others = self._everything.iloc[near]
        shapes = others["pixels"].to_numpy()
        meetings = shapely.intersection(shapes, inner)
        grazes = shapely.is_empty(meetings)
        meetings[grazes] = shapely.get_point(shapely.shortest_line(inner, shapes[grazes]), 0)
        parts, other = single_parts(meetings)
        points, part = shapely.get_coordinates(parts, return_index=True)
        along = pd.Series(shapely.line_locate_point(line, shapely.points(points))).groupby(part)
        crossed = others.iloc[other].assign(start=along.min().to_numpy(), end=along.max().to_numpy())
        return crossed[~_runs_along(line, crossed)].sort_values("start")

    @cached_property
    def _everything(self) -> pd.DataFrame:
        ways = self.context[np.isin(self.context.kinds, list(_WORDS))]
        known = pd.DataFrame({"pixels": ways.shapes, "kind": ways.kinds, "level": ways.levels})
        return pd.concat([self.roads.assign(kind="road"), known.assign(grade_separated=False)])

    @cached_property
    def _nothing(self) -> pd.DataFrame:
        return self._everything.iloc[:0].assign(start=0.0, end=0.0)

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self._everything["pixels"].to_numpy())


def _runs_along(line: shapely.LineString, crossed: pd.DataFrame) -> Bools:
    """A line that is traced along a railway or a stream weaves over it, and does not cross it."""
    found = np.zeros(len(crossed), bool)
    if (is_way := crossed["kind"].isin([context.RAILWAY, context.WATERWAY]).to_numpy()).any():
        points = shapely.get_coordinates(shapely.line_interpolate_point(line, crossed["start"].to_numpy()[is_way]))
        own = headings_near(np.full(len(points), line), points)
        theirs = headings_near(crossed["pixels"].to_numpy()[is_way], points)
        found[is_way] = np.abs((own * theirs).sum(axis=1)) > _ALONGSIDE
    return found


def measured(line: shapely.LineString, crossed: pd.DataFrame, image: BlockCache, road_width: float) -> pd.DataFrame:
    """Return the `FEATURES` of the places at which the line crosses the lines of `Crossable.crossed_by`."""
    if crossed.empty:
        return pd.DataFrame(columns=[*FEATURES[APART], *FEATURES[OVER]], dtype=float)
    points = shapely.get_coordinates(shapely.line_interpolate_point(line, crossed["start"].to_numpy()))
    own = headings_near(np.full(len(points), line), points)
    theirs = headings_near(crossed["pixels"].to_numpy(), points)

    def interruption(headings: Floats, across: Floats) -> tuple[Floats, Floats]:
        """The sharpest step and the deepest shadow along one way, which run as the other way does."""
        places = points[:, None, None] + road_width * _ALONG[:, None, None] * headings[:, None, None]
        pixels = image.at(places + road_width * _ACROSS[:, None] * across[:, None, None]).mean(axis=-1)
        brightness = np.nan_to_num(np.median(pixels, axis=-1), nan=0.0)
        usual = np.abs(np.median(brightness, axis=1)) + 1e-6
        steps = np.abs(brightness[:, 2:] - brightness[:, :-2])
        # A bridge has two sides, where a car or a painted line has one.
        both_sides = np.sqrt(np.prod([half.max(axis=1) for half in np.array_split(steps, 2, axis=1)], axis=0))
        return both_sides / usual, 1 - brightness.min(axis=1) / usual

    their_cut, their_shade = interruption(theirs, own)
    own_cut, own_shade = interruption(own, theirs)
    features = {
        "railway": crossed["kind"] == context.RAILWAY,
        "trunk": crossed["road_class"].isin(_TRUNK_ROADS),
        "their_cut": their_cut,
        "their_shade": their_shade,
        "own_cut": own_cut,
        "own_shade": own_shade,
        # A bridge's deck runs through with nothing across it. Trees and paint cut both ways alike.
        "uneven_cut": np.abs(np.log((their_cut + _FAINT) / (own_cut + _FAINT))),
        "uneven_shade": np.abs(np.log((their_shade + _FAINT) / (own_shade + _FAINT))),
    }
    return pd.DataFrame({name: np.asarray(values, float) for name, values in features.items()}, crossed.index)


def chances(
    crossed: pd.DataFrame, features: pd.DataFrame, scorers: Mapping[str, Scorer], marks_bridges: bool
) -> pd.DataFrame:
    """Return the chance of `LEVEL`, `OVER` and `UNDER` at each place that is crossed.

    `features` are those of the places that are `_is_open`, by the same index.
    """
    apart, over = (pd.Series(expit(scorers[name].score(features)), features.index) for name in (APART, OVER))
    # Nothing joins a motorway square on.
    apart = apart.reindex(crossed.index, fill_value=1.0).mask(crossed["grade_separated"].astype(bool), 1.0)
    over = over.reindex(crossed.index).fillna((crossed["level"] <= 0).astype(float))
    odds = pd.DataFrame({LEVEL: 1 - apart, OVER: apart * over, UNDER: apart * (1 - over)})
    odds.loc[features.index, UNDER] *= _UNMARKED_BRIDGE if marks_bridges else 1
    return odds.div(odds.sum(axis=1), axis=0)


def _is_open(crossed: pd.DataFrame) -> pd.Series:
    """Where the map leaves it open what happens."""
    return (crossed["level"] == 0) & ~crossed["kind"].isin([context.WATERWAY, context.WATER])


def links(rows: pd.DataFrame, others: pd.DataFrame | None = None) -> Ints:
    """Return the pairs of rows of `FOUND` that are one new road, on the two sides of an old one.

    Where a third new road ends, which may be one of the `others`, there is a junction instead.
    """
    every = pd.concat([rows, others])
    new = np.flatnonzero(every["change"] == ADDED)
    lines = every["pixels"].to_numpy()[new]
    tips, inward = (shapely.get_point(lines[:, None], each).ravel() for each in ([0, -1], [1, -2]))
    tips = shapely.get_coordinates(tips)
    bearings = unit(shapely.get_coordinates(inward) - tips)
    place = distinct_rows(tips.round(3))[1]
    in_order = np.argsort(place, kind="stable")
    pairs = in_order[np.bincount(place)[place[in_order]] == 2].reshape(-1, 2)
    pairs = pairs[(-bearings[pairs].prod(axis=1).sum(axis=1) > _RUNS_ON) & (np.diff(pairs // 2)[:, 0] != 0)]
    linked = np.asarray(new[pairs // 2])
    return np.asarray(linked[(linked < len(rows)).all(axis=1)])


@dataclass(frozen=True)
class Crossings:
    """Gives new roads their `crossing`."""

    crossable: Crossable
    image: BlockCache
    scorers: Mapping[str, Scorer]
    road_width: float

    def resolved(self, rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of `FOUND` with each new road running on through what it crosses.

        One that passes over one thing and meets another is cut between the two, as a change has one `crossing`.
        `others` are the rows that touch these, and are resolved elsewhere.
        """
        rows = rows.reset_index(drop=True)
        pairs = np.array([pair for pair in links(rows, others) if self._are_one(rows.iloc[pair])], int).reshape(-1, 2)
        pairs = pairs[np.unique(np.sort(pairs), axis=0, return_index=True)[1]]
        runs = [run for run in Chains.of(pairs, np.zeros(len(rows), bool)) if run[0] != run[-1]]
        alone = rows.drop(index=np.concatenate([np.empty(0, int), *runs]))
        roads = [*(_as_one(rows.iloc[run]) for run in runs), *alone.to_dict("records")]
        return pd.DataFrame([piece for road in roads for piece in self._pieces(road)], columns=rows.columns)

    def _are_one(self, pair: pd.DataFrame) -> bool:
        """A street and the drive that faces it are decided apart, unless they pass over the road between them."""
        if pair["suggested"].nunique() == 1 and pair["reason"].nunique() == 1:
            return True
        line = _as_one(pair)["pixels"]
        spans = self._spans(line)
        joint = pair["pixels"].iat[0].length
        return bool(((spans["start"] < joint) & (joint < spans["end"]) & (spans["verdict"] != LEVEL)).any())

    def _spans(self, line: shapely.LineString) -> pd.DataFrame:
        """The stretches of a line that cross something. The tracks of one railway are under one bridge."""
        crossed = self.crossable.crossed_by(line, self.road_width).reset_index(drop=True)
        if crossed.empty:
            return _NO_SPANS
        features = measured(line, crossed[_is_open(crossed)], self.image, self.road_width)
        odds = chances(crossed, features, self.scorers, self.crossable.marks_bridges)
        gaps = crossed["start"] - crossed["end"].cummax().shift()
        is_certain = odds[LEVEL] == 0
        is_motorway = crossed["grade_separated"].astype(bool)
        room = np.where(
            is_motorway & is_motorway.shift(fill_value=False), _WIDEST_MEDIAN, 2 * _HALF_SPAN + _BETWEEN_SPANS
        )
        span = ((gaps > room * self.road_width) | _differs(crossed["kind"] == "road", is_certain)).cumsum()
        counted = ~is_certain.groupby(span).transform("any") | is_certain
        pooled = odds[counted].groupby(span[counted]).mean()
        is_apart = pooled[LEVEL] < 0.5
        verdict = pooled[[OVER, UNDER]].idxmax(axis=1).where(is_apart, LEVEL)
        return pd.DataFrame(
            {
                "start": (crossed["start"].groupby(span).min() - _HALF_SPAN * self.road_width).clip(lower=0),
                "end": (crossed["end"].groupby(span).max() + _HALF_SPAN * self.road_width).clip(upper=line.length),
                "what": crossed["kind"].map(_WORDS).groupby(span).agg(lambda words: " and ".join(words.unique())),
                "verdict": verdict,
                "is_bridged": (crossed["level"] != 0).groupby(span).all(),
                "chance": pooled[[OVER, UNDER]].max(axis=1).where(is_apart, pooled[LEVEL]),
            }
        )

    def _pieces(self, road: dict[str, Any]) -> Iterator[dict[str, Any]]:
        if road["change"] != ADDED:
            yield road
            return
        line = road["pixels"]
        roofs = self.crossable.context.shapes[self.crossable.context.kinds == context.BUILDING]
        if len(line_parts(shapely.intersection(roofs[shapely.intersects(roofs, line)], line))[0]):
            road = road | {"reason": f"{road['reason']}; it crosses a building"}
        if (spans := self._spans(line)).empty:
            yield road
            return
        piece = (spans["verdict"] != spans["verdict"].shift()).cumsum()
        borders = ((spans["start"] + spans["end"].shift()) / 2)[piece.diff() > 0]
        for (_, own), (start, end) in zip(spans.groupby(piece), pairwise([0, *borders, line.length]), strict=True):
            verdict, is_doubtful = own["verdict"].iat[0], bool(own["chance"].min() < SURE)
            what = own["what"].iat[own["chance"].argmin()]
            words = f"crosses {what} on the level" if verdict == LEVEL else f"passes {verdict} {what}"
            stretches = [
                _between(road, max(a, start), min(b, end))["geometry"]
                for a, b in own.loc[~own["is_bridged"], ["start", "end"]].values
            ]
            yield _between(road, start, end) | {
                "reason": f"{road['reason']}; it {'probably ' * is_doubtful}{words}",
                "crossing": verdict,
                "check_crossing": is_doubtful,
                "span_wkt": shapely.to_wkt(shapely.MultiLineString(stretches), rounding_precision=-1),
            }


def _differs(is_road: pd.Series, is_certain: pd.Series) -> pd.Series:
    """Where a crossing is unlike the one before it. A street beside a river may well be met at the bridge's foot."""
    sort = 2 * is_road + (is_certain & is_road)
    return sort != sort.shift()


def _between(road: dict[str, Any], start: float, end: float) -> dict[str, Any]:
    """The road from `start` to `end` pixels along it, with its own vertices bit for bit."""
    pixels, points = (shapely.get_coordinates(road[name]) for name in ("pixels", "geometry"))
    along = distances_along(pixels)
    start, end = (
        place if np.abs(along - place).min() > 1e-3 else along[np.abs(along - place).argmin()] for place in (start, end)
    )
    places = np.concatenate([[start], along[(along > start) & (along < end)], [end]])
    return road | {
        "pixels": shapely.linestrings(interpolated(places, along, pixels)),
        "geometry": shapely.linestrings(interpolated(places, along, points)),
    }


def _as_one(run: pd.DataFrame) -> dict[str, Any]:
    """One row for new roads that follow each other."""
    vertices = [
        np.hstack([shapely.get_coordinates(each) for each in pair]) for pair in run[["pixels", "geometry"]].values
    ]

    def gap(point: Floats, others: Floats) -> float:
        return float(np.hypot(*(others[[0, -1], :2] - point[:2]).T).min())

    whole = vertices[0] if gap(vertices[0][-1], vertices[1]) <= gap(vertices[0][0], vertices[1]) else vertices[0][::-1]
    for each in vertices[1:]:
        whole = np.vstack(
            [whole, (each if gap(each[0], whole[[-1, -1]]) <= gap(each[-1], whole[[-1, -1]]) else each[::-1])[1:]]
        )
    lengths = shapely.length(run["pixels"].to_numpy())
    return dict(run.iloc[lengths.argmax()]) | {
        "pixels": shapely.linestrings(whole[:, :2]),
        "geometry": shapely.linestrings(whole[:, 2:]),
        "confidence": round(float(np.average(run["confidence"], weights=lengths)), 6),
        "edges": ",".join(run["edges"]),
        "needs": ",".join(filter(None, run["needs"])),
        "detour_m": run["detour_m"].max(),
    }

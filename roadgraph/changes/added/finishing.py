"""Drawing traced roads as a cartographer would: straight where they are, and each on its own bearing to its end.

Thinning bends a line wherever its road meets another or stops, and breaks a crossroads into two junctions. So those
stretches are not believed. Roads that run on through a junction are found by their bearings, as the strokes of COINS
(Tripathy et al. 2021) are, and each stroke is fitted to the image as one fair curve.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import shapely
from scipy.special import expit

from energies.arrays import Floats, Ints, unit
from energies.fair_curves import faired
from roadgraph.changes.added.centrelines import Centreline
from roadgraph.lines import distances_along, interpolated
from roadgraph.profiles import Rasters, normals_of

# In road widths: between the points that are fitted, and how far the drawn line may lie from those.
_SPACING = 0.5
_TOLERANCE = 0.07
# A wobble of a seventh of a road's width, every six widths, is drawn straight.
_STIFFNESS = 0.2
# In road widths from an end: what thinning has bent, and the stretch that gives a road's bearing.
_BENT = 1.0
_RUN_UP = (1.0, 3.5)
_RUNS_ON = np.cos(np.radians(28))
# In road widths: the longest link that is the middle of a crossroads, and how far out of line its arms may be.
_LONGEST_CROSSING = 2.5
_IN_LINE = 0.8
# In road widths: the widest gap in a turning loop, and its least length.
_LOOP_GAP = 2.5
_SHORTEST_LOOP = 6.0
_ACROSS = np.linspace(-1, 1, 15)
# The weight of a point beside a yard or a drive, where only one kerb shows, or none.
_WITHOUT_KERBS = 0.5
# With no weight at all, a road that turns just before its junction would cut the corner.
_WHERE_BENT = 0.25

Place = tuple[float, ...]


@dataclass(frozen=True)
class _Arm:
    """A line as it leaves a junction."""

    line: int
    side: int
    """0 if it starts there, and −1 if it ends there."""
    point: Floats
    """The first that is believed."""
    bearing: Floats

    def runs_on_into(self, other: "_Arm") -> bool:
        return bool(-self.bearing @ other.bearing > _RUNS_ON)

    def is_in_line_with(self, other: "_Arm", road_width: float) -> bool:
        across = unit(self.bearing - other.bearing)[::-1] * [1, -1]
        return self.runs_on_into(other) and bool(abs((self.point - other.point) @ across) < _IN_LINE * road_width)


def finished(lines: list[Centreline], rasters: Rasters) -> list[Centreline]:
    """Return the lines of connected parts as they are to be drawn. The middle of a crossroads is left out."""
    width = rasters.road_width
    lines = _with_crossroads(lines, width)
    junctions = _junctions(lines, width)
    samples = [_evenly(line.points, _SPACING * width) for line in lines]
    ends = np.cumsum([len(each) for each in samples])
    numbers: list[Ints] = list(np.split(np.arange(ends[-1]), ends[:-1]))
    for first, *others in junctions.values():
        for arm in others:
            numbers[arm.line][arm.side] = numbers[first.line][first.side]
    bends: list[Ints] = [np.lib.stride_tricks.sliding_window_view(each, 3) for each in numbers]
    bends += [_bend_through(pair, numbers) for arms in junctions.values() for pair in _strokes(arms)]

    points, weights = _on_the_ribbons(lines, samples, rasters)
    fitted = faired(points / width, weights * _SPACING, np.concatenate(bends), _STIFFNESS)
    # Rounded, so that nothing depends on the other parts that were fitted with this one.
    fitted = (fitted * width).round(2)
    drawn = []
    for line, own in zip(lines, numbers, strict=True):
        polyline = _simplified(fitted[own], width)
        for side in (0, -1):
            is_loose = len(junctions[tuple(line.points[side])]) == 1 and not line.anchored[side]
            polyline = _with_loop_closed(polyline[::-1], width) if is_loose else polyline[::-1]
        drawn.append(replace(line, points=polyline))
    return drawn


def _junctions(lines: list[Centreline], road_width: float) -> dict[Place, list[_Arm]]:
    """The arms at each place where a line ends."""
    arms = defaultdict(list)
    for number, line in enumerate(lines):
        for side in (0, -1):
            points = line.points[:: side or 1]
            along = distances_along(points)
            near, far = interpolated(
                np.minimum(np.array(_RUN_UP) * road_width, along[-1] * np.array([0.25, 1])), along, points
            )
            arms[tuple(points[0])].append(_Arm(number, side, near, unit(far - near)))
    return arms


def _with_crossroads(lines: list[Centreline], road_width: float) -> list[Centreline]:
    """Where two roads cross, and thinning has left two junctions with a link between them, there is one."""
    junctions = _junctions(lines, road_width)
    merged: dict[Place, Floats] = {}
    links = set()
    for number, line in enumerate(lines):
        ends = [tuple(line.points[side]) for side in (0, -1)]
        here, there = ([arm for arm in junctions[end] if arm.line != number] for end in ends)
        is_short = distances_along(line.points)[-1] < _LONGEST_CROSSING * road_width and not any(line.anchored)
        if not is_short or len(here) != 2 or len(there) != 2 or ends[0] == ends[1] or merged.keys() & ends:
            continue
        for facing in (there, there[::-1]):
            if all(arm.is_in_line_with(other, road_width) for arm, other in zip(here, facing, strict=True)):
                merged |= dict.fromkeys(ends, line.points[[0, -1]].mean(axis=0))
                links.add(number)

    def rejoined(line: Centreline) -> Centreline:
        first, last = (merged.get(tuple(end), end) for end in line.points[[0, -1]])
        return replace(line, points=np.vstack([first, line.points[1:-1], last]), traced_ends=np.array([first, last]))

    return [rejoined(line) for number, line in enumerate(lines) if number not in links]


def _strokes(arms: list[_Arm]) -> list[tuple[_Arm, _Arm]]:
    """The pairs of a junction's arms that are one road, the straightest first."""
    pairs: list[tuple[_Arm, _Arm]] = []
    free = set(range(len(arms)))
    for first, second in sorted(combinations(free, 2), key=lambda pair: arms[pair[0]].bearing @ arms[pair[1]].bearing):
        if {first, second} <= free and arms[first].runs_on_into(arms[second]):
            pairs.append((arms[first], arms[second]))
            free -= {first, second}
    return pairs


def _bend_through(pair: tuple[_Arm, _Arm], numbers: list[Ints]) -> Ints:
    before, after = (numbers[arm.line][:: arm.side or 1] for arm in pair)
    return np.array([[before[1], after[0], after[1]]])


def _on_the_ribbons(lines: list[Centreline], samples: list[Floats], rasters: Rasters) -> tuple[Floats, Floats]:
    """The points in the middle of the paving that shows, and how far each is to be believed."""
    width = rasters.road_width
    points = np.concatenate(samples)
    normals = np.concatenate([normals_of(each) for each in samples])
    paved = np.repeat([max(line.width, width) for line in lines], [len(each) for each in samples])
    offsets = paved[:, None] * _ACROSS
    chances = expit(np.nan_to_num(rasters.log_odds.at(points[:, None] + offsets[..., None] * normals[:, None])))
    has_kerbs = (chances[:, [0, -1]].max(axis=1) < 0.5) & (chances.max(axis=1) > 0.5)
    middles = (chances * offsets).sum(axis=1) / (chances.sum(axis=1) + 1e-9)

    to_an_end = np.concatenate([np.minimum(along, along[-1] - along) for along in map(distances_along, samples)])
    belief = np.clip(to_an_end / (_BENT * paved) - 0.5, 0, 1) ** 2
    weights = np.maximum(belief * np.where(has_kerbs, 1, _WITHOUT_KERBS), _WHERE_BENT)
    return points + (middles * has_kerbs * (belief > 0))[:, None] * normals, weights


def _evenly(points: Floats, spacing: float) -> Floats:
    along = distances_along(points)
    return interpolated(np.linspace(0, along[-1], max(round(along[-1] / spacing), 3) + 1), along, points)


def _simplified(points: Floats, road_width: float) -> Floats:
    # In two halves, as a closed line would otherwise be free to lose its start.
    halves = np.array_split(points, 2) if np.array_equal(points[0], points[-1]) else [points]
    lines = shapely.simplify([shapely.linestrings(each) for each in halves], _TOLERANCE * road_width)
    return np.asarray(shapely.get_coordinates(lines))


def _with_loop_closed(points: Floats, road_width: float) -> Floats:
    """A dead end that has curled round and points at its own road runs on to it."""
    along = distances_along(points)
    stem = along[-1] - _SHORTEST_LOOP * road_width
    if stem <= 0:
        return points
    before = shapely.linestrings(np.vstack([points[along < stem], interpolated(stem, along, points)]))
    ray = shapely.linestrings([points[-1], points[-1] + unit(points[-1] - points[-2]) * _LOOP_GAP * road_width])
    if not before.dwithin(ray, road_width / 2):
        return points
    place = before.project(shapely.get_point(shapely.shortest_line(before, ray), 0))
    meeting = interpolated(place, along, points)
    return np.vstack([points[along < place - 0.01], meeting, points[along > place + 0.01], meeting])

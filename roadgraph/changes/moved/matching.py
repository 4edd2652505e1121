"""Laying the old network on the image: the displacement that puts each road on one that shows, with least bending.

Each section is matched exactly by dynamic programming, and passes the cost of each displacement of its end on to the
sections that meet it (min-sum belief propagation). So a street that fits anywhere along itself follows the streets
that cross it. After a fixed number of rounds, a match depends on nothing more than `HOPS` junctions away, and on
the `Drift` of the roads around those.

It is done twice. The second time, no road may land on one that stayed the first time. Barring all mapped roads at once
would trap a displaced dual carriageway, one half of which is drawn where the other belongs.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from rasterio.features import geometry_mask
from scipy import ndimage
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from energies.blurring import gaussian_blur
from energies.elastic import cheapest_arrivals, displaced_values, path_to
from roadgraph import context
from roadgraph.changes.measuring import Observer
from roadgraph.changes.moved.drift import Drift
from roadgraph.changes.policy import TICKED
from roadgraph.changes.table import REBUILT
from roadgraph.graph.tables import GEOMETRY, PartitionedTable, Table, hashed
from roadgraph.lines import disc, line_parts, points_at
from roadgraph.profiles import Profiles, normals_of, stretches
from tiler.cache import BlockCache
from tiler.grid import Window

MATCHES = Table(
    "matches",
    {"id": "int64", "section": "int64", "start": "float64", "end": "float64", "from_node": "int64", "to_node": "int64"}
    | {"slightness": "float32", "pixels": GEOMETRY, "shifts": "object"},
)
"""A row is a stretch of a section that is displaced. `shifts` has x and y for each of its evenly spaced `pixels`.

An end that is at rest has the node 0.
"""

# In road widths: between the points of a line, and between displacements.
SPACING = 0.6
_STEP = 0.28
_STEPS = 13
REACH = _STEPS * _STEP
"""In road widths: the farthest that a point moves."""
OFF_THE_ROAD = 0.6
"""In road widths: a point that moves less far across its line stays on the same paving."""

_ROUNDS = 4
# Sections up to this many junctions from a doubtful or drifting one may move with it.
_AROUND_DOUBT = 2
HOPS = _ROUNDS + _AROUND_DOUBT + 1

# Costs are whole numbers, which add up alike in any order. A point on a typical road gains 100.
_GROUND, _TAKEN, _CLEAREST = -50, -30, 125
_FORBIDDEN = -30_000
_STIFFNESS = 25.0
_OFFSETS = np.stack(np.meshgrid(*[np.arange(-_STEPS, _STEPS + 1)] * 2), axis=-1)
_DISTANCES = np.hypot(*_OFFSETS.T)
_COST_OF_MOVING = np.ceil(5 * (_DISTANCES > 0) + 0.7 * _DISTANCES).astype(np.float32)
_COST_OF_MOVING[_DISTANCES > _STEPS] = np.inf
_FREE = np.zeros(_DISTANCES.shape, np.float32)
_PINNED = np.where(_DISTANCES > 0, np.inf, _FREE)
_DIRECTIONS = 8
_NOT_ROADS = (context.RAILWAY, context.WATERWAY, context.TAXIWAY)
# In points: how far before a displacement the line may start to bend, and the longest rest within one move.
_EASING = 3
_LONGEST_REST = 60
_POINTS_AT_ONCE = 64
_BLOCK, _KEPT_BLOCKS = 256, 400


@dataclass(frozen=True)
class FirstPass:
    sections: PartitionedTable
    matches: PartitionedTable

    def disturbed(self, sections: pd.DataFrame, road_width: float) -> pd.DataFrame:
        """Return the sections that have moved, or meet one that has. A second pass only makes moving dearer."""
        lines = sections["pixels"].to_numpy()
        moved = shapely.STRtree(self.matches.near(lines, road_width)["pixels"].to_numpy())
        return sections.iloc[np.unique(moved.query(lines, "dwithin", distance=road_width)[0])]

    def moved(self, profiles: Profiles, window: Window, road_width: float) -> Bools:
        """Return which points of the sections in `window` have left their paving."""
        lines, shifts = self.matches.columns_near(window, "pixels", "shifts")
        shifts = np.concatenate([np.empty(0), *shifts]).reshape(-1, 2)
        displaced = shapely.get_coordinates(lines)[np.hypot(*shifts.T) > OFF_THE_ROAD * road_width]
        return np.asarray(KDTree(displaced).query(profiles.points)[0] < 0.6 * SPACING * road_width)


class Matcher:
    """Matches any of `sections` that has all others of their `table` within `HOPS` junctions among them.

    A road that crosses the island of one of the `roundabouts` is not misplaced, and is drawn nowhere else by that.
    """

    def __init__(
        self,
        sections: pd.DataFrame,
        table: PartitionedTable,
        earlier: FirstPass | None,
        roundabouts: PartitionedTable,
        observer: Observer,
    ) -> None:
        self._sections = sections
        self._observer = observer
        self._width = observer.rasters.road_width
        self._lines = sections["pixels"].to_numpy()
        self._concealed = (sections["concealed"] != "").to_numpy()
        self._nodes = sections[["from_node", "to_node"]].to_numpy()
        self._attraction = BlockCache(partial(_attraction, observer, roundabouts), _BLOCK, _KEPT_BLOCKS)
        self._drift = Drift(table, partial(_around, self._attraction, self._width), _STEPS, self._width)
        self._along, self._all_points, self._starts = _spaced(self._lines, SPACING * self._width)
        self._active = sections["doubtful"].to_numpy().copy()
        owners = np.repeat(np.arange(len(sections)), np.diff(self._starts))
        is_sure = ~self._active[owners]
        self._active[owners[is_sure][self._drift.is_at(self._all_points[is_sure])]] = True
        for _ in range(_AROUND_DOUBT):
            self._active = np.isin(self._nodes, self._nodes[self._active]).any(axis=1)
        self._pinned = set(self._nodes[~self._active].ravel().tolist())
        self._ends_at: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for place, node in enumerate(self._nodes.ravel().tolist()):
            self._ends_at[node].append(divmod(place, 2))
        self._taken = BlockCache(partial(_taken, earlier, observer), _BLOCK, _KEPT_BLOCKS)
        self._gains: dict[int, np.ndarray] = {}
        self._messages: dict[tuple[int, int, int], Floats] = {}

    def matches(self, ids: Ints) -> pd.DataFrame:
        """Return the rows of `MATCHES` for the sections with these ids."""
        chosen = np.flatnonzero(self._active & self._sections["id"].isin(ids).to_numpy())
        # Row by row, so that each block of a raster is read only once or twice.
        left, top = shapely.bounds(self._lines[chosen])[:, :2].T
        rows = [row for section in chosen[np.lexsort((left, top // _BLOCK))] for row in self._displaced(section)]
        if not rows:
            return MATCHES.frame()
        found = pd.DataFrame(rows)
        return MATCHES.frame(found.assign(id=hashed(found["section"].to_numpy(), found["start"].to_numpy().round(2))))

    def _displaced(self, section: int) -> list[dict[str, object]]:
        shifts = self._steps(section) * _STEP * self._width
        along, points = self._points(section)
        moves = np.hypot(*shifts.T) > 0
        across = np.abs((shifts * normals_of(points)).sum(axis=1))
        rows = []
        for stretch in stretches(_eased(moves)):
            reaches = np.array([stretch.start == 0, stretch.stop == len(points)]) & moves[[0, -1]]
            if reaches.any() or across[stretch].max() > OFF_THE_ROAD * self._width:
                rows.append(
                    dict(zip(("from_node", "to_node"), self._nodes[section] * reaches, strict=True))
                    | {"slightness": self._sections["slightness"].iat[section]}
                    | {"section": self._sections["id"].iat[section], "shifts": shifts[stretch].ravel()}
                    | {"start": along[stretch][0], "end": along[stretch][-1]}
                    | {"pixels": shapely.linestrings(points[stretch])}
                )
        return rows

    def _steps(self, section: int) -> Floats:
        """(point, x and y): the cheapest displacement between those of its two nodes."""
        first, last = (self._cheapest_cell(node) for node in self._nodes[section].tolist())
        start = np.full_like(_FREE, np.inf)
        start[first] = 0
        totals = self._arrivals(section, 1, start)
        if np.isinf(totals[-1][last]):
            cells = np.linspace(first, last, len(totals))
        else:
            cells = path_to(totals, _STIFFNESS, *last).astype(float)
        return cells[:, ::-1] - _STEPS

    def _cheapest_cell(self, node: int) -> tuple[int, int]:
        return divmod(int(self._belief(node, _ROUNDS).argmin()), len(_FREE))

    def _belief(self, node: int, rounds: int, without: tuple[int, int] | None = None) -> Floats:
        """The cost of each displacement of a node, by the sections up to `rounds` junctions away."""
        if node in self._pinned:
            return _PINNED
        ends = [end for end in self._ends_at[node] if end != without] if rounds else []
        return sum((self._message(*end, rounds - 1) for end in ends), _FREE)

    def _message(self, section: int, side: int, rounds: int) -> Floats:
        behind = int(self._nodes[section, 1 - side])
        if behind in self._pinned or len(self._ends_at[behind]) == 1:
            rounds = 0
        if (key := (section, side, rounds)) not in self._messages:
            costs = self._arrivals(section, side, self._belief(behind, rounds, (section, 1 - side)))[-1]
            self._messages[key] = costs - costs.min()
        return self._messages[key]

    def _arrivals(self, section: int, side: int, start: Floats) -> Floats:
        if section not in self._gains:
            self._gains[section] = self._gains_of(section)
        costs = _COST_OF_MOVING - self._gains[section][:: 1 if side else -1]
        costs[0] += start
        return cheapest_arrivals(np.ascontiguousarray(costs), _STIFFNESS)

    def _points(self, section: int) -> tuple[Floats, Floats]:
        own = slice(self._starts[section], self._starts[section + 1])
        return self._along[own], self._all_points[own]

    def _gains_of(self, section: int) -> np.ndarray:
        """(point, row step, column step): high on a road that no other line of the map accounts for."""
        points = self._points(section)[1]
        normals = normals_of(points)
        gains = np.zeros((len(points), *_FREE.shape), np.int16)
        for first in range(0, 0 if self._concealed[section] else len(points), _POINTS_AT_ONCE):
            batch = slice(first, first + _POINTS_AT_ONCE)
            gains[batch] = self._gains_around(points[batch], normals[batch])
        # No map is drawn to the pixel, so a line gains nothing by a slight shift.
        gains[:, _STEPS, _STEPS] = gains[:, _STEPS - 1 : _STEPS + 2, _STEPS - 1 : _STEPS + 2].max(axis=(1, 2))
        # Nothing changes where there is no imagery.
        gains[np.isnan(self._observer.rasters.log_odds.at(points))] = np.where(_DISTANCES > 0, _FORBIDDEN, 0)
        return gains

    def _gains_around(self, points: Floats, normals: Floats) -> np.ndarray:
        gains = _around(self._attraction, self._width, points) + self._drift.at(points)
        is_taken = _around(self._taken, self._width, points) & (1 << _direction(normals))[:, None, None] > 0
        point, row, column = np.nonzero(is_taken & (gains > _TAKEN))
        is_elsewhere = np.abs((normals[point] * _OFFSETS[row, column]).sum(axis=1)) * _STEP > OFF_THE_ROAD
        gains[point[is_elsewhere], row[is_elsewhere], column[is_elsewhere]] = _TAKEN
        return gains


def _spaced(lines: np.ndarray, spacing: float) -> tuple[Floats, Floats, Ints]:
    """Points about `spacing` apart from end to end of each line: how far along, where, and which is a line's first."""
    alongs = [np.linspace(0, length, max(round(length / spacing), 1) + 1) for length in shapely.length(lines)]
    counts = np.array([len(each) for each in alongs], int)
    along = np.concatenate([np.empty(0), *alongs])
    points = points_at(lines, np.repeat(np.arange(len(lines)), counts), along).round(6)
    return along, points, np.append(0, np.cumsum(counts))


def _around(raster: BlockCache, road_width: float, points: Floats) -> np.ndarray:
    """(point, row step, column step): the raster at each displacement of each point."""
    window = Window.around(*points.min(axis=0), *points.max(axis=0)).grown(int(REACH * road_width) + 2)
    steps = np.arange(-_STEPS, _STEPS + 1) * _STEP * road_width
    columns, rows = np.floor((points - window.origin).T[..., None] + steps).astype(int)
    return displaced_values(raster.read(window), rows, columns)


def _eased(moves: Bools) -> Bools:
    """The points that move, with room to bend around them. Between two junctions that move, a short rest counts too."""
    eased = ndimage.binary_dilation(moves, iterations=_EASING)
    return np.asarray(eased | (moves[0] and moves[-1] and (~eased).sum() <= _LONGEST_REST))


def _attraction(observer: Observer, roundabouts: PartitionedTable, block: Window) -> np.ndarray:
    width = observer.rasters.road_width
    window = block.grown(int(width) + 2)
    # Where there is no imagery, `fmax` gives the ground.
    clarity = np.fmax(100 * observer.scale.clarity(observer.rasters.log_odds.read(window)), _GROUND)
    rings, confidence = roundabouts.columns_near(window.grown(int(REACH * width)), "pixels", "confidence")
    if len(islands := shapely.convex_hull(rings[confidence >= TICKED[REBUILT]])):
        clarity[geometry_mask(islands, window.shape, Affine.translation(*window.origin), invert=True)] = _CLEAREST
    # Smoothed, the flat top of a road gets a peak in its middle.
    smooth = gaussian_blur(np.minimum(clarity, _CLEAREST), width / 3, truncate=3)
    return np.asarray(np.rint(smooth[block.within(window)]), np.int8)


def _taken(earlier: FirstPass | None, observer: Observer, block: Window) -> np.ndarray:
    """For each pixel, a bit for each direction in which a mapped line accounts for what shows there."""
    width = observer.rasters.road_width
    window = block.grown(int(width) + 1)
    known = observer.context_near(window)
    roads = earlier.sections.columns_near(window, "pixels")[0] if earlier else np.empty(0, object)
    shapes = np.concatenate([roads, known.shapes[np.isin(known.kinds, _NOT_ROADS)]])
    profiles = Profiles.of(line_parts(shapely.clip_by_rect(shapes, *window.box.bounds))[0], width)
    profiles = profiles[observer.rasters.log_odds.at(profiles.points) > 0]
    if earlier:
        profiles = profiles[~earlier.moved(profiles, window, width)]
    canvas = window.grown(int(width) + 1)
    taken = np.zeros(canvas.shape, np.uint8)
    pixels = np.floor(profiles.points - canvas.origin).astype(int)[:, ::-1]
    directions = _direction(profiles.normals)
    for direction in np.unique(directions).tolist():
        rows, columns = (pixels[directions == direction, None] + disc(0.8 * width)).T
        taken[rows, columns] |= sum(1 << (direction + turn) % _DIRECTIONS for turn in (-1, 0, 1))
    return taken[block.within(canvas)]


def _direction(normals: Floats) -> np.ndarray:
    return np.asarray(np.rint(np.arctan2(*normals.T) / np.pi * _DIRECTIONS) % _DIRECTIONS, np.uint8)

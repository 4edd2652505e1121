"""Candidates for a move. All stretches that are displaced together are one, be it a bend or a quarter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints
from energies.elastic import relaxed
from roadgraph import context
from roadgraph.changes.measuring import MEASURES, Observer, measures
from roadgraph.changes.moved.matching import OFF_THE_ROAD, REACH, SPACING
from roadgraph.changes.pieces import Piece, within
from roadgraph.changes.scoring import candidates_table
from roadgraph.changes.table import MOVED
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import LinePoints, segments_of
from roadgraph.profiles import Profiles, normals_of, stretches

_OF_THE_OLD_COURSE = ("median", "high", "ridge", "coherence", "hidden")
FEATURES = {
    **MEASURES,
    **{f"old_{name}": -1 for name in _OF_THE_OLD_COURSE},
    **dict.fromkeys(["length", "gain", "junctions", "spread"], 1),
    **dict.fromkeys(["mirror", "unexplained", "misfit", "strain", "on_road", "slightness"], -1),
    **dict.fromkeys(["farthest", "off_share"], 0),
}
CANDIDATES = candidates_table(
    MOVED,
    FEATURES,
    old_wkt="str",
    feature="string",
    name="string",
    **dict.fromkeys(["sections", "edges", "starts", "ends"], "object"),
)
"""The lines of `geometry` replace those of `old_wkt`, one for one. Roads come first, with an entry in each list."""

CARRIED = 14.0
"""In road widths: how far from a quarter's roads a path still moves a little with them."""
# In road widths: the least length that leaves its paving, and how near a road runs to lie on another.
_SHORTEST = 1.5
_ON_ANOTHER = 0.5
_PARALLEL = np.cos(np.radians(30))
# With fewer junctions it is one road that was drawn badly, which says nothing of the paths around it.
_LEAST_JUNCTIONS = 2
_NEAREST = 12
# Stretches with no junction in common move together if this many points of one, within so many road widths of the
# other, have a shift that differs from that one's by less than this share.
_LEAST_ALIKE = 5
_NEIGHBOURING = 6.0
_ALIKE = 0.4
_CLEAR = 0.7
# In road widths.
_BESIDE = 3.0
_SHORTEST_MEDIAN = 8.0
# In pixels.
_UNNOTICED = 1.0


@dataclass(frozen=True)
class Quarter:
    """Rows of `MATCHES` that move together, and their points, row after row."""

    matches: pd.DataFrame
    observer: Observer

    @classmethod
    def led_from(cls, name: str, table: PartitionedTable, observer: Observer) -> list["Quarter"]:
        """Return the quarters whose lowest match is in one partition of the `table`."""
        width = observer.rasters.road_width
        matches, group = table.groups_led_from(name, _NEIGHBOURING * width, lambda rows: _links(rows, width))
        return [cls(rows, observer) for _, rows in matches.groupby(group)]

    @property
    def id(self) -> int:
        return int(self.matches["id"].min())

    @property
    def matters(self) -> bool:
        """Whether enough of it leaves its paving."""
        return bool(self.is_off.sum() * SPACING >= _SHORTEST)

    @cached_property
    def old(self) -> Floats:
        return np.asarray(shapely.get_coordinates(self.matches["pixels"].to_numpy()))

    @cached_property
    def row(self) -> Ints:
        """Of each point."""
        return np.repeat(np.arange(len(self.matches)), shapely.get_num_points(self.matches["pixels"].to_numpy()))

    @cached_property
    def normals(self) -> Floats:
        return self._normals_of(self.old)

    @cached_property
    def matched(self) -> Floats:
        return np.concatenate(self.matches["shifts"].tolist()).reshape(-1, 2)

    @cached_property
    def shifts(self) -> Floats:
        """The matched displacement without its steps. Where no road shows, the neighbours decide."""
        found = self.old + self.matched
        weights = np.clip(np.nan_to_num(self.observer.scale.clarity(self.observer.rasters.log_odds.at(found))), 0, 1)
        is_end = (np.diff(self.row, prepend=-1) != 0) | (np.diff(self.row, append=-1) != 0)
        nodes = self.matches[["from_node", "to_node"]].to_numpy().ravel()
        unknown = np.arange(len(found))
        unknown[is_end] = np.where(nodes == 0, -1, len(found) + np.unique(nodes, return_inverse=True)[1])
        unknown[np.isnan(self.observer.rasters.log_odds.at(self.old)) & ~is_end] = -1
        pairs = KDTree(self.old).query_pairs(_BESIDE * self.observer.rasters.road_width, output_type="ndarray")
        beside = pairs[np.diff(self.row[pairs])[:, 0] != 0]
        shifts = relaxed(self.matched, self.normals, weights, self.row, unknown, beside)
        limit = REACH * self.observer.rasters.road_width
        return np.asarray(shifts * (limit / np.maximum(np.hypot(*shifts.T), limit))[:, None]).round(3)

    @cached_property
    def across(self) -> Floats:
        """In road widths. Sliding along itself takes a line nowhere."""
        return np.asarray(np.abs((self.shifts * self.normals).sum(axis=1)) / self.observer.rasters.road_width)

    @property
    def is_off(self) -> Bools:
        return self.across > OFF_THE_ROAD

    @property
    def junctions(self) -> int:
        nodes = self.matches[["from_node", "to_node"]].to_numpy()
        return int((np.unique(nodes[nodes != 0], return_counts=True)[1] > 1).sum())

    @property
    def carries_paths(self) -> bool:
        return self.junctions >= _LEAST_JUNCTIONS

    def profiles(self, moved: bool) -> Profiles:
        """Return the points that leave their paving, before or after the move."""
        points = self.old + self.shifts * moved
        nothing = np.zeros(len(points))
        return Profiles(points, self._normals_of(points), self.row, nothing, nothing)[self.is_off]

    def lies_in_a_median(self, sections: pd.DataFrame) -> bool:
        """Whether a clear road that the map lacks runs on its other side too. It then stands for two carriageways."""
        mirrored = (self.old - self.shifts)[self.is_off]
        is_road = self.observer.scale.clarity(self.observer.rasters.log_odds.at(mirrored)) > _CLEAR
        others = shapely.multilinestrings(sections["pixels"].to_numpy()[~sections["id"].isin(self.matches["section"])])
        is_free = ~shapely.dwithin(shapely.points(mirrored), others, _ON_ANOTHER * self.observer.rasters.road_width)
        return bool((is_road & is_free).mean() > _CLEAR and len(mirrored) * SPACING >= _SHORTEST_MEDIAN)

    def shape_features(self, sections: pd.DataFrame) -> dict[str, float]:
        """Return what needs no `measures`. `sections` hold all that come near."""
        width = self.observer.rasters.road_width
        log_odds = self.observer.rasters.log_odds
        off = self.is_off
        steps = np.diff(self.shifts, axis=0)[np.diff(self.row) == 0]
        misfits = ((self.shifts - self.matched) * self.normals).sum(axis=1)
        return {
            "length": off.sum() * SPACING,
            "off_share": off.mean(),
            "farthest": self.across.max(),
            "junctions": self.junctions,
            # One shift that suits streets of several directions is no chance.
            "spread": 1 - abs(np.mean((self.normals[off] @ [1, 1j]) ** 2)),
            # With a road on either side, it may as well be a third between them.
            "mirror": (log_odds.at((self.old - self.shifts)[off]) > 0).mean(),
            "unexplained": (log_odds.at(self.old + self.shifts) < 0).mean(),
            "misfit": np.abs(misfits).mean() / width,
            "strain": np.hypot(*steps.T).mean() / (SPACING * width),
            "on_road": self._on_other_roads(sections).mean(),
            "slightness": self.matches["slightness"].to_numpy()[self.row[off]].mean(),
        }

    def courses(
        self, pieces: dict[int, list[Piece]], sections: pd.DataFrame, lines: pd.DataFrame, frame: MapFrame
    ) -> dict[str, object]:
        """Return the columns of its row of `CANDIDATES` that say what moves where.

        `pieces` are by section. `sections`, and the rows of `LINES`, hold all within `CARRIED`.
        """
        roads = []
        for number, match in enumerate(self.matches.itertuples()):
            shifts = self.shifts[slice(*np.searchsorted(self.row, [number, number + 1]))]
            along = np.linspace(match.start, match.end, len(shifts))
            for old in within(pieces[match.section], match.start, match.end):
                roads.append((old, old.displaced(along, shifts, frame), match.section))
        paths = self._carried(sections, lines, frame) if self.carries_paths else []
        pairs = [*((old, new) for old, new, _ in roads), *paths]
        geometry, pixels = zip(*(new.lines() for _, new in pairs), strict=True)
        longest = max((old for old, _, _ in roads), key=lambda old: np.ptp(old.along)).source
        return {
            "id": self.id,
            "geometry": _as_one(geometry),
            "pixels": _as_one(pixels),
            "old_wkt": shapely.to_wkt(_as_one([old.lines()[0] for old, _ in pairs]), rounding_precision=-1),
            "feature": longest.feature,
            "name": longest.name,
            "sections": np.array([section for _, _, section in roads]),
            "edges": np.array([old.source.id for old, _, _ in roads]),
            "starts": np.array([old.along[0] for old, _, _ in roads]),
            "ends": np.array([old.along[-1] for old, _, _ in roads]),
        }

    def _normals_of(self, points: Floats) -> Floats:
        return np.concatenate([normals_of(each) for each in np.split(points, np.flatnonzero(np.diff(self.row)) + 1)])

    def _on_other_roads(self, sections: pd.DataFrame) -> Bools:
        """Which of the points that leave their paving land along a road that stays, or that moves there too."""
        new = self.profiles(moved=True)
        moved = shapely.linestrings(self.old + self.shifts, indices=self.row)
        others = sections["pixels"].to_numpy()[~sections["id"].isin(self.matches["section"])]
        segments, headings, line = segments_of(np.concatenate([moved, others]))
        near = _ON_ANOTHER * self.observer.rasters.road_width
        point, segment = shapely.STRtree(segments).query(shapely.points(new.points), "dwithin", distance=near)
        is_parallel = (headings[segment] * new.normals[point]).sum(axis=1) ** 2 < 1 - _PARALLEL**2
        # Roads that fork, or that follow each other, lay as close before.
        before = np.concatenate([self.matches["pixels"].to_numpy(), others])[line[segment]]
        was_apart = ~shapely.dwithin(shapely.points(self.old[self.is_off][point]), before, 2 * near)
        return np.isin(np.arange(len(new)), point[is_parallel & was_apart])

    def _carried(self, sections: pd.DataFrame, lines: pd.DataFrame, frame: MapFrame) -> list[tuple[Piece, Piece]]:
        """The paths among the roads, before and after. Each point moves as the roads nearest to it do."""
        width = self.observer.rasters.road_width
        own = KDTree(self.old)
        resting = LinePoints.along(sections["pixels"].to_numpy(), SPACING * width).points.round(6)
        resting = resting[own.query(resting)[0] > SPACING * width]
        roads = KDTree(np.concatenate([self.old, resting]))
        # The last is for neighbours that the tree does not have.
        known = np.concatenate([self.shifts, np.zeros((len(resting) + 1, 2))])
        pairs = []
        for line in lines[lines["kind"].isin([context.PATH, context.CONSTRUCTION])].itertuples():
            path = Piece.of(line, True, 0.0, frame)
            dense = path.at(np.union1d(path.along, np.arange(0, path.along[-1], 2 * width)))
            distances, nearest = roads.query(dense.pixels, _NEAREST)
            weights = 1 / (distances**4 + 1e-6)
            fading = np.clip(2 - 2 * own.query(dense.pixels)[0] / (CARRIED * width), 0, 1)
            shifts = (weights[..., None] * known[nearest]).sum(axis=1) * (fading / weights.sum(axis=1))[:, None]
            moves = (np.hypot(*shifts.T) > _UNNOTICED) & np.isfinite(self.observer.rasters.log_odds.at(dense.pixels))
            for stretch in stretches(moves | np.append(moves[1:], False) | np.append(False, moves[:-1])):
                for old in within([path], *dense.along[stretch][[0, -1]]):
                    pairs.append((old, old.displaced(dense.along, shifts * moves[:, None], frame)))
        return pairs


def _links(matches: pd.DataFrame, road_width: float) -> Ints:
    """The pairs of matches that have a junction in common, or shift alike side by side."""
    nodes = matches[["from_node", "to_node"]].to_numpy()
    row, side = np.nonzero(nodes)
    _, first, junction = np.unique(nodes[row, side], return_index=True, return_inverse=True)

    points, owner = shapely.get_coordinates(matches["pixels"].to_numpy(), return_index=True)
    shifts = np.concatenate([np.empty(0), *matches["shifts"]]).reshape(-1, 2)
    sizes = np.hypot(*shifts.T)
    off = np.flatnonzero(sizes > OFF_THE_ROAD * road_width)
    pairs = off[KDTree(points[off]).query_pairs(_NEIGHBOURING * road_width, output_type="ndarray")]
    differences = np.hypot(*(shifts[pairs[:, 0]] - shifts[pairs[:, 1]]).T)
    pairs = pairs[differences < _ALIKE * sizes[pairs].min(axis=1, initial=np.inf)]
    alike = pd.DataFrame({"point": pairs.ravel(), "own": owner[pairs].ravel(), "other": owner[pairs[:, ::-1]].ravel()})
    counts = alike.groupby(["own", "other"])["point"].nunique().reset_index()
    beside = counts.loc[counts["point"] >= _LEAST_ALIKE, ["own", "other"]].to_numpy()
    return np.concatenate([np.column_stack([row, row[first][junction]]), beside])


def measured(quarters: list[Quarter], observer: Observer) -> pd.DataFrame:
    """Return the features that compare the new course of each quarter with its old one."""

    def of_course(moved: bool) -> pd.DataFrame:
        profiles = [quarter.profiles(moved) for quarter in quarters]
        groups = np.repeat(np.arange(len(quarters)), [len(each) for each in profiles])
        return measures(observer.observe(Profiles.joined(profiles)), groups, len(quarters))

    new, old = of_course(moved=True), of_course(moved=False)
    return new.assign(**{f"old_{name}": old[name] for name in _OF_THE_OLD_COURSE}, gain=new["clarity"] - old["clarity"])


def _as_one(lines: list[shapely.LineString] | tuple[shapely.LineString, ...]) -> shapely.Geometry:
    return lines[0] if len(lines) == 1 else shapely.multilinestrings(lines)

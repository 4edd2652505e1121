"""What `apply` will make of the decisions. It is asked itself, so the page cannot say otherwise."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from energies.arrays import Bools
from roadfield.review.changes import frame_of
from roadfield.review.layer import GEOMETRY, Row
from roadfield.review.lines import Placement
from roadfield.updated import OldMap
from roadgraph.changes.applying.edits import Edits, Problem, make_edits
from roadgraph.changes.applying.old_lines import TOLERANCE_M, Ground, OldLines
from roadgraph.changes.table import ADDED, DECIDABLE, REBUILT, REMOVED, accepted, ticks
from roadgraph.databases.geopackage import shape_of

AT_ONCE = 2000
"""Up to this many changes, all can be tried again after each decision."""
# In metres. Of more changes than that, those within this distance of a removal are tried with it.
_AROUND_A_REMOVAL = 1000.0
_FARTHEST_SNAP = 30.0
_WHY = {
    Problem.STRANDS: "it would leave roads cut off",
    Problem.OFF_THE_ROAD: "it follows no old road",
    Problem.LOST_ITS_ROAD: "it lies too far from the road that it moves",
    Problem.LOST_ITS_PATH: "it follows no path of the old map",
    Problem.OVERLAPS: "another accepted change moves the same road",
    Problem.NO_LINE: "it has no line",
    Problem.UNKNOWN_KIND: "it is of no known kind",
    Problem.UNKNOWN_CROSSING: "its crossing is not level, over or under",
    Problem.NOTHING_TO_REPLACE: "the road that it replaces is not in the old map",
}


class Foresight:
    """Of the rows as they were at one moment."""

    def __init__(self, old: OldMap, rows: Mapping[int, Row], placement: Placement, places: "Places") -> None:
        self._old = old
        self._rows = rows
        self._placement = placement
        self._places = places

    def outcome(self, reviewed_only: bool = False) -> dict[str, Any]:
        """Return how many changes of each kind will be made, how many of those unseen, and why others are left out."""
        fids = list(self._rows)
        frame = self._frame(self._rows)
        chosen = ticks(frame, "accept") & (accepted(frame) | (not reviewed_only))
        edits = self._edits(frame, chosen)
        return {
            "made": Counter(frame["change"][edits.made]),
            "unseen": int((edits.made & ~accepted(frame)).sum()),
            "left_out": {fids[row]: _WHY[problem] for row, problem in edits.problems.items() if not edits.made[row]},
        }

    def consequences(self, fid: int) -> dict[str, Any]:
        """Return which other changes are made only with this one (`strands`), and why it would itself be `left_out`."""
        rows = self._around(fid, self._rows[fid])
        fids, frame = list(rows), self._frame(rows)
        is_own = np.array(fids) == fid
        with_it = self._edits(frame, ticks(frame, "accept") | is_own)
        is_needed = np.zeros(len(fids), bool)
        if (with_it.made & ~is_own).any() and self._rows[fid]["change"] != REMOVED:
            is_needed = with_it.made & ~is_own & ~self._edits(frame, ticks(frame, "accept") & ~is_own).made
        left_out = _left_out(with_it, fids.index(fid))
        cut_off = left_out == _WHY[Problem.STRANDS]
        return {"strands": np.array(fids)[is_needed].tolist(), "cut_off": cut_off, "left_out": left_out}

    def trial(self, fid: int, row: Row, reaching: int | None) -> dict[str, Any]:
        """Return why this row would be `left_out`, and for a new road where its `ends` go, and which are `joined`."""
        rows = self._around(fid, row)
        frame = self._frame(rows)
        own = list(rows).index(fid)
        chosen = ticks(frame, "accept") | (np.arange(len(frame)) == own)
        if reaching is not None and frame.geometry.iat[own].geom_type == "LineString":
            frame.loc[own, "geometry"] = self._run_on(frame, own, chosen, reaching)
        edits = self._edits(frame, chosen)
        answer: dict[str, Any] = {"left_out": _left_out(edits, own), "ends": None, "joined": None}
        if row["change"] == ADDED and len(roads := [road for road in edits.new_roads if road.change == own]) == 1:
            ends = roads[0].line.points[[0, -1]]
            others = [road.line.points for road in edits.new_roads if road is not roads[0]]
            shared = np.vstack([np.empty((0, 2)), *others, *(each.point for each in roads[0].attachments)])
            answer["joined"] = [bool((shared == end).all(axis=1).any()) for end in ends]
            answer["ends"] = self._placement.on_page(ends).tolist()
        return answer

    def _run_on(self, frame: gpd.GeoDataFrame, own: int, chosen: Bools, side: int) -> shapely.LineString:
        """A new road with one end on the nearest road, old or new, if there is one within reach."""
        points = shapely.get_coordinates(frame.geometry.iat[own])
        ground = Ground.around(frame.geometry.to_numpy(), frame.crs)
        end = shapely.points(points[side])
        old = OldLines.read(self._old.features, ground.boxes(np.array([end]), _FARTHEST_SNAP), ground)
        is_other = chosen & (frame["change"] == ADDED).to_numpy() & (np.arange(len(frame)) != own)
        roads = np.concatenate(
            [old.in_metres[old.takes_side_roads], ground.in_metres(frame.geometry.to_numpy()[is_other])]
        )
        ways = shapely.shortest_line(roads, ground.in_metres(np.array([end])))
        if len(ways) and (shortest := ways[shapely.length(ways).argmin()]).length <= _FARTHEST_SNAP:
            points[side] = shapely.get_coordinates(shortest)[0] / ground.scale
        return shapely.linestrings(points)

    def _around(self, fid: int, row: Row) -> dict[int, Row]:
        """This row, and those that may decide what becomes of it."""
        [shape] = self._placement.in_pixels(np.array([shape_of(row.get(GEOMETRY))]))
        metres = self._placement.grid.resolution
        if row["change"] not in (REMOVED, REBUILT):
            fids = self._places.joined_to(shape, _FARTHEST_SNAP / metres, 2 * TOLERANCE_M / metres)
        else:
            fids = self._places.near(shape, _AROUND_A_REMOVAL / metres if len(self._rows) > AT_ONCE else np.inf)
        return {each: self._rows[each] for each in fids if self._rows[each]["change"] in DECIDABLE} | {fid: row}

    def _frame(self, rows: Mapping[int, Row]) -> gpd.GeoDataFrame:
        return frame_of(list(rows.values()), self._placement.map_crs)

    def _edits(self, frame: gpd.GeoDataFrame, chosen: Bools) -> Edits:
        return make_edits(self._old.features, frame, chosen, self._old.edited(frame))


class Places:
    """Where the changes lie, in pixels."""

    def __init__(self, rows: Mapping[int, Row], placement: Placement) -> None:
        self.blobs = {fid: row.get(GEOMETRY) for fid, row in rows.items()}
        self._fids = np.array(list(rows), int)
        self._tree = shapely.STRtree(
            placement.in_pixels(frame_of(list(rows.values()), placement.map_crs).geometry.to_numpy())
        )

    def near(self, shape: shapely.Geometry | None, distance: float) -> list[int]:
        if np.isinf(distance):
            return list(self.blobs)
        return sorted(self._fids[self._tree.query(shape, "dwithin", distance=distance)].tolist())

    def joined_to(self, shape: shapely.Geometry | None, first_step: float, step: float) -> list[int]:
        """Return the changes that can be reached from a shape by short steps."""
        reached = newest = self._tree.query(shape, "dwithin", distance=first_step)
        while len(newest):
            newest = np.setdiff1d(self._tree.query(self._tree.geometries[newest], "dwithin", distance=step)[1], reached)
            reached = np.append(reached, newest)
        return sorted(self._fids[reached].tolist())


def _left_out(edits: Edits, row: int) -> str | None:
    return None if edits.made[row] else _WHY.get(edits.problems.get(row, Problem.NOT_JOINED))

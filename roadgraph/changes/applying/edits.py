"""What the chosen changes do to the lines of the map, and which of them cannot be made."""

from collections import defaultdict
from dataclasses import dataclass, replace
from enum import Enum

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools
from roadgraph.changes.applying.joining import NewRoad, Unsettled, join_roads, reaching_old_roads
from roadgraph.changes.applying.moving import FARTHEST_MOVE_M, Move, make_moves, moves_along
from roadgraph.changes.applying.old_lines import ON_LINE_M, TOLERANCE_M, Ground, LineId, OldLines, Stretch
from roadgraph.changes.applying.polyline import NEW_VERTEX, Polyline
from roadgraph.changes.applying.sharing import Share
from roadgraph.changes.applying.stranding import SEARCH_RADII_M, Removal, stranding_removals
from roadgraph.changes.table import (
    ADDED,
    CARRIAGEWAYS,
    CROSSINGS,
    DECIDABLE,
    LOOSE_ENDS,
    MOVED,
    REALIGNED,
    REBUILT,
    RECLASSED,
    REMOVED,
    ROUNDABOUT,
    UNVERIFIED,
)
from roadgraph.lines import line_parts
from roadgraph.maps.features import FeatureStore

_ONE_WAYS = {ROUNDABOUT: {"junction": "roundabout", "oneway": "yes"}, CARRIAGEWAYS: {"oneway": "yes"}}


class Problem(Enum):
    """Why an accepted change is named in a warning. Each value ends the sentence "N accepted change(s) …"."""

    STRANDS = (
        "were not made, as they would leave roads cut off: {}. Decide them together with the changes that they touch."
    )
    OFF_THE_ROAD = (
        f"were not made, as they do not follow an old road within {TOLERANCE_M:g} m: {{}}. "
        "Snap them to the road that has gone."
    )
    LOST_ITS_ROAD = (
        f"were not made, as old_wkt is no road of the old map within {FARTHEST_MOVE_M:g} m of them: {{}}. "
        "Undo the edit, or remove the old road and add a new one."
    )
    LOST_ITS_PATH = (
        f"were not made, as they follow no path or building site of the old map within {TOLERANCE_M:g} m: {{}}. "
        "Undo the edit, or add a new road."
    )
    OVERLAPS = "were not made, as another accepted change moves the same stretch of road: {}. Accept only one."
    NO_LINE = "were not made, as their geometry is not a line: {}. Draw them again."
    UNKNOWN_KIND = f"were not made, as their field `change` is none of {', '.join(DECIDABLE)}: {{}}. Correct it."
    UNKNOWN_CROSSING = (
        f"were not made, as their field `crossing` is none of {', '.join(CROSSINGS)}: {{}}. Correct it, or empty it."
    )
    NOTHING_TO_REPLACE = (
        "were not made, as old_wkt, which they replace, is no road of the old map: {}. Undo the edit, or remove the "
        "old road and add a new one."
    )
    NOT_JOINED = (
        f"were made as edited, but come within {TOLERANCE_M:g} m of no road that leads to the old map: {{}}. "
        "Extend them to one."
    )


@dataclass(frozen=True)
class Edits:
    lines: dict[LineId, Polyline]
    """The old lines that differ afterwards."""
    new_roads: list[NewRoad]
    stretches: dict[int, list[Stretch]]
    """What each removal, move and new class that is made acts on, by its row in the changes."""
    made: Bools
    problems: dict[int, Problem]
    needed_moves: dict[int, list[int]]
    """The moves that each addition ends on."""
    quarters: dict[int, str]
    """For each move of several lines, the feature that names it."""
    old: OldLines
    replacing: frozenset[int]
    """The changes whose new roads take the place of their stretches."""

    def edited_by(self, counts_junctions: bool) -> dict[LineId, set[int]]:
        """Return the changes that alter each old line. A new junction at a vertex that is there does so if asked."""
        found = defaultdict(set)
        for road in self.new_roads:
            for attachment in road.attachments:
                line = self.old.polyline(attachment.line)
                is_inner = ON_LINE_M < attachment.along < line.along[-1] - ON_LINE_M
                if is_inner and (counts_junctions or line.vertex[line.vertex_at(attachment.along)] == NEW_VERTEX):
                    found[attachment.line].add(road.change)
        for change, stretches in self.stretches.items():
            for stretch in stretches:
                found[stretch.line].add(change)
        for moved, polyline in self.lines.items():
            found[moved] |= polyline.moved_by
        return found

    def described_by(self, change: int) -> list[Stretch]:
        """Return the stretches that take the values given for a change: in a quarter, the road that names it."""
        stretches = [] if change in self.replacing else self.stretches[change]
        return [each for each in stretches if self.old.key_of(each.line) == self.quarters.get(change)] or stretches


def make_edits(
    old: FeatureStore | OldLines | None,
    changes: gpd.GeoDataFrame,
    chosen: Bools,
    edited: Bools,
    share: Share | None = None,
) -> Edits:
    """Return what the chosen changes do. A rebuilt road is made whole or not at all."""
    refused: dict[int, Problem] = {}
    while True:
        edits = _Editor(old, changes, chosen & ~np.isin(np.arange(len(chosen)), list(refused)), edited).edits(share)
        torn = {
            row: problem
            for row, problem in edits.problems.items()
            if row in edits.replacing and edits.made[row] and problem is not Problem.NOT_JOINED
        }
        if not torn:
            return replace(edits, problems=edits.problems | refused)
        refused |= torn


class _Editor:
    """Moves come first, as new roads join the moved ones. Removals come last, as a new road may be their way round.

    `old` is the old map, or else the lines that were read of it for earlier edits. With those, `changes` are some that
    were made then, and their removals are not checked again.
    """

    def __init__(
        self, old: FeatureStore | OldLines | None, changes: gpd.GeoDataFrame, chosen: Bools, edited: Bools
    ) -> None:
        self._features = None if isinstance(old, OldLines) else old
        self._changes = changes
        self._chosen = chosen
        self._edited = edited
        self._ids = _texts(changes, "id")
        self._needs = [[each for each in text.split(",") if each] for text in _texts(changes, "needs")]
        self._form = _texts(changes, "form")
        self._crossing = np.array([text.lower() for text in _texts(changes, "crossing")], object)
        self._spans = _texts(changes, "span_wkt")
        self._loose_ends = _texts(changes, "loose_ends")
        self._old_wkt = _texts(changes, "old_wkt")
        kind = _texts(changes, "change")
        self._kind = np.where(kind == REBUILT, np.where(self._form == REALIGNED, MOVED, ADDED), kind)
        """What is done with each one's geometry. A rebuilt road is a move, or else an addition with a removal."""
        self._replacing = frozenset(np.flatnonzero((kind == REBUILT) & (self._kind == ADDED)).tolist())
        self._feature = _texts(changes, "feature")
        self._problems: dict[int, Problem] = {}
        self._stretches: dict[int, list[Stretch]] = {}
        self._lines: dict[int, list[shapely.LineString]] = defaultdict(list)
        geometry = changes.geometry.to_numpy()
        for line, row in zip(*line_parts(geometry), strict=True):
            if np.isfinite(shapely.get_coordinates(line)).all():
                self._lines[int(row)].append(shapely.force_2d(line))
        for row in np.flatnonzero(chosen & (self._kind != UNVERIFIED)).tolist():
            if self._kind[row] not in (ADDED, REMOVED, MOVED, RECLASSED):
                self._problems[row] = Problem.UNKNOWN_KIND
            elif row not in self._lines:
                self._problems[row] = Problem.NO_LINE
            elif self._kind[row] == ADDED and self._crossing[row] not in ("", *CROSSINGS):
                self._problems[row] = Problem.UNKNOWN_CROSSING
                del self._lines[row]

        rows = [*self._rows(ADDED), *self._rows(MOVED), *self._chosen_rows(REMOVED), *self._chosen_rows(RECLASSED)]
        ground = old.ground if isinstance(old, OldLines) else Ground.around(geometry[list(self._lines)], changes.crs)
        margins = {ADDED: 2 * TOLERANCE_M, MOVED: FARTHEST_MOVE_M, REMOVED: SEARCH_RADII_M[0], RECLASSED: TOLERANCE_M}
        boxes = ground.boxes(
            geometry[rows], np.array([margins[REMOVED if row in self._replacing else self._kind[row]] for row in rows])
        )
        self._old = old.within(boxes) if isinstance(old, OldLines) else OldLines.read(old, boxes, ground)

    def edits(self, share: Share | None) -> Edits:
        unsettled = self._move()
        self._reclass()
        new_roads = self._add(unsettled)
        self._remove(new_roads, share)
        made = np.zeros(len(self._changes), bool)
        made[[*self._stretches, *(road.change for road in new_roads)]] = True
        lines = {line: polyline for line, polyline in sorted(self._old.opened.items()) if polyline.is_edited}
        moves = {self._ids[row]: row for row in self._rows(MOVED)}
        needed_moves = {row: [moves[each] for each in self._needs[row] if each in moves] for row in self._rows(ADDED)}
        quarters = {row: self._feature[row] for row in self._rows(MOVED) if len(self._lines[row]) > 1}
        return Edits(
            lines, new_roads, self._stretches, made, self._problems, needed_moves, quarters, self._old, self._replacing
        )

    def _rows(self, kind: str) -> list[int]:
        return [row for row in np.flatnonzero(self._kind == kind).tolist() if row in self._lines]

    def _chosen_rows(self, kind: str) -> list[int]:
        return [row for row in self._rows(kind) if self._chosen[row]]

    def _reclass(self) -> None:
        reclassable = self._old.table["reclassable"].to_numpy()
        for row in self._chosen_rows(RECLASSED):
            own = reclassable & (self._old.table["key"].to_numpy() == self._feature[row])
            found = [self._old.followed_by(line, self._feature[row], TOLERANCE_M, own) for line in self._lines[row]]
            if all(found):
                self._stretches[row] = [stretch for each in found for stretch in each]
                for stretch in self._stretches[row]:
                    self._old.make_road(stretch.line)
            else:
                self._problems[row] = Problem.LOST_ITS_PATH

    def _move(self) -> dict[str, Unsettled]:
        """Make the chosen moves. Returns, by id, the moves that are not made as they were proposed."""
        # A move that a reviewer has split is several rows with one old course.
        pieces = defaultdict(list)
        for row in self._rows(MOVED):
            pieces[self._old_wkt[row], bool(self._chosen[row])].append(row)
        moves: dict[LineId, list[Move]] = defaultdict(list)
        unsettled = {}
        for (old_course, is_chosen), rows in pieces.items():
            courses = self._old_courses(old_course, self._feature[rows[0]])
            new = [line for row in rows for line in self._lines[row]]
            is_edited = bool(self._edited[rows].any())
            if is_chosen:
                self._choose_moves(rows, moves_along(rows[0], new, courses, self._old, is_edited), moves)
            if is_edited or rows[0] not in self._stretches:
                lines = [each.line for course in courses for each in course if self._is_road(each)]
                [course] = self._old.ground.in_metres(np.array([shapely.multilinestrings(new)]))
                unsettled[self._ids[rows[0]]] = Unsettled(course, list(dict.fromkeys(lines)), is_edited)
        make_moves([move for each in moves.values() for move in each], self._old)
        return unsettled

    def _old_courses(self, wkt: str, feature: str) -> list[list[Stretch]]:
        """For each line of a move's `old_wkt`, the stretches of the map that it follows. A quarter has paths too."""
        lines = _lines_of(wkt)
        if len(lines) == 1:
            return [self._old.followed_by(lines[0], feature, ON_LINE_M)]
        everything = np.ones(len(self._old.ids), bool)
        return [self._old.followed_by(line, None, ON_LINE_M, everything) for line in lines]

    def _is_road(self, stretch: Stretch) -> bool:
        return bool(self._old.is_road[self._old.index_of[stretch.line]])

    def _choose_moves(self, rows: list[int], proposed: list[Move], moves: dict[LineId, list[Move]]) -> None:
        own: list[Move] = []
        on_line: dict[LineId, list[Stretch]] = defaultdict(list)
        clashes = False
        for move in proposed:
            stretch = move.stretch
            in_another = any(_overlap(stretch, other.stretch) for other in moves[stretch.line])
            # A path between two quarters goes with the first. A line that the map holds twice is proposed twice.
            if in_another or any(_overlap(stretch, other) for other in on_line[stretch.line]):
                clashes |= self._is_road(stretch) and (in_another or len(rows) > 1)
            else:
                own.append(move)
                on_line[stretch.line].append(stretch)
        if not proposed:
            self._problems |= dict.fromkeys(rows, Problem.LOST_ITS_ROAD)
        elif clashes:
            self._problems |= dict.fromkeys(rows, Problem.OVERLAPS)
        else:
            self._stretches |= {row: [move.stretch for move in own] for row in rows}
            for move in own:
                moves[move.stretch.line].append(move)

    def _add(self, unsettled: dict[str, Unsettled]) -> list[NewRoad]:
        roads = [self._new_road(row, line, unsettled) for row in self._rows(ADDED) for line in self._lines[row]]
        join_roads(roads, self._old)
        row = np.array([road.change for road in roads], int)
        chosen = self._chosen[row]
        adrift = chosen & ~reaching_old_roads(roads, chosen, self._old)
        # A road that never led to the old map is made all the same, as the image shows it.
        accepted = set(self._ids[self._chosen])
        lacks_a_need = np.array([not accepted.issuperset(self._needs[each]) for each in row], bool)
        stranded = np.isin(
            row, row[adrift & (lacks_a_need | reaching_old_roads(roads, np.ones(len(roads), bool), self._old))]
        )
        if self._features:
            self._problems |= dict.fromkeys(row[adrift & self._edited[row]].tolist(), Problem.NOT_JOINED)
        self._problems |= dict.fromkeys(row[stranded].tolist(), Problem.STRANDS)
        made = [road for road, wanted in zip(roads, chosen & ~stranded, strict=True) if wanted]
        for attachment in (attachment for road in made for attachment in road.attachments):
            self._old.polyline(attachment.line).join_at(attachment.along, attachment.point)
        for road in made:
            road.line.junctions += [road.line.nearest(attachment.point) for attachment in road.attachments]
        return made

    def _new_road(self, row: int, line: shapely.LineString, unsettled: dict[str, Unsettled]) -> NewRoad:
        polyline = Polyline(line, self._old.ground.scale)
        needs = [unsettled[each] for each in self._needs[row] if each in unsettled]
        road = NewRoad(row, polyline, bool(self._chosen[row]), bool(self._edited[row]), needs, self._crossing[row])
        road.loose_ends = LOOSE_ENDS.get(self._loose_ends[row], ()) if len(self._lines[row]) == 1 else ()
        road.knows_spans = bool(self._spans[row])
        for span in _lines_of(self._spans[row]):
            start, end = sorted(map(polyline.nearest, shapely.get_coordinates(span)[[0, -1]]))
            # A reviewer may have drawn the road elsewhere since.
            road.spans += [(start, end)] * (end - start > 1)
        if row in self._replacing:
            road.tags = dict(_ONE_WAYS.get(self._form[row], {}))
        return road

    def _remove(self, new_roads: list[NewRoad], share: Share | None) -> None:
        confidence = pd.to_numeric(self._changes["confidence"], errors="coerce").fillna(1).to_numpy(float)
        removals = []
        replacing = sorted({road.change for road in new_roads} & self._replacing)
        for row in [*self._chosen_rows(REMOVED), *replacing]:
            lines = _lines_of(self._old_wkt[row]) if row in self._replacing else self._lines[row]
            if removal := Removal.along(row, lines, self._feature[row], confidence[row], self._old):
                removals.append(removal)
            else:
                self._problems[row] = Problem.NOTHING_TO_REPLACE if row in self._replacing else Problem.OFF_THE_ROAD
        if removals and self._features:
            elsewhere = share.removals_elsewhere if share else None
            stranding = stranding_removals(removals, new_roads, self._old, self._features, elsewhere)
            self._problems |= dict.fromkeys(stranding, Problem.STRANDS)
        for removal in (each for each in removals if self._problems.get(each.change) is not Problem.STRANDS):
            self._stretches[removal.change] = removal.stretches
            for line, start, end in removal.stretches:
                self._old.polyline(line).remove(start, end)
        for road in new_roads:
            if self._form[road.change] == CARRIAGEWAYS and (replaced := self._stretches.get(road.change)):
                middle = road.line.in_metres.interpolate(0.5, normalized=True)
                road.heir_of = min(replaced, key=lambda each: self._old.course_of(each).distance(middle)).line


def _lines_of(wkt: str) -> list[shapely.LineString]:
    return list(line_parts(np.array([shapely.from_wkt(wkt or None, on_invalid="ignore")]))[0])


def _texts(changes: pd.DataFrame, field: str) -> np.ndarray:
    """The field as text, which is empty where it is null, and in the layers of versions that lacked it."""
    if field not in changes:
        return np.full(len(changes), "", object)
    return np.asarray(changes[field].astype("string").fillna("").str.strip().to_numpy(object))


def _overlap(first: Stretch, second: Stretch) -> bool:
    return first.line == second.line and min(first.end, second.end) - max(first.start, second.start) > ON_LINE_M

"""From decided candidates along the old roads to rows of `changes`, and to the roads that remain."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats
from roadgraph.changes.ground import NEVER_SHOWED, SHOWED
from roadgraph.changes.measuring import in_words
from roadgraph.changes.pieces import Piece, pieces_of, within
from roadgraph.changes.policy import OBJECTED, TICKED, with_objection, worth_a_look
from roadgraph.changes.table import MOVED, REBUILT, RECLASSED, REMOVED, ROUNDABOUT, UNVERIFIED, Change
from roadgraph.graph.placing import TAG_COLUMNS, MapFrame
from roadgraph.graph.sections import Sections
from roadgraph.graph.tables import GEOMETRY, Table, hashed
from roadgraph.maps.tags import AN_OUTLINE
from roadgraph.profiles import Profiles, Rasters, stretches

_TAGS = {name: TAG_COLUMNS[name] for name in ("concealed", "grade_separated", "road_class", "level")}
REMAINING = Table(
    "remaining",
    {"id": "int64", "geometry": GEOMETRY, "pixels": GEOMETRY, "needs": "int64"} | _TAGS,
)
"""The roads once the ticked changes are made. New roads are traced against their `pixels`, and join their `geometry`.

`needs` is the edge whose change puts a road there, or 0.
"""

# In road widths. A shorter stretch with no imagery or under a roof is not worth a look.
_SHORTEST_UNSEEN = 4.0
NO_IMAGERY = "no imagery"
FAINT = "faint or hidden"
_ON_AN_ISLAND = "crosses the island of a roundabout, and stays only if that is not accepted"
_ORDINARY = {"concealed": "", "grade_separated": False, "level": 0}
_OPENED = "a road in the image, under construction on the map"
_PAVED = "a road in the image, a path on the map"


class SectionChanges:
    """Collects the changes of some whole sections, and what remains of them."""

    def __init__(self, sections: Sections, frame: MapFrame) -> None:
        self._sections = sections
        self._frame = frame
        self._number_of = {section: number for number, section in enumerate(sections.ids.tolist())}
        self._edges = list(sections.edges.itertuples(index=False))
        self._gone: dict[int, list[tuple[float, float]]] = defaultdict(list)
        self._move_confidence: dict[int, float] = defaultdict(float)
        self._remaining: list[dict[str, object]] = []
        self.changes: list[Change] = []

    def add_unseen(self, rasters: Rasters, reasons_unseen: Callable[[Floats], np.ndarray]) -> None:
        """List the stretches that no image shows. `reasons_unseen` tells why for pixels, or is empty if no matter."""
        profiles = Profiles.of(self._sections.lines, rasters.road_width)
        unseen = np.isnan(rasters.log_odds.at(profiles.points))
        reasons = self._sections.concealed[profiles.line]
        reasons[unseen] = reasons_unseen(profiles.points[unseen])
        reasons[self._sections.concealed[profiles.line] == AN_OUTLINE] = ""
        for number in np.unique(profiles.line[reasons != ""]).tolist():
            own = slice(*np.searchsorted(profiles.line, [number, number + 1]))
            step = profiles.step[own.start]
            for reason in sorted(set(reasons[own]) - {""}):
                for stretch in stretches(reasons[own] == reason):
                    if (stretch.stop - stretch.start) * step >= _SHORTEST_UNSEEN * rasters.road_width:
                        pieces = within(self._pieces(number), stretch.start * step, stretch.stop * step)
                        rows = list(_by_feature(pieces, UNVERIFIED, 0.0, False, reason))
                        # There is nothing to look at for a road that lies wholly off the imagery.
                        leaving = {0} if stretch.start else set()
                        leaving |= {len(rows) - 1} if stretch.stop < own.stop - own.start else set()
                        self.changes += [row for at, row in enumerate(rows) if reason != NO_IMAGERY or at in leaving]

    def add_move(self, move: Any, is_own: bool) -> None:
        """Note what a listed move does to these sections. Only the partition that owns it makes its row."""
        if is_own and move.allowed:
            self.changes.append(self._row_of(move))
        parts = shapely.get_parts(move.geometry), shapely.get_parts(move.pixels)
        for section, edge, start, end, geometry, pixels in zip(
            move.sections, move.edges, move.starts, move.ends, *parts, strict=False
        ):
            if (number := self._number_of.get(section)) is None:
                continue
            old = next(each for each in within(self._pieces(number), start, end) if each.source.id == edge)
            self._move_confidence[number] = max(self._move_confidence[number], move.confidence)
            self._gone[number].append((start, end))
            # Where it is not made, new roads are traced against the true road, and joined to the old line.
            self._remain(old, geometry if move.ticked else old.lines()[0], pixels, edge * move.ticked)
            if not move.allowed:
                self.changes += _by_feature([old], UNVERIFIED, move.confidence, False, "lies elsewhere in the image")

    def add_roundabout(self, ring: Any, is_own: bool) -> None:
        """Note what a listed roundabout does to these sections. Only the partition that owns it makes its row."""
        for section, start, end in zip(ring.sections, ring.starts, ring.ends, strict=True):
            if ring.ticked and (number := self._number_of.get(section)) is not None:
                self._gone[number].append((start, end))
                self._move_confidence[number] = max(self._move_confidence[number], ring.confidence)
        if not is_own:
            return
        across = 2 * ring.radius * self._frame.grid.resolution
        reason = f"a junction on the map, a roundabout {across:.0f} m across in the image"
        edges = ",".join(map(str, ring.edges))
        change = Change(ring.geometry, ring.pixels, REBUILT, ring.confidence, ring.ticked, reason, edges)
        self.changes.append(change._replace(rf_class=ring.rf_class, old_wkt=ring.old_wkt, form=ROUNDABOUT))
        replaced = shapely.from_wkt(ring.old_wkt)
        in_image = shapely.transform(replaced, self._frame.to_image)
        self.changes.append(Change(replaced, in_image, UNVERIFIED, 0.0, False, _ON_AN_ISLAND, edges))
        arcs = zip(shapely.get_parts(ring.geometry), shapely.get_parts(ring.pixels), strict=True)
        for number, (geometry, pixels) in enumerate(arcs if ring.ticked else ()):
            arc = {"id": int(hashed(np.array([ring.id]), np.array([number]))[0]), "needs": ring.edges[0]}
            self._remaining.append(
                arc | _ORDINARY | {"geometry": geometry, "pixels": pixels, "road_class": ring.rf_class}
            )

    def add_absences(self, absences: pd.DataFrame) -> None:
        """List the decided candidates for removal, once the moves are known: a road that lies elsewhere is not gone."""
        for absence, is_notable in zip(
            absences.astype({"ground_changed": object}).itertuples(), worth_a_look(absences), strict=True
        ):
            number = self._number_of[absence.id]
            has_move = any(start < absence.end and absence.start < end for start, end in self._gone.get(number, ()))
            if has_move and (self._move_confidence[number] >= TICKED[MOVED] or not absence.listed):
                continue
            pieces = within(self._pieces(number), absence.start, absence.end)
            if absence.listed and absence.allowed:
                confidence = min(absence.confidence, OBJECTED) if has_move else absence.confidence
                ticked = absence.ticked and not has_move
                reason = with_objection("not in the image", absence.objection)
                reason += in_words({"roof": absence.roof, "hidden": absence.hidden})
                reason += f"; {SHOWED}" * (absence.ground_changed is True)
                rows = _by_feature(pieces, REMOVED, confidence, ticked, reason)
                if ticked:
                    self._gone[number].append((absence.start, absence.end))
            elif absence.listed or is_notable:
                reason = FAINT + f"; it {NEVER_SHOWED}" * (absence.ground_changed is False)
                rows = _by_feature(pieces, UNVERIFIED, absence.confidence, False, reason)
            else:
                continue
            self.changes += [row._replace(ground_changed=absence.ground_changed) for row in rows]

    def remaining(self) -> pd.DataFrame:
        """Return the rows of `REMAINING`. It is called once, when all changes are known."""
        for number, gone in self._gone.items():
            borders = np.concatenate([[0], np.ravel(sorted(gone)), [np.inf]]).reshape(-1, 2)
            pieces = self._pieces(number)
            for piece in (piece for start, end in borders for piece in within(pieces, start, end)):
                self._remain(piece, *piece.lines(), 0)
        edges = self._sections.edges[~self._sections.edges["section"].isin(list(self._gone))]
        untouched = edges.assign(pixels=self._frame.registration.onto_image(edges["pixels"].to_numpy()), needs=0)
        altered = pd.DataFrame(self._remaining, columns=list(REMAINING.columns))
        return pd.concat([REMAINING.frame(untouched), REMAINING.frame(altered)])

    def _pieces(self, number: int) -> list[Piece]:
        return pieces_of([self._edges[row] for row in self._sections.rows_of(number)], self._frame)

    def _row_of(self, move: Any) -> Change:
        resolution = self._frame.grid.resolution
        roads = shapely.get_parts(move.pixels)[: len(move.edges)]
        old = shapely.transform(shapely.get_parts(shapely.from_wkt(move.old_wkt))[: len(roads)], self._frame.to_image)
        distance = shapely.hausdorff_distance(roads, old).max() * resolution
        reason = f"drawn up to {distance:.0f} m from where the image shows it"
        if (streets := len(set(move.sections))) > 1:
            reason = f"{streets} stretches of road drawn up to {distance:.0f} m from where the image shows them"
        return Change(
            move.geometry,
            move.pixels,
            MOVED,
            move.confidence,
            move.ticked,
            with_objection(reason, move.objection),
            ",".join(map(str, move.edges)),
            detour_m=abs(shapely.length(roads).sum() - shapely.length(old).sum()) * resolution,
            name=move.name,
            feature=move.feature,
            old_wkt=move.old_wkt,
        )

    def _remain(self, piece: Piece, geometry: shapely.LineString, pixels: shapely.LineString, needs: int) -> None:
        line_id = int(hashed(np.array([piece.source.id]), piece.along[:1].round(2))[0])
        tags = {name: getattr(piece.source, name) for name in _TAGS}
        self._remaining.append({"id": line_id, "geometry": geometry, "pixels": pixels, "needs": needs, **tags})


def reclassed(candidates: pd.DataFrame, classes: list[str | None]) -> tuple[list[Change], pd.DataFrame]:
    """Return the rows for listed candidates that are to have these classes, and the roads that they then are."""
    changes = [
        Change(
            each.geometry,
            each.pixels,
            RECLASSED,
            each.confidence,
            each.ticked,
            with_objection(_OPENED if each.construction else _PAVED, each.objection),
            str(each.id),
            name=each.name,
            feature=each.feature,
            rf_class=road_class,
        )
        for each, road_class in zip(candidates.itertuples(), classes, strict=True)
    ]
    roads = candidates.assign(needs=candidates["id"], **_ORDINARY, road_class=classes)
    return changes, REMAINING.frame(roads)


def _by_feature(pieces: list[Piece], kind: str, confidence: float, ticked: bool, reason: str) -> Iterator[Change]:
    """One row for each feature that the pieces run through."""
    for _, group in groupby(pieces, lambda piece: piece.source.row):
        first, *others = group
        points = np.concatenate([first.points, *(piece.points[1:] for piece in others)])
        pixels = np.concatenate([first.pixels, *(piece.pixels[1:] for piece in others)])
        lines = Piece(first.source, first.forward, first.along, points, pixels).lines()
        edges = ",".join(str(piece.source.id) for piece in (first, *others))
        yield Change(
            *lines, kind, confidence, ticked, reason, edges, name=first.source.name, feature=first.source.feature
        )

"""From verdicts on sections to rows of `changes`, and to the old roads as they stay."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats
from roadgraph.changes.table import MOVED, REMOVED, UNVERIFIED, Change
from roadgraph.changes.verdicts import Finding, Verdict
from roadgraph.decisions.moves import Match
from roadgraph.decisions.old_roads import OldRoads
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import hashed
from roadgraph.profiles import stretches

# The least probabilities at which a change starts ticked. Removing a true road is the worst error.
_TICKED_MOVE = 0.5
_TICKED_REMOVAL = 0.8
# In road widths. A shorter stretch that does not show is a tree or a shadow.
_SHORTEST_DOUBT = 3.0
_SHORTEST_UNSEEN = 1.4
# In pixels.
_TOLERANCE = 0.4
_HAIR = 1e-3
_KEPT_COLUMNS = ["covered", "grade_separated", "road_class"]


@dataclass(frozen=True)
class Listing:
    """What decides how findings are listed."""

    frame: MapFrame
    cautious: bool
    """Whether the run cannot be trusted, so that no change to an old road starts ticked."""
    reasons_unseen: Callable[[Floats], np.ndarray]
    """For pixels with no usable imagery: why, or empty where that is nothing to review."""


@dataclass(frozen=True)
class _Piece:
    """A stretch of one edge, in its section's direction."""

    edge: Any
    along: Floats
    points: Floats
    """In the map's CRS."""
    pixels: Floats
    """In the image."""

    def at(self, along: Floats) -> "_Piece":
        points, pixels = (
            np.column_stack([np.interp(along, self.along, axis) for axis in each.T])
            for each in (self.points, self.pixels)
        )
        return _Piece(self.edge, along, points, pixels)

    def between(self, start: float, end: float) -> "_Piece":
        """The part of it between these distances, with its own vertices bit for bit."""
        start = start if start > self.along[0] + _HAIR else self.along[0]
        end = end if end < self.along[-1] - _HAIR else self.along[-1]
        return self.at(np.concatenate([[start], self.along[(self.along > start) & (self.along < end)], [end]]))

    def overlaps(self, start: float, end: float) -> bool:
        return bool(min(end, self.along[-1]) - max(start, self.along[0]) > _HAIR)


class OldChanges:
    """Collects the changes of sections, and the lines that new roads are then traced against and joined to."""

    def __init__(self, old: OldRoads, listing: Listing) -> None:
        self._old = old
        self._listing = listing
        self._width = old.rasters.road_width
        self._edges = list(old.sections.edges.itertuples(index=False))
        self._altered = np.zeros(len(old.sections), bool)
        self._staying: list[dict[str, object]] = []
        self.changes: list[Change] = []

    def add(self, section: int, verdict: Verdict) -> None:
        unlisted = list(self._unseen(section))
        if not (unlisted or verdict.moves or verdict.absence):
            return
        pieces = self._pieces(section)
        for start, end, reason in unlisted:
            self.changes += _rows(pieces, Finding(start, end, 0.0), UNVERIFIED, False, reason)
        if verdict.match:
            self._altered[section] = True
            self._add_moves(pieces, verdict.moves, verdict.match)
        elif (absence := verdict.absence) and absence.allowed:
            ticked = absence.confidence >= _TICKED_REMOVAL and not self._listing.cautious
            self.changes += _rows(pieces, absence, REMOVED, ticked, "not in the image")
            if ticked:
                self._altered[section] = True
                self._keep(pieces, 0, absence.start)
                self._keep(pieces, absence.end, np.inf)
        elif absence and absence.end - absence.start >= _SHORTEST_DOUBT * self._width:
            self.changes += _rows(pieces, absence, UNVERIFIED, False, "faint or hidden")

    def staying(self, own: Bools) -> pd.DataFrame:
        """Return the lines that stay of the `own` sections. `moved_edge` names the edge of one that moves, or is 0."""
        edges = self._old.sections.edges
        edges = edges[(own & ~self._altered)[edges["section"]]]
        pixels = self._listing.frame.registration.onto_image(edges["pixels"].to_numpy())
        untouched = edges[["id", "geometry", *_KEPT_COLUMNS]].assign(pixels=pixels, moved_edge=0)
        both = pd.concat([untouched, pd.DataFrame(self._staying)]) if self._staying else untouched
        return both.astype({"road_class": "string"}).sort_values("id")

    def _unseen(self, section: int) -> Iterator[tuple[float, float, str]]:
        """The stretches that no image shows, each with its reason."""
        length = self._old.sections.lines[section].length
        covered = self._old.sections.covered[section]
        if not covered and self._old.seen[section] > length - _SHORTEST_UNSEEN * self._width:
            return
        own = slice(*np.searchsorted(self._old.profiles.line, [section, section + 1]))
        unseen = np.isnan(self._old.best[own])
        reasons = np.full(len(unseen), "in a tunnel or covered" if covered else "", object)
        reasons[unseen] = self._listing.reasons_unseen(self._old.profiles.points[own][unseen])
        step = length / len(reasons)
        for reason in sorted(set(reasons) - {""}):
            for stretch in stretches(reasons == reason):
                if (stretch.stop - stretch.start) * step >= _SHORTEST_UNSEEN * self._width:
                    yield stretch.start * step, stretch.stop * step, reason

    def _pieces(self, section: int) -> list[_Piece]:
        pieces: list[_Piece] = []
        for row in self._old.sections.rows_of(section):
            edge = self._edges[row]
            direction = 1 if edge.forward else -1
            pixels = shapely.get_coordinates(edge.pixels)[::direction]
            pixels = pixels + self._listing.frame.registration.at(pixels)
            along = np.cumsum([pieces[-1].along[-1] if pieces else 0, *np.hypot(*np.diff(pixels, axis=0).T)])
            pieces.append(_Piece(edge, along, shapely.get_coordinates(edge.geometry)[::direction], pixels))
        return pieces

    def _add_moves(self, pieces: list[_Piece], moves: list[Finding], match: Match) -> None:
        borders = [0, *(border for move in moves for border in (move.start, move.end)), np.inf]
        for start, end in list(pairwise(borders))[::2]:
            self._keep(pieces, start, end)
        for move in moves:
            if not move.allowed:
                self.changes += _rows(pieces, move, UNVERIFIED, False, "lies elsewhere in the image")
            for old in _within(pieces, move.start, move.end):
                new = self._displaced(old, match)
                if move.allowed:
                    self.changes.append(self._move(old, new, move))
                # Where it does not move, new roads are traced against the true road, and joined to the old line.
                is_made = move.allowed and self.changes[-1].suggested
                self._stay(new.pixels, (new if is_made else old).points, old, old.edge.id * is_made)

    def _displaced(self, old: _Piece, match: Match) -> _Piece:
        inside = (match.along > old.along[0] + _HAIR) & (match.along < old.along[-1] - _HAIR)
        dense = old.at(np.concatenate([old.along[:1], match.along[inside], old.along[-1:]]))
        # Rounded, so that all roads of a junction agree on where it goes.
        shifts = np.column_stack([np.interp(dense.along, match.along, axis) for axis in match.displacement.T]).round(3)
        pixels = shapely.get_coordinates(shapely.simplify(shapely.linestrings(dense.pixels + shifts), _TOLERANCE))
        points = self._listing.frame.from_image(pixels)
        for side in (0, -1):
            if not shifts[side].any():
                points[side] = old.points[side]
        return _Piece(old.edge, old.along[[0, -1]], points, pixels)

    def _move(self, old: _Piece, new: _Piece, move: Finding) -> Change:
        direction = 1 if old.edge.forward else -1
        pixels = shapely.linestrings(new.pixels[::direction])
        resolution = self._listing.frame.grid.resolution
        distance = shapely.hausdorff_distance(pixels, shapely.linestrings(old.pixels)) * resolution
        return Change(
            shapely.linestrings(new.points[::direction]),
            pixels,
            MOVED,
            move.confidence,
            move.confidence >= _TICKED_MOVE and not self._listing.cautious,
            f"drawn up to {distance:.0f} m from where the image shows it",
            str(old.edge.id),
            detour_m=abs(pixels.length - np.ptp(old.along)) * resolution,
            name=old.edge.name,
            feature=old.edge.feature,
            old_wkt=shapely.to_wkt(shapely.linestrings(old.points[::direction]), rounding_precision=-1),
        )

    def _keep(self, pieces: list[_Piece], start: float, end: float) -> None:
        for piece in _within(pieces, start, end):
            self._stay(piece.pixels, piece.points, piece, 0)

    def _stay(self, pixels: Floats, points: Floats, source: _Piece, moved_edge: int) -> None:
        line_id = int(hashed(np.array([source.edge.id]), source.along[:1].round(2))[0])
        lines = {"geometry": shapely.linestrings(points), "pixels": shapely.linestrings(pixels)}
        kept = {name: getattr(source.edge, name) for name in _KEPT_COLUMNS}
        self._staying.append({"id": line_id, "moved_edge": moved_edge, **lines, **kept})


def _within(pieces: list[_Piece], start: float, end: float) -> list[_Piece]:
    return [piece.between(start, end) for piece in pieces if piece.overlaps(start, end)]


def _rows(pieces: list[_Piece], finding: Finding, kind: str, ticked: bool, reason: str) -> list[Change]:
    """One row for each feature that the stretch runs through."""
    rows = []
    for _, group in groupby(_within(pieces, finding.start, finding.end), lambda piece: piece.edge.row):
        first, *others = group
        points = np.concatenate([first.points, *(piece.points[1:] for piece in others)])
        pixels = np.concatenate([first.pixels, *(piece.pixels[1:] for piece in others)])
        direction = 1 if first.edge.forward else -1
        lines = shapely.linestrings(points[::direction]), shapely.linestrings(pixels[::direction])
        edges = ",".join(str(piece.edge.id) for piece in (first, *others))
        names = {"name": first.edge.name, "feature": first.edge.feature}
        rows.append(Change(*lines, kind, finding.confidence, ticked, reason, edges, **names))
    return rows

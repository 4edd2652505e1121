"""Old road sections laid over the rasters. All are screened at once, and the doubtful ones looked at closely."""

from collections.abc import Sequence

import numpy as np
import shapely

from energies.arrays import Ints
from roadgraph.decisions import moves
from roadgraph.decisions.moves import STILL, Match, Move, Shift
from roadgraph.decisions.removals import Absence, find_absence
from roadgraph.graph.sections import Sections
from roadgraph.profiles import Profiles, Rasters

# The log-odds under a line, below which it may be off its road.
_DOUBTFUL = 0.5
# In road widths: how near a junction its roads must be doubtful for the junction itself to be.
_AT_JUNCTION = 3.0


class OldRoads:
    """`seen` and `shown` are the pixels of each section that have imagery, and that look like road."""

    def __init__(self, sections: Sections, rasters: Rasters) -> None:
        self.sections = sections
        self.rasters = rasters
        self.profiles = Profiles.of(sections.lines, rasters.road_width)
        under, self.best = self.profiles.evidence(rasters)
        self.seen = self.profiles.length_where(np.isfinite(self.best), len(sections))
        self.shown = self.profiles.length_where(self.best > 0, len(sections))

        doubtful = (under < _DOUBTFUL) & ~sections.covered[self.profiles.line]
        self._doubtful = self.profiles.length_where(doubtful, len(sections)) >= moves.SHORTEST * rasters.road_width
        from_ends = self.profiles.along, shapely.length(sections.lines)[self.profiles.line] - self.profiles.along
        at_ends = [doubtful & (distance < _AT_JUNCTION * rasters.road_width) for distance in from_ends]
        lengths = np.column_stack([self.profiles.length_where(each, len(sections)) for each in at_ends])
        self._doubtful_ends = lengths >= rasters.road_width
        # A road that ends this near the edge of the imagery may go on beyond it.
        ends = np.stack([shapely.get_coordinates(shapely.get_point(sections.lines, side)) for side in (0, -1)], axis=1)
        around = ends[:, :, None] + rasters.road_width * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        self._dead_ends = (sections.degrees == 1) & np.isfinite(rasters.log_odds.at(around)).all(axis=2)

    def sections_near(self, line: shapely.Geometry, *excepted: int) -> Ints:
        """Return the sections that `line` could be moved onto."""
        near = self.sections.tree.query(line, "dwithin", distance=(moves.REACH + 1) * self.rasters.road_width)
        return np.setdiff1d(near, excepted)

    def lines_near(self, line: shapely.Geometry, *excepted: int) -> np.ndarray:
        return self.sections.lines[self.sections_near(line, *excepted)]

    def absence(self, section: int) -> Absence | None:
        """Return the stretch of the section that the image does not show, if there is one."""
        if not self._doubtful[section]:
            return None
        line = self.sections.lines[section]
        return find_absence(line, self._dead_ends[section], self.lines_near(line, section), self.rasters)

    def moves(self, section: int, shifts: Sequence[Shift]) -> tuple[Match | None, list[Move]]:
        """Return the section's match with the image if its junctions move by `shifts`, and its displaced stretches."""
        if not self._doubtful[section] and set(shifts) == {STILL}:
            return None, []
        line = self.sections.lines[section]
        ends = [None if free else shift for free, shift in zip(self._dead_ends[section], shifts, strict=True)]
        moving = [node for node, shift in zip(self.sections.nodes[section], shifts, strict=True) if shift != STILL]
        fellows = [fellow for node in moving for fellow, _ in self.sections.meeting_at(node)]
        match = moves.match(line, ends, self.lines_near(line, section, *fellows), self.rasters)
        return match, moves.moves_of(match, self.rasters)

    def doubtful_junctions(self) -> Ints:
        """Return the nodes at which two roads or more are off the image's roads."""
        movable = (self.sections.degrees > 2) & ~self.sections.implied
        nodes, counts = np.unique(self.sections.nodes[movable & self._doubtful_ends], return_counts=True)
        return np.setdiff1d(nodes[counts > 1], self.sections.nodes[self.sections.covered])

    def junction_shift(self, node: int) -> Shift:
        """Return the shift that best lays all the roads of a junction on the image."""
        meeting = self.sections.meeting_at(node)
        arms = [
            self.sections.lines[section] if side else self.sections.lines[section].reverse()
            for section, side in meeting
        ]
        others = self.lines_near(shapely.multilinestrings(arms), *(section for section, _ in meeting))
        return moves.junction_shift(arms, others, self.rasters)

"""A run's own training set: the old roads of a block as they are, displaced, and with roads invented among them."""

from collections.abc import Sequence

import numpy as np
import shapely

from energies.arrays import Arrays, Ints, part_of, under
from roadgraph.decisions import moves
from roadgraph.decisions.classes import Appearance
from roadgraph.decisions.cover import looks
from roadgraph.decisions.old_roads import OldRoads
from roadgraph.decisions.removals import find_absence
from roadgraph.lines import points_at
from roadgraph.profiles import Profiles
from tiler.grid import Window

_INVENTED = 16
_DISPLACED = 6
_CLASSED = 40
# In road widths.
_INVENTED_LENGTHS = (5, 35)
_DISPLACEMENTS = (1.0, 3.0)
_LEAST_DISPLACED = 8
REACH = _INVENTED_LENGTHS[1] + moves.REACH + 1
"""In road widths: how far from a block's roads the other roads must be known."""


def examples_in(block: Window, old: OldRoads, edge_ids: Ints, seed: int) -> Arrays:
    """Return what `Decisions.fit` learns from in `block`, through which the edges with these ids pass."""
    rng = np.random.default_rng([seed, block.top, block.left])
    visible = old.sections.holding(edge_ids) & ~old.sections.covered
    middles = shapely.get_coordinates(shapely.line_interpolate_point(old.sections.lines, 0.5, normalized=True))
    own = visible & block.holds(middles)
    sections = np.flatnonzero(own).tolist()
    on_own = visible[old.profiles.line] & block.holds(old.profiles.points)
    shows = old.shown > 0.7 * old.seen
    in_gap = on_own & shows[old.profiles.line] & (old.best < 0)
    absences = [old.absence(section) for section in sections]
    real_moves = [move for section in sections for move in old.moves(section, (moves.STILL, moves.STILL))[1]]
    return {
        "evidence": old.best[on_own & np.isfinite(old.best)],
        **under("gaps", stacked([{"looks": each} for each in looks(old.profiles[in_gap], old.rasters)])),
        **under("absent", stacked([each.measures for each in absences if each])),
        **under("invented", stacked(_invented(old, old.profiles[on_own], rng))),
        **under("matched", stacked([move.measures for move in real_moves if move.measures])),
        **under("displaced", stacked(_displaced(old, np.flatnonzero(own & shows), rng))),
        **under("classed", stacked(_classed(old, rng.permutation(sections)[:_CLASSED].tolist()))),
    }


def stacked(rows: Sequence[Arrays]) -> dict[str, np.ndarray]:
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]} if rows else {}


def gathered(blocks: Sequence[Arrays], kind: str) -> dict[str, np.ndarray]:
    """Return the examples of one `kind` from all blocks."""
    parts = [part for block in blocks if (part := part_of(block, kind))]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def _invented(old: OldRoads, starts: Profiles, rng: np.random.Generator) -> list[Arrays]:
    """Side roads that never were: they show what the ground looks like where a road has gone."""
    found = []
    for start in rng.integers(len(starts), size=_INVENTED) if len(starts) else ():
        length = old.rasters.road_width * np.exp(rng.uniform(*np.log(_INVENTED_LENGTHS)))
        square = np.arctan2(*starts.normals[start, ::-1]) + rng.choice([0, np.pi])
        angles = square + rng.uniform(-0.9, 0.9) + np.linspace(0, rng.normal(0, 0.4), 8)
        steps = length / len(angles) * np.column_stack([np.cos(angles), np.sin(angles)])
        line = shapely.linestrings(np.cumsum([starts.points[start].round(5), *steps], axis=0))
        if absence := find_absence(line, np.array([False, rng.random() < 0.5]), old.lines_near(line), old.rasters):
            found.append(absence.measures)
    return found


def _displaced(old: OldRoads, sections: np.ndarray, rng: np.random.Generator) -> list[Arrays]:
    """Roads that show, pushed aside and matched again: they show what a right move looks like."""
    width = old.rasters.road_width
    sections = sections[shapely.length(old.sections.lines[sections]) >= _LEAST_DISPLACED * width]
    found = []
    for section in rng.permutation(sections)[:_DISPLACED].tolist():
        line = old.sections.lines[section]
        along = np.linspace(0, line.length, 32)
        points = points_at(np.array([line]), np.zeros(len(along), int), along)
        angle = np.arctan2(*(points[-1] - points[0])[::-1]) + rng.choice([-1, 1]) * rng.uniform(1, 2.1)
        ramp = np.minimum(np.minimum(along, along[::-1]) / (rng.uniform(0.15, 0.5) * line.length), 1)
        push = rng.uniform(*_DISPLACEMENTS) * width * np.array([np.cos(angle), np.sin(angle)])
        wrong = shapely.linestrings(points + ramp[:, None] * push)
        match = moves.match(wrong, (moves.STILL, moves.STILL), old.lines_near(wrong, section), old.rasters)
        misses = shapely.distance(shapely.points(match.points + match.displacement), line)
        right = (move for move in moves.moves_of(match, old.rasters) if misses[move.points].mean() < width / 2)
        found += [move.measures for move in right if move.measures]
    return found


def _classed(old: OldRoads, sections: list[int]) -> list[Arrays]:
    classes = old.sections.edges.groupby("section")["road_class"].first().to_numpy(object)
    found: list[Arrays] = []
    for section in sections:
        if isinstance(classes[section], str) and old.shown[section] > 0:
            line = old.sections.lines[section]
            others = old.sections_near(line, section)
            road = Appearance.of(line, old.rasters.road_width, old.sections.lines[others], classes[others], old.rasters)
            found.append(
                {"numbers": road.numbers, "continues": np.array(road.continues), "class": np.array(classes[section])}
            )
    return found

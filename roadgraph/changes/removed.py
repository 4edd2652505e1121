"""Candidates for removal: the stretch of each old road that the image does not show."""

import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from energies.arrays import Bools, Floats
from roadgraph.changes.measuring import Observer, measures
from roadgraph.changes.scoring import candidates_table
from roadgraph.changes.table import REMOVED
from roadgraph.lines import segments_of
from roadgraph.profiles import Profiles

FEATURES = {
    **dict.fromkeys(["clarity", "low", "median", "high", "rank", "shown", "ridge", "coherence"], -1),
    **dict.fromkeys(["hidden", "path", "paving", "runs_on", "out_of_sight", "slightness", "faint"], -1),
    **dict.fromkeys(["whole", "neighbours_shown", "class_shown"], 1),
    **dict.fromkeys(["length", "dead_end", "side"], 0),
}
"""With 1, more of it can only speak for the change. With −1 it can only speak against."""
CANDIDATES = candidates_table(REMOVED, FEATURES, start="float64", end="float64", roof="float32")
"""Each has its section's id, and runs from `start` to `end` pixels along it."""

# In road widths: the shortest whole section, dead end and other stretch to judge, and the longest stub to leave.
_SHORTEST = 1.5
_SHORTEST_TAIL = 6.0
_SHORTEST_PART = 9.0
_STUB = 2.0
_RUN_UP = 2.0
_STRAIGHT_ON = np.cos(np.radians(35))
# A point that shows a road outweighs one that does not.
_SHOWING = -1.5


def absences(sections: pd.DataFrame, around: pd.DataFrame, observer: Observer) -> pd.DataFrame:
    """Return at most one candidate for each of the `sections`, still without `geometry` and `score`.

    `around` holds them and all others within a road's width.
    """
    width = observer.rasters.road_width
    sections = sections[(sections["concealed"] == "") & (sections["seen"] - sections["shown"] >= _SHORTEST * width)]
    profiles = Profiles.of(sections["pixels"].to_numpy(), width)
    observed = observer.observe(profiles)
    best = observed["median"].to_numpy()
    # The paving at another road says nothing of this one, and a road under a roof need not show.
    telling = ~_at_other_roads(profiles, sections, around, width) & (observed["under_building"].to_numpy() == 0)
    borders = np.searchsorted(profiles.line, np.arange(len(sections) + 1))
    candidate_of_point = np.full(len(profiles), -1)
    rows: list[dict[str, object]] = []
    for section, first, stop in zip(sections.itertuples(), borders, borders[1:], strict=False):
        own = slice(first, stop)
        step = float(profiles.step[first])
        stretch = _least_shown(best[own], telling[own], _STUB * width / step)
        reaches = np.array([stretch.start == 0, stretch.stop == stop - first])
        is_dead_end = (reaches & (np.array([section.from_degree, section.to_degree]) == 1)).any()
        length = telling[own][stretch].sum() * step / width
        if length < (_SHORTEST if reaches.all() else _SHORTEST_TAIL if is_dead_end else _SHORTEST_PART):
            continue
        candidate_of_point[own][stretch] = np.where(telling[own][stretch], len(rows), -1)
        start, end = stretch.start * step, section.pixels.length if reaches[1] else stretch.stop * step
        rows.append(
            {"id": section.id, "start": start, "end": end, "pixels": substring(section.pixels, start, end)}
            | {"length": length, "whole": reaches.all(), "dead_end": is_dead_end, "slightness": section.slightness}
            | {"runs_on": _runs_on(profiles[own], stretch, np.isnan(best[own]), width)}
        )
    if not rows:
        return CANDIDATES.frame()
    found = pd.DataFrame(rows)
    judged = candidate_of_point >= 0
    return found.join(measures(observed[judged], candidate_of_point[judged], len(found))).assign(
        out_of_sight=_leave_the_imagery(found["pixels"].to_numpy(), observer),
        neighbours_shown=_shown_of_neighbours(around).reindex(found["id"]).to_numpy(),
        class_shown=observer.scale.shown_of_class(found["slightness"].to_numpy()),
        faint=observer.scale.faint,
    )


def _at_other_roads(profiles: Profiles, sections: pd.DataFrame, around: pd.DataFrame, width: float) -> Bools:
    segments, _, owner = segments_of(around["pixels"].to_numpy())
    point, segment = shapely.STRtree(segments).query(shapely.points(profiles.points), "dwithin", distance=width)
    is_other = around["id"].to_numpy()[owner[segment]] != sections["id"].to_numpy()[profiles.line[point]]
    return np.isin(np.arange(len(profiles)), point[is_other])


def _least_shown(best: Floats, telling: Bools, stub: float) -> slice:
    """The run of points with the most votes against a road. It takes in ends of fewer than `stub` telling points."""
    votes = np.where(np.isnan(best), -len(best) - 1, telling * np.where(best < 0, 1.0, _SHOWING))
    totals = np.concatenate([[0], np.cumsum(votes)])
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    first = int(stop - np.argmin(totals[stop::-1]))
    counted = np.where(np.isnan(best), np.inf, telling)
    first = 0 if counted[:first].sum() < stub else first
    stop = len(votes) if counted[stop:].sum() < stub else stop
    return slice(first, stop) if votes[first:stop].sum() > 0 else slice(0, 0)


def _runs_on(profiles: Profiles, stretch: slice, unseen: Bools, width: float) -> bool:
    """Whether a road that shows runs straight on into the stretch, as one does under trees. At a corner, two meet."""
    span = max(round(_RUN_UP * width / profiles.step[0]), 1)
    for border in (stretch.start, stretch.stop):
        if 0 < border < len(profiles) and not unseen[border - 1 : border + 1].any():
            before, after = profiles.normals[np.clip([border - span, border + span], 0, len(profiles) - 1)]
            if before @ after > _STRAIGHT_ON:
                return True
    return False


def _leave_the_imagery(lines: np.ndarray, observer: Observer) -> Bools:
    ends = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1])).reshape(-1, 2, 1, 2)
    around = ends + observer.rasters.road_width * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    return np.asarray(np.isnan(observer.rasters.log_odds.at(around)).any(axis=(1, 2)))


def _shown_of_neighbours(sections: pd.DataFrame) -> pd.Series:
    """By id, the share that shows of the sections that meet each. A track in a wood has none that do."""
    ends = sections.melt(["id", "seen", "shown"], ["from_node", "to_node"], value_name="node")
    others = ends.groupby("node")[["seen", "shown"]].transform("sum") - ends[["seen", "shown"]]
    totals = others.groupby(ends["id"]).sum().round(3)
    return totals["shown"] / totals["seen"].where(totals["seen"] > 0)

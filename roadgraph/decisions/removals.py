"""The stretch of an old road that the image does not show, and what tells a road that is gone from a hidden one."""

from dataclasses import dataclass

import numpy as np
import shapely

from energies.arrays import Arrays, Bools, Floats
from roadgraph.decisions.classifier import Features, Weight
from roadgraph.decisions.cover import Cover, looks
from roadgraph.profiles import Profiles, Rasters

PRIOR = {
    "bias": Weight(2.8, 1.0),
    "support": Weight(-8.0, 2.0),
    "best_part": Weight(-4.0, 1.0),
    "ridge": Weight(-20.0, 5.0),
    "coherence": Weight(-8.0, 1.5),
    "hiding": Weight(-1.5, 0.5),
    "log_length": Weight(1.2, 0.0),
    "very_long": Weight(-3.0, 0.0),
    "dead_end": Weight(1.8, 0.0),
    "runs_on": Weight(-2.5, 0.0),
    "runs_out_of_sight": Weight(-2.0, 0.0),
}

# In road widths: the shortest stretch to judge, the shortest end and other part of a section, and the longest stub.
_SHORTEST = 1.5
_SHORTEST_TAIL = 6.0
_SHORTEST_PART = 9.0
_STUB = 2.0
_RUN_UP = 2.0
_STRAIGHT_ON = np.cos(np.radians(35))
_LOOKS = 24
# Lower log-odds than this share below the usual ground prove no more. They are mostly forest, which can hide a road.
_BARE = -0.09


@dataclass(frozen=True)
class Absence:
    """A stretch of a section along which the image shows no road."""

    start: float
    end: float
    """In pixels along the section."""
    measures: Arrays
    """Single numbers, and `looks`: what `features_of` needs."""


def find_absence(line: shapely.LineString, dead_ends: Bools, others: np.ndarray, rasters: Rasters) -> Absence | None:
    """Return the stretch of `line` that most lacks evidence, or None. `dead_ends` tells which of its ends just stop."""
    width = rasters.road_width
    profiles = Profiles.of(np.array([line]), width)
    under, best = profiles.evidence(rasters)
    # Where it meets or crosses another road, the paving says nothing of this one.
    own = ~shapely.dwithin(shapely.points(profiles.points), shapely.multilinestrings(others), width)
    votes = np.where(np.isnan(best), -np.inf, own * np.where(best < 0, 1.0, -1.5))
    first, stop = _heaviest_run(votes)
    step = float(profiles.step[0])
    counted = np.where(np.isnan(best), np.inf, own * step)
    first = 0 if counted[:first].sum() < _STUB * width else first
    stop = len(votes) if counted[stop:].sum() < _STUB * width else stop
    reaches = np.array([first == 0, stop == len(votes)])
    judged = own & (np.arange(len(own)) >= first) & (np.arange(len(own)) < stop)
    length = judged.sum() * step
    is_dead_end = (reaches & dead_ends).any()
    shortest = _SHORTEST if reaches.all() else _SHORTEST_TAIL if is_dead_end else _SHORTEST_PART
    if votes[first:stop].sum() <= 0 or length < shortest * width:
        return None
    stretch = profiles[judged]
    measures = {
        "mean": under[judged].mean(),
        "median": np.median(best[judged]),
        "upper": np.quantile(best[judged], 0.7),
        "ridge": _ridge(stretch, rasters),
        "coherence": _coherence(stretch, rasters),
        "length": length / width,
        "dead_end": is_dead_end,
        "runs_on": _runs_on(profiles, (first, stop), np.isnan(best), width),
        "out_of_sight": _leaves_the_imagery(stretch, rasters),
        "looks": looks(stretch, rasters)[np.linspace(0, len(stretch) - 1, _LOOKS).astype(int)],
    }
    end = line.length if reaches[1] else stop * step
    return Absence(first * step, end, {name: np.asarray(value, np.float32) for name, value in measures.items()})


def features_of(measures: Arrays, ground: float, typical: float, cover: Cover) -> Features:
    """Return the features of the stacked `measures`, on a scale from the log-odds of `ground` to a `typical` road's."""
    span = typical - ground
    return {
        "support": np.maximum((measures["mean"] - ground) / span, _BARE),
        "best_part": np.maximum((measures["upper"] - ground) / span - 0.1, _BARE),
        "ridge": np.maximum(measures["ridge"] / span, -0.02),
        "coherence": np.maximum(measures["coherence"], 0),
        "hiding": np.clip(cover.hiding(measures["looks"]), -1.5, 1.5),
        "log_length": np.log(np.minimum(measures["length"], 30) / 10),
        # A long road seldom vanishes without a trace. It is more likely a track under trees.
        "very_long": np.log(np.clip(measures["length"] / 40, 1, 2.5)),
        # A short one may be a lane that is too slight for the likelihood.
        "dead_end": measures["dead_end"] * np.clip(measures["length"] / 12, 0, 1.5),
        "runs_on": measures["runs_on"],
        "runs_out_of_sight": measures["runs_on"] * measures["out_of_sight"],
    }


def _heaviest_run(votes: Floats) -> tuple[int, int]:
    """The start and the stop of the run with the greatest sum."""
    totals = np.concatenate([[0], np.cumsum(np.maximum(votes, -len(votes) - 1))])
    stop = int(np.argmax(totals - np.minimum.accumulate(totals)))
    return int(stop - np.argmin(totals[stop::-1])), stop


def _runs_on(profiles: Profiles, borders: tuple[int, int], unseen: Bools, width: float) -> bool:
    """Whether a road that shows runs straight on into the stretch, as one does under trees. At a corner, two meet."""
    span = max(round(_RUN_UP * width / profiles.step[0]), 1)
    for border in borders:
        if 0 < border < len(profiles) and not unseen[border - 1 : border + 1].any():
            before, after = profiles.normals[np.clip([border - span, border + span], 0, len(profiles) - 1)]
            if before @ after > _STRAIGHT_ON:
                return True
    return False


def _leaves_the_imagery(stretch: Profiles, rasters: Rasters) -> bool:
    around = stretch.points[[0, -1], None] + rasters.road_width * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    return bool(np.isnan(rasters.log_odds.at(around)).any())


def _ridge(stretch: Profiles, rasters: Rasters) -> float:
    """By how much the log-odds along the line exceed those beside it. Even a faint road makes a ridge."""
    offsets = np.array([-1.6, -1.2, -0.3, 0, 0.3, 1.2, 1.6]) * rasters.road_width
    values = stretch.across(rasters.log_odds, offsets)
    means = np.where(np.isnan(values), values[:, 3:4], values).mean(axis=0)
    return float(means[2:5].max() - means[[0, 1, 5, 6]].mean())


def _coherence(stretch: Profiles, rasters: Rasters) -> float:
    """How alike the image's cross-sections are, a road width apart: kerbs and ruts run on, roofs and crowns do not."""
    brightness = stretch.across(rasters.image, np.linspace(-1.2, 1.2, 11) * rasters.road_width).mean(axis=2)
    edges = np.nan_to_num(np.diff(brightness, axis=1))
    edges /= np.linalg.norm(edges, axis=1, keepdims=True) + 1e-9
    lag = max(round(rasters.road_width / stretch.step[0]), 1)
    return float((edges[lag:] * edges[:-lag]).sum() / max(len(edges) - lag, 1))

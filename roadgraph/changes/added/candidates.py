"""Candidates for a new road: the chains of the skeleton, with what tells a road from a driveway, a yard or a hedge."""

from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.centrelines import centrelines, knots_of
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.measuring import MEASURES, Observer
from roadgraph.changes.policy import Policy
from roadgraph.changes.rules import Tracing
from roadgraph.changes.scoring import candidates_table
from roadgraph.changes.second_look import SEEN
from roadgraph.changes.table import ADDED

FEATURES = {
    # Houses speak for a road only where a map leaves out the roads of farms and works.
    **{name: sign for name, sign in MEASURES.items() if name != "houses"},
    **dict.fromkeys(["length", "straight", "part_clarity", "part_length", "next_clarity"], 1),
    **dict.fromkeys(["beside", "dead_end", "short_cut", "island", "uneven", "part_paving", "part_on_path"], -1),
    "part_clutter": -1,
    **dict.fromkeys(["guessed", "width", "anchors", "clearance"], 0),
}
SECOND_FEATURES = SEEN | {"part_seen": 1}
CANDIDATES = candidates_table(ADDED, FEATURES | SECOND_FEATURES)

# In road widths.
_BESIDE = 2.5
_FAR = 10.0


def scored(skeleton: Skeleton, tracing: Tracing, observer: Observer, policy: Policy) -> tuple[Skeleton, pd.DataFrame]:
    """Return whole parts of the skeleton with a `score` at each vertex, and their candidates, without `geometry`."""
    skeleton = skeleton.without_chains(policy.restrictions.excludes(skeleton.chains.lines(skeleton.points)))
    skeleton = cleaning.plausible(skeleton, tracing)
    if not (found := centrelines(skeleton, tracing.road_width)):
        return skeleton.with_links(np.empty(0, int)), CANDIDATES.frame()
    chains = np.array([line.chain for line in found])
    lines = np.array([shapely.linestrings(line.points) for line in found], object)
    measured = (
        observer.measure(lines, np.array([line.width for line in found]))
        .join(observer.look_again(lines))
        .set_index(chains)
        .reindex(range(len(skeleton.chains)))
    )
    candidates = measured.assign(**_shapes(skeleton, tracing), **_company(skeleton, measured, tracing)).iloc[chains]
    candidates = candidates.assign(id=skeleton.chain_ids[chains], pixels=lines)
    candidates["score"] = policy.scorers[ADDED].score(candidates)

    scores = np.full(len(skeleton.chains), np.nan)
    scores[chains] = candidates["score"]
    vertices = skeleton.vertices.copy()
    vertices["score"][skeleton.chains.vertices] = scores[skeleton.chains.owners]
    return replace(skeleton, vertices=vertices), candidates.reset_index(drop=True)


def _shapes(skeleton: Skeleton, tracing: Tracing) -> dict[str, Floats]:
    """What each chain is like by itself. Lengths are in road widths."""
    chains = skeleton.chains
    vertices = skeleton.vertices
    width = tracing.road_width
    lengths = skeleton.lengths / width
    anchors = vertices["anchored"][chains.ends].sum(axis=1)
    radius = chains.mean(vertices["radius"])
    # Any side road starts beside the old one.
    beside = lengths * chains.mean(vertices["clearance"] < _BESIDE * width) - _BESIDE * anchors
    return {
        "length": lengths,
        "guessed": chains.mean(vertices["radius"] == 0),
        "width": 2 * radius / width,
        "uneven": np.sqrt(np.maximum(chains.mean(vertices["radius"] ** 2) - radius**2, 0)) / width,
        "beside": np.maximum(beside, 0) / lengths,
        "clearance": np.minimum(chains.maximum(vertices["clearance"]) / width, _FAR),
        "straight": skeleton.chords / skeleton.lengths,
        "anchors": anchors,
        "dead_end": skeleton.loose[chains.ends].any(axis=1),
        # Paving between two roads that lie close together is mostly a yard or a median.
        "short_cut": (anchors == 2) * np.clip(2 - lengths / 3, 0, 1),
    }


def _company(skeleton: Skeleton, measured: pd.DataFrame, tracing: Tracing) -> dict[str, Floats]:
    """What the chains that each is connected to are like."""
    ends = skeleton.chains.ends
    lengths = skeleton.lengths / tracing.road_width * ~knots_of(skeleton)
    part_length = skeleton.total_of_part(lengths)

    def over_part(name: str) -> Floats:
        known = lengths * measured[name].notna().to_numpy()
        total = skeleton.total_of_part(known)
        return skeleton.total_of_part(known * measured[name].fillna(0).to_numpy()) / np.where(total > 0, total, np.nan)

    def with_next(values: Floats) -> Floats:
        at_vertex = np.bincount(ends.ravel(), np.repeat(values, 2), len(skeleton.vertices))
        return np.asarray(at_vertex[ends].sum(axis=1) - values)

    joins_the_map = skeleton.total_of_part(
        (skeleton.vertices["anchored"] | skeleton.vertices["open"])[ends].any(axis=1)
    )
    return {
        "part_clarity": over_part("clarity"),
        "part_seen": over_part("seen_road"),
        "part_paving": over_part("paving"),
        "part_clutter": over_part("clutter"),
        "part_on_path": over_part("on_path"),
        # Beyond this, a part is simply a network.
        "part_length": np.minimum(part_length, 100),
        "next_clarity": with_next(lengths * measured["clarity"].fillna(0).to_numpy())
        / np.maximum(with_next(lengths), 1e-9),
        "island": (joins_the_map == 0) & tracing.has_map,
    }

"""From scored parts of the skeleton to the new roads that are listed, each with its confidence."""

import numpy as np
import pandas as pd
import shapely

from energies.arrays import Bools, Floats, Ints
from energies.graphs import components
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.centrelines import centrelines, knots_of
from roadgraph.changes.added.detours import detours
from roadgraph.changes.added.finishing import finished
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.connectivity import WaysIn, only_ways_in
from roadgraph.changes.ground import BUILT, STOOD
from roadgraph.changes.measuring import Observer, in_words
from roadgraph.changes.policy import LISTED, Policy, capped, objections
from roadgraph.changes.rules import Tracing
from roadgraph.changes.table import ADDED
from roadgraph.graph.tables import GEOMETRY, Table, hashed
from roadgraph.profiles import Profiles

NEW_ROADS = Table(
    "new-roads",
    {
        "id": "int64",
        "pixels": GEOMETRY,
        "confidence": "float64",
        "objection": "str",
        "evidence": "str",
        "ground_changed": "boolean",
        "needs": "int64",
    }
    | {"detour": "float64", "width": "float64", "starts_on_old": "bool", "ends_on_old": "bool"}
    | {"start_node": "int64", "end_node": "int64"},
)
"""`needs` is the new road without which one would be cut off, or 0. `detour` and `width` are in pixels. Roads that meet
share a node."""

# A link saves this many times its length. Yards and drives seldom do, so it is right far more often than it looks.
_LINK_SAVES = 2.0
_LINK_ODDS = 2.0


def pruned(skeleton: Skeleton, tracing: Tracing, policy: Policy) -> Skeleton:
    """Return the scored skeleton without the roads that are forbidden, or too unlikely to be listed."""
    if len(skeleton.links):
        forbidden = policy.forbids(ADDED, skeleton.chains.lines(skeleton.points))
        skeleton = skeleton.without_chains(forbidden)
    if len(skeleton.links):
        unlikely = _confidence(skeleton, policy, np.zeros(len(skeleton.chains), bool)) < LISTED
        skeleton = cleaning.plausible(skeleton.without_chains(unlikely), tracing)
    return skeleton


def new_roads_of(
    skeleton: Skeleton, old_roads: np.ndarray, tracing: Tracing, observer: Observer, policy: Policy
) -> pd.DataFrame:
    """Return the rows of `NEW_ROADS` for a `pruned` skeleton. `old_roads` hold all within the longest way round."""
    if not (found := centrelines(skeleton, tracing.road_width)):
        return NEW_ROADS.frame()

    found = finished(found, observer.rasters)
    chains = np.array([line.chain for line in found], int)
    lines = np.array([shapely.linestrings(line.points) for line in found], object)
    profiles = Profiles.of(lines, tracing.road_width)
    objection = objections(ADDED, pd.DataFrame(observer.grounds(profiles)).groupby(profiles.line).mean())
    ground_changed = observer.ground_changed(lines)
    is_new, stood = (ground_changed.isin([each]).to_numpy() for each in (True, False))
    leads_to_new = _lead_to(skeleton, chains[is_new], policy)[chains]
    objection = np.where(stood & ~leads_to_new & (objection == ""), STOOD, objection)
    covers = pd.DataFrame(observer.cover(profiles)).groupby(profiles.line).mean().to_dict("records")
    history = np.select([is_new, stood & leads_to_new], [f"; {BUILT}", f"; it {STOOD}, but leads to a new road"], "")
    objected = np.isin(np.arange(len(skeleton.chains)), chains[objection != ""])
    saved = detours(skeleton, old_roads, chains, tracing.road_width)
    is_link = np.isin(np.arange(len(skeleton.chains)), chains[saved > _LINK_SAVES * skeleton.lengths[chains]])
    rows = {
        "id": skeleton.chain_ids[chains],
        "pixels": lines,
        "confidence": _confidence(skeleton, policy, objected, np.where(is_link, _LINK_ODDS, 1.0))[chains].round(6),
        "objection": objection,
        "evidence": [in_words(cover) + words for cover, words in zip(covers, history.tolist(), strict=True)],
        "ground_changed": ground_changed,
        "needs": np.append(skeleton.chain_ids, 0)[only_ways_in(*_links(skeleton))][chains],
        "detour": saved,
        "width": [line.width for line in found],
        "starts_on_old": [line.anchored[0] for line in found],
        "ends_on_old": [line.anchored[1] for line in found],
        "start_node": hashed(*np.array([line.traced_ends[0] for line in found]).T),
        "end_node": hashed(*np.array([line.traced_ends[1] for line in found]).T),
    }
    return NEW_ROADS.frame(rows)


def welded(roads: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `NEW_ROADS` with each node at one point. Two districts draw it a fraction of a pixel apart."""
    lines = np.array(roads["pixels"])
    points = shapely.get_coordinates(lines)
    stops = np.cumsum(counts := shapely.get_num_coordinates(lines))
    ends = np.column_stack([stops - counts, stops - 1]).ravel()
    _, first, node = np.unique(
        roads[["start_node", "end_node"]].to_numpy().ravel(), return_index=True, return_inverse=True
    )
    points[ends] = points[ends[first[node]]]
    return roads.assign(pixels=shapely.set_coordinates(lines, points))


def _confidence(skeleton: Skeleton, policy: Policy, objected: Bools, odds: Floats | float = 1.0) -> Floats:
    """Of each chain. None is surer than its best way to the old map, so that no cut-off strands a road.

    Its own odds are multiplied by `odds`.
    """
    scores = skeleton.vertices["score"].astype(float)
    # Where several chains meet, the score is that of any of them.
    known = np.isfinite(scores) & (skeleton.degree <= 2)
    weights = skeleton.chains.mean(known)
    chances = skeleton.chains.mean(np.where(known, policy.probability(ADDED, scores), 0))
    is_knot = knots_of(skeleton) | (weights == 0)
    own = np.where(is_knot, 1.0, chances / np.maximum(weights, 1e-9))
    own = (odds * own / (odds * own + 1 - own)).round(6)
    ways_in = WaysIn.best(*_links(skeleton), capped(own, objected))
    pooled = ways_in.pooled(own, np.where(is_knot, 1e-9, skeleton.lengths))
    return np.where(knots_of(skeleton), 1.0, ways_in.weakest(capped(pooled, objected)))


def _lead_to(skeleton: Skeleton, chains: Ints, policy: Policy) -> Bools:
    """Which chains are on the best way in to any of these that is likely enough to be ticked."""
    on_the_way = np.zeros(len(skeleton.chains), bool)
    if len(chains):
        confidence = _confidence(skeleton, policy, on_the_way)
        ways_in = WaysIn.best(*_links(skeleton), confidence)
        on_the_way[chains] = confidence[chains] >= policy.usual_threshold(ADDED)
        for link in reversed(ways_in.order):
            if ways_in.parent[link] >= 0:
                on_the_way[ways_in.parent[link]] |= on_the_way[link]
    return on_the_way


def _links(skeleton: Skeleton) -> tuple[Ints, int]:
    """The junctions at the ends of each chain, and the one that stands for the whole old map."""
    old_map = len(skeleton.vertices)
    junction = components(skeleton.chains.ends[knots_of(skeleton)], old_map)
    return np.where(skeleton.vertices["anchored"], old_map, junction)[skeleton.chains.ends], old_map

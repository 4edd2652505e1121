"""From whole connected parts of the skeleton to proposed roads, each with its probability."""

from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd
import shapely

from energies.arrays import Floats, Ints
from energies.graphs import components
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.table import ADDED
from roadgraph.decisions import additions
from roadgraph.decisions.classifier import Classifier, tempered
from roadgraph.graph.routes import LONGEST_WAY_ROUND
from roadgraph.graph.tables import hashed
from roadgraph.tracing import cleaning
from roadgraph.tracing.centrelines import centrelines, knots_of
from roadgraph.tracing.detours import ways_round
from roadgraph.tracing.rules import Tracing
from roadgraph.tracing.skeleton import Skeleton

# The least probability at which a new road is listed at all.
_LISTED = 0.15
# A way in has at least this share of the confidence of a road behind it that is this many road widths long.
_REACHED = 0.7
_CLEAR_LENGTH = 8.0


@dataclass(frozen=True)
class Selection:
    tracing: Tracing
    classifier: Classifier
    restrictions: Restrictions
    temperature: float
    """See `Decisions.temperature`."""


def proposed_roads(skeleton: Skeleton, old_roads: np.ndarray, selection: Selection) -> pd.DataFrame:
    """Return a row for each new road of these parts. `old_roads` hold all within the longest way round."""
    tracing = selection.tracing
    lines = skeleton.chains.lines(skeleton.points)
    skeleton = skeleton.without_chains(selection.restrictions.excludes(lines))
    skeleton = cleaning.credible(skeleton, old_roads, tracing)
    forbidden = selection.restrictions.forbids(ADDED, skeleton.chains.lines(skeleton.points), tracing.road_width)
    if (unwanted := forbidden | (_probability(skeleton, selection) < _LISTED)).any():
        skeleton = cleaning.without_stubs(skeleton.without_chains(unwanted), tracing)

    found = centrelines(skeleton, tracing.road_width)
    chains = np.array([line.chain for line in found], int)
    first_steps = skeleton.chains.vertices[skeleton.chains.starts[:-1, None] + np.arange(2)]
    ids = hashed(*skeleton.vertices["pixel"][first_steps].reshape(-1, 4).T)
    confidence = _with_ways_in_raised(skeleton, _probability(skeleton, selection), tracing.road_width)
    confidence = _no_surer_than_their_way_in(skeleton, confidence)
    return pd.DataFrame(
        {
            "id": ids[chains],
            "confidence": confidence[chains].round(6),
            "needs": np.append(ids, 0)[_only_ways_in(skeleton)][chains],
            "detour": _detours(skeleton, old_roads, chains, tracing.road_width),
            "width": np.array([line.width for line in found], float),
            "starts_on_old": np.array([line.anchored[0] for line in found], bool),
            "ends_on_old": np.array([line.anchored[1] for line in found], bool),
            "pixels": np.array([shapely.linestrings(line.points) for line in found], object),
        }
    )


def _probability(skeleton: Skeleton, selection: Selection) -> Floats:
    if not len(skeleton.links):
        return np.empty(0)
    log_odds = selection.classifier.log_odds(additions.features_of(skeleton, selection.tracing))
    return np.where(knots_of(skeleton), 1.0, tempered(log_odds, selection.temperature))


def _with_ways_in_raised(skeleton: Skeleton, confidence: Floats, road_width: float) -> Floats:
    """A clear road must be reached somehow, which speaks for the faint chains on its best way to the old map."""
    old_map = len(skeleton.vertices)
    ends = np.where(skeleton.vertices["anchored"], old_map, np.arange(old_map))[skeleton.chains.ends]
    graph = nx.MultiGraph(
        [(a, b, {"chain": chain, "weight": confidence[chain]}) for chain, (a, b) in enumerate(ends.tolist())]
    )
    graph.add_node(old_map)
    tree = nx.maximum_spanning_tree(graph)
    long = (skeleton.lengths >= _CLEAR_LENGTH * road_width) & ~knots_of(skeleton)
    behind = np.zeros(old_map + 1)
    np.maximum.at(behind, ends, (long * confidence)[:, None])
    raised = confidence.copy()
    for before, node in reversed(list(nx.bfs_edges(tree, old_map))):
        [link] = tree[before][node].values()
        raised[link["chain"]] = max(link["weight"], _REACHED * behind[node])
        behind[before] = max(behind[before], behind[node])
    return raised


def _no_surer_than_their_way_in(skeleton: Skeleton, confidence: Floats) -> Floats:
    """Cap each chain by the weakest link of its best way to the old map, so that no cut-off strands a road."""
    ends: Ints = skeleton.chains.ends
    access = np.where(skeleton.vertices["anchored"], 1.0, 0.0)
    while True:
        through = np.minimum(confidence, access[ends].max(axis=1, initial=0))
        if not (through[:, None] > access[ends]).any():
            return np.where(through > 0, through, confidence)
        np.maximum.at(access, ends, through[:, None])


def _only_ways_in(skeleton: Skeleton) -> Ints:
    """For each chain, the nearest other one without which it would be cut off from the old map, or −1."""
    old_map = len(skeleton.vertices)
    knots = knots_of(skeleton)
    junction = components(skeleton.chains.ends[knots], old_map)
    ends = np.where(skeleton.vertices["anchored"], old_map, junction)[skeleton.chains.ends]
    graph = nx.MultiGraph([(a, b, {"chain": chain}) for chain, (a, b) in enumerate(ends.tolist()) if a != b])
    graph.add_node(old_map)
    cut_edges = {frozenset(edge) for edge in nx.bridges(graph)}
    way_in = np.full(old_map + 1, -1)
    depth = np.zeros(old_map + 1, int)
    for before, node in nx.bfs_edges(graph, old_map):
        is_cut = frozenset((before, node)) in cut_edges
        way_in[node] = graph[before][node][0]["chain"] if is_cut else way_in[before]
        depth[node] = depth[before] + 1
    return np.asarray(way_in[ends[np.arange(len(ends)), depth[ends].argmin(axis=1)]])


def _detours(skeleton: Skeleton, old_roads: np.ndarray, chains: Ints, road_width: float) -> Floats:
    """The pixels that each chain saves between its ends. A dead end counts its own length, which it makes reachable."""
    detours = skeleton.lengths[chains].copy()
    through = ((skeleton.degree > 1) | skeleton.vertices["anchored"])[skeleton.chains.ends[chains]].all(axis=1)
    limits = np.full(through.sum(), LONGEST_WAY_ROUND * road_width)
    unsure = np.zeros(len(skeleton.chains), bool)
    around = np.minimum(ways_round(skeleton, old_roads, chains[through], unsure, limits, road_width), limits)
    detours[through] = np.maximum(around - detours[through], 0)
    return detours.round(3)

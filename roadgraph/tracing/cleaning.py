"""Taking out of a skeleton what is no road."""

import numpy as np
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats
from energies.graphs import components
from roadgraph.topology import Topology
from roadgraph.tracing.detours import saves_a_detour
from roadgraph.tracing.rules import Rules
from roadgraph.tracing.skeleton import Skeleton

_PRUNING_ROUNDS = 4
# Steps from pixel to pixel make even a straight line up to 8% longer than its chord.
_LONG = 12
_STRAIGHT = 0.88
_IN_LINE = np.cos(np.radians(30))


def without_artefacts(skeleton: Skeleton, rules: Rules, road_width: float) -> Skeleton:
    """Twigs, tiny loops and the edges of old roads."""
    for _ in range(_PRUNING_ROUNDS):
        chains = skeleton.chains
        vertices = skeleton.vertices
        short = skeleton.lengths < np.maximum(rules.spur * road_width, 1.5 * chains.maximum(vertices["radius"]))
        tips = (skeleton.degree == 1) & ~vertices["anchored"]
        # A stub that leaves an old road stays for now: a bridge may yet start from it.
        twigs = short & tips[chains.ends].any(axis=1) & ~vertices["anchored"][chains.ends].any(axis=1)
        loops = (chains.ends[:, 0] == chains.ends[:, 1]) & (skeleton.lengths < 2 * rules.spur * road_width)
        skeleton = skeleton.without_chains(
            _one_per_junction(skeleton, twigs) | loops | _shadows(skeleton, rules, road_width)
        )
    return skeleton


def credible(skeleton: Skeleton, old: Topology, rules: Rules, road_width: float, typical: float) -> Skeleton:
    """Without the faint roads, the driveways and the small islands. `typical` is the log-odds of a clear road."""
    skeleton = skeleton.without_chains(_on_the_edge(skeleton))
    evidence = _evidence(skeleton, rules, road_width, typical)
    links = ~skeleton.loose[skeleton.chains.ends].any(axis=1) & (skeleton.lengths > rules.spur * road_width)
    faint = links & (evidence < rules.link_evidence)
    candidates = np.flatnonzero(faint & (evidence >= rules.vital_evidence))
    faint[candidates] = ~saves_a_detour(skeleton, old, candidates, faint, rules.detour)
    skeleton = skeleton.without_chains(faint)
    for _ in range(_PRUNING_ROUNDS):
        chains = skeleton.chains
        faint = _evidence(skeleton, rules, road_width, typical) < rules.dead_end_evidence
        dead_ends = skeleton.loose[chains.ends].any(axis=1)
        weak = dead_ends & (faint | (skeleton.lengths < rules.dead_end * road_width))
        skeleton = skeleton.without_chains(_one_per_junction(skeleton, weak))
    group = _groups(skeleton)
    size = np.bincount(group, skeleton.lengths)[group]
    anchors = np.bincount(group, skeleton.vertices["anchored"][skeleton.chains.ends].sum(axis=1))[group]
    least = np.select(
        [anchors > 1, anchors > 0], [0, rules.spur], rules.island if len(old.links) else 2 * rules.dead_end
    )
    return skeleton.without_chains(size < least * road_width)


def _evidence(skeleton: Skeleton, rules: Rules, road_width: float, typical: float) -> Floats:
    """Of each chain, against a clear road's. Chance seldom draws a long straight line, so one needs less."""
    chords = np.hypot(*np.diff(skeleton.points[skeleton.chains.ends], axis=1)[:, 0].T)
    straight = (chords > _LONG * road_width) & (chords > _STRAIGHT * skeleton.lengths)
    return skeleton.chains.mean(skeleton.vertices["log_odds"]) / typical + rules.straight_discount * straight


def _on_the_edge(skeleton: Skeleton) -> Bools:
    """Chains that run along the edge of the imagery: half a road does not show where its centre is."""
    return np.asarray(skeleton.chains.mean(skeleton.vertices["open"]) > 0.7)


def _shadows(skeleton: Skeleton, rules: Rules, road_width: float) -> Bools:
    """Chains that leave an old road only to run beside it, or to touch one that the map keeps apart from it."""
    chains = skeleton.chains
    vertices = skeleton.vertices
    hugging = chains.maximum(vertices["clearance"]) < rules.shadow * road_width
    anchors = vertices["anchored"][chains.ends]
    span = 2 * rules.shadow * road_width
    unbranched = (anchors | (skeleton.degree[chains.ends] == 1)).all(axis=1)
    slivers = hugging & anchors.all(axis=1)
    arrivals = skeleton.points[chains.ends[anchors & ~hugging[:, None]]]
    slivers[slivers] = ~_in_line_with(skeleton.points[chains.ends[slivers]], arrivals, span)
    return np.asarray(slivers | (hugging & unbranched & (skeleton.lengths > span)))


def _in_line_with(ends: Floats, arrivals: Floats, reach: float) -> Bools:
    """Whether each pair of ends points at a new road's arrival: it is then that road, between two carriageways."""
    middles = ends.mean(axis=1)
    headings = ends[:, 1] - ends[:, 0]
    near = KDTree(middles).sparse_distance_matrix(KDTree(arrivals), reach, output_type="ndarray")
    heading = headings[near["i"]]
    towards = arrivals[near["j"]] - middles[near["i"]]
    in_line = np.abs((heading * towards).sum(axis=1)) > _IN_LINE * np.hypot(*heading.T) * near["v"]
    return np.isin(np.arange(len(ends)), near["i"][in_line])


def _one_per_junction(skeleton: Skeleton, doomed: Bools) -> Bools:
    """Only the shortest at each junction: what is left of a fork may be the end of a long road."""
    chains = np.flatnonzero(doomed)
    chains = chains[np.argsort(skeleton.lengths[chains], kind="stable")]
    ends = skeleton.chains.ends[chains]
    roots = ends[np.arange(len(ends)), skeleton.degree[ends].argmax(axis=1)]
    return np.isin(np.arange(len(doomed)), chains[np.unique(roots, return_index=True)[1]])


def _groups(skeleton: Skeleton) -> np.ndarray:
    ends = skeleton.chains.ends
    return components(ends, len(skeleton.vertices))[ends[:, 0]]

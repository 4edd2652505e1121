"""Taking out of a skeleton what is no road."""

import numpy as np

from energies.arrays import Bools, Floats
from energies.graphs import components
from tiler.network.detours import saves_a_detour
from tiler.network.rules import Rules
from tiler.network.skeleton import Skeleton
from tiler.topology import Topology

_PRUNING_ROUNDS = 4
# Steps from pixel to pixel make even a straight line up to 8% longer than its chord.
_LONG, _STRAIGHT = 12, 0.88


def without_artefacts(skeleton: Skeleton, rules: Rules, road_width: float) -> Skeleton:
    """Twigs, tiny loops and the edges of old roads."""
    for _ in range(_PRUNING_ROUNDS):
        chains, vertices = skeleton.chains, skeleton.vertices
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
    """Chains that leave an old road only to run beside it."""
    chains, vertices = skeleton.chains, skeleton.vertices
    hugging = chains.maximum(vertices["clearance"]) < rules.shadow * road_width
    unbranched = (vertices["anchored"] | (skeleton.degree == 1))[chains.ends].all(axis=1)
    return np.asarray(hugging & unbranched & (skeleton.lengths > 2 * rules.shadow * road_width))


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

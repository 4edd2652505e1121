"""Taking out of a skeleton what is no road."""

import numpy as np
import shapely
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.rules import Rules, Tracing

_PRUNING_ROUNDS = 4
# In road widths. Two lines that are never farther apart lie on the same paving.
_DOUBLE = 0.7
_IN_LINE = np.cos(np.radians(30))


def without_artefacts(skeleton: Skeleton, rules: Rules, road_width: float) -> Skeleton:
    """Return the skeleton without twigs, tiny loops and the edges of old roads. Its parts are cleaned one by one."""
    for _ in range(_PRUNING_ROUNDS):
        chains = skeleton.chains
        vertices = skeleton.vertices
        short = skeleton.lengths < np.maximum(rules.spur * road_width, 1.5 * chains.maximum(vertices["radius"]))
        tips = (skeleton.degree == 1) & ~vertices["anchored"]
        # A stub that leaves an old road stays for now: a gap may yet be closed from it.
        twigs = short & tips[chains.ends].any(axis=1) & ~vertices["anchored"][chains.ends].any(axis=1)
        loops = (chains.ends[:, 0] == chains.ends[:, 1]) & (skeleton.lengths < 2 * rules.spur * road_width)
        skeleton = skeleton.without_chains(
            _one_per_junction(skeleton, twigs) | loops | _shadows(skeleton, rules, road_width)
        )
    return skeleton


def without_slivers(skeleton: Skeleton, tracing: Tracing) -> Skeleton:
    """Return the skeleton without short links between old roads that the map keeps apart, unless a new road crosses."""
    chains = skeleton.chains
    span = 2 * tracing.rules.shadow * tracing.road_width
    hugging = chains.maximum(skeleton.vertices["clearance"]) < span / 2
    anchors = skeleton.vertices["anchored"][chains.ends]
    is_traced = chains.mean(skeleton.vertices["radius"] > 0) > 0.5
    slivers = hugging & anchors.all(axis=1) & is_traced
    arrivals = skeleton.points[chains.ends[anchors & ~hugging[:, None]]]
    slivers[slivers] = ~_in_line_with(skeleton.points[chains.ends[slivers]], arrivals, span)
    return skeleton.without_chains(slivers)


def plausible(skeleton: Skeleton, tracing: Tracing) -> Skeleton:
    """Return the skeleton without what is no road by its shape alone: doubles, driveways, islands and slivers."""
    skeleton = skeleton.without_chains(_doubles(skeleton, tracing.road_width))
    # What is left of a fork that has lost an arm may be a sliver.
    return without_slivers(_without_stubs(skeleton.without_chains(_on_the_edge(skeleton)), tracing), tracing)


def _without_stubs(skeleton: Skeleton, tracing: Tracing) -> Skeleton:
    rules = tracing.rules
    for _ in range(_PRUNING_ROUNDS):
        dead_ends = skeleton.loose[skeleton.chains.ends].any(axis=1)
        short = dead_ends & (skeleton.lengths < rules.dead_end * tracing.road_width)
        skeleton = skeleton.without_chains(_one_per_junction(skeleton, short))
    size = skeleton.total_of_part(skeleton.lengths)
    anchors = skeleton.total_of_part(skeleton.vertices["anchored"][skeleton.chains.ends].sum(axis=1))
    # Roads that run out of the imagery may join the map beyond it.
    leaves_imagery = skeleton.total_of_part(skeleton.vertices["open"][skeleton.chains.ends].any(axis=1)) > 0
    least_island = np.where(leaves_imagery, rules.island / 2, rules.island) if tracing.has_map else 2 * rules.dead_end
    least = np.select([anchors > 1, anchors > 0], [0, rules.spur], least_island)
    return skeleton.without_chains(size < least * tracing.road_width)


def _doubles(skeleton: Skeleton, road_width: float) -> Bools:
    """Chains that run with another from end to end, as a path across a gap may beside what was traced."""
    chains = skeleton.chains
    lines = chains.lines(skeleton.points)
    own, other = shapely.STRtree(lines).query(lines, "intersects")
    # The one stays of which more was traced.
    rank = np.lexsort((skeleton.chain_ids, chains.mean(skeleton.vertices["radius"] > 0))).argsort()
    ends = chains.ends[own]
    is_spare = ((ends[..., None] == chains.ends[other, None]).any(axis=2) | (skeleton.degree[ends] == 1)).all(axis=1)
    own, other = (each[is_spare & (rank[own] < rank[other])] for each in (own, other))
    is_close = shapely.hausdorff_distance(lines[own], lines[other]) < _DOUBLE * road_width
    return np.isin(np.arange(len(lines)), own[is_close])


def _on_the_edge(skeleton: Skeleton) -> Bools:
    """Chains that run along the edge of the imagery: half a road does not show where its centre is."""
    return np.asarray(skeleton.chains.mean(skeleton.vertices["open"]) > 0.7)


def _shadows(skeleton: Skeleton, rules: Rules, road_width: float) -> Bools:
    """Chains that leave an old road only to run beside it."""
    chains = skeleton.chains
    vertices = skeleton.vertices
    hugging = chains.maximum(vertices["clearance"]) < rules.shadow * road_width
    anchors = vertices["anchored"][chains.ends]
    span = 2 * rules.shadow * road_width
    unbranched = (anchors | (skeleton.degree[chains.ends] == 1)).all(axis=1)
    return np.asarray(hugging & unbranched & (skeleton.lengths > span))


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

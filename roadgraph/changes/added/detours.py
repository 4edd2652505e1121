"""How much a new road shortens routes."""

import numpy as np
import shapely

from energies.arrays import Floats, Ints
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.graph.routes import LONGEST_WAY_ROUND, ways_round
from roadgraph.topology import Topology, cut_at


def detours(skeleton: Skeleton, old_roads: np.ndarray, chains: Ints, road_width: float) -> Floats:
    """Return the pixels that each chain saves between its ends. A dead end counts its own length."""
    saved = skeleton.lengths[chains].copy()
    through = ((skeleton.degree > 1) | skeleton.vertices["anchored"])[skeleton.chains.ends[chains]].all(axis=1)
    if through.any():
        limit = LONGEST_WAY_ROUND * road_width
        around = np.minimum(_ways_round(skeleton, old_roads, chains[through], limit), limit)
        saved[through] = np.maximum(around - saved[through], 0)
    return saved.round(3)


def _ways_round(skeleton: Skeleton, old_roads: np.ndarray, chains: Ints, limit: float) -> Floats:
    """By the old roads and each chain's own connected part. No other part counts, so that parts can be judged apart."""
    old = Topology.of(old_roads, 1e-3)
    sections = old.chains()
    lines = sections.lines(old.points)
    anchors = np.flatnonzero(skeleton.vertices["anchored"] & bool(len(lines)))
    points = shapely.points(skeleton.points[anchors])
    line = shapely.STRtree(lines).nearest(points) if len(anchors) else np.zeros(0, int)
    along = shapely.line_locate_point(lines[line], points)
    first_new = len(old.points)
    old_links, old_lengths = cut_at(sections.ends, shapely.length(lines), line, along, anchors + first_new)
    links = np.concatenate([skeleton.chains.ends + first_new, old_links])
    part = np.append(skeleton.parts[skeleton.chains.ends[:, 0]] + 1, np.zeros(len(old_links), int))
    return ways_round(links, np.concatenate([skeleton.lengths, old_lengths]), chains, limit, part)

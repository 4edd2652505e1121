"""All ways of closing gaps, in order, for one window of the network."""

import math

import numpy as np

from energies.arrays import Bools
from roadgraph.changes.added import cleaning
from roadgraph.changes.added.gaps import overpasses, paths, straight
from roadgraph.changes.added.gaps.ends import Ends
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.rules import Tracing
from roadgraph.profiles import Rasters
from roadgraph.topology import Topology
from tiler.grid import Window


def halo_of(tracing: Tracing) -> int:
    """Return how many pixels around a window `with_gaps_closed` must know."""
    rules = tracing.rules
    return _searched_around(tracing) + math.ceil((2 * rules.gap + 3 * rules.straight_gap + 6) * tracing.road_width)


def with_gaps_closed(
    skeleton: Skeleton, window: Window, old_roads: np.ndarray, separated: Bools, rasters: Rasters, tracing: Tracing
) -> Skeleton:
    """Return the links of `window` once gaps are closed. The skeleton and the old roads cover it and its halo.

    `separated` marks the old roads that take no side roads.
    """
    skeleton = cleaning.without_slivers(skeleton, tracing)
    old = Topology.of(old_roads, 1e-3)
    old_ends = Ends.of(old.chains(), old.points, old.degree == 1)
    skeleton = straight.continued(skeleton, old_ends, old_roads, rasters, tracing)
    if tracing.rules.gap > 0:
        searched = window.grown(_searched_around(tracing))
        skeleton = paths.with_gap_paths(skeleton, old_ends, searched, old_roads, rasters, tracing)
    return overpasses.passed_over(skeleton, old_roads, separated, tracing).starting_in(window)


def _searched_around(tracing: Tracing) -> int:
    """A path from this far away can enter the window, be the rival of one that does, or face one across a motorway."""
    return math.ceil((2 * tracing.rules.gap + 2 * tracing.rules.underpass + 2) * tracing.road_width)

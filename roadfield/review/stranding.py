"""Which new roads lose their way to the old map when others are rejected."""

import numpy as np
import shapely

from energies.arrays import Bools, Ints
from energies.graphs import components
from roadfield.review.lines import OldRoads
from roadgraph.changes.connectivity import reaching
from roadgraph.changes.table import ADDED, MOVED, RECLASSED
from roadgraph.lines import line_parts
from tiler.grid import Window

# An end lies exactly on the line that it joins, but in the map's CRS: a long segment bends a little in another.
_TOUCHING_METRES = 0.25
_BLOCK = 512


class Junctions:
    """Where the ends of added roads meet other added roads, changed roads and the old map. Changes go by position."""

    def __init__(self, kinds: np.ndarray, geometry: np.ndarray, old: OldRoads) -> None:
        """`geometry` is in pixels."""
        self._old = old
        self._tolerance = _TOUCHING_METRES / old.placement.grid.resolution
        self._added = kinds == ADDED
        self._moved = kinds == MOVED
        self._reclassed = kinds == RECLASSED
        parts, owners = line_parts(_only(geometry, self._added))
        self._ends = np.concatenate([shapely.get_point(parts, 0), shapely.get_point(parts, -1)])
        self._owner_of_end = np.tile(owners, 2)
        joinable = shapely.STRtree(_only(geometry, self._added | self._moved | self._reclassed))
        end, touched = joinable.query(self._ends, "dwithin", distance=self._tolerance)
        self._links = np.column_stack([self._owner_of_end[end], touched])
        self.network: Ints = components(self._links, len(kinds))
        """For each change, a number that it shares with those that it is joined to, directly or not."""
        self._on_old_road: dict[int, Ints] = {}

    def stranded(self, change: int, accepted: Bools) -> Ints:
        """Return the accepted new roads in the network of `change` that rejections have cut off from the old map."""
        network = int(self.network[change])
        members = np.flatnonzero(self.network == network)
        links = np.searchsorted(members, self._links[self.network[self._links[:, 0]] == network])
        roots = (self._moved | self._reclassed)[members] | np.isin(members, self._roots(network))
        # A network that never reached the old map is an island, which no rejection makes worse.
        if not roots.any():
            return members[:0]
        # A new road that ends on a rejected move is joined to the old line instead.
        standing = accepted[members] | self._moved[members]
        old_map = len(members)
        links = np.concatenate([links, np.column_stack([np.flatnonzero(roots), np.full(roots.sum(), old_map)])])
        present = np.append(standing, True)[links].all(axis=1)
        reached = np.isin(np.arange(old_map), links[reaching(links, present, old_map)])
        return members[standing & ~reached & self._added[members]]

    def _roots(self, network: int) -> Ints:
        """Return the changes of a network that end on an old road. Only the old roads around its ends are read."""
        if network not in self._on_old_road:
            own = self.network[self._owner_of_end] == network
            ends = self._ends[own]
            corners = np.unique(shapely.get_coordinates(ends) // _BLOCK, axis=0).astype(int) * _BLOCK
            nearby = [self._old.near(Window(top, left, top + _BLOCK, left + _BLOCK)) for left, top in corners.tolist()]
            old_lines = shapely.STRtree(np.concatenate([np.empty(0, object), *nearby]))
            on_old = old_lines.query(ends, "dwithin", distance=self._tolerance)[0]
            self._on_old_road[network] = self._owner_of_end[own][on_old]
        return self._on_old_road[network]


def _only(geometry: np.ndarray, wanted: Bools) -> np.ndarray:
    """Return `geometry` with None in place of the unwanted, so that positions stay the same."""
    kept = geometry.copy()
    kept[~wanted] = None
    return kept

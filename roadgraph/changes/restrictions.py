"""What the office already knows: areas in which nothing may change, and changes that it has rejected before."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import shapely

from energies.arrays import Bools
from roadgraph.lines import LinePoints

# A change is one that was rejected if this share of it runs within a road's width of rejected ones.
_SAME = 0.5


@dataclass(frozen=True)
class Restrictions:
    """Its geometry is in pixels."""

    excluded: np.ndarray = field(default_factory=lambda: np.empty(0, object))
    """Polygons."""
    rejected: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Lines, for each kind of change."""

    def __getstate__(self) -> dict[str, object]:
        return {"excluded": self.excluded, "rejected": self.rejected}

    @cached_property
    def _excluded_tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.excluded)

    @cached_property
    def _rejected_trees(self) -> dict[str, shapely.STRtree]:
        return {kind: shapely.STRtree(lines) for kind, lines in self.rejected.items()}

    def transformed(self, move: Callable[[np.ndarray], np.ndarray]) -> "Restrictions":
        """Return them with `move` applied to each array of geometry."""
        return Restrictions(move(self.excluded), {kind: move(lines) for kind, lines in self.rejected.items()})

    def excluded_near(self, shape: shapely.Geometry) -> np.ndarray:
        return self.excluded[self._excluded_tree.query(shape)]

    def excludes(self, shapes: np.ndarray) -> Bools:
        """Return which of the shapes reach into an excluded area."""
        return np.isin(np.arange(len(shapes)), self._excluded_tree.query(shapes, "intersects")[0])

    def forbids(self, kind: str, lines: np.ndarray, road_width: float) -> Bools:
        """Return which changes of this `kind` are excluded, or were rejected even if traced a little differently."""
        forbidden = self.excludes(lines)
        if kind in self.rejected and len(lines):
            samples = LinePoints.along(lines, road_width / 2)
            near = self._rejected_trees[kind].query(shapely.points(samples.points), "dwithin", distance=road_width)[0]
            hits = np.bincount(samples.line[np.unique(near)], minlength=len(lines))
            forbidden |= hits > _SAME * np.bincount(samples.line)
        return forbidden

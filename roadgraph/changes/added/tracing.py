"""One block's share of the skeleton: the centrelines that no old road explains."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from energies.arrays import Bools, Floats, Ints, true_pixels
from energies.graphs import pixel_links
from roadgraph import thinning
from roadgraph.changes.added.skeleton import VERTEX, Skeleton
from roadgraph.lines import disc, drawn
from tiler.grid import Window

_PINHOLE = 5
# In pixels: a road farther than this from the old ones is simply far from them.
_FAR = 72
HALO = thinning.REACH + _PINHOLE + 2


@dataclass(frozen=True)
class Surroundings:
    """A window of the mosaic, with the old roads that stay."""

    window: Window
    log_odds: Floats
    old_roads: np.ndarray
    road_width: float

    def describe(self, pixels: Ints, radius: Floats) -> np.ndarray:
        """Vertices for these (row, column) pixels of the window."""
        vertices = np.zeros(len(pixels), VERTEX)
        vertices["pixel"] = pixels[:, ::-1] + self.window.origin
        vertices["radius"] = radius
        vertices["log_odds"] = np.nan_to_num(self.log_odds[*pixels.T])
        mapped = KDTree(np.column_stack(true_pixels(drawn(self.old_roads, self.window))), balanced_tree=False)
        vertices["clearance"] = np.minimum(mapped.query(pixels, distance_upper_bound=_FAR)[0], _FAR)
        # A wide highway that the map holds as one line owns all of its paved width.
        vertices["anchored"] = vertices["clearance"] <= np.maximum(0.8 * self.road_width, radius + 1)
        if (unseen := np.isnan(self.log_odds)).any():
            for step in disc(self.road_width):
                vertices["open"] |= unseen[*np.clip(pixels + step, 0, np.array(unseen.shape) - 1).T]
        return vertices


def trace(mask: Bools, around: Surroundings, block: Window) -> Skeleton:
    """`mask` covers `around.window`, which is `block` with `HALO`. A link belongs to the block that holds its start."""
    centreline, radius = thinning.skeleton_of(thinning.without_pinholes(mask, _PINHOLE))
    inner = block.grown(1).within(around.window)
    pixels = np.column_stack(true_pixels(centreline[inner])) + [inner[0].start, inner[1].start]
    vertices = around.describe(pixels, radius[*pixels.T])
    links = pixel_links(centreline[inner])
    own = block.holds(vertices["pixel"][links[:, 0]])
    return Skeleton(vertices, links).with_links(own & ~vertices["anchored"][links].all(axis=1))

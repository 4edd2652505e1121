"""The run's rasters as the vector stages see them: an excluded area looks like ground with no imagery."""

from dataclasses import dataclass, field, fields
from functools import cached_property, partial

import numpy as np
import shapely
from affine import Affine
from rasterio.features import geometry_mask

from cluster.stages.earlier import Earlier
from cluster.stages.probability import KEPT_SIDE, kept_log_odds
from energies.arrays import Bools, Floats
from energies.likelihoods.samples import COVERS, Scaling
from roadgraph.changes.measuring import Observer, Scale
from roadgraph.changes.old_roads import NO_IMAGERY
from roadgraph.changes.restrictions import Restrictions
from roadgraph.changes.scoring import Scorer, scorers
from roadgraph.changes.second_look import ZOOM, SecondLook
from roadgraph.context import ContextByWindow
from roadgraph.profiles import Rasters
from tiler.cache import BlockCache
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.scene import Scene

_BLOCK = 512
# A row of blocks of a partition, with its halo, three times over.
_KEPT_BLOCKS = 48
_KEPT_COVER_BLOCKS = 24
# The image is looked at only along a few roads.
_IMAGE_BLOCK = 256
_KEPT_IMAGE_BLOCKS = 64
_DETAIL_BLOCK = 256
_KEPT_DETAIL_BLOCKS = 64


@dataclass(frozen=True)
class RasterSource:
    """It is small, and can be sent to a worker."""

    mosaic: Mosaic
    has_cover: bool
    """Whether the mosaic has a layer for each of the `COVERS`."""
    scene: Scene
    road_width: float
    restrictions: Restrictions
    context: ContextByWindow
    """Where the image shows it."""
    scaling: Scaling | None
    """Of the imagery, if candidates get a second look."""
    earlier: Earlier | None
    scale: Scale = field(default_factory=Scale)

    def observer(self) -> Observer:
        second_look = None
        if self.scaling:
            detail = BlockCache(partial(self.scene.read_in_detail, times=ZOOM), _DETAIL_BLOCK, _KEPT_DETAIL_BLOCKS)
            second_look = SecondLook(detail, self.scaling, self.scene.roles, self.road_width)
        rasters = self.open()
        history = self.earlier.history(self.scene, rasters.image, self.road_width) if self.earlier else None
        return Observer(rasters, self.scale, self.context.near, second_look, history)

    def scorers(self) -> dict[str, Scorer]:
        """Return the models of changes that suit what the `observer` measures."""
        return scorers(second_look=self.scaling is not None)

    def open(self) -> Rasters:
        """Return the rasters, with caches that last for one task."""
        return Rasters(
            BlockCache(self._log_odds, KEPT_SIDE, _KEPT_BLOCKS),
            BlockCache(self._mask, _BLOCK, _KEPT_BLOCKS),
            BlockCache(self.scene.read_unscreened, _IMAGE_BLOCK, _KEPT_IMAGE_BLOCKS),
            self.road_width,
            BlockCache(self._cover, _BLOCK, _KEPT_COVER_BLOCKS) if self.has_cover else None,
        )

    def reasons_unseen(self, points: Floats) -> np.ndarray:
        """Return why each of these pixels shows nothing, or "" beyond the scenes, where that is plain to see."""
        imaged = shapely.STRtree([window.box for window in self.scene.windows if window])
        near = np.isin(np.arange(len(points)), imaged.query(shapely.points(points))[0])
        reasons = np.where(near, NO_IMAGERY, "").astype(object)
        reasons[np.flatnonzero(near)[self._obscured.at(points[near]).astype(bool)]] = "cloud or mask"
        return reasons

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @cached_property
    def _obscured(self) -> BlockCache:
        return BlockCache(lambda block: self.scene.view(block).obscured, _BLOCK, _KEPT_BLOCKS)

    def _log_odds(self, block: Window) -> Floats:
        log_odds = kept_log_odds(self.mosaic, block)
        excluded = self._excluded(block)
        return np.where(excluded, np.float32(np.nan), log_odds) if excluded.any() else log_odds

    def _cover(self, block: Window) -> np.ndarray:
        return np.moveaxis(np.array([self.mosaic.read(name, block) for name in COVERS]), 0, -1)

    def _mask(self, block: Window) -> Bools:
        return np.asarray((self.mosaic.read("mask", block) > 0) & ~self._excluded(block))

    def _excluded(self, block: Window) -> Bools:
        """With a margin, so that a new road which is drawn up to it stays outside the area itself."""
        polygons = self.restrictions.excluded_near(block.box.buffer(self.road_width))
        if not len(polygons):
            return np.zeros(block.shape, bool)
        grown = shapely.buffer(polygons, self.road_width)
        return np.asarray(geometry_mask(grown, block.shape, Affine.translation(*block.origin), invert=True))

"""Laying the earlier imagery on today's, and learning the range of values of each."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from cluster.stages.vectors.partitions import Partitions
from energies.arrays import Arrays, Floats, imaged
from energies.errors import InputError
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.samples import Scaling
from energies.likelihoods.segmenter import ALL_FLIPS
from energies.matching import match_images
from roadgraph.changes.ground import Date, GroundHistory
from roadgraph.labels import spread_choice
from tiler.cache import BlockCache
from tiler.grid import Tiling, Window
from tiler.pictures import Stretch, shown_bands
from tiler.registration import Registration
from tiler.scenes.scene import Scene

_BLOCK = 256
_KEPT_BLOCKS = 64
# One block in sixteen is matched, within these bounds.
_BLOCKS = (20, 1024)
_LEAST_REACH = 32
_THUMBNAIL_STEP = 8
# In deviations of the match surface: the peak of two images of different places is lower.
_CLEAR_PEAK = 5.0


@dataclass(frozen=True)
class Earlier:
    """The earlier imagery, on the working grid. It is small, and can be sent to a worker."""

    scene: Scene
    registration: Registration
    """From today's image to this one."""
    scaling: Scaling
    stretch: Stretch
    scaling_now: Scaling

    def history(self, now: Scene, image_now: BlockCache, road_width: float) -> GroundHistory:
        """Return the comparison with today's imagery, with caches that last for one task."""

        def date(image: BlockCache, scaling: Scaling, scene: Scene) -> Date:
            return Date(image, replace(NeuralLikelihood.starter(scaling, scene.roles), flips=ALL_FLIPS[:2]))

        return GroundHistory(
            date(image_now, self.scaling_now, now),
            date(BlockCache(self.scene.read_unscreened, _BLOCK, _KEPT_BLOCKS), self.scaling, self.scene),
            BlockCache(lambda block: self.scene.view(block).obscured, _BLOCK, _KEPT_BLOCKS),
            self.registration,
            road_width,
        )


def lay_on(partitions: Partitions, now: Scene, before: Scene, reach: int) -> Earlier:
    """Return the earlier imagery with its shift against today's, which is sought within `reach` pixels or more."""
    common = tuple(ours & theirs for ours in now.windows for theirs in before.windows if ours & theirs)
    tiles = Tiling(now.grid.window, _BLOCK, common).tiles()
    waiting = {tile.aligned(_BLOCK): float(tile.area) for tile in tiles if now.is_of_interest(tile)}
    wanted = int(np.clip(len(waiting) // 16, *_BLOCKS))
    found: dict[Window, Arrays] = {}
    while waiting and len(found) < wanted / 2:
        blocks = spread_choice(waiting, wanted)
        matched = partitions.each("before", _match, (now, before, max(reach, _LEAST_REACH)), blocks)
        found |= {block: each for block, each in matched.items() if each}
        waiting = {block: area for block, area in waiting.items() if block not in matched}
    if not found:
        raise InputError(f"{before.name} has no imagery where {now.name} has. Give --before imagery of the same place.")
    surfaces = {block: found[block]["surface"] for block in sorted(found)}
    total: Floats = np.sum(list(surfaces.values()), axis=0)
    if total.max() - total.mean() < _CLEAR_PEAK * total.std():
        warnings.warn(
            f"{before.name} does not match {now.name} at any shift of up to {len(total) // 2 * now.grid.resolution:g} "
            "m, so nearly all ground will seem changed. Check its position, or raise --max-offset.",
            stacklevel=2,
        )
    ours, theirs = ([found[block][date] for block in surfaces] for date in ("now", "before"))
    return Earlier(
        before,
        Registration.of(surfaces, now.windows),
        Scaling.of_images(theirs),
        Stretch.of(np.concatenate(theirs)[..., shown_bands(before)]),
        Scaling.of_images(ours),
    )


def _match(shared: tuple[Scene, Scene, int], block: Window) -> Arrays:
    now, before, reach = shared
    ours, theirs = now.read_unscreened(block), before.read_unscreened(block)
    thinned = np.s_[::_THUMBNAIL_STEP, ::_THUMBNAIL_STEP]
    if not (imaged(ours[thinned]) & imaged(theirs[thinned])).any():
        return {}
    return {"surface": match_images(ours, theirs, reach), "now": ours[thinned], "before": theirs[thinned]}

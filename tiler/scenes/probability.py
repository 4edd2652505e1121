"""Another tool's road probability raster, in place of a likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from energies.arrays import Floats
from energies.errors import InputError
from tiler.grid import Window
from tiler.scenes.scene import Scene
from tiler.scenes.source import Source, opened, preview

_CERTAIN = 1e-5


@dataclass(frozen=True)
class ProbabilityRaster:
    raster: Scene
    full_scale: float

    @classmethod
    def of(cls, path: str, scene: Scene) -> "ProbabilityRaster":
        source = Source.of(path)
        # Its zeros are not fill.
        raster = Scene(((source,),), scene.grid, find_fill=False)
        if len(source.band_names) != 1:
            raise InputError(
                f"{source.name} has {len(source.band_names)} bands. Give --probability the road band alone."
            )
        if not raster.windows[0]:
            raise InputError(f"{source.name} does not overlap {scene.name}. Give the probability raster of this scene.")
        return cls(raster, _full_scale(source))

    def log_odds(self, window: Window) -> Floats:
        return np.asarray(logit(np.clip(self.raster.read(window)[..., 0] / self.full_scale, _CERTAIN, 1 - _CERTAIN)))


def _full_scale(source: Source) -> float:
    with opened(source.path) as dataset:
        values = np.ma.masked_invalid(preview(dataset) * dataset.scales[0] + dataset.offsets[0]).compressed()
    lowest = values.min(initial=0)
    highest = values.max(initial=0)
    if lowest >= -0.01 and 0 < highest <= 1.01:
        return 1.0
    if source.dtype in ("uint8", "uint16"):
        return float(np.iinfo(source.dtype).max)
    if lowest == highest == 0:
        return 1.0
    raise InputError(
        f"{source.name} holds values from {lowest:g} to {highest:g}. Scale the probability to between 0 and 1."
    )

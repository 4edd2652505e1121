"""Another tool's road probability raster, in place of a likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from energies.arrays import Floats
from energies.errors import InputError
from tiler.grid import Window
from tiler.scenes.reading.scores import Scores
from tiler.scenes.scene import Scene
from tiler.scenes.source import Source

_CERTAIN = 1e-5
_FIX = "Give a probability between 0 and 1, a percentage, bytes from 0 to 255, or a mask of 0 and one other value."


@dataclass(frozen=True)
class ProbabilityRaster:
    raster: Scene
    full_scale: float

    @classmethod
    def of(cls, sources: Sequence[Source], scene: Scene) -> "ProbabilityRaster":
        """Return the probability in these files, of which the first wins where they overlap."""
        pieces = [Scores.of(source, "--probability") for source in sources]
        scores = Scores.pooled(pieces)
        # Its zeros are not fill.
        raster = Scene(tuple((each.source,) for each in pieces), scene.grid, find_fill=False)
        if odd := [each.source for each in pieces if each.source.dtype != scores.source.dtype]:
            raise InputError(
                f"{odd[0].name} is {odd[0].dtype}, but {scores.source.name} is {scores.source.dtype}. Give "
                "--probability files of one type and one scale."
            )
        if not any(raster.windows):
            raise InputError(
                f"{scores.source.name} does not overlap {scene.name}. Give the probability raster of this scene."
            )
        return cls(raster, _full_scale(scores))

    def log_odds(self, window: Window) -> Floats:
        return np.asarray(logit(np.clip(self.raster.read(window)[..., 0] / self.full_scale, _CERTAIN, 1 - _CERTAIN)))


def _full_scale(scores: Scores) -> float:
    """Return the value of a certain road. A guess that is too high would have every road removed."""
    name = scores.source.name
    values = scores.values
    if not len(values):
        raise InputError(f"{name} holds nothing but nodata. {_FIX}")
    if len(values) == 2 and values[0] == 0 and values[1] >= 1:
        return float(values[1])
    scale = scores.full_scale
    if scale == 1:
        return scale
    if not scores.is_graded and (scores.highest <= len(values) * 2 or {1, scale} <= set(values.tolist())):
        raise InputError(f"{name} holds the classes {', '.join(f'{value:g}' for value in values)}. {_FIX}")
    if scale and scores.highest > scale / 2:
        return scale
    if scale and scores.source.dtype in ("uint8", "uint16") and scores.is_graded:
        # The tool is nowhere sure of a road, on any scale that it may have used.
        return scale
    raise InputError(f"{name} holds values from {values[0]:g} to {scores.highest:g}. {_FIX}")

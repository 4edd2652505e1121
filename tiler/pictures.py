"""The imagery as people see it: three bands, stretched alike everywhere."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from energies.arrays import Floats
from tiler.grid import Window
from tiler.scenes.bands import visible_bands
from tiler.scenes.scene import Scene

_OVERVIEW_SIDE = 2560
_NO_IMAGERY = 228


def shown_bands(scene: Scene) -> list[int]:
    return visible_bands(scene.roles)


def overview_step(scene: Scene) -> int:
    return math.ceil(max(scene.grid.window.shape) / _OVERVIEW_SIDE)


def thumbnail(image: Floats, window: Window, scene: Scene) -> Floats:
    """The pixels of `window` that the overview shows."""
    step = overview_step(scene)
    return image[-window.top % step :: step, -window.left % step :: step][..., shown_bands(scene)]


def overview(thumbnails: Iterable[tuple[Window, Floats]], scene: Scene) -> Floats:
    step = overview_step(scene)
    picture = np.full((*(math.ceil(size / step) for size in scene.grid.window.shape), 3), np.nan, np.float32)
    for window, part in thumbnails:
        top = math.ceil(window.top / step)
        left = math.ceil(window.left / step)
        picture[top : top + part.shape[0], left : left + part.shape[1]] = part
    return picture


@dataclass(frozen=True)
class Stretch:
    low: Floats
    high: Floats

    @classmethod
    def of(cls, picture: Floats) -> "Stretch":
        pixels = picture.reshape(-1, 3)[::17]
        pixels = pixels[~np.isnan(pixels[:, 0])]
        low, high = np.percentile(pixels, [0.5, 99.5], axis=0).astype(np.float32) if len(pixels) else np.zeros((2, 3))
        return cls(low, np.where(high > low, high, low + 1))

    def __call__(self, picture: Floats) -> np.ndarray:
        shown = np.empty(picture.shape, np.uint8)
        for band in range(3):
            scaled = np.clip((picture[..., band] - self.low[band]) / (self.high[band] - self.low[band]), 0, 1)
            shown[..., band] = np.nan_to_num(255 * scaled**0.8, nan=_NO_IMAGERY)
        return shown

"""The method, applied to one window of the mosaic."""

import math
from dataclasses import dataclass

import numpy as np

from cluster.stages.probability import UNSEEN_LOG_ODDS, read_log_odds
from energies.arrays import Arrays, Bools, Floats
from energies.methods.base import Evidence, ImageMethod, Method
from roadgraph.context import Context, ContextByWindow
from roadgraph.lines import Roads, painted
from tiler.grid import Window
from tiler.mosaic import Mosaic
from tiler.scenes.scene import Scene

# Few distinct values compress well, and hide a last-bit difference between machines.
_LEVELS_PER_UNIT = 64


def layers_of(method: Method) -> dict[str, str]:
    """Return the name and type of each layer that the method writes to the mosaic."""
    return {"phase": "float32", "mask": "uint8"} | dict.fromkeys(method.layers, "float32")


@dataclass(frozen=True)
class Solver:
    """A method with all that it reads. It can be sent to a worker."""

    method: Method
    mosaic: Mosaic
    scene: Scene
    seed: int
    fitted: Arrays
    context: ContextByWindow
    """Where the image shows it."""

    def roads_near(self, roads: Roads, window: Window) -> np.ndarray:
        """Return the lines of `roads` whose paving may reach into `window`."""
        return roads.near(window.grown(math.ceil(self.method.widths[0])))

    def mask(self, window: Window, lines: np.ndarray) -> Bools:
        """Return the road pixels of `window`, solved with no halo. `lines` are the old roads, in the image's pixels."""
        return self.layers(window, lines)["mask"]

    def layers(self, window: Window, lines: np.ndarray) -> Arrays:
        """Return each of `layers_of` the method in `window`. Where there is no imagery, floats are NaN."""
        log_odds = read_log_odds(self.mosaic, window)
        reads_image = isinstance(self.method, ImageMethod) and not np.isnan(log_odds).all()
        image = self.scene.read(window) if reads_image else None
        known = self.context.near(window.grown(math.ceil(self.method.widths[0])))
        return solved(self.method, log_odds, window, lines, known, self.seed, image, self.fitted)


def solved(
    method: Method,
    log_odds: Floats,
    window: Window,
    lines: np.ndarray,
    known: Context,
    seed: int = 0,
    image: Floats | None = None,
    fitted: Arrays | None = None,
) -> Arrays:
    """Return the method's layers for the `log_odds` of a window, which it overwrites where they are NaN."""
    unseen = np.isnan(log_odds)
    if unseen.all():
        return dict.fromkeys(layers_of(method), log_odds) | {"mask": ~unseen}
    log_odds[unseen] = UNSEEN_LOG_ODDS
    mapped = (painted(lines, window, method.widths[0] / 2) & ~unseen).astype(np.float32)
    barred = known.barred(window, method.widths[0]).astype(np.float32) if len(known.shapes) else None
    region = method(Evidence(log_odds, mapped, (window.top, window.left), seed, image, fitted or {}, barred))
    fields = {"phase": region.phase, **region.layers}
    return {name: _rounded(field, unseen) for name, field in fields.items()} | {"mask": region.mask & ~unseen}


def _rounded(field: Floats, unseen: Bools) -> Floats:
    levels = np.multiply(field, _LEVELS_PER_UNIT, dtype=np.float32)
    np.rint(levels, out=levels)
    levels /= _LEVELS_PER_UNIT
    levels[unseen] = np.nan
    return levels

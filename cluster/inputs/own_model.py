"""A user's segmentation model in place of a likelihood: what it is fed, where, and how its output is read.

It always sees the same patches of the ground, whatever the tiles. So even a model that looks farther than its halo
gives one result.
"""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from distributed.protocol import pickle
from scipy.special import logit, logsumexp

from cluster.inputs.segmenters import Loaded, first_line
from cluster.settings import SegmenterSettings
from energies.arrays import Floats, imaged
from energies.errors import InputError
from energies.likelihoods.segmenter import ALL_FLIPS, enlarged, mirrored_mean
from tiler.grid import Window
from tiler.scenes.bands import roles_of, visible_bands
from tiler.scenes.reading.resampling import resampled
from tiler.scenes.scene import Scene

_CORE = 512
_HALO = 64
# Most models halve their image up to five times.
_SIDE_STEP = 32
_CERTAIN = 1e-5
# The log-odds of a model that gives only each pixel's class.
_OF_A_CLASS = 4.0
# The finest that a model may ask for, as a share of the working grid's pixel.
_FINEST = 1 / 16


@dataclass(frozen=True)
class Levelling:
    """Puts a model's log-odds on the usual scale: straight on either side of the level at which it is in doubt."""

    doubt: float = 0.0
    gain_above: float = 1.0
    gain_below: float = 1.0

    @classmethod
    def of(cls, road: float, ground: float) -> "Levelling":
        """Return the least correction for a model that gives these log-odds to a typical road and to the ground."""
        if not (span := road - ground) > 0:
            return cls()
        doubt = float(np.clip(0, ground + 0.4 * span, ground + 0.75 * span))
        above, below = road - doubt, doubt - ground
        gains = np.clip(above, 3, 8) / above, np.clip(below, 4, 10) / below
        return cls(round(doubt, 4), *(float(f"{gain:.3g}") for gain in gains))

    def __call__(self, log_odds: Floats) -> Floats:
        excess = log_odds - np.float32(self.doubt)
        return np.asarray(excess * np.where(excess > 0, self.gain_above, self.gain_below), np.float32)


@dataclass(frozen=True)
class OwnModel:
    loaded: Loaded
    settings: SegmenterSettings
    """With `scale`, `size` and `halo` filled in."""
    scene: Scene
    """On the grid of the model's resolution."""
    zoom: float
    """Its pixels to one of the working grid."""
    bands: tuple[int, ...]
    passes: int
    levelling: Levelling = Levelling()
    digest: str = ""
    """Tells it from another model."""

    @classmethod
    def of(cls, model: object, table: Mapping[str, Any], scene: Scene, passes: int) -> "OwnModel":
        """Return the model made ready for the scene, once it has been tried. Raise `InputError` if it does not fit."""
        loaded = Loaded.of(model)
        settings = _completed(SegmenterSettings.of(table), loaded, scene)
        grid = scene.grid
        zoom = grid.resolution / (settings.resolution or grid.resolution)
        if not _FINEST <= zoom <= 1 / _FINEST:
            raise InputError(
                f"segmenter.resolution is {settings.resolution:g} m, too far from the {grid.resolution:g} m of the "
                "working grid. Give it in metres a pixel."
            )
        seen = replace(scene, masks=(), aoi=None)
        if zoom != 1:
            height, width = (math.ceil(size * zoom) for size in grid.window.shape)
            own_grid = replace(grid, resolution=grid.resolution / zoom, height=height, width=width)
            seen = replace(seen, grid=own_grid, clouds=None)
        own = cls(loaded, settings, seen, zoom, _chosen_bands(settings, loaded, scene), passes)
        return replace(own, digest=own._tried())

    @property
    def halo(self) -> int:
        """In the model's pixels."""
        return int(self.settings.halo or 0)

    @property
    def core(self) -> int:
        """The side of the part of a patch that is kept."""
        return int(self.settings.size or 0) - 2 * self.halo

    def description(self) -> dict[str, object]:
        """Return its entry in `run.json`."""
        about = {"name": self.loaded.name, "likelihood": "segmenter", "levelling": asdict(self.levelling)}
        return about | {"segmenter": self.settings.as_table()}

    def log_odds(self, window: Window) -> Floats:
        """Return the log-odds of road in a window of the working grid. They mean nothing where there is no imagery."""
        if self.zoom == 1:
            return self.levelling(self._on_own_grid(window))
        reach = max(1.0, self.zoom)
        outer = Window.around(*np.multiply(window.box.bounds, self.zoom)).grown(math.ceil(reach))
        y, x = (np.mgrid[window.slices] + 0.5) * self.zoom
        own = self._on_own_grid(outer)[None]
        return self.levelling(resampled(own, x - outer.left, y - outer.top, reach, reach)[0])

    def _on_own_grid(self, window: Window) -> Floats:
        log_odds = np.full(window.shape, np.nan, np.float32)
        for core in (window & self.scene.grid.window).blocks(self.core):
            patch = core.grown(self.halo)
            image = self.scene.read_unscreened(patch, keep=self.zoom == 1)
            if imaged(image[core.within(patch)]).any():
                [found] = mirrored_mean(self._road_logits, self._prepared(image), ALL_FLIPS[: self.passes])
                part = core & window
                log_odds[part.within(window)] = enlarged(found, patch.shape)[part.within(patch)]
        return log_odds

    def _prepared(self, image: Floats) -> Floats:
        settings = self.settings
        scaled = (image[..., self.bands] / np.float32(settings.scale) - settings.mean) / settings.std
        return np.nan_to_num(scaled.astype(np.float32)).transpose(2, 0, 1)

    def _output(self, images: Floats) -> np.ndarray:
        """Return (class, row, column) for one image."""
        name = self.loaded.name
        try:
            output = np.asarray(self.loaded.segmenter(images))
        except MemoryError:
            raise
        except Exception as error:
            raise InputError(
                f"{name} fails on float32 images of the shape {images.shape}: {first_line(error)}. Set `bands`, `size` "
                "or `halo` in [segmenter] to what it takes."
            ) from error
        output = output[:, None] if output.ndim == 3 else output
        side = images.shape[-1]
        is_square = output.ndim == 4 and len(output) == 1 and output.shape[2] == output.shape[3] > 1
        if not is_square or side % output.shape[3] or output.dtype.kind not in "fiub":
            raise InputError(
                f"{name} returns {output.dtype} of the shape {output.shape} for an image of {side} pixels. It must "
                "return N×classes×H×W, of the image's size or a whole fraction of it."
            )
        if not np.isfinite(output).all():
            raise InputError(f"{name} returns NaN or infinity. Check `scale`, `mean` and `std` in [segmenter].")
        return output[0]

    def _road_logits(self, images: Floats) -> Floats:
        output = self._output(images)
        chosen = self.settings.road_class
        if output.dtype.kind != "f" and len(output) == 1:
            is_road = output != 0 if chosen is None else output == chosen
            return np.where(is_road, _OF_A_CLASS, -_OF_A_CLASS)[None]
        if (chosen is None and len(output) > 2) or (chosen or 0) >= len(output):
            raise InputError(
                f"{self.loaded.name} returns {len(output)} class(es). Set `class` in [segmenter] to the number of the "
                f"roads' class, from 0 to {len(output) - 1}."
            )
        chosen = len(output) - 1 if chosen is None else chosen
        output = output.astype(np.float32)
        road = output[chosen]
        if self.settings.activation in ("sigmoid", "softmax"):
            road = logit(np.clip(road, _CERTAIN, 1 - _CERTAIN))
        elif len(output) > 1:
            road = road - logsumexp(np.delete(output, chosen, axis=0), axis=0)
        return np.asarray(road[None, None])

    def _tried(self) -> str:
        """Run it once on a test card that spans the values of imagery, and return its digest."""
        name = self.loaded.name
        try:
            pickle.dumps(self.loaded.segmenter)
        except Exception as error:
            raise InputError(f"{name} cannot be sent to the workers: {first_line(error)}. Make it picklable.") from None
        side = int(self.settings.size or 0)
        rng = np.random.default_rng(0)
        card = rng.random((side // 8 + 1, side // 8 + 1, len(self.scene.band_names))).repeat(8, 0).repeat(8, 1)
        brightest = 255 if self.loaded.takes_bytes else self.settings.scale or 1
        images = np.ascontiguousarray(self._prepared(card[:side, :side] * brightest)[None])
        output = self._output(images)
        self._road_logits(images)
        is_chances = bool(output.min() >= 0 and output.max() <= 1)
        nears_a_bound = output.min() < 0.02 or output.max() > 0.98 or np.ptp(output.astype(float)) > 0.5
        if output.dtype.kind == "f" and self.settings.activation is None and is_chances and nears_a_bound:
            raise InputError(
                f"{name} returns values from 0 to 1, which look like probabilities and not like logits. Set "
                '`activation` in [segmenter] to the one that it ends in: "sigmoid" or "softmax", or else "none".'
            )
        if self.settings.activation in ("sigmoid", "softmax") and output.dtype.kind == "f" and not is_chances:
            raise InputError(
                f"{name} returns values from {output.min():.3g} to {output.max():.3g}, so it does not end in a "
                f"{self.settings.activation}. Leave `activation` out of [segmenter]: logits need none."
            )
        # An object has no file, and is known by what it makes of the card.
        return self.loaded.digest or hashlib.sha256(output.astype(np.float16).tobytes()).hexdigest()


def _completed(settings: SegmenterSettings, loaded: Loaded, scene: Scene) -> SegmenterSettings:
    if loaded.size and settings.size not in (None, loaded.size):
        raise InputError(f"segmenter.size is {settings.size}, but {loaded.name} takes {loaded.size}. Leave it out.")
    size = settings.size or loaded.size
    halo = settings.halo if settings.halo is not None else size // 8 if size else _HALO
    size = size or _CORE + 2 * halo + -2 * halo % _SIDE_STEP
    if 2 * halo >= size:
        raise InputError(f"segmenter.halo is {halo}, which leaves nothing of an image of {size} pixels. Lower it.")
    is_8_bit = scene.sources[0].dtype == "uint8" and not loaded.takes_bytes
    return replace(settings, size=size, halo=halo, scale=settings.scale or (255.0 if is_8_bit else 1.0))


def _chosen_bands(settings: SegmenterSettings, loaded: Loaded, scene: Scene) -> tuple[int, ...]:
    """Return the scene's bands that the model is given, counted from 0."""
    count = len(scene.band_names)
    listed = f"{scene.name} has {count} band(s) ({', '.join(scene.band_names)})"
    chosen = []
    for band in settings.bands:
        role = roles_of([band])[0] if isinstance(band, str) else None
        if role not in scene.roles and not (isinstance(band, int) and 1 <= band <= count):
            raise InputError(f"segmenter.bands names {band!r}, but {listed}. Give roles, or numbers from 1.")
        chosen.append(band - 1 if isinstance(band, int) else scene.roles.index(str(role)))
    if not chosen:
        takes_colours = loaded.bands == 3 and count > 3 and {"red", "green", "blue"} <= set(scene.roles)
        chosen = visible_bands(scene.roles) if takes_colours else list(range(count))
    if loaded.bands not in (None, len(chosen)):
        raise InputError(
            f"{loaded.name} takes {loaded.bands} band(s), but {listed}. Say which it gets with `bands` in [segmenter]. "
            "One may be named several times."
        )
    for key, values in (("mean", settings.mean), ("std", settings.std)):
        if len(values) not in (1, len(chosen)):
            raise InputError(f"segmenter.{key} has {len(values)} numbers for {len(chosen)} band(s). Give one for each.")
    return tuple(chosen)

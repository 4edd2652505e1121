"""Lines and ribbon snakes. They need no labels, and take no notice of the likelihood."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import ndimage

from energies.appearance.colours import Colours
from energies.arrays import Arrays, Bools, Floats, imaged
from energies.errors import InputError
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample
from energies.methods.base import Evidence, ImageMethod, Region
from energies.snakes import salient, steger, ziplock
from energies.snakes.ribbons import Edges

# In road widths.
_SCALES = (1.1, 2.0)
_ACCEPTED = (0.6, 2.4)
_WINDOW = 3.0


@dataclass(frozen=True)
class Snakes(ImageMethod):
    bytes_per_pixel: ClassVar[int] = 20
    seconds_per_megapixel: ClassVar[float] = 4.0

    polarity: int = 0
    """1 for bright roads, −1 for dark ones, 0 for both."""
    line_contrast: float = 6.0
    """The least of a line, in units of lightness from 0 to 100."""
    colour_weight: float = 3.0
    """What a unit of Lab's b counts in units of lightness."""
    turn: float = 0.1
    width_deviation: float = 0.08
    """The most of a salient road's half width. It and the rest are in road widths."""
    gap_deviation: float = 0.12
    shortest: float = 5.0
    longest_gap: float = 8.0

    def __post_init__(self) -> None:
        if self.polarity not in (-1, 0, 1) or min(self.line_contrast, self.width_deviation, self.gap_deviation) <= 0:
            raise InputError("polarity must be -1, 0 or 1, and line_contrast and the two deviations positive.")
        if not (0 <= self.longest_gap <= 30 and 0 <= self.shortest <= 30):
            raise InputError("longest_gap and shortest must be from 0 to 30.")

    @property
    def halo(self) -> int:
        return salient.CELL + math.ceil(self.widths[-1] * (self.longest_gap + max(self.shortest, _WINDOW)))

    def fit(self, samples: Sequence[Sample], log_odds: Sequence[Floats], fit_settings: FitSettings) -> Arrays:
        return asdict(Colours.of([sample.image for sample in samples], fit_settings.roles))

    def __call__(self, evidence: Evidence) -> Region:
        assert evidence.image is not None
        found = self.ribbons(evidence.image, Colours(**evidence.fitted), evidence.origin)
        mask = painted(found, evidence.log_odds.shape)
        return Region(np.where(mask, np.float32(1), np.float32(-1)), mask)

    def ribbons(self, image: Floats, colours: Colours, origin: tuple[int, int]) -> list[Floats]:
        """The verified ones, as rows of (row, column, half width)."""
        lightness, _, yellowness = np.moveaxis(colours.lab(image), -1, 0)
        rasters = [sign * lightness for sign in ([self.polarity] if self.polarity else [1, -1])]
        # Paving that is no lighter or darker than its verges is still less yellow than plants and soil.
        rasters += [-self.colour_weight * yellowness] if self.colour_weight else []
        return [ribbon for raster in rasters for ribbon in self.bright_ribbons(raster, imaged(image), origin)]

    def bright_ribbons(self, raster: Floats, seen: Bools, origin: tuple[int, int]) -> list[Floats]:
        edges = Edges.of(raster, max(self._unit / 7, 0.7))
        found = []
        # The edge of the imagery is as straight as any road's.
        inland = ndimage.minimum_filter(seen, 2 * round(self._unit) + 1)
        for width in sorted({scale * each for scale in _SCALES for each in self.widths}):
            lines = steger.lines_in(raster, steger.scale_for(width), self.line_contrast, self._shortest)
            ribbons = (salient.fitted(line, edges, origin) for line in lines if inland[*line.pixels.T].mean() > 0.5)
            stretches = (each for ribbon in ribbons for each in self._salience.stretches(ribbon))
            roads = [each for each in stretches if len(each) >= self._shortest]
            found += roads + ziplock.links(roads, edges, self.longest_gap * self._unit, self.gap_deviation * self._unit)
        return found

    @property
    def _unit(self) -> float:
        return self.widths[0]

    @property
    def _shortest(self) -> int:
        return max(round(self.shortest * self._unit), self._salience.window)

    @cached_property
    def _salience(self) -> salient.Salience:
        window = max(round(_WINDOW * self._unit), 16)
        deviation = self.width_deviation * self._unit
        return salient.Salience(window, deviation, self.turn, _ACCEPTED[0] * self._unit, _ACCEPTED[1] * self.widths[-1])


def painted(ribbons: Sequence[Floats], shape: tuple[int, ...]) -> Bools:
    """A disc at every vertex."""
    mask = np.zeros(shape, bool)
    vertices = np.concatenate([np.empty((0, 3)), *ribbons])
    nearest = np.round(vertices[:, :2]).astype(int)
    reach = math.ceil(vertices[:, 2].max(initial=0))
    for step in np.ndindex(2 * reach + 1, 2 * reach + 1):
        pixels = nearest + step - reach
        inside = (np.hypot(*(pixels - vertices[:, :2]).T) <= vertices[:, 2]) & ((pixels >= 0) & (pixels < shape)).all(
            axis=1
        )
        mask[*pixels[inside].T] = True
    return mask

"""A window of a scene: what the imagery shows, and where that is not the ground."""

from dataclasses import dataclass

import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from energies.arrays import Bools, Floats


@dataclass(frozen=True)
class View:
    image: Floats
    """(row, column, band) as people see it, clouds included. NaN where there is no imagery."""
    obscured: Bools
    """(row, column): there is imagery, but a cloud, haze, a shadow or a mask makes it unusable."""
    transform: Affine
    """From the window's pixels to the working CRS."""

    @property
    def usable(self) -> Floats:
        """The image with NaN where it is obscured. It is `image` itself where nothing is."""
        if not self.obscured.any():
            return self.image
        return np.where(self.obscured[..., None], np.float32(np.nan), self.image)

    @property
    def areas(self) -> list[shapely.Polygon]:
        """The obscured ground in the working CRS. Those of neighbouring windows meet exactly along their edge."""
        if not self.obscured.any():
            return []
        outlines = shapes(self.obscured.astype(np.uint8), self.obscured, transform=self.transform)
        return [shapely.geometry.shape(outline) for outline, _ in outlines]

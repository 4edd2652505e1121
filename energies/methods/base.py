"""What the tiling needs to know of a method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

from energies.arrays import Arrays, Bools, Floats
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample


@dataclass(frozen=True)
class Evidence:
    """One tile with its halo."""

    log_odds: Floats
    """Finite everywhere: mildly negative where there is no imagery."""
    mapped: Floats
    """The old map's roads, from 0 to 1."""
    origin: tuple[int, int] = (0, 0)
    """The scene's row and column of the first pixel. Lattices and random numbers go by these, never by the tile."""
    seed: int = 0
    image: Floats | None = None
    """For an `ImageMethod`, as is `fitted`."""
    fitted: Arrays = field(default_factory=dict)
    barred: Floats | None = None
    """From 0 to 1, where the map has a path, a railway, a building or water."""


@dataclass(frozen=True)
class Region:
    phase: Floats
    """About 1 on roads and −1 off them."""
    mask: Bools
    layers: Arrays = field(default_factory=dict)


@dataclass(frozen=True)
class Method(ABC):
    """Its fields after `widths`, which are in pixels, are its tuning."""

    layers: ClassVar[tuple[str, ...]] = ()
    """What else it stores in the mosaic."""
    outlined: ClassVar[bool] = False
    """Whether its region is also written as polygons."""
    detail: ClassVar[int | None] = None
    """Pixels across a road that it would like, if the imagery has them."""
    bytes_per_pixel: ClassVar[int] = 0
    """What it needs beyond the likelihood's working memory."""
    seconds_per_megapixel: ClassVar[float] = 0.0

    widths: tuple[float, ...]

    @property
    @abstractmethod
    def halo(self) -> int:
        """The context, in pixels, that a first solve is given. Seams are reconciled where it was not enough."""

    @abstractmethod
    def __call__(self, evidence: Evidence) -> Region: ...


class ImageMethod(Method):
    """One that reads the image as well as the log-odds."""

    sample_blocks: ClassVar[int] = 9

    @abstractmethod
    def fit(self, samples: Sequence[Sample], log_odds: Sequence[Floats], fit_settings: FitSettings) -> Arrays:
        """What all tiles must have in common, such as a scale of colours. It is learned once in a run."""

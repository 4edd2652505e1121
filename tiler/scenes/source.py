"""One raster file or service: where its pixels lie, and what its bands are."""

import hashlib
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import shapely
from affine import Affine
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from energies.arrays import Bools, Floats
from energies.errors import InputError
from tiler.crs import LONGITUDE_LATITUDE, ground_length, moved
from tiler.files import Files
from tiler.grid import Window
from tiler.locations import is_remote
from tiler.scenes.bands import COLOURS
from tiler.scenes.reading.access import Access, Reader, as_stored, can_ask, stamps_behind
from tiler.scenes.reading.decoding import Decoding, preview
from tiler.scenes.reading.rpc import Orthorectified

__all__ = ["COARSEST", "RASTER_SUFFIXES", "Source", "opened", "preview"]

RASTER_SUFFIXES = {".tif", ".tiff", ".jp2", ".jpg", ".jpeg", ".png", ".img", ".vrt"}
# An overview that is this much coarser than the working grid still loses nothing that matters.
COARSEST = 1.15


@dataclass(frozen=True)
class Source:
    access: Access
    crs: str
    transform: Affine
    extent: Window
    """The pixels that are used: all of a file, or of the part of a service that covers the area of interest."""
    band_names: tuple[str, ...]
    dtype: str
    decoding: Decoding
    overviews: tuple[int, ...] = ()
    """How many pixels wide a pixel of each overview is."""
    acquisition: str | None = None
    """The catalogue's item that the file belongs to."""
    masks: tuple["Source", ...] = ()
    """Rasters that say where this one is unusable."""
    has_unused_rpcs: bool = False
    opening: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False, repr=False)
    """Names the pixels that a process keeps of it. A file that is opened again may have been replaced."""

    @classmethod
    def of(cls, path: str, crs: str | None = None, dem: str | None = None, named_bands: int = 0) -> "Source":
        """Read a file's metadata.

        `crs` stands in for a CRS that the file lacks, and `dem` places a file with RPCs. Bands up to `named_bands`
        are imagery even if they are tagged as alpha.
        """
        if can_ask(path):
            Files(path).require_reachable()
        access = Access(path)
        with access.reader() as reader:
            if not (dem and reader.do(lambda dataset: as_stored(dataset).rpcs)):
                return reader.do(lambda dataset: cls.of_dataset(access, dataset, crs, named_bands))
            access = Access(path, reader.do(lambda dataset: Orthorectified.of(path, as_stored(dataset), dem)))
        with access.reader() as reader:
            return reader.do(lambda dataset: cls.of_dataset(access, dataset, None, named_bands))

    @classmethod
    def of_dataset(cls, access: Access, dataset: DatasetReader, crs: str | None, named_bands: int = 0) -> "Source":
        _require_georeference(access.name, dataset, crs)
        decoding = Decoding.of(dataset, named_bands)
        is_plain = not access.description and not isinstance(dataset, WarpedVRT)
        source = cls(
            replace(access, has_sidecars=not is_plain or dataset.driver != "GTiff" or len(dataset.files) > 1),
            dataset.crs.to_wkt() if dataset.crs else str(crs),
            dataset.transform,
            Window(0, 0, dataset.height, dataset.width),
            COLOURS[:3] if decoding.palette else tuple(_band_name(dataset, index) for index in decoding.indexes),
            dataset.dtypes[0],
            decoding,
            () if isinstance(dataset, WarpedVRT) else tuple(dataset.overviews(1)),
            has_unused_rpcs=not access.description and bool(as_stored(dataset).rpcs),
        )
        source._require_place_on_earth()
        return source

    @property
    def path(self) -> str:
        """It may hold a key or a signature. Show `name` instead."""
        return self.access.path

    @property
    def name(self) -> str:
        return self.access.name

    @property
    def centre(self) -> Floats:
        return self.to_world(shapely.get_coordinates(self.extent.box.centroid))[0]

    @cached_property
    def pixel_metres(self) -> tuple[float, float]:
        """The ground size of the central pixel, along a row and along a column."""
        a, b, _, d, e, _ = self.transform[:6]
        along_row, along_column = (
            ground_length(self.centre, self.centre + step, self.crs) for step in ([a, d], [b, e])
        )
        return along_row, along_column

    def to_world(self, pixels: Floats) -> Floats:
        matrix = np.reshape(self.transform[:6], (2, 3))
        return np.asarray(pixels @ matrix[:, :2].T + matrix[:, 2])

    def to_pixels(self, world: Floats) -> Floats:
        matrix = np.reshape(self.transform[:6], (2, 3))
        return np.asarray(np.linalg.solve(matrix[:, :2], (world - matrix[:, 2]).T).T)

    def footprint(self, crs: str) -> shapely.Polygon:
        outline = shapely.segmentize(self.extent.box, max(self.extent.shape) / 16)
        return shapely.transform(outline, lambda pixels: moved(self.to_world(pixels), self.crs, crs))

    def with_bands(self, chosen: Sequence[int]) -> "Source":
        """Return the source of some bands, counted from 0, in that order."""
        names = tuple(self.band_names[band] for band in chosen)
        return replace(self, band_names=names, decoding=self.decoding.of_bands(chosen))

    def coarsened(self, resolution: float) -> "Source":
        """Return the coarsest overview that is fine enough for pixels of `resolution` metres, or else itself.

        An overview of an odd size is not exactly a half, so this is right to a pixel until it is `measured`.
        """
        if not (fine := [each for each in self.overviews if each * max(self.pixel_metres) <= COARSEST * resolution]):
            return self
        factor = max(fine)
        return replace(
            self,
            access=replace(self.access, overview=self.overviews.index(factor)),
            transform=self.transform @ Affine.scale(factor),
            extent=Window.around(*np.divide(self.extent.box.bounds, factor)),
            overviews=(),
        )

    def measured(self, reader: Reader) -> "Source":
        """Return an overview with the exact size and transform that the open file gives it."""
        if self.access.overview is None:
            return self
        transform, shape = reader.do(lambda dataset: (dataset.transform, dataset.shape))
        return replace(self, transform=transform, extent=Window(0, 0, *shape))

    def read(self, reader: Reader, window: Window) -> tuple[Floats, Bools]:
        """Return (band, row, column) with NaN where there is no data, and which pixels look like untagged fill."""
        return reader.do(lambda dataset: self.decoding.read(dataset, window), window)

    def require_readable(self) -> None:
        """Raise an `InputError` unless this machine can read it."""
        with self.access.reader() as reader:
            self.read(reader, self._middle(1))

    def stamp(self) -> list[object]:
        """Return the size and time of each file behind it. A remote one is known by pixels from its middle."""
        description = self.access.description
        others = [mask.stamp() for mask in self.masks]
        terrain = description.stamp() if isinstance(description, Orthorectified) else None
        if is_remote(self.path):
            with self.access.reader() as reader:
                middle = hashlib.sha256(self.read(reader, self._middle(128))[0].tobytes()).hexdigest()
            files: list[object] = [self.name, list(self.extent.shape), middle]
        else:
            files = stamps_behind(self.path)
        # An .aux.xml may hold these, and is not stamped, as a GIS writes its statistics there.
        described = repr((self.decoding, self.crs, self.transform[:6]))
        return [files, hashlib.sha256(described.encode()).hexdigest(), terrain, others]

    def _middle(self, radius: int) -> Window:
        row = (self.extent.top + self.extent.bottom) // 2
        column = (self.extent.left + self.extent.right) // 2
        return Window(row, column, row, column).grown(radius) & self.extent

    def _require_place_on_earth(self) -> None:
        longitude, latitude = moved(self.centre[None], self.crs, LONGITUDE_LATITUDE)[0]
        if not (abs(longitude) <= 360 and abs(latitude) <= 90):
            raise InputError(
                f"{self.name} is centred on ({self.centre[0]:g}, {self.centre[1]:g}), which is not on Earth in its "
                "CRS. Its axes may be swapped or its CRS wrong: correct them with gdal_edit."
            )


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """Open a file, with ground control points turned into an ordinary transform."""
    with Access(path).reader() as reader:
        yield reader.do(lambda dataset: dataset)


def _band_name(dataset: DatasetReader, index: int) -> str:
    colour = dataset.colorinterp[index - 1]
    if colour == ColorInterp.alpha and dataset.count > 1:
        # It was found to be imagery, and four-band aerial cameras add the near infrared.
        return dataset.descriptions[index - 1] or ("nir" if index == 4 else f"band{index}")
    return str(dataset.descriptions[index - 1] or colour.name)


def _require_georeference(name: str, dataset: DatasetReader, crs: str | None) -> None:
    if not dataset.count:
        raise InputError(f"{name} holds no bands of its own. Extract the imagery from it with gdal_translate.")
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{name} holds complex numbers. Give their amplitude instead.")
    if dataset.transform.is_identity and dataset.rpcs:
        raise InputError(
            f"{name} is not orthorectified: it has RPCs, which need the height of the ground. Give --dem an elevation "
            f"raster, or one height above the ellipsoid for flat ground, as in --dem {dataset.rpcs.height_off:.0f}."
        )
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(
            f"{name} has no CRS or position on the ground. Georeference it, or put its world file beside it."
        )
    if not (dataset.crs or crs):
        raise InputError(f"{name} has no CRS. Name it with --crs, for example --crs EPSG:32631.")
    if dataset.crs and not (dataset.crs.is_projected or dataset.crs.is_geographic):
        raise InputError(f"{name} has a local CRS with no place on Earth. Assign the real one with gdal_edit -a_srs.")

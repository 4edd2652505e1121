"""One raster file: what its metadata say, and its pixels."""

import hashlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.vrt import WarpedVRT

from energies.arrays import Bools, Floats
from energies.errors import InputError
from tiler import gdal
from tiler.crs import LONGITUDE_LATITUDE, ground_length, moved
from tiler.grid import Window
from tiler.locations import is_remote, redacted

_PREVIEW = 1024
# Lossy compression leaves fill a little short of pure black or white.
_BYTE_TOLERANCE = 2


@dataclass(frozen=True)
class Source:
    path: str = field(repr=False)
    """Out of the repr, which a worker logs when a task fails: a URL may be signed."""
    crs: str
    transform: Affine
    extent: Window
    band_names: tuple[str, ...]
    dtype: str

    @classmethod
    def of(cls, path: str, crs: str | None = None) -> "Source":
        """`crs` stands in for a CRS that the file lacks."""
        with opened(path) as dataset:
            _require_georeference(path, dataset, crs)
            indexes = _imagery_bands(dataset)
            names = tuple((dataset.descriptions[i - 1] or dataset.colorinterp[i - 1].name) for i in indexes)
            source = cls(
                path,
                dataset.crs.to_wkt() if dataset.crs else str(crs),
                dataset.transform,
                Window(0, 0, dataset.height, dataset.width),
                ("red", "green", "blue") if _has_palette(dataset) else names,
                dataset.dtypes[0],
            )
        source._require_place_on_earth()
        return source

    @property
    def name(self) -> str:
        return redacted(self.path)

    @property
    def centre(self) -> Floats:
        return self.to_world(np.array([[self.extent.right / 2, self.extent.bottom / 2]]))[0]

    @property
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

    def read(self, dataset: DatasetReader, window: Window) -> tuple[Floats, Bools]:
        """(band, row, column) with NaN where the file marks no data, and which pixels are pure black or white."""
        indexes = _imagery_bands(dataset)
        span = ((window.top, window.bottom), (window.left, window.right))
        try:
            raw = dataset.read(indexes, window=span)
            unmasked = all(dataset.mask_flag_enums[i - 1] == [MaskFlags.all_valid] for i in indexes)
            missing = (
                np.zeros(window.shape, bool) if unmasked else ~dataset.read_masks(indexes, window=span).any(axis=0)
            )
            if ColorInterp.alpha in dataset.colorinterp and dataset.count > 1:
                missing |= dataset.read(dataset.colorinterp.index(ColorInterp.alpha) + 1, window=span) == 0
        except RasterioError as error:
            raise InputError(
                f"{self.name} cannot be read at {window}: {redacted(str(error.__cause__ or error))} "
                "The file is truncated, damaged or out of reach. Restore it and run the same command again."
            ) from None
        if _has_palette(dataset):
            colours = dataset.colormap(1)
            raw = np.array([colours[entry][:3] for entry in range(len(colours))], np.uint8).T[:, raw[0]]
            values = raw.astype(np.float32)
        else:
            scales, offsets = (
                np.array([[[each[i - 1]]] for i in indexes], np.float32) for each in (dataset.scales, dataset.offsets)
            )
            values = raw.astype(np.float32) * scales + offsets
        values[:, missing | ~np.isfinite(values).all(axis=0)] = np.nan
        # Where a float file names its nodata, its zeros are measurements.
        measured = raw.dtype.kind == "f" and dataset.nodata is not None
        return values, np.zeros(window.shape, bool) if measured else _black_or_white(raw)

    def stamp(self) -> list[object]:
        """Return the size and time of each file behind it. A remote one is known by pixels from its middle."""
        with opened(self.path) as dataset:
            if is_remote(self.path):
                row, column = (size // 2 for size in self.extent.shape)
                middle = self.read(dataset, Window(row, column, row, column).grown(128) & self.extent)[0]
                return [self.name, list(self.extent.shape), hashlib.sha256(middle.tobytes()).hexdigest()]
            files = [Path(name) for name in dataset.files or [self.path] if not name.endswith(".aux.xml")]
        return [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files if file.exists()]

    def _require_place_on_earth(self) -> None:
        longitude, latitude = moved(self.centre[None], self.crs, LONGITUDE_LATITUDE)[0]
        if not (abs(longitude) <= 360 and abs(latitude) <= 90):
            raise InputError(
                f"{self.name} is centred on ({self.centre[0]:g}, {self.centre[1]:g}), which is not on Earth in its "
                "CRS. Its axes may be swapped or its CRS wrong: correct them with gdal_edit."
            )


@contextmanager
def opened(path: str) -> Iterator[DatasetReader]:
    """The dataset, with ground control points turned into an ordinary transform."""
    if not is_remote(path) and not Path(path).exists():
        raise InputError(f"{path} does not exist. Check the path.")
    with rasterio.Env(**gdal.CACHE, **gdal.network_options()):
        try:
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                dataset = rasterio.open(path)
        except RasterioError as error:
            raise InputError(
                f"{redacted(path)} cannot be opened as a raster: {redacted(str(error)).rstrip('.')}. "
                "Give a whole, readable GeoTIFF or another raster that GDAL opens."
            ) from None
        with dataset:
            if dataset.transform.is_identity and dataset.gcps[0]:
                masked = dataset.nodata is not None or ColorInterp.alpha in dataset.colorinterp
                with WarpedVRT(dataset, src_crs=dataset.gcps[1], add_alpha=not masked, tolerance=1e-9) as rectified:
                    yield rectified
            else:
                yield dataset


def _require_georeference(path: str, dataset: DatasetReader, crs: str | None) -> None:
    name = redacted(path)
    if not dataset.count:
        raise InputError(f"{name} holds no bands of its own. Extract the imagery from it with gdal_translate.")
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{name} holds complex numbers. Give their amplitude instead.")
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise InputError(
            f"{name} has no CRS or position on the ground. Georeference it, or put its world file beside it."
        )
    if not (dataset.crs or crs):
        raise InputError(f"{name} has no CRS. Name it with --crs, for example --crs EPSG:32631.")
    if dataset.crs and not (dataset.crs.is_projected or dataset.crs.is_geographic):
        raise InputError(f"{name} has a local CRS with no place on Earth. Assign the real one with gdal_edit -a_srs.")


def _imagery_bands(dataset: DatasetReader) -> list[int]:
    return [i for i in dataset.indexes if dataset.colorinterp[i - 1] != ColorInterp.alpha or dataset.count == 1]


def preview(dataset: DatasetReader) -> np.ma.MaskedArray:
    """The first band's raw values, thinned."""
    return np.ma.asarray(dataset.read(1, out_shape=tuple(min(size, _PREVIEW) for size in dataset.shape), masked=True))


def _has_palette(dataset: DatasetReader) -> bool:
    return bool(dataset.colorinterp[0] == ColorInterp.palette)


def _black_or_white(raw: np.ndarray) -> Bools:
    darkest = raw.min(axis=0)
    brightest = raw.max(axis=0)
    if raw.dtype == np.uint8:
        return np.asarray((brightest <= _BYTE_TOLERANCE) | (darkest >= 255 - _BYTE_TOLERANCE))
    # 8-bit imagery keeps its white when it is stored in a wider type.
    whites = [255, np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else 1]
    return np.asarray((darkest == brightest) & np.isin(darkest, [0, *whites]))

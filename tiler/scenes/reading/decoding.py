"""From the numbers that a file stores to the values that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from energies.arrays import Bools, Floats
from tiler.grid import Window

# Lossy compression leaves fill a little short of pure black or white.
_BYTE_TOLERANCE = 2
# No imagery holds such values, whether or not the file names them as nodata.
_LOWEST = -9998
_HIGHEST = 1e30
_PREVIEW = 1024
_ALPHA_NAMES = ("", "alpha", "mask", "transparency")
_FEWEST_GREYS = 8


@dataclass(frozen=True)
class Flags:
    """Which stored values of a mask mean that the imagery is unusable."""

    values: tuple[int, ...] = ()
    bits: int = 0
    above: float | None = None

    def of(self, raw: np.ndarray) -> Bools:
        flagged = np.isin(raw, self.values)
        if self.bits:
            flagged |= raw.astype(np.int64) & self.bits != 0
        return flagged if self.above is None else flagged | (np.abs(raw) > self.above)


@dataclass(frozen=True)
class Decoding:
    indexes: tuple[int, ...]
    """GDAL's numbers of the bands that are read. The next three fields have an entry for each."""
    nodata: tuple[float | None, ...]
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    alphas: tuple[int, ...] = ()
    has_mask: bool = False
    """Whether the file has a mask other than by nodata or alpha."""
    palette: tuple[tuple[int, ...], ...] = ()
    flags: Flags | None = None
    """With these the file is read as 1 where they are set, and 0 elsewhere."""

    @classmethod
    def of(cls, dataset: DatasetReader, named_bands: int = 0) -> "Decoding":
        """`named_bands` is the highest band that the user or a catalogue names, which is then no alpha."""
        tagged = [i for i in dataset.indexes if dataset.colorinterp[i - 1] == ColorInterp.alpha and dataset.count > 1]
        alphas = tuple(i for i in tagged if i > named_bands and _is_transparency(dataset, i))
        indexes = tuple(i for i in dataset.indexes if i not in alphas)
        colours = dataset.colormap(1) if dataset.colorinterp[0] == ColorInterp.palette else {}
        kinds = [set(dataset.mask_flag_enums[i - 1]) for i in indexes]
        plain = ({MaskFlags.all_valid}, {MaskFlags.nodata}, {MaskFlags.alpha, MaskFlags.per_dataset})
        bands = (1, 1, 1) if colours else indexes
        return cls(
            bands,
            tuple(dataset.nodatavals[i - 1] for i in bands),
            tuple(dataset.scales[i - 1] for i in bands),
            tuple(dataset.offsets[i - 1] for i in bands),
            alphas,
            any(kind not in plain for kind in kinds),
            tuple(colours[entry][:3] for entry in range(len(colours))),
        )

    def of_bands(self, chosen: Sequence[int]) -> "Decoding":
        """Return the decoding of some bands, counted from 0, in that order."""
        return replace(
            self,
            indexes=tuple(self.indexes[band] for band in chosen),
            nodata=tuple(self.nodata[band] for band in chosen),
            scales=tuple(self.scales[band] for band in chosen),
            offsets=tuple(self.offsets[band] for band in chosen),
        )

    def read(self, dataset: DatasetReader, window: Window) -> tuple[Floats, Bools]:
        """Return (band, row, column) with NaN where there is no data, and which pixels look like untagged fill."""
        span = ((window.top, window.bottom), (window.left, window.right))
        bands = dataset.read([*self.indexes, *self.alphas], window=span)
        raw = bands[: len(self.indexes)]
        missing, suspect = self._tagged(raw)
        for alpha in bands[len(self.indexes) :]:
            missing |= alpha == 0
        if self.has_mask:
            missing |= ~dataset.read_masks(self.indexes, window=span).any(axis=0)
        if self.palette:
            raw = np.array(self.palette, np.uint8).T[:, raw[0]]
        if self.flags:
            return (self.flags.of(raw) & ~missing).astype(np.float32), suspect
        with np.errstate(over="ignore", invalid="ignore"):
            values = raw.astype(np.float32)
            if set(self.scales) != {1} or any(self.offsets):
                values *= np.array(self.scales, np.float32)[:, None, None]
                values += np.array(self.offsets, np.float32)[:, None, None]
        if missing.any():
            values[:, missing] = np.nan
        # Where a float file names its nodata, its zeros are measurements.
        is_measured = raw.dtype.kind == "f" and self.nodata[0] is not None
        return values, suspect if is_measured else suspect | _black_or_white(raw)

    def has_data(self, stored: np.ndarray) -> Bools:
        """Return which of some stored values of the only band are data."""
        return ~self._tagged(stored[None])[0]

    def _tagged(self, raw: np.ndarray) -> tuple[Bools, Bools]:
        """Return the pixels that are no data, and those that are if a whole area is like them."""
        in_some = np.zeros(raw.shape[1:], bool)
        in_all = np.full(raw.shape[1:], None not in self.nodata)
        for band, nodata in zip(raw, self.nodata, strict=True):
            if nodata is not None:
                in_some |= (is_nodata := band == nodata)
                in_all &= is_nodata
        if raw.dtype == np.uint8:
            # In 8 bits a deep shadow or a bright roof reaches the nodata value in one band.
            return in_all, in_some
        if raw.dtype.kind != "u":
            in_some |= ~((raw > _LOWEST) & (raw < _HIGHEST)).all(axis=0)
        return in_some, np.zeros_like(in_some)


def sampled(dataset: DatasetReader, index: int = 1, side: int = 256, across: int = 5) -> np.ndarray:
    """Return stored values of one band, from `across` by `across` windows spread over it, or all of a small one."""
    spans = [
        [(0, size)]
        if size <= side * across
        else [
            (start, start + side) for start in ((size * (2 * n + 1)) // (2 * across) - side // 2 for n in range(across))
        ]
        for size in dataset.shape
    ]
    return np.concatenate([dataset.read(index, window=window).ravel() for window in product(*spans)])


def preview(dataset: DatasetReader) -> np.ma.MaskedArray:
    """Return the first band's stored values, thinned."""
    return np.ma.asarray(dataset.read(1, out_shape=tuple(min(size, _PREVIEW) for size in dataset.shape), masked=True))


def _is_transparency(dataset: DatasetReader, index: int) -> bool:
    """GDAL tags any fourth band of 8 bits as alpha. A true one is opaque nearly wherever it is not transparent."""
    if (dataset.descriptions[index - 1] or "").lower() not in _ALPHA_NAMES:
        return False
    values = sampled(dataset, index, side=64, across=3)
    greys, counts = np.unique(values[values != 0], return_counts=True)
    return bool(len(greys) < _FEWEST_GREYS or counts[-1] > counts.sum() / 3)


def _black_or_white(raw: np.ndarray) -> Bools:
    darkest = raw.min(axis=0)
    brightest = raw.max(axis=0)
    if raw.dtype == np.uint8:
        return np.asarray((brightest <= _BYTE_TOLERANCE) | (darkest >= 255 - _BYTE_TOLERANCE))
    # 8-bit imagery keeps its white when it is stored in a wider type.
    white = np.iinfo(raw.dtype).max if raw.dtype.kind in "iu" else 1
    return np.asarray((darkest == brightest) & ((darkest == 0) | (darkest == 255) | (darkest == white)))

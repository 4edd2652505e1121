"""A raster of one band that another tool wrote, such as a mask or a probability: what its numbers mean."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from energies.errors import InputError
from tiler.scenes.reading.decoding import preview, sampled
from tiler.scenes.source import Source

# Certainty is stored as one of these: a fraction, a percentage, a byte, per mille, per ten thousand, or 16 bits.
_FULL_SCALES = (1, 100, 255, 1000, 10_000, 65_535)
_ROUNDING = 1.01
_MOST_CLASSES = 16
_FAINT = 0.1
_LEAST_FAINT_SHARE = 0.8


@dataclass(frozen=True)
class Scores:
    source: Source
    """It reads the band's numbers, without a palette, and without a nodata tag that hides a class."""
    values: np.ndarray
    """The distinct values of a sample, in order."""
    highest: float

    @classmethod
    def of(cls, source: Source, option: str, zero_matters: bool = True) -> "Scores":
        """`option` is the one that named the file. With `zero_matters`, a 0 and no data have different effects."""
        if source.decoding.palette:
            source = replace(source, decoding=replace(source.decoding, palette=())).with_bands([0])
        if len(source.band_names) != 1:
            raise InputError(f"{source.name} has {len(source.band_names)} bands. Give {option} one band alone.")
        with source.access.reader() as reader:
            exact, thinned = reader.do(lambda dataset: (sampled(dataset), preview(dataset).data.ravel()))
        # The thinned picture misses less, but an overview behind it may have blended the classes.
        stored = exact if len(np.unique(exact)) > 1 else thinned
        stored = stored[np.isfinite(stored)]
        if (nodata := source.decoding.nodata[0]) is not None and _is_class(source, stored, nodata, zero_matters):
            source = replace(source, decoding=replace(source.decoding, nodata=(None,)))
        values, others = (_decoded(source, each) for each in (stored, thinned))
        return cls(source, values, float(max(values.max(initial=0), others.max(initial=0))))

    @classmethod
    def pooled(cls, pieces: Sequence["Scores"]) -> "Scores":
        """Return those of several files as one. A file with no road in it cannot tell its own scale."""
        values = np.unique(np.concatenate([each.values for each in pieces]))
        return cls(pieces[0].source, values, max(each.highest for each in pieces))

    @property
    def is_graded(self) -> bool:
        """Whether it holds degrees of belief, and not a few classes."""
        return len(self.values) > _MOST_CLASSES

    @property
    def full_scale(self) -> float | None:
        """The value that stands for certainty, if the values fit a usual scale."""
        return _full_scale(self.highest) if self.values.min(initial=0) >= 1 - _ROUNDING else None


def _full_scale(highest: float) -> float | None:
    return next((float(scale) for scale in _FULL_SCALES if highest <= scale + _ROUNDING - 1), None)


def _decoded(source: Source, stored: np.ndarray) -> np.ndarray:
    decoding = source.decoding
    values = np.unique(stored)
    values = values[decoding.has_data(values)]
    return np.asarray(values.astype(float) * decoding.scales[0] + decoding.offsets[0])


def _is_class(source: Source, stored: np.ndarray, nodata: float, zero_matters: bool) -> bool:
    """Return whether the nodata tag names the background or the foreground, as one copied from a scene often does."""
    others = stored[stored != nodata]
    if len(others) == len(stored):
        return False
    if nodata == 0:
        faint = others < _FAINT * (_full_scale(others.max(initial=0)) or np.inf)
        # Where the background has small values of its own, 0 does mark where the tool did not look.
        is_class = bool(len(np.unique(others)) <= 1 or faint.sum() <= _LEAST_FAINT_SHARE * len(others))
        if zero_matters and not is_class:
            warnings.warn(
                f"{source.name} is tagged nodata=0, so nothing changes where it is 0. "
                "If 0 means no road, remove the tag with gdal_edit -unsetnodata.",
                stacklevel=2,
            )
    else:
        is_class = nodata in _FULL_SCALES and len(others) > 0 and not others.any()
    if is_class and (zero_matters or nodata):
        meaning = "its background" if nodata == 0 else "its only value besides 0"
        warnings.warn(
            f"{source.name} is tagged nodata={nodata:g}, which is {meaning}. The tag is ignored.", stacklevel=2
        )
    return is_class

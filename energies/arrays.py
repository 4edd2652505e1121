"""Names for the arrays that pass between modules. Rasters are indexed (row, column), images (row, column, band)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Arrays = Mapping[str, np.ndarray]
"""Whatever has been learned, in the form in which it is stored."""


def under(prefix: str, arrays: Arrays) -> dict[str, np.ndarray]:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part_of(arrays: Arrays, prefix: str) -> dict[str, np.ndarray]:
    """What `under` put there."""
    return {name.removeprefix(f"{prefix}."): array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


def imaged(image: Floats) -> Bools:
    """Of an image of (row, column, band), which is NaN where there is no imagery."""
    return np.asarray(~np.isnan(image[..., 0]))


def unit(vectors: Floats) -> Floats:
    """Return the vectors along the last axis with a length of 1. One of no length stays so."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9))


def true_pixels(mask: np.ndarray) -> tuple[Ints, Ints]:
    """Return the rows and the columns where `mask` is true, as `numpy.nonzero` does but sooner."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])

"""Scenes as Python holds them, turned into files that every worker can read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

from tiler.locations import Location, absolute, redacted, suffix_of

if TYPE_CHECKING:
    import xarray as xr

SceneLike: TypeAlias = "Location | xr.DataArray | xr.Dataset"
Scenes: TypeAlias = "SceneLike | Sequence[SceneLike]"

_SCRATCH = "roadfield-array-"
_ZARR_FILES = ("zarr.json", ".zgroup")


@contextmanager
def as_files(scenes: Scenes) -> Iterator[list[str]]:
    """Arrays and Zarr stores are copied, block by block, to GeoTIFFs in the temporary folder."""
    with TemporaryDirectory(prefix=_SCRATCH) as scratch:
        listed = scenes if isinstance(scenes, Sequence) and not isinstance(scenes, str) else [scenes]
        yield [_as_file(scene, Path(scratch)) for scene in listed]


def is_temporary(path: str) -> bool:
    """Return whether `path` is a copy that `as_files` made, which goes when the run ends."""
    return Path(path).parent.name.startswith(_SCRATCH)


def _as_file(scene: SceneLike, scratch: Path) -> str:
    if isinstance(scene, str | os.PathLike) and not _is_zarr(absolute(scene)):
        return absolute(scene)
    # xarray takes a while to import.
    from tiler.scenes.archives import arrays

    if isinstance(scene, str | os.PathLike):
        return arrays.copied(arrays.open_store(absolute(scene)), redacted(absolute(scene)), scratch)
    return arrays.copied(scene, "The array", scratch)


def _is_zarr(location: str) -> bool:
    return suffix_of(location) == ".zarr" or any(os.path.isfile(os.path.join(location, name)) for name in _ZARR_FILES)

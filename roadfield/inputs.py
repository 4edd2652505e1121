"""Rasters as Python holds them, turned into files that every worker can read."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, TypeAlias

from cluster.inputs.imagery import covered_area
from cluster.job import Job
from cluster.settings import Settings
from roadgraph.maps.read import MapLike
from tiler.locations import Location, absolute, redacted, suffix_of

if TYPE_CHECKING:
    import xarray as xr

    from tiler.scenes.archives.arrays import ArrayImage

SceneLike: TypeAlias = "Location | xr.DataArray | xr.Dataset"
Scenes: TypeAlias = "SceneLike | Sequence[SceneLike]"

_SCRATCH = "roadfield-array-"
_ZARR_FILES = ("zarr.json", ".zgroup")
_RASTER_OPTIONS = ("probability", "mask", "before")
# In metres: how far around a line the earlier imagery is looked at.
_EARLIER_MARGIN = 64.0


@contextmanager
def job_of(scenes: Scenes, old_map: MapLike | None, settings: Settings, sampled: bool = False) -> Iterator[Job]:
    """Yield the job, for as long as the copies of its arrays last. A job of `sampled` arrays can only be planned."""
    with as_files(scenes, settings, sampled) as (paths, settings):
        yield Job.of(paths, old_map, settings)


@contextmanager
def as_files(scenes: Scenes, settings: Settings, sampled: bool = False) -> Iterator[tuple[list[str], Settings]]:
    """Yield the scenes and the settings with GeoTIFFs in the temporary folder in place of arrays and Zarr stores.

    Only as much of each is computed as the run reads. With `sampled`, that is one block from its middle.
    """
    listed = scenes if isinstance(scenes, Sequence) and not isinstance(scenes, str) else [scenes]
    given = {"scenes": listed} | {option: getattr(settings, option) for option in _RASTER_OPTIONS}
    opened = {option: [opened_raster(each, option) for each in rasters] for option, rasters in given.items()}
    with TemporaryDirectory(prefix=_SCRATCH) as scratch:
        folder = Path(scratch)
        area = None
        if not all(isinstance(each, str) for rasters in opened.values() for each in rasters):
            area = covered_area(
                [each if isinstance(each, str) else each.blank_copy(folder) for each in opened["scenes"]], settings
            )

        def as_file(raster: "str | ArrayImage", option: str) -> str:
            if isinstance(raster, str):
                return raster
            assert area is not None
            margin = (_EARLIER_MARGIN + settings.max_offset) * (option == "before")
            part = raster.around(area[0].envelope.buffer(margin), area[1], settings.crs)
            # The values of a score are judged by the whole file, so it has no blank part.
            return (part.middle() if sampled and option in ("probability", "mask") else part).copy(folder, sampled)

        files = {option: tuple(as_file(each, option) for each in rasters) for option, rasters in opened.items()}
        yield list(files.pop("scenes")), replace(settings, **files)  # type: ignore[arg-type]


def is_temporary(path: str) -> bool:
    """Return whether `path` is a copy that `as_files` made, which goes when the run ends."""
    return Path(path).parent.name.startswith(_SCRATCH)


def opened_raster(raster: SceneLike, option: str) -> "str | ArrayImage":
    """Return the absolute name of what GDAL reads, or else the image of an array or a Zarr store."""
    if isinstance(raster, str | os.PathLike) and not _is_zarr(absolute(raster)):
        return absolute(raster)
    # xarray takes a while to import.
    from tiler.scenes.archives import arrays

    # A run's own mosaic has this among its layers.
    variable = "probability" if option == "probability" else None
    if isinstance(raster, str | os.PathLike):
        return arrays.ArrayImage.of(arrays.open_store(absolute(raster)), redacted(absolute(raster)), variable)
    return arrays.ArrayImage.of(raster, "The array" if option == "scenes" else f"The array of --{option}", variable)


def _is_zarr(location: str) -> bool:
    return suffix_of(location) == ".zarr" or any(os.path.isfile(os.path.join(location, name)) for name in _ZARR_FILES)

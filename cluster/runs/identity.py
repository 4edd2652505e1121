"""What makes two runs the same run, so that a resume never mixes tiles of different ones."""

import hashlib
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import shapely

from cluster.job import Job
from tiler.grid import Window
from tiler.locations import is_remote
from tiler.scenes.source import Source, opened

# The rest either changes no result, or shows in the grid, the map or the model.
_SETTINGS = ("method", "likelihood", "steps", "seed", "max_offset", "cautious", "tile", "tuning", "rules")


def identity_of(job: Job) -> dict[str, Any]:
    return {
        "Roadfield version": version("roadfield"),
        "scene": [_stamp(source) for source in job.scene.sources],
        "grid": asdict(job.scene.grid),
        "aoi": _digest(job.scene.aoi.wkb) if job.scene.aoi else None,
        "map": _digest(shapely.get_coordinates(job.road_map.geometry).tobytes() + job.road_map.crs.encode())
        if job.road_map
        else None,
        "model": _digest(job.model.to_bytes()) if job.model else None,
        "probability": _stamp(job.probability.raster.sources[0]) if job.probability else None,
        "labels": _digest(shapely.get_coordinates(job.labels.shapes).tobytes() + job.labels.crs.encode())
        if job.labels
        else None,
        "bands": job.settings.bands or None,
        "road_width": job.road_widths,
    } | {name: getattr(job.settings, name) for name in _SETTINGS}


def _stamp(source: Source) -> list[object]:
    """Size and time of each file behind it. A remote one is known by its layout and by pixels from its middle."""
    with opened(source.path) as dataset:
        if is_remote(source.path):
            row, column = (size // 2 for size in source.extent.shape)
            middle = source.read(dataset, Window(row, column, row, column).grown(128) & source.extent)[0]
            return [source.name, source.extent.shape, _digest(middle.tobytes())]
        files = [Path(name) for name in dataset.files or [source.path] if not name.endswith(".aux.xml")]
    return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

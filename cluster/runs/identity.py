"""What makes two runs the same run, so that a resume never mixes tiles of different ones."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np
import shapely

from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.job import Job
from tiler.locations import absolute
from tiler.scenes.probability import ProbabilityRaster

# The rest either changes no result, or shows in the grid, the scene, the map or the model.
_SETTINGS = (
    *("method", "likelihood", "steps", "seed", "max_offset", "cautious", "tile", "tuning", "rules"),
    *("move", "class_field", "find_clouds", "passes", "drive_on"),
)


def identity_of(job: Job) -> dict[str, Any]:
    """Return the inputs and settings that decide the result, each under the name that an error gives it."""
    settings = job.settings
    own = job.stand_in if isinstance(job.stand_in, OwnModel) else None
    return {
        "Roadfield version": version("roadfield"),
        "scene": job.scene.stamp(),
        "grid": asdict(job.scene.grid),
        "aoi": _digest(job.scene.aoi.wkb) if job.scene.aoi else None,
        "map": job.road_map.stamp() if job.road_map else None,
        "context": [source.stamp() for source in job.context],
        "model": _digest(job.model.to_bytes()) if job.model else own and [own.digest, own.settings.as_table()],
        "before": job.before and job.before.stamp(),
        "start_from": _digest(Model.load(absolute(settings.start_from)).to_bytes()) if settings.start_from else None,
        "probability": job.stand_in.raster.stamp() if isinstance(job.stand_in, ProbabilityRaster) else None,
        "labels": [_shapes([job.labels.shapes]), job.labels.crs] if job.labels else None,
        "exclude": _shapes([job.restrictions.excluded]),
        "reviewed": _shapes([*job.restrictions.rejected.values(), job.verdicts.roads, job.verdicts.no_roads]),
        "bands": settings.bands or None,
        "road_width": job.road_widths,
    } | {name: getattr(settings, name) for name in _SETTINGS}


def fingerprints_of(job: Job, identity: dict[str, Any]) -> dict[str, str]:
    """Return what a finished run keeps of its `identity`, and of the settings that only its outputs depend on."""
    truth = job.truth and _shapes([job.truth.geometry])
    described = identity | {"truth": truth, "fields": dict(job.settings.fields)}
    described |= {name: getattr(job.settings, name) for name in ("split", "partitioned")}
    texts = {name: json.dumps(value, sort_keys=True, default=str) for name, value in described.items()}
    return {name: _digest(text.encode())[:16] for name, text in texts.items() if name != "tile"}


def _shapes(arrays: Iterable[np.ndarray]) -> list[str]:
    return [_digest(shapely.get_coordinates(each).tobytes()) for each in arrays]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()

"""The content of `run.json`."""

import json
import platform
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import rasterio
import shapely

from cluster.inputs.own_model import OwnModel
from cluster.job import Job
from cluster.pipeline import Outcome
from cluster.plan import Plan
from cluster.runner import Runner
from roadgraph.changes.table import ADDED
from roadgraph.maps.aoi import Area
from tiler.crs import LONGITUDE_LATITUDE
from tiler.grid import Grid
from tiler.locations import redacted

_PACKAGES = (
    "roadfield",
    "dask",
    "distributed",
    "geopandas",
    "jax",
    "numba",
    "numpy",
    "rasterio",
    "scipy",
    "shapely",
    "zarr",
)


def record_of(job: Job, plan: Plan, outcome: Outcome, runner: Runner) -> dict[str, Any]:
    """Return what a finished run stores about itself, as plain JSON values. It holds no credentials."""
    east, south = (outcome.registration.shifts.reshape(-1, 2) * job.scene.grid.resolution).T
    model = outcome.predicted.model or outcome.predicted.own_model
    record = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "inputs": {
            "scenes": [source.name for source in job.scene.sources],
            "named_scenes": [redacted(each) for each in job.named_scenes],
            "map": job.road_map and job.road_map.name,
            "labels": job.labels and job.labels.name,
            "before": [source.name for source in job.before.sources] if job.before else [],
        },
        "parameters": _parameters(replace(job, method=outcome.solved.calibration.method), plan),
        "calibration": outcome.solved.calibration.description(job.scene.grid.resolution),
        "plan": plan.as_dict(),
        "model": model and model.description(),
        **outcome.written.sums.description(),
        "offset": {
            "east_m": round(float(np.median(east)), 2),
            "north_m": round(-float(np.median(south)), 2) + 0.0,
            "largest_m": round(float(np.hypot(east, south).max()), 2),
        },
        "registration": outcome.registration.to_json()
        | {"before": outcome.earlier and outcome.earlier.registration.to_json()},
        "decisions": _decisions(outcome),
        "self_check": asdict(outcome.self_check),
        "evaluation": outcome.written.evaluation,
        "seams": {
            "rounds": [asdict(each) for each in outcome.solved.seams],
            "unresolved_pixels": outcome.solved.seams[-1].differing_pixels,
        },
        "resumed_tiles": outcome.predicted.resumed_tiles,
        "seconds": {stage: round(spent, 2) for stage, spent in runner.seconds.items()},
        "work": {stage: asdict(each) for stage, each in runner.work.items()},
        "versions": {"python": platform.python_version(), "gdal": rasterio.__gdal_version__}
        | {name: version(name) for name in _PACKAGES},
    }
    return dict(json.loads(json.dumps(record, default=lambda number: number.item())))


def _decisions(outcome: Outcome) -> dict[str, Any]:
    """What the run measured its candidates against, and how well it could tell the map's classes apart."""
    classes = outcome.classes
    return {
        "threshold": outcome.policy.threshold(ADDED),
        "typical": outcome.scale.typical,
        "ground": outcome.scale.ground,
        "faint": round(outcome.scale.faint, 4),
        **{kind: {"rate": round(rate, 5)} for kind, rate in outcome.policy.rates.items()},
        "classes": classes
        and {"names": classes.names, "accuracy": classes.accuracy, "commonest_share": classes.commonest_share},
    }


def _parameters(job: Job, plan: Plan) -> dict[str, Any]:
    """As they were in effect, defaults included."""
    given = {
        name: redacted(value) if isinstance(value, str) and name != "where" else value
        for name, value in vars(job.settings).items()
    }
    tuning = {name: value for name, value in asdict(job.method).items() if name != "widths"}
    prior = getattr(job.method, "prior", None)
    return given | {
        "labels": job.labels and job.labels.name,
        "exclude": given["exclude"] if isinstance(given["exclude"], str | None) else "The GeoDataFrame",
        "aoi": given["aoi"] if isinstance(given["aoi"], str | tuple | None) else _box_in_degrees(job.scene.grid),
        "model": job.stand_in.loaded.name if isinstance(job.stand_in, OwnModel) else given["model"],
        "probability": _one_or_several(job.settings.probability),
        "mask": _one_or_several(job.settings.mask),
        "before": [redacted(each) for each in job.settings.before],
        "context": [source.name for source in job.context],
        "reviewed": [redacted(folder) for folder in job.settings.reviewed],
        "likelihood": job.likelihood,
        "passes": job.passes,
        "road_width": job.road_widths,
        "resolution": plan.resolution,
        "tile": plan.tile,
        "tuning": tuning,
        "prior": prior and asdict(prior),
        "rules": asdict(job.rules),
    }


def _one_or_several(locations: tuple[str, ...]) -> str | list[str] | None:
    names = [redacted(each) for each in locations]
    return names[0] if len(names) == 1 else names or None


def _box_in_degrees(grid: Grid) -> list[float]:
    area = Area(shapely.transform(grid.window.box, grid.to_world), grid.crs)
    return list(area.moved(LONGITUDE_LATITUDE, grid.crs).bounds)

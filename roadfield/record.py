"""The content of `run.json`."""

import json
import platform
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import rasterio

from cluster.job import Job
from cluster.pipeline import Outcome
from cluster.plan import Plan
from roadgraph.changes.table import ADDED, REMOVED, UNVERIFIED
from roadgraph.evaluation.matching import Figures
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


def record_of(
    job: Job, plan: Plan, outcome: Outcome, seconds: dict[str, float], evaluation: Figures | None
) -> dict[str, Any]:
    east, south = (outcome.registration.shifts.reshape(-1, 2) * job.scene.grid.resolution).T
    lengths = outcome.changes.groupby("change")["length_m"].sum()
    record = {
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "inputs": {
            "scenes": [source.name for source in job.scene.sources],
            "map": job.road_map and job.road_map.name,
            "labels": job.labels and job.labels.name,
        },
        "parameters": _parameters(job, plan),
        "plan": plan.as_dict(),
        "model": outcome.model and outcome.model.description(),
        "kilometres": {kind: round(float(lengths.get(kind, 0)) / 1000, 3) for kind in (ADDED, REMOVED, UNVERIFIED)},
        "offset": {
            "east_m": round(float(np.median(east)), 2),
            "north_m": round(-float(np.median(south)), 2) + 0.0,
            "largest_m": round(float(np.hypot(east, south).max()), 2),
        },
        "self_check": asdict(outcome.self_check),
        "evaluation": evaluation,
        "seams": {
            "rounds": [asdict(each) for each in outcome.seams],
            "unresolved_pixels": outcome.seams[-1].differing_pixels,
        },
        "resumed_tiles": outcome.resumed_tiles,
        "seconds": {stage: round(spent, 2) for stage, spent in seconds.items()},
        "versions": {"python": platform.python_version(), "gdal": rasterio.__gdal_version__}
        | {name: version(name) for name in _PACKAGES},
    }
    return dict(json.loads(json.dumps(record, default=lambda number: number.item())))


def _parameters(job: Job, plan: Plan) -> dict[str, Any]:
    """As they were in effect, defaults included."""
    given = {
        name: redacted(value) if isinstance(value, str) and name != "where" else value
        for name, value in asdict(job.settings).items()
    }
    tuning = {name: value for name, value in asdict(job.method).items() if name != "widths"}
    prior = getattr(job.method, "prior", None)
    return given | {
        "labels": job.labels and job.labels.name,
        "likelihood": job.likelihood,
        "road_width": job.road_widths,
        "resolution": plan.resolution,
        "tile": plan.tile,
        "tuning": tuning,
        "prior": prior and asdict(prior),
        "rules": asdict(job.rules),
    }

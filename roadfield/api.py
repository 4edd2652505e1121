"""The Python interface. Each function mirrors the command of the same name, and takes its options as keywords."""

import os
import warnings
from typing import Any

import geopandas as gpd

from cluster.clients import Capacity, active_client, connected
from cluster.job import Job
from cluster.plan import Plan
from cluster.runner import Runner
from cluster.runs.folder import RunFolder, Status
from cluster.settings import DEFAULT_ROAD_WIDTH
from cluster.stages import learning, sampling
from energies.errors import InputError
from roadfield import bars, running
from roadfield.config import settings_from
from roadfield.inputs import Scenes, as_files
from roadfield.outputs import Output
from roadfield.result import Result
from roadgraph.changes.trust import SelfCheck
from roadgraph.evaluation.city import BUFFER, Evaluation, evaluate_maps
from roadgraph.maps.read import MapLike, RoadMap, read_features, read_map
from tiler.locations import Location, absolute, is_remote, suffix_of


def update(
    scenes: Scenes,
    map: MapLike,
    out: Location,
    *,
    config: Location | None = None,
    progress: bool = True,
    **options: Any,
) -> Result:
    """Update `map` from `scenes`, into the folder `out`. An unfinished run there is resumed."""
    return _run(scenes, map, out, config, progress, options)


def extract(
    scenes: Scenes, out: Location, *, config: Location | None = None, progress: bool = True, **options: Any
) -> Result:
    """Draw the roads of `scenes` with no old map: from `labels`, a `model`, a `probability` raster, or nothing."""
    return _run(scenes, None, out, config, progress, options)


def fit(
    scenes: Scenes,
    map: MapLike,
    out: Location,
    *,
    config: Location | None = None,
    progress: bool = True,
    **options: Any,
) -> str:
    """Learn the likelihood from `map`, and save it as the file `out`, whose path is returned."""
    settings = settings_from(config, options)
    if settings.model or settings.probability:
        raise InputError("fit makes a model, so it takes neither --model nor --probability. Leave them out.")
    with as_files(scenes) as paths:
        job = Job.of(paths, map, settings)
        named = [absolute(map)] if isinstance(map, str | os.PathLike) else []
        target = Output(out, settings.overwrite, inputs=[*named, *(source.path for source in job.scene.sources)])
        with connected(settings) as client, bars.shown(progress) as observers:
            running.check_workers(client, job)
            runner = Runner(client, observers)
            training_set = sampling.choose_training_set(runner, job, fitting=True)
            assert training_set is not None
            model = learning.fit(runner, job, training_set)
    target.write(lambda path: path.write_bytes(model.to_bytes()))
    for warning in SelfCheck.of(model.held_out, None).warnings:
        warnings.warn(warning, stacklevel=2)
    return target.url


def plan(scenes: Scenes, map: MapLike | None = None, *, config: Location | None = None, **options: Any) -> Plan:
    """The grid, tiles, memory, disk and time of a run, from metadata alone."""
    settings = settings_from(config, options)
    with as_files(scenes) as paths:
        job = Job.of(paths, map, settings)
    if not (settings.scheduler or active_client(settings)):
        return Plan.of(job, Capacity.local(settings))
    with connected(settings) as client:
        assert client is not None
        return Plan.of(job, Capacity.of(client))


def evaluate(
    proposal: MapLike | Result,
    truth: MapLike,
    old: MapLike | None = None,
    *,
    cell: float | None = None,
    districts: MapLike | None = None,
    buffer: float = BUFFER,
    road_width: float = DEFAULT_ROAD_WIDTH,
    layer: str | None = None,
) -> Evaluation:
    """Compare a result, its folder or any line file with `truth`. Lengths are in metres."""
    if isinstance(proposal, str | os.PathLike) and _is_run_folder(absolute(proposal)):
        proposal = Result(proposal)
    proposed = (
        RoadMap(proposal.path, proposal.roads)
        if isinstance(proposal, Result)
        else read_map(proposal, layer, allow_empty=True)
    )
    maps = {"truth": read_map(truth), "proposal": proposed}
    if old is not None:
        maps["old"] = read_map(old, allow_empty=True)
    return evaluate_maps(maps, buffer, road_width, cell, None if districts is None else read_features(districts))


def open(folder: Location) -> Result:
    """The finished run in `folder`."""
    return Result(folder)


def status(folder: Location) -> Status:
    """Whether the run in `folder` is finished, running or interrupted, and how far it has come."""
    return RunFolder(folder).status()


def apply(
    folder: Location, out: Location | None = None, *, min_confidence: float | None = None, overwrite: bool = False
) -> gpd.GeoDataFrame:
    """See `Result.apply`."""
    return Result(folder).apply(out, min_confidence=min_confidence, overwrite=overwrite)


def _run(
    scenes: Scenes,
    old_map: MapLike | None,
    out: Location,
    config: Location | None,
    progress: bool,
    options: dict[str, Any],
) -> Result:
    settings = settings_from(config, options)
    with as_files(scenes) as paths:
        job = Job.of(paths, old_map, settings)
        with bars.shown(progress) as observers:
            running.run(job, old_map, RunFolder(out), observers)
    result = Result(out)
    for warning in result.run["self_check"]["warnings"]:
        warnings.warn(warning, stacklevel=3)
    return result


def _is_run_folder(location: str) -> bool:
    if is_remote(location):
        return not suffix_of(location)
    return os.path.isdir(location) and suffix_of(location) != ".gdb"

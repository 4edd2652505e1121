"""One run from start to finish: check everything, take the folder, process, and write the record."""

import os
import time
import warnings
from collections.abc import Sequence
from threading import Event
from typing import Any

from distributed import Client

from cluster import pipeline
from cluster.clients import Capacity, active_client, connected
from cluster.inputs.model import Model
from cluster.job import Job
from cluster.plan import Plan
from cluster.progress import Observer
from cluster.runner import Runner
from cluster.runs.folder import MODEL, RECORD, REPORT, RunFolder
from cluster.runs.identity import fingerprints_of, identity_of
from cluster.stages import learning, preflight, sampling
from cluster.stages.vectors.network import store_context, store_network
from cluster.stages.vectors.partitions import Partitions, partition_side
from energies.errors import InputError
from roadfield.qgis.project import project_files
from roadfield.record import record_of
from roadfield.report.page import render
from roadgraph.context import Context, ContextByWindow
from roadgraph.graph.placing import MapFrame, map_in_memory, placed_context
from roadgraph.lines import Roads
from roadgraph.maps.read import MapLike
from tiler.files import Files
from tiler.locations import absolute, service_of
from tiler.remote.failures import UnreachableError


def run(
    job: Job,
    old_map: MapLike | None,
    folder: RunFolder,
    observers: Sequence[Observer],
    client: Client | None = None,
    cancelled: Event | None = None,
) -> None:
    """Run the job on `client`, or else on the cluster that its settings name."""
    settings = job.settings
    identity = identity_of(job)
    fingerprints = fingerprints_of(job, identity)
    if settings.exist_ok and folder.holds_finished(fingerprints, settings.overwrite):
        return
    inputs = _input_files(job, old_map)
    resumed_tile = folder.require_free(identity, settings.overwrite, inputs)
    if not (client or settings.scheduler or active_client(settings)):
        # Refuses before a local cluster is started for nothing.
        Plan.of(job, Capacity.local(settings), resumed_tile)

    started = time.monotonic()
    with connected(settings, client) as client:
        plan = Plan.of(job, Capacity.of(client) if client else Capacity.local(settings), resumed_tile)
        runner = Runner(client, observers, cancelled)
        check_workers(client, job)
        runner.seconds["start"] = time.monotonic() - started
        with folder.locked():
            if client:
                preflight.check_output(client, folder.work)
            resumes = folder.require_free(identity, settings.overwrite, inputs) is not None
            # The map is read and sampled before any output is replaced, so that unusable input costs nothing.
            staging = folder.staging(identity, plan.tile)
            partitions = Partitions(runner, staging, partition_side(plan.tile))
            network = store_network(partitions, job, job.road_map) if job.road_map else None
            context = store_context(partitions, job, network)
            fits = not (job.model or job.stand_in or (resumes and _kept_model(folder)))
            training_set = _training_set(runner, job, network.roads if network else None, context, fits)
            if not resumes:
                folder.begin(identity, plan.tile)
            runner.observers.append(folder.report)
            stages = pipeline.Pipeline(runner, folder, job, plan.tile, context, training_set)
            outcome = stages.update(network) if network else stages.extract()
            _finish(folder, job, outcome, record_of(job, plan, outcome, runner) | {"fingerprints": fingerprints})


def fit_model(job: Job, observers: Sequence[Observer], checkpoint: Files) -> Model:
    """Fit the job's likelihood. There is no folder to store the map in, so the roads near the scene are held here."""
    with connected(job.settings) as client:
        check_workers(client, job)
        runner = Runner(client, observers)
        place = job.scene.grid, job.scene.windows
        roads, context = map_in_memory(job.road_map, *place) if job.road_map else (None, Context())
        context = sum(placed_context(job.context_batches(), *place), context)
        training_set = _training_set(runner, job, roads, context, fitting=True)
        assert training_set is not None
        return learning.fit(runner, job, training_set, checkpoint)


def check_workers(client: Client | None, job: Job) -> None:
    if client:
        preflight.check_workers(client, [source.path for source in job.sources if not service_of(source.path)])


def _kept_model(folder: RunFolder) -> bool:
    """Return whether an earlier attempt left its model whole. A damaged one is removed, and so fitted again."""
    file = folder / MODEL
    if file.exists():
        try:
            Model.load(file.url)
        except UnreachableError:
            raise
        except InputError:
            file.remove()
    return file.exists()


def _training_set(
    runner: Runner, job: Job, roads: Roads | None, context: ContextByWindow, fitting: bool
) -> sampling.TrainingSet | None:
    if job.road_map and roads and not roads.length_by_block(job.scene.grid.window):
        if fitting and not job.labels:
            warnings.warn(
                f"{job.road_map.name} has no road in the open on the scene, so roads are learned from the imagery "
                "alone. If it should have, check its fields for tunnels and classes. A few --labels do better.",
                stacklevel=2,
            )
        roads = None
    return sampling.choose_training_set(runner, job, roads, fitting, context)


def _finish(folder: RunFolder, job: Job, outcome: pipeline.Outcome, record: dict[str, Any]) -> None:
    written = outcome.written
    overview = outcome.pictures.overview
    assert overview is not None
    project = project_files(
        job.scene, overview, written.crs, written.layers, folder.files.url, bool(job.road_map), outcome.earlier
    )
    for name, content in project.items():
        (folder / name).write(content)
    frame = MapFrame(job.scene.grid, written.crs, outcome.registration)
    (folder / REPORT).write(render(record, outcome.pictures, frame, job.scene.windows, folder.files.url).encode())
    folder.finish(record)


def _input_files(job: Job, old_map: MapLike | None) -> list[str]:
    settings = job.settings
    named = [old_map, settings.model, settings.truth, settings.labels, settings.start_from, settings.exclude]
    named += [*settings.context, *(f"{folder}/{RECORD}" for folder in settings.reviewed)]
    paths = [absolute(each) for each in named if isinstance(each, str | os.PathLike)]
    return [*(source.path for source in job.sources), *paths]

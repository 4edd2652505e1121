"""One run from start to finish: check everything, take the folder, process, and write the outputs."""

import os
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

from distributed import Client

from cluster import pipeline
from cluster.clients import Capacity, active_client, connected
from cluster.job import Job
from cluster.plan import Plan
from cluster.progress import Observer
from cluster.runner import Runner
from cluster.runs.folder import FORMAT_VERSION, MODEL, PREVIOUS, REPORT, ROADS, RunFolder
from cluster.runs.identity import identity_of
from cluster.stages import preflight, sampling
from cluster.stages.previews import pictures
from roadfield.qgis.project import project_files
from roadfield.record import record_of
from roadfield.report.page import render
from roadgraph.evaluation.city import BUFFER, evaluate_maps
from roadgraph.evaluation.matching import Figures
from roadgraph.maps.read import MapLike, RoadMap
from roadgraph.maps.styles import add_styles
from roadgraph.maps.write import write_layer
from tiler.locations import absolute


def run(
    job: Job,
    old_map: MapLike | None,
    folder: RunFolder,
    observers: Sequence[Observer],
    client: Client | None = None,
    cancelled: Event | None = None,
) -> None:
    """On `client`, or else on the cluster that the settings name."""
    settings = job.settings
    identity = identity_of(job)
    named = [settings.model, settings.probability, settings.truth, settings.labels, old_map]
    inputs = [
        *(source.path for source in job.scene.sources),
        *(absolute(each) for each in named if isinstance(each, str | os.PathLike)),
    ]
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
        fits = not (job.model or job.probability or (resumed_tile and (folder / MODEL).exists()))
        # Before the folder is touched, so that unusable input costs the user nothing.
        training_set = sampling.choose_training_set(runner, job, job.roads_to_sample(fits), fitting=fits)
        with folder.locked():
            if client:
                preflight.check_output(client, folder.work)
            if not folder.require_free(identity, settings.overwrite, inputs):
                folder.begin(identity, plan.tile)
            runner.observers.append(folder.report)
            _write_outputs(runner, folder, job, plan, pipeline.process(runner, folder, job, plan.tile, training_set))


def check_workers(client: Client | None, job: Job) -> None:
    if client:
        sources = job.scene.sources + (job.probability.raster.sources if job.probability else [])
        preflight.check_workers(client, [source.path for source in sources])


def _write_outputs(runner: Runner, folder: RunFolder, job: Job, plan: Plan, outcome: pipeline.Outcome) -> None:
    shown = pictures(runner, folder, job, outcome)
    with runner.here("write"), TemporaryDirectory(prefix="roadfield-") as scratch:
        stamp = {"ROADFIELD_FORMAT_VERSION": str(FORMAT_VERSION)}
        roads = Path(scratch, ROADS)
        previous = Path(scratch, PREVIOUS)
        write_layer(outcome.roads, roads, "roads", stamp)
        write_layer(outcome.changes, roads, "changes", stamp)
        if outcome.surfaces is not None:
            write_layer(outcome.surfaces, roads, "surfaces", stamp, empty="Polygon")
        add_styles(roads)
        (folder / ROADS).write(roads)
        if job.road_map:
            write_layer(job.road_map.frame, previous, "roads", stamp)
            (folder / PREVIOUS).write(previous)
        for name, content in project_files(
            job.scene, shown.overview, roads, folder.files.url, bool(job.road_map)
        ).items():
            (folder / name).write(content)
    record = record_of(job, plan, outcome, runner.seconds, _evaluation(runner, job, outcome))
    (folder / REPORT).write(render(job, outcome, record, shown).encode())
    folder.finish(record)


def _evaluation(runner: Runner, job: Job, outcome: pipeline.Outcome) -> Figures | None:
    if not job.truth:
        return None
    maps = {"truth": job.truth, "proposal": RoadMap(ROADS, outcome.roads)}
    if job.road_map:
        maps["old"] = job.road_map
    with runner.here("evaluate"):
        return evaluate_maps(maps, BUFFER, job.road_widths[0], None, None).figures

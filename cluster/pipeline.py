"""The stages in order, from a job and its stored map to the updated map."""

from dataclasses import dataclass, replace

from cluster.inputs.model import Model
from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import MODEL, MOSAIC, RunFolder
from cluster.stages import calibrating, learning, method_fitting, previews, probability, registering, solving, writing
from cluster.stages.sampling import TrainingSet
from cluster.stages.vectors import joining, judging, outlining, rehearsing, tracing
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.partitions import Partitions, partition_side
from cluster.stages.vectors.rasters import RasterSource
from roadgraph.changes.new_roads import Selection
from roadgraph.changes.trust import THRESHOLDS, SelfCheck
from roadgraph.changes.verdicts import Policy
from roadgraph.decisions import additions
from roadgraph.decisions.classifier import Classifier
from roadgraph.decisions.fitting import Decisions
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import NO_ROADS
from roadgraph.tracing.rules import Tracing
from tiler.grid import Tiling
from tiler.mosaic import Mosaic
from tiler.registration import Registration


@dataclass(frozen=True)
class Outcome:
    """What the record and the report tell of a run. It does not grow with the map."""

    model: Model | None
    registration: Registration
    decisions: Decisions
    additions: Classifier
    self_check: SelfCheck
    threshold: float
    """The least confidence at which a new road starts ticked."""
    calibration: calibrating.Calibration
    seams: list[solving.SeamRound]
    resumed_tiles: int
    written: writing.Written
    pictures: previews.Pictures


def process(
    runner: Runner, folder: RunFolder, job: Job, tile: int, network: OldNetwork | None, training_set: TrainingSet | None
) -> Outcome:
    """Continue from whatever `folder` holds. `training_set` is needed only when there is a model to fit."""
    partitions = Partitions(runner, folder.vectors, partition_side(tile))
    grid = job.scene.grid
    model = _model(runner, folder, job, training_set)
    mosaic = _mosaic(folder, job, tile)
    source = model.with_passes(job.passes) if model else job.probability
    assert source is not None
    resumed = probability.predict(runner, folder, job.scene, source, mosaic)

    # The old roads: how far they are displaced, and which of them stay.
    shifts = (
        registering.register(partitions, network.roads, mosaic, job.offset_reach) if network else Registration.none()
    )
    frame = MapFrame(grid, network.features.crs if network else grid.crs, shifts)
    restrictions = job.restrictions.transformed(shifts.onto_image)
    rasters = RasterSource(mosaic, job.scene, job.road_pixels, restrictions)
    comparison = judging.Comparison(network, frame, rasters) if network else None
    decisions = judging.fit_decisions(partitions, comparison, job.settings.seed) if comparison else Decisions.fit([], 0)
    check = self_check(model, decisions.agreement)
    cautious = job.settings.cautious and network is not None
    policy = Policy(job.rules, restrictions, job.settings.move)
    judged = (
        judging.judge(partitions, comparison, decisions, policy, cautious and check.trust == "low")
        if comparison
        else None
    )

    # The mask, which those roads help to draw.
    roads = judged.staying if judged else NO_ROADS
    calibration = calibrating.calibrate(runner, job, model, roads, mosaic)
    job = replace(job, method=calibration.method)
    fitted = method_fitting.fit_method(runner, folder, job, roads, mosaic)
    seams = solving.solve(runner, folder, job, roads, mosaic, fitted)

    # The new roads.
    limits = Tracing(job.rules, job.road_pixels, decisions.typical, has_map=network is not None)
    selection = Selection(limits, Classifier.default(additions.PRIOR), restrictions, decisions.temperature)
    if judged:
        rehearsal = rehearsing.Rehearsing(solving.solver_of(job, mosaic, fitted), rasters, judged.staying, selection)
        selection, marks = rehearsing.rehearse(partitions, rehearsal)
        check = check.after(marks)
    threshold = check.threshold if cautious else THRESHOLDS[0]
    staying = judged.staying.table if judged else PartitionedTable(partitions.work, {})
    proposed = tracing.propose(partitions, rasters, staying, selection)
    added = joining.join(partitions, joining.Joining(proposed, staying, frame, rasters, decisions.classes, threshold))

    outlines = outlining.outline(partitions, mosaic) if job.method.outlined else None
    results = writing.Results(folder, network, [judged.changes, added] if judged else [added], outlines, frame)
    written = writing.write(partitions, results, job.truth, job.road_widths[0])
    edges = network.edges if network else None
    previewing = previews.Previewing(job.scene, folder.journal(probability.STAGE), edges, written.changes, shifts)
    pictures = previews.pictures(partitions, previewing)
    return Outcome(
        model, shifts, decisions, selection.classifier, check, threshold, calibration, seams, resumed, written, pictures
    )


def self_check(model: Model | None, agreement: float | None) -> SelfCheck:
    """Return how far a model can be trusted, with which this share of the old map agrees."""
    # Only format 1 has several networks, and those learned from nothing.
    knew_roads = model is not None and model.likelihood == "network" and len(model.members) == 1
    return SelfCheck.of(model.held_out if model else None, agreement, knew_roads)


def _model(runner: Runner, folder: RunFolder, job: Job, training_set: TrainingSet | None) -> Model | None:
    if job.model or job.probability:
        return job.model
    if (folder / MODEL).exists():
        return Model.load((folder / MODEL).url)
    assert training_set is not None
    model = learning.fit(runner, job, training_set, folder.work / "fit")
    (folder / MODEL).write(model.to_bytes())
    return model


def _mosaic(folder: RunFolder, job: Job, tile: int) -> Mosaic:
    grid = job.scene.grid
    mosaic = Mosaic((folder / MOSAIC).url, grid, Tiling(grid.window, tile, job.scene.windows))
    if not (folder / MOSAIC / ".zmetadata").exists():
        mosaic.create({"probability": "float32"} | solving.layers_of(job.method))
    return mosaic

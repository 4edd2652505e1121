"""The stages in order, from a job to the updated map."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

from cluster.inputs.model import Model
from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import MODEL, MOSAIC, RunFolder
from cluster.stages import comparing, learning, method_fitting, probability, solving, vectors
from cluster.stages.sampling import TrainingSet
from roadgraph.changes import table
from roadgraph.changes.apply import apply_changes
from roadgraph.changes.joining import Joints, in_map_frame
from roadgraph.changes.trust import SelfCheck
from roadgraph.changes.verdicts import Judgement
from roadgraph.lines import LineIndex
from roadgraph.maps.read import RoadMap
from roadgraph.tracing.centrelines import Centreline
from tiler.grid import Tiling
from tiler.mosaic import Mosaic
from tiler.registration import Registration

# What a run that cannot be trusted still adds.
_CAUTIOUS_CONFIDENCE = 0.9


@dataclass(frozen=True)
class Outcome:
    roads: gpd.GeoDataFrame
    changes: gpd.GeoDataFrame
    model: Model | None
    registration: Registration
    self_check: SelfCheck
    seams: list[solving.SeamRound]
    resumed_tiles: int
    surfaces: gpd.GeoDataFrame | None


def process(runner: Runner, folder: RunFolder, job: Job, tile: int, training_set: TrainingSet | None) -> Outcome:
    """Continues from whatever `folder` holds. `training_set` is needed only when there is a model to fit."""
    model = _model(runner, folder, job, training_set)
    mosaic = _mosaic(folder, job, tile)
    source = model or job.probability
    assert source is not None
    resumed = probability.predict(runner, folder, job.scene, source, mosaic)

    registration = Registration.none()
    judgement = None
    kept = np.empty(0, object)
    covered = separated = np.zeros(0, bool)
    if job.old:
        registration = comparing.register(runner, job, job.old, mosaic)
        judgement = comparing.judge_old_roads(runner, job, job.old, registration, mosaic)
    check = SelfCheck.of(model.held_out if model else None, judgement.agreement if judgement else None)
    cautious = job.settings.cautious and check.trust == "low"
    if job.old and judgement:
        judgement = judgement.removing_nothing() if cautious else judgement
        kept = registration.onto_image(job.old.lines[judgement.kept])
        covered = job.old.covered[judgement.kept]
        separated = job.old.grade_separated[judgement.kept]

    staying = LineIndex(kept)
    fitted = method_fitting.fit_method(runner, folder, job, LineIndex(kept[~covered]), mosaic)
    seams = solving.solve(runner, folder, job, staying, mosaic, fitted)
    typical = judgement.typical_evidence if judgement else None
    block = comparing.block_side(tile)
    found = vectors.vectorise(runner, mosaic, staying, job.rules, job.road_pixels, typical, block, separated)
    if cautious and job.old:
        found = [line for line in found if line.confidence >= _CAUTIOUS_CONFIDENCE]
    with runner.here("update"):
        roads, changes = updated(job, found, registration, judgement)
    surfaces = _surfaces(job, vectors.outline(runner, mosaic, block), registration) if job.method.outlined else None
    return Outcome(roads, changes, model, registration, check, seams, resumed, surfaces)


def updated(
    job: Job, found: list[Centreline], registration: Registration, judgement: Judgement | None
) -> tuple[gpd.GeoDataFrame, gpd.GeoDataFrame]:
    """The layers `roads` and `changes`."""
    grid = job.scene.grid
    joints = None
    changes = []
    old_map = job.road_map or RoadMap("", gpd.GeoDataFrame(geometry=[], crs=grid.crs))
    if job.old and judgement:
        joints = Joints(job.old, judgement.kept, job.road_pixels)
        changes = list(table.old_road_changes(job.old, judgement))
    changes += table.additions(found, in_map_frame(found, grid, registration, old_map.crs, joints), grid)
    listed = table.change_table(changes, old_map.crs, grid)
    return apply_changes(old_map, listed, listed["accept"].to_numpy()).roads, listed


def _surfaces(job: Job, polygons: np.ndarray, registration: Registration) -> gpd.GeoDataFrame:
    grid = job.scene.grid
    placed = gpd.GeoSeries(
        shapely.transform(polygons, lambda at: grid.to_world(registration.onto_map(at))), crs=grid.crs
    )
    frame = gpd.GeoDataFrame({"area_m2": placed.area.round(1)}, geometry=placed)
    return frame.to_crs(job.road_map.crs) if job.road_map else frame


def _model(runner: Runner, folder: RunFolder, job: Job, training_set: TrainingSet | None) -> Model | None:
    if job.model or job.probability:
        return job.model
    if (folder / MODEL).exists():
        return Model.load((folder / MODEL).url)
    assert training_set is not None
    model = learning.fit(runner, job, training_set)
    (folder / MODEL).write(model.to_bytes())
    return model


def _mosaic(folder: RunFolder, job: Job, tile: int) -> Mosaic:
    grid = job.scene.grid
    mosaic = Mosaic((folder / MOSAIC).url, grid, Tiling(grid.window, tile, job.scene.windows))
    if not (folder / MOSAIC / ".zmetadata").exists():
        mosaic.create({"probability": "float32"} | solving.layers_of(job.method))
    return mosaic

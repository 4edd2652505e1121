"""The stages in order: `update` for a job with a map, and `extract` for one without."""

from dataclasses import dataclass, replace
from functools import cached_property

from cluster.inputs.model import Model
from cluster.inputs.own_model import OwnModel
from cluster.job import Job
from cluster.runner import Runner
from cluster.runs.folder import LAYER_FILES, MODEL, MOSAIC, RunFolder
from cluster.stages import calibrating, learning, method_fitting, previews, probability, registering, solving
from cluster.stages.earlier import Earlier, lay_on
from cluster.stages.levelling import levelled
from cluster.stages.sampling import TrainingSet
from cluster.stages.vectors import adding, assembling, comparing, deciding, outlining, rehearsing, tracing
from cluster.stages.vectors.network import OldNetwork
from cluster.stages.vectors.partitions import Partitions, partition_side
from cluster.stages.vectors.rasters import RasterSource
from cluster.stages.writing import geopackage, partitioned
from cluster.stages.writing.layers import Tables, Written, publish_tables
from roadgraph.changes import second_look
from roadgraph.changes.added.classes import RoadClasses
from roadgraph.changes.measuring import Scale
from roadgraph.changes.old_roads import REMAINING
from roadgraph.changes.policy import Policy
from roadgraph.changes.table import ADDED
from roadgraph.changes.trust import SelfCheck
from roadgraph.graph.placing import MapFrame
from roadgraph.graph.roads import RegisteredContext, StoredContext
from roadgraph.graph.tables import PartitionedTable
from roadgraph.lines import NO_ROADS, Roads
from roadgraph.maps.fields import OwnersRules
from roadgraph.maps.tags import CLASS_FIELDS
from tiler.grid import Tiling
from tiler.mosaic import Mosaic
from tiler.registration import Registration


@dataclass(frozen=True)
class Predicted:
    """The mosaic once it holds the probability, and what made that."""

    model: Model | None
    mosaic: Mosaic
    resumed_tiles: int
    own_model: OwnModel | None
    """With its levelling."""


@dataclass(frozen=True)
class Solved:
    solver: solving.Solver
    calibration: calibrating.Calibration
    seams: list[solving.SeamRound]


@dataclass(frozen=True)
class Outcome:
    """What the record and the report tell of a run. It does not grow with the map."""

    predicted: Predicted
    solved: Solved
    registration: Registration
    scale: Scale
    policy: Policy
    classes: RoadClasses | None
    self_check: SelfCheck
    written: Written
    pictures: previews.Pictures
    earlier: Earlier | None


@dataclass(frozen=True)
class Pipeline:
    """Each run continues from whatever `folder` holds. `training_set` is needed only when there is a model to fit."""

    runner: Runner
    folder: RunFolder
    job: Job
    tile: int
    context: StoredContext
    training_set: TrainingSet | None

    def update(self, network: OldNetwork) -> Outcome:
        job, partitions = self.job, self._partitions
        earlier = self._earlier
        predicted = self._predict(network.roads)
        shifts = registering.register(partitions, network.roads, predicted.mosaic, job.offset_reach)
        frame = MapFrame(job.scene.grid, network.features.crs, shifts)

        comparison = comparing.survey(
            partitions, network, frame, self._rasters(predicted, shifts), job.settings.drive_on
        )
        rasters = comparison.rasters
        check = self_check(predicted.model, rasters.scale.agreement)
        policy = self._policy(rasters, check)
        classes = comparing.fit_classes(partitions, comparison, job.settings.seed)
        # A path is retagged in the field that made it one, where an office's own classes do not belong.
        usual_classes = classes if job.settings.class_field in (None, *CLASS_FIELDS) else None
        candidates, policy = comparing.find_candidates(partitions, comparison, policy)
        old_changes, roads = deciding.decide(
            partitions, deciding.Deciding(comparison, candidates, policy, usual_classes)
        )

        # The roads that remain help to draw the mask, and what they do not explain of it is new.
        solved = self._solve(predicted, roads, rasters)
        tracer = self._tracer(rasters, frame, roads.table, comparison.length or None, policy)
        candidates[ADDED], tracer = tracing.find_candidates(partitions, tracer)
        new_roads, confidence = adding.select(partitions, tracer, candidates[ADDED])
        # The roads that a rehearsal hides were there before.
        undated = replace(tracer, rasters=replace(tracer.rasters, earlier=None))
        marks = rehearsing.rehearse(partitions, rehearsing.Rehearsing(solved.solver, roads, undated))
        check = check.after(marks and replace(marks, unmapped_confidence=confidence))
        tracer = replace(tracer, policy=replace(tracer.policy, cautious=self._policy(rasters, check).cautious))
        found = old_changes + adding.add(partitions, tracer, new_roads, classes)
        changes = assembling.assemble(
            partitions, assembling.Assembling(tracer, found, comparison.keeps_left, comparison.marks_bridges)
        )

        written, pictures = self._write(predicted, frame, network, changes, list(candidates.values()))
        check = check.of_ticked(written.sums.ticked, written.sums.likely_wrong)
        scale = rasters.scale
        return Outcome(predicted, solved, shifts, scale, tracer.policy, classes, check, written, pictures, earlier)

    def extract(self) -> Outcome:
        partitions = self._partitions
        earlier = self._earlier
        predicted = self._predict(NO_ROADS)
        grid = self.job.scene.grid
        frame = MapFrame(grid, grid.crs, Registration.none())
        rasters = self._rasters(predicted, frame.registration)
        solved = self._solve(predicted, NO_ROADS, rasters)
        policy = Policy(rasters.scorers(), rasters.restrictions, rasters.road_width)
        tracer = self._tracer(rasters, frame, partitions.table(REMAINING, []), None, policy)
        candidates, tracer = tracing.find_candidates(partitions, tracer)
        found = adding.add(partitions, tracer, adding.select(partitions, tracer, candidates)[0], None)
        changes = assembling.assemble(partitions, assembling.Assembling(tracer, found))

        written, pictures = self._write(predicted, frame, None, changes, [candidates])
        check = self_check(predicted.model, None).of_ticked(written.sums.ticked, written.sums.likely_wrong)
        scale = tracer.rasters.scale
        return Outcome(
            predicted, solved, frame.registration, scale, tracer.policy, None, check, written, pictures, earlier
        )

    @property
    def _partitions(self) -> Partitions:
        return Partitions(self.runner, self.folder.vectors, partition_side(self.tile))

    @cached_property
    def _earlier(self) -> Earlier | None:
        job = self.job
        return lay_on(self._partitions, job.scene, job.before, job.offset_reach) if job.before else None

    def _predict(self, roads: Roads) -> Predicted:
        job = self.job
        model = self._model()
        own = None
        if isinstance(job.stand_in, OwnModel):
            own = levelled(self._partitions, job.stand_in, job.scene, roads, job.road_pixels)
        source = model.with_passes(job.passes) if model else own or job.stand_in
        assert source is not None
        grid = job.scene.grid
        mosaic = Mosaic((self.folder / MOSAIC).url, grid, Tiling(grid.window, self.tile, job.scene.windows))
        layers = probability.layers_of(source) | solving.layers_of(job.method)
        if not mosaic.is_laid_out(layers):
            mosaic.create(layers)
        return Predicted(model, mosaic, probability.predict(self.runner, self.folder, job.scene, source, mosaic), own)

    def _model(self) -> Model | None:
        if self.job.model or self.job.stand_in:
            return self.job.model
        if (self.folder / MODEL).exists():
            return Model.load((self.folder / MODEL).url)
        assert self.training_set is not None
        model = learning.fit(self.runner, self.job, self.training_set, self.folder.work / "fit")
        (self.folder / MODEL).write(model.to_bytes())
        return model

    def _rasters(self, predicted: Predicted, shifts: Registration) -> RasterSource:
        job = self.job
        restrictions = job.restrictions.transformed(shifts.onto_image)
        model = predicted.model
        has_cover = bool(model and model.knows_cover)
        detail = job.scene.grid.resolution / max(job.scene.sources[0].pixel_metres)
        # How far to trust the second look was learned beside today's network alone.
        scaling = model.scaling if model and has_cover and detail >= second_look.LEAST_DETAIL else None
        context = RegisteredContext(self.context, shifts)
        return RasterSource(
            predicted.mosaic, has_cover, job.scene, job.road_pixels, restrictions, context, scaling, self._earlier
        )

    def _policy(self, rasters: RasterSource, check: SelfCheck) -> Policy:
        settings = self.job.settings
        cautious = settings.cautious and check.trust == "low"
        faint = rasters.scale.faint
        return Policy(rasters.scorers(), rasters.restrictions, rasters.road_width, settings.move, cautious, faint)

    def _solve(self, predicted: Predicted, roads: Roads, rasters: RasterSource) -> Solved:
        calibration = calibrating.calibrate(self.runner, self.job, predicted.model, roads, predicted.mosaic)
        job = replace(self.job, method=calibration.method)
        fitted = method_fitting.fit_method(self.runner, self.folder, job, roads, predicted.mosaic)
        solver = solving.Solver(job.method, predicted.mosaic, job.scene, job.settings.seed, fitted, rasters.context)
        return Solved(solver, calibration, solving.solve(self.runner, self.folder, solver, roads))

    def _tracer(
        self, rasters: RasterSource, frame: MapFrame, remaining: PartitionedTable, length: float | None, policy: Policy
    ) -> tracing.Tracer:
        partitions = self._partitions
        return tracing.Tracer(
            partitions.work, partitions.side, rasters, frame, remaining, length, self.job.rules, policy
        )

    def _write(
        self,
        predicted: Predicted,
        frame: MapFrame,
        network: OldNetwork | None,
        changes: PartitionedTable,
        candidates: list[PartitionedTable],
    ) -> tuple[Written, previews.Pictures]:
        job, partitions = self.job, self._partitions
        outlines = outlining.outline(partitions, predicted.mosaic) if job.method.outlined else None
        rules = job.settings.owners_rules if network else OwnersRules()
        tables = Tables(
            self.folder, partitions.work, network, changes, outlines, frame, rules, job.truth, job.road_widths[0]
        )
        # An earlier attempt may have written them in the other form.
        for name in LAYER_FILES:
            (self.folder / name).remove()
        written = (partitioned if job.settings.partitioned else geopackage).write(partitions, tables)
        publish_tables(self.runner, self.folder, network, candidates)
        journal = self.folder.journal(probability.STAGE)
        edges = network.edges if network else None
        previewing = previews.Previewing(
            job.scene, self.folder, journal, edges, written.changes, frame.registration, self._earlier
        )
        return written, previews.pictures(partitions, previewing)


def self_check(model: Model | None, agreement: float | None) -> SelfCheck:
    """Return how far a model can be trusted, with which this share of the old map agrees."""
    return SelfCheck.of(model.held_out if model else None, agreement, bool(model and model.knew_roads))

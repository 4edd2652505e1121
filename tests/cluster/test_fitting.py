import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import roadfield
from cluster.inputs.model import Model
from cluster.job import Job
from cluster.runner import Runner
from cluster.settings import Settings
from cluster.stages import learning
from cluster.stages.fitting import checking, schedule, surveying
from cluster.stages.fitting.schedule import Schedule
from cluster.stages.sampling import choose_training_set
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.samples import Scaling
from roadgraph import labels
from roadgraph.changes.trust import HeldOut
from roadgraph.lines import LineIndex
from tests.drawing import (
    NEW_STREETS,
    NORTH,
    RING,
    RING_WITH_LANE,
    WEST,
    distance_from,
    photograph,
    road_frame,
    write_raster,
)
from tiler.files import Files
from tiler.grid import Window

pytestmark = pytest.mark.xdist_group("network")

SHAPE = (304, 400)
IMAGE = photograph(RING + NEW_STREETS, SHAPE)


def scene_of(path, image=IMAGE, dtype="uint8"):
    return write_raster(path, image.transpose(2, 0, 1).astype(dtype))


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    return scene_of(tmp_path_factory.mktemp("fitting") / "scene.tif")


def prepared(scene, polylines=RING_WITH_LANE, **options):
    job = Job.of([str(scene)], road_frame(polylines), Settings(**options))
    lines = np.array([shapely.LineString(each) for each in polylines])
    roads = LineIndex(
        shapely.transform(lines, lambda points: points + job.scene.grid.to_pixels(np.array([WEST, NORTH])))
    )
    return job, choose_training_set(Runner(None), job, roads, fitting=True)


@pytest.fixture(scope="module")
def fitted(scene):
    path = scene.with_name("model.safetensors")
    path.write_bytes(learning.fit(Runner(None), *prepared(scene, steps=20)).to_bytes())
    return path


@pytest.fixture
def short_rounds(monkeypatch):
    monkeypatch.setattr(schedule, "_STEPS_PER_ROUND", 2)


def test_a_fit_learns_neither_the_missing_street_nor_the_closed_lane(fitted):
    log_odds = Model.load(str(fitted)).log_odds(IMAGE)
    assert (log_odds[distance_from(NEW_STREETS, SHAPE) < 2] > 0).mean() > 0.95
    assert log_odds[distance_from([[(101, 55), (110, 160)]], SHAPE) < 2].max() < -1


def test_a_road_that_the_starter_sees_is_never_taught_as_background(scene, monkeypatch):
    taught = []
    monkeypatch.setattr(NeuralLikelihood, "taught", lambda self, samples, *_: taught.extend(samples) or self)
    job, training_set = prepared(scene, steps=1)
    learning.fit(Runner(None), job, training_set)
    [window] = training_set.shapes
    new_street, field = (taught[0].weight[150 - window.top, x - window.left] for x in (220, 180))
    assert new_street == 0 < field


def test_a_town_is_looked_at_in_all_four_mirror_images(scene, fitted, tmp_path):
    def probability(image, name, **options):
        options |= {"model": fitted, "method": "threshold", "workers": 0, "progress": False}
        return roadfield.extract(
            scene_of(tmp_path / f"{name}.tif", image), tmp_path / name, **options
        ).mosaic.probability

    mirrored = probability(IMAGE[:, ::-1], "mirrored").values[:, ::-1]
    assert np.abs(probability(IMAGE, "four").values - mirrored).max() < 0.02
    assert np.abs(probability(IMAGE, "one", passes=1).values - mirrored).max() > 0.1


def test_a_model_records_where_the_map_was_hidden(scene, fitted):
    job, training_set = prepared(scene)
    model = Model.load(str(fitted))
    assert model.hidden.on(job.scene.grid) == [Window(128, 256, 256, 384)]
    assert model.held_out.hidden_km == pytest.approx(0.128, rel=0.15)
    assert model.held_out.completeness > 0.95
    [sample] = training_set.samples(0)
    hidden = Window(0, 128, 128, 256).within(*training_set.shapes)
    assert (sample.depth[hidden] > 0).any()
    assert not sample.weight[hidden].any()


def test_the_model_is_the_same_on_any_number_of_workers(scene, tmp_path):
    paths = [
        roadfield.fit(scene, road_frame(RING), tmp_path / str(workers), steps=3, workers=workers, progress=False)
        for workers in (0, 2)
    ]
    assert Files(paths[0]).read() == Files(paths[1]).read()


@pytest.mark.usefixtures("short_rounds")
def test_an_interrupted_fit_resumes_to_the_same_model(scene, tmp_path):
    job, training_set = prepared(scene, steps=6)
    checkpoint = Files(str(tmp_path / "fit"))

    def interrupt(progress):
        if progress.done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        learning.fit(Runner(None, [interrupt]), job, training_set, checkpoint)
    resumed = []
    whole = []
    model = learning.fit(Runner(None, [resumed.append]), job, training_set, checkpoint)
    assert model.to_bytes() == learning.fit(Runner(None, [whole.append]), job, training_set).to_bytes()
    assert sorted({each.done for each in resumed}) == [4, 5, 6]
    assert [each.done for each in whole] == sorted(each.done for each in whole)
    assert {(each.stage, each.total) for each in whole} == {("fit", 6)}
    assert all(each.seconds_left > 0 for each in whole if 0 < each.done < 6)

    other = []
    learning.fit(Runner(None, [other.append]), *prepared(scene, steps=2, seed=1), checkpoint)
    assert other[0].done == 0


@pytest.mark.usefixtures("short_rounds")
def test_a_fit_stops_when_the_hidden_map_stops_improving(scene, monkeypatch):
    overlaps = iter([1, 2, 2, 1, 2])
    monkeypatch.setattr(checking, "total", lambda *_: checking.Check(HeldOut(9, 1), next(overlaps), 10))
    shown = []
    learning.fit(Runner(None, [shown.append]), *prepared(scene, steps=1000))
    assert next(overlaps, None) is None
    assert sorted({each.done for each in shown})[-2:] == [10, 1000]


def test_a_fit_goes_on_from_a_model_even_in_other_bands(scene, fitted, tmp_path):
    earlier = Model.load(str(fitted)).members[0].weights["up0.kernel"]
    starter = NeuralLikelihood.starter(Scaling.of_images([IMAGE])).weights["up0.kernel"]
    later = learning.fit(Runner(None), *prepared(scene, steps=1, start_from=str(fitted))).members[0].weights
    assert np.abs(later["up0.kernel"] - earlier).mean() < np.abs(later["up0.kernel"] - starter).mean() / 3

    grey = IMAGE.mean(axis=-1, keepdims=True) * 100
    start = prepared(scene_of(tmp_path / "grey.tif", grey, "uint16"), start_from=str(fitted))[1].start
    assert (start.log_odds(grey)[distance_from(RING, SHAPE) < 2] > 0).mean() > 0.9


@pytest.mark.filterwarnings("ignore:Only .* km of mapped road")
def test_only_a_network_can_be_gone_on_from(scene, fitted, tmp_path):
    options = {"workers": 0, "progress": False}
    gaussian = roadfield.fit(scene, road_frame(RING), tmp_path / "gaussian", likelihood="gaussian", **options)
    with pytest.raises(roadfield.InputError, match="is a gaussian model, and only a network"):
        prepared(scene, start_from=gaussian)
    with pytest.raises(roadfield.InputError, match="Only a network can go on from a model, not mixture"):
        prepared(scene, start_from=str(fitted), likelihood="mixture")


@pytest.mark.parametrize(("gain", "offset"), [(1 / 255, 0), (16, 0), (1, 1000)])
@pytest.mark.parametrize("mapped", [False, True])
def test_a_model_is_refused_on_another_range_of_values(fitted, tmp_path, gain, offset, mapped):
    other = scene_of(tmp_path / "other.tif", IMAGE * gain + offset, "float32")
    run = roadfield.update if mapped else roadfield.extract
    with pytest.raises(roadfield.InputError, match=r"was fitted on values of about .* another bit depth"):
        run(other, *[road_frame(RING)] * mapped, tmp_path / "out", model=fitted, workers=0, progress=False)
    assert not (tmp_path / "out").exists()


def test_roads_are_extracted_with_no_labels(scene, tmp_path):
    found = roadfield.extract(scene, tmp_path / "out", steps=4, workers=0, progress=False).roads.union_all()
    truth = road_frame(RING + NEW_STREETS).union_all()
    assert truth.intersection(found.buffer(3)).length > 0.95 * truth.length
    assert found.difference(truth.buffer(3)).length < 0.05 * truth.length


SKEW_GRID = [[(x, 0), (x + 80, 304)] for x in (40, 160, 280)] + [[(0, y), (400, y - 105)] for y in (130, 270)]


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("shift", [(0, 0), (9, -7)])
@pytest.mark.parametrize("width", [7, 10])
def test_labels_are_laid_on_the_middle_of_the_road_and_not_on_its_kerb(tmp_path, monkeypatch, width, shift, blind):
    if blind:
        monkeypatch.setattr(surveying, "_LEAST_SEEN", 2)
    scene = scene_of(tmp_path / "scene.tif", photograph(SKEW_GRID, SHAPE, width))
    displaced = [np.add(line, shift).tolist() for line in SKEW_GRID]
    [lines] = prepared(scene, displaced, likelihood="gaussian")[1].shapes.values()
    # By looks alone, a displaced map can be laid only somewhere on the road.
    tolerance = 0.5 if shift == (0, 0) else width / 2 + 1 if blind else 1.5
    assert shapely.get_coordinates(lines) == pytest.approx(np.concatenate(SKEW_GRID), abs=tolerance)


def test_windows_are_chosen_for_variety():
    blocks = list(Window(0, 0, 5120, 5120).blocks(512))
    looks = dict(zip(blocks, np.random.default_rng(0).normal(0, 1, (len(blocks), 4)), strict=True))
    looks[blocks[37]] += 20
    chosen = labels.varied_choice(looks, 8)
    assert len(set(chosen)) == 8
    assert blocks[37] in chosen
    assert blocks[37] not in labels.spread_choice(dict.fromkeys(blocks, 1.0), 8)


@given(st.integers(1, 256), st.floats(0.1, 5000))
def test_a_default_schedule_teaches_every_window(windows, road_km):
    plan = Schedule.of("map", windows, max(road_km, windows / 3))
    turns = [(number, learner) for number in range(plan.rounds) for learner in range(plan.learners)]
    assert {window for turn in turns for window in plan.dealt(*turn, seed=0)} == set(range(windows))
    assert sum(len(plan.rates(number, False)) for number in range(plan.rounds)) == plan.steps

"""Each script of training/ runs for a few steps on drawn cases, and writes weights that the product can use."""

import json
import shutil
import sys
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import safetensors.numpy
import shapely

import roadfield
from energies.likelihoods.neural import strip_network
from energies.likelihoods.neural.lessons import Lesson
from energies.likelihoods.neural.prediction import Predictor
from energies.likelihoods.neural.starter import shipped_weights
from roadfield.demo.town import Town
from roadgraph.changes import scoring
from tests.drawing import texture, write_raster
from tiler.scenes.clouds import network as cloud_network
from training import crossings, decisions, places, prepare
from training.clouds import train as clouds

pytestmark = pytest.mark.xdist_group("training")


def run(script, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [script.__name__, *map(str, arguments)])
        script.main()


def shapes_of(weights):
    assert all(np.isfinite(array).all() for array in weights.values())
    return {name: array.shape for name, array in weights.items()}


@pytest.fixture(scope="module")
def drawn_data(tmp_path_factory):
    """One town under the name of every case, with a path, a railway, a bridge and a roof."""
    data = tmp_path_factory.mktemp("data")
    town = Town.at(data).draw(size=640)
    streets = gpd.read_file(town.truth).assign(highway="residential")
    west, south, east, north = streets.total_bounds
    others = gpd.GeoDataFrame(
        {"highway": ["footway", None, "primary"], "railway": [None, "rail", None], "bridge": [None, None, "yes"]},
        geometry=[shapely.LineString([(west, south + up), (east, south + up + 40)]) for up in (110, 250, 390)],
        crs=streets.crs,
    )
    roofs = gpd.GeoSeries([shapely.box(west + 30, north - 50, west + 50, north - 30)], crs=streets.crs)
    for name in {*prepare.REAL_CASES, crossings.UNSEEN_TOWN, *places.PLACES}:
        (case := data / "cases" / name).mkdir(parents=True)
        shutil.copy(town.scene, case / "scene.tif")
        pd.concat([streets, others]).to_file(case / "truth.gpkg")
        roofs.to_file(case / "context.gpkg", layer="buildings")
    return data


@pytest.fixture(scope="module")
def lessons(drawn_data, tmp_path_factory):
    work = tmp_path_factory.mktemp("lessons")
    run(prepare, drawn_data, work, "--towns", 1)
    return work


def test_prepare_writes_lessons_of_each_case_and_of_a_drawn_town(lessons):
    for name in (*prepare.REAL_CASES, "town"):
        lesson = Lesson(**np.load(lessons / f"{name}-0.npz"))
        assert 0.01 < (lesson.targets[..., 0] > 127).mean() < 0.5


def test_pretraining_writes_a_starter_and_goes_on_from_its_checkpoint(lessons):
    pytest.importorskip("torch")
    from training import pretrain

    written = []
    for steps in (2, 4):
        run(pretrain, lessons, "--steps", steps)
        written.append(safetensors.numpy.load_file(lessons / "starter.safetensors"))
    assert shapes_of(written[1]) == shapes_of(shipped_weights("starter"))
    change = np.abs(written[1]["head.kernel"] - written[0]["head.kernel"]).max()
    assert 0 < change < 0.01
    predictor = Predictor({name: array.astype(np.float32) for name, array in written[1].items()})
    assert np.isfinite(predictor(np.ones((1, 3, 32, 32), np.float32))).all()


def test_the_second_look_is_trained_from_a_resnet(drawn_data, lessons, monkeypatch):
    pytest.importorskip("torch")
    from training import second_look

    rng = np.random.default_rng(0)
    layers = {"stem": ("conv1", "bn1")}
    for own, block in zip(strip_network.BLOCKS, ("1.0", "1.1", "2.0", "2.1", "3.0"), strict=True):
        names = {"first": ("conv1", "bn1"), "second": ("conv2", "bn2"), "skip": ("downsample.0", "downsample.1")}
        layers |= {f"{own}_{part}": [f"layer{block}.{each}" for each in pair] for part, pair in names.items()}
    resnet = {}
    for layer, (rows, columns, inputs, outputs) in strip_network.kernel_shapes().items():
        if layer in layers:
            convolution, norm = layers[layer]
            resnet[f"{convolution}.weight"] = rng.standard_normal((outputs, inputs, rows, columns), np.float32)
            resnet |= {f"{norm}.{key}": np.ones(outputs, np.float32) for key in ("weight", "bias")}
    safetensors.numpy.save_file(resnet, lessons / "resnet")
    monkeypatch.setattr(second_look.huggingface_hub, "hf_hub_download", lambda *_: lessons / "resnet")

    run(second_look, drawn_data, lessons, "--steps", 2)
    trained = safetensors.numpy.load_file(lessons / "second_look.safetensors")
    assert shapes_of(trained) == shapes_of(shipped_weights("second_look"))
    stems = trained["stem.kernel"].transpose(3, 2, 0, 1), resnet["conv1.weight"]
    assert np.corrcoef(*(each.ravel() for each in stems))[0, 1] > 0.8


def test_the_cloud_finder_is_trained(tmp_path):
    write_raster(tmp_path / "clear.tif", texture((1400, 1400)))
    arguments = [tmp_path / "clear.tif", "--examples", 4, "--steps", 40, "--out", tmp_path / "weights"]
    clouds.main([str(each) for each in arguments], standalone_mode=False)
    trained = safetensors.numpy.load_file(tmp_path / "weights")
    assert shapes_of(trained) == shapes_of(cloud_network._weights())
    assert trained["verdict.bias"].all()


def test_the_models_of_crossings_are_fitted(drawn_data, tmp_path, monkeypatch):
    shipped = json.loads(scoring.CROSSING_WEIGHTS.read_text())
    monkeypatch.setattr(scoring, "CROSSING_WEIGHTS", tmp_path / "crossings.json")
    run(crossings, drawn_data)
    fitted = json.loads(scoring.CROSSING_WEIGHTS.read_text())
    for name, model in shipped["models"].items():
        assert fitted["models"][name]["curves"].keys() == model["curves"].keys()
    assert set(crossings.examples_of(drawn_data / "cases/cologne")["truth"]) >= {"level", "over"}


def test_the_models_of_changes_are_fitted_on_aged_places(drawn_data, tmp_path, monkeypatch):
    monkeypatch.setattr(roadfield, "fit", partial(roadfield.fit, steps=2, workers=0))
    # These get no runs with the slow likelihood.
    monkeypatch.setattr(places, "KNOWN_TO_THE_STARTER", ("suburb", "woods"))
    work = tmp_path / "work"
    run(places, drawn_data, work, "suburb", "woods")

    monkeypatch.setattr(scoring, "WEIGHTS", tmp_path / "weights.json")
    run(decisions, drawn_data, work)
    assert json.loads((work / "without-woods.json").read_text())["places"] == ["suburb"]
    examples = pd.read_parquet(work / "moved.parquet")
    scores = scoring.scorers(second_look=False)["moved"].score(examples)
    assert scores[examples["right"] > 0.5].mean() > scores[examples["right"] < 0.5].mean()

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
import shapely
from affine import Affine

import roadfield
from energies.likelihoods import LIKELIHOODS
from energies.methods import METHODS
from roadfield.cli import main
from tests.drawing import RING, TRANSFORM, road_frame, texture, write_raster


@pytest.fixture
def update(site, old_map, cli, monkeypatch):
    """In the site's folder, which also holds one bad input of each kind."""
    monkeypatch.chdir(site.folder)

    def run(*options, scene="scene.tif", old="old.gpkg"):
        source = () if "--model" in options or "--probability" in options else ("--probability", "probability.tif")
        return cli("update", scene, "--map", old, "--out", "out", "--workers", 0, *source, *options)

    return run


def write_bad_inputs(folder):
    for name in ("text.tif", "text.gpkg"):
        (folder / name).write_text("not a file of this kind")
    (folder / "pickle").write_bytes(pickle.dumps({"weights": 1}))
    write_raster(folder / "no-crs.tif", texture((50, 50)), crs=None)
    write_raster(folder / "blank.tif", np.zeros((3, 300, 400), np.uint8), nodata=0)
    write_raster(folder / "coarse.tif", texture((50, 50)), TRANSFORM @ Affine.scale(10))
    write_raster(folder / "log-odds.tif", np.full((300, 400), -4.0))
    roads = road_frame(RING)
    roads.translate(90_000).to_file(folder / "elsewhere.gpkg")
    roads.to_crs(4326).transform(lambda points: points[:, ::-1]).to_file(folder / "swapped.gpkg")
    roads.to_file(folder / "no-crs.shp")
    (folder / "no-crs.prj").unlink()


@pytest.mark.parametrize(
    ("inputs", "options", "words"),
    [
        ({"scene": "missing.tif"}, [], ["missing.tif", "does not exist"]),
        ({"scene": "text.tif"}, [], ["text.tif", "cannot be opened"]),
        ({"scene": "no-crs.tif"}, [], ["no-crs.tif", "no CRS", "--crs"]),
        ({"scene": "blank.tif"}, [], ["blank.tif", "no imagery"]),
        ({"scene": "coarse.tif"}, [], ["coarse.tif", "too coarse", "--road-width"]),
        ({"old": "missing.gpkg"}, [], ["missing.gpkg", "does not exist"]),
        ({"old": "text.gpkg"}, [], ["text.gpkg", "cannot be read"]),
        ({"old": "no-crs.shp"}, [], ["no-crs.shp", "no CRS"]),
        ({"old": "elsewhere.gpkg"}, [], ["elsewhere.gpkg", "does not overlap", "scene.tif"]),
        ({"old": "swapped.gpkg"}, [], ["swapped.gpkg", "axes swapped"]),
        ({}, ["--model", "pickle"], ["pickle", "not a whole Roadfield model"]),
        ({}, ["--probability", "scene.tif"], ["scene.tif", "3 bands"]),
        ({}, ["--probability", "log-odds.tif"], ["log-odds.tif", "between 0 and 1"]),
        ({}, ["--method", "phasefield"], ["'phase-field'"]),
        ({}, ["--road-width", "nan"], ["--road-width", "must be a number"]),
        ({}, ["--resolution", "0.02"], ["--resolution"]),
        ({}, ["--tile", "0"], ["tile", "from 16"]),
        ({}, ["--aoi", "0,0,1,1"], ["--aoi", "does not overlap"]),
        ({}, ["--config", "missing.toml"], ["missing.toml"]),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(update, tmp_path, inputs, options, words):
    write_bad_inputs(tmp_path)
    refused = update(*options, **inputs)
    assert refused.exit_code == 2
    message = refused.stderr[refused.stderr.index("Error:") :]
    assert [word for word in words if word not in message] == []
    assert message.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_extraction_refuses_a_blank_scene_and_a_missing_model(update, cli, tmp_path):
    write_bad_inputs(tmp_path)
    blank = cli("extract", "blank.tif", "--probability", "probability.tif", "--workers", 0, "--out", "out")
    untaught = cli("extract", "scene.tif", "--model", "lost", "--out", "out")
    assert (blank.exit_code, "all nodata" in blank.stderr) == (2, True)
    assert (untaught.exit_code, "lost does not exist" in untaught.stderr) == (2, True)


def test_a_run_leaves_its_outputs_and_records_itself(update, tmp_path):
    done = update("--road-width", 7, "--road-width", 20)
    assert (done.exit_code, str(tmp_path / "out/report.html") in done.stdout) == (0, True)
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        "candidates",
        "mosaic.zarr",
        "roads.gpkg",
        "previous.gpkg",
        "run.json",
        "report.html",
        "roadfield.qgs",
        "network",
    }
    run = json.loads((tmp_path / "out/run.json").read_text())
    assert (run["format_version"], run["inputs"]["scenes"]) == (3, [str(tmp_path / "scene.tif")])
    assert run["parameters"]["road_width"] == [7, 20]
    assert {"likelihood", "solve", "trace"} <= run["seconds"].keys()


def test_overwrite_is_needed_and_spares_the_users_files(update, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/notes.txt").write_text("mine")
    assert "--overwrite" in update().stderr
    assert update("--overwrite", "--tile", 64).exit_code == 0
    before = (tmp_path / "out/run.json").read_text()
    assert update().exit_code == update("--overwrite", old="out/roads.gpkg").exit_code == 2
    write_bad_inputs(tmp_path)
    assert update("--overwrite", scene="blank.tif").exit_code == 2
    assert (tmp_path / "out/run.json").read_text() == before
    assert update("--overwrite", "--tile", 512).exit_code == 0
    assert not (tmp_path / "out/mosaic.zarr/mask/1.1").exists()
    assert (tmp_path / "out/notes.txt").read_text() == "mine"


def test_a_saved_model_gives_the_run_that_fitted_it(town, cli, tmp_path):
    inputs = town.scene, "--map", town.old_map, "--workers", 0
    assert cli("fit", *inputs, "--likelihood", "mixture", "--out", tmp_path / "model").exit_code == 0
    assert cli("fit", *inputs, "--likelihood", "mixture", "--out", tmp_path / "model").exit_code == 2
    cli("update", *inputs, "--likelihood", "mixture", "--out", tmp_path / "a")
    cli("update", *inputs, "--model", tmp_path / "model", "--out", tmp_path / "b")
    assert roadfield.open(tmp_path / "a").mosaic.equals(roadfield.open(tmp_path / "b").mosaic)
    grey = write_raster(tmp_path / "grey.tif", texture((300, 400), bands=1))
    refused = cli("extract", grey, "--model", tmp_path / "model", "--out", tmp_path / "c")
    assert (refused.exit_code, "fitted on 3 band(s)" in refused.stderr) == (2, True)


@pytest.mark.parametrize("scale", [1, 255])
def test_a_byte_raster_is_a_probability_too(site, scale):
    mask = site.update(RING).mosaic["mask"].values
    write_raster(site.folder / "bytes.tif", mask * np.uint8(scale))
    result = site.update(RING, "bytes", probability=site.folder / "bytes.tif")
    assert shapely.length(result.changes.geometry).sum() == pytest.approx(310, abs=10)


def test_a_wrong_key_of_a_table_gets_the_nearest_right_one(update, tmp_path):
    (tmp_path / "a.toml").write_text("[tuning]\nthta = 4")
    refused = update("--config", "a.toml")
    assert (refused.exit_code, "'theta'" in refused.stderr) == (2, True)


def test_help_loads_no_scientific_library():
    probe = "import sys, roadfield.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0


def test_help_gives_every_default_and_every_choice(cli):
    for command in main.commands.values():
        for option in (each for each in command.params if each.param_type_name == "option" and not each.required):
            assert option.show_default or "[default:" in option.help, option.name
    text = "".join(cli("update", "--help").stdout.split())
    assert [name for name in (*METHODS, *LIKELIHOODS) if name not in text] == []

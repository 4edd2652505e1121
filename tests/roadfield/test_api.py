import inspect
import logging
from dataclasses import fields

import numpy as np
import pytest

import roadfield
from cluster.settings import Settings
from roadfield.cli import main
from roadfield.messages import for_caller
from tests.drawing import RING

FUNCTIONS = [name for name in roadfield.__all__ if name.islower()]


def test_every_setting_is_a_documented_keyword_and_a_flag():
    settings = {each.name for each in fields(Settings)}
    assert roadfield.Options.__annotations__.keys() == settings
    assert [name for name in settings if f" {name}: " not in roadfield.Options.__doc__] == []
    assert settings <= inspect.signature(roadfield.update).parameters.keys()
    flags = {option.name for command in ("update", "extract") for option in main.commands[command].params}
    assert settings - flags == {"tuning", "rules", "fields", "segmenter"}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_describes_its_arguments_and_returns_an_exported_class(name):
    function = getattr(roadfield, name)
    signature = inspect.signature(function)
    own = signature.parameters.keys() - roadfield.Options.__annotations__.keys()
    wanted = [*(f" {argument}: " for argument in own), "Returns:", "Raises:", "Example:"]
    assert [part for part in wanted if part not in function.__doc__] == []
    returned = signature.return_annotation
    foreign = ("str", "GeoDataFrame", "DataArray", "Dataset")
    assert returned.__name__ in foreign or returned is getattr(roadfield, returned.__name__)


def test_an_unknown_option_is_an_input_error_that_suggests_the_right_one(site):
    with pytest.raises(roadfield.InputError, match=r"'road_widht' is not a known option. Did you mean 'road_width'"):
        site.update(RING, road_widht=9)


def test_an_error_names_the_argument_in_python_and_the_flag_in_a_shell(site, cli):
    with pytest.raises(roadfield.InputError, match=r"^`max_offset` is -1,"):
        roadfield.plan(site.scene, max_offset=-1)
    assert "--max-offset is -1.0," in cli("plan", site.scene, "--max-offset", -1).stderr
    with roadfield.Session(workers=0) as session:
        handle = session.submit(site.scene, None, site.folder / "out", resolution=0.02)
    with pytest.raises(roadfield.InputError, match="Change `resolution` or `road_width`"):
        handle.result()


@pytest.mark.parametrize(
    ("message", "translated"),
    [
        ("Choose another --out, or pass --overwrite.", "Choose another `out`, or pass `overwrite=True`."),
        ("Give --workers 0, or --no-move.", "Give `workers=0`, or `move=False`."),
        ("For example --crs EPSG:32631.", 'For example `crs="EPSG:32631"`.'),
        ("--aoi 0,0,1,1 is no box.", "`aoi` 0,0,1,1 is no box."),
        ("Run dask worker --nthreads 1 on /data/a--map/--out.", "Run dask worker --nthreads 1 on /data/a--map/--out."),
    ],
)
def test_only_roadfields_own_flags_are_translated(message, translated):
    assert for_caller(message) == translated


def test_numpy_numbers_and_paths_become_plain_values(tmp_path):
    settings = Settings.of({"road_width": np.array([7, 20]), "seed": np.int64(3), "reviewed": tmp_path})
    assert (settings.road_width, settings.seed, settings.reviewed) == ((7, 20), 3, (str(tmp_path),))
    assert type(settings.seed) is int


@pytest.mark.parametrize("option", [{"seed": True}, {"tile": 64.5}, {"move": "no"}, {"exclude": 3}, {"rules": 1}])
def test_a_value_of_the_wrong_type_is_refused_not_converted(option):
    with pytest.raises(roadfield.InputError, match=f"{next(iter(option))} is .*, but must be"):
        Settings.of(option)


def test_a_queued_run_keeps_the_files_that_were_meant(site, monkeypatch):
    seen = []
    monkeypatch.setattr("cluster.job.Job.of", lambda scenes, old_map, settings: seen.append(settings))
    monkeypatch.chdir(site.folder)
    (site.folder / "area.gpkg").touch()
    with roadfield.Session(workers=0) as session:
        session.submit("scene.tif", None, "a", aoi="area.gpkg", mask="mask.tif", reviewed=["first"])
    with roadfield.Session(workers=0) as session:
        session.submit("scene.tif", None, "b", aoi="1,2,3,4", dem=120)
    assert (seen[0].aoi, seen[0].mask) == (str(site.folder / "area.gpkg"), (str(site.folder / "mask.tif"),))
    assert seen[0].reviewed == (str(site.folder / "first"),)
    assert (seen[1].aoi, seen[1].dem) == ("1,2,3,4", "120")


def test_verbose_shows_the_log_without_secrets(cli, monkeypatch):
    def status(folder):
        logging.getLogger("cluster.runs").info("Read https://host.invalid/a.tif?key=secret")
        return roadfield.Status("finished")

    monkeypatch.setattr(roadfield, "status", status, raising=False)
    assert cli("-v", "status", "out", "--verbose").stderr[9:] == "cluster.runs: Read https://host.invalid/a.tif\n"
    assert cli("status", "out").stderr == ""

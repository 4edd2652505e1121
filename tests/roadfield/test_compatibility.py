"""The public interface of version 0.1.0, written out. Programs that use it must keep working, so change none of it."""

import inspect
import subprocess
import sys
from dataclasses import fields
from operator import attrgetter

import pytest

import roadfield
from roadfield.cli import main
from roadfield.demo.town import Town
from tests.drawing import RING

COMMON = "--road-width --resolution --bands --crs --aoi --workers --worker-memory --scheduler --config"
LEARNING = f"--layer --where --likelihood --steps --seed {COMMON}"
SOLVING = f"--method --model --probability --tile {LEARNING}"
FLAGS = {
    "demo": "--out --overwrite",
    "update": f"--map --max-offset --out --truth --cautious --no-cautious --overwrite --quiet {SOLVING}",
    "extract": f"--out --labels --truth --overwrite --quiet {SOLVING}",
    "fit": f"--map --max-offset --out --overwrite --quiet {LEARNING}",
    "plan": f"--map --max-offset --labels --json {SOLVING}",
    "evaluate": "--truth --old --layer --cell --districts --buffer --road-width --out --overwrite --json",
    "status": "",
    "apply": "--out --min-confidence --overwrite",
    "export": "--out --plane --overwrite",
}
SIGNATURES = {
    "update": "scenes map out * config=None progress=True",
    "extract": "scenes out * config=None progress=True",
    "fit": "scenes map out * config=None progress=True",
    "plan": "scenes map=None * config=None",
    "evaluate": "proposal truth old=None * cell=None districts=None buffer=5.0 road_width=7.0 layer=None",
    "apply": "folder out=None * min_confidence=None overwrite=False",
    "open": "folder",
    "status": "folder",
    "Result": "folder",
    "Result.plot": "self ax=None",
    "Result.apply": "self out=None * min_confidence=None overwrite=False",
    "Result.export": "self out plane='mask' * overwrite=False",
    "Session": "scheduler=None * workers=None worker_memory=None client=None concurrent_runs=2",
    "Session.submit": "self scenes map out * config=None",
    "Session.close": "self cancel=False",
    "Handle.result": "self timeout=None",
    "plots.changes": "result ax=None",
    "plots.tiles": "plan ax=None",
    "plots.seams": "result ax=None",
    "plots.descent": "result ax=None",
    "plots.stability": "road_width resolution=1.0 ax=None",
}
OPTIONS = """method likelihood model probability road_width resolution steps seed max_offset cautious crs aoi layer
    where truth tile workers worker_memory scheduler overwrite tuning rules labels bands"""
MEMBERS = {
    "Result": "summary path report roads changes surfaces mosaic explore",
    "Handle": "state done cancel",
    "Status": "state progress",
    "Progress": "stage done total seconds_left",
    "Evaluation": "figures zones as_dict",
    "Plan": """crs resolution height width area_km2 bands tile tiles halo halo_overhead likelihood_halo workers
        memory_per_worker disk seconds as_dict summary""",
}
RULES = """spur dead_end dead_end_evidence link_evidence straight_discount vital_evidence detour island shadow gap
    gap_cost old_gap_cost straight_gap straight_gap_evidence dead_end_contradiction link_contradiction
    removal_weight underpass"""


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_its_flags(command):
    flags = {flag for option in main.commands[command].params for flag in option.opts + option.secondary_opts}
    assert set(FLAGS[command].split()) - flags == set()


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_keeps_its_arguments_with_their_order_and_defaults(name):
    parameters = inspect.signature(attrgetter(name)(roadfield)).parameters.values()
    spelt = {each: each.name + ("" if each.default is each.empty else f"={each.default!r}") for each in parameters}
    positional, _, keywords = SIGNATURES[name].partition("*")
    assert [text for each, text in spelt.items() if each.kind is each.POSITIONAL_OR_KEYWORD] == positional.split()
    assert set(keywords.split()) <= set(spelt.values())


@pytest.mark.parametrize("name", MEMBERS)
def test_a_class_keeps_its_members(name):
    kind = getattr(roadfield, name)
    assert set(MEMBERS[name].split()) - {*dir(kind), *inspect.get_annotations(kind)} == set()


def test_every_option_and_every_key_of_rules_is_still_accepted(site):
    assert set(OPTIONS.split()) <= roadfield.Options.__annotations__.keys()
    assert roadfield.plan(site.scene, rules=dict.fromkeys(RULES.split(), 1.0), probability=site.probability).tiles == 1


def test_a_run_keeps_the_fields_of_its_changes_and_of_its_record(site):
    result = site.update(RING)
    assert list(result.changes)[:8] == ["id", "change", "confidence", "accept", "length_m", "width_m", "reason", "name"]
    assert {"rf_change_id", "rf_width_m", "rf_confidence"} <= set(result.roads)
    keys = "inputs parameters plan model kilometres offset self_check evaluation seams resumed_tiles seconds versions"
    assert set(keys.split()) <= result.run.keys()


def test_what_the_notebooks_import_is_there(tmp_path):
    town = Town.at(tmp_path).draw(size=400, seed=1)
    assert [each.name for each in fields(town) if getattr(town, each.name).exists()] == ["scene", "old_map", "truth"]


def test_the_views_do_not_import_the_result_that_imports_them():
    probe = "import sys, roadfield.exploring, roadfield.views.figures; sys.exit('roadfield.result' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe]).returncode == 0

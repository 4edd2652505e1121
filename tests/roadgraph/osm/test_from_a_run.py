"""From an extract, through an update, to what an editor takes."""

import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import networkx as nx
import pytest

from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site
from tests.roadgraph.osm.extracts import ROAD, Data, Drawing, after_osmium, needs_osmium

LANE = 5
OTHERS = {
    6: ([(40, 260), (90, 210)], {"highway": "footway"}),
    7: ([(60, 200), (150, 200)], {"railway": "rail"}),
    8: ([(360, 260), (280, 200)], ROAD | {"tunnel": "building_passage"}),
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("site"), RING + NEW_STREETS)
    ways = {number: (polyline, ROAD) for number, polyline in enumerate(RING_WITH_LANE, 1)} | OTHERS
    extract = Drawing(ways, relations={9: [("w", 1), ("w", 2)]}).write(site.folder / "old.osm.pbf")
    return extract, site.update(extract)


@needs_osmium
def test_osmium_applies_the_osmchange_and_a_route_runs_from_old_ways_over_new(run, cli, tmp_path):
    extract, result = run
    done = cli("apply", result.path, "--out", tmp_path / "a.osc")
    assert (done.exit_code, "Warning" in done.stderr) == (0, False)
    old = Data(extract)
    new = after_osmium(extract, (tmp_path / "a.osc").read_bytes())
    assert new.differing_from(old) == {("w", 1), ("w", 3), ("w", LANE), ("n", old.ways[LANE][-1])}
    close_end = min(new.nodes, key=lambda node: abs(new.nodes[node][0] - 310) + abs(new.nodes[node][1] - 150))
    route = nx.shortest_path(new.graph(), old.ways[4][0], close_end)
    ways = [new.graph().edges[step]["way"] for step in nx.utils.pairwise(route)]
    assert ways[0] > 0 > ways[-1]


def test_the_changes_name_the_way(run):
    assert run[1].changes.query("change == 'removed'")["feature"].tolist() == [str(LANE)]


def tasks_in(cli, folder, path):
    assert cli("export", folder, "--format", "maproulette", "--out", path).exit_code == 0
    return [json.loads(line) for line in path.read_text().split("\x1e")[1:]]


def test_the_new_streets_are_one_task_and_the_lane_is_another(run, cli, tmp_path):
    tasks = tasks_in(cli, run[1].path, tmp_path / "tasks.geojson")
    assert sorted((len(task["features"]), "cooperativeWork" in task) for task in tasks) == [(1, True), (3, True)]


def test_a_run_of_format_1_gives_tasks_too(cli, tmp_path):
    shutil.unpack_archive(Path(__file__).parents[2] / "stored/version-1.zip", tmp_path / "run")
    tasks = tasks_in(cli, tmp_path / "run", tmp_path / "tasks.geojson")
    assert sorted(len(task["features"]) for task in tasks) == [1, 3]


def test_an_opened_road_is_retagged_in_openstreetmap_and_buildings_of_the_extract_count(cli, tmp_path):
    opened, under_a_hall = [(40, 40), (360, 260)], [(360, 40), (250, 110)]
    site = Site.showing(tmp_path, [*RING, opened])
    ways = {number: (polyline, ROAD) for number, polyline in enumerate(RING, 1)}
    ways[5] = opened, {"highway": "construction", "construction": "tertiary", "name": "New Road"}
    ways[6] = under_a_hall, ROAD
    ways[7] = [(240, 48), (353, 48), (353, 120), (240, 120), (240, 48)], {"building": "yes"}
    extract = Drawing(ways).write(tmp_path / "old.osm.pbf")
    result = site.update(extract)
    assert result.changes["change"].tolist() == ["reclassed"]
    assert cli("apply", result.path, "--out", tmp_path / "a.osc").exit_code == 0
    [way] = ElementTree.parse(tmp_path / "a.osc").findall("*/way")
    tags = {tag.get("k"): tag.get("v") for tag in way.findall("tag")}
    assert (way.get("id"), tags) == ("5", {"highway": "tertiary", "name": "New Road"})

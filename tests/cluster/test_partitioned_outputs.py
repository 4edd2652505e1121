"""With `partitioned`, all workers write the layers, which hold what roads.gpkg would."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import roadfield
from cluster.stages import previews
from cluster.stages.writing.layers import Tables
from roadfield.review.rasters import GRID_ZOOM
from roadgraph.maps.formats import frames
from tests.browser import serving
from tests.drawing import CRS, NORTH, WEST, Site, lengths, parts_of, road_frame, street_grid, write_raster
from tests.roadfield.review.test_server import ask, described, rejection

pytestmark = pytest.mark.xdist_group("partitioned")

SHAPE = (900, 900)
STEPS = (30, 140, 256, 390, 512, 640, 768, 870)
STREETS = street_grid(STEPS)
OPTIONS = {"method": "threshold", "tile": 128}
NORTH_WEST = (WEST, NORTH - 300, WEST + 300, NORTH)


def aged(seed):
    """A map that lacks some streets, in no order of place, with a closed road and a misplaced one."""
    rng = np.random.default_rng(seed)
    inner = [each for each in STREETS if not {30, 870} & {*np.mean(each, axis=0)}]
    missing = [inner[number] for number in rng.choice(len(inner), 9, replace=False)] + [[(140, 140), (140, 256)]]
    old = [each for each in STREETS if each not in [*missing, [(30, 390), (30, 512)]]]
    old += [[(30, 390), (44, 420), (44, 480), (30, 512)], [(640, 640), (768, 768)]]
    return [old[number] for number in rng.permutation(len(old))]


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site.showing(tmp_path_factory.mktemp("partitioned"), STREETS, SHAPE)


@pytest.fixture(scope="module")
def runs(site):
    """The same run as a GeoPackage and in partitions, with the most changes that one task was given."""
    lines = aged(0)
    old = site.folder / "old.gpkg"
    road_frame(lines, name=[f"Road {number}" for number in range(len(lines))], highway="residential").to_file(old)
    cloud = np.zeros(SHAPE, np.uint8)
    cloud[800:, 180:330] = 1
    road_frame(STREETS).to_file(site.folder / "truth.gpkg")
    options = OPTIONS | {"mask": write_raster(site.folder / "cloud.tif", cloud), "truth": site.folder / "truth.gpkg"}
    single = site.update(old, "single", **options)
    held = []
    made = Tables.made
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Tables, "made", lambda self, found, share: held.append(len(found)) or made(self, found, share))
        patch.setattr(previews, "_MANY_TILES", 1000)
        return single, site.update(old, "parted", partitioned=True, **options), max(held)


@pytest.fixture
def folder(runs, tmp_path):
    return shutil.copytree(runs[1].path, tmp_path / "out")


def rows_of(frame):
    """To the micrometre, and in an order that does not depend on which share made them."""
    rows = frame.to_wkt(rounding_precision=6).sort_values("geometry", ignore_index=True)
    return rows.astype(object).where(rows.notna(), None)


def test_the_layers_and_the_record_are_those_of_a_geopackage(runs):
    single, parted, most_held = runs
    assert min(lengths(single)[kind] for kind in ("added", "removed", "moved", "unverified")) > 100
    assert most_held <= len(single.changes) / 2
    for layer in ("roads", "changes", "unusable"):
        pd.testing.assert_frame_equal(rows_of(getattr(parted, layer)), rows_of(getattr(single, layer)))
    assert parted.changes["id"].tolist() == single.changes["id"].tolist()
    for entry in ("kilometres", "unticked_km", "unusable_km2", "self_check"):
        assert parted.run[entry] == single.run[entry]
    assert parted.run["evaluation"] == pytest.approx(single.run["evaluation"], abs=0.01)
    assert not list(Path(parted.path).glob("*.gpkg"))


def test_an_overview_that_several_workers_gather_is_the_same(runs):
    def shown(result):
        page = Path(result.report).read_text()
        return [line for line in page.splitlines() if "<image" in line or "<path" in line or " km<" in line]

    single, parted, _ = runs
    assert single.run["work"]["pictures"]["items"] > parted.run["work"]["pictures"]["items"]
    assert [len(line) for line in shown(single) if "<image" in line] == [
        len(line) for line in shown(parted) if "<image" in line
    ]
    assert [line for line in shown(single) if " km<" in line] == [line for line in shown(parted) if " km<" in line]


def test_each_layer_is_one_table_for_other_readers(runs):
    parted = runs[1]
    for layer in ("roads", "changes"):
        read = gpd.read_parquet(f"{parted.path}/partitions/{layer}")
        assert read.crs == CRS
        assert sorted(read.geometry.to_wkb()) == sorted(getattr(parted, layer).geometry.to_wkb())


def test_keys_and_nodes_from_different_shares_do_not_clash(site, monkeypatch):
    monkeypatch.setattr(frames, "BATCH_ROWS", 16)
    lines = aged(2)
    nodes = {place: number for number, place in enumerate({end for line in lines for end in (line[0], line[-1])})}
    ends = {"source": [nodes[line[0]] for line in lines], "target": [nodes[line[-1]] for line in lines]}
    old = road_frame(lines, gid=range(len(lines)), TLID=[str(700 + row) for row in range(len(lines))], **ends)
    result = site.update(old, "nodes", partitioned=True, **OPTIONS)
    roads = result.roads
    assert len(roads) > len(old)
    assert roads["gid"].is_unique
    assert roads["TLID"].is_unique
    places = shapely.to_wkb(shapely.get_point(roads.geometry.to_numpy()[:, None], [0, -1])).ravel()
    named = pd.DataFrame({"node": roads[["source", "target"]].to_numpy().ravel(), "place": places}).drop_duplicates()
    assert named["node"].is_unique
    assert named["place"].is_unique
    ids = ["gid", "TLID", "source", "target"]
    pd.testing.assert_frame_equal(rows_of(roads.drop(columns=ids)), rows_of(result.apply().drop(columns=ids)))


def test_two_shares_do_not_each_remove_the_others_way_round(tmp_path):
    towns = [line for line in STREETS if not 256 < np.mean(line, axis=0)[0] < 390]
    site = Site.showing(tmp_path, towns, SHAPE)
    old = [*towns, [(256, 140), (390, 140)], [(256, 640), (390, 640)]]
    single = site.update(old, "single", cautious=False, **OPTIONS)
    parted = site.update(old, "parted", cautious=False, partitioned=True, **OPTIONS)
    assert parted.run["work"]["apply"]["items"] == 2
    assert (lengths(parted)["removed"], parts_of(parted.roads)) == (134, 1)
    pd.testing.assert_frame_equal(rows_of(parted.changes), rows_of(single.changes))


def test_a_map_that_needs_no_change_and_a_scene_with_no_map(site):
    current = site.update(STREETS, "current", partitioned=True, **OPTIONS)
    assert (len(current.changes), len(current.roads), len(current.unusable)) == (0, len(STREETS), 0)
    single, parted = (
        site.extract(f"new-{each}", partitioned=each, aoi=NORTH_WEST, **OPTIONS) for each in (False, True)
    )
    assert len(parted.roads) > 8
    pd.testing.assert_frame_equal(rows_of(parted.roads), rows_of(single.roads))


@pytest.mark.parametrize("form", [0, 1], ids=["geopackage", "partitions"])
def test_an_area_is_applied_and_evaluated_alone(runs, site, form, cli, tmp_path):
    whole = runs[form]
    box = shapely.box(*NORTH_WEST)
    inside = whole.changes[whole.changes.intersects(box)]
    assert 0 < len(inside) < len(whole.changes) / 2
    assert (
        cli("apply", whole.path, "--aoi", ",".join(map(str, NORTH_WEST)), "--out", tmp_path / "a.gpkg").exit_code == 0
    )
    applied = gpd.read_file(tmp_path / "a.gpkg")
    assert set(",".join(applied["rf_change_id"].dropna()).split(",")) == set(inside["id"][inside["accept"]])
    assert len(applied) > len(gpd.read_file(site.folder / "old.gpkg"))

    in_degrees = gpd.GeoSeries([box], crs=CRS).to_crs(4326).total_bounds
    for aoi in (NORTH_WEST, tuple(in_degrees)):
        figures = roadfield.evaluate(whole.path, site.folder / "truth.gpkg", site.folder / "old.gpkg", aoi=aoi).figures
        assert figures["truth_km"] == pytest.approx(6 * 0.27, abs=0.02)
        assert figures["new_quality"] > 0.9
    with pytest.raises(roadfield.InputError, match="lies off the imagery"):
        roadfield.open(whole.path, aoi=(10, 10, 11, 11))


def test_areas_are_reviewed_one_by_one_and_no_decision_is_lost(folder, site):
    everything = roadfield.open(folder).changes
    with serving(folder, aoi=",".join(map(str, NORTH_WEST))) as server:
        first = described(server.url)["changes"]
        refused = next(change for change in first if change["change"] == "added")
        assert ask(server.url, "/TOKEN/decisions", rejection(refused))[0] == 200
        assert json.loads(ask(server.url, f"/TOKEN/old/{GRID_ZOOM}/0/0")[1])
    assert {change["id"] for change in first} == set(roadfield.open(folder, aoi=NORTH_WEST).changes["id"])

    with serving(folder, aoi=f"{WEST + 600},{NORTH - 900},{WEST + 900},{NORTH - 600}") as server:
        second = described(server.url)["changes"]
    assert second
    assert {change["id"] for change in first}.isdisjoint(change["id"] for change in second)
    with closing(sqlite3.connect(folder / "review.gpkg")) as database, database:
        database.execute("DELETE FROM changes WHERE id = ?", [second[0]["id"]])

    with serving(folder) as server:
        assert {each["id"] for each in described(server.url)["changes"]} == {*everything["id"]} - {second[0]["id"]}
    result = roadfield.open(folder)
    assert not result.changes.set_index("id").loc[refused["id"], "accept"]
    with pytest.warns(UserWarning, match="nobody has reviewed"):
        assert not result.apply()["rf_change_id"].str.contains(refused["id"]).any()
    again = site.update(site.folder / "old.gpkg", "again", reviewed=folder, **OPTIONS)
    assert refused["id"] not in set(again.changes["id"])


@pytest.mark.parametrize("lost", ["changes/part-00001.parquet", "changes/_layout.json", "unusable"])
def test_a_lost_part_is_an_error(folder, lost):
    path = folder / "partitions" / lost
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(roadfield.InputError, match="missing or damaged"):
        roadfield.open(folder).write_report()

"""`apply --into`, in PostGIS and in a GeoPackage."""

import subprocess
import sys

import geopandas as gpd
import pytest

import roadfield
from roadgraph.maps.read import read_features
from tests.drawing import NEW_STREETS, parts_of

pytestmark = pytest.mark.xdist_group("postgis")


def roads_in(office):
    return read_features(office.target, office.layer, row_ids=True).frame


def test_it_edits_by_key_once_and_takes_it_back(office, result, cli):
    before = office.dump()
    lane = roads_in(office).query("name == 'Lane'")["id"].item()

    dry = cli("apply", result.path, "--into", office.target, "--dry-run").stdout
    assert f"deleted       1 ({lane})" in dry
    assert office.dump() == before

    done = result.apply_into(office.target)
    after = office.dump()
    roads = roads_in(office)
    assert (len(done.inserted), len(done.updated), len(done.deleted), done.unseen) == (3, 2, 1, 4)
    assert roads.length.sum() == pytest.approx(result.roads.length.sum())
    assert parts_of(roads) == 1
    assert roads["it's"].fillna("").tolist() == [""] * 4 + ["unknown"] * 3
    assert result.apply_into(office.target).changes == []
    assert office.dump() == after

    assert cli("apply", result.path, "--into", office.target, "--revert").exit_code == 0
    assert office.dump() == before
    assert result.revert(office.target).changes == []


def test_others_edits_stay_and_a_redrawn_line_is_a_conflict(office, result):
    office.sql(f"UPDATE {office.table} SET name = 'Nordring' WHERE name = 'North'")
    office.sql(f"UPDATE {office.table} SET geom = {office.literal([(100, 40), (112, 150)])} WHERE name = 'Lane'")
    removal = result.changes.query("change == 'removed'")["id"].item()

    with pytest.warns(UserWarning, match=f"{removal} is a conflict, and was left out: road .* was redrawn"):
        done = result.apply_into(office.target)
    assert (list(done.conflicts), len(done.inserted), done.deleted) == ([removal], 3, [])
    assert {"Nordring", "Lane"} <= set(roads_in(office)["name"])

    office.sql(f"UPDATE {office.table} SET speed = 8.33 WHERE name = 'Nordring'")
    result.revert(office.target)
    assert office.sql(f"SELECT speed FROM {office.table} WHERE name = 'Nordring'") == ["8.33"]
    assert len(roads_in(office)) == 5


def test_a_road_that_someone_has_drawn_since_is_not_drawn_twice(office, result):
    office.sql(f"INSERT INTO {office.table} (geom) VALUES ({office.literal(NEW_STREETS[1])})")

    with pytest.warns(UserWarning, match="has been drawn there since"):
        assert len(result.apply_into(office.target).inserted) == 2


def test_a_later_decision_is_added_and_a_row_that_was_built_on_is_not_taken_back(office, result):
    changes = result.changes
    path = f"{result.path}/roads.gpkg"
    changes.assign(reviewed=changes["length_m"] > 100).to_file(path, layer="changes")
    assert len(result.apply_into(office.target, reviewed_only=True).inserted) == 2
    [close] = result.apply_into(office.target).inserted
    assert parts_of(roads_in(office)) == 1

    office.sql(f"UPDATE {office.table} SET name = 'The Close' WHERE id = {close}")
    with pytest.warns(UserWarning, match=f"row {close} has been edited since"):
        result.revert(office.target)
    assert {"The Close", "Lane"} <= set(roads_in(office)["name"])
    assert parts_of(roads_in(office)) == 1


KILLED = """
import os, sys, roadfield
from roadgraph.databases.geopackage import GeoPackageTable
from roadgraph.databases.postgis import PostgisTable

for table in (GeoPackageTable, PostgisTable):
    def commit(self, commit=table.commit):
        if sys.argv[3] == "after":
            commit(self)
        os.kill(os.getpid(), 9)
    table.commit = commit
roadfield.open(sys.argv[1]).apply_into(sys.argv[2])
"""


def test_killed_on_either_side_of_its_commit_it_loses_nothing(office, result):
    def killed(moment):
        assert subprocess.run([sys.executable, "-c", KILLED, result.path, office.target, moment]).returncode == -9

    before = office.dump()
    killed("before")
    assert office.dump() == before
    killed("after")
    assert office.dump() != before
    assert result.apply_into(office.target).changes == []
    result.revert(office.target)
    assert office.dump() == before


def test_an_edit_that_the_table_refuses_leaves_it_as_it_was(postgis, site):
    result = site.update(postgis.target, layer=postgis.layer)
    postgis.sql(f"ALTER TABLE {postgis.table} ALTER name SET NOT NULL")
    before = postgis.dump()

    with pytest.raises(roadfield.InputError, match=r'null value in column "name".*Nothing was changed'):
        result.apply_into(postgis.target)
    assert postgis.dump() == before


def test_the_edits_are_a_file_for_other_databases_and_the_map_a_geodatabase(site, old_map, tmp_path, cli):
    result = site.update(old_map)
    assert cli("apply", result.path, "--edits", tmp_path / "edits.gpkg").exit_code == 0
    edits = gpd.read_file(tmp_path / "edits.gpkg")

    assert edits["rf_action"].tolist() == ["update"] * 2 + ["delete"] + ["insert"] * 3
    assert edits["fid"][:3].tolist() == [1, 3, 5]
    assert edits["rf_old_wkt"].notna().tolist() == [True] * 3 + [False] * 3
    for _ in range(2):
        result.write(tmp_path / "roads.gdb", overwrite=True)
    written = gpd.read_file(tmp_path / "roads.gdb", fid_as_index=True)
    assert written["name"][:4].to_dict() == {1: "North", 2: "East", 3: "South", 4: "West"}
    assert parts_of(written) == 1

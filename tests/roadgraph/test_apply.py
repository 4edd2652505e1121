import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pytest
import shapely

from roadgraph.maps.read import read_map
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, on_ground, parts_of, road_frame

OLD = road_frame(RING_WITH_LANE, road_id=[2**53 + 1, 2, 3, 4, 5], name=["Église", "b", "c", "d", "e"])


def reject(result, condition):
    """As QGIS would, which supplies the spatial functions that the index's triggers name."""
    with closing(sqlite3.connect(f"{result.path}/roads.gpkg")) as database, database:
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda geometry: 0)
        database.execute(f"UPDATE changes SET accept = 0 WHERE {condition}")


@pytest.fixture(scope="module")
def unedited(tmp_path_factory):
    return Site.showing(tmp_path_factory.mktemp("site"), RING + NEW_STREETS).update(OLD)


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".geojson", ".fgb", ".shp"])
def test_every_format_holds_the_updated_map(unedited, cli, tmp_path, suffix):
    assert cli("apply", unedited.path, "--out", tmp_path / f"a{suffix}").exit_code == 0
    written = read_map(tmp_path / f"a{suffix}").frame
    assert written.to_crs(OLD.crs).geom_equals_exact(unedited.roads, 0.02).all()
    assert (written["road_id"][0], written["name"][0]) == (2**53 + 1, "Église")
    assert cli("apply", unedited.path, "--out", tmp_path / f"a{suffix}").exit_code == 2
    assert cli("apply", unedited.path, "--out", tmp_path / f"a{suffix}", "--overwrite").exit_code == 0


def test_osm_xml_holds_the_added_roads_joined_at_shared_nodes(unedited, tmp_path):
    unedited.apply(tmp_path / "a.osm")
    root = ElementTree.parse(tmp_path / "a.osm").getroot()
    ids = [int(element.get("id")) for element in root]
    references = [node.get("ref") for node in root.iter("nd")]
    assert (root.get("version"), len(set(ids)), max(ids)) == ("0.6", len(ids), -1)
    assert set(references) == {node.get("id") for node in root.iter("node")}
    assert (len(root.findall("way")), max(map(references.count, references))) == (3, 3)


def test_rejecting_everything_gives_the_old_map_back(site):
    result = site.update(OLD)
    reject(result, "1")
    roads = result.apply()
    assert shapely.to_wkb(roads.geometry).tolist() == shapely.to_wkb(OLD.geometry).tolist()
    assert roads["road_id"].tolist() == OLD["road_id"].tolist()


def test_a_rejected_removal_stays(site):
    result = site.update(OLD)
    reject(result, "change = 'removed'")
    assert len(result.apply()) == len(result.roads) + 1


def test_an_addition_whose_way_in_is_rejected_is_withheld_and_named(site):
    result = site.update(OLD)
    reject(result, "change = 'added' AND length_m > 100")
    close = result.changes.query("change == 'added' and accept")["id"].item()
    with pytest.warns(UserWarning, match=close):
        assert len(result.apply()) == 4


def test_min_confidence_leaves_out_the_doubtful(unedited):
    least = unedited.changes["confidence"].min()
    assert len(unedited.apply(min_confidence=least)) == len(unedited.roads)
    assert len(unedited.apply(min_confidence=least + 0.001)) != len(unedited.roads)


def test_the_runs_own_files_are_never_the_target(unedited, cli):
    refused = cli("apply", unedited.path, "--out", f"{unedited.path}/roads.gpkg", "--overwrite")
    assert (refused.exit_code, "is an input" in refused.stderr) == (2, True)


def redraw(result, kind, geometry):
    """As a GIS that saves the layer anew would."""
    changes = result.changes
    row = changes.query("change == @kind")["length_m"].idxmax()
    changes.loc[row, "geometry"] = geometry(changes.geometry[row])
    changes.to_file(f"{result.path}/roads.gpkg", layer="changes")


def test_edits_made_in_a_gis_are_found_and_made(site):
    result = site.update(OLD)
    redraw(result, "removed", lambda line: on_ground([(105, 100), (110, 160)]))
    redraw(result, "added", lambda line: shapely.affinity.translate(line, 3, -3))
    with warnings.catch_warnings(action="error", category=UserWarning):
        roads = result.apply()
    assert roads.length[roads["name"] == "e"].item() == pytest.approx(60.2, abs=0.1)
    assert (parts_of(roads), roads.union_all().is_simple, len(roads)) == (1, True, 8)


def test_an_osmchange_needs_a_map_from_openstreetmap(unedited, cli, tmp_path):
    refused = cli("apply", unedited.path, "--out", tmp_path / "a.osc")
    assert (refused.exit_code, ".pbf extract" in refused.stderr, list(tmp_path.iterdir())) == (2, True, [])


def leave_a_journal(path):
    """As QGIS does if it is killed, or still has the file open, after an edit."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("DELETE FROM roads")
        journal = Path(f"{path}-wal").read_bytes()
    Path(f"{path}-wal").write_bytes(journal)


def test_a_leftover_journal_does_not_edit_the_file_that_replaces_its_own(unedited, tmp_path):
    roads = unedited.apply(tmp_path / "a.gpkg")
    leave_a_journal(tmp_path / "a.gpkg")
    unedited.apply(tmp_path / "a.gpkg", overwrite=True)
    assert len(gpd.read_file(tmp_path / "a.gpkg")) == len(roads)


def test_nor_does_it_edit_a_run_that_replaces_its_own(site):
    first = site.update(OLD)
    count = len(first.roads)
    leave_a_journal(f"{first.path}/roads.gpkg")
    assert len(site.update(OLD, overwrite=True).roads) == count


def test_a_run_with_no_map_is_written_as_new_roads(site, tmp_path):
    result = site.extract()
    assert result.apply(tmp_path / "a.osm").equals(result.roads)
    assert len(ElementTree.parse(tmp_path / "a.osm").findall("way")) == len(result.roads) > 0

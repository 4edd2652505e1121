import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import pytest
import shapely

from roadgraph.maps.read import read_map
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, road_frame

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

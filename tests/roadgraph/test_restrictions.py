"""What the office already knows: excluded areas, and changes that it has rejected."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import pyogrio
import pytest
import shapely

import roadfield
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, RING_WITH_LANE, WEST, Site, lengths, road_frame


def area(left, top, right, bottom):
    return gpd.GeoDataFrame(geometry=[shapely.box(WEST + left, NORTH - bottom, WEST + right, NORTH - top)], crs=CRS)


def untick(result, kind):
    with closing(sqlite3.connect(f"{result.path}/roads.gpkg")) as database, database:
        # GDAL's triggers name functions that only GDAL has, though this statement fires none of them.
        for name in ("ST_IsEmpty", "ST_MinX", "ST_MaxX", "ST_MinY", "ST_MaxY"):
            database.create_function(name, 1, lambda _: None)
        database.execute("UPDATE changes SET accept = 0 WHERE change = ?", [kind])
    assert not pyogrio.read_dataframe(f"{result.path}/roads.gpkg", layer="changes")["accept"].all()


def test_nothing_changes_in_an_excluded_area(site):
    excluded = area(80, 20, 260, 170)
    result = site.update(RING_WITH_LANE, exclude=excluded.to_crs(4326), method="threshold")
    assert not result.changes.intersects(excluded.geometry[0]).any()
    assert lengths(result)["removed"] == 0
    assert lengths(result)["added"] == pytest.approx(85, abs=8)


def test_an_excluded_road_does_not_move(tmp_path):
    old = [*RING, [(200, 40), (215, 100), (215, 200), (200, 260)]]
    site = Site.showing(tmp_path, [*RING, [(200, 40), (200, 260)]])
    result = site.update(old, exclude=area(210, 140, 240, 160), method="threshold", max_offset=0)
    assert set(result.changes["change"]) <= {"unverified"}


def test_exclude_needs_polygons(site):
    with pytest.raises(roadfield.InputError, match="holds lines or points"):
        site.update(RING, exclude=road_frame(RING))
    assert not (site.folder / "out").exists()


def test_rejected_changes_are_not_proposed_again_though_traced_differently(site, tmp_path):
    first = site.update(RING_WITH_LANE, "first", method="threshold")
    second = site.update(RING_WITH_LANE, "second", method="threshold")
    untick(first, "added")
    untick(second, "removed")
    shifted = [[(x + 3, y) for x, y in polyline] for polyline in NEW_STREETS]
    later = Site.showing(tmp_path / "later", [*RING, *shifted, [(40, 200), (150, 200)]], noise=0.5)
    result = later.update(RING_WITH_LANE, reviewed=[first.path, second.path], method="threshold")
    assert lengths(result) == pytest.approx({"added": 110, "removed": 0, "moved": 0, "unverified": 120}, abs=6)

    with pytest.raises(roadfield.InputError, match="is an input"):
        site.update(RING_WITH_LANE, "first", reviewed=first.path, overwrite=True)
    with pytest.raises(roadfield.InputError, match="holds no Roadfield run"):
        site.update(RING_WITH_LANE, reviewed=tmp_path)

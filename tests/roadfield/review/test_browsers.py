"""Fixing changes, and working as a team, in Chromium and in Firefox."""

import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
from playwright.sync_api import expect

import roadfield
from tests.browser import reviewing, serving
from tests.drawing import CRS, Site, parts_of, road_frame
from tests.roadfield.review.working import decisions, go_to, opened, press
from tests.roadgraph.applying.editing import places
from tests.tiler.test_services import AOI, cut_tiles

pytestmark = [pytest.mark.xdist_group("browsers"), pytest.mark.filterwarnings("ignore:.*nobody has reviewed")]


def change_of(folder, change_id):
    return roadfield.open(folder).changes.to_crs(CRS).set_index("id").loc[change_id]


def history(folder):
    with closing(sqlite3.connect(folder / "roads.gpkg")) as database:
        return database.execute("SELECT reviewer, action FROM review_history").fetchall()


def middle_of(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def test_a_change_is_fixed_and_a_road_is_drawn_with_the_mouse(each_browser, folder, ids):
    before = change_of(folder, ids["street"]).geometry
    with reviewing(folder) as url, opened(each_browser, url) as page:
        go_to(page, ids["street"])
        page.click("#edit")
        expect(page.locator("#trial")).to_contain_text("One end joins a road")
        x, y = middle_of(page.locator(".handle.midpoint"))
        page.mouse.move(x, y)
        page.mouse.down()
        page.mouse.move(x + 40, y, steps=4)
        page.mouse.up()
        expect(page.locator(".handle.vertex")).to_have_count(3)
        page.fill("#editor [name=name]", "Mews <b>")
        page.fill("#editor [name=rf_class]", "service")
        page.click("#save")
        press(page)
        fixed = change_of(folder, ids["street"])
        assert (fixed["name"], fixed["rf_class"], fixed["reviewed"]) == ("Mews <b>", "service", True)
        assert places(fixed.geometry)[::2] == places(before)
        assert places(fixed.geometry)[1][0] == pytest.approx(90, abs=1.5)

        page.click("#draw")
        page.mouse.click(x + 40, y)
        page.mouse.click(x + 240, y)
        expect(page.locator("#trial")).to_contain_text("One end joins a road")
        page.click("#save")
        expect(page.locator("#evidence")).to_have_text("Drawn in the review.")
        roads = roadfield.apply(folder)
        assert (len(roads), parts_of(roads), "Mews <b>" in set(roads["name"])) == (9, 1, True)

        press(page, "u")
        press(page, "u")
    assert len(roadfield.open(folder).changes) == 5
    assert change_of(folder, ids["street"]).geometry == before
    assert [action for _, action in history(folder)] == ["fixed and accepted", "drawn", "undone", "undone"]


def test_the_keyboard_alone_trims_unsnaps_and_sends_to_the_field(each_browser, folder, ids):
    with reviewing(folder) as url, opened(each_browser, url) as page:
        go_to(page, ids["street"])
        page.keyboard.press("e")
        expect(page.locator("#trial")).to_contain_text("One end joins a road")
        joined_end = "]" if places(change_of(folder, ids["street"]).geometry)[-1][1] > 255 else "Shift"
        for key in (joined_end, "s"):
            page.keyboard.press(key)
        expect(page.locator("#trial")).to_contain_text("Neither end joins")
        page.keyboard.press("s")
        expect(page.locator("#trial")).to_contain_text("One end joins a road")
        page.keyboard.press("u")
        press(page, "Enter")
        assert change_of(folder, ids["street"])["loose_ends"] in ("start", "end")

        go_to(page, ids["east"])
        press(page, "e", "i", "i", "ArrowDown", "x", "[", "t", "Enter")
        go_to(page, ids["lane"])
        page.keyboard.press("f")
        page.keyboard.type("a gate?")
        press(page, "Enter")
        expect(page.locator("#progress")).to_contain_text("1 for the field")
    lane = change_of(folder, ids["lane"])
    assert (lane["accept"], lane["check_in_field"], lane["review_note"]) == (False, True, "a gate?")
    assert change_of(folder, ids["east"])["length_m"] == pytest.approx(58, abs=3)
    with pytest.warns(UserWarning, match="were (not )?made"):
        assert parts_of(roadfield.apply(folder)) > 1


def test_two_reviewers_follow_each_other_and_neither_overwrites(each_browser, folder, ids):
    with (
        serving(folder, reviewers=["Ada", "Ben"]) as server,
        opened(each_browser, server.urls["Ada"]) as ada,
        opened(each_browser, server.urls["Ben"]) as ben,
    ):
        expect(ben.locator("#card")).not_to_have_attribute("data-id", ada.get_attribute("#card", "data-id"))
        for page in (ada, ben):
            go_to(page, ids["west"])
        # From here on, Ben's page hears of nothing until it writes.
        ben.evaluate(
            "() => { const real = fetch; "
            "fetch = (to, how) => to.includes('updates') ? new Promise(() => {}) : real(to, how); }"
        )
        ben.wait_for_timeout(300)
        press(ada, "r")
        press(ben, "Shift+A")
        expect(ben.locator("#notice")).to_contain_text("Ada\u2069 got there first")
        assert decisions(folder) == {ids["west"]: False, ids["east"]: True, ids["way in"]: True}
        expect(ada.locator("#progress")).to_contain_text("3 of 5 reviewed")
        press(ben, "u")
        assert decisions(folder) == {ids["west"]: False}

        go_to(ben, ids["west"])
        press(ben, "a")
        expect(ben.locator("#notice")).to_contain_text("Decide again to overrule")
        press(ben, "a")
        expect(ada.locator("#notice")).to_contain_text("Ben\u2069 has changed what you decided")
    assert history(folder)[0] == ("Ada", "rejected")
    assert history(folder)[-1] == ("Ben", "accepted")


def test_a_locked_file_gives_a_warning_that_stays_and_names_the_decision(each_browser, folder, ids):
    with reviewing(folder) as url, opened(each_browser, url) as page:
        go_to(page, ids["lane"])
        press(page, "/", "Escape")
        with closing(sqlite3.connect(folder / "roads.gpkg", isolation_level=None)) as gis:
            gis.execute("BEGIN IMMEDIATE")
            page.keyboard.press("r")
            following = page.get_attribute("#card", "data-id")
            expect(page.locator("#saving")).to_have_text("1 not stored")
        expect(page.locator("#card")).to_have_attribute("data-id", following)
        page.keyboard.press("a")
        expect(page.locator("#progress")).to_contain_text("1 of 5 reviewed · 0 rejected")
        expect(page.locator("#notice")).to_contain_text(f"({ids['lane']}) was not stored")
        page.click("text=Try again")
        press(page)
    assert decisions(folder) == {ids["lane"]: False, following: True}


@pytest.mark.parametrize("size", [(768, 1024), (390, 800)])
def test_all_can_be_read_and_reached_on_a_tablet_and_a_phone(each_browser, folder, size):
    with reviewing(folder) as url, opened(each_browser, url, *size) as page:
        assert page.locator("#about").bounding_box()["width"] > 0.85 * size[0]
        for name in ("accept", "reject", "field", "edit", "undo", "draw"):
            box = page.locator(f"#{name}").bounding_box()
            assert 0 <= box["x"] < box["x"] + box["width"] <= size[0]
            assert 0 <= box["y"] < box["y"] + box["height"] <= size[1]


def test_the_imagery_may_come_from_a_tile_service(each_browser, archive, tmp_path):
    cut_tiles(archive.folder, 17)
    service = archive.url + "/{z}/{x}/{y}"
    site = Site.showing(tmp_path, [[(20, 80), (180, 80)], [(100, 80), (100, 150)]], shape=(160, 200))
    options = {"probability": site.probability, "aoi": AOI, "workers": 0, "progress": False}
    roadfield.update(service, road_frame([[(20, 80), (180, 80)]]), tmp_path / "out", **options)

    with reviewing(tmp_path / "out", [service]) as url, opened(each_browser, url) as page:
        expect(page.locator(".imagery .leaflet-tile-loaded").first).to_be_visible()
        press(page, "a")
        expect(page.locator("#notice")).to_be_hidden()
    assert list(decisions(tmp_path / "out").values()) == [True]


RESHAPE = """
import sys
from qgis.core import QgsApplication, QgsPoint, QgsVectorLayer, edit

application = QgsApplication([], False)
application.initQgis()
layer = QgsVectorLayer(sys.argv[1] + "|layername=changes")
[change] = layer.getFeatures(f"id = '{sys.argv[2]}'")
middle = change.geometry().centroid().asPoint()
with edit(layer):
    layer.insertVertex(QgsPoint(middle.x() + 0.0004, middle.y()), change.id(), 1)
    layer.changeAttributeValue(change.id(), layer.fields().indexOf("name"), "Reshaped")
del layer
application.exitQgis()
"""


@pytest.mark.skipif(not Path("/usr/lib/python3/dist-packages/qgis").exists(), reason="QGIS is not installed")
def test_the_page_follows_what_qgis_saves(each_browser, folder, ids):
    with reviewing(folder) as url, opened(each_browser, url) as page:
        go_to(page, ids["street"])
        command = ["/usr/bin/python3", "-c", RESHAPE, folder / "roads.gpkg", ids["street"]]
        subprocess.run(command, env={"QT_QPA_PLATFORM": "offscreen", "HOME": str(folder)}, check=True)
        expect(page.locator("#name")).to_have_text("Reshaped")
        page.keyboard.press("e")
        expect(page.locator(".handle.vertex")).to_have_count(3)
        press(page, "Enter")
    assert history(folder)[0] == ("someone in a GIS", "edited")
    assert len(places(change_of(folder, ids["street"]).geometry)) == 3

"""The page, in Chromium, worked by keyboard."""

import io
import shlex
import shutil
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import shapely
from PIL import Image
from playwright.sync_api import expect

import roadfield
from tests.browser import reviewing
from tests.drawing import CRS, NEW_STREETS, RING, Site, on_ground, photograph, write_raster
from tests.roadfield.review.conftest import NAME
from tests.roadfield.review.working import decisions, go_to, opened, press

pytestmark = pytest.mark.xdist_group("browser")


def test_decisions_survive_a_killed_server_and_are_what_apply_makes(browser, folder, ids):
    command = [sys.executable, "-m", "roadfield", "review", folder, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            with opened(browser, server.stdout.readline().strip()) as page:
                for name, key in (("lane", "r"), ("west", "r"), ("street", "a")):
                    go_to(page, ids[name])
                    press(page, key)
        finally:
            server.kill()

    with reviewing(folder) as url, opened(browser, url) as page:
        expect(page.locator("#progress")).to_have_text("3 of 5 reviewed · 2 rejected")
        press(page, "Escape", "/", "Escape", "r")
        press(page, "u")
        expect(page.locator("#toast")).to_have_text("Undone")
        press(page, "a", "a", "r")
        expect(page.locator("#finished")).to_be_visible()

    assert decisions(folder) == {change_id: name not in ("lane", "west") for name, change_id in ids.items()}
    roads = roadfield.apply(folder)
    assert set(roads["rf_change_id"][5:]) == {ids["way in"], ids["east"], ids["street"]}
    assert shapely.dwithin(roads.to_crs(CRS).union_all(), on_ground([(109, 148), (110, 160)]), 0.1)


def test_an_estate_is_decided_and_undone_at_once(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        go_to(page, ids["west"])
        press(page, "Shift+R")
        assert decisions(folder) == dict.fromkeys([ids["way in"], ids["west"], ids["east"]], False)
        press(page, "u")
    assert decisions(folder) == {}
    assert roadfield.open(folder).changes["accept"].all()


def test_it_foretells_what_apply_leaves_out(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        go_to(page, ids["way in"])
        expect(page.locator("#consequence")).to_contain_text("Rejecting it cuts off 2 other new roads")
        press(page, "r")
        go_to(page, ids["east"])
        expect(page.locator("#consequence")).to_contain_text("apply will leave it out")
        expect(page.locator("#state")).to_have_text("ticked, but left out")
        expect(page.locator("#progress")).to_contain_text("2 left out")
    with pytest.warns(UserWarning, match="nobody has reviewed"), pytest.warns(UserWarning, match=ids["east"]):
        assert set(roadfield.apply(folder)["rf_change_id"].dropna()[-1:]) == {ids["street"]}


def test_the_queue_the_layers_and_names_as_text(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        page.select_option("[name=order]", "long")
        lengths = [int(text.split()[0]) for text in page.locator(".row .length").all_inner_texts()]
        assert lengths == sorted(lengths, reverse=True)
        page.locator(".row").first.click()
        press(page, "ArrowDown", "ArrowDown", "ArrowUp")
        expect(page.locator(".row").nth(1)).to_have_attribute("aria-selected", "true")
        page.uncheck("[value=added]")
        expect(page.locator(".row")).to_have_count(1)
        expect(page.locator("#name")).to_have_text(NAME)
        assert page.title() == "out · Roadfield review"

        press(page, "p")
        for layer in ("imagery", "probability", "old-roads"):
            expect(page.locator(f".{layer} .leaflet-tile-loaded").first).to_be_visible()
        press(page, "h")
        expect(page.locator(".leaflet-overlay-pane canvas")).to_be_hidden()
        expect(page.locator(".old-roads canvas").first).to_be_hidden()
        expect(page.locator("#notice")).to_be_hidden()


def test_no_key_or_click_decides_more_than_was_meant(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        page.focus("[name=order]")
        page.keyboard.type("Least")
        page.focus("[name=state]")
        page.keyboard.type("To review")
        press(page, "Escape")
        assert decisions(folder) == {}
        page.reload()
        expect(page.locator("[name=order]")).to_have_value("doubtful")

        page.select_option("[name=state]", "all")
        go_to(page, ids["west"])
        expect(page.locator("#accept-group")).to_contain_text("All 3, 2 hidden")
        press(page, "r", "/", "Escape")
        expect(page.locator(".row")).to_have_count(5)
        page.dblclick("#accept")
        press(page)
        assert len(decisions(folder)) == 2
        go_to(page, ids["east"])
        press(page, "Shift+A")
        go_to(page, ids["east"])
        press(page, "Shift+A")
        assert decisions(folder)[ids["west"]] is False


def test_the_search_knows_the_old_roads_attributes_however_they_are_typed(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        page.fill("[name=text]", "sao joao strasse")
        expect(page.locator("#card")).to_have_attribute("data-id", ids["lane"])
        expect(page.locator("#attributes")).to_contain_text("São João Straße")
        page.uncheck("[value=removed]")
        expect(page.locator("#hint")).to_contain_text("1 among the removed")


def test_the_review_ends_with_the_map_and_a_command_that_runs(browser, folder, ids, cli):
    with reviewing(folder) as url, opened(browser, url) as page:
        go_to(page, ids["street"])
        press(page, "a", "w")
        expect(page.locator("#outcome")).to_contain_text("5 changes")
        expect(page.locator("#outcome")).to_contain_text("Nobody has reviewed 4")
        page.check("[name=reviewed_only]")
        expect(page.locator("#outcome")).to_have_text("It makes 1 change: 1 added.")
        with page.expect_download() as download:
            page.click("#download")
        assert len(gpd.read_file(shutil.copy(download.value.path(), folder / "download.gpkg"))) == 6
        page.click("#write")
        expect(page.locator("#written")).to_contain_text("Written to")
        command = shlex.split(page.inner_text("#command"))
    assert len(gpd.read_file(folder / "reviewed.gpkg")) == 6
    assert "People have decided 1 of the 5 changes" in (folder / "report.html").read_text("utf-8")
    assert "not reviewed  0 of 1" in cli(*command[1:]).stdout


def test_a_key_and_a_swipe_show_the_earlier_image(browser, tmp_path):
    site = Site.showing(tmp_path, RING + NEW_STREETS, image=photograph(RING + NEW_STREETS, (300, 400)))
    earlier = photograph(RING, (300, 400), ground=(130, 40, 40)).transpose(2, 0, 1).clip(1, 255).astype("uint8")
    result = site.update(RING, before=write_raster(tmp_path / "then.tif", earlier))

    def red_halves():
        page.wait_for_load_state("networkidle")
        picture = np.asarray(Image.open(io.BytesIO(page.locator("#map").screenshot())).convert("RGB"), int)
        halves = np.array_split(picture[..., 0] > picture[..., 1] + 30, 2, axis=1)
        return [bool(half.mean() > 0.2) for half in halves]

    with reviewing(result.path) as url, opened(browser, url) as page:
        expect(page.locator("#card")).to_contain_text("not in the earlier image")
        assert red_halves() == [False, False]
        press(page, "b")
        assert red_halves() == [True, True]
        press(page, "Shift+B")
        assert red_halves() == [True, False]

"""The page, in Chromium, worked by keyboard."""

import re
import subprocess
import sys
from contextlib import contextmanager

import pytest
import shapely
from playwright.sync_api import expect

import roadfield
from tests.browser import reviewing
from tests.drawing import CRS, on_ground
from tests.roadfield.review.conftest import ESTATE, NAME, STREET

pytestmark = pytest.mark.xdist_group("browser")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def ids(unreviewed):
    """The id of each drawn road's change."""
    changes = roadfield.open(unreviewed).changes.to_crs(CRS)
    roads = dict(zip(["way in", "west", "east", "street"], ESTATE + STREET, strict=True))
    roads["lane"] = [(100, 40), (110, 160)]
    assert len(changes) == len(roads)
    middles = {name: on_ground(road).centroid for name, road in roads.items()}
    return {name: changes["id"][changes.distance(middle).idxmin()] for name, middle in middles.items()}


@contextmanager
def opened(browser, url):
    """The page, which must raise no error and ask nothing of any other server."""
    with browser.new_page(viewport={"width": 1000, "height": 700}) as page:
        requests = []
        errors = []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.goto(url)
        page.wait_for_selector(".row")
        yield page
    assert errors == []
    assert [each for each in requests if not each.startswith((url.partition("?")[0], "data:"))] == []


def go_to(page, change_id):
    page.keyboard.press("/")
    page.keyboard.press("Control+a")
    page.keyboard.insert_text(change_id)
    page.keyboard.press("Enter")
    expect(page.locator("#card")).to_have_attribute("data-id", change_id)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    expect(page.locator("#saving")).to_have_text("Saved")


def decisions(folder):
    changes = roadfield.open(folder).changes
    return changes[changes["reviewed"].astype(bool)].set_index("id")["accept"].to_dict()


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
        press(page, "a", "r", "u", "a")
        expect(page.locator("#finished")).to_be_visible()

    assert decisions(folder) == {change_id: name not in ("lane", "west") for name, change_id in ids.items()}
    roads = roadfield.apply(folder)
    assert set(roads["rf_change_id"].dropna()) == {ids["way in"], ids["east"], ids["street"]}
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
    with pytest.warns(UserWarning, match=ids["east"]):
        assert set(roadfield.apply(folder)["rf_change_id"].dropna()) == {ids["street"]}


def test_the_queue_the_layers_and_names_as_text(browser, folder, ids):
    with reviewing(folder) as url, opened(browser, url) as page:
        page.select_option("[name=order]", "long")
        lengths = [int(text.split()[0]) for text in page.locator(".row .length").all_inner_texts()]
        assert lengths == sorted(lengths, reverse=True)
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


def test_a_decision_that_cannot_be_stored_is_taken_back(browser, folder):
    with reviewing(folder) as url, opened(browser, url) as page:
        (folder / "roads.gpkg").unlink()
        press(page, "r")
        expect(page.locator("#notice")).to_have_text(re.compile("was not stored.*roads.gpkg cannot be written"))
        expect(page.locator("#progress")).to_contain_text("0 of 5 reviewed")

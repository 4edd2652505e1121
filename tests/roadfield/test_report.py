import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, road_frame

NAME = "<script>document.title = 'ran'</script> {{ 6 * 7 }}"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("report") / "<b>", RING + NEW_STREETS)
    return site.update(road_frame(RING_WITH_LANE, name=[NAME] * 5))


@pytest.fixture
def page(browser, result):
    page = browser.new_page()
    requests = []
    errors = []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", errors.append)
    page.goto(Path(result.report).as_uri())
    yield page
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert errors == []


@pytest.mark.xdist_group("browser")
def test_it_gives_the_verdict_and_shows_names_as_text(page, result):
    assert f"{result.run['kilometres']['added']:.2f} km" in page.inner_text(".totals .added")
    assert page.locator(".card image").count() == len(result.changes)
    assert page.inner_text(".card.removed .name") == NAME
    assert page.title() == "Roadfield report"
    assert "/<b>/scene.tif" in page.inner_text("body")


@pytest.mark.xdist_group("browser")
def test_the_map_pans_zooms_and_switches_layers(page):
    def view():
        return [float(number) for number in page.get_attribute("#map", "viewBox").split()]

    whole = view()
    page.click("#zoom-in")
    zoomed = view()
    assert zoomed[2] == whole[2] / 2
    page.drag_and_drop("#map", "#map", source_position={"x": 300, "y": 100}, target_position={"x": 200, "y": 100})
    assert view()[0] > zoomed[0]
    page.click(".card.removed")
    left, _, width, _ = view()
    assert left + width / 2 == pytest.approx(105, abs=2)
    assert page.is_visible("#layer-added")
    page.uncheck("[data-layer=added]")
    assert not page.is_visible("#layer-added")


def test_the_geopackage_carries_its_qgis_styles(result):
    with closing(sqlite3.connect(f"{result.path}/roads.gpkg")) as database:
        styles = dict(database.execute("SELECT f_table_name, styleQML FROM layer_styles WHERE useAsDefault"))
    labels = [rule.get("label") for rule in ElementTree.fromstring(styles["changes"]).iter("rule")]
    assert (styles.keys(), labels[:3]) == ({"roads", "changes"}, ["added", "removed", "moved"])


def test_notebook_views_keep_text_as_text(result):
    assert "&lt;b&gt;" in result._repr_html_()
    drawn = result.explore(tiles=None).get_root().render()
    assert "document.title" in drawn
    assert "u003cscript" not in drawn
    assert "<script>document" not in drawn
    assert "6 * 7" in drawn

import sqlite3
from contextlib import closing
from pathlib import Path
from xml.etree import ElementTree

import pytest

from tests.drawing import NEW_STREETS, RING, Site, road_frame
from tests.roadfield.every_kind import OLD_MAP, write_cloud

NAME = "<script>document.title = 'ran'</script> {{ 6 * 7 }}"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    site = Site.showing(tmp_path_factory.mktemp("report") / "<b>", RING + NEW_STREETS)
    return site.update(road_frame(OLD_MAP, name=[NAME] * 5), mask=write_cloud(site))


@pytest.fixture
def page(browser, result):
    page = browser.new_page()
    requests = []
    errors = []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: errors.append(message.text))
    page.on("pageerror", lambda error: errors.append(error))
    page.goto(Path(result.report).as_uri())
    yield page
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert errors == []


@pytest.mark.xdist_group("browser")
def test_it_gives_the_verdict_and_shows_names_as_text(page, result):
    assert f"{result.run['kilometres']['added']:.2f} km" in page.inner_text(".totals .added")
    assert page.locator(".card image").count() == (result.changes["change"] != "unverified").sum()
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


@pytest.mark.xdist_group("browser")
def test_it_shows_a_move_from_where_it_was_and_the_ground_under_a_cloud(page):
    def box(selector):
        return page.locator(selector).first.evaluate(
            "path => ['x', 'y', 'width', 'height'].map(side => path.getBBox()[side] / 2)"
        )

    assert box("#layer-unusable") == pytest.approx([0, 110, 80, 80], abs=2)
    assert box(".card.moved path.old")[1] == pytest.approx(248, abs=1)
    assert box("#layer-moved")[1] == pytest.approx(260, abs=3)
    assert "km²" in page.inner_text(".totals .unusable")


def test_the_summary_and_the_plot_name_every_kind(result):
    assert list(result.summary())[:4] == ["added", "removed", "moved", "unverified"]
    assert result.summary()["unusable"].startswith("0.006 km²")
    labels = [text.get_text() for text in result.plot().get_legend().get_texts()]
    assert labels == ["roads", "added", "removed", "moved", "unverified", "before the move", "cloud or mask"]


def test_the_geopackage_carries_its_qgis_styles(result):
    with closing(sqlite3.connect(f"{result.path}/roads.gpkg")) as database:
        styles = dict(database.execute("SELECT f_table_name, styleQML FROM layer_styles WHERE useAsDefault"))
    labels = [rule.get("label") for rule in ElementTree.fromstring(styles["changes"]).iter("rule")]
    assert (styles.keys(), labels[:3]) == ({"roads", "changes", "unusable"}, ["added", "removed", "moved"])


def test_notebook_views_keep_text_as_text(result):
    assert "&lt;b&gt;" in result._repr_html_()
    drawn = result.explore(tiles=None).get_root().render()
    assert "document.title" in drawn
    assert "u003cscript" not in drawn
    assert "<script>document" not in drawn
    assert "6 * 7" in drawn


def test_a_run_that_changes_nothing_has_a_report_and_a_plot(tmp_path):
    result = Site.showing(tmp_path, RING).update(RING)
    assert "0 of 0, most confident first" in Path(result.report).read_text("utf-8")
    assert [text.get_text() for text in result.plot().get_legend().get_texts()] == ["roads"]

import json

import geopandas as gpd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import roadfield
from tests.drawing import CRS, NEW_STREETS, NORTH, RING, RING_WITH_LANE, WEST, road_frame


def figures(proposal, truth, old=None, **options):
    return roadfield.evaluate(road_frame(proposal), road_frame(truth), old and road_frame(old), **options).figures


def test_buffer_and_area_figures_by_hand():
    found = figures([[(0, 2), (600, 2)], [(0, 500), (200, 500)]], [[(0, 0), (1000, 0)]])
    assert (found["completeness"], found["correctness"], found["quality"]) == pytest.approx(
        (0.605, 0.75, 0.504), abs=0.003
    )
    assert (found["area_completeness"], found["area_correctness"]) == pytest.approx(
        (0.6 * 5 / 7, 0.75 * 5 / 7), abs=0.02
    )


def test_figures_on_what_changed_by_hand():
    kept, lost, new, missed, stale, gone = (
        [(0, y), (length, y)] for y, length in enumerate([900, 100, 300, 100, 50, 150])
    )
    kept, lost, new, missed, stale, gone = (
        [(x, 50 * y) for x, y in line] for line in (kept, lost, new, missed, stale, gone)
    )
    found = figures([kept, new, stale], [kept, lost, new, missed], [kept, lost, stale, gone])
    assert [found[name] for name in ("kept", "stale_removed", "new_completeness", "new_correctness")] == [
        0.9,
        0.75,
        0.75,
        1,
    ]


def test_apls_by_hand():
    # Of the three routes between 0, 30 and 60 m, the gap breaks two. The proposal's own are all right.
    found = figures([[(0, 0), (31, 0)], [(33, 0), (60, 0)]], [[(0, 0), (60, 0)]])
    assert found["quality"] == 1
    assert found["apls"] == pytest.approx(2 * (1 / 3) / (1 / 3 + 1), abs=1e-3)


@pytest.mark.parametrize(("rows", "fixed"), [([100], 1), ([112], 0), ([100, 112], 0), ([], 0)])
def test_a_misplaced_road_is_fixed_once_it_lies_right_and_only_there(rows, fixed):
    side_road = [(0, 0), (0, 200)]
    closed = [(100, 150), (100, 50)]
    truth = [side_road, [(0, 100), (200, 100)]]
    old = [side_road, closed, [(0, 112), (200, 112)]]
    proposal = [side_road, *([(0, row), (200, row)] for row in rows)]
    assert figures(proposal, truth, old)["moved_fixed"] == fixed
    assert figures(proposal, truth, old[:2])["moved_fixed"] is None


def test_lines_that_only_cross_do_not_route():
    joined = [[(0, 100), (100, 100), (200, 100)], [(100, 0), (100, 100), (100, 200)]]
    assert figures([[(0, 100), (200, 100)], [(100, 0), (100, 200)]], joined)["apls"] < 0.8


@given(
    st.lists(
        st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=2, max_size=4, unique=True),
        min_size=1,
        max_size=5,
    )
)
def test_a_map_is_perfect_against_itself(polylines):
    # Warped, so that no two segments overlap.
    lines = [[(60 * x + y**2.1, 60 * y + x**2.3) for x, y in polyline] for polyline in polylines]
    found = figures(lines, lines, lines)
    assert (found["quality"], found["area_quality"], found["apls"], found["kept"], found["apls_gain"]) == (
        1,
        1,
        1,
        1,
        None,
    )


def test_an_empty_proposal_scores_nothing():
    found = roadfield.evaluate(gpd.GeoDataFrame(geometry=[], crs=CRS), road_frame(RING), cell=200).figures
    assert (found["completeness"], found["correctness"], found["quality"], found["apls"]) == (0, None, 0, 0)


def test_cells_and_districts_as_json_and_as_a_layer(site, old_map, cli):
    folder = site.folder
    road_frame([*RING, *NEW_STREETS, [(100, 260), (100, 180)]]).to_crs(4326).to_file(folder / "truth.gpkg")
    halves = [shapely.box(WEST + x, NORTH - 300, WEST + x + 200, NORTH) for x in (0, 200)]
    gpd.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=CRS).to_file(folder / "districts.gpkg")
    arguments = (
        "--truth",
        folder / "truth.gpkg",
        "--old",
        old_map,
        "--cell",
        100,
        "--districts",
        folder / "districts.gpkg",
    )
    found = json.loads(
        cli("evaluate", site.update(old_map).path, *arguments, "--out", folder / "zones.gpkg", "--json").stdout
    )
    west, east = found["districts"]
    assert (west["name"], west["stale_removed"], east["stale_removed"]) == ("West", 1, None)
    assert west["completeness"] < found["completeness"] < east["completeness"] == 1
    assert sum(cell["truth_km"] for cell in found["cells"]) == pytest.approx(found["truth_km"], abs=0.002)
    assert len(gpd.read_file(folder / "zones.gpkg")) == len(found["cells"]) + 2
    assert "East" in cli("evaluate", folder / "out/roads.gpkg", *arguments).stdout


def test_the_truth_can_be_given_to_a_run_and_changes_nothing(site):
    road_frame(RING + NEW_STREETS).to_file(site.folder / "truth.gpkg")
    result = site.update(RING_WITH_LANE, truth=site.folder / "truth.gpkg")
    assert result.run["evaluation"]["new_quality"] > 0.97
    assert result.roads.equals(site.update(RING_WITH_LANE, "blind").roads)


def test_harm_and_precision_weigh_what_an_update_spoils_against_what_it_mends():
    kept, lost, found = [(0, 0), (600, 0)], [(0, 100), (100, 100)], [(0, 200), (300, 200)]
    cleared, invented = [(0, 300), (150, 300)], [(0, 400), (50, 400)]
    maps = [kept, found, invented], [kept, lost, found], [kept, lost, cleared]
    figures = roadfield.evaluate(*map(road_frame, maps)).figures
    assert (figures["harm"], figures["precision"]) == pytest.approx((15, 0.75))

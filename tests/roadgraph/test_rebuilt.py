"""Roundabouts, dual carriageways and realigned bends, each of which is one decision."""

import numpy as np
import pytest
import shapely

from tests.drawing import NORTH, WEST, Site, parts_of, photograph, road_frame, street_grid
from tests.roadgraph.applying.editing import places
from tests.roadgraph.test_finishing import arc

GRID = street_grid((40, 200, 360))
MIDDLE = shapely.Point(WEST + 200, NORTH - 200)
AVENUE = [(40, 200), (200, 200), (360, 200)]
AROUND_THE_AVENUE = [line for line in GRID if not line[0][1] == line[1][1] == 200]


def with_island(island):
    streets = (shapely.LineString(line) - island for line in GRID)
    return [*(list(street.coords) for street in streets), list(island.exterior.coords)]


def rebuilt(result):
    [change] = result.changes.query("change == 'rebuilt'").itertuples()
    assert change.accept
    assert result.changes["accept"].sum() == 1
    return change


def turns_left(line):
    return shapely.is_ccw(shapely.LinearRing([*line.coords, MIDDLE.coords[0]]))


@pytest.mark.parametrize(("radius", "middle"), [(12, (200, 200)), (22, (200, 200)), (18, (205, 196))])
def test_a_crossroads_becomes_a_round_one_way_roundabout(tmp_path, radius, middle):
    site = Site.showing(tmp_path, with_island(shapely.Point(middle).buffer(radius)), shape=(400, 400))
    result = site.update(road_frame(GRID, highway="tertiary", junction=None, oneway="no"))

    assert rebuilt(result).form == "roundabout"
    [replaced] = result.changes.query("change == 'unverified'").geometry
    assert replaced.intersects(MIDDLE.buffer(0.1))
    ring = result.roads.query("junction == 'roundabout'")
    assert set(zip(ring["highway"], ring["oneway"], strict=True)) == {("tertiary", "yes")}
    assert all(map(turns_left, ring.geometry))
    assert np.abs(np.hypot(*(np.array(places(ring.geometry)) - middle).T) - radius).max() < 1.2
    assert result.roads.distance(shapely.Point(WEST + middle[0], NORTH - middle[1])).min() > radius - 1.5
    assert parts_of(result.roads) == 1


@pytest.mark.parametrize(("colour", "found"), [((205, 200, 195), 1), ((40, 70, 40), 0), ((170, 170, 170), 0)])
def test_a_pale_paved_island_makes_a_roundabout_and_a_tree_or_a_plaza_does_not(tmp_path, colour, found):
    shape = (400, 400)
    paving = [*GRID, *(shapely.Point(202, 199).buffer(radius).exterior.coords for radius in (3, 8, 12))]
    image = photograph(paving, shape)
    image[np.hypot(*(np.indices(shape).T + 0.5 - (199, 202)).T) < 9] = colour
    result = Site.showing(tmp_path, paving, shape=shape, image=image).update(GRID)

    rings = result.changes.query("form == 'roundabout'")
    assert len(rings) == rings["accept"].sum() == found
    assert all(abs(np.hypot(x - 202, y - 199) - 12) < 1.2 for x, y in places(rings.geometry))


def test_a_square_block_and_a_mapped_roundabout_are_left_alone(tmp_path):
    square = Site.showing(tmp_path / "square", with_island(shapely.box(180, 180, 220, 220)), shape=(400, 400))
    assert square.update(GRID).changes.query("change == 'rebuilt' and accept").empty

    roads = with_island(shapely.Point(200, 200).buffer(18))
    assert Site.showing(tmp_path / "mapped", roads, shape=(400, 400)).update(roads).changes.empty


def test_the_side_of_driving_comes_from_the_one_ways_or_from_an_option(tmp_path):
    # On the page, the northern carriageway runs east, which is on its left.
    keeping_left = [[(40, 90), (200, 90)], [(200, 110), (40, 110)]]
    site = Site.showing(tmp_path, [*with_island(shapely.Point(200, 200).buffer(18)), *keeping_left], shape=(400, 400))
    old = road_frame([*GRID, *keeping_left], oneway=["no"] * len(GRID) + ["yes"] * 2)

    assert not any(map(turns_left, rebuilt(site.update(old)).geometry.geoms))
    assert all(map(turns_left, rebuilt(site.update(old, "right", drive_on="right")).geometry.geoms))


def test_one_line_becomes_two_carriageways_with_its_name_and_its_houses(tmp_path):
    shown = [*AROUND_THE_AVENUE, [(40, 184), (360, 184)], [(40, 216), (360, 216)]]
    old = road_frame(
        [AVENUE, *AROUND_THE_AVENUE], name="Lane", OneWay="B", FromAddr_L=0, ToAddr_L=0, FromAddr_R=0, ToAddr_R=0
    )
    old.loc[0, ["name", "FromAddr_L", "ToAddr_L", "FromAddr_R", "ToAddr_R"]] = "Avenue", 1, 99, 2, 100
    result = Site.showing(tmp_path, shown, shape=(400, 400)).update(old)

    assert rebuilt(result).form == "carriageways"
    avenue = result.roads.query("name == 'Avenue'")
    assert set(avenue["OneWay"]) == {"FT"}
    found = {
        (round(places(row.geometry)[0][0], -1), round(places(row.geometry)[0][1])): (row.FromAddr_R, row.ToAddr_R)
        for row in avenue.itertuples()
    }
    assert found == {(40, 216): (2, 50), (200, 216): (52, 100), (360, 184): (99, 51), (200, 184): (49, 1)}
    assert not avenue[["FromAddr_L", "ToAddr_L"]].to_numpy().any()
    assert parts_of(result.roads) == 1


def test_a_realigned_bend_keeps_its_key(tmp_path):
    bend = [(40, 200), (90, 200), *arc((200, 310), 155.56, (225, 315))[1:-1], (310, 200), (360, 200)]
    frame = [[(40, 40), (40, 200), (40, 360)], [(360, 40), (360, 200), (360, 360)], [(40, 40), (360, 40)]]
    result = Site.showing(tmp_path, [*frame, [(40, 200), (360, 200)]], shape=(400, 400)).update(
        road_frame([bend, *frame], id=[7, 8, 9, 10])
    )

    assert rebuilt(result).form == "realigned"
    assert sorted(result.roads["id"]) == [7, 8, 9, 10]
    assert np.abs(np.array(places(result.roads.query("id == 7").geometry))[:, 1] - 200).max() < 2

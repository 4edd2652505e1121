import numpy as np
import pandas as pd
import pytest
import shapely

import roadfield
from tests.drawing import (
    CRS,
    NEW_STREETS,
    RING,
    RING_WITH_LANE,
    Site,
    lengths,
    log_odds_of,
    on_ground,
    parts_of,
    road_frame,
)
from tiler.grid import Window
from tiler.registration import Registration

SHAPE = (300, 400)


@pytest.mark.parametrize("method", ["phase-field", "contour", "threshold"])
def test_adds_removes_keeps_and_connects(site, old_map, method):
    result = site.update(old_map, method=method)
    roads = result.roads.set_index("name")
    assert lengths(result) == pytest.approx({"added": 310, "removed": 120, "moved": 0, "unverified": 0}, abs=8)
    assert parts_of(result.roads) == 1
    assert "Lane" not in roads.index
    assert roads.geometry["East"].equals_exact(on_ground(RING[1]), 0)
    assert roads.geometry["South"].hausdorff_distance(on_ground(RING[2])) < 1e-6
    assert result.changes.query("change == 'removed'")["name"].tolist() == ["Lane"]


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:2154", "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"])
def test_the_result_is_in_the_maps_crs_and_routes_there(site, crs):
    old = road_frame(RING_WITH_LANE).to_crs(crs)
    result = site.update(old)
    assert result.roads.crs == result.changes.crs == old.crs
    assert result.roads.geometry[1].equals_exact(old.geometry[1], 0)
    assert parts_of(result.roads) == 1
    assert lengths(result) == pytest.approx({"added": 310, "removed": 120, "moved": 0, "unverified": 0}, abs=8)


def test_attributes_keep_their_names_types_and_values(site):
    columns = {
        "osm_id": np.array([2**31 + 1, 2**53 + 1, 2**62 + 1, 4]),
        "lanes": pd.array([2, None, 1, 4], "Int32"),
        "oneway": [True, False, True, False],
        "fid": [7, 7, 7, 7],
        "confidence": ["a", "b", None, "Rue de l'Église"],
        "RF_width_m": [1.5, 2.5, 3.5, 4.5],
        "surveyed": pd.to_datetime(["2020-01-02", None, "2021-03-04", "2022-05-06"]),
    }
    old = road_frame(RING, **columns)
    roads = site.update(old).roads
    for name in columns:
        pd.testing.assert_series_equal(roads[name][:4], old[name].convert_dtypes().astype(roads[name].dtype))
        assert roads[name][4:].isna().all()
    assert [str(roads[name].dtype) for name in ("osm_id", "lanes", "oneway")] == ["Int64", "Int32", "boolean"]
    assert roads["osm_id"][:4].tolist() == columns["osm_id"].tolist()
    assert roads["rf2_width_m"][4:].between(5, 9).all()


def test_odd_geometries_survive(site):
    ring = shapely.MultiLineString([on_ground([(x, y, 12.0) for x, y in polyline]) for polyline in RING])
    old = road_frame([RING[0]] * 4, kind=["ring", "null", "empty", "point"])
    old.geometry = [ring, None, shapely.LineString(), on_ground(RING[0]).centroid]
    with pytest.warns(UserWarning, match="3 feature"):
        roads = site.update(old.set_crs(CRS)).roads
    assert roads["kind"][:4].tolist() == old["kind"].tolist()
    assert shapely.get_num_coordinates(roads.geometry[0]) == 10
    assert (shapely.get_coordinates(roads.geometry[0], include_z=True)[:, 2] == 12).all()


def test_only_the_vanished_part_of_a_feature_goes(tmp_path):
    old = road_frame([[(40, 40), (200, 40), (360, 40)], *RING[1:], [(200, 260), (200, 150)], [(200, 40), (200, 5)]])
    old.loc[3, "geometry"] = on_ground([(40, 260), (40, 40), (150, 150)])
    result = Site.showing(tmp_path, [*RING, [(200, 260), (200, 150)], [(200, 40), (200, 5)]]).update(old)
    assert result.roads.geometry[3].equals(on_ground(RING[3]))


def test_roads_that_the_image_cannot_see_stay_unverified(tmp_path):
    outside = [(360, 40), (600, 40)]
    site = Site.showing(tmp_path, [*RING, outside], unseen=np.s_[200:, :])
    result = site.update([*RING, outside, [(500, 100), (600, 100)]])
    # What lies wholly off the imagery stays too, but is not worth listing.
    assert lengths(result) == pytest.approx({"added": 0, "removed": 0, "moved": 0, "unverified": 120}, abs=6)
    assert set(result.changes["reason"]) == {"no imagery"}
    assert len(result.roads) == 6


def test_a_road_that_is_partly_under_trees_stays(tmp_path):
    log_odds = log_odds_of([*RING, [(100, 40), (104, 88)], [(108, 136), (110, 160)]], SHAPE)
    assert lengths(Site.showing(tmp_path, [], log_odds=log_odds).update(RING_WITH_LANE))["removed"] == 0


def test_a_vanished_road_goes_unless_it_is_the_only_way_to_others(tmp_path):
    ring = [[(40, 40), (200, 40), (360, 40)], RING[1], [(360, 260), (200, 260), (120, 260), (40, 260)], RING[3]]
    hamlet = [(80, 120), (120, 120), (160, 120)]
    hidden = [(120, 260), (120, 120)]
    closed = [(200, 40), (200, 260)]
    result = Site.showing(tmp_path, [*RING, hamlet]).update([*ring, hamlet, hidden, closed])
    assert lengths(result) == {"added": 0, "removed": 220, "moved": 0, "unverified": 140}
    assert parts_of(result.roads) == 1


def test_it_goes_if_those_others_run_on_beyond_the_map(tmp_path):
    ring = [*RING[:2], [(360, 260), (120, 260), (40, 260)], RING[3], *([(x, 40), (x, 0)] for x in (200, 280, 360))]
    lane = [(120, 120), (120, 60), (120, 0)]
    hamlet = [(80, 120), (120, 120), (160, 120)]
    old = road_frame([*ring, hamlet, lane, [(120, 260), (120, 120)]], bridge=["no"] * 8 + ["yes", "no"])
    assert lengths(Site.showing(tmp_path, [*ring, hamlet, lane]).update(old))["removed"] == 140


def test_a_bridge_stays_unconnected_to_what_it_crosses(tmp_path):
    crossing = [[(0, 150), (400, 150)], [(200, 0), (200, 300)]]
    result = Site.showing(tmp_path, crossing).update(crossing)
    assert (len(result.changes), parts_of(result.roads)) == (0, 2)


@pytest.mark.parametrize("off_centre", [0, 7])
def test_a_wide_highway_gains_no_fragments(tmp_path, off_centre):
    site = Site.showing(tmp_path, [[(0, 150), (400, 160)]], width=24, noise=0.8)
    assert lengths(site.update([[(0, 150 + off_centre), (400, 160 + off_centre)]], max_offset=0))["added"] == 0


def test_the_offset_is_reported_and_the_result_is_in_the_maps_frame(tmp_path):
    displaced = [[(x + 9, y + 6) for x, y in polyline] for polyline in RING + NEW_STREETS]
    result = Site.showing(tmp_path, displaced).update(RING_WITH_LANE)
    assert (result.run["offset"]["east_m"], result.run["offset"]["north_m"]) == pytest.approx((9, -6), abs=0.8)
    assert roadfield.evaluate(result, road_frame(RING + NEW_STREETS), buffer=2).figures["quality"] > 0.98


def test_the_offset_may_vary_over_a_large_scene():
    extent = Window(0, 0, 2048, 20480)
    rows, columns = np.mgrid[-20:21, -20:21]
    surfaces = {
        block: np.exp(-((columns - 4 - block.left / 2000) ** 2 + (rows + 5) ** 2) / 18) for block in extent.blocks(1024)
    }
    field = Registration.of(surfaces, [extent])
    points = np.array([[4000.0, 900], [16000, 900]])
    assert field.at(points) == pytest.approx(np.array([[5.7, -5], [11.7, -5]]), abs=0.6)
    assert field.onto_map(points + field.at(points)) == pytest.approx(points)


def test_scenes_far_apart_have_their_own_offsets_and_none_is_kept_for_the_ground_between():
    rows, columns = np.mgrid[-20:21, -20:21]
    near, far = Window(0, 0, 600, 600), Window(250_000, 250_000, 250_600, 250_600)
    surfaces = {block: np.exp(-((columns - x) ** 2 + rows**2) / 18) for block, x in ((near, 4), (far, -7))}
    field = Registration.from_json(Registration.of(surfaces, [near, far]).to_json())
    assert field.shifts.shape == (4, 4, 2)
    assert field.at(np.array([[300.0, 300], [250_300, 250_300]]))[:, 0] == pytest.approx([4, -7], abs=0.5)


def test_an_image_that_does_not_bear_out_the_map_changes_little(tmp_path):
    site = Site.showing(tmp_path, [RING[0]])
    with pytest.warns(UserWarning, match="of the old map shows in the image"):
        result = site.update(RING_WITH_LANE)
    assert (result.run["self_check"]["trust"], lengths(result)["removed"], len(result.roads)) == ("low", 0, 5)


@pytest.mark.filterwarnings("ignore:.*of the old map shows")
@pytest.mark.parametrize("cautious", [True, False])
def test_a_run_that_is_not_trusted_ticks_a_doubtful_road_only_if_told_not_to_be_cautious(tmp_path, cautious):
    result = Site.showing(tmp_path, [RING[0], [(200, 40), (200, 100)]]).update(RING, cautious=cautious)
    assert result.run["self_check"]["trust"] == "low"
    [new] = result.changes.query("change == 'added'").itertuples()
    assert 0.35 < new.confidence < 0.7
    assert new.accept == (not cautious)


def test_too_little_map_to_learn_from_is_said_plainly(site):
    with pytest.warns(UserWarning, match="too little to learn from"):
        result = site.update(RING, probability=None, likelihood="mixture", rules={"gap": 0})
    assert lengths(result)["removed"] == 0


def test_a_clear_road_outranks_a_faint_one_and_ids_are_stable(tmp_path):
    log_odds = np.maximum(
        log_odds_of(RING + NEW_STREETS[:1], SHAPE), np.minimum(log_odds_of([[(120, 40), (120, 260)]], SHAPE), 2.5)
    )
    site = Site.showing(tmp_path, [], log_odds=log_odds)
    changes = site.update(RING).changes
    assert changes.centroid.x.round().tolist() == pytest.approx([500_220, 500_120], abs=1)
    assert changes["confidence"].is_monotonic_decreasing
    assert changes["id"].tolist() == site.update(RING, "again", tile=100).changes["id"].tolist()

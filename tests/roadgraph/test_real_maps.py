"""What a real map knows besides its streets' lines: paths, railways, classes and tags."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import roadfield
from tests.drawing import CRS, RING, Site, lengths, on_ground, parts_of, road_frame, street_grid

ACROSS = [(200, 40), (200, 260)]
RING_WITH_STOPS = [[(40, 40), (200, 40), (360, 40)], RING[1], [(360, 260), (200, 260), (40, 260)], RING[3]]


def ring_and(*others, field="highway", street="residential"):
    """The ring, and (polyline, tags) for each other line."""
    rows = [{field: street}] * len(RING) + [tags for _, tags in others]
    columns = {name: [row.get(name) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)}
    return road_frame([*RING_WITH_STOPS, *(polyline for polyline, _ in others)], **columns)


@pytest.mark.parametrize(
    ("tags", "word"),
    [({"railway": "rail"}, "railway"), ({"waterway": "canal"}, "waterway"), ({"aeroway": "taxiway"}, "taxiway")],
)
def test_no_road_is_ticked_onto_another_kind_of_mapped_line(tmp_path, tags, word):
    changes = Site.showing(tmp_path, [*RING, ACROSS]).update(ring_and((ACROSS, tags))).changes
    assert not changes["accept"].any()
    assert changes["reason"].str.endswith(f"runs along a mapped {word}").all()


def test_context_from_another_layer_rules_a_road_out_but_not_one_that_crosses_it(tmp_path):
    gpd.GeoDataFrame(geometry=[on_ground(ACROSS)], crs=CRS).to_file(rails := tmp_path / "railways.gpkg")
    crossing = [(40, 150), (360, 150)]
    changes = Site.showing(tmp_path, [*RING, ACROSS, crossing]).update(RING, context=[rails]).changes
    ticked = changes[changes["accept"]].union_all()
    assert ticked.hausdorff_distance(on_ground(crossing)) < 3


@pytest.mark.parametrize(
    "tags",
    [
        {"highway": "track"},
        {"highway": "service", "service": "parking_aisle"},
        {"highway": "unclassified", "winter_road": "yes"},
        {"highway": "unclassified", "ford": "yes"},
        {"highway": "unclassified", "seasonal": "dry_season"},
        {"highway": "residential", "covered": "yes"},
        {"highway": "service", "area": "yes"},
    ],
    ids=lambda tags: list(tags.items())[-1][0],
)
def test_a_road_that_need_not_show_stays(tmp_path, tags):
    old = ring_and((ACROSS, tags), ([(110, 40), (110, 260)], {"highway": "residential"}))
    changes = Site.showing(tmp_path, RING).update(old).changes
    assert changes.loc[changes["accept"], ["change", "feature"]].to_numpy().tolist() == [["removed", "5"]]


@pytest.mark.parametrize(
    ("field", "street", "trail"), [("MTFCC", "S1400", "S1500"), ("RoadClass", "Local", "Vehicular Trail")]
)
def test_american_codes_count_as_classes(tmp_path, field, street, trail):
    old = ring_and((ACROSS, {field: trail}), field=field, street=street)
    assert not Site.showing(tmp_path, RING).update(old).changes["accept"].any()


def test_an_opened_road_is_retagged_and_takes_its_side_roads(tmp_path):
    old = ring_and((ACROSS, {"highway": "construction", "construction": "tertiary"}))
    result = Site.showing(tmp_path, [*RING, ACROSS, [(200, 150), (310, 150)]]).update(old)
    changes = result.changes.set_index("change")
    assert sorted(changes.index) == ["added", "reclassed"]
    assert changes["accept"].all()
    assert changes.loc["added", "needs"] == changes.loc["reclassed", "id"]
    opened = result.roads.iloc[4]
    assert (opened["highway"], opened.isna()["construction"]) == ("tertiary", True)
    assert opened.geometry.hausdorff_distance(on_ground(ACROSS)) < 1e-6
    assert (len(result.roads), parts_of(result.roads)) == (6, 1)


def test_a_path_that_shows_as_a_road_is_one_change_and_never_a_second_way(tmp_path):
    result = Site.showing(tmp_path, [*RING, ACROSS]).update(ring_and((ACROSS, {"highway": "footway"})))
    assert result.changes["change"].tolist() == ["reclassed"]
    assert len(result.roads) == 5


def test_a_closed_road_is_not_moved_onto_the_cycleway_beside_it(tmp_path):
    beside = [(214, 40), (214, 260)]
    old = ring_and((ACROSS, {"highway": "residential"}), (beside, {"highway": "cycleway"}))
    assert lengths(Site.showing(tmp_path, [*RING, beside]).update(old))["moved"] == 0


def test_no_ticked_removal_leaves_a_one_way_trap(tmp_path):
    way_in, way_out = [(200, 40), (200, 150)], [(200, 150), (200, 260)]
    site = Site.showing(tmp_path, [*RING, way_in, [(200, 150), (300, 150)]])
    close = [(200, 150), (300, 150)], {"highway": "residential"}

    def removed(oneway, out):
        old = ring_and(
            (way_in, {"highway": "residential", "oneway": oneway}), (way_out, {"highway": "residential"}), close
        )
        return lengths(site.update(old, out))["removed"]

    assert (removed("no", "both"), removed("yes", "one")) == (110, 0)


def warped(polyline, shift=(13, -10)):
    """Pushed aside in the middle of the town, and less so towards its edge."""
    points = shapely.get_coordinates(shapely.segmentize(shapely.linestrings(polyline), 15))
    strength = np.clip(1.6 - np.hypot(*(points - 310).T) / 120, 0, 1)
    return (points + strength[:, None] * shift).tolist()


def test_a_displaced_quarter_is_one_move_with_its_junctions_and_paths(tmp_path):
    streets = street_grid(range(40, 620, 90))
    path = [(265, 220), (265, 310), (265, 400)]
    classes = ["residential"] * len(streets) + ["footway"]
    old = road_frame([warped(each) for each in (*streets, path)], highway=classes)
    site = Site.showing(tmp_path, streets, (620, 620))
    result = site.update(old, method="threshold")
    [move] = result.changes.itertuples()
    assert (move.change, move.accept, move.geometry.geom_type) == ("moved", True, "MultiLineString")
    truth = road_frame([*streets, path])
    *of_streets, of_path = shapely.hausdorff_distance(result.roads.geometry.values, truth.geometry.values)
    assert max(of_streets) < 4.5
    assert of_path < 6 < old.geometry.iloc[-1].hausdorff_distance(truth.geometry.iloc[-1]) / 2
    assert parts_of(result.roads) == parts_of(old)
    small_tiles = site.update(old, "small", method="threshold", tile=128)
    assert small_tiles.roads.geometry.geom_equals_exact(result.roads.geometry, 1e-6).all()


def test_a_yard_that_does_not_show_and_meets_no_street_goes_with_its_quarter(tmp_path):
    streets = street_grid(range(40, 620, 90))
    yard = [(250, 250), (285, 250), (285, 285)]
    old = road_frame([warped(each) for each in (*streets, yard)], highway=["residential"] * len(streets) + ["service"])
    roads = Site.showing(tmp_path, streets, (620, 620)).update(old, method="threshold").roads

    [moved] = roads.query("highway == 'service'").geometry
    assert moved.hausdorff_distance(on_ground(yard)) < 4 < old.geometry.iloc[-1].hausdorff_distance(on_ground(yard)) / 2


def test_a_road_beyond_the_stated_limit_is_not_moved(tmp_path):
    far = [(200, 40), (232, 90), (232, 210), (200, 260)]
    changes = Site.showing(tmp_path, [*RING, far]).update([*RING_WITH_STOPS, ACROSS]).changes
    for move in changes[changes["change"] == "moved"].itertuples():
        assert move.geometry.hausdorff_distance(shapely.from_wkt(move.old_wkt)) <= 3.65 * 7
    assert changes[changes["accept"] & (changes["change"] != "removed")].union_all().distance(on_ground(far[1:3])) < 2


def test_the_pavement_of_a_missing_street_stays_a_pavement(tmp_path):
    old = ring_and(([(205, 40), (205, 260)], {"highway": "footway"}))
    changes = Site.showing(tmp_path, [*RING, ACROSS]).update(old).changes
    assert changes["change"].tolist() == ["added"]


def test_context_that_says_nothing_or_lies_elsewhere_is_named(tmp_path):
    site = Site.showing(tmp_path, RING)
    gpd.GeoDataFrame(geometry=[on_ground(ACROSS).centroid], crs=CRS).to_file(points := tmp_path / "buildings.gpkg")
    with pytest.raises(roadfield.InputError, match=r"buildings\.gpkg holds no building"):
        site.update(RING, "points", context=[points])
    far = on_ground([(9000, 0), (9100, 0)])
    gpd.GeoDataFrame(geometry=[far], crs=CRS).to_file(rails := tmp_path / "rails.gpkg")
    with pytest.warns(UserWarning, match=r"Nothing of .*rails\.gpkg lies on the imagery"):
        site.update(RING, "far", context=[rails])

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from energies.graphs import Chains
from roadgraph.changes.added.gaps.ends import Ends
from roadgraph.changes.added.gaps.paths import find_gap_paths
from roadgraph.changes.added.joints import joined
from roadgraph.changes.added.skeleton import Skeleton
from roadgraph.changes.added.tracing import Surroundings
from roadgraph.changes.rules import Rules
from roadgraph.thinning import WIDEST_RADIUS, skeleton_of
from roadgraph.topology import Topology
from tests.drawing import NEW_STREETS, RING, Site, log_odds_of, on_ground, parts_of
from tiler.grid import Window


def circle(x, y, radius):
    return shapely.get_coordinates(shapely.Point(x, y).buffer(radius).exterior).tolist()


def loops_and_junctions(roads):
    topology = Topology.of(roads.geometry.to_numpy(), 1e-3)
    return len(topology.links) - len(topology.points) + parts_of(roads), sorted(topology.degree[topology.degree > 2])


SHAPES = {
    "two ways between the same junctions": (
        [[(0, 150), (400, 150)], [(100, 150), (130, 90), (270, 90), (300, 150)]],
        1,
        [3, 3],
    ),
    "a loop on its own": ([circle(200, 150, 70)], 1, []),
    "a roundabout": ([circle(200, 150, 22), [(0, 150), (178, 150)], [(222, 150), (400, 150)]], 1, [3, 3]),
    "a crossing where four tiles meet": ([[(0, 128), (400, 128)], [(128, 0), (128, 300)]], 0, [4]),
    "diagonals where four tiles meet": ([[(20, 20), (280, 280)], [(20, 236), (236, 20)]], 0, [4]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_network_has_the_shape_of_the_roads(tmp_path, name):
    polylines, loops, junctions = SHAPES[name]
    roads = Site.showing(tmp_path, polylines).extract(tile=128).roads
    assert parts_of(roads) == 1
    assert loops_and_junctions(roads) == (loops, junctions)
    assert roads.length.sum() == pytest.approx(sum(on_ground(polyline).length for polyline in polylines), rel=0.03)


def test_a_thick_junction_holds_together(tmp_path):
    polylines = [[(0, 150), (400, 150)], [(200, 0), (200, 300)]]
    log_odds = np.maximum(
        log_odds_of(polylines, (300, 400)), log_odds_of([[(198, 150), (202, 150)]], (300, 400), width=28)
    )
    roads = Site.showing(tmp_path, [], log_odds=log_odds).extract(method="threshold").roads
    assert (parts_of(roads), loops_and_junctions(roads)) == (1, (0, [4]))


@pytest.mark.parametrize("width", [6, 10])
def test_a_rough_road_gives_one_straight_line_with_its_width(tmp_path, width):
    polyline = [(0, 60), (400, 230)]
    roads = (
        Site.showing(tmp_path, [polyline], width=width, noise=0.7)
        .extract(method="threshold", tuning={"level": 0})
        .roads
    )
    assert len(roads) == 1
    assert roads.length.sum() == pytest.approx(on_ground(polyline).length, rel=0.02)
    assert roads["rf_width_m"].iloc[0] == pytest.approx(width, abs=1.2)


@pytest.mark.parametrize("skew", [60, 110, 130])
def test_a_skew_road_runs_straight_into_one_junction(tmp_path, skew):
    old = [*RING, [(40, 150), (360, 150)]]
    street = [(200 - skew, 40), (200 + skew, 260)]
    result = Site.showing(tmp_path, [*old, street]).update(old, method="threshold")
    added = result.changes
    assert added.union_all().hausdorff_distance(on_ground(street)) < 3
    assert added["crossing"].tolist() == ["level"]
    assert parts_of(result.roads) == 1


def test_a_gap_is_never_closed_through_a_diagonal_road():
    """The far road is a long way round, the diagonal one is not, and so neither may be joined."""
    window = Window(0, 0, 300, 300)
    end = Ends(np.array([[150.5, 150.5]]), np.array([[1.0, 0]]), np.array([0]))
    own = [(100, 150.5), (150.5, 150.5)]
    diagonal = [(130, 120), (200, 190)]
    far = [(185, 100), (185, 160)]
    way_round = [(148, 150.5), (148, 138)]

    def paths(*polylines):
        around = Surroundings(window, np.zeros(window.shape), np.array([shapely.LineString(c) for c in polylines]), 7.0)
        return find_gap_paths(end, np.array([12.0]), Skeleton.joined([]), around, Rules()).values()

    assert len(paths(own, far)) == 1
    assert not paths(own, far, diagonal, way_round)


def test_a_shadow_is_bridged_but_a_back_garden_is_not(tmp_path):
    log_odds = log_odds_of([*RING, NEW_STREETS[0], [(120, 260), (120, 100)]], (300, 400))
    log_odds[140:165, 200:240] = np.minimum(log_odds[140:165, 200:240], -1.5)
    site = Site.showing(tmp_path, [], log_odds=log_odds)
    assert loops_and_junctions(site.update(RING, method="threshold").roads)[0] == 2
    assert (
        loops_and_junctions(
            site.update(RING, "unbridged", method="threshold", rules={"gap": 0, "straight_gap": 0}).roads
        )[0]
        == 1
    )


def test_a_road_is_carried_under_a_dual_carriageway(tmp_path):
    carriageways = [[(185, 0), (185, 300)], [(215, 0), (215, 300)]]
    site = Site.showing(tmp_path, [*carriageways, [(0, 150), (150, 150)], [(250, 150), (400, 150)]])
    changes = site.update(carriageways).changes
    assert changes.length.sum() == pytest.approx(400, abs=10)
    # Two side streets may just as well face each other across a closed median.
    assert changes.loc[~changes["accept"]].length.tolist() == [pytest.approx(30, abs=1)]


@pytest.mark.parametrize(
    ("across", "parts"), [([(190, 150), (210, 150)], 2), ([(0, 150), (400, 150)], 1)], ids=["a patch", "a street"]
)
def test_two_carriageways_are_joined_only_by_a_road_that_crosses_them(tmp_path, across, parts):
    carriageways = [[(190, 0), (190, 300)], [(210, 0), (210, 300)]]
    assert parts_of(Site.showing(tmp_path, [*carriageways, across]).update(carriageways).roads) == parts


def test_it_is_carried_under_where_the_map_of_the_carriageways_ends(tmp_path):
    carriageways = [[(x, 0), (x, 300)] for x in (185, 215)]
    street = [[(0, 150), (170, 150)], [(230, 150), (400, 150)]]
    result = Site.showing(tmp_path, carriageways + street).update([[(x, 0), (x, 148)] for x in (185, 215)])
    assert result.changes.intersects(on_ground([(200, 140), (200, 160)])).sum() == 1
    assert parts_of(pd.concat([result.roads, result.changes.query("not accept")])) == 1


def test_a_short_island_is_kept_only_if_it_runs_out_of_the_imagery(tmp_path):
    old = [[(40, 40), (360, 40)]]
    result = Site.showing(tmp_path, [*old, [(100, 120), (100, 300)], [(180, 200), (360, 200)]]).update(old)
    [added] = result.changes.query("change == 'added'").geometry
    assert added.hausdorff_distance(on_ground([(100, 120), (100, 300)])) < 5


def test_a_loop_that_has_shrunk_to_a_point_is_no_road():
    lines = shapely.linestrings([[(5, 5), (5, 5)], [(5, 5), (60, 5)]])
    roads = pd.DataFrame({"id": [1, 2], "pixels": lines, "starts_on_old": False, "ends_on_old": False, "needs": 0})
    assert joined(roads, None, lambda pixels: pixels)["id"].tolist() == [2]


def test_dead_ends_that_face_each_other_across_a_block_stay_apart(tmp_path):
    streets = [[(150, 0), (150, 300)], [(250, 0), (250, 300)]]
    site = Site.showing(tmp_path, [*streets, [(0, 150), (115, 150)], [(285, 150), (400, 150)]])
    added = site.update(streets, rules={"island": 10}).changes.query("change == 'added'")
    assert added.length.sum() == pytest.approx(230, abs=15)
    assert not added.intersects(on_ground([(200, 0), (200, 300)])).any()


@given(st.integers(0, 1000), st.floats(1, 4))
def test_thinning_keeps_every_part_and_every_hole(seed, grain):
    mask = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(60, 70)), grain) > 0
    skeleton, radius = skeleton_of(mask)

    def shape(raster):
        return ndimage.label(raster, np.ones((3, 3)))[1], ndimage.label(~np.pad(raster, 1))[1]

    assert shape(skeleton) == shape(mask & (radius <= WIDEST_RADIUS))
    exact = ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1]
    assert radius == pytest.approx(np.minimum(exact, WIDEST_RADIUS + 1), abs=1e-5)


@given(st.lists(st.tuples(st.integers(0, 11), st.integers(0, 11)), max_size=20))
def test_chains_use_every_link_once(pairs):
    chains = Chains.of(np.array(pairs, int).reshape(-1, 2), np.zeros(12, bool))
    walked = [sorted(step) for chain in chains for step in zip(chain[:-1].tolist(), chain[1:].tolist(), strict=True)]
    assert sorted(walked) == sorted(map(sorted, pairs))

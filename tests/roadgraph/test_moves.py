"""Roads that are drawn in the wrong place."""

import numpy as np
import pytest
import shapely

from tests.drawing import RING, Site, lengths, on_ground, parts_of, road_frame

FRAME = [[(40, 40), (200, 40), (360, 40)], RING[1], [(360, 260), (200, 260), (40, 260)], RING[3]]
STREET = [(200, 40), (200, 260)]


def bowed(metres):
    return [(200 + round(metres * np.sin(np.pi * share), 3), 40 + 220 * share) for share in np.linspace(0, 1, 12)]


def old_map(*polylines):
    return road_frame([*FRAME, *polylines], road_id=range(10, 14 + len(polylines)))


def update(site, old, **options):
    return site.update(old, method="threshold", max_offset=0, **options)


@pytest.mark.parametrize("metres", [9, -20])
def test_a_misplaced_road_is_realigned_and_keeps_its_attributes(tmp_path, metres):
    result = update(Site.showing(tmp_path, [*RING, STREET], noise=0.5), old_map(bowed(metres)))
    [change] = result.changes.itertuples()
    assert (change.change, change.accept, change.feature) == ("moved", True, "4")
    assert on_ground(bowed(metres)).buffer(0.001).contains(shapely.from_wkt(change.old_wkt))
    assert result.roads["road_id"].tolist() == [10, 11, 12, 13, 14]
    assert result.roads.geometry[4].hausdorff_distance(on_ground(STREET)) < 3
    assert parts_of(result.roads) == 1


def test_a_road_within_half_its_width_stays_untouched(tmp_path):
    assert update(Site.showing(tmp_path, [*RING, STREET], noise=0.5), old_map(bowed(3))).changes.empty


def test_without_moving_the_road_is_neither_touched_nor_doubled(tmp_path):
    old = old_map(bowed(16))
    result = update(Site.showing(tmp_path, [*RING, STREET]), old, move=False)
    assert result.changes[["change", "reason"]].to_numpy().tolist() == [["unverified", "lies elsewhere in the image"]]
    assert shapely.to_wkb(result.roads.geometry).tolist() == shapely.to_wkb(old.geometry).tolist()


def test_a_misplaced_junction_takes_its_roads_with_it(tmp_path):
    tips = [(200, 40), (200, 260), (40, 150), (360, 150)]
    site = Site.showing(tmp_path, [*RING, *([tip, (200, 150)] for tip in tips)])
    result = update(site, old_map(*([tip, (213, 161)] for tip in tips)))
    assert set(result.changes["change"]) == {"moved"}
    [junction] = {line.coords[-1] for line in result.roads.geometry[4:]}
    assert shapely.Point(junction).distance(on_ground([(200, 150), (200, 150.1)])) < 2.5


def test_a_new_road_joins_the_moved_one_where_it_now_lies(tmp_path):
    close = [(200, 150), (310, 150)]
    result = update(Site.showing(tmp_path, [*RING, STREET, close]), old_map(bowed(-15)))
    changes = result.changes.set_index("change")
    assert changes.loc["added", "needs"] == changes.loc["moved", "id"]
    assert changes.geometry["added"].hausdorff_distance(on_ground(close)) < 5
    assert parts_of(result.roads) == 1


def test_a_closed_road_is_not_moved_onto_a_neighbour_that_is_mapped(tmp_path):
    neighbour = [(215, 40), (215, 260)]
    result = update(Site.showing(tmp_path, [*RING, neighbour]), old_map(STREET, neighbour))
    assert lengths(result) == {"added": 0, "removed": 220, "moved": 0, "unverified": 0}


def test_a_new_road_beside_a_right_one_moves_nothing(tmp_path):
    result = update(Site.showing(tmp_path, [*RING, STREET, [(222, 40), (222, 260)]]), old_map(STREET))
    assert result.changes["change"].tolist() == ["added"]

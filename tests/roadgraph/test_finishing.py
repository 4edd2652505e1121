"""New roads are drawn as a cartographer would draw them."""

import numpy as np
import pytest
import shapely

from energies.fair_curves import faired
from roadgraph.changes.added.cleaning import plausible
from roadgraph.changes.added.skeleton import VERTEX, Skeleton
from roadgraph.changes.rules import Rules, Tracing
from tests.drawing import RING, Site, log_odds_of, on_ground, road_frame
from tests.roadgraph.applying.editing import places

ACROSS = [(40, 150), (360, 150)]


def new_lines(result):
    return [np.array(places(line)) for line in result.changes.query("change == 'added' and accept").geometry]


def bearing(start, end):
    return np.degrees(np.arctan2(*np.subtract(end, start)[::-1]))


def arc(middle, radius, degrees):
    angles = np.radians(np.linspace(*degrees, 40))
    return (middle + radius * np.column_stack([np.cos(angles), np.sin(angles)])).tolist()


@pytest.mark.parametrize("seed", range(5))
def test_a_wobble_is_drawn_straight_and_a_bend_is_kept(seed):
    along = np.arange(0, 30, 0.5)
    bends = np.lib.stride_tricks.sliding_window_view(np.arange(len(along)), 3)
    noise = np.random.default_rng(seed).normal(0, 0.06, (len(along), 2))
    weights = np.full(len(along), 0.5)

    assert np.abs(faired(np.column_stack([along, 0 * along]) + noise, weights, bends, 0.2)[:, 1]).max() < 0.05
    circle = 8 * np.column_stack([np.cos(along / 8), np.sin(along / 8)])
    assert np.abs(np.hypot(*faired(circle + noise, weights, bends, 0.2).T) - 8)[3:-3].max() < 0.12


def test_a_skew_street_is_one_straight_line_from_junction_to_junction(tmp_path):
    [line] = new_lines(Site.showing(tmp_path, [*RING, [(100, 40), (300, 260)]], noise=0.5).update(RING))

    assert len(line) == 2
    assert np.abs(line[line[:, 1].argsort()] - [(100, 40), (300, 260)]).max() < 1.5


def test_a_skew_crossroads_is_one_node(tmp_path):
    lines = new_lines(Site.showing(tmp_path, [*RING, [(40, 150), (360, 150)], [(110, 40), (290, 260)]]).update(RING))

    inner = [tuple(end) for line in lines for end in line[[0, -1]] if np.hypot(*(end - (200, 150))) < 40]
    assert len(inner) == 4
    [node] = set(inner)
    assert np.hypot(node[0] - 200, node[1] - 150) < 1.5


def test_a_street_that_faces_an_old_one_meets_it_without_a_hook(tmp_path):
    old = [*RING, [(40, 150), (200, 150), (360, 150)], [(200, 40), (200, 150)]]
    [line] = new_lines(Site.showing(tmp_path, [*old, [(204, 150), (204, 260)]]).update(old))

    line = line[line[:, 1].argsort()]
    assert tuple(line[0]) == (200, 150)
    assert abs(bearing(line[0], line[1]) - 90) < 10


def test_a_ramp_merges_at_a_tangent(tmp_path):
    motorway = [(0, 200), (600, 200)]
    ramp = [(40, 60), (160, 140), (260, 178), (340, 194), (400, 200)]
    street = [(40, 0), (40, 60), (40, 120)]
    site = Site.showing(tmp_path, [motorway, street, ramp], shape=(260, 600))
    [line] = new_lines(site.update(road_frame([motorway, street], highway=["motorway", "residential"])))

    line = line if line[0, 0] < line[-1, 0] else line[::-1]
    assert line[-1, 1] == 200
    assert 0 < bearing(line[-2], line[-1]) < 12


def test_a_road_that_continues_an_old_one_has_no_kink(tmp_path):
    old = [*RING, [(40, 150), (150, 150)]]
    [line] = new_lines(Site.showing(tmp_path, [*RING, [(40, 152.5), (300, 152.5)]]).update(old, max_offset=0))

    line = line if line[0, 0] < line[-1, 0] else line[::-1]
    assert tuple(line[0]) == (150, 150)
    assert abs(bearing(line[0], line[1])) < 9


def test_a_turning_loop_closes(tmp_path):
    loop = [(200, 40), (200, 150), *arc((222, 150), 22, (180, -125))]
    lines = new_lines(Site.showing(tmp_path, [*RING, loop]).update(RING))

    [island] = shapely.get_parts(
        shapely.polygonize([shapely.node(shapely.multilinestrings(list(map(on_ground, lines))))])
    )
    assert island.area == pytest.approx(np.pi * 22**2, rel=0.2)


def test_a_road_that_runs_on_from_a_corner_ends_at_it(tmp_path):
    old = [*RING, [(40, 150), (197, 150), (200, 40)]]
    [line] = new_lines(Site.showing(tmp_path, [*old, [(200, 40), (201, 260)]]).update(old))

    assert line[line[:, 1].argmin()] == pytest.approx((197, 150))


def test_a_path_beside_a_traced_road_is_no_second_road():
    def skeleton_along(pixels, radius):
        vertices = np.zeros(len(pixels), VERTEX)
        vertices["pixel"], vertices["radius"], vertices["clearance"] = pixels, radius, 50
        vertices["anchored"][[0, -1]] = True
        return Skeleton.path(vertices)

    traced = skeleton_along([(x, 0) for x in range(30)], radius=3)
    guessed = skeleton_along([(0, 0), *((x, 2) for x in range(1, 29)), (29, 0)], radius=0)
    left = plausible(Skeleton.joined([traced, guessed]), Tracing(Rules(), 7.0, typical=5.0, has_map=True))

    assert left.vertices["pixel"].tolist() == traced.vertices["pixel"].tolist()


def test_a_dead_end_that_a_new_road_carries_on_starts_no_second_one(tmp_path):
    old = [*RING, [(200, 200), (200, 260)]]
    # The new road stops short of the next street, which both its own end and the old one could reach.
    log_odds = log_odds_of([*RING, ACROSS, [(200, 260), (200, 165)]], (300, 400))
    log_odds = np.maximum(log_odds, np.minimum(log_odds_of([[(200, 170), (200, 150)]], (300, 400)), 0.5))
    result = Site.showing(tmp_path, [], log_odds=log_odds).update([*old, ACROSS])

    assert result.changes.query("change == 'added'").length.tolist() == [pytest.approx(50, abs=2)]


def test_a_road_that_passes_the_end_of_a_side_road_is_joined_to_it_once(tmp_path):
    side_road = [(203, 58), (360, 58)]
    result = Site.showing(tmp_path, [*RING, [(200, 58), (360, 58)], [(200, 40), (200, 260)]]).update([*RING, side_road])

    assert sum(shapely.LineString(line).length for line in new_lines(result)) == pytest.approx(220, abs=2)
    assert any((line == side_road[0]).all(axis=1).any() for line in new_lines(result))

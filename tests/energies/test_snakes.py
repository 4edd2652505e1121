import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from energies.methods import Snakes
from energies.methods.snakes import painted
from energies.snakes import consensus, steger, ziplock
from energies.snakes.ribbons import Edges, Forces

SHAPE = (100, 260)
ROWS, COLUMNS = np.indices(SHAPE)


def band(across, width):
    """The share of each pixel that lies within a band, from its signed distance to the middle."""
    return np.clip(width / 2 + 0.5 - np.abs(across), 0, 1)


def noisy(plane):
    return (plane + np.random.default_rng(0).normal(0, 0.5, plane.shape)).astype(np.float32)


def found_in(plane, **tuning):
    return painted(Snakes((7.0,), **tuning).bright_ribbons(noisy(plane), np.ones(SHAPE, bool), (0, 0)), SHAPE)


@given(angle=st.floats(0, np.pi), offset=st.floats(0, 1), width=st.floats(5, 12), other_side=st.sampled_from([0, 15]))
def test_steger_finds_position_and_width_within_a_pixel(angle, offset, width, other_side):
    def across(rows, columns):
        return (rows - 50) * np.cos(angle) + (columns - 50) * np.sin(angle) - offset

    distance = across(*np.indices((100, 100)))
    inside = band(distance, width)
    plane = (30 * inside + other_side * (1 - inside) * (distance > 0)).astype(np.float32)
    line = max(steger.lines_in(plane, 1.1 * steger.scale_for(width), 8, 20), key=lambda line: len(line.points))
    middle = np.hypot(*(line.points - 50).T) < 25
    assert middle.sum() > 30
    assert np.abs(across(*line.points[middle].T)).max() < 0.25
    assert line.width[middle] == pytest.approx(width, abs=0.6)


def test_steger_takes_neither_an_edge_nor_a_dark_line_for_a_bright_one():
    plane = 30.0 * (ROWS > 75) - 30 * band(ROWS - 25, 7)
    assert steger.lines_in(plane.astype(np.float32), 2.2, 8, 20) == []


@given(seed=st.integers(0, 99))
def test_a_ribbons_gradient_agrees_with_finite_differences(seed):
    rng = np.random.default_rng(seed)
    edges = Edges.of(30 * np.exp(-((ROWS - 50.0) ** 2) / 400), 2)
    ribbon = np.column_stack([np.full(20, 46.3), np.arange(100, 120), rng.uniform(4, 7, 20)])
    direction = rng.uniform(0, 1, ribbon.shape)
    forces = Forces(0.3, 1.0, 0.08, 0.2)
    ahead, behind = (edges.energy(ribbon + step * direction, forces)[0] for step in (1e-4, -1e-4))
    assert (edges.energy(ribbon, forces)[1] * direction).sum() == pytest.approx((ahead - behind) / 2e-4, rel=1e-4)


def test_a_ribbon_expands_and_settles_on_both_sides():
    start = np.column_stack([np.full(60, 49.8), np.arange(100, 160), np.full(60, 2.0)])
    edges = Edges.of(noisy(30 * band(ROWS - 50.3, 9)), 1)
    settled = edges.optimised(start, np.ones(start.shape, bool), Forces(0.3, 1, 0.08, 10))
    assert settled[:, [0, 2]] == pytest.approx(np.tile([50.3, 4.5], (60, 1)), abs=0.4)


def test_only_a_line_of_constant_width_is_a_road():
    road = band(ROWS - 25, 8)
    hedge = band(ROWS - 70, 8 + 3.5 * np.sin(COLUMNS / 3))
    assert len(steger.lines_in(noisy(30 * hedge), steger.scale_for(14), 6, 100)) == 1
    mask = found_in(30 * (road + hedge))
    assert (mask[25].mean() > 0.9, mask[50:].any()) == (True, False)


def test_the_ziplock_follows_a_bend_through_a_shadow():
    middle = 50 + 3 * np.exp(-((COLUMNS - 130) ** 2) / 300)
    plane = (40 + 30 * band(ROWS - middle, 8)) * np.where(np.abs(COLUMNS - 130) < 16, 0.3, 1)
    assert ndimage.label(found_in(plane, longest_gap=0, line_contrast=20))[1] == 2
    mask = found_in(plane, line_contrast=20)
    assert ndimage.label(mask)[1] == 1
    assert np.flatnonzero(mask[:, 130]).mean() == pytest.approx(53, abs=1)


def test_a_link_across_a_field_is_proposed_but_rejected():
    plane = noisy(40 + 30 * band(ROWS - 50, 8) * (np.abs(COLUMNS - 130) > 16))
    roads = Snakes((7.0,), longest_gap=0).bright_ribbons(plane, np.ones(SHAPE, bool), (0, 0))
    assert list(ziplock.hypotheses(roads, Edges.of(plane, 1), 56))
    assert not found_in(plane)[:, 125:135].any()


def test_the_odd_one_out_does_not_become_a_label():
    looks = [*np.random.default_rng(0).normal(50, 1, (15, 6)), np.full(6, 20.0)]
    kept = consensus.agreeing([consensus.RibbonColours(np.zeros((40, 2)), look) for look in looks])
    assert len(kept) == 15
    assert min(each.look.min() for each in kept) > 40

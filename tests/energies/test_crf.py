from itertools import combinations, product

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.spatial import ConvexHull

from energies.crf import potentials
from energies.crf.cut import minimum_cut
from energies.crf.delaunay import constrained_edges
from energies.crf.meanshift import segmented
from energies.crf.symmetry import centreline_pixels
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample
from energies.methods import HigherOrderCrf
from energies.methods.base import Evidence
from tests.drawing import distance_from, log_odds_of, photograph

seeds = st.integers(0, 999)


def labellings(count):
    return np.array(list(product([0, 1], repeat=count)))


@given(count=st.integers(1, 10), seed=seeds)
def test_the_cut_is_the_least_of_all_labellings(count, seed):
    rng = np.random.default_rng(seed)
    every = labellings(count)
    unary = rng.integers(-12, 13, count)
    pair = rng.integers(0, 9, (count, count)) * (rng.random((count, count)) < 0.5) * ~np.eye(count, dtype=bool)
    costs = every @ unary + ((every @ pair) * (1 - every)).sum(axis=1)
    assert minimum_cut(unary, sparse.csr_array(pair)).tolist() == every[costs == costs.min()].all(axis=0).tolist()


def test_a_cost_that_would_overflow_the_flow_is_refused():
    with pytest.raises(OverflowError):
        minimum_cut(np.array([-(2**31), 2**31 - 5]), sparse.csr_array([[0, 2**32], [2**32, 0]]))


@given(seed=seeds)
def test_the_graph_minimises_the_robust_potts_energy(seed):
    rng = np.random.default_rng(seed)
    every = labellings(15)
    log_odds = rng.normal(0.5, 1.5, (3, 5))
    below = rng.uniform(0, 0.5, (2, 5))
    right = rng.uniform(0, 0.5, (3, 4))
    members = rng.random((3, 15)) < 0.85
    verdicts = rng.normal(0, 3, 3)
    planes = every.reshape(-1, 3, 5)
    sizes = members.sum(axis=1)
    costs = -every @ log_odds.ravel()
    for axis, weights in ((1, below), (2, right)):
        costs += (np.abs(np.diff(planes, axis=axis)) * weights).sum(axis=(1, 2))
    for label, dissenters in ((1, (1 - every) @ members.T), (-1, every @ members.T)):
        least = sizes * np.logaddexp(0, -label * verdicts)
        most = sizes * 0.7
        slope = np.maximum(most - least, 0) / (potentials.TOLERATED * sizes)
        costs += np.minimum(most, least + slope * dissenters).sum(axis=1)
    cliques = potentials.Consensus.of(sparse.csr_array(members.astype(np.int8)), verdicts, np.ones(3), 0.7)
    found = potentials.likeliest(log_odds, below, right, [cliques]).ravel()
    assert costs[(every == found).all(axis=1)][0] == pytest.approx(costs.min(), abs=0.06)


@given(count=st.integers(4, 25), seed=seeds)
def test_the_triangulation_holds_its_constraints_and_crosses_nothing(count, seed):
    points = np.random.default_rng(seed).uniform(0, 100, (count, 2))
    constraints = [[0, 1], [2, 3]]
    if shapely.crosses(*shapely.linestrings(points[constraints])):
        constraints.pop()
    edges = constrained_edges(points, np.array(constraints))
    assert all(each in edges.tolist() for each in constraints)
    assert len(edges) == 3 * count - 3 - len(ConvexHull(points).vertices)
    assert not any(one.crosses(other) for one, other in combinations(shapely.linestrings(points[edges]), 2))


def test_mean_shift_follows_a_faint_edge_through_noise():
    right = np.add.outer(np.arange(40) / 3, np.arange(40)) > 25
    colours = np.round(8 * (np.random.default_rng(0).normal(0, 1, (40, 40, 3)) + 6 * right[..., None])) / 8
    superpixels = segmented(colours.astype(np.float32), np.zeros((40, 40), np.int64), 3, 5.0, 14)
    assert np.array_equal(superpixels, right)


def test_the_centreline_is_found_in_the_middle_of_the_road():
    distance = distance_from([[(0, 20), (120, 60)]], (80, 120))
    colours = np.repeat(np.where(distance < 3.5, 60, 30)[..., None], 3, axis=-1).astype(np.float32)
    found = centreline_pixels(colours, (distance < 5).astype(np.float32), 7, 3.0)[:, 10:-10]
    assert distance[:, 10:-10][found].max() < 1.2
    assert found.any(axis=0).mean() > 0.95


def shaded(polylines, shape, shadows):
    """A sample whose likelihood loses the roads in `shadows`, and its log-odds."""
    image = photograph(polylines, shape)
    log_odds = np.minimum(log_odds_of(polylines, shape), 3)
    for shadow in shadows:
        image[shadow] *= 0.5
        log_odds[shadow] = np.minimum(log_odds[shadow], -0.4)
    return Sample(
        image, (3.5 - distance_from(polylines, shape)).astype(np.float32), np.ones(shape, np.float32)
    ), log_odds


def test_a_clique_fills_a_gap_that_the_pairwise_field_leaves():
    streets = [[(0, y), (256, y + 12)] for y in range(20, 240, 45)]
    taught, taught_odds = shaded(streets, (256, 256), [np.s_[:, 60:76], np.s_[:, 170:190]])
    seen, log_odds = shaded([[(0, 40), (160, 50)]], (96, 160), [np.s_[25:65, 72:90]])

    def parts(method):
        fitted = method.fit([taught], [taught_odds], FitSettings(0, 0, 0, ("red", "green", "blue")))
        mask = method(Evidence(log_odds, 0 * log_odds, image=seen.image, fitted=fitted)).mask
        assert seen.depth[mask].min() > -3
        return ndimage.label(mask)[1]

    assert (parts(HigherOrderCrf((7.0,), higher_order=0)), parts(HigherOrderCrf((7.0,)))) == (2, 1)

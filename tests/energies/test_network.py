import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from energies.likelihoods.neural.lessons import Crops, Lesson
from energies.likelihoods.neural.likelihood import NeuralLikelihood
from energies.likelihoods.neural.relabelling import relabelled, self_labelled, without_unseen_roads
from energies.likelihoods.neural.starter import STARTER_ROLES
from energies.likelihoods.samples import COVERS, Scaling
from energies.likelihoods.segmenter import providers_among
from tests.drawing import distance_from, log_odds_of, photograph
from tests.energies.test_likelihoods import STREETS, sample
from training.towns.town import draw_town

SHAPE = (192, 192)
IMAGE = photograph(STREETS, SHAPE)
DISTANCE = distance_from(STREETS, SHAPE)


def starter_for(image, roles=STARTER_ROLES):
    return NeuralLikelihood.starter(Scaling.of_images([image]), roles)


@pytest.mark.parametrize(
    ("bands", "gain", "roles"),
    [([0, 1, 2], 1, STARTER_ROLES), ([0], 200, ("gray",)), ([2, 2, 1, 1, 0, 0, 1, 1], 1 / 255, ())],
)
def test_the_starter_finds_roads_in_any_bands_and_depth(bands, gain, roles):
    image = IMAGE[..., bands] * np.float32(gain)
    found = starter_for(image, roles).log_odds(image) > 0
    assert found[DISTANCE < 2].mean() > 0.9
    assert found[DISTANCE > 7].mean() < 0.01


def test_the_starter_reads_bands_by_their_roles():
    shuffled = np.dstack([IMAGE[::-1, :, 0], IMAGE[..., ::-1]])
    log_odds = starter_for(shuffled, ("nir", "blue", "green", "red")).log_odds(shuffled)
    assert log_odds == pytest.approx(starter_for(IMAGE).log_odds(IMAGE), abs=1e-2)


def test_the_network_tells_roofs_from_the_rest():
    town = draw_town(np.random.default_rng(9002))
    image = town.image.astype(np.float32)
    covers = starter_for(image).predict(image).cover
    ranking = [roc_auc_score(town.cover["roof"].ravel() > 0.5, cover.ravel()) for cover in covers]
    assert COVERS[np.argmax(ranking)] == "roof"
    assert max(ranking) > 0.8


@given(st.tuples(*[st.integers(0, 3)] * 4))
def test_a_tile_with_its_halo_equals_the_whole_bit_for_bit(cuts):
    top, left, bottom, right = (16 * cut for cut in cuts)
    halo = NeuralLikelihood.halo
    whole = np.random.default_rng(0).uniform(0, 255, (2 * halo + 112, 2 * halo + 112, 3)).astype(np.float32)
    network = starter_for(whole)
    tile = slice(top, len(whole) - bottom), slice(left, len(whole) - right)
    inside = (slice(halo, -halo),) * 2
    assert np.array_equal(network.log_odds(whole[tile])[inside], network.log_odds(whole)[tile][inside])


def test_a_network_that_has_run_survives_storage_and_the_way_to_a_worker():
    network = starter_for(IMAGE)
    expected = network.log_odds(IMAGE)
    for copy in (NeuralLikelihood.from_arrays(network.to_arrays()), pickle.loads(pickle.dumps(network))):
        assert np.array_equal(copy.log_odds(IMAGE), expected)


def test_a_gpu_is_preferred_and_a_remote_provider_is_never_used():
    available = ["AzureExecutionProvider", "CPUExecutionProvider", "CUDAExecutionProvider"]
    assert [name for name, _ in providers_among(available)] == ["CUDAExecutionProvider", "CPUExecutionProvider"]


@pytest.mark.parametrize("bands", [1, 8])
def test_crops_keep_their_labels_on_their_roads(bands):
    taught = sample(bands)
    batch = Crops([Lesson.of(taught, Scaling.of([taught]))], 96, zoom=0.2).draw(24, np.random.default_rng(0))
    assert batch.images.shape[-1] == bands
    first_quarters = batch.images[:, ::4, ::4, 0]
    road = batch.road[..., 0]
    assert (
        np.median(first_quarters[road > 0.9]) > np.median(first_quarters[(road == 0) & (batch.weight[..., 0] > 0)]) + 1
    )


def test_a_crop_is_taught_the_direction_in_which_its_road_runs():
    depth = (3.5 - distance_from([[(0, 40), (192, 150)]], SHAPE)).astype(np.float32)
    taught = replace(sample(), depth=depth)
    batch = Crops([Lesson.of(taught, Scaling.of([taught]))], 96, zoom=0.2).draw(16, np.random.default_rng(0))
    crossed = [
        (road, way) for road, way in zip(batch.road.min(-1) > 0.9, batch.direction, strict=True) if road.sum() > 15
    ]
    assert len(crossed) > 5
    for road, direction in crossed:
        [[down, both], [_, right]] = np.cov(np.nonzero(road))
        expected = np.array([right - down, 2 * both])
        assert np.median(direction[road], axis=0) == pytest.approx(expected / np.linalg.norm(expected), abs=0.2)


def test_relabelling_sets_aside_an_unmapped_road_but_not_a_roof():
    found = log_odds_of([*STREETS, [(0, 150), (100, 150)], [(160, 120), (175, 120)]], SHAPE)
    weight = relabelled(sample(), found).weight
    assert (weight[150, 50], weight[120, 168], weight[45, 50]) == (0, 1, 1)


def test_a_long_unseen_road_is_set_aside_but_a_short_gap_is_taught():
    under_a_tree = [[(0, 40), (40, 44)], [(70, 47), (192, 60)]]
    weight = without_unseen_roads(sample(), log_odds_of(under_a_tree, SHAPE)).weight
    assert (weight[144, 105], weight[45, 55], weight[144, 30]) == (0, 1, 1)


def test_self_labelling_takes_long_finds_for_roads_and_short_ones_for_background():
    labelled = self_labelled(IMAGE, log_odds_of([*STREETS, [(160, 120), (175, 120)]], SHAPE), 7)
    assert labelled.road[DISTANCE < 1.5].mean() > 0.95
    assert labelled.background[120, 168]


@pytest.mark.parametrize(
    ("centre", "spread", "suits"),
    [(110, 45, True), (55, 14, True), (150, 30, True), (0.4, 0.16, False), (800, 320, False), (1100, 40, False)],
)
def test_other_land_cover_suits_a_scaling_but_another_range_does_not(centre, spread, suits):
    town = Scaling(np.full(3, 100.0), np.full(3, 40.0))
    assert town.suits(Scaling(np.full(3, centre), np.full(3, spread))) == suits

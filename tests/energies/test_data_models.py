import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from energies.appearance import shape_filters
from energies.appearance.words import WORDS, WORDS_PER_KIND
from energies.likelihoods import LIKELIHOODS
from energies.likelihoods.base import FitSettings
from energies.likelihoods.samples import Sample
from energies.methods import CoarseToFine, PhaseField
from energies.methods.base import Evidence
from tests.drawing import distance_from

FIT_SETTINGS = FitSettings(0, 0, 0, ("red", "green", "blue", "nir"))
STREETS = [[(0, 60), (256, 90)], [(170, 0), (140, 256)]]


def painting(paint, width=24):
    """`paint(on_road, rng)` gives the image."""
    depth = (width / 2 - distance_from(STREETS, (256, 256))).astype(np.float32)
    image = paint(depth[..., None] > 0, np.random.default_rng(0)).astype(np.float32)
    return Sample(image, depth, np.ones_like(depth))


def faint(on_road, rng):
    """Any one pixel says little."""
    return rng.normal(100, 20, (256, 256, 1)) + 16 * on_road


def water(on_road, rng):
    return np.where(on_road, [60, 90, 80, 30], [70, 90, 60, 160]) + rng.normal(0, 4, (256, 256, 4))


def accuracy(found, sample):
    return (found[sample.road].mean() + 1 - found[sample.background].mean()) / 2


def fitted(name, sample):
    return LIKELIHOODS[name].fit([sample], FIT_SETTINGS)


@pytest.mark.parametrize("name", sorted(set(LIKELIHOODS) - {"network"}))
def test_a_likelihood_learns_is_stored_and_sees_no_farther_than_its_halo(name):
    sample = painting(water)
    kind = LIKELIHOODS[name]
    likelihood = fitted(name, sample)
    log_odds = likelihood.log_odds(sample.image)
    stored = kind.from_arrays(likelihood.to_arrays())
    assert accuracy(log_odds > 0, sample) > 0.97
    cropped = stored.log_odds(sample.image[16:, 32:])[kind.halo :, kind.halo :]
    np.testing.assert_allclose(cropped, log_odds[16 + kind.halo :, 32 + kind.halo :], rtol=1e-4, atol=1e-3)
    assert np.isfinite(stored.log_odds(np.full((64, 64, 4), np.nan, np.float32))).all()


def test_four_scales_see_what_one_cannot():
    sample = painting(faint)
    single, several = (
        accuracy(fitted(name, sample).log_odds(sample.image) > 0, sample) for name in ("mixture", "multiscale")
    )
    assert (single < 0.7, several > 0.9) == (True, True)


def test_the_mixture_tells_apart_what_one_gaussian_cannot():
    def paint(on_road, rng):
        return rng.normal(100, 2, (256, 256, 1)) + np.where(
            on_road, rng.choice([-30, 30], (256, 256, 1)), rng.normal(0, 30, (256, 256, 1))
        )

    sample = painting(paint)
    one, two = (accuracy(fitted(name, sample).log_odds(sample.image) > 0, sample) for name in ("gaussian", "mixture"))
    assert (one < 0.6, two > 0.85) == (True, True)


@pytest.mark.parametrize(("name", "index", "side"), [("ndvi", (160 - 70) / 230, -1), ("ndwi", (90 - 160) / 250, 1)])
def test_an_index_is_made_of_its_two_bands(name, index, side):
    likelihood = fitted(name, painting(water))
    log_odds = likelihood.log_odds(np.array([[[70, 90, 0, 160]]], np.float32))
    assert log_odds / likelihood.slope + likelihood.threshold == pytest.approx(index, abs=1e-5)
    assert np.sign(likelihood.slope) == side


@given(seed=st.integers(0, 99))
def test_a_shape_filter_counts_its_word_in_its_rectangle(seed):
    rng = np.random.default_rng(seed)
    reach = shape_filters.REACH
    kinds = np.arange(WORDS // WORDS_PER_KIND)[:, None, None]
    words = rng.integers(2, size=(len(kinds), 40, 40)) + WORDS_PER_KIND * kinds
    filters = shape_filters.random_filters(20, rng)
    filters[:, 0] -= filters[:, 0] % WORDS_PER_KIND
    y, x = rng.integers(40, size=2)
    padded = np.pad(words, ((0, 0), (reach, reach), (reach, reach)), constant_values=-1)
    around = padded[:, y : y + 2 * reach + 1, x : x + 2 * reach + 1]
    counts = [
        (around[:, top:bottom, left:right] == word).sum()
        for word, top, left, bottom, right in filters + [0, *[reach] * 4]
    ]
    assert shape_filters.responses(words, filters, np.array([[y, x]]))[:, 0].tolist() == counts


def test_the_result_at_an_eighth_of_the_resolution_stands_in_for_the_map():
    sample = painting(faint)
    method = CoarseToFine((24.0,))
    log_odds = np.zeros_like(sample.depth)
    evidence = Evidence(
        log_odds, 0 * log_odds, image=sample.image, fitted=method.fit([sample], [log_odds], FIT_SETTINGS)
    )
    coarse = method.coarse_map(evidence)
    assert np.array_equal(coarse, coarse[::8, ::8].repeat(8, axis=0).repeat(8, axis=1))
    assert accuracy(coarse, sample) > 0.9
    assert accuracy(method(evidence).mask, sample) > 0.9 > accuracy(PhaseField((24.0,))(evidence).mask, sample)

import numpy as np
import pytest
from scipy import stats

from energies.likelihoods import MixtureLikelihood
from energies.likelihoods.base import FitSettings
from energies.likelihoods.densities import Gamma, Gaussians
from energies.likelihoods.samples import Sample
from energies.matching import best_shift, match_appearance
from tests.drawing import distance_from

STREETS = [[(0, 40), (192, 60)], [(120, 0), (100, 192)]]


def sample(bands=3, scale=1.0):
    depth = (3.5 - distance_from(STREETS, (192, 192))).astype(np.float32)
    rng = np.random.default_rng(0)
    image = np.where(depth[..., None] > 0, rng.normal(160, 4, (192, 192, bands)), rng.normal(90, 20, (192, 192, bands)))
    return Sample((scale * image).astype(np.float32), depth, np.ones_like(depth))


@pytest.mark.parametrize(("bands", "scale"), [(1, 1), (3, 1), (8, 250)])
def test_mixture_finds_roads_in_any_bands_and_survives_storage(bands, scale):
    taught = sample(bands, scale)
    fitted = MixtureLikelihood.fit([taught], FitSettings(0, 0, 0))
    log_odds = MixtureLikelihood.from_arrays(fitted.to_arrays()).log_odds(taught.image)
    assert np.array_equal(log_odds, fitted.log_odds(taught.image))
    assert (log_odds[taught.road] > 0).mean() > 0.95
    assert (log_odds[taught.background] > 0).mean() < 0.05


def test_densities_are_those_that_the_values_were_drawn_from():
    rng = np.random.default_rng(0)
    at = np.array([0.5, 2.0, 5.0])
    assert Gamma.fit(rng.gamma(2.5, 1.2, 50_000)).log_density(at) == pytest.approx(
        stats.gamma.logpdf(at, 2.5, scale=1.2), abs=0.05
    )
    values = np.concatenate([rng.normal(0, 0.5, 15_000), rng.normal(4, 1, 5_000)])[:, None]
    expected = np.log(0.75 * stats.norm.pdf(at, 0, 0.5) + 0.25 * stats.norm.pdf(at, 4, 1))
    assert Gaussians.fit(values, 2, 0).log_density(at[:, None]) == pytest.approx(expected, abs=0.15)


@pytest.mark.parametrize("shift", [(0, 0), (6, -4), (-9, 11)])
def test_the_offset_shows_before_anything_is_learned(shift):
    taught = sample()
    pixels = np.argwhere(taught.depth > 3) - shift[::-1]
    pixels = pixels[((pixels >= 15) & (pixels < 177)).all(axis=1)]
    assert best_shift(match_appearance(taught.image, pixels, 15, 7)) == pytest.approx(shift, abs=1.2)

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from energies.errors import InputError
from energies.phasefield.model import PhaseFieldModel
from energies.phasefield.prior import Prior
from energies.phasefield.solvers import solve
from energies.phasefield.stability import prior_for_widths, stable_widths


@pytest.mark.parametrize(
    ("prior", "widths"),
    [
        (Prior(3, 0.0905, 0.02, 10), [11.99]),
        (Prior(3, 0.0905, 0.02, 80), [96.02]),
        (Prior(4, 0.15, 0.02, 4, 1.228e-4, 22), [5.41, 20.62]),
    ],
)
def test_the_papers_widths(prior, widths):
    assert stable_widths(prior) == pytest.approx(widths, abs=0.03)


@pytest.mark.parametrize(
    ("beta", "beta2", "d2", "minima"),
    [(0.05, 0.04, 2, 0), (0.2, 0.1, 2, 1), (0.1, 0.01, 5.5, 0), (0.05, 0.015, 5.5, 1), (0.2, 0.013, 5.5, 2)],
)
def test_the_papers_counts_of_minima(beta, beta2, d2, minima):
    assert len(stable_widths(Prior(2, 1, beta, 1, beta2, d2))) == minima


@given(st.floats(3, 40))
def test_one_width_comes_back(width):
    assert stable_widths(prior_for_widths([width], 2, 0.15)) == pytest.approx([width], rel=2e-3)


@settings(max_examples=5)
@given(st.floats(5, 12), st.floats(1.3, 10))
def test_two_widths_come_back(narrow, ratio):
    widths = [narrow, narrow * ratio]
    assert stable_widths(prior_for_widths(widths, 2, 0.15)) == pytest.approx(widths, rel=2e-3)


@pytest.mark.parametrize("widths", [[7, 7.2], [5, 10, 20]])
def test_impossible_widths_are_refused(widths):
    with pytest.raises(InputError, match="width"):
        prior_for_widths(widths, 2, 0.15)


@pytest.mark.parametrize(
    ("widths", "start", "settled"), [([12], 9, 12), ([12], 17, 12), ([8, 32], 10, 8), ([8, 32], 37, 32)]
)
def test_a_simulated_bar_settles_at_the_predicted_width(widths, start, settled):
    # A soft well, so that the pixel lattice does not pin the bar's sides.
    prior = prior_for_widths(widths, lam=0.8, alpha=0.03)
    across = np.abs(np.arange(200) - 99.5)
    bar = np.tile(np.tanh(start / 2 - across), (4, 1)).astype(np.float32)
    profile = solve(PhaseFieldModel(prior, theta=1).energy_of(np.zeros_like(bar)), 3000, start=bar)[0]
    assert 2 * np.interp(-prior.neutral, -profile[100:], across[100:]) == pytest.approx(settled, rel=0.07)

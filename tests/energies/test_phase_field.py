import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal

from energies.methods import Contour, PhaseField
from energies.methods.base import Evidence
from energies.phasefield.contrast import contrast_of
from energies.phasefield.doubt import Doubt
from energies.phasefield.kernels import MirroredConvolution, linear_kernel, standard_kernel
from energies.phasefield.model import PhaseFieldModel
from energies.phasefield.prior import Prior, interaction
from energies.phasefield.solvers import doubt_of, solve, solve_euler
from energies.phasefield.spectrum import euler_step
from energies.phasefield.terms import BasicTerm, DataTerm, GisTerm, NonlocalTerm
from tests.drawing import log_odds_of

PRIOR = Prior(lam=2, alpha=0.15, beta=0.02, d=2.5, beta2=1e-3, d2=4)
MODEL = PhaseFieldModel(Prior(2, 0.15, 0.02, 5.5, 1.1e-4, 16), theta=5)
CROSS = [[(0, 40), (96, 55)], [(50, 0), (45, 96)]]

TERMS = {
    "basic": lambda raster: BasicTerm(PRIOR),
    "standard": lambda raster: NonlocalTerm(MirroredConvolution(standard_kernel(PRIOR), raster.shape, np.float64)),
    "linear": lambda raster: NonlocalTerm(MirroredConvolution(linear_kernel(PRIOR), raster.shape, np.float64)),
    "gis": lambda raster: GisTerm.of(raster, 0.3, 0.05),
    "data": lambda raster: DataTerm(raster),
    "whole": lambda raster: PhaseFieldModel(PRIOR, 3, 0.2, 0.01).energy_of(8 * raster - 4, raster),
}


@pytest.mark.parametrize("name", TERMS)
@given(shape=st.tuples(st.integers(1, 30), st.integers(2, 30)), seed=st.integers(0, 99))
def test_gradient_agrees_with_finite_differences(name, shape, seed):
    raster, phi, direction = np.random.default_rng(seed).uniform(0, 1, (3, *shape)) * [[[1]], [[2.4]], [[1]]] - [
        [[0]],
        [[1.2]],
        [[0.5]],
    ]
    term = TERMS[name](raster)
    step = 1e-5
    slope = (term.energy(phi + step * direction) - term.energy(phi - step * direction)) / (2 * step)
    assert (term.gradient(phi) * direction).sum() == pytest.approx(slope, rel=1e-5, abs=1e-8)


def test_kernels_give_the_papers_double_integrals():
    prior = Prior(2, 0.15, beta=0.02, d=5, beta2=1e-3, d2=7)
    y, x = np.mgrid[-20:21, -20:21].astype(float)
    phi = np.exp(-(x**2) / 50 - y**2 / 24)
    slope_x = (-x / 25 * phi).ravel()
    slope_y = (-y / 12 * phi).ravel()
    apart_x, apart_y = (axis.ravel()[:, None] - axis.ravel() for axis in (x, y))
    apart = np.hypot(apart_x, apart_y)
    facing = np.outer(slope_x, slope_x) + np.outer(slope_y, slope_y)
    crossed = (slope_x[:, None] * apart_y - slope_y[:, None] * apart_x) * (slope_x * apart_y - slope_y * apart_x)
    integrals = {
        standard_kernel: -prior.beta / 2 * (facing * interaction(apart / prior.d)).sum(),
        linear_kernel: -prior.beta2 / 2 * (crossed * interaction(apart / prior.d2)).sum(),
    }
    for kernel, integral in integrals.items():
        term = NonlocalTerm(MirroredConvolution(kernel(prior), phi.shape, np.float64))
        assert term.energy(phi) == pytest.approx(integral, rel=0.05)


def test_nothing_wraps_around_the_edge():
    field = np.zeros((60, 60))
    field[:, 0] = 1
    assert np.abs(MirroredConvolution(standard_kernel(PRIOR), field.shape, np.float64)(field)[:, -20:]).max() < 1e-12


def test_tuned_solver_ends_lower_than_ten_times_the_euler_steps():
    energy = MODEL.energy_of(log_odds_of(CROSS, (96, 96), noise=1.5))
    tuned = solve(energy, 150)
    reference = solve_euler(energy, 1500)
    assert tuned.dtype == np.float32
    assert energy.energy(tuned) <= energy.energy(reference) + 1e-4 * abs(energy.energy(reference))
    assert ((tuned > 0) != (reference > 0)).mean() < 0.01


def test_divergence_is_an_error_and_never_a_field():
    with pytest.raises(FloatingPointError):
        solve_euler(MODEL.energy_of(log_odds_of(CROSS, (96, 96))), 200, step=4 * euler_step(MODEL))


@given(theta=st.floats(0.3, 100), width=st.floats(4, 14), seed=st.integers(0, 9))
def test_derived_step_is_stable_on_the_harshest_data(theta, width, seed):
    method = PhaseField((width,), theta=theta)
    energy = method.model.energy_of(np.random.default_rng(seed).choice([-50, 50], (40, 40)).astype(np.float32))
    assert energy.energy(solve(energy, 200)) < energy.energy(energy.neutral_field())


def test_higher_order_terms_hold_a_faint_road_that_the_contour_loses():
    log_odds = np.minimum(log_odds_of([[(0, 48), (160, 48)]], (96, 160)), 0.2)
    evidence = Evidence(log_odds, np.zeros_like(log_odds))
    assert PhaseField((7,), level=0, contrast=0)(evidence).mask[48].all()
    assert not Contour((7,), level=0, contrast=0)(evidence).mask.any()


def test_contrast_parts_two_carriageways_whose_median_looks_like_road():
    log_odds = np.full((96, 96), -6, np.float32)
    log_odds[38:58] = 7
    log_odds[45:51] = 2.5
    evidence = Evidence(log_odds, np.zeros_like(log_odds))
    assert PhaseField((7,))(evidence).mask[[41, 48, 54], 48].tolist() == [True, False, True]
    assert PhaseField((7,), level=0, contrast=0)(evidence).mask[[41, 48, 54], 48].all()


def test_contrast_keeps_a_faint_road_and_drops_a_yard_that_is_as_likely():
    log_odds = np.full((160, 160), -6, np.float32)
    log_odds[20:27] = log_odds[60:150, 30:130] = 0.5
    mask = PhaseField((7,))(Evidence(log_odds, np.zeros_like(log_odds))).mask
    assert mask[23].all()
    assert not mask[75:135, 45:115].any()


def test_gis_prior_holds_a_mapped_road_that_the_data_alone_lose():
    road = log_odds_of([[(0, 48), (96, 48)]], (96, 96))
    hidden = np.minimum(road, -1.5)
    method = PhaseField((7,), level=0, contrast=0, omega_road=0.5)
    assert method(Evidence(hidden, (road > 0).astype(np.float32))).mask[48].all()
    assert not method(Evidence(hidden, np.zeros_like(road))).mask.any()


def test_contrast_is_a_difference_of_gaussians():
    log_odds = log_odds_of(CROSS, (96, 11), noise=2)
    expected = ndimage.gaussian_filter(log_odds, 1) - ndimage.gaussian_filter(log_odds, 4)
    assert contrast_of(log_odds, 7) == pytest.approx(expected, abs=1e-5)


@given(shape=st.tuples(st.integers(1, 1100), st.integers(1, 40)), is_wide=st.booleans())
def test_convolving_by_blocks_is_convolving_the_whole(shape, is_wide):
    field = np.random.default_rng(0).normal(size=shape[::-1] if is_wide else shape)
    kernel = linear_kernel(PRIOR)
    expected = signal.fftconvolve(np.pad(field, len(kernel) // 2, mode="symmetric"), kernel, "valid")
    assert np.abs(MirroredConvolution(kernel, field.shape, np.float64)(field) - expected).max() < 1e-12


@given(theta=st.sampled_from([1, 2, 4]), seed=st.integers(0, 99), origin=st.tuples(*[st.integers(0, 99)] * 2))
def test_skipping_certain_background_leaves_the_roads_as_they_were(theta, seed, origin):
    corners = np.random.default_rng(seed).uniform(0, 90, (2, 3, 2)).tolist()
    log_odds = np.pad(log_odds_of(corners, (100, 100), noise=1.5), (0, 200), constant_values=-8)
    method = PhaseField((7,), theta=theta)
    energy = method.energy_of(log_odds)
    assert doubt_of(energy, origin).cells.mean() < 0.25
    everywhere = solve(energy, method.steps) > method.prior.neutral
    skipping = method(Evidence(log_odds, np.zeros_like(log_odds), origin)).mask
    assert everywhere.sum() > 200
    assert (skipping != everywhere).sum() <= 3


def test_the_same_cells_are_skipped_from_any_window():
    is_doubtful = np.random.default_rng(0).uniform(size=(400, 400)) < 3e-4

    def solved_pixels(top, left):
        part = is_doubtful[top:, left:]
        runs, runs_of_row = Doubt.around(part, (top, left)).runs()
        pixels = np.zeros_like(is_doubtful)
        for row, (first, last) in enumerate(runs_of_row):
            for start, stop in runs[first:last]:
                pixels[top + row, left + start : left + stop] = True
        return pixels

    whole = solved_pixels(0, 0)
    assert whole[is_doubtful].all()
    assert 0.2 < whole.mean() < 0.7
    assert np.array_equal(solved_pixels(37, 101)[69:, 133:], whole[69:, 133:])

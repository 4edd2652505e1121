import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.optimize import minimize

from energies.directed.model import DirectedModel, Fields
from energies.directed.potential import Potential
from energies.directed.solver import Conservation, advance, solve
from energies.errors import InputError
from energies.methods import Directed, PhaseField
from energies.methods.base import Evidence
from energies.phasefield.kernels import MirroredConvolution
from tests.drawing import log_odds_of

PRINTED = [
    (0.3375, -0.1767, 0.2712, -0.6),
    (0.1, 0.0164, 0.1162, -0.8),
    (0.412, -0.0008, 0.0022, -0.6),
    (0.4, -0.018, 0.15, -0.8),
    (0.25, 0.0323, 0.1138, -0.8),
]


def random_fields(shape, rng):
    height, width = shape
    return Fields(*(rng.uniform(-0.8, 0.8, each) for each in (shape, (height, width + 1), (height + 1, width))))


def crosses(mask):
    parts = ndimage.label(mask)[0]
    return bool(set(parts[:, 0]) & set(parts[:, -1]) - {0})


@pytest.mark.parametrize("printed", PRINTED)
def test_the_papers_potentials_have_just_their_two_wells(printed):
    potential = Potential(*printed)
    starts = np.random.default_rng(0).uniform(-1.5, 1.5, (12, 2))
    ends = (minimize(lambda at: potential(at[0], at[1] ** 2), start, tol=1e-9).x for start in starts)
    assert {(round(phi, 2), round(abs(speed), 2)) for phi, speed in ends} == {(-1, 0), (1, 1)}


def test_a_potential_with_other_wells_is_refused():
    with pytest.raises(InputError, match="two wells"):
        Potential(0.06, 0.128, 0.07, 0.5)


@given(shape=st.tuples(st.integers(1, 14), st.integers(2, 14)), seed=st.integers(0, 99))
def test_the_explicit_step_is_the_gradient_by_finite_differences(shape, seed):
    rng = np.random.default_rng(seed)
    model = DirectedModel(Potential(*PRINTED[4]), 0.19, 0.6, 1.5, 0.06, 0)
    fields = random_fields(shape, rng)
    direction = random_fields(shape, rng)
    pull = rng.normal(size=shape)
    moved = random_fields(shape, rng)
    force = pull - MirroredConvolution(model.kernel, shape, np.float64)(fields.phi)
    advance(model, fields, moved, force, 1e-3, 0)
    along = sum(((now - then) / 1e-3 * way).sum() for now, then, way in zip(fields, moved, direction, strict=True))
    ahead, behind = (
        model.energy(Fields(*(plane + step * way for plane, way in zip(fields, direction, strict=True))), pull)
        for step in (1e-5, -1e-5)
    )
    assert along == pytest.approx((ahead - behind) / 2e-5, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("weight", [0.5, 40])
def test_the_implicit_step_minimises_distance_plus_divergence(weight):
    before = Fields(*(plane.astype(np.float32) for plane in random_fields((20, 31), np.random.default_rng(0))))
    after = Fields(*(plane.copy() for plane in before))
    Conservation((20, 31), weight)(after)
    pressure = weight * np.pad(after.divergence, 1)
    assert after.across - before.across == pytest.approx(np.diff(pressure[1:-1], axis=1), abs=5e-3)
    assert after.down - before.down == pytest.approx(np.diff(pressure[:, 1:-1], axis=0), abs=5e-3)


def test_the_start_depends_on_place_and_seed_but_not_on_the_tile():
    model = Directed((7.0,)).model
    whole = model.start((40, 40), (100, 200), 3)
    part = model.start((10, 15), (120, 205), 3)
    assert np.array_equal(part.across, whole.across[20:30, 5:21])
    assert np.array_equal(part.down, whole.down[20:31, 5:20])
    assert not np.array_equal(model.start((40, 40), (100, 200), 4).across, whole.across)
    assert (abs(whole.across.mean()), whole.phi.std()) == pytest.approx((0, 0), abs=0.05)


def test_the_flow_closes_a_gap_that_the_undirected_models_leave():
    log_odds = log_odds_of([[(0, 32), (160, 32)]], (64, 160), width=8)
    log_odds[:, 72:88] = np.minimum(log_odds[:, 72:88], -0.5)

    def closed(method, seeds):
        return sum(crosses(method(Evidence(log_odds, 0 * log_odds, seed=seed)).mask) for seed in range(seeds))

    # Two branches whose flows chanced to oppose each other stay apart.
    assert closed(Directed((8.0,)), 8) >= 3
    assert closed(Directed((8.0,), conservation=0), 8) == closed(PhaseField((8.0,)), 1) == 0


def trunk_width(tributary, conservation):
    """The data fix two tributaries, and only offset what the trunk's area costs."""
    log_odds = log_odds_of([[(0, 20), (50, 20), (80, 48)], [(0, 76), (50, 76), (80, 48)]], (96, 150), tributary)
    drawn = (log_odds > 0) | (log_odds_of([[(80, 48), (150, 48)]], log_odds.shape, 8) > 0)
    log_odds[26:70, 76:] = np.maximum(log_odds[26:70, 76:], 0.27)
    planes = np.where(drawn, 1, -1), np.pad(drawn, ((0, 0), (0, 1)), mode="edge"), np.zeros((97, 150))
    model = Directed((8.0,), conservation=conservation).model
    phi = solve(model, 0.03 * log_odds, Fields(*(plane.astype(np.float32) for plane in planes)), 400).phi
    return (phi[:, 120] > model.potential.saddle[0]).sum()


def test_widths_add_up_at_a_junction():
    assert [trunk_width(each, 1000) for each in (6, 8, 12)] == pytest.approx([12, 16, 24], abs=2)
    assert trunk_width(6, 0) == trunk_width(12, 0)

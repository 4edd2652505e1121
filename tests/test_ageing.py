"""The maps that the models of changes learn from."""

import numpy as np
import pytest
import shapely

import roadfield
from tests.drawing import road_frame, street_grid
from training.ageing import Ageing

TRUTH = road_frame(street_grid(range(0, 1900, 120))).assign(highway="residential")


@pytest.fixture(scope="module")
def ageing():
    return Ageing.of(TRUTH, shapely.box(*TRUTH.total_bounds).buffer(50), 0.25, seed=3)


def test_a_map_is_about_as_wrong_as_its_rate_says(ageing):
    wrong = [1 - roadfield.evaluate(ageing.map_at(rate), TRUTH).figures["quality"] for rate in (0, 0.05, 0.25)]
    assert wrong[0] == 0
    assert 0.02 < wrong[1] < 0.12 < wrong[2] < 0.35


def test_a_better_map_has_only_faults_that_a_worse_one_has_and_no_two_share_a_road(ageing):
    few, many = ageing.faults_at(0.05), ageing.faults_at(0.25)
    assert all(first is second for first, second in zip(few, many, strict=False))
    edges = np.concatenate([fault.edges for fault in many])
    assert len(edges) == len(set(edges))
    for kind in ("missing", "retagged", "invented", "displacement"):
        assert any(getattr(fault, kind) for fault in many)

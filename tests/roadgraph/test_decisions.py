"""The learned decisions, the rehearsal, and what new roads are given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from roadgraph.decisions.classifier import Classifier, Weight
from roadgraph.decisions.cover import Cover
from scipy.special import expit

from energies.elastic import cheapest_arrivals, path_to
from roadgraph.changes.trust import Rehearsal, SelfCheck
from tests.drawing import RING, Site, lengths, log_odds_of, on_ground, photograph, road_frame, street_grid

STEPS = range(40, 620, 90)
TOWN = (620, 620)


def test_the_classifier_learns_from_candidates_whose_truth_it_never_sees():
    rng = np.random.default_rng(0)
    right = rng.normal(2, 1, 400)
    wrong = rng.normal(-2, 1, 400)
    prior = {"bias": Weight(0.0, 3.0), "evidence": Weight(-0.5, 3.0)}
    fitted = Classifier.fit(prior, {"evidence": rng.normal(2, 1, 200)}, {"evidence": np.concatenate([right, wrong])})
    # By Bayes' rule the log-odds are four times the evidence.
    values = np.array([-2.0, 0.0, 2.0])
    assert expit(fitted.log_odds({"evidence": values})) == pytest.approx(expit(4 * values), abs=0.2)


def test_cover_tells_the_ground_that_hides_roads_from_open_ground():
    rng = np.random.default_rng(0)
    crowns, field, roofs = (rng.normal(colour, 4, (500, 2)) for colour in ([40, 20], [120, 3], [200, 8]))
    cover = Cover.fit(crowns, np.concatenate([crowns[:100], field, roofs]))
    over_crowns, over_field, over_roofs = cover.hiding(np.stack([crowns, field, roofs]))
    assert over_crowns > 1
    assert max(over_field, over_roofs) < -1


@given(st.integers(0, 1000))
def test_elastic_matching_finds_the_cheapest_way(seed):
    costs = np.random.default_rng(seed).normal(size=(3, 3, 3))
    totals = cheapest_arrivals(costs, 0.4)

    def cost_of(path):
        return costs[range(3), *np.transpose(path)].sum() + 0.4 * (np.diff(path, axis=0) ** 2).sum()

    cheapest = min(cost_of([first, second, (2, 0)]) for first in np.ndindex(3, 3) for second in np.ndindex(3, 3))
    assert totals[-1, 2, 0] == pytest.approx(cheapest)
    assert cost_of(path_to(totals, 0.4, 2, 0)) == pytest.approx(cheapest)


def test_a_faint_road_stays_where_a_vanished_one_goes(tmp_path):
    faint = [(130, 40), (130, 260)]
    log_odds = np.maximum(log_odds_of(RING, (300, 400), noise=0.3), np.minimum(log_odds_of([faint], (300, 400)), -1.5))
    result = Site.showing(tmp_path, [], log_odds=log_odds).update([*RING, faint, [(270, 40), (270, 260)]])
    assert result.changes[["change", "feature"]].to_numpy().tolist() == [["removed", "5"], ["unverified", "4"]]
    assert result.changes["detour_m"][0] == 180


def test_a_new_road_ends_at_the_junction_that_it_arrives_at(tmp_path):
    old = [[(40, 40), (200, 40), (360, 40)], *RING[1:], [(200, 40), (200, 0)]]
    [line] = Site.showing(tmp_path, [*old, [(204, 40), (204, 260)]]).update(old, method="threshold").changes.geometry
    assert on_ground(old[-1]).coords[0] in (line.coords[0], line.coords[-1])


def test_new_roads_get_their_paved_width_and_the_class_of_old_roads_like_them(tmp_path):
    streets = street_grid(STEPS)
    is_wide = np.array([polyline[0][0] == polyline[1][0] and polyline[0][0] in (130, 400) for polyline in streets])
    wide = [polyline for polyline, chosen in zip(streets, is_wide, strict=True) if chosen]
    image = np.maximum(photograph(streets, TOWN, width=5), photograph(wide, TOWN, width=14))
    missing = [8, 14, 26, 60]
    old = road_frame(streets, kind=np.where(is_wide, "avenue", "lane")).drop(missing)
    result = Site.showing(tmp_path, streets, TOWN, image=image).update(old, method="threshold", class_field="kind")
    added = result.changes.sort_values("width_m")
    assert added["width_m"].tolist() == pytest.approx([5, 5, 14, 14], abs=1)
    assert added["rf_class"].tolist() == ["lane", "lane", "avenue", "avenue"]
    classes = result.run["decisions"]["classes"]
    assert classes["accuracy"] > 0.95 > classes["commonest_share"]

    rehearsal = result.run["self_check"]["rehearsal"]
    assert rehearsal["hidden_km"] > 0.5
    assert min(rehearsal["completeness"], rehearsal["precision"], rehearsal["routing_gain"]) > 0.8


def test_what_the_rehearsal_does_not_support_is_listed_unticked(tmp_path):
    """The likelihood takes the hedges of every block for faint roads."""
    streets = street_grid(STEPS)
    hedges = [[(at + part, 40), (at + part, 580)] for at in STEPS[:-1] for part in (22, 45, 68)]
    log_odds = np.maximum(log_odds_of(streets, TOWN), np.minimum(log_odds_of(hedges, TOWN), 2.6))
    result = Site.showing(tmp_path, [], TOWN, log_odds).update(streets[1:], method="threshold")
    assert result.run["unticked_km"] > 9
    assert lengths(result)["added"] < 300
    assert result.roads.union_all().hausdorff_distance(road_frame(streets).union_all()) < 6


@pytest.mark.parametrize(
    ("rehearsal", "trust", "threshold"),
    [
        (Rehearsal(2.0, 0.9, 0.8, 0.7, threshold=0.7), "moderate", 0.7),
        (Rehearsal(2.0, 0.9, 0.3, 0.7, threshold=0.9), "low", 0.9),
        (Rehearsal(2.0, 0.9, 0.8, -0.1, threshold=0.9), "low", 0.9),
        (Rehearsal(0.1, 0.0, 0.0, -0.1, threshold=0.5), "moderate", 0.5),
        (Rehearsal(2.0, 1.0, 0.45, 0.95, threshold=0.5), "moderate", 0.5),
    ],
    ids=["good", "imprecise", "harms routing", "too small to tell", "many new roads"],
)
def test_a_rehearsal_that_did_harm_leaves_little_trust(rehearsal, trust, threshold):
    check = SelfCheck.of(None, 0.9).after(rehearsal)
    assert (check.trust, check.threshold, bool(check.warnings)) == (trust, threshold, trust == "low")

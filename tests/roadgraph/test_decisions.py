"""The learned decisions, the rehearsal, and what new roads are given."""

import json
from dataclasses import asdict

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from energies.elastic import cheapest_arrivals, path_to
from roadgraph.changes.rules import RETIRED
from roadgraph.changes.scoring import WEIGHTS, Scorer, scorers
from roadgraph.changes.trust import HeldOut, Rehearsal, SelfCheck
from tests.drawing import (
    NEW_STREETS,
    RING,
    RING_WITH_LANE,
    Site,
    lengths,
    log_odds_of,
    on_ground,
    photograph,
    road_frame,
    street_grid,
)
from training.decisions import FEATURES, fitted

STEPS = range(40, 620, 90)
TOWN = (620, 620)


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
    assert result.changes[["feature", "accept"]].to_numpy().tolist() == [["5", True], ["4", False]]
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
    ("rehearsal", "trust"),
    [
        (Rehearsal(2.0, 0.9, 0.8, 0.7, 0.5), "moderate"),
        (Rehearsal(2.0, 0.9, 0.3, 0.7, 0.5), "low"),
        (Rehearsal(2.0, 0.9, 0.8, -0.1, 0.5), "low"),
        (Rehearsal(2.0, 0.0, None, 0.0, 0.5), "low"),
        (Rehearsal(0.144, 1.0, 1.0, 1.0, 0.5), "unknown"),
        (Rehearsal(2.0, 1.0, 0.3, 0.95, 0.5, unmapped_confidence=0.85), "moderate"),
        (None, "unknown"),
    ],
    ids=["good", "imprecise", "harms routing", "found nothing", "too small to tell", "many new roads", "none"],
)
def test_trust_rests_on_enough_evidence_that_the_update_does_good(rehearsal, trust):
    check = SelfCheck.of(None, 0.9).after(rehearsal)
    assert (check.trust, bool(check.warnings)) == (trust, trust == "low")


def test_trust_is_not_high_when_many_ticks_are_likely_wrong_or_a_small_rehearsal_found_nothing():
    check = SelfCheck.of(HeldOut(40.0, 4.0, 3.8, 4.5, 3.8), 0.95)
    rehearsed = check.after(Rehearsal(2.0, 0.9, 0.8, 0.7, 0.5))
    assert rehearsed.of_ticked(20, 2.2).trust == "high"
    assert (rehearsed.of_ticked(20, 7.8).trust, rehearsed.of_ticked(20, 7.8).likely_wrong) == ("moderate", 8)
    assert check.after(Rehearsal(0.3, 0.0, None, 0.0, 0.5)).trust == "unknown"


def test_a_run_stores_its_candidates_and_says_how_many_ticks_are_likely_wrong(tmp_path):
    result = Site.showing(tmp_path, [*RING, *NEW_STREETS]).update(RING_WITH_LANE)
    added, removed = (gpd.read_parquet(tmp_path / "out" / "candidates" / kind) for kind in ("added", "removed"))
    assert added.length.sum() == pytest.approx(300, abs=15)
    assert added["clarity"].min() > 0.8 > -0.8 > removed["clarity"].item()
    ticked = result.changes[result.changes["accept"]]
    check = result.run["self_check"]
    assert (check["ticked"], check["likely_wrong"]) == (4, round((1 - ticked["confidence"]).sum()))
    report = (tmp_path / "out" / "report.html").read_text()
    assert f"Of the 4 changes that the run ticked, about {check['likely_wrong']} " in report


def test_retired_rules_are_accepted_with_a_warning_and_change_nothing(tmp_path, caplog):
    site = Site.showing(tmp_path, [*RING, *NEW_STREETS])
    strict = site.update(RING_WITH_LANE, "strict", rules=dict.fromkeys(RETIRED, 99))
    assert "no effect" in caplog.text
    assert strict.changes["id"].tolist() == site.update(RING_WITH_LANE).changes["id"].tolist()


def test_the_shipped_models_use_the_declared_features_and_never_saw_the_test_town():
    assert {kind: list(scorer.curves) for kind, scorer in scorers().items()} == {
        kind: list(features) for kind, features in FEATURES.items()
    }
    assert not {"pardubice-west", "walferdange"} & set(json.loads(WEIGHTS.read_text())["places"])


def test_a_stored_model_learns_a_rule_obeys_the_signs_and_takes_missing_values():
    rng = np.random.default_rng(0)
    examples = pd.DataFrame({"ridge": rng.normal(size=3000), "roof": rng.uniform(size=3000), "length": 5.0})
    examples["right"] = ((examples["ridge"] > 0) & (examples["roof"] < 0.5)).astype(float)
    examples.loc[examples["ridge"] < -2, "roof"] = np.nan
    stored = json.loads(
        json.dumps(asdict(fitted(examples.assign(place="here", relevance=1), {"ridge": 1, "roof": -1}, 3)))
    )
    scorer = Scorer.of(stored)
    assert ((scorer.score(examples) > 0) == (examples["right"] > 0)).mean() > 0.95
    assert (np.diff(scorer.score(pd.DataFrame({"ridge": np.linspace(-3, 3, 200), "roof": 0.2}))) >= 0).all()

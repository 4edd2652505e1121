"""Maps with few roads or none, and what labels and reviews teach beside them."""

import numpy as np
import pytest

import roadfield
from cluster.job import Job
from cluster.runner import Runner
from cluster.settings import Settings
from cluster.stages.sampling import choose_training_set
from roadgraph.graph.placing import map_in_memory
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site, lengths, photograph, road_frame, street_grid

SHOWN = [*RING, *NEW_STREETS]


@pytest.fixture
def site(tmp_path):
    return Site.showing(tmp_path, SHOWN, image=photograph(SHOWN, (300, 400)))


def taught(site, old, **options):
    job = Job.of([str(site.scene)], old, Settings.of({"likelihood": "gaussian", **options}))
    roads, context = map_in_memory(job.road_map, job.scene.grid, job.scene.windows)
    training_set = choose_training_set(Runner(None, []), job, roads, True, context)
    window, sample = next(iter(training_set.shapes)), training_set.samples(0)[0]
    return training_set.source, lambda name, x, y: bool(getattr(sample, name)[y - window.top, x - window.left])


def test_a_map_with_no_roads_gains_them_in_its_own_fields(site, tmp_path):
    road_frame(RING, highway="residential", surface="asphalt")[:0].to_file(tmp_path / "blank.gpkg")
    result = site.update(tmp_path / "blank.gpkg", probability=None, likelihood="gaussian", labels=road_frame(RING[:1]))

    assert lengths(result)["added"] == pytest.approx(1390, rel=0.05)
    assert set(result.roads["highway"]) == {"road"}
    assert "surface" in roadfield.apply(result.path)


def test_labels_are_examples_with_a_sparse_map_and_more_roads_with_a_full_one(site):
    labels = road_frame(NEW_STREETS[:1])

    source, is_labelled = taught(site, road_frame(RING[:1]), labels=labels)
    assert source == "examples"
    assert is_labelled("road", 220, 190)
    assert is_labelled("road", 100, 40)
    source, is_labelled = taught(site, road_frame(street_grid(np.arange(10, 300, 40))), labels=labels)
    assert source == "map"
    assert is_labelled("road", 220, 190)


def test_what_a_person_has_decided_teaches_the_next_fit(site, tmp_path):
    old = road_frame(RING_WITH_LANE)
    changes = site.update(old).changes
    is_close = (changes["change"] == "added") & (changes["length_m"] < 100)
    changes.assign(reviewed=True, accept=~is_close).to_file(tmp_path / "out" / "roads.gpkg", layer="changes")

    _, before = taught(site, old)
    _, after = taught(site, old, reviewed=tmp_path / "out")
    assert (before("road", 220, 190), after("road", 220, 190)) == (False, True)
    assert (before("road", 105, 100), after("road", 105, 100)) == (True, False)
    assert after("barred", 280, 150)

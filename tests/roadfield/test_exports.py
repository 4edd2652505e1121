"""The flags of `apply` and `export`. The content of their files is tested in tests/roadgraph."""

import json

import pytest

import roadfield
from tests.drawing import NEW_STREETS, RING, RING_WITH_LANE, Site


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return Site.showing(tmp_path_factory.mktemp("exports"), RING + NEW_STREETS).update(RING_WITH_LANE)


def test_apply_says_what_it_made(result, cli, tmp_path):
    assert cli("apply", result.path, "--out", tmp_path / "a.gpkg").stdout.splitlines() == [
        "changes       3 added, 1 removed",
        "not reviewed  4 of 4",
        f"written       {tmp_path / 'a.gpkg'}",
    ]


def test_each_group_of_changes_is_a_task(result, cli, tmp_path):
    out = tmp_path / "tasks.geojson"
    assert cli("export", result.path, "--format", "maproulette", "--out", out).exit_code == 0
    tasks = [json.loads(line) for line in out.read_text().split("\x1e")[1:]]
    assert sorted(len(task["features"]) for task in tasks) == [1, 3]
    with pytest.warns(UserWarning, match="no tasks") as caught:
        result.export(out, format="maproulette", min_confidence=1, overwrite=True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"format": "maproulet"}, "Did you mean 'maproulette'"),
        ({"format": "maproulette", "plane": "phase"}, '`plane` chooses a raster, but `format="maproulette"`'),
        ({"format": "maproulette"}, r"\.geojson"),
        ({"min_confidence": 0.5}, "`min_confidence` chooses changes"),
    ],
)
def test_options_that_do_not_fit_are_refused(result, tmp_path, arguments, words):
    with pytest.raises(roadfield.InputError, match=words):
        result.export(tmp_path / "a.tif", **arguments)
    assert not list(tmp_path.iterdir())

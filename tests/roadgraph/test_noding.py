"""The map as nodes and edges."""

import tempfile

import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from roadgraph.graph.noding import noded
from roadgraph.graph.placing import MapFrame, placed_lines
from roadgraph.graph.sections import Sections
from roadgraph.maps.features import FeatureStore
from roadgraph.maps.source import open_map
from tests.drawing import CRS, NORTH, WEST, Site, lengths, on_ground, road_frame
from tiler.files import Files
from tiler.grid import Grid
from tiler.registration import Registration

GRID = Grid(CRS, WEST, NORTH, 1.0, 400, 400)
ACROSS = [(0, 100), (200, 100)]
DOWN = [(100, 0), (100, 200)]


def lines_of(polylines, **columns):
    with tempfile.TemporaryDirectory() as folder:
        features = FeatureStore.write(Files(folder), open_map(road_frame(polylines, **columns))).read(0)
    return placed_lines(features, MapFrame(GRID, CRS, Registration.none()), (GRID.window,), None)


def network_of(polylines, **columns):
    lines = lines_of(polylines, **columns)
    return noded(lines, np.ones(len(lines), bool), 1e-3, 0.7)


def junctions(nodes):
    return sorted(nodes["degree"][nodes["degree"] > 2])


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (DOWN, [4]),
        ([(100, 0), (100, 100)], [3]),
        ([(100, 0), (100, 99.6)], [3]),
        ([(100, 0), (100, 100.4)], [3]),
        ([(100, 0), (100, 97)], []),
        (ACROSS[::-1], []),
    ],
    ids=["crosses", "ends on it", "stops a hair short", "overshoots by a hair", "stops short", "is its double"],
)
def test_lines_meet_without_a_shared_vertex(other, expected):
    assert junctions(network_of([ACROSS, other])[1]) == expected


@pytest.mark.parametrize(
    "columns",
    [
        {"bridge": ["no", "viaduct"]},
        {"tunnel": [None, "yes"]},
        {"layer": [0, 1]},
        {"highway": ["residential", "motorway"]},
        {"highway": ["residential", "footway"]},
    ],
    ids=str,
)
def test_what_passes_over_or_under_makes_no_junction(columns):
    assert junctions(network_of([ACROSS, DOWN], **columns)[1]) == []


def test_an_edge_knows_its_feature_and_its_range_of_vertices():
    edges, _ = network_of([[(0, 100), (50, 100), (250, 100)], DOWN], osm_id=["a", "b"])
    found = edges[["feature", "start", "end"]].sort_values(["feature", "start"]).to_numpy().tolist()
    assert found == [["a", 0, 1.25], ["a", 1.25, 2], ["b", 0, 0.5], ["b", 0.5, 1]]


def test_a_section_runs_from_junction_to_junction_through_several_features():
    edges, _ = network_of([[(0, 100), (40, 100)], [(70, 100), (40, 100)], [(70, 100), (200, 100)], DOWN])
    sections = Sections.of(edges, Registration.none())
    assert shapely.length(sections.lines).tolist() == [100] * 4
    assert np.sort(sections.degrees).tolist() == [[1, 4]] * 4


_POINTS = st.tuples(st.integers(0, 7), st.integers(0, 7)).map(lambda at: (50 * at[0] + at[1] ** 2, 50 * at[1]))


@given(st.lists(st.lists(_POINTS, min_size=2, max_size=4, unique=True), min_size=2, max_size=6))
def test_edges_cover_the_lines_whoever_owns_them(polylines):
    lines = lines_of(polylines)
    edges, nodes = noded(lines, np.ones(len(lines), bool), 1e-3, 0.7)
    assert shapely.union_all(edges["pixels"]).hausdorff_distance(shapely.union_all(lines["pixels"])) <= 0.7
    assert nodes["degree"].sum() == 2 * len(edges)
    halves = [noded(lines, np.arange(len(lines)) % 2 == half, 1e-3, 0.7) for half in (0, 1)]
    assert sorted(pd.concat([each["id"] for each, _ in halves])) == edges["id"].tolist()
    assert sorted(pd.concat([each["id"] for _, each in halves])) == nodes["id"].tolist()


def test_one_block_of_an_unnoded_map_goes_and_the_rest_is_not_rewritten(tmp_path):
    steps = (40, 150, 260)
    across = [[(40, at), (360, at)] for at in steps]
    down = [[(at, 40), (at, 260)] for at in (40, 200, 360)]
    shown = [*across, down[0], down[2], [(200, 40), (200, 150)]]
    old = road_frame([*across, *down])
    result = Site.showing(tmp_path, shown).update(old)
    assert lengths(result) == {"added": 0, "removed": 110, "moved": 0, "unverified": 0}
    assert result.roads.geometry[4].equals(on_ground([(200, 40), (200, 150)]))
    assert result.roads.geometry.drop(4).geom_equals_exact(old.geometry.drop(4), 0).all()

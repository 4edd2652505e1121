"""Whether something cuts roads off, against slow answers that are plainly right."""

import networkx as nx
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

from roadgraph.changes.connectivity import WaysIn, only_ways_in, reaching, trapping_links
from roadgraph.graph.routes import ways_round
from roadgraph.lines import nearest_points

seeds = st.integers(0, 10_000)


def random_links(seed, count=14, vertices=10):
    rng = np.random.default_rng(seed)
    return rng, rng.integers(vertices, size=(count, 2))


@given(seeds)
def test_no_cut_off_of_pooled_confidence_strands_a_link(seed):
    rng, links = random_links(seed)
    own, weights = rng.uniform(size=(2, len(links)))
    pooled = WaysIn.best(links, 0, own).pooled(own, weights)
    connected = reaching(links, np.ones(len(links), bool), 0)
    assert pooled @ weights == pytest.approx(own @ weights)
    for cut_off in pooled:
        kept = connected & (pooled >= cut_off)
        assert (reaching(links, kept, 0) == kept).all()


@given(seeds)
def test_pooling_along_one_road_is_isotonic_regression(seed):
    own, weights = np.random.default_rng(seed).uniform(0.01, 1, (2, 12))
    links = np.column_stack([np.arange(12), np.arange(1, 13)])
    expected = isotonic_regression(own, weights=weights, increasing=False).x
    assert WaysIn.best(links, 0, own).pooled(own, weights) == pytest.approx(expected)


@given(seeds)
def test_a_link_has_a_way_in_exactly_if_another_can_cut_it_off(seed):
    _, links = random_links(seed)
    numbers = np.arange(len(links))
    connected = reaching(links, numbers >= 0, 0)
    for link, way_in in zip(numbers[connected], only_ways_in(links, 0)[connected], strict=True):
        cutting = {other for other in numbers if other != link and not reaching(links, numbers != other, 0)[link]}
        assert way_in in (cutting or {-1})


@given(seeds)
def test_what_may_go_leaves_no_one_way_trap(seed):
    rng, links = random_links(seed, 20, 8)
    oneway = rng.choice([-1, 0, 1], len(links))
    leaving = rng.random(len(links)) < 0.3
    needed = trapping_links(links, oneway, leaving, rng.random(len(links)))

    def districts(present):
        graph = nx.DiGraph([*links[present & (oneway >= 0)].tolist(), *links[present & (oneway <= 0), ::-1].tolist()])
        found = (frozenset(each & set(links[~leaving].ravel())) for each in nx.strongly_connected_components(graph))
        return set(found) - {frozenset()}

    assert not (needed & ~leaving).any()
    if oneway.any():
        assert districts(~leaving | needed) == districts(np.ones(len(links), bool))


@given(seeds)
def test_the_way_round_is_the_shortest_path_without_the_link(seed):
    rng, links = random_links(seed)
    lengths = rng.uniform(1, 9, len(links))
    for link, found in enumerate(ways_round(links, lengths, np.arange(len(links)), 15)):
        graph = nx.MultiGraph()
        graph.add_nodes_from(links[link])
        graph.add_weighted_edges_from((*links[each], lengths[each]) for each in range(len(links)) if each != link)
        reached = nx.single_source_dijkstra_path_length(graph, links[link, 0], cutoff=15)
        assert found == pytest.approx(reached.get(links[link, 1], np.inf), abs=1e-3)


@given(seeds)
def test_nearest_points_agree_with_shapely(seed):
    polyline, points = np.random.default_rng(seed).uniform(0, 100, (2, 9, 2))
    feet, along, away = nearest_points(points, polyline)
    line = shapely.linestrings(polyline)
    assert away == pytest.approx(shapely.distance(shapely.points(points), line))
    assert feet == pytest.approx(shapely.get_coordinates(shapely.line_interpolate_point(line, along)))

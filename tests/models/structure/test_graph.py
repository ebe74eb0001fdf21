"""The graph of what feeds what, against models whose graphs can be drawn by hand."""

import numpy as np
import pytest

import epidrift as ed
from epidrift.models.structure.graph import Graph, dependencies

S, I, R, CASES, BETA, VOLATILITY, ALERT = range(7)


@pytest.fixture(scope="module")
def equations():
    """SIR with a counter. Noise alone reads the volatility, and an event alone reads the alert."""

    def drift(t, x, p):
        infections = x.beta * x.S * x.I
        return [-infections, infections - x.I, x.I, infections, 0, 0, 1]

    start = {"S": 0.9, "I": 0.1, "R": 0, "cases": 0, "beta": 2, "volatility": 0.1, "alert": 0}
    model = ed.Model(
        drift,
        lambda t, x, p: {"W": {"beta": x.volatility}},
        initial=start,
        events=[
            ed.Event(lambda t, x, p: {"S": x.S / 2}, when=lambda t, x, p: x.alert > 1),
            ed.Event(lambda t, x, p: {"cases": x.cases + 1}, rate=1),
        ],
    )
    return model.sde.equations


def test_noise_and_events_feed_states_unless_they_are_left_out(equations):
    assert dependencies(equations).upstream([I]) == [S, I, BETA, VOLATILITY, ALERT]
    assert dependencies(equations, events=False).upstream([I]) == [S, I, BETA, VOLATILITY]
    assert dependencies(equations, noise=False, events=False).upstream([I]) == [S, I, BETA]


def test_downstream_is_what_a_state_can_move(equations):
    assert dependencies(equations).downstream([I]) == [S, I, R, CASES]
    assert dependencies(equations).downstream([]) == []


def test_a_counter_feeds_nothing_even_if_an_event_adds_to_it(equations):
    assert dependencies(equations).with_feedback() == [S, I]
    assert dependencies(equations).counters() == [R, CASES]


@pytest.mark.parametrize("seed", range(3))
def test_a_pattern_agrees_with_the_powers_of_its_matrix(seed):
    size = 12
    matrices = np.random.default_rng(seed).random((2, size, size)) < 0.05
    pattern = matrices.any(axis=0)
    feeds = np.linalg.matrix_power(np.eye(size) + pattern, size) > 0
    joined = np.linalg.matrix_power(np.eye(size) + pattern + pattern.T, size) > 0
    graph = Graph.of_pattern(matrices)
    for state in range(size):
        assert graph.upstream([state]) == list(np.flatnonzero(feeds[state]))
        assert graph.downstream([state]) == list(np.flatnonzero(feeds[:, state]))
        assert graph.joined_to([state]) == list(np.flatnonzero(joined[state]))
        assert list(np.flatnonzero(joined[state])) in graph.islands()
    assert graph.with_feedback() == list(np.flatnonzero((pattern @ feeds).diagonal()))
    earlier = []
    for group in graph.components():
        assert group == list(np.flatnonzero((feeds & feeds.T)[group[0]]))
        earlier += group
        assert set(graph.upstream(group)) <= set(earlier)
    assert sorted(earlier) == list(range(size))


def test_a_sum_that_all_patches_read_adds_edges_in_proportion_to_them():
    patches = 200
    model = ed.Model(
        lambda t, x, p: {"I": x.I.sum() - x.I, "cases": x.I.sum()},
        initial={"I": np.ones(patches), "cases": 0},
    )
    graph = dependencies(model.sde.equations)
    assert graph.edges.nnz <= 3 * patches + 1
    assert graph.components() == [list(range(patches)), [patches]]
    assert graph.counters() == [patches]


def test_a_graph_may_have_no_states():
    graph = Graph.of_pattern(np.zeros((0, 0)))
    assert graph.components() == graph.islands() == graph.counters() == graph.upstream([]) == []

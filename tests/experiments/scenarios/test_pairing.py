"""One process, written in two ways, differs by nothing. tests/generated has many more."""

import numpy as np
import pytest
from problems import assert_within

import epidrift as ed

LOADINGS = {"a": {"X": 1}, "b": {"Y": 1}, "c": {"Z": 1}}


def walks(sources, correlation):
    return ed.Model(
        lambda t, x, p: [0, 0, 0],
        lambda t, x, p: {source: LOADINGS[source] for source in sources},
        initial=dict.fromkeys("XYZ", 0),
        correlation=correlation,
        t_end=1,
    )


def both(first, second, **keywords):
    models = {"first": first, "second": second}
    return ed.scenarios(
        models, paths=4000, seed=1, save_at=[1], error=None, **keywords
    ).runs.values()


@pytest.mark.parametrize("sources", ["ba", "cab", "bca"])
def test_correlated_sources_in_another_order_or_added(sources):
    model = walks("ab", 0.6)
    first, second = both(model, walks(sources, 0.6), dt=0.25)
    assert second.values[..., :2] == pytest.approx(first.values[..., :2], abs=1e-12)
    alone = ed.simulate(model, paths=4000, seed=1, save_at=[1], error=None, dt=0.25)
    assert np.array_equal(first.values, alone.values)
    if "c" in sources:  # It must have its own law too.
        covariance = np.cov(second.values[:, 0].T)
        assert_within(covariance, np.where(np.eye(3), 1, 0.6), np.sqrt(2 / 4000))


def test_a_correlated_source_that_is_taken_away():
    first, second = both(walks("cab", 0.6), walks("ab", 0.6), dt=0.25)
    assert second.values[..., :2] == pytest.approx(first.values[..., :2], abs=1e-12)


EVENTS = [
    ed.Event(lambda t, x, p: {"I": x.I + 1}, rate=2),
    ed.Event(lambda t, x, p: {"R": x.R + 5}, rate=3),
]


def sir(events, idle=()):
    transitions = [
        *((*ends, lambda t, x, p: p.v * x.S) for ends in idle),
        ("S", "I", lambda t, x, p: 4 * x.S * x.I / 100),
        ("I", "R", lambda t, x, p: x.I),
    ]
    initial = {"S": 90, "I": 10, "R": 0}
    return ed.Model.from_transitions(
        transitions, initial=initial, parameters={"v": 0}, events=events, t_end=1
    )


def test_random_events_in_another_order():
    first, second = both(sir(EVENTS), sir(EVENTS[::-1]), dt=0.01)
    assert np.array_equal(second.values, first.values)
    assert second.diagnostics["events"]["events[0]"] == first.diagnostics["events"]["events[1]"]


@pytest.mark.parametrize("solver", ["auto", "jumps:multinomial", "jumps:exact"])
def test_transitions_of_rate_zero_listed_first_and_events_in_another_order(solver):
    """One shares its origin with a real one, two share both ends, and one has no origin."""
    idle = [("S", "R"), ("S", "I"), ("I", "R"), (None, "S")]
    first, second = both(sir(EVENTS), sir(EVENTS[::-1], idle), solver=solver, dt=0.01)
    assert second.values == pytest.approx(first.values, abs=1e-9)

"""The conformance suite, continued: each thing that can be declared, on every solver that takes it.

Three patches gain people at the rate table(t) × (contacts @ V), and only events change V. So the
coefficients are constant within a step, every scheme is exact, and all must equal the oracle.
"""

import functools
from dataclasses import replace

import numpy as np
import pytest
from problems import SOLVERS, applicable, assert_within

import epidrift as ed
from epidrift.adapters import registry
from tests.generated import oracle
from tests.generated.checks import model_of

CONTACTS = np.array([[1, 0.5, 0], [0.2, 1, 0.3], [0, 0.7, 2]])
DAYS, LEVELS = np.array([0, 0.3, 1.4]), np.array([1, 3, 2.0])
DT, SAVED, SEED, PATHS = 0.125, [1, 2], 5, 2
BROWNIAN = [name for name, solver in SOLVERS.items() if "additive" in solver.strong_orders]
ADAPTIVE = [name for name, solver in SOLVERS.items() if solver.adaptive]
WHOLE = [solver.name for solver in registry.registered(individuals=True) if solver.whole]


def arrivals(t, x, p):
    return p.levels[np.searchsorted(DAYS, t, side="right") - 1] * (p.contacts @ x.V)


def more(t, x, p):
    return {"V": x.V + 1}


PATCHES = oracle.Declaration(
    {"I": np.zeros(3), "V": np.array([1, 0, 2])},
    {"levels": LEVELS, "contacts": CONTACTS},
    t_start=0,
    t_end=2,
    drift=lambda t, x, p: {"I": arrivals(t, x, p), "V": 0},
    diffusion=lambda t, x, p: {"shared": {"I": 0.3}, "own": {"I": np.diag([0.5, 0.2, 0.4])}},
    correlation={("shared", "own[1]"): -0.6, ("own[0]", "own[2]"): 0.5},
    jumps=tuple(DAYS),
)
EVENTS = {
    "no event": [],
    "timed": [ed.Event(lambda t, x, p: {"I": x.I / 2, "V": x.V[::-1]}, at=0.45, every=0.55)],
    "by a condition": [ed.Event(more, when=lambda t, x, p: x.I > 2)],
    "random": [ed.Event(more, rate=lambda t, x, p: 1 + np.mean(x.I) / 10)],
}


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    """As between timed events, so that diffrax compiles once for both."""
    monkeypatch.setattr("epidrift.engine.run._LONGEST_WINDOW", 16)


@functools.cache
def problem(events, noisy=True):
    """The model, and its paths by the oracle."""
    declaration = replace(PATCHES, events=EVENTS[events])
    if not noisy:
        declaration = replace(declaration, diffusion=None, correlation=None)
    return model_of(declaration), oracle.simulate(
        declaration, "euler", DT, SAVED, SEED, [{}] * PATHS
    )


def solved(model, name, dt=DT, paths=PATHS):
    given = {"dt": dt, "save_at": SAVED, "paths": paths, "seed": SEED}
    return ed.simulate(model, solver=name, force=True, error=None, **given)


@pytest.mark.parametrize("name", BROWNIAN)
def test_patches_a_table_and_correlated_noise_with_each_kind_of_event(name):
    for events in EVENTS:
        model, expected = problem(events)
        assert (expected["V"] != PATCHES.initial["V"]).any() == (events != "no event")
        run = solved(model, name)
        for state in ("I", "V"):
            assert run[state] == pytest.approx(expected[state], abs=1e-8), events


@pytest.mark.parametrize("events", ["no event", "timed"])
@pytest.mark.parametrize("name", ADAPTIVE)
def test_the_same_without_noise(name, events):
    model, expected = problem(events, noisy=False)
    assert solved(model, name)["I"] == pytest.approx(expected["I"], abs=1e-8)


@pytest.mark.parametrize(
    ("events", "gained"),
    [
        ([], 0),
        ([ed.Event(more, at=1)], 3 * 0.4 + 2 * 0.6),
        ([ed.Event(more, when=lambda t, x, p: t >= 1)], 3 * 0.4 + 2 * 0.6),
        ([ed.Event(more, rate=1)], np.dot(LEVELS, np.diff(np.append(DAYS, 2) ** 2)) / 2),
    ],
    ids=list(EVENTS),
)
@pytest.mark.parametrize("name", WHOLE)
def test_the_same_among_whole_individuals(name, events, gained):
    """`gained` is the integral of the table times the mean number of firings so far."""
    births = [ed.Transition({"I": 1}, arrivals)]
    model = model_of(replace(PATCHES, transitions=births, events=events))
    final = solved(model, name, dt=1 / 256, paths=4000)["I"][:, -1]
    mean = CONTACTS @ (np.dot(LEVELS, np.diff(DAYS, append=2)) * PATCHES.initial["V"] + gained)
    assert_within(final.mean(axis=0), mean, final.std(axis=0) / np.sqrt(len(final)))


RECOVERY = oracle.Declaration(
    {"I": 100, "R": 0},
    {},
    t_start=0,
    t_end=2,
    transitions=[ed.Transition({"I": -1, "R": 1}, lambda t, x, p: x.I / 2)],
    nonnegative=("I", "R"),
)
FINE_DT = 1 / 256


@functools.cache
def recovery():
    return model_of(RECOVERY), oracle.simulate(
        RECOVERY, "euler", FINE_DT, SAVED, SEED, [{}] * PATHS
    )


@pytest.mark.parametrize("name", applicable(model_of(RECOVERY)))
def test_the_diffusion_of_a_transition(name):
    model, expected = recovery()
    # Euler's bias is 100 e⁻¹ h/4 = 0.036, and its error has a standard deviation of about 0.005.
    # The wrong calculus is 0.16 off, and other noise about 7.
    # The implicit scheme has the same errors with the other sign.
    tolerance = (0.036 + 4 * 0.005) * (2 if SOLVERS[name].implicit else 1)
    assert solved(model, name, FINE_DT)["I"] == pytest.approx(expected["I"], abs=tolerance)


@pytest.mark.parametrize("name", applicable(model_of(RECOVERY)))
def test_a_transition_that_empties_its_state_gives_no_nan(name):
    run = solved(recovery()[0].with_initial(I=0.01), name)
    assert np.isfinite(run.values).all()
    assert run.diagnostics["crossed_zero_by_state"]["I"] > 0


@pytest.mark.parametrize("name", WHOLE)
def test_the_law_of_a_transition(name):
    final, chance = solved(recovery()[0], name, paths=4000)["I"][:, -1], np.exp(-1)
    variance = 100 * chance * (1 - chance)
    assert_within(final.mean(), 100 * chance, np.sqrt(variance / len(final)))
    assert_within(final.var(), variance, variance * np.sqrt(2 / len(final)))

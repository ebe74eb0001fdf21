"""`compare` on events, whole individuals and ODEs: it passes, and fails when a program is wrong."""

from dataclasses import replace

import numpy as np
import pytest

import epidrift as ed
from epidrift.adapters import registry
from epidrift.engine.events import loop

HALVED = ed.Model(
    lambda t, x, p: 0.1 * x.X,
    lambda t, x, p: 0.2 * x.X,
    initial={"X": 1},
    events=[ed.Event(lambda t, x, p: {"X": x.X / 2}, at=1)],
    t_end=2,
)
SIR = ed.Model.from_transitions(
    [
        ed.Transition({"S": -1, "I": 1}, lambda t, x, p: p.beta * x.S * x.I / 60),
        ("I", "R", lambda t, x, p: (1 + np.sin(t) / 2) * x.I),
        ("I", None, lambda t, x, p: 0.1 * x.I),
    ],
    initial={"S": 55, "I": 5, "R": 0},
    parameters={"beta": 2.5},
    events=[
        ed.Event(lambda t, x, p: {"S": 0.7 * x.S, "R": x.R + 0.3 * x.S}, at=1),
        ed.Event(lambda t, x, p: {"I": x.I + 1}, rate=0.5),
        ed.Event(lambda t, x, p: {"S": x.S + 5}, when=lambda t, x, p: x.I > 12),
    ],
    t_end=3,
)
LOGISTIC = ed.Model(
    lambda t, x, p: p.beta * np.where(t < 2.2, 1, 0.5) * x.X * (1 - x.X),
    initial={"X": 0.01},
    parameters={"beta": 2},
    events=[ed.Event(lambda t, x, p: {"X": x.X / 2}, at=3)],
    t_end=5,
)


def verdicts(result):
    return dict(zip(result.table["solver"], result.table["verdict"], strict=True))


def misreading(name, model, factor):
    """The solver, with β too large."""
    solver = registry.find(name, model.sde.equations)

    def prepare(problem):
        return solver.prepare(replace(problem, values=factor * problem.values))

    return replace(solver, name="mine", prepare=prepare)


def test_timed_events_that_never_fire_are_caught(monkeypatch):
    solvers = ["reference:euler", "compiled:euler", "compiled:milstein"]
    assert ed.compare(HALVED, solvers=solvers, seed=1).passed
    monkeypatch.setattr(loop.Events, "_due", [(np.empty(0, int), np.empty(0))])
    assert set(verdicts(ed.compare(HALVED, solvers=solvers, seed=1)).values()) == {"disagrees"}
    with pytest.raises(AssertionError, match="compiled:milstein disagrees"):
        ed.testing.assert_solvers_agree(HALVED, solvers="compiled:milstein")
    # This one has no twin, and its fine solution has the same fault.
    (reason,) = ed.compare(HALVED, solvers="compiled:splitting", seed=1).table["reason"]
    assert reason.startswith("its events are not those of reference:euler")


def test_whole_individuals_agree_with_their_references(tmp_path):
    result = ed.testing.assert_solvers_agree(SIR, solvers="jumps")
    assert verdicts(result) == {"jumps:exact": "agrees", "jumps:multinomial": "agrees"}
    assert "Whole individuals" in result.report(tmp_path / "report.html").read_text()


def test_noise_on_a_rate_is_checked_path_by_path():
    noisy = ed.Transition({"I": -1, "R": 1}, lambda t, x, p: x.I, noise=0.3)
    model = ed.Model.from_transitions([noisy], initial={"I": 10_000, "R": 0}, t_end=2)
    result = ed.compare(model, solvers="jumps", seed=1)
    assert verdicts(result) == {"jumps:exact": "skipped", "jumps:multinomial": "agrees"}
    assert result.passed


@pytest.mark.parametrize(("name", "factor"), [("jumps:exact", 1.1), ("jumps:multinomial", 1.001)])
def test_a_wrong_rate_among_whole_individuals_is_caught(name, factor):
    result = ed.compare(SIR, solvers=[misreading(name, SIR, factor)], seed=1)
    assert verdicts(result) == {"mine": "disagrees"}
    assert not result.passed


def test_an_ode_is_solved_by_scipy_and_diffrax():
    result = ed.compare(LOGISTIC, solvers=["scipy", "diffrax:tsit5"], seed=1)
    assert verdicts(result) == {"scipy:dop853": "agrees", "diffrax:tsit5": "agrees"}
    assert result.table["against"].tolist() == ["the limit", "scipy:dop853"]
    assert result.table["gap"].max() < 1e-7


def test_a_wrong_ode_solver_is_caught():
    assert not ed.compare(
        LOGISTIC, solvers=[misreading("diffrax:tsit5", LOGISTIC, 1.00001)], seed=1
    ).passed

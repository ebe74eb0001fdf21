"""Events that could make or lose people, stick, or be too many."""

import numpy as np
import pandas as pd
import pytest
from noted import note_of, warns_of
from problems import assert_within, unchecked

import epidrift as ed
from epidrift.experiments.diagnostics import stuck_on_paths
from epidrift.experiments.fitting.filtering.model_notes import particles_stuck
from epidrift.experiments.individuals import starts_rounded

LOOPS = ["reference:euler", "compiled:euler"]
ON_INDIVIDUALS = ["jumps:exact", "jumps:multinomial"]


def idle(*events, initial, **keywords):
    """Its states count individuals, and only the events move them."""
    never = [(name, None, lambda t, x, p: 0) for name in initial]
    return ed.Model.from_transitions(never, initial=initial, events=events, t_end=2, **keywords)


def travel(patches):
    return np.where(np.eye(patches), 0.75, 0.25 / (patches - 1))


@pytest.mark.parametrize(
    ("patches", "as_parameter"), [(4, False), (4, True), (5, False), (12, True)]
)
def test_one_traveller_stays_one(patches, as_parameter):
    """From five patches on, the product with the matrix is a long sum."""
    Q = travel(patches)
    move = ed.Event(lambda t, x, p: {"I": x.I @ (p.Q if as_parameter else Q)}, at=1)
    model = idle(move, initial={"I": np.eye(patches)[0]}, parameters={"Q": Q})
    for solver in ON_INDIVIDUALS:
        final = unchecked(model, solver=solver, paths=4000, seed=1, dt=1)["I"][:, -1]
        assert (final.sum(axis=1) == 1).all()
        assert_within(final.mean(axis=0), Q[0], np.sqrt(Q[0] * (1 - Q[0]) / 4000))


@pytest.mark.parametrize("solver", ON_INDIVIDUALS)
def test_shares_that_add_up_only_by_their_values_keep_the_total(solver):
    split = ed.Event(lambda t, x, p: {"A": p.a * x.A, "B": x.B + p.b * x.A}, at=1)
    model = idle(split, initial={"A": 7, "B": 0}, parameters={"a": 0.3, "b": 0.7})
    final = unchecked(model, solver=solver, paths=2000, seed=1, dt=1).values[:, -1]
    assert (final.sum(axis=1) == 7).all()
    assert_within(final[:, 0].mean(), 2.1, 0.3 / np.sqrt(2000))


@pytest.mark.parametrize("solver", LOOPS + ON_INDIVIDUALS)
@pytest.mark.parametrize("trigger", [{"when": lambda t, x, p: x.I > 8}, {"rate": [5, 5]}])
def test_half_a_move_between_patches_is_refused(solver, trigger):
    move = ed.Event(lambda t, x, p: {"I": x.I + np.array([[-0.5, 0], [0.5, 0]]) @ x.I}, **trigger)
    with pytest.raises(ed.EpidriftError, match="takes from some components"):
        unchecked(idle(move, initial={"I": [10, 0]}), solver=solver, seed=1)


def queue():
    serve = ed.Event(lambda t, x, p: {"Q": x.Q - 1, "n": x.n + 1}, when=lambda t, x, p: x.Q >= 1)
    arrivals = [(None, "Q", lambda t, x, p: 100)]
    return ed.Model.from_transitions(arrivals, initial={"Q": 0, "n": 0}, events=[serve], t_end=365)


@pytest.mark.parametrize("solver", ["auto", "reference:euler", "jumps:multinomial"])
def test_a_condition_that_sticks_is_warned_of(solver):
    with warns_of(stuck_on_paths) as stuck:
        run = ed.simulate(queue(), solver=solver, paths=4, seed=1)
    assert list(stuck["events"]) == ["events[0]"]
    assert run.diagnostics["step_error"] is None


def test_exact_jumps_serve_the_whole_queue():
    served = ed.simulate(queue(), solver="jumps:exact", paths=16, seed=1)["n"][:, -1]
    assert_within(served.mean(), 36_500, np.sqrt(36_500 / 16))


def test_a_timetable_in_a_state_sticks_at_a_long_step_and_not_at_a_short_one(recwarn):
    tick = ed.Event(lambda t, x, p: {"next": x.next + 0.01}, when=lambda t, x, p: t >= x.next)
    model = ed.Model(lambda t, x, p: 0, initial={"next": 0.005}, events=[tick], t_end=1)
    assert unchecked(model, dt=0.001)["next"][0, -1] == pytest.approx(1.005)
    assert not recwarn
    with warns_of(stuck_on_paths):
        unchecked(model, dt=0.1)


def test_a_likelihood_warns_of_it_too():
    data, observe = pd.DataFrame({"seen": [100, 200]}, [1, 2]), {"seen": ed.observe.Poisson("n")}
    with warns_of(particles_stuck):
        ed.log_likelihood(queue(), data, observe, dt=0.05, particles=50, seed=1)


@pytest.fixture(scope="module")
def three_hundred_doses():
    def dose(k):
        return ed.Event(lambda t, x, p: {"X": x.X + k}, at=k / 150)

    return idle(*map(dose, range(1, 301)), initial={"X": 0})


@pytest.mark.parametrize("solver", LOOPS + ON_INDIVIDUALS)
def test_three_hundred_events(three_hundred_doses, solver):
    run = unchecked(three_hundred_doses, solver=solver, paths=2, seed=1, dt=1)
    assert run["X"][0, -1] == 300 * 301 / 2


@pytest.mark.parametrize("solver", ON_INDIVIDUALS)
def test_starts_that_are_rounded_keep_their_total(solver):
    model = ed.Model.from_transitions(
        [("S", "I", lambda t, x, p: x.S * x.I / p.N)],
        initial={"S": lambda p: p.N - p.I0, "I": lambda p: p.I0},
        parameters={"N": 1001, "I0": 20.5},
        t_end=1,
    )
    draws = pd.DataFrame({"I0": [20.5, 21.5, 30.2]})
    for keywords in ({"paths": 2}, {"draws": draws}):
        run = unchecked(model, solver=solver, seed=1, **keywords)
        assert (run.values.sum(axis=2) == 1001).all()


@pytest.mark.parametrize("solver", ON_INDIVIDUALS)
def test_a_start_that_only_events_change_is_rounded_with_its_population(solver):
    model = ed.Model.from_transitions(
        [("S", "I", lambda t, x, p: 0.01 * x.S)],
        initial={"S": 690.7, "I": 10, "V": 300.3, "season": 0.5},
        events=[ed.Event(lambda t, x, p: {"S": x.S + x.V, "V": 0}, at=1)],
        t_end=2,
    )
    run = unchecked(model, solver=solver, paths=100, seed=1, save_at=1)
    assert (run.values[:, 0] == [691, 10, 300, 0.5]).all()
    assert (run["S"][:, -1] + run["I"][:, -1] == 1001).all()
    assert note_of(run, starts_rounded)["starts"]["V"] == (300.3, 300)


@pytest.mark.parametrize("solver", ON_INDIVIDUALS)
def test_doses_that_are_shared_out_keep_their_number(solver):
    def share_out(t, x, p):
        given = x.stock * x.S / x.S.sum()
        return {"S": x.S - given, "V": x.V + given, "stock": x.stock - given.sum()}

    S, never = np.array([13, 7, 3]), [("S", None, lambda t, x, p: 0)]
    initial, events = {"S": S, "V": np.zeros(3), "stock": 10}, [ed.Event(share_out, at=1)]
    model = ed.Model.from_transitions(never, initial=initial, events=events, t_end=2)
    run = unchecked(model, solver=solver, paths=2000, seed=1, dt=1)
    V = run["V"][:, -1]
    assert (V.sum(axis=1) == 10).all()
    assert (run["S"][:, -1] + V == S).all()
    assert run["stock"][:, -1] == pytest.approx(0, abs=1e-9)
    assert_within(V.mean(axis=0), 10 * S / 23, 0.5 / np.sqrt(2000))


def test_a_guard_is_not_taken_for_a_condition_that_sticks(recwarn):
    def guarded(effect):
        event = ed.Event(effect, when=lambda t, x, p: (t >= 1) & (x.Q > 10))
        return ed.Model(lambda t, x, p: 0, initial={"Q": 1000}, events=[event], t_end=2)

    assert ed.simulate(guarded(lambda t, x, p: {"Q": x.Q - 0.5 * x.Q}))["Q"][0, -1] == 500
    assert not recwarn
    with warns_of(stuck_on_paths):
        ed.simulate(guarded(lambda t, x, p: {"Q": x.Q - np.minimum(x.Q, 5)}))

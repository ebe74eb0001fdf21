"""A formula without a value is named as the cause, with a guard that works."""

import numpy as np
import pandas as pd
import pytest

import epidrift as ed
from epidrift.experiments.diagnostics import step_or_model_explodes
from epidrift.models.formulas.undefined import undefined, why_undefined
from tests.noted import note_of, notes_of, warnings_noted, warns_of


def contacts(x):
    return x.S * x.I / (x.S + x.I)


def guarded(term, guard):
    """A term of the states, as the advice says to write it."""
    return lambda x: np.where(eval(guard, {"np": np, "x": x}), term(x), 0)


def herd(term=contacts, source="S"):
    return ed.Model.from_transitions(
        [
            (source, "I", lambda t, x, p: p.beta * term(x)),
            ("S", None, lambda t, x, p: 0.2 * x.S),
            ("I", None, lambda t, x, p: 0.4 * x.I),
        ],
        initial={"S": 50, "I": 5},
        parameters={"beta": 0.5},
        t_end=50,
    )


@pytest.mark.parametrize(
    "verb",
    [
        ed.simulate,
        ed.summarize,
        lambda model, **k: ed.simulate(model, dt=0.1, **k),
        lambda model, **k: ed.simulate(model, solver="compiled:rk4_euler", error=None, **k),
        lambda model, **k: ed.simulate(model, t_end=15, **k).resume(t_end=50),
        lambda model, **k: ed.sweep(model, {"beta": [0.4, 0.5]}, **k),
        lambda model, **k: ed.scenarios({"a": model, "b": model.with_initial(I=6)}, **k),
    ],
)
def test_a_herd_that_dies_out_is_not_blamed_on_the_step(verb):
    with warnings_noted() as notes:
        verb(herd(), paths=20, seed=1)
    assert {each["guard"] for each in notes_of(notes, undefined)} == {"x.S + x.I != 0"}
    assert "0/0" in str(notes[0]) + str(notes[1])
    assert not any("dt" in str(each) for each in notes)


def test_the_step_is_not_halved_for_it_and_the_guard_mends_it():
    with warns_of(undefined) as cause:
        assert ed.simulate(herd(), paths=20, seed=1).dt == 0.05
    with warnings_noted():
        run = ed.simulate(herd(guarded(contacts, cause["guard"])), paths=20, seed=1, error=None)
    assert np.isfinite(run["I"]).all()


@pytest.mark.parametrize(
    ("term", "nonnegative", "operation"),
    [
        (lambda x: np.sqrt(x.X), False, "takes a root of"),
        (lambda x: x.X * np.log(x.X), True, "takes the logarithm of"),
        (lambda x: 0.01 / x.X, True, "divides by"),
    ],
)
def test_other_operations_and_their_guards(term, nonnegative, operation):
    def run(term):
        model = ed.Model(
            lambda t, x, p: -term(x) - 1,
            lambda t, x, p: 0.1,
            initial={"X": 0.1},
            nonnegative=nonnegative,
            t_end=1,
        )
        with warnings_noted():
            return ed.simulate(
                model, solver="reference:euler", dt=0.01, paths=5, seed=1, error=None
            )

    cause = note_of(run(term), undefined)
    assert (cause["operation"], cause["operand"]) == (operation, "x.X")
    assert np.isfinite(run(guarded(term, cause["guard"]))["X"]).all()


def test_a_divisor_whose_square_underflows_gets_a_guard_above_zero():
    def run(term):
        model = ed.Model(
            lambda t, x, p: {"S": -x.S, "I": -x.I},
            lambda t, x, p: {"W": {"S": -0.1 * term(x), "I": 0.1 * term(x)}},
            initial={"S": 50, "I": 5},
            t_end=400,
        )
        with warnings_noted():
            return ed.simulate(model, solver="reference:milstein", paths=2, seed=1, error=None)

    guard = note_of(run(contacts), undefined)["guard"]
    assert np.isfinite(run(guarded(contacts, guard))["I"]).all()


def test_an_explosion_is_not_blamed_on_a_formula():
    model = ed.Model(lambda t, x, p: x.X**3 / (1 + x.X), lambda t, x, p: 0.01, initial={"X": 1})
    with warnings_noted() as notes:
        ed.simulate(model, t_end=5, solver="reference:euler", paths=2, seed=1, error=None)
    assert notes_of(notes, step_or_model_explodes)
    assert not notes_of(notes, undefined)


def test_a_branch_that_is_not_taken_is_not_blamed():
    model = ed.Model(
        lambda t, x, p: {"X": np.where(x.X > 0, 1 / x.X, np.log(x.Y)), "Y": 0},
        initial={"X": 1, "Y": 1},
    )
    equations = model.sde.equations
    cause = why_undefined(equations, equations.drift, 0, np.zeros(2), model.sde.values)
    assert cause.values["operand"] == "x.Y"


@pytest.mark.parametrize(
    "call",
    [
        lambda model: ed.simulate(model, solver="jumps:exact", paths=20, seed=1),
        lambda model: ed.simulate(model, solver="jumps:multinomial", paths=20, seed=1),
        lambda model: ed.simulate_jumps(model, paths=20, seed=1),
        lambda model: model.with_initial(S=0, I=0),
        lambda model: ed.simulate(model, draws=pd.DataFrame({"S": [9, 0, 9], "I": [1, 0, 1]})),
    ],
)
def test_errors_name_the_cause_too(call):
    with pytest.raises(ed.EpidriftError, match=r"0/0.*np.where\(x.S \+ x.I != 0"):
        call(herd(source=None))

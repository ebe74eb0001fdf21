"""Steps in logarithms: on request, by default, and in the ODE."""

import numpy as np
import pandas as pd
import pytest
from noted import note_of, notes_of, warnings_noted, warns_of
from problems import assert_within
from pytest import approx
from scipy.integrate import solve_ivp

import epidrift as ed
from epidrift.adapters import export
from epidrift.cli import main
from epidrift.experiments.accuracy import remedies, step_notes
from epidrift.experiments.ensembles.results import questions
from epidrift.experiments.ensembles.running import paths, review

GRAY = ed.Model(
    lambda t, x, p: {"I": x.I * (0.5 * (100 - x.I) - 45)},
    lambda t, x, p: {"W": {"I": p.sigma * x.I * (100 - x.I)}},
    initial={"I": 10},
    parameters={"sigma": 0.08},
    t_end=10,
)
FADING = ed.Model(
    lambda t, x, p: {"S": 0.1 - 0.55 * x.S * x.I - 0.1 * x.S, "I": (0.55 * x.S - 0.5) * x.I},
    lambda t, x, p: {"A": {"S": -0.5 * x.S * x.I, "I": 0.5 * x.S * x.I}, "B": {"S": 0.02 * x.S}},
    initial={"S": 0.9, "I": 0.1},
    nonnegative=True,
    t_end=500,
)


def growth(calculus="ito", **keywords):
    """Two geometric Brownian motions. In logs, every scheme is exact on them."""
    return ed.Model(
        lambda t, x, p: {"X": p.rate * x.X, "Y": -x.Y},
        lambda t, x, p: {"A": {"X": 3 * x.X}, "B": {"X": x.X, "Y": x.Y}},
        initial={"X": 2, "Y": 1},
        parameters={"rate": -1},
        correlation=0.5,
        calculus=calculus,
        t_end=4,
        **keywords,
    ).in_logs()


def exact_log(dW, calculus):
    a, b = dW.sum(axis=1).T
    variance = 9 + 1 + 2 * 3 * 0.5
    drift = -1 - (variance / 2 if calculus == "ito" else 0)
    return np.log(2) + 4 * drift + 3 * a + (0.5 * a + 0.75**0.5 * b)


INCREMENTS = np.random.default_rng(1).normal(size=(3, 4, 2))


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    "solver",
    ["reference:heun", "compiled:milstein", "diffrax:euler", "torchsde:euler", "sdeint:heun"],
)
def test_every_library_steps_in_logs(solver, calculus):
    run = ed.simulate(growth(calculus), solver=solver, increments=INCREMENTS, error=None)
    assert np.log(run["X"][:, -1]) == approx(exact_log(INCREMENTS, calculus), abs=1e-11)


@pytest.mark.parametrize("solver", ["reference:euler", "compiled:euler"])
def test_events_and_outputs_see_the_usual_values(solver):
    events = [
        ed.Event(lambda t, x, p: {"X": x.X / 4}, at=1),
        ed.Event(lambda t, x, p: {"Y": x.X + 5}, when=lambda t, x, p: (t >= 4) & (x.X < 1)),
    ]
    model = growth(events=events, outputs={"double": lambda t, x, p: 2 * x.X})
    run = ed.simulate(model, solver=solver, increments=INCREMENTS, error=None)
    final = np.exp(exact_log(INCREMENTS, "ito")) / 4
    assert run["double"][:, -1] == approx(2 * final, rel=1e-10, abs=0)
    assert run["Y"][:, -1] == approx(final + 5)
    assert note_of(run, review.stepped_in_logs)["states"] == ["X", "Y"]


def test_noise_that_does_not_commute_keeps_its_areas():
    options = {"solver": "compiled:milstein", "paths": 50, "seed": 1, "t_end": 2, "error": None}
    assert FADING.noise_class == "general"
    plain, logs = (ed.simulate(m, dt=0.002, **options).values for m in (FADING, FADING.in_logs()))
    assert np.abs(plain - logs).max() < 0.002  # Both have order 1.


def test_a_saved_run_resumes_in_logs_and_says_how_to_repeat_it(tmp_path):
    options = {"dt": 0.01, "solver": "compiled:euler", "paths": 5, "seed": 1, "error": None}
    whole = ed.simulate(GRAY.in_logs(), **options)
    ed.simulate(GRAY.in_logs(), t_end=5, **options).save(tmp_path / "run.nc")
    resumed = ed.load(tmp_path / "run.nc").resume(t_end=10, model=GRAY)
    assert np.log(resumed["I"]) == approx(np.log(whole["I"]), abs=1e-6)
    assert "model.in_logs(['I'])" in whole._page().sections[-1].code


def test_a_path_that_starts_at_zero_leaves_its_state_as_it_is():
    run = ed.simulate(growth(), draws=pd.DataFrame({"X": [0, 1]}), dt=0.01, seed=1, error=None)
    assert not run["X"][0].any()
    assert note_of(run, review.stepped_in_logs)["states"] == ["Y"]


def test_a_value_below_the_range_of_floats_is_warned_of_and_comes_back():
    model = ed.Model(
        lambda t, x, p: np.where(t < 1, -1000, 1000) * x.X, initial={"X": 1}, t_end=2
    ).in_logs()
    with warns_of(paths.below_floats, states=["X"]):
        run = ed.simulate(model, solver="compiled:euler", dt=0.5, error=None)
    assert run["X"][0, -1] == approx(1)


def test_gray_dies_out_at_its_rate_by_default():
    run = ed.simulate(GRAY, seed=1)
    slopes = np.diff(np.log(run["I"][:, [200, -1]])).ravel() / 8
    assert_within(slopes.mean(), -27, 8 / (8 * 1000) ** 0.5)
    assert note_of(run, remedies.logs_chosen)["states"] == ["I"]
    assert not notes_of(ed.simulate(GRAY.with_parameters(sigma=0.005)), remedies.logs_chosen)


def test_the_other_verbs_turn_to_logs_too():
    options = {"paths": 100, "seed": 1}
    assert ed.summarize(GRAY, **options).final_size("I").q05 > 0
    swept = ed.sweep(GRAY, {"sigma": [0.08]}, **options).table
    assert (swept.query("question == 'final size'")["q05"] > 0).all()
    runs = ed.scenarios({"a": GRAY, "b": GRAY.with_initial(I=5)}, **options).runs
    assert all((run["I"] > 0).all() for run in runs.values())


def test_a_zero_that_cannot_be_reached_is_never_counted(tmp_path):
    with warnings_noted() as doubts:
        assert ed.simulate(FADING, seed=1).extinction_probability("I").count == 0
    assert not doubts
    with warns_of(review.crossed_an_unreachable_zero, states=["I"]):
        plain = ed.simulate(FADING, solver="compiled:euler", error=None, paths=50, seed=1)
    plain.save(tmp_path / "run.nc")
    for run in plain, ed.load(tmp_path / "run.nc"):
        with warns_of(questions.zeros_not_counted):
            assert run.extinction_probability("I").count == 0
    assert plain.extinction_probability("I", below=1e-6).count > 0
    assert (
        plain.increase("I", over=50).extinction_probability("I").count > 0
    )  # An increase has any sign.


def seir(size=1.0, imports=lambda t: 0, **keywords):
    def drift(t, x, p):
        infection = p.speed * 200 * x.S * (x.I + size * imports(t)) / size
        return {
            "S": (size - x.S) / 70 - infection,
            "E": infection - p.speed * 150 * x.E,
            "I": p.speed * (150 * x.E - 70 * x.I),
        }

    start = {"S": 0.999 * size, "E": 0, "I": 0.001 * size}
    return ed.Model(drift, initial=start, parameters={"speed": 1}, **keywords)


@pytest.mark.parametrize(("speed", "size", "depth"), [(1, 1e6, -200), (2, 1, -400)])
def test_states_that_fall_together_keep_their_relative_accuracy(speed, size, depth):
    def by_hand(t, y):
        S, ratio, infected = y[0], np.exp(y[1] - y[2]), np.exp(y[2])
        rates = speed * np.array([-200 * S * infected, 200 * S / ratio - 150, 150 * ratio - 70])
        return rates + np.array([(1 - S) / 70, 0, 0])

    model = seir(size, t_end=60).with_parameters(speed=speed)
    run = ed.simulate(model, save_at=0.1)
    S, E, I = run.values[0, 1] / size  # By then E has left zero.
    options = {"method": "LSODA", "t_eval": run.t[1:], "rtol": 1e-12, "atol": 1e-12}
    logs = solve_ivp(by_hand, (0.1, 60), [S, np.log(E), np.log(I)], **options).y[2]
    assert logs.min() < depth * np.log(10)
    assert logs[logs.argmin() :].max() > np.log(1e-6)  # The second wave comes.
    found = np.log(run["I"][0, 1:] / size)
    assert found[logs > -700] == approx(logs[logs > -700], abs=1e-4)


def test_imports_that_begin_in_a_trough():
    model = seir(imports=lambda t: np.where(t < 10, 0, 1e-6), t_end=11)
    S, _, I = ed.simulate(model, save_at=[11]).values[0, -1]
    assert approx(1e-6 * 200 * S / (70 - 200 * S), rel=0.01) == I  # It lags S by a week.


def test_the_second_wave_of_an_sir_with_births():
    beta, loss = 15 * 365 / 13, 365 / 13 + 1 / 70

    def rates(S, I):
        return {"S": (1e6 - S) / 70 - beta * S * I / 1e6, "I": (beta * S / 1e6 - loss) * I}

    model = ed.Model(
        lambda t, x, p: rates(x.S, x.I), initial={"S": 999_000, "I": 1000}, nonnegative=True
    )
    assert ed.simulate(model, t_end=100).values[0, -1] == approx([66_698, 474], abs=0.5)


def test_the_exports_warn_of_roots_and_of_logs():
    root = ed.Model(lambda t, x, p: 0.1 - x.X, lambda t, x, p: np.sqrt(x.X), initial={"X": 1})
    with warns_of(export.root_in_stratonovich_form):
        ed.to_sdeint(root, calculus="stratonovich")
    with warns_of(export.logs_not_exported):
        ed.to_sdeint(GRAY.in_logs())
    with warnings_noted() as doubts:
        ed.to_sdeint(root)
        ed.to_sdeint(GRAY, calculus="stratonovich")
    assert not doubts


def test_the_flag_and_a_wrong_name(capsys):
    assert main(["describe", "sir-vital", "--logs", "I"]) == 0
    assert "Stepped in logs: I" in capsys.readouterr().out
    with pytest.raises(ed.EpidriftError, match="'J'"):
        GRAY.in_logs("J")


def test_a_library_that_loses_a_trough_is_warned_of():
    with warns_of(step_notes.trough_lost):
        ed.simulate(seir(t_end=60), solver="diffrax:tsit5")


def test_a_fit_in_logs():
    model = ed.Model(lambda t, x, p: -p.rate * x.X, initial={"X": 1e4}, parameters={"rate": 1})
    data = pd.DataFrame({"seen": np.rint(1e4 * np.exp(-2 * np.arange(1, 4)))}, index=[1, 2, 3])
    observe = {"seen": ed.observe.Poisson("X")}
    found = ed.fit(model.in_logs(), data, observe, estimate={"rate": (1, 3)}, dt=1, seed=1)
    assert found.estimates["rate"] == approx(2, abs=0.005)  # In logs, Euler's steps are exact.


def test_a_stepper_is_never_given_logarithms():
    stepper = ed.Stepper(lambda t, x, p, dt, dW: x.I * (1 - dt))
    with pytest.raises(ed.EpidriftError, match="cannot step their logarithms"):
        ed.simulate(GRAY.in_logs(), solver=stepper, error=None)

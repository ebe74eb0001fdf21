"""A run is within `error` of its limit, or says that it is not."""

import functools
import json
import math

import numpy as np
import pytest
from noted import note_of, notes_of
from problems import assert_within
from scipy.integrate import solve_ivp

import epidrift as ed
from benchmarks import default_step
from epidrift.adapters import registry
from epidrift.cli import main
from epidrift.experiments.accuracy import pilot, step_notes
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.stepping import Stepping
from epidrift.experiments.ensembles.running import setup
from epidrift.experiments.sweep.experiment import step_checked_at_some_points

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")


@functools.cache
def sir():
    def drift(t, x, p):
        return [-p.beta * x.S * x.I / 1e7, p.beta * x.S * x.I / 1e7 - x.I / 3, x.I / 3]

    start = {"S": 1e7 - 1e3, "I": 1e3, "R": 0}
    noise = lambda t, x, p: {"W": {"I": 0.001 * x.I}}  # noqa: E731
    return ed.Model(
        drift, noise, initial=start, parameters={"beta": 1}, t_end=730, nonnegative=True
    )


def sir_by_scipy(t, beta=1.0):
    def rates(t, x):
        return [-beta * x[0] * x[1] / 1e7, beta * x[0] * x[1] / 1e7 - x[1] / 3]

    return solve_ivp(rates, (0, t[-1]), [1e7 - 1e3, 1e3], t_eval=t, rtol=1e-10, atol=1e-6).y[1]


@functools.cache
def decay():
    """Euler's mean after n steps is (1 − rate·dt)ⁿ, and the true one is exp(−rate·t)."""
    return ed.Model(
        lambda t, x, p: -p.rate * x.X,
        lambda t, x, p: 1e-3 * x.X,
        initial={"X": 1},
        parameters={"rate": 1},
        t_end=10,
    )


def euler_bias(dt):
    n = np.arange(round(10 / dt) + 1)
    return np.abs((1 - dt) ** n - np.exp(-n * dt)).max()


def only_warning(call):
    """The result of a call, and the one warning that it raises at the caller's line."""
    with pytest.warns(ed.SimulationWarning) as caught:
        result = call()
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return result, caught[0].message


def test_a_two_year_sir_is_right_by_default_and_keeps_its_save_times():
    run = ed.simulate(sir(), paths=200, seed=1)
    assert run.t == pytest.approx(np.linspace(0, 730, 1001))
    assert np.abs(run["I"].mean(axis=0) - sir_by_scipy(run.t)).max() < 0.01 * 3_005_000
    assert run.diagnostics["step_error"] < 0.01
    many = ed.summarize(sir(), paths=200, seed=1)
    assert many.peak_size("I").mean == pytest.approx(3_005_000, rel=0.01)
    assert many.peak_time("I").mean == pytest.approx(15.0, abs=0.4)
    assert many.settings["dt"] == run.dt


def test_the_choice_depends_on_neither_paths_nor_seed_nor_workers():
    found = set()
    for paths, seed, workers in ((1, 1, 1), (600, 2, 2)):
        pilot._measured.cache_clear()
        setup._remembered.clear()
        run = ed.simulate(sir(), paths=paths, seed=seed, workers=workers, save_at=[730])
        found.add((run.dt, run.solver, run.diagnostics["step_error"]))
    assert len(found) == 1


def test_the_check_is_not_repeated():
    ed.simulate(sir(), paths=2, seed=1)
    before = pilot._measured.cache_info().misses
    ed.simulate(sir().with_parameters(beta=1), paths=3, seed=2)
    assert pilot._measured.cache_info().misses == before


@pytest.mark.parametrize("name", ["sir-vital", "seir", "gbm", "ou"])
def test_a_default_step_that_is_good_enough_keeps_its_bits(name):
    checked, plain = (ed.simulate(ed.catalog[name], paths=5, seed=1, error=e) for e in (0.01, None))
    assert checked.dt == ed.catalog[name].t_end / 1000
    assert np.array_equal(checked.values, plain.values)
    assert plain.diagnostics["step_error"] is None
    assert "not estimated" in " ".join(repr(plain).split())


def test_the_age_structured_peak():
    peak = ed.summarize(ed.catalog["seir-age"], paths=500, seed=1).peak_size("I")
    assert abs(peak.mean - 59_430) < 0.01 * 59_430


@pytest.mark.parametrize("dt", [0.002, 0.01, 0.05])
def test_a_good_step_is_not_accused_and_its_error_is_estimated(dt):
    assert euler_bias(dt) < 0.01
    run = ed.simulate(decay(), dt=dt, paths=2, seed=1)
    assert run.dt == dt
    assert run.diagnostics["step_error"] == pytest.approx(euler_bias(dt), rel=0.02)


def test_a_very_short_step_is_cleared_by_a_longer_one():
    run = ed.simulate(decay(), dt=1e-4, paths=1, seed=1)
    assert run.diagnostics["step_error"] == pytest.approx(euler_bias(1e-4), rel=0.05)


@pytest.mark.parametrize("solver", ["auto", "reference:euler", "diffrax:euler", "sdeint:euler"])
def test_a_step_that_misses_is_obeyed_with_one_warning(solver):
    options = {"paths": 2, "seed": 1, "solver": solver}
    run, warning = only_warning(lambda: ed.simulate(decay(), dt=0.5, **options))
    assert run.dt == 0.5
    assert run.diagnostics["step_error"] == pytest.approx(euler_bias(0.5), rel=0.02)
    assert "the mean of X near t = 1 is off by 12%" in str(warning)
    assert str(warning) in run.diagnostics["notes"]
    advised = note_of(warning, step_notes.step_too_long)["better_dt"]
    assert 0.001 < euler_bias(advised) < 0.01
    ed.simulate(decay(), dt=advised, **options)
    ed.simulate(decay(), dt=0.5, error=0.2, **options)
    assert np.array_equal(run.values, ed.simulate(decay(), dt=0.5, error=None, **options).values)


@pytest.mark.parametrize(
    ("dt_advice", "ending"),
    [("optional", ", or leave out dt."), ("required", "."), ("resume", ": give it to resume.")],
)
def test_the_caller_chooses_the_remedy(dt_advice, ending):
    asked = Stepping(registry.find("compiled:euler", decay().sde.equations), 10, 0.5)
    (doubt,) = check_step([decay()], asked, 0.01, automatic=False, dt_advice=dt_advice).doubts
    assert doubt.remedy == f"dt={doubt.values['better_dt']:.2g} would do{ending}"


def test_a_spread_that_is_off_is_named():
    """Euler's stationary variance is σ² / (θ (2 − θ dt)), and the mean stays where it is."""
    settled = ed.Model(lambda t, x, p: 1 - x.X, lambda t, x, p: 0.3, initial={"X": 1}, t_end=20)
    run, warning = only_warning(lambda: ed.simulate(settled, dt=0.8, paths=2, seed=1))
    bias = note_of(warning, step_notes.step_too_long)["bias"]
    assert (bias.moment, bias.state) == ("standard deviation", "X")
    assert run.diagnostics["step_error"] > 0.3 * (1.2**-0.5 - 2**-0.5) * 0.8


def test_a_named_solver_stays_and_a_smaller_error_is_met():
    run = ed.simulate(decay(), solver="compiled:euler", error=1e-4, paths=2, seed=1)
    assert run.solver == "compiled:euler"
    assert 1e-5 < euler_bias(run.dt) < 1e-4


def test_the_report_repeats_the_run_and_states_the_error():
    run = ed.simulate(sir(), paths=3, seed=1)
    again = ed.simulate(sir(), paths=3, seed=1, dt=run.dt, solver=run.solver)
    assert np.array_equal(run.values, again.values)
    swept = ed.sweep(sir(), {"beta": [1]}, paths=3, seed=1)
    for result in (run, ed.summarize(sir(), paths=3, seed=1), swept):
        assert "The step error in each state's mean" in " ".join(repr(result).split())
    assert "; step error " in repr(run.final_size("R"))
    assert run.summary().attrs["step_error"] == run.diagnostics["step_error"]


def test_a_sweep_takes_one_step_that_serves_its_hardest_point():
    found = ed.sweep(sir(), {"beta": [0.4, 4.0, 0.5]}, paths=20, seed=1)
    peaks = found.table.query("state == 'I' and question == 'peak size'")
    r0 = 3 * peaks["beta"].to_numpy()
    assert peaks["mean"].to_numpy() == pytest.approx(1e7 * (1 - (1 + np.log(r0)) / r0), rel=0.011)
    _, warning = only_warning(lambda: ed.sweep(decay(), {"rate": [0.1, 5]}, dt=0.05, paths=2))
    assert note_of(warning, step_notes.step_too_long)["dt"] == 0.05


def test_a_large_sweep_is_checked_at_its_ends():
    rates = np.append(np.linspace(0.1, 0.2, 130), 8)[::-1]
    found = ed.sweep(decay(), {"rate": rates}, solver="compiled:euler", paths=2, seed=1)
    assert 8 * found.settings["dt"] / (2 * math.e) < 0.01
    assert note_of(found, step_checked_at_some_points)["count"] <= 128


def test_a_peak_between_steps_is_seen_without_noise_too():
    peak = ed.summarize(sir().deterministic(), t_end=4000).peak_size("I")
    assert peak.mean == pytest.approx(3_005_000, rel=0.01)


def test_a_peak_between_saved_times_is_found_with_its_time():
    run = ed.simulate(sir(), save_at=6, paths=2, seed=1)
    assert run["I"].max() < 0.9 * 3_005_000
    assert run.peak_size("I").mean == pytest.approx(3_005_000, rel=0.01)
    t = np.linspace(0, 30, 3001)
    assert run.peak_time("I").mean == pytest.approx(t[sir_by_scipy(t).argmax()], rel=0.02)


def test_a_passage_within_the_first_few_steps_is_right():
    options = {"t_end": 40, "paths": 2, "seed": 1}
    for run in ed.simulate(decay(), **options), ed.summarize(decay(), below={"X": 0.9}, **options):
        assert run.first_passage("X", below=0.9).mean == pytest.approx(-math.log(0.9), rel=0.02)


def test_a_given_step_gets_no_advice_where_none_would_do():
    stepper = ed.Stepper(lambda t, x, p, dt, dW: x.X - 0.8 * p.rate * x.X * dt)
    _, warning = only_warning(lambda: ed.simulate(decay(), solver=stepper, dt=0.05, paths=2))
    assert note_of(warning, step_notes.step_too_long)["better_dt"] is None


@pytest.mark.parametrize("error", ["0.001", "none"])
def test_the_command_line_takes_error(error, capsys):
    assert main(["simulate", "sir-vital", "--paths", "2", "--error", error, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    if error == "none":
        assert printed["diagnostics"]["step_error"] is None
    else:
        assert printed["diagnostics"]["step_error"] < 0.001
        assert (printed["settings"]["dt"], printed["settings"]["solver"]) != (
            0.01,
            "compiled:milstein",
        )


def test_a_stiff_model_gets_a_stable_step():
    def drift(t, x, p):
        infection = 2.4e-5 * x[0] * x[2]
        return [10 - 0.01 * x[0] - infection, infection - x[1], 4000 * x[1] - 23 * x[2]]

    hiv = ed.Model(
        drift,
        lambda t, x, p: {name: {name: 1e-4 * x[name]} for name in "TIV"},
        initial={"T": 1000, "I": 0, "V": 0.001},
        t_end=1095,
        nonnegative=True,
    )
    run = ed.simulate(hiv, paths=20, seed=1)
    options = {"t_eval": run.t, "args": (None,), "rtol": 1e-9, "atol": 1e-12}
    right = solve_ivp(drift, (0, 1095), [1000, 0, 0.001], "LSODA", **options).y.T
    assert (np.abs(run.values.mean(axis=0) - right).max(axis=0) < 0.01 * right.max(axis=0)).all()
    assert run.diagnostics["largest_overshoot"] == 0


def test_a_very_fast_stage_conserves_the_population():
    def drift(t, x, p):
        infection = 0.5 * x.S * x.I / 1e6
        return [-infection, infection - 1000 * x.E, 1000 * x.E - 0.2 * x.I, 0.2 * x.I]

    noise = lambda t, x, p: {"W": {"I": -0.01 * x.I, "R": 0.01 * x.I}}  # noqa: E731
    start = {"S": 1e6 - 100, "E": 0, "I": 100, "R": 0}
    model = ed.Model(drift, noise, initial=start, t_end=150, nonnegative=True)
    final = ed.simulate(model, paths=8, seed=1).final_size("R").mean
    assert final == pytest.approx(892_645, rel=0.01)  # z = 1 − exp(−2.5 z)
    _, warning = only_warning(lambda: ed.simulate(model, paths=8, seed=1, error=None))
    assert "far below zero" in str(warning)


def test_beyond_the_budget_it_says_so(monkeypatch):
    monkeypatch.setattr(pilot, "MOST_WORK", 2e6)
    options = {"solver": "compiled:euler", "paths": 2, "seed": 1}
    _, warning = only_warning(lambda: ed.simulate(decay(), error=1.1e-6, **options))
    assert note_of(warning, step_notes.no_affordable_step)["error"] == 1.1e-6
    _, warning = only_warning(lambda: ed.simulate(decay(), dt=1e-3, error=1.2e-6, **options))
    assert notes_of(warning, step_notes.too_many_steps_to_check)
    _, warning = only_warning(lambda: ed.simulate(decay().with_parameters(rate=1e6), **options))
    assert note_of(warning, step_notes.too_stiff_to_check)["fastest_rate"] == pytest.approx(1e6)


def test_paths_that_vary_too_much_leave_it_unconfirmed(monkeypatch):
    monkeypatch.setattr(pilot, "MOST_WORK", 2e6)
    wild = ed.catalog["gbm"].with_parameters(sigma=2.0)
    _, warning = only_warning(lambda: ed.simulate(wild, solver="compiled:euler", dt=1e-3, paths=2))
    assert notes_of(warning, step_notes.trial_paths_vary_too_much)
    assert not notes_of(warning, step_notes.step_too_long)


def test_a_wrong_limit_is_not_taken_for_a_long_step():
    def step(t, x, p, dt, dW):
        return x.X - 0.8 * p.rate * x.X * dt

    _, warning = only_warning(lambda: ed.simulate(decay(), solver=ed.Stepper(step), paths=2))
    assert not note_of(warning, step_notes.no_affordable_step)["automatic"]
    assert "convergence" in str(warning)


def test_a_model_that_explodes_is_not_blamed_on_the_step():
    model = ed.Model(lambda t, x, p: x.X**2, lambda t, x, p: 0.01, initial={"X": 1}, t_end=2)
    run, warning = only_warning(lambda: ed.simulate(model, paths=2, seed=1))
    assert notes_of(warning, step_notes.trial_paths_explode)
    assert (run.dt, run.diagnostics["step_error"]) == (0.002, None)


def test_compare_jumps_checks_its_diffusion():
    dying = ed.Model.from_transitions(
        [("X", None, lambda t, x, p: x.X)], initial={"X": 2000}, t_end=2
    )
    options = {"paths": 200, "seed": 1}
    found = ed.compare_jumps(dying, **options)
    assert found.diffusion.dt == 2 / 4000
    assert "The step error in each state's mean" in " ".join(repr(found).split())
    _, warning = only_warning(lambda: ed.compare_jumps(dying, dt=0.25, **options))
    assert notes_of(warning, step_notes.step_too_long)
    finer = ed.compare_jumps(dying, t_end=400, save_at=[1], **options).diffusion.summary()
    assert_within(finer["mean"], 2000 / math.e, finer["mean_se"] + 0.01 * 2000 / 4)


@pytest.mark.parametrize("error", [0, -0.1, 1, 5, "small", math.nan])
def test_a_bad_error_is_refused(error):
    with pytest.raises(ed.EpidriftError, match="error"):
        ed.simulate(decay(), error=error)


# One ordinary model for each kind of noise, and small ones with jumps and with a diffusion.
@pytest.mark.parametrize("number", [3, 4, 6, 10, 27, 28, 2, 29])
def test_generated_models_against_an_independent_solution(number):
    answers = default_step.answers(number, paths=200)
    assert [each for each in answers if not (each.is_right or each.warning)] == []
    assert sum(bool(each.warning) for each in answers) < len(answers) / 4

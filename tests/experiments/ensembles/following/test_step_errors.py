"""Every answer states its own step error. Euler's decay is (1 − dt)ⁿ, where e^(−t) is right."""

import functools
import math

import numpy as np
import pytest
from noted import notes_of, warnings_noted, warns_of

import epidrift as ed
from epidrift.experiments.ensembles.following.step_errors import (
    MEANS,
    Criterion,
    StepErrors,
    answer_depends_on_step,
    answer_unconfirmed,
    step_shortened_for,
)
from epidrift.experiments.scenarios.result import final_sizes_are_early
from epidrift.experiments.statistics import describe_rows

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")

DT = 0.02
EULER = {"solver": "compiled:euler", "paths": 100, "seed": 1}


@functools.cache
def decay(t_end=8):
    return ed.Model(
        lambda t, x, p: -p.rate * x.X,
        lambda t, x, p: 1e-4 * x.X,
        initial={"X": 1},
        parameters={"rate": 1},
        outputs={"root": lambda t, x, p: x.X**-0.5},
        t_end=t_end,
    )


def euler(t, rate=1, dt=DT):
    return (1 - rate * dt) ** (t / dt)


@pytest.mark.parametrize("verb", [ed.simulate, functools.partial(ed.summarize, below={"X": 0.5})])
@pytest.mark.parametrize(
    ("ask", "value", "limit"),
    [
        (lambda run: run.final_size("X"), euler(8), math.exp(-8)),
        (lambda run: run.peak_size("root"), euler(8) ** -0.5, math.exp(4)),
        (lambda run: run.time_average("root"), None, (math.exp(4) - 1) / 4),
    ],
)
def test_an_answer_that_is_off_warns_though_the_states_are_right(verb, ask, value, limit):
    with warnings_noted():  # That of summarize is on its table.
        run = verb(decay(), dt=DT, **EULER)
    assert run.diagnostics["step_error"] < 0.01
    with warns_of(answer_depends_on_step, statistic="mean") as doubt:
        found = ask(run)
    assert found.mean == pytest.approx(value or found.mean, rel=1e-3)
    share = abs(found.mean - limit) / max(found.mean, limit)
    assert doubt["share"] == found.step_error == pytest.approx(share, rel=0.03)
    assert found.step_errors["q95"][0] == pytest.approx(share, rel=0.05)
    assert f"step error {100 * found.step_error:.2g}%" in repr(found)


def test_an_answer_that_is_right_states_its_own_error_and_is_quiet():
    run = ed.simulate(decay(), dt=DT / 2, **EULER)
    passage = run.first_passage("X", below=0.5)
    assert passage.step_error == pytest.approx(1 - passage.mean / math.log(2), rel=0.05)
    assert run.peak_size("X").step_error < 1e-6
    assert ed.simulate(decay(), error=None, **EULER).final_size("X").step_error is None


def test_a_step_that_was_ours_is_refined_on_the_same_noise_until_the_answer_settles():
    run = ed.simulate(decay(16), **EULER)
    found = run.peak_size("root")
    assert (run.dt, found.dt) == (0.016, pytest.approx(0.001))
    assert found.mean == pytest.approx(math.exp(8), rel=0.005)
    assert np.corrcoef(found.values, run["root"][:, -1])[0, 1] > 0.999
    assert "followed with dt = 0.001" in repr(found)


def test_a_probability_has_its_own_error():
    """Euler's steps reach the level by t = 8 on every path, and the process on none."""
    run = ed.simulate(decay(), dt=DT, **EULER)
    with warns_of(answer_depends_on_step, statistic="probability"):
        assert run.extinction_probability("X", below=0.97 * math.exp(-8)).step_error >= 1
    free = ed.simulate(decay(), **EULER).extinction_probability("X", below=0.98 * math.exp(-8))
    assert free.estimate == 0


def test_a_table_by_time_has_the_error_of_each_statistic():
    run = ed.simulate(decay(2), dt=DT / 4, **EULER)
    row = run.summary(at=1).set_index("state").loc["X"]
    for name in "mean", "q05":
        assert row[f"{name}_step_error"] == pytest.approx(
            euler(1, dt=DT / 4) - 1 / math.e, rel=0.01
        )
    with warns_of(answer_depends_on_step, title="root at t = 8"):
        ed.simulate(decay(), dt=DT, **EULER).summary()


def test_an_increase_has_its_own_error():
    """A large counter hides the error of what it gains."""
    model = ed.Model(
        lambda t, x, p: x.X - 1e6, lambda t, x, p: 1e-6, initial={"X": 1e6 + 1}, t_end=4
    )
    run = ed.simulate(model, dt=DT, **EULER)
    assert run.diagnostics["step_error"] < 1e-5
    with warns_of(answer_depends_on_step, title="The increase of X at t = 4"):
        increases = run.increase("X", over=1)
    share = 1 - (euler(4, -1) - euler(3, -1)) / (math.exp(4) - math.exp(3))
    assert increases.diagnostics["step_error"] == pytest.approx(share, rel=0.03)
    with warns_of(answer_depends_on_step):
        assert increases.peak_size("X").step_error == pytest.approx(share, rel=0.03)


def test_a_sweep_and_a_difference_get_the_step_that_they_need():
    swept = ed.sweep(decay(16), {"rate": [0.5, 1]}, **EULER)
    rows = swept.table.query("state == 'root' and question == 'final size'")
    right = np.exp(8 * rows["rate"].to_numpy())
    assert rows["mean"].to_numpy() == pytest.approx(right, rel=0.01)
    assert rows["mean_step_error"].to_numpy() == pytest.approx(rows["mean"] - right, rel=0.05)
    assert notes_of(swept, step_shortened_for)

    models = {"a": decay(), "b": decay().with_parameters(rate=1.1)}
    query, difference = "state == 'root' and question == 'final size'", math.exp(4.4) - math.exp(4)
    assert ed.scenarios(models, **EULER).table.query(query)["mean"].item() == pytest.approx(
        difference, rel=0.01
    )
    with warns_of(answer_depends_on_step):
        row = ed.scenarios(models, dt=DT, **EULER).table.query(query).iloc[0]
    assert row["mean_step_error"] == pytest.approx(row["mean"] - difference, rel=0.05)
    with warns_of(final_sizes_are_early, t=4):
        ed.scenarios(models, save_at=[4], **EULER)


def test_a_page_says_when_its_peak_falls_between_the_steps():
    model = ed.Model(lambda t, x, p: (1 - t) * x.I, lambda t, x, p: 1e-4 * x.I, initial={"I": 1})
    options = {"t_end": 2.1, "solver": "compiled:splitting", "paths": 20, "seed": 1}
    assert "its true peak may differ" in " ".join(
        repr(ed.simulate(model, dt=0.7, **options)).split()
    )
    assert "may differ" not in repr(ed.simulate(model, **options))


def test_the_standard_error_is_that_of_the_change_and_chance_accuses_no_one():
    generator, criterion = np.random.default_rng(1), Criterion(0.01, MEANS, paths=1e9)
    coarse, fine = 10 + generator.standard_normal((2, 500, 100))
    found = StepErrors.of(criterion, coarse, fine)
    assert found.se[0].mean() == pytest.approx(4 / 3 * (2 / 100) ** 0.5, rel=0.03)
    assert not found.is_off.any()
    assert StepErrors.of(criterion, coarse + 2, fine).is_off[0].all()


@functools.cache
def rare_import():
    return ed.Model(
        lambda t, x, p: {"S": -0.6 * x.S * x.I, "I": (0.6 * x.S - 0.3) * x.I},
        lambda t, x, p: {"W": {"I": 0.001 * x.I}},
        initial={"S": 1, "I": 0},
        parameters={"imports": 0.02},
        events=[ed.Event(lambda t, x, p: {"I": x.I + 1e-4}, rate=lambda t, x, p: p.imports / 3650)],
        t_end=3650,
    )


def test_outbreaks_that_no_trial_saw_are_checked_on_the_runs_own_paths():
    """z = 1 − exp(−2 z) leaves S at 0.203."""
    run = ed.simulate(rare_import(), paths=400, seed=1, save_at=[3650])
    assert run["S"].min() == pytest.approx(0.203, rel=0.02)
    assert run.diagnostics["step_error"] > 0
    assert "unusual paths" in str(notes_of(run, step_shortened_for)[0]["doubts"][0])
    options = {"paths": 400, "seed": 1}
    assert ed.summarize(rare_import(), **options).settings["dt"] == run.dt
    swept = ed.sweep(rare_import(), {"imports": [0, 0.02]}, **options)
    assert swept.settings["dt"] == run.dt
    errors = swept.table.query("state == 'I' and question == 'peak size'")["mean_step_error"]
    assert errors.tolist() == pytest.approx([0, math.nan], nan_ok=True)  # The trial saw none.
    with warns_of(answer_depends_on_step):
        assert ed.simulate(rare_import(), dt=3.65, **options)["S"].min() < 0.15


def test_a_sample_that_lacks_what_the_run_saw_confirms_nothing():
    nothing, answers = np.zeros((1, 64)), np.append(np.zeros(990), np.ones(10))
    run = describe_rows(answers[None])
    found = StepErrors.of(Criterion(0.01, MEANS, 1000, run=run), nothing, nothing)
    assert [each.kind for each in found.doubts(["I"], 0.1)] == [answer_unconfirmed]


def test_a_condition_that_sticks_on_no_trial_path_is_checked_on_the_runs_own():
    """It sticks where two arrive in one step: on 1 path in 500, at the usual step."""
    arrive = ed.Event(lambda t, x, p: {"Q": x.Q + 1}, rate=0.5)
    serve = ed.Event(lambda t, x, p: {"Q": x.Q - 1}, when=lambda t, x, p: x.Q >= 1)
    queue = ed.Model(lambda t, x, p: 0, initial={"Q": 0}, events=[arrive, serve], t_end=4)
    with warnings_noted():  # Some may stick at any step.
        run = ed.simulate(queue, paths=4000, seed=1, save_at=[4])
    assert run.dt < 4 / 1000
    assert "unusual paths" in str(notes_of(run, step_shortened_for)[0]["doubts"][0])

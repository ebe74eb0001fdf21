"""A run in two parts."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from noted import note_of, warns_of

import epidrift as ed
from epidrift.experiments.accuracy.step_notes import step_too_long
from epidrift.experiments.diagnostics import crossed_zero
from epidrift.experiments.ensembles.running.paths import events_fired
from epidrift.experiments.ensembles.running.resuming import resumed_at, stepped_otherwise_before


def declared(*more, share=0.9):
    def infection(t, x, p):
        season = (1 + 0.3 * np.cos(t)) * np.where((t > 4.44) & (t < 13), 0.8, 1)
        return p.beta * season * (1 - 0.5 * x.shut) * x.S * x.I / 1000

    return ed.Model.from_transitions(
        [("S", "I", infection), ("I", None, lambda t, x, p: 0.4 * x.I)],
        initial={"S": 1000, "I": 3, "shut": 0, "alarms": 0},
        parameters={"beta": 0.9},
        events=[
            ed.Event(lambda t, x, p: {"S": share * x.S}, at=[2.03, 7], every=7),
            ed.Event(
                lambda t, x, p: {"shut": 1, "alarms": x.alarms + 1}, when=lambda t, x, p: x.I > 10
            ),
            ed.Event(lambda t, x, p: {"I": x.I + 1}, rate=0.3),
            *more,
        ],
        outputs={"Rt": lambda t, x, p: p.beta * x.S / 400},
        origin="2021-01-01",
        t_start=-1,
    )


MODEL = declared()
OPTIONS = {"paths": 40, "seed": 3, "dt": 0.1, "save_at": 1, "error": None}


@pytest.mark.parametrize(
    "solver", ["compiled:milstein", "compiled:splitting", "reference:heun", "diffrax:euler"]
)
def test_two_parts_or_three_equal_one_to_the_bit(solver):
    whole = ed.simulate(MODEL, t_end=23, solver=solver, **OPTIONS)
    assert whole.diagnostics["crossed_zero"]
    parts = ed.simulate(MODEL, t_end=7, solver=solver, **OPTIONS).resume(t_end=12).resume(t_end=23)
    for name in ("t", "values"):
        assert np.array_equal(getattr(parts, name), getattr(whole, name))
    assert np.array_equal(parts["Rt"], whole["Rt"])
    for key in ("crossed_zero_by_state", "largest_overshoot", "events"):
        assert parts.diagnostics[key] == whole.diagnostics[key]
    assert note_of(parts, crossed_zero)["share"] == whole.diagnostics["crossed_zero"]
    assert note_of(parts, events_fired) == note_of(whole, events_fired)


def test_a_step_that_no_float_holds_and_draws_resume_to_the_bit():
    model, options = ed.catalog["sir-vital"], {"dt": 0.1, "seed": 1, "error": None}
    options["draws"] = {"beta": [2, 3, 4], "I": [0.1, 0.2, 0.3]}
    parts = ed.simulate(model, t_end=0.3, **options).resume(t_end=1.7)
    whole = ed.simulate(model, t_end=1.7, **options)
    assert np.array_equal(parts.values, whole.values)
    assert parts.ode == pytest.approx(whole.ode)


def test_a_file_keeps_outputs_dates_and_draws_and_resumes(tmp_path):
    options = OPTIONS | {"draws": {"beta": np.linspace(0.5, 1, 40)}}
    run = ed.simulate(MODEL, t_end=7, **options)
    loaded = ed.load(run.save(tmp_path / "run.nc"))
    assert loaded.to_frame().equals(run.to_frame())
    assert loaded.draws.equals(run.draws)
    assert str(loaded) == str(run)
    with xr.open_dataset(tmp_path / "run.nc") as dataset:
        assert np.array_equal(dataset["date"], run.dates)
    with pytest.raises(ed.EpidriftError, match="needs model="):
        loaded.resume(t_end=9)
    later, whole = (
        loaded.resume(t_end="2021-01-10", model=MODEL),
        ed.simulate(MODEL, t_end=9, **options),
    )
    assert np.array_equal(later.values, whole.values)
    assert later.diagnostics["notes"] == run.resume(t_end=9).diagnostics["notes"]
    assert later.ode == pytest.approx(whole.ode, rel=1e-3)
    assert ").resume(t_end=9.0, model=...)" in later.report(tmp_path / "run.html").read_text()


def test_a_changed_model_takes_over_and_no_event_fires_twice():
    run = ed.simulate(MODEL, t_end=7, **OPTIONS)
    now = ed.Event(lambda t, x, p: {"I": 0}, at=7)
    later = run.resume(t_end=8, model=declared(now, share=0.5).with_parameters(beta=0))
    assert np.array_equal(later.values[:, :8], run.values[:, :8])
    assert (later["I"][:, 8] == 0).all()
    for state in ("S", "alarms"):
        assert np.array_equal(later[state][:, 9], run[state][:, 8])
    assert later["Rt"][0, 7] > later["Rt"][0, 8] == 0


def test_the_step_is_checked_for_the_changed_model():
    model = ed.catalog["ou"]
    with warns_of(step_too_long, dt_advice="resume"):
        ed.simulate(model, seed=1).resume(t_end=6, model=model.with_parameters(theta=100))


@pytest.mark.parametrize(
    ("resume", "message"),
    [
        (lambda run: run.resume(t_end=7), "must come after"),
        (lambda run: run.resume(t_end=9, model=ed.catalog["seir"]), "the same ones"),
        (lambda run: run.increase("S", over=2).resume(t_end=9), "not increases"),
        (
            lambda run: ed.simulate_jumps(ed.catalog["sir-demographic"], paths=2).resume(t_end=50),
            "exact jumps",
        ),
    ],
)
def test_what_cannot_be_resumed_is_refused(resume, message):
    with pytest.raises(ed.EpidriftError, match=message):
        resume(ed.simulate(MODEL, t_end=7, **OPTIONS))


def test_a_campaign_that_replaces_a_routine_fires_at_once():
    def vaccinating(share, **times):
        event = ed.Event(lambda t, x, p: {"S": share * x.S}, **times)
        return ed.Model(lambda t, x, p: 0, initial={"S": 1000}, events=[event], t_end=30)

    run = ed.simulate(vaccinating(0.9, at=10, every=10))
    assert run.resume(t_end=40, model=vaccinating(0.5, at=30))["S"][0, -1] == pytest.approx(364.5)


def test_a_changed_parameter_is_noted_and_a_drawn_one_is_refused():
    model = ed.catalog["gbm"]
    run = ed.simulate(model, draws={"mu": [0.1, 0.2]}, seed=1, error=None)
    later = run.resume(t_end=2, model=model.with_parameters(sigma=0))
    assert note_of(later, resumed_at) == {"t": 1, "changed": {"sigma": 0}}
    with pytest.raises(ed.EpidriftError, match="each path has its own from draws"):
        run.resume(t_end=2, model=model.with_parameters(mu=0))


def test_events_tables_and_draws_travel_to_an_executor():
    rates = np.linspace(1, 2, 50)
    model = ed.Model(
        lambda t, x, p: -p.k * np.interp(t, p.days, rates) * x.X,
        initial={"X": 1},
        parameters={"k": 1, "days": np.arange(50)},
        events=[
            ed.Event(lambda t, x, p: {"X": x.X + 1}, **t) for t in ({"at": [1, 3]}, {"rate": 1})
        ],
    )
    options = {"draws": {"k": np.linspace(0, 1, 1100)}, "dt": 0.5, "seed": 1, "error": None}
    with ThreadPoolExecutor(2) as executor:
        parts = ed.simulate(model, t_end=2, executor=executor, **options).resume(
            t_end=4, executor=executor
        )
    assert np.array_equal(
        pickle.loads(pickle.dumps(parts)).values, ed.simulate(model, t_end=4, **options).values
    )


@pytest.mark.filterwarnings("ignore::epidrift.SimulationWarning")
def test_the_notes_of_a_resumed_run_speak_of_the_whole_run():
    decay = ed.Model.from_transitions([("I", None, lambda t, x, p: 0.3 * x.I)], initial={"I": 30})
    first = ed.simulate(decay, t_end=20, dt=0.1, save_at=1, paths=50, seed=3, error=None)
    later = first.resume(t_end=30, dt=0.01)
    assert note_of(later, stepped_otherwise_before) == {"solver": first.solver, "dt": 0.1}
    assert note_of(later, crossed_zero)["largest_start"] == 30

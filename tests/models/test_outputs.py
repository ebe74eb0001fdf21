"""What a model reports beside its states: counters, outputs, its start and dates."""

import functools

import numpy as np
import pandas as pd
import pytest
from noted import note_of, warns_of

import epidrift as ed
from epidrift.experiments.ensembles.results.incidence import ends_interpolated, last_part_left_out
from epidrift.experiments.ensembles.running.paths import outputs_undefined


def infection(t, x, p):
    return p.beta * x.S * x.I / p.N


@functools.cache
def sir(**options):
    return ed.Model.from_transitions(
        [
            ed.Transition({"S": -1, "I": 1, "cases": 1}, infection),
            ("I", None, lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": lambda p: p.N - p.I0, "I": lambda p: p.I0, "cases": 0},
        parameters={"beta": 0.5, "gamma": 0.25, "N": 10_000, "I0": 200},
        outputs={
            "Rt": lambda t, x, p: p.beta * x.S / (p.gamma * p.N),
            "clock": lambda t, x, p: [t, 1],
        },
        **{"t_end": 28, "time_unit": "days"} | options,
    )


@pytest.mark.parametrize("verb", [ed.simulate, ed.simulate_jumps])
def test_a_counter_fires_with_what_it_counts(verb):
    run = verb(sir(), paths=20, seed=1, save_at=7)
    assert run["S"] + run["cases"] == pytest.approx(9800)
    assert run["Rt"] == pytest.approx(run["S"] / 5000)


def test_the_threshold_takes_general_transitions():
    found = ed.threshold(sir().with_initial(I=2), infected="I", seed=1)
    r0 = 2 * 9802 / 10_000
    assert (found.r0, found.minor_outbreak["jumps"]) == pytest.approx((r0, r0**-2))


def test_a_start_follows_the_parameters_until_it_is_set():
    model = sir().with_parameters(I0=5)
    assert dict(model.initial) == {"S": 9995, "I": 5, "cases": 0}
    assert dict(model.with_initial(I=1).with_parameters(I0=7).initial) == {
        "S": 9993,
        "I": 1,
        "cases": 0,
    }
    with pytest.raises(ed.EpidriftError, match="'S' is nonnegative, but starts at -1"):
        model.with_parameters(I0=10_001)


def test_exports_have_the_start_and_the_outputs():
    import jax

    model = sir(t_start=3)
    problem, module, plain = (to(model) for to in (ed.to_diffrax, ed.to_torchsde, ed.to_sdeint))
    assert problem.t_start == module.t_start == plain.t_start == 3
    assert jax.jacobian(problem.initial)(problem.args)["I0"].tolist() == [-1, 1, 0]
    module.initial()[0, 0].backward()
    assert (module.I0.grad, module.N.grad) == (-1, 1)
    for outputs in (
        problem.outputs(3, problem.y0),
        module.outputs(3, module.y0),
        plain.outputs(plain.y0, 3),
    ):
        assert [
            value.item() if hasattr(value, "item") else value for value in outputs.values()
        ] == pytest.approx([1.96, 3, 1])


def seasonal(t_start):
    return ed.Model(
        lambda t, x, p: (np.cos(2 * np.pi * t) - 0.5 * (t - p.t_start > 0.6)) * x.I,
        lambda t, x, p: 0.1 * x.I,
        initial={"I": 1},
        parameters={"t_start": t_start},
        t_start=t_start,
        t_end=t_start + 2,
    )


@pytest.mark.parametrize("t_start", [1891.25, -2.75])
def test_a_run_begins_at_t_start(t_start):
    model = seasonal(t_start)
    run = ed.simulate(model, paths=4000, seed=1, save_at=0.25)
    s = run.t - t_start
    wanted = np.exp((np.cos(2 * np.pi * s) - 1) / (2 * np.pi) - 0.5 * (s - 0.6).clip(0))
    assert s.tolist() == (np.arange(9) / 4).tolist()
    assert run.ode[:, 0] == pytest.approx(wanted, rel=1e-8)
    for table in (run.summary(), ed.summarize(model, paths=4000, seed=1, save_at=0.25).table):
        assert (np.abs(table["mean"] - wanted) <= 4 * table["mean_se"] + 0.002).all()
    average = run.time_average("I")
    assert abs(average.mean - np.trapezoid(wanted, s) / 2) <= 4 * average.mean_se + 0.002
    assert ed.threshold(model, infected="I", seed=1).growth_rate == pytest.approx(-0.505)
    assert ed.compare(model, solvers=["compiled:milstein", "reference:heun"], seed=1).passed
    with pytest.raises(ed.EpidriftError, match="must come after the start"):
        ed.simulate(model, t_end=t_start)


def test_an_origin_gives_dates_and_takes_them():
    seeding = ed.Event(lambda t, x, p: {"cases": x.cases + 1e6}, at="2020-03-08")
    model = sir(origin="2020-03-01", t_start="2020-02-23", t_end="2020-03-15", events=seeding)
    run = ed.simulate(model, paths=3, seed=1, save_at=7)
    dates = pd.date_range("2020-02-23", periods=4, freq="7D")
    assert run.t.tolist() == [-7, 0, 7, 14]
    assert (run["cases"][0] > 1e6).tolist() == [False, False, True, True]
    assert run.to_frame()["date"].tolist() == [*dates] * 3
    assert list(run.to_xarray()["date"].values) == list(dates)
    assert set(run.summary(at="2020-03-08")["date"]) == {dates[2]}
    assert list(ed.summarize(model, paths=3, save_at=7).table["date"].unique()) == list(dates)
    for ax in (run.plot("I"), run.plot("I", paths=2)):
        assert ax.get_xlabel() == "date"
        assert list(ax.lines[0].get_xdata()) == list(dates)


def test_an_output_stands_where_a_state_can():
    options = {"paths": 50, "seed": 1, "dt": 0.1, "error": None}
    run, summary = ed.simulate(sir(), **options), ed.summarize(sir(), below={"Rt": 1.5}, **options)
    for found in (run, summary):
        assert found.final_size("Rt").mean == pytest.approx(run["S"][:, -1].mean() / 5000)
        assert found.first_passage("Rt", below=1.5).mean == pytest.approx(
            run.first_passage("S", below=7500).mean
        )
        assert found.peak_size("clock").mean == pytest.approx(29)
        assert found.plot("Rt").get_ylabel() == "Rt"
    assert run["clock"].shape == (50, 281, 2)
    swept = ed.sweep(sir(), {"I0": [200]}, **options).table.set_index(["state", "question"])
    assert swept.loc[("Rt", "final size"), "mean"] == pytest.approx(run.final_size("Rt").mean)


def test_an_output_without_a_value_is_counted():
    model = ed.Model(
        lambda t, x, p: 1, initial={"X": 0}, outputs={"ratio": lambda t, x, p: x.X / t}
    )
    run = ed.simulate(model)
    assert note_of(run, outputs_undefined) == {"counts": {"ratio": 1}}
    assert run.peak_size("ratio").mean == pytest.approx(1)


def test_an_output_needs_its_own_name():
    with pytest.raises(ed.EpidriftError, match="has the name of a state"):
        ed.Model(lambda t, x, p: 1, initial={"X": 0}, outputs={"X": lambda t, x, p: t})


def test_incidence_is_the_increase_in_each_period():
    run = ed.simulate(sir(t_end=30), paths=5, seed=1, save_at=1)
    weekly = run.increase("cases", over=7)
    assert weekly.t.tolist() == [7, 14, 21, 28]
    assert np.array_equal(weekly["cases"], np.diff(run["cases"][:, ::7]))
    assert weekly.ode[:, 0] == pytest.approx(np.diff(run.ode[::7, 2]))
    assert weekly.peak_size("cases").mean == pytest.approx(weekly["cases"].max(axis=1).mean())
    assert weekly.plot().get_ylabel() == "cases (individuals per 7 days)"
    assert note_of(weekly, last_part_left_out) == {"length": 2}
    with warns_of(ends_interpolated, over=2.5):
        assert run.increase("clock[0]", over=2.5).values == pytest.approx(2.5)
    for over, message in ((0.5, "save_at=0.5"), (1.5, "save_at=1.5"), (31, "longer than")):
        with pytest.raises(ed.EpidriftError, match=message):
            run.increase("cases", over=over)


def test_plots_take_a_label_and_a_colour():
    run = ed.simulate(sir(), paths=20, seed=1, save_at=7)
    swept = ed.sweep(sir(), {"I0": [200, 300]}, paths=20, error=None)
    style = {"label": "_$mine$", "color": "#123456"}
    summary = ed.summarize(sir(), paths=20, error=None)
    for ax in (
        run.plot("I", **style),
        run.plot("I", paths=2, **style),
        summary.plot("I", **style),
        swept.plot(**style),
        run.density("I").plot(**style),
    ):
        assert r" _\$mine\$" in [text.get_text() for text in ax.get_legend().get_texts()]
        assert not ax.lines or ax.lines[0].get_color() == "#123456"
    shared = run.plot("I", label="b", ax=run.plot("I", label="a"))
    assert [text.get_text() for text in shared.get_legend().get_texts()][:3] == ["a", "b", "mean"]


def campaign(t):
    return np.where((t >= 100) & (t < 102), 1000, 0)


@pytest.mark.parametrize(
    ("output", "peak", "area"),
    [
        (lambda t, x, p: campaign(t) * x.X, 102_000, 202_000),
        (lambda t, x, p: np.where(t % 365 < 1, 1000, 0), 1000, 10_000),
        (lambda t, x, p: np.exp(-(((t - 1000.3) / 0.2) ** 2)), 1, 0.2 * np.sqrt(np.pi)),
    ],
)
@pytest.mark.parametrize("in_a_rate", [0, 1])
def test_an_output_is_read_between_the_steps_where_it_jumps(output, peak, area, in_a_rate):
    model = ed.Model(
        lambda t, x, p: [1, in_a_rate * campaign(t)],
        initial={"X": 0, "V": 0},
        outputs={"Y": output},
        t_end=3650,
    )
    summary = ed.summarize(model, solver="compiled:euler")
    assert summary.peak_size("Y").mean == pytest.approx(peak)
    assert summary.time_average("Y").mean == pytest.approx(area / 3650, rel=0.001)
    run = ed.simulate(model, solver="compiled:euler")
    assert run.time_average("Y").mean == pytest.approx(area / 3650, rel=0.001)


@pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
def test_an_output_that_the_saved_times_show_well_is_not_warned_of():
    late = {"Y": lambda t, x, p: x.X * (t > 50), "wave": lambda t, x, p: np.sin(np.pi * t / 10)}
    run = ed.simulate(ed.Model(lambda t, x, p: 1, initial={"X": 0}, outputs=late, t_end=100))
    assert run.time_average("Y").mean == pytest.approx(37.5, rel=0.01)
    assert run.time_average("wave").mean == pytest.approx(0, abs=1e-6)


def test_an_output_never_joins_the_time_after_a_pulse_to_the_state_before_it():
    model = ed.Model(
        lambda t, x, p: 1,
        initial={"X": 0},
        events=[ed.Event(lambda t, x, p: {"X": 0}, at=8)],
        outputs={"Y": lambda t, x, p: x.X * (t >= 8)},
        t_end=10,
    )
    assert ed.summarize(model, solver="compiled:euler").peak_size("Y").mean == pytest.approx(2)


def test_an_average_covers_the_run_whatever_is_saved():
    run = ed.simulate(ed.Model(lambda t, x, p: 1, initial={"X": 0}, t_end=70), save_at=[7, 14, 70])
    assert run.time_average("X").mean == pytest.approx(35)
    assert run.time_average("X", start=7).mean == pytest.approx(38.5)

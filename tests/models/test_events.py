"""Events against closed forms, their order, their noise, and what is refused."""

import functools
import math

import numpy as np
import pytest
from noted import note_of, warns_of
from scipy import stats

import epidrift as ed
from epidrift.engine.philox import philox
from epidrift.experiments.ensembles.results.questions import extinct_from_the_start
from epidrift.models.structure.reach import event_not_due

LIBRARIES = [f"{name}:euler" for name in ("reference", "diffrax", "torchsde", "sdeint")]


def still(*events, X=0.0, Y=0.0, **options):
    return ed.Model(lambda t, x, p: [0, 0], initial={"X": X, "Y": Y}, events=events, **options)


def add(t, x, p):
    return {"X": x.X + 1}


def near(samples, mean):
    return abs(samples.mean() - mean) < 4 * samples.std() / math.sqrt(len(samples))


def test_the_mean_and_variance_of_a_jump_diffusion():
    model = ed.Model(
        lambda t, x, p: 0.1 * x.X,
        lambda t, x, p: 0.2 * x.X,
        initial={"X": 1},
        events=[ed.Event(lambda t, x, p: {"X": 0.7 * x.X}, rate=2)],
        t_end=1,
    )
    X = ed.simulate(model, paths=20_000, seed=1, save_at=[1])["X"][:, 0]
    assert near(X, math.exp(0.1 + 2 * (0.7 - 1)))
    assert near(X**2, math.exp(0.2 + 0.04 + 2 * (0.49 - 1)))


@pytest.mark.parametrize("dt", [0.01, 1])
def test_a_telegraph_has_its_law_at_any_step(dt):
    up = ed.Event(lambda t, x, p: {"X": 1}, rate=lambda t, x, p: 2 * (1 - x.X))
    down = ed.Event(lambda t, x, p: {"X": 0}, rate=lambda t, x, p: 0.5 * x.X)
    run = ed.simulate(still(up, down), t_end=3, dt=dt, paths=20_000, seed=1, save_at=1, error=None)
    X = run["X"]
    assert set(np.unique(X)) == {0, 1}
    assert near(X[:, 1], 0.8 * (1 - math.exp(-2.5)))
    assert near(X[X[:, 2] == 0, 3], 0.8 * (1 - math.exp(-2.5)))


def test_random_events_are_poisson_and_follow_a_rate_in_time():
    model = still(ed.Event(add, rate=lambda t, x, p: 2 * t * (t < 1.7)), t_end=2)
    run = ed.simulate(model, dt=1, paths=20_000, seed=1, error=None)
    counts = np.bincount(run["X"][:, -1].astype(int).clip(max=7))
    chances = np.diff([0, *stats.poisson.cdf(range(7), 1.7**2), 1])
    assert stats.chisquare(counts, 20_000 * chances).pvalue > 1e-4
    assert run.diagnostics["events"] == {"events[0]": run["X"][:, -1].mean()}


def test_a_seed_gives_the_documented_firing_times():
    def gap(path, number):
        with np.errstate(over="ignore"):
            a, b, *_ = philox(*map(np.uint64, (path, number, 0, 4, 7)))
        return -math.log((int(a) * 2**20 + (int(b) >> 12) + 0.5) / 2**52)

    run = ed.simulate(still(ed.Event(add, rate=1)), paths=3, seed=7, save_at=0.5, error=None)
    for path in range(3):
        times = np.cumsum([gap(path, number) for number in range(40)])
        assert run["X"][path].tolist() == times.searchsorted(run.t).tolist()


@pytest.mark.parametrize("solver", ["auto", "compiled:rk4_euler", "diffrax:heun"])
def test_steps_land_on_pulses_and_the_value_saved_is_the_one_after(solver):
    model = ed.Model(
        lambda t, x, p: 1 + 0 * x.X,
        initial={"X": 8},
        parameters={"first": 0},
        events=[ed.Event(lambda t, x, p: {"X": x.X / 2}, at=lambda p: [p.first, math.pi], every=5)],
    )
    wanted = [4]
    for gap in np.diff([0, math.pi, 5, 5 + math.pi, 10]):
        wanted.append((wanted[-1] + gap) / 2)
    run = ed.simulate(model, dt=1, save_at=5, solver=solver, error=None)
    assert run["X"][0] == pytest.approx(wanted[::2], rel=1e-9)
    assert run.ode[:, 0] == pytest.approx(wanted[::2], rel=1e-9)


def thermostat(start):
    return ed.Model(
        lambda t, x, p: {"X": 1 - 3 * x.on, "on": 0},
        initial={"X": start, "on": 0},
        events=[
            ed.Event(lambda t, x, p: {"on": 1}, when=lambda t, x, p: x.X > 3),
            ed.Event(lambda t, x, p: {"on": 0}, when=lambda t, x, p: x.X < 1),
        ],
    )


@pytest.mark.filterwarnings("error")
def test_a_measure_with_two_levels_makes_a_sawtooth():
    run = ed.simulate(thermostat(1))
    assert run["X"][0] == pytest.approx(np.interp(run.t, [0, 2], [1, 3], period=3), abs=0.06)
    assert ed.simulate(thermostat(5), t_end=1, error=None)["on"][0, 0] == 1


def test_a_condition_on_the_time_is_landed_on():
    model = still(ed.Event(lambda t, x, p: {"X": t}, when=lambda t, x, p: t > math.e))
    assert ed.simulate(model, dt=1, error=None)["X"][0, -1] == pytest.approx(math.e)


def test_coinciding_events_fire_in_their_order_and_set_each_other_off():
    def digit(number):
        return lambda t, x, p: {"X": 10 * x.X + number}

    model = still(
        ed.Event(digit(5), when=lambda t, x, p: x.X > 1000),
        ed.Event(digit(4), when=lambda t, x, p: x.X > 0),
        ed.Event(digit(2), at=1),
        ed.Event(digit(3), at=1),
        ed.Event(digit(1), rate=lambda t, x, p: 1e6 * (x.X == 0)),
    )
    assert ed.simulate(model, t_end=1, dt=1, paths=1, error=None)["X"][0].tolist() == [0, 12345]


def test_each_component_of_an_array_has_its_own_event():
    model = ed.Model(
        lambda t, x, p: {"X": [1, 2], "since": 0},
        initial={"X": [0, 0], "since": [0, 0]},
        events=ed.Event(lambda t, x, p: {"since": t}, when=lambda t, x, p: x.X > 3.9),
    )
    assert ed.simulate(model, dt=0.5, error=None)["since"][0, -1].tolist() == [4, 2]


@functools.cache
def eventful():
    infection = ed.Transition(
        {"S": -1, "I": 1, "cases": 1}, lambda t, x, p: p.beta * (1 - 0.8 * x.shut) * x.S * x.I / 1e5
    )
    return ed.Model.from_transitions(
        [infection, ("I", None, lambda t, x, p: 0.2 * x.I)],
        initial={"S": 1e5, "I": 500, "cases": 0, "shut": 0},
        parameters={"beta": 0.5},
        events=[
            ed.Event(lambda t, x, p: {"S": 0.9 * x.S}, at=3.3, every=10),
            ed.Event(lambda t, x, p: {"shut": 1}, when=lambda t, x, p: x.I > 2000),
            ed.Event(lambda t, x, p: {"shut": 0}, when=lambda t, x, p: x.I < 1000),
            ed.Event(lambda t, x, p: {"I": x.I + 30}, rate=0.2),
        ],
        t_end=20,
    )


@pytest.mark.parametrize("solver", LIBRARIES)
def test_every_library_sees_the_same_events(solver):
    options = {"dt": 0.5, "paths": 4, "seed": 1, "error": None}
    wanted = ed.simulate(eventful(), solver="compiled:euler", **options)
    assert min(wanted.diagnostics["events"].values()) >= 1
    assert ed.simulate(eventful(), solver=solver, **options).values == pytest.approx(
        wanted.values, rel=1e-10
    )


def test_paths_do_not_depend_on_their_number_or_the_workers_and_summarize_follows_them():
    options = {"dt": 0.1, "seed": 1, "error": None, "save_at": 1}
    many = ed.simulate(eventful(), paths=1200, workers=2, **options)
    assert np.array_equal(many.values[:5], ed.simulate(eventful(), paths=5, **options).values)
    streamed = ed.summarize(eventful(), paths=1200, **options).table["mean"]
    assert streamed.to_numpy() == pytest.approx(many.summary()["mean"].to_numpy())


def test_compare_passes_with_events_and_still_names_a_wrong_scheme():
    def wrong(t, x, p, dt, dW):
        infection, recovery = p.beta * x.S * x.I / 1e5, 0.2 * x.I  # It forgets the lockdown.
        new = infection * dt + np.sqrt(np.maximum(infection, 0)) * dW[0]
        ended = recovery * dt + np.sqrt(np.maximum(recovery, 0)) * dW[1]
        return x + np.array([-new, new - ended, new, 0 * dt])

    solvers = ["reference:euler", "compiled:euler", "compiled:milstein", ed.Stepper(wrong)]
    verdicts = ed.compare(eventful(), solvers=solvers, seed=1).table["verdict"]
    assert verdicts.tolist() == ["agrees"] * 3 + ["disagrees"]


def test_convergence_measures_an_order_through_jumps():
    model = ed.Model(
        lambda t, x, p: 1 - x.X,
        lambda t, x, p: 0.3 * x.X,
        initial={"X": 1},
        events=[ed.Event(add, rate=2)],
        t_end=2,
    )
    found = ed.convergence(
        model, solvers="compiled:milstein", dts=[0.1, 0.05, 0.025, 0.0125], seed=1
    )
    assert found.passed


def test_describe_states_the_events_and_counts_them_in_totals():
    text = eventful().describe()
    assert "events[0]: at t = 3.3 and every 10 after: S → 0.9*S" in text
    assert "events[1]: when I > 2000: shut → 1" in text
    assert "Conserved totals: none" in text
    assert "by its drift" not in text


def test_an_event_that_is_never_due_is_noted():
    run = ed.simulate(still(ed.Event(add, at=11)))
    assert note_of(run, event_not_due) == {"name": "events[0]", "t_start": 0, "t_end": 10}
    assert "events[0] is not due between t = 0 and 10." in run.diagnostics["notes"]


FLIP = [
    ed.Event(lambda t, x, p: {"X": 1}, when=lambda t, x, p: x.X < 0.5),
    ed.Event(lambda t, x, p: {"X": 0}, when=lambda t, x, p: x.X > 0.5),
]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (lambda: [ed.Event(lambda t, x, p: {"Z": 1}, at=1)], "Unknown state 'Z'"),
        (lambda: [ed.Event(lambda t, x, p: {}, at=1)], "no state by name"),
        (lambda: [ed.Event(lambda t, x, p: None, at=1)], "`return` missing"),
        (lambda: [ed.Event(add)], "one of at=, when= and rate="),
        (lambda: [ed.Event(add, at=1, rate=1)], "has at and rate"),
        (lambda: [ed.Event(add, every=1)], "goes with at="),
        (lambda: [ed.Event(add, at=1, every=0)], "without end"),
        (lambda: [ed.Event(add, at=1, every=1e-9)], "without end"),
        (lambda: [ed.Event(add, at=[1, np.nan])], "finite"),
        (lambda: [ed.Event(add, at="2020-03-01")], "no origin"),
        (lambda: [ed.Event(add, when=lambda t, x, p: x.X - 3)], "Return a comparison"),
        (lambda: [ed.Event(add, when=lambda t, x, p: t % 7 == 0)], "Use at= and every="),
        (lambda: [ed.Event(add, rate=[1, 2])], "must have their shape"),
        (lambda: [ed.Event(add, rate=-1)], "has the rate -1"),
        (lambda: [ed.Event(add, rate=1e9)], "without end"),
        (lambda: FLIP, "fires without end"),
        (lambda: [ed.Event(lambda t, x, p: {"X": x.X - 2}, at=4)], "t = 4, .* 'X' negative, -2"),
        (lambda: [ed.Event(add, at=1, every=np.timedelta64(1, "D"))], "finite number"),
        (lambda: [add], "list of ed.Event"),
    ],
)
def test_a_bad_event_is_refused(events, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.simulate(still(*events(), nonnegative=True), paths=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (ed.to_diffrax, "cannot carry the events"),
        (ed.to_torchsde, "cannot carry the events"),
        (ed.to_sdeint, "cannot carry the events"),
        (ed.simulate_jumps, "has events"),
        (lambda m: ed.simulate(m.deterministic(), solver="scipy:dop853"), "need fixed ones"),
        (lambda m: ed.simulate(m, increments=np.zeros((1, 10, 2))), "due at t = 3.3"),
        (lambda m: ed.convergence(m, exact=lambda t, x0, p, W: x0), "cannot follow"),
    ],
)
def test_what_cannot_take_events_refuses_them(call, message):
    with pytest.raises(ed.EpidriftError, match=message):
        call(eventful())


def test_peaks_and_averages_count_what_a_pulse_cuts_short():
    cull = ed.Event(lambda t, x, p: {"X": 0}, at=7, every=7)
    model = ed.Model(
        lambda t, x, p: 1,
        initial={"X": 0},
        events=[cull],
        outputs={"Y": lambda t, x, p: 2 * x.X},
        t_end=700,
    )
    summary = ed.summarize(model, solver="compiled:euler")
    assert (summary.peak_size("Y").mean, summary.time_average("X").mean) == pytest.approx((14, 3.5))
    run = ed.simulate(model, solver="compiled:euler", save_at=7)
    assert (run.peak_size("Y").mean, run.time_average("X").mean) == pytest.approx((14, 3.5))


def test_an_infection_that_is_seeded_later_has_not_died_out_at_the_start():
    with warns_of(extinct_from_the_start):
        ed.simulate(still(ed.Event(add, at=3))).extinction_probability("X")

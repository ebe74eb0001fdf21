"""Tables are data that is looked up, and mean what NumPy means."""

import numpy as np
import pandas as pd
import pytest
import sympy
from noted import note_of, notes_of, warns_of

import epidrift as ed
from epidrift.adapters import compiled
from epidrift.models.structure.reach import (
    end_value_held,
    read_before_first_row,
    read_past_last_row,
)

GENERATOR = np.random.default_rng(1)
DAYS, RATES = np.arange(40.0), GENERATOR.uniform(1, 2, 40)
WHOLE, SPLINES = np.arange(40) % 7, GENERATOR.uniform(0, 1, (40, 2))
FRAME = pd.DataFrame({"day": DAYS, "rate": RATES})
VALUES = {"days": DAYS, "rates": RATES, "wide": SPLINES, "k": 0.5, "b": [0.3, 2]}


def day(t):
    return np.floor(t).astype(int)


def spellings(t, x, p):
    return [
        np.interp(t, DAYS, RATES),
        RATES[day(t / 2) + np.arange(3)].mean(),
        np.interp(t, p.days, p.k * p.rates**2),
        np.interp(t, FRAME["day"], FRAME["rate"], left=0, right=5),
        np.interp(3 * t, xp=DAYS[:9], fp=list(RATES[:9]), period=10),
        np.interp(t, DAYS, SPLINES @ p.b),
        np.interp(t, [0, 10.5, 10.5, 40], [1, 2, 7, 3]),
        np.interp(t, [0, p.k, 9], [p.k, 2, p.b[0]]),
        np.interp(t + x.X, DAYS, p.wide[:, 1]),
        RATES[day(t)],
        WHOLE[day(t / 2)],
        p.rates[day(t + x.X)],
        p.wide[day(t)] @ p.b,
        p.wide.T[1, day(t)],
        (p.k * RATES)[np.searchsorted(p.days, t, side="right") - 1],
        RATES[np.digitize(t, DAYS + 0.25)],
        RATES[-1 - day(t)],
    ]


@pytest.fixture(scope="module")
def every_spelling():
    return ed.Model(
        lambda t, x, p: {"X": 0, "Y": spellings(t, x, p)},
        initial={"X": 1.5, "Y": np.zeros(17)},
        parameters=VALUES,
        t_end=30,
    )


@pytest.mark.parametrize(
    "solver",
    [f"{name}:euler" for name in ("reference", "compiled", "diffrax", "torchsde", "sdeint")],
)
def test_every_spelling_has_numpys_value_in_every_library(every_spelling, solver):
    run = ed.simulate(every_spelling, dt=0.25, solver=solver, error=None)
    p, x = pd.Series({k: np.asarray(v) for k, v in VALUES.items()}), pd.Series({"X": 1.5})
    wanted = [spellings(t + 1e-9, x, p) for t in run.t[:-1]]
    assert np.diff(run["Y"][0], axis=0) / 0.25 == pytest.approx(np.array(wanted), abs=1e-6)


def inflow(rate, t_end=10, **values):
    return ed.Model(lambda t, x, p: rate(t, p), initial={"X": 0}, parameters=values, t_end=t_end)


def test_nothing_grows_with_a_million_rows():
    sizes = []
    for rows in (1000, 10**6):
        times = np.linspace(0, 10, rows)
        model = inflow(
            lambda t, p, times=times: np.interp(t, times, p.k * times**2) + p.rates[day(t)],
            rates=np.arange(rows),
            k=3,
        )
        run = ed.simulate(model)
        assert run["X"][0, -1] == pytest.approx(1000 + 45, rel=1e-6)
        code = compiled.kernel(model.sde.equations, "euler").code.source
        sizes.append((sympy.count_ops(model.sde.equations.drift), code.count("\n")))
        assert len(model.describe()) < 1000
    assert sizes[0] == sizes[1]


def test_other_numbers_in_a_table_compile_nothing():
    first = inflow(lambda t, p: p.rates[day(t)], rates=RATES)
    ed.simulate(first, solver="compiled:euler", error=None)
    before = compiled.kernel.cache_info().misses
    run = ed.simulate(first.with_parameters(rates=2 * RATES), solver="compiled:euler", error=None)
    assert compiled.kernel.cache_info().misses == before
    assert run["X"][0, -1] == pytest.approx(2 * RATES[:10].sum())


def test_a_spike_in_a_long_table_is_not_stepped_over():
    times, rates = np.linspace(0, 100, 20_001), np.zeros(20_001)
    rates[6667] = 200
    run = ed.simulate(inflow(lambda t, p: np.interp(t, times, rates), t_end=100))
    assert run["X"][0, -1] == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("solver", ["auto", "reference:heun", "compiled:rk4_euler"])
def test_a_table_serves_to_its_very_end(solver):
    model = ed.Model(
        lambda t, x, p: RATES[day(t)],
        initial={"X": 0},
        outputs={"rate": lambda t, x, p: RATES[day(t)]},
        t_end=40,
    )
    run = ed.simulate(model, solver=solver)
    assert run["X"][0, -1] == pytest.approx(RATES.sum(), rel=1e-3)
    assert run["rate"][0, -1] == RATES[-1]
    assert not notes_of(run, read_past_last_row) + notes_of(run, end_value_held)


def test_a_held_end_value_is_noted():
    def run(rate, t_end):
        return ed.simulate(inflow(rate), t_end=t_end, dt=1, solver="reference:euler", error=None)

    held = note_of(run(lambda t, p: np.interp(t, DAYS, RATES), 50), end_value_held)
    assert held == {"late": True, "first": 0, "last": 39}
    held = note_of(run(lambda t, p: np.interp(t, DAYS + 1, RATES), 20), end_value_held)
    assert held == {"late": False, "first": 1, "last": 40}
    assert not run(lambda t, p: np.interp(t, DAYS, RATES), 39).diagnostics["notes"]
    assert not run(lambda t, p: np.interp(t, DAYS, RATES, right=0), 50).diagnostics["notes"]


def test_an_index_beyond_a_table_is_warned_of():
    with warns_of(read_past_last_row, rows=40, since=pytest.approx(40)):
        ed.simulate(inflow(lambda t, p: RATES[day(t)]), t_end=50, dt=1)
    with warns_of(read_before_first_row, rows=40):
        ed.simulate(inflow(lambda t, p: RATES[day(t - 5)]), t_end=20, dt=1)


def test_rows_of_a_table_can_differ_by_path():
    model = inflow(
        lambda t, p: p.rates[day(t)] + np.interp(t, p.at, [0, 0, 1]), rates=RATES, at=[0, 5, 10]
    )
    draws = pd.DataFrame({"rates[0]": [5, 6], "rates[3]": [0, 1], "at[1]": [2, 8]})
    wanted = RATES[[1, 2, *range(4, 10)]].sum() + np.array([5 + 4, 7 + 1])
    for solver in ("compiled:rk4_euler", "reference:heun"):
        run = ed.simulate(model, draws=draws, solver=solver, error=None)
        assert run["X"][:, -1] == pytest.approx(wanted, rel=2e-3)


def test_exports_read_tables_and_differentiate_by_their_rows():
    import jax
    import torch

    model = inflow(lambda t, p: np.interp(t, DAYS, p.rates) + RATES[day(t)], rates=RATES)
    value, weights = RATES[2:4] @ [1.75, 0.25], np.pad([0.75, 0.25], (2, 36))
    assert ed.to_sdeint(model).f(np.zeros(1), 2.25) == pytest.approx([value])
    problem = ed.to_diffrax(model)
    found, slopes = jax.value_and_grad(lambda a: problem.drift(2.25, problem.y0, a)[0])(
        problem.args
    )
    assert (found, *slopes["rates"]) == pytest.approx((value, *weights), rel=1e-6)
    module = ed.to_torchsde(model)
    (found := module.f(torch.tensor(2.25), module.y0).sum()).backward()
    assert (found.item(), *module.rates.grad.tolist()) == pytest.approx((value, *weights), rel=1e-6)


def test_exact_jumps_read_a_table_by_the_state():
    rates = np.append(np.full(20, 1e3), 0.0)
    births = [(None, "X", lambda t, x, p: np.interp(x.X, DAYS[:21], rates))]
    run = ed.simulate_jumps(ed.Model.from_transitions(births, initial={"X": 0}), paths=5, seed=1)
    assert (run["X"][:, -1] == 20).all()


def test_the_threshold_of_a_table_is_that_of_its_mean():
    months = np.arange(12.0)
    model = ed.Model(
        lambda t, x, p: (np.interp(t, months, RATES[:12], period=12) - p.gamma) * x.I,
        initial={"I": 1e-6},
        parameters={"gamma": 1},
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert found.r0 == pytest.approx(RATES[:12].mean(), abs=1e-5)
    assert found.growth_rate == pytest.approx(RATES[:12].mean() - 1, abs=1e-5)


@pytest.mark.parametrize(
    ("rate", "values", "message"),
    [
        (lambda t, p: np.interp(t, DAYS[::-1], RATES), {}, "must rise, and row 1 is 38 after 39"),
        (lambda t, p: np.interp(t, p.at, [1, 2, 3]), {"at": [0, 20, 15]}, "'at', must rise"),
        (lambda t, p: np.interp(t, [0, 1, 20], [1, np.nan, 2]), {}, "NaN in row 1"),
        (lambda t, p: np.interp(t, DAYS, RATES[1:]), {}, "as many values"),
        (lambda t, p: np.interp(t, pd.date_range("2020", periods=40), RATES), {}, "given dates"),
        (lambda t, p: RATES[:5][day(t)], {}, "must reach t_end"),
        (lambda t, p: FRAME["rate"].to_numpy()[day(t)], {}, "outside the function"),
        (lambda t, p: FRAME["rate"][day(t)], {}, "outside the function"),
        (lambda t, p: t >= pd.Timestamp("2020-03-01"), {}, "t is a number"),
    ],
)
def test_a_bad_table_is_refused(rate, values, message):
    with pytest.raises(ed.EpidriftError, match=message):
        inflow(rate, **values)


def test_the_covariates_of_dacca(repository):
    if not (file := repository.parent / "shared/data/pomp/dacca_covariates.csv").exists():
        pytest.skip("The public files are absent.")
    table = pd.read_csv(file).to_numpy()
    model = ed.Model(
        lambda t, x, p: [[np.interp(t, table[:, 0], column) for column in table.T[1:]]],
        initial={"X": np.zeros(table.shape[1] - 1)},
        t_start=table[0, 0],
        t_end=table[-1, 0],
    )
    areas, sizes = (np.trapezoid(each[:, 1:], table[:, 0], axis=0) for each in (table, abs(table)))
    assert (np.abs(ed.simulate(model).ode[-1] - areas) < 1e-6 * sizes).all()


def test_the_structure_of_a_model_is_found_through_its_tables():
    def weekly(t, p):
        return p.rates[(t % 7).astype(int)]

    model = ed.Model(
        lambda t, x, p: (weekly(t, p) - 1) * x.I,
        lambda t, x, p: {
            "births": {"I": np.sqrt(weekly(t, p) * x.I)},
            "deaths": {"I": np.sqrt(x.I)},
        },
        initial={"I": 5},
        parameters={"rates": np.arange(7)},
    )
    assert model.noise_class == "commutative"
    assert "rates[" in model.describe()
    assert ed.threshold(model, infected="I", seed=1).r0 == pytest.approx(3)


@pytest.mark.parametrize("t_start", [0, 2020])
def test_a_monthly_table_is_read_in_its_month_whatever_the_rounding(t_start):
    def now(t):
        return RATES[day((t - t_start) * 12)]

    model = ed.Model(
        lambda t, x, p: {"flow": 12 * now(t), "doses": 0},
        initial={"flow": 0, "doses": 0},
        events=[ed.Event(lambda t, x, p: {"doses": x.doses + now(t)}, at=t_start, every=1 / 12)],
        outputs={"rate": lambda t, x, p: now(t)},
        t_start=t_start,
        t_end=t_start + 2,
    )
    run = ed.simulate(model, dt=1 / 12, solver="compiled:euler", error=None)
    assert run["rate"][0].tolist() == RATES[:25].tolist()
    assert run["doses"][0] == pytest.approx(RATES[:25].cumsum())
    assert run["flow"][0, 1:] == pytest.approx(RATES[:24].cumsum())
    data = pd.DataFrame({"new": RATES[:24], "rate": RATES[1:25]}, t_start + np.arange(1, 25) / 12)
    observe = {
        "new": ed.observe.Normal("flow", sd=1, increase=True),
        "rate": ed.observe.Normal("rate", sd=1),
    }
    assert ed.log_likelihood(model, data, observe, dt=1 / 12) == pytest.approx(
        -24 * np.log(2 * np.pi)
    )


def test_a_long_array_can_still_be_filled_in_through_its_views():
    def drift(t, x, p):
        scaled, own = p.k * np.ones((5, 5)), p.contacts.copy()
        scaled[0][1] = x.X[0]
        own.T[2][:2] *= 3
        return (scaled + own + p.contacts) @ x.X

    model = ed.Model(
        drift, initial={"X": np.ones(5)}, parameters={"k": 2, "contacts": np.ones((5, 5))}
    )
    assert model.coefficients()[0].tolist() == [21, 22, 20, 20, 20]


@pytest.mark.parametrize("t_start", [0, 2019])
def test_a_table_serves_to_its_very_end_between_events(t_start):
    monthly = np.arange(1.0, 37)
    model = ed.Model(
        lambda t, x, p: [12 * monthly[day(12 * (t - t_start))], 0],
        initial={"X": 0, "n": 0},
        events=[ed.Event(lambda t, x, p: {"n": x.n + 1}, at=t_start + 1 / 12, every=1 / 12)],
        t_start=t_start,
        t_end=t_start + 3,
    )
    assert ed.simulate(model).values[0, -1] == pytest.approx([666, 36])


def test_a_table_serves_to_its_very_end_on_given_increments():
    monthly = np.arange(1.0, 13)
    model = ed.Model(
        lambda t, x, p: 12 * monthly[day(12 * t)], lambda t, x, p: 1, initial={"X": 0}, t_end=1
    )
    run = ed.simulate(model, increments=np.zeros((1, 120, 1)), solver="reference:heun", error=None)
    assert run.values[0, -1, 0] == pytest.approx(78, rel=0.005)


def test_times_that_are_searched_must_be_in_order_however_they_are_given():
    model = ed.Model(
        lambda t, x, p: p.rates[np.searchsorted(p.days, t, side="right") - 1],
        initial={"X": 0},
        parameters={"days": [0, 10, 20], "rates": [1, 2, 3]},
        t_end=30,
    )
    assert ed.simulate(model.with_parameters(days=[0, 11, 20]))["X"][0, -1] == pytest.approx(59)
    for call in [
        lambda: model.with_parameters(days=[0, 20, 11]),
        lambda: ed.sweep(model, {"days[2]": [25, 5]}),
        lambda: ed.simulate(model, draws=pd.DataFrame({"days[2]": [25, 5]})),
    ]:
        with pytest.raises(ed.EpidriftError, match="increas"):
            call()


def test_a_table_may_be_read_by_a_helper_in_a_dict():
    rates = np.array([2.0, 3.0])
    helpers = {"rate": lambda t: rates[np.floor(t).astype(int)]}
    model = ed.Model(lambda t, x, p: helpers["rate"](t), initial={"X": 0}, t_end=2)
    assert model.coefficients(1.5)[0].tolist() == [3]

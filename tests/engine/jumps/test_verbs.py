"""What both solvers of whole individuals do alike."""

import warnings

import numpy as np
import pandas as pd
import pytest
from noted import note_of, warns_of
from problems import assert_within
from scipy import stats

import epidrift as ed
from epidrift.experiments.ensembles.results.questions import one_left_counts_as_reached
from epidrift.experiments.ensembles.running import review
from epidrift.experiments.fitting.accuracy.settling import step_moves_answer
from epidrift.experiments.individuals import (
    changes_rounded_at_random,
    starts_rounded,
    step_may_pass_a_level,
)

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
both = pytest.mark.parametrize("solver", ["jumps:exact", "jumps:multinomial"])
SIR = ed.catalog["sir-demographic"]


def dying(rate=lambda t, x, p: p.mu * x.X, **options):
    options = {"initial": {"X": 40, "D": 0}, "parameters": {"mu": 0.5}, "t_end": 2} | options
    return ed.Model.from_transitions([("X", "D", rate)], **options)


DYING = dying()


def assert_binomial(mean, trials, chance, paths):
    assert_within(mean, trials * chance, np.sqrt(trials * chance * (1 - chance) / paths))


@both
def test_summarize_gives_the_paths_of_simulate(solver):
    options = {"solver": solver, "paths": 5000, "seed": 1, "dt": 0.01, "save_at": 0.5}
    kept, streamed = ed.simulate(DYING, **options), ed.summarize(DYING, **options)
    assert streamed.table["mean"].to_numpy() == pytest.approx(kept.summary()["mean"])
    assert_binomial(streamed.final_size("X").mean, 40, np.exp(-1), 5000)
    assert solver in repr(kept) and not kept.diagnostics["notes"]


@both
def test_sweep_scenarios_and_draws(solver):
    options, rates = {"solver": solver, "paths": 2000, "seed": 1}, np.array([0.1, 1.0])
    table = ed.sweep(DYING, {"mu": rates}, **options).table
    ends = table[(table["state"] == "X") & (table["question"] == "final size")]
    assert_binomial(ends["mean"], 40, np.exp(-2 * rates), 2000)

    runs = ed.scenarios({"a": DYING, "b": DYING.with_parameters(mu=1.0)}, **options)
    assert_binomial(runs.runs["b"]["X"][:, -1].mean(), 40, np.exp(-2), 2000)

    drawn = ed.simulate(DYING, draws=pd.DataFrame({"mu": np.tile(rates, 1000)}), **options)
    assert_binomial(drawn["X"][:, -1].reshape(-1, 2).mean(axis=0), 40, np.exp(-2 * rates), 1000)


@both
def test_the_filter_gives_the_likelihood_of_the_forward_algorithm(solver):
    data, n = pd.DataFrame({"seen": [22, 17, 6, 7]}, index=[1, 2, 3, 4]), np.arange(41)
    law, expected = 1.0 * (n == 40), 0.0
    for seen in data["seen"]:
        law = law @ stats.binom.pmf(n, n[:, None], np.exp(-0.5)) * stats.poisson.pmf(seen, n)
        law, expected = law / law.sum(), expected + np.log(law.sum())
    observe = {"seen": ed.observe.Poisson("X")}
    found = ed.log_likelihood(DYING, data, observe, solver=solver, dt=0.5, seed=1)
    assert_within(found, expected, found.se, 5.5)  # Its error is from eight filters.


def test_a_fit_and_its_forecast_count_individuals():
    model = DYING.with_initial(X=2000)
    data = pd.DataFrame({"seen": np.rint(2000 * np.exp(-0.3 * np.arange(1, 7)))}, np.arange(1, 7))
    observe, options = {"seen": ed.observe.Poisson("X")}, {"particles": 200, "starts": 2, "dt": 1}
    with warnings.catch_warnings(action="ignore"):
        fit = ed.fit(
            model,
            data,
            observe,
            estimate={"mu": (0.1, 1)},
            solver="jumps:multinomial",
            seed=1,
            **options,
        )
    assert fit.table.loc["mu", "low"] < 0.3 < fit.table.loc["mu", "high"] < 0.35
    assert fit.forecast(20, paths=200, seed=1).states.iloc[-2]["median"] % 0.5 == 0
    with pytest.raises(ed.EpidriftError, match="scipy:dop853 is refused"):
        ed.log_likelihood(model, data, observe, solver="scipy:dop853")


@both
def test_an_event_moves_whole_individuals_and_keeps_means_and_totals(solver):
    def campaign(t, x, p):
        return {"X": 0.7 * x.X, "D": x.D + 0.1 * x.X, "V": x.V + 0.2 * x.X}

    model = dying(
        initial={"X": 13, "D": 0, "V": 0}, parameters={"mu": 0}, events=[ed.Event(campaign, at=1)]
    )
    run = ed.simulate(model, solver=solver, paths=10_000, seed=1, dt=0.5, error=None)
    ends = run.values[:, -1]
    assert not (ends % 1).any() and (ends.sum(axis=1) == 13).all()
    assert_within(ends.mean(axis=0), [9.1, 1.3, 2.6], 0.5 / 100)
    assert len(note_of(run, changes_rounded_at_random)["events"]) == 1


@both
def test_a_rate_that_takes_from_an_empty_state_is_counted_and_warned_of(solver):
    with warns_of(review.jumps_blocked, shares={"X": 1}):
        run = ed.simulate(dying(lambda t, x, p: 100), solver=solver, paths=50, seed=1, error=None)
    assert (run.values[:, -1] == [0, 40]).all()
    assert (run.diagnostics["blocked_by_state"], run.diagnostics["crossed_zero"]) == ({"X": 1}, 0)


@both
def test_a_rate_may_be_undefined_once_no_one_is_left(solver):
    model = dying(lambda t, x, p: 50 * x.X * x.X / x.X + 0 * t)
    assert not ed.simulate(model, solver=solver, paths=50, seed=1, error=None)["X"][:, -1].any()


@both
def test_starts_are_rounded_with_a_note_or_else_refused(solver):
    run = ed.simulate(DYING.with_initial(X=40.3), solver=solver, paths=5, error=None)
    assert (run["X"][:, 0] == 40).all()
    assert note_of(run, starts_rounded)["starts"] == {"X": (40.3, 40)}
    assert "X from 40.3 to 40" in run.diagnostics["notes"][0]
    with pytest.raises(ed.EpidriftError, match="'D' starts at 0"):
        ed.simulate(DYING.with_initial(X=0.99, D=0.01), solver=solver)
    with pytest.raises(ed.EpidriftError, match=r"starts at 1\.5"):
        ed.sweep(DYING, {"X": [*range(1, 99), 1.5, 100]}, solver=solver)
    assert not ed.solvers(DYING.with_initial(X=0.5)).set_index("solver").applies[solver]


@both
def test_refusals(solver):
    for call, message in [
        (lambda: ed.simulate(ed.catalog["gbm"], solver=solver), "from_transitions"),
        (lambda: ed.simulate(SIR, solver=solver, increments=np.zeros((1, 9, 2))), "no Brownian"),
        (lambda: ed.convergence(SIR, solvers=solver), "Use compare_jumps"),
        (
            lambda: ed.simulate(dying(lambda t, x, p: 9 * (1 - t)), solver=solver, error=None),
            "the rate of X→D is -",
        ),
    ]:
        with pytest.raises(ed.EpidriftError, match=message):
            call()


@both
def test_a_stored_run_carries_on(solver, tmp_path):
    ed.simulate(DYING, solver=solver, paths=4000, seed=1, save_at=1).save(tmp_path / "run.nc")
    longer = ed.load(tmp_path / "run.nc").resume(t_end=4, model=DYING)
    first, second = longer["X"][:, 2], longer["X"][:, 4]
    assert longer.solver == solver
    # Whoever is left dies afresh, whatever the path did before.
    residual = (second - first * np.exp(-1)) / np.sqrt(first * np.exp(-1) * (1 - np.exp(-1)))
    assert_within([residual.mean(), np.corrcoef(first, residual)[0, 1]], 0, 4000**-0.5)


def test_compare_jumps_names_the_cheapest_that_holds():
    options = {"seed": 1, "error": None}
    with warns_of(review.far_below_zero):
        few = ed.compare_jumps(DYING.with_initial(X=3), dt=0.01, **options)
    assert list(few.methods["verdict"]) == ["holds", "holds", "does not hold"]
    assert few.cheapest == "jumps:exact" and "solver='jumps:exact'" in " ".join(repr(few).split())
    assert_within(few.table["multinomial_mean"][6], 3 * np.exp(-1), few.table["jump_mean_se"][6])

    many = ed.compare_jumps(DYING.with_initial(X=1e9), paths=2000, tolerance=0.15, **options)
    assert (many.cheapest, many.jumps.solver) == ("diffusion", "jumps:multinomial")
    drawn = many.plot().lines[0]
    assert "shorter" in drawn.get_label() and np.isin(drawn.get_xdata(), many.jumps["X"]).all()


def test_compare_jumps_prefers_multinomial_steps_for_one_case_among_many():
    model = ed.Model.from_transitions(
        [("S", "I", lambda t, x, p: 3e-7 * x.S * x.I), ("I", None, lambda t, x, p: x.I)],
        initial={"S": 10**7, "I": 1},
        t_end=8,
    )
    with warnings.catch_warnings(action="ignore"):
        found = ed.compare_jumps(model, seed=1, save_at=[1, 6], dt=0.01, error=None)
    assert (found.cheapest, found.verdict) == ("jumps:multinomial", "does not hold")


def test_a_shorter_multinomial_step_is_advised_and_does_hold():
    """Among millions the law is nearly normal, so the distance follows from the mean's bias."""
    model = ed.Model.from_transitions(
        [(None, "X", lambda t, x, p: x.X)], initial={"X": 2e7}, t_end=1
    )
    found = ed.compare_jumps(
        model, seed=1, save_at=[1], error=None, paths=6000, tolerance=0.08
    ).methods.loc["jumps:multinomial"]
    shift = 2e7 * (np.e - (1 + found["dt"]) ** (1 / found["dt"])) / np.sqrt(2e7 * np.e * (np.e - 1))
    assert found["verdict"] == "should hold" and 0.01 < 2 * stats.norm.cdf(shift / 2) - 1 < 0.08


def test_compare_jumps_looks_at_a_take_off_that_the_quarters_have_forgotten():
    model = ed.Model.from_transitions(
        [("S", "I", lambda t, x, p: x.S * (x.I + 0.1) / 60)], initial={"S": 60, "I": 0}, t_end=200
    )
    options = {"seed": 1, "paths": 4000, "error": None, "tolerance": 0.1}
    with warnings.catch_warnings(action="ignore"):
        assert ed.compare_jumps(model, save_at=50, **options).verdict != "does not hold"
        found = ed.compare_jumps(model, **options)
    assert found.verdict == "does not hold"
    assert found.table.loc[found.table["distance"].idxmax(), "t"] < 10


CAMPAIGNS = {
    "two doses": lambda x: {"X": 0.7 * x.X, "V": x.V + 0.2 * x.X, "W": x.W + 0.1 * x.X},
    "two doses, counted": lambda x: {
        "X": 0.7 * x.X, "V": x.V + 0.2 * x.X, "W": x.W + 0.1 * x.X, "doses": x.doses + 0.3 * x.X
    },
    "one dose, counted": lambda x: {
        "X": 0.7 * x.X, "V": x.V + 0.3 * x.X, "doses": x.doses + 0.3 * x.X
    },
    "from two states": lambda x: {
        "X": 0.7 * x.X, "D": 0.9 * x.D, "V": x.V + 0.3 * x.X + 0.1 * x.D,
        "doses": x.doses + 0.3 * x.X + 0.1 * x.D,
    },
}  # fmt: skip


@pytest.mark.parametrize("name", CAMPAIGNS)
def test_a_campaign_into_states_that_no_transition_touches_keeps_the_total(name):
    start = {"X": 23, "D": 7, "V": 0, "W": 0, "doses": 0}
    event = ed.Event(lambda t, x, p: CAMPAIGNS[name](x), at=0.5, every=0.5)
    run = ed.simulate(dying(initial=start, events=[event]), solver="jumps:exact", paths=200, seed=1)
    X, D, V, W, doses = run.values[:, -1].T
    assert (X + D + V + W == 30).all() and not (run.values % 1).any()
    assert name == "two doses" or (doses == V + W).all()


def test_a_population_that_is_a_state_follows_its_parts_through_a_cull():
    model = ed.Model.from_transitions(
        [ed.Transition({"S": 1, "N": 1}, lambda t, x, p: 3), ("S", "I", lambda t, x, p: x.S)],
        initial={"S": 20, "I": 3, "N": 23},
        events=[
            ed.Event(
                lambda t, x, p: {"S": 0.7 * x.S, "I": 0.4 * x.I, "N": x.N - 0.3 * x.S - 0.6 * x.I},
                at=1,
            )
        ],
        t_end=2,
    )
    run = ed.simulate(model, solver="jumps:exact", paths=200, seed=1)
    assert (run["S"] + run["I"] == run["N"]).all()


def test_the_filters_default_step_does_not_lengthen_a_short_stay():
    """Counts a week apart, of those who stay for half a day, are all but independent."""
    model = ed.Model.from_transitions(
        [(None, "X", lambda t, x, p: p.a), ("X", None, lambda t, x, p: x.X / 0.5)],
        initial={"X": 40},
        parameters={"a": 80},
    )
    data, n = pd.DataFrame({"seen": np.full(12, 30)}, 7 * np.arange(1, 13)), np.arange(200)
    expected = 12 * np.log(stats.poisson.pmf(n, 40) @ stats.poisson.pmf(30, n))
    observe, options = {"seen": ed.observe.Poisson("X")}, {"solver": "jumps:multinomial", "seed": 1}
    found = ed.log_likelihood(model, data, observe, particles=300, **options)
    # The slope in the mean is about −1/7 for each row, and the mean may be off by 1%.
    assert_within(found, expected, found.se + 12 * 0.4 / 7 / 4)
    with warns_of(step_moves_answer):
        ed.fit(
            model,
            data,
            observe,
            estimate={"a": (10, 200)},
            dt=1,
            particles=100,
            starts=1,
            **options,
        )


def test_a_condition_on_one_exact_value_is_warned_of_where_steps_can_pass_it():
    def stopping(condition):
        return dying(events=[ed.Event(lambda t, x, p: {"X": 0}, when=condition)])

    options = {"paths": 50, "seed": 1, "error": None}
    with warns_of(review.condition_needs_exact_value, state="D"):
        ed.simulate(stopping(lambda t, x, p: x.D == 9), solver="jumps:multinomial", **options)
    ed.simulate(stopping(lambda t, x, p: x.X == 0), solver="jumps:multinomial", **options)
    run = ed.simulate(stopping(lambda t, x, p: x.D == 9), solver="jumps:exact", **options)
    assert (run["D"][:, -1] == 9).all()


def test_a_capacity_that_steps_can_pass_is_noted_and_below_one_is_questioned():
    ward = dying(lambda t, x, p: np.where(x.D < 10, x.X, 0))
    run = ed.simulate(ward, solver="jumps:multinomial", paths=50, seed=1, error=None)
    assert list(note_of(run, step_may_pass_a_level)["states"]) == ["D"]
    with warns_of(one_left_counts_as_reached):
        run.extinction_probability("X", below=1)

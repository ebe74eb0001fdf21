import numpy as np
import pytest
from problems import assert_within

import epidrift as ed

GBM, DTS = ed.catalog["gbm"], [2.0**-k for k in range(3, 8)]


def test_sir_vital_has_the_published_slopes_and_errors():
    solvers, dts = (
        ["compiled:euler", "compiled:milstein", "reference:rk4"],
        [0.04 / 2**k for k in range(6)],
    )
    result = ed.convergence(ed.catalog["sir-vital"], solvers=solvers, dts=dts, paths=400, seed=1)
    rows = result.table.query("state == 'I'").groupby("solver")
    for name, slope, error, digit in zip(
        solvers, (0.55, 1.01, 1.00), (8.0e-4, 2.4e-4, 9e-5), (1e-5, 1e-5, 1e-5), strict=True
    ):
        table = rows.get_group(name).set_index("dt")
        # Two independent estimates of the same size, one of them rounded.
        spread = 2**0.5 * table["strong_error_se"]
        assert_within(table.loc[0.01, "strong_error"], error, spread[0.01] + digit / 8)
        fitted = np.polyfit(np.log(dts), np.log(table["strong_error"]), 1)[0]
        assert_within(
            fitted, slope, (spread / table["strong_error"]).mean() / np.log(dts).std() / 6**0.5
        )


@pytest.mark.parametrize("weak", ["mean", "second moment", lambda x: x.X**2])
def test_weak_errors_are_those_of_the_closed_form(weak):
    model = GBM.with_parameters(mu=1, sigma=0.2)
    table = ed.convergence(
        model, solvers="compiled:euler", dts=DTS, paths=4000, seed=2, weak=weak
    ).table
    table = table[table["state"] == ("f(x)" if callable(weak) else "X")]
    h = table["dt"]
    exact = (
        np.e - (1 + h) ** (1 / h)
        if weak == "mean"
        else np.exp(2.04) - ((1 + h) ** 2 + 0.04 * h) ** (1 / h)
    )
    assert_within(table["weak_error"], exact, table["weak_error_se"])


def test_the_fine_solution_stands_in_for_the_exact_one():
    unsolved = ed.Model(
        lambda t, x, p: 0.5 * x.X, lambda t, x, p: 0.8 * x.X, initial={"X": 1}, t_end=1
    )
    options = {"solvers": "compiled:milstein", "dts": DTS, "paths": 2000, "seed": 3}
    fine = ed.convergence(unsolved, **options).table
    exact = ed.convergence(
        unsolved, exact=lambda t, x0, p, W: np.exp(0.18 * t + 0.8 * W[0]), **options
    ).table
    assert_within(
        fine["strong_error"],
        exact["strong_error"],
        np.hypot(fine["strong_error_se"], exact["strong_error_se"]),
    )


def test_intervals_cover_the_order():
    options = {"solvers": "compiled:milstein", "dts": [2.0**-k for k in range(6, 10)], "paths": 64}
    fits = [ed.convergence(GBM, seed=seed, **options).orders.iloc[0] for seed in range(40)]
    covered = sum(fit["strong_low"] <= 1 <= fit["strong_high"] for fit in fits)
    assert covered >= 0.95 * 40 - 4 * (40 * 0.95 * 0.05) ** 0.5


def test_weak_noise_makes_euler_look_first_order_which_is_explained():
    result = ed.convergence(
        GBM.with_parameters(sigma=0.01), solvers="compiled:euler", dts=DTS, seed=4
    )
    assert result.passed
    assert result.orders["strong"].item() == pytest.approx(1, abs=0.15)
    assert "weak noise" in str(result)


def test_points_lost_in_noise_or_rounding_are_marked_and_not_fitted():
    martingale = ed.convergence(
        GBM.with_parameters(mu=0), solvers="compiled:euler", dts=DTS, seed=5
    )
    assert set(martingale.table["weak_lost_in"]) == {"Monte Carlo noise"}
    assert martingale.orders["weak"].isna().all()
    brownian = ed.Model(lambda t, x, p: 1, lambda t, x, p: 1, initial={"X": 0})
    flawless = ed.convergence(brownian, solvers="compiled:euler", paths=40, seed=5)
    assert set(flawless.table["strong_lost_in"]) == {"rounding"}
    assert flawless.passed
    assert flawless.plot().get_xlabel() == "step dt"


def test_error_that_grows_is_named():
    def prepare(problem):
        return ed.Stepper(lambda t, x, p, dt, dW: x + 1e-2).prepare(problem)

    drifting = ed.Solver("drifting", prepare, {"scalar": 0.5})
    result = ed.convergence(
        GBM.with_parameters(mu=0, sigma=0.01), solvers=drifting, dts=DTS, seed=6
    )
    assert result.orders["verdict"].item() == "grows"
    with pytest.raises(ed.EpidriftError, match="No solver was seen to converge"):
        result.recommend(0.1)


def test_the_recommendation_meets_the_error(tmp_path):
    result = ed.convergence(GBM, solvers="compiled:milstein", dts=DTS, seed=7, error=0.01)
    errors = result.table.set_index("dt")["strong_error"]
    measured, beyond = result.recommend(0.02, state="X"), result.recommend(1e-4, state="X")
    assert not measured.extrapolated
    assert errors[measured.dt] <= 0.02
    assert beyond.extrapolated
    check = ed.convergence(
        GBM,
        solvers=beyond.solver,
        dts=[1 / (8 * int(1 / beyond.dt / 8 + 1)) * k for k in (1, 2, 4)],
        seed=8,
    )
    finest = check.table.iloc[-1]
    assert finest["strong_error"] <= 1e-4 + 4 * finest["strong_error_se"]
    assert "Use compiled:milstein" in result.report(tmp_path / "report.html").read_text()


def test_steps_that_do_not_nest_are_shortened_and_too_few_are_refused():
    result = ed.convergence(GBM, solvers="compiled:euler", dts=[0.3, 0.15, 0.075], paths=8)
    assert list(result.table["dt"]) == [1 / 4, 1 / 8, 1 / 16]
    assert "shortened" in str(result)
    for options, message in [
        ({"dts": [0.1, 0.05]}, "needs three"),
        ({"dts": [1, 0.5, -1]}, "dts"),
        ({"weak": "man"}, "'mean'"),
    ]:
        with pytest.raises(ed.EpidriftError, match=message):
            ed.convergence(GBM, **options)

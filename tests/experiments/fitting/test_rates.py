from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from noted import note_of

import epidrift as ed
from epidrift.experiments.fitting.rates import (
    blanks_filled,
    dates_uneven,
    no_active_case,
    rate_negative,
    series_ended,
)

PERU = Path(__file__).parents[4] / "shared" / "data" / "peru_minsa_national.csv"
POPULATION = 1e6


def quadratic_cases(days):
    """Counts whose central differences are exact, however the dates are spaced."""
    t = np.asarray(days, float)
    counts = {"confirmed": 100 + 20 * t + 3 * t**2, "recovered": 2 * t + t**2, "deaths": t / 2}
    return pd.DataFrame(counts, pd.Timestamp("2020-03-01") + pd.to_timedelta(t, "D"))


def simulated_cases(days, noise):
    model = ed.catalog["sird-peru"].with_initial(S=POPULATION - 7000, I=1000, R=5000, D=1000)
    model = model.with_parameters(lam=1.5e-7, gamma=0.08, mu=0.01)
    model = model.with_parameters(sigma_S=0, sigma_I=0, sigma_R=0, sigma_D=noise)
    run = ed.simulate(model, t_end=days, dt=0.005, save_at=1, paths=1, seed=1)
    I, R, D = (run[state][0] for state in "IRD")
    dates = pd.date_range("2020-03-01", periods=len(I))
    return pd.DataFrame({"confirmed": I + R + D, "recovered": R, "deaths": D}, dates)


@pytest.mark.skipif(not PERU.exists(), reason="The public surveillance files are absent.")
@pytest.mark.filterwarnings("ignore::epidrift.DataWarning")
def test_peru_matches_a_separate_calculation():
    rates = ed.estimate_rates(
        ed.read_cases(PERU), population=32_625_948, start="2020-03-17", end="2020-09-30"
    )
    assert rates.transmission == pytest.approx(2.5254e-9, abs=5e-14)
    assert rates.recovery == pytest.approx(0.044071, abs=5e-7)
    assert rates.mortality == pytest.approx(0.0028026, abs=5e-8)
    assert "deaths is blank, and taken as 0, on 12 dates" in str(rates)
    assert "do not reproduce" in str(rates)


def test_differences_are_exact_for_quadratics_on_uneven_dates():
    cases = quadratic_cases([0, 1, 4, 5, 9, 10])
    rates = ed.estimate_rates(
        cases[::-1], population=POPULATION, start="2020-03-02", end="2020-03-10"
    )
    t, inner = np.array([1, 4, 5, 9]), cases.iloc[1:-1]
    active = inner.confirmed - inner.recovered - inner.deaths
    transmission = (20 + 6 * t) / (POPULATION - inner.confirmed) / active
    np.testing.assert_allclose(rates.table["transmission"], transmission)
    np.testing.assert_allclose(rates.table["recovery"], (2 + 2 * t) / active)
    assert rates.mortality == pytest.approx(np.average(0.5 / active, weights=[2, 2, 2.5, 2.5]))
    assert rates._notes == (dates_uneven(),)


def test_constant_rates_come_back_and_their_model_repeats_the_counts():
    cases = simulated_cases(60, noise=0)
    rates = ed.estimate_rates(cases, population=POPULATION, start="2020-03-02", end="2020-04-29")
    # A central difference overstates a growth of r = 0.06 a day by r²/6 = 0.0006.
    found = [rates.transmission, rates.recovery, rates.mortality]
    np.testing.assert_allclose(found, [1.5e-7, 0.08, 0.01], rtol=1e-3)
    model = rates.model()
    assert model.t_end == 58
    assert model.initial["D"] == cases["deaths"].iloc[1]
    assert model.parameters["sigma_I"] == rates.noise["I"] < 1e-3
    assert "The mean rates reproduce" in str(rates)


def test_noise_level_is_that_of_the_simulation():
    rates = ed.estimate_rates(simulated_cases(150, noise=0.002), population=POPULATION)
    # The relative standard error of a median absolute normal variate is 1.166 / √n.
    assert rates.noise["D"] == pytest.approx(0.002, rel=4 * 1.166 / np.sqrt(150))


def test_each_kind_of_blank_is_filled_and_named():
    cases = quadratic_cases(range(8))
    cases.iloc[[0, 3, 7], 2] = np.nan
    rates = ed.estimate_rates(cases, population=POPULATION)
    assert list(rates.table["D"]) == [0, 0.5, 1, 1.5, 2, 2.5, 3]
    assert rates._notes == (
        blanks_filled("deaths", "taken as 0", [cases.index[0]]),
        blanks_filled("deaths", "interpolated linearly", [cases.index[3]]),
        series_ended([cases.index[7]]),
    )
    assert rates.notes[1] == "deaths is blank, and interpolated linearly, on 1 date: 2020-03-04."


def test_dates_without_active_cases_are_left_out():
    cases = quadratic_cases(range(6))
    cases.iloc[0] = 0
    rates = ed.estimate_rates(cases, population=POPULATION)
    assert rates.recovery == pytest.approx(rates.table["recovery"][1:].mean())
    assert note_of(rates, no_active_case) == {"dates": [cases.index[0]]}
    assert rates.model().t_end == 4


def test_a_falling_count_is_reported_and_makes_no_model(tmp_path):
    cases = quadratic_cases(range(12))
    cases.iloc[-1, 1] = 0
    rates = ed.estimate_rates(cases, population=POPULATION, start="2020-03-10")
    assert note_of(rates, rate_negative)["rate"] == "recovery"
    assert "make no model" in rates.report(tmp_path / "rates.html").read_text("utf-8")
    with pytest.raises(ed.EpidriftError, match="mean recovery rate is -"):
        rates.model()


def test_report_has_both_figures(tmp_path):
    rates = ed.estimate_rates(quadratic_cases(range(12)), population=POPULATION)
    page = rates.report(tmp_path / "rates.html").read_text("utf-8")
    assert page.count("<img") == 2
    assert "ed.estimate_rates(cases, population=" in page


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda c: c.to_numpy(), {}, "must be a DataFrame"),
        (lambda c: c[:0], {}, "is empty"),
        (lambda c: c[:2], {}, "need 3 or more"),
        (lambda c: c.rename(columns={"deaths": "death"}), {}, "Did you mean 'death'"),
        (lambda c: pd.concat([c, c.deaths], axis=1), {}, "several columns named 'deaths'"),
        (lambda c: c.assign(deaths="few"), {}, "holds 'few' at 2020-03-01"),
        (lambda c: c.assign(deaths=np.inf), {}, "holds inf"),
        (lambda c: c.assign(deaths=-1), {}, "is negative on 6 dates"),
        (lambda c: c.assign(deaths=np.nan), {}, "all blank"),
        (lambda c: c.assign(recovered=c.confirmed), {}, "Give cumulative counts"),
        (lambda c: c.reset_index(drop=True), {}, "indexed by date"),
        (lambda c: c.set_axis(list("abcdef")), {}, "must hold dates or times, not 'a'"),
        (lambda c: c.set_axis([pd.NaT, *c.index[1:]]), {}, "holds NaT"),
        (lambda c: pd.concat([c, c]), {}, "several rows for 2020-03-01"),
        (lambda c: c, {"population": 200}, "population=200 must exceed"),
        (lambda c: c, {"population": -1}, "greater than zero"),
        (lambda c: c, {"start": "01/03/2020"}, "start must be a date"),
        (lambda c: c, {"start": "2020-03-05", "end": "2020-03-02"}, "fewer than two dates"),
    ],
)
def test_bad_input_is_explained(change, options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.estimate_rates(change(quadratic_cases(range(6))), **{"population": POPULATION} | options)

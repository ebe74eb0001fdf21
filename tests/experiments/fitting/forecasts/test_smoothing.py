"""Hidden states, against Kalman's filter and smoother."""

import numpy as np
import pytest
from experiments.fitting.known_answers import LEVEL, SERIES, SLOW, assert_bands, exact, ou_data
from noted import warns_of

import epidrift as ed
from epidrift.experiments.fitting.forecasts.smoothing import lineages_merged
from epidrift.observe import Normal

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")


def test_a_fits_states_carry_the_uncertainty_of_its_estimate():
    options = {"particles": 500, "starts": 1, "dt": 1, "seed": 1}
    fit = ed.fit(SLOW, SERIES, LEVEL, estimate={"mu": (-9, 9)}, **options)
    assert_bands(fit.states()["X"], *(each[1:] for each in exact(mu_sd=1e3)))


def test_with_nothing_estimated_states_and_outputs_are_kalmans(tmp_path):
    model = ed.Model(
        lambda t, x, p: {"X": -0.2 * x.X},
        lambda t, x, p: {"W": {"X": 0.5}},
        initial={"X": 1},
        outputs={"<b>$twice": lambda t, x, p: 2 * x.X},
    )
    fit = ed.fit(model, SERIES, LEVEL, estimate={}, dt=1, seed=1)
    found, (means, sds) = fit.states(), exact(mu_sd=0)
    assert_bands(found["<b>$twice"], 2 * means[1:], 2 * sds[1:])
    so_far = np.array([[each[row] for each in exact(0, row)] for row in range(1, 11)])
    assert_bands(found.filtered.query("state == 'X'"), *so_far.T)
    assert "Nothing is estimated" in str(fit)
    assert "<b>" not in found.report(tmp_path / "states.html").read_text("utf-8")
    with pytest.raises(ed.EpidriftError, match="Unknown state or output 'Rt'"):
        found["Rt"]


def test_lines_of_ancestors_that_have_merged_are_named():
    data = ou_data(range(1, 121), dt=1, sd=0.5, seed=1, theta=0.2)
    fit = ed.fit(SLOW, data, {"y": Normal("X", sd=0.7)}, estimate={}, particles=100, dt=1, seed=1)
    with warns_of(lineages_merged):
        fit.states(filters=10)

"""Check values come from separate NumPy and SciPy calculations."""

import pytest
from pytest import approx

import epidrift as ed
from epidrift.studies import run_study


@pytest.fixture(scope="module")
def study():
    return run_study("sir-saturated", effort=0.2)


def test_the_printed_equilibrium_is_not_one(study, verdicts):
    points = study.tables["equilibrium"].set_index("point")
    for name in ("the source's formula", "found"):
        assert points.loc[name].tolist() == approx([0.717864, 1.425421, 0.828733, 0], abs=1e-6)
    assert verdicts(study, "at the endemic equilibrium") == ["not reproduced"] * 3
    assert verdicts(study, "formula|stable") == ["reproduced"] * 2


def test_the_printed_schemes_are_not_milsteins(study, agrees, verdicts):
    printed, milstein = study.tables["orders"].to_dict("records")
    agrees(printed, "order", 0.5)
    agrees(milstein, "order", 1)
    assert verdicts(study, "is Milstein's") == ["not reproduced"] * 2


def test_large_noise_ends_the_infection(study, agrees, verdicts):
    agrees(study.tables["linear_noise"].iloc[1], "slope_of_log_I", -2.036)
    assert verdicts(study, "stays endemic") == ["reproduced", "not reproduced"]


def test_exponential_noise(study, agrees):
    """The check values are for 2,000 paths, with the coefficients evaluated at the raw state."""
    for row in study.tables["exponential_noise"].to_dict("records"):
        agrees(row, "go_below_zero", 0.78, (0.78 * 0.22 / 2000) ** 0.5)
        agrees(row, "overflow_at_x", 0.12, (0.12 * 0.88 / 2000) ** 0.5)
        assert row["overflow_at_max(x, 0)"] < row["overflow_at_x"] < row["run_away"]


def test_the_report_is_drawn(study, tmp_path):
    assert study.write(tmp_path)[0].read_text().count("<img") == 9


def test_the_stationary_law_is_that_of_a_long_simulation(study):
    table = study.tables["stationary"].set_index("state")
    options = {"t_end": 100, "save_at": [100], "paths": 4000, "seed": 1}
    final = ed.simulate(ed.catalog["sir-saturated"], dt=0.01, error=None, **options)["I"][:, -1]
    assert table.loc["I", "mean"] == approx(final.mean(), abs=4 * final.std() / 4000**0.5)

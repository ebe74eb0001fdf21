"""Check values come from separate NumPy and SciPy calculations."""

import pytest
from pytest import approx

from epidrift.studies import run_study
from epidrift.studies.sir_vital import SIR, theorem


@pytest.fixture(scope="module")
def study():
    return run_study("sir-vital", effort=0.1)


def test_thresholds(study, verdicts):
    table = study.tables["thresholds"]
    assert table["R0"].tolist() == approx([1, 1.05, 1.5, 1.5])
    assert table["corrected_R0"].tolist() == approx([0.9375, 0.9875, 1.4375, 0.5])
    assert table["theorem"].str.split(",").str[0].tolist() == table["verdict"].tolist()
    assert "large noise" in table["theorem"][3]
    assert theorem(dict(SIR.parameters, beta=5, sigma=2.4)) == "none"
    assert set(verdicts(study, "dies out")) == {"reproduced"}


def test_the_long_run_means_show_the_misprint(study, agrees, verdicts):
    I, S, _ = study.tables["long_run"].to_dict("records")
    agrees(I, "mean", 0.1569, 0.0002)
    agrees(S, "mean", 0.686, 0.0004)
    assert (I["low"], I["high"]) == approx((0.1458, 0.1591), abs=5e-5)
    assert verdicts(study, "long-run") == ["reproduced", "not reproduced", "reproduced"]


def test_discrepancies(study, agrees):
    expected = [0.0468, 0.0318, 0.0492, 0.0331, 0.0610, 0.0412]
    for row, value in zip(study.tables["discrepancy"].to_dict("records"), expected, strict=True):
        agrees(row, "discrepancy", value, 0.0002)
    for row in study.tables["against_steps"].query("state == 'S'").to_dict("records"):
        agrees(row, "discrepancy", 0.0468, 0.0002)


def test_the_printed_table_comes_from_two_noises(study, agrees, verdicts):
    one, two = study.tables["noises"].to_dict("records")
    for row, S, I in [(one, 0.049, 0.034), (two, 0.042, 0.038)]:
        agrees(row, "S", S, 0.0003)
        agrees(row, "I", I, 0.0003)
    assert one["leave_the_set"] == 0
    agrees(two, "leave_the_set", 0.74, 0.003)
    assert verdicts(study, "discrepancy of S") == ["not reproduced", "reproduced"]


def test_the_strong_error_falls(study, agrees, verdicts):
    for row, order in zip(study.tables["orders"].to_dict("records"), [0.55, 1.01, 1], strict=True):
        agrees(row, "order", order, 0.003)
    errors = study.tables["strong_errors"].query("steps == 1000").to_dict("records")
    for row, (error, rounding) in zip(
        errors, [(8e-4, 3e-6), (2.4e-4, 3e-6), (9e-5, 3e-6)], strict=True
    ):
        agrees(row, "strong_error", error, rounding)
    assert verdicts(study, "ill-conditioned") == ["not reproduced"] * 2


def test_the_report_is_drawn(study, tmp_path):
    assert study.write(tmp_path)[0].read_text().count("<img") == 21


def test_only_the_sources_own_figures_are_printed_and_variants_stand_apart(study):
    table = study.table
    assert table["printed"].dropna().tolist() == [0.9375, 0.9875, 1.4375]
    assert table["variant"].tolist() == table["claim"].str.contains("two noises|with σ²").tolist()
    own, added = str(study).split("Variants that we add")
    assert "Of the source's 13 claims" in own
    assert "two noises" in added
    assert "two noises" not in own


def test_the_stationary_means_keep_the_balance_of_births_and_deaths(study):
    """The noise cancels in S + I, so Λ = μ E[S] + (μ + γ + ε) E[I]."""
    table, p = study.tables["stationary"].set_index("state"), SIR.parameters
    losses = [p["mu"], p["mu"] + p["gamma"] + p["epsilon"]]
    assert table["mean"] @ losses == approx(p["Lambda"], abs=table["mean_error"] @ losses)
    assert table.loc["S", "mean"] == approx(0.6870, abs=table.loc["S", "mean_error"])

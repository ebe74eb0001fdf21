"""Check values come from separate NumPy calculations."""

import pytest
from pytest import approx

from epidrift.studies import run_study, sir_stratonovich
from epidrift.studies.study import Study


@pytest.fixture(scope="module")
def study():
    return run_study("sir-stratonovich", effort=0.5)


def test_every_claim_is_reproduced(study):
    assert set(study.table["verdict"]) == {"reproduced"}


def test_the_other_reading_fails_equation_1_5(monkeypatch, verdicts):
    monkeypatch.setattr(sir_stratonovich, "SIR", sir_stratonovich.READINGS["Itô"])
    study = Study("sir-stratonovich", "", seed=0, effort=0.01)
    sir_stratonovich.identities(study)
    assert verdicts(study, "equation 1.5") == ["not reproduced"]


def test_growth_rates_and_long_run_means(study, agrees):
    table = study.tables["long_run"]
    assert table["growth_rate"].tolist() == approx(
        [-0.1, -0.12, 0.7, 0.68, 0.5, 0.21875, 0.2, -0.08125]
    )
    means = [0, 0, 0.2137, 0.2129, 0.1695, 0.126, 0.087, 0]
    for row, mean, rounding in zip(
        table.to_dict("records"), means, [3e-5] * 5 + [3e-4] * 3, strict=True
    ):
        agrees(row, "mean_of_I", mean, rounding)
    bounds = study.table.loc[study.table["claim"].str.contains("equation 1.7"), ["low", "high"]]
    expected = [0.2130, 0.2143, 0.1623, 0.1786, 0.0840, 0.0952]
    assert bounds.to_numpy().ravel() == approx(expected, abs=5e-5)


def test_polygonal_noise_approaches_stratonovich_only(study):
    gaps = study.tables["wong_zakai"].pivot(index="pieces", columns="reading", values="gap")
    # Each row has four times the pieces, so even order 1/2 would halve the gap.
    assert (gaps["Stratonovich"].pct_change().dropna() < -0.5).all()
    assert gaps["Itô"].min() > gaps["Itô"].max() / 2


def test_only_ito_noise_moves_the_threshold(study):
    table = study.tables["extinction_map"].query("beta == 0.9 and verdict == 'extinction'")
    assert set(table["reading"]) == {"Itô"}
    assert table["sigma"].min() == 0.7


def test_the_report_is_drawn(study, tmp_path):
    assert study.write(tmp_path)[0].read_text().count("<img") == 11

"""Check values come from separate NumPy and SciPy calculations."""

import pandas as pd
import pytest
from pytest import approx

from epidrift.cli import main
from epidrift.studies import run_study, sird_peru


@pytest.fixture(scope="module")
def study():
    return run_study("sird-peru", effort=0.1)


def test_the_ode(study):
    r0, peak, day, *final = study.tables["ode"]["value"]
    assert (r0, day) == approx((2.8998, 146.1), abs=5e-5)
    assert [peak, *final] == approx([9_396_451, 2_180_406, 4534, 29_172_194, 1_268_813], abs=1)


def test_on_one_noise_the_methods_agree(study, verdicts):
    gaps = study.table[study.table["claim"].str.contains("differ visibly")]
    assert (gaps["computed"] < 0.05).all()
    # This run has ten times the source's step.
    assert verdicts(study, "differ visibly|follows the ODE") == ["inconclusive"] * 4


def test_the_faults_of_the_listings(study, agrees):
    programs = study.tables["programs"].set_index("program")
    agrees(programs.loc["RK4"], "noise_in_S", 0.05)
    agrees(programs.loc["RK4"], "correlation_of_S_and_R", 0)
    agrees(programs.loc["RK4 listing"], "noise_in_S", 0.05 * 0.1**0.5)
    listings = programs.loc[["Milstein listing", "RK4 listing"]]
    assert (listings["correlation_of_S_and_R"] > 0.99).all()
    # Without its dt, I changes 1/dt times too fast, and so peaks that much higher.
    agrees(programs.loc["Milstein listing"], "peak_of_I", 9_396_451 / 0.1)


def test_the_tableau_has_order_one_and_the_stratonovich_limit(study, agrees, verdicts):
    ito, stratonovich = study.tables["tableau"]["relative_gap"]
    assert stratonovich < 0.01 < ito
    agrees(study.table.set_index("claim").loc["The strong order of RK4"], "computed", 1)
    assert verdicts(study, "tableau|strong order") == ["not reproduced"] * 2


def test_the_total_is_conserved_in_the_mean_only(study, agrees):
    row = study.tables["noise_levels"].set_index("sigma").loc[0.05]
    agrees(row, "mean_total", 1)
    agrees(row, "total_q05", 0.16, 0.003)
    agrees(row, "total_q95", 2.8, 0.03)
    agrees(row, "mean_of_R", 2.7e7, 3e5)
    agrees(row, "median_of_R", 1.8e7, 3e5)


def test_table_2(study, verdicts):
    table = study.tables["table_2"]
    assert (table["day_by_date"] - table["day"]).tolist() == [0] * 11 + [1] * 5
    deaths = study.table[study.table["claim"].str.contains("deaths by")]
    assert deaths["computed"].item() == approx(1.12e6, abs=5e3)
    assert verdicts(study, "Table 3") == ["inconclusive"] * 3
    assert verdicts(study, "deaths by|day numbers") == ["not reproduced"] * 2


def test_the_report_is_drawn(study, tmp_path):
    assert study.write(tmp_path)[0].read_text().count("<img") == 35


def test_the_daily_series_does_not_give_table_3(repository, tmp_path, monkeypatch):
    data = repository.parent / "shared" / "data" / "peru_minsa_national.csv"
    if not data.exists():
        pytest.skip("The public surveillance files are not beside this checkout.")
    for part in ("three_methods", "what_rk4_converges_to", "noise_levels"):  # They use no data.
        monkeypatch.setattr(sird_peru, part, lambda *_: None)
    assert main(["study", "sird-peru", "--data", str(data), "--out", str(tmp_path)]) == 0
    claims = pd.read_csv(tmp_path / "sird-peru-claims.csv")[:3]
    assert claims["computed"].tolist() == approx([2.5254e-9, 0.044071, 0.0028026], rel=2e-5)
    assert claims["verdict"].tolist() == ["not reproduced"] * 3

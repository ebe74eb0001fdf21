"""The two standard models of pomp, as the examples state them, on the real tables."""

import math

import pandas as pd
import pytest

import epidrift as ed
from examples import weekly_cycle
from examples.dacca_cholera import dacca
from examples.london_measles import measles


@pytest.mark.filterwarnings("ignore:.*(nearly collapsed|blurs the maximum)")
@pytest.mark.parametrize(
    ("declare", "particles", "expected", "within"),
    [
        (dacca, 3000, -3748.3, 1.5),
        (measles, 1500, -3802, 2),
        (lambda folder: measles(folder, "halesworth"), 1500, -318.4, 1.5),
    ],
    ids=["Dacca", "London", "Halesworth"],
)
def test_the_log_likelihood_is_met(repository, declare, particles, expected, within):
    if not (folder := repository.parent / "shared/data/pomp").exists():
        pytest.skip("The public surveillance files are not beside this checkout.")
    found = ed.log_likelihood(**declare(folder), particles=particles, seed=1)
    assert found == pytest.approx(expected, abs=math.hypot(within, 3 * found.se))
    assert found.se < 2.5


@pytest.mark.filterwarnings("ignore::UserWarning")  # The file has corrections, and cases took off.
def test_the_weekly_cycle_writes_three_tables_for_a_hub(repository, tmp_path, monkeypatch):
    if not (file := repository.parent / "shared/data/italy_dpc_national.csv").exists():
        pytest.skip("The public surveillance files are not beside this checkout.")
    monkeypatch.chdir(tmp_path)
    weekly_cycle.main(file)
    tables = [pd.read_csv(path) for path in sorted(tmp_path.glob("2020-10-*.csv"))]
    assert [len(table) for table in tables] == [2 * 4 * 23] * 3
    # The file has 174,921 cases for the week to 31 October.
    cases = tables[-1].query("horizon == 0 and target == 'wk inc covid case'")["value"]
    assert cases.min() < 174_921 < cases.max()

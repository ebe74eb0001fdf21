"""How claims are judged, and the command."""

import json
import math
import subprocess
import sys

import pandas as pd
import pytest

import epidrift as ed
from epidrift.cli import main
from epidrift.studies import run_study
from epidrift.studies.study import Estimate, Study


@pytest.mark.parametrize(
    ("computed", "stated", "verdict"),
    [
        (1.04, {"printed": 1, "within": 0.05}, "reproduced"),
        (1.06, {"printed": 1, "within": 0.05}, "not reproduced"),
        (Estimate(1, 0.01), {"printed": 1, "within": 0.05}, "reproduced"),
        (Estimate(1, 0.02), {"printed": 1, "within": 0.05}, "inconclusive"),
        (Estimate(-0.2, 0.1), {"low": 0}, "inconclusive"),
        (Estimate(-0.4, 0.1), {"low": 0}, "not reproduced"),
        (Estimate.share(0, 20), {"high": 0.01}, "inconclusive"),
        (Estimate(0, math.nan), {"high": 1}, "inconclusive"),
        (math.nan, {"high": 1}, "inconclusive"),
        (5, {"high": 1, "decisive": False}, "inconclusive"),
    ],
)
def test_verdicts_follow_from_the_figures(computed, stated, verdict):
    study = Study("sir-vital", "a source", seed=0, effort=1)
    study.claim("a claim", computed, **stated)
    assert study.table["verdict"].tolist() == [verdict]


def test_a_table_continues_its_section(tmp_path):
    study = Study("sir-vital", "a source", seed=0, effort=1)
    study.claim("<script>", 1, printed=1)
    study.section(
        "Numbers", long=[{"n": n} | Estimate(float(n), 0.25).columns("x") for n in range(50)]
    )
    report, _, table = study.write(tmp_path)
    page = report.read_text()
    assert "3.00 ± 0.25" in page
    assert "of whose 50 rows" in page
    assert "<h2></h2>" not in page
    assert "<script>" not in page
    assert len(pd.read_csv(table)) == 50


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sir-vitals", {}, "Did you mean 'sir-vital'"),
        ("sir-vital", {"effort": 0}, "effort must be"),
        ("sir-vital", {"seed": -1}, "seed must be"),
        ("sir-vital", {"cases": pd.DataFrame()}, "cases is for sird-peru"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        run_study(name, **options)


def test_the_command_writes_a_report_and_tables(tmp_path, capsys):
    folder = tmp_path / "new" / "folder"
    assert (
        main(["study", "sir-demographic", "--effort", "0.01", "--out", str(folder), "--json"]) == 0
    )
    claims = pd.read_csv(folder / "sir-demographic-claims.csv")
    printed = json.loads(capsys.readouterr().out)["claims"]
    assert claims["verdict"].tolist() == [claim["verdict"] for claim in printed]
    assert (folder / "sir-demographic.html").read_text().count("<img") == 5


def test_the_command_refuses_before_it_works(tmp_path, capsys):
    (file := tmp_path / "file").write_text("kept")
    for words, message in [
        (["sir"], "Unknown study"),
        (["sir-vital", "--data", str(file)], "--data is for sird-peru"),
        (["sird-peru", "--data", str(tmp_path / "absent.csv")], "absent.csv"),
        (["all", "--out", str(file)], "Cannot make the folder"),
    ]:
        assert main(["study", *words]) == 2
        assert message in capsys.readouterr().err
    assert file.read_text() == "kept"


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from epidrift.cli import build_parser\n"
        "for name in ('threshold', 'sweep', 'study'): build_parser(name).format_help()\n"
        "print(sorted({'numpy', 'pandas', 'sympy'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

"""Check values come from separate NumPy calculations."""

import pytest
from pytest import approx

from epidrift.studies import run_study


@pytest.fixture(scope="module")
def study():
    return run_study("sir-demographic", effort=0.25)


@pytest.mark.parametrize(
    ("process", "paths", "moments"),
    [
        ("exact jumps", 100_000, [(447.1, 111.2), (141.6, 25.1), (411.4, 102.3)]),
        ("noise with c", 40_000, [(448.8, 113.0), (141.5, 25.5), (409.8, 103.6)]),
        ("noise as printed", 40_000, [(425.6, 64.4), (146.9, 17.0), (427.5, 62.1)]),
    ],
)
def test_moments(study, agrees, process, paths, moments):
    rows = study.tables["moments"].query("process == @process").to_dict("records")
    for row, (mean, sd) in zip(rows, moments, strict=True):
        agrees(row, "mean", mean, sd / paths**0.5)
        agrees(row, "sd", sd, sd / paths**0.5)


def test_minor_outbreaks(study, agrees):
    rows = study.tables["minor_outbreaks"].to_dict("records")
    for row, chance in zip(rows, [0.504, 0.514, 0.253, 0.269, 0.128, 0.135], strict=True):
        agrees(row, "simulated", chance, 0.004)


def test_the_path_is_given_every_tenth_of_a_day(study):
    path = study.tables["path"]
    assert path["t"].tolist() == approx([step / 10 for step in range(401)])
    assert path.loc[0, ["S", "I", "R"]].tolist() == [990, 10, 0]


def test_the_printed_noise_and_solver_are_not_reproduced(study):
    assert study.table["verdict"].tolist() == ["not reproduced", "reproduced", "not reproduced"]
    assert "additive noise only" in study.tables["solvers"]["reason"][0]

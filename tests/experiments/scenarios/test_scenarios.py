"""Scenarios share their steps and their noise."""

import json
import math

import numpy as np
import pytest

import epidrift as ed
from epidrift.cli import main

GBM = ed.catalog["gbm"]


def test_differences_are_paired_and_have_their_error(tmp_path):
    found = ed.scenarios({"none": GBM, "<b>": GBM.with_parameters(mu=0.4)}, paths=4000, seed=1)
    row = found.table.set_index("question").loc["final size"]
    factor, spread = math.exp(-0.1) - 1, math.sqrt(math.e * (math.exp(0.64) - 1))
    assert abs(row["mean"] - factor * math.exp(0.5)) < 4 * row["mean_se"]
    assert row["mean"] == pytest.approx(factor * row["baseline"], rel=1e-3)
    assert row["mean_se"] == pytest.approx(-factor * spread / math.sqrt(4000), rel=0.2)
    assert [text.get_text() for text in found.plot().get_legend().get_texts()][:2] == [
        "none",
        "<b>",
    ]
    assert "<b>" not in found.report(tmp_path / "report.html").read_text()


def sir(*first, events=()):
    transitions = [
        ("S", "I", lambda t, x, p: x.S * x.I / 2e4),
        ("I", None, lambda t, x, p: x.I / 4),
    ]
    return ed.Model.from_transitions(
        [*first, *transitions], initial={"S": 1e4, "I": 100}, events=events, t_end=40
    )


def test_paths_are_one_until_the_intervention_whatever_it_adds():
    vaccination = ("S", None, lambda t, x, p: 0.05 * x.S * (t > 10.13))
    pulse = ed.Event(lambda t, x, p: {"S": x.S / 2}, at=10.57)
    found = ed.scenarios(
        {"none": sir(), "steady": sir(vaccination), "pulse": sir(events=[pulse])},
        paths=50,
        seed=1,
        save_at=1,
    )
    none, *others = found.runs.values()
    for run in others:
        assert run.dt == none.dt
        assert run.values[:, :11] == pytest.approx(none.values[:, :11], rel=1e-12)
    peaks = found.table.query("state == 'I' and question == 'peak size'")
    assert (peaks["mean"] < -10 * peaks["mean_se"]).all()


def test_the_step_suits_the_hardest_scenario():
    slow = ed.catalog["ou"]
    found = ed.scenarios({"slow": slow, "fast": slow.with_parameters(theta=50)}, paths=4000, seed=1)
    row = found.runs["fast"].summary(at=5).iloc[0]
    assert abs(row["sd"] - 0.05) < 4 * row["sd_se"] + 0.001


def test_draws_are_shared_unless_they_would_erase_the_difference():
    models = {"a": GBM.deterministic(), "b": GBM.with_parameters(mu=0).deterministic()}
    found = ed.scenarios(models, draws={"X": [1, 3]})
    assert found.table["mean"].iloc[-1] == pytest.approx(2 * (1 - math.exp(0.5)))
    with pytest.raises(ed.EpidriftError, match="the scenarios differ in it"):
        ed.scenarios(models, draws={"mu": [1, 3]})


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ({"a": GBM}, "two names or more"),
        ([GBM, GBM], "two names or more"),
        ({"a": GBM, "b": ed.catalog["ou"]}, "differ in t_end"),
        ({"a": GBM, "b": ed.catalog["seir"]}, "differ in time_unit"),
    ],
)
def test_bad_scenarios_are_refused(models, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.scenarios(models)


def test_the_command_line_has_scenarios_draws_points_resume_and_increase(
    tmp_path, monkeypatch, capsys
):
    def run(line):
        assert main([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)["table"]

    monkeypatch.chdir(tmp_path)
    (tmp_path / "values.csv").write_text(",mu,X\n0,0.1,2\n1,0.3,4\n")
    quiet, wanted = "gbm --set sigma=0", (2 * math.exp(0.1) + 4 * math.exp(0.3)) / 2
    assert run(f"scenarios {quiet} --scenario flat mu=0 X=2")[-1]["mean"] == pytest.approx(
        2 - math.exp(0.5), rel=1e-3
    )
    assert run(f"summarize {quiet} --draws values.csv")[-1]["mean"] == pytest.approx(
        wanted, rel=1e-3
    )
    assert run(f"sweep {quiet} --points values.csv")[-1]["mean"] == pytest.approx(
        4 * math.exp(0.3), rel=1e-3
    )
    run(f"simulate {quiet} --draws values.csv --t-end 0.5 --out half.nc")
    assert run(f"simulate {quiet} --resume half.nc --increase X=1")[-1]["mean"] == pytest.approx(
        wanted - 3, rel=1e-3
    )
    for line, message in (
        ("simulate gbm --resume half.nc --seed 1", "leave out --seed"),
        ("simulate gbm --draws values.csv --out values.csv", "already used"),
        ("simulate gbm --draws absent.csv", "Cannot read --draws"),
        ("simulate gbm --draws values.csv --set mu=1", "do not set it too"),
        ("scenarios gbm --scenario flat", "and then a change"),
    ):
        assert main(line.split()) == 2
        assert message in capsys.readouterr().err
    assert np.isfinite(ed.load("half.nc").values).all()


def test_peaks_do_not_depend_on_the_saved_times():
    rare, often = (
        ed.scenarios({"a": sir(), "b": sir()}, paths=20, seed=1, dt=0.04, save_at=each).table
        for each in (8, None)
    )
    assert rare["baseline"].to_numpy() == pytest.approx(often["baseline"])

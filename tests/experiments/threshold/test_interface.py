"""Refusals, reports and the command line of `threshold`."""

import json

import numpy as np
import pytest
from pytest import approx

import epidrift as ed
from epidrift.cli import main


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("seir", {"infected": "I"}, "comes from E, add that"),
        ("seir", {"infected": "E"}, "comes from I, add that"),
        ("sir-vital", {"infected": "S"}, "imported"),
        ("sir-vital", {"infected": "i"}, "Did you mean 'I'"),
        ("sir-vital", {"infected": []}, "which states carry infection"),
        ("sir-vital", {"infected": 1}, "infected must be a name"),
        ("sir-vital", {"infected": "I", "paths": 1}, "paths must be"),
        ("sir-vital", {"infected": "I", "seed": -1}, "seed must be"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.threshold(ed.catalog[name], **options)


def test_the_recorded_seed_repeats_an_estimate(two_patches):
    first = ed.threshold(two_patches, infected="I")
    same, other = (ed.threshold(two_patches, infected="I", seed=first.seed + k) for k in (0, 1))
    assert first.growth_rate == same.growth_rate != other.growth_rate


def test_the_plotted_paths_grow_at_the_rate():
    """log I is a Brownian motion with drift 0.875 and volatility 0.5, on each of 20 paths."""
    lines = ed.threshold(ed.catalog["sir-vital"], infected="I", seed=1).plot().lines[:20]
    t_end = lines[0].get_xdata()[-1]
    slopes = [np.log(line.get_ydata()[-1] / line.get_ydata()[0]) / t_end for line in lines]
    assert np.mean(slopes) == approx(0.875, abs=4 * 0.5 / np.sqrt(20 * t_end))


def test_names_stay_text(tmp_path):
    """As HTML, as LaTeX or as Python, each of these names would do harm."""
    names = ["<script>", "$x_{", "lambda"]
    model = ed.Model(
        lambda t, x, p: [p["β"] * x[name] * (1 - x[name]) - x[name] for name in names],
        initial=dict.fromkeys(names, 0.1),
        parameters={"β": 2},
        name=" ".join(names),
    )
    page = ed.threshold(model, infected=names).report(tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert "R0 = 2." in page
    assert "<img" in page


def test_the_command(tmp_path, capsys):
    out = tmp_path / "threshold.csv"
    words = ["threshold", "seir", "--infected", "E,I", "--set", "sigma=0", "--json"]
    assert main([*words, "--out", str(out)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert (printed["verdict"], printed["infected"]) == ("persistence", ["E", "I"])
    assert printed["r0"] == approx(0.5 * 0.25 / (0.251 * 0.201))
    assert out.read_text().startswith("r0,growth_rate,growth_rate_se,verdict")
    assert main(["threshold", "seir", "--infected", "I"]) == 2
    assert "--infected" in capsys.readouterr().err


def test_the_command_takes_new_infections(capsys):
    words = ["threshold", "seir", "--infected", "E,I", "--set", "sigma=0", "--json"]
    terms = ed.threshold(ed.catalog["seir"].with_parameters(sigma=0), infected=["E", "I"]).terms
    gains = terms.query("role != 'loss'")["term"]
    assert main([*words, "--new-infections", *gains]) == 0
    # With progression as a generation of its own, R0 is the square root of the usual one.
    assert json.loads(capsys.readouterr().out)["r0"] ** 2 == approx(0.5 * 0.25 / (0.251 * 0.201))

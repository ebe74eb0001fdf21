import contextlib
import io
import os
import subprocess
import sys

import pandas as pd
import pytest

import epidrift as ed
from epidrift.reports.terminal import table_text

STRATONOVICH = ed.catalog["sir-stratonovich"]


def printed(show, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    with contextlib.redirect_stdout(stream):
        print(show())
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "ito", "circle"),
    [("utf-8", "Itô", "∘"), ("cp1252", "Itô", "o"), ("ascii", "Ito", "o")],
)
def test_only_what_the_console_lacks_is_spelled_out(encoding, ito, circle):
    description = STRATONOVICH.describe()
    expected = description.replace("Itô", ito).replace("∘", circle) + os.linesep
    for form in (str, repr, format):
        assert printed(lambda form=form: form(description), encoding) == expected
    assert "∘" in description


def test_results_print_whatever_their_states_are_called():
    model = ed.Model(
        lambda t, x, p: -x["λ病"], lambda t, x, p: x["λ病"], initial={"λ病": 1}, t_end=1
    )
    run = ed.simulate(model, paths=20, seed=1)
    for result in (
        model,
        model.describe(),
        run,
        run.peak_size("λ病"),
        run.density("λ病"),
        run.extinction_probability("λ病", below=0.1),
        ed.threshold(model, infected="λ病"),
    ):
        assert r"lambda\u75c5" in printed(lambda result=result: result, "cp1252")


def test_columns_stay_in_line():
    table = pd.DataFrame({"σ ≤ β": ["√2", "one"], "n": [1, 2]})
    lines = printed(lambda: table_text(table), "ascii").splitlines()
    assert lines[0].startswith("sigma <= beta")
    assert len(set(map(len, lines))) == 1


def test_the_command_line_spells_out_too(tmp_path):
    def run(*words):
        environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
        command = [sys.executable, "-m", "epidrift", *words]
        return subprocess.run(command, env=environment, capture_output=True, encoding="cp1252")

    assert "F V^-¹" in run("threshold", "sir-vital", "--infected", "I").stdout
    assert "'sigma'" in run("describe", "gbm", "--set", "σ=1").stderr

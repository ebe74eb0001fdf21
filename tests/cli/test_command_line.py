import json
import shlex
import signal
import subprocess
import sys

import pandas as pd
import pytest

import epidrift as ed
from epidrift.cli import COMMANDS, build_parser, main

OWN = """
import epidrift as ed
print("a stray print")
decay = ed.Model(lambda t, x, p: -p.k * x.X, lambda t, x, p: x.X / 2,
                 initial={"X": 1}, parameters={"k": 1}, t_end=1)
def good(t, x, p, dt, dW): return x.X * (1 - p.k * dt + dW.W / 2)
def weak(t, x, p, dt, dW): return x.X * (1 - p.k * dt + dW.W / 4)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "own.py").write_text(OWN)
    (tmp_path / "broken.py").write_text("import epidrift\n1 / 0\n")
    (tmp_path / "wide.py").write_text(OWN, "utf-16")
    (tmp_path / "ansi.py").write_text(OWN + "# año", "cp1252")
    (tmp_path / "damaged.csv").write_bytes("año,día\n".encode() + b"1,\xff\n")

    def command(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return command


def test_listings(run):
    assert "sir-vital" in run("models")[1]
    assert "Noise class: scalar" in run("describe own.py")[1]
    assert json.loads(run("describe seir-age --set N=1,2,3,4 --json")[1])["parameters"]["N"] == [
        1,
        2,
        3,
        4,
    ]
    rows = {row["solver"]: row for row in json.loads(run("solvers sir-vital --json")[1])}
    assert rows["diffrax:sra1"]["strong_order"] is None
    assert "additive" in rows["diffrax:sra1"]["reason"]


def test_simulate_writes_what_python_gives(run, tmp_path):
    status, out, _ = run(
        "simulate own.py:decay --set k=2 --initial X=3 --paths 1e1 --save-at 0.5,1 --out a.nc "
        "--report a.html --json"
    )
    loaded = ed.load("a.nc")
    assert (status, json.loads(out)["seed"]) == (0, loaded.seed)
    assert loaded.values.shape == (10, 2, 1)
    assert (loaded.settings["parameters"], loaded.settings["initial"]) == ({"k": 2}, {"X": 3})
    assert f"--seed {loaded.seed}" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("verb", ["compare", "convergence"])
def test_a_failed_check_exits_with_one(run, verb):
    assert run(f"{verb} own.py --solver own.py:good --seed 1 --out table.csv")[0] == 0
    assert set(pd.read_csv("table.csv")["solver"]) == {"good"}
    status, out, _ = run(f"{verb} own.py --solvers own.py:weak,compiled:euler --seed 1")
    assert status == 1
    assert "too weak, by a factor of 0.5" in " ".join(out.split())


def test_summarize_and_jumps(run):
    assert "first passage below 0.1" in run("summarize sir-vital --below I=0.1 --paths 100")[1]
    assert (
        json.loads(run("jumps sir-demographic --paths 100 --json --seed 1")[1])["verdict"]
        == "inconclusive"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("simulat gbm", "Did you mean 'simulate'"),
        ("simulate", "required: model"),
        ("simulate sir-vitel", "Did you mean 'sir-vital'"),
        ("simulate gbm --set sigm=1", "Did you mean 'sigma'"),
        ("simulate gbm --set sigma", "--set"),
        ("simulate gbm --set sigma=nan", "finite"),
        ("simulate sir-vital --initial I=-1", "nonnegative"),
        ("simulate gbm --dt fast", "--dt"),
        ("simulate gbm --save-at 0.5,2", "--save-at 0.5,2 must lie between 0 and --t-end 1"),
        ("simulate gbm --paths 1e9", "memory"),
        ("simulate gbm --out run.txt", ".nc or .csv"),
        ("compare gbm --solvers torch:euler", "Did you mean 'torchsde:euler'"),
        ("compare gbm --report absent/r.html", "does not exist"),
        ("compare own.py --out own.py", "already used"),
        ("compare gbm --report r.pdf", "End the name in .html"),
        ("simulate gbm --set X=2", "--initial"),
        ("simulate gbm --solver euler", "Did you mean 'compiled:euler'"),
        (
            "simulate gbm --set sigma=0,5",
            "sigma=0,5: 0,5 seems to have a decimal comma. Write 0.5.",
        ),
        ("simulate gbm --set sigma=1,125", "Write 1.125. For thousands, write 1125."),
        ("simulate gbm --dt 0,1", "--dt: 0,1 seems to have a decimal comma"),
        ("simulate gbm --paths 2.5", "--paths must be a whole number"),
        ("summarize gbm --below X=0,5", "decimal comma"),
        ("scenarios gbm --scenario a sigma=0,5", "decimal comma"),
        ("sweep gbm --vary sigma=0,1,0,2", "decimal commas"),
        ("sweep gbm --vary sigma=1,000,2,000", "no mark for thousands"),
        ("describe wide.py", "wide.py seems to be saved in UTF-16"),
        ("describe ansi.py", "Save it as UTF-8"),
        ("simulate gbm --draws damaged.csv", "save the file as UTF-8. Save the table alone"),
        ("describe absent.py", "no such file"),
        ("describe own.py:decai", "Did you mean 'decay'"),
        ("describe own.py:good", "not a Model"),
        ("describe broken.py", "line 2 raised ZeroDivisionError"),
        ("simulate own.py --solver own.py", "own.py:NAME"),
    ],
)
def test_bad_input_gets_one_message_and_status_two(run, line, message):
    status, out, err = run(line)
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err


@pytest.mark.parametrize("typed", ["32,625,948", "32.625.948", "32 625 948", "3,26,25,948"])
def test_thousands_as_people_type_them(run, typed):
    parsed = build_parser("rates").parse_args(["x.csv", "--population", typed])
    found = json.loads(run(f"describe own.py --set 'k={typed}' --initial X=9,999 --json")[1])
    assert parsed.population == found["parameters"]["k"] == 32_625_948
    assert found["initial"]["X"] == 9999


def test_typed_paths_and_dates():
    words = ["gbm", "--paths", "10,000", "--t-end", "17/03/2020", "--save-at", "0,5"]
    parsed = build_parser("simulate").parse_args(words)
    assert (parsed.paths, parsed.t_end, parsed.save_at) == (10_000, "2020-03-17", [0, 5])


def test_help_imports_nothing_heavy():
    script = f"""
import sys
from epidrift.cli import build_parser
for command in [None, *{list(COMMANDS)}]:
    assert build_parser(command).format_help()
assert not {{"numpy", "sympy", "pandas"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_ctrl_c_stops_a_run_of_hours_and_leaves_no_file(tmp_path):
    line = "simulate gbm --dt 1e-8 --paths 2000 --save-at 1, --out run.nc"
    script = f"""
import signal
from epidrift.engine import run
from epidrift.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
check, seen = run.checkpoint, []
def announce():
    if not seen:
        seen.append(print("running", flush=True))
    check()
run.checkpoint = announce
raise SystemExit(main({line.split()}))
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        try:
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"Traceback" not in errors
    assert not list(tmp_path.iterdir())


def test_a_ctrl_c_that_lands_in_a_finaliser_still_stops_the_run(tmp_path):
    (tmp_path / "model.py").write_text("""
import signal, time
signal.signal(signal.SIGINT, signal.default_int_handler)
class Interrupted:
    def __del__(self):
        raise KeyboardInterrupt
Interrupted()
for _ in range(600):
    time.sleep(0.1)
""")
    words = [sys.executable, "-m", "epidrift", "describe", "model.py"]
    assert subprocess.run(words, cwd=tmp_path, capture_output=True).returncode == 130


@pytest.mark.parametrize(
    "line",
    [
        "rates C:/d/cases.csv --population 1000 --out C:/d/cases.csv",
        "rates ~/cases.csv --population 1000 --out C:/d/cases.csv",
        "rates C:/d/cases.csv --population 1000 --out other-name.csv",
        "fit gbm C:/d/cases.csv --observe deaths=poisson:X --out C:/d/../d/cases.csv",
        "compare C:/d/own.py:decay --out C:/d/own.py",
        "compare gbm --solvers reference,C:/d/own.py:good --out C:/d/own.py",
        "summarize gbm --solver C:/d/own.py:good --out C:/d/own.py",
        "compare gbm --out C:/d/new.html --report C:/d/new.html",
    ],
)
def test_no_spelling_of_an_input_is_overwritten(run, tmp_path, monkeypatch, line):
    folder = tmp_path / "C:" / "d"
    folder.mkdir(parents=True)
    monkeypatch.setenv("HOME", str(folder))
    rows = "".join(f"2020-03-{day},{day**2},{day},1\n" for day in range(10, 20))
    files = {"cases.csv": f"date,confirmed,recovered,deaths\n{rows}", "own.py": OWN}
    for name, text in files.items():
        (folder / name).write_text(text)
    (tmp_path / "other-name.csv").hardlink_to(folder / "cases.csv")
    status, _, error = run(line)
    assert status == 2
    assert "already used" in error
    assert {file.name: file.read_text() for file in folder.iterdir()} == files


def test_a_point_in_a_count_is_decimal_and_the_other_reading_is_named(run):
    status, out, err = run("simulate gbm --paths 10.000 --seed 1 --json")
    assert (status, out) == run("simulate gbm --paths 10 --seed 1 --json")[:2]
    assert "Warning: 10.000 was read as 10. For thousands, write 10000." in err

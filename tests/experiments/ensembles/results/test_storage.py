import json
import subprocess
import sys
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
from noted import warns_of

import epidrift as ed
from epidrift.experiments.accuracy.step_notes import step_too_long
from epidrift.experiments.diagnostics import kind_name, stored_note
from epidrift.experiments.ensembles.results import storage
from epidrift.spelling import spelled_by

VERSION_1 = Path(__file__).with_name("format-1.nc")
# Written by release 47dccf6 under xarray 2024.10.
NETCDF3 = Path(__file__).with_name("format-1-netcdf3.nc")


@pytest.fixture
def saved(tmp_path):
    return ed.simulate(ed.catalog["sir-vital"], paths=20, seed=1).save(tmp_path / "run.nc")


def test_a_file_of_format_version_1_resumes_unless_it_hides_something():
    loaded, model = ed.load(VERSION_1), ed.catalog["sir-vital"]
    whole = ed.simulate(model, t_end=2, dt=0.25, paths=3, seed=7, error=None)
    with warns_of(step_too_long, dt=0.25):
        assert loaded.resume(t_end=2, model=model).values == pytest.approx(whole.values, abs=1e-14)
    loaded.diagnostics["crossed_zero"] = 1 / 3
    with pytest.raises(ed.EpidriftError, match="format version 1"):
        loaded.resume(t_end=2, model=model)
    cut = ed.load(VERSION_1)
    cut._notes = (stored_note("In any words.", "steps_cut"),)
    with pytest.raises(ed.EpidriftError, match="format version 1"):
        cut.resume(t_end=2, model=model)


def test_a_file_of_format_version_2_opens_whole_and_resumes():
    """It holds: dX = k dt from 0, X → X + 10 at t = 1, Y = 2 X, and k drawn as 1 and 2."""
    loaded = ed.load(VERSION_1.with_name("format-2.nc"))
    assert loaded["Y"].tolist() == [[0, 22, 24], [0, 24, 28]]
    assert loaded.draws["k"].tolist() == [1, 2]
    assert str(loaded.dates[-1]) == "2020-03-03T00:00:00"
    model = ed.Model(lambda t, x, p: p.k, initial={"X": 0}, parameters={"k": 1})
    later = loaded.resume(t_end=3, model=model)
    assert later["X"][:, -1].tolist() == [13, 16]
    assert "events_fired" in map(kind_name, loaded._notes)
    assert "events_fired" not in map(kind_name, later._notes)


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("5% of paths went below zero in R, by at most 0.383. Values below zero", "crossed_zero"),
        ("3 of 3 paths overflowed or became NaN. They are NaN from then on", "overflowed"),
        ("Firings on an average path: 2 of events[0].", "events_fired"),
        ("had too few: S on 5% of paths. Those jumps were left out. If that", "jumps_blocked"),
        ("Steps were cut at 2 times, to land where a rate jumps", "steps_cut"),
        ("Paths went far below zero in S, by up to 3.", ""),
    ],
)
def test_the_released_wording_gives_the_kinds_under_the_names_that_files_store(text, kind):
    assert storage._migrate_released_note(text) == kind


def test_a_file_has_its_notes_in_pythons_words_and_their_kinds_beside_them(tmp_path):
    with spelled_by(lambda name, value, text: f"--{name}"):
        run = ed.simulate(ed.catalog["gbm"], dt=0.3, paths=2, seed=1, error=None)
        path = run.save(tmp_path / "run.nc")
    with h5netcdf.File(path) as file:
        notes = json.loads(file.attrs["diagnostics"])["notes"]
        assert json.loads(file.attrs["ending"])["note_kinds"] == ["step_shortened"]
    assert notes == ["The step was shortened from 0.3 to 0.25, to divide t_end."]
    loaded = ed.load(path)
    assert loaded.diagnostics["notes"] == notes
    assert list(map(kind_name, loaded._notes)) == ["step_shortened"]


def test_a_file_of_format_version_1_opens_whole_and_its_seed_still_gives_its_paths(tmp_path):
    loaded = ed.load(VERSION_1)
    assert (loaded.states, loaded.seed, loaded.solver, loaded.dt) == (
        ("S", "I", "R"),
        7,
        "compiled:milstein",
        0.25,
    )
    assert loaded.t.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert loaded.settings["parameters"]["beta"] == 3
    again = ed.simulate(ed.catalog["sir-vital"], t_end=1, dt=0.25, paths=3, seed=7)
    assert loaded.values == pytest.approx(again.values, abs=1e-14)
    assert loaded.ode == pytest.approx(again.ode, abs=1e-10)
    assert "<math" in loaded.report(tmp_path / "report.html").read_text()
    assert np.array_equal(ed.load(loaded.save(tmp_path / "copy.nc")).values, loaded.values)


def test_a_netcdf3_file_opens_whole_and_is_saved_again_as_netcdf4(tmp_path):
    loaded = ed.load(NETCDF3)
    assert (loaded.states, loaded.seed, loaded.dt) == (("Sβ", "I[0]", "I[1]"), 7, 0.25)
    assert (loaded.settings["model"], loaded.diagnostics["paths"]) == ("größe", 3)
    # I′ = −I from 2, by Euler's method and exactly.
    assert loaded["I[1]"].tolist() == [[2 * 0.75**step for step in range(5)]] * 3
    assert loaded.ode[:, 2] == pytest.approx(2 * np.exp(-loaded.t))
    assert loaded.peak_size("I[1]").mean == 2
    assert "<math" in loaded.report(tmp_path / "report.html").read_text()
    copy = loaded.save(tmp_path / "copy.nc")
    assert copy.read_bytes().startswith(b"\x89HDF")
    assert ed.load(copy).to_xarray().identical(loaded.to_xarray())


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:3], lambda data: data[:-200], lambda data: data.replace(b"I[1]", b"I[2]")],
)
def test_a_damaged_netcdf3_file_is_refused(tmp_path, damage):
    (tmp_path / "old.nc").write_bytes(damage(NETCDF3.read_bytes()))
    with pytest.raises(ed.EpidriftError, match="damaged"):
        ed.load(tmp_path / "old.nc")


def test_a_newer_format_is_refused(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ed.EpidriftError, match=r"format version 3.*Upgrade"):
        ed.load(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"path,t\n",
        lambda data: data[: len(data) // 2],
        lambda data: data[:300_000] + b"\x55" + data[300_001:],
    ],
)
def test_a_damaged_file_is_refused_and_left_alone(saved, damage):
    damaged = damage(saved.read_bytes())
    saved.write_bytes(damaged)
    with pytest.raises(ed.EpidriftError, match="damaged"):
        ed.load(saved)
    assert saved.read_bytes() == damaged


def test_bad_paths(tmp_path):
    run = ed.simulate(ed.catalog["gbm"], paths=1)
    for path, message in [("run.txt", ".nc or .csv"), ("absent/run.nc", "does not exist")]:
        with pytest.raises(ed.EpidriftError, match=message):
            run.save(tmp_path / path)
    with pytest.raises(ed.EpidriftError, match="no such file"):
        ed.load(tmp_path / "run.nc")


def test_a_full_disk_destroys_nothing(tmp_path):
    names = ["old.nc", "old.csv", "old.html"]
    for name in names:
        (tmp_path / name).write_text("kept")
    script = """
import resource, epidrift as ed
run = ed.simulate(ed.catalog["gbm"], paths=50)
run.plot()
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
for write, name in [(run.save, "old.nc"), (run.save, "old.csv"), (run.report, "old.html")]:
    try:
        write(name)
    except ed.EpidriftError as error:
        print(error)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.count("Nothing was changed") == 3
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        names, "kept"
    )

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import epidrift as ed

# It prints 42, and whether it had to compile.
SCRIPT = """
from numba.core import event
from epidrift.engine.jit import compile_source
with event.install_recorder("numba:compile") as compilations:
    kernel = compile_source("def kernel(x): return x * %d", "i8(i8)", {})
print(kernel(21), bool(compilations.buffer))
"""


def start(cache, factor=2):
    environment = os.environ | {"EPIDRIFT_CACHE": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT % factor], env=environment, stdout=subprocess.PIPE, text=True
    )


def run(cache, factor=2):
    return start(cache, factor).communicate()[0].strip()


def test_processes_may_fill_it_at_once_and_later_ones_compile_only_what_is_new(tmp_path):
    racing = [start(tmp_path) for _ in range(3)]
    printed = {process.communicate()[0].strip() for process in racing}
    assert {"42 True"} <= printed <= {"42 True", "42 False"}
    assert len(list(tmp_path.iterdir())) == 1
    assert [run(tmp_path), run(tmp_path, 3)] == ["42 False", "63 True"]


def test_a_damaged_entry_is_rebuilt(tmp_path):
    run(tmp_path)
    (entry,) = tmp_path.iterdir()
    for damaged in entry.read_bytes()[:100], entry.read_bytes()[:-9] + bytes(9):
        entry.write_bytes(damaged)
        assert run(tmp_path) == "42 True"
    assert run(tmp_path) == "42 False"


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert run(tmp_path / "file" / "cache") == "42 True"
    assert (tmp_path / "file").read_text() == "mine"


def python(script, folder, **settings):
    """What a script prints. A copy of the package in the folder comes before the installed one."""
    environment = os.environ | {"EPIDRIFT_CACHE": str(folder / "cache"), **settings}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).splitlines()


@pytest.fixture
def package(tmp_path):
    return shutil.copytree(Path(ed.__file__).parent, tmp_path / "epidrift")


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_change_to_the_code_that_a_kernel_calls_is_not_hidden(tmp_path, package):
    script = """
import epidrift as ed
from epidrift.engine.philox import normals
decay = ed.Model(lambda t, x, p: -p.k * x.X, initial={"X": 1}, parameters={"k": 1}, t_end=1)
print(ed.simulate(decay, solver="compiled:euler", dt=0.125, error=None).values[0, -1])
print(normals(1, 0, [0], range(1), range(1)).item())
"""
    stepped, drawn = python(script, tmp_path)
    edit(package / "engine/compiled/emitter.py", 'ast.Mult: "fmul"', 'ast.Mult: "fdiv"')
    edit(package / "engine/philox.py", "_ROUNDS = 10", "_ROUNDS = 9")
    stepped_again, drawn_again = python(script, tmp_path)
    assert stepped_again != stepped
    assert drawn_again != drawn


def test_a_process_that_outlives_an_upgrade_leaves_the_cache_alone(tmp_path, package):
    upgrade = "import epidrift.engine.jit; open('epidrift/engine/philox.py', 'a').write('#')"
    assert python(upgrade + SCRIPT % 2, tmp_path) == ["42 True"]
    assert not (tmp_path / "cache").exists()


@pytest.mark.parametrize(
    "removal",
    [
        "del numba.core.runtime.rtsys",
        "del numba.core.codegen.CPUCodegen.magic_tuple",
        "del numba.core.compiler.CompileResult._reduce",
    ],
)
def test_a_numba_without_a_private_name_costs_only_the_cache(tmp_path, removal):
    # Numba first loads the parts of itself that use the name.
    script = f"import numba; numba.njit(lambda: 0)(); {removal}" + SCRIPT % 2
    assert python(script, tmp_path) == ["42 True"]
    assert not (tmp_path / "cache").exists()


def test_with_numba_turned_off_each_verb_says_so(tmp_path):
    script = """
import epidrift as ed
model = ed.catalog["sir-demographic"]
for verb in (ed.simulate, ed.summarize, ed.simulate_jumps, ed.compare, ed.convergence):
    try:
        verb(model, **({"solvers": "reference"} if verb in (ed.compare, ed.convergence) else {}))
    except ed.EpidriftError as error:
        print(error)
"""
    messages = python(script, tmp_path, NUMBA_DISABLE_JIT="1")
    assert len(messages) == 5
    assert all("NUMBA_DISABLE_JIT=1" in each and "Unset it" in each for each in messages)

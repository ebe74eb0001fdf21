import os
import subprocess
import sys

import pytest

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


def test_a_later_process_compiles_nothing_unless_the_source_changes(tmp_path):
    assert [run(tmp_path), run(tmp_path), run(tmp_path, 3)] == ["42 True", "42 False", "63 True"]


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-9] + bytes(9)])
def test_a_damaged_entry_is_rebuilt(tmp_path, damage):
    run(tmp_path)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [run(tmp_path), run(tmp_path)] == ["42 True", "42 False"]


def test_processes_may_fill_it_at_once(tmp_path):
    racing = [start(tmp_path) for _ in range(3)]
    assert {process.communicate()[0].split()[0] for process in racing} == {"42"}
    assert run(tmp_path) == "42 False"
    assert len(list(tmp_path.iterdir())) == 1


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").write_text("mine")
    assert run(tmp_path / "file" / "cache") == "42 True"
    assert (tmp_path / "file").read_text() == "mine"

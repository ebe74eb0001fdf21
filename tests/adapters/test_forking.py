"""Each case has a process of its own, since it matters what has run before the fork."""

import multiprocessing
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    "fork" not in multiprocessing.get_all_start_methods(), reason="This system cannot fork."
)

SCRIPT = """
import concurrent.futures, multiprocessing, signal
import epidrift as ed

def values(paths=40_000, **options):
    options |= dict(t_end=1, dt=0.1, error=0.5, seed=1, paths=paths, save_at=[1])
    return ed.simulate(ed.catalog["sir-vital"], workers=1, solver={solver!r}, **options).values

{before}
for method in {methods}:
    context = multiprocessing.get_context(method)
    # The alarm ends a worker that hangs.
    with concurrent.futures.ProcessPoolExecutor(1, context, signal.alarm, (60,)) as executor:
        try:
            print((values(executor=executor) == values()).all())
        except ed.EpidriftError as error:
            print(error)
"""


def outcomes(solver, before, *methods):
    script = SCRIPT.format(solver=solver, before=before, methods=methods)
    return subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()


def test_a_fork_after_the_users_own_jax_has_run_is_refused_and_the_remedy_works():
    before = "import jax; jax.numpy.ones(3).sum()"
    forked, spawned = outcomes("diffrax:euler", before, "fork", "spawn")
    assert "get_context('spawn')" in forked
    assert spawned == "True"


def test_a_fork_gives_the_same_bits_until_our_own_run_has_started_jax():
    first, second = outcomes("diffrax:euler", "import diffrax", "fork", "fork")
    assert first == "True"
    assert "get_context('spawn')" in second


def test_a_fork_after_torch_has_run_gives_the_same_bits():
    assert outcomes("torchsde:euler", "import torch; torch.ones(10**7).exp()", "fork") == ["True"]

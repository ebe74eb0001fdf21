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
context = multiprocessing.get_context({method!r})
# The alarm ends a worker that hangs.
with concurrent.futures.ProcessPoolExecutor(1, context, signal.alarm, (60,)) as executor:
    try:
        print((values(executor=executor) == values()).all())
    except ed.EpidriftError as error:
        print(error)
"""


def outcome(solver, before, method="fork"):
    script = SCRIPT.format(solver=solver, before=before, method=method)
    return subprocess.check_output([sys.executable, "-c", script], text=True).strip()


@pytest.mark.parametrize("before", ["values(5)", "import jax; jax.numpy.ones(3).sum()"])
def test_a_fork_after_jax_has_run_is_refused_with_the_remedy(before):
    assert "get_context('spawn')" in outcome("diffrax:euler", before)


@pytest.mark.parametrize(
    ("solver", "before", "method"),
    [
        ("diffrax:euler", "import jax; jax.numpy.ones(3).sum()", "spawn"),
        ("diffrax:ralston", "import diffrax", "fork"),
        ("torchsde:euler", "import torch; torch.ones(10**7).exp()", "fork"),
    ],
)
def test_other_workers_give_the_same_bits(solver, before, method):
    assert outcome(solver, before, method) == "True"

import concurrent.futures
import multiprocessing
import os
import signal

import distributed
import numpy as np
import pytest

import epidrift as ed
from epidrift.cli import main

OPTIONS = {"paths": 9000, "dt": 0.05, "seed": 1, "save_at": [5, 10]}


@pytest.fixture(scope="module")
def model():
    """Declared inside a function, as in a notebook: no worker can import it."""
    return ed.Model(
        lambda t, x, p: p.r * x.N * (1 - x.N),
        lambda t, x, p: 0.3 * x.N,
        initial={"N": 0.1},
        parameters={"r": 1},
    )


@pytest.fixture(scope="module")
def client():
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, **settings
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def assert_same_as_here(model, executor):
    there, here = (ed.simulate(model, executor=each, **OPTIONS) for each in (executor, None))
    assert np.array_equal(there.values, here.values)
    assert there.diagnostics == here.diagnostics
    there, here = (ed.summarize(model, executor=each, **OPTIONS) for each in (executor, None))
    assert there.table.equals(here.table)
    assert there.questions.equals(here.questions)
    there, here = (
        ed.sweep(model, {"r": [1, 2]}, paths=600, seed=1, executor=each)
        for each in (executor, None)
    )
    assert there.table.equals(here.table)


def test_threads_processes_and_dask_give_the_same_bits(model, client):
    spawn = multiprocessing.get_context("spawn")
    with (
        concurrent.futures.ThreadPoolExecutor(3) as threads,
        concurrent.futures.ProcessPoolExecutor(2, mp_context=spawn) as processes,
    ):
        for executor in (threads, processes, client):
            assert_same_as_here(model, executor)


def test_the_command_line_reaches_a_scheduler(client, tmp_path):
    words = ["simulate", "gbm", "--seed", "1", "--scheduler", client.scheduler.address]
    with distributed.get_task_stream(client) as stream:
        assert main([*words, "--out", str(tmp_path / "run.nc")]) == 0
    assert stream.data
    assert np.array_equal(
        ed.load(tmp_path / "run.nc").values, ed.simulate(ed.catalog["gbm"], seed=1).values
    )


def test_a_worker_killed_in_mid_run_changes_nothing(model, client):
    victim = next(iter(client.run(os.getpid).values()))

    class Saboteur:
        """Passes tasks on, and kills one of this test's workers once it has had some."""

        submitted, nthreads = 0, client.nthreads

        def submit(self, *task, **options):
            self.submitted += 1
            if self.submitted == 12:
                os.kill(victim, signal.SIGKILL)
            return client.submit(*task, **options)

    stepper = ed.Stepper(lambda t, x, p, dt, dW: x + p.r * x * (1 - x) * dt + 0.3 * x * dW)
    options = OPTIONS | {"paths": 30_000, "dt": 0.1, "error": None, "solver": stepper}
    survived = ed.simulate(model, executor=Saboteur(), **options)
    assert victim not in client.run(os.getpid).values()
    assert np.array_equal(survived.values, ed.simulate(model, **options).values)

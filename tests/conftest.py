import gc
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")

# SymPy and Numba make many small objects, and each collection walks all of JAX and torch.
gc.set_threshold(100_000, 20, 100)


def pytest_configure(config):
    """Kernels go to a fresh cache, which the workers and the subprocesses of one run share."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="epidrift-cache-")
        os.environ["EPIDRIFT_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)
        # The workers fill the cores, so the idle threads of a BLAS would only spin.
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_sessionfinish():
    gc.freeze()  # pytest ends with five full collections, of a second or two each.


@pytest.fixture
def repository():
    return Path(__file__).parents[1]

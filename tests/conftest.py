import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_configure(config):
    """Kernels go to a fresh cache, which the workers and the subprocesses of one run share."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="epidrift-cache-")
        os.environ["EPIDRIFT_CACHE"] = cache.name
        config.add_cleanup(cache.cleanup)


@pytest.fixture
def repository():
    return Path(__file__).parents[1]

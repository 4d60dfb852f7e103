import os
import tempfile

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

from study.tracking.quiet import QUIET_MLFLOW

# Tests run side by side, so each keeps to one thread. None may reach beyond this machine.
os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "AWS_EC2_METADATA_DISABLED": "true", **QUIET_MLFLOW}
os.environ.pop("MLFLOW_TRACKING_URI", None)

# The judges of `fbr try` and `score` are kept for the tests of one run, and never in the user's own cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="fbr-tests-")
    os.environ["XDG_CACHE_HOME"] = _CACHE.name

settings.register_profile("quick", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("quick")
# Hypothesis also draws the constants of whatever source is imported, so that any edit would change the examples.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def accurate_model():
    import fbr_core

    return fbr_core.train()


@pytest.fixture(scope="session")
def poor_model():
    import fbr_core

    return fbr_core.train(recipe="quick", settings={"optimiser.steps": 12})


def pytest_collection_modifyitems(items):
    """The longest tests start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: not item.get_closest_marker("longest"))


@pytest.fixture(autouse=True)
def no_progress_lines(monkeypatch):
    """Whether they appear depends on the machine's speed."""
    monkeypatch.setattr("fbr_core.basics.progress.FIRST_WORDS", float("inf"))

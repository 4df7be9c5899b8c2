import math
import os

import pytest

# Tests run side by side, and BLAS threads that wait for a busy core make the dense checks a hundred times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Printed tables must not depend on the window in which the tests run.
os.environ.pop("COLUMNS", None)


@pytest.fixture(autouse=True)
def no_side_processes(monkeypatch):
    """They would not see what a test patches, and would join in only on a slow day."""
    monkeypatch.setattr("nestmix.execution.task_pool.SECONDS_THAT_REPAY", math.inf)

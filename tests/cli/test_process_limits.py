"""The command under the limits and the signals of a batch queue."""

import logging
import signal
import subprocess
import sys

import psutil
import pytest

from nestmix.execution import startup
from nestmix.execution.resources import available_memory
from support import nested_frame, write_spec

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")


@linux_only
def test_starting_reserves_little_address_space():
    script = (
        "import psutil; from nestmix.execution import startup; size = lambda: psutil.Process().memory_info().vms;"
        "before = size(); startup.before_imports(); print(size() - before)"
    )
    assert int(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 2**27


@linux_only
def test_a_limit_on_address_space_counts_as_a_limit_on_memory(monkeypatch):
    limit = psutil.Process().memory_info().vms + 600_000_000
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (limit, limit))
    assert available_memory() <= 600_000_000


def test_running_out_of_memory_is_said_plainly(tmp_path):
    script = (
        "import numpy, runpy, nestmix.run.pipeline as pipeline; pipeline.open_data = lambda *_: numpy.empty(2**55);"
        "runpy.run_module('nestmix', run_name='__main__')"
    )
    line = [sys.executable, "-c", script, "fit", write_spec(tmp_path, nested_frame(), formula="y ~ x")]
    done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2 and "no more memory" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("number", "raised"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)])
def test_libraries_log_nothing_about_the_tasks_that_a_signal_cuts_off(number, raised, monkeypatch, caplog):
    handlers = {}
    monkeypatch.setattr(signal, "getsignal", lambda _: signal.SIG_DFL)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    startup.stop_on_signals()
    try:
        with pytest.raises(raised):
            handlers[number](number, None)
        for name in ("asyncio", "tornado.application", "distributed.core"):
            logging.getLogger(name).error("Task exception was never retrieved")
    finally:
        logging.disable(logging.NOTSET)
    assert not caplog.records

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import nestmix
import side_tasks
from nestmix import progress
from nestmix.errors import DataError
from nestmix.execution import side_process, task_pool
from nestmix.execution.parts import spread
from nestmix.execution.spilling import Scratch
from nestmix.execution.threads import ThreadExecutor
from servers import until
from support import nested_frame


@pytest.fixture
def executor(monkeypatch, no_side_processes):
    monkeypatch.setattr(task_pool, "SECONDS_THAT_REPAY", 0.0)
    with contextlib.closing(ThreadExecutor(2, 10**9, Scratch(None))) as opened:
        yield opened


def met(executor, values, folder, then):
    return dict(executor.as_completed(side_tasks.meet, spread(values), folder, then))


def test_both_processes_work_and_the_side_process_is_kept(executor, tmp_path_factory):
    processes = set()
    for _ in range(2):
        sizes, heard = [0, 1, 300_000, 7, 5], []
        with progress.listening(lambda task, done, heard=heard: heard.append(task)):
            found = met(executor, map(np.arange, sizes), tmp_path_factory.mktemp("met"), side_tasks.doubled)
        for index, size in enumerate(sizes):
            np.testing.assert_array_equal(found[index][0], 2 * np.arange(size))
        assert sorted(heard) == sorted(sizes)
        processes |= {process for _, process in found.values()}
    (other,) = processes - {os.getpid()}
    executor.close()
    assert not psutil.pid_exists(other)


def test_an_error_comes_back_as_itself(executor, tmp_path):
    with pytest.raises(DataError, match="No rows"):
        met(executor, ["rows"] * 3, tmp_path, side_tasks.refuse)


def test_what_a_side_process_cannot_do_is_done_here(executor, tmp_path):
    assert met(executor, range(6), tmp_path, side_tasks.die) == {index: index for index in range(6)}


def test_a_result_need_not_be_picklable(executor, tmp_path):
    found = met(executor, range(4), tmp_path, side_tasks.unpicklable)
    assert [found[index]() for index in range(4)] == [0, 1, 2, 3]


@pytest.mark.parametrize("python", ["", "/no/such/python"])
def test_work_goes_on_without_a_python_to_start(executor, monkeypatch, python):
    monkeypatch.setattr(sys, "executable", python)
    executor.expect("side_tasks", 10)
    assert dict(executor.as_completed(abs, spread([-1, -2, -3]))) == {0: 1, 1: 2, 2: 3}


def test_short_work_and_little_memory_start_no_process(monkeypatch):
    monkeypatch.setattr(task_pool, "SECONDS_THAT_REPAY", 0.6)
    started = []
    monkeypatch.setattr(task_pool, "SideProcess", started.append)
    for memory, seconds, expected in ((10**10, 0.5, 0), (8 * 10**8, 100, 0), (10**9, 100, 1), (10**10, 1.5, 2)):
        started.clear()
        with contextlib.closing(ThreadExecutor(8, memory, Scratch(None))) as executor:
            executor.expect("side_tasks", seconds)
        assert len(started) == expected


def test_few_results_wait_to_be_read():
    begun = []
    with contextlib.closing(ThreadExecutor(2, 8 * 10**8, Scratch(None))) as executor:
        next(finishing := executor.as_completed(begun.append, spread(range(1000))))
        time.sleep(0.2)
        finishing.close()
    assert 1 < len(begun) <= 8


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
@pytest.mark.parametrize("ending", ["kill", "interrupt"])
def test_a_side_process_ends_with_its_parent(tmp_path, ending):
    script = f"""
import sys
sys.path.append({str(Path(side_tasks.__file__).parent)!r})
import side_tasks
from nestmix.execution.parts import spread
from nestmix.execution.spilling import Scratch
from nestmix.execution.threads import ThreadExecutor
executor = ThreadExecutor(2, 10**9, Scratch(None))
try:
    list(executor.as_completed(side_tasks.meet, spread(range(9)), {str(tmp_path)!r}, side_tasks.linger))
except KeyboardInterrupt:
    executor.close()
"""
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + script
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, start_new_session=True) as parent:
        try:
            until((tmp_path / "begun").exists)
            child = psutil.Process(int((tmp_path / "pid").read_text()))
            parent.kill() if ending == "kill" else os.killpg(parent.pid, signal.SIGINT)
            assert parent.communicate(timeout=60)[1] == b""
        finally:
            parent.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        until(lambda: child.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_batch_does_not_depend_on_where_its_tasks_ran(monkeypatch, tmp_path, in_memory):
    frame = nested_frame(4, (48, 3))
    frame["site"] = frame.a % 6
    spec = {"formula": "y ~ x + (1 | a)", "by": "site", "replicates": {"method": "bootstrap", "count": 4, "seed": 1}}
    monkeypatch.setattr("nestmix.execution.resources.usable_cores", lambda: 2)
    here = nestmix.fit(spec, frame, memory="2GB")
    asked, run, take = [], side_process.SideProcess.run, task_pool._Round._take

    def after_the_side_process(self):
        if task_pool.threading.current_thread().name != "nestmix-lane" and self._count > 1:
            until(lambda: asked)
        return take(self)

    monkeypatch.setattr(task_pool, "SECONDS_THAT_REPAY", 0.0)
    monkeypatch.setattr(task_pool._Round, "_take", after_the_side_process)
    monkeypatch.setattr(side_process.SideProcess, "run", lambda *arguments: asked.append(1) or run(*arguments))
    out = f"memory://{tmp_path.name}/out" if in_memory else tmp_path / "out"
    there = nestmix.fit(spec, frame, memory="2GB", out=out)
    assert asked and there.estimates == here.estimates and there.effects("a") == here.effects("a")

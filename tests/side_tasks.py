"""Tasks for the tests of side processes, which import them by name."""

import os
import time
from pathlib import Path

from nestmix import progress
from nestmix.errors import DataError
from nestmix.execution.side_process import in_side_process


def meet(value, folder, then):
    """The caller's tasks wait until a side process has begun one, so that both surely take part."""
    mark = Path(folder, "begun")
    if in_side_process():
        mark.with_name("pid").write_text(str(os.getpid()))
        mark.touch()
    deadline = time.monotonic() + 60
    while not mark.exists() and time.monotonic() < deadline:
        time.sleep(0.01)
    return then(value)


def doubled(value):
    print("Output must not disturb the pipe.")
    progress.report(len(value), 1)
    value *= 2
    return value, os.getpid()


def refuse(value):
    if in_side_process():
        raise DataError(f"No {value}.")


def die(value):
    if in_side_process():
        os._exit(9)
    return value


def unpicklable(value):
    return lambda: value


def linger(value):
    time.sleep(600)

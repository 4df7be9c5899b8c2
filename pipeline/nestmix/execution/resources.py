"""The memory and the cores that this process may really use, with the limits of containers and batch jobs."""

import contextlib
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from nestmix.errors import SpecError

BASELINE = 350_000_000
"""The interpreter, the libraries, the compiled kernels, and what the allocator keeps in hand."""
LEAST_MEMORY = 400_000_000

_SHARE_TAKEN = 0.8
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}


def parse_memory(given: str | int) -> int:
    match = re.fullmatch(r"\s*(\d{1,15}(?:\.\d*)?)\s*(?:([kmgt])(i?))?b?\s*", str(given).lower())
    if not match:
        raise SpecError(f"The memory '{given}' is not a size. Write it like 2GB, 1.5GiB or 800MB.")
    size = int(float(match[1]) * (1024 if match[3] else 1000) ** _POWERS[match[2] or ""])
    if size < LEAST_MEMORY:
        raise SpecError(
            f"The memory '{given}' is too little: a process needs at least {LEAST_MEMORY // 10**6}MB, "
            "most of it for Python and its libraries."
        )
    return size


def usable_memory(memory: int) -> int:
    """What a process with this bound has for data."""
    return max(memory - BASELINE, memory // 4)


def available_memory(root: Path = Path("/"), environment: Mapping[str, str] = os.environ) -> int:
    import psutil

    room = [
        psutil.virtual_memory().available,
        *_room_in_groups(root),
        *_granted_by_slurm(environment),
        *_address_space_left(),
    ]
    return max(int(min(room) * _SHARE_TAKEN), LEAST_MEMORY)


def check_room_for(workers: int) -> None:
    import psutil

    most = max(psutil.virtual_memory().total // BASELINE, 1)
    if workers > most:
        raise SpecError(
            f"{workers:,} local workers need {BASELINE // 10**6}MB each before they hold any data. "
            f"The limit for this machine's memory is {most:,}."
        )


def usable_cores(root: Path = Path("/"), environment: Mapping[str, str] = os.environ) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    granted = environment.get("SLURM_CPUS_PER_TASK", "")
    if granted.isdecimal():
        limits.append(int(granted))
    for folder in _control_groups(root, "cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(quota) == 2 and min(quota) > 0:
            limits.append(math.ceil(quota[0] / quota[1]))
    return max(min(limits), 1)


def _room_in_groups(root: Path) -> Iterator[int]:
    """Each control group's memory limit, less what is in use. Cached files do not count: the system frees them."""
    for folder in _control_groups(root, "memory"):
        for limit in _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes"):
            used = re.search(r"^(?:anon|total_rss) (\d+)", _text(folder / "memory.stat"), re.MULTILINE)
            yield limit - (int(used[1]) if used else 0)


def _address_space_left() -> Iterator[int]:
    """The bytes left under `ulimit -v`, if it is set. Some queues enforce their grants by it."""
    import psutil

    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def _granted_by_slurm(environment: Mapping[str, str]) -> Iterator[int]:
    """The bytes that Slurm has granted. Not every site enforces its grants through control groups."""
    cores = environment.get("SLURM_CPUS_ON_NODE", "")
    for name, count in (("SLURM_MEM_PER_NODE", "1"), ("SLURM_MEM_PER_CPU", cores)):
        size = environment.get(name, "")
        if size.isdecimal() and count.isdecimal() and int(size):
            yield int(size) * int(count) * 2**20


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and those above it, in either version. A job's limit is often set on an ancestor."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            top = root / "sys/fs/cgroup" / (controller if controllers else "")
            innermost = Path(path.lstrip("/"))
            yield from (top / group for group in (innermost, *innermost.parents))


def _numbers(*paths: Path) -> list[int]:
    words = " ".join(map(_text, paths)).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text()
    return ""

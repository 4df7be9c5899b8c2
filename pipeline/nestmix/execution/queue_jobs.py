"""Asks Slurm or PBS whether the workers' jobs are still there. dask-jobqueue submits them and never looks again."""

import contextlib
import glob
import os
import re
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

from nestmix.storage import redact

_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 30.0
_ASK = {"slurm": ["squeue", "--noheader", "--format", "%i %T", "--jobs"], "pbs": ["qstat"]}
_ENDED = {
    "slurm": r"\b(COMPLETED|FAILED|CANCELLED|TIMEOUT|OUT_OF_MEMORY|NODE_FAIL|BOOT_FAIL|DEADLINE|PREEMPTED)\b",
    "pbs": r"\s[CFX]\s+\S+\s*$",
}
_FORGOTTEN = r"Invalid job id|Unknown Job Id|Job has finished"


class QueueJobs:
    def __init__(self, kind: str, jobs: Sequence[str], log_directory: str | None) -> None:
        self._kind, self._jobs, self._logs = kind, list(jobs), log_directory
        self._pause = _FIRST_PAUSE
        self._next = time.monotonic() + _FIRST_PAUSE

    def obituary(self) -> str | None:
        """Why no worker will come, if every job has ended. The queue is asked less and less often."""
        if time.monotonic() < self._next:
            return None
        if not self._all_ended():
            self._pause = min(1.5 * self._pause, _LONGEST_PAUSE)
            self._next = time.monotonic() + self._pause
            return None
        shown = ", ".join(self._jobs[:3]) + (", …" if len(self._jobs) > 3 else "")
        return f"The cluster has no worker, and all its {self._kind} jobs have ended ({shown}). {self._last_words()}"

    def _all_ended(self) -> bool:
        """Whether the queue says clearly that every job has ended."""
        jobs = [",".join(self._jobs)] if self._kind == "slurm" else self._jobs
        try:
            done = subprocess.run([*_ASK[self._kind], *jobs], capture_output=True, errors="replace", timeout=30)
        except (OSError, subprocess.TimeoutExpired):
            return False
        listed = [line for line in done.stdout.splitlines() if line.strip()]
        if self._kind == "pbs":
            listed = [line for line in listed if not line.lower().startswith(("job id", "---"))]
        complaints = done.stderr.strip().splitlines()
        clear = not done.returncode or (complaints and all(re.search(_FORGOTTEN, line) for line in complaints))
        return bool(clear) and all(re.search(_ENDED[self._kind], line) for line in listed)

    def _last_words(self) -> str:
        """The last line of the first job's log, or where to look for it."""
        folder = self._logs or os.getcwd()
        job = glob.escape(self._jobs[0])
        for pattern in (f"*-{job}.err", f"*.e{job}", f"{job}.*.ER", f"*-{job}.out"):
            for path in Path(folder).glob(pattern):
                with contextlib.suppress(OSError, IndexError):
                    last_line = path.read_text(errors="replace").strip().splitlines()[-1]
                    return f"{path} ends with: {redact(last_line[:300])}"
        return f"Look at their logs in {folder}. Most often a node cannot start this Python, or reach this machine."

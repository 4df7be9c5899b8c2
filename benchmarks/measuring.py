"""Runs a command, and measures its time and its peak memory."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from workloads import WORKLOADS

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Run:
    """`peak` is the bytes of the largest process. `answer` is the JSON printed, or None if the time ran out."""

    seconds: float
    peak: int
    answer: Any

    def cells(self) -> list[str]:
        if self.answer is None:
            return [f"over {self.seconds:.0f} s", "", ""]
        value = self.answer["log_likelihood"]
        return [f"{self.seconds:.1f} s", f"{self.peak / 1e9:.2f} GB", "" if value is None else f"{value:.3f}"]


def measure(line: Sequence[Any], limit: float = 3600, environment: dict[str, str] | None = None) -> Run:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        began = time.perf_counter()
        process = subprocess.Popen(
            list(map(str, line)), stdout=output, stderr=errors, env=os.environ | (environment or {})
        )
        (timer := threading.Timer(limit, process.kill)).start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        timer.cancel()
        output.seek(0), errors.seek(0)
        if status and seconds < limit:
            raise SystemExit(f"{line} failed:\n{errors.read()}")
        text = output.read()
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(seconds, peak, None if status else json.loads(text[text.index("{") :]))


def median(runs: Sequence[Run]) -> Run:
    return Run(statistics.median(run.seconds for run in runs), max(run.peak for run in runs), runs[0].answer)


def workload(folder: Path, name: str, rows: str, *shape: int, **changes: Any) -> Path:
    """A spec, whose data are written unless they are there. A child simulates, so that this process stays small."""
    data = folder / f"{'-'.join([name, rows, *map(str, shape)])}.parquet"
    if not data.exists():
        subprocess.run([sys.executable, HERE / "workloads.py", name, rows, data, *map(str, shape)], check=True)
    spec = data.with_name("+".join([data.stem, *changes]) + ".yaml")
    spec.write_text(yaml.safe_dump({"data": data.name, **WORKLOADS[name], **changes}))
    return spec


def fit(spec: Path, *options: Any, environment: dict[str, str] | None = None) -> Run:
    out = ["--out", spec.with_suffix(".result"), "--overwrite", "--json", "--quiet"]
    return measure([sys.executable, "-m", "nestmix", "fit", spec, *out, *options], environment=environment)


def print_row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_header(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))

"""Times nestmix beside its peers: python benchmarks/speed.py [SECTION ...] [--peer-python PATH]

Sections: peers, shapes, r, batches, growth, large, crossed. A time is that of the whole process, from data on disk to
estimates with errors. Peers that are not installed are named and left out. The tables are in Markdown.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from measuring import HERE, Run, fit, measure, median, print_header, print_row, workload
from study_shapes import SHAPES
from workloads import PLAUSIBLE_VALUES, WORKLOADS

PEERS = [
    ("linear2", "5e6", "glmm"),
    ("linear3", "5e6", "glmm"),
    ("crossed", "2e6", "glmm"),
    ("logit2", "1e6", "glmm"),
    ("logit2slope", "2e5", "glmm"),
    ("poisson2", "2e5", "glmm"),
    ("logit3", "2e5", "gpboost"),
]
SHAPE_PEERS = [
    ("pairs", "2e6", "glmm"),
    ("maximal-logit", "1792", "glmm"),
    ("slopes-logit", "4e4", "glmm"),
]
# No peer finishes these in minutes, so each is set beside a plain workload.
SHAPES_BESIDE = [
    ("wide", "1e6", "linear2", "1e6"),
    ("wide-logit", "3e5", "logit2", "3e5"),
    ("maximal", "1792", "linear2", "2e3"),
    ("countries", "3e6", "linear2", "3e6"),
    ("countries-logit", "6e5", "logit2", "6e5"),
]
# R's packages take many minutes at those sizes.
R_PEERS = [("linear2", "5e5", "lme4"), ("logit2", "5e4", "lme4"), ("logit3", "5e4", "glmmTMB")]
FAY = {"method": "fay", "rho": 0.5, "columns": "rw*"}


def ours(options: argparse.Namespace, spec: Path) -> Run:
    return median([fit(spec) for _ in range(options.repeats)])


def theirs(options: argparse.Namespace, peer: str, name: str, spec: Path) -> Run | None:
    family, data = WORKLOADS[name].get("family", "gaussian"), spec.with_suffix(".parquet")
    model = [WORKLOADS[name]["formula"], {"bernoulli": "binomial"}.get(family, family), 1 if name in SHAPES else 7]
    if peer in ("glmm", "gpboost"):
        probe = [options.peer_python, "-c", f"import {peer}, pyarrow"]
        line = [options.peer_python, HERE / f"peers/fit_{peer}.py", data, *model]
    else:
        probe = ["Rscript", "-e", f"library({peer})"]
        line = ["Rscript", HERE / "peers/fit.R", peer, as_doubles(data), *model]
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        return None
    return measure(line, options.limit)


def as_doubles(data: Path) -> Path:
    (folder := data.with_suffix(".columns")).mkdir(exist_ok=True)
    for name in pq.read_schema(data).names:
        np.asarray(pq.read_table(data, columns=[name])[name], np.float64).tofile(folder / name)
    return folder


def beside(cases: list[tuple[str, str, str]], options: argparse.Namespace) -> None:
    print_header(
        "Workload", "Rows", "Ratio", "nestmix", "Peak", "Log likelihood", "Peer", "Time", "Peak", "Log likelihood"
    )
    for name, rows, peer in cases:
        spec = workload(options.folder, name, rows)
        peer_run, our_run = theirs(options, peer, name, spec), ours(options, spec)
        ratio = peer_run and f"{'over ' * (peer_run.answer is None)}{peer_run.seconds / our_run.seconds:.1f}×"
        print_row(
            name,
            rows,
            ratio or "",
            *our_run.cells(),
            peer,
            *(peer_run.cells() if peer_run else ["not installed", "", ""]),
        )


def shapes(options: argparse.Namespace) -> None:
    beside(SHAPE_PEERS, options)
    print_header("Shape", "Rows", "Times as long", "nestmix", "Peak", "Log likelihood", "As", "Rows", "Time")
    for name, rows, plain, plain_rows in SHAPES_BESIDE:
        shaped_run, plain_run = (
            ours(options, workload(options.folder, *case)) for case in ((name, rows), (plain, plain_rows))
        )
        print_row(
            name,
            rows,
            f"{shaped_run.seconds / plain_run.seconds:.1f}",
            *shaped_run.cells(),
            plain,
            plain_rows,
            plain_run.cells()[0],
        )


def batches(options: argparse.Namespace) -> None:
    print_header("Batch", "Rows", "Fits", "Time", "Peak", "In single fits")
    pisa = {"replicates": FAY, "plausible_values": {"y": [f"pv{index + 1}" for index in range(PLAUSIBLE_VALUES)]}}
    for label, name, rows, fits, changes in (
        ("survey, 80 Fay replicates", "survey", "1e6", 81, {"replicates": FAY}),
        ("survey, 10 plausible values × 81 weights", "survey", "2e4", 810, pisa),
        (
            "logit2, 200 bootstrap replicates",
            "logit2",
            "2e5",
            201,
            {"replicates": {"method": "bootstrap", "count": 200, "seed": 1}},
        ),
    ):
        single, spec = (
            ours(options, workload(options.folder, name, rows)),
            workload(options.folder, name, rows, **changes),
        )
        batch = ours(options, spec) if fits < 100 else fit(spec)
        print_row(label, rows, fits, *batch.cells()[:2], f"{batch.seconds / single.seconds:.1f}")


def growth(options: argparse.Namespace) -> None:
    print_header("Workload", "Rows", "Time", "Ten times the rows", "Ratio")
    for name, rows, more in (("linear2", "5e5", "5e6"), ("logit2", "1e5", "1e6"), ("crossed", "2e5", "2e6")):
        small, large = (ours(options, workload(options.folder, name, size)) for size in (rows, more))
        print_row(name, rows, small.cells()[0], large.cells()[0], f"{large.seconds / small.seconds:.1f}")
    print_header("Workload", "Rows", "Kernels cached", "First run")
    for name in ("linear2", "logit3"):
        spec = workload(options.folder, name, "1e3")
        with tempfile.TemporaryDirectory() as empty:
            first = fit(spec, environment={"XDG_CACHE_HOME": empty, "NESTMIX_CACHE_DIR": empty})
        print_row(name, "1e3", ours(options, spec).cells()[0], first.cells()[0])


def large(options: argparse.Namespace) -> None:
    print_header("Workload", "Rows", "Options", "Time", "Peak of a process", "Log likelihood")
    for name, rows, flags in (
        ("linear2", "2e7", ["--memory", "1GB"]),
        ("linear2", "2e7", ["--memory", "1GB", "--workers", "2"]),
        ("logit2", "2e7", ["--memory", "1GB"]),
        ("linear2", "1e8", ["--memory", "2GB"]),
    ):
        print_row(name, rows, " ".join(flags), *fit(workload(options.folder, name, rows), *flags).cells())


def crossed(options: argparse.Namespace) -> None:
    beside([("ratings", "1e6", "gpboost"), ("ratings", "8e6", "gpboost"), ("ratings-logit", "3e5", "gpboost")], options)
    print_header("Workload", "Rows", "Options", "Time", "Peak", "Log likelihood")
    for name, rows, flags in (
        ("ratings", "32e6", []),
        ("ratings", "8e6", ["--memory", "600MB"]),
        ("workers", "5e6", []),
    ):
        print_row(name, rows, " ".join(flags), *fit(workload(options.folder, name, rows), *flags).cells())


SECTIONS: dict[str, Callable[[argparse.Namespace], None]] = {
    "peers": lambda options: beside(PEERS, options),
    "shapes": shapes,
    "r": lambda options: beside(R_PEERS, options),
    "batches": batches,
    "growth": growth,
    "large": large,
    "crossed": crossed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), metavar="SECTION")
    parser.add_argument("--peer-python", default=sys.executable, help="a Python that has glmm, gpboost and pyarrow")
    parser.add_argument("--folder", type=Path, help="keep the data here, for later runs")
    parser.add_argument("--repeats", type=int, default=3, help="nestmix's time is the median of this many runs")
    parser.add_argument("--limit", type=float, default=300, help="seconds after which a peer is stopped")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section is called {min(unknown)}")
    with tempfile.TemporaryDirectory() as temporary:
        (folder := options.folder or Path(temporary)).mkdir(parents=True, exist_ok=True)
        options.folder = folder
        # Compiling is timed apart.
        for name in WORKLOADS:
            fit(workload(folder, name, "2e3" if name.startswith(("maximal", "slopes")) else "5e4"))
        for section in options.sections:
            SECTIONS[section](options)


if __name__ == "__main__":
    main()

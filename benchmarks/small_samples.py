"""What the corrections for few groups cost, in plain fits: python benchmarks/small_samples.py [--rows 1e6]"""

import argparse
import tempfile
from pathlib import Path

from measuring import fit, median, print_header, print_row, workload

OPTIONS = {
    "plain": {},
    "`df: kenward-roger`": {"df": "kenward-roger"},
    "`vce.type: cr2`": {"vce": {"type": "cr2"}},
    "`interval: profile`, REML": {"interval": "profile"},
    "`interval: profile`, ML": {"method": "ml", "interval": "profile"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", default="1e6")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir(), "nestmix-benchmarks"))
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    specs = [workload(options.folder, "linear2", options.rows, **keys) for keys in OPTIONS.values()]
    # The first round warms the caches.
    rounds = [[fit(spec) for spec in specs] for _ in range(options.repeats + 1)][1:]
    runs = [median(repeats) for repeats in zip(*rounds, strict=True)]
    print_header("option", "time", "in plain fits", "peak memory")
    for name, run in zip(OPTIONS, runs, strict=True):
        print_row(name, f"{run.seconds:.2f} s", f"{run.seconds / runs[0].seconds:.2f}", run.cells()[1])


if __name__ == "__main__":
    main()

"""The simulation study: python benchmarks/study/run.py [--cases 630] [--compared 270] [--further] [--save FILE.json]

Fits every case as a user would, and reports convergence and the coverage of 95% intervals. The first cases are also
fitted by R, if it is installed. Its programs use Laplace's method, so those cases get a Laplace fit here too.
With --further, the cases are of inflated and truncated counts, and of the beta and beta-binomial families.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pyarrow.csv
from cases import FURTHER, STRUCTURES, make_case

import nestmix
from nestmix.errors import NestmixError

Record = dict[str, Any]
SAME_LIKELIHOOD = 1e-3


def fit_case(number: int, compared: bool) -> Record:
    case = make_case(number)
    record: Record = {"number": number, **case.traits, "truth": case.truth}
    try:
        result = nestmix.fit(case.spec, case.table)
    except NestmixError as error:
        return record | {"outcome": "refused", "reason": str(error)}
    fit = result.fit.to_pylist()[0]
    if not fit["converged"]:
        return record | {"outcome": "not converged", "reason": fit["notes"]}
    intervals = {row["name"]: (row["conf_low"], row["conf_high"]) for row in result.estimates.to_pylist()}
    record |= {"outcome": "boundary" if fit["boundary"] else "interior", "intervals": intervals, "notes": fit["notes"]}
    if compared and not case.traits["weighted"]:
        if "family" in case.spec:
            fit = nestmix.fit(case.spec | {"integration": {"method": "laplace"}}, case.table).fit.to_pylist()[0]
        record |= {"ours": fit["log_likelihood"], "ours_converged": fit["converged"]}
    return record


def fit_in_r(numbers: list[int]) -> dict[int, float | None]:
    with tempfile.TemporaryDirectory() as folder:
        jobs, jobs_file, answers = [], Path(folder, "jobs.json"), Path(folder, "answers.json")
        for number in numbers:
            case, path = make_case(number), os.path.join(folder, f"{number}.csv")
            pyarrow.csv.write_csv(case.table, path)
            jobs.append({"path": path, "formula": case.spec["formula"], "family": case.traits["family"]})
        jobs_file.write_text(json.dumps(jobs))
        subprocess.run(["Rscript", Path(__file__).with_name("peers.R"), jobs_file, answers], check=True)
        return dict(zip(numbers, json.loads(answers.read_text()), strict=True))


def comparison(record: Record) -> str:
    if not isinstance(record["peer"], int | float):
        return "peer failed"
    gap = record["ours"] - record["peer"]
    return "same" if abs(gap) <= SAME_LIKELIHOOD else "nestmix higher" if gap > 0 else "peer higher"


def coverage(records: Iterable[Record], chosen: Callable[[str, float], bool]) -> str:
    """An estimate with no interval, such as a variance of zero, counts as a miss."""
    hits = [
        None not in (ends := record["intervals"][name]) and ends[0] <= value <= ends[1]
        for record in records
        for name, value in record["truth"].items()
        if chosen(name, value)
    ]
    return f"{100 * sum(hits) / len(hits):.1f}% of {len(hits)}"


def print_table(header: list[str], rows: Iterable[list[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |")
    print()


def report(records: list[Record]) -> None:
    outcomes = ["interior", "boundary", "not converged", "refused"]
    verdicts = ["same", "nestmix higher", "peer higher", "peer failed"]
    rows = []
    for trait, value in [
        *(("family", name) for name in dict.fromkeys(record["family"] for record in records)),
        *(("structure", name) for name in STRUCTURES),
        ("", "all"),
    ]:
        with_trait = [record for record in records if record.get(trait, "all") == value]
        counts = Counter(
            [record["outcome"] for record in with_trait]
            + [comparison(record) for record in with_trait if "peer" in record]
        )
        rows.append([value, len(with_trait), *(counts[name] for name in outcomes + verdicts)])
    print_table(["", "cases", *outcomes, *verdicts], rows)
    targets = [
        lambda name, value: name == "x",
        lambda name, value: name == "w",
        lambda name, value: name.startswith("var") and value > 0.01,
    ]
    rows = []
    for weighted in (False, True):
        for groups in sorted({record["groups"] for record in records}):
            of_design = [
                one for one in records if "intervals" in one and (one["weighted"], one["groups"]) == (weighted, groups)
            ]
            if of_design:
                rows.append(
                    ["extreme" if weighted else "none", groups, *(coverage(of_design, chosen) for chosen in targets)]
                )
    print_table(["weights", "groups", "row-level slope", "group-level slope", "variances above 0.01"], rows)
    for record in records:
        if "reason" in record or ("peer" in record and comparison(record) == "peer higher"):
            detail = record.get("reason") or f"{record['ours']:.4f} against {record['peer']:.4f}"
            print(record["number"], *(record[trait] for trait in ("family", "structure", "groups", "sizes")), detail)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=630)
    parser.add_argument("--compared", type=int, default=270)
    parser.add_argument("--further", action="store_true")
    parser.add_argument("--save", type=Path)
    options = parser.parse_args()
    if options.compared and not shutil.which("Rscript"):
        parser.error("R is not installed. Install it with lme4, glmmTMB, ordinal and jsonlite, or pass --compared 0.")
    first = FURTHER * options.further
    numbers, cores = range(first, first + options.cases), os.cpu_count() or 1
    with ProcessPoolExecutor(cores) as pool:
        records = list(pool.map(fit_case, numbers, [number - first < options.compared for number in numbers]))
        compared = [record["number"] for record in records if "ours" in record]
        for answers in pool.map(fit_in_r, [compared[core::cores] for core in range(min(cores, len(compared)))]):
            for number, value in answers.items():
                records[number - first]["peer"] = value
    if options.save:
        options.save.write_text(json.dumps(records))
    report(records)


if __name__ == "__main__":
    main()

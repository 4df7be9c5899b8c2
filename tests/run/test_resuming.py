"""A killed batch resumes, and the parts of a job array pool to the same result as one run."""

import subprocess
import sys

import pandas as pd
import pytest

import nestmix
from nestmix.run import replicate_waves
from support import command, nested_frame, write_spec

FRAME = nested_frame(13, (20, 3), 4, slope=0).assign(land=lambda own: own.a % 3, y2=lambda own: own.y + own.z)
SPEC = {"formula": "y ~ x + (1 | a)", "replicates": {"method": "bootstrap", "count": 70, "seed": 5}}
KILLED_AT_FIRST_SAVE = """
import os, runpy
from nestmix.run.journal import Journal
save = Journal.save_refits
Journal.save_refits = lambda *arguments: (save(*arguments), os._exit(9))
runpy.run_module("nestmix", run_name="__main__")
"""


def assert_same_tables(first, second):
    for name in ("estimates", "replicates", "icc"):
        if getattr(first, name) is not None:
            pd.testing.assert_frame_equal(
                getattr(first, name).to_pandas(), getattr(second, name).to_pandas(), rtol=1e-9
            )
    assert first.effects("a").num_rows == second.effects("a").num_rows


def interrupted(spec, frame, out, monkeypatch):
    """Stop the batch at its second wave; returns a list that collects the replicates fitted from then on."""
    waves, original = [], replicate_waves.refit

    def counting(executor, origin, replicates, varying):
        waves.append(replicates)
        if len(waves) == 2:
            raise KeyboardInterrupt
        return original(executor, origin, replicates, varying)

    monkeypatch.setattr(replicate_waves, "refit", counting)
    monkeypatch.setattr(replicate_waves, "_wave_size", lambda *arguments: 10)
    with pytest.raises(KeyboardInterrupt):
        nestmix.fit(spec, frame, out=out)
    return waves


def test_a_killed_process_resumes_to_the_same_answer(tmp_path):
    spec = SPEC | {"replicates": {"method": "bootstrap", "count": 400}}
    path, out = write_spec(tmp_path, FRAME, **spec), tmp_path / "out"
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_FIRST_SAVE, "fit", path, "--out", out, "-q"], check=False)
    assert killed.returncode == 9
    with pytest.raises(nestmix.ResultError, match="unfinished"):
        nestmix.load(out)
    done = command("fit", path, "--out", out)
    assert done.returncode == 0 and "Resuming" in done.stderr and not (out / "_work").exists()
    resumed = nestmix.load(out)
    assert_same_tables(resumed, nestmix.fit(resumed.manifest["spec"]))


def test_finished_replicates_are_not_fitted_again(tmp_path, monkeypatch):
    waves = interrupted(SPEC, FRAME, tmp_path / "out", monkeypatch)
    resumed = nestmix.fit(SPEC, FRAME.sample(frac=1, random_state=0), out=tmp_path / "out")
    assert [replicate for wave in waves[2:] for replicate in wave] == list(range(11, 71))
    assert_same_tables(resumed, nestmix.fit(SPEC, FRAME))


@pytest.mark.parametrize(
    ("spec", "frame", "changed"),
    [(SPEC | {"method": "ml"}, FRAME, "spec"), (SPEC, FRAME.assign(y=FRAME.y.where(FRAME.index > 0, 0)), "data")],
)
def test_a_change_is_detected(tmp_path, monkeypatch, spec, frame, changed):
    interrupted(SPEC, FRAME, tmp_path / "out", monkeypatch)
    with pytest.raises(nestmix.ResultError, match=f"the {changed} changed"):
        nestmix.fit(spec, frame, out=tmp_path / "out")
    assert_same_tables(nestmix.fit(spec, frame, out=tmp_path / "out", overwrite=True), nestmix.fit(spec, frame))


@pytest.mark.parametrize(
    "spec",
    [
        {
            "formula": "s ~ x + (1 | a)",
            "plausible_values": {"s": ["y", "y2"]},
            "replicates": {"method": "bootstrap", "count": 7},
        },
        {"formula": "y ~ x + (1 | a)", "by": "land"},
    ],
)
def test_parts_then_collect_equal_one_run(tmp_path, spec):
    path, out = write_spec(tmp_path, FRAME, **spec), tmp_path / "out"
    assert command("fit", path, "--out", out, "--part", "2/2", "--shards", "3").returncode == 0
    early = command("collect", out)
    assert early.returncode == 2 and "Part(s) 1 of 2 are missing" in early.stderr
    assert command("fit", path, "--out", out, "--part", "1/2").returncode == 0
    assert command("collect", out).returncode == 0
    collected = nestmix.load(out)
    assert_same_tables(collected, nestmix.fit(collected.manifest["spec"]))

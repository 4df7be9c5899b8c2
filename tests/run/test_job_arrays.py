"""The parts of a job array: none harms another's work, and they may run on different processors."""

import numpy as np
import pytest

import nestmix
from nestmix import evaluator
from nestmix.execution.place import Place, open_executor
from nestmix.results.contents import folder_at
from nestmix.run import pipeline, plan
from nestmix.run.collect import collect
from nestmix.shards.fingerprints import digest_rows
from nestmix.spec.loading import load_spec
from run.test_resuming import FRAME, SPEC, assert_same_tables, interrupted

SMALL = SPEC | {"replicates": {"method": "bootstrap", "count": 4, "seed": 5}}


def part(spec, number, out, frame=FRAME, overwrite=False):
    with open_executor(Place()) as executor:
        pipeline.run(executor, load_spec(spec), frame, pipeline.Options(folder_at(out), overwrite, None, (number, 2)))


def collected(out):
    return nestmix.Result(collect(folder_at(out), True))


def refuse(*arguments):
    raise nestmix.DataError("This node cannot read the data.")


def round_logarithms_up(monkeypatch):
    """As another processor might."""
    monkeypatch.setitem(evaluator.NUMERIC, "log", lambda x: np.nextafter(np.log(x), np.inf))


def test_a_part_that_fails_while_another_is_staging_deletes_nothing(tmp_path, monkeypatch):
    write = pipeline.write_effects

    def write_as_the_other_fails(*arguments):
        files = write(*arguments)
        with monkeypatch.context() as patch, pytest.raises(nestmix.DataError):
            patch.setattr(pipeline, "_fit_batch", refuse)
            part(SMALL, 2, tmp_path)
        return files

    monkeypatch.setattr(pipeline, "write_effects", write_as_the_other_fails)
    part(SMALL, 1, tmp_path)
    monkeypatch.undo()
    part(SMALL, 2, tmp_path)
    assert_same_tables(collected(tmp_path), nestmix.fit(SMALL, FRAME))


def test_a_parts_failure_does_not_replace_anothers_fit(tmp_path, monkeypatch):
    spec, frame = SMALL | {"by": "land"}, FRAME.assign(land=0)
    part(spec, 1, tmp_path, frame)
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "_fit_batch", refuse)
        part(spec, 2, tmp_path, frame)
    part(spec, 2, tmp_path, frame)
    assert_same_tables(collected(tmp_path), nestmix.fit(spec, frame))


def test_other_data_and_other_results_leave_a_parts_work(tmp_path):
    other = FRAME.assign(y=FRAME.y + 1)
    part(SMALL, 1, tmp_path)
    with pytest.raises(nestmix.ResultError, match="the data changed") as caught:
        part(SMALL, 2, tmp_path, other)
    assert "--overwrite" not in str(caught.value)
    nestmix.fit({"formula": "y ~ z"}, FRAME).save(tmp_path)
    part(SMALL, 2, tmp_path, other, overwrite=True)
    with pytest.raises(nestmix.ResultError, match=r"Part\(s\) 1 of 2"):
        collected(tmp_path)
    part(SMALL, 2, tmp_path, overwrite=True)
    assert_same_tables(collected(tmp_path), nestmix.fit(SMALL, FRAME))
    assert not (tmp_path / "_work").exists()


def test_zero_and_missing_are_different_data(tmp_path):
    part(SMALL, 1, tmp_path, FRAME.assign(x=FRAME.x.where(FRAME.index > 0, 0)))
    with pytest.raises(nestmix.ResultError, match="the data changed"):
        part(SMALL, 2, tmp_path, FRAME.assign(x=FRAME.x.where(FRAME.index > 0)))


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "ly ~ x + (1 | a)", "derive": {"ly": "log(positive)"}},
        {"formula": "y ~ positive + (1 | a)", "derive": {"positive": "log(positive)"}, "by": "one"},
        {"formula": "y ~ positive", "derive": {"positive": "log(positive)"}, "replicates": SMALL["replicates"]},
        {"formula": "y ~ L(log(positive)) + (1 | a)", "panel": {"id": "a", "time": "t"}},
    ],
)
def test_the_last_bit_of_a_derived_column_changes_no_draw(tmp_path, monkeypatch, spec):
    spec = {"replicates": {"method": "parametric", "count": 4, "seed": 3}} | spec
    frame = FRAME.assign(one=1, t=FRAME.groupby("a").cumcount())
    whole = nestmix.fit(spec, frame, shards=3)
    part(spec, 1, tmp_path, frame)
    round_logarithms_up(monkeypatch)
    part(spec, 2, tmp_path, frame.sample(frac=1, random_state=1))
    expected = whole.replicates["estimate"].to_pylist()
    assert collected(tmp_path).replicates["estimate"].to_pylist() == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_batch_named_by_its_derived_values_resumes_with_its_own_draws(tmp_path, monkeypatch):
    spec = SPEC | {"derive": {"y": "log(positive)"}, "replicates": {"method": "parametric", "count": 30, "seed": 1}}

    def by_derived_values(executor, source, spec, out):
        tables = plan.all_columns(executor, source, spec)[0]
        return source, plan.batch_name(spec, executor.reduce(digest_rows, tables))

    with monkeypatch.context() as patch:
        patch.setattr(plan, "_identified", by_derived_values)
        whole = nestmix.fit(spec, FRAME)
        interrupted(spec, FRAME, tmp_path, patch)
    assert_same_tables(nestmix.fit(spec, FRAME, out=tmp_path), whole)


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "y ~ sum + (1 | a)", "derive": {"twice": "2 * z", "sum": "twice + x"}},
        {"formula": "y ~ L(x) + (1 | a)", "panel": {"id": "a", "time": "period"}},
        {
            "formula": "y ~ product + (1 | a)",
            "plausible_values": {"m": ["z", "y2"]},
            "derive": {"twice": "2 * x", "product": "m * twice"},
        },
        {"formula": "y ~ twice", "derive": {"twice": "2 * x"}, "replicates": SMALL["replicates"]},
    ],
)
def test_draws_do_not_depend_on_whether_a_by_group_goes_whole_to_a_task(model, monkeypatch):
    """That turns on the memory, the threads and the number of by-groups in a part."""
    spec = {"by": "land", "replicates": {"method": "parametric", "count": 3, "seed": 5}} | model
    frame, tables = FRAME.assign(period=FRAME.groupby("a").cumcount()).query("land < 2"), []
    for limit in (10**6, -1):
        monkeypatch.setattr("nestmix.run.by_groups._most_rows_for_a_task", lambda *arguments, limit=limit: limit)
        tables.append(nestmix.fit(spec, frame).replicates["estimate"].to_numpy())
    np.testing.assert_allclose(*tables, rtol=1e-6, atol=1e-9)

"""The commands' output and exit status."""

import json
import re

import numpy as np
import pytest

import nestmix
from support import command, dataset, errors, estimates, nested_frame, write_spec

FRAME = nested_frame()
SLEEP = {"formula": "Reaction ~ Days + (1 + Days | Subject)"}


def figures(text, label):
    return [float(cell) for cell in re.search(rf"^{re.escape(label)} +(.*)$", text, re.M)[1].split()]


def test_fit_prints_tables_and_show_replays_them(tmp_path):
    fitted = command("fit", write_spec(tmp_path, dataset("lme4", "sleepstudy"), **SLEEP), cwd=tmp_path)
    assert fitted.returncode == 0 and "Iteration 0" in fitted.stderr and "\x1b" not in fitted.stderr
    for text in ("Mixed-effects REML regression", "-871.8141", "Wald chi2(1)", "chi2(3) = 150.04", "conservative"):
        assert text in fitted.stdout
    assert command("show", tmp_path / "results/spec").stdout == fitted.stdout


def test_other_metrics_follow_by_the_delta_method():
    result = nestmix.fit(SLEEP, dataset("lme4", "sleepstudy"))
    variance, error = estimates(result)["var(Days|Subject)"], errors(result)["var(Days|Subject)"]
    reach = 1.6448536 * error / (2 * variance)
    expected = [
        variance**0.5,
        error / (2 * variance**0.5),
        variance**0.5 * np.exp(-reach),
        variance**0.5 * np.exp(reach),
    ]
    as_deviations = result.summary(metric="sd", level=90)
    assert figures(as_deviations, "sd(Days|Subject)") == pytest.approx(expected, rel=1e-6)
    assert figures(as_deviations, "corr(Intercept,Days|Subject)")[0] == pytest.approx(0.0656, abs=1e-4)
    assert figures(result.summary(metric="estimation"), "ln sd(Days|Subject)")[:2] == pytest.approx(
        [np.log(variance) / 2, error / (2 * variance)], rel=1e-6
    )


def test_odds_ratios_are_shown_for_a_logit_only(tmp_path):
    result = nestmix.fit({"formula": "binary ~ x + (1 | a)", "family": "bernoulli"}, FRAME, out=tmp_path)
    row = result.estimates.to_pylist()[1]
    ratio, error, *_, low, high = figures(command("show", tmp_path, "--or").stdout, "x")
    assert [ratio, error / ratio, low, high] == pytest.approx(
        [np.exp(row["estimate"]), row["std_error"], np.exp(row["conf_low"]), np.exp(row["conf_high"])], rel=1e-6
    )
    assert command("show", tmp_path, "--irr").returncode == 2


def test_bad_input_exits_with_2_and_leaves_nothing(tmp_path):
    done = command(
        "fit", write_spec(tmp_path, FRAME, formula="y ~ x + (1 | a)", where="x > 99"), "--out", tmp_path / "out"
    )
    assert (done.returncode, done.stdout) == (2, "")
    assert "No rows are left" in done.stderr and "Traceback" not in done.stderr and not (tmp_path / "out").exists()


def test_no_convergence_exits_with_3_and_writes_the_result(tmp_path):
    path = write_spec(tmp_path, FRAME, formula="y ~ x + (1 + x | a)", optimizer={"iterations": 0})
    done = command("fit", path, "--out", tmp_path / "out", "--json")
    assert done.returncode == 3 and json.loads(done.stdout)["converged"] is False
    assert "NOT CONVERGED" in nestmix.load(tmp_path / "out").summary()


def test_check_counts_without_fitting(tmp_path):
    path = write_spec(tmp_path, FRAME, formula="y ~ x + (1 + x | a/b)", replicates={"method": "jackknife"})
    found = json.loads(command("check", path, "--json", cwd=tmp_path).stdout)
    assert (found["n_rows"], found["n_parameters"], found["fits"], found["structure"]) == (
        len(FRAME),
        9,
        13,
        "nested: a > b",
    )
    assert [row["n_groups"] for row in found["groups"]] == [12, FRAME.b.nunique()] and not (
        tmp_path / "results"
    ).exists()


def test_several_specs_each_get_a_folder_and_a_bad_one_stops_no_other(tmp_path):
    paths = [write_spec(tmp_path, FRAME, name, formula=f"y ~ {name} + (1 | a)") for name in ("x", "absent", "z")]
    done = command("fit", *paths, "--out", tmp_path / "out")
    assert done.returncode == 2 and "absent.yaml" in done.stderr
    assert all(name in estimates(nestmix.load(tmp_path / "out" / name)) for name in "xz")


def test_names_that_look_like_markup_stay_text():
    frame = FRAME.assign(f=np.where(FRAME.n > 4, "[bold red]b[/]", "\x1b[2Ja")).rename(columns={"a": "[/oops]"})
    text = nestmix.fit({"formula": "y ~ 0 + f + (1 | `[/oops]`)"}, frame).summary()
    assert "f[[bold red]b[/]]" in text and "var(Intercept|[/oops])" in text and "\x1b" not in text

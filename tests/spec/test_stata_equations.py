"""Constraints and starting values may name the response's equation, and no other."""

import re

import pytest

from nestmix.errors import SpecError
from nestmix.spec.stata import convert_command

COLUMNS = ["count", "x", "z", "g", "lnalpha"]


@pytest.mark.parametrize(
    "constraint",
    [
        "[lnalpha]_cons = 0",
        "[lnalpha]_b[_cons] = 0",
        "_b[lnalpha:_cons] = 0",
        "_coef[ lnalpha : _cons ] = 0",
        "x = 2*[logs]_cons",
        "[cut1]_cons = 1",
        "[#2]_cons = 0",
        "_b[#2:_cons] = 0",
        "[count=lnalpha]",
        "[/]lnalpha = 0",
        "/lnalpha = 0",
        "x = /lnalpha",
        "_b[/lnalpha] = 0",
        "_b[/var(e.count)] = 1",
        "var(_cons[g]) = 1",
        "[z]x = 0",
    ],
)
def test_a_constraint_on_another_equation_is_refused_with_its_line(constraint):
    line = f"constraint 1 {constraint}"
    with pytest.raises(SpecError, match=re.escape(f"'{line}' names") + ".*main equation, 'count'"):
        convert_command(f"{line}\nmenbreg count x z || g:, constraints(1)", columns=COLUMNS)


@pytest.mark.parametrize("start", ["lnalpha:_cons=1", "x=1 #2:_cons=1", "z:x=1"])
def test_a_start_in_another_equation_is_refused(start):
    with pytest.raises(SpecError, match=re.escape(f"'from({start})' names")):
        convert_command(f"menbreg count x z || g:, from({start})", columns=COLUMNS)


@pytest.mark.parametrize("x", ["x", "[count]x", "[#1]x", "_b[count:x]", "[count]_b[x]", "_coef[#1:x]", "[ count ] x"])
def test_the_responses_equation_may_be_named(x):
    text = f"constraint 2 [lnalpha]_cons = 0\nconstraint 1 {x} = z/2\n"
    text += "menbreg cou x z || g:, constraints(1) from(count:x=1)"
    spec = convert_command(text, columns=COLUMNS).spec
    assert spec["constraints"] == ["x = z/2"] and spec["optimizer"]["start"] == {"x": 1}

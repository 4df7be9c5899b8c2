import formulaic
import pytest
from hypothesis import given

from nestmix.errors import SpecError
from nestmix.spec.expressions import columns_of
from nestmix.spec.formula import parse_formula, parse_terms
from spec.fuzzing import seeded, texts


def names(terms):
    return ["1"] * terms.intercept + [":".join(variable.name for variable in product) for product in terms.products]


@pytest.mark.parametrize(
    "text",
    [
        "a + b + a",
        "0 + a",
        "a*b - a - 1",
        "(a + b + c)^2",
        "a/b",
        "C(t,contr.sum):log( x )",
        "`a b` + I(`a b`**2)",
        "{a+b}",
    ],
)
def test_terms_are_named_and_ordered_as_in_formulaic(text):
    expected = [":".join(factor.expr for factor in term.factors) for term in formulaic.Formula(text)]
    assert names(parse_formula(f"y ~ {text}").fixed) == expected


@pytest.mark.parametrize(
    ("text", "name", "columns"),
    [
        ("C(class)", "C(class)", ["class"]),
        ("log(`in`)", "log(in)", ["in"]),
        ("log(µ)", "log(µ)", ["µ"]),
        ("log(Sepal.Length)", "log(Sepal.Length)", ["Sepal.Length"]),
        ("I(`a b` + a_b)", "I(`a b` + a_b)", ["a b", "a_b"]),
        ("`1`", "1", ["1"]),
        ("a.b:`a.b`", "a.b", ["a.b"]),
        ("आयु", "आयु", ["आयु"]),
        ("I(s == 'a|b~\\'')", 'I(s == "a|b~\'")', ["s"]),
    ],
)
def test_awkward_names(text, name, columns):
    ((variable,),) = parse_formula(f"y ~ {text}").fixed.products
    assert (variable.name, columns_of(variable.tree)) == (name, columns)


def test_random_terms():
    formula = parse_formula("log(y) ~ (1 + x | a/b:c) - 1 +\n z + (0 + x || `g/h`)")
    assert formula.response.name == "log(y)"
    assert names(formula.fixed) == ["z"]
    assert [(names(bar.terms), bar.path, bar.correlated) for bar in formula.bars] == [
        (["1", "x"], (("a",), ("b", "c")), True),
        (["x"], (("g/h",),), False),
    ]


def joined(sign, count):
    return sign.join(f"x{n}" for n in range(count))


def test_large_formulas_within_the_limit():
    assert len(parse_terms(f"({joined('+', 20)})^3").products) == 20 + 190 + 1140
    assert len(parse_terms(joined("*", 10)).products) == 1023
    assert len(parse_terms(joined("+", 600) + "+ C(a)").products) == 601


REFUSED = {
    "y": "response ~ terms",
    "a + b ~ x": "one column",
    "y - 1 ~ x": "one column",
    "y ~ x +": "no term beside it",
    "y ~ x -": "Cannot read",
    "y ~ x | g": "stand alone",
    "y ~ x * (1 | g)": "stand alone",
    "y ~ x - (1 | g)": "subtracted",
    "y ~ (1 | g": r"closing \)",
    "y ~ (1 | log(g))": "column's name",
    "y ~ (1 ||| g)": "must have the form",
    "y ~ x^2": r"I\(x \*\* 2\)",
    "y ~ x * (0)": "followed by a sign or by 0",
    "y ~ a:-b": "Cannot read",
    "y ~ 2*x": "not a term|Cannot read",
    "y ~ x$z": "not a column|Cannot read",
    "y ~ I(1)": "uses no column",
    "y ~ I(__import__('os'))": "not a known function",
    "y ~ log(C(x))": "several columns",
    "y ~ (a + b)^(2 + 1)": "whole number",
    "y ~ (a + b)^999999999": "whole number",
    "y ~ (a + b)^40": "too many",
    f"y ~ {joined('*', 40)}": "too many",
    f"y ~ {joined('*', 13)}": "too many",
    f"y ~ {joined('+', 6000)}": "too many",
    f"y ~ (({joined('+', 9)})^3)^3": "too many",
    "y ~ " + "(" * 99 + "x" + ")" * 99: "deep",
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:24])
def test_refusals(text):
    with pytest.raises(SpecError, match=REFUSED[text]):
        parse_formula(text)


@seeded
@given(
    texts(
        "x", "z", "`a b`", "0", "1", "2", "(", ")", "C(", "{", "}", "[", "]", "'", ".", *"+-*/:^|~, ", "%in%", "(1|g)"
    )
)
def test_any_text_gives_a_formula_or_a_spec_error(text):
    try:
        formula = parse_formula(f"y ~ {text}")
    except SpecError:
        return
    for terms in (formula.fixed, *(bar.terms for bar in formula.bars)):
        assert all(columns_of(variable.tree) for variable in terms.variables)

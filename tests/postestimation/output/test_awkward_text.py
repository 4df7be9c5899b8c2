"""Text that Excel, Word or Stata would take for something else."""

import docx
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter

import nestmix
from nestmix.postestimation.output.targets import Target
from support import nested_frame

MARKUP = ["<r>a & b</r>", '<r><t>x</t></r></is></c><c r="B2"><f>1+1</f></c><c r="C2" t="inlineStr"><is><r><t>x</t></r>']


@pytest.fixture(scope="module")
def fitted():
    return nestmix.fit("y ~ x + (1 | a)", nested_frame())


def test_markup_stays_text_in_a_workbook(tmp_path, fitted):
    Target.for_table(tmp_path / "a.xlsx", False).write_table(pa.table({"id": MARKUP}))
    assert list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values) == [("id",), *zip(MARKUP)]
    nestmix.table({MARKUP[0]: fitted}, out=tmp_path / "b.xlsx")
    assert openpyxl.load_workbook(tmp_path / "b.xlsx").active["B1"].value == MARKUP[0]


def test_a_writer_that_passes_markup_through_is_refused(tmp_path, fitted, monkeypatch):
    monkeypatch.setattr(xlsxwriter, "__version__", "3.2.9")
    with pytest.raises(nestmix.ResultError, match=r"XlsxWriter 3\.2\.9"):
        Target.for_table(tmp_path / "a.xlsx", False)
    with pytest.raises(nestmix.ResultError, match=r"XlsxWriter 3\.2\.9"):
        nestmix.table(fitted, out=tmp_path / "b.xlsx")


@pytest.mark.parametrize("character", ["\ufffe", "\uffff", "\ud800"], ids=ascii)
def test_characters_that_xml_forbids_are_replaced(tmp_path, fitted, character):
    for name in ("t.docx", "t.xlsx"):
        nestmix.table({f"a{character}": fitted}, out=tmp_path / name)
    assert docx.Document(tmp_path / "t.docx").tables[0].cell(0, 1).text == "a\ufffd"
    assert openpyxl.load_workbook(tmp_path / "t.xlsx").active["B1"].value == "a\ufffd"


def test_statas_types_are_no_names(tmp_path):
    names = ["str5", "strL", "double", "str", "stress5"]
    Target.for_table(tmp_path / "a.dta", False).write_table(pa.table({name: [1.0] for name in names}))
    assert list(pd.read_stata(tmp_path / "a.dta")) == ["_str5", "_strL", "_double", "str", "stress5"]

"""Files that real programs saved, against readers that share no code with ours."""

import os
import warnings
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from bqr.reading import read_table
from frequentist.errors import DataWarning


@pytest.fixture
def files(unexpected_warnings_fail):
    warnings.simplefilter("ignore", DataWarning)
    folder = Path(os.environ.get("BQR_EXTERNAL_DATA", "")) / "files"
    if not (folder / "sample.csv").exists():
        pytest.skip("the folder named by BQR_EXTERNAL_DATA has no files/")
    return folder


def assert_same(ours, theirs):
    assert ours.columns.str.lower().tolist() == theirs.columns.str.lower().tolist()
    for (_, mine), (name, other) in zip(ours.items(), theirs.items(), strict=True):
        assert mine.isna().tolist() == other.isna().tolist(), name
        mine, other = mine.dropna(), other.dropna()
        if mine.dtype.kind in "if":
            np.testing.assert_allclose(mine, other.astype(float), rtol=1e-14, err_msg=name)
        elif mine.dtype.kind == "M":
            assert mine.tolist() == np.array(other.tolist(), dtype="datetime64[us]").tolist()
        elif name != "mytime":
            assert mine.astype(str).tolist() == other.astype(str).tolist(), name


@pytest.mark.parametrize(
    "name", ["sample.sav", "sample.por", "sample.sas7bdat", "sample.xpt", "sample_missing.sav"]
)
def test_spss_and_sas_against_their_export_as_csv(files, name):
    exported = (files / name).with_suffix(".csv")
    theirs = pd.read_csv(exported, na_values="#NULL!")
    assert_same(read_table(files / name, labels=False), theirs)
    assert_same(read_table(exported), theirs)


@pytest.mark.filterwarnings("ignore:The xlrd engine")
@pytest.mark.parametrize("sheet", ["mtcars", "chickwts", "quakes"])
def test_xls(files, sheet):
    theirs = pd.read_excel(files / "datasets.xls", sheet, engine="xlrd")
    assert_same(read_table(files / "datasets.xls", sheet=sheet), theirs)


def test_a_workbook_with_pivot_tables(files):
    ours = read_table(files / "pivots.xlsx", sheet="DataSheet")
    theirs = pd.read_excel(files / "pivots.xlsx", "DataSheet", engine="openpyxl")
    assert ours["Value / Size"][6] == "#DIV/0!"  # which pandas takes for missing
    ours["Value / Size"] = pd.to_numeric(ours["Value / Size"], errors="coerce")
    assert_same(ours.drop(columns="Misc"), theirs.drop(columns="Misc"))


def test_line_breaks_in_cells(files):
    theirs = pd.read_excel(files / "new_line_errors.xlsx", engine="openpyxl")
    theirs.iloc[0, 0] = theirs.iloc[0, 0].replace("_x000D_", "\r")
    ours = read_table(files / "new_line_errors.xlsx")
    assert ours.iloc[0, 0] == theirs.iloc[0, 0]
    assert ours.shape == theirs.shape


def test_strict_xlsx_against_its_xml(files):
    with zipfile.ZipFile(files / "strict_iso_paths.xlsx") as archive:
        strings = ["".join(each.itertext()) for each in ElementTree.XML(archive.read("xl/sharedStrings.xml"))]
        sheet = ElementTree.XML(archive.read("xl/worksheets/sheet1.xml"))
    names, *rows = (
        [strings[int(cell[0].text)] if cell.get("t") == "s" else cell[-1].text for cell in row]
        for row in sheet.iterfind(".//{*}row")
    )
    assert_same(read_table(files / "strict_iso_paths.xlsx"), pd.DataFrame(rows, columns=names))


def test_ods_with_no_header(files):
    table = read_table(files / "date.ods", header_row=1)
    assert table.iloc[:, 0].map(str).tolist() == ["2021-01-01 10:10:10", "10:10:10", "10:10:10.123456"]
    assert table.iloc[:, 1].tolist() == [16, 17, 18]

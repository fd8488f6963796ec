import io
import zipfile
from datetime import datetime

import openpyxl
import pandas as pd
import pytest

from bqr import datasets
from frequentist.errors import DataError, DataWarning

ROWS = [["id", "y"], [1, 2.5], [2, 3.5]]


def book(**sheets):
    workbook = openpyxl.Workbook()
    workbook.remove(workbook.active)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return workbook


def saved(workbook):
    workbook.save(buffer := io.BytesIO())
    return buffer.getvalue()


def with_formula(cell):
    """A workbook whose cell B3 is the given XML, since openpyxl cannot save a formula's value."""
    source = zipfile.ZipFile(io.BytesIO(saved(book(data=ROWS))))
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b'<c r="B3" t="n"><v>3.5</v></c>', cell))
    return buffer.getvalue()


def test_bundled_table_under_a_title(read):
    table = datasets.load("retinopathy")
    table.to_excel(buffer := io.BytesIO(), index=False, startrow=2, startcol=1)
    workbook = openpyxl.load_workbook(buffer)
    workbook.active["A1"] = "Laser trial"
    workbook.active["XFD1048576"].number_format = "0.0"
    pd.testing.assert_frame_equal(read(saved(workbook)), table, check_exact=True)


def test_types(read):
    day = datetime(2020, 2, 1)
    rows = [["a", "rna", "day", "dead"], [1.234, "<1,5", day, True], [" 2,5 ", 1.234, day, "NA"]]
    table = read(saved(book(data=rows)))
    assert table.a.tolist() == [1.234, 2.5]
    assert table.rna.tolist() == ["<1.5", "1.234"]
    assert table.day.dt.month.tolist() == [2, 2]
    assert table.dead.tolist() == [True, pd.NA]


def test_sheets(read):
    assert read(saved(book(notes=[["About"], ["A trial"]], empty=[], data=ROWS))).y.tolist() == [2.5, 3.5]
    two = saved(book(first=ROWS, second=[["y"], [7], [8]]))
    assert read(two, sheet="second").y.tolist() == [7, 8]
    with pytest.raises(DataError, match=r"'first', 'second'.* option sheet"):
        read(two)
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read(two, sheet="Second")


def test_formulas_give_their_saved_values(read):
    assert read(with_formula(b'<c r="B3"><f>1+1</f><v>9</v></c>')).y.tolist() == [2.5, 9]
    assert read(with_formula(b'<c r="B3" t="str"><f>""</f><v></v></c>')).y.isna().tolist() == [False, True]


@pytest.mark.parametrize("value", [b"", b"<v>0</v>"])
def test_formulas_that_were_never_calculated(read, value):
    with pytest.raises(DataError, match="B3 have no saved value"):
        read(with_formula(b'<c r="B3"><f>1+1</f>' + value + b"</c>"))


@pytest.mark.parametrize(
    ("cell", "message"), [("#REF!", "'#REF!' in row 4"), (datetime(2020, 5, 1), "mixes numbers with dates")]
)
def test_spoilt_cells(read, cell, message):
    with pytest.raises(DataError, match=message):
        read(saved(book(data=[*ROWS, [3, cell]])))


def test_bound_that_is_only_a_format(read):
    workbook = book(data=ROWS)
    workbook["data"]["B2"].number_format = "[<10]0.0;0"
    assert read(saved(workbook)).y[0] == 2.5
    workbook["data"]["B2"].number_format = '"<"0.0'
    with pytest.raises(DataError, match="format of B2"):
        read(saved(workbook))


def test_merged_cells(read):
    workbook = book(data=ROWS)
    workbook["data"].merge_cells("A2:A3")
    with pytest.warns(DataWarning, match="A2:A3"):
        assert read(saved(workbook)).id.tolist() == [1, 1]


def test_hidden_rows(read):
    workbook = book(data=ROWS)
    workbook["data"].row_dimensions[3].hidden = True
    with pytest.warns(DataWarning, match="read too: 3"):
        assert read(saved(workbook)).id.tolist() == [1, 2]

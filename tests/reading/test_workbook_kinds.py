"""Every kind of workbook gives the same table, and the same warning of what its values do not tell."""

import re
import statistics
from datetime import timedelta

import pandas as pd
import pytest
from reading.books import Bound, Error, Power, edited, ods, xls, xlsb, xlsx

from frequentist.errors import DataError, DataWarning

ROWS = [["id", "arm", "y"], [1, "a", 2.5], [2, "b", None], [3, "a", -1]]
TABLE = pd.DataFrame({"id": [1, 2, 3], "arm": ["a", "b", "a"], "y": [2.5, None, -1]})
PATIENTS = [["id", "time", "age"], *([k, 10 + k * 7 % 23, 30 + k] for k in range(1, 31))]

every_kind = pytest.mark.parametrize("write", [xlsx, xls, xlsb, ods])


@every_kind
def test_same_table(read, write):
    pd.testing.assert_frame_equal(read(write(ROWS)), TABLE)
    shifted = [[None, "Trial", None, None], *([None, *row] for row in ROWS)]
    pd.testing.assert_frame_equal(read(write(shifted)), TABLE)


@every_kind
def test_an_error_is_not_taken_for_a_missing_value(read, write):
    with pytest.warns(DataWarning, match="'y' was read as text.*'#VALUE!' in row 5"):
        assert read(write([*ROWS, [4, "b", Error("#VALUE!", 15)]])).y[3] == "#VALUE!"
    with pytest.raises(DataError, match="'arm' has the spreadsheet error '#REF!' in row 5"):
        read(write([*ROWS, [4, Error("#REF!", 23), 1]]))


@every_kind
@pytest.mark.parametrize("error", [Error("#NULL!", 0), Error("#N/A", 42)])
def test_errors_that_mean_missing(read, write, error):
    assert read(write([*ROWS, [4, "b", error]])).y.isna().tolist() == [False, True, False, True]


@every_kind
def test_a_bound_in_a_format(read, write):
    with pytest.raises(DataError, match="format of C5"):
        read(write([*ROWS, [4, "b", Bound(0.5)]]))
    assert read(write([*ROWS, [4, "b", "<0.5"]])).y[3] == "<0.5"


@every_kind
def test_hidden_rows_and_merged_cells(read, write):
    with pytest.warns(DataWarning, match="read too: 3"):
        assert len(read(write(ROWS, hidden=[2]))) == 3
    with pytest.warns(DataWarning, match=r"merged cells A4:A5 was"):
        assert read(write([*ROWS, [None, "a", 7]], merged=(3, 4))).id.tolist() == [1, 2, 3, 3]


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_a_superscript_is_no_digit(read, write):
    with pytest.warns(DataWarning, match="'10³' in row 5"):
        table = read(write([["id", "arm", Power("m", "2")], *ROWS[1:], [4, "b", Power("10", "3")]]))
    assert table["m2"][3] == "10³"


@every_kind
@pytest.mark.parametrize("statistic", [statistics.mean, statistics.median, statistics.stdev, sum])
@pytest.mark.parametrize("gap", [[], [[None] * 3]])
def test_a_summary_without_a_label(read, write, statistic, gap):
    summary = [None, *(statistic([row[at] for row in PATIENTS[1:]]) for at in (1, 2))]
    with pytest.raises(DataError, match=f"Row {32 + len(gap)} holds the"):
        read(write([*PATIENTS, *gap, summary]))
    assert len(read(write([*PATIENTS, *gap, [None, 12, 40]]))) == 31


def test_a_summary_by_its_formula(read):
    def calculated(rows):
        return edited(xlsx(rows), lambda part: re.sub(rb"</f><v\s*(/>|></v>)", b"</f><v>17</v>", part))

    with pytest.raises(DataError, match=r"Row 32 is a summary.* B32"):
        read(calculated([*PATIENTS, [None, "=MAX(B2:B31)", "=ROUND(AVERAGE(C$2:C$31),0)"]]))
    assert read(calculated([*PATIENTS, [31, "=AVERAGE(B2:B31)", 61]])).time[30] == 17  # an imputed value
    assert len(read(calculated([*PATIENTS, ["=MAX(B32:C32)", 17, 3]]))) == 31


def test_escaped_carriage_returns(read):
    table = read(xlsx([["id", "arm_x000D_"], [1, "B_x000D_\n"], [2, "B"]]))
    assert table.arm.tolist() == ["B", "B"]


def test_durations(read):
    rows = [["y", "stay"], *([k, timedelta(hours=k + 20)] for k in range(1, 9))]
    assert read(xlsx(rows)).stay[7] == timedelta(hours=28)


@pytest.mark.parametrize("place", ["XFD1000000", "A1000000", "XFD2"])
def test_a_stray_cell_far_away(read, place):
    row = place.lstrip("AXFD")
    cell = f'<c r="{place}"><v>1</v></c>'.encode()
    if row == "2":
        old, new = b'</row><row r="3"', cell + b'</row><row r="3"'
    else:
        old, new = b"</sheetData>", f'<row r="{row}">'.encode() + cell + b"</row></sheetData>"
    with pytest.warns(DataWarning, match=f"left out: {place}"):
        pd.testing.assert_frame_equal(read(edited(xlsx(ROWS), lambda part: part.replace(old, new))), TABLE)


def test_scattered_cells_are_refused_before_memory_is_taken(read):
    far = b'<row r="1000000"><c r="A1000000"><v>1</v></c><c r="XFD1000000"><v>1</v></c></row></sheetData>'
    with pytest.raises(DataError, match="scattered as far as XFD1000000"):
        read(edited(xlsx(ROWS), lambda part: part.replace(b"</sheetData>", far)))


def test_whole_columns_merged(read):
    merge = b'</sheetData><mergeCells count="1"><mergeCell ref="E1:G1048576"/></mergeCells>'
    content = edited(xlsx(ROWS), lambda part: part.replace(b"</sheetData>", merge))
    pd.testing.assert_frame_equal(read(content), TABLE)


def _prefixed(part):
    if not part.lstrip().startswith(b"<worksheet"):
        return part
    return re.sub(rb"<(/?)(?=\w)", rb"<\1x:", part).replace(b"xmlns=", b"xmlns:x=")


def _strict(part):
    part = part.replace(
        b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
    )
    return part.replace(
        b"schemas.openxmlformats.org/officeDocument/2006", b"purl.oclc.org/ooxml/officeDocument"
    )


@pytest.mark.parametrize("dialect", [_prefixed, _strict, lambda part: re.sub(rb' r="\w+"', b"", part)])
def test_dialects_of_xlsx(read, dialect):
    content = xlsx([*ROWS[:2], [2, "b", Error("#NUM!", 36)], ROWS[3]])
    with pytest.warns(DataWarning, match="'#NUM!' in row 3"):
        assert read(edited(content, dialect)).y.tolist() == ["2.5", "#NUM!", "-1"]

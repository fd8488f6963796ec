"""The files of SPSS, SAS and R, and compressed ones."""

import bz2
import gzip
import lzma
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from reading.books import xlsx, zipped

from bqr import datasets
from bqr.reading import read_table
from frequentist.errors import DataError, DataWarning

FILES = Path(__file__).parents[1] / "fixtures" / "files"  # from make_files.R
TRIAL = {
    "id": [99999, 100000, 100001, 100002],
    "arm": ["drug", "placebo", None, "drug"],
    "visits": [3, None, 5, 1],
    "dose": [1.5, None, -2.25, 0.1],
    "site": ["Köln", None, "New York", "Bern"],
    "dead": [True, False, None, True],
    "note": [None] * 4,
}
DAYS = ["2020-02-01", None, "1950-12-31", "2021-03-04"]


def cells(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.fixture
def saved(tmp_path):
    def save(kind, columns, **options):
        getattr(pyreadstat, f"write_{kind}")(pd.DataFrame(columns), str(tmp_path / "saved"), **options)
        return (tmp_path / "saved").read_bytes()

    return save


@pytest.mark.parametrize(
    ("kind", "options"), [("sav", {}), ("sav", {"compress": True}), ("por", {}), ("xport", {})]
)
def test_bundled_table(read, saved, kind, options):
    table = datasets.load("orthodont").rename(columns=str.upper)
    pd.testing.assert_frame_equal(read(saved(kind, table, **options)), table, check_exact=True)


def test_spss_labels_and_missing_codes(read, saved):
    content = saved(
        "sav",
        {"arm": [2.0, 1, 9], "age": [40.0, 999, 50], "day": [date(2020, 2, 1)] * 3},
        variable_value_labels={"arm": {1: "placebo", 2: "drug", 9: "unknown"}, "age": {999: "refused"}},
        missing_ranges={"arm": [9], "age": [{"lo": 900, "hi": 999}]},
    )
    with pytest.warns(DataWarning, match=r"'arm' \(9\), 'age' \(999\)"):
        table, codes = read(content), read(content, labels=False)
    assert cells(table[["arm", "age"]]) == {"arm": ["drug", "placebo", None], "age": [40, None, 50]}
    assert table.arm.cat.categories.tolist() == ["placebo", "drug"]
    assert table.day.dt.month.tolist() == [2, 2, 2]
    assert cells(codes)["arm"] == [2, 1, None]


@pytest.mark.parametrize("labels", [{99: "refused"}, {40: "old", 99: "old"}])
def test_ambiguous_spss_labels(read, saved, labels):
    content = saved("sav", {"age": [40.0, 99.0]}, variable_value_labels={"age": labels})
    with pytest.raises(DataError, match=r"age.*labels=False"):
        read(content)
    assert read(content, labels=False).age.tolist() == [40, 99]


def test_sas_special_missing_codes():
    with pytest.warns(DataWarning, match=r"'y' \(\.A\)"):
        table = read_table(FILES / "special.sas7bdat")
    assert cells(table) == {"y": [1.5, None, None], "n": [1, 2, 3]}
    assert table.y.dtype == float


def test_a_transport_file_of_two_tables(read, saved):
    content = saved("xport", {"y": [1.5, 2.5]})
    with pytest.raises(DataError, match="several SAS data sets"):
        read(content + content[240:])


@pytest.mark.parametrize(("name", "options"), [("trial.rds", {}), ("two.RData", {"sheet": "trial"})])
def test_r_data_frames(name, options):
    table = read_table(FILES / name, **options)
    assert cells(table.drop(columns="day")) == TRIAL
    assert table.arm.cat.categories.tolist() == ["placebo", "drug"]
    assert table.day.tolist() == pd.to_datetime(DAYS).tolist()


def test_r_classes():
    with pytest.warns(DataWarning) as caught:
        table = cells(read_table(FILES / "rich.rds"))
    assert ["'status' (9)" in str(caught[0].message), "left out: 'pair'" in str(caught[1].message)] == [
        True
    ] * 2
    assert table["seen"][:3] == [pd.Timestamp("2020-07-01 23:30"), pd.Timestamp("2020-07-02 00:30"), None]
    assert table["stay"][:3] == [pd.Timedelta(days=7), pd.Timedelta(days=17.5), None]
    assert table["long"] == ["9007199254740993", "1", None, "2"]
    assert table["status"] == ["dead", "alive", None, "dead"]
    assert table["scaled"] == [-1.5, -0.5, 0.5, 1.5]


def test_which_r_object():
    with pytest.raises(DataError, match=r"'trial', 'other'.*option sheet"):
        read_table(FILES / "two.RData")
    assert cells(read_table(FILES / "two.RData", sheet="other")) == {"column_1": ["a", "b"], "y": [1, 2]}
    with pytest.raises(DataError, match="no data frame"):
        read_table(FILES / "vector.rds")


@pytest.mark.parametrize("name", ["spaces.txt", "tabs.txt"])
def test_write_table_with_row_names_and_an_empty_last_column(name):
    table = read_table(FILES / name)
    assert cells(table) == {"column_1": [1, 2, 3, 4], **TRIAL, "day": DAYS}
    assert table.id.dtype == np.int64  # though one is written 1e+05


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, bz2.compress, lzma.compress, lambda inner: zipped({"a/t": inner, "__MACOSX/a/._t": "x"})],
)
def test_compressed(read, pack):
    for inner in (b"a;y\n1;2,5\n", xlsx([["a", "y"], [1, 2.5]])):
        assert cells(read(pack(inner))) == {"a": [1], "y": [2.5]}
    with pytest.raises(DataError, match="Save or copy it again"):
        read(pack(b"a;y\n1;2,5\n")[:-6])


def test_an_archive_of_several_files(read):
    with pytest.raises(DataError, match=r"2 files \('a.csv', 'b.csv'\)"):
        read(zipped({"a.csv": "y\n1\n", "b.csv": "y\n2\n"}))


@pytest.mark.parametrize("start", [b"$FL2", b"HEADER RECORD*", b"RDX3\nX\n"])
def test_damaged(read, start):
    with pytest.raises(DataError, match=r"damaged|cannot be read"):
        read(start + bytes(100))

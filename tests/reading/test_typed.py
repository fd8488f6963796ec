import io
import struct
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from bqr import datasets
from frequentist.errors import DataError, DataWarning


def stata(columns, version=118, **options):
    pd.DataFrame(columns).to_stata(buffer := io.BytesIO(), write_index=False, version=version, **options)
    return buffer.getvalue()


def parquet(columns):
    return pd.DataFrame(columns).to_parquet()


@pytest.mark.parametrize("save", [parquet, stata, lambda table: stata(table, 114)])
def test_bundled_table(read, save):
    colon = datasets.load("colon")
    pd.testing.assert_frame_equal(read(save(colon)), colon, check_exact=True)


@pytest.mark.parametrize("save", [parquet, stata])
def test_narrow_types_are_widened(read, save):
    table = read(save({"age": np.int8([90, 20]), "y": np.float32([0.1, 123456792]), "arm": [" a ", ""]}))
    assert (table.age**2).tolist() == [8100, 400]
    assert table.y.tolist() == [0.1, 123456792]
    assert table.arm.fillna("missing").tolist() == ["a", "missing"]


def test_parquet_types(read):
    columns = {
        "id": pd.array([2**60 + 1, None], dtype="Int64"),
        "n": pd.array([3, None], dtype="Int8"),
        "y": [Decimal("1.5"), None],
        "code": [Decimal(10**19 + 1), None],
        "dead": [True, None],
        "arm": pd.Categorical(["low", None], ["low", "high"]),
    }
    table = read(parquet(columns))
    assert table.iloc[0].tolist() == [str(2**60 + 1), 3, 1.5, str(10**19 + 1), True, "low"]
    assert table.iloc[1].isna().all()
    assert table.arm.cat.categories.tolist() == ["low", "high"]


@pytest.mark.parametrize("ids", [pd.RangeIndex(1, 4), pd.Index([5, 5, 9])])
def test_parquet_index_is_kept_if_named(read, ids):
    table = pd.DataFrame({"y": [1, 2, 3]}, index=ids)
    assert read(parquet(table)).to_dict("list") == {"y": [1, 2, 3]}
    assert read(parquet(table.rename_axis("id"))).to_dict("list") == {"id": list(ids), "y": [1, 2, 3]}


def test_value_labels(read):
    content = stata({"arm": [2, 1, 2]}, value_labels={"arm": {1: "placebo", 2: "drug"}})
    arm = read(content).arm
    assert arm.tolist() == ["drug", "placebo", "drug"]
    assert arm.cat.categories.tolist() == ["placebo", "drug"]
    assert read(content, labels=False).arm.tolist() == [2, 1, 2]


@pytest.mark.parametrize("labels", [{99: "refused"}, {40: "old", 99: "old"}])
def test_ambiguous_value_labels(read, labels):
    content = stata({"age": [40, 99]}, value_labels={"age": labels})
    with pytest.raises(DataError, match=r"age.*labels=False"):
        read(content)
    assert read(content, labels=False).age.tolist() == [40, 99]


def test_extended_missing_codes(read):
    code_a = struct.pack("<Q", 0x7FE0010000000000)
    content = stata({"y": [1.5, 7.25, np.nan]}, byteorder="<").replace(struct.pack("<d", 7.25), code_a)
    with pytest.warns(DataWarning, match=r"'y' \(\.a\)"):
        assert read(content).y.isna().tolist() == [False, True, True]


@pytest.mark.parametrize("version", [114, 117])
def test_code_page_of_old_stata_files(read, version):
    content = stata({"site": ["Москва".encode("cp1251").decode("latin-1")], "y": [1]}, version)
    with pytest.raises(DataError, match="encoding='cp1251'"):
        read(content)
    assert read(content, encoding="cp1251").to_dict("list") == {"site": ["Москва"], "y": [1]}

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from bqr import datasets
from bqr.reading import read_table
from frequentist.errors import DataError, DataWarning

TEXT = "id,site,dose\n1,Zürich,1.5\n2,Bern,\n3,Genf,-2.25\n"
TABLE = pd.DataFrame({"id": [1, 2, 3], "site": ["Zürich", "Bern", "Genf"], "dose": [1.5, np.nan, -2.25]})
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
SAVED_AS = {name: TEXT.encode(name) for name in ENCODINGS} | {
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "tabs": TEXT.replace(",", "\t"),
    "bars": TEXT.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": TEXT.replace("1.5", '"1,5"').replace("-2.25", '"-2,25"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title": "Trial, second wave\n\n" + EUROPEAN,
    "padded title": "Trial,,\n,,\n" + TEXT,
    "comments": "# made by, a, program\n# in 2020\n" + TEXT,
    "code fence": f"```csv\n{TEXT}```\n",
    "empty rows": TEXT.replace("\n", "\n  \n,,\n"),
    "padding": TEXT.replace(",", "\xa0 , "),
    "padded quotes": TEXT.replace("Bern", ' "Bern" '),
    "trailing delimiter": TEXT.replace("\n", ",\n"),
    "trailing delimiter in the data": TEXT.replace("\n", ",\n").replace("dose,", "dose"),
    "combining accent": TEXT.replace("ü", "u\u0308"),
    "typographic minus": TEXT.replace("-", "−"),
    "end-of-file mark": TEXT + "\x1a",
    **{marker: TEXT.replace("Bern,", f"Bern,{marker}") for marker in ["NA", ".", "n/a", "nan", "#N/A"]},
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_same_table(read, form):
    pd.testing.assert_frame_equal(read(SAVED_AS[form]), TABLE, check_exact=True)


@pytest.mark.parametrize("name", datasets.names())
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ",", "na_rep": "."}])
def test_bundled_tables(read, name, dialect):
    table = datasets.load(name)
    pd.testing.assert_frame_equal(read(table.to_csv(index=False, **dialect)), table, check_exact=True)


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1,234", "12"], {"decimal": "."}, [1234, 12]),
        (["1,234", "12"], {"decimal": ","}, [1.234, 12]),
        (["1,234", "0,125"], {}, [1.234, 0.125]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1.234", "1.234,5"], {}, [1234, 1234.5]),
        (["1\u202f234,5", "1'000"], {}, [1234.5, 1000]),
        (["1,5E-3", "-Inf"], {}, [0.0015, -np.inf]),
        (["１２", "+3"], {}, [12, 3]),
        (["<1,5", "2,25", "> 750.000,0"], {}, ["<1.5", "2.25", ">750000.0"]),
        (["<50", "120", "≥750000"], {}, ["<50", "120", "≥750000"]),
        (["BLQ", "2,25", "3"], {}, ["BLQ", "2.25", "3"]),
        (["007", "012"], {}, ["007", "012"]),
        ([str(10**19), str(10**19 + 1)], {}, [str(10**19), str(10**19 + 1)]),
        (["TRUE", "false"], {}, [True, False]),
        (["None", "Na", "=1+1", "10²"], {}, ["None", "Na", "=1+1", "10²"]),
        (["01.02.2020", "03.02.2020"], {}, ["01.02.2020", "03.02.2020"]),
        (['"two\nlines"', '"say ""no"""'], {}, ["two\nlines", 'say "no"']),
    ],
)
def test_values(read, cells, options, values):
    text = "n;y\n" + "".join(f"1;{cell}\n" for cell in cells)
    assert read(text, **options).y.tolist() == values


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('a,y\n1.5,"1,234"\n2,12\n', {}, r"'1,234' may be 1234 \(give decimal='.'\) or 1.234"),
        ("a;y\n1;1.234\n2;12\n", {}, "'1.234' may be"),
        ("a;y\n1,5;1.234\n2;12\n", {}, "'1.234' may be"),
        ("a;y\n1;<1,000\n2;12\n", {}, "'<1,000' may be"),
        ("a;y\n1;2.5\n2;2,5\n", {}, "'y' mixes decimal points"),
        ("a;b;y\n1.5;2,5;1,234\n", {}, "'1,234' may be"),
        ("id,y\n1,2,5\n2,3,5\n", {}, "has 3 cells where 2"),
        (
            "id,y\n" + "".join(f"{k},{k * k}\n" for k in range(1, 7)) + "\n,15.17\n",
            {},
            "Row 9 holds the means",
        ),
        ("a,y\n1,2\n3,4,5\n6,7\n", {}, "Row 3 .* has 3 cells where 2"),
        ("a,y,z\n1,2,3\n4,5\n6,7,8\n", {}, "Row 3 .* has 2 cells where 3"),
        ("a,y,z\n1,2,3\n4,5,5,\n6,7,8\n", {}, "Row 3 .* has 4 cells where 3"),
        ("a,y\n1,2,3\n4,5,6\n", {}, "has 3 cells where 2"),
        ("y\n1,5\n2,5\n", {}, "decimal commas, give the delimiter"),
        ("a,y, y\n1,2,3\n", {}, "More than one column is named 'y'"),
        ("1,2\n3,4\n", {}, "header_row"),
        ("a,y\nkg,cm\n1,2\n3,4\n", {}, "If it holds units"),
        ("a,y\n1,2\na,y\n3,4\n", {}, "Row 3 repeats the header"),
        ("a,y\n1,2\n2,4\nMean:,3\n", {}, "Row 4 .* summary"),
        ("a,y\n" + "x,2\n" * 6 + ",12\n", {}, "Row 8 holds the totals of 'y'"),
        ("a,y\n1,2\n2,#DIV/0!\n", {}, "'#DIV/0!' in row 3"),
        ('a,y\n1,"x\n2,z\n', {}, "line 2 has a quotation mark"),
        ("a,b;c\n1,2;3\n", {}, "delimiter=',' or delimiter=';'"),
        ("a y\n1 234\n", {}, "delimiter=' '"),
        ("a,y\n", {}, "no rows of data"),
        ("\n\n", {}, "no rows of data"),
        ("", {}, "empty"),
        ("a,y\nМосква,1\n".encode("cp1251"), {}, "encoding='cp1251' gives 'Москва'"),
        ("a,y\nŁódź,1\n".encode("cp1250"), {}, "code page"),
        ("a,y\nGöß,1\n".encode() + b"\xe9,2\n", {}, "Line 3 is not UTF-8"),
        (TEXT.encode("cp1252"), {"encoding": "utf-8"}, "not valid utf-8"),
        (TEXT, {"encoding": "utf-9"}, "no encoding 'utf-9'"),
        (TEXT, {"delimiter": ";;"}, "one character"),
        (TEXT, {"decimal": ";"}, "decimal must be"),
        (TEXT, {"header_row": 0}, "from 1"),
        (TEXT, {"header_row": 9}, "no rows of data"),
        (TEXT, {"sheet": "a"}, "sheet does not apply"),
        (b"\xd0\xcf\x11\xe0", {}, r"old \.xls"),
        (b"\x89PNG\r\n\x1a\n\x01", {}, "not text"),
        (b"PK\x03\x04", {}, "no sound xlsx"),
        (b"PAR1\x15", {}, "damaged Parquet"),
        (b"<stata_dta>", {}, "damaged Stata"),
    ],
)
def test_refused(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "message", "first_column"),
    [
        ("a,y\n007,1\n7,2\n", "both '007' in row 2 and '7' in row 3", ["007", "7"]),
        ("id,y\n1.1,1\n1.10,2\n", "both '1.1' in row 2 and '1.10'", ["1.1", "1.10"]),
        ("id,y\n1.2E+19,1\n5,2\n", "rounded", [1.2e19, 5]),
        ("a,y\nleft,1\nLeft,2\n", "both 'left' in row 2 and 'Left'", ["left", "Left"]),
        ("a;y\n1,5;1\nca. 3;2\n", "'ca. 3' in row 3", ["1.5", "ca. 3"]),
        ("a,y,\n1,2,\n3,4,5\n", "Column 3 has cells but no name", [1, 3]),
        ('a,y\n1,"\n2,z"\n3,x\n', "Lines 2 to 3 were read as one row", [1, 3]),
        ("a,y\nKöln,1\nMalmö,2\n".encode("cp850"), "cp850, which gives 'Köln'", ["Köln", "Malmö"]),
        ("id,y\n1.23457e+08,1\n5,2\n", "rounded", [123457000, 5]),
        ("Done?,y,Done?\nyes,1,no\n", r"'Done\?_1', 'Done\?_3'", ["yes"]),
        ("a\ty\n1\t7\t8\n2\t9\t3\n", "as R's row names do", [1, 2]),
        ("a\ty\n1\t7\t\n2\t9\t\n", "If those are R's row names", [1, 2]),
        ("a,y\nGenève,1\n".encode("cp1252"), "cp1252, which gives 'Genève'", ["Genève"]),
    ],
)
def test_read_with_a_warning(read, content, message, first_column):
    with pytest.warns(DataWarning, match=message):
        assert read(content).iloc[:, 0].tolist() == first_column


def test_code_page_is_found_from_enough_words(read):
    notes = [
        "пациент отказался от дальнейшего лечения",
        "состояние после операции удовлетворительное",
        "переведен в другое отделение больницы",
        "выписан домой под наблюдение врача",
    ]
    with pytest.warns(DataWarning, match="cp1251"):
        table = read(("a,note\n" + "".join(f"1,{note}\n" for note in notes)).encode("cp1251"))
    assert table.note.tolist() == notes


@pytest.mark.parametrize(
    ("content", "options", "columns"),
    [
        ("a,y\nМосква,1\n".encode("cp1251"), {"encoding": "cp1251"}, {"a": ["Москва"], "y": [1]}),
        ("a  y \n1  234\n", {"delimiter": " "}, {"a": [1], "y": [234]}),
        ("y\n1,5\n2,5\n", {"delimiter": ";"}, {"y": [1.5, 2.5]}),
        ('"Draft\nid,0,6\n1,2,3\n', {"header_row": 2}, {"id": [1], "0": [2], "6": [3]}),
        ("a,y\n1.234,2\n", {}, {"a": [1.234], "y": [2]}),
        ("y\n1.5\n2\n", {}, {"y": [1.5, 2]}),
        ("a;y\n1.5;2,5\n", {}, {"a": [1.5], "y": [2.5]}),
        ("#id,arm\nP1,x\nP2,x\n", {}, {"#id": ["P1", "P2"], "arm": ["x", "x"]}),
        ("#made,today\na,y\n1,2\n", {}, {"a": [1], "y": [2]}),
        ("id,y\n99999,1\n1e+05,2\n", {}, {"id": [99999, 100000], "y": [1, 2]}),
        ("a,y\n0x10,-007\n", {}, {"a": ["0x10"], "y": ["-007"]}),
        ('"a" "y"\n"b c" 2\n', {}, {"a": ["b c"], "y": [2]}),
        ("#,y\n1,2\n", {}, {"#": [1], "y": [2]}),
        ('"","a","y"\n"1",2,3\n', {}, {"column_1": [1], "a": [2], "y": [3]}),
        ("cut,y\ntotal,1\ntotal,2\n", {}, {"cut": ["total", "total"], "y": [1, 2]}),
    ],
)
def test_settled(read, content, options, columns):
    assert read(content, **options).to_dict("list") == columns


def test_a_header_that_starts_with_a_hash_keeps_its_first_row(read):
    assert read("#id,arm,time\nP1,x,NA\nP2,y,5\nP3,z,7\n")["#id"].tolist() == ["P1", "P2", "P3"]


@pytest.mark.parametrize(
    ("last", "value"),
    [("007", "007"), ("2.5", 2.5), ("<50", "<50"), (" 12\xa0", 12), ("2,5", 2.5), ("+3", 3)],
)
def test_a_cell_far_down_counts_as_one_at_the_top(read, last, value):
    table = read("a;y\n" + "".join(f"1;{k + 100}\n" for k in range(2000)) + f"1;{last}\n")
    assert table.y.iloc[-1] == value
    assert type(table.y.iloc[0]) is type(table.y.iloc[-1])


def test_rows_keep_the_numbers_of_their_lines(read):
    with pytest.warns(DataWarning, match="'x' in row 604"):
        read('a,y\n"p\r\nq\nr",1\n' + "s,2\n" * 599 + "t,x\n")
    with pytest.warns(DataWarning, match="'x' in row 604"):
        read("Title\r\na,y\r\n" + "1,2\r\n\r\n" * 300 + ",\r\n3,x\r\n")


@pytest.mark.parametrize("seed", range(25))
def test_both_parsers_read_what_pandas_wrote(read, seed):
    rng = np.random.default_rng(seed)
    words = ["a b", 'say "no"', "x,y", "x;y", "é", "it's", "two\r\nlines", None]
    table = pd.DataFrame(
        {
            "n": rng.integers(-(10**9), 10**9, 30),
            "y": np.where(
                rng.random(30) < 0.2, np.nan, rng.normal(size=30) * 10.0 ** rng.integers(-8, 8, 30)
            ),
            "word": [words[k] or np.nan for k in rng.integers(len(words), size=30)],
        }
    )
    text = table.to_csv(
        index=False,
        sep=str(rng.choice([",", ";", "\t"])),
        decimal=rng.choice([".", ","]),
        quoting=int(rng.integers(2)),
        lineterminator=rng.choice(["\n", "\r\n"]),
    )
    pd.testing.assert_frame_equal(read(text), table, check_exact=True)
    pd.testing.assert_frame_equal(read(text + " \n"), table, check_exact=True)  # a line that Arrow declines


def test_many_codes(read):
    codes = [f"P{k}" for k in range(600)]
    text = "code,y\n" + "".join(f"{code},1\n" for code in codes) + "NA,2\nP7,3\n"
    assert read(text).code.fillna("").tolist() == [*codes, "", "P7"]
    with pytest.warns(DataWarning, match="both 'P8' in row 10 and 'p8' in row 604"):
        read(text + "p8,4\n")


def test_a_point_far_down_a_column_of_decimal_commas(read):
    with pytest.raises(DataError, match="mixes decimal points"):
        read("a;y\n" + "1;2,5\n" * 600 + "1;2.5\n")


def test_the_table_can_be_edited(read):
    table = read("a,y\n1,2.5\n")
    table.loc[0] = [3, 4]
    assert table.iloc[0].tolist() == [3, 4]


def test_wrong_path(tmp_path):
    (tmp_path / "trial.csv").write_text("y\n1\n")
    with pytest.raises(DataError, match=r"Did you mean 'trial\.csv'"):
        read_table(tmp_path / "trail.csv")
    with pytest.raises(DataError, match="Cannot read"):
        read_table(tmp_path)


def test_import_is_light():
    code = "import sys, bqr.reading; assert not {'python_calamine', 'pyreadstat', 'rdata'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("label", ["Avg.", "Mean (all)", "Group mean", "Overall", "Max", "N", "SEM"])
def test_a_summary_under_numbered_subjects_is_refused_but_a_name_among_names_is_not(read, label):
    with pytest.raises(DataError, match="looks like a summary"):
        read("id,y\n" + "".join(f"P{k},{k * k}\n" for k in range(9)) + f"{label},7\n")
    assert (
        len(read("id,y\n" + "".join(f"{name},{k * k}\n" for k, name in enumerate("abcdefghi")) + "Max,7\n"))
        == 10
    )


def test_row_numbers_before_ids_that_count_too_get_a_warning(read):
    with pytest.warns(DataWarning, match="R's row names"):
        read("id,x,note\n" + "".join(f"{k},{k},{k / 7},\n" for k in range(1, 9)))

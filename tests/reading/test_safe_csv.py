import csv
import io

import numpy as np
import pandas as pd
import pytest

from bqr.reading import to_safe_csv


@pytest.mark.parametrize("text", ["=1+1", "+a", "-a", "@a", "\ta", "\ra", " =a", '="a"\r\nb'])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_stay_text(text, dtype):
    frame = pd.DataFrame({text: pd.Series([text], dtype=dtype), "y": [-1.5]})
    rows = list(csv.reader(io.StringIO(to_safe_csv(frame), newline="")))
    assert rows == [[f"'{text}", "y"], [f"'{text}", "-1.5"]]
    assert frame.iloc[0].to_dict() == {text: text, "y": -1.5}


def test_all_else_is_untouched():
    frame = pd.DataFrame({-0.5: [-0.1 - 0.2, -np.inf, np.nan], "mixed": [-2, "a - b", None]}, index=[7, 7, 8])
    assert to_safe_csv(frame) == "-0.5,mixed\n-0.30000000000000004,-2\n-inf,a - b\n,\n"


def test_carriage_return_starts_no_row():
    assert to_safe_csv(pd.DataFrame({"a": ["x\r=1"]})) == 'a\n"x\r=1"\n'

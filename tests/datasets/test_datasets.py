import pickle

import pytest

from bqr import datasets
from frequentist.errors import DataError

SHAPES = {
    "bmt": (137, 23),
    "colon": (929, 16),
    "ears": (156, 5),
    "orthodont": (108, 4),
    "pbc": (418, 20),
    "pbcseq": (1945, 12),
    "retinopathy": (394, 9),
    "uti": (362, 5),
}


def test_names():
    assert datasets.names() == list(SHAPES)


@pytest.mark.parametrize("name", SHAPES)
def test_description_matches_the_table(name):
    table, about = datasets.load(name), datasets.describe(name)
    assert table.shape == SHAPES[name]
    assert list(about.columns) == list(table.columns)
    assert about.rows.startswith(f"{len(table)} ")
    assert about.source in str(about)
    assert "GPL" in str(about)
    assert pickle.loads(pickle.dumps(about)) == about


def test_facts_that_the_descriptions_state():
    pbc, colon, bmt = map(datasets.load, ["pbc", "colon", "bmt"])
    assert pbc.status.value_counts().to_dict() == {0: 232, 1: 25, 2: 161}
    assert pbc.trt.isna().sum() == 106
    assert sorted(colon.query("recur == 1 and rtime == dtime").death) == [0, 0, 1, 1, 1, 1, 1]
    assert bmt.query("d2 == 0 and t2 < t1").id.tolist() == [38]
    assert set(datasets.load("uti").query("cens > 0").rna) == {50, 400, 750000}
    assert round(1 - datasets.load("retinopathy").status.mean(), 2) == 0.61


def test_each_load_is_a_fresh_copy():
    ears = datasets.load("ears")
    ears.loc[0, "time"] = -1
    assert datasets.load("ears").time[0] == 3.1


@pytest.mark.parametrize("function", [datasets.load, datasets.describe])
def test_unknown_name(function):
    with pytest.raises(DataError, match="Did you mean 'retinopathy'"):
        function("retinopaty")

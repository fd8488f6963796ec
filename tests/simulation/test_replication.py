"""The published cells, the comparison with them, and the tables in the documentation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from frequentist.errors import DataError
from frequentist.simulation import PAPERS, Hsieh, replicate, replication, study
from frequentist.simulation.replication import read_cells
from frequentist.simulation.summaries import MEASURES

DOCS = Path(__file__).parents[2] / "docs" / "replication"
CELL = ["table", "design", "estimator", "options", "tau", "term"]


def printed(paper):
    cells = read_cells(paper)
    long = cells.melt(CELL, [name for name in MEASURES if name in cells], "measure").query("value != ''")
    return long.assign(value=pd.to_numeric(long["value"].mask(long["value"] == "?")))


def restrict(monkeypatch, paper, keep):
    cells = keep(read_cells(paper))
    monkeypatch.setattr(replication, "read_cells", lambda paper: cells)


@pytest.mark.parametrize(
    ("paper", "counts"),
    [
        ("yin-cai", [324, 324, 180]),
        ("hsieh", [140, 140, 144, 144, 52]),
        ("wang-fygenson", [192, 288, 30]),
        ("fu-wang", [102, 80, 112, 80]),
        ("ji", [168]),
    ],
)
def test_every_legible_cell_is_listed_once(paper, counts):
    cells = printed(paper)
    assert not cells.duplicated([*CELL, "measure"]).any()
    assert cells.dropna().groupby("table").size().tolist() == counts


def test_hsieh_cells_obey_their_own_identity():
    wide = (
        printed("hsieh").query("table != '5'").pivot(index=CELL, columns="measure", values="value").dropna()
    )
    np.testing.assert_allclose(wide["bias"] ** 2 + wide["sd"] ** 2, wide["mse"] + 0.00005, atol=0.00008)


@pytest.mark.parametrize("paper", [paper for paper in PAPERS if paper != "ji"])
def test_each_table_runs(paper, monkeypatch):
    restrict(monkeypatch, paper, lambda c: c[c["design"] == c.groupby("table")["design"].transform("last")])
    table = replicate(paper, reps=3)
    assert set(table["table"]) == set(read_cells(paper)["table"])
    assert np.isfinite(table["ours"]).all()
    assert (table["z"].notna() == table["published"].notna()).all()


def test_ji_table_runs(monkeypatch):
    restrict(monkeypatch, "ji", lambda cells: cells[cells["tau"] == 0.3])
    table = replicate("ji", reps=2)
    assert set(table["table"]) == set(read_cells("ji")["table"])
    assert np.isfinite(table["ours"]).all()


def test_a_cell_is_a_study_with_both_errors_and_the_last_digit(monkeypatch, tmp_path):
    label = "model=location copula=clayton kendall=0.5 tau=0.3"
    restrict(monkeypatch, "hsieh", lambda cells: cells[cells["design"] == label])
    table = replicate("hsieh", table=1, reps=50, seed=4, checkpoint=tmp_path)
    cells = table.query("estimator == 'naive' and term == 'Intercept'").set_index("measure")
    design = Hsieh(tau=0.3)
    ours = study({label: design}, design.estimators()["naive"], reps=50, seed=4).summary().iloc[0]

    error = np.sqrt(ours["sd"] ** 2 * (1 / 50 + 1 / 400) + 0.0001**2 / 3)
    expected = [ours["bias"], 0.0369, error, (ours["bias"] - 0.0369) / error]
    assert cells.loc["bias", ["ours", "published", "mc_error", "z"]].tolist() == pytest.approx(expected)
    pooled = (50 * ours["coverage"] + 400 * 0.817) / 450
    error = np.sqrt(pooled * (1 - pooled) * (1 / 50 + 1 / 400) + 0.001**2 / 3)
    assert cells.loc["coverage", "mc_error"] == pytest.approx(error)
    assert (table["z"].dropna().abs() < 3).mean() > 0.9
    pd.testing.assert_frame_equal(replicate("hsieh", reps=50, seed=4, checkpoint=tmp_path), table)


def test_wrong_names_are_answered_with_the_right_ones():
    with pytest.raises(DataError, match="Did you mean 'yin-cai'"):
        replicate("yin_cai")
    with pytest.raises(DataError, match="Choose from 1, 2, 3, power, local-power"):
        replicate("wang-fygenson", table=4)


@pytest.mark.parametrize("paper", PAPERS)
def test_the_documentation_holds_every_cell_and_counts_them_rightly(paper):
    table = pd.read_csv(DOCS / f"{paper}.csv", dtype={"table": str, "options": str}).fillna({"options": ""})
    both = table.merge(printed(paper), on=[*CELL, "measure"], how="outer", validate="1:1")
    assert both["ours"].notna().all()
    np.testing.assert_array_equal(both["published"], both["value"])
    agree, cells = (table["z"].abs() <= 3).sum(), table["published"].count()
    assert f"| {agree:,} of {cells:,} |" in (DOCS / "index.md").read_text(encoding="utf-8")

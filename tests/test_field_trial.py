"""The field trial's script runs, and judges a design as its page says."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

sys.path.insert(0, str(Path(__file__).parents[1] / "validation"))
import field_trial
import verdicts
from designs import DESIGNS, Design


@pytest.mark.filterwarnings("ignore::frequentist.DataWarning")
@pytest.mark.parametrize("design", DESIGNS, ids=lambda design: design.name)
def test_a_design_names_terms_of_its_model(design):
    model = design.source.model(design.source(np.random.default_rng(0)))
    truth = design.source.truth(design.tau)
    assert truth and set(truth) <= set(model.design.terms)


def test_the_names_differ():
    assert len({design.name for design in DESIGNS}) == len(DESIGNS)


def test_a_run_resumes_and_writes_its_page(tmp_path):
    design = next(each for each in DESIGNS if each.name == "assay: serial, 30 subjects")
    field_trial.run(design, sets=3, checkpoints=tmp_path)
    figures = field_trial.run(design, sets=5, checkpoints=tmp_path)
    assert (figures.answers, figures.crashes) == (5, []) and "linear quantile" in figures.alarms
    assert field_trial.cells(figures) == field_trial.cells(field_trial.run(design, sets=5))
    page = tmp_path / "page.md"
    page.write_text(field_trial.PAGE.read_text(encoding="utf-8"), encoding="utf-8")
    field_trial.write_page(field_trial.report([figures]), page)
    text = page.read_text(encoding="utf-8")
    assert text.startswith("# Field trial") and text.count("| assay: ") == 1 and " of 1 designs hold" in text


@pytest.mark.parametrize(
    ("kind", "changes", "faults"),
    [
        ("plain", {}, []),
        ("plain", {"half": 1.5}, ["coverage"]),
        ("plain", {"half": 4}, ["width"]),
        ("plain", {"half": 3, "shift": 0.8}, ["bias"]),
        ("plain", {"warned": 0.3}, ["warnings"]),
        ("plain", {"lost": 0.1}, ["answers"]),
        ("thin", {"half": np.inf, "warned": 1, "lost": 0.4}, []),
        ("thin", {"lost": 1}, ["answers"]),
        ("violated", {"shift": 3}, ["silent"]),
        ("violated", {"shift": 3, "warned": 0.95}, []),
        ("violated", {"error": "ValueError: a fault of ours"}, ["crashes"]),
    ],
)
def test_the_verdict(kind, changes, faults):
    settings = {"half": 1.96, "shift": 0, "warned": 0, "lost": 0, "error": None} | changes
    estimate = np.random.default_rng(0).normal(settings["shift"], size=1000)
    place = np.arange(1000) / 1000
    rows = pd.DataFrame({"replicate": range(1000), "term": "x", "truth": 0.0, "estimate": estimate}).assign(
        lower=np.where(place < settings["lost"], np.nan, estimate - settings["half"]),
        upper=estimate + settings["half"],
        warning=np.where(place < settings["warned"], "DataWarning: look", None),
        error=settings["error"],
    )
    assert verdicts.measure(Design("made up", kind, source=None), rows).faults == faults

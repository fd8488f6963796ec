"""The study runner with estimators whose behaviour is known exactly."""

import pickle
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest

from frequentist.errors import ConvergenceWarning, DataError, DataWarning
from frequentist.simulation import study


def draw(rng):
    return pd.DataFrame({"y": rng.normal(1.0, 2.0, 16)})


def mean(data):
    return {"mu": data["y"].mean()}


def test_each_kind_of_result_is_read():
    class Result:
        def summary(self):
            return pd.DataFrame({"tau": [0.25, 0.75], "term": "mu", "estimate": [1, 2], "prob_positive": 0.9})

    estimators = {
        "dict": lambda data: {"mu": 3},
        "series": lambda data: pd.Series({"mu": 4.0}),
        "table": lambda data: pd.DataFrame({"term": ["mu"], "p_value": pd.array([0.5], dtype="Float64")}),
        "result": lambda data: Result(),
    }
    rows = study(draw, estimators, reps=2, tau=0.5, truth=lambda tau: {"mu": 4 * tau}, seed=1).rows
    first = rows[rows["replicate"] == 0]
    assert first["estimator"].tolist() == ["dict", "series", "table", "result", "result"]
    np.testing.assert_array_equal(first["estimate"], [3, 4, np.nan, 1, 2])
    np.testing.assert_array_equal(first["p_value"], [np.nan, np.nan, 0.5, np.nan, np.nan])
    np.testing.assert_array_equal(first["truth"], [2, 2, 2, 1, 3])


def test_a_replicate_does_not_depend_on_what_else_is_in_the_study():
    def noisy(data, seed):
        return {"mu": data["y"].mean() + np.random.default_rng(seed).random()}

    def vandal(data):
        data["y"] = 0.0
        return mean(data)

    alone = study({"b": draw}, {"noisy": noisy}, reps=3, seed=7).rows
    among = study({"a": draw, "b": draw}, {"vandal": vandal, "noisy": noisy}, reps=5, seed=7).rows
    same = among.query("design == 'b' and estimator == 'noisy' and replicate < 3")
    assert same["estimate"].tolist() == alone["estimate"].tolist()
    assert among.query("estimator == 'noisy'")["estimate"].nunique() == 10
    assert set(study({"b": draw}, noisy, reps=3, seed=8).rows["estimate"]).isdisjoint(alone["estimate"])


def test_an_unseeded_study_reports_a_seed_that_repeats_it():
    first = study(draw, mean, reps=3)
    pd.testing.assert_frame_equal(study(draw, mean, reps=3, seed=first.seed).rows, first.rows)


def test_failures_are_counted_and_shown():
    def fragile(data):
        if data["y"][0] < 0:
            raise ZeroDivisionError("no luck")
        return {"mu": np.nan if data["y"][0] > 3 else 1.0}

    estimators = {"first": lambda data: {"y": data["y"][0]}, "fragile": fragile, "odd": lambda data: "text"}
    with pytest.warns(ConvergenceWarning) as caught:
        result = study(draw, estimators, reps=60, truth={"mu": 1.0}, seed=1)
    assert "ZeroDivisionError: no luck" in str(caught.list[0].message) + str(caught.list[1].message)
    first = result.rows.query("estimator == 'first'")["estimate"]
    summary = result.summary().set_index("estimator")
    assert result.rows.query("estimator == 'fragile'")["error"].notna().sum() == (first < 0).sum() > 0
    assert summary.loc["fragile", "n"] == first.between(0, 3).sum() < (first >= 0).sum()
    assert summary.loc["fragile", "failure_rate"] == pytest.approx(1 - first.between(0, 3).mean())
    assert summary.loc["odd", "failure_rate"] == 1
    assert summary.loc["first", "failure_rate"] == 0
    assert "failure_rate" in repr(result)


@pytest.mark.parametrize(
    ("generator", "estimator", "message"),
    [
        (lambda rng: 1 / 0, mean, "in the generator, ZeroDivisionError"),
        (draw, lambda data: data, "needs the column 'term'"),
        (draw, lambda data: pd.DataFrame({"term": ["a", "a"], "estimate": 1}), "exactly one row"),
        (draw, lambda data: {}, "exactly one row"),
    ],
)
def test_a_study_that_cannot_work_says_why(generator, estimator, message):
    with pytest.warns(ConvergenceWarning, match=message):
        result = study(generator, estimator, reps=2, seed=1)
    assert result.summary()["failure_rate"].tolist() == [1.0]
    assert "failure_rate" in repr(result)


def test_warnings_go_to_their_own_replicate_even_among_threads():
    together = threading.Barrier(2, timeout=20)

    def grumbler(data):
        together.wait()
        warnings.warn(f"{data['y'][0]:.6f}", DataWarning, stacklevel=1)
        together.wait()
        return {"first": data["y"][0]}

    with warnings.catch_warnings(action="error"), joblib.parallel_config(backend="threading"):
        before = list(warnings.filters), warnings.showwarning
        rows = study(draw, grumbler, reps=6, seed=1, n_jobs=2).rows
        assert (list(warnings.filters), warnings.showwarning) == before
    assert rows["warning"].tolist() == [f"DataWarning: {value:.6f}" for value in rows["estimate"]]


def test_a_truth_that_cannot_be_matched_is_pointed_out():
    with pytest.warns(DataWarning, match="Did you mean 'mu'"):
        study(draw, mean, reps=2, truth={"muu": 1.0})
    with pytest.warns(DataWarning, match="Pass tau="):
        assert study(draw, mean, reps=2, truth=lambda tau: {"mu": tau}).summary()["bias"].isna().all()


@pytest.mark.parametrize(
    "wrong",
    [
        {"reps": 1},
        {"reps": 2.5},
        {"level": 95},
        {"tau": [0.5]},
        {"seed": -1},
        {"truth": 1.0},
        {"estimators": {}},
        {"estimators": [mean]},
        {"generator": pd.DataFrame({"y": [1.0]})},
        {"generator": {1: draw, "1": draw}},
    ],
)
def test_wrong_arguments_are_named(wrong):
    with pytest.raises(DataError, match=next(iter(wrong))):
        study(**{"generator": draw, "estimators": mean, **wrong})


def test_a_study_pickles_and_cannot_be_changed():
    result = study(draw, {"<b>": lambda data: mean(data)}, reps=3, seed=1)
    rows = result.rows
    rows["estimate"] = 0.0
    assert result.rows["estimate"].all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).summary(), result.summary())
    assert "&lt;b&gt;" in result._repr_html_()

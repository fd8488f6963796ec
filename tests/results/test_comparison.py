import pickle

import numpy as np
import pandas as pd
import pytest

import bqr
from bqr import DataError

TEETH = bqr.datasets.load("orthodont")


def fit(tau=0.5, data=TEETH, formula="distance ~ age", **options):
    return bqr.Longitudinal(formula, data, cluster="Subject").fit(tau, **options)


def test_results_are_stacked_and_printed_side_by_side():
    small, large = fit(), fit([0.25, 0.5], formula="distance ~ age + Sex")
    both = pickle.loads(pickle.dumps(bqr.compare(small=small, large=large)))
    expected = pd.concat([small.summary(), large.summary()], ignore_index=True)
    pd.testing.assert_frame_equal(both.summary().drop(columns="method"), expected)
    assert both.summary()["method"].tolist() == ["small"] * 2 + ["large"] * 6
    assert [line.count("[") for line in repr(both).splitlines() if " age " in line][-2:] == [1, 2]
    assert both.agreement()[["tau", "term"]].to_numpy().tolist() == [[0.5, "Intercept"], [0.5, "age"]]


def test_agreement_measures_known_shifts_and_stretches():
    base = fit()
    error = base.se.loc[0.5, "Intercept"]
    shifted = fit(data=TEETH.assign(distance=TEETH["distance"] + 2 * error))
    line = base.predict()["estimate"]
    stretched = fit(data=TEETH.assign(distance=line + 2 * (TEETH["distance"] - line)))
    results = bqr.compare(base=base, shifted=shifted, stretched=stretched, bare=fit(inference=None))
    table = results.agreement().set_index("method")
    np.testing.assert_allclose(table.loc["shifted", "difference"], [2, 0], atol=0.01)
    np.testing.assert_allclose(table.loc["stretched", ["se_ratio", "width_ratio"]], 2, rtol=0.01)
    assert table["reason"].tolist() == [
        "estimates differ",
        "",
        *["spreads differ"] * 2,
        *["only one has an interval"] * 2,
    ]
    assert table["disagree"].tolist() == [True, False, True, True, True, True]
    assert results.agreement("shifted")["difference"][0] == pytest.approx(-2, abs=0.01)


def test_a_quantile_that_only_one_identifies():
    with pytest.warns(bqr.IdentificationWarning):
        lost = bqr.DetectionLimit("distance ~ age", TEETH, lower=29).fit()
    both = bqr.compare(whole=fit(), lost=lost)
    assert set(both.agreement()["reason"]) == {"only one is identified"}
    assert "not identified" in repr(both)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: bqr.compare(), "Name the results"),
        (lambda: bqr.compare(a=fit().model), "Fit or sample it first"),
        (lambda: bqr.compare(a=fit(), b=fit(0.25)).agreement(), "share a tau"),
        (lambda: bqr.compare(a=fit(), b=fit(level=0.9)).agreement(), "different levels"),
        (lambda: bqr.compare(first=fit(), b=fit()).agreement("frist"), "Did you mean 'first'"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(DataError, match=message):
        mistake()


def test_a_sweep_is_the_fits_at_each_value():
    options = {"event": "recur", "terminal_time": "dtime", "terminal_event": "death"}
    colon = bqr.datasets.load("colon")
    model = bqr.SemiCompeting("rtime ~ sex", colon, **options)
    sweep = model.sweep(0.3, [0, 0.5], n_resamples=10, seed=1)
    alone = bqr.SemiCompeting("rtime ~ sex", colon, kendall=0.5, **options).fit(0.3, n_resamples=10, seed=1)
    pd.testing.assert_frame_equal(sweep["kendall=0.5"].summary(), alone.summary())
    assert sweep.summary()["kendall"].tolist() == [0, 0, 0.5, 0.5]
    assert repr(sweep).count("SemiCompeting") == 1 and model.kendall is None

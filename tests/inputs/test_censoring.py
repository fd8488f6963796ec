"""Non-detects, limits, dates and start-stop rows. Each remedy is followed to the letter."""

import re

import numpy as np
import pandas as pd
import pytest

import bqr
from bqr import DataError, DataWarning

LIMIT = np.log10(50)
LOGS = "np.log10(load) ~ week"


@pytest.fixture
def assay():
    rng = np.random.default_rng(3)
    week = rng.uniform(0, 4, 400)
    true = 10 ** (1.2 + 0.6 * week + 0.6 * rng.normal(size=400))
    return pd.DataFrame({"week": week, "true": true, "load": np.maximum(true, 50), "hidden": true < 50})


def coded(assay, cell):
    return assay.assign(load=assay["load"].astype(object).mask(assay["hidden"], cell).infer_objects())


def slope(table, formula=LOGS, **limits):
    return bqr.DetectionLimit(formula, table, **limits).fit(0.3, inference=None).coef["week"].iloc[0]


def warned(match, *arguments, **options):
    with pytest.warns(DataWarning, match=match) as caught:
        slope(*arguments, **options)
    return str(caught[0].message)


def test_the_reference_fit_is_near_the_truth_and_dropping_rows_is_not(assay):
    assert slope(assay, lower=LIMIT) == pytest.approx(0.6, abs=0.08)
    assert slope(assay[~assay["hidden"]]) < 0.5


@pytest.mark.parametrize(
    "cell", ["ND", "n.d.", "BLQ", "<LOD", "< LLOQ", "ND<50", "BLQ (<50)", "<50 ND", "Not detected", 0, "0"]
)
def test_non_detects(assay, cell):
    with pytest.raises(DataError, match=r"limit as `lower`.*Do not empty"):
        slope(coded(assay, cell))
    expected = slope(assay, lower=LIMIT)
    assert slope(coded(assay, cell), lower=LIMIT) == pytest.approx(expected)
    assert slope(coded(assay, cell).assign(lod=LIMIT), lower="lod") == pytest.approx(expected)


def test_words_above_the_range_and_gaps_beside_them(assay):
    table = assay.assign(load=assay["true"].clip(50, 5000))
    words = table["load"].astype(object).mask(table["load"] == 50, "BLQ").mask(table["load"] == 5000, ">ULOQ")
    limits = {"lower": LIMIT, "upper": np.log10(5000)}
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        found = slope(table.assign(load=words, week=table["week"].mask(table.index == 0)), **limits)
    assert found == pytest.approx(slope(table[1:], **limits))
    with pytest.raises(DataError, match="limit as `upper`"):
        slope(table.assign(load=words), lower=LIMIT)


@pytest.mark.parametrize("cell", ["BLQ", 0])
def test_other_models_point_to_the_one_for_limits(assay, cell):
    with pytest.raises(DataError, match=r"DetectionLimit.*would bias"):
        bqr.Longitudinal(LOGS, coded(assay, cell))


def test_unknown_text_is_not_to_be_emptied(assay):
    with pytest.raises(DataError, match="below a detection limit, write BLQ"):
        slope(coded(assay, "trace"), lower=LIMIT)


def test_empty_responses(assay):
    warned("Non-detects must not be left empty", coded(assay, np.nan), lower=LIMIT)


def test_a_limit_on_the_censored_rows_only(assay):
    remedy = "Measured rows need their assay's limit too"
    with pytest.warns(DataWarning, match=remedy), pytest.raises(DataError, match=remedy):
        slope(assay.assign(lod=np.where(assay["hidden"], LIMIT, np.nan)), lower="lod")
    for other in (-np.inf, 0):
        warned(remedy, assay.assign(lod=np.where(assay["hidden"], LIMIT, other)), lower="lod")
    assert slope(assay.assign(lod=LIMIT), lower="lod") == slope(assay, lower=LIMIT)


@pytest.mark.parametrize(
    ("left", "side", "given"),
    [
        ("np.round(np.log10(load), 3)", "lower", LIMIT),
        ("np.log10(load)", "lower", 1.69),
        ("np.log10(load)", "lower", "flag"),
        ("np.log10(capped)", "upper", 1000),
    ],
)
def test_a_limit_that_no_row_reaches(assay, left, side, given):
    table = assay.assign(
        capped=assay["true"].clip(upper=1000), flag=1 * (assay["hidden"] & (assay.index > 99))
    )
    message = warned("No row reaches", table, f"{left} ~ week", **{side: given})
    advised = float(re.search(rf"give {side}=(\S+)\.$", message)[1])
    exact = slope(table, "np.log10(true) ~ week", **{side: LIMIT if side == "lower" else 3})
    assert slope(table, f"{left} ~ week", **{side: advised}) == pytest.approx(exact, abs=2e-3)


def test_a_flag_is_no_limit(assay):
    with pytest.raises(DataError, match="True/False flag"):
        slope(assay, lower="hidden")


def test_a_limit_below_all_values_is_no_fault(assay):
    scores = assay.assign(score=np.random.default_rng(0).integers(1, 6, len(assay)))
    for formula in ("np.log10(true) ~ week", "score ~ week"):
        assert slope(scores, formula, lower=-3) == slope(scores, formula)


@pytest.mark.parametrize("cell", ["<0.5", "BLQ", 0.5])
def test_a_limit_in_raw_units_under_a_logarithm(assay, cell):
    table, formula = coded(assay.assign(load=assay["load"] / 100), cell), "np.log(load) ~ week"
    message = warned("-0.693", table, formula, lower=0.5)
    remedy = {} if "Leave out `lower`" in message else {"lower": float(message.rpartition("=")[2][:-1])}
    assert slope(table, formula, **remedy) == pytest.approx(np.log(10) * slope(assay, lower=LIMIT))


def test_marks_at_two_limits(assay):
    limit = np.where(assay.index % 2, 50, 200)
    cells = np.where(assay["true"] < limit, np.char.add("<", limit.astype(str)), assay["true"].astype(str))
    table = assay.assign(load=cells, lod=np.log10(limit))
    warned("Give `lower` as a column with the limit of every row", table)
    assert slope(table, lower="lod") == pytest.approx(slope(table, "np.log10(true) ~ week", lower="lod"))


@pytest.fixture
def visits():
    """Start-stop rows of 300 subjects with exponential times, whose median is 6.9."""
    rng = np.random.default_rng(5)
    rows = []
    for subject, (time, end) in enumerate(
        zip(rng.exponential(10, 300), rng.uniform(5, 40, 300), strict=True)
    ):
        stops = [*np.arange(2, min(time, end), 2), min(time, end)]
        rows += [(subject, 2 * k, stop, stop == time) for k, stop in enumerate(stops)]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "seen"])


def test_start_stop_rows(visits):
    unsupported = "Delayed entry and start-stop rows are not supported.*keep only the last row"
    with pytest.raises(DataError, match=unsupported):
        bqr.ClusteredSurvival("Surv(start, stop, seen) ~ 1", visits, event="seen")
    with pytest.warns(DataWarning, match=unsupported):
        bqr.ClusteredSurvival("stop ~ 1", visits, event="seen", cluster="id")
    fit = bqr.ClusteredSurvival("stop ~ 1", visits.groupby("id").tail(1), event="seen").fit(inference=None)
    assert np.exp(fit.coef.iloc[0, 0]) == pytest.approx(6.9, abs=1.2)  # two standard errors


def test_delayed_entry(survival, table):
    with pytest.raises(DataError, match="Delayed entry"):
        survival(table, entry="x")


def dated(table, form):
    table = table.assign(y=np.ceil(30 * table["y"]), end=np.ceil(30 * table["end"]), limit=150.0)
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(table.index * 3, unit="D")
    days = {"start": 0 * table["y"], "stop": table["y"], "last seen": table["end"]}
    dates = {name: start + pd.to_timedelta(each, unit="D") for name, each in days.items()}
    return table.assign(**{name: each.dt.strftime(form) if form else each for name, each in dates.items()})


@pytest.mark.parametrize(
    "form", [None, "%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%d/%m/%Y", "%m/%d/%Y", "%d%b%Y", "%B %d, %Y"]
)
def test_a_time_as_two_dates(build, table, form, assert_same):
    table = dated(table, form)
    more = {"terminal_time": "`last seen` - start"} if build.name == "SemiCompeting" else {}
    assert_same(build(table, "stop - start ~ x + arm", **more), build(table))


def test_dates_that_cannot_be_read():
    table = pd.DataFrame(
        {"start": ["01/02/2020", "03/02/2020", None], "stop": ["05/04/2020", "06/07/2020", "NA"]}
    )
    with pytest.raises(DataError, match=r"'stop' and 'start' are ambiguous.*year first"):
        bqr.Longitudinal("stop - start ~ 1", table)
    for cell in ("31/02/2020", "13/02/20"):
        with pytest.raises(DataError, match=f"'start' has no date that can be read in row 2 .'{cell}"):
            bqr.Longitudinal("stop - start ~ 1", table.fillna(cell))
    with pytest.raises(DataError, match="end - start gives the days"):
        bqr.Longitudinal("stop ~ 1", table)
    table = table.assign(stop=["2020-04-05", "2020-07-06", None], start="2020-02-02")
    with pytest.warns(DataWarning, match="Dropped 1"):
        model = bqr.Longitudinal("(stop - start) / 7 ~ 1", table)
    assert model.design.y.tolist() == [9, 155 / 7]


def test_a_time_of_zero_set_to_a_small_one(table):
    table.loc[table.index[table["event"] == 1][:3], "y"] = 0
    with pytest.raises(DataError, match="put a small time below all the others"):
        bqr.ClusteredSurvival("y ~ arm", table, event="event")
    logs = bqr.ClusteredSurvival("y ~ arm", table.assign(y=table["y"].replace(0, 0.01)), event="event")
    plain = bqr.ClusteredSurvival("y ~ arm", table, event="event", link="identity")
    medians = (model.fit(inference=None).predict({"arm": ["a", "b"]})["estimate"] for model in (logs, plain))
    np.testing.assert_allclose(*medians)

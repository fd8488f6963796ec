"""Untidy tables give the model of the tidy one, or a message that says what to mend."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from bqr import DataError, DataWarning, Longitudinal


def with_cell(table, column, value, row=7):
    changed = table.astype({column: object})
    changed.loc[row, column] = value
    return changed


STATUS = {
    "bool": lambda e: e == 1,
    "float": lambda e: e * 1.0,
    "words": lambda e: np.where(e, np.where(e.index % 2, "YES", "yes "), "No"),
    "true": lambda e: np.where(e, "TRUE", "false"),
    "digits": lambda e: e.astype(str),
    "nullable": lambda e: e.astype("Int8"),
    "nullable bool": lambda e: e.astype("boolean"),
    "categorical": lambda e: pd.Categorical(e, [1, 0]),
    "categorical words": lambda e: pd.Categorical(np.where(e, "Yes", "No"), ["Yes", "No", "unused"]),
}


@pytest.mark.parametrize("spelling", STATUS)
def test_every_spelling_of_a_status_gives_the_same_model(survival, table, spelling, assert_same):
    recoded = table.assign(**{name: STATUS[spelling](table[name]) for name in ("event", "death", "dropout")})
    assert_same(survival(recoded), survival(table))


@pytest.mark.parametrize(
    ("codes", "condition"),
    [((1, 1, 2), "event == 2"), ((0, 1, 2), "event == 2"), (("alive", "alive", "dead"), "event == 'dead'")],
)
def test_other_codes_get_a_condition_that_works(survival, table, codes, condition, assert_same):
    recoded = table.assign(event=np.take(codes, np.where(table["event"], 2, table.index % 2)))
    with pytest.raises(DataError, match=re.escape(f'event="{condition}"')):
        survival(recoded)
    assert_same(survival(recoded, event=condition), survival(table))


def test_a_missing_status_is_not_taken_for_an_event(survival, table, assert_same):
    words = with_cell(table.assign(event=np.where(table["event"], "dead", "alive")), "event", "NA")
    with pytest.warns(DataWarning, match="Dropped 1 of 120"):
        model = survival(words, event="event != 'alive'")
    assert_same(model, survival(table.drop(index=7)))


def test_nothing_to_estimate_from(censored, table):
    with pytest.raises(DataError, match=r"No row has an event|Every value of 'y' is at or beyond a limit"):
        censored(table.assign(event=0, limit=0.1))


def test_no_rows(build, table):
    with pytest.raises(DataError, match="no rows"):
        build(table[table["x"] > 99])


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, "", "NA", "."])
def test_incomplete_rows_leave_together_with_one_warning(build, table, gap, assert_same):
    untidy = with_cell(with_cell(with_cell(table, "x", gap, 3), "arm", gap, 50), "y", gap, 51)
    with pytest.warns(DataWarning, match=r"Dropped 3 of 120 rows.*3, 50, 51") as caught:
        model = build(untidy.assign(unused=np.nan))
    assert len(caught) == 1
    assert_same(model, build(table.drop(index=[3, 50, 51])))


def test_gaps_in_the_columns_that_arguments_name(build, table, assert_same):
    column = {"DetectionLimit": "limit", "SemiCompeting": "end", "DependentCensoring": "dropout"}
    with pytest.warns(DataWarning, match="Dropped 1 of 120"):
        model = build(with_cell(table, column.get(build.name, "id"), None))
    assert_same(model, build(table.drop(index=7)))


@pytest.mark.parametrize("column", ["x", "y"])
def test_infinite_values(build, table, column):
    with pytest.raises(DataError, match=rf"'{column}' is infinite or undefined in row 7"):
        build(with_cell(table, column, np.inf))


@pytest.mark.parametrize("unit", [1e200, 1e-200])
def test_values_whose_squares_overflow(build, table, unit):
    with pytest.raises(DataError, match="Change its unit"):
        build(table.assign(x=table["x"] * unit))


@pytest.mark.parametrize("time", [0, -1])
def test_times_that_have_no_logarithm(survival, table, time):
    with pytest.raises(DataError, match=r"log link is undefined for 'y' in row 7"):
        survival(with_cell(table, "y", time))


def test_numbers_as_text(build, table, assert_same):
    table = table.round(6)
    assert_same(build(table.astype({"x": str, "y": str, "end": "string", "limit": str})), build(table))


@pytest.mark.parametrize("column", ["x", "y"])
@pytest.mark.parametrize(("cell", "advice"), [("1,5", "comma"), ("see notes", "row 7 .'see notes'")])
def test_stray_text_among_numbers(build, table, column, cell, advice):
    with pytest.raises(DataError, match=advice):
        build(with_cell(table, column, cell))


@pytest.mark.parametrize(
    "disguise",
    [
        lambda x: x.round(2).astype(str) + " mg",
        lambda x: x.round(2).astype(str).astype("category"),
        lambda x: pd.date_range("2020-01-01", periods=40).repeat(3).astype(str),
        lambda x: x.round(2).astype(object).where(x > 0.3, "not done"),
    ],
)
def test_numbers_in_disguise_never_become_a_large_factor(build, table, disguise):
    with pytest.raises(DataError, match=r"'x' is not numeric, and has \d+ levels.*C\(x\)"):
        build(table.assign(x=disguise(table["x"])))


def test_marked_responses(build, table, assert_same):
    y = table["y"].round(6)
    marked = table.assign(y=y.astype(str).mask(y <= 1.5, "<1.5").mask(y >= 5, "> 5"))
    if build.name == "DetectionLimit":
        assert_same(build(marked, upper=None), build(table.assign(y=y.clip(1.5, 5)), lower=1.5, upper=5))
    else:
        with pytest.raises(DataError, match="only the response of DetectionLimit"):
            build(marked)


CONTAINERS = {
    "duplicated index": lambda t: t.set_axis([0] * len(t)),
    "multi-index": lambda t: t.set_index(["id", "arm"], drop=False),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "nullable": lambda t: t.convert_dtypes(),
    "arrow types": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
    "unused level": lambda t: t.assign(arm=pd.Categorical(t["arm"], ["none", "a", "b"])),
    "padded labels": lambda t: t.assign(arm=t["arm"] + np.where(t.index % 2, " ", "")),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_any_kind_of_table(build, table, container, assert_same):
    assert_same(build(CONTAINERS[container](table)), build(table))


def test_the_order_of_rows_does_not_matter(build, table):
    shuffled = build(table.sample(frac=1, random_state=1)).fit(0.4, inference=None)
    pd.testing.assert_frame_equal(shuffled.coef, build(table).fit(0.4, inference=None).coef, rtol=1e-6)


@pytest.mark.parametrize(
    "label",
    [lambda i, row: f"P{i}", lambda i, row: ("site", i), lambda i, row: (i, str(i), f" {i} ")[row % 3]],
    ids=["text", "tuple", "one id typed in three ways"],
)
def test_any_kind_of_cluster_label(clustered, table, label):
    model = clustered(table.assign(id=[label(i, row) for row, i in enumerate(table["id"])]))
    assert list(model.design.clusters.sizes) == [3] * 40
    expected = clustered(table).fit(0.4, inference=None).coef
    pd.testing.assert_frame_equal(model.fit(0.4, inference=None).coef, expected, rtol=1e-6)


def test_the_table_and_the_model_leave_each_other_alone(build, table, table_of, assert_same):
    model = build(table)
    model.fit(0.4, n_resamples=5, seed=1).predict(table)
    pd.testing.assert_frame_equal(table, table_of())
    table.loc[:, ["x", "y", "end", "limit"]] = 1.0
    assert_same(model, build(table_of()))


def test_levels_that_differ_in_case(build, table):
    with pytest.warns(DataWarning, match="'a', 'A'|'A', 'a'"):
        build(table.assign(arm=table["arm"].mask((table.index < 40) & (table["arm"] == "a"), "A")))


def test_a_gap_does_not_rename_the_levels(build, table):
    table["dose"] = np.where(table["arm"] == "a", 1.0, 2.0)
    assert build(table, "y ~ C(dose)").design.terms == ("Intercept", "C(dose)[T.2]")


def test_one_cluster_and_few(clustered, table):
    with pytest.raises(DataError, match="one cluster"):
        clustered(table.assign(id=1))
    with pytest.warns(DataWarning, match="only 14 clusters"):
        clustered(table.assign(id=table["id"] % 14))
    clustered(table.assign(id=table["id"] % 15))


def test_fewer_rows_than_terms(build, table):
    with pytest.raises(DataError, match="3 terms but the table only 2"):
        build(table.head(2), "y ~ x + I(x**2)")


@pytest.mark.parametrize("survival", ["SemiCompeting"], indirect=True)
def test_the_order_of_semi_competing_times(survival, table, assert_same):
    row = table.index[table["event"] == 0][0]
    with pytest.raises(DataError, match=f"'y' is later than 'end' in row {row}"):
        survival(with_cell(table, "y", 99.0, row))
    with pytest.warns(DataWarning, match="count as free of the event until 'end'"):
        early = survival(with_cell(table, "y", 0.5, row))
    assert_same(early, survival(table))


@pytest.mark.parametrize("narrow", ["y", "end"])
@pytest.mark.parametrize("survival", ["SemiCompeting"], indirect=True)
def test_equal_times_stay_equal_in_single_precision(survival, table, narrow):
    found = survival(table.astype({narrow: "float32"})).problem(0.4).solve()
    np.testing.assert_allclose(found, survival(table).problem(0.4).solve(), rtol=1e-5)


def test_single_precision_is_the_decimal_that_it_shows(build, table, assert_same):
    table = table.round(3)
    assert_same(build(table.astype({"x": "float32", "y": "Float32"})), build(table))


@pytest.mark.parametrize("classes", [["<=20", "20-50", ">50"], ["<50", "≥50"], ["0", "1 to 5", ">5"]])
def test_classes_of_a_measurement_are_a_factor(build, table, classes):
    model = build(table.assign(age=np.resize(classes, len(table))), "y ~ age")
    assert model.design.terms[1:] == tuple(f"age[T.{level}]" for level in sorted(classes)[1:])


def test_a_few_numbers_and_a_bound_may_be_either(build, table):
    table["births"] = np.resize(["0", "1", "2", ">2"], len(table))
    with pytest.raises(DataError, match=r"write C\(births\)"):
        build(table, "y ~ births")
    assert len(build(table, "y ~ C(births)").design.terms) == 4


@pytest.mark.parametrize("condition", ["~lost", "not lost", "~`is lost`", "~lost & (y > 0)", "one & ~lost"])
@pytest.mark.parametrize("spelling", ["bool", "float", "words"])
def test_a_status_that_is_negated(survival, table, condition, spelling, assert_same):
    lost = STATUS[spelling](1 - table["event"])
    table = table.assign(lost=lost, one=True, **{"is lost": lost})
    assert_same(survival(table, event=condition), survival(table))


def test_a_code_for_a_labelled_status(survival, table, assert_same):
    labelled = table.assign(status=pd.Categorical.from_codes(table["event"], ["alive", "dead"]))
    with pytest.raises(DataError, match=r"""event="status == 'dead'".*labels=False"""):
        survival(labelled, event="status == 1")
    assert_same(survival(labelled, event="status == 'dead'"), survival(table))


@pytest.mark.parametrize("kind", [int, float, str])
def test_dates_written_as_numbers_are_subtracted_as_dates(kind):
    start = pd.Series(pd.date_range("2019-09-27", periods=40, freq="9D"))
    days = np.arange(40) * 13 + 1
    end = start + pd.to_timedelta(days, "D")
    data = {name: each.dt.strftime("%Y%m%d").astype(kind) for name, each in (("start", start), ("end", end))}
    np.testing.assert_array_equal(Longitudinal("end - start ~ 1", data).design.y, days)

"""Plain formulas and clean columns skip formulaic and most of pandas. The design must be the same without that."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import bqr
from frequentist.design import coding, columns, encoder, parsing, table
from frequentist.design import formula as formula_module

RNG = np.random.default_rng(0)
N = 240


def draw(levels):
    return np.array(levels, dtype=object)[RNG.integers(len(levels), size=N)]


DATA = pd.DataFrame(
    {
        "y": RNG.normal(size=N) + 9,
        "x": RNG.normal(size=N),
        "z": RNG.uniform(1, 2, N),
        "count": RNG.integers(1, 4, N),
        "dose": draw([0.5, 10.0, 2.0]).astype(float),
        "whole": draw([3.0, 1.0, np.nan]).astype(float),
        "flag": RNG.random(N) < 0.5,
        "arm": pd.Series(draw(["placebo", "Drug", "été"]), dtype=object),
        "site": pd.array(draw(["north", "east"]), dtype="string"),
        "untidy": draw(["a ", "a", "NA", "B", "b"]),
        "gaps": draw(["u", "v", None]),
        "stage": pd.Categorical(draw(["late", "early"]), ["late", "none", "early"], ordered=True),
        "band": pd.cut(RNG.random(N), 3),
        "nullable": pd.array(RNG.integers(3, size=N), dtype="Int64"),
        "same": "one",
        "Intercept": RNG.normal(size=N),
        "id": RNG.permutation(N) // 2,
    }
)
PLAIN = [
    "y ~ x + z + x:z",
    "y ~ arm + site + x",
    "y ~ x:arm + arm + x",
    "y ~ arm * site * x",
    "y ~ C(count) * C(dose) + count:x",
    "y ~ C(whole) + C(flag) + C(nullable)",
    "y ~ flag * stage + band",
    "y ~ C(stage) + C(arm) + untidy + gaps",
    "np.log(y) ~ center(x) * arm + I(z**2) + np.log(z):x:count",
    "y ~ 0 + x + x:arm",
    "y ~ C(id) + x",
]
OTHERS = [
    "y ~ 0 + arm",
    "y ~ x:arm",
    "y ~ arm + arm:site",
    "y ~ C(arm, Treatment('placebo')) + bs(x, df=4)",
    "y ~ I(x > 0) + 2:z",
    "y ~ arm + C(arm)",
    "y ~ same",
    "y ~ arm + Intercept",
    "y ~ C(id) * arm",
    "y ~ np.log(x):arm + np.log(x)",
    "y ~ I(x + arm)",
    "y ~ absent",
    "y ~ C(absent)",
    "y ~ C(log) + x",
    "y ~ C(True) + x",
]


def outcome(formula, data=DATA):
    """All that a user could see of building the model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            design = bqr.Longitudinal(formula, data, cluster="id").design
        except bqr.DataError as error:
            return str(error), None
    seen = [
        repr(design.encoder),
        design.rows.xt.tobytes(),
        design.y.tobytes(),
        [str(w.message) for w in caught],
    ]
    return seen, design.data


@pytest.mark.parametrize("formula", PLAIN + OTHERS)
def test_the_design_and_the_messages_are_those_of_formulaic(formula, monkeypatch):
    with monkeypatch.context() as patch:
        if formula in PLAIN:
            patch.setattr(encoder, "_model_matrix", None)
        quick, quick_data = outcome(formula)
    monkeypatch.setattr(coding, "_read_factors", lambda *_: None)
    monkeypatch.setattr(table, "_plain_words", lambda _: None)
    for module in (parsing, formula_module):
        monkeypatch.setattr(module, "bare_label", lambda _: None)
    slow, slow_data = outcome(formula)
    assert quick == slow
    assert formula not in PLAIN or slow_data is not None
    if slow_data is not None:
        pd.testing.assert_frame_equal(quick_data, slow_data)


def wide_table(rng, oddity):
    """Ten covariates of plain types, of which one, or the table's frame, is then made odd."""
    data = pd.DataFrame(rng.normal(size=(N, 8)), columns=list("yabcdefg"))
    data = data.assign(
        h=rng.integers(2**62, size=N), i=rng.random(N) < 0.5, j=rng.integers(9, size=N, dtype="u1")
    )
    data = data.assign(id=np.arange(N) // 2)
    name = rng.choice(list("abcdefg"))
    tenths = rng.integers(1, 30, size=N) / 10
    some = rng.random(N) < 0.05
    changed = {
        "gaps": data[name].mask(some),
        "infinities": data[name].mask(some, np.inf),
        "single precision": tenths.astype(np.float32),
        "nullable": data["j"].astype("Int64").mask(some) ** 2,
        "arrow": pd.Series(tenths, dtype="float[pyarrow]"),
        "categorical": pd.Categorical(rng.integers(3, size=N)),
        "dates": pd.to_datetime(rng.integers(99, size=N), unit="D"),
        "complex": tenths + 1j,
        "text": tenths.astype(str),
    }
    if oddity in changed:
        return data.assign(**{name: changed[oddity]})
    reframed = {
        "none": data,
        "one block": data.astype(float).copy(),
        "twins": pd.concat([data, data[name] + 1], axis=1),
        "absent": data.drop(columns=name),
        "odd names": pd.concat([data, pd.DataFrame({0: tenths, None: tenths})], axis=1),
        "odd index": data.assign(a=changed["gaps"] ** 3).set_axis(
            [f"r{k}" for k in rng.integers(50, size=N)]
        ),
    }
    return reframed[oddity]


IN_ONE_BLOCK = ["none", "one block", "gaps", "infinities", "absent", "odd names", "odd index"]
ONE_BY_ONE = ["single precision", "nullable", "arrow", "categorical", "dates", "complex", "text", "twins"]


@pytest.mark.parametrize("oddity", IN_ONE_BLOCK + ONE_BY_ONE)
def test_columns_read_at_once_are_those_read_one_by_one(oddity, monkeypatch):
    rng = np.random.default_rng(list(oddity.encode()))
    for last in ("j", "C(j)", "I(j**2)", "id"):
        data = wide_table(rng, oddity)
        formula = f"y ~ {' + '.join(rng.permutation(list('abcdefghi')))} + {last}"
        quick, quick_data = outcome(formula, data)
        with monkeypatch.context() as patch:
            patch.setattr(table, "read_as_block", lambda *_: {})
            slow, slow_data = outcome(formula, data)
        assert quick == slow
        if slow_data is not None:
            pd.testing.assert_frame_equal(quick_data, slow_data, check_exact=True)
    assert bool(columns.read_as_block(data, wanted=10)) == (oddity in IN_ONE_BLOCK)


def test_a_plain_sum_is_parsed_as_formulaic_parses_it(monkeypatch):
    def described(sides):
        return [[[(f.expr, f.eval_method, f.kind) for f in term.factors] for term in side] for side in sides]

    formulas = ["y~" + " + ".join(terms) for terms in permutations(["b", "C(g):a", "a_1", "b:a:C(g)"], 3)]
    quick = [described(parsing.plain_sum(formula)) for formula in formulas]
    monkeypatch.setattr(parsing, "plain_sum", lambda _: None)
    assert quick == [described(parsing.parse.__wrapped__(formula)) for formula in formulas]


@pytest.mark.parametrize(
    "right", ["a + a", "a:b + b:a", "a:a", "a + 1", "a +", "a b", "C(if)", "a ~ b", "a.b"]
)
def test_anything_else_is_left_to_formulaic(right):
    assert parsing.plain_sum(f"y ~ {right}") is None


def test_sorted_and_shuffled_clusters_get_the_same_codes():
    ordered = DATA.sort_values("id").assign(id=lambda data: 0.5 * data["id"] ** 2)
    for data in (ordered, ordered[::-1]):
        codes = bqr.Longitudinal("y ~ x", data, cluster="id").design.clusters.codes
        np.testing.assert_array_equal(codes, np.unique(data["id"], return_inverse=True)[1])


@pytest.mark.parametrize("copies", [1, 25])  # a long table is watched by pandas 3, and not copied
def test_a_later_change_to_the_table_reaches_neither_the_model_nor_the_result(copies):
    names = ["y", "x", "count", "arm", "stage", "nullable", "id"]
    data = pd.concat([DATA[names].assign(event=1.0 * DATA["flag"])] * copies, ignore_index=True)

    def build(data):
        formula = "y ~ x + C(count) + arm + stage + C(nullable)"
        return bqr.Model(formula, data, cluster="id", statuses={"event": "event"}).design

    expected = build(data.copy(deep=True))
    design = build(data)
    fit = bqr.Longitudinal("y ~ x + stage", data).fit(inference=None)
    for name in data:
        data.loc[:9, name] = data.loc[data[name] != data.loc[0, name], name].iloc[0]
    pd.testing.assert_frame_equal(design.data, expected.data)
    pd.testing.assert_frame_equal(fit.record.description.data, expected.data[["y", "x", "stage"]])
    np.testing.assert_array_equal(design.derived["event"], expected.derived["event"])


@pytest.mark.parametrize("terms", [2, 10])  # read one by one, and at once
def test_a_later_change_to_the_array_under_a_short_table_does_not_reach_the_model(terms):
    values = np.random.default_rng(1).normal(size=(N, terms))
    data = pd.DataFrame(values, columns=list("yabcdefghi")[:terms], copy=False)
    before = data.copy(deep=True)
    design = bqr.Longitudinal(f"y ~ {' + '.join(data.columns[1:])}", data).design
    values[:] = 0
    pd.testing.assert_frame_equal(design.data, before)

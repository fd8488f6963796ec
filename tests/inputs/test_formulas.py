"""Whatever is typed in a formula takes effect, or is refused with a remedy that works."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import bqr
from bqr import DataError, DataWarning


def columns(model):
    return dict(zip(model.design.terms, model.design.x.T, strict=True))


def refusal(build, *arguments, **options):
    with pytest.raises(DataError) as caught:
        build(*arguments, **options)
    return str(caught.value)


def test_a_difference_on_the_left(build, table, assert_same):
    table = table.assign(before=table["x"] ** 2, after=table["y"] + table["x"] ** 2)
    if build.name == "SemiCompeting":
        assert "must be the column of times itself" in refusal(build, table, "after - before ~ x + arm")
    else:
        assert_same(build(table, "after - before ~ x + arm"), build(table))


def test_several_responses(table):
    assert "I(y + end)" in refusal(bqr.Longitudinal, "y + end ~ x", table)
    np.testing.assert_array_equal(bqr.Longitudinal("I(y + end) ~ x", table).design.y, table.y + table.end)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("(z - 50)", lambda z: z - 50),
        ("(z - 1)", lambda z: z - 1),
        ("(z + 1)", lambda z: z + 1),
        ("(z**2)", lambda z: z**2),
        ("(z - 2)^2", lambda z: (z - 2) ** 2),
        ("np.log(z)**2", lambda z: np.log(z) ** 2),
        ("z**0.5", np.sqrt),
        ("z*z", lambda z: z * z),
        ("z:z", lambda z: z * z),
        ("1/z", lambda z: 1 / z),
        ("z/10", lambda z: z / 10),
        ("(-z)", lambda z: -z),
    ],
)
def test_lost_arithmetic_gets_the_term_to_write(build, table, typed, meant):
    table["z"] = np.exp(table["x"])
    term = re.search(r"write (I\(.*\))\. Put", refusal(build, table, f"y ~ {typed} * arm"))[1]
    np.testing.assert_allclose(build(table, f"y ~ {term}").design.x[:, 1], meant(table["z"]))


@pytest.mark.parametrize("name", ["IL-6", "IL-1", "IL/x"])
@pytest.mark.parametrize("form", ["y ~ arm + {}", "y ~ arm + np.abs({})"])
def test_a_name_with_a_sign(build, table, name, form):
    table = table.assign(IL=table["x"], **{name: table["x"] ** 2})
    assert f"`{name}`" in refusal(build, table, form.format(name))
    np.testing.assert_array_equal(build(table, form.format(f"`{name}`")).design.x[:, 2], table[name])


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(x + z)**2", "Intercept x z x:z"),
        ("x*z - x:z", "Intercept x z"),
        ("(x + z + w)^2 - (x + z)^2", "Intercept w x:w z:w"),
        ("x - 1", "x"),
        ("0 + x + z", "x z"),
        ("-1 + x", "x"),
        ("x + 0", "x"),
        ("1 + x + `x`", "Intercept x"),
        ("x * (x + z)", "Intercept x z x:z"),
        ("(1 + x):z", "Intercept z x:z"),
        ("arm/x", "Intercept arm[T.b] arm[a]:x arm[b]:x"),
    ],
)
def test_the_algebra_of_terms_keeps_its_meaning(table, right, terms):
    table = table.assign(z=table["x"] ** 2, w=table["end"])
    assert set(bqr.Longitudinal(f"y ~ {right}", table).design.terms) == set(terms.split())


def test_a_slash_between_measurements(build, table):
    with pytest.warns(DataWarning, match=r"write I\(x / z\)"):
        build(table.assign(z=np.exp(table["x"])), "y ~ x/z")


NAMES = ["a b", "a-b", "a.b", "a_b", "a b2", "lead (µg/L)", "µ", "m²", "class", "it's", "center", "np", "1"]


@pytest.mark.parametrize("call", ["scale({})", "center({})", "poly({}, 2)", "np.exp({})", "I({} * {})"])
def test_any_name_is_as_good_as_a_plain_one(call, tmp_path):
    values = np.random.default_rng(1).uniform(size=(80, len(NAMES) + 1)) + np.arange(len(NAMES) + 1) / 4
    plain = [f"v{k}" for k in range(len(NAMES))]
    fits = []
    for names in (plain, NAMES):
        table = pd.DataFrame(values, columns=[*names, "y"])
        right = " + ".join(call.format(*[f"`{name}`"] * 2) for name in names)
        fit = bqr.Longitudinal(f"y ~ {right}", table).fit(method="independence", inference=None)
        fit = pickle.loads(pickle.dumps(fit))
        fits.append((fit.coef.to_numpy(), fit.predict(table.head(3))["estimate"]))
    np.testing.assert_array_equal(fits[0][0], fits[1][0])
    np.testing.assert_array_equal(fits[0][1], fits[1][1])


def test_odd_names_in_every_role(build, table, assert_same):
    renamed = table.rename(columns={"x": "µg", "arm": "class", "y": "m²"})
    model = build(renamed, "`m²` ~ I(µg) + C(`class`)")
    assert model.design.terms == ("Intercept", "I(`µg`)", "C(`class`)[T.b]")
    np.testing.assert_allclose(model.problem(0.4).solve(), build(table).problem(0.4).solve())


def test_a_column_inside_c_is_still_numbers_elsewhere(table):
    table["dose"] = np.int8([10, 100, 120])[table.index % 3]
    made = columns(bqr.Longitudinal("y ~ C(dose) + I(dose**2 * x) + dose:end", table))
    assert "C(dose)[T.100]" in made
    np.testing.assert_allclose(made["I(dose ** 2 * x)"], table["dose"].astype(float) ** 2 * table["x"])
    assert "Write **" in refusal(bqr.Longitudinal, "y ~ C(dose) + I(dose^2):x", table)


@pytest.mark.parametrize(
    ("term", "meant"),
    [
        ("I((x > 0) + (end > 5))", lambda t: 1 * (t.x > 0) + 1 * (t.end > 5)),
        ("I((x > 0) - death)", lambda t: (t.x > 0) - t.death),
        ("I(~death)", lambda t: 1 - t.death),
        ("I(death & (x > 0))", lambda t: t.death * (t.x > 0)),
        ("I((x > 0) ^ (end > 5))", lambda t: (t.x > 0) != (t.end > 5)),
        ("I(center(x) * center(x))", lambda t: (t.x - t.x.mean()) ** 2),
        ("Q('x')", lambda t: t.x),
        ("I(10**x)", lambda t: 10**t.x),
    ],
)
def test_expressions_mean_what_they_say(table, term, meant):
    fit = bqr.Longitudinal(f"y ~ {term}", table).fit(method="independence", inference=None)
    np.testing.assert_allclose(fit.model.design.x[:, 1], meant(table))
    expected = fit.coef.iloc[0] @ fit.model.design.x[:2].T
    np.testing.assert_allclose(fit.predict(table.head(2))["estimate"], expected)


@pytest.mark.parametrize(
    ("term", "message", "remedy"),
    [
        ("I((x + 1)^2)", "Write **", "I((x + 1)**2)"),
        ("exp10(x)", "I(10**x)", "I(10**x)"),
        ("lag(x)", "whichever subject", None),
        ("I(x.shift())", "within each subject", None),
        ("log(z, 2)", "I(np.log(x) / np.log(b))", "I(np.log(z) / np.log(2))"),
        ("I(x > 0 & z > 1)", "each in parentheses", "I((x > 0) & (z > 1.5))"),
        ("offset(x)", "I(y - x)", None),
        ("as.factor(arm)", "C(column)", "C(arm)"),
        ("relevel(arm, 'b')", "Treatment('level')", "C(arm, Treatment('b'))"),
        ("bs(np.maximum(x, 0.5), df=7)", "knots=[...]", "bs(np.maximum(x, 0.5), knots=[1])"),
        ("cr(x, df=3)", "constraints='center'", "cr(x, df=3, constraints='center')"),
        ("I(x.nothing)", "Cannot evaluate", None),
    ],
)
def test_refusals_name_a_remedy_that_fits(table, term, message, remedy):
    table["z"] = np.exp(table["x"])
    assert message in refusal(bqr.Longitudinal, f"y ~ {term}", table)
    if remedy:
        assert np.isfinite(bqr.Longitudinal(f"y ~ {remedy}", table).problem(0.5).solve()).all()


def test_two_levels_of_names(build, table, assert_same):
    data = table.set_axis(pd.MultiIndex.from_product([table.columns, [""]]), axis=1)
    exec(refusal(build, data).partition(": ")[2].rstrip("."), {"data": data})
    assert_same(build(data), build(table))


def test_a_named_series_is_a_column(table):
    fit = bqr.Longitudinal("y ~ x", table).fit()
    pd.testing.assert_frame_equal(fit.predict(table["x"][:3]), fit.predict(table[["x"]][:3]))
    pd.testing.assert_frame_equal(fit.predict(table.iloc[0]), fit.predict(table[:1]))


def test_needless_backticks_stay_in_the_name_of_a_term(table):
    model = bqr.Longitudinal("y ~ np.exp(`x`) + C(`arm`)", table)
    assert model.design.terms == ("Intercept", "np.exp(`x`)", "C(`arm`)[T.b]")

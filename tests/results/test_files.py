"""`save` and `read_result`, and the pickles that hold the same state."""

import copy
import datetime
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import own_models
import pandas as pd
import pytest

import bqr
from bqr import DataError, simulation

TAUS = [0.2, 0.4]
FEW = {"n_resamples": 30, "seed": 1}
TIMES = {name: name for name in ("event", "terminal_time", "terminal_event")}

pytestmark = pytest.mark.filterwarnings(
    "ignore::frequentist.DataWarning", "ignore::frequentist.ConvergenceWarning"
)


def table(design):
    rng = np.random.default_rng(0)
    data = design(rng)
    return data.assign(age=rng.normal(50, 10, len(data)))


def visits():
    return table(simulation.WangFygenson(n=20))


def dropout(**options):
    data = table(simulation.Ji(n=120))
    return bqr.DependentCensoring("time ~ z1 + z2", data, event="event", dependent="dependent", **options)


def limited():
    return bqr.DetectionLimit("y ~ x + z", visits(), cluster="subject", lower="limit")


def sampled(model, **options):
    return bqr.sample(model, TAUS, draws=20, chains=2, **FEW, **options)


MAKERS = {
    "longitudinal": lambda: bqr.Longitudinal("y ~ age + C(z)", visits(), cluster="subject").fit(TAUS, **FEW),
    "limit": lambda: limited().fit(TAUS),
    "clustered": lambda: bqr.ClusteredSurvival(
        "time ~ z + age", table(simulation.YinCai()), event="event", cluster="cluster", link="identity"
    ).fit(TAUS, **FEW),
    "semi": lambda: bqr.SemiCompeting("time ~ z + age", table(simulation.Hsieh()), **TIMES).fit(TAUS, **FEW),
    "dependent": lambda: dropout(kendall=0.3).fit(TAUS, **FEW),
    "sweep": lambda: dropout().sweep(TAUS, [0, 0.5], **FEW),
    "posterior": lambda: sampled(limited()),
    "sensitivity": lambda: sampled(dropout(), kendall_prior=bqr.kendall_between(0.2, 0.5), kendall_nodes=2),
    "comparison": lambda: bqr.compare(fit=limited().fit(TAUS), raw=sampled(limited()).raw),
}


@pytest.fixture(scope="module", params=MAKERS)
def result(request):
    return MAKERS[request.param]()


@pytest.fixture
def reopen(tmp_path):
    def through_a_file(result, rows=True, **options):
        result.save(tmp_path / "result.bqr", rows=rows)
        return bqr.read_result(tmp_path / "result.bqr", **options)

    return through_a_file


def parts(result):
    return list(result.values()) if isinstance(result, bqr.Comparison) else [result]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("way", ["file", "no rows", "pickle", "deepcopy"])
def test_a_stored_result_gives_the_same_tables_and_figures(result, way, reopen):
    if way in ("file", "no rows"):
        again = reopen(result, rows=way == "file")
    else:
        again = pickle.loads(pickle.dumps(result)) if way == "pickle" else copy.deepcopy(result)
    assert type(again) is type(result)
    assert repr(again) == repr(result)
    assert_same(again.summary(), result.summary())
    for found, expected in zip(parts(again), parts(result), strict=True):
        rows = expected.model.design.data.head(3)
        assert_same(found.diagnostics, expected.diagnostics)
        assert_same(found.predict(rows), expected.predict(rows))
        last = {expected.terms[-1]: -2}
        pd.testing.assert_frame_equal(found.contrast(last), expected.contrast(last), rtol=0.02)
        if way != "no rows":
            assert_same(found.model.design.data, expected.model.design.data)
            assert_same(found.predict(), expected.predict())
    if way == "no rows":
        assert len(again.plot().axes) == len(expected.terms)
        assert len(again.plot_quantiles(rows).axes) == 3
        assert len(found.plot_fit(expected.model.design.formula.covariates[0]).axes[0].lines) == len(TAUS)


@pytest.mark.parametrize("name", ["longitudinal", "limit", "clustered", "semi", "dependent"])
def test_a_stored_model_fits_again_to_the_same_numbers(name, reopen):
    fit = MAKERS[name]()
    assert_same(reopen(fit).model.fit(TAUS, **FEW).summary(), fit.summary())


def test_without_rows_no_patients_value_is_in_the_file(result, tmp_path):
    data = parts(result)[0].model.design.data
    measured = np.concatenate([data[name].to_numpy(float) for name in data if data[name].nunique() > 60])

    def values_found(rows):
        result.save(tmp_path / "result.bqr", rows=rows)
        with zipfile.ZipFile(tmp_path / "result.bqr") as archive:
            arrays = [
                np.load(io.BytesIO(archive.read(name))) for name in archive.namelist() if name.endswith("npy")
            ]
        by_row = any(len(data) in each.shape for each in arrays)
        return by_row, np.isin(measured, np.concatenate([each.ravel() for each in arrays])).mean()

    assert values_found(True) == (True, 1)
    by_row, share = values_found(False)
    assert not by_row and share == 0


def test_what_needs_the_rows_says_so(reopen):
    fit = reopen(limited().fit(TAUS), rows=False)
    for needs_rows in (lambda: fit.model, fit.predict, lambda: fit.rank_test("x")):
        with pytest.raises(DataError, match="rows=False"):
            needs_rows()
    with pytest.warns(bqr.DataWarning, match="normal interval"):
        found = fit.contrast("x + z")
    exact = limited().fit(TAUS).contrast("x + z")
    assert_same(found[["estimate"]], exact[["estimate"]])
    np.testing.assert_allclose(found["std_error"], exact["std_error"], rtol=0.5)


def test_a_new_pickle_names_one_function_and_no_class(result):
    text = [value for _, value, _ in pickletools.genops(pickle.dumps(result)) if isinstance(value, str)]
    modules = {each for each in text if each.startswith(("frequentist.", "pandas", "formulaic"))}
    assert modules == {"frequentist.storage.state"}


def test_a_posterior_opens_in_a_new_process_without_pymc(tmp_path):
    posterior = sampled(limited())
    posterior.save(tmp_path / "a.bqr")
    (tmp_path / "a.pickle").write_bytes(pickle.dumps(bqr.compare(a=posterior)))
    code = "import pickle, sys; a = pickle.load(open('a.pickle', 'rb'))['a']; import bqr; "
    code += "assert repr(a) == repr(bqr.read_result('a.bqr')) and 'pymc' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 0


def test_a_study_is_saved(reopen):
    design = simulation.YinCai(n=20)
    study = bqr.study(design, design.estimators(n_resamples=0), reps=3, seed=1)
    assert_same(reopen(study).summary(), study.summary())


@pytest.mark.parametrize(
    "terms",
    [
        "bs(age, df=4) + center(x)",
        "cr(age, df=3, constraints='center') + poly(x, 2)",
        "scale(`age at entry`) * word",
        "C(word, Treatment('b')) + np.log(age) + I(x**2)",
        "C(word, contr.sum) + C(x > 0) + flag",
        "band + ordered + C(day) + C(dose)",
    ],
)
@pytest.mark.parametrize("rows", [True, False])
def test_what_a_formula_learnt_is_stored(terms, rows, reopen):
    data = visits()
    cycle = np.arange(len(data))
    data = data.assign(
        word=np.array(["a", "b", "c"])[cycle % 3],
        flag=cycle % 7 < 3,
        band=pd.cut(data["age"], [0, 45, 55, 100]),
        ordered=pd.Categorical(np.where(cycle % 2, "low", "high"), ["low", "high"], ordered=True),
        day=[datetime.date(2020, 1, 1 + each % 5 // 3) for each in cycle],
        dose=pd.array(cycle % 11 // 6, dtype="Int64"),
        site=[("north", each) for each in data["subject"]],
        **{"age at entry": data["age"]},
    ).set_index(["subject", cycle], drop=False)
    fit = bqr.Longitudinal(f"latent ~ {terms}", data, cluster="site").fit(
        method="independence", inference=None
    )
    found = reopen(fit, rows=rows).predict(data.iloc[[5]])["estimate"]
    np.testing.assert_allclose(found, fit.model.design.x[5] @ fit.coef.iloc[0])
    assert not rows or reopen(fit).model.design.labels.equals(data.index)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    change(members)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    "code",
    [
        "I(x + (open('marker', 'w') is None))",
        "I(x + (np.save('marker', 0) is None))",
        "I(x + (x.to_csv('marker') is None))",
        "I(x + len('`' + str(open('marker', 'w')) + '`'))",
        "np.apply_along_axis(lambda v: open('marker', 'w') and v, 0, x)",
    ],
)
def test_a_formula_from_a_file_is_not_run_unless_it_is_trusted(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = bqr.Longitudinal("y ~ I(x + 1)", visits()).fit(inference=None)
    fit.save("a.bqr")
    rewrite(
        "a.bqr", lambda m: m.update({"result.json": m["result.json"].replace(b"I(x + 1)", code.encode())})
    )
    for opened in (bqr.read_result("a.bqr"), pickle.loads(pickle.dumps(bqr.read_result("a.bqr")))):
        np.testing.assert_array_equal(opened.model.fit(inference=None).coef, fit.coef)
        with pytest.raises(DataError, match="trust=True"):
            opened.predict({"x": [1]})
    assert not list(tmp_path.glob("marker*"))


def test_trusting_the_file_is_a_remedy_that_works(reopen):
    fit = bqr.Longitudinal("y ~ I(x.abs())", visits()).fit(inference=None)
    with pytest.raises(DataError, match="trust=True"):
        reopen(fit).predict({"x": [-1]})
    assert_same(reopen(fit, trust=True).predict({"x": [-1]}), fit.predict({"x": [1]}))


def test_a_term_that_pools_rows_is_refused_without_the_rows_too(reopen):
    fit = bqr.Longitudinal("y ~ I(age - age.mean())", visits()).fit(inference=None)
    with pytest.raises(DataError, match="all the rows together"):
        reopen(fit, rows=False, trust=True).predict({"age": [30, 35]})


def test_own_code_cannot_be_saved_and_the_remedies_work(tmp_path, reopen):
    path = tmp_path / "kept.bqr"
    path.write_text("earlier")
    own = own_models.Survey("y ~ x", visits(), weight="age").fit(**FEW)
    weighted = bqr.SemiCompeting("time ~ z", table(simulation.Hsieh()), **TIMES, pair_weight=lambda x, y: x)
    for fit, cause in ((own, "own class Survey"), (weighted.fit(**FEW), "pair_weight")):
        with pytest.raises(DataError, match=f"{cause}.*rows=False"):
            fit.save(path)
        assert_same(reopen(fit, rows=False).summary(), fit.summary())
        assert_same(pickle.loads(pickle.dumps(fit)).model.fit(**FEW).summary(), fit.summary())
    linked = bqr.ClusteredSurvival(
        "time ~ z", table(simulation.Hsieh()), event="event", link=(np.sqrt, np.square)
    )
    with pytest.raises(DataError, match=r"link.*pickle"):
        linked.fit(inference=None).save(path, rows=False)
    assert path.read_text() == "earlier"


def pickled_array(members):
    buffer = io.BytesIO()
    np.save(buffer, np.array([{}], dtype=object), allow_pickle=True)
    members["arrays/0.npy"] = buffer.getvalue()


def later_version(members):
    members["result.json"] = json.dumps(json.loads(members["result.json"]) | {"version": 99})


@pytest.mark.parametrize(
    ("change", "message"),
    [(pickled_array, "damaged"), (lambda m: m.pop("arrays/1.npy"), "damaged"), (later_version, "Upgrade")],
)
def test_a_file_that_is_not_right_is_refused(change, message, tmp_path):
    limited().fit(inference=None).save(tmp_path / "a.bqr")
    rewrite(tmp_path / "a.bqr", change)
    with pytest.raises(DataError, match=message):
        bqr.read_result(tmp_path / "a.bqr")


def test_a_pickle_is_never_opened_as_a_file(tmp_path):
    (tmp_path / "a.bqr").write_bytes(pickle.dumps(limited().fit(inference=None)))
    with pytest.raises(DataError, match=r"pickle\.load"):
        bqr.read_result(tmp_path / "a.bqr")


@pytest.mark.parametrize(
    "levels", [pd.to_timedelta([0, 1, 2], "D"), pd.period_range("2020-01", periods=3, freq="M")]
)
def test_levels_that_are_durations_or_periods(levels, reopen):
    data = visits().assign(visit=lambda rows: pd.Categorical(levels[rows.index % 3]))
    fit = bqr.Longitudinal("y ~ visit", data).fit(inference=None)
    assert_same(reopen(fit).predict(data.head(3)), fit.predict(data.head(3)))
    np.testing.assert_array_equal(reopen(fit).model.design.x, fit.model.design.x)


def test_without_rows_a_figure_holds_a_skewed_covariate_near_its_median(reopen):
    data = visits().assign(
        crp=lambda rows: np.exp(2 * rows["x"]), arm=lambda rows: np.where(rows.index % 4, "b", "a")
    )
    fit = bqr.Longitudinal("y ~ age + np.log(crp) + arm", data).fit(inference=None)
    held = dict(
        each.split("=") for each in reopen(fit, rows=False).plot_fit("age").axes[0].get_title().split(", ")
    )
    assert held["arm"] == "b"
    assert float(held["crp"]) == pytest.approx(data["crp"].median(), rel=0.1)


def test_a_patient_who_can_be_worked_out_without_the_rows_gets_a_warning(reopen):
    data = visits().assign(site=lambda rows: np.where(rows.index == 0, "alone", "rest"))
    with pytest.warns(bqr.DataWarning, match="1 of them can be worked out"):
        reopen(bqr.Longitudinal("y ~ x + site", data).fit(inference=None), rows=False)


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such permissions")
def test_saving_over_a_private_file_keeps_it_private(tmp_path):
    (tmp_path / "a.bqr").touch(0o600)
    (tmp_path / "link.bqr").symlink_to("a.bqr")
    limited().fit(inference=None).save(tmp_path / "link.bqr")
    assert (tmp_path / "a.bqr").stat().st_mode & 0o777 == 0o600
    assert bqr.read_result(tmp_path / "a.bqr").method == "Powell"

import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bqr
from bqr.cli.fit import fit
from bqr.cli.messages import translate
from bqr.cli.priors import read_prior, read_term_priors
from frequentist.inference.resampling import resample

EARS = 'fit clustered-survival example:ears "time ~ treat" --event event --cluster child'
TEETH = 'fit longitudinal example:orthodont "distance ~ age"'
PBC = 'fit dependent-censoring example:pbc "time ~ np.log(bili)" --event status==2 --dependent status==1'
SMALL = "--n-resamples 40 --seed 1"
CHAINS = "--draws 500 --chains 2"

SAME_AS_PYTHON = {
    "longitudinal": (
        "orthodont",
        "distance ~ age",
        {"cluster": "Subject"},
        {"method": "weighted", "inference": "bootstrap", "level": 0.9},
    ),
    "detection-limit": (
        "uti",
        "np.log10(rna) ~ month",
        {"cluster": "id", "lower": 2.7, "upper": 5.8},
        {"working": "independence"},
    ),
    "clustered-survival": (
        "ears",
        "time ~ treat",
        {"event": "event", "cluster": "child", "link": "identity", "censoring_strata": "treat"},
        {"inference": "perturbation", "stages": 2},
    ),
    "semi-competing": (
        "colon",
        "rtime ~ age",
        {
            "event": "recur",
            "terminal_time": "dtime",
            "terminal_event": "death",
            "kendall": 0.5,
            "bandwidth": 20,
            "weighting": "jump",
        },
        {"inference": None},
    ),
    "dependent-censoring": (
        "pbc",
        "time ~ np.log(bili)",
        {
            "event": "status == 2",
            "dependent": "status == 1",
            "kendall": -0.2,
            "copula": "frank",
            "censoring_model": "aft",
            "step": 0.01,
        },
        {},
    ),
}


@pytest.mark.parametrize("name", SAME_AS_PYTHON)
def test_it_prints_the_numbers_of_the_library(run, name):
    dataset, formula, building, fitting = SAME_AS_PYTHON[name]
    data = bqr.datasets.load(dataset)
    data.to_csv("data.csv", index=False)
    options = " ".join(f'--{key.replace("_", "-")} "{value}"' for key, value in (building | fitting).items())
    outcome = run(f'fit {name} data.csv "{formula}" {options} --tau 0.3 {SMALL} --format csv')
    model = getattr(bqr, name.title().replace("-", ""))(formula, data, **building)
    pd.testing.assert_frame_equal(outcome.table, model.fit(0.3, n_resamples=40, seed=1, **fitting).summary())
    assert outcome.err == ""


@pytest.mark.parametrize("name", SAME_AS_PYTHON)
def test_every_keyword_that_text_can_give_is_an_option(name):
    model, options = (
        getattr(bqr, name.title().replace("-", "")),
        {each.name for each in fit.commands[name].params},
    )
    functions = (model, model.fit, bqr.read_table)
    keywords = {keyword for each in functions for keyword in inspect.signature(each).parameters}
    assert keywords - options <= {"self", "data", "path", "client", "pair_weight"}


@pytest.mark.parametrize("name", SAME_AS_PYTHON)
def test_the_examples_in_the_help_work(run, name):
    (line,) = re.findall(rf"bqr (fit {name} example.*)", run("--help").out)
    assert line in run("fit --help").out and line in run(f"fit {name} --help").out
    outcome = run(f"{line} --n-resamples 5")
    assert (outcome.status, outcome.err) == (0, "")
    assert "Intercept" in outcome.out


@pytest.mark.parametrize(
    "taus", ["--tau 0.25,0.5", "--tau 0.25 --tau 0.5", "--tau 0.25 .5", "--tau=0.5 0.25", "--tau 0.25, 0.5"]
)
def test_ways_to_list_taus(run, taus):
    outcome = run(f'fit longitudinal {taus} example:orthodont "distance ~ 1" --inference none --format csv')
    assert outcome.table["tau"].tolist() == [0.25, 0.5]


def test_a_sweep_shares_its_resamples_and_may_be_negative(run):
    table = run(
        f"{PBC} --copula frank --kendall -0.3 0.3 --censoring-model aft --tau 0.2 {SMALL} --format csv"
    ).table
    model = bqr.DependentCensoring(
        "time ~ np.log(bili)",
        bqr.datasets.load("pbc"),
        event="status == 2",
        dependent="status == 1",
        copula="frank",
        censoring_model="aft",
    )
    pd.testing.assert_frame_equal(table, model.sweep(0.2, [-0.3, 0.3], n_resamples=40, seed=1).summary())


def test_both_paradigms_with_a_prior(run):
    outcome = run(f'{EARS} --prior "treat=normal(2, 0.01)" {SMALL} {CHAINS} --out a/b')
    assert outcome.status == 0 and "frequentist" in outcome.out and "estimates differ" in outcome.out
    files = {"estimates.csv", "diagnostics.csv", "agreement.csv", "coefficients.png"}
    assert {path.name for path in Path("a/b").iterdir()} == files
    treat = pd.read_csv("a/b/estimates.csv").query("term == 'treat'").set_index("method")["estimate"]
    assert treat["bayesian"] == pytest.approx(2, abs=0.02)
    assert treat["frequentist"] < 1


def test_a_kendall_prior_supplies_the_sweep(run):
    prior = '--kendall-prior "uniform(0, 0.6)" --kendall-nodes 2'
    table = run(f"{PBC} {prior} --step 0.05 --tau 0.2 {SMALL} {CHAINS} --out . --format csv").table
    assert table["method"].unique().tolist() == ["kendall=0.03", "kendall=0.3", "kendall=0.57", "bayesian"]
    assert pd.read_csv("by-kendall.csv")["kendall"].unique() == pytest.approx([0.15, 0.45])
    assert all(
        Path(name).exists() for name in ("sensitivity.png", "tipping-points.csv", "variance-shares.csv")
    )


def test_a_sweep_in_both_paradigms_is_compared_value_by_value(run):
    assert run(f"{PBC} --kendall 0,0.5 --bayes --step 0.05 --tau 0.2 {SMALL} {CHAINS} --out .").status == 0
    pairs = pd.read_csv("agreement.csv")[["method", "reference"]].drop_duplicates().to_numpy().tolist()
    assert pairs == [["bayesian kendall=0", "kendall=0"], ["bayesian kendall=0.5", "kendall=0.5"]]


def test_the_options_of_the_reader(run):
    Path("d.txt").write_bytes("Отчёт|x\ny|=доза\n1,5|1\n2,5|2\n3,5|3\nNA|4\n".encode("cp1251"))
    options = "--encoding cp1251 --delimiter | --decimal , --header-row 2 --inference none --format csv"
    outcome = run(f"fit longitudinal d.txt 'y ~ `=доза`' {options}")
    assert outcome.table["term"].tolist() == ["Intercept", "'=доза"]
    assert outcome.table["estimate"].tolist() == pytest.approx([0.5, 1])
    assert re.fullmatch(r"Warning: Dropped 1 of 4 rows .* row 4\. .*\n", outcome.err)


def test_sheets_and_stata_labels(run):
    data = pd.DataFrame({"y": np.arange(6.0), "arm": pd.Categorical(list("aaabbb"))})
    data.to_stata("d.dta", write_index=False)
    with pd.ExcelWriter("d.xlsx") as book:
        data.assign(y=0).to_excel(book, sheet_name="old", index=False)
        data.to_excel(book, sheet_name="2024", index=False)
    for source, term in (
        ("d.dta", "arm[T.b]"),
        ("d.dta --no-labels", "arm"),
        ("d.xlsx --sheet 2024", "arm[T.b]"),
    ):
        table = run(f'fit longitudinal {source} "y ~ arm" --inference none --format csv').table
        assert table.set_index("term")["estimate"][term] == pytest.approx(3)


def test_a_limit_may_be_a_column_and_a_working_matrix_text(run):
    bqr.datasets.load("uti").assign(floor=400).to_csv("uti.csv", index=False)
    command = 'fit detection-limit uti.csv "rna ~ month" --inference none --lower'
    assert run(f"{command} floor").out == run(f"{command} 400").out != ""
    assert "working matrix" in run(f'{EARS} --working "1,0.5;0.5,1" --inference none').out


MISTAKES = {
    "fit longitudnal a b": "Did you mean 'longitudinal'",
    "fitt": "Did you mean 'fit'",
    'fit longitudinal nothing.csv "y ~ x"': "no such file",
    'fit longitudinal . "y ~ x"': "Cannot read",
    'fit longitudinal example:eras "y ~ x"': "Did you mean 'ears'",
    "fit longitudinal example:ears": "FORMULA",
    "fit longitudinal example:ears time ~ treat": "between quotes",
    'fit clustered-survival example:ears "time ~ treat"': "--event",
    'fit clustered-survival example:pbc "time ~ age" --event status': '--event "status == 2"',
    f"{TEETH} --event e": "--event is for clustered-survival, semi-competing, dependent-censoring, not",
    f"{TEETH} --kendall-prior=1": "--kendall-prior is for semi-competing",
    f"{TEETH} --clster Subject": "--cluster",
    f"{TEETH} --cluster subjects": "(--cluster). Did you mean 'Subject'",
    f"{TEETH} --tau 50": "--tau must lie strictly between 0 and 1; got 50. For 50%, write 0.5",
    f"{TEETH} --tau half": "--tau",
    f"{TEETH} --n-resamples 1": "--n-resamples must",
    f"{TEETH} --n-jobs 0": "--n-jobs",
    f"{TEETH} --seed -1": "--seed must",
    f"{TEETH} --method wieghted --bayes": "--method cannot be 'wieghted'. Did you mean 'weighted'",
    f"{TEETH} --draws 100": "--draws needs --bayes",
    f"{TEETH} --bayes --draws 1": "--draws must",
    f"{TEETH} --sheet 1": "--sheet",
    f"{TEETH} --out file": "Cannot write in the folder file",
    f"{TEETH} --out file/folder": "Cannot write in the folder",
    f'{TEETH} --prior "agee=normal(0,1)"': "Did you mean 'age'",
    f'{TEETH} --prior "normal(0,1)"': "TERM=",
    f'{TEETH} --prior "age=norml(0,1)"': "Did you mean 'normal'",
    f'{TEETH} --prior "age=normal(0)"': "normal(mean, sd)",
    f'{TEETH} --prior "age=normal(0,-1)"': "above 0",
    f'{TEETH} --prior "age=normal(0,1+1)"': "not a number",
    f'{TEETH} --prior "age=normal(0,1)" --prior "age=normal(0,2)"': "two priors",
    f"{EARS} --stages 2 --inference pivot": '--stages 2 needs a --cluster, and --inference "bootstrap"',
    PBC: "--kendall 0,0.3,0.6; or give --kendall-prior",
    f"{PBC} --bayes": "--kendall 0,0.3,0.6",
    f"{PBC} --kendall 0.2,1.5": "--kendall cannot be 1.5",
    f'{PBC} --step 0.1 --kendall-prior "normal(0.3, 1)"': "--kendall-prior has",
    f"{PBC} --kendall 0 --kendall-nodes 3": "needs --kendall-prior",
}


@pytest.mark.parametrize("line", MISTAKES)
def test_a_mistake_gets_one_message_before_any_long_work(run, line, monkeypatch):
    def only_a_rehearsal(draw, refit, rows, options):
        assert options.n_resamples == 2 or options.progress is False
        return resample(draw, refit, rows, options)

    monkeypatch.setattr("frequentist.inference.resampling.resample", only_a_rehearsal)
    monkeypatch.setattr("frequentist.models.fitting.resample", only_a_rehearsal)
    monkeypatch.setattr("nutpie.sample", None)
    Path("file").touch()
    status, out, err = run(line)
    assert status in (1, 2) and out == ""
    assert err.startswith("Error: ") and err.count("\n") == 1
    assert MISTAKES[line] in err


def test_a_bandwidth_by_column_and_a_prior_that_the_data_update(run):
    line = 'fit semi-competing example:colon "rtime ~ extent" --event recur'
    line += " --terminal-time dtime --terminal-event death"
    prior = '--kendall-prior "beta(4, 2)" --kendall-nodes 2'
    status, out, _ = run(f"{line} --bandwidth extent=3 --tau 0.2 {prior} {SMALL} {CHAINS}")
    assert status == 0 and "Estimated Kendall's tau" in out and "after the data" in out


def test_an_unidentified_tau_is_a_warning_and_still_drawn(run):
    status, out, err = run('fit clustered-survival example:retinopathy "futime ~ trt" --event status --out .')
    assert status == 0 and "Not identified at tau 0.5" in out
    assert [line.split()[0] for line in err.splitlines()] == ["Warning:", "Wrote"]


def test_a_file_that_cannot_be_replaced_leaves_no_litter(run):
    Path("estimates.csv").mkdir()
    status, out, err = run(f"{TEETH} --out .")
    assert status == 1 and "Cannot write estimates.csv" in err and "Intercept" in out
    assert not list(Path().glob(".*"))


def test_messages_keep_the_names_of_columns():
    message = "Column 'step' has 'level=3, sex=1', and 'tau' is missing (method=a)."
    assert translate(message) == message
    assert translate("Give delimiter=';' or header_row=3.") == "Give --delimiter ';' or --header-row 3."


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Normal(-1, 2)", stats.norm(-1, 2)),
        ("student_t(3,1,2)", stats.t(3, 1, 2)),
        ("uniform(0.2, 0.6)", stats.uniform(0.2, 0.4)),
        ("half-normal(2)", stats.halfnorm(scale=2)),
        ("truncated-normal(1, 2, 0, inf)", stats.truncnorm(-0.5, np.inf, 1, 2)),
    ],
)
def test_priors_mean_what_they_say(text, expected):
    assert read_prior(text, "--prior").ppf([0.1, 0.9]) == pytest.approx(expected.ppf([0.1, 0.9]))


def test_priors_between_two_values_and_on_awkward_terms():
    assert read_prior("between(0.2, 0.6, 0.8)", "--prior").cdf([0.2, 0.6]) == pytest.approx([0.1, 0.9])
    terms = ("Intercept", "bs(x, df=3)[1]", "I(x == 2)")
    priors = read_term_priors(["bs(x,df=3)[1]=normal(1,1)", "I(x == 2) = normal(2, 1)"], terms)
    assert {term: prior.mean() for term, prior in priors.items()} == {terms[1]: 1, terms[2]: 2}

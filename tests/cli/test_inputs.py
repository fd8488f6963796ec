"""What is typed on the command line takes effect, and its remedies are spelt as options."""

import numpy as np
import pandas as pd
import pytest

import bqr

ESTIMATES = "--inference none --format csv"


@pytest.fixture
def ears(run):
    table = bqr.datasets.load("ears")
    return table.assign(time=np.ceil(30 * table["time"]))


def median(table):
    return (
        bqr.ClusteredSurvival("time ~ treat", table, event="event").fit(inference=None).coef.iloc[0].tolist()
    )


@pytest.mark.parametrize("file", ["dates.csv", "dates.xlsx"])
def test_a_time_as_two_dates(run, ears, file):
    start = pd.Timestamp("2019-12-30") + pd.to_timedelta(ears.index, unit="D")
    dated = ears.assign(start=start, end=start + pd.to_timedelta(ears["time"], unit="D"))
    (dated.to_csv if file.endswith("csv") else dated.to_excel)(file, index=False)
    done = run(f'fit clustered-survival {file} "end - start ~ treat" --event event {ESTIMATES}')
    assert done.table["estimate"].tolist() == pytest.approx(median(ears))


def test_a_status_with_value_labels(run, ears):
    ears.to_stata("ears.dta", value_labels={"event": {0: "working", 1: "failed"}})
    command = f'fit clustered-survival ears.dta "time ~ treat" {ESTIMATES} --event'
    refusal = run(f'{command} "event == 1"').err
    condition = "\"event == 'failed'\""
    assert f"--event {condition}" in refusal and "--no-labels" in refusal
    for options in (condition, '"event == 1" --no-labels'):
        assert run(f"{command} {options}").table["estimate"].tolist() == pytest.approx(median(ears))


def test_delayed_entry(run):
    done = run('fit clustered-survival example:ears "time ~ treat" --event event --entry start')
    assert "Delayed entry and start-stop rows are not supported" in done.err


def test_non_detects_and_a_limit_with_a_decimal_comma(run):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"week": np.arange(120) % 5})
    table["conc"] = np.exp(1 - 0.4 * table["week"] + rng.normal(size=120)).round(2).clip(lower=0.4)
    cells = table["conc"].map(lambda value: "BLQ" if value == 0.4 else str(value).replace(".", ","))
    table.assign(conc=cells).to_csv("lab.csv", sep=";", index=False)
    command = f'fit detection-limit lab.csv "conc ~ week" {ESTIMATES}'
    assert "Give the assay's limit as --lower" in run(command).err
    expected = bqr.DetectionLimit("conc ~ week", table, lower=0.4).fit(inference=None).coef.iloc[0].tolist()
    assert run(f"{command} --lower 0,4").table["estimate"].tolist() == pytest.approx(expected)
    assert "decimals or thousands" in run(f"{command} --lower 1,000").err
    assert "give --lower -0.91629" in run(command.replace("conc ~", "np.log(conc) ~") + " --lower 0.4").err

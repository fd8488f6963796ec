"""Checkpoints: resuming after a real kill, the format on disk, and refusing other settings."""

import functools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import frequentist
from frequentist.errors import ConvergenceWarning, DataError, DataWarning
from frequentist.simulation import YinCai, study
from frequentist.simulation.fingerprint import describe

SCRIPT = """
import os, time
from frequentist.simulation import study

def estimate(value):
    with open("calls", "a") as log:
        print(value, file=log)
    time.sleep(float(os.environ["PAUSE"]))
    return {"u": value} if value not in {"a", "b", "c"} else {}  # a set's order differs between processes

study(lambda rng: rng.random(), estimate, reps=200, seed=5, checkpoint="folder").rows.to_pickle("rows")
"""

SCALE = 2.0


def draw(rng):
    return rng.random()


def report(value):
    return {"u": value}


def scaled(value):
    return {"u": SCALE * value}


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def test_a_killed_process_resumes_with_nothing_lost_or_repeated(tmp_path):
    (tmp_path / "run.py").write_text(SCRIPT)
    environment = {**os.environ, "PYTHONPATH": str(Path(frequentist.__file__).parents[1])}
    start = functools.partial(subprocess.Popen, [sys.executable, "run.py"], cwd=tmp_path)
    saved = tmp_path / "folder" / "replicates.jsonl"
    with start(env={**environment, "PAUSE": "0.05"}) as process:
        while len(lines(saved)) < 5 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    done, begun = saved.read_text().count("\n"), len(lines(tmp_path / "calls"))
    assert 4 <= done < 200
    assert begun - done in (0, 1)  # only the replicate under way is lost

    with start(env={**environment, "PAUSE": "0"}) as process:
        assert process.wait() == 0
    assert len(lines(tmp_path / "calls")) == begun + 200 - done
    assert [json.loads(line)["replicate"] for line in lines(saved)] == list(range(200))
    whole = study(lambda rng: rng.random(), {"estimate": report}, reps=200, seed=5)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "rows"), whole.rows, check_exact=True)


def test_a_file_cut_off_at_any_point_resumes(tmp_path):
    whole = study(draw, report, reps=3, seed=1, checkpoint=tmp_path).rows
    saved = tmp_path / "replicates.jsonl"
    content = saved.read_bytes()
    for end in [*range(0, len(content), 37), len(content) - 1]:
        saved.write_bytes(content[:end])
        pd.testing.assert_frame_equal(study(draw, report, reps=3, seed=1, checkpoint=tmp_path).rows, whole)
        assert saved.read_bytes() == content


def test_lines_are_strict_json_and_keep_every_value(tmp_path):
    def awkward(value):
        if value < 0.4:
            raise ValueError("two\nlines, é")
        return pd.DataFrame({"term": ["NA"], "estimate": value / 3, "lower": -np.inf, "upper": np.inf})

    with pytest.warns(ConvergenceWarning):
        first, again = (study(draw, awkward, reps=8, checkpoint=tmp_path) for _ in range(2))
    pd.testing.assert_frame_equal(again.rows, first.rows, check_exact=True)
    for line in lines(tmp_path / "replicates.jsonl"):
        json.loads(line, parse_constant=pytest.fail)
    settings = json.loads((tmp_path / "settings.json").read_text())
    assert (settings["format"], settings["version"], settings["seed"]) == ("bqr-study", 1, first.seed)


def test_reps_may_change(tmp_path):
    for reps in (4, 9, 3):
        resumed = study(draw, report, reps=reps, seed=1, checkpoint=tmp_path)
        pd.testing.assert_frame_equal(resumed.rows, study(draw, report, reps=reps, seed=1).rows)
    assert len(lines(tmp_path / "replicates.jsonl")) == 9


def test_other_settings_are_refused_by_name(tmp_path, monkeypatch):
    settings = {
        "generator": {"a": draw},
        "estimators": {"e": scaled},
        "seed": 1,
        "reps": 2,
        "checkpoint": tmp_path,
    }
    study(**settings)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, message in [
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"generator": {"a": lambda rng: rng.normal()}}, "designs/a/code"),
        ({"estimators": {"e": scaled, "f": report}}, r"estimators had \['e'\]"),
    ]:
        with pytest.raises(DataError, match=message):
            study(**{**settings, **change})
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    with pytest.raises(DataError, match=r"SCALE was '2\.0' and is now '3\.0'"):
        study(**settings)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def holding(value):
    return lambda data: value


class Scaler:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, data):
        return self.factor * data


@pytest.mark.parametrize(
    "make",
    [
        holding,
        Scaler,
        lambda k: Scaler(k).__call__,
        lambda k: YinCai(n=10 * k),
        lambda k: YinCai().estimators(n_resamples=10 * k),
        lambda k: functools.partial(report, k),
        lambda k: lambda data, k=k: k,
        lambda k: holding(np.r_[np.zeros(2000), k, np.zeros(2000)]),
        lambda k: holding(pd.DataFrame({"a": [1 + k * 1e-12]})),
        lambda k: holding(stats.norm(0, k)),
        lambda k: holding([np.exp, np.log][k - 1]),
        lambda k: holding([stats.norm, stats.t][k - 1]),
        lambda k: holding([np.mean, np.median][k - 1]),
        lambda k: holding(functools.cache(holding(k))),
        lambda k: holding(np.random.default_rng(k)),
        lambda k: holding(Path(f"file{k}")),
    ],
)
def test_descriptions_tell_settings_apart(make):
    assert json.loads(json.dumps(describe(make(1)))) == describe(make(1)) != describe(make(2))


def test_a_web_of_objects_is_described_promptly():
    nodes = [Scaler(k) for k in range(30)]
    for node in nodes:
        node.others = nodes.copy()
    before = describe(holding(nodes[0]))
    nodes[-1].factor = -1
    assert describe(holding(nodes[0])) != before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("settings.json", "{", "does not describe a study"),
        ("settings.json", '{"format": "bqr-study", "version": 2}', "version 2 of the checkpoint format"),
        ("replicates.jsonl", '{"design": "draw"}\n', "Line 1 of .* is damaged"),
    ],
)
def test_damage_is_reported(tmp_path, name, content, message):
    study(draw, report, reps=2, checkpoint=tmp_path)
    (tmp_path / name).write_text(content)
    with pytest.raises(DataError, match=message):
        study(draw, report, reps=2, checkpoint=tmp_path)


def test_a_path_in_other_use_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(DataError, match="holds files but no study"):
        study(draw, report, checkpoint=tmp_path)
    with pytest.raises(DataError, match="is a file"):
        study(draw, report, checkpoint=tmp_path / "thesis.tex")


def test_a_folder_from_another_release_resumes_with_a_warning(tmp_path):
    first = study(draw, report, reps=3, seed=1, checkpoint=tmp_path)
    settings = tmp_path / "settings.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"bqr": "0.0.1"}))
    with pytest.warns(DataWarning, match=r"started with bqr 0\.0\.1"):
        again = study(draw, report, reps=3, seed=1, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again.rows, first.rows)
    assert len(lines(tmp_path / "replicates.jsonl")) == 3

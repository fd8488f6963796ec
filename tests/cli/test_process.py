"""What only a real process shows: imports, signals and pipes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import bqr

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and pipes")
FIT = ["fit", "clustered-survival", "example:ears", "time ~ treat", "--event", "event"]


@pytest.fixture
def start(tmp_path):
    started = []

    def process(*arguments, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": tmp_path} | options
        started.append(
            subprocess.Popen(
                [sys.executable, *arguments],
                env=os.environ | {"PYTHONPATH": str(Path(bqr.__file__).parents[1])},
                preexec_fn=lambda: signal.signal(
                    signal.SIGINT, signal.SIG_DFL
                ),  # a background job ignores it
                **options,
            )
        )
        return started[-1]

    yield process
    for each in started:
        each.kill()
        each.wait()


def test_help_loads_neither_pymc_nor_matplotlib(start):
    out, err = start("-X", "importtime", "-m", "bqr", "--help").communicate()
    loaded = {line.rpartition("|")[2].strip() for line in err.decode().splitlines()}
    assert b"bqr fit semi-competing" in out and "click" in loaded
    assert not loaded & {"pymc", "pytensor", "arviz", "matplotlib"}


def test_ctrl_c_during_threaded_resampling(start, tmp_path):
    process = start(
        "-m", "bqr", *FIT, "--n-resamples", "1000000", "--n-jobs", "2", "--progress", "--out", "."
    )
    assert b"resampling" in process.stderr.read(20)
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=30)
    assert process.returncode == -signal.SIGINT
    assert out == b"" and b"Traceback" not in err
    assert not list(tmp_path.iterdir())


def test_ctrl_c_while_writing_leaves_whole_files(start, tmp_path):
    script = f"""
import pathlib, signal
from bqr.cli import main
write = pathlib.Path.write_bytes
def interrupted(path, content):
    signal.raise_signal(signal.SIGINT)
    write(path, content)
pathlib.Path.write_bytes = interrupted
main({[*FIT, "--inference", "none", "--out", "."]})
"""
    process = start("-c", script)
    assert process.communicate()[1] == b"" and process.returncode == -signal.SIGINT
    assert {path.name for path in tmp_path.iterdir()} == {
        "estimates.csv",
        "diagnostics.csv",
        "coefficients.png",
    }
    assert (tmp_path / "coefficients.png").read_bytes().endswith(b"IEND\xaeB`\x82")


def test_a_closed_pipe(start):
    reading, writing = os.pipe()
    os.close(reading)
    process = start("-m", "bqr", *FIT, "--inference", "none", stdout=writing)
    os.close(writing)
    assert process.communicate()[1] == b"Error: Cannot write to standard output. Broken pipe.\n"
    assert process.returncode == 1

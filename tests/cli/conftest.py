import io
import shlex
from typing import NamedTuple

import pandas as pd
import pytest

from bqr.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(line):
        return Outcome(main(shlex.split(line)), *capsys.readouterr())

    return command

"""Files and pickles of format version 1, as tests/fixtures/store_files.py wrote them, still open whole."""

import pickle
import shutil
from pathlib import Path

import pandas as pd
import pytest

import bqr

NAMES = ["longitudinal", "limit", "clustered", "semi", "sweep", "posterior", "sensitivity"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    shutil.unpack_archive(Path(__file__).parents[1] / "fixtures/stored/files-1.zip", folder)
    return folder


@pytest.mark.parametrize("ending", [".bqr", "-no-rows.bqr", ".pickle"])
@pytest.mark.parametrize("name", NAMES)
def test_a_stored_result_gives_the_table_that_it_gave(name, ending, folder):
    path = folder / (name + ending)
    result = pickle.loads(path.read_bytes()) if ending == ".pickle" else bqr.read_result(path)
    then = pd.read_csv(folder / f"{name}.csv")
    pd.testing.assert_frame_equal(result.summary()[then.columns], then, check_dtype=False, rtol=1e-9)

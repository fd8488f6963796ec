import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

import bqr

RELEASES = sorted((Path(__file__).parent.parent / "fixtures/stored").glob("*.pickle.gz"))


def test_this_release_is_stored():
    assert f"{bqr.__version__}.pickle.gz" in [path.name for path in RELEASES]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.name)
def test_results_of_every_release_open_whole(path):
    for name, (data, upper) in pickle.loads(gzip.decompress(path.read_bytes())).items():
        stored = pickle.loads(data)
        np.testing.assert_allclose(stored.summary()["upper"], upper, err_msg=name)
        for result in stored.values() if isinstance(stored, bqr.Comparison) else [stored]:
            assert result.diagnostics["identified"].all()
            assert result.method in repr(result)
            np.testing.assert_allclose(
                result.predict(result.model.design.data)["upper"], result.predict()["upper"]
            )
            model = result.model.with_kendall(0.3) if name == "sensitivity" else result.model
            assert np.isfinite(model.problem(0.2).solve()).all()

import os
from pathlib import Path

import matplotlib
import pandas as pd
import pytest

matplotlib.use("agg")


@pytest.fixture(scope="session")
def external():
    """Reads a data set that may not be bundled, from the folder named by BQR_EXTERNAL_DATA."""

    def read(name):
        folder = os.environ.get("BQR_EXTERNAL_DATA")
        if not folder or not (path := Path(folder) / f"{name}.csv").exists():
            pytest.skip(f"{name}.csv is not in the folder named by BQR_EXTERNAL_DATA")
        return pd.read_csv(path)

    return read


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")

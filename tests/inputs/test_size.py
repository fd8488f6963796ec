"""Memory grows with rows × terms, and what cannot fit is refused before it is taken."""

import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

from bqr import DataError

pytestmark = pytest.mark.filterwarnings("ignore::bqr.ConvergenceWarning")
MEGABYTE = 2**20


@contextmanager
def peak_memory():
    """NumPy's and Numba's arrays are both traced."""
    peak = []
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ C(id)",
        "y ~ name",
        "y ~ Q('word')",
        "y ~ C(id + 1)",
        "y ~ I(id.astype('str'))",
        "y ~ C(id % 100) * C(id % 99)",
        "y ~ bs(x, df=5000)",
        "y ~ poly(x, 5000)",
        "y ~ " + ":".join(f"C(id % {k} > 0)" for k in range(2, 15)),
    ],
)
def test_too_many_terms_are_refused_before_they_are_built(build, table_of, formula):
    table = table_of(6000)
    table["name"] = "P" + table["id"].astype(str)
    table["word"] = table["name"].str.translate(str.maketrans("0123456789", "abcdefghij"))
    with (
        peak_memory() as peak,
        pytest.raises(DataError, match="cluster" if "(id)" in formula else r"terms|levels"),
    ):
        build(table, formula)
    assert peak[0] < 20 * MEGABYTE  # 2,000 dummies would take 92


@pytest.mark.filterwarnings("ignore:The check .enough clusters")
def test_memory_is_linear_in_the_rows_and_in_the_largest_cluster(build, table_of, estimate):
    estimate(build(table_of(), "y ~ arm"), n_resamples=14)  # compiles
    table = table_of(6000)
    table["id"] = np.maximum(table["id"], 1000)
    with peak_memory() as peak:
        estimate(build(table, "y ~ arm"), n_resamples=14).predict()
    assert peak[0] < 64 * MEGABYTE  # the largest cluster's square is 69, and rows × draws is 46


@pytest.mark.filterwarnings("ignore:.*count as independent")  # the grid is too coarse for so few dropouts
def test_memory_does_not_grow_with_the_resamples(build, table_of):
    model, peaks = build(table_of(1500), "y ~ arm"), []
    for count in (2, 25, 100):
        with peak_memory() as peak:
            model.fit(0.4, inference="bootstrap", n_resamples=count, seed=1)
        peaks += peak
    assert peaks[2] - peaks[1] < 0.5 * 1500 * 75 * 8


def test_too_many_resamples(build, table, estimate):
    with pytest.raises(DataError, match="at most 1,000,000"):
        estimate(build(table), n_resamples=10**11)

import numpy as np
import pytest

from frequentist import DataWarning, SemiCompeting
from frequentist.inference.resampling import Options, resample_clusters
from frequentist.simulation import Hsieh

COLUMNS = {"event": "event", "terminal_time": "terminal_time", "terminal_event": "terminal_event"}
TAU = 0.413


def q(data):
    return (data["z"] + 0.2) ** -2


def test_the_statistic_is_that_of_refitting_each_resample_from_its_rows():
    data = Hsieh(model="check", tau=TAU)(np.random.default_rng(0))

    def total(rows):
        problem = SemiCompeting("time ~ 0 + z", rows, **COLUMNS).problem(TAU)
        return q(rows) @ (problem.w * (problem.y <= problem.x @ problem.solve() + 1e-10) - TAU)

    model = SemiCompeting("time ~ 0 + z", data, **COLUMNS)
    counts = resample_clusters(np.copy, model.design.clusters, Options(30, 0.95, 1)).astype(int)
    spread = np.std([total(data.loc[data.index.repeat(each)]) for each in counts], ddof=1)
    found = model.fit(TAU, inference=None, n_resamples=30, seed=1).check(q)
    assert found["statistic"].iloc[0] == pytest.approx(total(data) / spread)


@pytest.mark.parametrize("weight", [q, None], ids=["the paper's q", "default"])
def test_the_right_link_is_kept_and_a_wrong_one_rejected(weight):
    design, rng = Hsieh(model="check"), np.random.default_rng(1)
    tables = [
        SemiCompeting("time ~ 0 + z", design(rng), **COLUMNS).choose_link(q=weight, n_resamples=50, seed=0)
        for _ in range(40)
    ]
    assert tables[0]["link"].tolist() == ["log", "identity"]
    log, identity = np.mean([table["p_value"] < 0.05 for table in tables], axis=0)
    assert log <= 0.15 and identity >= 0.9
    assert np.mean([table["chosen"][0] for table in tables]) >= 0.9


def test_a_saturated_model_cannot_be_checked():
    fit = SemiCompeting("time ~ z", Hsieh()(np.random.default_rng(2)), **COLUMNS).fit(n_resamples=10, seed=0)
    with pytest.warns(DataWarning, match="can detect nothing"):
        assert fit.check()["statistic"].isna().all()

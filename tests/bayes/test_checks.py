"""Checking a posterior: by the share below the quantile, and in ArviZ."""

import numpy as np
import pandas as pd
import pytest

import bqr
from bqr.bayes.compat import az

QUICK = {"seed": 1, "chains": 2, "n_resamples": 100}


@pytest.fixture(scope="module")
def bent():
    """The line misses a bend, and the formula a site."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 600), "site": rng.choice(["north", "south"], 600)})
    data["y"] = data["x"] + data["x"] ** 2 / 2 + (data["site"] == "south") + rng.normal(size=600)
    data.loc[3, "y"] = np.nan
    with pytest.warns(bqr.DataWarning, match="missing"):
        model = bqr.Longitudinal("y ~ x", data)
    return data, bqr.sample(model, [0.3, 0.6], **QUICK)


def test_the_share_is_a_count_and_finds_what_the_model_misses(bent):
    data, posterior = bent
    table = posterior.share_below(data["site"]).set_index(["tau", "group"])
    north = data.dropna().query("site == 'north'")
    beta = posterior.idata.posterior["beta"].sel(tau=0.3).to_numpy().reshape(-1, 2)
    counted = np.mean(north["y"].to_numpy() <= beta @ [np.ones(len(north)), north["x"]])
    assert table.loc[(0.3, "north"), "rows"] == len(north)
    assert table.loc[(0.3, "north"), "share"] == pytest.approx(counted, abs=0.005)
    assert (table["p_value"] < 0.01).all()
    for by in ("x", None):
        assert posterior.share_below(by).groupby("tau")["p_value"].min().max() < 0.01


def test_a_right_model_passes_whatever_the_censoring(each_model):
    table = bqr.sample(each_model, 0.5, **QUICK).share_below().dropna()
    assert np.average(table["share"], weights=table["rows"]) == pytest.approx(0.5, abs=0.03)
    assert table["p_value"].min() > 0.01


def test_the_figure_shows_the_table(bent):
    data, posterior = bent
    axis = posterior.plot_share_below(data["site"]).axes[1]
    assert [label.get_text() for label in axis.get_yticklabels()] == ["north", "south"]
    assert axis.get_ylabel() == "site"
    np.testing.assert_allclose(axis.lines[-1].get_xdata(), posterior.share_below(data["site"])["share"][2:])


def test_mistakes_are_named(bent, tmp_path):
    _, posterior = bent
    with pytest.raises(bqr.DataError, match=r"by=data\['site'\]"):
        posterior.share_below("site")
    with pytest.raises(bqr.DataError, match="599 values"):
        posterior.share_below(np.zeros(600))
    posterior.save(tmp_path / "a.bqr", rows=False)
    with pytest.raises(bqr.DataError, match="rows=False"):
        bqr.read_result(tmp_path / "a.bqr").share_below()


def test_arviz_draws_the_energy_and_the_prior_against_the_posterior(bent):
    idata = bent[1].idata
    assert np.all(np.asarray(idata.sample_stats["energy"].std("draw")) > 1)
    assert np.all(idata.prior["beta"].std("draw") > 50 * idata.posterior["beta"].std(("chain", "draw")))
    az.plot_energy(idata)
    getattr(az, "plot_prior_posterior", getattr(az, "plot_dist_comparison", None))(idata)

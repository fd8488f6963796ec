import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from oracles import check_loss
from scipy import special, stats

import bqr

SEX = "Sex[T.Male]"


def compiled(logp):
    beta = pt.matrix("beta")
    return pytensor.function([beta], logp(beta), mode="FAST_COMPILE")


def moments(values, log_weights):
    weights = special.softmax(log_weights)
    mean = weights @ values
    return mean, np.sqrt(weights @ (values - mean) ** 2)


@pytest.fixture(scope="module")
def sexes():
    return bqr.Longitudinal("distance ~ Sex", bqr.datasets.load("orthodont"), cluster="Subject")


@pytest.fixture(scope="module")
def grid(sexes):
    """The calibrated likelihood of two coefficients, at points (intercept, slope) that miss a slope of 0."""
    likelihood = bqr.likelihood(sexes, 0.5, seed=1)
    points = np.stack(np.meshgrid(np.linspace(18, 28, 41), np.arange(-3.9, 8, 0.2)), axis=-1).reshape(-1, 2)
    evaluate = compiled(likelihood.logp)
    return likelihood, points, np.array([evaluate(each[None]) for each in points])


def test_alone_it_gives_the_calibrated_posterior(sexes, grid):
    _, points, logp = grid
    posterior = bqr.sample(sexes, 0.5, seed=1)
    mean, sd = moments(points, logp)
    np.testing.assert_allclose(mean, posterior.coef.iloc[0], atol=0.06)
    np.testing.assert_allclose(sd, posterior.se.iloc[0], rtol=0.06)


def test_with_a_normal_prior_it_gives_the_posterior_of_priors(sexes, grid):
    _, points, logp = grid
    prior = stats.norm(1, 0.7)
    posterior = bqr.sample(sexes, 0.5, seed=1, priors={SEX: prior})
    mean, sd = moments(points, logp + prior.logpdf(points[:, 1]))
    np.testing.assert_allclose(mean, posterior.coef.iloc[0], atol=0.04)
    np.testing.assert_allclose(sd, posterior.se.iloc[0], rtol=0.05)


def test_a_horseshoe_matches_the_grid(grid):
    likelihood, points, logp = grid
    with pm.Model():
        intercept = pm.Flat("intercept", initval=likelihood.estimate[0, 0])
        slope = pm.Deterministic("slope", pm.HalfCauchy("scale", 1) * pm.Normal("standard"))
        pm.Potential("data", likelihood.logp(pt.stack([intercept, slope])))
        idata = pm.sample(
            12_000,
            tune=500,
            chains=1,
            random_seed=1,
            nuts_sampler="nutpie",
            target_accept=0.99,  # with less, a chain can stick in the funnel
            progressbar=False,
        )
    # The horseshoe's mass in each cell of the grid, since its density has a pole.
    scales = stats.halfcauchy.ppf((np.arange(2000) + 0.5) / 2000)
    mass = np.diff(special.ndtr((points[:, 1, None, None] + [-0.1, 0.1]) / scales[:, None]).mean(axis=1))[
        :, 0
    ]
    mean, sd = moments(points[:, 1], logp + np.log(mass))
    draws = idata.posterior["slope"].to_numpy()
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.1)
    assert mean < 0.8 * moments(points[:, 1], logp)[0]


def test_at_several_taus_it_is_the_density_of_the_joint_draws(each_model):
    """For draws from a density p, cov(β, ∇ log p) = −I."""
    options = {"seed": 1, "chains": 2, "n_resamples": 100}
    likelihood = bqr.likelihood(each_model, [0.35, 0.5], **options)
    beta = bqr.sample(each_model, [0.35, 0.5], **options).idata.posterior["beta"].to_numpy()
    beta = beta.reshape(-1, *likelihood.estimate.shape)
    gradient = compiled(lambda each: pt.grad(likelihood.logp(each), each))
    flat = beta.reshape(len(beta), -1)
    products = (flat - flat.mean(axis=0)).T @ np.array([gradient(each).ravel() for each in beta]) / len(beta)
    np.testing.assert_allclose(np.linalg.eigvals(-products), 1, atol=0.35)
    assert np.isfinite(gradient(1e4 + beta[0])).all()


def test_the_raw_form_takes_an_offset(sexes, grid):
    raw = grid[0].raw
    offset = np.random.default_rng(0).normal(size=27)[raw.clusters]
    design = sexes.design
    loss = check_loss(design.y - design.x @ [22, 2] - offset, 0.5)
    shuffled = pd.Series(offset, raw.rows).iloc[::-1]
    for each in (offset, offset[None], shuffled):
        assert raw.logp([22.0, 2.0], offset=each).eval(mode="FAST_COMPILE") == pytest.approx(
            -loss / raw.sigma[0]
        )


def test_random_intercepts_under_censoring_weights_get_a_warning(models):
    raw = bqr.likelihood(models["SemiCompeting"], 0.4, seed=1, chains=2, n_resamples=100).raw
    with pytest.warns(bqr.DataWarning, match="rises without end"):
        raw.logp(raw.estimate, offset=pm.Normal.dist(shape=600)[raw.clusters])


def test_the_pymc_model_has_no_dead_node(teeth):
    model = bqr.pymc_model(teeth, [0.25, 0.5])
    potential = model["likelihood"]
    for name in ("beta", "sigma", "z"):
        gradient = pt.grad(potential, model[name], disconnected_inputs="raise")
        assert gradient.ndim == model[name].ndim
    (value,) = model.replace_rvs_by_values([potential])
    evaluate = pytensor.function(model.value_vars, value, mode="FAST_COMPILE")
    before = evaluate(np.ones((2, 3)))
    pm.set_data({"sigma": 2 * model["sigma"].get_value()}, model=model)
    assert evaluate(np.ones((2, 3))) == pytest.approx(before / 2)


def test_nothing_is_added_to_a_model_that_is_open(teeth):
    with pm.Model() as own:
        pm.Normal("drawn")
        bqr.sample(teeth, seed=1, chains=2, n_resamples=100, priors={SEX: pm.HalfNormal.dist(3)})
        assert set(bqr.pymc_model(teeth).named_vars) == {"sigma", "z", "beta", "likelihood"}
    assert list(own.named_vars) == ["drawn"]


def test_mistakes_are_named(sexes, grid):
    likelihood = grid[0]
    with pytest.raises(bqr.DataError, match=r"here \(1, 2\); got \(2, 1\)"):
        likelihood.logp(np.zeros((2, 1)))
    with pytest.raises(bqr.DataError, match=r"give u\[likelihood.raw.clusters\]"):
        likelihood.raw.logp(likelihood.estimate, offset=np.zeros(27))
    with pytest.raises(bqr.DataError, match="sigma must be fixed"):
        likelihood.raw.logp(likelihood.estimate, sigma=pm.HalfNormal.dist())
    with pytest.raises(bqr.DataError, match="tau must rise"):
        bqr.likelihood(sexes, [0.9, 0.1])

import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy.stats import norm

from bqr.datasets import load
from frequentist import ConvergenceWarning, Longitudinal
from frequentist.estimators import fu_wang, fu_wang_equations
from frequentist.simulation import FuWang

METHODS = {
    "independence": fu_wang_equations.INDEPENDENCE,
    "weighted": fu_wang_equations.WEIGHTED,
    "combined": fu_wang_equations.COMBINED,
}


def unbalanced(seed, subjects=80):
    """From 1 to 7 rows a subject, in no order; `arm` is constant within subjects."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(subjects), rng.integers(1, 8, subjects)))
    x = rng.random(len(subject)) + 0.5 * rng.random(subjects)[subject]
    y = x + rng.normal(size=subjects)[subject] + 0.7 * rng.normal(size=len(x))
    return pd.DataFrame({"y": y, "x": x, "arm": subject % 2, "subject": subject})


def literal(x, y, subject, tau, method, beta, gamma_matrix):
    """Sections 2.2, 2.3 and 3 with their n_i × n_i matrices: the Newton step and the next Γ."""
    below = y - x @ beta <= 1e-10
    groups = [np.flatnonzero(subject == s) for s in np.unique(subject)]
    pairs = [below[k] & below[m] for rows in groups for k in rows for m in rows if k != m]
    correlation = (np.mean(pairs) - tau**2) / (tau - tau**2)
    gamma = 0 if method == "independence" else correlation
    sigma = np.sqrt(np.diag(x @ gamma_matrix @ x.T))
    z = (y - x @ beta) / sigma
    equation = slope = variance = x_w = 0
    for rows in groups:
        n, xi, signs = len(rows), x[rows], tau - below[rows]
        eye, ones = np.eye(n), np.ones((n, n))
        left = xi.T @ np.linalg.inv((tau - tau**2) * ((1 - gamma) * eye + gamma * ones))
        if method == "combined":
            left = np.vstack(
                [xi.T @ (eye - ones / n) / (1 - gamma), xi.T @ ones / (n * (1 + (n - 1) * gamma))]
            )
        equation += left @ (tau - 1 + norm.cdf(z[rows]))
        slope += left @ np.diag(norm.pdf(z[rows]) / sigma[rows]) @ xi
        variance += left @ np.outer(signs, signs) @ left.T
        x_w += left @ xi
    m = x_w.T @ np.linalg.pinv(variance, 1e-11) if method == "combined" else np.eye(x.shape[1])
    bread = np.linalg.inv(m @ slope) @ m
    return bread @ equation, bread @ variance @ bread.T


def covariance(fit):
    """The whole matrix, from the standard errors of the terms and of their sums."""
    se, terms = fit.se.iloc[0], fit.terms
    matrix = np.diag(se**2)
    for j, k in zip(*np.triu_indices(len(terms), 1), strict=True):
        both = fit.contrast({terms[j]: 1, terms[k]: 1})["std_error"].iloc[0]
        matrix[j, k] = matrix[k, j] = (both**2 - matrix[j, j] - matrix[k, k]) / 2
    return matrix


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", ["y ~ x + arm", "y ~ 0 + x", "y ~ arm"])
@pytest.mark.parametrize("tau", [0.3, 0.5])
def test_one_step_equals_the_papers_matrices(method, formula, tau):
    data = unbalanced(0)
    model = Longitudinal(formula, data, cluster="subject")
    design, ones = model.design, np.ones(len(data))
    x, start = design.rows.xt.T, model.problem(tau).solve_whitened() + 0.01
    width = 0.05 * np.eye(len(start)) + 0.01
    step, expected = literal(x, design.y, data["subject"].to_numpy(), tau, method, start, width)
    sample = fu_wang_equations.make_sample(design.rows.xt, design.y, design.clusters)
    found = fu_wang.smooth(sample, ones, tau, METHODS[method], start, width, True, 1)
    np.testing.assert_allclose(found.covariance, expected, rtol=1e-7)
    step /= max(1, np.sqrt(step @ np.linalg.solve(width, step)))  # no step is longer than the bandwidth
    np.testing.assert_allclose(found.beta - start, step * (method != "independence"), atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_the_fit_is_the_fixed_point_of_the_papers_iteration(method):
    """Exactly so, unless the signs cycle and are frozen; then within a row's change of sign."""
    gaps = []
    for seed in range(7):
        data = unbalanced(seed)
        fit = Longitudinal("y ~ x + arm", data, cluster="subject").fit(
            0.4, method=method, inference="smoothing"
        )
        x, y, matrix = fit.model.design.x, fit.model.design.y, covariance(fit)
        step, following = literal(
            x, y, data["subject"].to_numpy(), 0.4, method, fit.coef.iloc[0].to_numpy(), matrix
        )
        moved = np.abs(step / fit.se.iloc[0]).max() * (method != "independence")
        gaps.append(max(moved, np.abs(np.diag(following) / np.diag(matrix) - 1).max()))
    assert np.median(gaps) < 1e-5 and max(gaps) < 0.15


@pytest.mark.parametrize("options", [{"cluster": "subject"}, {}])
def test_independence_and_no_cluster_give_the_exact_minimiser(options):
    model = Longitudinal("y ~ x + arm", unbalanced(1), **options)
    beta = model.fit(0.3, method="independence" if options else "combined").coef.iloc[0]
    x, y = model.design.x, model.design.y
    assert oracles.check_loss(y - x @ beta, 0.3) == pytest.approx(oracles.least_check_loss(x, y, 0.3))


@pytest.mark.parametrize("method", METHODS)
def test_units_and_row_order_do_not_matter(method):
    data = unbalanced(2)
    other = data.assign(y=1e6 * data["y"], x=1e-4 * data["x"]).iloc[::-1]
    first, second = (
        Longitudinal("y ~ x + arm", d, cluster="subject").fit(0.43, method=method) for d in (data, other)
    )
    np.testing.assert_allclose(second.coef / [1e6, 1e10, 1e6], first.coef, rtol=1e-5)
    np.testing.assert_allclose(second.se / [1e6, 1e10, 1e6], first.se, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_bootstrap_and_smoothing_agree(method):
    model = Longitudinal("y ~ x + arm", unbalanced(3, 400), cluster="subject")
    resampled = model.fit(method=method, inference="bootstrap", n_resamples=200, seed=0)
    np.testing.assert_allclose(resampled.se, model.fit(method=method, inference="smoothing").se, rtol=0.2)


@pytest.mark.filterwarnings("ignore:The check .covariates and visits")  # one false alarm is due in 400 fits
def test_the_combined_estimator_is_unbiased_efficient_and_covers():
    design, rng = FuWang(rho=0.7, balanced=False), np.random.default_rng(0)
    models = [Longitudinal("y ~ 0 + x", design(rng), cluster="subject") for _ in range(400)]
    fits = [each.fit(method="combined", inference="smoothing") for each in models]
    combined, se = np.array([(fit.coef.iloc[0, 0] - 1, fit.se.iloc[0, 0]) for fit in fits]).T
    independence = np.array([each.problem(0.5).solve()[0] - 1 for each in models])
    assert np.mean(independence**2) / np.mean(combined**2) > 1.8
    assert abs(combined.mean()) < 0.02
    assert 0.91 < np.mean(np.abs(combined) < 1.96 * se) < 0.98


def assert_usable_or_warned(model, tau):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The check .no mass of ties")
        fit = model.fit(tau, method="combined", inference="smoothing")
    assert fit.coef.notna().all(axis=None)
    if caught:
        assert caught[0].category is ConvergenceWarning and 'inference="bootstrap"' in str(caught[0].message)
    else:
        rough = model.fit(tau, method="independence", inference="bootstrap", seed=0)
        assert (fit.se > rough.se / 3).all(axis=None) and (fit.se < 3 * rough.se).all(axis=None)
        assert ((fit.coef - rough.coef).abs() < 3 * rough.se).all(axis=None)


@pytest.mark.parametrize("tau", [0.1, 0.25, 0.5, 0.75, 0.9])
def test_tied_orthodont_gives_a_usable_fit_or_a_remedy(tau):
    assert_usable_or_warned(Longitudinal("distance ~ age * Sex", load("orthodont"), cluster="Subject"), tau)


@pytest.mark.filterwarnings("ignore:The check .no mass of ties")
def test_labor_gives_a_usable_fit_or_a_remedy(external):
    assert_usable_or_warned(
        Longitudinal("pain ~ treatment * time", external("labor"), cluster="subject"), 0.25
    )


RESAMPLED_TAUS = np.array([0.2, 0.5, 0.85])


def resampled(method, count):
    """The design, its arrays, the bandwidths, the weights, and starts that are several standard errors off."""
    rng = np.random.default_rng(5)
    model = Longitudinal("y ~ x + arm", unbalanced(4, 120), cluster="subject")
    design = model.design
    sample = fu_wang_equations.make_sample(design.rows.xt, design.y, design.clusters)
    exact = [model.problem(tau).solve_whitened() for tau in RESAMPLED_TAUS]
    fits = [
        fu_wang.estimate(sample, *each, None)[0]
        for each in zip(RESAMPLED_TAUS, [method] * 3, exact, strict=True)
    ]
    weights = np.ascontiguousarray(rng.poisson(size=(count, 120))[:, design.clusters.codes], float)
    starts = np.array(exact) + rng.normal(0, 0.2, (count, 3, 3))
    return design, sample, np.array([fit.bandwidth for fit in fits]), weights, starts


@pytest.mark.parametrize("method", ["weighted", "combined"])
def test_a_resample_is_a_root_of_the_papers_equations_on_the_repeated_subjects(method):
    """Exactly so, unless a row has changed sides since the signs were frozen."""
    design, sample, bandwidths, weights, starts = resampled(METHODS[method], 8)
    found = fu_wang.refit(sample, RESAMPLED_TAUS, [METHODS[method]] * 3, starts, bandwidths, weights)
    gaps = []
    for u, betas in zip(weights.astype(int), found, strict=True):
        rows = np.repeat(np.arange(len(u)), u)
        subject = 100 * design.clusters.codes[rows] + np.concatenate([np.arange(count) for count in u])
        for tau, beta, width in zip(RESAMPLED_TAUS, betas, bandwidths, strict=True):
            move, _ = literal(design.rows.xt.T[rows], design.y[rows], subject, tau, method, beta, width)
            gaps.append(np.sqrt(move @ np.linalg.solve(width, move)))
    assert np.quantile(gaps, 0.25) < 1e-5 and max(gaps) < 0.3


@pytest.mark.parametrize("own_starts", [False, True])
@pytest.mark.parametrize("method", ["weighted", "combined"])
def test_the_resamples_spread_is_that_of_the_samples_own_iteration(method, own_starts):
    code = METHODS[method]
    _, sample, bandwidths, weights, starts = resampled(code, 100)
    found = fu_wang.refit(sample, RESAMPLED_TAUS, [code] * 3, starts, bandwidths, weights, own_starts)
    for t, tau in enumerate(RESAMPLED_TAUS):
        long_way = [
            fu_wang.smooth(sample, u, tau, code, start, bandwidths[t], False, 300).beta
            for u, start in zip(weights, starts[:, t], strict=True)
        ]
        np.testing.assert_allclose(found[:, t].std(axis=0), np.std(long_way, axis=0), rtol=0.01)


def test_a_resample_depends_on_neither_the_other_taus_nor_the_other_resamples():
    methods = [METHODS[name] for name in ("combined", "weighted", "combined")]
    _, sample, bandwidths, weights, starts = resampled(METHODS["combined"], 6)
    starts[2, 0] = np.nan
    together = fu_wang.refit(sample, RESAMPLED_TAUS, methods, starts, bandwidths, weights)
    assert np.isnan(together).sum() == 3
    for t, tau in enumerate(RESAMPLED_TAUS):
        alone = fu_wang.refit(sample, tau, methods[t], starts[1:, t], bandwidths[t], weights[1:])
        np.testing.assert_array_equal(alone, together[1:, t])

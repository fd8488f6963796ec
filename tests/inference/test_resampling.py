import numpy as np
import pytest

from frequentist.groups import Groups
from frequentist.inference import resampling

CODES = np.random.default_rng(0).permutation(np.repeat(np.arange(12), np.arange(12) % 4 + 1))
CLUSTERS = Groups(CODES, 12)
SAME, SIZES, EYE = CODES[:, None] == CODES, CLUSTERS.sizes[CODES], np.eye(len(CODES))


@pytest.mark.parametrize(
    ("scheme", "covariance"),
    [
        (resampling.bootstrap, SAME - 1 / 12),
        (resampling.two_stage_bootstrap, SAME - 1 / 12 + EYE - SAME / SIZES),
        (resampling.perturbation, SAME),
        (resampling.two_stage_perturbation, SAME + 2 * EYE),
    ],
    ids=lambda each: getattr(each, "__name__", ""),
)
def test_case_weights_have_the_moments_of_their_scheme(scheme, covariance):
    weights = scheme(np.random.default_rng(1), 20_000, CLUSTERS)
    np.testing.assert_allclose(weights.mean(axis=0), 1, atol=0.05)
    np.testing.assert_allclose(np.cov(weights.T), covariance, atol=0.035 * covariance.max(), rtol=0.15)


def test_the_bootstrap_draws_whole_clusters():
    for scheme in (resampling.bootstrap, resampling.two_stage_bootstrap):
        copies = CLUSTERS.totals(scheme(np.random.default_rng(2), 50, CLUSTERS)) / CLUSTERS.sizes
        assert (copies % 1 == 0).all() and (copies.sum(axis=1) == 12).all()


def test_every_resample_has_its_own_random_numbers():
    first, second = (
        resampling.resample(
            lambda rng, size: rng.random(size), np.asarray, 10, resampling.Options(103, 0.95, seed)
        )
        for seed in (0, 1)
    )
    assert len(np.union1d(first, second)) == 206

import numpy as np
from scipy.integrate import quad

from frequentist.censoring.smoothing import make_windows, window_weights


def epanechnikov(t):
    return 0.75 * np.maximum(1 - t**2, 0)


def weights(windows, which, u):
    height, mass = np.empty((2, len(u)))
    window_weights(windows, which, u, height, mass)
    return height, mass


def test_gasser_mueller_weights_are_the_kernels_mass_over_each_cell():
    rng = np.random.default_rng(0)
    z, u = rng.uniform(0, 4, 90).round(1), rng.random(90)
    z -= z.mean()
    windows, values = make_windows(z[:, None]), np.unique(z)
    for row in (z.argmin(), 0, 1):
        which = windows.window[row]
        centre, width = windows.centres[which, 0], windows.widths[which]
        assert abs(centre - z[row]) <= 0.25
        expected = []
        for value in z:
            low = (value + max(values[values < value], default=value)) / 2
            high = (value + min(values[values > value], default=value)) / 2
            ends = np.clip((np.array([low, high]) - centre) / width, -1, 1)
            expected.append(quad(epanechnikov, *ends)[0] / np.sum(z == value))
        height, mass = weights(windows, which, u)
        np.testing.assert_allclose(mass, u * expected, atol=1e-12)
        np.testing.assert_allclose(0.75 * height, u * epanechnikov((z - centre) / width), atol=1e-12)


def test_several_covariates_take_the_product_kernel():
    z = np.random.default_rng(1).normal(size=(200, 2))
    z -= z.mean(axis=0)
    windows = make_windows(z)
    which = windows.window[0]
    expected = epanechnikov((z - windows.centres[which]) / windows.widths[which]).prod(axis=1) / 0.75**2
    np.testing.assert_allclose(weights(windows, which, np.ones(200)), [expected, expected], atol=1e-12)


def test_every_window_holds_twenty_rows_and_its_own():
    windows = make_windows(np.random.default_rng(2).lognormal(size=(100, 1)) * 5)
    for which in range(len(windows.widths)):
        height, mass = weights(windows, which, np.ones(100))
        assert np.count_nonzero(height) >= 20
        assert mass[windows.window == which].min() > 0

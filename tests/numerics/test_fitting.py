import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter

from fringetrack.numerics.least_squares import levenberg_marquardt
from fringetrack.numerics.noise import correlation, fit_covariance
from fringetrack.numerics.series import variance_inflation


def test_a_batch_of_fits_ends_where_scipy_does():
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 40)
    data = rng.uniform(1, 3, (5, 1)) * np.exp(-rng.uniform(0.3, 2, (5, 1)) * x) + rng.normal(0, 0.01, (5, 40))

    def model(p, which):
        shape = np.exp(-p[:, [1]] * x)
        return p[:, [0]] * shape - data[which], np.stack([shape, -p[:, [0]] * x * shape], -1)

    expected = [least_squares(lambda p, row=row: p[0] * np.exp(-p[1] * x) - row, [1, 1]).x for row in data]
    fit = levenberg_marquardt(model, np.ones((5, 2)), tolerance=1e-14)
    assert fit.parameters == pytest.approx(np.array(expected), abs=1e-5)


def test_correlation_swells_a_means_variance_as_theory_says():
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=100_000))
    assert variance_inflation(series) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.15)


def test_white_and_slow_noise_are_told_apart_and_an_outlier_stands_alone():
    rng, time_s = np.random.default_rng(0), np.arange(300.0)
    shapes = np.array([np.eye(300), correlation(time_s, 5)])
    noise = rng.multivariate_normal(np.zeros(300), 0.25 * shapes[0] + 4 * shapes[1])
    noise[100] += 15
    covariance, variances = fit_covariance(noise, np.zeros((300, 0)), np.zeros((300, 300)), shapes, np.ones(2), 30)
    assert variances == pytest.approx([0.25, 4], rel=0.4)
    assert covariance[100, 100] > 20 * covariance[50, 50]

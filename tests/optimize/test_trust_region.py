"""The optimiser on plain functions, with and without noise."""

import numpy as np
import pytest
import scipy.optimize

from torch_saa._optimize.point import Accuracy, Curvature, Point
from torch_saa._optimize.step import Box
from torch_saa._optimize.trust_region import Settings, State, _bfgs_update, minimize


class Plain:
    """A function of NumPy arrays. Each of `count` samples adds its own random linear term."""

    def __init__(self, value, gradient, curvature=None, deviation=0.0, count=8, seed=0):
        self.value, self.gradient, self.curvature = value, gradient, curvature
        self.deviation, self.count, self.seed = deviation, count, seed
        self.evaluations = 0

    def evaluate(self, x, accuracy):
        self.evaluations += 1
        if not np.isfinite(value := self.value(x)):
            return Point(x, np.array([np.nan]), 0 * x, failure="It has no value here.")
        count = (
            (self.count << accuracy.doublings if accuracy.is_fine else 2) if self.deviation else 1
        )
        tilts = np.random.default_rng(self.seed).normal(0, self.deviation, (count, len(x)))
        return Point(
            x,
            value + tilts @ x,
            self.gradient(x) + tilts.mean(axis=0),
            self.curvature and self.curvature(x),
            std_error=self.deviation * np.linalg.norm(x) / count**0.5,
            epoch=count,
            is_accurate=accuracy.is_fine or not self.deviation,
        )

    def gradient_covariance(self, point, hessian):
        return self.deviation**2 / len(point.samples) * np.eye(len(hessian))


def minimum(function, start, low=-50, high=50, most=200, **options):
    start = np.array(start, dtype=float)
    settings = Settings(Box(0 * start + low, 0 * start + high), 1e-4, most, **options)
    state = State.at(function.evaluate(start, Accuracy()), Accuracy())
    *_, last = minimize(function, state, settings)
    return last


def quadratic(matrix, centre, **options):
    def curvature(x):
        ones = np.ones(len(x))
        return Curvature(x, matrix, ones == 0, ones, ones, ones)

    value, gradient = (
        lambda x: (x - centre) @ matrix @ (x - centre) / 2,
        lambda x: matrix @ (x - centre),
    )
    return Plain(value, gradient, curvature, **options)


def test_rosenbrock_by_bfgs_alone():
    last = minimum(Plain(scipy.optimize.rosen, scipy.optimize.rosen_der), [-1.2, 1])
    assert not last.failure
    np.testing.assert_allclose(last.point.x, [1, 1], atol=1e-2)


def test_a_curvature_that_falls_along_a_step_is_not_overstated():
    """The function exp(−x) + x / 20 is like F along a ridge. Its curvature is given exactly."""

    def curvature(x):
        ones = np.ones(1)
        return Curvature(x, np.exp(-x)[None], ones == 0, ones, ones, ones)

    function = Plain(lambda x: np.exp(-x[0]) + x[0] / 20, lambda x: 1 / 20 - np.exp(-x), curvature)
    start = np.array([1.0])
    before = function.evaluate(start, Accuracy())
    after = function.evaluate(start + 0.4, Accuracy())
    corrected = _bfgs_update(after.curvature.matrix, after, before)
    # The plain secant is 23 % too large, and the trapezoidal rule errs by 0.4² / 12.
    np.testing.assert_allclose(corrected, after.curvature.matrix, rtol=0.02)


def test_a_quadratic_within_the_radius_takes_one_step():
    function = quadratic(np.array([[400.0, 30], [30, 20]]), np.array([0.4, -0.7]))
    np.testing.assert_allclose(minimum(function, [0, 0]).point.x, [0.4, -0.7], atol=1e-10)
    assert function.evaluations == 2


def test_a_bound_gives_the_constrained_minimum():
    matrix, centre = np.array([[40.0, 30], [30, 50]]), np.array([3.0, 0.0])
    last = minimum(quadratic(matrix, centre), [0, 0], high=np.array([2, 50]))
    np.testing.assert_allclose(last.point.x, [2, 30 / 50], atol=1e-8)


def test_a_variance_is_found_from_far_away_in_few_steps():
    """The function is that of 100 Gaussian values with a mean square of 3, by log variance."""

    def curvature(x):
        return Curvature(x, np.array([[50.0]]), x == x, 0 * x + 50, 150 / np.exp(x), 0 * x + 1)

    function = Plain(
        lambda x: 50 * (x + 3 / np.exp(x)).sum(), lambda x: 50 - 150 / np.exp(x), curvature
    )
    np.testing.assert_allclose(np.exp(minimum(function, [-9]).point.x), 3, rtol=1e-3)
    assert function.evaluations <= 6


def test_a_region_without_values_is_stepped_around():
    def value(x):
        return 100 * (x[0] - np.log(x[0])) if x[0] > 0 else np.nan

    last = minimum(Plain(value, lambda x: 100 * (1 - 1 / x)), [0.02], low=-5)
    np.testing.assert_allclose(last.point.x, 1, atol=1e-3)


def test_a_wrong_gradient_and_a_spent_budget_are_reported():
    assert "No step lowers" in minimum(Plain(lambda x: x @ x, lambda x: -2 * x), [1.0]).failure
    function = Plain(scipy.optimize.rosen, scipy.optimize.rosen_der)
    assert "limit of 5" in minimum(function, [-1.2, 1], most=5).failure
    assert function.evaluations == 5


@pytest.mark.parametrize(("deviation", "count"), [(3, 8), (10, 16), (100, 64)])
def test_with_noise_the_samples_double_until_their_error_is_small(deviation, count):
    """The standard error is 1/10, and the Monte Carlo error is deviation / (100 √count)."""
    losses = []
    for seed in range(40):
        function = quadratic(100 * np.eye(2), np.array([2.0, -1]), deviation=deviation, seed=seed)
        last = minimum(function, [0, 0], max_doublings=3)
        assert not last.failure
        assert len(last.point.samples) == count
        losses.append(function.value(last.point.x))
    # The minimiser of the samples loses this much on average, and stopping short may add 1 / 4N.
    expected, error = deviation**2 / (100 * count), 3 * np.std(losses) / 40**0.5
    assert expected - error < np.mean(losses) < expected + 1 / (4 * count) + error

"""The textbook formulas on dense matrices. Nothing here calls the package."""

import math

import numpy as np
import torch


def normal(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


def identity(size):
    return torch.from_numpy(np.eye(size))


def matern(points, nu, lengthscale):
    squared = ((points[:, None] - points) / lengthscale).square().sum(-1)
    x = math.sqrt(2 * nu) * (squared + 1e-300).sqrt()
    return {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[nu] * torch.exp(-x)


def on_sphere(places, radius):
    north, east = places.deg2rad().T
    return radius * torch.stack(
        [north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], 1
    )


def objective(psi, residual):
    return (torch.logdet(psi) + residual @ torch.linalg.solve(psi, residual)) / 2


def least_squares(psi, design, data):
    """The generalised least-squares β, and its covariance."""
    weighted = torch.linalg.solve(psi, design)
    covariance = torch.linalg.inv(design.T @ weighted)
    return covariance @ weighted.T @ data, covariance


def posterior(A, Q, psi, mean, data):
    gain = torch.linalg.solve(psi, A @ Q).T
    return mean + gain @ (data - A @ mean), Q - gain @ A @ Q


def gradient(value, parameters):
    """With respect to every trainable parameter, as one vector."""
    trainable = [x for x in parameters if x.requires_grad]
    return torch.cat([x.flatten() for x in torch.autograd.grad(value, trainable)])


def assert_close(actual, expected, tolerance=1e-10):
    """Equal to within `tolerance` times the largest entry."""
    actual, expected = (
        x.detach().cpu().numpy() if torch.is_tensor(x) else np.asarray(x)
        for x in (actual, expected)
    )
    assert actual.shape == expected.shape
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def assert_moments(draws, mean, covariance):
    """The sample mean and covariance of `draws` (k, n) are within five standard errors."""
    count, variance = len(draws), covariance.diagonal()
    assert ((draws.mean(0) - mean).abs() < 5 * (variance / count).sqrt()).all()
    found = (draws - mean).T @ (draws - mean) / count
    errors = ((torch.outer(variance, variance) + covariance**2) / count).sqrt()
    assert ((found - covariance).abs() < 5 * errors).all()

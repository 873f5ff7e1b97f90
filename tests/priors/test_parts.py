"""Priors built from parts, and a learned smoothness."""

import cases
import dense
import numpy as np
import pytest
import scipy.special
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa


def test_blocks_are_reported_and_picked_by_name():
    case = cases.field_and_stations()
    keys = {
        "noise",
        "stations_variance",
        "stations_mean",
        "field_variance",
        "field_lengthscale",
        "field_mean",
    }
    assert saa.fit(case.model).std_errors.keys() == keys
    (mean, covariance), grid = case.posterior(), case.model.prior.field.domain
    for num_samples in (1000, 10):
        posterior = case.model.posterior(mean_uncertainty=False, num_samples=num_samples)
        for name, rows in (("stations", slice(0, 5)), ("field", slice(5, None))):
            assert_close(posterior.block(name).mean, mean[rows], 1e-8)
            assert_close(posterior.block(name).variance, covariance.diagonal()[rows], 1e-8)
    assert_close(posterior.block("field").at(grid.points[:3]).mean, mean[5:8], 1e-8)


def test_every_block_is_in_the_low_rank_factor():
    model = cases.field_and_stations().model
    assert (
        objective_of(model, method="slq", preconditioner=saa.SplineBasis((6, 9)))
        .estimate()
        .iterations
        <= 2
    )


def test_blocks_and_independent_frames_in_a_series():
    space = saa.BlockPrior(
        field=saa.MaternPrior(cases.SPACE, variance=1, mean=0),
        offsets=saa.IndependentPrior(2, variance=3),
    )
    frame, prior = dense.uniform(0, 9, 22), saa.KroneckerPrior(saa.IndependentPrior(3), space)
    model = saa.InverseModel(saa.per_frame(frame, 3), dense.normal(0, 27), prior, noise=0.1)
    Q = torch.block_diag(*[cases.matern_of(space.field), 3 * dense.identity(2)] * 3)
    case = cases.Case(model, torch.block_diag(*[frame] * 3), lambda: Q, lambda: model.noise)
    case.mean = lambda: 0 * Q[0]
    assert_close(
        cases.orthogonal_slq(model, preconditioner=saa.SplineBasis(3)).estimate().objective,
        case.objective(),
    )
    assert_close(
        model.posterior().block("offsets").mean,
        case.posterior()[0].view(3, 22)[:, 20:].flatten(),
        1e-8,
    )


@pytest.mark.parametrize("nu", [0.2, 1.0, 1.5, 8.0])
@pytest.mark.parametrize("count", [20, 200], ids=["direct", "table"])
def test_kernel_and_its_slope_in_nu_against_scipy(nu, count):
    points = dense.uniform(0, count, 2)
    prior = saa.MaternPrior(points, nu, variance=1, lengthscale=0.3, learn_nu=True)
    distances, kernel = (
        (points[:, None] - points).norm(dim=-1).numpy(),
        prior.covar_module.base_kernel,
    )

    def expected(nu):
        x = np.sqrt(2 * nu) * distances / 0.3 + np.eye(count)
        return np.where(
            distances, 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x), 1
        )

    found = prior.covariance().to_dense()
    assert_close(found, expected(nu), 1e-9)
    slope = dense.gradient(found.sum(), [kernel.raw_nu]) / dense.gradient(
        kernel.nu, [kernel.raw_nu]
    )
    assert_close(slope[0], (expected(nu + 1e-4) - expected(nu - 1e-4)).sum() / 2e-4, 1e-5)


@pytest.mark.parametrize("nu", [0.5, 1, 2])
def test_learned_smoothness_is_within_its_error(nu):
    grid = saa.Grid(400)
    data = saa.MaternPrior(grid, nu, variance=1, lengthscale=0.05).sample(seed=0)[
        0
    ] + 0.01 * dense.normal(1, 400)
    result = saa.fit(saa.InverseModel(np.eye(400), data, saa.MaternPrior(grid, learn_nu=True)))
    assert abs(result.hyperparameters["nu"] - nu) < 3 * result.std_errors["nu"] < nu

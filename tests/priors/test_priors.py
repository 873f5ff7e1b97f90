import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.special
import torch
from dense import assert_close, assert_moments

import torch_saa as saa
from torch_saa._operators import circulant
from torch_saa._operators.circulant import GridCovariance
from torch_saa._operators.sampling import lanczos_sampler

GRIDS = [
    saa.Grid(7),
    saa.Grid((5, 8), cases.BOUNDS),
    saa.Grid((1, 6), cases.BOUNDS),
    saa.Grid((4, 3, 5), ((1, 0), (0, 2), (5, 6))),
    saa.Grid((5, 8), cases.BOUNDS, mask=dense.uniform(0, 5, 8) > 0.3, order="F"),
]


def entries(prior):
    operator = prior.covariance()
    return operator @ dense.identity(operator.shape[0])


@pytest.mark.parametrize("grid", GRIDS, ids=lambda grid: str(grid.shape))
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("lengthscale", [0.2, 30])
def test_grid_covariance_is_the_isotropic_matern(grid, nu, lengthscale):
    prior = saa.MaternPrior(grid, nu, variance=2, lengthscale=lengthscale)
    assert isinstance(prior.covariance(), GridCovariance)
    assert_close(entries(prior), 2 * dense.matern(grid.points, nu, lengthscale), 1e-13)


@torch.no_grad()
@pytest.mark.parametrize("grid", [*GRIDS, saa.Grid((6, 5))], ids=lambda grid: str(grid.shape))
@pytest.mark.parametrize("rough", [False, True])
def test_draws_from_random_waves_have_the_covariance(grid, rough, monkeypatch):
    monkeypatch.setattr(circulant, "_HUGE", 0)
    covariance = saa.MaternPrior(grid, 0.5, variance=2, lengthscale=0.3).covariance()
    draws = covariance.sampler(rough=rough)(np.random.default_rng(0), 20_000)
    assert_moments(draws.T, 0 * draws[:, 0], 2 * dense.matern(grid.points, 0.5, 0.3))


@pytest.mark.parametrize("nu", [0.3, 1, 3.7, 20])
@pytest.mark.parametrize("domain", [GRIDS[1], GRIDS[1].points], ids=["grid", "points"])
def test_any_smoothness_against_scipy(nu, domain):
    distances = torch.cdist(*[GRIDS[1].points] * 2, compute_mode="donot_use_mm_for_euclid_dist")

    def expected(lengthscale):
        x = np.sqrt(2 * nu) * distances.numpy() / lengthscale + np.eye(len(distances))
        values = 2 ** (1 - nu) / scipy.special.gamma(nu) * x**nu * scipy.special.kv(nu, x)
        return np.where(distances == 0, 1, values)

    prior = saa.MaternPrior(domain, nu, variance=1, lengthscale=0.8)
    assert_close(entries(prior), expected(0.8), 1e-12)
    raw = [prior.covar_module.base_kernel.raw_lengthscale]
    slope = dense.gradient(entries(prior).sum(), raw) / dense.gradient(prior.lengthscale, raw)
    assert_close(slope[0], (expected(0.8 + 1e-5) - expected(0.8 - 1e-5)).sum() / 2e-5, 1e-7)


class Rotated(gpytorch.kernels.Kernel):
    is_stationary = True

    def forward(self, x1, x2, **params):
        lags = (x1[:, None] - x2) @ x1.new_tensor([[1.0, 0.3], [-1.0, 0.3]])
        return torch.exp(-lags.norm(dim=-1))


class Warped(gpytorch.kernels.RBFKernel):
    """Inherits GPyTorch's claim to be stationary, and is not."""

    def forward(self, x1, x2, **params):
        return super().forward(x1**2, x2**2, **params)


@pytest.mark.parametrize(
    ("kernel", "by_fft"),
    [
        (Rotated(), True),
        (gpytorch.kernels.RBFKernel() + gpytorch.kernels.MaternKernel(2.5), True),
        (gpytorch.kernels.LinearKernel(), False),
        (Warped(), False),
    ],
)
def test_gpytorch_kernels_take_the_fft_path_only_where_it_is_right(kernel, by_fft):
    prior = saa.GaussianPrior(GRIDS[1], kernel)
    assert isinstance(prior.covariance(), GridCovariance) == by_fft
    assert_close(entries(prior), kernel(GRIDS[1].points).to_dense())


@pytest.mark.parametrize("lengthscale", [0.1, 10])
def test_prior_samples_at_short_and_long_range(lengthscale):
    prior = saa.MaternPrior(GRIDS[4], 1.5, variance=2, lengthscale=lengthscale, mean=3.0)
    assert (prior.covariance().sampler() is None) == (lengthscale == 10)
    assert_white(prior.sample(3000, seed=0) - 3, cases.matern_of(prior))


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_sampler_for_large_grids_at_long_range(nu):
    grid = saa.Grid((9, 11))
    prior = saa.MaternPrior(grid, nu, lengthscale=2)
    with torch.no_grad():
        draws = lanczos_sampler(prior.covariance(), grid.points)(np.random.default_rng(0), 1500)
    assert_white(draws.T, cases.matern_of(prior))


def assert_white(draws, matrix):
    """Whitening first tests the small scales too, which the large ones would hide."""
    root = torch.linalg.cholesky(matrix.detach())
    assert_moments(torch.linalg.solve(root, draws.T).T, 0, dense.identity(len(root)))


def test_kronecker_samples_and_single_variance():
    case = cases.same_rays()
    prior = case.model.prior
    prior.variance = 3
    assert (prior.space.variance.item(), prior.time.variance.item()) == pytest.approx((3, 1))
    assert_white(prior.sample(3000, seed=0) - case.mean().detach(), case.covariance())


@pytest.mark.parametrize("value", [3e-11, 1, 4e9])
def test_one_step_is_the_same_relative_change_at_every_scale(value):
    prior = saa.MaternPrior(GRIDS[0], variance=value)
    assert prior.variance.item() == pytest.approx(value, rel=1e-14)
    prior.covar_module.raw_outputscale.data += 1
    assert prior.variance.item() / value == pytest.approx(np.log1p(np.e) / np.log(2))


def test_fixed_vector_mean():
    mean = dense.normal(0, 54)
    case = cases.static(mean=mean.numpy())
    assert_close(case.model().mean, case.A @ mean)


def test_rough_samples_of_many_points_are_right_between_neighbours():
    sites = torch.linspace(0, 1, 3200, dtype=torch.float64)[:, None]
    prior = saa.MaternPrior(sites, 0.5, variance=2, lengthscale=0.1)
    with torch.no_grad():
        steps = prior.sampler(rough=True)(np.random.default_rng(0), 20).diff(dim=0)
    expected = 4 * (1 - np.exp(-1 / 3199 / 0.1))
    assert abs(steps.square().mean() / expected - 1) < 4 * (2 / steps.numel()) ** 0.5

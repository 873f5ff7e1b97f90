import cases
import dense
import gpytorch
import numpy as np
import pytest
import torch
from dense import assert_close, assert_moments

import torch_saa as saa

GLOBE = saa.SphereGrid((12, 20))
SPECIAL = [
    ((10, 170), (-20, -160)),
    ((60, 9), (70, -171)),
    ((90, 0), (-30, 45)),
    ((0, -30), (0, 100)),
    ((-80, 180), (40, 180)),
    ((5, 5), (5, 5)),
    ((-89, 400), (-88, 200)),
]


def ends():
    drawn = (dense.uniform(0, 2, 200, 2).numpy() - 0.5) * [180, 720]
    return np.concatenate([drawn, np.swapaxes(SPECIAL, 0, 1)], axis=1)


def test_rows_sum_to_the_arc_length():
    first, last = (dense.on_sphere(torch.from_numpy(x), 1) for x in ends())
    arcs = 2 * 6371 * torch.asin((first - last).norm(dim=1) / 2)
    assert_close(saa.great_circles(GLOBE, *ends()).to_dense().sum(1), arcs, 1e-11)


@pytest.mark.parametrize(
    "grid", [GLOBE, saa.SphereGrid((5, 6), ((60, -15), (140, -130)))], ids=["globe", "region"]
)
def test_lengths_in_cells_against_fine_sampling(grid):
    starts, stops = ends()[:, :30]
    first, last = (dense.on_sphere(torch.from_numpy(x), 1).numpy() for x in (starts, stops))
    angles, t = (
        np.arccos((first * last).sum(1))[:, None, None],
        (np.arange(20_000)[:, None] + 0.5) / 20_000,
    )
    x, y, z = np.moveaxis(
        np.sin((1 - t) * angles) * first[:, None] + np.sin(t * angles) * last[:, None], -1, 0
    )
    (south, north), (west, east) = np.sort(grid.bounds)
    places = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    counts = [
        np.histogram2d(a, (b - west) % 360, grid.shape, ((south, north), (0, east - west)))[0]
        for a, b in zip(*places, strict=True)
    ]
    expected = 6371 * angles * np.array(counts)[:, :: int(np.sign(grid.spacing[0]))] / 20_000
    assert_close(saa.great_circles(grid, starts, stops).to_dense(), expected.reshape(30, -1), 2e-3)


def test_ray_along_the_equator_is_shared():
    image = GLOBE.image(saa.great_circles(GLOBE, (0, -30), (0, 100)).to_dense()[0])
    assert_close(image[5], image[6])


@pytest.mark.parametrize("longitudes", [(0, 360), (180, -180), (-20, 250), (170, -170), (10, 41)])
@pytest.mark.parametrize("lengthscale", [900, 20_000])
def test_covariance_and_draws_in_any_convention(longitudes, lengthscale):
    grid = saa.SphereGrid((4, 7), ((-70, 90), longitudes), mask=dense.uniform(0, 4, 7) > 0.2)
    prior = saa.MaternPrior(grid, 0.5, variance=2, lengthscale=lengthscale, mean=0)
    expected = cases.matern_of(prior).detach()
    assert_close(prior.covariance() @ dense.identity(len(grid)), expected, 1e-12)
    white = torch.linalg.solve(torch.linalg.cholesky(expected), prior.sample(2000, seed=0).T)
    assert_moments(white.T, 0, dense.identity(len(grid)))


def test_kernel_that_is_not_isotropic_takes_no_shortcut():
    prior = saa.GaussianPrior(saa.SphereGrid((4, 6), radius=1), gpytorch.kernels.PeriodicKernel())
    assert_close(
        prior.covariance().to_dense(),
        prior.covar_module(dense.on_sphere(prior.domain.points, 1)).to_dense(),
    )


def test_survey_across_the_date_line_stays_in_one_piece():
    points = saa.SphereGrid((3, 4), ((0, 3), (178, 182))).points.numpy()
    grid = saa.SphereGrid.from_points((points + 180) % 360 - 180)
    assert grid.shape == (3, 4)
    assert_close(grid.points, points)


def test_interpolation_closes_around_the_globe():
    weights = GLOBE.image(saa.interpolation(GLOBE, [[7.5, 180], [7.5, 540]]).to_dense())
    assert_close(weights[:, 6, [0, -1]], np.full((2, 2), 0.5))

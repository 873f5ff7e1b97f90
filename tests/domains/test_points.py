"""Vecchia's prior, interpolation, and the posterior at new places."""

import pickle

import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.interpolate
import scipy.sparse
import torch
from cases import objective_of
from dense import assert_close, assert_moments

import torch_saa as saa

PLACES = dense.uniform(0, 400, 2)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_vecchia_nears_the_exact_kernel_with_more_neighbours(nu):
    A = cases.rays(saa.Grid((20, 20)), 150)
    points = saa.Grid((20, 20)).points + 0.04 * (PLACES - 0.5)

    def objective(neighbors):
        prior = saa.MaternPrior(
            saa.Points(points, neighbors=neighbors), nu, variance=1, lengthscale=0.2
        )
        return (
            objective_of(saa.InverseModel(A, cases.observe(A, points), prior, noise=3e-3))
            .estimate()
            .objective
        )

    few, many = (abs(objective(x) - objective(None)) for x in (5, 60))
    assert many < min(0.1, few / 10)


def test_gradient_of_an_approximate_prior_is_that_of_its_own_value():
    prior = saa.MaternPrior(
        saa.Points(PLACES[:60], neighbors=4), 1.3, ard=True, variance=1, learn_nu=True
    )
    x = dense.normal(1, 60)

    def value():
        return x @ (prior.covariance() @ x)

    differences = []
    for raw in prior.covar_module.parameters():
        for entry in raw.data.view(-1):
            ends = [(entry.add_(step), value().item())[1] for step in (1e-5, -2e-5)]
            differences.append((ends[0] - ends[1]) / 2e-5)
            entry.add_(1e-5)
    assert_close(dense.gradient(value(), prior.covar_module.parameters()), differences, 1e-6)


def test_result_says_when_the_prior_is_approximate():
    for neighbors, said in ((10, True), ("auto", False)):
        prior = saa.MaternPrior(saa.Points(PLACES[:80], neighbors=neighbors))
        notes = saa.fit(
            saa.InverseModel(np.eye(80), cases.observe(dense.identity(80), PLACES[:80]), prior)
        ).notes
        assert any("approximate" in note for note in notes) == said
    assert "approximate" in next(saa.MaternPrior(dense.uniform(0, 6001, 2)).notes())


def test_interpolation_is_multilinear():
    grid = saa.Grid((4, 5, 3), ((0, 1), (2, 0), (5, 8)), order="F")
    values, axes = dense.normal(0, 60), [np.unique(x) for x in grid.points.T]
    places = np.column_stack(
        [x[0] + np.ptp(x) * u for x, u in zip(axes, dense.uniform(1, 3, 30).numpy(), strict=True)]
    )
    expected = scipy.interpolate.interpn(axes, grid.image(values).numpy()[:, ::-1], places)
    assert_close(saa.interpolation(grid, places) @ values, expected)


def test_interpolation_skips_masked_cells_and_is_flat_at_the_edge():
    grid = saa.Grid(4, mask=[1, 1, 0, 1])
    assert_close(saa.interpolation(grid, [0.0, 0.45, 1.0]).to_dense(), np.eye(3))


def kriging(neighbors, mean="constant", scale=None):
    """A model on 30 points, and the dense posterior at 8 others, of which one repeats."""
    points = torch.cat([PLACES[:37], PLACES[:1]])
    domain = saa.Points(points[:30], neighbors=neighbors)
    prior = saa.MaternPrior(domain, variance=0.7, lengthscale=0.3, mean=mean, scale=scale)
    A = dense.uniform(1, 20, 30) ** 8
    model = saa.InverseModel(A, cases.observe(A, points[:30]), prior, noise=0.02)
    Q, B = 0.7 * dense.matern(points, 1.5, 0.3), torch.cat([A, A.new_zeros(20, 8)], dim=1)
    if scale is not None:
        every = 1 + points[:, 0]
        Q = every[:, None] * Q * every
    Q, level = (
        (Q + 1e5, 0 * Q[0]) if isinstance(mean, str) else (Q, prior.mean_module(points).detach())
    )
    mean, covariance = dense.posterior(
        B, Q, B @ Q @ B.T + 0.02 * dense.identity(20), level, model.train_targets
    )
    return model, points[30:], mean[30:], covariance[30:, 30:]


def slope():
    mean = gpytorch.means.LinearMean(2).requires_grad_(False)
    mean.initialize(weights=torch.tensor([[1.0], [-2.0]]), bias=torch.tensor([0.5]))
    return mean


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize("neighbors", [None, 30])
@pytest.mark.parametrize(
    "options",
    [{}, {"mean": slope()}, {"scale": 1 + PLACES[:30, 0]}],
    ids=["constant", "slope", "scale"],
)
def test_posterior_between_points_is_kriging(options, neighbors, method):
    model, places, mean, covariance = kriging(neighbors, **options)
    there = model.posterior(method=method, mean_uncertainty="mean" not in options).at(places)
    assert_close(there.mean, mean, 1e-5)
    assert_close(there.variance, covariance.diagonal(), 1e-5)
    assert_close(there.covariance.to_dense(), covariance, 1e-5)
    assert_close(there.predict(np.ones(8)).variance[0], covariance.sum(), 1e-5)
    assert_moments(pickle.loads(pickle.dumps(there)).sample(500, seed=0), mean, covariance)


@pytest.mark.parametrize("sphere", [False, True])
def test_new_kinds_as_the_space_of_a_series(sphere):
    points = saa.SphereGrid((3, 4), radius=1).points if sphere else PLACES[:12]
    domain = saa.SphereGrid((3, 4), radius=1) if sphere else saa.Points(points, neighbors=12)
    time, space = (
        saa.MaternPrior([0, 0.3, 1.0], lengthscale=1),
        saa.MaternPrior(domain, variance=1, lengthscale=0.5, mean=0),
    )
    frame = dense.uniform(0, 6, 12)
    model = saa.InverseModel(
        saa.per_frame(frame, 3), dense.normal(0, 18), saa.KroneckerPrior(time, space), noise=0.1
    )
    case = cases.Case(
        model,
        torch.block_diag(*[frame] * 3),
        lambda: torch.kron(cases.matern_of(time), cases.matern_of(space)),
        lambda: model.noise,
    )
    found = cases.orthogonal_slq(model).estimate().objective
    assert_close(case.gradient(found), case.gradient(case.objective()), 1e-8)
    (mean, covariance), there = case.posterior(), model.posterior().at(points[:2])
    assert_close(there.mean, mean.view(3, 12)[:, :2].flatten(), 1e-8)
    assert_close(there.variance, covariance.diagonal().view(3, 12)[:, :2].flatten(), 1e-8)


@pytest.mark.parametrize(
    ("between", "length", "noise"),
    [(False, 0.4, 0.3), (True, 0.4, 0.3), (False, 400, 0.3), (False, 0.4, 1e-7)],
)
def test_variances_from_point_data_need_few_draws_and_state_their_error(between, length, noise):
    grid = saa.Grid((36, 36))
    prior = saa.MaternPrior(grid, 0.5, variance=length / 0.4, lengthscale=length, mean=0)
    data = dense.normal(0, len(grid)).masked_fill((grid.points - 0.5).norm(dim=1) < 0.2, torch.nan)
    model = saa.InverseModel(
        scipy.sparse.eye_array(len(grid)), data, prior, noise=noise, drop_missing=True
    )

    def posterior(**options):
        found = model.posterior(**options)
        cells = scipy.sparse.eye_array(len(grid))
        return found.at(dense.uniform(1, 1100, 2)) if between else found.predict(cells)

    exact, workspace = posterior(method="exact").variance, model.system().workspace
    before, sampled = (
        workspace.products,
        posterior(method="slq", preconditioner=saa.SparseWhitener()),
    )
    scores = (sampled.variance - exact) / sampled.variance_error
    assert scores.square().mean().sqrt() < 1.4
    assert (sampled.variance_error <= sampled.variance * np.sqrt(2 / 1000)).all()
    assert workspace.products - before < 3000

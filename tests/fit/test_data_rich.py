"""Small versions of the data-rich problems: what a fit spends, and where it ends."""

from dataclasses import replace

import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa
from torch_saa._fit.objective import Objective
from torch_saa._optimize.point import Accuracy


def model_of(problem, operator=None, data=None):
    A, data = (
        problem.operator if operator is None else operator,
        problem.data if data is None else data,
    )
    return saa.InverseModel(A, data, saa.MaternPrior(problem.grid, 0.5), drop_missing=True)


def ct(size=64):
    return model_of(saa.problems.ct(size, 30))


def blur():
    return model_of(saa.problems.deblurring(64))


def shuffled_blur():
    problem, order = saa.problems.deblurring(64), np.random.default_rng(0).permutation(64**2)
    A, back = problem.operator, np.argsort(order)
    operator = saa.FunctionOperator(
        lambda x: (A @ x)[order], lambda y: A @ y[back], A.shape, batched=True
    )
    return model_of(problem, operator, problem.data[order])


def periodic_blur():
    problem, waves = saa.problems.deblurring(64), torch.fft.fftfreq(64, dtype=torch.float64)
    response = torch.exp(-80 * (waves[:, None] ** 2 + waves**2))

    def convolve(x):
        return torch.fft.ifft2(response * torch.fft.fft2(x.view(64, 64))).real.flatten()

    operator = saa.FunctionOperator(convolve, convolve, problem.operator.shape)
    return model_of(problem, operator, convolve(problem.truth) + 0.01 * dense.normal(0, 64**2))


def clouds():
    grid = saa.Grid((80, 100), ((0, 80), (0, 100)))
    field, cover = saa.MaternPrior(grid, 0.5, variance=9, lengthscale=8, mean=0).sample(2, seed=1)
    data = (field + 0.3 * dense.normal(0, 8000)).masked_fill(cover > 1.5, torch.nan)
    prior = saa.MaternPrior(grid, 0.5)
    return saa.InverseModel(scipy.sparse.eye_array(8000), data, prior, drop_missing=True)


@pytest.mark.parametrize(
    ("build", "products"),
    [(ct, 3000), (blur, 1500), (shuffled_blur, 1500), (periodic_blur, 1500), (clouds, 700)],
)
def test_fit_is_cheap_and_its_scatter_small(build, products):
    result = saa.fit(objective_of(build(), method="slq"))
    assert result.converged
    # Whether the last step needs one more evaluation depends on the probes, and on rounding.
    others = (saa.fit(objective_of(build(), method="slq", seed=x)).products for x in (1, 2))
    assert result.products <= products or max(others) <= products
    for name, error in result.std_errors.items():
        assert result.monte_carlo_errors[name] <= error / 3


def test_cheap_fit_ends_where_the_exact_one_does():
    model = ct(32)
    found = saa.fit(objective_of(model, method="slq", preconditioner=saa.SplineBasis(16)))
    there = objective_of(model, method="exact").estimate().objective
    exact = saa.fit(model)
    assert abs(found.objective - there) < 3.5 * found.objective_std_error
    for name, error in exact.std_errors.items():
        assert abs(found.hyperparameters[name] - exact.hyperparameters[name]) < error


def test_products_count_every_vector_through_the_prior(monkeypatch):
    model, seen = blur(), []
    kind = type(model.prior.covariance())
    convolve = kind._convolve
    monkeypatch.setattr(
        kind, "_convolve", lambda self, x, *y: seen.append(len(x)) or convolve(self, x, *y)
    )
    assert saa.fit(model).products == sum(seen)


def test_explicit_probes_and_tolerance_hold_in_every_evaluation():
    mll = objective_of(
        cases.static(60).model, method="slq", preconditioner=None, num_probes=5, tolerance=1e-7
    )
    result = saa.fit(mll)
    for step in result.history:
        mll.model.noise, mll.model.prior.variance, mll.model.prior.lengthscale, level = (
            step.hyperparameters.values()
        )
        mll.model.prior.mean_module.assign(torch.tensor([level], dtype=torch.float64))
        assert abs(mll.estimate().objective - step.objective) < 1e-5


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_curvature_at_the_optimum_is_the_average_information(method):
    case = cases.static(60, mean="zero")
    saa.fit(case.model)
    objective = Objective([objective_of(case.model, method=method)])
    x = torch.from_numpy(objective.coordinates.get())

    def psi(logs):
        variance, lengthscale, noise = logs.exp()
        Q = variance * dense.matern(case.model.prior.domain.points, 1.5, lengthscale)
        return case.A @ Q @ case.A.T + noise * dense.identity(60)

    z = torch.linalg.solve(psi(x), case.data)
    tangents = torch.autograd.functional.jacobian(lambda logs: psi(logs) @ z, x)
    expected = tangents.T @ torch.linalg.solve(psi(x), tangents) / 2
    point = objective.evaluate(x.numpy(), Accuracy(is_fine=True))
    ratios = np.linalg.eigvals(np.linalg.solve(expected, point.curvature.matrix))
    assert_close(ratios.real, np.ones(3), 1e-2 if method == "exact" else 0.15)


def test_crowded_rays_get_exact_cells():
    grid = saa.Grid((60, 60))
    ends = torch.cat([dense.uniform(0, 2, 600, 2), 0.15 * dense.uniform(1, 2, 2400, 2)], dim=1)
    A = saa.straight_rays(grid, *ends)

    def build():
        prior = saa.MaternPrior(grid, 0.5, variance=1, lengthscale=0.3)
        return saa.InverseModel(A, cases.observe(A, grid.points), prior, noise=1e-5)

    mll, other = objective_of(build(), method="slq"), objective_of(build(), method="slq")
    with torch.no_grad():
        found = mll.estimate()
        even = objective_of(
            mll.model, method="slq", preconditioner=saa.SplineBasis(mll.basis.nodes)
        )
        assert found.iterations < even.estimate().iterations / 1.5
    other.model.load_state_dict(mll.model.state_dict())
    assert other.basis.cells > 0 and other.basis == mll.basis


def test_loose_solves_leave_the_stated_error_of_variances_true(monkeypatch):
    model = model_of(saa.problems.ct(24, 24))
    model.noise, model.prior.variance = 1e-4, 0.08
    exact, workspace = model.posterior(method="exact").variance, model.system().workspace

    def sampled(count):
        before = workspace.products
        found = model.posterior(method="slq", preconditioner=saa.SplineBasis(10), num_samples=count)
        return (found.variance - exact) / found.variance_error, (
            workspace.products - before
        ) / count

    scores, loose = sampled(400)
    monkeypatch.setattr("torch_saa._posterior.loose_solves._LOOSEST", 1e-8)
    _, tight = sampled(40)
    assert abs(scores.mean()) < 0.35 and 0.85 < scores.std() < 1.15
    assert loose < 0.7 * tight


def test_intervals_are_skewed_for_scales_and_even_for_the_mean():
    result = saa.fit(cases.static(60).model)
    reach = 1.959964 * result.std_errors["mean"] * np.array([-1, 1])
    assert_close(result.interval("mean"), result.hyperparameters["mean"] + reach, 1e-6)
    # Sample variances of 1, each with the standard error that its curvature gives.
    found = np.random.default_rng(0).chisquare(50, 10**4) / 50
    many = replace(result, hyperparameters={"noise": found}, std_errors={"noise": found / 5})
    low, high = map(np.array, many.interval("noise"))
    assert 0.94 < ((low < 1) & (high > 1)).mean() < 0.97
    ends = replace(result, hyperparameters={"noise": [2, 2]}, std_errors={"noise": [0, 1.5]})
    assert [x[0] for x in ends.interval("noise")] == [2, 2]
    assert ends.interval("noise")[1][1] == np.inf


def test_posterior_shows_progress_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    cases.static().model.posterior().sample(200)
    assert "of 200 draws" in capsys.readouterr().err


def test_a_stray_point_does_not_take_the_nodes_of_the_basis():
    points = dense.uniform(0, 400, 2)
    points[-1] += 1000
    A = torch.exp(-torch.cdist(dense.uniform(1, 500, 2), points) / 0.3)
    prior = saa.MaternPrior(points, 1.5, variance=1, lengthscale=0.3, mean="zero")
    data = A @ prior.sample(seed=0)[0] + 0.1 * dense.normal(2, 500)
    model = saa.InverseModel(A, data, prior, noise=0.01, hyperprior_rate=0)
    found = objective_of(model, method="slq").estimate()
    even = objective_of(model, method="slq", preconditioner=saa.SplineBasis(12)).estimate()
    assert found.iterations < even.iterations / 2
    psi = A @ dense.matern(points, 1.5, 0.3) @ A.T + 0.01 * dense.identity(500)
    expected = (psi.logdet() + data @ torch.linalg.solve(psi, data)) / 2
    assert abs(found.objective - expected) < 4 * found.std_error
    twin = saa.InverseModel(A, data, prior)
    twin.load_state_dict(model.state_dict())
    assert objective_of(twin).basis == objective_of(model).basis

"""Each error that the numerics state, against theory or dense algebra."""

from dataclasses import replace

import cases
import dense
import numpy as np
import pytest
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa
from torch_saa._fit.objective import Objective
from torch_saa._fit.uncertainty import Errors
from torch_saa._model.evaluation import Evaluation
from torch_saa._model.hyperpriors import hyperparameters_of
from torch_saa._optimize.point import Accuracy
from torch_saa._posterior import loose_solves


def evaluation(model, **options):
    return Evaluation(
        objective_of(model, method="slq", **options).options.solver(model.system()), float
    )


def first_point(model, **options):
    objective = Objective([objective_of(model, **options)])
    return objective, objective.evaluate(objective.region.own, Accuracy())


def whitened(case):
    """The eigenvalues and eigenvectors of Ψ over the noise."""
    return torch.linalg.eigh((case.psi() / case.noise()).detach())


@pytest.mark.parametrize("tolerance", [0.02, 0.5])
def test_truncation_bias_is_stated_and_is_what_was_asked(tolerance):
    case = cases.static(200, (14, 18), nu=0.5, noise=2e-3, mean="zero")
    probes, (values, vectors) = dense.normal(0, 200, 6).sign(), whitened(case)
    found = evaluation(case.model, preconditioner=None, probes=probes, tolerance=tolerance)
    exact = (values.log() @ (vectors.T @ probes) ** 2).mean() + 200 * case.noise().log()
    actual = (found.logdets.mean() - exact).item() / 2
    assert 0.55 * tolerance < found.bias < 1.01 * tolerance
    assert 0.35 * found.bias < actual < 1.1 * found.bias
    scatter = found.per_probe.std().item() / 6**0.5
    assert_close(found.std_error, np.hypot(scatter, found.bias))
    assert (
        abs(found.misfit - case.data @ torch.linalg.solve(case.psi(), case.data)) < 1e-4 * tolerance
    )


@pytest.mark.parametrize("nodes", [3, 5])
def test_control_variate_has_the_slope_of_the_regression(nodes):
    case, probes = cases.static(40, mean="zero"), dense.normal(0, 40, 8)
    model, basis = case.model, saa.SplineBasis(nodes)
    with torch.no_grad():
        G = basis.factor(model.system()).times(dense.identity(40))
        values, vectors = torch.linalg.eigh(G @ case.psi() @ G.T)
    zetas, controls = G.T @ (vectors * values.rsqrt()) @ vectors.T @ probes, G.T @ probes
    target, control = (x.square().sum(0).numpy() for x in (zetas, controls))
    slope = np.polyfit(control, target, 1)[0]
    assert 0.1 < slope < 0.99
    trace = target.mean() - slope * (control.mean() - G.square().sum())
    found = evaluation(model, preconditioner=basis, probes=probes, tolerance=0).logdets.mean()
    raw = [model.likelihood.noise_covar.raw_noise]
    assert_close((dense.gradient(found, raw) / dense.gradient(model.noise, raw))[0], trace, 1e-7)


@pytest.mark.parametrize("noise", [2e-3, 1e-6])
@pytest.mark.parametrize("count", [8, pytest.param(400, marks=pytest.mark.thorough)])
def test_solves_behind_sampled_variances_add_little_to_their_error(count, noise, monkeypatch):
    model = cases.static(300, (22, 22), nu=0.5, noise=noise).model

    def sampled():
        posterior = model.posterior(method="slq", preconditioner=None, num_samples=count)
        return posterior.variance, posterior.variance_error

    found, stated = sampled()
    monkeypatch.setattr(loose_solves, "_LOOSEST", 1e-12)
    tight, _ = sampled()
    # A bias of a third of the stated error raises the total one by 5 %.
    assert 0 < abs(((found - tight) / stated).mean()) < 1 / 3


def test_scatter_of_the_gradient_is_that_of_theory():
    case, seeds, found = cases.static(30, mean="zero"), 40, []
    (values, vectors), flat = whitened(case), 1e-3 * np.eye(3)
    options = {"method": "slq", "preconditioner": None, "num_probes": 12, "control_variate": False}
    for seed in range(seeds):
        objective, point = first_point(case.model, seed=seed, tolerance=1e-4, **options)
        found.append(objective.gradient_covariance(point, flat)[2, 2])
    # The variance of ½ wᵀ S w, for signs w, is half the sum of the squares off the diagonal.
    S = (vectors / values) @ vectors.T
    expected = (S.square().sum() - S.diagonal().square().sum()).item() / 2 / 12
    assert abs(np.mean(found) - expected) < 3 * np.std(found) / seeds**0.5 < expected / 2.5


def test_scatter_is_capped_at_the_information_over_the_probes():
    options = {"method": "slq", "preconditioner": None, "num_probes": 12, "tolerance": 0.01}
    objective, point = first_point(cases.static(60, noise=1e-5).model, **options)
    hessian, many = 10 * np.eye(3), replace(point, samples=np.zeros(10**6))
    capped = objective.gradient_covariance(many, hessian)
    assert_close(np.linalg.eigvalsh(capped)[-1], 10 / 10**6, 1e-6)


def test_errors_of_theta_follow_from_the_curvature_and_the_scatter():
    model = cases.static().model
    objective, point = first_point(model)
    hessian, scatter = (y @ y.T for y in dense.normal(0, 2, 3, 5).numpy())
    errors = Errors(hyperparameters_of(model), objective.coordinates, point, [], hessian, scatter)
    inverse = np.linalg.inv(hessian)
    pairs = (errors.statistical, inverse), (errors.monte_carlo, inverse @ scatter @ inverse)
    for found, covariance in pairs:
        ordered = [found[name] for name in ("variance", "lengthscale", "noise")]
        assert_close(ordered, np.exp(point.x) * np.sqrt(np.diag(covariance)))

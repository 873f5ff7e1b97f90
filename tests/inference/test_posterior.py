import cases
import dense
import numpy as np
import pytest
import torch
from dense import assert_close, assert_moments

import torch_saa as saa


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_mean_variance_and_covariance(case, method):
    mean, covariance = case.posterior()
    posterior = case.model.posterior(mean_uncertainty=False, method=method)
    assert_close(posterior.mean, mean, 1e-7)
    assert_close(posterior.variance / covariance.diagonal(), np.ones(len(mean)), 1e-6)
    assert_close(posterior.stddev**2, posterior.variance)
    assert not posterior.variance_error.any()
    columns = dense.normal(0, len(mean), 2)
    assert_close(posterior.covariance @ columns, covariance @ columns, 1e-6)
    assert posterior.converged


def test_samples(case):
    assert_moments(
        case.model.posterior(
            mean_uncertainty=False,
        ).sample(4000, seed=0),
        *case.posterior(),
    )


def test_samples_by_lanczos():
    case = cases.masked()
    assert_moments(
        case.model.posterior(mean_uncertainty=False, method="slq").sample(1500, seed=0),
        *case.posterior(),
    )


def test_samples_are_seeded_on_request():
    posterior = cases.static().model.posterior()
    assert torch.equal(posterior.sample(3, seed=1), posterior.sample(3, seed=1))
    assert not torch.equal(posterior.sample(3), posterior.sample(3))


@pytest.mark.parametrize("build", [cases.static, cases.missing_data])
def test_estimated_variance_is_within_its_stated_error_and_below_the_prior(build):
    case = build()
    exact, scores = case.posterior()[1].diagonal(), []
    # Neighbouring cells err together, so it takes many seeds to see the spread.
    for seed in range(20):
        posterior = case.model.posterior(
            mean_uncertainty=False, method="slq", num_samples=50, seed=seed
        )
        assert ((posterior.variance > 0) & (posterior.variance <= 0.7 + 1e-12)).all()
        scores.append((posterior.variance - exact) / posterior.variance_error)
    assert 0.75 < torch.cat(scores).square().mean().sqrt() < 1.25


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize("build", [cases.static, cases.drift, cases.same_rays])
def test_functionals(build, method):
    case = build()
    mean, covariance = case.posterior()
    L = dense.normal(0, 3, len(mean))
    posterior = case.model.posterior(mean_uncertainty=False, method=method)
    predicted = posterior.predict(L.to_sparse())
    assert_close(predicted.mean, L @ mean, 1e-7)
    assert_close(predicted.variance, (L @ covariance @ L.T).diagonal(), 1e-6)
    assert_close(predicted.covariance.to_dense(), L @ covariance @ L.T, 1e-6)
    assert_close(posterior.predict(L[0].tolist()).mean, predicted.mean[:1])
    assert_close(predicted.predict([1, 1, 1]).mean[0], predicted.mean.sum())


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_uncertainty_of_the_drift(method):
    case = cases.drift()
    mean, covariance = case.posterior()
    with torch.no_grad():
        seen = case.A @ case.design
        left = case.design - case.covariance() @ case.A.T @ torch.linalg.solve(case.psi(), seen)
        covariance += left @ dense.least_squares(case.psi(), seen, case.data)[1] @ left.T
    posterior = case.model.posterior(method=method, mean_uncertainty=True)
    assert_close(posterior.variance, covariance.diagonal(), 1e-6)
    assert_close(posterior.covariance.to_dense(), covariance, 1e-6)
    assert_moments(posterior.sample(1000, seed=0), mean, covariance)


def test_posterior_follows_theta():
    case = cases.static()
    posterior = case.model.posterior(
        mean_uncertainty=False,
    )
    before = posterior.variance
    case.model.prior.lengthscale = 0.3
    assert_close(posterior.variance, case.posterior()[1].diagonal())
    for parameter in case.model.parameters():
        parameter.data += 0.5
    assert_close(posterior.mean, case.posterior()[0])
    assert not torch.allclose(posterior.variance, before)


def test_solve_that_stops_short_says_so():
    posterior = cases.static().model.posterior(method="slq", preconditioner=None, max_steps=2)
    with pytest.warns(saa.ConvergenceWarning, match="max_steps"):
        assert not posterior.converged


def test_draws_by_lanczos_are_those_of_the_exact_method():
    model = cases.static(80, noise=1e-3).model
    found, exact = (model.posterior(method=x, preconditioner=None) for x in ("slq", "exact"))
    assert ((found.sample(3, seed=0) - exact.sample(3, seed=0)).abs() < 1e-3 * exact.stddev).all()


def test_draws_hold_the_error_of_the_mean():
    model = cases.static(3).model
    model.prior.lengthscale = 0.1
    average = model.posterior().predict(np.ones(54))
    assert_moments(average.sample(1000, seed=0), average.mean, average.variance[:, None])


def test_variances_from_one_part_of_the_draws_are_within_their_stated_error(monkeypatch):
    monkeypatch.setattr("torch_saa._planning.posterior_work._PATIENCE", 0)
    case, L = cases.static(), dense.normal(0, 200, 54)
    exact = (L @ case.posterior()[1] @ L.T).diagonal()
    options = {"method": "slq", "num_samples": 90, "mean_uncertainty": False}
    sampled = [case.model.posterior(seed=seed, **options).predict(L) for seed in range(5)]
    scores = torch.cat([(x.variance - exact) / x.variance_error for x in sampled])
    assert 0.8 < scores.square().mean().sqrt() < 1.3

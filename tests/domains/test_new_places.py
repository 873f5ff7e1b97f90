"""`at` against dense universal kriging, and Vecchia's choice of neighbours."""

import re

import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.sparse
import surveys
import torch
from dense import assert_close, assert_moments
from random_surveys import Survey

import torch_saa as saa

SITES, NEW = dense.uniform(0, 40, 2), dense.uniform(1, 6, 2)
GRID = saa.Grid((6, 7))


def observed_directly(prior, **options):
    data = dense.normal(2, prior.size)
    return saa.InverseModel(scipy.sparse.eye_array(len(data)), data, prior, noise=0.05, **options)


def universal_kriging(model, design, scale=lambda x: x[:, 0] ** 0, length=0.4):
    prior, data = model.prior, model.train_targets
    both, count = torch.cat([getattr(prior.domain, "points", prior.domain), NEW]), len(data)
    Q = scale(both)[:, None] * dense.matern(both, 1.5, length) * scale(both)
    X, psi = design(both), Q[:count, :count] + 0.05 * dense.identity(count)
    beta, of_beta = dense.least_squares(psi, X[:count], data)
    gain = torch.linalg.solve(psi, Q[:count, count:]).T
    left = X[count:] - gain @ X[:count]
    covariance = Q[count:, count:] - gain @ Q[:count, count:] + left @ of_beta @ left.T
    return gain @ data + left @ beta, covariance


def stated(domain, length=0.4, **options):
    return saa.MaternPrior(domain, variance=1, lengthscale=length, **options)


def plane(x):
    return torch.cat([x[:, :1] ** 0, x], dim=1)


def curved(x):
    return torch.stack([x[:, 0] ** 2, torch.sin(5 * x[:, 1])], dim=1)


@pytest.mark.parametrize("domain", [SITES, GRID], ids=["points", "grid"])
@pytest.mark.parametrize("design", [plane, curved])
@pytest.mark.filterwarnings("error")
def test_drift_is_taken_at_the_new_places(domain, design):
    points = getattr(domain, "points", domain)
    model = observed_directly(stated(domain, mean=saa.DriftMean(design(points))))
    there = model.posterior().at(NEW, covariates=None if design is plane else design(NEW))
    mean, covariance = universal_kriging(model, design)
    assert_close(there.mean, mean, 1e-7)
    assert_close(there.variance, covariance.diagonal(), 1e-7)
    assert_moments(there.sample(600, seed=0), mean, covariance)


def test_linear_mean_of_gpytorch_carries_its_error_to_new_places():
    model = observed_directly(saa.GaussianPrior(SITES, stated(SITES).covar_module))
    model.prior.mean = gpytorch.means.LinearMean(2)
    there = model.posterior(mean_uncertainty=True).at(NEW)
    mean, covariance = universal_kriging(model, plane)
    assert_close(there.mean, mean, 1e-7)
    assert_close(there.variance, covariance.diagonal(), 1e-7)


def test_guessed_covariates_warn_and_wrong_ones_are_refused():
    posterior = observed_directly(stated(SITES, mean=saa.DriftMean(curved(SITES)))).posterior()
    with pytest.warns(UserWarning, match="covariates="):
        posterior.at(NEW)
    with pytest.raises(ValueError, match=r"shape \(6, 2\)"):
        posterior.at(NEW, covariates=plane(NEW))
    with pytest.raises(ValueError, match="no scale"):
        posterior.at(NEW, covariates=curved(NEW), scale=np.ones(6))


@pytest.mark.parametrize("domain", [SITES, GRID], ids=["points", "grid"])
def test_scale_may_be_zero_at_some_unknowns(domain):
    def scale(x):
        return (x[:, 0] - 0.25).clamp_min(0)

    points = getattr(domain, "points", domain)
    model = observed_directly(stated(domain, scale=scale(points)))
    there = model.posterior(mean_uncertainty=True).at(NEW, scale=scale(NEW))
    mean, covariance = universal_kriging(model, lambda x: x[:, :1] ** 0, scale)
    assert_close(there.mean, mean, 1e-7)
    assert_close(there.variance, covariance.diagonal(), 1e-7)


@pytest.mark.parametrize("kind", ["tracks", "grid"])
def test_neighbours_near_and_far_predict_as_all_points_do(kind):
    along, across = np.meshgrid(np.linspace(0, 1, 250), np.linspace(0, 1, 5))
    tracks = saa.Points(np.column_stack([across.ravel(), along.ravel()]), neighbors=20)
    model = observed_directly(stated(tracks if kind == "tracks" else saa.Grid((32, 33)), 0.1))
    there = model.posterior(mean_uncertainty=True).at(NEW)
    mean, covariance = universal_kriging(model, lambda x: x[:, :1] ** 0, length=0.1)
    assert ((there.mean - mean).abs() < 0.5 * covariance.diagonal().sqrt()).all()
    assert_close(there.variance / covariance.diagonal(), np.ones(6), 0.05)


def test_weights_that_do_not_fit_in_memory_give_the_same():
    places = dense.uniform(3, 500, 2)
    models = (observed_directly(stated(SITES), memory_limit=x) for x in (4e5, 1e9))
    tight, free = (x.posterior().at(places) for x in models)
    assert_close(tight.mean, free.mean, 1e-8)
    assert_close(tight.variance, free.variance, 1e-8)


def test_places_that_miss_the_points_warn():
    with pytest.warns(UserWarning, match="order of the columns"):
        observed_directly(stated(SITES + torch.tensor([0, 9]))).posterior().at(NEW.flip(1))


@pytest.mark.parametrize("domain", ["points", "sphere grid", "frames"])
def test_intervals_at_new_places_cover_on_random_surveys(domain):
    kinds = {"domain": domain, "drift": True, "truth": "prior", "noise": "weights"}
    drawn = (Survey(seed, **kinds) for seed in range(12))
    found = [surveys.coverages(x, x.model(known=True))[1] for x in drawn]
    assert abs(np.mean(found) - 0.95) < 3 * np.std(found) / len(found) ** 0.5


@torch.no_grad()
def test_vecchia_does_not_depend_on_the_units_of_its_axes():
    points, vector = dense.uniform(4, 300, 3), dense.normal(5, 300)

    def product(units):
        prior = stated(
            saa.Points(points.numpy() * units, neighbors=8), units * [0.8, 0.8, 0.05], ard=True
        )
        return prior.covariance() @ vector

    assert_close(product(np.array([1e5, 1e5, 1.0])), product(np.ones(3)), 1e-7)


@torch.no_grad()
def test_note_states_the_divergence_from_the_exact_prior():
    points = dense.uniform(6, 900, 2)
    prior = stated(saa.Points(points, neighbors=12), 0.2)
    approximate, exact = prior.covariance().to_dense(), dense.matern(points, 1.5, 0.2)
    found = float(re.search(r"about (\S+) nats", next(prior.notes()))[1])
    assert 0.5 < found / ((approximate.logdet() - exact.logdet()) / 2) < 1.5


def test_smoother_prior_gets_more_neighbours(monkeypatch):
    monkeypatch.setattr("torch_saa._domains.points._MAX_EXACT", 0)
    monkeypatch.setattr("torch_saa._domains.points._BUDGET", 0)
    notes = (next(saa.MaternPrior(dense.uniform(6, 3000, 2), nu).notes()) for nu in (0.5, 2.5))
    rough, smooth = (int(re.search(r"with (\d+)", x)[1]) for x in notes)
    assert smooth >= 2 * rough


@pytest.mark.parametrize("nu", [2, 7.3])
def test_vecchia_takes_any_smoothness(nu):
    prior = saa.MaternPrior(saa.Points(dense.uniform(7, 1500), neighbors=40), nu, variance=1)
    assert abs(prior.sample(200, seed=0).square().mean() - 1) < 0.3


def test_fit_passes_through_other_choices_of_neighbours():
    points = dense.uniform(8, 250, 2)
    data = stated(points, [0.04, 1.0], ard=True).sample(seed=0)[0] + 0.1 * dense.normal(9, 250)

    def fitted(neighbors):
        prior = saa.MaternPrior(saa.Points(points, neighbors=neighbors), ard=True)
        return saa.fit(saa.InverseModel(cases.identity_rows(250, 250), data, prior))

    assert abs(fitted(15).objective - fitted(None).objective) < 1

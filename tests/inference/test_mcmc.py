"""The sampler, against quadrature."""

import copy
import warnings

import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.signal
import scipy.special
import scipy.stats
import torch

import torch_saa as saa
from torch_saa._mcmc.diagnostics import mixing_of

A = np.array([[0.8, 0.2], [0.5, 0.5], [0.1, 0.9]])
K = dense.matern(saa.Grid(2).points, 1.5, 1.0).numpy()
READINGS, COUNTS = np.array([0.9, 0.2, 0.6]), np.array([3, 0, 1])
LINKS = {None: lambda u: u, "exp": np.exp, "softplus": lambda u: np.logaddexp(0, u)}
LINKS[0, 1] = scipy.special.expit
NOISES = {
    "gaussian": (lambda: saa.GaussianNoise(0.1), lambda f: scipy.stats.norm(f, 0.1**0.5)),
    "student": (lambda: saa.StudentNoise(2), lambda f: scipy.stats.t(2, f, 0.1**0.5)),
    "poisson": (saa.PoissonNoise, scipy.stats.poisson),
    "binomial": (lambda: saa.BinomialNoise([3, 5, 2]), lambda f: scipy.stats.binom([3, 5, 2], f)),
    "overdispersed": (
        lambda: saa.NegativeBinomialNoise(2, background=0.5),
        lambda f: scipy.stats.nbinom(2, 2 / (2.5 + f)),
    ),
}


def assert_has_moments(samples, values, weights, effective=100):
    """The mean and the standard deviation lie within four standard errors of the quadrature's."""
    mean = np.average(values, weights=weights, axis=0)
    second, fourth = (np.average((values - mean) ** k, weights=weights, axis=0) for k in (2, 4))
    samples = np.asarray(samples)
    assert (abs(samples.mean(axis=0) - mean) < 4 * np.sqrt(second / effective)).all()
    assert (abs(samples.var(axis=0) - second) < 4 * np.sqrt((fourth - second**2) / effective)).all()


@pytest.mark.parametrize(
    ("link", "noise", "power", "preconditioner"),
    [
        ("exp", "gaussian", 1, "auto"),
        (None, "student", 1, "auto"),
        ("softplus", "overdispersed", 1, "auto"),
        ((0, 1), "binomial", 1, "auto"),
        ("exp", "poisson", 1, None),
        ("exp", "gaussian", 2, "auto"),
    ],
)
def test_the_field_against_quadrature(link, noise, power, preconditioner):
    is_additive, matrix = noise in ("gaussian", "student"), torch.from_numpy(A)
    data, start = (READINGS, {"noise": 0.1}) if is_additive else (COUNTS, {})
    operator = A if power == 1 else saa.NonlinearOperator(lambda s: (matrix @ s) ** power)
    prior = saa.MaternPrior(saa.Grid(2), variance=2.0, lengthscale=1.0, mean=0.0)
    model = saa.InverseModel(
        operator, data, prior, likelihood=NOISES[noise][0](), link=link, **start
    )
    options = {"preconditioner": preconditioner, "num_samples": 400}
    posterior = model.requires_grad_(False).posterior(method="mcmc", **options)
    u = np.stack(np.meshgrid(*[np.linspace(-8, 8, 201)] * 2), axis=-1).reshape(-1, 2)
    logs = NOISES[noise][1]((LINKS[link](u) @ A.T) ** power)
    logs = (logs.logpdf if is_additive else logs.logpmf)(data).sum(axis=1)
    weights = np.exp(logs) * scipy.stats.multivariate_normal(cov=2 * K).pdf(u)
    assert posterior.converged
    assert_has_moments(posterior.latent.sample(400), u, weights)
    np.testing.assert_allclose(
        posterior.sample(3, seed=1), LINKS[link](posterior.latent.sample(3, seed=1).numpy())
    )


@pytest.mark.thorough
def test_the_variance_and_the_mean_of_rare_counts_against_quadrature():
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 6, 121)
    counts = rng.poisson(np.exp(2 * rng.normal(size=40) - 1))
    prior = saa.IndependentPrior(40, variance=1.0, mean=gpytorch.means.ConstantMean())
    prior.covar_module.register_prior("weak", gpytorch.priors.LogNormalPrior(0, 1), "outputscale")
    prior.mean_module.register_prior("weak", gpytorch.priors.NormalPrior(0, 0.5), "constant")
    model = saa.InverseModel(np.eye(40), counts, prior, likelihood=saa.PoissonNoise(), link="exp")
    before = copy.deepcopy(model.state_dict())
    found = model.posterior(method="mcmc", num_samples=400).hyperparameters
    theta = np.stack(np.meshgrid(np.linspace(-3, 2, 41), np.linspace(-2, 4, 41)), -1).reshape(-1, 2)
    u = (theta[:, :1] + np.exp(theta[:, 1:] / 2) * nodes)[:, None]
    logs = scipy.special.logsumexp(counts[:, None] * u - np.exp(u) - nodes**2 / 2, axis=2).sum(1)
    logs -= (theta**2 / [0.25, 1]).sum(axis=1) / 2
    samples = torch.stack([found["mean"], found["variance"].log()], dim=1)
    assert_has_moments(samples, theta, np.exp(logs - logs.max()))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.thorough
def test_kriging_integrates_over_the_variance_at_new_places():
    sites, data = torch.tensor([[0.1], [0.3], [0.7], [0.9], [1.6]]).double(), [1.0, 2.5, -1.0, 0.5]
    prior = saa.MaternPrior(sites[:4], lengthscale=0.3)
    prior.covar_module.base_kernel.requires_grad_(False)
    prior.covar_module.register_prior("weak", gpytorch.priors.LogNormalPrior(0, 1), "outputscale")
    model = saa.InverseModel(np.eye(4), data, prior, likelihood=saa.GaussianNoise(0.1, fixed=True))
    posterior = model.posterior(method="mcmc", num_samples=300)
    logs, values = np.linspace(-4, 5, 91), np.linspace(-20, 20, 201)
    joint, weights = dense.matern(sites, 1.5, 0.3).numpy(), []
    for log in logs:
        # A variance of 10⁶ on the level stands for its flat prior.
        covariance = np.exp(log) * joint + np.diag([0.1] * 4 + [0]) + 1e6
        columns = np.column_stack([np.tile(data, (len(values), 1)), values])
        weights.append(
            scipy.stats.multivariate_normal(cov=covariance).pdf(columns) / np.exp(log**2 / 2)
        )
    assert_has_moments(posterior.hyperparameters["variance"].log(), logs, np.sum(weights, axis=1))
    assert_has_moments(posterior.at(sites[4:]).sample(300)[:, 0], values, np.sum(weights, axis=0))


def test_a_run_that_holds_theta_or_has_not_mixed_says_so(monkeypatch):
    monkeypatch.setattr("torch_saa._mcmc.chains._WORK_EACH", 0)
    monkeypatch.setattr("torch_saa._mcmc.diagnostics._MIN_EFFECTIVE", 1e9)
    model = cases.static().model
    posterior = model.posterior(method="mcmc", preconditioner=None, num_samples=8)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not posterior.converged
    said = " ".join(str(x.message) for x in caught)
    assert "held" in said
    assert "not mixed" in said
    assert (posterior.hyperparameters["noise"] == model.hyperparameters()["noise"]).all()
    with pytest.raises(ValueError, match="one data set"):
        cases.batch().model.posterior(method="mcmc")
    with pytest.raises(ValueError, match="mcmc"):
        _ = model.posterior().hyperparameters


def test_the_diagnostics_know_autoregressive_and_stuck_chains():
    white = np.random.default_rng(0).normal(size=(4000, 4, 1))
    chains = scipy.signal.lfilter([1], [1, -0.8], white, axis=0)
    # The effective share of an AR(1) chain is (1 − ρ) / (1 + ρ), and its estimate errs by a tenth.
    assert mixing_of(chains).effective == pytest.approx(16000 / 9, rel=0.3)
    assert mixing_of(chains).has_converged
    assert not mixing_of(white + np.array([0, 0, 0, 1.5])[:, None]).has_converged
    assert not mixing_of(white * np.array([1, 1, 1, 0.1])[:, None]).has_converged
    assert not mixing_of(0 * white).has_converged

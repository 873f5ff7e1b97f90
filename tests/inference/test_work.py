"""At middle sizes, a default posterior is as accurate as is promised, and does little more work.

Work is counted in products with Q and in evaluations of the kernel, never in seconds.
"""

import logging
from functools import cache

import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import torch

import torch_saa as saa
from torch_saa._priors import matern_kernel

LENGTH, COUNT = 0.2, 3600


def known(domain):
    return saa.MaternPrior(domain, 0.5, variance=1, lengthscale=LENGTH, mean="zero")


def picking(rows, size):
    return scipy.sparse.eye_array(size, format="csr")[rows]


def rays(count):
    grid = saa.Grid((44, 44))
    return saa.straight_rays(grid, *dense.uniform(0, 2, count, 2)), known(grid), 1e-4


def gaps(count):
    grid = saa.Grid((round((count / 0.8) ** 0.5),) * 2)
    is_clear = (grid.points - 0.4).norm(dim=1) > 0.25
    return picking(is_clear.numpy(), len(grid)), known(grid), 0.01


def kriging(count):
    return scipy.sparse.eye_array(count), known(dense.uniform(0, count, 2)), 0.01


def cokriging(count):
    sites = 4 * count // 5
    prior = saa.MultitaskPrior(known(dense.uniform(0, sites, 2)), 2)
    prior.variance, prior.correlation = [1.0, 4.0], 0.8
    return picking(slice(count), 2 * sites), prior, 0.01


KINDS = [rays, gaps, kriging, cokriging]


def model_of(kind, count=COUNT):
    A, prior, noise = kind(count)
    model = saa.InverseModel(A, dense.normal(1, A.shape[0]), prior, noise=noise)
    signal = model.operator @ prior.sample(seed=0)[0]
    model.set_train_data(targets=signal + noise**0.5 * model.train_targets)
    return model


@cache
def dense_moments(kind):
    model = model_of(kind)
    points = model.prior.fields()[0].domains[-1].points
    Q, A = torch.exp(-torch.cdist(points, points) / LENGTH), model.operator.to_dense().to_sparse()
    if kind is cokriging:
        Q = torch.kron(Q.new_tensor([[1, 1.6], [1.6, 4]]), Q)
    seen = A @ Q
    root = torch.linalg.cholesky(A @ seen.T + model.noise.item() * dense.identity(len(A)))
    both = torch.cat([model.train_targets[:, None], seen], dim=1)
    whitened = torch.linalg.solve_triangular(root, both, upper=False)
    return whitened[:, 0] @ whitened[:, 1:], Q.diagonal() - whitened[:, 1:].square().sum(dim=0)


def rms(values):
    return values.square().mean().sqrt()


def products_of(model, call):
    workspace = model.system().workspace
    before = workspace.products
    call(model)
    return workspace.products - before


@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_and_the_map_are_as_accurate_as_is_promised(kind):
    posterior, (mean, variance) = model_of(kind).posterior(method="slq"), dense_moments(kind)
    assert ((posterior.mean - mean) / variance.sqrt()).abs().max() < 1e-3
    error = rms(posterior.stddev / variance.sqrt() - 1)
    assert error < 0.07
    assert 1 / 1.5 < rms(posterior.variance_error / variance / 2) / error < 1.5


RESULTS = {
    "map": lambda model: model.posterior().stddev,
    "places": lambda model: model.posterior().at(dense.uniform(2, 3000, 2)).stddev,
    "resolution": lambda model: model.posterior().resolution.diagonal(),
    "folds": saa.cross_validate,
}


@pytest.mark.parametrize("result", RESULTS)
def test_no_result_factors_psi_where_a_few_samples_do(result, caplog):
    model = model_of(gaps, 5000)
    with caplog.at_level(logging.INFO, "torch_saa"):
        products = products_of(model, RESULTS[result])
    assert caplog.messages and not any("cholesky" in x for x in caplog.messages)
    # An exact result would take a solve of ten products for each datum or unknown.
    assert products < 3 * 5000


@pytest.mark.parametrize("kind", [rays, gaps])
def test_twice_the_data_take_no_more_than_twice_the_products(kind):
    few, many = (products_of(model_of(kind, x), RESULTS["map"]) for x in (5000, 10_000))
    assert many < 2 * few


def test_the_order_of_the_calls_changes_nothing():
    first, second = (model_of(gaps, 5000).posterior() for _ in range(2))
    mean, deviations = first.mean, first.stddev
    second.predict(np.ones(len(mean))).variance.item()
    assert torch.equal(second.stddev, deviations) and torch.equal(second.mean, mean)


@pytest.mark.parametrize("count", [2, 7])
def test_a_map_from_very_few_samples_warns(count):
    posterior = model_of(gaps, 1200).posterior(method="slq", num_samples=count)
    with pytest.warns(UserWarning, match=f"from {count} samples .* num_samples=8"):
        assert posterior.stddev.isfinite().all()


@pytest.mark.parametrize("neighbors", [None, 10])
def test_a_fit_computes_the_kernel_once_for_each_evaluation(neighbors, monkeypatch):
    size, entries, compute = 1500, [], matern_kernel._value_and_slope

    def counted(x, nu, with_slope):
        entries.append(x.numel())
        return compute(x, nu, with_slope)

    sites = dense.uniform(0, size, 2)
    prior = saa.MaternPrior(saa.Points(sites, neighbors=neighbors), 0.5)
    A = dense.normal(1, 40, size) + 1
    model = saa.InverseModel(A, cases.observe(A, sites), prior)
    monkeypatch.setattr(matern_kernel, "_value_and_slope", counted)
    monkeypatch.setattr("torch_saa._fit.scan.surrogate_for", lambda *_, **__: None)
    evaluations = saa.fit(model).evaluations
    # Half of a symmetric matrix is computed, with all of each tile on its diagonal.
    once = size * 11 * 12 / 2 if neighbors else 0.7 * size**2
    # The start and the result take a few more.
    assert 0 < sum(entries) <= (evaluations + 4) * once


def test_autograd_keeps_three_copies_of_a_kernel_matrix_at_most():
    size, kept = 600, {}
    A = dense.normal(1, 20, size)
    model = saa.InverseModel(A, dense.normal(2, 20), known(dense.uniform(0, size, 2)))

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
        assert cases.objective_of(model).estimate().objective.requires_grad
    assert sum(kept.values()) <= 3 * 8 * size**2


def test_a_learned_mean_adds_nothing_to_the_variance_of_nearly_exact_data():
    sites, noise = dense.uniform(0, 2000, 2), 1e-10
    prior = saa.MaternPrior(sites, 1.5, variance=1, lengthscale=LENGTH)
    model = saa.InverseModel(scipy.sparse.eye_array(2000), sites[:, 0], prior, noise=noise)
    learned, known_mean = (
        model.posterior(method="slq", num_samples=8, mean_uncertainty=x).variance
        for x in (None, False)
    )
    # At most 3 % of the noise's standard deviation is left of the mean's error.
    assert (learned - known_mean).abs().max() < 1e-3 * noise

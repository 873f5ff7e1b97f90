"""Links, counts and nonlinear models, against Laplace's method in dense algebra."""

import copy

import dense
import numpy as np
import pytest
import scipy.optimize
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa

GRID = saa.Grid(20)
K = 0.5 * dense.matern(GRID.points, 1.5, 0.2)
A = dense.uniform(0, 30, 20) ** 6
U = 1 + torch.sin(7 * GRID.points[:, 0])
COUNTS = torch.from_numpy(np.random.default_rng(0).poisson(A @ U.exp() + 2)).double()


def bent(s):
    return A @ s + (A @ s) ** 2 / 20


# The arguments of the model, and what it expects of the data from u.
KINDS = {
    "counts": (lambda: (A, {"link": "exp"}), lambda u: A @ u.exp() + 2),
    "softplus": (lambda: (A, {"link": "softplus"}), lambda u: A @ torch.log1p(u.exp())),
    "bounds": (lambda: (A, {"link": (-1, 5)}), lambda u: A @ (6 * u.sigmoid() - 1)),
    "nonlinear": (lambda: (saa.NonlinearOperator(bent), {}), bent),
    "both": (lambda: (saa.NonlinearOperator(bent), {"link": "exp"}), lambda u: bent(u.exp())),
}


def model_of(kind):
    (operator, options), expected = KINDS[kind][0](), KINDS[kind][1]
    prior = saa.MaternPrior(GRID, variance=0.5, lengthscale=0.2, mean=1.0)
    if kind == "counts":
        noise = saa.PoissonNoise(background=2)
        return saa.InverseModel(operator, COUNTS, prior, likelihood=noise, **options)
    data = expected(U) + 0.1 * dense.normal(1, 30)
    return saa.InverseModel(operator, data, prior, noise=0.01, **options)


def laplace(kind, data):
    """F, the mode and the variances."""
    root, expected = torch.linalg.cholesky(K), KINDS[kind][1]

    def energy(white):
        f = expected(1 + root @ white)
        if kind == "counts":
            return white @ white / 2 - torch.distributions.Poisson(f).log_prob(data).sum()
        return white @ white / 2 + ((f - data) ** 2 / 0.01 + np.log(0.01)).sum() / 2

    def with_gradient(white):
        return tuple(
            x.numpy() for x in torch.func.grad_and_value(energy)(torch.tensor(white))[::-1]
        )

    found = scipy.optimize.minimize(with_gradient, np.zeros(20), jac=True)
    mode = 1 + root @ torch.tensor(found.x)
    variances = expected(mode) if kind == "counts" else 0.01 + 0 * data
    whitened = torch.func.jacrev(expected)(mode) @ root / variances.sqrt()[:, None]
    precision = dense.identity(20) + whitened.T @ whitened
    covariance = root @ precision.inverse() @ root.T
    return found.fun + precision.logdet().item() / 2, mode, covariance.diagonal()


@pytest.mark.parametrize("kind", KINDS)
def test_against_dense_laplace(kind):
    model = model_of(kind)
    value, mode, variances = laplace(kind, model.train_targets)
    # The loop stops within 0.05 nats, which is a third of a deviation.
    assert objective_of(model).estimate().objective.item() == pytest.approx(value, abs=0.1)
    sampled = objective_of(model, method="slq").estimate()
    assert sampled.objective.item() == pytest.approx(value, abs=0.1 + 4 * sampled.std_error)
    latent = model.posterior().latent
    assert ((latent.mean - mode).abs() < 0.35 * variances.sqrt()).all()
    np.testing.assert_allclose(latent.variance, variances, rtol=0.1)


def test_the_posterior_goes_through_the_link():
    posterior = model_of("counts").posterior()
    u, v = posterior.latent.mean, posterior.latent.variance
    assert_close(posterior.mean, (u + v / 2).exp(), 1e-8)
    assert_close(posterior.variance, (2 * u + v).exp() * v.expm1(), 1e-8)
    assert_close(posterior.quantile(0.5), u.exp())
    assert_close(posterior.at([0.3]).quantile(0.5), posterior.latent.at([0.3]).mean.exp())
    assert_close(posterior.predict(np.ones(20)).mean[0], posterior.mean.sum())


def test_a_linear_forward_model_gives_the_linear_result():
    data, calls = A @ U + 0.1 * dense.normal(1, 30), []

    def forward(s):
        calls.append("forward")
        return A.numpy() @ s.numpy()

    def jacobian(s):
        assert calls[-1] == "forward"
        calls.append("jacobian")
        return A.numpy()

    operators = A, saa.NonlinearOperator(forward, jacobian)
    models = [saa.InverseModel(x, data, saa.MaternPrior(GRID)) for x in operators]
    plain, looped = map(saa.fit, models)
    assert looped.objective == pytest.approx(plain.objective, abs=0.03)
    assert looped.jacobian_calls == calls.count("jacobian") <= 10
    assert_close(models[1].posterior().mean, models[0].posterior().mean, 1e-2)


@pytest.mark.parametrize("kind", ["counts", "both"])
def test_fit_training_saving_and_cross_validation(kind):
    model, trained, loaded = (model_of(kind) for _ in range(3))
    result = saa.fit(model)
    mll, optimizer = objective_of(trained), torch.optim.Adam(trained.parameters(), lr=0.2)
    for _ in range(40):
        optimizer.zero_grad()
        (-mll(trained(), trained.train_targets)).backward()
        optimizer.step()
    assert mll.estimate().objective.item() == pytest.approx(result.objective, abs=0.5)
    loaded.load_state_dict(model.state_dict())
    assert_close(loaded.posterior().mean, copy.deepcopy(model).posterior().mean, 1e-6)
    assert 0.6 < saa.cross_validate(model, 3).z_scores.std() < 1.6


@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_fill_value_among_the_readings_is_an_outlier(nonlinear):
    matrix = dense.identity(20).repeat(4, 1)
    data = matrix @ U + 0.1 * dense.normal(0, 80)
    data[7] = -9999
    operator = saa.NonlinearOperator(matrix.matmul) if nonlinear else matrix
    model = saa.InverseModel(operator, data, saa.MaternPrior(GRID), likelihood=saa.StudentNoise())
    assert saa.fit(model).converged
    assert (model.posterior().mean - U).abs().max() < 0.25


def test_a_forward_model_without_a_value_shortens_the_step():
    data = (U + 0.02).log() + 0.02 * dense.normal(0, 20)
    prior = saa.MaternPrior(GRID, variance=1, lengthscale=0.2, mean=1.5)
    model = saa.InverseModel(saa.NonlinearOperator(torch.log), data, prior, noise=4e-4)
    assert_close(model.posterior().mean, data.exp(), 0.05)


def test_a_wrong_jacobian_warns():
    operator = saa.NonlinearOperator(A.matmul, lambda _: 2 * A)
    with pytest.warns(UserWarning, match="finite differences"):
        saa.InverseModel(operator, A @ U, saa.MaternPrior(GRID))


@pytest.mark.parametrize(
    ("operator", "data", "options", "words"),
    [
        (A, -COUNTS, {"likelihood": saa.PoissonNoise()}, "negative"),
        (A, COUNTS + 0.5, {"likelihood": saa.PoissonNoise()}, "whole|fraction"),
        (-A, COUNTS, {"likelihood": saa.PoissonNoise(), "link": "exp"}, "positive"),
        (A, COUNTS, {"link": (2, 1)}, "low"),
        (saa.NonlinearOperator(A.matmul, lambda _: A.T), COUNTS, {}, "shape"),
    ],
)
def test_bad_input_is_named(operator, data, options, words):
    with pytest.raises(ValueError, match=words):
        saa.InverseModel(operator, data, saa.MaternPrior(GRID), **options)


def test_softplus_total_agrees_with_data_that_measure_it():
    blur = torch.exp(-((GRID.points - GRID.points.T) ** 2) / 0.01)
    data = blur / blur.sum(dim=0) @ (50.0 * (GRID.points[:, 0] < 0.3).double()) + dense.normal(
        0, 20
    )
    prior = saa.MaternPrior(GRID, variance=1600, lengthscale=0.2, mean=-10.0)
    model = saa.InverseModel(blur / blur.sum(dim=0), data, prior, noise=1, link="softplus")
    assert abs(model.posterior().mean.sum() - data.sum()) < 3 * 20**0.5


def test_counts_in_a_blind_row_and_a_mean_of_s_are_refused():
    blind, options = A * (torch.arange(30) != 4)[:, None], {"link": "exp"}
    with pytest.raises(ValueError, match="first number 4"):
        saa.InverseModel(
            blind, COUNTS + 1, saa.MaternPrior(GRID), likelihood=saa.PoissonNoise(), **options
        )
    with pytest.raises(ValueError, match="log s"):
        saa.InverseModel(A, COUNTS, saa.MaternPrior(GRID, mean=1000.0), **options)


def test_a_detached_forward_and_a_state_of_another_link_warn():
    operator = saa.NonlinearOperator(lambda s: A @ (s * s.detach()))
    with pytest.warns(UserWarning, match="detached"):
        saa.InverseModel(operator, COUNTS, saa.MaternPrior(GRID), link="exp")
    with pytest.warns(UserWarning, match="another link"):
        model_of("softplus").load_state_dict(model_of("bounds").state_dict())

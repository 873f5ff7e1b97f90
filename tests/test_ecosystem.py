"""GPyTorch, BoTorch, PyLops and trainable parts of the user's own."""

import cases
import dense
import gpytorch
import numpy as np
import pytest
import torch
from cases import objective_of, orthogonal_slq
from dense import assert_close
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood

import torch_saa as saa


def test_gpytorch_exact_likelihood_runs_on_the_same_model(case):
    model = case.model
    ours = objective_of(model, method="exact")(model(), model.train_targets)
    theirs = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with gpytorch.settings.fast_computations(False, False, False):
        value = theirs(model(), model.train_targets)
    assert_close(value, ours)
    assert_close(case.gradient(value), case.gradient(ours), 1e-8)


@pytest.mark.parametrize("make", [objective_of, orthogonal_slq])
@pytest.mark.parametrize("kind", ["plain", "known", "known and learned"])
def test_gpytorch_likelihoods(kind, make):
    known = 0.01 + dense.uniform(0, 24) / 10
    if kind == "plain":
        case = cases.static(likelihood=GaussianLikelihood())
    else:
        learned = kind != "known"
        likelihood = FixedNoiseGaussianLikelihood(known, learn_additional_noise=learned)
        case = cases.static(likelihood=likelihood, noise=None)
        case.noise = lambda: known + learned * case.model.noise
    found = make(case.model).estimate().objective
    assert_close(found, case.objective())
    assert_close(case.gradient(found), case.gradient(case.objective()), 1e-8)
    assert_close(
        case.model.posterior(
            mean_uncertainty=False,
        ).mean,
        case.posterior()[0],
    )


def test_identity_on_scattered_points_is_an_exact_gp():
    points = dense.uniform(0, 30, 2)
    data = cases.observe(dense.identity(30), points)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=2))
    mean, likelihood = gpytorch.means.ConstantMean(), GaussianLikelihood()
    model = saa.InverseModel(
        np.eye(30), data, saa.GaussianPrior(points, kernel, mean), likelihood=likelihood, noise=0.01
    )

    class Regression(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(mean(x), kernel(x))

    theirs = Regression(points, data, likelihood)
    value = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, theirs)(theirs(points), data)
    assert_close(objective_of(model)(model(), data), value)
    with gpytorch.settings.debug(False):
        predicted = theirs.eval()(points)
    assert_close(
        model.posterior(
            mean_uncertainty=False,
        ).mean,
        predicted.mean,
    )
    assert_close(
        model.posterior(
            mean_uncertainty=False,
        ).variance,
        predicted.variance,
        1e-8,
    )


class NetworkMean(gpytorch.means.Mean):
    def __init__(self):
        super().__init__()
        layers = torch.nn.Linear(2, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1)
        self.network = torch.nn.Sequential(*layers)
        for seed, parameter in enumerate(self.parameters()):
            parameter.data = dense.normal(seed, *parameter.shape)

    def forward(self, x):
        return self.network(x).squeeze(-1)


@pytest.mark.parametrize("make", [objective_of, orthogonal_slq])
def test_gradients_reach_a_neural_network_mean(make):
    mean = NetworkMean()
    case = cases.static(mean=mean)
    case.mean = lambda: mean(case.model.prior.domain.points)
    found = make(case.model).estimate().objective
    assert_close(case.gradient(found), case.gradient(case.objective()), 1e-8)


@pytest.mark.parametrize("form", ["functions", "tensor"])
@pytest.mark.parametrize("method", ["exact", "slq"])
def test_gradients_reach_a_trainable_A_after_AU_was_cached(method, form):
    grid = saa.Grid(20)
    squares = (grid.points[::2] - grid.points.T) ** 2
    trained = torch.tensor([1.5, 0.1], dtype=torch.float64, requires_grad=True)

    def matrix():
        return trained if form == "tensor" else trained[0] * torch.exp(-squares / trained[1] ** 2)

    operator = saa.FunctionOperator(lambda x: matrix() @ x, lambda y: matrix().T @ y, (10, 20))
    if form == "tensor":
        operator = trained = dense.uniform(0, 10, 20).requires_grad_()
    prior = saa.MaternPrior(grid, variance=1)
    model = saa.InverseModel(operator, dense.normal(0, 10), prior, noise=0.1)
    slq = orthogonal_slq(model, preconditioner=saa.SplineBasis(5))
    mll, posterior = (
        slq if method == "slq" else objective_of(model),
        model.posterior(
            mean_uncertainty=False,
        ),
    )
    for _ in range(2):
        case = cases.Case(model, matrix(), lambda: cases.matern_of(prior), lambda: model.noise)
        found, expected = mll.estimate().objective, case.objective()
        assert_close(found, expected)
        parameters = [trained, *model.parameters()]
        assert_close(*(dense.gradient(x, parameters) for x in (found, expected)), 1e-8)
        assert_close(posterior.mean, case.posterior()[0])
        trained.data *= 1.3


@pytest.mark.filterwarnings("ignore:Sparse CSR tensor support is in beta")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
def test_gradients_reach_the_entries_of_a_sparse_A(layout):
    case = cases.static()
    sparse = case.A.to_sparse(layout=layout).requires_grad_()
    model = saa.InverseModel(sparse, case.data, case.model.prior, noise=0.02)
    objective_of(model).estimate().objective.backward()
    stored = case.A.requires_grad_() != 0
    case.objective().backward()
    assert_close(sparse.grad.to_dense()[stored], case.A.grad[stored], 1e-8)
    posterior = model.posterior(
        mean_uncertainty=False,
    )
    assert torch.equal(posterior.mean, posterior.mean)


def test_fit_learns_a_registered_parameter_of_A():
    grid = saa.Grid(120)
    squares = (grid.points - grid.points.T) ** 2
    log_width = torch.nn.Parameter(torch.tensor(-3.0, dtype=torch.float64))

    def blur(x, log_width=log_width):
        return torch.exp(-squares / torch.exp(2 * log_width) - log_width) @ x

    prior = saa.MaternPrior(grid, 0.5, variance=1, lengthscale=0.05, mean="zero")
    data = blur(prior.sample(seed=0)[0], torch.tensor(-3.7)) + 0.1 * dense.normal(0, 120)
    model = saa.InverseModel(
        saa.FunctionOperator(blur, blur, (120, 120), batched=True), data, prior
    )
    model.register_parameter("log_width", log_width)
    learned = saa.fit(model)
    log_width.requires_grad_(False).fill_(-3.7)
    # Twice the gain over the true width is χ² with one degree of freedom.
    assert 0 < 2 * (saa.fit(model).objective - learned.objective) < 3**2


def test_pylops_operator():
    pylops = pytest.importorskip("pylops")
    grid = saa.Grid((6, 7))
    blur = pylops.signalprocessing.Convolve2D(grid.shape, dense.uniform(0, 3, 3).numpy(), (1, 1))
    data = cases.observe(torch.from_numpy(blur.todense()), grid.points)
    found, expected = (
        saa.fit(saa.InverseModel(x, data, saa.MaternPrior(grid))) for x in (blur, blur.todense())
    )
    assert_close(found.objective, expected.objective, 1e-6)


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_botorch_fits_the_likelihood(method):
    botorch = pytest.importorskip("botorch")
    case = cases.static(80)
    botorch.fit_gpytorch_mll(objective_of(case.model, method=method))
    assert case.objective() < saa.fit(cases.static(80).model).objective + 0.1

"""Where the data cannot tell, or a fit could stop in the wrong place."""

import dense
import gpytorch
import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from cases import objective_of
from dense import assert_close
from gpytorch import kernels
from gpytorch.constraints import GreaterThan, Interval
from survey import DATA, ERRORS, GRID, TRUTH, A, best, known, model

import torch_saa as saa

UNIT = A / A.sum(1, keepdims=True)
DIFFERENCES = UNIT[1:] - UNIT[:-1]
FORMS = {
    "float64": np.asarray,
    "float32": lambda x: x.astype("f4"),
    "float32 in an operator": lambda x: scipy.sparse.linalg.aslinearoperator(x.astype("f4")),
}


@pytest.mark.parametrize("form", FORMS)
def test_mean_that_differences_cannot_see_is_held(form):
    given, data = FORMS[form](DIFFERENCES), DIFFERENCES @ TRUTH + 0.1 * ERRORS[1:]
    free, zero = model(given, data), model(given, data, saa.MaternPrior(GRID, mean="zero"))
    result, _ = saa.fit(free), saa.fit(zero)
    assert any("cannot see the mean" in note for note in result.notes)
    assert_close(free.posterior().mean, zero.posterior().mean, 1e-3)
    assert_close(free.posterior().stddev, zero.posterior().stddev, 1e-3)


def test_only_the_unseen_coefficient_of_a_drift_is_held():
    slope, data = GRID.points[:, :1], DIFFERENCES @ TRUTH + 0.1 * ERRORS[1:]
    both, one = (
        saa.fit(model(DIFFERENCES, data, saa.MaternPrior(GRID, mean=saa.DriftMean(X))))
        for X in (torch.cat([slope, slope**0], dim=1), slope)
    )
    assert_close(both.hyperparameters["mean"], [*one.hyperparameters["mean"], 0], 1e-3)
    assert "coefficients [1]" in both.notes[0]


def test_one_row_in_tiny_units_reveals_the_mean():
    B = np.vstack([DIFFERENCES, 1e-9 * UNIT[:1]])
    noise = saa.GaussianNoise(weights=np.r_[np.ones(119), 1e-18])
    result = saa.fit(
        model(B, B @ TRUTH + 0.1 * ERRORS * np.r_[np.ones(119), 1e-9], likelihood=noise)
    )
    assert abs(result.hyperparameters["mean"] - 3) < 3 * result.std_errors["mean"] < 3


@pytest.mark.parametrize(("cells", "wavenumber", "method"), [(100, 90, "exact"), (300, 150, "slq")])
def test_fine_scale_is_not_called_noise(cells, wavenumber, method):
    grid = saa.Grid(cells)
    x = grid.points[:, 0]
    y = 3 * torch.sin(4 * x) + 0.7 * torch.sin(wavenumber * x) + 0.02 * dense.normal(0, cells)
    near = model(np.eye(cells), y, saa.MaternPrior(grid, lengthscale=0.05, variance=4), noise=4e-4)
    far = model(np.eye(cells), y, saa.MaternPrior(grid))
    saa.fit(objective_of(far, method=method))
    assert objective_of(far).estimate().objective < saa.fit(near).objective + 0.5


def test_noise_that_vanishes_is_noted():
    grid = saa.Grid(60)
    y = saa.MaternPrior(grid, 1.5, variance=1, lengthscale=0.1).sample(seed=0)[0]
    rough, noisy = (
        saa.fit(model(np.eye(60), y + x * dense.normal(0, 60), saa.MaternPrior(grid, 0.5)))
        for x in (0, 1)
    )
    assert "not to be trusted" in " ".join(rough.notes)
    assert "not to be trusted" not in " ".join(noisy.notes)


def test_groups_in_other_units_reach_the_same_optimum():
    groups = np.repeat([1.0, 1e-6], 60)
    found, plain = (
        saa.fit(model(A * x[:, None], DATA * x, likelihood=saa.GaussianNoise(groups=groups)))
        for x in (groups, groups**0)
    )
    assert_close(
        np.divide(found.hyperparameters["noise"], plain.hyperparameters["noise"]) / [1e-12, 1],
        [1, 1],
        0.01,
    )


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("unit", "length"), [(1e6, 1), (1, 1e5), (1e-2, 1)])
def test_gpytorch_modules_reach_the_same_optimum_in_any_units(unit, length, bounded):
    def wide(low, high):
        return Interval(low, high) if bounded else None

    base = kernels.MaternKernel(1.5, lengthscale_constraint=wide(1e-3, 1e9))
    kernel = kernels.ScaleKernel(base, outputscale_constraint=wide(1e-8, 1e16))
    grid = saa.Grid(GRID.shape, length * np.array(GRID.bounds))
    prior = saa.GaussianPrior(
        grid, kernel, gpytorch.means.ConstantMean(constant_constraint=wide(-1e9, 1e9))
    )
    result = saa.fit(model(data=unit * DATA, prior=prior))
    assert abs(result.objective - 120 * np.log(unit) - best()) < 0.01


@pytest.mark.parametrize(
    "mean", ["constant", gpytorch.means.ConstantMean()], ids=["ours", "theirs"]
)
def test_error_of_a_learned_mean_is_in_the_posterior_by_default(mean):
    built, B = (
        model(A[:4], DATA[:4], known(lengthscale=0.3, mean=mean), noise=0.01),
        torch.from_numpy(A[:4]),
    )
    for options, of_level in (({}, 1e6), ({"mean_uncertainty": False}, 0)):
        Q = dense.matern(GRID.points, 1.5, 0.3) + of_level
        expected = Q - Q @ B.T @ torch.linalg.solve(B @ Q @ B.T + 0.01 * dense.identity(4), B @ Q)
        assert_close(built.posterior(**options).variance, expected.diagonal(), 1e-5)


@pytest.mark.parametrize("kind", ["constant", "drift"])
def test_hyperprior_on_the_mean_counts_in_the_fit_and_the_posterior(kind):
    prior = known(mean="constant" if kind == "constant" else saa.DriftMean(np.ones(140)))
    built = model(prior=prior, noise=0.01).requires_grad_(False)
    prior.mean_module.requires_grad_(True)
    belief = gpytorch.priors.NormalPrior(10.0, 0.5)
    prior.mean_module.register_prior("belief", belief, lambda x: x.coefficients)
    B, Q, data = torch.from_numpy(A), dense.matern(GRID.points, 1.5, 2), torch.from_numpy(DATA)
    psi = B @ Q @ B.T + 0.01 * dense.identity(120)
    beta, variance = (x.item() for x in dense.least_squares(psi, B.sum(1, keepdim=True), data))
    combined = 1 / (1 / variance + 4)
    result = saa.fit(built)
    assert_close(
        np.ravel(result.hyperparameters["mean"]), [combined * (beta / variance + 40)], 1e-6
    )
    assert_close(np.ravel(result.std_errors["mean"]), [combined**0.5], 1e-4)
    mean, covariance = dense.posterior(
        B, Q + 0.25, psi + 0.25 * B.sum(1).outer(B.sum(1)), 10 + 0 * Q[0], data
    )
    assert_close(built.posterior().mean, mean, 1e-6)
    assert_close(built.posterior().variance, covariance.diagonal(), 1e-4)


def test_added_loss_terms_count():
    built = model(prior=known(), noise=0.01)

    class Pull(gpytorch.mlls.AddedLossTerm):
        def loss(self):
            return -1e4 * (built.prior.lengthscale - 1) ** 2

    before = objective_of(built).estimate().objective
    built.register_added_loss_term("pull")
    built.update_added_loss_term("pull", Pull())
    assert_close(objective_of(built).estimate().objective - before, 1e4)
    assert abs(saa.fit(built).hyperparameters["lengthscale"] - 1) < 0.01


def bounded_without_a_transform():
    bounds = Interval(0.1, 0.5, transform=None, initial_value=0.3)
    kernel = kernels.ScaleKernel(kernels.MaternKernel(1.5, lengthscale_constraint=bounds))
    return model(prior=saa.GaussianPrior(GRID, kernel, 3))


def test_bounds_without_a_transform_hold_in_a_fit_and_in_a_loop():
    with pytest.warns(saa.ConvergenceWarning, match="bound"):
        assert_close(saa.fit(bounded_without_a_transform()).hyperparameters["lengthscale"], 0.5)
    built = bounded_without_a_transform()
    mll, optimizer = objective_of(built), torch.optim.Adam(built.parameters(), 0.1)
    for _ in range(10):
        optimizer.zero_grad()
        (-mll(built(), built.train_targets)).backward()
        optimizer.step()
    assert_close(built.hyperparameters()["lengthscale"], 0.5)


def test_botorch_defaults_work():
    modules = pytest.importorskip("botorch.models.utils.gpytorch_modules")
    prior = saa.GaussianPrior(GRID, modules.get_covar_module_with_dim_scaled_prior(2), "constant")
    built = model(prior=prior, likelihood=modules.get_gaussian_likelihood_with_lognormal_prior())
    assert saa.fit(built).converged
    gradient = dense.gradient(
        objective_of(built).estimate().objective, prior.covar_module.parameters()
    )
    assert gradient.abs().max() < 0.2


@pytest.mark.parametrize(("low", "high", "edge"), [(0.5, 1.0, 1.0), (6.0, 9.0, 6.0)])
def test_support_of_a_hyperprior_bounds_the_fit(low, high, edge):
    built = model()
    built.register_prior(
        "range", gpytorch.priors.UniformPrior(low, high), lambda x: x.prior.lengthscale
    )
    with pytest.raises(ValueError, match="outside the support of the hyperprior 'range'"):
        objective_of(built).estimate()
    result = saa.fit(built)
    assert_close(result.hyperparameters["lengthscale"], edge, 1e-5)
    assert "support" in result.notes[-1]


def test_constraints_that_exclude_the_default_start_are_no_error():
    prior, noise = saa.MaternPrior(GRID), saa.GaussianNoise()
    prior.covar_module.register_constraint("raw_outputscale", GreaterThan(0.5))
    prior.covar_module.base_kernel.register_constraint("raw_lengthscale", Interval(1.5, 9))
    noise.noise_covar.register_constraint("raw_noise", Interval(1e-3, 2e-2))
    assert abs(saa.fit(model(prior=prior, likelihood=noise)).objective - best()) < 0.01


def test_every_parameter_is_reported_with_its_error():
    gain = torch.nn.Parameter(torch.tensor(1e-6, dtype=torch.float64))
    matrix = 1e6 * torch.from_numpy(A)
    operator = saa.FunctionOperator(
        lambda x: gain * matrix @ x, lambda y: gain * matrix.T @ y, A.shape, batched=True
    )
    kernel = kernels.ScaleKernel(kernels.PeriodicKernel()) + kernels.ScaleKernel(
        kernels.MaternKernel(1.5)
    )
    built = model(operator, 2 * DATA, saa.GaussianPrior(GRID, kernel, 3))
    built.register_parameter("gain", gain)
    result = saa.fit(built)
    assert len(result.hyperparameters["outputscale"]) == 2
    for name in ("outputscale", "period_length", "gain"):
        assert np.all(np.array(result.std_errors[name]) > 0)
    assert abs(result.hyperparameters["gain"] - 2e-6) < 3 * result.std_errors["gain"] < 2e-6

import cases
import dense
import gpytorch
import numpy as np
import pytest
import scipy.optimize
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa

PROBLEM = saa.problems.static_seismic(16, 10, 12, noise_level=0.05)
A = PROBLEM.operator.to_dense()


def seismic(operator=A, data=PROBLEM.data, *, nu=1.5, mean="zero", noise=None, **options):
    theta = {name: options.pop(name, None) for name in ("variance", "lengthscale")}
    prior = saa.MaternPrior(PROBLEM.grid, nu, mean=mean, **theta)
    return saa.InverseModel(operator, data, prior, noise=noise, **options)


def dense_objective(logs):
    noise, variance, lengthscale = torch.as_tensor(logs).exp()
    Q = variance * dense.matern(PROBLEM.grid.points, 1.5, lengthscale)
    return dense.objective(A @ Q @ A.T + noise * dense.identity(len(A)), PROBLEM.data)


def logs_of(values):
    return np.log([values[name] for name in ("noise", "variance", "lengthscale")])


@pytest.fixture(scope="module")
def optimum():
    return scipy.optimize.minimize(lambda x: dense_objective(x).item(), [-7.0, -1, 0])


def excess(model, optimum):
    return dense_objective(logs_of(model.hyperparameters())).item() - optimum.fun


@pytest.mark.parametrize(("method", "nats"), [("exact", 1e-3), ("slq", 0.05)])
def test_fit_finds_the_optimum_in_few_evaluations(method, nats, optimum, capsys):
    model = seismic()
    result = saa.fit(objective_of(model, method=method))
    assert result.converged
    assert excess(model, optimum) < nats
    assert result.evaluations == len(result.history) <= 10
    assert result.hyperparameters == model.hyperparameters()
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_every_kind_of_model_ends_at_a_stationary_point(case, method):
    before = case.objective()
    result = saa.fit(objective_of(case.model, method=method))
    assert result.converged
    assert abs(result.objective - case.objective()) < 4 * result.objective_std_error + 1e-6
    assert case.objective() < before
    assert result.hyperparameters.keys() == result.std_errors.keys()
    if method == "exact":
        assert case.gradient(case.objective()).abs().max() < 0.2


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_standard_errors_are_those_of_the_curvature(method):
    result = saa.fit(objective_of(seismic(), method=method))
    logs = logs_of(result.hyperparameters)
    hessian = torch.autograd.functional.hessian(dense_objective, torch.from_numpy(logs))
    ratio = np.exp(logs_of(result.std_errors) - logs) / hessian.inverse().diag().sqrt().numpy()
    assert_close(ratio, np.ones(3), 0.01 if method == "exact" else 0.15)


@pytest.mark.thorough
def test_monte_carlo_errors_match_the_scatter_between_seeds():
    options = {"method": "slq", "preconditioner": None, "num_probes": 8}
    results = [saa.fit(objective_of(seismic(), seed=x, **options)) for x in range(12)]
    scatter = np.std([x.hyperparameters["noise"] for x in results], ddof=1)
    stated = np.sqrt(np.mean([x.monte_carlo_errors["noise"] ** 2 for x in results]))
    assert abs(np.log(scatter / stated)) < 3 / np.sqrt(2 * 11)


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, -1, -1), (1, -1, 1), (-1, 1, -1), (-1, 1, 1)])
def test_fit_recovers_from_starts_that_are_far_off(signs, method, optimum):
    noise, variance, lengthscale = np.exp(optimum.x) * 1e4 ** np.array(signs)
    model = seismic(noise=noise, variance=variance, lengthscale=lengthscale)
    assert saa.fit(objective_of(model, method=method)).converged
    assert excess(model, optimum) < 0.05


@pytest.mark.parametrize("method", ["exact", "slq"])
def test_length_scale_below_the_node_spacing_is_not_lost_on_a_plateau(method):
    grid, basis = saa.Grid(300), saa.SplineBasis(12)
    truth = saa.MaternPrior(grid, variance=1, lengthscale=0.012, mean="zero").sample(seed=1)[0]
    data = truth + 0.1 * dense.normal(0, 300)
    model = saa.InverseModel(np.eye(300), data, saa.MaternPrior(grid, mean="zero"))
    result = saa.fit(objective_of(model, method=method, preconditioner=basis))
    assert abs(result.hyperparameters["lengthscale"] - 0.012) < 3 * result.std_errors["lengthscale"]
    assert result.std_errors["lengthscale"] < 0.003


@pytest.mark.thorough
def test_adam_reaches_the_optimum(optimum):
    model = seismic()
    mll, optimizer = objective_of(model, method="slq"), torch.optim.Adam(model.parameters(), 0.3)
    for _ in range(200):
        optimizer.zero_grad()
        (-mll(model(), model.train_targets)).backward()
        optimizer.step()
    assert excess(model, optimum) < 0.1


def test_lbfgs_reaches_the_optimum(optimum):
    model = seismic()
    mll = objective_of(model, method="slq")
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        loss = -mll(model(), model.train_targets)
        loss.backward()
        return loss

    optimizer.step(closure)
    assert excess(model, optimum) < 0.1


def test_frozen_parameters_are_left_alone():
    model = seismic(likelihood=saa.GaussianNoise(2e-3, fixed=True), lengthscale=0.4)
    model.prior.covar_module.base_kernel.requires_grad_(False)
    before, result = model.hyperparameters(), saa.fit(model)
    for name in ("noise", "lengthscale"):
        assert (result.hyperparameters[name], result.std_errors[name]) == (before[name], 0)
    assert result.hyperparameters["variance"] != before["variance"]


def test_learned_mean_is_the_least_squares_one():
    case = cases.static(60)
    result = saa.fit(case.model)
    beta, covariance = dense.least_squares(case.psi(), case.A.sum(1, keepdim=True), case.data)
    assert_close(result.hyperparameters["mean"], beta[0], 1e-8)
    assert_close(result.std_errors["mean"], covariance[0, 0].sqrt(), 1e-8)


def test_two_instruments_get_their_own_noise():
    groups = np.array(["old", "new"] * 60)
    deviations = torch.from_numpy(np.where(groups == "old", 0.1, 0.01))
    data = A @ PROBLEM.truth + deviations * dense.normal(0, 120)
    result = saa.fit(seismic(data=data, likelihood=saa.GaussianNoise(groups=groups)))
    errors = np.subtract(result.hyperparameters["noise"], [1e-4, 1e-2])
    assert (np.abs(errors) < 3 * np.array(result.std_errors["noise"])).all()


def test_space_time_result_names_both_length_scales():
    names = {"noise", "variance", "time_lengthscale", "space_lengthscale", "mean"}
    assert saa.fit(cases.same_rays().model).hyperparameters.keys() == names


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_interrupted_fit_keeps_the_best_theta(error, optimum):
    calls, limit = 0, np.inf

    def rmatvec(y):
        nonlocal calls
        calls += 1
        if calls > limit:
            raise error
        return A.T @ y

    def build():
        return seismic(saa.FunctionOperator(A.matmul, rmatvec, A.shape), noise=1.0)

    saa.fit(objective_of(build(), method="slq"))
    calls, limit, model = 0, calls - 20, build()
    with pytest.raises(error):
        saa.fit(objective_of(model, method="slq"))
    assert excess(model, optimum) < 0.05


def test_running_out_of_evaluations_is_one_warning_with_the_remedy():
    with pytest.warns(saa.ConvergenceWarning, match="Raise max_evaluations") as caught:
        result = saa.fit(seismic(), max_evaluations=2)
    assert (len(caught), result.converged, result.evaluations) == (1, False, 2)


def test_ending_on_a_bound_is_reported():
    data = A @ PROBLEM.truth + 1e-3 * dense.normal(0, 120)
    model = seismic(data=data, likelihood=gpytorch.likelihoods.GaussianLikelihood())
    with pytest.warns(saa.ConvergenceWarning, match="bound"):
        assert "bound" in str(saa.fit(model))


def test_printed_result_tells_variance_from_deviation_and_names_the_ridge():
    result = saa.fit(seismic(nu=0.5))
    rows = {line[:22].strip(): line[22:].split() for line in str(result).splitlines()}
    assert_close(float(rows["noise variance"][0]), result.hyperparameters["noise"], 1e-3)
    assert_close(float(rows["noise std dev"][0]) ** 2, result.hyperparameters["noise"], 2e-3)
    assert "lie on a ridge" in " ".join(str(result).split())


@pytest.mark.parametrize(("lengthscale", "words"), [(0.01, "below the size"), (50, "far beyond")])
def test_length_scales_that_the_grid_cannot_show_are_noted(lengthscale, words):
    model = seismic(lengthscale=lengthscale)
    model.prior.covar_module.base_kernel.requires_grad_(False)
    assert any(words in note for note in saa.fit(model).notes)


def test_progress_shows_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    saa.fit(seismic())
    assert "evaluation" in capsys.readouterr().err

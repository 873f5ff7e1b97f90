"""No result outlives what it came from, and no name decides what a value means."""

import warnings

import cases
import dense
import pytest
import torch
from cases import objective_of
from dense import assert_close, assert_moments

import torch_saa as saa

LINE = saa.Grid(30)
WAVE = torch.sin(7 * LINE.points[:, 0]) + 0.1 * dense.normal(0, 30)


def on_a_line(prior, data=WAVE, **options):
    return saa.InverseModel(dense.identity(len(data)), data, prior, drop_missing=True, **options)


def stated(nu=1.5, mean="zero"):
    return saa.MaternPrior(LINE, nu, variance=1, lengthscale=0.2, mean=mean)


def exact(model):
    return objective_of(model, method="exact").estimate().objective


@pytest.mark.parametrize("refresh", [False, True])
def test_matrix_free_operator_may_change(refresh):
    matrix = dense.normal(1, 200, 30)
    data = matrix @ WAVE + 0.1 * dense.normal(2, 200)
    operator = saa.FunctionOperator(matrix.matmul, matrix.T.matmul, matrix.shape, batched=True)
    mll = objective_of(saa.InverseModel(operator, data, stated(), noise=0.01))
    mll.estimate()
    matrix *= 1.2
    if refresh:
        mll.refresh()
    psi = matrix @ dense.matern(LINE.points, 1.5, 0.2) @ matrix.T + 0.01 * dense.identity(200)
    assert_close(mll.estimate().objective, dense.objective(psi, data), 1e-8)


def test_other_covariates_with_the_same_sums():
    early = (torch.arange(30) < 15).double()
    model = on_a_line(stated(mean=saa.DriftMean(early)), noise=0.01)
    exact(model)
    model.prior.mean = saa.DriftMean(1 - early)
    psi = dense.matern(LINE.points, 1.5, 0.2) + 0.01 * dense.identity(30)
    level = dense.least_squares(psi, 1 - early[:, None], WAVE)[0]
    assert_close(exact(model), dense.objective(psi, WAVE - level * (1 - early)))


def test_state_brings_its_smoothness():
    saved, other = (on_a_line(stated(nu), noise=0.1) for nu in (0.5, 2.5))
    with pytest.warns(UserWarning, match="nu=0.5"):
        other.load_state_dict(saved.state_dict())
    assert other.prior.nu == 0.5
    assert_close(exact(other), exact(saved))


def test_first_format_keeps_the_smoothness_of_the_model():
    model = on_a_line(stated(2.5))
    state = {key: x for key, x in model.state_dict().items() if not key.endswith(".nu")}
    model.load_state_dict(state | {"format_version": torch.tensor(1)})
    assert model.prior.nu == 2.5
    assert model.state_dict()["format_version"] > 1


def test_loaded_outlier_weights_are_those_of_the_data_at_hand():
    gappy = WAVE.index_fill(0, torch.tensor([3, 8]), torch.nan)
    saved, other = (on_a_line(stated(), x, likelihood=saa.StudentNoise()) for x in (WAVE, gappy))
    saved.likelihood.log_weights.data = dense.normal(3, 30)
    other.load_state_dict(saved.state_dict())
    assert_close(other.likelihood.outlier_weights, dense.normal(3, 30).exp()[~gappy.isnan()])


def test_models_that_share_a_heavy_tailed_noise_keep_their_own_weights():
    noise = saa.StudentNoise()
    first = on_a_line(stated(), WAVE + 5 * (torch.arange(30) == 9), likelihood=noise)
    first.likelihood.log_weights.data[9] = -4
    second = on_a_line(stated(), likelihood=noise)
    assert first.likelihood.outlier_weights[9] < 0.1 < second.likelihood.outlier_weights[9]
    assert first.likelihood.raw_dof is second.likelihood.raw_dof


@pytest.mark.parametrize("name", ["field", "kernel", "mean_flow", "noise_source", "variance_map"])
def test_name_of_a_block_changes_nothing(name):
    model = on_a_line(saa.BlockPrior(**{name: stated()}), noise=0.5, hyperprior_rate=1)
    psi = dense.matern(LINE.points, 1.5, 0.2) + 0.5 * dense.identity(30)
    assert_close(exact(model), dense.objective(psi, WAVE) + 0.5 + 1 + 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_interval_of_a_smoothness_stays_in_its_range(seed):
    data = stated().sample(seed=seed)[0] + 0.2 * dense.normal(seed, 30)
    with warnings.catch_warnings(action="ignore", category=saa.ConvergenceWarning):
        result = saa.fit(on_a_line(saa.MaternPrior(LINE, learn_nu=True), data))
    low, high = result.interval("nu")
    assert 0.0199 < low <= result.hyperparameters["nu"] <= high < 50.01


def test_subclass_that_restates_the_covariance_draws_from_it():
    class WithNugget(saa.MaternPrior):
        def covariance(self):
            return super().covariance().to_dense() + 2 * dense.identity(self.size)

    prior = WithNugget(LINE, variance=1, lengthscale=0.2, mean="zero")
    covariance = dense.matern(LINE.points, 1.5, 0.2) + 2 * dense.identity(30)
    assert_moments(prior.sample(4000, seed=0), 0 * WAVE, covariance)


def test_own_prior_gets_a_preconditioner_by_stating_its_field():
    grid = saa.Grid((12, 14), cases.BOUNDS)

    def kernel(left, right):
        return torch.exp(-(torch.cdist(left, right) ** 2))

    class Plain(saa.Prior):
        size = len(grid)

        def covariance(self):
            return kernel(grid.points, grid.points)

        def fixed_mean(self):
            return 0 * grid.points[:, 0]

        def hyperparameters(self):
            return {}

    class Placed(Plain):
        def fields(self):
            return [self.Field(grid, kernel)]

    A = cases.rays(grid, 200)
    models = (
        saa.InverseModel(A, cases.observe(A, grid.points), kind(), noise=1e-3)
        for kind in (Plain, Placed)
    )
    plain, placed = (objective_of(x, method="slq").estimate() for x in models)
    assert placed.iterations < plain.iterations / 4
    assert abs(placed.objective - plain.objective) < 4 * plain.std_error


def test_swapped_time_factor_is_held_at_a_variance_of_one():
    prior = cases.same_rays().model.prior
    prior.time = saa.MaternPrior(saa.Grid(4), variance=4)
    assert_close(prior.covariance().diagonal()[0], prior.variance)
    assert len(prior.trends()) == 1


def test_views_of_a_posterior_follow_their_sources():
    model, weights = on_a_line(stated()), dense.normal(0, 1, 30)
    L = saa.FunctionOperator(weights.matmul, weights.T.matmul, weights.shape, batched=True)
    total, covariance = model.posterior().predict(L), model.posterior().covariance
    before = total.stddev, covariance.to_dense()
    weights *= 2
    assert_close(total.stddev, 2 * before[0])
    model.noise = 3 * model.noise
    assert_close(covariance.to_dense().diagonal(), model.posterior().variance)


def test_fit_says_when_nothing_depends_on_a_registered_parameter():
    model = on_a_line(stated())
    model.register_parameter("gain", torch.nn.Parameter(torch.ones((), dtype=torch.float64)))
    assert any("does not depend on gain" in note for note in saa.fit(model).notes)

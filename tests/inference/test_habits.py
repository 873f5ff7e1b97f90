"""What users set is kept, shortcuts are checked, and the habits of torch and of data files work."""

import datetime
import warnings

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from cases import objective_of
from dense import assert_close
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from survey import DATA, GRID, TRUTH, A, best, known, model

import torch_saa as saa


def value(built):
    return objective_of(built).estimate().objective


@pytest.mark.parametrize("way", ["loaded", "initialised", "frozen"])
def test_values_from_before_the_model_survive(way):
    prior, noise = saa.MaternPrior(GRID), saa.GaussianNoise()
    if way == "loaded":
        prior.load_state_dict(saa.MaternPrior(GRID, variance=7).state_dict())
        noise.load_state_dict(saa.GaussianNoise(0.3).state_dict())
    else:
        prior.covar_module.initialize(outputscale=7.0)
        noise.initialize(noise=0.3)
    prior.mean_module.raw_constant.data.fill_(5)
    prior.requires_grad_(way != "frozen")
    found = model(prior=prior, likelihood=noise).hyperparameters()
    assert_close([found[x] for x in ("variance", "noise", "mean")], [7, 0.3, 5], 1e-6)


@pytest.mark.parametrize("mean", [9.0, TRUTH, "zero", saa.DriftMean(np.ones(140))], ids=type)
def test_setting_the_mean_is_as_passing_it(mean):
    built = model(prior=known(mean="constant"), noise=0.01)
    posterior = built.posterior()
    assert posterior.converged
    built.prior.mean = mean
    expected = model(prior=known(mean=mean), noise=0.01).posterior().mean
    with pytest.raises(ValueError, match="each of the 140"):
        built.prior.mean = [1, 2]
    assert_close(posterior.mean, expected)


def test_mean_of_the_time_factor_is_used():
    prior = saa.KroneckerPrior(saa.MaternPrior([0.0, 1.0], mean=[0, 50]), known())
    assert_close(prior.mean, np.repeat([3.0, 53], 140))
    prior.time.mean = saa.DriftMean([0.0, 1.0])
    built = model(
        saa.per_frame(A, 2),
        np.r_[DATA, DATA + 50 * A.sum(1) + 0.1 * np.sin(DATA * 99)],
        prior,
        noise=0.01,
    )
    prior.requires_grad_(False)
    result = saa.fit(built)
    assert abs(result.hyperparameters["time_mean"][0] - 50) < 3 * result.std_errors["time_mean"][0]


@pytest.mark.parametrize(
    "kind", [lambda x: saa.GaussianNoise(1.0, weights=x), FixedNoiseGaussianLikelihood]
)
def test_models_can_share_a_likelihood(kind):
    variances, fold = torch.linspace(0.01, 1, 120, dtype=torch.float64), np.arange(120) // 60

    def build(left_out, noise):
        return model(
            data=np.where(fold == left_out, np.nan, DATA),
            prior=known(),
            likelihood=noise,
            drop_missing=True,
        )

    shared = kind(variances)
    for left_out, built in enumerate([build(0, shared), build(1, shared)]):
        found = saa.SAAMarginalLogLikelihood(shared, built)(built(), built.train_targets)
        theirs = gpytorch.mlls.ExactMarginalLogLikelihood(built.likelihood, built)
        assert_close(theirs(built(), built.train_targets), found)
        assert_close(value(built), value(build(left_out, kind(variances))))


@pytest.mark.parametrize("cell", [0, 77, 139])
@pytest.mark.parametrize("differs", ["variance", "length"])
def test_kernel_that_differs_in_one_cell_takes_no_shortcut(cell, differs):
    class Odd(gpytorch.kernels.MaternKernel):
        def forward(self, a, b, diag=False, **options):
            u, v = (1.0 * (x == GRID.points[cell]).all(-1) for x in (a, b))
            if differs == "length":
                return super().forward(a + 99 * u[:, None], b + 99 * v[:, None], diag=diag)
            return super().forward(a, b, diag=diag) * (
                (1 + u) * (1 + v) if diag else torch.outer(1 + u, 1 + v)
            )

    prior = saa.GaussianPrior(GRID, Odd(1.5))
    prior.covar_module.lengthscale = 0.1
    assert_close(prior.covariance().to_dense(), prior.covar_module(GRID.points).to_dense())


@pytest.mark.parametrize(("variance", "warns"), [(0.1, False), (100, True)])
def test_rounding_inside_an_operator_is_in_the_stated_error(variance, warns):
    single = torch.from_numpy(A).float()
    rounded = saa.FunctionOperator(
        single.matmul, single.T.matmul, A.shape, batched=True, input_dtype=torch.float32
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, right = (
            objective_of(
                model(x, prior=known(variance=variance, lengthscale=30), noise=1e-3)
            ).estimate()
            for x in (rounded, single.double())
        )
    assert any("rounding inside A" in str(x.message) for x in caught) == warns
    assert abs(found.objective - right.objective) < 3 * found.std_error


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_dot_test_sees_a_block_of_small_rows(dtype):
    B = torch.from_numpy(A * np.repeat([1, 1e-5], 60)[:, None]).to(dtype)
    wrong = torch.cat([B[:60], 1.1 * B[60:]])
    model(saa.FunctionOperator(B.matmul, B.T.matmul, A.shape, input_dtype=dtype))
    with pytest.raises(ValueError, match="dot test"):
        model(saa.FunctionOperator(B.matmul, wrong.T.matmul, A.shape, input_dtype=dtype))


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, torch.no_grad, lambda: torch.autocast("cpu", torch.bfloat16)]
)
@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.sweep
def test_modes_of_torch_change_nothing(mode, method):
    def run(mode):
        with mode():
            mll = objective_of(model().float(), method=method)
            mll.estimate()
            first, posterior = (
                saa.fit(mll, tolerance=5).objective,
                mll.model.posterior(method=method).mean,
            )
        (-mll(mll.model(), mll.model.train_targets)).backward()
        return first, saa.fit(mll).objective, posterior.tolist()

    assert run(mode) == run(torch.enable_grad)


@pytest.mark.filterwarnings("ignore::torch_saa.ConvergenceWarning")
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_lbfgs_without_a_line_search_converges_or_names_it(nu):
    built = model(prior=saa.MaternPrior(GRID, nu))
    mll, optimizer = objective_of(built), torch.optim.LBFGS(built.parameters(), max_iter=100)

    def closure():
        optimizer.zero_grad()
        loss = -mll(built(), built.train_targets)
        loss.backward()
        return loss

    try:
        optimizer.step(closure)
    except ValueError as error:
        assert "line_search_fn" in str(error)
    else:
        assert value(built) < saa.fit(built).objective + 0.1


@pytest.mark.parametrize("gaps", [slice(0, 0), slice(0, 7), slice(50, 57)])
def test_new_data_leave_no_stale_cache(gaps):
    def build(data):
        return model(
            data=data,
            prior=known(),
            likelihood=saa.GaussianNoise(0.01, weights=1 + DATA**2),
            drop_missing=True,
        )

    old, new = np.where(np.arange(120) < 7, np.nan, DATA), DATA + 1
    new[gaps] = np.nan
    built = build(old)
    posterior, mll = (
        built.posterior(),
        objective_of(built, method="slq", preconditioner=saa.SplineBasis(5)),
    )
    assert posterior.converged and mll.estimate().converged
    built.set_train_data(targets=new)
    for bad, words in ((new[:5], "each of the 120 rows"), (new * np.inf, "finite")):
        with pytest.raises(ValueError, match=words):
            built.set_train_data(targets=bad)
    assert_close(posterior.mean, build(new).posterior().mean)
    fresh = objective_of(build(new), method="slq", preconditioner=saa.SplineBasis(5))
    assert_close(mll.estimate().objective, fresh.estimate().objective)


def test_gaps_in_targets_and_points_in_a_call_name_the_cure():
    built = model()
    with pytest.raises(ValueError, match="drop_missing=True"):
        objective_of(built)(built(), DATA * np.nan)
    with pytest.raises(ValueError, match="drop_missing=True"):
        built.set_train_data(targets=np.where(DATA > 5, np.nan, DATA))
    with pytest.raises(TypeError, match=r"model.posterior\(\)"):
        built(GRID.points)


def test_failed_fit_leaves_the_model_as_it_was():
    built = model(memory_limit=2**16)
    before = {name: x.clone() for name, x in built.state_dict().items()}
    with pytest.raises(ValueError, match="memory limit"):
        saa.fit(objective_of(built, method="exact"))
    assert all(torch.equal(x, before[name]) for name, x in built.state_dict().items())


def test_coordinates_in_single_precision_form_a_grid():
    axes = 147.2 + 0.01 * np.arange(80), -35 + 0.002 * np.arange(40)
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    assert_close(saa.Grid.from_points(points.astype("f4")).points, points, 1e-7)


TIMES = pd.date_range("1970-01-03", periods=4, freq="12h")


@pytest.mark.parametrize(
    "times",
    [
        TIMES,
        TIMES.to_numpy(),
        pd.Series(TIMES),
        TIMES.tz_localize("UTC"),
        list(TIMES.to_pydatetime()),
        TIMES - datetime.datetime(1970, 1, 1),
    ],
    ids=type,
)
def test_times_are_in_days(times):
    days = [[2], [2.5], [3], [3.5]]
    assert_close(saa.MaternPrior(times).domain, days)
    assert_close(saa.Grid.from_points(times).points, days)


GAP = np.arange(120) < 5
LABELS = np.arange(120) % 2


@pytest.mark.parametrize(
    "groups",
    [
        np.ma.array(LABELS - 999 * GAP, mask=GAP),
        np.where(GAP, np.nan, LABELS),
        pd.Series(LABELS).astype("string").mask(GAP),
    ],
    ids=type,
)
def test_rows_without_a_datum_need_no_label(groups):
    found, expected = (
        model(
            data=np.where(GAP, np.nan, DATA),
            likelihood=saa.GaussianNoise([0.1, 0.2], groups=x),
            drop_missing=True,
        )
        for x in (groups, LABELS)
    )
    assert value(found) == value(expected)
    with pytest.raises(ValueError, match="label wherever there is a datum"):
        model(likelihood=saa.GaussianNoise(groups=groups))


@pytest.mark.parametrize("seed", range(4))
def test_answer_depends_on_no_unit_order_or_form(seed):
    rng = np.random.default_rng(seed)
    order, rows, unit = (
        rng.permutation(120),
        10 ** rng.uniform(-3, 3, 120),
        10 ** rng.uniform(-9, 9),
    )
    B = torch.from_numpy(rows[:, None] * A[order])
    form = [
        B,
        B.to_sparse(),
        saa.FunctionOperator(B.matmul, B.T.matmul, B.shape),
        B.numpy().tolist(),
    ][seed]
    other = model(form, unit * rows * DATA[order], likelihood=saa.GaussianNoise(weights=rows**2))
    plain = model()
    assert abs(saa.fit(other).objective - np.log(unit * rows).sum() - best()) < 1e-3
    saa.fit(plain)
    assert_close(other.posterior().mean / unit, plain.posterior().mean, 1e-3)
    assert_close(other.posterior().stddev / unit, plain.posterior().stddev, 1e-2)

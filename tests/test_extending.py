"""The kinds that the manual defines from public names alone, against dense algebra."""

import re
from pathlib import Path

import cases
import dense
import pytest
import torch
from dense import assert_close, assert_moments

import torch_saa as saa

PAGE = (Path(__file__).parents[1] / "docs" / "extending.md").read_text()
KINDS = {}
exec("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[:3]), KINDS)


def periodic_domain():
    circle = KINDS["Circle"](30)
    prior, A = saa.MaternPrior(circle), dense.uniform(0, 40, 30) ** 8
    model = saa.InverseModel(A, cases.observe(A, circle.points), prior)
    plane = torch.view_as_real(torch.exp(1j * circle.angles))

    def covariance():
        return prior.variance * dense.matern(plane, 1.5, prior.lengthscale)

    return cases.Case(model, A, covariance, lambda: model.noise), "auto"


def autoregressive_noise():
    grid, noise = saa.Grid((6, 9), cases.BOUNDS), KINDS["AR1Noise"]()
    A, prior = cases.rays(grid, 50).to_dense(), saa.MaternPrior(grid)
    data = cases.observe(A, grid.points, 0) + 0.05 * dense.normal(0, 52).unfold(0, 3, 1).sum(1)
    data[[3, 4, 20]] = torch.nan
    model, seen = (
        saa.InverseModel(A, data, prior, likelihood=noise, drop_missing=True),
        data == data,
    )
    lags = (torch.arange(50)[:, None] - torch.arange(50)).abs()[seen][:, seen]

    def covariance():
        return noise.log_variance.exp() * noise.logit.sigmoid() ** lags

    return cases.Case(model, A[seen], lambda: cases.matern_of(prior), covariance), "auto"


def jacobi():
    return cases.static(40), KINDS["Jacobi"]()


class Offsets(saa.Prior):
    size = 12

    def __init__(self):
        super().__init__()
        self.log_variance = torch.nn.Parameter(torch.tensor(0.0))

    def covariance(self):
        return self.log_variance.exp() * (0.5 + torch.eye(12, dtype=self.log_variance.dtype))

    def fixed_mean(self):
        return self.log_variance.new_zeros(12)

    def hyperparameters(self):
        return {"variance": self.log_variance.exp()}


def own_prior():
    A, prior = dense.normal(0, 30, 12), Offsets()
    model = saa.InverseModel(A, cases.observe(A, dense.normal(1, 12, 1)), prior)
    case = cases.Case(model, A, prior.covariance, lambda: model.noise)
    case.mean = prior.fixed_mean
    return case, "auto"


@pytest.mark.parametrize("method", ["exact", "slq"])
@pytest.mark.parametrize("kind", [periodic_domain, autoregressive_noise, jacobi, own_prior])
def test_kind_goes_through_fit_and_posterior(kind, method):
    case, preconditioner = kind()
    model, options = case.model, {"method": method, "preconditioner": preconditioner}
    exact = cases.orthogonal_slq(model, preconditioner=preconditioner)
    found = (exact if method == "slq" else cases.objective_of(model)).estimate().objective
    assert_close(found, case.objective(), 1e-9)
    assert_close(case.gradient(found), case.gradient(case.objective()), 1e-8)

    result = saa.fit(cases.objective_of(model, **options))
    assert abs(result.objective - case.objective()) < 4 * result.objective_std_error + 1e-6
    assert result.converged
    (mean, covariance), posterior = (
        case.posterior(),
        model.posterior(mean_uncertainty=False, **options),
    )
    assert_close(posterior.mean, mean, 1e-7)
    assert_close(posterior.variance, covariance.diagonal(), 1e-6)
    assert_moments(posterior.sample(500, seed=0), mean, covariance)


def test_operators_are_public_and_differentiable(case):
    model, columns = case.model, dense.normal(0, len(case.data), 2)
    assert_close(model.operator.to_dense(), case.A)
    assert_close(model.prior.covariance().to_dense(), case.covariance())
    found, expected = model.marginal_covariance() @ columns, case.psi() @ columns
    assert_close(found, expected)
    trained = [x for name, x in model.named_parameters() if "mean" not in name]
    assert_close(*(dense.gradient(x.square().sum(), trained) for x in (found, expected)))
    assert f"{case.A.shape[1]} unknowns given {len(case.A)} data" in repr(
        model.posterior(
            mean_uncertainty=False,
        )
    )

"""What the stochastic estimator costs, and whether its error bars are honest."""

import cases
import numpy as np
import pytest
import scipy.stats
import torch
from cases import objective_of

import torch_saa as saa


def counted_model(**options):
    """A matrix-free model, and the number of calls of each of A's functions."""
    grid, calls = saa.Grid((12, 15), cases.BOUNDS), {"matvec": 0, "rmatvec": 0}
    A = cases.rays(grid, 60).to_dense()

    def counting(name, matrix):
        def product(x):
            calls[name] += 1
            return matrix @ x

        return product

    operator = saa.FunctionOperator(counting("matvec", A), counting("rmatvec", A.T), A.shape)
    prior = saa.MaternPrior(grid, mean="zero", **options)
    return saa.InverseModel(operator, cases.observe(A, grid.points), prior), calls


@pytest.mark.parametrize("ard", [False, True])
def test_backward_applies_the_adjoint_once_for_each_probe_and_never_solves(ard):
    model, calls = counted_model(ard=ard)
    objective = objective_of(model, method="slq", num_probes=6).estimate().objective
    calls.update(matvec=0, rmatvec=0)
    objective.backward()
    assert calls == {"matvec": 0, "rmatvec": 6 + 1}


def test_new_theta_does_not_touch_A_for_the_preconditioner():
    model, calls = counted_model()
    mll = objective_of(model, method="slq", preconditioner=saa.ChebyshevBasis(5))
    beyond_lanczos = []
    for lengthscale in (0.7, 1.4):
        model.prior.lengthscale, calls["matvec"] = lengthscale, 0
        with torch.no_grad():
            products = mll.estimate().products
        beyond_lanczos.append(calls["matvec"] - products)
    # One product in each evaluation looks for a change in A.
    assert beyond_lanczos == [5**2 + 1, 1]


@pytest.mark.sweep
@pytest.mark.parametrize("probes", ["rademacher", "gaussian"])
@pytest.mark.parametrize("basis", [None, saa.SplineBasis(5)], ids=str)
def test_standard_error_covers_at_the_nominal_rate(probes, basis):
    case, seeds = cases.static(60), 120
    exact, covered = case.objective().item(), 0
    for seed in range(seeds):
        mll = objective_of(case.model, method="slq", preconditioner=basis, probes=probes, seed=seed)
        with torch.no_grad():
            estimate = mll.estimate()
        covered += abs(estimate.objective - exact) < scipy.stats.t.ppf(0.9, 23) * estimate.std_error
    assert abs(covered / seeds - 0.8) < 3 * np.sqrt(0.8 * 0.2 / seeds)


def test_control_variate_removes_most_of_the_gradient_noise_and_adds_no_bias():
    case, seeds = cases.static(80, (14, 18)), 20
    exact, spread = case.gradient(case.objective())[:3], {}
    for control in (True, False):
        options = {"preconditioner": saa.ChebyshevBasis((9, 12)), "control_variate": control}
        mlls = (objective_of(case.model, method="slq", seed=x, **options) for x in range(seeds))
        errors = torch.stack([case.gradient(x.estimate().objective)[:3] - exact for x in mlls])
        spread[control] = errors.std(0)
        assert (errors.mean(0).abs() < 4 * spread[control] / np.sqrt(seeds) + 0.01).all()
    assert spread[True].norm() < spread[False].norm() / 5


def seismic(nu, noise=1e-3):
    problem = saa.problems.static_seismic(48, 12, 16)
    prior = saa.MaternPrior(problem.grid, nu, variance=0.66, lengthscale=0.9, mean="zero")
    return saa.InverseModel(problem.operator, problem.data, prior, noise=noise)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("basis", ["auto", saa.ChebyshevBasis(16), saa.SplineBasis(16)], ids=str)
def test_preconditioner_cuts_the_steps_and_the_error(nu, basis):
    model = seismic(nu)
    exact = objective_of(model, method="exact").estimate().objective
    plain, better = (
        objective_of(model, method="slq", preconditioner=x).estimate() for x in (None, basis)
    )
    assert better.iterations < plain.iterations / 2
    assert better.std_error < plain.std_error / 2
    assert abs(better.objective - exact) < 4 * better.std_error


def test_large_noise_takes_the_fewest_steps():
    mll = objective_of(seismic(1.5, 100), method="slq", preconditioner=saa.ChebyshevBasis(10))
    assert mll.estimate().iterations == 2


def test_automatic_basis_repeats():
    first, second = (objective_of(seismic(0.5), method="slq").basis for _ in range(2))
    assert first is not None
    assert first == second


@pytest.mark.parametrize(
    ("count", "side", "method"), [(300, 45, "exact"), (2500, 45, "slq"), (2500, 12, "exact")]
)
def test_methods_agree_on_both_sides_of_the_automatic_switch(count, side, method):
    model = cases.static(count, (side, side)).model
    with torch.no_grad():
        auto, exact, slq = (
            objective_of(model, method=x).estimate() for x in ("auto", "exact", "slq")
        )
    assert auto.method == method
    assert abs(slq.objective - exact.objective) < 4 * slq.std_error + 1e-9

"""What the planner chooses, what it says of that, and that no earlier call changes it."""

import inspect
import logging
import pickle

import cases
import dense
import numpy as np
import pytest
import scipy.sparse
import torch
from cases import objective_of
from dense import assert_close

import torch_saa as saa
from torch_saa._planning import candidates
from torch_saa._planning.workload import Workload
from torch_saa._solvers import slq


def seismic(size=24, **options):
    problem = saa.problems.static_seismic(size, 12, 16)
    prior = saa.MaternPrior(problem.grid, 0.5, variance=1, lengthscale=0.5)
    return saa.InverseModel(problem.operator, problem.data, prior, **options)


@pytest.mark.parametrize(
    ("build", "method", "solver"),
    [
        (cases.static, "auto", "cholesky"),
        (cases.same_rays, "auto", "kronecker"),
        (cases.many_data, "exact", "model space"),
        (cases.static, "slq", "lanczos"),
    ],
)
def test_the_result_and_the_logger_name_the_solver(build, method, solver, caplog):
    with caplog.at_level(logging.INFO, "torch_saa"):
        result = saa.fit(objective_of(build().model, method=method))
    assert (result.plan.solver, result.plan.dtype) == (solver, torch.float64)
    assert f"Solver: {solver}" in str(result)
    assert f": {solver}" in caplog.messages[-1] and result.plan.reason in caplog.messages[-1]
    assert pickle.loads(pickle.dumps(result)).plan == result.plan


def test_the_plan_shows_the_preconditioner_that_was_asked_for():
    basis = saa.SplineBasis(4)
    result = saa.fit(objective_of(cases.static().model, method="slq", preconditioner=basis))
    assert result.plan.preconditioner == basis


def test_f_does_not_depend_on_the_values_that_came_before():
    values = {}
    for order in ((1e-2, 1e-7, 1.0), (1.0, 1e-7, 1e-2)):
        mll = objective_of(model := seismic(), method="slq", num_probes=4)
        for noise in order:
            model.noise = noise
            values.setdefault(noise, []).append((mll.estimate().objective.item(), mll.basis))
    for (first, basis), (second, other) in values.values():
        assert first == pytest.approx(second, abs=1e-9) and basis == other
    assert len({found[0][1] for found in values.values()}) > 1


def test_the_order_of_questions_does_not_change_a_posterior(monkeypatch):
    monkeypatch.setattr("torch_saa._planning.plan._TRIVIAL_COST", 0)
    first, second = (seismic(noise=1e-3).posterior() for _ in range(2))
    mean, variance = first.mean, first.variance
    assert torch.equal(second.variance, variance) and torch.equal(second.mean, mean)


@pytest.mark.parametrize("method", ["auto", "slq"])
def test_a_run_over_its_budget_is_planned_again_and_stays_right(method, monkeypatch, caplog):
    """The cost model is made to promise two steps with no basis, whatever the truth."""
    monkeypatch.setattr("torch_saa._planning.plan._TRIVIAL_COST", 0)
    monkeypatch.setattr("torch_saa._planning.plan._BREAK_EVEN_STEPS", 0)
    monkeypatch.setattr("torch_saa._planning.cost_model._STEP_SCALE", 1e-6)
    monkeypatch.setattr("torch_saa._planning.cost_model._STEP_OVERHEAD", 0)
    monkeypatch.setattr(candidates, "_AMPLE_STD_ERROR", 1e9)
    model = seismic(noise=1e-6)
    with caplog.at_level(logging.INFO, "torch_saa"):
        found = objective_of(model, method=method).estimate()
    assert "no preconditioner" in caplog.messages[0] and "overran" in caplog.messages[-1]
    exact = objective_of(model, method="exact").estimate().objective
    assert abs(found.objective - exact) <= 4 * found.std_error


def test_lanczos_lies_at_most_twelve_frames_below_fit(monkeypatch):
    run, depths = slq.lanczos, []

    def lanczos(*given, **options):
        names = [frame.function for frame in inspect.stack(0)]
        depths.append(names.index("fit"))
        return run(*given, **options)

    monkeypatch.setattr(slq, "lanczos", lanczos)
    saa.fit(objective_of(cases.static().model, method="slq"))
    assert 0 < max(depths) <= 12


@pytest.mark.parametrize("value", [np.True_, 1, torch.tensor(True)])
def test_every_form_of_true_is_a_flag(value):
    model = seismic(8, drop_missing=value, check_adjoint=value)
    found = objective_of(model, restricted=value, control_variate=value, reorthogonalize=value)
    assert_close(
        found.estimate().objective, objective_of(model, restricted=True).estimate().objective
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda: seismic(8, drop_missing="no"),
        lambda: seismic(8, check_adjoint="no"),
        lambda: seismic(8, distributed="no"),
        lambda: objective_of(seismic(8), restricted="no"),
        lambda: seismic(8).posterior(mean_uncertainty="no"),
        lambda: saa.FunctionOperator(abs, abs, (2, 2), batched="no"),
    ],
)
def test_text_is_no_flag(call):
    with pytest.raises(ValueError, match="must be one of False, True"):
        call()


def test_own_probes_that_no_longer_fit_are_named():
    model = cases.static(drop_missing=True).model
    mll = objective_of(model, method="slq", probes=dense.normal(0, 24, 4))
    model.set_train_data(targets=model.train_targets.index_fill(0, torch.tensor(3), torch.nan))
    with pytest.raises(ValueError, match="probes that you gave have 24 rows"):
        mll.estimate()


def test_a_sparse_preconditioner_that_overran_gets_more_neighbours():
    sites = dense.uniform(0, 4000, 2)
    prior = saa.MaternPrior(sites, 0.5, variance=1, lengthscale=0.2)
    system = saa.InverseModel(scipy.sparse.eye_array(4000), sites[:, 0], prior, noise=1e-4).system()
    with torch.no_grad():
        usual = candidates.best_candidate(system, Workload("fit", 13), [])
        counted = [(usual.preconditioner, 2 * usual.budget)]
        denser = candidates.best_candidate(system, Workload("fit", 13), counted)
    assert usual.preconditioner == saa.SparseWhitener()
    assert denser.preconditioner.neighbors > 15

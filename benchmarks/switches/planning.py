"""The special solvers and preconditioners, and the rules by which the planner picks them."""

import math
from functools import partial

import ablation_problems as problems
import common
import large_problems
import numpy as np
import scipy.sparse
import torch

import torch_saa as saa
from torch_saa._planning import candidates, planned_solver
from torch_saa._preconditioners.adaptive import AdaptiveBasis

from . import Switch

RNG = np.random.default_rng
FAMILIES, BUILD = candidates._families, planned_solver.PlannedSolver._build


def nothing(*_, **__):
    return None


def fitting(build, **options):
    return partial(problems.fit_and_mean, build, **options)


def evaluating(build, **options):
    """The answer is the standard error of F."""

    def prepare():
        mll = common.objective_of(build(), **options)
        return lambda: common.evaluate(mll)[0].std_error

    return prepare


def stations():
    grid, rng = saa.Grid((100, 100)), np.random.default_rng(0)
    same = scipy.sparse.eye_array(len(grid))
    A = scipy.sparse.hstack([same, np.eye(5)[rng.integers(5, size=len(grid))]])
    field = saa.MaternPrior(grid, 0.5, variance=1, lengthscale=0.2).sample(seed=0)[0]
    data = A @ np.r_[field, rng.normal(size=5)] + rng.normal(0, 0.03, len(grid))
    prior = saa.BlockPrior(field=saa.MaternPrior(grid, 0.5), offsets=saa.IndependentPrior(5))
    return saa.InverseModel(A, data, prior)


def of_problem(make, *arguments, nu=0.5):
    problem = make(*arguments)
    return saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(problem.grid, nu))


def observed(A, domain, nu, deviation, lengthscale=0.3):
    prior = saa.MaternPrior(domain, nu, variance=1, lengthscale=lengthscale, mean="zero")
    clean = A @ prior.sample(seed=0)[0]
    data = clean + torch.from_numpy(RNG(1).normal(0, deviation, len(clean)))
    return saa.InverseModel(A, data, prior, noise=deviation**2)


def crowded_rays():
    grid, ends = saa.Grid((100, 100)), RNG(0).random((2, 10_000, 2))
    ends[:, 2000:] *= 0.15
    return observed(saa.straight_rays(grid, *ends), grid, 0.5, 1e-3)


def stray_point():
    points = RNG(0).random((2500, 2))
    points[-1] += 1000
    distances = torch.cdist(torch.from_numpy(RNG(1).random((3000, 2))), torch.from_numpy(points))
    return observed(torch.exp(-distances / 0.3), points, 1.5, 0.1)


def smooth_rays(nu, deviation, lengthscale):
    grid = saa.Grid((128, 128))
    A = saa.straight_rays(grid, *RNG(0).random((2, 8000, 2)))
    return observed(A, grid, nu, deviation, lengthscale)


def shuffled_blur():
    problem, order = saa.problems.deblurring(128), RNG(0).permutation(128**2)
    A, back = problem.operator, np.argsort(order)
    products = lambda x: (A @ x)[order], lambda y: A @ y[back]
    operator = saa.FunctionOperator(*products, A.shape, batched=True)
    return saa.InverseModel(operator, problem.data[order], saa.MaternPrior(problem.grid, 0.5))


def series(missing):
    problem = saa.problems.dynamic_seismic(48, 16, 16, 40)
    return common.dynamic_model(problem, common.with_gaps(problem.data, missing))


def failed_receivers():
    """The work is 400 samples of a series in which a third of the rays stop half way."""
    problem = saa.problems.dynamic_seismic(32, 12, 12, 40)
    data = problem.data.numpy().reshape(40, -1).copy()
    data[20:, ::3] = np.nan
    theta = {"noise": 1e-3, "variance": 1, "time_lengthscale": 0.5, "space_lengthscale": 0.3}
    posterior = common.dynamic_model(problem, data.ravel(), theta=theta).posterior()
    return lambda: posterior.sample(400, seed=0).std().item()


def samples_of_soundings():
    model = large_problems.soundings(200).model(noise=0.04)
    model.prior.variance, model.prior.lengthscale = 1, 0.1
    posterior = model.posterior(preconditioner=saa.SparseWhitener())
    return lambda: posterior.sample(64, seed=0).std().item()


def few_points_on_a_fine_grid():
    grid, cells = saa.Grid((300, 300)), RNG(0).choice(300**2, 600, replace=False)
    A = torch.from_numpy(scipy.sparse.eye_array(300**2, format="csr")[cells].toarray())
    return observed(A.to_sparse(), grid, 0.5, 0.1)


def smooth_points():
    """Nearly exact readings of a smooth field, many to a cell, defeat a sparse preconditioner."""
    grid = saa.Grid((96, 96))
    return observed(saa.interpolation(grid, RNG(0).random((12_000, 2))), grid, 2.5, 1e-4, 0.1)


def build_without_budget(solver):
    solver.decision = solver.decision._replace(budget=math.inf)
    BUILD(solver)


def without_family(index):
    return {"_planning.candidates._families": lambda x: np.delete(FAMILIES(x), index).tolist()}


def fixed_basis(system, model):
    basis = AdaptiveBasis((20,) * len(model.levels))
    return basis, model.predict(basis)


CT = "CT on 96²", fitting(partial(of_problem, saa.problems.ct, 96, 60))
CROWDED = "10,000 rays, most in one corner", fitting(crowded_rays)
SWITCHES = [
    Switch(
        "the Kronecker solver",
        {"_solvers.kronecker.separable_factors": nothing},
        "40 frames",
        fitting(partial(series, 0)),
    ),
    Switch(
        "the solver through the gaps",
        {"_planning.plan._gap_solver": nothing},
        "40 frames, 20 % missing",
        fitting(partial(series, 0.2)),
    ),
    Switch(
        "factored gaps",
        {"_planning.plan._repays_factoring": nothing},
        "400 samples, with receivers that fail",
        failed_receivers,
    ),
    Switch(
        "the solver in model space",
        {"_solvers.model_space._LEAST_RATIO": math.inf},
        "short paths over 30²",
        problems.full_size("short_paths", 30),
    ),
    Switch(
        "Cholesky from entries of Q",
        {"_solvers.cholesky._from_entries": nothing},
        "600 points on 300²",
        fitting(few_points_on_a_fine_grid, method="exact"),
    ),
    Switch(
        "the cosine preconditioner",
        {"_planning.candidates.blur_of": nothing},
        "a blur on 128²",
        problems.made_up("blur"),
    ),
    Switch(
        "the sparse preconditioner",
        {"_planning.candidates._MAX_OVERLAP": -1},
        "a clean image with gaps, 120 × 200",
        problems.full_size("clean_image", 120),
    ),
    Switch(
        "a fit keeps the sparse preconditioner's samples",
        {"_preconditioners.local_signal._STALE_SHAPE": 1},
        "a shuffled blur on 128²",
        fitting(shuffled_blur),
    ),
    Switch(
        "rays get no sparse preconditioner",
        {"_planning.candidates._MAX_OVERLAP": math.inf},
        "CT on 128²",
        problems.made_up("CT"),
    ),
    Switch(
        "the cost model of the bases", {"_planning.candidates._best_basis": fixed_basis}, *CROWDED
    ),
    Switch("exact cells", {"_planning.candidates._EXACT_SHARES": ()}, *CROWDED),
    Switch(
        "nodes at quantiles",
        {"_preconditioners.adaptive.AdaptiveBasis.stencil": saa.SplineBasis.stencil},
        "2,500 points, one far away",
        evaluating(stray_point, method="slq"),
    ),
    Switch(
        "cubic splines as candidates",
        without_family(1),
        "rays, ν = 5/2, short range",
        evaluating(partial(smooth_rays, 2.5, 1e-4, 0.2)),
    ),
    Switch(
        "a poor basis is shrunk and applied once in a step",
        {"_planning.cost_model._MANY_STEPS": math.inf},
        "CT on 128²",
        problems.made_up("CT"),
    ),
    Switch(
        "a fit keeps its plan and its preconditioner",
        {"_fit.term._SAME_PLAN": -1, "_fit.term.repays_rebuilding": lambda *_: True},
        "72 daily images of 60²",
        problems.full_size("daily_images", 60),
    ),
    Switch(
        "a denser sparse preconditioner after an overrun",
        {"_planning.candidates._DENSER": 1},
        "middle survey 9029",
        problems.middle_survey(9029),
    ),
    Switch(
        "the sparse preconditioner takes short rows from the kernel",
        {"_preconditioners.local_signal._MAX_TERMS": 1},
        "a value and gradient of 144,000 readings of 1,200²",
        evaluating(lambda: large_problems.point_data(1200).model(noise=0.04), num_probes=4),
    ),
    Switch(
        "the sparse preconditioner's order is from coarse to fine",
        {"_preconditioners.sparse.coarse_to_fine": lambda x: RNG(0).permutation(len(x))},
        "64 posterior samples of 40,000 soundings",
        samples_of_soundings,
    ),
    Switch(
        "Lanczos in float32",
        {"_planning.workload._WORTH_SINGLE": math.inf},
        "gravity over 40² × 10",
        problems.full_size("gravity", 40),
    ),
    Switch(
        "offsets as a low-rank term of the sparse preconditioner",
        {"_preconditioners.sparse.offsets_of": nothing},
        "a clean image on 100², with five offsets",
        fitting(stations),
    ),
    Switch(
        "an escape from a run that is over its budget",
        {"_planning.planned_solver.PlannedSolver._build": build_without_budget},
        "12,000 nearly exact readings, ν = 5/2",
        fitting(smooth_points),
    ),
]

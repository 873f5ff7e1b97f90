"""The heuristics of the start, the optimiser, the latent updates and the variances."""

import math
from functools import partial

import ablation_problems as problems
import large_problems
import nonlinear
import numpy as np
import torch
from random_surveys import Survey

import torch_saa as saa
from torch_saa._posterior.solves import Solves

from . import Switch
from .planning import fitting, nothing, of_problem


def outliers(*seeds):
    """The answer is the mean logarithm of the error in what the data see, over the noise."""

    def spoiled(seed):
        survey, rng = Survey(seed, noise="white", truth="prior"), np.random.default_rng(seed)
        (seen,) = np.nonzero(~np.isnan(survey.data))
        bad = rng.choice(seen, rng.integers(1, len(seen) // 20 + 1), replace=False)
        sizes = rng.choice([-1, 1], len(bad)) * 10 ** rng.uniform(1, 5, len(bad))
        survey.kinds["noise"] = "student"
        survey.data[bad] += sizes * survey.deviation
        return survey, survey.model(), seen

    def error(survey, model, seen):
        saa.fit(model)
        errors = survey.A @ (model.posterior().mean.numpy() - survey.unknowns)
        return math.log(errors[seen].std() / survey.deviation)

    def prepare():
        drawn = [spoiled(seed) for seed in seeds]
        return lambda: float(np.mean([error(*x) for x in drawn]))

    return prepare


def strongly_nonlinear():
    """Harmonic means of a field whose logarithm has a variance of 4. The answer is F."""
    grid = nonlinear.GRID
    blur = torch.exp(-(torch.cdist(grid.points[::2], grid.points) ** 2) / 0.01)
    operator = saa.NonlinearOperator(lambda s: blur.sum(dim=1) / (blur @ (1 / s)))
    clean = operator.forward(nonlinear.log_field(grid, 0, 4, 0).exp()).numpy()
    data = np.random.default_rng(0).normal(clean, 1e-3 * clean.std())
    model = saa.InverseModel(operator, data, saa.MaternPrior(grid), link="exp")
    return lambda: saa.fit(model, max_evaluations=60).objective


def crowded_outliers():
    """Short paths between crowded stations, with heavy-tailed errors. The answer is F."""
    model = large_problems.short_paths(16).model(likelihood=saa.StudentNoise())
    return lambda: saa.fit(model).objective


def vanished_noise():
    """The answer is the factor by which the noise's standard error is below that of Fisher."""
    places = np.random.default_rng(0).random(100)
    model = saa.InverseModel(np.eye(100), np.sin(9 * places), saa.MaternPrior(places, 0.5))

    def work():
        stated = saa.fit(model).std_errors["noise"]
        inverse = model.marginal_covariance().to_dense().inverse()
        return (2 / inverse.square().sum()).sqrt().item() / stated

    return work


def mapping(build):
    """The work is a map of standard deviations. The answer is its stated relative error."""

    def prepare():
        saa.fit(model := build())
        posterior = model.posterior(method="slq", num_samples=110)
        return lambda: (posterior.variance_error / posterior.variance).square().mean().sqrt().item()

    return prepare


def default_map(name, *sizes):
    """The work is a map with default options. The answer is its stated relative error."""

    def prepare():
        saa.fit(model := getattr(large_problems, name)(*sizes).model())
        posterior = model.posterior()
        return lambda: (posterior.variance_error / posterior.variance).square().mean().sqrt().item()

    return prepare


def cold_solve(solves, rhs, solver, tolerance):
    return Solves.solve(solves, rhs, solver, tolerance)


def never_minor(point):
    return np.zeros(len(point.x), dtype=bool)


SMALL = "small surveys 0 to 59", problems.small_surveys(*range(60))
CLEAN = "a clean image with gaps, 120 × 200", problems.full_size("clean_image", 120)
OUTLIERS = "12 small surveys with outliers", outliers(*range(12))
CROWDED = "short paths with heavy tails", crowded_outliers
STOPPING = {
    "_optimize.trust_region._LEFT_BY_A_STEP": (1, 1),
    "_fit.term._SAME_CURVATURE": 0,
}
SWITCHES = [
    Switch("the scan for a start", {"_fit.scan.surrogate_for": nothing}, *SMALL),
    Switch(
        "other basins of the scan",
        {"_fit.multistart._SAME_BASIN": math.inf},
        "small survey 9003",
        problems.small_surveys(9003),
    ),
    Switch(
        "minor variances",
        {"_optimize.point.Point.is_minor": property(never_minor)},
        "100 exact readings",
        vanished_noise,
    ),
    Switch(
        "the BFGS correction",
        {"_optimize.trust_region._bfgs_update": lambda hessian, *_: hessian},
        "small surveys 109 and 126",
        problems.small_surveys(109, 126),
    ),
    Switch(
        "a surrogate of cosines",
        {"_fit.surrogate.blur_of": nothing},
        "a blur on 256²",
        fitting(partial(of_problem, saa.problems.deblurring, 256)),
    ),
    Switch("a surrogate of local data", {"_fit.surrogate._local_sample": nothing}, *CLEAN),
    Switch(
        "a surrogate of a costly A's rows",
        {"_fit.surrogate._COSTLIER": math.inf},
        "gravity at full size",
        problems.full_size("gravity"),
    ),
    Switch(
        "a coarse surrogate's missed signal",
        {"_fit.surrogate._Columns.real_noise": lambda _: 1.0},
        "CT on 128²",
        problems.made_up("CT"),
    ),
    Switch("rough evaluations", {"_fit.schedule.Schedule.is_fine": lambda *_: True}, *CROWDED),
    Switch(
        "no new curvature or evaluation for a short step",
        STOPPING,
        "CT on 128²",
        problems.made_up("CT"),
    ),
    Switch(
        "six probes for a huge problem",
        {"_fit.schedule._HUGE": math.inf},
        "a photograph on 640²",
        problems.full_size("photograph", 640),
    ),
    Switch(
        "outliers start from their neighbours",
        {"_fit.term.screened_weights": lambda system: torch.ones_like(system.data)},
        *OUTLIERS,
    ),
    Switch(
        "outliers are screened by leaving one out", {"_fit.reweighting._SCREENINGS": 0}, *CROWDED
    ),
    Switch("momentum in EM", {"_fit.reweighting._RESTART": 0}, *CROWDED),
    Switch(
        "EM corrects its last solves",
        {"_fit.reweighting.WarmSolves.solve": cold_solve},
        *CROWDED,
    ),
    Switch(
        "the noise is held above the misfit",
        {"_fit.alternation._FLOOR": 0},
        "harmonic means of a rough field",
        strongly_nonlinear,
    ),
    Switch(
        "a trial of loose solves for a map",
        {"_posterior.loose_solves._LOOSEST": 1e-12},
        "CT on 64²",
        mapping(partial(of_problem, saa.problems.ct, 64, 45)),
    ),
    Switch(
        "smoothing a map of variances",
        {"_posterior.variance.can_smooth": nothing},
        "CT on 64²",
        mapping(partial(of_problem, saa.problems.ct, 64, 45)),
    ),
    Switch(
        "kriging from the nearest data in a map",
        {"_posterior.variance.local_prediction": nothing},
        "cokriging of 7,000 data",
        default_map("cokriging", 7000),
    ),
    Switch(
        "a map's early stop",
        {"_posterior.sampled_variances._TARGET": 1e-9},
        "CT on 96²",
        default_map("ct", 96),
    ),
    Switch(
        "four first samples for a map of many cells",
        {"_posterior.sampled_variances._MANY_CELLS": math.inf},
        "a photograph on 720²",
        default_map("photograph", 720),
    ),
    Switch(
        "a map of a volume is smoothed in layers",
        {"_posterior.smoothing._LAYER_WIDTHS": ()},
        "the map of gravity at full size",
        default_map("gravity"),
    ),
]

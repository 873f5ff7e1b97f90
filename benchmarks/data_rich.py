"""Data-rich fits and deviation maps with default options.

Each piece of work runs in a process of its own, on one thread, and is timed in CPU seconds.
"""

import time
from functools import partial

import common
import large_problems
import numpy as np
import scipy.sparse

import torch_saa as saa

# Each case takes the folder of field data, and returns a function that builds its model.


def made_up(make, *arguments):
    def case(folder):
        problem = make(*arguments)
        A, data, grid = problem.operator, problem.data, problem.grid
        return lambda: saa.InverseModel(A, data, saa.MaternPrior(grid, 0.5))

    return case


def clouds(folder):
    return large_problems.cloudy_image().model


def static(phantom, nu, folder):
    return partial(common.static_model, saa.problems.static_seismic(phantom=phantom), nu)


def series(missing, folder):
    problem = saa.problems.dynamic_seismic()
    return partial(common.dynamic_model, problem, common.with_gaps(problem.data, missing))


def raglan(folder):
    A, data, errors, grid, scale = common.raglan_survey(folder)
    weighted = A * scale
    return lambda: saa.InverseModel(
        weighted, data, saa.MaternPrior(grid, 0.5), likelihood=saa.GaussianNoise(weights=errors**2)
    )


def global_waves(folder):
    A, data, centres, held_out = common.global_waves_survey(folder)
    A, data = A[~held_out], data[~held_out]
    domain = saa.SpherePoints(*centres.T)
    return lambda: saa.InverseModel(A, data, saa.MaternPrior(domain, 1.5, mean=data.mean()))


FITS = {
    "CT": made_up(saa.problems.ct),
    "blur": made_up(saa.problems.deblurring),
    "Australia": lambda folder: partial(common.australia_model, folder),
    "blocky, ν = 1/2": partial(static, "blocky", 0.5),
    "blocky, ν = 3/2": partial(static, "blocky", 1.5),
    "Raglan": raglan,
    "dynamic, 20 % missing": partial(series, 0.2),
    "dynamic": partial(series, 0),
    "smooth, ν = 1/2": partial(static, "smooth", 0.5),
    "radar": lambda folder: partial(common.radar_model, folder, 1.5),
}
LARGE = {
    "clouds": clouds,
    "blur on 512²": made_up(saa.problems.deblurring, 512),
    "CT on 256²": made_up(saa.problems.ct, 256, 180),
    "global waves": global_waves,
}


def fit(name, folder):
    build = (FITS | LARGE)[name](folder)
    start = time.process_time()
    model = build()
    result = saa.fit(model)
    if name == "global waves":
        assert not model.posterior().variance_error.any()
    seconds = time.process_time() - start
    return {
        "seconds": seconds,
        "peak": common.peak_gigabytes(),
        **{x: getattr(result, x) for x in ("evaluations", "products", "objective", "converged")},
        "theta": common.theta_of(result.hyperparameters),
        "errors": common.theta_of(result.std_errors),
        "scatter": common.theta_of(result.monte_carlo_errors),
    }


def deviation_map(name, folder, theta):
    build = FITS[name](folder)
    model = build(**theta) if name == "Australia" else build(theta=theta)
    start = time.process_time()
    posterior = model.posterior()
    variance, stated = posterior.variance, posterior.variance_error
    seconds = time.process_time() - start
    # The check takes another route: a tight solve for each of some cells.
    cells = np.random.default_rng(0).choice(len(variance), 100, replace=False)
    picks = scipy.sparse.eye_array(len(variance), format="csr")[cells]
    exact = model.posterior(method="slq").predict(picks).variance
    errors = variance[cells] - exact
    return {
        "seconds": seconds,
        "stated": (stated / variance / 2).square().mean().sqrt().item(),
        "found": (errors / exact / 2).square().mean().sqrt().item(),
        "z": (errors / stated[cells]).square().mean().sqrt().item() if stated.any() else 0,
    }


def cost(run):
    return run["evaluations"], f"{run['products']:,}", f"{run['seconds']:.1f}", run["peak"]


def scatter(run):
    return f"{max(run['scatter'][x] / error for x, error in run['errors'].items()):.2f}"


COST = ("Problem", "Evaluations", "Products", "Seconds", "Peak", "Monte Carlo / std error")


def fits(args):
    """Whole fits, set-up included"""

    def row(name):
        run = common.isolated(fit, name, args.data)
        return name, *cost(run), scatter(run)

    common.table(COST, common.each(row, FITS))


def large(args):
    """Larger fits. Global waves includes all variances"""

    def row(name):
        run = common.isolated(fit, name, args.data)
        theta = ", ".join(f"{x:.5g} ± {run['errors'][key]:.2g}" for key, x in run["theta"].items())
        return name, *cost(run), scatter(run), f"{run['objective']:.2f}", theta

    common.table((*COST, "F", "Noise, variance, ℓ"), common.each(row, LARGE))


def maps(args):
    """Every cell's standard deviation at the optimum: RMS relative errors, checked in 100 cells"""

    def row(name):
        # The fit has a process of its own, so that the map's time includes its set-up.
        theta = common.isolated(fit, name, args.data)["theta"]
        run = common.isolated(deviation_map, name, args.data, theta)
        errors = f"{run['stated']:.2%}", f"{run['found']:.2%}", f"{run['z']:.2f}"
        return name, f"{run['seconds']:.1f}", *errors

    header = ("Problem", "Seconds", "Stated error", "Error found", "RMS z-score")
    common.table(header, common.each(row, ("Australia", "dynamic, 20 % missing")))


if __name__ == "__main__":
    common.use_one_thread()
    common.run(__doc__, fits, large, maps)

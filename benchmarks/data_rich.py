"""Data-rich fits and deviation maps with default options, beside an earlier release.

Each piece of work runs in a process of its own, on one thread, and is timed in CPU seconds.
"""

import json
import os
import runpy
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import common
import numpy as np
import scipy.sparse
import torch

import torch_saa as saa


def rich(name, *arguments):
    def build(shared):
        problem = runpy.run_path(str(shared / "reference" / "rich_problems.py"))[name]
        grid, A, data, _ = problem(*arguments)
        return lambda: saa.InverseModel(A, data, saa.MaternPrior(grid, 0.5), drop_missing=True)

    return build


def smooth(shared):
    problem = saa.problems.static_seismic()
    return partial(common.static_model, problem, 0.5, common.static_data(shared))


def blocky(nu, shared):
    return partial(common.static_model, saa.problems.static_seismic(phantom="blocky"), nu)


def series(missing, shared):
    data = common.dynamic_data(shared, missing)
    return partial(common.dynamic_model, saa.problems.dynamic_seismic(), data)


def raglan(shared):
    A, data, errors, grid, scale = common.raglan_survey(shared)
    weighted = A * scale
    return lambda: saa.InverseModel(
        weighted, data, saa.MaternPrior(grid, 0.5), likelihood=saa.GaussianNoise(weights=errors**2)
    )


def global_waves(shared):
    A, data, centres, held_out = common.global_waves_survey(shared)
    A, data = A[~held_out], data[~held_out]
    domain = saa.SpherePoints(*centres.T)
    return lambda: saa.InverseModel(A, data, saa.MaternPrior(domain, 1.5, mean=data.mean()))


FITS = {
    "ct()": rich("ct"),
    "blur()": rich("blur"),
    "Australia": lambda shared: partial(common.australia_model, shared),
    "blocky, ν = 1/2": partial(blocky, 0.5),
    "blocky, ν = 3/2": partial(blocky, 1.5),
    "Raglan": raglan,
    "dynamic, 20 % missing": partial(series, 0.2),
    "dynamic": partial(series, 0),
    "smooth, ν = 1/2": smooth,
    "radar": lambda shared: partial(common.radar_model, shared, 1.5),
}
LARGE = {
    "clouds()": rich("clouds"),
    "blur(512)": rich("blur", 512),
    "ct(256, 180)": rich("ct", 256, 180),
    "global waves": global_waves,
}


def fit(name, shared):
    build = (FITS | LARGE)[name](shared)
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


def deviation_map(name, shared):
    if name == "Australia":
        theta = common.theta_of(common.reference(shared, "australia", "at"))
        model = common.australia_model(shared, **theta)
    else:
        theta = common.theta_of(common.reference(shared, "dynamic", "optimum"))
        model = series(0.2, shared)(theta=theta)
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


def measure(work, name, args, release=False):
    """`work(name)` in a new process, which imports the earlier release if asked to."""
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if release:
        environment["PYTHONPATH"] = str(args.release)
    command = [sys.executable, __file__, "--work", work.__name__, name, args.shared]
    return json.loads(subprocess.check_output(command, env=environment, text=True))


def cost(run):
    return run["evaluations"], f"{run['products']:,}", f"{run['seconds']:.1f}", run["peak"]


def scatter(run):
    return f"{max(run['scatter'][x] / error for x, error in run['errors'].items()):.2f}"


COST = ("Problem", "Evaluations", "Products", "Seconds", "Peak", "Monte Carlo / std error")


def fits(args):
    """Whole fits, set-up included"""

    def row(name):
        new = measure(fit, name, args)
        if args.release is None:
            return name, *cost(new), scatter(new), "", "", ""
        old = measure(fit, name, args, release=True)
        shift = max(abs(new["theta"][x] - old["theta"][x]) / e for x, e in old["errors"].items())
        before = f"{old['seconds']:.1f}", f"{old['seconds'] / new['seconds']:.1f}", f"{shift:.2f}"
        return name, *cost(new), scatter(new), *before

    common.table((*COST, "Release: seconds", "Speed-up", "Shift of θ / std error"), map(row, FITS))


def large(args):
    """Fits that the first release could not finish. Global waves includes all variances"""

    def row(name):
        run = measure(fit, name, args)
        theta = ", ".join(f"{x:.5g} ± {run['errors'][key]:.2g}" for key, x in run["theta"].items())
        return name, *cost(run), scatter(run), f"{run['objective']:.2f}", theta

    common.table((*COST, "F", "Noise, variance, ℓ"), map(row, LARGE))


def maps(args):
    """Every cell's standard deviation at the optimum: RMS relative errors, checked in 100 cells"""

    def rows():
        for name in ("Australia", "dynamic, 20 % missing"):
            for release in (False, True)[: 1 + (args.release is not None)]:
                run = measure(deviation_map, name, args, release)
                errors = f"{run['stated']:.2%}", f"{run['found']:.2%}", f"{run['z']:.2f}"
                yield name, "release" if release else "now", f"{run['seconds']:.1f}", *errors

    header = ("Problem", "Code", "Seconds", "Stated error", "Error found", "RMS z-score")
    common.table(header, rows())


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        torch.set_num_threads(1)
        print(json.dumps(globals()[sys.argv[2]](sys.argv[3], Path(sys.argv[4]))))
    else:
        common.run(__doc__, fits, large, maps)

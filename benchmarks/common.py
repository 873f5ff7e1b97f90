"""What the benchmarks share: the reference problems, the clock, and table printing."""

import argparse
import inspect
import json
import multiprocessing
import resource
import runpy
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import torch

import torch_saa as saa

THETA_0 = {"noise": 1e-3, "variance": 0.8147**2, "lengthscale": 0.9058}


def arguments(description, sections):
    """The command line: the folder of reference values and field data, and what to run."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("shared", type=Path, help="the folder that holds reference/ and data/")
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; default: all")
    parser.add_argument("--output", type=Path, default=Path("output"), help="for pictures")
    parser.add_argument("--release", type=Path, help="a checkout to compare with")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(sections):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


def run(description, *sections):
    """Run the sections that the command line names, each a function of the arguments."""
    by_name = {section.__name__: section for section in sections}
    args = arguments(description, by_name)
    for name in args.sections or by_name:
        print(f"\n## {inspect.getdoc(by_name[name])}\n", flush=True)
        by_name[name](args)


def processes(count, **options):
    return ProcessPoolExecutor(count, multiprocessing.get_context("forkserver"), **options)


def isolated(function, *arguments):
    """Call `function` in a new process, so that the peak memory it reports is its own."""
    with processes(1) as pool:
        return pool.submit(function, *arguments).result()


def timed(function, repeats=1):
    """The last result of `function`, and its best time in seconds."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return result, best


def peak_gigabytes():
    """The most memory that this process has held, as text. Linux reports kilobytes."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9:.1f} GB"


def table(header, rows):
    """Print a Markdown table, a row at a time as `rows` yields them."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def reference(shared, problem, kind, **match):
    """The entry of values.json under `problem` and `kind` that has the given values."""
    entries = json.loads((shared / "reference" / "values.json").read_text())[problem][kind]
    return next(x for x in entries if all(x[key] == value for key, value in match.items()))


def theta_of(entry):
    """The variances and length scales in a reference entry, or in a fit's hyperparameters."""
    return {key: x for key, x in entry.items() if key.endswith(("noise", "variance", "scale"))}


def objective_of(model, **options):
    return saa.SAAMarginalLogLikelihood(model.likelihood, model, **options)


def log_gradient(model, objective):
    """∂ objective / ∂ log of the noise variance, the prior variance and each length scale."""
    prior = model.prior
    factors = (prior.time, prior.space) if isinstance(prior, saa.KroneckerPrior) else (prior,)
    raws = [
        model.likelihood.noise_covar.raw_noise,
        factors[-1].covar_module.raw_outputscale,
        *(factor.covar_module.base_kernel.raw_lengthscale for factor in factors),
    ]
    gradients = torch.autograd.grad(objective, raws)
    chain = (torch.nn.functional.softplus(raw) / raw.sigmoid() for raw in raws)
    return np.array([(a * b).item() for a, b in zip(gradients, chain, strict=True)])


def evaluate(mll):
    """One evaluation with its gradient."""
    estimate = mll.estimate()
    return estimate, log_gradient(mll.model, estimate.objective)


def exact_objective(model):
    with torch.no_grad():
        return objective_of(model, method="exact").estimate().objective.item()


def static_model(problem, nu, data=None, **theta):
    """The paper's static model, at θ₀ unless told otherwise."""
    theta = THETA_0 | theta
    noise = theta.pop("noise")
    prior = saa.MaternPrior(problem.grid, nu, mean="zero", **theta)
    data = problem.data if data is None else data
    return saa.InverseModel(problem.operator, data, prior, noise=noise, hyperprior_rate=1e-4)


def static_data(shared):
    return np.load(shared / "reference" / "static_data.npy")


def dynamic_data(shared, missing=0.0):
    """The reference data, with the share `missing` of them set to NaN."""
    data = np.load(shared / "reference" / "dynamic_data.npy").ravel()
    return np.where(np.random.default_rng(0).random(len(data)) < missing, np.nan, data)


def dynamic_model(problem, data, operator=None, theta=None):
    """The paper's dynamic model, at its start unless `theta` is given."""
    theta = theta or {"noise": 0.5915, "variance": 1, "time_lengthscale": 1, "space_lengthscale": 1}
    time_prior = saa.MaternPrior(problem.time_grid, 2.5, lengthscale=theta["time_lengthscale"])
    space_prior = saa.MaternPrior(
        problem.grid,
        1.5,
        variance=theta["variance"],
        lengthscale=theta["space_lengthscale"],
        mean="zero",
    )
    return saa.InverseModel(
        problem.operator if operator is None else operator,
        data,
        saa.KroneckerPrior(time_prior, space_prior),
        noise=theta["noise"],
        hyperprior_rate=1e-4,
        drop_missing=True,
    )


def radar_survey(shared):
    """A, the data, the grid, and each ray's two ends."""
    file = scipy.io.loadmat(shared / "data" / "arrenaes" / "AM13_data.mat")
    grid = saa.Grid((25, 60), ((0, 5), (0.52, 12.52)))
    rays = saa.straight_rays(grid, file["S"], file["R"])
    matrix = scipy.sparse.csr_array(rays.to_dense().numpy())
    return matrix, file["d_obs"].ravel(), grid, np.hstack([file["S"], file["R"]])


def australia_survey(shared):
    """A, the data, the grid, and each ray's two ends."""
    file = np.load(shared / "data" / "australia" / "sw_tomography.npz")
    parts = (file["jac_data"], file["jac_indices"], file["jac_indptr"])
    grid = saa.Grid.from_points(file["grid_mesh"].reshape(-1, 2, 2).mean(axis=2))
    matrix = scipy.sparse.csr_array(parts, shape=tuple(file["jac_shape"]))
    return matrix, file["slowness"], grid, file["station_coords"]


def radar_model(shared, nu):
    matrix, data, grid, _ = radar_survey(shared)
    return saa.InverseModel(matrix, data, saa.MaternPrior(grid, nu))


def australia_model(shared, noise=None, **theta):
    matrix, data, grid, _ = australia_survey(shared)
    prior = saa.MaternPrior(grid, 0.5, mean=3.2e-4, **theta)
    return saa.InverseModel(matrix, data, prior, noise=noise)


def raglan_survey(shared):
    """A, the data, their stated errors, the grid, and a prior deviation that grows with depth."""
    folder = shared / "data" / "raglan"
    file, physics = np.load(folder / "data.npz"), runpy.run_path(str(folder / "forward.py"))
    grid = saa.Grid(physics["SHAPE"], physics["BOUNDS"])
    scale = (grid.points[:, 2].numpy() + 40) ** 1.5
    matrix = physics["forward_matrix"](file["xyz"], file["field"])
    return matrix, file["tmi"], file["err"], grid, scale / scale.mean()


def global_waves_survey(shared):
    """A, the data in ms/km, the cells' latitudes and longitudes, and which rows are held out."""
    file = np.load(shared / "data" / "global_waves" / "data.npz")
    data, centres = 1e6 * file["slowness"], file["mesh"].reshape(-1, 2, 2).mean(axis=2)
    parts = (file["A_data"], file["A_indices"], file["A_indptr"])
    held_out = np.zeros(len(data), dtype=bool)
    held_out[np.random.default_rng(0).permutation(len(data))[:5000]] = True
    return scipy.sparse.csr_array(parts, shape=(len(data), len(centres))), data, centres, held_out

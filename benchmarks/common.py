"""What the benchmarks share: the command line, the problems, the clock, and table printing."""

import argparse
import inspect
import multiprocessing
import os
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
EXAMPLES = Path(__file__).parents[1] / "examples"


class MissingData(Exception):
    """A file of field data is not there, so the section or row that needs it is skipped."""


def field_file(folder, name):
    """The path of `name` in the folder of field data, which may be None."""
    if folder is None or not (folder / name).is_file():
        raise MissingData(f"Skipped: it needs {name} under --data. See docs/field-data.md.")
    return folder / name


def each(row, cases):
    """`row(case)` for each case that has its data. The others are named below the table."""
    skipped = []
    for case in cases:
        try:
            yield row(case)
        except MissingData as error:
            skipped.append(f"{case}. {error}")
    if skipped:
        print("", *skipped, sep="\n", flush=True)


def run(description, *sections, options=None):
    """Run the sections that the command line names, each a function of the arguments.

    `options` maps a script's own flags to their settings for argparse.
    """
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(by_name)}; default: all")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="see docs/field-data.md")
    parser.add_argument("--output", type=Path, default=Path("output"), help="for pictures")
    for flag, settings in (options or {}).items():
        parser.add_argument(flag, **settings)
    args = parser.parse_intermixed_args()
    if unknown := set(args.sections) - set(by_name):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.sections or by_name:
        print(f"\n## {inspect.getdoc(by_name[name])}\n", flush=True)
        try:
            by_name[name](args)
        except MissingData as error:
            print(error, flush=True)


def use_one_thread():
    """In this process, and in those that it starts."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    torch.set_num_threads(1)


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


def peak_bytes():
    """The most memory that this process has held. Linux reports kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def peak_gigabytes():
    return f"{peak_bytes() / 1e9:.1f} GB"


def table(header, rows):
    """Print a Markdown table, a row at a time as `rows` yields them."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def theta_of(entry):
    """The variances and length scales among a fit's hyperparameters, or among their errors."""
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


def static_model(problem, nu, **theta):
    """The paper's static model, at θ₀ unless told otherwise."""
    theta = THETA_0 | theta
    noise = theta.pop("noise")
    prior = saa.MaternPrior(problem.grid, nu, mean="zero", **theta)
    return saa.InverseModel(
        problem.operator, problem.data, prior, noise=noise, hyperprior_rate=1e-4
    )


def with_gaps(data, share):
    """The data, with that share of them set to NaN."""
    return np.where(np.random.default_rng(0).random(len(data)) < share, np.nan, data.numpy())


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


def dynamic_optimum(problem):
    """The exact fit of the paper's dynamic model."""
    return saa.fit(objective_of(dynamic_model(problem, problem.data), method="exact"))


def radar_survey(folder):
    """A, the data, the grid, and each ray's two ends."""
    file = scipy.io.loadmat(field_file(folder, "arrenaes/AM13_data.mat"))
    grid = saa.Grid((25, 60), ((0, 5), (0.52, 12.52)))
    rays = saa.straight_rays(grid, file["S"], file["R"])
    matrix = scipy.sparse.csr_array(rays.to_dense().numpy())
    return matrix, file["d_obs"].ravel(), grid, np.hstack([file["S"], file["R"]])


def australia_survey(folder):
    """A, the data, the grid, and each ray's two ends."""
    file = np.load(field_file(folder, "australia/sw_tomography.npz"))
    parts = (file["jac_data"], file["jac_indices"], file["jac_indptr"])
    grid = saa.Grid.from_points(file["grid_mesh"].reshape(-1, 2, 2).mean(axis=2))
    matrix = scipy.sparse.csr_array(parts, shape=tuple(file["jac_shape"]))
    return matrix, file["slowness"], grid, file["station_coords"]


def radar_model(folder, nu):
    matrix, data, grid, _ = radar_survey(folder)
    return saa.InverseModel(matrix, data, saa.MaternPrior(grid, nu))


def australia_model(folder, noise=None, **theta):
    matrix, data, grid, _ = australia_survey(folder)
    prior = saa.MaternPrior(grid, 0.5, mean=3.2e-4, **theta)
    return saa.InverseModel(matrix, data, prior, noise=noise)


def raglan_survey(folder):
    """A, the data, their stated errors, the grid, and a prior deviation that grows with depth."""
    file = np.load(field_file(folder, "raglan/data.npz"))
    example = runpy.run_path(str(EXAMPLES / "raglan.py"))
    grid = saa.Grid(example["SHAPE"], example["BOUNDS"])
    scale = (grid.points[:, 2].numpy() + 40) ** 1.5
    matrix = example["magnetic_matrix"](grid, file["xyz"], file["field"])
    return matrix, file["tmi"], file["err"], grid, scale / scale.mean()


def global_waves_survey(folder):
    """A, the data in ms/km, the cells' latitudes and longitudes, and which rows are held out."""
    file = np.load(field_file(folder, "global_waves/data.npz"))
    data, centres = 1e6 * file["slowness"], file["mesh"].reshape(-1, 2, 2).mean(axis=2)
    parts = (file["A_data"], file["A_indices"], file["A_indptr"])
    held_out = np.zeros(len(data), dtype=bool)
    held_out[np.random.default_rng(0).permutation(len(data))[:5000]] = True
    return scipy.sparse.csr_array(parts, shape=(len(data), len(centres))), data, centres, held_out

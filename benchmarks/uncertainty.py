"""The posterior: its calibration, and its predictions of real data."""

import os
from functools import partial
from itertools import chain

import common
import numpy as np
import torch
from common import objective_of, table
from scipy.sparse.linalg import lsqr

import torch_saa as saa

Z_95 = 1.96


def covered(name, nu, method, seed):
    """For one draw: the share of cells, and whether each hyperparameter, is inside its interval."""
    rays = name == "rays"
    problem = saa.problems.static_seismic(32, 16, 20) if rays else saa.problems.deblurring(64, 1.5)
    true = {"noise": 4e-4, "variance": 1.0, "lengthscale": 0.2}
    source = saa.MaternPrior(problem.grid, nu, variance=1, lengthscale=0.2, mean=3.0)
    field = source.sample(seed=seed)[0]
    noise = np.random.default_rng([seed, 1]).normal(0, true["noise"] ** 0.5, len(problem.data))
    data = problem.operator @ field + torch.from_numpy(noise)
    model = saa.InverseModel(problem.operator, data, saa.MaternPrior(problem.grid, nu))
    result = saa.fit(objective_of(model, method=method, seed=seed))
    posterior = model.posterior(num_samples=1000 if rays else 100)
    inside = [result.interval(x)[0] < true[x] < result.interval(x)[1] for x in true]
    return [((posterior.mean - field).abs() < Z_95 * posterior.stddev).numpy().mean(), *inside]


def calibration(args):
    """Coverage of 95 % intervals over draws from a known prior: 320 rays on 32², a blur on 64²"""

    def row(name, nu, method, draws):
        with common.processes(
            os.cpu_count(), initializer=partial(torch.set_num_threads, 1)
        ) as pool:
            shares = np.mean(
                list(pool.map(partial(covered, name, nu, method), range(draws))), axis=0
            )
        return name, nu, method, draws, *(f"{x:.1%}" for x in shares)

    header = (
        "Data",
        "ν",
        "Method",
        "Draws",
        "Field",
        "Noise variance",
        "Prior variance",
        "Length scale",
    )
    cases = (("rays", 0.5, "exact", 200), ("rays", 1.5, "slq", 200), ("blur", 0.5, "auto", 100))
    table(header, (row(*case) for case in cases))


def folds_by_ray(ends, count, seed):
    """A fold for each row, the same for repeats of a ray in either direction."""
    pairs = ends.reshape(-1, 2, 2).round(6)
    keys = np.sort(pairs[..., 0] + 1j * pairs[..., 1], axis=1)
    ray = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    return (np.random.default_rng(seed).permutation(ray.max() + 1) % count)[ray]


def damped_least_squares(A, data, damping):
    lengths = A.sum(axis=1)
    level = lengths @ data / (lengths @ lengths)
    return level + lsqr(A, data - level * lengths, damping, atol=1e-8, btol=1e-8)[0]


def cross_validated(A, data, ends):
    """The field for the best damping over five folds, and the RMS error that they found."""
    folds = folds_by_ray(ends, 5, seed=1)

    def error(damping):
        misfits = [
            A[x] @ damped_least_squares(A[~x], data[~x], damping) - data[x]
            for x in folds == np.arange(5)[:, None]
        ]
        return np.sqrt(np.mean(np.concatenate(misfits) ** 2))

    errors = {x: error(x) for x in np.sqrt((A**2).sum(axis=1).mean()) * np.geomspace(1e-2, 10, 19)}
    damping = min(errors, key=errors.get)
    return damped_least_squares(A, data, damping), errors[damping]


def held_out(args):
    """Fit 80 % of the rays and predict the rest. LSQR's interval is its cross-validated error"""

    surveys = {
        "radar (ns)": (common.radar_survey, (0.5, 1.5)),
        "Australia (s/m)": (common.australia_survey, (0.5,)),
    }

    def rows(name):
        survey, smoothness = surveys[name]
        A, data, grid, ends = survey(args.data)
        test = folds_by_ray(ends, 5, seed=0) == 0

        def scores(predicted, deviation):
            errors = predicted - data[test]
            inside = np.mean(np.abs(errors) < Z_95 * deviation)
            return f"{np.sqrt(np.mean(errors**2)):.3g}", f"{inside:.1%}"

        for nu in smoothness:
            model = saa.InverseModel(A[~test], data[~test], saa.MaternPrior(grid, nu))
            noise = saa.fit(model).hyperparameters["noise"]
            rays = model.posterior().predict(A[test])
            deviation = np.sqrt(rays.variance.numpy() + noise)
            yield name, f"torch_saa, ν = {nu}", *scores(rays.mean.numpy(), deviation)
        field, error = cross_validated(A[~test], data[~test], ends[~test])
        yield name, "LSQR", *scores(A[test] @ field, error)

    found = common.each(lambda name: list(rows(name)), surveys)
    table(("Data", "Method", "RMSE", "95 % coverage"), chain.from_iterable(found))


if __name__ == "__main__":
    common.run(__doc__, calibration, held_out)

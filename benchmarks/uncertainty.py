"""The posterior: its cost, its calibration, and its predictions of real data."""

import os
from functools import partial

import common
import numpy as np
import scipy.sparse
import torch
from common import in_units, isolated, objective_of, reference, table, theta_of, timed
from scipy.sparse.linalg import lsqr

import torch_saa as saa

Z_95 = 1.96


def fitted_model(name, shared):
    if name == "Australia":
        return common.australia_model(shared, **theta_of(reference(shared, "australia", "at")))
    if name.startswith("static"):
        nu = float(name.split()[-1])
        theta = theta_of(reference(shared, "static", "optimum", nu=nu))
        problem = saa.problems.static_seismic()
        return common.static_model(problem, nu, common.static_data(shared), **theta)
    data = common.dynamic_data(shared, 0.2 if "missing" in name else 0)
    theta = theta_of(reference(shared, "dynamic", "optimum"))
    return common.dynamic_model(saa.problems.dynamic_seismic(), data, theta=theta)


def cost_row(name, shared):
    model = fitted_model(name, shared)
    common.fft_unit()
    first, again = (timed(lambda: model.posterior().mean, repeats)[1] for repeats in (1, 3))
    posterior = model.posterior()
    stddev, seconds = timed(lambda: posterior.stddev)
    timings = *map(in_units, (again, first, seconds)), common.peak_gigabytes()
    # The check takes another route: a tight Lanczos solve for each of some cells.
    cells = np.random.default_rng(0).choice(len(stddev), 50, replace=False)
    picks = scipy.sparse.eye_array(len(stddev), format="csr")[cells]
    errors = (stddev[cells] / model.posterior(method="slq").predict(picks).stddev - 1).abs()
    stated = (posterior.variance_error / posterior.variance / 2).max()
    return name, *timings, f"{errors.max():.1e}", f"{stated:.1%}" if stated else "exact"


def cost(args):
    """The mean and every cell's standard deviation, at the reference optimum"""
    names = ("static, ν = 0.5", "static, ν = 1.5", "Australia", "dynamic", "dynamic, 20% missing")
    header = ("Problem", "Mean after a fit", "Mean with set-up", "Standard deviation", "Peak")
    errors = ("Worst relative error in 50 cells", "Largest stated error")
    table(header + errors, (isolated(cost_row, name, args.shared) for name in names))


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
    posterior = model.posterior(mean_uncertainty=True, num_samples=1000 if rays else 100)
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

    def rows(name, survey, smoothness):
        A, data, grid, ends = survey(args.shared)
        test = folds_by_ray(ends, 5, seed=0) == 0

        def scores(predicted, deviation):
            errors = predicted - data[test]
            inside = np.mean(np.abs(errors) < Z_95 * deviation)
            return f"{np.sqrt(np.mean(errors**2)):.3g}", f"{inside:.1%}"

        for nu in smoothness:
            model = saa.InverseModel(A[~test], data[~test], saa.MaternPrior(grid, nu))
            noise = saa.fit(model).hyperparameters["noise"]
            rays = model.posterior(mean_uncertainty=True).predict(A[test])
            deviation = np.sqrt(rays.variance.numpy() + noise)
            yield name, f"torch_saa, ν = {nu}", *scores(rays.mean.numpy(), deviation)
        field, error = cross_validated(A[~test], data[~test], ends[~test])
        yield name, "LSQR", *scores(A[test] @ field, error)

    radar = rows("radar (ns)", common.radar_survey, (0.5, 1.5))
    australia = rows("Australia (s/m)", common.australia_survey, (0.5,))
    table(("Data", "Method", "RMSE", "95 % coverage"), (*radar, *australia))


if __name__ == "__main__":
    common.run(__doc__, cost, calibration, held_out)

"""Correlated and heavy-tailed noise, on simulated and field data. Times are CPU seconds."""

import time
from itertools import chain

import common
import numpy as np
import scipy.signal
import scipy.stats
import torch

import torch_saa as saa


def timed_fit(model):
    start = time.process_time()
    result = saa.fit(model)
    return result, time.process_time() - start


def series(size, count, stations, seed):
    """Random rays, each read by one of the `stations`, whose errors correlate at 0.9 in time."""
    rng, grid = np.random.default_rng(seed), saa.Grid((size, size))
    station, step = np.divmod(np.arange(count), count // stations)
    # Each station looks in a direction that drifts, as the wind does.
    angles = np.cumsum(rng.normal(0, 0.15, count))
    starts = rng.uniform(0.2, 0.8, (stations, 2))[station]
    A = saa.straight_rays(grid, starts, starts + 0.7 * np.c_[np.cos(angles), np.sin(angles)])
    field = saa.MaternPrior(grid, variance=1, lengthscale=0.3, mean=3).sample(seed=seed)[0]
    shocks = rng.normal(0, 0.1 * (1 - 0.9**2) ** 0.5, (stations, count // stations + 50))
    errors = scipy.signal.lfilter([1], [1, -0.9], shocks)[:, 50:].ravel() + rng.normal(
        0, 0.03, count
    )
    data = A @ field + torch.from_numpy(errors)
    noises = saa.GaussianNoise(), saa.CorrelatedNoise(step, groups=station)
    return field, [saa.InverseModel(A, data, saa.MaternPrior(grid), likelihood=x) for x in noises]


def coverage(args):
    """Coverage of the field's 95 % intervals, over 100 draws with noise correlated in time"""
    shares = []
    for seed in range(100):
        field, models = series(16, 400, 8, seed)
        for model in models:
            saa.fit(model)
            posterior = model.posterior()
            shares.append(((posterior.mean - field).abs() < 1.96 * posterior.stddev).numpy().mean())
    common.table(("White", "Correlated"), [[f"{np.mean(shares[i::2]):.1%}" for i in (0, 1)]])


def scale(args):
    """A fit to 100,000 data on 64² cells"""

    def row(model):
        result, seconds = timed_fit(model)
        theta = ", ".join(f"{x:.3g}" for x in common.theta_of(result.hyperparameters).values())
        return (
            type(model.likelihood).__name__,
            f"{seconds:.1f}",
            result.evaluations,
            result.products,
            common.peak_gigabytes(),
            theta,
        )

    common.table(
        ("Noise", "Seconds", "Evaluations", "Products", "Peak", "θ"),
        map(row, series(64, 100_000, 50, 0)[1]),
    )


def spoiled(args):
    """Radar with one pick in twenty off by 20 deviations; and clean Gaussian data on its rays"""
    A, data, grid, _ = common.radar_survey(args.data)
    rng = np.random.default_rng(0)

    def solved(data, noise):
        model = saa.InverseModel(A, data, saa.MaternPrior(grid), likelihood=noise())
        saa.fit(model)
        return model, model.posterior().mean.numpy()

    plain = solved(data, saa.GaussianNoise)[0]
    deviation, bad = plain.noise.item() ** 0.5, rng.random(len(data)) < 0.05
    shifts = bad * rng.normal(0, 20, len(data))
    truths = plain.prior.sample(5, seed=0).numpy()
    clean = truths @ A.T + rng.normal(0, deviation, (5, len(data)))

    def row(noise):
        (_, before), (model, after) = (solved(x, noise) for x in (data, data + deviation * shifts))
        weights = getattr(model.likelihood, "outlier_weights", torch.ones(len(data))).numpy()
        rmse = np.sqrt(np.mean((np.array([solved(x, noise)[1] for x in clean]) - truths) ** 2))
        found = np.mean(weights[abs(shifts) > 5] < 0.25)
        alarms = np.mean(weights[~bad] < 0.25)
        return (
            noise.__name__,
            f"{np.sqrt(np.mean((A @ (after - before)) ** 2)):.3f}",
            f"{found:.0%}",
            f"{alarms:.1%}",
            f"{rmse:.4f}",
        )

    header = (
        "Noise",
        "Predictions move (ns)",
        "Off by 5 with weight < 1/4",
        "Others with it",
        "Field RMSE, clean",
    )
    common.table(header, map(row, (saa.GaussianNoise, saa.StudentNoise)))


def australia(folder):
    A, data, grid, _ = common.australia_survey(folder)
    return A, 1e6 * data, grid, 0.5, np.arange(len(data)) % 5 == 0


def global_waves(folder):
    A, data, centres, test = common.global_waves_survey(folder)
    return A, data, saa.SpherePoints(*centres.T), 1.5, test


def held_out(args):
    """Field data in ms/km: every fifth Australian path held out, and 5,000 global ones"""
    surveys = {"Australia": australia, "global waves": global_waves}

    def row(name, noise):
        A, data, domain, nu, test = surveys[name](args.data)
        model = saa.InverseModel(
            A[~test], data[~test], saa.MaternPrior(domain, nu), likelihood=noise()
        )
        result, seconds = timed_fit(model)
        theta, paths = result.hyperparameters, model.posterior(num_samples=200).predict(A[test])
        errors, scales = (
            data[test] - paths.mean.numpy(),
            (paths.variance.numpy() + theta["noise"]) ** 0.5,
        )
        score = scipy.stats.t.logpdf(errors, theta.get("dof", np.inf), scale=scales).mean()
        scores = np.median(abs(errors)), np.sqrt(np.mean(errors**2)), score
        return (
            name,
            noise.__name__,
            f"{seconds:.1f}",
            result.evaluations,
            *(f"{x:.3f}" for x in scores),
            f"{theta.get('dof', np.inf):.2f}",
        )

    def rows(name):
        return [row(name, noise) for noise in (saa.GaussianNoise, saa.StudentNoise)]

    header = ("Data", "Noise", "Seconds", "Evaluations", "Median error", "RMSE", "Log score", "dof")
    common.table(header, chain.from_iterable(common.each(rows, surveys)))


if __name__ == "__main__":
    torch.set_num_threads(1)
    common.run(__doc__, coverage, scale, spoiled, held_out)

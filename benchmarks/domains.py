"""Scattered points and the sphere: accuracy, growth, and field data. Times are CPU seconds."""

import time

import common
import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import lsqr

import torch_saa as saa


def vecchia(args):
    """F less that of the exact kernel, in nats: 1,500 rays over 5,041 jittered points"""
    rng, grid = np.random.default_rng(0), saa.Grid((71, 71))
    points = grid.points.numpy() + rng.uniform(-0.4, 0.4, (len(grid), 2)) / 71
    A = saa.straight_rays(grid, *rng.random((2, 1500, 2)))

    def row(nu):
        def prior(neighbors):
            return saa.MaternPrior(
                saa.Points(points, neighbors=neighbors), nu, variance=1, lengthscale=0.15, mean=0
            )

        data = A @ prior(60).sample(seed=0)[0] + torch.from_numpy(rng.normal(0, 0.01, 1500))
        exact, *others = (
            common.exact_objective(saa.InverseModel(A, data, prior(x), noise=1e-4))
            for x in (None, "auto", 60, 30, 20)
        )
        return nu, *(f"{x - exact:.2f}" for x in others)

    common.table(("ν", '"auto"', "60 neighbours", "30", "20"), map(row, (0.5, 1.5, 2.5)))


def product_time(kind, size):
    torch.set_num_threads(1)
    domain = kind(np.random.default_rng(0).random((size, 2)) if kind is saa.Points else size)
    with torch.no_grad():
        Q, setup = common.timed(saa.MaternPrior(domain, 0.5).covariance)
        x = torch.ones(len(domain), 1, dtype=torch.float64)
        return common.timed(lambda: Q @ x, 10)[1], setup, common.peak_gigabytes()


def growth(args):
    """One product at ν = 1/2, over that of the row before"""

    def rows(*cases):
        runs = [common.isolated(product_time, *case) for case in cases]
        for (kind, size), (seconds, setup, peak) in zip(cases, runs, strict=True):
            yield (
                kind.__name__,
                size,
                f"{1e3 * seconds:.1f}",
                f"{seconds / runs[0][0]:.1f}",
                f"{setup:.1f}",
                peak,
            )

    points, grids = (
        rows((saa.Points, 10**5), (saa.Points, 10**6)),
        rows((saa.Grid, (180, 360)), (saa.SphereGrid, (180, 360))),
    )
    common.table(("Domain", "Size", "ms", "Ratio", "Set-up (s)", "Peak"), (*points, *grids))


def ours(places, values, wanted):
    floats = saa.SpherePoints(*places.T)
    model = saa.InverseModel(
        scipy.sparse.eye_array(len(floats)), values, saa.MaternPrior(floats, 0.5)
    )
    noise, there = saa.fit(model).hyperparameters["noise"], model.posterior().at(wanted)
    return there.mean.numpy(), there.variance.numpy() + noise


def gpboost(places, values, wanted):
    import gpboost  # noqa: PLC0415

    chords = [saa.SphereGrid((1, 1)).embed(torch.from_numpy(x)).numpy() for x in (places, wanted)]
    model = gpboost.GPModel(
        gp_coords=chords[0], cov_function="exponential", gp_approx="vecchia", num_parallel_threads=1
    )
    model.fit(y=values, X=np.ones(len(values)))
    found = model.predict(gp_coords_pred=chords[1], X_pred=np.ones(len(wanted)), predict_var=True)
    return found["mu"], found["var"]


def argo_row(tool, path):
    torch.set_num_threads(1)
    file = np.load(path)
    places, values = np.column_stack([file["lat"], file["lon"]]), file["temp100"]
    test, start = np.arange(len(values)) % 20 == 0, time.process_time()
    mean, variance = tool(places[~test], values[~test], places[test])
    errors, seconds = mean - values[test], time.process_time() - start
    return (
        tool.__name__,
        f"{seconds:.1f}",
        f"{np.sqrt(np.mean(errors**2)):.3f}",
        f"{np.mean(errors**2 < 1.96**2 * variance):.1%}",
        common.peak_gigabytes(),
    )


def argo(args):
    """Argo temperatures in °C: fit 30,814 floats, and predict every twentieth with its variance"""
    path = common.field_file(args.data, "argo/data.npz")
    header = ("Tool", "Seconds", "RMSE", "95 % coverage", "Peak")
    common.table(header, (common.isolated(argo_row, x, path) for x in (ours, gpboost)))


def smoothness(args):
    """A learned ν, from a noisy 64² image"""
    grid = saa.Grid((64, 64))

    def row(nu):
        field = saa.MaternPrior(grid, nu, variance=1, lengthscale=0.1).sample(seed=0)[0].numpy()
        data = field + np.random.default_rng(1).normal(0, 0.03, len(grid))
        result = saa.fit(
            saa.InverseModel(
                scipy.sparse.eye_array(len(grid)), data, saa.MaternPrior(grid, learn_nu=True)
            )
        )
        return (
            nu,
            f"{result.hyperparameters['nu']:.3f} ± {result.std_errors['nu']:.3f}",
            result.evaluations,
        )

    common.table(("True", "Learned", "Evaluations"), map(row, (0.5, 1, 2)))


def raglan(args):
    """Raglan, every fifth station held out. The damping is the best of nine on those stations"""
    A, data, errors, grid, scale = common.raglan_survey(args.data)
    test = np.arange(len(data)) % 5 == 0

    def learned(scale):
        noise = saa.GaussianNoise(weights=errors[~test] ** 2)
        model = saa.InverseModel(
            A[~test], data[~test], saa.MaternPrior(grid, 0.5, scale=scale), likelihood=noise
        )
        saa.fit(model)
        return model.posterior().mean.numpy()

    def rmse(field):
        return np.sqrt(np.mean((A[test] @ field - data[test]) ** 2))

    B, d = A[~test] / errors[~test, None], data[~test] / errors[~test]
    dampings = np.sqrt((B**2).sum(axis=1).mean()) * np.geomspace(1e-3, 1, 9)
    damped = min(rmse(lsqr(B, d, x, iter_lim=300)[0]) for x in dampings)
    row = [f"{x:.1f}" for x in (rmse(learned(scale)), rmse(learned(None)), damped)]
    common.table(("RMSE (nT), with scale", "Without", "Damped least squares"), [row])


if __name__ == "__main__":
    torch.set_num_threads(1)
    common.run(__doc__, vecchia, growth, argo, smoothness, raglan)

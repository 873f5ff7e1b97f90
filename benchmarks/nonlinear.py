"""Links, counts, nonlinear models and blunders, with no option beyond the model itself."""

import time
import warnings

import common
import numpy as np
import scipy.sparse
import scipy.stats
import torch
from random_surveys import Survey

import torch_saa as saa

GRID = saa.Grid((20, 20))


def log_field(grid, level, variance, seed, length=0.15):
    prior = saa.MaternPrior(grid, variance=variance, lengthscale=length, mean=level - variance / 2)
    return prior.sample(seed=seed)[0]


# Each gives a model, the true u, and the θ that it was drawn with.


def counted(A, level, seed, grid=GRID):
    u = log_field(grid, level, 1, seed)
    data = np.random.default_rng(seed).poisson(A @ u.exp().numpy())
    model = saa.InverseModel(
        A, data, saa.MaternPrior(grid), likelihood=saa.PoissonNoise(), link="exp"
    )
    return model, u, {"variance": 1, "lengthscale": 0.15}


def sparse_counts(seed):
    return counted(scipy.sparse.eye_array(len(GRID)), np.log(0.3), seed)


def emission(seed):
    return counted(saa.problems.ct(20, 15).operator.to_dense().numpy() / 2, np.log(20), seed)


def flux(seed):
    """Towers under changing winds."""
    rng = np.random.default_rng(0)
    towers = np.repeat(rng.uniform(0.15, 0.85, (9, 2)), 24, axis=0)
    offsets = (GRID.points.numpy() - towers[:, None]) @ [1, 1j] * np.exp(7j * rng.random((216, 1)))
    widths = 0.03 + 0.15 * abs(offsets.real)
    A = (offsets.real > 0) * np.exp(-abs(offsets.real) - (offsets.imag / widths) ** 2 / 2) / widths
    A, u = A / A.sum(axis=1).mean(), log_field(GRID, 0, 1.5, seed)
    data = A @ u.exp().numpy() + np.random.default_rng(seed).normal(0, 0.05, len(A))
    model = saa.InverseModel(A, data, saa.MaternPrior(GRID), link="exp")
    return model, u, {"variance": 1.5, "lengthscale": 0.15, "noise": 0.05**2}


def darcy(seed):
    problem = saa.problems.darcy(20, seed=seed)
    model = saa.InverseModel(problem.operator, problem.data, saa.MaternPrior(GRID), link="exp")
    return model, problem.truth.log(), {"variance": 1, "lengthscale": 0.2, "noise": problem.noise}


def coverage(args):
    """95 % intervals over fresh draws"""

    def one(build, seed):
        model, u, theta = build(seed)
        result, posterior = saa.fit(model), model.posterior()
        views = (posterior, u.exp()), (posterior.predict(np.ones(len(u))), u.exp().sum())
        inside = [
            ((x.quantile(0.025) < y) & (y < x.quantile(0.975))).double().mean() for x, y in views
        ]
        ends = {name: result.interval(name) for name in theta}
        of_theta = np.mean([low < theta[name] < high for name, (low, high) in ends.items()])
        return result.converged, *inside, of_theta, result.jacobian_calls

    def row(build):
        found = np.array([one(build, seed) for seed in range(args.count)], dtype=float)
        return build.__name__, *(f"{x:.1%}" for x in found.mean(axis=0)[:4]), int(found[:, 4].max())

    header = ("Problem", "Converged", "Cells", "Totals", "θ", "Most Jacobians")
    common.table(header, map(row, (sparse_counts, emission, flux, darcy)))


def blunders(args):
    """Random surveys with up to one blunder in twenty, against a fit that is told which they are"""

    def ratio(seed):
        survey, rng = Survey(seed, noise="white", truth="prior"), np.random.default_rng(seed)
        (seen,) = np.nonzero(~np.isnan(survey.data))
        bad = rng.choice(seen, rng.integers(1, len(seen) // 20 + 1), replace=False)
        sizes = rng.choice([-1, 1], len(bad)) * 10 ** rng.uniform(1, 5, len(bad))
        spoiled = survey.data[bad] + sizes * survey.deviation
        errors = []
        for kind, values in (("student", spoiled), ("white", np.nan)):
            survey.kinds["noise"], survey.data[bad] = kind, values
            saa.fit(model := survey.model())
            # In what the data see: a level that they cannot would drown the rest.
            seen_error = survey.A @ (model.posterior().mean.numpy() - survey.unknowns)
            errors.append(np.linalg.norm(seen_error[seen]))
        if errors[0] > 2 * errors[1]:
            print(f"Seed {seed}: {errors[0] / errors[1]:.1f} times: {survey}", flush=True)
        return errors[0] / errors[1]

    ratios = np.array([ratio(seed) for seed in range(args.count)])
    row = len(ratios), (ratios > 2).sum(), f"{np.median(ratios):.2f}"
    common.table(("Surveys", "Over twice the error", "Median ratio"), [row])


def counts(args):
    """Counts on 256², beside a Gaussian fit of the same field"""
    grid = saa.Grid((256, 256))
    A = scipy.sparse.eye_array(len(grid))
    start = time.process_time()
    model, u, _ = counted(A, np.log(2), 0, grid)
    result = saa.fit(model)
    middle, data = (
        time.process_time(),
        u + 0.7 * torch.from_numpy(np.random.default_rng(0).normal(size=len(u))),
    )
    plain = saa.fit(saa.InverseModel(A, data, saa.MaternPrior(grid)))
    ratio = (middle - start) / (time.process_time() - middle)
    row = result.evaluations, plain.evaluations, result.converged, f"{ratio:.1f}"
    common.table(("Evaluations", "Gaussian evaluations", "Converged", "Time over its"), [row])


def gpboost(args):
    """Counts in 5,000 cells, a fifth of them held out. Needs the `rivals` extra"""
    import gpboost as gpb  # noqa: PLC0415

    grid, rng = saa.Grid((50, 100), ((0, 1), (0, 2))), np.random.default_rng(0)
    data = rng.poisson(log_field(grid, np.log(2), 1, 0).exp().numpy()).astype(float)
    held, points = rng.random(len(data)) < 0.2, grid.points.numpy()

    def ours():
        options = {"likelihood": saa.PoissonNoise(), "link": "exp", "drop_missing": True}
        A, given = scipy.sparse.eye_array(len(data)), np.where(held, np.nan, data)
        saa.fit(model := saa.InverseModel(A, given, saa.MaternPrior(grid), **options))
        return model.posterior().mean.numpy()[held]

    def theirs():
        options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
        model = gpb.GPModel(gp_coords=points[~held], likelihood="poisson", **options)
        model.fit(data[~held], X=np.ones(((~held).sum(), 1)))
        return model.predict(gp_coords_pred=points[held], X_pred=np.ones((held.sum(), 1)))["mu"]

    def row(name, tool):
        rates, seconds = common.timed(tool)
        return name, f"{scipy.stats.poisson(rates).logpmf(data[held]).mean():.4f}", f"{seconds:.1f}"

    common.table(
        ("Tool", "Held-out score", "Seconds"), [row("torch_saa", ours), row("GPBoost", theirs)]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    common.use_one_thread()
    count = {"--count": {"type": int, "default": 100, "help": "draws or surveys"}}
    common.run(__doc__, coverage, blunders, counts, gpboost, options=count)

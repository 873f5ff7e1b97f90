"""One evaluation of F with its gradient: accuracy, time, peers and growth."""

import contextlib
import math
import warnings

import common
import gpytorch
import numpy as np
import torch
from common import evaluate, objective_of, static_model, table, timed
from gpytorch import settings
from matplotlib import pyplot

import torch_saa as saa


def errors_and_time(nu, exact, method, seeds):
    """RMS errors of F and of each gradient component at θ₀, and the best time.

    `exact` is F and its gradient. `method` maps a model and a seed to F.
    """
    model = static_model(saa.problems.static_seismic(), nu)

    def errors(seed):
        objective = method(model, seed)
        gradient = common.log_gradient(model, objective)
        return np.array([objective.item(), *gradient]) - exact

    found, seconds = zip(*(timed(lambda x=seed: errors(x)) for seed in range(seeds)), strict=True)
    return np.sqrt(np.square(found).mean(axis=0)), min(seconds)


def exact_values(nu):
    model = static_model(saa.problems.static_seismic(), nu)
    estimate, gradient = evaluate(objective_of(model, method="exact"))
    return np.array([estimate.objective.item(), *gradient])


def ours(**options):
    return lambda model, seed: objective_of(model, seed=seed, **options).estimate().objective


def by_gpytorch(**options):
    def objective(model, seed):
        torch.manual_seed(seed)
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            for name, value in options.items():
                stack.enter_context(getattr(settings, name)(value))
            value = mll(model(), model.train_targets)
        return -len(model.train_targets) * (value + math.log(2 * math.pi) / 2)

    return objective


def peers(args):
    """Error against time, beside dense Cholesky and GPyTorch's estimator on the same model"""
    tight = {
        "num_trace_samples": 24,
        "cg_tolerance": 1e-3,
        "max_lanczos_quadrature_iterations": 150,
    }
    methods = {
        "torch_saa, defaults": (ours(), 10),
        "dense Cholesky": (ours(method="exact"), 1),
        "GPyTorch, defaults": (by_gpytorch(), 10),
        "GPyTorch, tight": (by_gpytorch(**tight), 3),
    }
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")

    def rows():
        for nu, marker in ((1.5, "o"), (0.5, "x")):
            unit, exact = None, exact_values(nu)
            for index, (name, (method, seeds)) in enumerate(methods.items()):
                errors, seconds = errors_and_time(nu, exact, method, seeds)
                unit = unit or seconds
                pair = errors[0], np.linalg.norm(errors[1:])
                for ax, error in zip(axes, pair, strict=True):
                    label = name if nu == 1.5 else None
                    ax.loglog(seconds, max(error, 1e-3), f"C{index}{marker}", label=label)
                yield nu, name, *(f"{x:.2g}" for x in pair), f"{seconds / unit:.1f}"

    table(
        ("ν", "Method", "RMS error of F", "RMS norm of the gradient's error", "Time over ours"),
        rows(),
    )
    for ax, title in zip(axes, ("Value", "Gradient"), strict=True):
        ax.set(title=f"{title} (dots ν = 3/2, crosses ν = 1/2)", xlabel="seconds")
        ax.set_ylabel("RMS error (exact drawn at 0.001)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output / "peers.png", dpi=90)


def growth_row(size, factor):
    problem = saa.problems.static_seismic(size, 32 * factor, 45 * factor)
    model, cells, entries = static_model(problem, 1.5), size**2, problem.operator._nnz()
    mll = objective_of(model)
    estimate, _ = evaluate(mll)
    with torch.no_grad():
        signal, columns = model().lazy_covariance_matrix, problem.data[:, None].repeat(1, 25)
        product = timed(lambda: signal @ columns, repeats=5)[1] / 25
    work = cells * math.log2(cells) + entries
    described = f"{size}²", len(problem.data), estimate.iterations, common.peak_gigabytes()
    return described, np.array([work, product])


def growth(args):
    """Growth with the data and with the grid (ν = 3/2, θ₀). Costs are over the first row's"""
    sizes = ((256, 1), (256, 2), (256, 3), (512, 1), (1024, 1), (1024, 3))
    runs = [common.isolated(growth_row, *x) for x in sizes]
    rows = ((*row, *(f"{x:.1f}" for x in costs / runs[0][1])) for row, costs in runs)
    table(("n", "m", "Steps", "Peak", "n log₂ n + nnz", "Time of a product"), rows)


if __name__ == "__main__":
    common.run(__doc__, peers, growth)

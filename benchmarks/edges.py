"""`EdgePrior` beside the Matérn prior and total variation. The photograph needs `rivals`."""

import runpy
import time
from dataclasses import replace
from pathlib import Path

import common
import numpy as np
import scipy.ndimage
import scipy.sparse
import torch
from rivals import as_scipy

import torch_saa as saa

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "edges.py"))


def with_truth(problem, truth):
    """The same A and the same errors."""
    truth = torch.as_tensor(truth).flatten()
    return replace(
        problem, truth=truth, data=problem.data + problem.operator @ (truth - problem.truth)
    )


def partial_volumes():
    fine = saa.problems.ct(512, 1).truth.view(128, 4, 128, 4)
    return with_truth(saa.problems.ct(), fine.mean(dim=(1, 3)))


def photograph():
    from skimage.data import camera  # noqa: PLC0415

    return with_truth(
        saa.problems.deblurring(), camera().reshape(128, 4, 128, 4).mean((1, 3)) / 255
    )


def smooth():
    problem = saa.problems.deblurring()
    prior = saa.MaternPrior(problem.grid, 2.5, variance=0.1, lengthscale=0.06, mean="zero")
    return with_truth(problem, prior.sample(seed=0))


PROBLEMS = {
    "ct": saa.problems.ct,
    "quiet_ct": lambda: saa.problems.ct(noise_level=0.001),
    "blur": saa.problems.deblurring,
    "seismic": lambda: saa.problems.static_seismic(128, phantom="blocky"),
    "partial_volumes": partial_volumes,
    "photograph": photograph,
    "smooth": smooth,
}


def sampled(problem):
    """Relative error, seconds, and the rest of a row."""
    start, truth = time.process_time(), problem.truth
    model = saa.InverseModel(problem.operator, problem.data, saa.EdgePrior(problem.grid))
    result, posterior = saa.fit(model), model.posterior()
    errors, deviations = posterior.mean - truth, posterior.stddev
    seconds = time.process_time() - start
    inside = ((posterior.quantile(0.025) < truth) & (truth < posterior.quantile(0.975))).numpy()
    image = truth.view(problem.grid.shape).numpy()
    jumps = scipy.ndimage.morphological_gradient(image, 3).ravel()
    is_near = jumps > 0.1 * jumps.max()
    return (
        f"{errors.norm() / truth.norm():.3f}",
        f"{seconds:.0f}",
        "yes" if result.converged else "no",
        f"{(model.noise / problem.noise).sqrt():.2f}",
        f"{inside.mean():.0%}; {inside[is_near].mean():.0%}",
        f"{deviations.norm() / errors.norm():.1f}",
    )


HEADER = ("Error", "Seconds", "Mixed", "Noise", "Coverage; near edges", "Width")


def rivals(args):
    """At 128². Total variation has the best of ten weights in hindsight"""

    def row(name):
        problem = PROBLEMS[name]()
        A, data, truth = as_scipy(problem), problem.data.numpy(), problem.truth.numpy()
        start = time.process_time()
        weights = problem.noise * np.geomspace(1, 500, 10) / truth.std() / 3
        scan = [EXAMPLE["total_variation"](A, data, problem.grid.shape, x) for x in weights]
        seconds = time.process_time() - start
        best = min(np.linalg.norm(x - truth) for x in scan) / np.linalg.norm(truth)
        return name, *sampled(problem), f"{best:.3f}", f"{seconds:.0f}"

    header = ("Problem", *HEADER, "Total variation", "Its seconds")
    common.table(header, map(row, args.only or PROBLEMS))


def choice(args):
    """Held-out log scores, in three folds"""

    def row(name):
        problem, scores = PROBLEMS[name](), []
        for prior in (saa.MaternPrior(problem.grid), saa.EdgePrior(problem.grid)):
            saa.fit(model := saa.InverseModel(problem.operator, problem.data, prior))
            scores.append(f"{saa.cross_validate(model, 3, num_samples=100).log_score:.4f}")
        return name, *scores

    common.table(("Problem", "Matérn", "Edges"), map(row, args.only or ("blur", "smooth")))


def volume():
    """A ball and a slab in 64³ cells, of which a third are seen."""
    grid, rng = saa.Grid((64,) * 3), np.random.default_rng(0)
    truth = ((grid.points - 0.45).norm(dim=1) < 0.3) + 0.5 * (grid.points[:, 2] > 0.7).double()
    A = scipy.sparse.eye_array(len(grid), format="csr")[rng.random(len(grid)) < 1 / 3]
    data = torch.from_numpy(A @ truth.numpy() + rng.normal(0, 0.05, A.shape[0]))
    return saa.problems.Problem(operator=A, data=data, grid=grid, truth=truth, noise=0.05**2)


def large_row(name):
    problem = volume() if name == "64³" else saa.problems.ct(256, 180)
    return name, *sampled(problem), common.peak_gigabytes()


def large(args):
    """CT on 256², and a volume"""
    rows = (common.isolated(large_row, x) for x in ("CT", "64³"))
    common.table(("Problem", *HEADER, "Peak"), rows)


if __name__ == "__main__":
    common.use_one_thread()
    only = {"--only": {"action": "append", "choices": list(PROBLEMS)}}
    common.run(__doc__, rivals, choice, large, options=only)

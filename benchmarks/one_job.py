"""Run one whole job in this process, and print what it cost as a line of JSON.

`whole_job.py` starts this once for each problem and each contender. It uses only released names
and a few stable methods of operators, so that it also runs on an earlier release.
"""

import argparse
import importlib.util
import json
import resource
import sys
import time
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import torch_saa as saa

# The width of the block on which one product is timed, which is about that of a fit.
COLUMNS = 14


def module_at(path):
    """Import the file at `path`, with its own folder first among those of its imports."""
    sys.path.insert(0, str(path.parent))
    specification = importlib.util.spec_from_file_location(path.stem, path)
    module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def build(name, sizes, pace):
    """The model and the truth. The pace-setter's folder may bring its own problems."""
    if pace is not None and name == "ct":
        A, data, grid, truth, _ = pace.problem(name, *sizes)
        return saa.InverseModel(A, data, saa.MaternPrior(grid, 0.5)), truth
    if pace is not None and hasattr(pace.large_problems, name):
        *parts, truth = getattr(pace.large_problems, name)(*sizes)
        return saa.InverseModel(*parts, drop_missing=True), truth
    problem = getattr(module_at(Path(__file__).with_name("large_problems.py")), name)(*sizes)
    return problem.model(), problem.truth


@contextmanager
def counted_passes(operator):
    """Yield a list that gets an entry for each product of `operator`'s costliest part."""
    while inner := operator.parts or tuple(filter(None, [getattr(operator, "operator", None)])):
        operator = max(inner, key=lambda part: part.cost)
    passes, kind = [], type(operator)

    def counting(product):
        def counted(self, columns):
            if self.shape == operator.shape:
                passes.append(columns.shape[1])
            return product(self, columns)

        return counted

    with ExitStack() as stack:
        for name in ("times", "t_times"):
            stack.enter_context(mock.patch.object(kind, name, counting(getattr(kind, name))))
        yield passes


def clocked(work):
    """The result of `work`, with its processor and its wall seconds."""
    processor, wall = time.process_time(), time.perf_counter()
    result = work()
    return result, time.process_time() - processor, time.perf_counter() - wall


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


@torch.no_grad()
def product_seconds(model):
    """The time of Ψ times one vector of a block, in float32."""
    psi = model.system().for_many_products().psi.in_single()
    block = torch.ones(psi.shape[0], COLUMNS, dtype=torch.float32)
    return min(clocked(lambda: psi.times(block))[1] for _ in range(2)) / COLUMNS


def library_job(model, truth):
    with counted_passes(model.operator) as passes:
        result, *fit = clocked(lambda: saa.fit(model))
        posterior = model.posterior()
        mean, *of_mean = clocked(lambda: posterior.mean.numpy())
        deviations, *of_map = clocked(lambda: posterior.stddev.numpy())
    # A standard deviation's relative error is half that of its variance.
    stated = (posterior.variance_error / posterior.variance / 2).square().mean().sqrt()
    return {
        "seconds": [fit[0], of_mean[0], of_map[0]],
        "wall": fit[1] + of_mean[1] + of_map[1],
        "peak": peak_gigabytes(),
        "passes": len(passes),
        "product": product_seconds(model),
        "error": np.std(mean - truth) / np.std(truth),
        "stated": stated.item(),
        "coverage": np.mean(abs(mean - truth) < 1.96 * deviations),
        "converged": result.converged and posterior.converged,
        "theta": result.hyperparameters,
        "median": np.median(deviations),
    }


def pace_job(pace, name, sizes):
    *_, truth, race = pace.problem(name, *sizes)
    (theta, mean, deviations, steps), seconds, wall = clocked(race)
    return {
        "seconds": [seconds],
        "wall": wall,
        "peak": peak_gigabytes(),
        "passes": 2 * sum(steps),
        "error": np.std(mean - truth) / np.std(truth),
        "coverage": np.mean(abs(mean - truth) < 1.96 * deviations),
        "theta": list(theta),
        "median": float(np.median(deviations)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("sizes", type=int, nargs="*")
    parser.add_argument("--pace", type=Path, help="the pace-setter's script")
    parser.add_argument("--race", action="store_true", help="run the pace-setter, not the library")
    args = parser.parse_args()
    pace = None if args.pace is None else module_at(args.pace)
    with warnings.catch_warnings(action="ignore"):
        if args.race:
            costs = pace_job(pace, args.problem, args.sizes)
        else:
            costs = library_job(*build(args.problem, args.sizes, pace))
    print(json.dumps(costs, default=float))


if __name__ == "__main__":
    main()

"""A fit with an expensive matrix-free A, on one rank and on two, with one thread for each."""

import os
import subprocess
import sys

import scipy.sparse
import scipy.sparse.linalg
import torch
from common import table, timed

import torch_saa as saa

SIZE, TIME_STEPS = 48, 60


def one_rank():
    """Rays through a field that has diffused: each product runs an implicit heat equation."""
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo")
    problem = saa.problems.static_seismic(SIZE, 16, 20, phantom="blocky")
    rays = scipy.sparse.csr_array(problem.operator.to_dense().numpy())
    laplacian = scipy.sparse.linalg.LaplacianNd((SIZE, SIZE), dtype=float).tosparse()
    step = scipy.sparse.linalg.factorized((scipy.sparse.eye(SIZE**2) - laplacian / 50).tocsc())

    calls = torch.zeros(1)

    def diffuse(field):
        calls.add_(1)
        for _ in range(TIME_STEPS):
            field = step(field)
        return field

    A = saa.FunctionOperator(
        lambda x: rays @ diffuse(x.numpy()), lambda y: diffuse(rays.T @ y.numpy()), rays.shape
    )
    data = A @ problem.truth + problem.data - problem.operator @ problem.truth

    def fit():
        calls.zero_()
        model = saa.InverseModel(A, data, saa.MaternPrior(problem.grid), distributed=True)
        return saa.fit(saa.SAAMarginalLogLikelihood(model.likelihood, model, method="slq"))

    result, seconds = timed(fit, repeats=2)
    torch.distributed.all_reduce(calls, torch.distributed.ReduceOp.MAX)
    if torch.distributed.get_rank() == 0:
        print(calls.item(), seconds, result.objective)
    torch.distributed.destroy_process_group()


def launch(ranks):
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--master-addr=127.0.0.1"]
    output = subprocess.check_output([*torchrun, f"--nproc-per-node={ranks}", __file__], text=True)
    return ranks, *map(float, output.split()[-3:])


if __name__ == "__main__":
    if "RANK" in os.environ:
        one_rank()
    else:
        runs = [launch(1), launch(2)]
        rows = ((n, int(x), f"{runs[0][2] / t:.2f}", f"{F:.6f}") for n, x, t, F in runs)
        table(("Ranks", "Calls of A and Aᵀ on the busiest", "Speed-up", "F"), rows)

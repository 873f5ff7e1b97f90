"""One rank of the tests in test_distributed.py: OUTPUT_FOLDER, then "die" to stop rank 1."""

import os
import sys
from pathlib import Path

import cases
import torch

import torch_saa as saa


def solve(distributed, die=False):
    grid, calls = saa.Grid((8, 10), cases.BOUNDS), 0
    A = cases.rays(grid, 50).to_dense()

    def matvec(x):
        nonlocal calls
        calls += 1
        if die and calls == 100:
            os._exit(1)
        return A @ x

    operator = saa.FunctionOperator(matvec, A.T.matmul, A.shape)
    data = cases.observe(A, grid.points)
    model = saa.InverseModel(operator, data, saa.MaternPrior(grid), distributed=distributed)
    slq = saa.fit(cases.objective_of(model, method="slq", preconditioner=saa.SplineBasis(6)))
    exact = saa.fit(cases.objective_of(model, method="exact"))
    values = [*slq.hyperparameters.values(), slq.objective, exact.objective]
    return {"values": values, "mean": model.posterior(method="slq").mean, "calls": calls}


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    rank = torch.distributed.get_rank()
    torch.save(solve(True, "die" in sys.argv and rank == 1), Path(sys.argv[1], f"{rank}.pt"))
    torch.distributed.destroy_process_group()

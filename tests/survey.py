"""One small survey, for the tests of users' habits."""

from functools import cache

import cases
import dense

import torch_saa as saa

GRID = saa.Grid((10, 14), ((0, 5), (0, 7)))
A = cases.rays(GRID, 120).to_dense().numpy()
ERRORS = 0.1 * dense.normal(3, 120).numpy()


def known(**options):
    return saa.MaternPrior(GRID, **({"variance": 1, "lengthscale": 2, "mean": 3} | options))


TRUTH = known().sample(seed=1)[0].numpy()
DATA = A @ TRUTH + ERRORS


def model(A=A, data=DATA, prior=None, **options):
    return saa.InverseModel(A, data, prior or saa.MaternPrior(GRID), **options)


@cache
def best():
    """The least F."""
    return saa.fit(model()).objective

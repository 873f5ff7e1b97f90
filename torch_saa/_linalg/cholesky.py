"""Cholesky factors that fail with a useful message."""

import torch
from torch import Tensor

from .._support.errors import IndefiniteError


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of positive definite matrices (..., k, k)."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any() or not factor.diagonal(dim1=-2, dim2=-1).isfinite().all():
        raise IndefiniteError
    return factor


def semidefinite_root(matrix: Tensor) -> Tensor:
    """A float64 lower factor of a kernel matrix (k, k), which may be singular up to rounding.

    The diagonal is raised by a multiple of what rounding could have taken from it.
    """
    rounding = torch.finfo(matrix.dtype).eps * matrix.diagonal().sum()
    for multiple in (1, 1e2, 1e4, 1e6):
        raised = matrix.to(torch.float64, copy=True)
        raised.diagonal().add_(multiple * rounding + torch.finfo(torch.float64).tiny)
        factor, failed = torch.linalg.cholesky_ex(raised)
        if not failed:
            return factor
    raise IndefiniteError


def inverse_triangle(lower: Tensor) -> Tensor:
    """The inverse of a lower triangular matrix (k, k)."""
    identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)

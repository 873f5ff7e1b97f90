"""Cholesky factorisations that fail with a useful message, and operations on their factors."""

import torch
from torch import Tensor

from .._support.arrays import empty
from .._support.errors import IndefiniteError
from .._support.memory import blocks

# A matrix product runs at full speed on panels of this many columns.
_PANEL = 256


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower Cholesky factors of positive definite matrices (..., k, k)."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any() or not factor.diagonal(dim1=-2, dim2=-1).isfinite().all():
        raise IndefiniteError
    return factor


def semidefinite_root(matrix: Tensor) -> Tensor:
    """Return a float64 lower factor of a kernel matrix (k, k) that may be numerically singular.

    Jitter is added to the diagonal. It starts at k ε times each entry, so that it suits every
    variable's units, and grows until Cholesky succeeds.
    """
    rounding = torch.finfo(matrix.dtype).eps * len(matrix) * matrix.diagonal().abs()
    for multiple in (1, 1e2, 1e4, 1e6):
        raised = matrix.to(torch.float64, copy=True)
        raised.diagonal().add_(multiple * rounding + torch.finfo(torch.float64).tiny)
        factor, failed = torch.linalg.cholesky_ex(raised)
        if not failed:
            return factor
    raise IndefiniteError


def cholesky_solve(lower: Tensor, rhs: Tensor) -> Tensor:
    """Return (L Lᵀ)⁻¹ `rhs`, for L = `lower` (..., k, k) and `rhs` (..., k, p).

    `torch.cholesky_solve` copies L in every call, which takes longer than solving a few columns.
    """
    half = torch.linalg.solve_triangular(lower, rhs, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def inverse_triangle(lower: Tensor) -> Tensor:
    """Return the inverse of a lower triangular matrix (k, k)."""
    identity = torch.eye(len(lower), dtype=lower.dtype, device=lower.device)
    return torch.linalg.solve_triangular(lower, identity, upper=False)


def lower_congruence(lower: Tensor, matrix: Tensor) -> Tensor:
    """The lower triangle of Lᵀ M L, for (k, k) matrices. What lies above it is not defined.

    Working in panels skips the zeros of L and the upper triangle, and so two thirds of the work.
    """
    size = len(lower)
    half, result = (empty(lower, size, size).zero_() for _ in range(2))
    panels = list(blocks(size, 1, _PANEL))
    for panel in panels:
        rest = slice(panel.start, size)
        half[rest, panel] = matrix[rest, rest] @ lower[rest, panel]
    for panel in panels:
        rest = slice(panel.start, size)
        result[panel, : panel.stop] = lower[rest, panel].T @ half[rest, : panel.stop]
    return result


def divided_root(root: Tensor, triangle: Tensor) -> Tensor:
    """L T⁻ᵀ, for lower triangular matrices L = `root` and T = `triangle` (k, k)."""
    return torch.linalg.solve_triangular(triangle.T, root, upper=True, left=False)

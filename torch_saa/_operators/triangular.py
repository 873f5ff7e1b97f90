"""The inverse of a sparse triangular matrix."""

import weakref
from contextlib import suppress
from typing import cast

import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from .._support.arrays import contiguous
from .matrices import Sparse
from .operator import Operator

# The cost of a triangular solve relative to a product with the same matrix. Both do the same flops,
# and the factor is a rough allowance for the solve's sequential order. It enters only cost
# estimates.
SOLVE_COST = 2
# If more than this fraction of the rows depend on the row just before them, a GPU cannot work in
# parallel, and the host does the solve. The fraction is near 1 for a time series and near 0 for a
# coarse-to-fine order, so this untuned midpoint separates them.
_SEQUENTIAL_FRACTION = 0.5
_HOST_COPIES: weakref.WeakKeyDictionary[Sparse, Sparse | None] = weakref.WeakKeyDictionary()
_FACTORS: weakref.WeakKeyDictionary[Sparse, SuperLU] = weakref.WeakKeyDictionary()


def solve_lower(lower: Sparse, columns: Tensor, *, transposed: bool = False) -> Tensor:
    """Return W⁻¹ X or W⁻ᵀ X, for W = `lower` (n, n) and X = `columns` (n, k)."""
    if not columns.is_cpu and (on_host := _chain_on_host(lower)) is not None:
        return solve_lower(on_host, columns.cpu(), transposed=transposed).to(columns.device)
    if not columns.is_cpu or torch.backends.mkl.is_available():
        # This is torch's only sparse triangular solve. It is deprecated, and some devices lack it.
        with suppress(AttributeError, NotImplementedError):
            return torch.triangular_solve(
                contiguous(columns), lower.csr, upper=False, transpose=transposed
            ).solution
    if lower not in _FACTORS:
        # Without pivoting this is no work, and SuperLU's solves are compiled in every SciPy.
        matrix = lower.to_scipy().tocsc().astype(float)
        _FACTORS[lower] = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
    solved = _FACTORS[lower].solve(columns.cpu().double().numpy(), "T" if transposed else "N")
    return torch.from_numpy(solved).to(columns)


def _chain_on_host(lower: Sparse) -> Sparse | None:
    """Return a cached host copy of `lower` if its solve is sequential, and otherwise None."""
    if lower not in _HOST_COPIES:
        copy = cast(Sparse, lower.converted(lambda x: x.detach().cpu()))
        is_chain = (copy.to_scipy().diagonal(-1) != 0).sum() > _SEQUENTIAL_FRACTION * lower.shape[0]
        _HOST_COPIES[lower] = copy if is_chain else None
    return _HOST_COPIES[lower]


class TriangularInverse(Operator):
    """The inverse of a constant, sparse, lower triangular matrix."""

    def __init__(self, lower: Sparse) -> None:
        super().__init__(lower)
        self._lower = lower

    @property
    def cost(self) -> float:
        return SOLVE_COST * self._lower.cost

    def times(self, columns: Tensor) -> Tensor:
        return solve_lower(self._lower, columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return solve_lower(self._lower, columns, transposed=True)

    def _size(self) -> torch.Size:
        return self._lower.shape

"""A known noise covariance, dense or sparse, with its exact factors."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .._linalg.factorizations import inverse_triangle
from .._operators.composite import Product
from .._operators.matrices import Dense, Sparse
from .._operators.operator import Operator, SymmetricOperator
from .._operators.sampling import Sampler, root_sampler, sampler
from .._operators.triangular import TriangularInverse
from .._operators.whitening import whitener
from .._support.cache import Cache
from .._support.inputs import check_finite, check_real, real_array
from .noise import check_rows, observed_rows

# Mirrored correlations may differ by this much. That is eight float32 roundings, so a matrix that
# was computed in float32 still passes.
_ASYMMETRY = 1e-6


class KnownCovariance:
    """A user's noise covariance, with a row for every row of A or for every datum.

    The `matrix` need only be positive definite on the rows that have a datum.
    """

    def __init__(self, matrix: Any) -> None:
        if (
            not scipy.sparse.issparse(matrix)
            and getattr(matrix, "layout", torch.strided) != torch.strided
        ):
            coo = matrix.detach().cpu().to_sparse_coo().double().coalesce()
            matrix = scipy.sparse.coo_array(
                (coo.values().numpy(), coo.indices().numpy()), coo.shape
            )
        is_constant = not (getattr(matrix, "requires_grad", False) or hasattr(matrix, "matvec"))
        shape = tuple(np.shape(matrix) if not hasattr(matrix, "shape") else matrix.shape)
        if not (is_constant and len(shape) == 2 and shape[0] == shape[1]):
            raise ValueError(
                f"covariance must be a square matrix of constants, dense or sparse, but got shape "
                f"{shape}. For a vector of variances, use weights."
            )
        if scipy.sparse.issparse(matrix):
            check_real(matrix.dtype, "covariance")
            self._matrix = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        else:
            self._matrix = real_array(matrix, "covariance", unchecked=True)
        self._cache = Cache()
        if not _may_have_fill_values(self._matrix):
            self._factored(torch.arange(shape[0], device="cpu"))

    def check(self, observed: Tensor) -> None:
        check_rows(torch.from_numpy(self._matrix.diagonal().copy()), "covariance", observed)
        self._factored(self._rows(observed))

    def on(self, observed: Tensor, like: Tensor) -> Factored:
        """Return the submatrix of the `observed` rows, with the dtype and device of `like`."""
        rows = self._rows(observed)
        return self._cache.get("moved", (rows, like[:0]), lambda: self._factored(rows).to(like))

    def _rows(self, observed: Tensor) -> Tensor:
        return observed_rows(torch.arange(self._matrix.shape[0], device="cpu"), observed.cpu())

    def _factored(self, rows: Tensor) -> Factored:
        index = rows.numpy()
        return self._cache.get(
            "factors", rows, lambda: _factor(_symmetric(self._matrix[index][:, index]))
        )


class Factored(SymmetricOperator):
    """A constant `matrix` (m, m) = `root` `root`ᵀ.

    `inverse` is the inverse of the root, and `logdet` is the log-determinant of the matrix.
    """

    def __init__(self, matrix: Operator, root: Operator, inverse: Operator, logdet: Tensor) -> None:
        super().__init__(matrix, root, inverse, logdet)
        self.matrix, self.root, self.inverse, self.log_determinant = matrix, root, inverse, logdet

    @property
    def cost(self) -> float:
        return self.matrix.cost

    @property
    def has_entries(self) -> bool:
        return True

    def times(self, columns: Tensor) -> Tensor:
        return self.matrix.times(columns)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.matrix.entries(rows, columns)

    def _size(self) -> torch.Size:
        return self.matrix.shape


@whitener.register
def _exact_whitener(noise: Factored) -> tuple[Operator, Tensor]:
    return noise.inverse.to(torch.float64), noise.log_determinant.double()


@sampler.register
def _exact_sampler(noise: Factored, points: Tensor | None = None) -> Sampler:
    return root_sampler(noise.root)


def _may_have_fill_values(matrix: Any) -> bool:
    """Return whether some rows look like placeholders for missing data.

    Such a matrix can only be checked by a model, which knows the rows that it drops.
    """
    diagonal = matrix.diagonal()
    with np.errstate(all="ignore"):
        sums = matrix.sum(axis=1)
        is_constant = np.isclose(sums / len(diagonal) / diagonal, 1) & (np.ptp(diagonal) > 0)
    return bool((is_constant | ~(diagonal > 0) | ~np.isfinite(sums)).any())


def _symmetric(matrix: Any) -> Any:
    """Check that `matrix` is symmetric up to rounding, and return its symmetric part."""
    check_finite(matrix.data if scipy.sparse.issparse(matrix) else matrix, "covariance")
    if (matrix.diagonal() <= 0).any():
        raise _not_definite()
    scaling = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
    if (worst := abs(scaling @ (matrix - matrix.T) @ scaling).max()) > _ASYMMETRY:
        raise ValueError(
            f"covariance is not symmetric: two mirrored correlations differ by {worst:.2g}. "
            "Give the whole matrix, and not one triangle or a factor."
        )
    return (matrix + matrix.T) / 2


def _factor(matrix: Any) -> Factored:
    """Return the Cholesky factorisation of a dense or sparse `matrix`."""
    if not scipy.sparse.issparse(matrix):
        root, failed = torch.linalg.cholesky_ex(dense := torch.from_numpy(matrix))
        if failed:
            raise _not_definite()
        return Factored(
            Dense(dense),
            Dense(root),
            Dense(inverse_triangle(root)),
            2 * root.diagonal().log().sum(),
        )
    # Without pivoting, the LU factors of a symmetric matrix are L and D Lᵀ.
    try:
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise _not_definite() from error
    pivots = lu.U.diagonal()
    if (pivots <= 0).any() or not np.array_equal(lu.perm_r, lu.perm_c):
        raise _not_definite()
    lower = Sparse.from_scipy(lu.L @ scipy.sparse.diags_array(np.sqrt(pivots)))
    back, there = (Sparse.selection(x, len(x)) for x in (lu.perm_c, np.argsort(lu.perm_c)))
    logdet = torch.from_numpy(np.log(pivots)).sum()
    return Factored(
        Sparse.from_scipy(matrix),
        Product(back, lower),
        Product(TriangularInverse(lower), there),
        logdet,
    )


def _not_definite() -> ValueError:
    return ValueError(
        "covariance is not positive definite. A sample covariance from too few repeats is not, nor "
        "is one that was cut to a band. Add a little to its diagonal."
    )

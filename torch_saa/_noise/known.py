"""A known noise covariance, dense or sparse, with its exact factors."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .._linalg.cholesky import inverse_triangle
from .._operators.base import Operator, SymmetricOperator
from .._operators.composite import Product
from .._operators.forward import as_operator
from .._operators.large import LargeDense, LargeSparse
from .._operators.matrices import Dense, Sparse
from .._operators.sampling import Sampler, root_sampler, sampler
from .._operators.triangular import TriangularInverse
from .._operators.whitening import whitener
from .._support.cache import Cache
from .base import check_rows, observed_rows

# Relative to the diagonal: an asymmetry that storing the matrix in float32 cannot explain.
_ASYMMETRY = 1e-6


class KnownCovariance:
    """A symmetric positive definite `matrix`, for every row of A or for those with a datum."""

    def __init__(self, matrix: Any) -> None:
        given = as_operator(matrix, "covariance").to("cpu")
        if not (isinstance(given, Dense | Sparse | LargeDense | LargeSparse) and given.is_square):
            raise ValueError(
                f"covariance must be a square matrix of constants, dense or sparse, but got shape "
                f"{tuple(given.shape)}. For a vector of variances, use weights."
            )
        is_dense = isinstance(given, Dense | LargeDense)
        stored = given.to_dense().numpy() if is_dense else given.to_scipy().astype(float)
        if (stored.diagonal() <= 0).any():
            raise _not_definite()
        scaling = scipy.sparse.diags_array(stored.diagonal() ** -0.5)
        if (worst := abs(scaling @ (stored - stored.T) @ scaling).max()) > _ASYMMETRY:
            raise ValueError(
                f"covariance is not symmetric: two mirrored correlations differ by {worst:.2g}. "
                "Give the whole matrix, and not one triangle or a factor."
            )
        self._matrix = (stored + stored.T) / 2
        self._cache = Cache()
        self._factored(torch.arange(stored.shape[0], device="cpu"))

    def check(self, observed: Tensor) -> None:
        check_rows(torch.from_numpy(self._matrix.diagonal().copy()), "covariance", observed)

    def on(self, observed: Tensor, like: Tensor) -> "Factored":
        """The part with a datum, in the dtype and on the device of `like`."""
        rows = observed_rows(torch.arange(self._matrix.shape[0], device="cpu"), observed.cpu())
        return self._cache.get("moved", (rows, like[:0]), lambda: self._factored(rows).to(like))

    def _factored(self, rows: Tensor) -> "Factored":
        index = rows.numpy()
        return self._cache.get("factors", rows, lambda: _factor(self._matrix[index][:, index]))


class Factored(SymmetricOperator):
    """A constant `matrix` = `root` rootᵀ, with the `inverse` of that root, and its `logdet`."""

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
def _of_factored(noise: Factored) -> tuple[Operator, Tensor]:
    return noise.inverse.to(torch.float64), noise.log_determinant.double()


@sampler.register
def _draws_of_factored(noise: Factored, points: Tensor | None = None) -> Sampler:
    return root_sampler(noise.root)


def _factor(matrix: Any) -> Factored:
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

"""A prior whose covariance is a given matrix, up to a factor."""

import torch
from linear_operator.operators import RootLinearOperator
from torch import Tensor

from .._domains.extension import Extension
from .._domains.kernel import BoundKernel
from .._operators.forward import as_operator
from .._operators.matrices import Dense
from .._operators.operator import Operator
from .._operators.sampling import MAX_DENSE_ORDER, Sampler, root_sampler, sampler
from .._operators.structure import reads_rows, scaled, stored_sparse
from .._support.cache import Cache
from .._support.graphs import warn_if_cut
from .._support.modes import plain_modes
from .._support.random import gaussian, generator
from .._support.signatures import ArrayLike, MatrixLike, MeanLike
from .field import Field
from .independent import Numbered, WhiteKernel
from .scaled import ScaledPrior

# Asymmetry and negative eigenvalues below this share of the matrix's size are taken for rounding,
# such as that of a matrix that was stored in float32.
_ROUNDING = 1e-6
# The definiteness of a large matrix is tested on a Krylov space of this dimension.
_KRYLOV = 30


class CovariancePrior(ScaledPrior):
    """The Gaussian prior N(μ, variance × covariance), for a known matrix such as a climatology's.

    The matrix may be singular, as that of a small ensemble is. It has no geometry, so `at` does not
    apply, and Lanczos runs without a preconditioner.

    Args:
        covariance: (n, n) symmetric and positive semidefinite, in any form that A may take. Give a
            large low-rank one as a `RootLinearOperator`, which makes samples cheap.
        variance: The start value of the learned factor. By default it is estimated from the data.
        mean: The mean μ, in any form that `MaternPrior` takes.

    Raises:
        ValueError: If the matrix is not square, symmetric and positive semidefinite.

    Example:
        >>> ensemble = np.random.default_rng(0).normal(size=(30, 8)).cumsum(axis=1)
        >>> prior = saa.CovariancePrior(np.cov(ensemble.T), mean=ensemble.mean(axis=0))
    """

    @plain_modes
    def __init__(
        self, covariance: MatrixLike, *, variance: ArrayLike | None = None, mean: MeanLike = "zero"
    ) -> None:
        warn_if_cut(covariance, "covariance", "To train through it, write a Prior of your own")
        root = covariance.root.to_dense() if isinstance(covariance, RootLinearOperator) else None
        operator = as_operator(covariance, "covariance").detach()
        checked = _checked_root(operator)
        super().__init__(
            _MatrixDomain(operator, checked if root is None else root),
            WhiteKernel(),
            variance,
            mean,
        )

    def extension(self, locations: Tensor, **given: Tensor) -> Extension:
        raise ValueError("A CovariancePrior has no geometry to find places in. Use predict(L).")

    def fields(self) -> list[Field]:
        return []


class _MatrixDomain(Numbered):
    """Numbered unknowns with the covariance `operator`, which may be `root` times its transpose."""

    def __init__(self, operator: Operator, root: Tensor | None) -> None:
        super().__init__(operator.shape[0])
        self._operator, self._root, self._cache = operator, root, Cache()

    def covariance(self, kernel: BoundKernel) -> Operator:
        return scaled(self._like(kernel), kernel.variances(self.points[:1])[0])

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        if self._root is None:
            return sampler(self.covariance(kernel))
        deviation = kernel.variances(self.points[:1]).sqrt()
        return root_sampler(Dense(deviation * self._root.detach().to(kernel.like)))

    def _like(self, kernel: BoundKernel) -> Operator:
        return self._cache.get("matrix", kernel.like[:0], lambda: self._operator.to(kernel.like))


@torch.no_grad()
def _checked_root(operator: Operator) -> Tensor | None:
    """Refuse what is no covariance. Return a root (n, n) of it, if it is small."""
    if not operator.is_square:
        raise ValueError(f"covariance must be square, but has shape {tuple(operator.shape)}.")
    is_small = operator.shape[0] <= MAX_DENSE_ORDER
    matrix = _correlations(operator.to_dense().double()) if is_small else _projected(operator)
    allowed = _ROUNDING * matrix.norm()
    if not allowed > 0:
        raise ValueError("covariance is zero. Check the samples that it was estimated from.")
    if (matrix - matrix.T).norm() > allowed:
        raise ValueError("covariance must be symmetric. Give C, and not a root of it.")
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < -allowed:
        raise ValueError(
            "covariance must be positive semidefinite, but has a negative eigenvalue. Set those to "
            "zero, or estimate it from complete samples."
        )
    if not is_small:
        return None
    return operator.diagonal().double().sqrt()[:, None] * vectors * values.clamp_min(0).sqrt()


def _correlations(matrix: Tensor) -> Tensor:
    units = _units(matrix.diagonal())
    return units * matrix * units.T


def _units(variances: Tensor) -> Tensor:
    """(n, 1) factors after which a small quantity is judged as strictly as a large one."""
    return variances.abs().rsqrt().nan_to_num(0, 1)[:, None]


def _projected(operator: Operator) -> Tensor:
    """The correlations in a Krylov space, and among the unknowns with the least variances."""
    size, like = operator.shape[0], operator.zeros(0)
    variances = _stored_diagonal(operator)
    units = _units(variances)

    def times(columns: Tensor) -> Tensor:
        return units * operator.times(units * columns)

    basis = gaussian(generator(0), size, 1, like)
    for _ in range(_KRYLOV):
        basis = torch.linalg.qr(torch.cat([basis, times(basis[:, -1:])], dim=1))[0]
    least = like.new_zeros(size, _KRYLOV).scatter_(0, variances.argsort()[None, :_KRYLOV], 1)
    basis = torch.cat([basis, least], dim=1)
    return (basis.T @ times(basis)).double()


def _stored_diagonal(operator: Operator) -> Tensor:
    """The diagonal (n,) if it is stored. Otherwise it is too costly, and ones stand in for it."""
    if (matrix := stored_sparse(operator)) is not None:
        return torch.from_numpy(matrix.diagonal()).to(operator.zeros(0))
    is_stored = operator.has_entries or reads_rows(operator)
    return operator.diagonal() if is_stored else operator.zeros(operator.shape[0]) + 1

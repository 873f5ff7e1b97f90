"""The part of the preconditioner that θ does not change: AU, and where its nodes are."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._memory import require_memory
from .._operators.base import Operator
from .._operators.matrices import Dense, Sparse
from .._operators.structure import compose, weighted_gram, without_empty_columns
from .._team import Team
from .bases import Basis, Domain, SplineBasis, coordinates, interpolation

# Dense r × r matrices that are alive at once in an evaluation with its gradient.
_CORE_COPIES = 16


class Projection:
    """B = AU (m, r) without the columns that no datum sees, and its `nodes` (r, axes).

    Always float64: the Gram matrix squares the condition number.
    """

    def __init__(self, operator: Operator, nodes: Tensor) -> None:
        self.operator, self.nodes = operator, nodes
        self._weights: Tensor | None = None
        self._gram = operator.zeros(0, 0)

    @property
    def rank(self) -> int:
        return self.operator.shape[1]

    def gram(self, noise: Tensor) -> Tensor:
        """Bᵀ R⁻¹ B for R = diag(`noise`), recomputed only if R changes by more than a factor."""
        weights = noise[0] / noise
        if self._weights is None or not torch.allclose(weights, self._weights, rtol=1e-14, atol=0):
            self._weights, self._gram = weights, weighted_gram(self.operator, weights)
        return self._gram / noise[0]


def projection_bytes(basis: Basis, forward: Operator, axes: int) -> float:
    """The memory that a basis needs, if none of its nodes is dropped."""
    rank = math.prod(basis._counts(axes))
    stays_sparse = isinstance(basis, SplineBasis) and isinstance(forward, Sparse)
    return 8.0 * rank * (_CORE_COPIES * rank + (0 if stays_sparse else forward.shape[0]))


def project_basis(
    basis: Basis | None,
    forward: Operator,
    domains: Sequence[Domain],
    team: Team,
    memory_limit: float,
) -> Projection:
    """Push `basis` through A. With no basis the rank is zero, and G only whitens the noise."""
    forward = forward.detach().to(torch.float64) if basis else forward
    axes = sum(coordinates(domain).shape[1] for domain in domains)
    if basis is None:
        empty = forward.zeros(forward.shape[0], 0).double()
        return Projection(Dense(empty), empty.new_zeros(0, axes))
    require_memory(
        projection_bytes(basis, forward, axes), f"{basis}", "Use fewer nodes", memory_limit
    )
    matrix, all_nodes = interpolation(basis, domains)
    # Dropping masked nodes first spares a matrix-free A their forward solves.
    matrix, on_domain = without_empty_columns(matrix.to(forward.device))
    with torch.no_grad():
        operator, seen = without_empty_columns(compose(forward, matrix, team))
    return Projection(operator, torch.from_numpy(all_nodes).to(forward.device)[on_domain][seen])

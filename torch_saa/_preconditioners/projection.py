"""The part of a low-rank preconditioner that θ does not change: AU, and where its nodes are."""

import torch
from torch import Tensor

from .._operators.base import Operator
from .._operators.matrices import Dense, Diagonal
from .._operators.structure import compose, weighted_gram, without_empty_columns
from .._solvers.system import System

# Dense r × r matrices that are alive at once in an evaluation with its gradient.
CORE_COPIES = 16


class Projection:
    """B = AU (m, r) without the columns that no datum sees, and its `nodes` (r, axes).

    Always float64: the Gram matrix squares the condition number.
    """

    def __init__(self, operator: Operator, nodes: Tensor) -> None:
        self.operator, self.nodes = operator, nodes
        self._weights: Tensor | None = None
        self._gram = operator.zeros(0, 0)

    @classmethod
    def empty(cls, system: System) -> "Projection":
        """Of rank zero, so that G only whitens the noise."""
        nothing = system.data.new_zeros(len(system.data), 0).double()
        return cls(Dense(nothing), nothing[:0])

    @classmethod
    @torch.no_grad()
    def through(cls, system: System, matrix: Operator, nodes: Tensor) -> "Projection":
        """Push U = `matrix` (n, r) through A."""
        forward = system.forward.detach().to(torch.float64)
        # Dropping masked nodes first spares a matrix-free A their forward solves.
        matrix, on_domain = without_empty_columns(matrix.to(forward.device))
        operator, seen = without_empty_columns(compose(forward, matrix, system.workspace.team))
        return cls(operator, nodes.to(forward.device)[on_domain][seen])

    @property
    def rank(self) -> int:
        return self.operator.shape[1]

    def core(self, system: System) -> Tensor:
        """M (r, r): the prior's kernel at the nodes."""
        if self.rank == 0:
            return system.data.new_zeros(0, 0)
        return system.prior.fields()[0].kernel(self.nodes, self.nodes)

    def gram(self, whitener: Operator) -> Tensor:
        """(W B)ᵀ W B. For a diagonal W it is recomputed only if W changes by more than a factor."""
        if not isinstance(whitener, Diagonal):
            ones = self.operator.zeros(self.operator.shape[0]) + 1
            return (
                weighted_gram(compose(whitener, self.operator), ones) if self.rank else self._gram
            )
        level = whitener.scale[0]
        relative = Diagonal(whitener.scale / level, *whitener.weights, order=whitener.shape[0])
        weights = relative.diagonal().square()
        if self._weights is None or not torch.allclose(weights, self._weights, rtol=1e-14, atol=0):
            self._weights, self._gram = weights, weighted_gram(self.operator, weights)
        return self._gram * level**2

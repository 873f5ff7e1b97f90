"""The part of a low-rank preconditioner that θ does not change: AU, and where its nodes are."""

import numpy as np
import torch
from torch import Tensor

from .._operators.base import Operator
from .._operators.matrices import Dense, Diagonal
from .._operators.structure import (
    chain,
    compose,
    side_by_side,
    weighted_gram,
    whitened_gram,
    without_empty_columns,
)
from .._solvers.system import System

# Dense r × r matrices that are alive at once in an evaluation with its gradient.
CORE_COPIES = 16


def forward_of(system: System, index: int = 0) -> Operator:
    """A on the values of one of the prior's fields, by default the main one."""
    placement, forward = system.prior.fields()[index].placement, system.forward
    if placement is None:
        return forward
    return system.workspace.remember(
        ("field", index), lambda: chain(system.workspace.operator, placement.to(forward.zeros(0)))
    )


class Projection:
    """B = AU (m, r) without the columns that no datum sees, and the `nodes` of each field in it.

    Always float64: the Gram matrix squares the condition number.
    """

    def __init__(self, operator: Operator, nodes: list[Tensor]) -> None:
        self.operator, self.nodes = operator, nodes
        self._weights: Tensor | None = None
        self._gram = operator.zeros(0, 0)

    @classmethod
    def empty(cls, system: System) -> "Projection":
        """Of rank zero, so that G only whitens the noise."""
        nothing = system.data.new_zeros(len(system.data), 0).double()
        return cls(Dense(nothing), [])

    @classmethod
    @torch.no_grad()
    def through(cls, system: System, bases: list[tuple[Operator, np.ndarray]]) -> "Projection":
        """Push each field's U, which comes with its nodes (r, axes), through A."""
        parts, kept = [], []
        for index, (matrix, nodes) in enumerate(bases):
            forward = forward_of(system, index).detach().to(torch.float64)
            # Dropping masked nodes first spares a matrix-free A their forward solves.
            matrix, on_domain = without_empty_columns(matrix.to(forward.device))
            operator, seen = without_empty_columns(compose(forward, matrix, system.workspace.team))
            parts.append(operator)
            kept.append(torch.from_numpy(nodes).to(forward.device)[on_domain][seen])
        return cls(side_by_side([x for x in parts if x.shape[1]] or parts[:1]), kept)

    @property
    def rank(self) -> int:
        return self.operator.shape[1]

    def core(self, system: System) -> Tensor:
        """M (r, r): the prior's kernel at the nodes."""
        if self.rank == 0:
            return system.data.new_zeros(0, 0)
        pairs = zip(system.prior.fields(), self.nodes, strict=False)
        cores = [field.kernel(nodes, nodes) for field, nodes in pairs if len(nodes)]
        return cores[0] if len(cores) == 1 else torch.block_diag(*cores)

    def gram(self, whitener: Operator) -> Tensor:
        """(W B)ᵀ W B. For a diagonal W it is recomputed only if W changes by more than a factor."""
        if not isinstance(whitener, Diagonal):
            return whitened_gram(whitener, self.operator) if self.rank else self._gram
        level = whitener.scale[0]
        relative = Diagonal(whitener.scale / level, *whitener.weights, order=whitener.shape[0])
        weights = relative.diagonal().square()
        if self._weights is None or not torch.allclose(weights, self._weights, rtol=1e-14, atol=0):
            self._weights, self._gram = weights, weighted_gram(self.operator, weights)
        return self._gram * level**2

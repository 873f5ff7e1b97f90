"""The part of a low-rank preconditioner that θ does not change: AU, and where its nodes are."""

import numpy as np
import torch
from torch import Tensor

from .._operators.matrices import Dense, Diagonal
from .._operators.operator import Operator
from .._operators.scattered import KernelMatrix, in_blocks
from .._operators.structure import (
    chain,
    compose,
    is_projection_of,
    side_by_side,
    used_columns,
    weighted_gram,
    whitened_gram,
    without_empty_columns,
)
from .._support.cache import Cache
from .._system.system import System

# About this many dense r × r matrices are alive at once in an evaluation with its gradient, by the
# peak memory in `benchmarks/large.py sparse`.
CORE_COPIES = 16
# The cost of what does not depend on θ, such as AU, is spread over a training loop of this length.
REUSES = 30


def forward_of(system: System, index: int = 0) -> Operator:
    """A on the values of one of the prior's fields, by default the main one."""
    placement, forward = system.fields[index].placement, system.forward
    if placement is None:
        return system.forward
    return system.remember(
        ("field", index), lambda: chain(forward.detach(), placement.to(forward.zeros(0)))
    )


class Projection:
    """B = AU (m, r) without the columns that no datum sees, and the `nodes` of each field in it.

    Always float64: the Gram matrix squares the condition number.
    """

    def __init__(self, operator: Operator, nodes: list[Tensor]) -> None:
        self.operator, self.nodes = operator, nodes
        self._cache = Cache()

    @classmethod
    def empty(cls, system: System) -> Projection:
        """A projection of rank zero, so that G only whitens the noise."""
        nothing = system.data.new_zeros(len(system.data), 0).double()
        return cls(Dense(nothing), [])

    @classmethod
    @torch.no_grad()
    def through(cls, system: System, bases: list[tuple[Operator, np.ndarray] | None]) -> Projection:
        """Push each field's U, which comes with its nodes (r, axes), through A. None has none."""
        parts, kept = [], []
        for index, basis in enumerate(bases):
            if basis is None:
                kept.append(system.data[:0])
                continue
            matrix, nodes = basis
            forward = forward_of(system, index).detach().to(torch.float64)
            # Dropping masked nodes first spares a matrix-free A their forward solves.
            matrix, on_domain = without_empty_columns(matrix.to(forward.device))
            operator, seen = without_empty_columns(compose(forward, matrix, system.workspace.group))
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
        pairs = zip(system.fields, self.nodes, strict=False)
        cores = [in_blocks(field.kernel, nodes, nodes) for field, nodes in pairs if len(nodes)]
        return cores[0] if len(cores) == 1 else torch.block_diag(*cores)

    def gram(self, whitener: Operator) -> Tensor:
        """(W B)ᵀ W B. For a diagonal W it is recomputed only if W changes by more than a factor."""
        if not self.rank:
            return self.operator.zeros(0, 0)
        if not isinstance(whitener, Diagonal):
            return whitened_gram(whitener, self.operator)
        level = whitener.scale[0]
        relative = Diagonal(whitener.scale / level, *whitener.weights, order=whitener.shape[0])
        weights = relative.diagonal().square()
        gram = self._cache.get("gram", weights, lambda: weighted_gram(self.operator, weights))
        return gram * level**2


class SeenColumns(Projection):
    """B is A without its empty columns, and `nodes[0]` (r,) are the indices of the others."""

    @staticmethod
    def suits(system: System) -> bool:
        """Whether A is constant, and the signal is known to be A Q Aᵀ."""
        return not system.forward.requires_grad and is_projection_of(
            system.signal, system.covariance
        )

    @staticmethod
    def count(system: System) -> int:
        """r, without the work of forming B."""
        forward = system.forward
        return system.remember("seen count", lambda: int(used_columns(forward).sum()))

    @classmethod
    def of(cls, system: System) -> Projection:
        def compute() -> Projection:
            operator, seen = without_empty_columns(system.forward.detach().to(torch.float64))
            return cls(operator, [seen.nonzero()[:, 0]])

        return system.remember("seen columns", compute)

    def core(self, system: System) -> Tensor:
        is_whole = self.rank == system.prior.size and isinstance(
            system.covariance.inner, Dense | KernelMatrix
        )
        return system.covariance.square(None if is_whole else self.nodes[0])

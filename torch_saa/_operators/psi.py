"""The covariance of the data, Ψ = A Q Aᵀ + R."""

from typing import Any

import torch
from torch import Tensor

from .._support.graphs import refuse_second_derivative, split_overflow
from .._support.modes import plain_modes
from .._support.process_group import SINGLE_PROCESS, ProcessGroup
from .composite import Sum
from .matrices import Diagonal
from .operator import Gradients, Operator, SymmetricOperator, no_gradients, sum_gradients

# An eigenvalue below this multiple of ε times the largest is treated as zero, since a symmetric
# eigensolver errs by a few such units. The exact multiple changes the gradient only by rounding.
_ROUNDINGS = 4


class Congruence(SymmetricOperator):
    """The matrix A Q Aᵀ (m, m). The processes of `group` share the columns of a product."""

    def __init__(
        self, forward: Operator, prior: Operator, *, group: ProcessGroup = SINGLE_PROCESS
    ) -> None:
        super().__init__(forward, prior, group=group)
        self.forward, self.prior, self.group = forward, prior, group

    @property
    def cost(self) -> float:
        return 2 * self.forward.cost + self.prior.cost

    def times(self, columns: Tensor) -> Tensor:
        return self.group.map_columns(self.push, columns, self.column_blocks)

    def to_dense(self) -> Tensor:
        self._require_dense_memory()
        return _Densify.apply(self, *self.representation())

    @property
    def has_entries(self) -> bool:
        return isinstance(self.forward, Diagonal) and self.prior.has_entries

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        if not isinstance(self.forward, Diagonal):
            return super().entries(rows, columns)
        scales = self.forward.diagonal()
        return scales[rows] * scales[columns] * self.prior.entries(rows, columns)

    def push(self, columns: Tensor) -> Tensor:
        """Return A Q Aᵀ `columns` (m, k), computed by this process alone."""
        return self.forward.times(self.prior.times(self.forward.t_times(columns)))

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        def block_gradients(block: slice) -> Gradients:
            pulled = self.forward.t_times(vectors[:, block])
            forward_gradients = no_gradients(self.forward)
            if self.forward.requires_grad:
                left = 2 * vectors[:, block] * weights[block]
                forward_gradients = self.forward.bilinear_derivative(left, self.prior.times(pulled))
            return forward_gradients + self.prior.quadratic_derivative(pulled, weights[block])

        own = map(block_gradients, self.group.own_blocks(vectors.shape[1], self.column_blocks))
        totals = sum_gradients(self.representation(), own)
        return tuple(None if total is None else self.group.sum(total) for total in totals)

    def _size(self) -> torch.Size:
        return torch.Size((self.forward.shape[0],) * 2)


class _Densify(torch.autograd.Function):
    """Forms the dense A Q Aᵀ (m, m) without holding an (m, n) array in either pass."""

    @staticmethod
    def forward(ctx: Any, operator: Congruence, *inputs: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(*inputs)
        matrix = operator.group.fill_columns(
            operator.zeros(*operator.shape),
            lambda block: operator.push(operator.unit_vectors(block)),
            operator.column_blocks,
        )
        return torch.add(matrix, matrix.T).div_(2)

    @staticmethod
    @plain_modes
    def backward(ctx: Any, gradient: Tensor) -> Gradients:
        start_backward(ctx)
        gradient, overflow = split_overflow(gradient)
        weights, vectors = torch.linalg.eigh((gradient + gradient.T) / 2)
        # Each eigenvector costs a product, and the gradient of a few probes has a low rank.
        kept = ~(weights.abs() < _ROUNDINGS * torch.finfo(weights.dtype).eps * weights.abs().max())
        return (
            None,
            *ctx.operator.quadratic_derivative(vectors[:, kept], weights[kept] + overflow),
        )


def start_backward(ctx: Any) -> None:
    """Raise an error if a second derivative is requested, or if an input has been modified."""
    refuse_second_derivative()
    # Unpacking makes torch check that no input was changed in place since the forward pass.
    _ = ctx.saved_tensors


class Psi(Sum):
    """The data covariance Ψ (m, m), which is the sum of `signal` = A Q Aᵀ and `noise` = R."""

    def __init__(self, signal: Operator, noise: Operator, **details: Any) -> None:
        super().__init__(signal, noise, **details)
        self.signal, self.noise = signal, noise

    def _transpose_nonbatch(self) -> Operator:
        return self

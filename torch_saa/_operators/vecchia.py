"""The Vecchia approximation: a Gaussian prior with precision WᵀW, for a sparse triangular W."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.factorizations import cholesky_solve
from .._support.arrays import empty
from .._support.graphs import on_copies
from .._support.random import gaussian
from .matrices import Sparse
from .neighbors import Batch, Neighbors, Ordering, among, last_inverse_row, local_root
from .operator import Gradients, SymmetricOperator, sum_gradients
from .psi import start_backward
from .scattered import Expander, Kernel, no_expansion
from .triangular import SOLVE_COST, solve_lower

# The diagonal of a (k, k) covariance is raised by this multiple of k ε, so that Cholesky succeeds
# for nearly coincident points. Its rounding error is of order k ε, and 16 is an untuned margin.
_JITTER = 16


class Graph(NamedTuple):
    """The conditioning sets of the Vecchia approximation, for n points at d distinct positions.

    Attributes:
        distinct: (d,) the index of one point at each position, in the order of conditioning.
        rank: (n,) the place of each point's position in that order.
        neighbors: The conditioning set of each of the d positions.
    """

    distinct: Tensor
    rank: Tensor
    neighbors: Neighbors

    @classmethod
    def of(
        cls, positions: np.ndarray, count: int, ordering: Ordering, chain: bool = False
    ) -> Graph:
        """Choose `count` neighbours for each of `positions` (n, dim), among those before it.

        They are the nearest ones; or, if `chain` is true, the last ones in the `ordering`.
        """
        numbers = np.arange(len(ordering.distinct))
        if chain:
            neighbors = Neighbors.preceding(numbers, count)
        else:
            neighbors = Neighbors.nearest(positions[ordering.distinct], numbers, count)
        return cls(torch.from_numpy(ordering.distinct), torch.from_numpy(ordering.rank), neighbors)


class Vecchia(SymmetricOperator):
    """The covariance Q (n, n), from W = `factor` (d, d) on the distinct positions.

    `rank` (n,) gives the row of W that belongs to each unknown.
    """

    fewest_columns = 8

    def __init__(self, factor: Sparse, rank: Tensor) -> None:
        super().__init__(factor, rank)
        self._factor, self._rank = factor, rank

    @classmethod
    def of(
        cls,
        graph: Graph,
        positions: Tensor,
        kernel: Kernel,
        leaves: tuple[Tensor, ...],
        like: Tensor,
        expand: Expander = no_expansion,
    ) -> Vecchia:
        """Build Q on `positions` (n, dim), differentiably in the kernel's parameters `leaves`."""
        positions = positions[graph.distinct.to(positions.device)]

        def local(batch: Batch) -> Tensor:
            members = positions[batch.members]
            return kernel(members, members)

        if (found := expand(partial(_expanded_rows, graph.neighbors, positions))) is not None:
            rows = found.total()
        else:
            with torch.no_grad():
                rows = graph.neighbors.regress(lambda x: with_jitter(local(x)), like.device)
            rows = _FactorRows.apply(graph.neighbors, local, rows, *leaves)
        return cls(graph.neighbors.matrix(rows.to(like.dtype)), graph.rank.to(like.device))

    @property
    def cost(self) -> float:
        return 2 * SOLVE_COST * self._factor.cost

    def times(self, columns: Tensor) -> Tensor:
        return solve_lower(self._factor, self._pull(columns)).index_select(0, self._rank)

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        """Return exact samples (n, count) from N(0, Q)."""
        white = gaussian(rng, self._factor.shape[0], count, self.zeros(0))
        return solve_lower(self._factor, white)[self._rank]

    def _pull(self, columns: Tensor) -> Tensor:
        """Sum `columns` (n, k) over coincident points, and apply W⁻ᵀ to get (d, k)."""
        summed = self.zeros(self._factor.shape[0], columns.shape[1])
        summed.scatter_add_(0, self._rank[:, None].expand_as(columns), columns)
        return solve_lower(self._factor, summed, transposed=True)

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        pulled = self._pull(vectors)
        pushed = solve_lower(self._factor, pulled)
        return (*self._factor.bilinear_derivative(-2 * weights * pulled, pushed), None)

    def _size(self) -> torch.Size:
        return torch.Size((len(self._rank),) * 2)


def jitter(order: int, dtype: torch.dtype) -> float:
    """The share by which the diagonal of a covariance of that `order` is raised."""
    return _JITTER * order * torch.finfo(dtype).eps


def with_jitter(covariances: Tensor) -> Tensor:
    """Return a detached copy of `covariances` (b, k, k), with a slightly raised diagonal."""
    raised = covariances.detach().clone()
    raised.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter(covariances.shape[-1], covariances.dtype))
    return raised


def _expanded_rows(neighbors: Neighbors, positions: Tensor, kernel: Kernel) -> Tensor:
    """The rows of W and their derivatives (1 + p, d, k + 1), by a kernel that gives its own.

    The derivatives come from the Cholesky factors that the rows need anyway (Guinness 2021).
    """
    size, device, result = neighbors.table.shape[1], positions.device, None
    for batch in neighbors.batches(device):
        matrices = among(kernel, positions[batch.members])
        matrices[0].diagonal().mul_(1 + jitter(size, positions.dtype))
        roots = local_root(matrices[0].permute(2, 0, 1), batch.present)
        rows = last_inverse_row(roots)
        result = empty(rows, len(matrices), *neighbors.table.shape) if result is None else result
        result[0, batch.rows] = rows
        if len(matrices) > 1:
            # A row is w = K⁻¹e / √(eᵀK⁻¹e), so dw = (½ w wᵀ − K⁻¹) dK w.
            weights = rows.T.contiguous()
            pushed = torch.stack([x.mul_(weights).sum(dim=1) for x in matrices[1:]])
            pushed = pushed.permute(2, 1, 0) * batch.present[:, :, None]
            along = (rows[:, :, None] * pushed).sum(dim=1, keepdim=True) / 2
            slopes = rows[:, :, None] * along - cholesky_solve(roots, pushed)
            result[1:, batch.rows] = slopes.permute(2, 0, 1)
    assert result is not None
    return result


class _FactorRows(torch.autograd.Function):
    """Links the rows of W to the parameters of any kernel, for autograd.

    The backward pass recomputes the small covariance matrices, which would be too large to store.
    """

    @staticmethod
    def forward(
        ctx: Any,
        neighbors: Neighbors,
        local: Callable[[Batch], Tensor],
        rows: Tensor,
        *leaves: Tensor,
    ) -> Tensor:
        ctx.neighbors, ctx.local, ctx.leaves = neighbors, local, leaves
        ctx.save_for_backward(*leaves)
        return rows.view_as(rows)

    @staticmethod
    def backward(ctx: Any, row_gradients: Tensor) -> Gradients:
        start_backward(ctx)

        def batch_gradients(batch: Batch) -> Gradients:
            covariances, copies = on_copies(lambda: ctx.local(batch), ctx.leaves)
            roots = local_root(with_jitter(covariances), batch.present)
            # A row is w = K⁻¹e / √(eᵀK⁻¹e), so dw = (½ w wᵀ − K⁻¹) dK w.
            rows, incoming = last_inverse_row(roots)[..., None], row_gradients[batch.rows, :, None]
            left = rows * (rows.mT @ incoming) / 2 - cholesky_solve(roots, incoming)
            weights = (left * rows.mT).to(covariances.dtype)
            return torch.autograd.grad(covariances, copies, weights, allow_unused=True)

        batches = map(batch_gradients, ctx.neighbors.batches(row_gradients.device))
        return (None, None, None, *sum_gradients(ctx.leaves, batches))

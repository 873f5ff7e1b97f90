"""The kernel matrix of scattered points: stored, or evaluated in blocks at each product."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.arrays import column_dots, empty
from .._support.graphs import on_copies
from .._support.memory import blocks, cache_blocks, cache_entries
from .._support.modes import plain_modes
from .matrices import DENSE_ENTRY_COST, Dense
from .operator import Cast, Gradients, Operator, SymmetricOperator, sum_gradients
from .psi import start_backward

# A kernel maps points (..., a, dim) and (..., b, dim) to their covariances (..., a, b).
Kernel = Callable[[Tensor, Tensor], Tensor]

# The cost of evaluating one kernel entry, in the unit of `Operator.cost`. It is a rough figure that
# affects only the choice of a solver, never the answer.
KERNEL_ENTRY_COST = 600
# The typical number of columns in a product, which share one evaluation of the kernel. It is a
# round figure for a block of probe vectors, and it too enters only the cost.
_COLUMNS_AT_ONCE = 25


class Taylor(NamedTuple):
    """An array to first order in a kernel's parameters: the sum of `coefficients` times `arrays`.

    Attributes:
        coefficients: (1 + p,) differentiable in the parameters.
        arrays: (1 + p, ...) the array's value, and then its derivatives. They are constants.
        terms: Only this many of the coefficients are not zero.
    """

    coefficients: Tensor
    arrays: Tensor
    terms: int

    def total(self) -> Tensor:
        """The array itself, as a new and differentiable tensor."""
        return torch.tensordot(self.coefficients.to(self.arrays), self.arrays, 1)


# Given how to compute an array from a kernel, this returns its expansion, if the kernel has one.
Expander = Callable[[Callable[[Kernel], Tensor]], Taylor | None]


def no_expansion(compute: Callable[[Kernel], Tensor]) -> None:
    """The `Expander` of a kernel of which nothing is known."""


class KernelMatrix(SymmetricOperator):
    """A stored kernel matrix (n, n), from the fields of its `Taylor` expansion."""

    fewest_columns = Dense.fewest_columns

    def __init__(self, coefficients: Tensor, matrices: Tensor, *, terms: int) -> None:
        super().__init__(coefficients, matrices, terms=terms)
        self._taylor = Taylor(coefficients, matrices, terms)

    @property
    def cost(self) -> float:
        return DENSE_ENTRY_COST * self.numel()

    def times(self, columns: Tensor) -> Tensor:
        coefficients, matrices, terms = self._taylor
        first, *others = (coefficients[i] * Dense(matrices[i]).times(columns) for i in range(terms))
        return sum(others, first)

    def to_dense(self) -> Tensor:
        return self._taylor.total()

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._taylor._replace(arrays=self._taylor.arrays[:, rows, columns]).total()

    def dense_derivative(self, weights: Tensor) -> Gradients:
        return self._taylor.arrays.flatten(1) @ weights.flatten(), None

    def in_single(self) -> Operator:
        return self._single

    @cached_property
    def _single(self) -> Operator:
        coefficients, matrices, terms = self._taylor
        factors = coefficients[:terms].detach().float()
        narrow = empty(factors, terms, *self.shape).copy_(matrices[:terms])
        return KernelMatrix(factors, narrow, terms=terms)

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        forms = [column_dots(left, Dense(x).times(right)).sum() for x in self._taylor.arrays]
        return torch.stack(forms), None

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        return self._derivative(vectors * weights, vectors)

    def _size(self) -> torch.Size:
        return self._taylor.arrays.shape[1:]


class KernelCovariance(SymmetricOperator):
    """The kernel matrix Q (n, n) of `points` (n, dim), evaluated in blocks of rows at each product.

    `leaves` are the kernel's trainable parameters. `expand` serves to store the matrix.
    """

    fewest_columns = 256

    def __init__(
        self,
        points: Tensor,
        *inputs: Tensor,
        kernel: Kernel,
        leaves: tuple[Tensor, ...],
        expand: Expander = no_expansion,
    ) -> None:
        # linear_operator may swap `inputs` for copies; the kernel still uses `leaves`.
        super().__init__(points, *inputs, kernel=kernel, leaves=leaves, expand=expand)
        self._expand = expand
        self._points, self._kernel, self._leaves = points, kernel, leaves

    @property
    def cost(self) -> float:
        return KERNEL_ENTRY_COST / _COLUMNS_AT_ONCE * len(self._points) ** 2

    def times(self, columns: Tensor) -> Tensor:
        # With as many rows as there are columns, a block is worth reading those for.
        wanted = min(columns.shape[1], Dense.fewest_columns) * len(columns)
        parts = blocks(len(columns), len(columns), max(cache_entries(self.device), wanted))
        return torch.cat([self._kernel(self._points[x], self._points) @ columns for x in parts])

    def stored(self) -> Operator:
        """The same matrix, with its entries held in memory."""
        self._require_dense_memory()
        if (found := self._expand(partial(_symmetric, points=self._points))) is not None:
            return KernelMatrix(*found[:2], terms=found.terms)
        return Dense(_Entries.apply(self, *self.representation()))

    def dense_derivative(self, weights: Tensor) -> Gradients:
        return self._derivative_by_rows(lambda block: weights[block])

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        return self._derivative_by_rows(lambda block: (vectors[block] * weights) @ vectors.T)

    def _derivative_by_rows(self, weights: Callable[[slice], Tensor]) -> Gradients:
        """The gradient of Σᵢⱼ Wᵢⱼ Qᵢⱼ, where `weights` gives blocks of the rows of W."""
        tensors = (self._points, *self._leaves)
        wanted = [x for x in tensors if x.requires_grad]

        def block_gradients(block: slice) -> Gradients:
            entries, copies = on_copies(
                lambda: self._kernel(self._points[block], self._points), wanted
            )
            found = iter(torch.autograd.grad(entries, copies, weights(block), allow_unused=True))
            return tuple(next(found) if x.requires_grad else None for x in tensors)

        return sum_gradients(tensors, map(block_gradients, self._row_blocks()))

    def in_single(self) -> Operator:
        return Cast.to_single(self)

    def to_dense(self) -> Tensor:
        return self.stored().to_dense()

    def evaluated(self) -> Tensor:
        """All entries (n, n), without autograd."""
        matrix = self.zeros(*self.shape)
        for block in self._row_blocks():
            matrix[block] = self._kernel(self._points[block], self._points)
        return matrix

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        if rows.shape[-1:] == (1,) and rows.ndim > 1 and columns.ndim == 1:
            return self._kernel(self._points[rows[..., 0]], self._points[columns])
        rows, columns = torch.broadcast_tensors(rows, columns)
        left, right = (self._points[x.flatten(), None] for x in (rows, columns))
        return self._kernel(left, right).view(rows.shape)

    def _size(self) -> torch.Size:
        return torch.Size((len(self._points),) * 2)

    def _row_blocks(self) -> Iterator[slice]:
        return cache_blocks(len(self._points), len(self._points), self.device)


class _Entries(torch.autograd.Function):
    """The dense matrix. Backward evaluates it again in blocks, so that no copies are kept."""

    @staticmethod
    def forward(ctx: Any, operator: KernelCovariance, *inputs: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(*inputs)
        return operator.evaluated()

    @staticmethod
    @plain_modes
    def backward(ctx: Any, gradient: Tensor) -> Gradients:
        start_backward(ctx)
        return None, *ctx.operator.dense_derivative(gradient)


def _symmetric(kernel: Kernel, points: Tensor) -> Tensor:
    """The matrices (any, n, n) of a `kernel` with a further first axis, from one half of each."""
    size, matrices = len(points), None
    # A square tile stays in cache while it is transposed.
    cuts = list(blocks(size, 1, math.isqrt(cache_entries(points.device) // 2)))
    for columns, rows in itertools.combinations_with_replacement(cuts, 2):
        tile = kernel(points[rows], points[columns])
        matrices = empty(tile, len(tile), size, size) if matrices is None else matrices
        matrices[:, rows, columns], matrices[:, columns, rows] = tile, tile.mT
    assert matrices is not None
    return matrices


def in_blocks(kernel: Kernel, left: Tensor, right: Tensor) -> Tensor:
    """Evaluate `kernel` (a, b) between `left` (a, dim) and `right` (b, dim), in blocks of rows."""
    cuts = list(cache_blocks(len(left), len(right), left.device))
    if len(cuts) <= 1:
        return kernel(left, right)
    return torch.cat([kernel(left[cut], right) for cut in cuts])

"""The base class of all operators. It adds a cost and cheap derivatives to `LinearOperator`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from .._support.arrays import sent
from .._support.cache import contents
from .._support.graphs import refuse_second_derivative
from .._support.inputs import real_array
from .._support.memory import LARGEST_BLOCK, blocks, cache_entries, require_memory
from .._support.modes import plain_modes

# The gradient with respect to each tensor of an operator's `representation()`, or None for a tensor
# that needs none.
Gradients = tuple[Tensor | None, ...]


class Operator(LinearOperator):
    """A single (m, n) matrix, with no batch dimensions.

    `times` and `t_times` are the plain products, for use without autograd. `@` is differentiable.
    """

    # True if the products call a user's functions, which may be wrong, round coarsely or change.
    runs_user_code = False
    # True if each pair of rows gives the real and the imaginary part of one complex datum.
    has_complex_data = False
    # The discrete choices, such as a number of neighbours, that were made for the present θ. The
    # objective has a small jump wherever they change.
    approximation: tuple[Any, ...] = ()

    @property
    def modules(self) -> tuple[torch.nn.Module, ...]:
        """The user's modules that the products call, which move with a model."""
        return tuple(module for part in self.parts for module in part.modules)

    @property
    def has_entries(self) -> bool:
        """Whether `entries` can be evaluated without matrix–vector products."""
        return type(self).entries is not Operator.entries and all(x.has_entries for x in self.parts)

    @property
    def cost(self) -> float:
        """The time of a product with one vector, in flops of a large dense multiplication."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        """The length of the longest vector that one product passes through."""
        return max(*self.shape, *(part.width for part in self.parts))

    @property
    def parts(self) -> tuple[Operator, ...]:
        """The operators that this one is built from."""
        return tuple(x for x in self._args if isinstance(x, Operator))

    def times(self, columns: Tensor) -> Tensor:
        """Return M X (m, k), for X = `columns` (n, k)."""
        raise NotImplementedError

    def t_times(self, columns: Tensor) -> Tensor:
        """Return Mᵀ Y (n, k), for Y = `columns` (m, k)."""
        raise NotImplementedError

    def bilinear_derivative(self, left: Tensor, right: Tensor) -> Gradients:
        """Return the gradient of Σⱼ uⱼᵀ M vⱼ, for columns of `left` (m, k) and `right` (n, k)."""
        return self._derivative(left, right) if self.requires_grad else no_gradients(self)

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        """Return the gradient of Σⱼ wⱼ vⱼᵀ M vⱼ, for `vectors` (n, k) and `weights` (k,)."""
        return self.bilinear_derivative(vectors * weights, vectors)

    def dense_derivative(self, weights: Tensor) -> Gradients:
        """Return the gradient of Σᵢⱼ Wᵢⱼ Mᵢⱼ, for W = `weights` (m, n)."""
        return self.bilinear_derivative(weights, self.unit_vectors(slice(0, self.shape[1])))

    def add_to(self, matrix: Tensor) -> Tensor:
        """Add M to the dense `matrix` (m, n) in place, without autograd, and return it."""
        return matrix.add_(self.times(self.unit_vectors(slice(0, self.shape[1]))))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Return M[rows, columns], for index tensors that broadcast together.

        This default costs one product for each distinct column.
        """
        rows, columns = torch.broadcast_tensors(rows, columns)
        wanted, position = columns.unique(return_inverse=True)
        entries = self.zeros(*rows.shape)
        for block in self.column_blocks(len(wanted)):
            units = self.zeros(self.shape[1], block.stop - block.start)
            units.scatter_(0, wanted[None, block], 1)
            here = (position >= block.start) & (position < block.stop)
            entries[here] = (self @ units)[rows[here], position[here] - block.start]
        return entries

    def as_rows(self, data: Any) -> Any:
        """Reshape a user's `data` to (..., m), if the operator has an output shape of its own."""
        return data

    def unit_vectors(self, block: slice) -> Tensor:
        """Return the columns `block` of the (n, n) identity matrix."""
        units = self.zeros(self.shape[1], block.stop - block.start)
        units[block].fill_diagonal_(1)
        return units

    def zeros(self, *shape: int) -> Tensor:
        """Return zeros with this operator's dtype and device."""
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def with_gradients(self) -> Operator:
        """Return the same matrix, linked to the trainable tensors that its functions now use."""
        return self.with_parts(lambda part: part.with_gradients())

    def with_parts(self, change: Callable[[Operator], Operator]) -> Operator:
        """Return an operator of the same structure, with `change` applied to each of `parts`."""
        parts = [change(x) if isinstance(x, Operator) else x for x in self._args]
        unchanged = all(new is old for new, old in zip(parts, self._args, strict=True))
        return self if unchanged else type(self)(*parts, **self._kwargs)

    def in_single(self) -> Operator:
        """Return the same matrix for float32 vectors, detached from autograd."""

        def narrowed(x: Any) -> Any:
            if isinstance(x, Operator):
                return x.in_single()
            return x.detach().float() if x.is_floating_point() else x

        return type(self)(*map(narrowed, self._args), **self._kwargs)

    def column_blocks(self, count: int) -> Iterator[slice]:
        """Split `count` columns into blocks of the width at which products are fastest."""
        wanted = min(self.fewest_columns * self.width, LARGEST_BLOCK)
        return blocks(count, self.width, max(cache_entries(self.device), wanted))

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Operator:
        """Return the same operator with `convert` applied to each of its tensors."""
        return self.representation_tree()(*map(convert, self.representation()))

    @property
    def fewest_columns(self) -> int:
        """The smallest number of columns for which a product is efficient."""
        return max((x.fewest_columns for x in self.parts), default=1)

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        raise NotImplementedError

    # The rest adapts the methods above to what linear_operator calls.

    def to(self, *args: Any, **kwargs: Any) -> Operator:
        # The inherited method would turn index tensors into floats.
        target = self.zeros(0).to(*args, **kwargs)
        moved = partial(sent, device=target.device)
        return self.converted(lambda x: moved(x.to(target.dtype) if x.is_floating_point() else x))

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        if isinstance(other, np.ndarray):
            other = torch.tensor(real_array(other, "The vector"), device=self.device).to(self.dtype)
        if (
            not isinstance(other, Tensor)
            or other.shape[-min(other.ndim, 2) :][:1] != self.shape[1:]
        ):
            return super().matmul(other)
        return _Multiply.apply(self, other, *self.representation())

    def to_dense(self) -> Tensor:
        self._require_dense_memory()
        return super().to_dense()

    def _require_dense_memory(self) -> None:
        task = f"A dense matrix of shape {tuple(self.shape)}"
        require_memory(
            3 * self.dtype.itemsize * self.numel(), task, "Use products with it", self.device
        )

    def _matmul(self, rhs: Tensor) -> Tensor:
        return _over_batch(self.times, rhs)

    def _t_matmul(self, rhs: Tensor) -> Tensor:
        return _over_batch(self.t_times, rhs)

    def _transpose_nonbatch(self) -> Operator:
        return Transposed(self)

    def _bilinear_derivative(self, left_vecs: Tensor, right_vecs: Tensor) -> Gradients:
        if left_vecs.requires_grad or right_vecs.requires_grad:
            refuse_second_derivative()
        if left_vecs.ndim > 2 or right_vecs.ndim > 2:
            batch = torch.broadcast_shapes(left_vecs.shape[:-2], right_vecs.shape[:-2])
            left_vecs, right_vecs = (x.expand(*batch, -1, -1) for x in (left_vecs, right_vecs))
        return self.bilinear_derivative(_as_columns(left_vecs), _as_columns(right_vecs))

    def _get_indices(self, row_index: Tensor, col_index: Tensor) -> Tensor:
        return self.entries(row_index, col_index)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return DenseLinearOperator(self.to_dense().unsqueeze(dim))


class _Multiply(torch.autograd.Function):
    """M X. That of linear_operator unpacks its saved tensors twice, which a checkpoint refuses."""

    @staticmethod
    def forward(ctx: Any, operator: Operator, rhs: Tensor, *inputs: Tensor) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(rhs, *inputs)
        # The result must be no view, so that the caller may write to it.
        return _over_batch(operator.times, rhs).clone()

    @staticmethod
    @plain_modes
    def backward(ctx: Any, gradient: Tensor) -> Gradients:
        operator, (rhs, *_) = ctx.operator, ctx.saved_tensors
        of_rhs = operator.mT @ gradient if ctx.needs_input_grad[1] else None
        if not any(ctx.needs_input_grad[2:]):
            return (None, of_rhs, *no_gradients(operator))
        refuse_second_derivative()
        return (None, of_rhs, *operator.bilinear_derivative(*map(_as_columns, (gradient, rhs))))


@contents.register
def _operator_contents(operator: Operator) -> tuple[Any, ...]:
    """Tell the cache to compare operators by their shapes and their tensors."""
    return tuple(operator.shape), operator.representation()


class SymmetricOperator(Operator):
    """A symmetric matrix, whose quadratic forms are cheaper to differentiate than bilinear ones."""

    def t_times(self, columns: Tensor) -> Tensor:
        return self.times(columns)

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        if not self.requires_grad:
            return no_gradients(self)
        return self._quadratic_derivative(vectors, weights)

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        raise NotImplementedError

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        # The polarisation identity is 4 uᵀMv = (u + v)ᵀM(u + v) − (u − v)ᵀM(u − v). It is applied
        # to unit vectors, so that the shorter of u and v is not lost to rounding.
        left_norms, right_norms = left.norm(dim=0), right.norm(dim=0)
        left, right = left / _nonzero(left_norms), right / _nonzero(right_norms)
        weights = left_norms * right_norms / 4
        return self._quadratic_derivative(
            torch.cat([left + right, left - right], dim=1), torch.cat([weights, -weights])
        )

    def _transpose_nonbatch(self) -> Operator:
        return self


class Transposed(Operator):
    """The transpose of `operator`."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.operator = operator

    @property
    def cost(self) -> float:
        return self.operator.cost

    def times(self, columns: Tensor) -> Tensor:
        return self.operator.t_times(columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return self.operator.times(columns)

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return self.operator.bilinear_derivative(right, left)

    def _diagonal(self) -> Tensor:
        return self.operator.diagonal()

    def _size(self) -> torch.Size:
        return self.operator.shape[::-1]


class Wrapper(Operator):
    """An operator whose contents linear_operator does not see, and so never copies or converts.

    The empty tensor `anchor` gives the dtype and the device of the vectors that it accepts.
    """

    def __init__(self, anchor: Tensor, **hidden: Any) -> None:
        super().__init__(anchor, **hidden)

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return (None,)


class Cast(Wrapper):
    """An adapter that converts vectors to the dtype of `operator`, and the results back."""

    def __init__(self, anchor: Tensor, *, operator: list[Operator]) -> None:
        if operator[0].device != anchor.device:
            operator = [operator[0].to(anchor.device)]
        super().__init__(anchor, operator=operator)
        (self.operator,) = operator

    @classmethod
    def to_single(cls, operator: Operator) -> Cast:
        """Wrap an `operator` that cannot be converted, so that it takes float32 vectors."""
        return cls(operator.zeros(0).float(), operator=[operator])

    @property
    def cost(self) -> float:
        return self.operator.cost

    @property
    def fewest_columns(self) -> int:
        return self.operator.fewest_columns

    def times(self, columns: Tensor) -> Tensor:
        return self.operator.times(columns.to(self.operator.dtype)).to(columns.dtype)

    def t_times(self, columns: Tensor) -> Tensor:
        return self.operator.t_times(columns.to(self.operator.dtype)).to(columns.dtype)

    def _size(self) -> torch.Size:
        return self.operator.shape


def approximations(operator: Operator) -> tuple[Any, ...]:
    """Collect the `approximation` of `operator` and of all its parts."""
    return sum(map(approximations, operator.parts), operator.approximation)


def no_gradients(operator: Operator) -> Gradients:
    """Return the derivative of an operator that has nothing to train."""
    return (None,) * len(operator.representation())


def sum_gradients(tensors: Iterable[Tensor], parts: Iterable[Gradients]) -> Gradients:
    """Add up gradients with respect to `tensors`. A trainable one that no part uses gets zero."""
    # The gradient of a sparse tensor is dense here, as it is in torch's own products.
    totals = [
        torch.zeros(x.shape, dtype=x.dtype, device=x.device) if x.requires_grad else None
        for x in tensors
    ]
    for part in parts:
        for total, gradient in zip(totals, part, strict=True):
            if total is not None and gradient is not None:
                total += gradient
    return tuple(totals)


def _nonzero(values: Tensor) -> Tensor:
    return values.masked_fill(values == 0, 1)


def _as_columns(tensor: Tensor) -> Tensor:
    return tensor[:, None] if tensor.ndim == 1 else tensor.movedim(-2, 0).flatten(1)


def _over_batch(product: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    result = product(_as_columns(rhs))
    if rhs.ndim == 1:
        return result[:, 0]
    return result.unflatten(1, (*rhs.shape[:-2], rhs.shape[-1])).movedim(0, -2)

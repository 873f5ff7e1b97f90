"""Operators built from other operators."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .operator import Gradients, Operator, no_gradients


class Product(Operator):
    """The matrix product `outer` · `inner`, which is never formed."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        super().__init__(outer, inner)
        self.outer, self.inner = outer, inner

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost

    def times(self, columns: Tensor) -> Tensor:
        return self.outer.times(self.inner.times(columns))

    def t_times(self, columns: Tensor) -> Tensor:
        return self.inner.t_times(self.outer.t_times(columns))

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        outer, inner = no_gradients(self.outer), no_gradients(self.inner)
        if self.outer.requires_grad:
            outer = self.outer.bilinear_derivative(left, self.inner.times(right))
        if self.inner.requires_grad:
            inner = self.inner.bilinear_derivative(self.outer.t_times(left), right)
        return outer + inner

    def _size(self) -> torch.Size:
        return torch.Size((self.outer.shape[0], self.inner.shape[1]))


class Sum(Operator):
    """The sum `first` + `second` of two operators of one shape."""

    def __init__(self, first: Operator, second: Operator, **details: Any) -> None:
        super().__init__(first, second, **details)
        self.first, self.second = first, second

    @property
    def cost(self) -> float:
        return self.first.cost + self.second.cost

    def times(self, columns: Tensor) -> Tensor:
        return self.first.times(columns) + self.second.times(columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return self.first.t_times(columns) + self.second.t_times(columns)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.first.entries(rows, columns) + self.second.entries(rows, columns)

    def dense_derivative(self, weights: Tensor) -> Gradients:
        return self.first.dense_derivative(weights) + self.second.dense_derivative(weights)

    def add_to(self, matrix: Tensor) -> Tensor:
        return self.second.add_to(self.first.add_to(matrix))

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        return sum((part.quadratic_derivative(vectors, weights) for part in self.parts), ())

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return sum((part.bilinear_derivative(left, right) for part in self.parts), ())

    def _size(self) -> torch.Size:
        return self.first.shape


class Kronecker(Operator):
    """The Kronecker product `slow` ⊗ `fast`. In a vector, the index of `slow` changes slowest."""

    def __init__(self, slow: Operator, fast: Operator) -> None:
        super().__init__(slow, fast)
        self.slow, self.fast = slow, fast

    @property
    def cost(self) -> float:
        return self.slow.cost * self.fast.shape[0] + self.fast.cost * self.slow.shape[1]

    @property
    def width(self) -> int:
        return self.slow.width * self.fast.width

    @property
    def fewest_columns(self) -> int:
        """One column already gives each factor as many vectors as the other has rows."""
        pairs = (self.slow, self.fast), (self.fast, self.slow)
        return max(math.ceil(x.fewest_columns / other.shape[0]) for x, other in pairs)

    def times(self, columns: Tensor) -> Tensor:
        cube = _cube(columns, self.slow.shape[1])
        return _columns(_along(self.slow.times, _along(self.fast.times, cube, 2), 1))

    def t_times(self, columns: Tensor) -> Tensor:
        cube = _cube(columns, self.slow.shape[0])
        return _columns(_along(self.fast.t_times, _along(self.slow.t_times, cube, 1), 2))

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        left, right = _cube(left, self.slow.shape[0]), _cube(right, self.slow.shape[1])
        gradients: Gradients = ()
        for factor, axis, other in ((self.slow, 1, self.fast), (self.fast, 2, self.slow)):
            if factor.requires_grad:
                pushed = _along(other.times, right, 3 - axis)
                gradients += factor.bilinear_derivative(_fibres(left, axis), _fibres(pushed, axis))
            else:
                gradients += no_gradients(factor)
        return gradients

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        height, width = self.fast.shape
        slow = self.slow.entries(rows // height, columns // width)
        return slow * self.fast.entries(rows % height, columns % width)

    def _diagonal(self) -> Tensor:
        if not self.slow.is_square:
            return super()._diagonal()
        return torch.outer(self.slow.diagonal(), self.fast.diagonal()).flatten()

    def _size(self) -> torch.Size:
        return torch.Size(a * b for a, b in zip(self.slow.shape, self.fast.shape, strict=True))


class BlockDiagonal(Operator):
    """The block-diagonal matrix diag(M₁, M₂, ...). The blocks may differ in shape."""

    def __init__(self, *blocks: Operator) -> None:
        super().__init__(*blocks)
        self.blocks = blocks
        self._heights = [block.shape[0] for block in blocks]
        self._widths = [block.shape[1] for block in blocks]

    @property
    def cost(self) -> float:
        return sum(block.cost for block in self.blocks)

    def times(self, columns: Tensor) -> Tensor:
        parts = zip(self.blocks, columns.split(self._widths), strict=True)
        return torch.cat([block.times(part) for block, part in parts])

    def t_times(self, columns: Tensor) -> Tensor:
        parts = zip(self.blocks, columns.split(self._heights), strict=True)
        return torch.cat([block.t_times(part) for block, part in parts])

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        parts = zip(self.blocks, vectors.split(self._widths), strict=True)
        return sum((block.quadratic_derivative(part, weights) for block, part in parts), ())

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        parts = zip(self.blocks, left.split(self._heights), right.split(self._widths), strict=True)
        return sum((block.bilinear_derivative(*sides) for block, *sides in parts), ())

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        total, top, left = self.zeros(), 0, 0
        for block, height, width in zip(self.blocks, self._heights, self._widths, strict=True):
            i, j = (rows - top).clamp(0, height - 1), (columns - left).clamp(0, width - 1)
            total = total + block.entries(i, j) * ((i == rows - top) & (j == columns - left))
            top, left = top + height, left + width
        return total

    def _size(self) -> torch.Size:
        return torch.Size((sum(self._heights), sum(self._widths)))


def _cube(columns: Tensor, slow_size: int) -> Tensor:
    """View `columns` (slow · fast, k) as an array (k, slow, fast)."""
    return columns.T.unflatten(1, (slow_size, -1))


def _columns(cube: Tensor) -> Tensor:
    """Undo `_cube`."""
    return cube.flatten(1).T


def _fibres(cube: Tensor, axis: int) -> Tensor:
    """Return the vectors that run along `axis`, as the columns of a matrix."""
    return cube.movedim(axis, 0).flatten(1)


def _along(product: Callable[[Tensor], Tensor], cube: Tensor, axis: int) -> Tensor:
    """Apply `product` to every vector of `cube` that runs along `axis`."""
    moved = cube.movedim(axis, 0)
    # The other two axes keep their order in memory, which often spares a copy.
    swap = (1, 2) if moved.stride(1) < moved.stride(2) else (1, 1)
    moved = moved.transpose(*swap)
    result = product(moved.flatten(1)).unflatten(1, moved.shape[1:])
    return result.transpose(*swap).movedim(0, axis)

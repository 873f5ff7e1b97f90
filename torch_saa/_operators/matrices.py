"""Operators that store their entries."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._support.arrays import contiguous
from .._support.memory import cache_blocks
from .blas import WIDE_BLOCK, dense_product
from .csr import CsrProduct, csr_tensor
from .operator import Gradients, Operator, SymmetricOperator, no_gradients

# The cost of one stored entry in a product, in the unit of `Operator.cost`. An entry takes two
# flops, but products with a few dozen columns are limited by memory traffic, and sparse ones by
# indirect access too. These are rough figures that affect only the choice of an algorithm, never
# the answer.
DENSE_ENTRY_COST = 4
SPARSE_ENTRY_COST = 17
# Up to this many columns, a sparse product takes little longer than it does for one.
_FULL_BLOCK = 32
# A matrix with more entries than this is never copied for convenience. It is an untuned round
# number: below it, a float64 copy takes at most 32 MB.
LARGE_ENTRIES = 2**22


class Dense(Operator):
    """A dense `matrix` (m, n)."""

    fewest_columns = WIDE_BLOCK

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix)
        self.matrix = matrix

    @property
    def cost(self) -> float:
        return DENSE_ENTRY_COST * self.matrix.numel()

    def times(self, columns: Tensor) -> Tensor:
        return dense_product(self.matrix, columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return dense_product(self.matrix.T, columns)

    def to_dense(self) -> Tensor:
        return self.matrix

    def dense_derivative(self, weights: Tensor) -> Gradients:
        return (weights,)

    def add_to(self, matrix: Tensor) -> Tensor:
        return matrix.add_(self.matrix)

    def in_single(self) -> Operator:
        return self._single

    @cached_property
    def _single(self) -> Operator:
        return super().in_single()

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return (left @ right.T,)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.matrix[rows, columns]

    def _size(self) -> torch.Size:
        return self.matrix.shape


class Identity(Operator):
    """The identity matrix. The empty tensor `anchor` gives the dtype and the device."""

    def __init__(self, anchor: Tensor, *, order: int) -> None:
        super().__init__(anchor, order=order)
        self._order = order

    @property
    def cost(self) -> float:
        return 0

    def times(self, columns: Tensor) -> Tensor:
        return columns

    t_times = times

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        return (None,)

    def _size(self) -> torch.Size:
        return torch.Size((self._order, self._order))


class Diagonal(SymmetricOperator):
    """The matrix diag(scale × weights).

    `scale` is (order,), or (1,) if all its entries are equal at every θ. Each of the optional
    `weights` is a constant (order,).
    """

    def __init__(self, scale: Tensor, *weights: Tensor, order: int) -> None:
        super().__init__(scale, *weights, order=order)
        self.scale, self.weights, self._order = scale, weights, order

    @property
    def cost(self) -> float:
        return 0

    @property
    def is_uniform(self) -> bool:
        """Whether this is a multiple of the identity at every θ."""
        return len(self.scale) == 1 and not self.weights

    def times(self, columns: Tensor) -> Tensor:
        return (self.scale if self.is_uniform else self._diagonal()[:, None]) * columns

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self._diagonal()[rows] * (rows == columns)

    def dense_derivative(self, weights: Tensor) -> Gradients:
        return (self.scale_gradient(weights.diagonal()), *no_gradients(self)[1:])

    def add_to(self, matrix: Tensor) -> Tensor:
        matrix.diagonal().add_(self._diagonal())
        return matrix

    def scale_gradient(self, of_diagonal: Tensor) -> Tensor:
        """Convert a gradient with respect to the diagonal (order,) to one for `scale`."""
        return math.prod(self.weights, start=of_diagonal).sum_to_size(self.scale.shape)

    def _diagonal(self) -> Tensor:
        return math.prod(self.weights, start=self.scale).expand(self._order)

    def _quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> Gradients:
        return (self.scale_gradient(vectors.square() @ weights), *no_gradients(self)[1:])

    def _size(self) -> torch.Size:
        return torch.Size((self._order, self._order))


class Sparse(Operator):
    """A sparse matrix in CSR form. Its transpose is stored too, as transposed products are slow.

    The parts are plain tensors, because torch's CSR tensors cannot be deep-copied. `transposed` is
    the permutation that puts `values` in the order of the transpose. For a large matrix it holds
    the permuted values themselves, which saves memory. `host` is a list of the same matrix in
    SciPy's form, if that is at hand. It spares the downloads from a device.
    """

    def __init__(
        self,
        values: Tensor,
        pointers: Tensor,
        indices: Tensor,
        transposed: Tensor,
        t_pointers: Tensor,
        t_indices: Tensor,
        *,
        host: list[scipy.sparse.csr_array] | None = None,
    ) -> None:
        super().__init__(values, pointers, indices, transposed, t_pointers, t_indices, host=host)
        self._host = host
        self._values, self._pointers, self._indices = values, pointers, indices
        self._transposed, self._t_pointers, self._t_indices = transposed, t_pointers, t_indices

    @classmethod
    def from_scipy(cls, matrix: Any, dtype: type = np.float64, *, copy: bool = True) -> Sparse:
        """Convert any SciPy sparse matrix, on the CPU. Duplicate entries are added."""
        csr = scipy.sparse.csr_array(matrix, dtype=dtype, copy=copy)
        csr.sum_duplicates()
        csr.eliminate_zeros()
        index_type = np.int32 if max(csr.nnz, *csr.shape) < 2**31 else np.int64
        csr.indptr, csr.indices = (
            x.astype(index_type, copy=False) for x in (csr.indptr, csr.indices)
        )
        numbers = csr.data if csr.nnz > LARGE_ENTRIES else np.arange(csr.nnz, dtype=index_type)
        transposed = scipy.sparse.csr_array((numbers, csr.indices, csr.indptr), csr.shape).tocsc()
        parts = (y for x in (csr, transposed) for y in (x.data, x.indptr, x.indices))
        return cls(*map(torch.from_numpy, parts), host=[csr])

    @classmethod
    def selection(cls, rows: np.ndarray, count: int) -> Sparse:
        """Return the matrix that picks the entries `rows` from a vector of length `count`."""
        return cls.from_scipy(scipy.sparse.eye_array(count, format="csr")[rows])

    @classmethod
    def from_rows(cls, columns: np.ndarray, weights: np.ndarray, width: int) -> Sparse:
        """Build an (m, width) matrix from the `columns` (m, k) and `weights` (m, k) of its rows."""
        pointers = np.arange(len(columns) + 1) * columns.shape[1]
        return cls.from_scipy(
            scipy.sparse.csr_array(
                (weights.ravel(), columns.ravel(), pointers), shape=(len(columns), width)
            )
        )

    def to_coo(self) -> Tensor:
        """Return a sparse COO tensor on the CPU, which is the form that users receive."""
        matrix = self.to_scipy().tocoo()
        indices, values = (
            torch.from_numpy(np.stack(matrix.coords).astype(np.int64)),
            torch.from_numpy(matrix.data),
        )
        return torch.sparse_coo_tensor(
            indices, values, self.shape, device="cpu", is_coalesced=True, check_invariants=False
        )

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return the matrix in SciPy's form. It shares memory if the operator is on the CPU."""
        if self._host and not self._values.is_cpu:
            dtype = np.float32 if self.dtype == torch.float32 else np.float64
            return self._host[0].astype(dtype, copy=False)
        parts = (x.detach().cpu().numpy() for x in (self._values, self._indices, self._pointers))
        return scipy.sparse.csr_array(tuple(parts), shape=tuple(self.shape))

    @property
    def cost(self) -> float:
        return SPARSE_ENTRY_COST * (len(self._values) + sum(self.shape))

    @property
    def fewest_columns(self) -> int:
        """Several columns share the work of reading the entries, unless there are few entries."""
        return int(np.clip(len(self._values) / sum(self.shape), 1, _FULL_BLOCK))

    def times(self, columns: Tensor) -> Tensor:
        return self._products[0](columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return self._products[1](columns)

    @cached_property
    def _products(self) -> tuple[CsrProduct, CsrProduct]:
        return CsrProduct(self.csr), CsrProduct(self.t_csr)

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        if not len(self._values):
            return super().entries(rows, columns)
        wanted = rows * self.shape[1] + columns
        found = torch.searchsorted(self._keys, wanted.contiguous()).clamp_max(len(self._keys) - 1)
        return self._values[found] * (self._keys[found] == wanted)

    def in_single(self) -> Operator:
        return self._single

    @cached_property
    def _single(self) -> Operator:
        return self if self.dtype == torch.float32 else super().in_single()

    @cached_property
    def _keys(self) -> Tensor:
        return torch.repeat_interleave(self._pointers.diff()).long() * self.shape[1] + self._indices

    @cached_property
    def csr(self) -> Tensor:
        return csr_tensor(self._pointers, self._indices, self._values, self.shape)

    @cached_property
    def t_csr(self) -> Tensor:
        values = self._transposed
        values = values if values.is_floating_point() else self._values.index_select(0, values)
        return csr_tensor(self._t_pointers, self._t_indices, values, self.shape[::-1])

    def _derivative(self, left: Tensor, right: Tensor) -> Gradients:
        left, right, gradient = contiguous(left), contiguous(right), torch.empty_like(self._values)
        for block in cache_blocks(len(gradient), left.shape[1], self.device):
            slots = torch.arange(block.start, block.stop, device=self.device).to(self._pointers)
            rows = torch.searchsorted(self._pointers, slots, right=True) - 1
            pairs = left.index_select(0, rows), right.index_select(0, self._indices[block])
            gradient[block] = torch.linalg.vecdot(*pairs)
        return (gradient, *no_gradients(self)[1:])

    def _size(self) -> torch.Size:
        return torch.Size((len(self._pointers) - 1, len(self._t_pointers) - 1))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._args

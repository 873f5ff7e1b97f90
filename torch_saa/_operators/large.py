"""Matrices that are too large to copy for each precision in which they are used.

They are stored once, in the precision that they came in, and converted during each product.
"""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._support.arrays import contiguous
from .._support.memory import blocks
from .._support.random import generator
from .matrices import DENSE_ENTRY_COST, Dense, Sparse
from .operator import Cast, Operator, Wrapper

# The entries that are converted at once, 16 MB in float64. This untuned round number gives blocks
# of tens of rows for a typical A, which is enough for an efficient matrix product.
_BLOCK = 2**21
# The number of random entries that are compared to detect a changed file. It is a round number. A
# change to a tenth of the entries is found with probability 1 − 0.9³² = 97 %.
_WATCHED = 32


def read_rows(array: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each block of rows of `array` (m, n), with its slice.

    The pages of a memory-mapped file are released after use, so that they do not accumulate.
    """
    mapping = _shared_mapping(array)
    for cut in blocks(len(array), array.shape[1], _BLOCK):
        yield cut, array[cut]
        if mapping is not None and array.flags.c_contiguous:
            mapping.madvise(mmap.MADV_DONTNEED)
    if mapping is not None:
        mapping.madvise(mmap.MADV_DONTNEED)


def _bases(array: Any) -> Iterator[Any]:
    while array is not None:
        yield array
        array = getattr(array, "base", None)


def _is_mapped(array: np.ndarray) -> bool:
    return any(isinstance(x, mmap.mmap) for x in _bases(array))


def _shared_mapping(array: np.ndarray) -> mmap.mmap | None:
    """Return the memory map behind `array`, if its pages can safely be released.

    A copy-on-write map is excluded, since it would lose its changes along with its pages.
    """
    is_shared = any(getattr(x, "mode", None) in ("r", "r+", "w+") for x in _bases(array))
    mapping = next((x for x in _bases(array) if isinstance(x, mmap.mmap)), None)
    return mapping if is_shared and hasattr(mmap, "MADV_DONTNEED") else None


class _HostArray:
    """An array that stays in NumPy, because it is memory-mapped or narrower than float32.

    It is read in blocks of type `dtype`. Unless it `is_finite`, NaN and infinity are read as zero.
    """

    def __init__(self, array: np.ndarray, dtype: type, is_finite: bool) -> None:
        self.shape = array.shape
        self.dtype = torch.float32 if dtype is np.float32 else torch.float64
        self._array, self._type, self._is_finite = array, dtype, is_finite
        self._watched = tuple(generator(0).integers(array.shape, size=(_WATCHED, 2)).T)
        self._first_seen = array[self._watched]

    def __deepcopy__(self, memo: Any) -> _HostArray:
        return self

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        if not np.array_equal(self._array[self._watched], self._first_seen, equal_nan=True):
            raise ValueError("The memory-mapped A has changed. Build a new model on it.")
        for cut, rows in read_rows(self._array):
            block = torch.from_numpy(np.array(rows, dtype=self._type, order="C"))
            yield cut, block if self._is_finite else block.nan_to_num_(0, 0, 0)


class LargeDense(Wrapper):
    """A dense (m, n) matrix. `stored` is a list of one tensor or one `_HostArray`."""

    fewest_columns = Dense.fewest_columns

    def __init__(self, anchor: Tensor, *, stored: list[Any]) -> None:
        if isinstance(stored[0], Tensor):
            stored = [stored[0].to(anchor.device)]
        super().__init__(anchor, stored=stored)
        (self._stored,) = stored

    @classmethod
    def of(cls, array: np.ndarray, dtype: type, unusable: np.ndarray) -> Operator:
        """Wrap a copy of `array` (m, n), or the array itself if it is memory-mapped.

        `dtype` must hold every entry. `unusable` indexes the rows with non-finite entries.
        """
        anchor = torch.zeros(0, dtype=torch.float64, device="cpu")
        if _is_mapped(array) or array.dtype.itemsize < np.dtype(dtype).itemsize:
            kept = array if _is_mapped(array) else array.copy()
            if kept.strides[0] < kept.strides[1]:
                # A file in Fortran order is read as the rows of its transpose.
                return cls(anchor, stored=[_HostArray(kept.T, dtype, not len(unusable))]).mT
            return cls(anchor, stored=[_HostArray(kept, dtype, not len(unusable))])
        copy: np.ndarray = np.array(array, dtype=dtype, order="C")
        copy[unusable] = 0
        return cls(anchor, stored=[torch.from_numpy(copy)])

    @property
    def cost(self) -> float:
        return DENSE_ENTRY_COST * self.numel()

    def times(self, columns: Tensor) -> Tensor:
        return self._product(columns, transposed=False)

    def t_times(self, columns: Tensor) -> Tensor:
        return self._product(columns, transposed=True)

    def times_sparse(self, basis: Sparse) -> Tensor:
        """Return A U (m, r) for U = `basis` (n, r), reading A only once."""
        result = self.zeros(self.shape[0], basis.shape[1])
        for cut, block in self._blocks():
            result[cut] = basis.t_times(block.T).T
        return result

    def _diagonal(self) -> Tensor:
        return torch.cat([block.diagonal(cut.start).clone() for cut, block in self._blocks()])

    def in_single(self) -> Operator:
        is_single = self._stored.dtype == torch.float32
        return self.to(torch.float32) if is_single else Cast.to_single(self)

    def _product(self, columns: Tensor, transposed: bool) -> Tensor:
        if isinstance(self._stored, Tensor) and self._stored.dtype == columns.dtype:
            whole = Dense(self._stored)
            return whole.t_times(columns) if transposed else whole.times(columns)
        vectors = contiguous(columns.T)
        result = self.zeros(len(vectors), self.shape[transposed])
        for cut, block in self._blocks():
            if not transposed:
                result[:, cut] = vectors @ block.T
            else:
                result.addmm_(vectors[:, cut], block)
        return result.T

    def _blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Yield blocks of rows in the operator's dtype. Each block may overwrite the last."""
        stored, buffer = self._stored, self.zeros(0)
        if isinstance(stored, _HostArray):
            parts = stored.blocks()
        else:
            parts = ((cut, stored[cut]) for cut in blocks(len(stored), stored.shape[1], _BLOCK))
        for cut, block in parts:
            is_ready = (block.dtype, block.device) == (buffer.dtype, buffer.device)
            yield cut, block if is_ready else buffer.resize_(block.shape).copy_(block)

    def _size(self) -> torch.Size:
        return torch.Size(self._stored.shape)


class LargeSparse(Cast):
    """A `Sparse` matrix that keeps its precision. Its entries are converted, not the vectors."""

    def times(self, columns: Tensor) -> Tensor:
        return self.operator.times(columns)

    def t_times(self, columns: Tensor) -> Tensor:
        return self.operator.t_times(columns)

    def in_single(self) -> Operator:
        return self.operator.in_single()

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return the matrix as `Sparse.to_scipy` does, in the stored precision."""
        return self.operator.to_scipy()

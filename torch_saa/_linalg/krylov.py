"""The storage of Lanczos vectors, and the two things that they are kept for."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import empty, sent

# The first segment holds this number of steps, and each later one as many as all before it. The
# number is untuned: more segments take more calls, and longer ones reserve more memory.
_FIRST_CAPACITY = 16


class _Segment(NamedTuple):
    """The `vectors` (slots, steps, sides, m) from the step `first` on, and each column's slot."""

    vectors: Tensor
    first: int
    slots: np.ndarray


class KrylovSpaces:
    """The Lanczos vectors of the unconverged columns, in segments that are never copied.

    Each vector comes as (sides, m). The first side is the vector itself, and the last is what the
    matrix of the inner product makes of it.
    """

    def __init__(self, starts: Tensor) -> None:
        self._segments: list[_Segment] = []
        self._size = 0
        self._grow(starts)

    def append(self, rows: Tensor) -> None:
        """Add a vector (columns, sides, m) to each column's basis."""
        if self._size == self._segments[-1].first + self._segments[-1].vectors.shape[1]:
            self._grow(rows)
        vectors, first, slots = self._segments[-1]
        index = slice(None) if len(rows) == len(vectors) else to_device(slots, vectors)
        vectors[index, self._size - first] = rows
        self._size += 1

    def keep(self, rows: np.ndarray) -> None:
        """Drop the columns that are false in the mask `rows`, without moving any vectors."""
        self._segments = [x._replace(slots=x.slots[rows]) for x in self._segments]

    def orthogonalize_(self, residuals: Tensor, due: np.ndarray) -> None:
        """Orthogonalise the `residuals` (k, sides, m) that `due` (k,) marks against their bases."""
        is_whole = due.all() and len(due) == len(self._segments[0].vectors)
        if is_whole and residuals.device.type != "cpu":
            for vectors, first, _ in self._segments:
                bases = vectors[:, : self._size - first]
                overlaps = residuals[:, :1] @ bases[:, :, -1].mT
                residuals.flatten(1)[:, None].baddbmm_(overlaps, bases.flatten(2), alpha=-1)
            return
        for row in np.flatnonzero(due).tolist():
            for _, basis in self._basis(row):
                overlaps = basis[:, -1] @ residuals[row, 0]
                residuals[row].view(-1).addmv_(basis.flatten(1).T, overlaps, alpha=-1)

    def combine(self, row: int, weights: np.ndarray) -> Tensor:
        """Return a linear combination (m,) of the last sides of one column's vectors."""
        like = self._segments[0].vectors
        factors = to_device(weights, like).to(like.dtype)
        first, *others = (factors[steps] @ basis[:, -1] for steps, basis in self._basis(row))
        return sum(others, first)

    def _basis(self, row: int) -> Iterator[tuple[slice, Tensor]]:
        """Yield each segment's steps, and its vectors (steps, sides, m) for one column."""
        for vectors, first, slots in self._segments:
            basis = vectors[slots[row], : self._size - first]
            yield slice(first, first + len(basis)), basis

    def _grow(self, rows: Tensor) -> None:
        vectors = empty(rows, len(rows), self._size or _FIRST_CAPACITY, *rows.shape[1:])
        self._segments.append(_Segment(vectors, self._size, np.arange(len(rows))))


def to_device(array: np.ndarray, like: Tensor) -> Tensor:
    """`array` on the device of `like`, without a wait."""
    return sent(torch.from_numpy(array), like.device)

"""Sparse approximate inverse Cholesky factors, known as Vecchia or FSAI factors.

Each variable is regressed on a few neighbours that come before it in some order.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.factorizations import cholesky
from .._support.memory import blocks, cache_blocks
from .._support.random import generator
from .matrices import Sparse

# Each k-d tree holds this multiple of the points in the last one, so at least 1 / 1.25 = 80 % of
# its points precede any query point. It is a round number that trades more trees for shorter
# queries.
_GROWTH = 1.25
# The coarse-to-fine order ends once it holds this fraction of the points, and the rest follow as
# they are. They already have close predecessors, so this untuned number matters little.
_ORDERED_FRACTION = 0.97
# For far neighbours, each random subset is `_THINNING` times smaller than the last, and contributes
# its `_FAR_NEIGHBORS` nearest points. Both are round numbers. Any ratio of this order covers all
# distances with a number of points that grows as log n.
_THINNING, _FAR_NEIGHBORS = 5, 8


class Batch(NamedTuple):
    """A batch of b rows of a sparsity pattern.

    Attributes:
        rows: (b,) the indices of the rows.
        members: (b, k) their rows of the neighbour table, with the padding −1 replaced by 0.
        present: (b, k) a mask that is false at the padding.
    """

    rows: Tensor
    members: Tensor
    present: Tensor


class Neighbors:
    """The sparsity pattern of a factor.

    Each row of `table` (n, k + 1) lists a variable's neighbours, padded with −1, and then the
    variable itself. Rows are processed in the order `visits` (n,), which should keep nearby rows
    together so that their data stay in cache.
    """

    @classmethod
    def nearest(cls, positions: np.ndarray, order: np.ndarray, count: int) -> Neighbors:
        """Give each of `positions` (n, dim) its `count` nearest predecessors in `order` (n,)."""
        ranks = _earlier_nearest(positions[order], min(count, len(order) - 1))
        table = np.empty_like(ranks)
        table[order] = np.where(ranks < 0, -1, order[ranks])
        return cls(table, KDTree(positions, balanced_tree=False).indices)

    @classmethod
    def in_frames(
        cls, frames: np.ndarray, keys: np.ndarray, positions: np.ndarray, count: int
    ) -> Neighbors:
        """Choose neighbours for space–time data in `frames` (n,). Equal `keys` (n,) are one cell.

        A third of the `count` neighbours are the nearest earlier data in the same frame, by
        `positions` (n, dim). The others are the last two data from earlier frames in each of those
        cells and in the datum's own cell. Under a separable kernel, the change at a cell is best
        predicted by the changes at the cells around it, and the second datum averages out noise.
        """
        depth = min(2, np.ptp(frames))
        near = max((count - depth) // (depth + 1), 1)
        _, first, cells = np.unique(keys, return_index=True, return_inverse=True)
        table = np.full((len(cells), (depth + 1) * (near + 1)), -1, dtype=np.int32)
        ranks = np.argsort(coarse_to_fine(positions[first]))
        order, latest = np.lexsort([ranks[cells], frames]), np.full((depth, len(ranks)), -1)
        for rows in np.split(order, np.flatnonzero(np.diff(frames[order])) + 1):
            own = _earlier_nearest(positions[rows], near)
            earlier = np.where(own < 0, -1, latest[:, cells[rows[own]]]).swapaxes(0, 1)
            earlier = np.sort(earlier.reshape(len(rows), -1), axis=1)
            # A cell that is observed twice in a frame must not contribute its earlier data twice.
            earlier[:, 1:][np.diff(earlier) == 0] = -1
            table[rows] = np.hstack([earlier, np.where(own < 0, -1, rows[own])])
            latest[1:, cells[rows]] = latest[:-1, cells[rows]]
            latest[:1, cells[rows]] = rows
        return cls(table, np.lexsort([*positions.T, frames]))

    @classmethod
    def preceding(cls, order: np.ndarray, count: int) -> Neighbors:
        """Give each row the `count` rows that come just before it in `order` (n,)."""
        ranks = np.argsort(order)[:, None] + np.arange(-count, 1)
        return cls(np.where(ranks < 0, -1, order[ranks.clip(0)]), order)

    def __init__(self, table: np.ndarray, visits: np.ndarray) -> None:
        size = len(table)
        # The few rows that lack neighbours go together, so that other batches need no mask.
        visits = visits[np.argsort((table[visits] >= 0).all(axis=1), kind="stable")]
        self.table, self._visits = torch.from_numpy(table), torch.from_numpy(visits).long()
        index_type: type[np.signedinteger] = np.int32 if table.size < 2**31 else np.int64
        slots = np.flatnonzero(table >= 0).astype(index_type)
        pointers = np.concatenate([[0], np.cumsum((table >= 0).sum(axis=1))]).astype(index_type)
        # The values of `matrix` record the slot of the table that each entry comes from, and those
        # of `transposed` its place in `matrix`.
        matrix = scipy.sparse.csr_array((slots, table.ravel()[slots], pointers), (size, size))
        matrix.sort_indices()
        places = np.arange(len(slots), dtype=index_type), matrix.indices, matrix.indptr
        transposed = scipy.sparse.csr_array(places, matrix.shape).tocsc()
        parts = (y for x in (matrix, transposed) for y in (x.data, x.indptr, x.indices))
        self._slots, *self._structure = (
            torch.from_numpy(x.astype(index_type, copy=False)) for x in parts
        )

    def batches(self, device: torch.device) -> Iterator[Batch]:
        """Yield all rows, in batches whose covariance matrices fit in cache."""
        for block in cache_blocks(len(self.table), self.table.shape[1] ** 2, device):
            rows = self._visits[block]
            index = self.table[rows].to(device).long()
            yield Batch(rows.to(device), index.clamp_min(0), index >= 0)

    def regress(self, covariances: Callable[[Batch], Tensor], device: torch.device) -> Tensor:
        """Compute the factor's entries (n, k + 1), in the layout of `table`.

        `covariances` maps a batch of b rows to the covariances (b, k + 1, k + 1) of their members.
        """
        rows = torch.empty(self.table.shape, dtype=torch.float64, device=device)
        for batch in self.batches(device):
            rows[batch.rows] = last_inverse_row(local_root(covariances(batch), batch.present))
        return rows

    def matrix(self, rows: Tensor) -> Sparse:
        """Assemble W (n, n) from the result of `regress`. WᵀW approximates the precision matrix."""
        values = rows.flatten().index_select(0, self._slots.to(rows.device))
        return Sparse(values, *(x.to(rows.device) for x in self._structure))


class Ordering(NamedTuple):
    """The d distinct positions among n points, from coarse to fine.

    Attributes:
        distinct: (d,) the index of one point at each position, in that order.
        rank: (n,) the place of each point's position in that order.
    """

    distinct: np.ndarray
    rank: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, groups: int = 0, chain: bool = False) -> Ordering:
        """The first `groups` coordinates of `positions` (n, dim) only separate independent groups.

        If `chain` is true, the points are sorted by their coordinates instead.
        """
        places, first, which = distinct_rows(positions)
        order = np.arange(len(places)) if chain else coarse_to_fine(places[:, groups:])
        return cls(first[order], np.argsort(order)[which])


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sorted distinct rows (d, dim) of `points` (n, dim), and two index arrays.

    The first (d,) locates each distinct row in `points`, and the second (n,) does the reverse.
    """
    distinct, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    return distinct, first, inverse.ravel()


def coarse_to_fine(points: np.ndarray) -> np.ndarray:
    """Return an order (n,) of `points` (n, dim) in which every prefix covers them evenly.

    On successively finer lattices, each cell that is still empty takes its most central point. This
    approximates the maximin order at the cost of a few sorts.
    """
    scaled = np.ascontiguousarray((points - points.min(axis=0)).T)
    scaled /= scaled.max() or 1
    taken, order = np.zeros(len(points), dtype=bool), []
    # The integer coordinates of a cell share the 62 bits of one key.
    bits = 62 // len(scaled)
    for level in range(bits):
        corners = np.floor(lattice := scaled * 2.0**level)
        keys = sum(x.astype(np.int64) << (bits * axis) for axis, x in enumerate(corners))
        cells = np.unique(keys, return_inverse=True)[1]
        # A point that is taken comes first in its cell, which then gets no other.
        distances = np.where(taken, -1, np.square(lattice - corners - 0.5).sum(axis=0))
        central = _first_least(distances, cells)
        order.append(central[~taken[central]])
        taken[central] = True
        if taken.mean() > _ORDERED_FRACTION:
            break
    return np.concatenate([*order, np.flatnonzero(~taken)])


def _first_least(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each of the `groups` (n,), numbered from 0, the first index of its least value."""
    least, first = np.full(groups.max() + 1, np.inf), np.full(groups.max() + 1, len(values))
    np.minimum.at(least, groups, values)
    (tied,) = np.nonzero(values == least[groups])
    np.minimum.at(first, groups[tied], tied)
    return first


def near_and_far(points: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Return neighbours among the distinct `points` (n, dim) for each of `places` (q, dim).

    Each row of the result lists the `count` nearest points, and then a few from ever sparser random
    subsets, which reach beyond a dense cluster. Repeated indices are replaced by −1.
    """
    sample = generator(0).permutation(len(points))
    found: list[np.ndarray] = []
    while len(sample) and (not found or len(sample) * _THINNING > _FAR_NEIGHBORS):
        ranks = np.arange(min(_FAR_NEIGHBORS if found else count, len(sample))) + 1
        tree = KDTree(points[sample], balanced_tree=False)
        found.append(sample[tree.query(places, k=ranks, workers=torch.get_num_threads())[1]])
        sample = sample[: len(sample) // _THINNING]
    table = np.hstack(found)
    order = np.argsort(table, axis=1, kind="stable")
    is_repeated = np.diff(np.take_along_axis(table, order, axis=1), prepend=-1) == 0
    np.put_along_axis(table, order, np.where(is_repeated, -1, np.sort(table, axis=1)), axis=1)
    return table


def among(kernel: Callable[[Tensor, Tensor], Tensor], members: Tensor) -> Tensor:
    """The symmetric matrices (..., k, k, b) of `kernel` among each of b sets of `members`.

    `members` are positions (b, k, dim). The kernel is evaluated once for each pair. The batch is
    the fastest axis in memory, so that its loops are long ones.
    """
    left, right = _pairs(members.permute(2, 1, 0))
    return _mirrored(kernel(_as_points(left), _as_points(right))[..., 0, 0], members.shape[1])


def among_sums(
    kernel: Callable[[Tensor, Tensor], Tensor], members: Tensor, weights: Tensor
) -> Tensor:
    """As `among`, for weighted sums of t values each: at `members` (b, k, t, dim).

    The `weights` are (b, k, t), and the result (k, k, b) is in their dtype.
    """
    places = _pairs(members.permute(2, 3, 1, 0))
    factors = _pairs(weights.permute(2, 1, 0))
    total = torch.zeros_like(factors[0][0])
    for left, factor in zip(places[0], factors[0], strict=True):
        inner = torch.zeros_like(total)
        for right, other in zip(places[1], factors[1], strict=True):
            inner.addcmul_(kernel(_as_points(left), _as_points(right))[..., 0, 0], other)
        total.addcmul_(inner, factor)
    return _mirrored(total, members.shape[1])


def _pairs(values: Tensor) -> tuple[Tensor, Tensor]:
    """From (..., k, b), the two sides (..., pairs, b) of each entry of a lower triangle."""
    values, size = values.contiguous(), values.shape[-2]
    rows, columns = torch.tril_indices(size, size, device=values.device)
    return values.index_select(-2, rows), values.index_select(-2, columns)


def _as_points(coordinates: Tensor) -> Tensor:
    """View (dim, pairs, b) as a batch of single points."""
    return coordinates.permute(1, 2, 0)[:, :, None]


def _mirrored(triangle: Tensor, size: int) -> Tensor:
    """The symmetric (..., k, k, b), from the entries (..., pairs, b) in the order of `_pairs`."""
    rows, columns = torch.tril_indices(size, size, device=triangle.device)
    slots = rows.new_zeros(size, size)
    slots[rows, columns] = slots[columns, rows] = torch.arange(len(rows), device=rows.device)
    return triangle.index_select(-2, slots.flatten()).unflatten(-2, slots.shape)


def local_root(covariances: Tensor, present: Tensor) -> Tensor:
    """Return the float64 Cholesky factors of `covariances` (b, k, k).

    Rows and columns that are false in `present` (b, k) are replaced by those of the identity.
    """
    covariances = covariances.double()
    if not present.all():
        identity = torch.diag_embed(torch.ones_like(covariances[0, 0]))
        covariances = torch.where(present[:, :, None] & present[:, None, :], covariances, identity)
    return cholesky(covariances)


def regress_last(covariances: Tensor, present: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Predict the last of k variables from the others, in each of `covariances` (b, k, k).

    Returns the weights (b, k − 1) and the variances (b,) of the errors, in float64.
    """
    roots = cholesky(covariances.double()) if present is None else local_root(covariances, present)
    row = last_inverse_row(roots)
    return -row[:, :-1] / row[:, -1:], row[:, -1] ** -2


def last_inverse_row(roots: Tensor) -> Tensor:
    """Return the last row (b, k) of the inverse of each lower triangular matrix (b, k, k)."""
    last = roots.new_zeros(roots.shape[1], 1)
    last[-1] = 1
    return torch.linalg.solve_triangular(roots.mT, last, upper=True)[..., 0]


def _earlier_nearest(points: np.ndarray, count: int) -> np.ndarray:
    """Return the `table` (n, count + 1) for `points` (n, dim) in their given order."""
    table = np.full((len(points), count + 1), -1, dtype=np.int32)
    table[:, -1] = np.arange(len(points))
    asked, start = math.ceil(_GROWTH * count) + 8, 1
    while start < len(points):
        stop = min(max(math.ceil(_GROWTH * start), asked), len(points))
        tree = KDTree(points[:stop], balanced_tree=False)
        # In the tree's own order, successive queries find their leaves in cache.
        pending = tree.indices[tree.indices >= start]
        for block in blocks(len(pending), asked):
            rows = pending[block]
            _, nearest = tree.query(points[rows], k=asked, workers=torch.get_num_threads())
            earlier = np.where(nearest < rows[:, None], nearest, -1)
            first = np.argsort(earlier < 0, axis=1, kind="stable")[:, :count]
            table[rows, :-1] = np.take_along_axis(earlier, first, axis=1)
        start = stop
    return table

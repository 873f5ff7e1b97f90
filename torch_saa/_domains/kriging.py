"""Simple kriging: the prior distribution of the field at new positions, given the unknowns."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.factorizations import cholesky_solve, semidefinite_root
from .._operators.composite import Product, Sum
from .._operators.matrices import Sparse
from .._operators.neighbors import distinct_rows, near_and_far, regress_last
from .._operators.operator import Operator, Wrapper
from .._operators.sampling import Sampler
from .._operators.scattered import KERNEL_ENTRY_COST, in_blocks
from .._operators.vecchia import with_jitter
from .._support.memory import blocks, require_memory
from .extension import Extension, Remainder
from .kernel import BoundKernel

# Two functions of positions (k, dim), which build the kernel's covariance on them and its sampler.
Joint = tuple[Callable[[Tensor], Operator], Callable[[Tensor], Sampler]]

# The number of nearest points from which a new position is kriged by default. It is untuned. On a
# grid, 16 in its place changed the mean posterior standard deviation by less than 0.1 %.
KRIGING_NEIGHBORS = 30


def krige(
    known: Tensor, new: Tensor, kernel: BoundKernel, neighbors: int | None, joint: Joint
) -> Extension:
    """Krige from the positions `known` (n, dim) to the positions `new` (q, dim).

    Each new position uses that number of nearest `neighbors` and a few distant points, or all
    points if `neighbors` is None.
    """
    like, metric = kernel.like, kernel.metric(known.shape[1])
    tree = KDTree(known.numpy() / metric, balanced_tree=False)
    nearest = Sparse.selection(tree.query(new.numpy() / metric)[1], len(known)).to(like)
    used = np.arange(len(known))
    weights: Operator
    if neighbors is None:
        weights, variances = _from_all(known, new, kernel)
    else:
        weights, variances = _from_neighbors(known, new, kernel, neighbors)
        used = np.unique(weights.to_scipy().indices)
    # The kriging error is simulated as an unconditional sample at the new positions, less its
    # prediction from the same sample at the known ones.
    both = scipy.sparse.eye_array(len(new) + len(used), format="csr")
    spread = Sparse.selection(used, len(known)).to_scipy().T
    at_new = Sparse.from_scipy(both[: len(new)]).to(like)
    at_known = Sparse.from_scipy(-spread @ both[len(new) :]).to(like)
    positions = torch.cat([new, known[torch.from_numpy(used)]])
    rest = Remainder(
        Sum(at_new, Product(weights, at_known)),
        lambda: joint[0](positions),
        lambda: joint[1](positions),
        variances.clamp_min(0).to(like),
    )
    return Extension(weights, nearest, None, rest)


def _from_all(known: Tensor, new: Tensor, kernel: BoundKernel) -> tuple[Operator, Tensor]:
    """Return the exact kriging weights (q, n) and the kriging variances (q,)."""
    device = kernel.like.device
    task = f"Exact kriging from {len(known)} points"
    require_memory(24.0 * len(known) ** 2, task, "Give Points some neighbors", device)
    root = semidefinite_root(in_blocks(kernel, known, known))
    variances = kernel.variances(new).double().clone()
    for cut in blocks(len(new), len(known)):
        cross = in_blocks(kernel, known, new[cut]).double()
        half = torch.linalg.solve_triangular(root, cross, upper=False)
        variances[cut] -= half.square().sum(dim=0)
    weights = _MatrixFreeWeights(kernel.like[:0].flatten(), parts=[known, new, kernel, root])
    return weights, variances


class _MatrixFreeWeights(Wrapper):
    """The weights K(new, known) K(known, known)⁻¹, whose first factor each product evaluates."""

    def __init__(self, anchor: Tensor, *, parts: list) -> None:
        super().__init__(anchor, parts=parts)
        self._known, self._new, self._kernel, self._root = parts

    @property
    def cost(self) -> float:
        return KERNEL_ENTRY_COST * self.numel()

    def times(self, columns: Tensor) -> Tensor:
        solved = cholesky_solve(self._root, columns.double())
        cuts = blocks(*self.shape)
        return torch.cat([self._cross(self._new[cut]) @ solved for cut in cuts]).to(columns)

    def t_times(self, columns: Tensor) -> Tensor:
        rows = columns.any(dim=1).nonzero()[:, 0]
        total = self._root.new_zeros(self.shape[1], columns.shape[1])
        for cut in blocks(len(rows), self.shape[1]):
            total += self._cross(self._new[rows[cut].cpu()]).T @ columns[rows[cut]].double()
        return cholesky_solve(self._root, total).to(columns)

    def _cross(self, places: Tensor) -> Tensor:
        return in_blocks(self._kernel, places, self._known).double()

    def _size(self) -> torch.Size:
        return torch.Size((len(self._new), len(self._known)))


def _from_neighbors(
    known: Tensor, new: Tensor, kernel: BoundKernel, count: int
) -> tuple[Sparse, Tensor]:
    """Return the sparse kriging weights (q, n) and the kriging variances (q,)."""
    metric, precise = kernel.metric(known.shape[1]), kernel.in_double()
    places, first, _ = distinct_rows(known.numpy() / metric)
    table = near_and_far(places, new.numpy() / metric, count)
    index, present = first[table], np.pad(table >= 0, ((0, 0), (0, 1)), constant_values=True)
    weights, variances = [], []
    for block in blocks(len(new), present.shape[1] ** 2):
        local = torch.cat([known[index[block]], new[block, None]], dim=1)
        mask = torch.from_numpy(present[block]).to(kernel.like.device)
        found = regress_last(with_jitter(precise(local, local)), mask)
        weights.append(found[0])
        variances.append(found[1])
    matrix = torch.cat(weights).cpu().numpy()
    # At a known position the jitter would leave small weights on the neighbours.
    is_known = (known[index[:, 0]] == new).all(dim=1)
    matrix[is_known.numpy()] = np.arange(matrix.shape[1]) == 0
    left = torch.cat(variances).masked_fill(is_known.to(kernel.like.device), 0)
    return Sparse.from_rows(index, matrix, len(known)).to(kernel.like), left

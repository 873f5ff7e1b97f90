"""The field at new places given its values at scattered points, under the prior."""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.cholesky import semidefinite_root
from .._operators.base import Operator
from .._operators.composite import Product, Sum
from .._operators.matrices import Dense, Sparse
from .._operators.neighbors import regress_last
from .._operators.sampling import Sampler
from .._operators.vecchia import with_jitter
from .._support.memory import blocks, require_memory
from .extension import Extension, Remainder
from .kernel import BoundKernel

# Positions ↦ the covariance of the kernel on them, and a sampler of it.
Joint = tuple[Callable[[Tensor], Operator], Callable[[Tensor], Sampler]]


def krige(
    known: Tensor, new: Tensor, kernel: BoundKernel, neighbors: int | None, joint: Joint
) -> Extension:
    """From positions `known` (n, dim) to `new` (q, dim), with so many `neighbors` or with all."""
    tree, like = KDTree(known.numpy()), kernel.like
    if neighbors is None:
        weights, variances = _from_all(known, new, kernel)
    else:
        weights, variances = _from_neighbors(known, new, kernel, neighbors)
    nearest = Sparse.selection(tree.query(new.numpy())[1], len(known)).to(like)
    # The remainder is the new values less their prediction, for a fresh draw at all the positions.
    both = scipy.sparse.eye_array(len(new) + len(known), format="csr")
    at_new, at_known = (
        Sparse.from_scipy(x).to(like) for x in (both[: len(new)], -both[len(new) :])
    )
    positions = torch.cat([new, known])
    rest = Remainder(
        Sum(at_new, Product(weights, at_known)),
        lambda: joint[0](positions),
        lambda: joint[1](positions),
        variances.clamp_min(0).to(like),
    )
    return Extension(weights, nearest, None, rest)


def _from_all(known: Tensor, new: Tensor, kernel: BoundKernel) -> tuple[Operator, Tensor]:
    needed = 8.0 * len(known) * (3 * len(known) + 3 * len(new))
    require_memory(
        needed,
        f"Exact kriging at {len(new)} places",
        "Give Points some neighbors",
        kernel.like.device,
    )
    root = semidefinite_root(kernel(known, known))
    half = torch.cat(
        [
            torch.linalg.solve_triangular(root, kernel(known, new[x]).double(), upper=False)
            for x in blocks(len(new), len(known))
        ],
        dim=1,
    )
    weights = torch.linalg.solve_triangular(root.T, half, upper=True).T
    return Dense(weights.to(kernel.like)), kernel.variances(new) - half.square().sum(dim=0)


def _from_neighbors(
    known: Tensor, new: Tensor, kernel: BoundKernel, count: int
) -> tuple[Operator, Tensor]:
    distinct = np.unique(known.numpy(), axis=0, return_index=True)[1]
    ranks = list(range(1, min(count, len(distinct)) + 1))
    index = distinct[KDTree(known.numpy()[distinct]).query(new.numpy(), k=ranks)[1]]
    weights, variances = [], []
    for block in blocks(len(new), 4 * len(ranks) ** 2):
        local = torch.cat([known[index[block]], new[block, None]], dim=1)
        found = regress_last(with_jitter(kernel.in_double()(local, local)))
        weights.append(found[0])
        variances.append(found[1])
    matrix = Sparse.from_rows(index, torch.cat(weights).cpu().numpy(), len(known))
    return matrix.to(kernel.like), torch.cat(variances)

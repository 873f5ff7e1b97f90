"""An estimate of the Kullback–Leibler divergence between Vecchia's prior and the exact one.

The divergence is the sum, over the points, of half the logarithm of the factor by which a point's
conditional variance exceeds its variance given all earlier points. The sum is estimated from a
stratified sample, in which twice the largest number of neighbours stands in for all earlier points.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.factorizations import cholesky
from .._operators.vecchia import with_jitter
from .kernel import BoundKernel

# The ordering is cut into this many strata, with this many sampled points in each. The sizes are
# untuned. The estimate only chooses among a few numbers of neighbours, for which a factor of 1.5 is
# close enough, and `test_note_states_the_divergence_from_the_exact_prior` holds it to that.
_STRATA, _POINTS_PER_STRATUM = 6, 24


class DivergenceSample(NamedTuple):
    """The sampled points and their neighbours, which do not depend on the kernel.

    Attributes:
        strata: For each stratum, (points, k + 1) indices. A row holds a point's k nearest earlier
            points, the nearest first, and then the point itself.
        distinct: The number of distinct positions.
        most: The largest number of neighbours for which the divergence is wanted.
    """

    strata: list[np.ndarray]
    distinct: int
    most: int

    @classmethod
    def of(cls, positions: np.ndarray, order: np.ndarray, most: int) -> DivergenceSample:
        """Sample `positions` (n, dim), whose units must be those in which neighbours are found.

        `order` (d,) indexes the distinct ones, in the order of conditioning.
        """
        ordered, width, strata = positions[order], len(order) / _STRATA, []
        for start in ((np.arange(_STRATA) + 0.5) * width).astype(int).clip(1):
            # The sampled points lie close together in the ordering, so that one tree serves all.
            rows = np.unique(np.linspace(start, start + width / 8, _POINTS_PER_STRATUM).astype(int))
            rows = rows[rows < len(order)]
            ranks = np.arange(min(2 * most, start)) + 1
            nearest = KDTree(ordered[:start], balanced_tree=False).query(ordered[rows], k=ranks)[1]
            strata.append(order[np.column_stack([nearest, rows])])
        return cls(strata, len(order), most)

    @torch.no_grad()
    def divergences(self, positions: Tensor, kernel: BoundKernel) -> np.ndarray:
        """Return the (most,) divergences in nats, with 1 to `most` neighbours.

        `positions` (n, dim) are the sampled ones, but in the kernel's units.
        """
        total = np.zeros(self.most)
        for table in self.strata:
            local = positions[table]
            last = cholesky(with_jitter(kernel.in_double()(local, local)).double())[:, -1]
            # The neighbours are sorted by distance, so the last row of one Cholesky factor gives
            # the conditional variance for every number of them.
            # The sum is on the host, since CUDA has no deterministic one.
            logs = np.log(last.square().cpu().numpy()[:, ::-1].cumsum(axis=1)[:, ::-1])
            counts = np.minimum(np.arange(self.most) + 1, table.shape[1] - 1)
            total += (logs[:, counts] - logs[:, -1:]).sum(axis=0) / max(len(table), 1)
        return total * self.distinct / _STRATA / 2

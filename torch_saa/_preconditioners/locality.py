"""Where each datum looks, for any A: the centre and the spread of its row's squared weights."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.operator import Operator
from .._operators.structure import picked_columns, stored_sparse
from .._support.memory import blocks
from .._support.random import generator, rademacher
from .._system.system import System
from .projection import forward_of

# The number of random sign vectors through A. A centre then errs by 1/√16 of its spread.
_PROBES = 16
# The median overlap of all rows is estimated from a sample of about this many.
_SAMPLE = 500


class Footprints(NamedTuple):
    """`centres` (m, dim) and `spreads` (m,), in cells."""

    centres: np.ndarray
    spreads: np.ndarray

    def overlap(self, neighbors: int) -> float:
        """The median spread of a row, over the radius that holds `neighbors` other data."""
        some = slice(None, None, len(self.centres) // _SAMPLE + 1)
        count = min(neighbors + 1, len(self.centres))
        radii = KDTree(self.centres).query(self.centres[some], k=[count])[0][:, 0]
        return float(np.median(self.spreads[some] / np.maximum(radii, 1e-9)))


def footprints(system: System) -> Footprints:
    """The footprints on the first field of the prior. They are computed once for each A."""
    system = system.layout
    return system.remember(Footprints, lambda: system.workspace.group.broadcast(_measure(system)))


def _measure(system: System) -> Footprints:
    forward, field = forward_of(system), system.fields[0]
    positions = field.positions_in_cells()
    if picks := picked_columns(forward):
        return Footprints(positions[picks[0].cpu()].numpy(), np.zeros(forward.shape[0]))
    # Each axis also as a circle, since a periodic convolution joins its two ends.
    radii = (positions.amax(dim=0) - positions.amin(dim=0) + 1) / (2 * math.pi)

    def features(index: Tensor | slice) -> Tensor:
        """(k, 1 + 3 dim) a constant, and the positions of some unknowns on lines and on circles."""
        angles = (here := positions[index]) / radii
        ones = torch.ones_like(here[:, :1])
        return torch.cat([ones, here, radii * angles.cos(), radii * angles.sin()], dim=1)

    if (matrix := stored_sparse(forward)) is not None and matrix.shape == forward.shape:
        first, second = _sums_over_rows(matrix, features)
    else:
        first, second = _probed_sums(forward, features(slice(None)))
    means, squares = (
        (x[:, 1:] / first[:, :1]).nan_to_num(0, 0, 0).unflatten(1, (3, -1)).cpu().numpy()
        for x in (first, second)
    )
    variances = (squares - means**2).clip(0)
    # An axis counts as periodic if that at least halves the variance of the rows along it.
    wraps = variances[:, 1:].sum(axis=(0, 1)) < variances[:, 0].sum(axis=0) / 2
    used = np.stack([~wraps, wraps, wraps])
    return Footprints(means[:, used], np.sqrt(variances[:, used].sum(axis=1)))


def _sums_over_rows(
    matrix: scipy.sparse.csr_array, features: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """The sums (m, k) of the `features` and of their squares, under each row's squared weights."""
    parts = []
    for cut in blocks(matrix.shape[0], matrix.nnz // matrix.shape[0] + 1):
        rows = matrix[cut].astype(float).power(2)
        seen = np.flatnonzero(np.bincount(rows.indices))
        values = features(torch.from_numpy(seen)).numpy()
        parts.append(rows[:, seen] @ np.hstack([values, values**2]))
    first, second = torch.from_numpy(np.vstack(parts)).tensor_split(2, dim=1)
    return first, second


def _probed_sums(forward: Operator, features: Tensor) -> tuple[Tensor, Tensor]:
    """Estimates of the same, for `features` (n, k) whose first column is constant."""
    # For signs w and a row a, the mean of (a · w)(a · w x) is Σ a² x.
    rng, features = generator(0), features.to(forward.device)
    first, second = features.new_zeros(2, forward.shape[0], features.shape[1])
    narrow, scaled = forward.in_single(), features.float()[:, None]
    for cut in blocks(_PROBES, features.numel()):
        signs = rademacher(rng, len(features), cut.stop - cut.start, scaled)
        pushed = narrow.times((signs[:, :, None] * scaled).flatten(1)).double()
        pushed = pushed.unflatten(1, (signs.shape[1], -1))
        first += (pushed[:, :, :1] * pushed).sum(dim=1)
        second += pushed.square().sum(dim=1)
    return first, second

"""The entries of A Q Aᵀ among a few data at a time: from the kernel, or from prior samples."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.neighbors import among_sums
from .._operators.structure import as_scipy, padded_rows
from .._support.random import generator, rademacher
from .._system.system import System
from .bases import Basis, offsets_of
from .locality import footprints
from .projection import forward_of

# A variance is raised by this share, which is a few times the rounding of what it comes from.
_JITTER = {torch.float32: 2e-6, torch.float64: 1e-12}
# A fit draws new samples when their coarse scales are off by this factor, after the fine scales
# have been rescaled to match. The whitener depends little on the coarse scales.
_STALE_SHAPE = 20.0
# Longer rows are not even stored in padded form, since the kernel's work grows as their square.
_MAX_TERMS = 8


class ShortRows(NamedTuple):
    """Each datum as a sum of t values of the main field: their `columns` and `weights` (m, t)."""

    columns: np.ndarray
    weights: np.ndarray


def short_rows(system: System) -> ShortRows | None:
    """A on the main field, if it is sparse with only a few entries in each row."""

    def compute() -> list[ShortRows | None]:
        matrix = as_scipy(forward_of(system))
        is_short = matrix is not None and 0 < np.diff(matrix.indptr).max() <= _MAX_TERMS
        return [ShortRows(*padded_rows(matrix)) if is_short else None]

    return system.remember(ShortRows, compute)[0]


class FromKernel:
    """The exact signal covariances of the main field, for data that are `rows` of it."""

    def __init__(self, system: System, rows: ShortRows) -> None:
        field, device = system.fields[0], system.data.device
        self._kernel = field.kernel
        self._places = field.locations()[torch.from_numpy(rows.columns).long()].to(device)
        self._weights = torch.from_numpy(rows.weights).to(device, torch.float64)
        # A difference cancels most of the kernel's variance, but none of its rounding.
        first = self._places[:, :1]
        variances = self._kernel(first, first).flatten()
        self._jitter = _JITTER[variances.dtype] * variances * self._weights.abs().sum(dim=1) ** 2

    def __call__(self, index: Tensor) -> Tensor:
        """(b, k, k) among the data `index` (b, k)."""
        matrices = among_sums(self._kernel, self._places[index], self._weights[index])
        matrices.diagonal().add_(self._jitter[index])
        return matrices.permute(2, 0, 1)


class Draws:
    """Prior samples through A, less any offsets or what `basis` resolves, as `unit` × `values`."""

    def __init__(self, system: System, count: int, basis: Basis | None) -> None:
        rng, draw, forward = generator(1), system.prior_sampler(rough=True), system.forward
        resolved = None if basis is None else basis.factor(system)
        main, placement = None, system.fields[0].placement
        if basis is None and offsets_of(system) is not None and placement is not None:
            main = (
                placement.times(placement.zeros(placement.shape[1], 1) + 1).ne(0).to(forward.device)
            )
        self.values, self.unit = system.data.new_empty(len(system.data), count).float(), 0.0
        for block in forward.column_blocks(count):
            fields = draw(rng, block.stop - block.start)
            if main is not None:
                fields = fields * main
            seen = _through_forward(system, fields)
            seen = seen if resolved is None else system.noise.times(resolved.solve(seen))
            self.unit = self.unit or seen.abs().max().item() or 1.0
            self.values[:, block] = seen / self.unit
        # One test vector for the coarse scales, and one of differences for the fine ones.
        signs = rademacher(rng, len(system.data), 1, system.data)
        nearest = _nearest_others(system)
        fine = signs.index_add(0, nearest, signs, alpha=-1)
        self._tests = torch.cat([signs, fine], dim=1)
        self._levels = self._measure(system)

    def covariances(self, growth: float, index: Tensor) -> Tensor:
        """(b, k, k) among the data `index` (b, k), rescaled by the `growth` of the fine scales."""
        some = self.values.index_select(0, index.flatten()).unflatten(0, index.shape)
        products = some @ some.mT
        products.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER[torch.float32])
        return products.double().mul_(self.unit**2 * growth / self.values.shape[1])

    def growth(self, system: System) -> float | None:
        """The factor by which the fine scales have grown since; None if the shape has changed."""
        coarse, fine = (self._measure(system) / self._levels).tolist()
        return fine if 1 / _STALE_SHAPE < coarse / fine < _STALE_SHAPE else None

    def _measure(self, system: System) -> Tensor:
        return (self._tests * system.signal.times(self._tests)).sum(dim=0)


def _through_forward(system: System, fields: Tensor) -> Tensor:
    """To the precision that draws are kept in."""
    forward, group = system.forward.in_single(), system.workspace.group
    unit = fields[:, 0].abs().max().item() or 1.0
    zeros = fields.new_zeros(forward.shape[0], fields.shape[1])
    return unit * group.fill_columns(
        zeros, lambda own: forward.times((fields[:, own] / unit).float()), forward.column_blocks
    )


def _nearest_others(system: System) -> Tensor:
    centres = footprints(system).centres
    nearest = KDTree(centres).query(centres, k=[min(2, len(centres))])[1][:, 0]
    return torch.from_numpy(nearest).to(system.data.device)

"""The sparse whitener: each datum is regressed on a few that look at nearly the same place."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from .._operators.matrices import SPARSE_ENTRY_COST, Diagonal
from .._operators.neighbors import Batch, Neighbors, among
from .._operators.operator import Operator
from .._operators.scattered import KERNEL_ENTRY_COST
from .._operators.structure import picked_columns
from .._support.inputs import instance, integer
from .._support.precision import noise_share
from .._support.random import generator, rademacher
from .._system.system import System
from .bases import Basis, offsets_of, projection_of
from .locality import footprints
from .low_rank import LowRankFactor
from .preconditioner import Factor, Preconditioner
from .projection import Projection, forward_of

# The default number of neighbours. Covariances from the kernel are of point data. Those from
# samples are of data that see a wider area, and need more. For very many data, memory and set-up
# count for more than steps, so there are fewer. Only speed depends on these round numbers.
# A series of frames needs its own number at any size, since its neighbours lie in three frames.
_FOR_POINTS, _FOR_FRAMES, _FOR_DRAWS = 15, 17, 24
_MANY, _FOR_MANY = 300_000, 12
# The samples for each neighbour. A regression on sampled covariances then leaves a twelfth too much
# variance.
_DRAWS_EACH = 12
# The diagonal is raised by this share: a few times the rounding of the samples, or of the kernel.
_JITTER = {torch.float32: 2e-6, torch.float64: 1e-12}
# A fit draws new samples when their coarse scales are off by this factor, after the fine scales
# have been rescaled to match. The whitener depends little on the coarse scales.
_STALE_SHAPE = 20.0
# The cost of one entry of a small matrix in a batched Cholesky factorisation, as `Operator.cost`.
_REGRESSION_COST = 500


@dataclass(frozen=True)
class SparseWhitener(Preconditioner):
    """A sparse approximate inverse preconditioner, for data that each see a small area.

    It suits images, blurs and point data. It is slow where many data see the same thing, as in
    CT.

    Args:
        neighbors: The number of earlier data that each datum is regressed on. The default is 15 for
            point data and otherwise 24, but 12 for over 300,000 data. Point data in a series of
            frames get 17.
        basis: A low-rank preconditioner for the large scales, which leaves the rest to this one.

    Example:
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> posterior = model.posterior(method="slq", preconditioner=saa.SparseWhitener())
    """

    _: KW_ONLY
    neighbors: int | None = None
    basis: Basis | None = None

    def __post_init__(self) -> None:
        instance(self.basis, "basis", Basis | None, "a SplineBasis, a ChebyshevBasis or None")
        if self.neighbors is not None:
            integer(self.neighbors, "neighbors")

    def factor(self, system: System) -> Factor:
        if not system.fields:
            raise ValueError("SparseWhitener needs a prior with a domain. Use preconditioner=None.")
        return _whitening_factor(self, system, None)


class _WhiteningFactor(Factor):
    """A sparse `matrix` G, which passes its `draws` on to the factor of a nearby θ."""

    def __init__(
        self, matrix: Operator, logdet: Tensor, whitener: SparseWhitener, draws: _Draws | None
    ) -> None:
        super().__init__(matrix, logdet)
        self.parts, self._whitener, self._draws = (matrix, logdet), whitener, draws

    def renewed(self, system: System) -> Factor:
        return _whitening_factor(self._whitener, system, self._draws)


class _DeflatedFactor(LowRankFactor):
    """A low-rank factor on top of the sparse one, `base`."""

    def __init__(self, projection: Projection, system: System, base: _WhiteningFactor) -> None:
        super().__init__(projection, system, base.parts)
        self._base = base

    def renewed(self, system: System) -> Factor:
        return self._base.renewed(system)


def _whitening_factor(whitener: SparseWhitener, system: System, draws: _Draws | None) -> Factor:
    needs = WhitenerNeeds(whitener, system)
    system.workspace.require(needs.memory, f"{whitener}", "Use fewer neighbors")
    layout = system.layout
    pattern = layout.remember((Neighbors, needs.count), lambda: _pattern(layout, needs.count))
    if needs.draws:
        growth = system.workspace.group.broadcast(draws.growth(system)) if draws else None
        if draws is None or growth is None:
            draws, growth = _Draws(system, needs.draws, whitener.basis), 1.0
        signal: Callable[[Tensor], Tensor] = partial(draws.covariances, growth)
    else:
        signal = _from_kernel(system)

    def local(batch: Batch) -> Tensor:
        blocks = signal(index := batch.members)
        blocks.diagonal(dim1=1, dim2=2).mul_(1 + _JITTER[blocks.dtype])
        if isinstance(system.noise, Diagonal):
            blocks.diagonal(dim1=1, dim2=2).add_(variances[index])
            return blocks
        return blocks + system.noise.entries(index[:, :, None], index[:, None, :]).double()

    variances = system.noise.diagonal()
    rows = pattern.regress(local, system.data.device)
    matrix, logdet = pattern.matrix(rows), -2 * rows[:, -1].log().sum()
    factor = _WhiteningFactor(matrix, logdet, whitener, draws)
    if whitener.basis is not None:
        return _DeflatedFactor(projection_of(whitener.basis, system), system, factor)
    factor.noise_share = noise_share(variances, rows[:, -1] ** 2)
    # An offset that many data share cannot be learned from a few neighbours, but is of low rank.
    offsets = offsets_of(system)
    return factor if offsets is None else _DeflatedFactor(offsets, system, factor)


class WhitenerNeeds:
    """What `whitener` needs for `system`. Costs are as `Operator.cost`, and memory in bytes."""

    def __init__(self, whitener: SparseWhitener, system: System) -> None:
        picks = picked_columns(forward_of(system)) is not None
        is_alone = len(system.fields) == 1 or offsets_of(system) is not None
        by_kernel = picks and whitener.basis is None and is_alone and system.fields[0].is_exact
        usual = _FOR_POINTS if by_kernel else _FOR_DRAWS
        usual = _FOR_MANY if len(system.data) > _MANY else usual
        is_series = by_kernel and len(system.fields[0].domains) > 1
        self.count = whitener.neighbors or (_FOR_FRAMES if is_series else usual)
        self.draws = 0 if by_kernel else _DRAWS_EACH * self.count
        rows, width = len(system.data), self.count + 1
        entry = KERNEL_ENTRY_COST if by_kernel else 2 * self.draws
        self.drawing = self.draws * system.psi.cost
        self.building = rows * width**2 * (entry + _REGRESSION_COST)
        self.applying = 2 * SPARSE_ENTRY_COST * rows * width
        self.memory = rows * (4 * self.draws + 64 * width)


def _pattern(system: System, count: int) -> Neighbors:
    centres, domains = footprints(system).centres, system.fields[0].domains
    if len(domains) > 1 and (picks := picked_columns(forward_of(system))):
        size = system.fields[0].size // len(domains[0])
        frames, cells = np.divmod(picks[0].cpu().numpy(), size)
        return Neighbors.in_frames(frames, cells, centres, count)
    return Neighbors.nearest(centres, generator(0).permutation(len(centres)), count)


def _from_kernel(system: System) -> Callable[[Tensor], Tensor]:
    field, picks = system.fields[0], picked_columns(forward_of(system))
    assert picks is not None
    places, weights = field.locations().to(system.data.device)[picks[0]], picks[1]

    def blocks(index: Tensor) -> Tensor:
        scale = weights[index.T.contiguous()]
        return among(field.kernel, places[index]).mul_(scale).mul_(scale[:, None]).permute(2, 0, 1)

    return blocks


class _Draws:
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

"""The sparse whitener: each datum is regressed on a few that look at nearly the same place."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
from torch import Tensor

from .._operators.matrices import SPARSE_ENTRY_COST, Diagonal
from .._operators.neighbors import Batch, Neighbors, coarse_to_fine
from .._operators.operator import Operator
from .._operators.scattered import KERNEL_ENTRY_COST
from .._support.inputs import instance, integer
from .._support.precision import noise_share
from .._support.random import generator
from .._system.system import System
from .bases import Basis, offsets_of, projection_of
from .local_signal import Draws, FromKernel, short_rows
from .locality import footprints
from .low_rank import LowRankFactor
from .preconditioner import Factor, Preconditioner
from .projection import Projection

# The default number of neighbours. Covariances from the kernel are of data that see a few cells.
# Those from samples are of data that see a wider area, and need more. For very many data, memory
# and set-up count for more than steps, so there are fewer. Only speed depends on these numbers.
# A series of frames needs its own number at any size, since its neighbours lie in three frames.
_FOR_KERNEL, _FOR_FRAMES, _FOR_DRAWS = 15, 17, 24
_MANY, _FOR_MANY = 300_000, 12
# Most neighbours in a series lie in earlier frames. The few that are left in a datum's own frame
# are enough only if it sees at most this many unknowns, as a point or a difference does.
_MAX_TERMS_IN_FRAMES = 2
# The samples for each neighbour. A regression on sampled covariances then leaves a twelfth too much
# variance.
_DRAWS_EACH = 12
# Sampled covariances take two to three times the Lanczos steps, so exact ones may cost this
# multiple of them.
_WORTH_EXACT = 3
# The cost of one entry of a small matrix in a batched Cholesky factorisation, as `Operator.cost`.
_REGRESSION_COST = 500


@dataclass(frozen=True)
class SparseWhitener(Preconditioner):
    """A sparse approximate inverse preconditioner, for data that each see a small area.

    It suits images, blurs and point data. It is slow where many data see the same thing, as in
    CT.

    Args:
        neighbors: The number of earlier data that each datum is regressed on. The default is 15 for
            data that each see a few unknowns, and 17 for a series of frames of those. Others get
            24. Over 300,000 data get 12, except in such a series.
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
        self, matrix: Operator, logdet: Tensor, whitener: SparseWhitener, draws: Draws | None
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


def _whitening_factor(whitener: SparseWhitener, system: System, draws: Draws | None) -> Factor:
    needs = WhitenerNeeds(whitener, system)
    system.workspace.require(needs.memory, f"{whitener}", "Use fewer neighbors")
    layout = system.layout
    key = Neighbors, needs.count, needs.rows is None
    pattern = layout.remember(key, lambda: _pattern(layout, needs))
    if needs.rows is None:
        growth = system.workspace.group.broadcast(draws.growth(system)) if draws else None
        if draws is None or growth is None:
            draws, growth = Draws(system, needs.draws, whitener.basis), 1.0
        signal: Callable[[Tensor], Tensor] = partial(draws.covariances, growth)
    else:
        signal = FromKernel(system, needs.rows)

    def local(batch: Batch) -> Tensor:
        blocks = signal(index := batch.members)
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
    """What `whitener` needs for `system`. Costs are as `Operator.cost`, and memory in bytes.

    Its covariances come from the kernel, on the `rows` of A, unless `draws` prior samples are
    quicker. The attribute that is not used is None or zero.
    """

    def __init__(self, whitener: SparseWhitener, system: System) -> None:
        size, main = len(system.data), system.fields[0]
        is_alone = len(system.fields) == 1 or offsets_of(system) is not None
        knows_kernel = whitener.basis is None and is_alone and main.is_exact
        self.rows = short_rows(system) if knows_kernel else None
        self.count = whitener.neighbors or (_FOR_MANY if size > _MANY else _FOR_DRAWS)
        self.draws = _DRAWS_EACH * self.count
        self.drawing = self.draws * system.psi.cost
        self.building = _building_cost(size, self.count, 2 * self.draws)
        if self.rows is not None:
            usual = _FOR_MANY if size > _MANY else _FOR_KERNEL
            count = whitener.neighbors or (_FOR_FRAMES if len(main.domains) > 1 else usual)
            terms = self.rows.columns.shape[1]
            building = _building_cost(size, count, KERNEL_ENTRY_COST * terms**2)
            if building <= _WORTH_EXACT * (self.drawing + self.building):
                self.count, self.draws, self.drawing, self.building = count, 0, 0, building
            else:
                self.rows = None
        self.applying = 2 * SPARSE_ENTRY_COST * size * (self.count + 1)
        self.memory = size * (4 * self.draws + 64 * (self.count + 1))


def _building_cost(size: int, neighbors: int, entry_cost: float) -> float:
    return size * (neighbors + 1) ** 2 * (entry_cost + _REGRESSION_COST)


def _pattern(system: System, needs: WhitenerNeeds) -> Neighbors:
    centres, (frames, *others) = footprints(system).centres, system.fields[0].domains
    rows = short_rows(system) if others else None
    if rows is None or rows.columns.shape[1] > _MAX_TERMS_IN_FRAMES:
        # With samples, their noise sets the steps, and saved states expect the random order.
        is_sampled = needs.rows is None
        order = generator(0).permutation(len(centres)) if is_sampled else coarse_to_fine(centres)
        return Neighbors.nearest(centres, order, needs.count)
    size = system.fields[0].size // len(frames)
    times, cells = np.divmod(rows.columns, size)
    # Data of two frames are repeats of one reading if they add and subtract the same cells.
    keys = (np.sign(rows.weights) * generator(0).random(size)[cells]).sum(axis=1)
    places = centres[:, frames.embed(frames.points).shape[1] :]
    return Neighbors.in_frames(times.max(axis=1), keys, places, needs.count)

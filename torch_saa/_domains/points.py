"""Scattered points, with the exact kernel or Vecchia's approximation of it.

The approximation is from Vecchia (1988), https://www.jstor.org/stable/2345768. On the ordering of
the points, see Guinness (2018), https://doi.org/10.1080/00401706.2018.1437476.
"""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.adapters import adopt
from .._operators.neighbors import Ordering
from .._operators.sampling import MAX_DENSE_ORDER, Sampler, lanczos_sampler
from .._operators.vecchia import Graph, Vecchia
from .._support import inputs
from .._support.cache import Cache, version_of
from .._support.signatures import ArrayLike
from .._support.tables import column_names
from .accuracy import DivergenceSample
from .domain import Domain
from .expansion import expand
from .extension import Extension
from .kernel import BoundKernel
from .kriging import KRIGING_NEIGHBORS

# Up to this many points the kernel matrix takes at most 288 MB, so that it and its derivatives
# fit within the default memory limit.
_MAX_EXACT = 6000
# With "auto", the least number of neighbours is _BUDGET / n, clipped to this range. Small problems
# thus get accuracy that costs them little: see the row "more Vecchia neighbours where points are
# few" of the ablation benchmark. The values themselves are round choices.
_BUDGET, _FEWEST = 4e5, (20, 60)
# These larger numbers are then tried, while n × neighbours² is within the limit, until the
# divergence is below the tolerance, in nats per point. The values are round choices that trade time
# for accuracy, and a note of the fit states the divergence that remains.
_MORE, _MOST_ENTRIES, _TOLERANCE = (30, 45, 60, 80), 2e8, 3e-3


class _Neighborhood(NamedTuple):
    """The unit of each axis in the search for nearest neighbours, and the number of neighbours."""

    metric: tuple[float, ...]
    neighbors: int


class Points(Domain):
    """Unknowns at scattered locations, such as stations or a mesh's cell centres.

    Locations may repeat.

    Args:
        coordinates: An (n, dim) or (n,) array. Dates and times are converted to days.
        neighbors: None selects the exact kernel, for which a product costs O(n²). An integer
            selects Vecchia's approximation, which conditions each point on that many others. "auto"
            is exact up to 6,000 points. Beyond that, if the kernel is one of GPyTorch's stationary
            ones, it takes 20 to 80 neighbours, according to their measured error.

    Raises:
        ValueError: If a coordinate is not finite.

    Example:
        >>> saa.MaternPrior(saa.Points([[0, 0], [1, 2], [3, 1]])).size
        3
    """

    def __init__(self, coordinates: ArrayLike, *, neighbors: int | str | None = "auto") -> None:
        self._coordinates = inputs.coordinates(coordinates, "domain (a Domain or points)")
        self.column_names = column_names(coordinates)
        if isinstance(neighbors, str):
            inputs.option(neighbors, "neighbors (if not None or an integer)", ("auto",))
        elif neighbors is not None:
            inputs.integer(neighbors, "neighbors")
        self._neighbors = neighbors
        self._cache = Cache()

    @property
    def points(self) -> Tensor:
        return self._coordinates

    def covariance(self, kernel: BoundKernel) -> LinearOperator | Tensor:
        return self._vecchia(kernel) if self._is_approximate(kernel) else super().covariance(kernel)

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        if self._is_approximate(kernel):
            return self._vecchia(kernel).draw
        if rough and len(self) > MAX_DENSE_ORDER:
            covariance = adopt(self.covariance(kernel), len(self))
            return lanczos_sampler(covariance, self.embed(self.points), rough=True)
        return super().sampler(kernel)

    def extension(self, locations: Tensor, kernel: BoundKernel) -> Extension:
        self._warn_if_far_outside(locations)
        if not self._is_approximate(kernel):
            return self._krige(locations, kernel, None)
        count = (
            KRIGING_NEIGHBORS if self._neighbors == "auto" else self._neighborhood(kernel).neighbors
        )
        return self._krige(locations, kernel, count)

    def notes(self, kernel: BoundKernel) -> Iterator[str]:
        if self._is_approximate(kernel):
            neighborhood = self._neighborhood(kernel)
            nats = self._divergences(kernel, neighborhood)[-1]
            yield (
                f"The prior is approximate: it is Vecchia's, with {neighborhood.neighbors} "
                f"neighbours, and about {nats:.2g} nats from the exact one. Noisy data see less of "
                "that. To see if it matters, give the domain more neighbors, or None for the exact "
                "kernel."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} points, neighbors={self._neighbors!r})"

    def _scattered(self, positions: Tensor) -> Domain:
        return Points(positions)

    def _is_approximate(self, kernel: BoundKernel) -> bool:
        if self._neighbors == "auto":
            return len(self) > _MAX_EXACT and kernel.batched
        return self._neighbors is not None

    def _neighborhood(self, kernel: BoundKernel) -> _Neighborhood:
        """Choose Vecchia's neighbours, as a piecewise constant function of the kernel alone."""
        metric = self._metric(kernel)
        if not isinstance(self._neighbors, str | None):
            return _Neighborhood(metric, int(self._neighbors))
        fewest = int(np.clip(_BUDGET / len(self), *_FEWEST))
        counts = [fewest, *(x for x in _MORE if x > fewest and len(self) * x**2 <= _MOST_ENTRIES)]
        if len(counts) == 1:
            return _Neighborhood(metric, fewest)
        # "auto" approximates only the known kernels, whose version determines their values.
        shape = kernel.without_variance()
        measure = partial(self._divergences, shape, _Neighborhood(metric, counts[-1]))
        nats = self._cache.get("divergences", version_of(shape.module), measure)
        accurate = (x for x in counts if nats[x - 1] <= _TOLERANCE * len(self))
        return _Neighborhood(metric, next(accurate, counts[-1]))

    def _metric(self, kernel: BoundKernel) -> tuple[float, ...]:
        """Return a unit for each axis in which the kernel is roughly isotropic.

        The ratios of the length scales are rounded to powers of two, so that a fit seldom has to
        search for neighbours again.
        """
        extents = np.where(self.extents > 0, self.extents, 1.0)
        if not kernel.has_several_lengths:
            return (1.0,) * len(extents)
        logs = np.log2(kernel.lengths(len(extents)) / extents)
        # The small offsets break ties between equal axes, which rounding would otherwise decide.
        return tuple(extents * 2 ** (np.rint(logs - logs[0]) + 1e-6 * np.arange(len(logs))))

    def _divergences(self, kernel: BoundKernel, neighborhood: _Neighborhood) -> np.ndarray:
        """Return the divergence from the exact prior in nats, with 1, 2, ... neighbours."""
        positions, (metric, most) = self.embed(self.points), neighborhood

        def sampled() -> DivergenceSample:
            order = self._ordering(metric).distinct
            return DivergenceSample.of(positions.numpy() / metric, order, most)

        sample = self._cache.get(("sample", most), metric, sampled)
        return sample.divergences(positions, kernel)

    def _ordering(self, metric: tuple[float, ...]) -> Ordering:
        return self._cache.get(
            "ordering", metric, lambda: Ordering.of(self.embed(self.points).numpy() / metric)
        )

    def _vecchia(self, kernel: BoundKernel) -> Vecchia:
        with torch.no_grad():
            neighborhood = self._neighborhood(kernel)
        positions, (metric, count) = self.embed(self.points), neighborhood
        graph = self._cache.get(
            "graph",
            neighborhood,
            lambda: Graph.of(positions.numpy() / metric, count, self._ordering(metric)),
        )
        expander = partial(expand, kernel.in_double(), graph.neighbors, power=-0.5)
        placed, between = kernel.in_double().place(positions), kernel.between_placed
        found = Vecchia.of(graph, placed, between, kernel.leaves, kernel.like, expander)
        found.approximation = (neighborhood,)
        return found

    def _warn_if_far_outside(self, locations: Tensor) -> None:
        here, there = self.embed(self.points), self.embed(locations)
        outside = torch.maximum(here.amin(dim=0) - there, there - here.amax(dim=0))
        outliers = np.flatnonzero(outside.clamp_min(0).norm(dim=1) > np.linalg.norm(self.extents))
        if len(outliers):
            warnings.warn(
                f"{len(outliers)} of the locations, first number {outliers[0]}, miss the points by "
                "more than their whole extent. Check their units and the order of the columns.",
                stacklevel=2,
            )


def as_domain(domain: Any) -> Domain:
    """Return `domain` if it is a `Domain`, and otherwise the `Points` at those coordinates."""
    return domain if isinstance(domain, Domain) else Points(domain)

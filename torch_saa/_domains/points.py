"""Scattered points, with the exact kernel or Vecchia's approximation of it."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.sampling import MAX_DENSE_ORDER, Sampler
from .._operators.vecchia import Graph, Vecchia
from .._support import inputs
from .base import Domain
from .extension import Extension
from .kernel import BoundKernel

# Up to here the kernel matrix, with what autograd keeps of it, fits in the default memory limit.
_MAX_EXACT = 6000
# The neighbours of "auto": as many as keep n × neighbours within the budget, inside these limits.
_BUDGET, _FEWEST, _MOST = 4e5, 20, 60


class Points(Domain):
    """Unknowns at scattered places, such as stations or a mesh's cell centres. They may repeat.

    Args:
        coordinates: (n, dim), or (n,). Dates and times count in days.
        neighbors: None for the exact kernel, at n² a product. An integer for Vecchia's prior, in
            which each point depends on so many others. "auto" is exact up to 6,000 points, and then
            has 60 to 20 neighbours, if the kernel is one of GPyTorch's stationary ones.
    """

    def __init__(self, coordinates: Any, *, neighbors: int | str | None = "auto") -> None:
        self._coordinates = inputs.coordinates(coordinates, "domain (a Domain or points)")
        if isinstance(neighbors, str):
            inputs.option(neighbors, "neighbors (if not None or an integer)", ("auto",))
        elif neighbors is not None:
            inputs.integer(neighbors, "neighbors")
        self._neighbors = neighbors

    @property
    def points(self) -> Tensor:
        return self._coordinates

    def covariance(self, kernel: BoundKernel) -> LinearOperator | Tensor:
        return self._vecchia(kernel) if self._is_approximate(kernel) else super().covariance(kernel)

    def sampler(self, kernel: BoundKernel, *, rough: bool = False) -> Sampler:
        approximate = self._is_approximate(kernel)
        if approximate or (rough and kernel.batched and len(self) > MAX_DENSE_ORDER):
            return self._vecchia(kernel).draw
        return super().sampler(kernel)

    def extension(self, locations: Tensor, kernel: BoundKernel) -> Extension:
        return self._krige(locations, kernel, self._count if self._is_approximate(kernel) else None)

    def notes(self, kernel: BoundKernel) -> Iterator[str]:
        if self._is_approximate(kernel):
            yield (
                f"The prior is approximate: it is Vecchia's, with {self._count} neighbours. To see "
                "if that matters, give the domain more neighbors, or None for the exact kernel."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} points, neighbors={self._neighbors!r})"

    def _scattered(self, positions: Tensor) -> Domain:
        return Points(positions)

    def _is_approximate(self, kernel: BoundKernel) -> bool:
        if self._neighbors == "auto":
            return len(self) > _MAX_EXACT and kernel.batched
        return self._neighbors is not None

    @property
    def _count(self) -> int:
        if isinstance(self._neighbors, str | None):
            return int(np.clip(_BUDGET / len(self), _FEWEST, _MOST))
        return int(self._neighbors)

    @cached_property
    def _graph(self) -> Graph:
        return Graph.of(self.embed(self.points).numpy(), self._count)

    def _vecchia(self, kernel: BoundKernel) -> Vecchia:
        placed = kernel.in_double().place(self.embed(self.points))
        graph, like = self._graph, kernel.like
        kept = partial(kernel.kept, graph.neighbors, power=-0.5)
        return Vecchia.of(graph, placed, kernel.between_placed, kernel.leaves, like, kept)


def as_domain(domain: Any) -> Domain:
    """`domain` itself, or the `Points` that a bare array stands for."""
    return domain if isinstance(domain, Domain) else Points(domain)

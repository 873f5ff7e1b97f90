"""Interpolation bases: the U of Q ≈ U M(θ) Uᵀ, where M is the kernel at the nodes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch

from .._grid import Grid
from .._inputs import integer, integers
from .._operators.base import Operator
from .._operators.composite import Kronecker, Product
from .._operators.matrices import Dense, Sparse

# Where the unknowns of one Kronecker factor lie: a grid, or (n, dim) points.
Domain = Grid | torch.Tensor
# The nodes (p,) of one axis; for each of n positions, the nodes (n, w) it uses and their weights.
Stencil = tuple[np.ndarray, np.ndarray, np.ndarray]


def coordinates(domain: Domain) -> np.ndarray:
    """(n, dim) locations of the unknowns."""
    return (domain.points if isinstance(domain, Grid) else domain).numpy()


@dataclass(frozen=True, init=False)
class Basis:
    """A tensor product of one interpolation rule for each axis."""

    nodes: tuple[int, ...]

    def __init__(self, nodes: Any) -> None:
        object.__setattr__(self, "nodes", integers(nodes, "nodes"))

    def _rule(self, positions: np.ndarray, count: int) -> Stencil:
        """The stencil of `count` ≥ 2 nodes for `positions` in [0, 1], with nodes in [0, 1]."""
        raise NotImplementedError

    def _stencil(self, positions: np.ndarray, count: int) -> Stencil:
        low, extent = positions.min(), np.ptp(positions)
        if count == 1 or extent == 0:
            ones = np.ones((len(positions), 1))
            return np.array([low + extent / 2]), np.zeros_like(ones, dtype=int), ones
        nodes, used, weights = self._rule((positions - low) / extent, count)
        return low + extent * nodes, used, weights

    def _counts(self, axes: int) -> tuple[int, ...]:
        if len(self.nodes) not in (1, axes):
            raise ValueError(
                f"The basis needs one node count, or one for each of the {axes} axes (time "
                f"first), but got {self.nodes}."
            )
        return self.nodes * (axes // len(self.nodes))


class ChebyshevBasis(Basis):
    """Global polynomials through Chebyshev nodes, for smooth priors of long range.

    `nodes` is the count on each axis: one integer, or a tuple with time first.
    """

    def _rule(self, positions: np.ndarray, count: int) -> Stencil:
        roots = np.polynomial.chebyshev.chebpts1(count)
        at_positions = np.polynomial.chebyshev.chebvander(2 * positions - 1, count - 1)
        at_roots = np.polynomial.chebyshev.chebvander(roots, count - 1)
        weights = (2 * at_positions @ at_roots.T - 1) / count
        return (roots + 1) / 2, np.broadcast_to(np.arange(count), weights.shape), weights


@dataclass(frozen=True, init=False)
class SplineBasis(Basis):
    """Piecewise polynomials through even nodes, for rough or short-range priors. AU stays sparse.

    `nodes` is the count on each axis: one integer, or a tuple with time first. Each piece
    interpolates its `degree` + 1 nearest nodes, so degree 1 gives hat functions.
    """

    degree: int

    def __init__(self, nodes: Any, *, degree: int = 1) -> None:
        super().__init__(nodes)
        object.__setattr__(self, "degree", integer(degree, "degree"))

    def _rule(self, positions: np.ndarray, count: int) -> Stencil:
        width = min(self.degree + 1, count)
        scaled = positions * (count - 1)
        first = np.clip(np.floor(scaled + 1 - width / 2), 0, count - width).astype(int)
        weights = np.ones((len(positions), width))
        for node, other in itertools.permutations(range(width), 2):
            weights[:, node] *= (scaled - first - other) / (node - other)
        # At a node the others' weights are zero, or rounding that would keep them in use.
        weights[np.abs(weights) < 1e-7] = 0
        return np.linspace(0, 1, count), first[:, None] + np.arange(width), weights


def interpolation(basis: Basis, domains: Sequence[Domain]) -> tuple[Operator, np.ndarray]:
    """U (n, r) in float64 on the CPU, and its nodes (r, axes of all domains)."""
    points = [coordinates(domain) for domain in domains]
    counts = iter(basis._counts(sum(x.shape[1] for x in points)))
    factors, axis_nodes = [], []
    for domain, locations in zip(domains, points, strict=True):
        levels, level_of_point = zip(
            *(np.unique(x, return_inverse=True) for x in locations.T), strict=True
        )
        stencils = [basis._stencil(x, next(counts)) for x in levels]
        axis_nodes += [nodes for nodes, _, _ in stencils]
        if isinstance(basis, SplineBasis):
            factors.append(Sparse.from_scipy(_row_products(stencils, level_of_point)))
        elif isinstance(domain, Grid):
            factors.append(_separable(stencils, level_of_point))
        else:
            factors.append(
                Dense(torch.from_numpy(_row_products(stencils, level_of_point).toarray()))
            )
    nodes = np.stack(np.meshgrid(*axis_nodes, indexing="ij"), axis=-1)
    return reduce(Kronecker, factors), nodes.reshape(-1, len(axis_nodes))


def _row_products(
    stencils: Sequence[Stencil], level_of_point: Sequence[np.ndarray]
) -> scipy.sparse.csr_array:
    """U, whose row for a point is the Kronecker product of that point's weights on each axis."""
    count = len(level_of_point[0])
    columns, values, rank = np.zeros((count, 1), dtype=int), np.ones((count, 1)), 1
    for (nodes, used, weights), level in zip(stencils, level_of_point, strict=True):
        columns = (columns[:, :, None] * len(nodes) + used[level][:, None]).reshape(count, -1)
        values = (values[:, :, None] * weights[level][:, None]).reshape(count, -1)
        rank *= len(nodes)
    pointers = np.arange(count + 1) * values.shape[1]
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), pointers), shape=(count, rank))


def _separable(stencils: Sequence[Stencil], level_of_point: Sequence[np.ndarray]) -> Operator:
    """The same U for a global basis on a grid, without its n · r entries."""
    tables = [Dense(torch.from_numpy(weights)) for _, _, weights in stencils]
    everywhere = reduce(Kronecker, tables)
    cells = np.ravel_multi_index(level_of_point, [table.shape[0] for table in tables])
    if np.array_equal(cells, np.arange(everywhere.shape[0])):
        return everywhere
    return Product(Sparse.selection(cells, everywhere.shape[0]), everywhere)

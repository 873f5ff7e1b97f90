"""Exact draws from N(0, Q), at any length scale."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial import KDTree
from torch import Tensor

from .._linalg.cholesky import cholesky, semidefinite_root
from .._linalg.lanczos import lanczos
from .._support.errors import ConvergenceWarning
from .._support.memory import DEFAULT_MEMORY_LIMIT, blocks
from .._support.random import gaussian, generator
from .base import Operator
from .matrices import Diagonal, Sparse
from .structure import stored

# A generator and a count k ↦ (n, k) draws.
Sampler = Callable[[np.random.Generator, int], Tensor]

# Rows up to which a dense factor is quicker than iterating: about a second's work.
MAX_DENSE_ORDER = 3000
# For each point of the sparse factor: with these, Lanczos takes tens of steps.
_NEIGHBOURS = 20
_MAX_STEPS = 1000
# In nats, for a whole draw: far below what any test on the draws could detect.
_TOLERANCE = 1e-3


def sampler(covariance: Operator, points: Tensor | None = None) -> Sampler:
    """A sampler of N(0, Q). `points` (n, dim) tell which rows are close; else their order does."""
    size = covariance.shape[0]
    if isinstance(covariance, Diagonal):
        deviations = covariance.diagonal().sqrt()[:, None]
        return lambda rng, count: deviations * gaussian(rng, size, count, deviations)
    if size <= MAX_DENSE_ORDER:
        root = dense_root(covariance)
        return lambda rng, count: root @ gaussian(rng, size, count, root)
    points = torch.arange(size, device="cpu")[:, None] if points is None else points
    return lanczos_sampler(stored(covariance, DEFAULT_MEMORY_LIMIT), points)


def dense_root(covariance: Operator) -> Tensor:
    """A lower factor (n, n) of Q."""
    index = torch.arange(covariance.shape[0], device=covariance.device)
    return semidefinite_root(covariance.entries(index[:, None], index)).to(covariance.dtype)


def lanczos_sampler(covariance: Operator, points: Tensor) -> Sampler:
    """Draws F⁻¹ (F Q Fᵀ)^½ w, which have covariance Q for any invertible F.

    F is a sparse approximate inverse Cholesky factor, so that Lanczos needs few steps.
    """
    size = covariance.shape[0]
    # A smooth kernel's smallest eigenvalues are below the rounding of a product with Q.
    nugget = 64 * torch.finfo(covariance.dtype).eps * covariance.diagonal().sum()
    order = generator(0).permutation(size)
    triangle = _inverse_cholesky(covariance, points, order, nugget)
    restore = np.argsort(order)
    factor = Sparse.from_scipy(triangle[:, restore]).to(covariance.device, covariance.dtype)

    def whitened(columns: Tensor) -> Tensor:
        pulled = factor.t_times(columns)
        return factor.times(covariance.times(pulled) + nugget * pulled)

    def draw_block(rng: np.random.Generator, count: int) -> Tensor:
        result = lanczos(
            whitened,
            gaussian(rng, size, count, nugget),
            powers=[0.5] * count,
            tolerances=[_TOLERANCE] * count,
            max_steps=_MAX_STEPS,
            tolerable_overlap=math.inf,
        )
        if not result.converged:
            warnings.warn(
                f"Sampling the prior did not converge in {_MAX_STEPS} Lanczos steps, so the "
                "finest scales of the draws are inexact. Use a rougher kernel (a smaller nu).",
                ConvergenceWarning,
                stacklevel=2,
            )
        solved = spsolve_triangular(triangle, result.vectors.cpu().double().numpy())
        return torch.from_numpy(solved[restore]).to(nugget)

    return lambda rng, count: torch.cat(
        [draw_block(rng, block.stop - block.start) for block in blocks(count, 4 * size)], dim=1
    )


def _inverse_cholesky(
    covariance: Operator, points: Tensor, order: np.ndarray, nugget: Tensor
) -> scipy.sparse.csr_array:
    """Vecchia's factor: row i regresses point `order[i]` on its nearest earlier points."""
    size, device = len(order), covariance.device
    pattern = _earlier_neighbours(points.cpu().double().numpy()[order])
    identity = torch.eye(pattern.shape[1], dtype=torch.float64, device=device)
    weights = []
    for block in blocks(size, 4 * identity.numel()):
        index = torch.from_numpy(order[pattern[block]]).to(device)
        present = torch.from_numpy(pattern[block] >= 0).to(device)
        local = covariance.entries(index[:, :, None], index[:, None, :]) + nugget * identity
        root = cholesky(torch.where(present[:, :, None] & present[:, None, :], local, identity))
        weights.append(torch.linalg.solve_triangular(root.mT, identity[:, -1:], upper=True))
    rows, slots = np.nonzero(pattern >= 0)
    values = torch.cat(weights)[..., 0].cpu().numpy()[rows, slots]
    coordinates = (rows.astype(np.int32), pattern[rows, slots].astype(np.int32))
    return scipy.sparse.csr_array((values, coordinates), shape=(size, size))


def _earlier_neighbours(points: np.ndarray) -> np.ndarray:
    """For each point, its nearest earlier ones (−1 where there are too few), then itself."""
    pattern = np.full((len(points), _NEIGHBOURS + 1), -1)
    pattern[:, -1] = np.arange(len(points))
    start = 1
    while start < len(points):
        stop = min(2 * start, len(points))
        _, nearest = KDTree(points[:stop]).query(points[start:stop], k=3 * _NEIGHBOURS)
        earlier = np.where(nearest < pattern[start:stop, -1:], nearest, -1)
        first = np.argsort(earlier < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
        pattern[start:stop, :-1] = np.take_along_axis(earlier, first, axis=1)
        start = stop
    return pattern

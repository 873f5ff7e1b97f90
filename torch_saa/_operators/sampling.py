"""Exact samples from N(0, Q), at any length scale."""

import math
import warnings
from collections.abc import Callable
from functools import singledispatch

import numpy as np
import torch
from torch import Tensor

from .._linalg.factorizations import semidefinite_root
from .._linalg.lanczos import lanczos
from .._support.errors import ConvergenceWarning
from .._support.memory import DEFAULT_MEMORY_LIMIT, available_memory, blocks
from .._support.random import gaussian
from .composite import Sum
from .matrices import Dense, Diagonal
from .neighbors import Batch, Neighbors, coarse_to_fine
from .operator import Operator
from .psi import Congruence
from .structure import stored
from .triangular import solve_lower
from .vecchia import Vecchia

# A sampler maps a random generator and a count k to samples (n, k).
Sampler = Callable[[np.random.Generator, int], Tensor]

# The largest matrix that is factored densely. Cholesky then takes 3000³ / 3 = 9 × 10⁹ flops, which
# is under a second, and 72 MB. It is a round number, and samples are exact on either side of it.
MAX_DENSE_ORDER = 3000
# The entries in each row of the sparse preconditioner. This untuned round number affects the number
# of Lanczos steps, but not the distribution of the samples.
_NEIGHBORS = 20
# Lanczos stops with a warning here. This is an untuned safeguard, since tens of steps are usual.
_MAX_STEPS = 1000
# The Lanczos tolerance for one sample, in nats. It is an untuned round number, far below the √(n /
# 2) nats by which the log density varies between samples.
_TOLERANCE = 1e-3


@singledispatch
def sampler(covariance: Operator, points: Tensor | None = None) -> Sampler:
    """Return a sampler of N(0, Q), by dense Cholesky if n is small and by Lanczos otherwise.

    `points` (n, dim) locate the unknowns. Without them, adjacent rows are taken to be close.
    """
    size = covariance.shape[0]
    if size <= MAX_DENSE_ORDER:
        return root_sampler(Dense(dense_root(covariance)))
    points = torch.arange(size, device="cpu")[:, None] if points is None else points
    limit = min(DEFAULT_MEMORY_LIMIT, available_memory(covariance.device))
    return lanczos_sampler(stored(covariance, limit), points)


@sampler.register
def _diagonal_sampler(covariance: Diagonal, points: Tensor | None = None) -> Sampler:
    return root_sampler(covariance.converted(torch.sqrt))


@sampler.register
def _congruence_sampler(covariance: Congruence, points: Tensor | None = None) -> Sampler:
    draw = sampler(covariance.prior, points if covariance.forward.is_square else None)
    return lambda rng, count: covariance.forward.times(draw(rng, count))


@sampler.register
def _sum_sampler(covariance: Sum, points: Tensor | None = None) -> Sampler:
    first, second = (sampler(part, points) for part in covariance.parts)
    return lambda rng, count: first(rng, count) + second(rng, count)


@sampler.register
def _vecchia_sampler(covariance: Vecchia, points: Tensor | None = None) -> Sampler:
    return covariance.draw


def root_sampler(root: Operator) -> Sampler:
    """Return a sampler of N(0, L Lᵀ), for L = `root` (n, r)."""
    return lambda rng, count: root.times(gaussian(rng, root.shape[1], count, root.zeros(0)))


def dense_root(covariance: Operator) -> Tensor:
    """Return a lower Cholesky factor (n, n) of Q, which may be singular up to rounding."""
    index = torch.arange(covariance.shape[0], device=covariance.device)
    return semidefinite_root(covariance.entries(index[:, None], index)).to(covariance.dtype)


def lanczos_sampler(covariance: Operator, points: Tensor, *, rough: bool = False) -> Sampler:
    """Return a sampler that applies a preconditioned Lanczos square root to white noise w.

    A sample is F⁻¹ (F Q Fᵀ)^½ w, which has covariance Q for any invertible F. Here F is a sparse
    approximate inverse Cholesky factor on `points` (n, dim), so that Lanczos needs few steps.
    A `rough` sample is F⁻¹ w alone, which is right at fine scales.
    """
    size = covariance.shape[0]
    # A smooth kernel's smallest eigenvalues are below the rounding of a product with Q.
    nugget = 64 * torch.finfo(covariance.dtype).eps * covariance.diagonal().sum()
    drawn = coarse_to_fine(positions := points.cpu().double().numpy())
    neighbors = Neighbors.nearest(positions[drawn], np.arange(size), _NEIGHBORS)
    order, restore = (torch.from_numpy(x).to(nugget.device) for x in (drawn, np.argsort(drawn)))

    def local(batch: Batch) -> Tensor:
        index = order[batch.members]
        entries = covariance.entries(index[:, :, None], index[:, None, :])
        return entries + torch.diag_embed(nugget.expand(index.shape))

    factor = neighbors.matrix(neighbors.regress(local, nugget.device).to(nugget))

    def whitened(columns: Tensor) -> Tensor:
        pulled = factor.t_times(columns)[restore]
        return factor.times((covariance.times(pulled) + nugget * pulled)[order])

    def draw_block(rng: np.random.Generator, count: int) -> Tensor:
        white = gaussian(rng, size, count, nugget)
        if rough:
            return solve_lower(factor, white)[restore]
        result = lanczos(
            whitened,
            white,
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
        return solve_lower(factor, result.vectors)[restore]

    return lambda rng, count: torch.cat(
        [draw_block(rng, block.stop - block.start) for block in blocks(count, 4 * size)], dim=1
    )

"""The Lanczos method on many vectors at once, each with its own recurrence and stopping test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.arrays import column_dots, copy_into, empty
from .._support.errors import OPTIMISER_CURE, IndefiniteError
from .._support.memory import cache_blocks
from .._support.process_group import SINGLE_PROCESS, ProcessGroup
from .krylov import KrylovSpaces, to_device
from .quadrature import ErrorTracker, tridiagonal_functions

MatMul = Callable[[Tensor], Tensor]
# From results (m, k) that meet their tolerances, smaller tolerances (k,); or None if they will do.
Revise = Callable[[Tensor], np.ndarray | None]

# After one step the approximation of A^power w is only a multiple of w, so at least two are taken.
_MIN_STEPS = 2
# Removing a relative overlap δ shortens a vector by the fraction δ² / 2. For δ below this multiple
# of √ε that is at most 32 ε, so the norm is not recomputed, which saves a GPU synchronisation.
_SLIGHT_OVERLAP = 8


class InnerProduct(NamedTuple):
    """The inner product xᵀ M y, in which Lanczos is to run.

    For M = GᵀG and the starts G⁻¹ w, that gives the same tridiagonal matrix as plain Lanczos on
    G A Gᵀ from w. But each step applies M once, and not G and Gᵀ in turn.

    Attributes:
        times: Applies M to columns (m, k).
        starts: (m, k) M times the start vectors.
    """

    times: MatMul
    starts: Tensor


@dataclass(frozen=True)
class LanczosResult:
    """The results for each of the k start vectors w."""

    vectors: Tensor  # (m, k) A^power w; in an `InnerProduct`, Gᵀ (G A Gᵀ)^power w
    log_forms: np.ndarray  # (k,) wᵀ log(A) w
    errors: np.ndarray  # (k,) the estimated error of wᵀ A⁻¹ w if power is −1, else of wᵀ log(A) w
    steps: np.ndarray  # (k,) the number of Lanczos steps
    growth: float  # the factor by which eigenvalues below 1 amplify rounding in a solve's error
    largest: float  # the largest Rayleigh quotient met, which is near ‖A‖
    converged: bool
    is_full: bool  # whether it stopped for lack of room for its vectors, and for nothing else


def lanczos(
    matmul: MatMul,
    starts: Tensor,
    *,
    powers: Sequence[float],
    tolerances: Sequence[float],
    max_steps: int,
    tolerable_overlap: float,
    max_vectors: float = math.inf,
    max_products: float = math.inf,
    known_forms: float | np.ndarray = 0.0,
    revise: Revise | None = None,
    inner_product: InnerProduct | None = None,
    dtype: torch.dtype | None = None,
    group: ProcessGroup = SINGLE_PROCESS,
) -> LanczosResult:
    """Compute A^power w and wᵀ log(A) w for each column w of `starts` (m, k).

    `matmul` applies the positive definite matrix A to columns (m, k). `powers` and `tolerances`
    have one entry for each column. The recurrence runs in `dtype`, by default that of `starts`.

    A column stops when its estimated error is within its absolute tolerance, or when its Krylov
    space is exhausted. For a solve (power −1) with wᵀ A⁻¹ w < m, the tolerance shrinks in
    proportion, so that small right-hand sides get the same relative accuracy. If w is the residual
    of a warm start, `known_forms` is the part of that quadratic form which is already known. All
    columns stop after `max_steps` steps or `max_products` products, or when the unconverged ones
    hold `max_vectors` Lanczos vectors. With `revise`, they wait for each other, and go on together
    if that gives them smaller tolerances.

    Reorthogonalisation is partial. A new vector is orthogonalised against all earlier ones when its
    overlap with their sum reaches `tolerable_overlap`, so 0 means always and infinity means never.
    The next vector is orthogonalised too, since the three-term recurrence would bring the overlap
    back.

    The host synchronises with the device once in each step. All processes of `group` use the
    numbers of the first, so that they take the same branches.
    """
    size, count = starts.shape
    sides = [starts.T] if inner_product is None else [starts.T, inner_product.starts.T]
    norm_tensor = _dots(sides[0], sides[-1]).sqrt()
    norms = _to_host(group.broadcast_tensor(norm_tensor))[:, 0]
    is_solve = np.array(powers) == -1
    tracker = ErrorTracker(norms**2)
    vectors = empty(starts, count, size).zero_()
    log_forms, errors, steps = np.zeros(count), np.zeros(count), np.zeros(count, dtype=int)
    largest, converged, is_full, growths = 0.0, True, False, np.zeros(count)

    # The vectors of the recurrence are rows, in arrays (columns, sides, m). The first side is a
    # Lanczos vector, and the last is M times it. Without an inner product there is only one.
    (active,) = np.nonzero(norms)
    like = starts.new_empty(0, dtype=dtype)
    current = empty(like, len(active), len(sides), size)
    for row, column in enumerate(active.tolist()):
        for side, given in enumerate(sides):
            current[row, side] = given[column] / norm_tensor[column]
    eps, products = torch.finfo(like.dtype).eps, 0
    previous, beta = empty(like, *current.shape).zero_(), like.new_zeros(len(active), 1)
    spaces = KrylovSpaces(current)
    tridiagonals: list[np.ndarray] = []
    step, sums, follow_up = 0, empty(like, len(active), size).zero_(), np.zeros(count, dtype=bool)
    allowed = np.array(tolerances)

    def collect(rows: np.ndarray) -> None:
        """Write the results so far for the active columns in the mask `rows`."""
        for row, column in zip(np.flatnonzero(rows).tolist(), active[rows], strict=True):
            entries = np.array([each[column] for each in tridiagonals])
            log_forms[column], weights = tridiagonal_functions(
                entries[:, 0], entries[:-1, 1], powers[column]
            )
            vectors[column], steps[column] = spaces.combine(row, weights), step
            # Rounding is in proportion to the solution, and the inverse amplifies it once more.
            growths[column] = is_solve[column] * (weights @ weights) ** 2 / weights[0]

    while len(active):
        step += 1
        products += len(active)
        # The recurrence would amplify any difference between the ranks' vectors.
        spaces.append(current := group.broadcast_tensor(current))
        # The new vector takes the place of the one before the last, so no array is allocated.
        following, residual = previous, previous[:, 0]
        _add_columns(residual.mul_(-beta), matmul(current[:, -1].T))
        alpha = _dots(current[:, -1], residual)
        residual.addcmul_(alpha, current[:, 0], value=-1)
        if inner_product is not None:
            copy_into(following[:, -1].T, inner_product.times(residual.T))
        foreseen = follow_up[active] | (tolerable_overlap == 0)
        spaces.orthogonalize_(following, foreseen)
        overlap = _dots(sums.add_(current[:, -1]), residual).abs()
        square = _dots(residual, following[:, -1])
        diagonal, squares, overlaps = _to_host(
            group.broadcast_tensor(torch.cat([alpha, square, overlap], dim=1))
        ).T
        off_diagonal = _roots(squares, diagonal, eps)
        lost = (overlaps / max(tolerable_overlap, 1e-100) > off_diagonal) & ~foreseen
        follow_up[active] = lost
        if lost.any():
            spaces.orthogonalize_(following, lost)
            slight = _SLIGHT_OVERLAP * eps**0.5
            if (overlaps > slight * off_diagonal)[lost].any():
                square = _dots(residual, following[:, -1])
                off_diagonal = _roots(_to_host(group.broadcast_tensor(square)[:, 0]), diagonal, eps)
        beta = square.abs().sqrt()

        tridiagonals.append(np.zeros((count, 2)))
        tridiagonals[-1][active] = np.column_stack([diagonal, off_diagonal])
        tracker.update(active, diagonal, off_diagonal)
        largest = max(largest, diagonal.max())
        errors = np.where(is_solve, tracker.inverse_errors(), tracker.log_errors())
        shares = np.minimum((known_forms + tracker.inverse_forms) / size, 1)
        targets = allowed * np.where(is_solve, shares, 1)
        exhausted = off_diagonal <= 16 * eps * diagonal
        finished = exhausted | (step == size and tolerable_overlap < 1)
        is_met = finished | (errors <= targets)[active] & (step >= _MIN_STEPS)
        if revise is None:
            finished = is_met
        elif is_met.all():
            collect(is_met)
            smaller = revise((vectors * norm_tensor).T)
            allowed, finished = (allowed, is_met) if smaller is None else (smaller, finished)
        is_spent = step == max_steps or products > max_products
        if is_spent or (step + 1) * len(active) * len(sides) > max_vectors:
            converged, finished = bool(finished.all()), np.ones_like(finished)
            is_full = not (converged or is_spent)

        if finished.any():
            collect(finished)
            active, kept = active[~finished], to_device(np.flatnonzero(~finished), starts)
            current, following, beta, sums = (x[kept] for x in (current, following, beta, sums))
            spaces.keep(~finished)
        previous, current = current, following.div_(beta[:, None])
    results = vectors.mul_(norm_tensor).T, log_forms * norms**2
    return LanczosResult(
        *results, errors, steps, growths.max(initial=0), largest, converged, is_full
    )


def _add_columns(rows: Tensor, columns: Tensor) -> None:
    """Add `columns` (m, k), in either layout, to `rows` (k, m)."""
    for cut in cache_blocks(len(columns), len(rows), rows.device):
        rows[:, cut] += columns[cut].T


def _dots(left: Tensor, right: Tensor) -> Tensor:
    """The (k, 1) inner products of the rows of two arrays (k, m)."""
    return column_dots(left.T, right.T)[:, None]


def _roots(squares: np.ndarray, diagonal: np.ndarray, eps: float) -> np.ndarray:
    """The norms of the new vectors. A square below rounding shows that M is not positive."""
    if (squares < -eps * diagonal**2).any():
        raise IndefiniteError
    return np.sqrt(np.abs(squares))


def _to_host(tensor: Tensor) -> np.ndarray:
    array = tensor.cpu().double().numpy()
    if not np.isfinite(array).all():
        raise ValueError(
            "A product with the covariance is not finite. Check that the hyperparameters are "
            f"finite, as is what A returns, or use model.double(). {OPTIMISER_CURE}"
        )
    return array

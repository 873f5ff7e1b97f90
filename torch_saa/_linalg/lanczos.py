"""Lanczos on many vectors at once, each with its own recurrence and its own end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .layout import contiguous
from .quadrature import ErrorTracker, tridiagonal_functions

# One step gives a multiple of w: no direction of its own for A^power w.
_MIN_STEPS = 2


@dataclass(frozen=True)
class LanczosResult:
    """For each of k start vectors w."""

    vectors: Tensor  # (m, k) A^power w
    log_forms: np.ndarray  # wᵀ log(A) w
    errors: np.ndarray  # estimated, of wᵀ A⁻¹ w where power is −1, else of wᵀ log(A) w
    steps: np.ndarray
    largest: float  # the largest Rayleigh quotient met, which is near ‖A‖
    converged: bool


class _KrylovSpace:
    """The Lanczos vectors (as rows) and the tridiagonal of one start vector."""

    def __init__(self, like: Tensor) -> None:
        self._rows = like.new_empty(8, len(like))
        self.diagonal: list[float] = []
        self.off_diagonal: list[float] = []
        self._size = 0

    @property
    def basis(self) -> Tensor:
        return self._rows[: self._size]

    def append(self, vector: Tensor) -> None:
        if self._size == len(self._rows):
            grown = vector.new_empty(2 * self._size, len(vector))
            grown[: self._size] = self._rows
            self._rows = grown
        self._rows[self._size] = vector
        self._size += 1

    def orthogonalize_(self, vector: Tensor) -> None:
        vector.addmv_(self.basis.T, self.basis @ vector, alpha=-1)

    def evaluate(self, power: float) -> tuple[float, Tensor]:
        log_form, weights = tridiagonal_functions(
            np.array(self.diagonal), np.array(self.off_diagonal[:-1]), power
        )
        return log_form, torch.from_numpy(weights).to(self._rows) @ self.basis


def lanczos(
    matmul: Callable[[Tensor], Tensor],
    starts: Tensor,
    *,
    powers: Sequence[float],
    tolerances: Sequence[float],
    max_steps: int,
    tolerable_overlap: float,
    max_vectors: float = math.inf,
) -> LanczosResult:
    """A^power w and wᵀ log(A) w for each column w of `starts` (m, k), with A positive definite.

    A column leaves the block when its estimated error is within its tolerance, or its Krylov
    space is exhausted. The tolerance is absolute. For a solve (power −1) whose wᵀ A⁻¹ w is
    below m it shrinks in proportion, so that small right-hand sides are solved as well as any.
    All stop after `max_steps`, or when those still in the block hold `max_vectors` vectors.

    A new vector is fully reorthogonalised when its overlap with the sum of the earlier ones
    reaches `tolerable_overlap`: 0 is always, and infinity never. So is the next, since the
    recurrence would bring the overlap back from the vector before.
    """
    size, count = starts.shape
    norm_tensor = torch.linalg.vector_norm(starts, dim=0)
    norms = _to_host(norm_tensor)
    is_solve = np.array(powers) == -1
    tracker = ErrorTracker(norms**2)
    vectors = starts.new_zeros(count, size)
    log_forms, errors, steps = np.zeros(count), np.zeros(count), np.zeros(count, dtype=int)
    largest, converged = 0.0, True

    (active,) = np.nonzero(norms)
    current = (starts / norm_tensor).T[norm_tensor != 0].contiguous()
    previous, beta = torch.zeros_like(current), current.new_zeros(len(active), 1)
    spaces = {column: _KrylovSpace(starts[:, 0]) for column in active.tolist()}
    step, sums, follow_up = 0, torch.zeros_like(current), np.zeros(count, dtype=bool)
    while len(active):
        step += 1
        # The recurrence is fastest on rows, and sparse products on columns.
        residual = contiguous(matmul(contiguous(current.T)).T).addcmul(beta, previous, value=-1)
        alpha = torch.linalg.vecdot(current, residual)[:, None]
        residual.addcmul_(alpha, current, value=-1)
        overlaps = torch.linalg.vecdot(sums.add_(current), residual).abs()
        lost = (overlaps >= tolerable_overlap * residual.norm(dim=1)).cpu().numpy()
        due, follow_up[active] = lost | follow_up[active], lost & ~follow_up[active]
        for row, column in enumerate(active.tolist()):
            spaces[column].append(current[row])
            if due[row]:
                spaces[column].orthogonalize_(residual[row])
        beta = torch.linalg.vector_norm(residual, dim=1, keepdim=True)

        diagonal, off_diagonal = _to_host(torch.cat([alpha, beta], dim=1)).T
        tracker.update(active, diagonal, off_diagonal)
        largest = max(largest, diagonal.max())
        errors = np.where(is_solve, tracker.inverse_errors(), tracker.log_errors())
        targets = tolerances * np.where(is_solve, np.minimum(tracker.inverse_forms / size, 1), 1)
        exhausted = off_diagonal <= 16 * torch.finfo(starts.dtype).eps * diagonal
        finished = exhausted | (step == size and tolerable_overlap < 1)
        finished |= (errors <= targets)[active] & (step >= _MIN_STEPS)
        if step == max_steps or (step + 1) * len(active) > max_vectors:
            converged, finished = bool(finished.all()), np.ones_like(finished)

        for row, column in enumerate(active.tolist()):
            spaces[column].diagonal.append(diagonal[row])
            spaces[column].off_diagonal.append(off_diagonal[row])
            if finished[row]:
                log_forms[column], vectors[column] = spaces.pop(column).evaluate(powers[column])
                steps[column] = step
        if finished.any():
            active, kept = active[~finished], torch.from_numpy(~finished).to(starts.device)
            current, residual, beta, sums = (x[kept] for x in (current, residual, beta, sums))
        previous, current = current, residual.div_(beta)
    return LanczosResult(
        vectors.T * norm_tensor, log_forms * norms**2, errors, steps, largest, converged
    )


def _to_host(tensor: Tensor) -> np.ndarray:
    array = tensor.cpu().double().numpy()
    if not np.isfinite(array).all():
        raise ValueError(
            "A product with the covariance is not finite. Check that the hyperparameters are "
            "finite (lower the learning rate), or work in float64 with model.double()."
        )
    return array

"""Gauss quadrature from a Lanczos tridiagonal T, and running estimates of its error.

These are a few scalars for each column, so they stay on the host, in float64.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._support.errors import IndefiniteError

# The error estimate applies the trapezoid rule in log t to log x = ∫ [1/(1 + t) − 1/(x + t)] dt.
# The integrand has poles at a distance π from the real axis, so this step gives a relative error of
# about exp(−2π² / 1.5) = 2 × 10⁻⁶.
_LOG_STEP = 1.5
# The shifts t, relative to T₁₁. They run from e⁻³³ ≈ 20 ε of float64 to e⁹, where the shifted
# system converges at once. The extra shift of 0 gives the error of the solve.
_SHIFTS = np.concatenate([[0.0], np.exp(np.arange(-33, 10, _LOG_STEP))])
# The least Ritz value is rounded down to one of these levels. The first lies just under 1, which is
# the least eigenvalue if only the noise has been whitened.
_LEVELS = 0.99 * 2 ** -np.arange(0, 30, 0.5)


def tridiagonal_functions(
    diagonal: np.ndarray, off_diagonal: np.ndarray, power: float
) -> tuple[float, np.ndarray]:
    """Return e₁ᵀ log(T) e₁ and T^power e₁ (k,), for a positive definite tridiagonal T (k, k)."""
    try:
        values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    except np.linalg.LinAlgError:
        # Loss of orthogonality duplicates Ritz values, on which older SciPy's default can fail.
        values, vectors = eigh_tridiagonal(diagonal, off_diagonal, lapack_driver="stev")
    if values[0] <= 0:
        raise IndefiniteError
    return vectors[0] ** 2 @ np.log(values), vectors @ (values**power * vectors[0])


class ErrorTracker:
    """Running estimates of the errors of wᵀ log(A) w and wᵀ A⁻¹ w, at a fixed cost for each step.

    After k steps, the error of wᵀ (A + t)⁻¹ w is rᵀ (A + t)⁻¹ r, where r is the residual of
    conjugate gradients on the shifted system. The error of the logarithm is the integral of this
    over t. The norm of r follows from the pivots of T + t. In place of A, the estimate uses the
    smallest Rayleigh quotient of any search direction so far.
    """

    def __init__(self, squared_norms: np.ndarray) -> None:
        count = len(squared_norms)
        self._shifts = np.zeros((count, len(_SHIFTS)))
        self._residuals = np.repeat(squared_norms[:, None], len(_SHIFTS), axis=1)
        self._carry = np.zeros_like(self._residuals)
        # This is ‖residual‖² / ‖search direction‖², at t = 0.
        self._alignment = np.ones(count)
        self._curvature = np.full(count, np.inf)
        # These are the pivots of T − level, whose signs show whether a Ritz value lies below it.
        self._level_carry = np.zeros((count, len(_LEVELS)))
        self._least = np.full(count, _LEVELS[0])
        self._started = False
        self.inverse_forms = np.zeros(count)

    def update(self, columns: np.ndarray, diagonal: np.ndarray, off_diagonal: np.ndarray) -> None:
        """Record the newest diagonal and off-diagonal entries of T for the given `columns`."""
        if not self._started:
            self._shifts[columns] = diagonal[:, None] * _SHIFTS
            self._started = True
        pivots = diagonal[:, None] + self._shifts[columns] - self._carry[columns]
        if not (pivots > 0).all():
            raise IndefiniteError
        decay = (off_diagonal[:, None] / pivots) ** 2
        alignment = self._alignment[columns]
        self.inverse_forms[columns] += self._residuals[columns, 0] / pivots[:, 0]
        self._curvature[columns] = np.minimum(self._curvature[columns], pivots[:, 0] * alignment)
        self._alignment[columns] = alignment / (alignment + decay[:, 0])
        self._residuals[columns] *= decay
        self._carry[columns] = decay * pivots
        lowered = diagonal[:, None] - _LEVELS - self._level_carry[columns]
        is_below = (lowered > 0) & (self._least[columns, None] >= _LEVELS)
        self._level_carry[columns] = off_diagonal[:, None] ** 2 / np.where(is_below, lowered, 1)
        self._least[columns] = np.where(is_below, _LEVELS, _LEVELS[-1]).max(axis=1)

    def log_errors(self) -> np.ndarray:
        """Return the estimated error of wᵀ log(A) w for each column."""
        integrand = self._shifts * self._residuals / (self._curvature[:, None] + self._shifts)
        return _LOG_STEP * integrand.sum(axis=1)

    def inverse_errors(self) -> np.ndarray:
        """Return the estimated error of wᵀ A⁻¹ w for each column.

        It is the bound from Gauss–Radau quadrature: ‖residual‖⁴ / ‖search direction‖², over the
        least eigenvalue. That is taken as 1, or as the least Ritz value if a preconditioner has
        left one below 1.
        """
        return self._residuals[:, 0] * self._alignment / np.minimum(self._curvature, self._least)

"""Generalised least squares for the coefficients of a linear mean."""

import torch
from torch import Tensor

from .cholesky import cholesky, inverse_triangle


class Drift:
    """The problem min over β of ‖data − design β‖² in the norm of Ψ⁻¹.

    `design` (m, p) is A X, of full rank. Ordinary least squares first takes out the bulk, and the
    columns are made orthogonal and as long as what is left. So the solves with `rhs` (m, 1 + p) all
    need the same accuracy, and a large mean cancels nothing.
    """

    def __init__(self, design: Tensor, data: Tensor) -> None:
        basis, triangle = torch.linalg.qr(design)
        along = basis.T @ data
        residual = data - basis @ along
        length = residual.detach().norm().item() or data.detach().norm().item() or 1.0
        self._triangle, self._start = triangle / length, along / length
        self.rhs = torch.cat([residual[:, None], basis * length], dim=1)

    def correction(self, form: Tensor) -> Tensor:
        """(p,) weights of the last columns of `rhs`, from `form` = rhsᵀ Ψ⁻¹ rhs."""
        return torch.cholesky_solve(form[1:, :1], cholesky(form[1:, 1:]))[:, 0]

    def correction_for(self, coefficients: Tensor) -> Tensor:
        """The same weights, for a given β."""
        return self._triangle @ coefficients - self._start

    def misfit(self, form: Tensor, correction: Tensor) -> Tensor:
        """rᵀ Ψ⁻¹ r."""
        return form[0, 0] - (2 * form[0, 1:] - correction @ form[1:, 1:]) @ correction

    def coefficients(self, form: Tensor) -> Tensor:
        """(p,) the best β."""
        weights = (self._start + self.correction(form))[:, None]
        return torch.linalg.solve_triangular(self._triangle, weights, upper=True)[:, 0]

    def information_logdet(self, form: Tensor) -> Tensor:
        """logdet((A X)ᵀ Ψ⁻¹ A X), which the restricted likelihood adds."""
        diagonal = cholesky(form[1:, 1:]).diagonal() * self._triangle.diagonal()
        return 2 * diagonal.abs().log().sum()

    def error_roots(self, form: Tensor) -> tuple[Tensor, Tensor]:
        """Square roots (p, p) of the covariance of `correction`, and of β."""
        of_correction = inverse_triangle(cholesky(form[1:, 1:])).T
        return of_correction, torch.linalg.solve_triangular(
            self._triangle, of_correction, upper=True
        )

"""The exact method for any Ψ that fits in memory."""

import torch
from torch import Tensor

from .._linalg.cholesky import cholesky, cholesky_solve, inverse_triangle
from .._operators.base import Gradients
from .._operators.composite import Product
from .base import DirectSolver, Report, dense_requirements
from .system import System

# Dense m × m matrices that are alive at once, and multiples of m³ in the work on them.
_COPIES, _CUBES = 3, 2


class CholeskySolver(DirectSolver):
    """Ψ = L Lᵀ, from m products."""

    def __init__(self, system: System) -> None:
        self._system, self._psi, self.inputs = system, system.psi, system.psi.representation()
        with torch.no_grad():
            matrix, noise = system.signal.to_dense(), system.noise
            ratio = (matrix.diagonal() / noise.diagonal()).sum().item()
            self._root = cholesky(
                noise.times(noise.unit_vectors(slice(0, len(matrix)))).add_(matrix)
            )
        self.report = Report(signal_to_noise=ratio, products=len(matrix))
        system.workspace.products += len(matrix)

    @staticmethod
    def requirements(system: System) -> tuple[float, float] | None:
        return dense_requirements([system.psi], _COPIES, _CUBES)

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        return cholesky_solve(self._root, rhs)

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * self._root.diagonal().log().sum()[None], self.solve(rhs)

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        # Ψ⁻¹ = L⁻ᵀ L⁻¹, so the columns of L⁻ᵀ are probes that give the trace exactly.
        return self._psi.quadratic_derivative(
            torch.cat([inverse_triangle(self._root).T, vectors], dim=1),
            torch.cat([logdet_weights.expand(len(self._root)), weights]),
        )

    def explained_variance(self) -> Tensor:
        cross = Product(self._system.covariance, self._system.forward.mT)
        inverse_root, total = inverse_triangle(self._root).T, cross.zeros(cross.shape[0])
        for block in cross.column_blocks(len(inverse_root)):
            total += cross.times(inverse_root[:, block]).square().sum(dim=1)
        return total

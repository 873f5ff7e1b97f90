"""The factor G of the surrogate Ψ̂ = B M Bᵀ + (WᵀW)⁻¹, from Cholesky factorisations alone.

W whitens the noise. With M = L Lᵀ, K = W B L and I + KᵀK = S Sᵀ, Andrews' square-root formula gives

    Gᵀ = Wᵀ (I − K S⁻ᵀ (S + I)⁻¹ Kᵀ),   GᵀG = Ψ̂⁻¹,   logdet Ψ̂ = 2 logdet S − 2 logdet W.

It differs from the symmetric factor only by a rotation, needs no SVD, and keeps B as it is stored.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._linalg.cholesky import cholesky, semidefinite_root
from .._operators.base import Gradients
from .._operators.matrices import Diagonal
from .._operators.whitening import whitener
from .._solvers.system import System
from .base import Factor
from .projection import Projection


class LowRankFactor(Factor):
    """G at one θ. Works in float64, and returns each product in the dtype that it was given."""

    def __init__(self, projection: Projection, system: System) -> None:
        self._projection, self._basis = projection, projection.operator
        self._whitener, logdet = whitener(system.noise)
        # Only for independent noise is the gradient of logdet Ψ̂ by R known.
        self._noise = (
            system.noise.detach().to(torch.float64) if isinstance(system.noise, Diagonal) else None
        )
        self._gram = projection.gram(self._whitener)
        root = semidefinite_root(projection.core(system).detach())
        capacitance = root.T @ (self._gram @ root)
        self.signal_to_noise = capacitance.diagonal().sum().item()
        capacitance.diagonal().add_(1)
        self._root, self._triangle = root, cholesky(capacitance)
        self._left = self._divide_root(self._triangle)
        self.logdet = logdet + 2 * self._triangle.diagonal().log().sum()

    def times(self, columns: Tensor) -> Tensor:
        removed = self._through_core(self._precision(columns.double()), self._right, self._left)
        return self._whitener.times(columns - removed).to(columns.dtype)

    def t_times(self, columns: Tensor) -> Tensor:
        return self._deflate(self._whitener.t_times(columns.double()), self._right).to(
            columns.dtype
        )

    def solve(self, columns: Tensor) -> Tensor:
        """Ψ̂⁻¹ · columns (m, k)."""
        return self._deflate(self._precision(columns.double()), self._left).to(columns.dtype)

    def control_inputs(self, system: System) -> tuple[Tensor, ...]:
        core = self._projection.core(system)
        return (core,) if self._noise is None else (core, system.noise.scale)

    def control(self, vectors: Tensor, weights: Tensor) -> Gradients:
        pairs = zip(
            self.logdet_derivative, self.quadratic_derivative(vectors, weights), strict=True
        )
        return tuple((weights.sum() * exact - x).to(vectors.dtype) for exact, x in pairs)

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """The gradient of Σₖ weightsₖ vectorsₖᵀ Ψ̂ vectorsₖ, by `control_inputs`."""
        vectors, weights = vectors.double(), weights.double()
        coefficients = self._basis.t_times(vectors)
        of_core = (coefficients * weights) @ coefficients.T
        if self._noise is None:
            return (of_core,)
        return of_core, self._noise.scale_gradient(vectors.square() @ weights)

    @cached_property
    def logdet_derivative(self) -> tuple[Tensor, ...]:
        """The gradient of logdet Ψ̂, by `control_inputs`: Bᵀ Ψ̂⁻¹ B, and the diagonal of Ψ̂⁻¹."""
        explained = self._gram @ self._left
        of_core = torch.addmm(self._gram, explained, explained.T, alpha=-1)
        if self._noise is None:
            return (of_core,)
        variances = self._noise.diagonal()
        if len(self._noise.scale) == 1:
            # Only the trace is needed, and that never leaves the r × r core.
            return of_core, (len(variances) - (explained * self._left).sum()) / self._noise.scale
        leverage = torch.zeros_like(variances)
        for block in self._basis.column_blocks(self._projection.rank):
            leverage += self._basis.times(self._left[:, block]).square_().sum(dim=1)
        return of_core, self._noise.scale_gradient((1 - leverage / variances) / variances)

    @cached_property
    def _right(self) -> Tensor:
        shifted = self._triangle.clone()
        shifted.diagonal().add_(1)
        return self._divide_root(shifted)

    def _divide_root(self, triangle: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(triangle.T, self._root, upper=True, left=False)

    def _deflate(self, columns: Tensor, inner: Tensor) -> Tensor:
        removed = self._through_core(columns, self._left, inner)
        return columns - self._precision(removed)

    def _precision(self, columns: Tensor) -> Tensor:
        return self._whitener.t_times(self._whitener.times(columns))

    def _through_core(self, columns: Tensor, outer: Tensor, inner: Tensor) -> Tensor:
        # Kept as two factors: their product would round away what G leaves of the top modes.
        return self._basis.times(outer @ (inner.T @ self._basis.t_times(columns)))

"""The factor G of the surrogate Ψ̂ = B M Bᵀ + R, from Cholesky factorisations alone.

With M = L Lᵀ, K = R^(−1/2) B L and I + KᵀK = S Sᵀ, Andrews' square-root formula gives

    Gᵀ = R^(−1/2) (I − K S⁻ᵀ (S + I)⁻¹ Kᵀ),   GᵀG = Ψ̂⁻¹,   logdet Ψ̂ = logdet R + 2 logdet S.

It differs from the symmetric factor only by a rotation, needs no SVD, and keeps B as it is stored.
"""

from functools import cached_property

import torch
from torch import Tensor

from .._linalg.cholesky import cholesky, semidefinite_root
from .projection import Projection


class LowRankFactor:
    """G at one θ, from M = `core` (r, r) and the diagonal `noise` of R: (m,), or (1,) if equal.

    Works in float64, and returns each product in the dtype that it was given.
    """

    def __init__(self, projection: Projection, core: Tensor, noise: Tensor) -> None:
        self.basis, self.rank = projection.operator, projection.rank
        self._noise_shape = noise.shape
        self.noise = noise.detach().double().expand(self.basis.shape[0])
        self._precision, self._whitening = 1 / self.noise[:, None], self.noise.rsqrt()[:, None]
        self._gram = projection.gram(self.noise)
        root = semidefinite_root(core.detach())
        capacitance = root.T @ (self._gram @ root)
        # tr(R⁻¹ B M Bᵀ), the surrogate's total signal-to-noise ratio.
        self.signal_to_noise = capacitance.diagonal().sum().item()
        capacitance.diagonal().add_(1)
        self._root, self._triangle = root, cholesky(capacitance)
        self._left = self._divide_root(self._triangle)
        self.logdet = self.noise.log().sum() + 2 * self._triangle.diagonal().log().sum()

    def times(self, columns: Tensor) -> Tensor:
        """G · columns (m, k)."""
        removed = self._through_core(self._precision * columns, self._right, self._left)
        return removed.sub_(columns).mul_(-self._whitening).to(columns.dtype)

    def t_times(self, columns: Tensor) -> Tensor:
        """Gᵀ · columns (m, k)."""
        return self._deflate(self._whitening * columns, self._right).to(columns.dtype)

    def solve(self, columns: Tensor) -> Tensor:
        """Ψ̂⁻¹ · columns (m, k)."""
        return self._deflate(self._precision * columns, self._left).to(columns.dtype)

    def quadratic_derivative(self, vectors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of Σₖ weightsₖ vectorsₖᵀ Ψ̂ vectorsₖ, by M (r, r) and by `noise`."""
        vectors, weights = vectors.double(), weights.double()
        coefficients = self.basis.t_times(vectors)
        of_noise = (vectors.square() @ weights).sum_to_size(self._noise_shape)
        return (coefficients * weights) @ coefficients.T, of_noise

    @cached_property
    def logdet_derivative(self) -> tuple[Tensor, Tensor]:
        """The gradient of logdet Ψ̂: Bᵀ Ψ̂⁻¹ B by M, and the diagonal of Ψ̂⁻¹ by `noise`."""
        explained = self._gram @ self._left
        of_core = torch.addmm(self._gram, explained, explained.T, alpha=-1)
        if self._noise_shape == (1,):
            # Only the trace is needed, and that never leaves the r × r core.
            return of_core, (len(self.noise) - (explained * self._left).sum()) / self.noise[:1]
        leverage = torch.zeros_like(self.noise)
        for block in self.basis.column_blocks(self.rank):
            leverage += self.basis.times(self._left[:, block]).square_().sum(dim=1)
        return of_core, (1 - leverage / self.noise) / self.noise

    @cached_property
    def _right(self) -> Tensor:
        shifted = self._triangle.clone()
        shifted.diagonal().add_(1)
        return self._divide_root(shifted)

    def _divide_root(self, triangle: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(triangle.T, self._root, upper=True, left=False)

    def _deflate(self, columns: Tensor, inner: Tensor) -> Tensor:
        removed = self._through_core(columns, self._left, inner)
        return columns.addcmul_(self._precision, removed, value=-1)

    def _through_core(self, columns: Tensor, outer: Tensor, inner: Tensor) -> Tensor:
        # Kept as two factors: their product would round away what G leaves of the top modes.
        return self.basis.times(outer @ (inner.T @ self.basis.t_times(columns)))

"""The objective with Ψ̂ in place of Ψ: exact for the surrogate, and free of products with A."""

import torch
from torch import Tensor

from .._operators.base import Gradients
from .._preconditioners.low_rank import LowRankFactor
from .._preconditioners.projection import Projection
from .base import Report, Solver
from .system import System


class SurrogateSolver(Solver):
    """Ψ̂ = B M Bᵀ + R. Its gradient leaves R out unless that is diagonal."""

    def __init__(self, system: System, projection: Projection) -> None:
        # Built here, so that the factor's own use of it, without autograd, is not the first.
        _ = system.noise
        with torch.no_grad():
            self._factor = LowRankFactor(projection, system)
        self.inputs = self._factor.control_inputs(system)
        self.report = Report(signal_to_noise=self._factor.signal_to_noise or 0.0)

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        return self._factor.solve(rhs)

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return self._factor.logdet[None].to(rhs.dtype), self._factor.solve(rhs)

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        of_forms = self._factor.quadratic_derivative(vectors, weights)
        pairs = zip(of_forms, self._factor.logdet_derivative, strict=True)
        return tuple((form + logdet_weights * logdet).to(vectors.dtype) for form, logdet in pairs)

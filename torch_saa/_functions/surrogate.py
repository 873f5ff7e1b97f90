"""The objective with Ψ̂ in place of Ψ: exact for the surrogate, and free of products with A."""

from torch import Tensor

from .._operators.base import Gradients
from .._preconditioners.low_rank import LowRankFactor
from .._preconditioners.projection import Projection
from .terms import Report, Solver


class SurrogateSolver(Solver):
    """Ψ̂ = B M Bᵀ + R, from M = `core` (r, r) and the diagonal `noise`, as in `Psi`."""

    def __init__(self, projection: Projection, core: Tensor, noise: Tensor) -> None:
        self._factor = LowRankFactor(projection, core, noise)
        self.inputs = (core, noise)
        self.report = Report(signal_to_noise=self._factor.signal_to_noise)

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return self._factor.logdet[None].to(rhs.dtype), self._factor.solve(rhs)

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        of_forms = self._factor.quadratic_derivative(vectors, weights)
        pairs = zip(of_forms, self._factor.logdet_derivative, strict=True)
        return tuple((form + logdet_weights * logdet).to(vectors.dtype) for form, logdet in pairs)

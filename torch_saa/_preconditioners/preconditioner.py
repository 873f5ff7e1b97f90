"""The contract of a preconditioner."""

from abc import ABC, abstractmethod

from linear_operator.operators import LinearOperator
from torch import Tensor

from .._operators.adapters import adopt
from .._operators.operator import Gradients
from .._system.system import System


class Factor:
    """An invertible G (m, m) with GᵀG ≈ Ψ⁻¹, and `logdet` = −2 log abs(det G), which must be exact.

    Any such G gives the right answer. A better one gives it in fewer steps, with less variance.
    """

    # tr(R⁻¹ A Q Aᵀ), if this factor knows it.
    signal_to_noise: float | None = None
    # About tr(Ψ⁻¹ R) / m, if this factor knows that to be small.
    noise_share = 1.0
    # The smallest number of columns for which a product with G is efficient.
    fewest_columns = 1

    def __init__(self, matrix: LinearOperator | Tensor, logdet: Tensor) -> None:
        self._matrix, self.logdet = adopt(matrix, matrix.shape[0]), logdet
        self.fewest_columns = self._matrix.fewest_columns

    def times(self, columns: Tensor) -> Tensor:
        """G · columns (m, k), in their dtype."""
        return self._matrix.times(columns.to(self._matrix.dtype)).to(columns.dtype)

    def t_times(self, columns: Tensor) -> Tensor:
        """Gᵀ · columns (m, k), in their dtype."""
        return self._matrix.t_times(columns.to(self._matrix.dtype)).to(columns.dtype)

    def in_single(self) -> Factor:
        """The same G, at whatever precision is fastest for float32 columns."""
        if (type(self).times, type(self).t_times) != (Factor.times, Factor.t_times):
            return self
        return Factor(self._matrix.in_single(), self.logdet)

    def renewed(self, system: System) -> Factor | None:
        """G for another θ of the same fit, if this one holds work that spares a fresh start."""
        return None

    def control_inputs(self, system: System) -> tuple[Tensor, ...]:
        """The tensors, differentiable in θ, on which a control variate acts. Default: none."""
        return ()

    def control(self, vectors: Tensor, weights: Tensor) -> Gradients:
        """By those, the gradient of Σₖ weightsₖ (tr(GᵀG S) − vectorsₖᵀ S vectorsₖ), for S ≈ Ψ."""
        return ()


class Preconditioner(ABC):
    """A recipe for a `Factor`. It holds no state, so the same θ always gives the same F.

    A subclass must define `factor`, which returns a matrix G with GᵀG ≈ Ψ⁻¹.

    Example:
        >>> class Jacobi(saa.Preconditioner):
        ...     def factor(self, system):
        ...         diagonal = system.psi.diagonal()
        ...         return self.Factor(diagonal.rsqrt().diag(), diagonal.log().sum())
        >>> model = saa.InverseModel(np.eye(3), [1.0, 2.0, 4.0], saa.MaternPrior(saa.Grid(3)))
        >>> mean = model.posterior(method="slq", preconditioner=Jacobi()).mean
    """

    @abstractmethod
    def factor(self, system: System) -> Factor:
        """G for `system`, which is `model.system()`. It is called without autograd."""

    Factor = Factor

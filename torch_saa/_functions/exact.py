"""Direct solvers: dense Cholesky, and two eigendecompositions for a separable Ψ."""

import torch
from torch import Tensor

from .._errors import IndefiniteError
from .._linalg.cholesky import cholesky
from .._memory import require_memory
from .._operators.base import Gradients, Operator
from .._operators.composite import Kronecker, Product
from .._operators.matrices import Dense
from .._operators.psi import Psi
from .._operators.structure import cross_factors, separable_factors
from .terms import Report, Solver

# Dense matrices of the full order that are alive at once.
_CHOLESKY_COPIES = 3
_EIGEN_COPIES = 8


class DirectSolver(Solver):
    """A solver that holds a factorisation."""

    def explained_variance(self, forward: Operator, prior: Operator) -> Tensor:
        """(n,) the diagonal of Q Aᵀ Ψ⁻¹ A Q."""
        raise NotImplementedError


class CholeskySolver(DirectSolver):
    """Ψ = L Lᵀ, from m products."""

    def __init__(self, psi: Psi) -> None:
        self._psi, self.inputs = psi, psi.representation()
        with torch.no_grad():
            matrix = psi.signal.to_dense().clone()
            ratio = (matrix.diagonal() / psi.noise).sum().item()
            matrix.diagonal().add_(psi.noise)
            self._root = cholesky(matrix)
        self.report = Report(signal_to_noise=ratio, products=psi.shape[0])

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        return torch.cholesky_solve(rhs, self._root)

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * self._root.diagonal().log().sum()[None], self.solve(rhs)

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        # Ψ⁻¹ = L⁻ᵀ L⁻¹, so the columns of L⁻ᵀ are probes that give the trace exactly.
        size = len(self._root)
        return self._psi.quadratic_derivative(
            torch.cat([self._inverse_root(), vectors], dim=1),
            torch.cat([logdet_weights.expand(size), weights]),
        )

    def explained_variance(self, forward: Operator, prior: Operator) -> Tensor:
        inverse_root, total = self._inverse_root(), prior.zeros(prior.shape[0])
        for block in Product(forward, prior).column_blocks(len(inverse_root)):
            total += prior.times(forward.t_times(inverse_root[:, block])).square_().sum(dim=1)
        return total

    def _inverse_root(self) -> Tensor:
        units = self._psi.unit_vectors(slice(0, len(self._root)))
        return torch.linalg.solve_triangular(self._root.T, units, upper=True)


class KroneckerSolver(DirectSolver):
    """Ψ = K_t ⊗ K_s + σ² I, diagonalised by the eigenvectors of the two factors.

    The gradient is written out, since autograd through `eigh` divides by gaps between eigenvalues.
    """

    def __init__(self, time: Tensor, space: Tensor, noise: Tensor) -> None:
        self.inputs = (time, space, noise)
        self._psi = Psi(Kronecker(Dense(time), Dense(space)), noise)
        if not (time.isfinite().all() and space.isfinite().all()):
            raise IndefiniteError
        values, self._vectors = zip(
            *(torch.linalg.eigh(x.detach()) for x in (time, space)), strict=True
        )
        self._values = [x.clamp_min(0) for x in values]
        self._rotation = Kronecker(*map(Dense, self._vectors))
        signal = torch.outer(*self._values)
        self._inverse = 1 / (signal + noise.detach())
        self.report = Report(signal_to_noise=(signal.sum() / noise).item(), products=len(space))

    def solve(self, rhs: Tensor, tolerance: float = 0.0) -> Tensor:
        return self._rotation.times(self._inverse.view(-1, 1) * self._rotation.t_times(rhs))

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        return -self._inverse.log().sum()[None], self.solve(rhs)

    def derivative(self, logdet_weights: Tensor, vectors: Tensor, weights: Tensor) -> Gradients:
        sums = (self._inverse @ self._values[1], self._values[0] @ self._inverse)
        of_logdet = [(basis * x) @ basis.T for basis, x in zip(self._vectors, sums, strict=True)]
        of_forms = self._psi.quadratic_derivative(vectors, weights)
        pairs = zip(of_forms, [*of_logdet, self._inverse.sum()], strict=True)
        return tuple(None if form is None else form + logdet_weights * x for form, x in pairs)

    def explained_variance(self, forward: Operator, prior: Operator) -> Tensor:
        time, space = cross_factors(forward, prior)
        weights = time.times(self._vectors[0]).square() @ self._inverse
        total = prior.zeros(len(weights), space.shape[0])
        for block in space.column_blocks(weights.shape[1]):
            total += weights[:, block] @ space.times(self._vectors[1][:, block]).square().T
        return total.flatten()


def direct_requirements(psi: Psi) -> tuple[float, float]:
    """The cost (as `Operator.cost`) and the bytes of an exact evaluation with its gradient."""
    factors = separable_factors(psi)
    parts, copies, cubes = (factors, _EIGEN_COPIES, 20) if factors else ([psi], _CHOLESKY_COPIES, 2)
    cost = sum(1.6 * x.shape[0] * x.cost + cubes * x.shape[0] ** 3 for x in parts)
    return cost, copies * psi.noise.element_size() * sum(x.shape[0] ** 2 for x in parts)


def direct_solver(psi: Psi, memory_limit: float) -> DirectSolver:
    """The direct solver that the structure of Ψ allows."""
    task = f"The exact method for {psi.shape[0]} data"
    require_memory(direct_requirements(psi)[1], task, 'Use method="slq"', memory_limit)
    if factors := separable_factors(psi):
        return KroneckerSolver(factors[0].to_dense(), factors[1].to_dense(), psi.noise)
    return CholeskySolver(psi)


def prefers_direct(psi: Psi, lanczos_products: float, memory_limit: float) -> bool:
    """Whether the exact method fits in memory, and is cheaper than so many products or trivial."""
    cost, memory = direct_requirements(psi)
    product = psi.cost + 1000 * psi.shape[0]
    return memory <= memory_limit and cost <= lanczos_products * product + 5e9

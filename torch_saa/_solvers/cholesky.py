"""The exact method for any Ψ that fits in memory."""

import torch
from torch import Tensor

from .._linalg.factorizations import cholesky, cholesky_solve, inverse_triangle
from .._operators.composite import Product
from .._operators.matrices import Diagonal
from .._operators.operator import Gradients
from .._operators.scattered import KERNEL_ENTRY_COST
from .._preconditioners.projection import SeenColumns
from .._support.precision import noise_share
from .._system.system import System
from .solver import DirectSolver, Solution, Statistics, dense_requirements

# Three m × m matrices are alive at once: Ψ, its factor and the inverse. Factoring, inverting and
# the gradient take about 2 m³ flops together.
_COPIES, _CUBES = 3, 2
# Each entry of Q is evaluated once for the value and once for the gradient.
_ENTRY_COST = 2 * KERNEL_ENTRY_COST


class CholeskySolver(DirectSolver):
    """Ψ = L Lᵀ, from m products, or from the entries of Q that the data see if that is cheaper."""

    name = "cholesky"

    def __init__(self, system: System) -> None:
        self._system, noise = system, system.noise
        self._seen = None
        if by_entries(system):
            seen = SeenColumns.of(system)
            self._seen = seen.operator.to(system.data.dtype)
            self.inputs = (seen.core(system), *noise.representation())
        else:
            self.inputs = system.psi.representation()
        with torch.no_grad():
            matrix = dense_signal(system, None if self._seen is None else self.inputs[0])
            ratio = (matrix.diagonal() / noise.diagonal()).sum().item()
            self._root = cholesky(noise.add_to(matrix.clone()))
            share = noise_share(noise.diagonal(), self._root.diagonal() ** -2)
        self.statistics = Statistics(signal_to_noise=ratio * share)

    @staticmethod
    def requirements(system: System) -> tuple[float, float] | None:
        return min(_by_products(system), _from_entries(system) or (float("inf"), 0))

    @staticmethod
    def variance_cost(system: System) -> float:
        rows = len(system.data)
        return rows * (system.forward.cost + system.covariance.cost) + _CUBES * rows**3

    def inverse_times(self, rhs: Tensor) -> Tensor:
        return cholesky_solve(self._root, rhs)

    def logdet(self) -> Tensor:
        return 2 * self._root.diagonal().log().sum()

    def derivative(
        self, solution: Solution, logdet_weights: Tensor, vectors: Tensor, weights: Tensor
    ) -> Gradients:
        rows, signal, noise = len(self._root), self._system.signal, self._system.noise
        if self._seen is None and isinstance(noise, Diagonal):
            # Ψ⁻¹ = L⁻ᵀ L⁻¹, so the columns of L⁻ᵀ are probes that give the trace exactly.
            return self._system.psi.quadratic_derivative(
                torch.cat([inverse_triangle(self._root).T, vectors], dim=1),
                torch.cat([logdet_weights.expand(rows), weights]),
            )
        of_psi = torch.cholesky_inverse(self._root).mul_(logdet_weights)
        of_psi.addmm_(vectors * weights, vectors.T)
        if self._seen is None:
            return *signal.dense_derivative(of_psi), *noise.dense_derivative(of_psi)
        return self._seen.t_times(self._seen.t_times(of_psi).T), *noise.dense_derivative(of_psi)

    def explained_variance(self) -> Tensor:
        cross = Product(self._system.covariance, self._system.forward.mT)
        inverse_root, total = inverse_triangle(self._root).T, cross.zeros(cross.shape[0])
        for block in cross.column_blocks(len(inverse_root)):
            total += cross.times(inverse_root[:, block]).square().sum(dim=1)
        return total


def dense_signal(system: System, core: Tensor | None = None) -> Tensor:
    """A Q Aᵀ (m, m), without autograd. `core` is Q on the seen columns, if that is at hand."""
    if not by_entries(system):
        return system.signal.to_dense()
    seen = SeenColumns.of(system)
    operator = seen.operator.to(system.data.dtype)
    return operator.times(operator.times(seen.core(system) if core is None else core).T)


def by_entries(system: System) -> bool:
    """Whether A Q Aᵀ is formed faster from entries of Q than from products."""
    needs = _from_entries(system)
    return needs is not None and needs < _by_products(system)


def _by_products(system: System) -> tuple[float, float]:
    return dense_requirements([system.psi], _COPIES, _CUBES)


def _from_entries(system: System) -> tuple[float, float] | None:
    if not (SeenColumns.suits(system) and system.covariance.has_entries):
        return None
    seen, rows = SeenColumns.count(system), len(system.data)
    memory = system.data.element_size() * _COPIES * (rows**2 + seen**2)
    cost = _ENTRY_COST * seen**2 + 2 * (seen + rows) * system.forward.cost + _CUBES * rows**3
    return (cost, memory) if memory <= system.workspace.memory else None

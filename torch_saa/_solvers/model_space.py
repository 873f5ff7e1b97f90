"""The exact method for far more data than unknowns: Ψ = B Q Bᵀ + R is its own surrogate."""

from functools import cached_property

import torch
from torch import Tensor

from .._operators.base import Operator
from .._operators.matrices import Diagonal
from .._operators.structure import without_empty_columns
from .._preconditioners.low_rank import factor_cost
from .._preconditioners.projection import CORE_COPIES, Projection
from .base import DirectSolver
from .surrogate import SurrogateSolver
from .system import System

# Data for each unknown, below which the data's own space is no larger to speak of.
_LEAST_RATIO = 1.5
# The share of forming AᵀR⁻¹A that falls on one evaluation of a fit.
_ONCE = 0.1


class _SeenColumns(Projection):
    """B is A without its empty columns, and `nodes[0]` (r,) are the indices of the others."""

    @classmethod
    def of(cls, system: System) -> Projection:
        def compute() -> Projection:
            operator, seen = without_empty_columns(system.forward.detach().to(torch.float64))
            return cls(operator, [seen.nonzero()[:, 0]])

        return system.workspace.remember("seen columns", compute)

    def core(self, system: System) -> Tensor:
        return system.covariance.entries(self.nodes[0][:, None], self.nodes[0])


class ModelSpaceSolver(SurrogateSolver, DirectSolver):
    """Works on r × r matrices, for the r unknowns that any datum sees. AᵀR⁻¹A is formed once."""

    def __init__(self, system: System) -> None:
        # Built here, so that the factor's own use of it, without autograd, is not the first.
        _ = system.covariance
        self._system, self._seen = system, _SeenColumns.of(system)
        super().__init__(system, self._seen)
        self.report.products = self._seen.rank
        system.workspace.products += self._seen.rank

    @staticmethod
    def requirements(system: System) -> tuple[float, float] | None:
        plain = isinstance(system.noise, Diagonal) and system.given_signal is None
        if not plain or system.forward.with_gradients().requires_grad:
            return None
        rank = _SeenColumns.of(system).rank
        if _LEAST_RATIO * rank > len(system.data):
            return None
        # Variances that change in proportion need a new AᵀR⁻¹A, and each datum's leverage.
        passes = rank * system.forward.cost * (1 if len(system.noise.scale) > 1 else _ONCE)
        return factor_cost(rank) + passes, 8.0 * CORE_COPIES * rank**2

    def logdet_and_solve(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        # To factor Q its diagonal was raised by about its rounding, which biases the logarithm.
        core = self.inputs[0].detach()
        raised = torch.finfo(core.dtype).eps * core.diagonal().sum()
        self.report.truncation = (
            (raised * self._factor.logdet_derivative[0].diagonal().sum()).abs().item()
        )
        return super().logdet_and_solve(rhs)

    def explained(self, forward: Operator, fields: Tensor, tolerance: float) -> Tensor:
        seen = fields[self._seen.nodes[0]].double()
        gained, lost = ((root.T @ seen).square().sum(dim=0) for root in self._roots)
        return (gained - lost).to(fields.dtype)

    def explained_variance(self) -> Tensor:
        covariance = self._system.covariance
        total = covariance.zeros(covariance.shape[0])
        for sign, root in zip((1, -1), self._roots, strict=True):
            for block in covariance.column_blocks(len(root)):
                columns = covariance.zeros(len(total), block.stop - block.start)
                columns[self._seen.nodes[0]] = root[:, block].to(columns)
                total += sign * covariance.times(columns).square().sum(dim=1)
        return total

    @cached_property
    def _roots(self) -> tuple[Tensor, Tensor]:
        return self._factor.explained_roots()

"""The exact method for far more data than unknowns, where the low-rank factor is exact."""

import torch
from torch import Tensor

from .._operators.matrices import DENSE_ENTRY_COST, Diagonal
from .._operators.operator import Gradients, Operator
from .._operators.scattered import KERNEL_ENTRY_COST
from .._preconditioners.low_rank import LowRankFactor, factor_cost
from .._preconditioners.projection import CORE_COPIES, REUSES, SeenColumns
from .._support.memory import blocks
from .._system.system import System
from .solver import DirectSolver, Solution, Statistics

# With fewer data than this for each unknown, the factor in data space is no larger to speak of.
_LEAST_RATIO = 1.5


class ModelSpaceSolver(DirectSolver):
    """Works on r × r matrices, for the r unknowns that any datum sees. AᵀR⁻¹A is formed once."""

    name = "model space"

    def __init__(self, system: System) -> None:
        self._system, self._seen = system, SeenColumns.of(system)
        core = self._seen.core(system)
        self.inputs = (core, system.noise.scale)
        with torch.no_grad():
            self._factor = LowRankFactor(self._seen, system, core=core)
        self.statistics = Statistics(signal_to_noise=self._factor.signal_to_noise or 0.0)

    @staticmethod
    def requirements(system: System) -> tuple[float, float] | None:
        if not (isinstance(system.noise, Diagonal) and SeenColumns.suits(system)):
            return None
        rank = SeenColumns.count(system)
        if _LEAST_RATIO * rank > len(system.data):
            return None
        # Variances that change in proportion need a new AᵀR⁻¹A, and each datum's leverage.
        passes = rank * system.forward.cost * (1 if len(system.noise.scale) > 1 else 1 / REUSES)
        return factor_cost(rank) + passes, 8.0 * CORE_COPIES * rank**2

    @staticmethod
    def variance_cost(system: System) -> float:
        rank = SeenColumns.count(system)
        return (system.prior.size - rank) * rank * (DENSE_ENTRY_COST * rank + KERNEL_ENTRY_COST)

    def inverse_times(self, rhs: Tensor) -> Tensor:
        return self._factor.solve(rhs)

    def logdet(self) -> Tensor:
        return self._factor.logdet

    def solve_with_logdet(self, rhs: Tensor) -> Solution:
        # To factor Q its diagonal was raised by about its rounding, which biases the logarithm.
        core = self.inputs[0].detach()
        raised = torch.finfo(core.dtype).eps * core.diagonal().sum()
        gradient = self._factor.logdet_derivative[0].diagonal().sum()
        statistics = self.statistics._replace(truncation=(raised * gradient).abs().item())
        return super().solve_with_logdet(rhs)._replace(statistics=statistics)

    def derivative(
        self, solution: Solution, logdet_weights: Tensor, vectors: Tensor, weights: Tensor
    ) -> Gradients:
        of_forms = self._factor.quadratic_derivative(vectors, weights)
        pairs = zip(of_forms, self._factor.logdet_derivative, strict=True)
        return tuple((form + logdet_weights * logdet).to(vectors.dtype) for form, logdet in pairs)

    def explained(self, forward: Operator, fields: Tensor) -> Tensor:
        return self._factor.explained(fields[self._seen.nodes[0]].double()).to(fields.dtype)

    def explained_variance(self) -> Tensor:
        covariance, seen = self._system.covariance, self._seen.nodes[0]
        total = covariance.zeros(covariance.shape[0])
        unseen = (total == 0).index_fill_(0, seen, False).nonzero()[:, 0]
        total[seen] = (self.inputs[0].diagonal() - self._factor.variances_left()).to(total)
        for block in blocks(len(unseen), len(seen)):
            cross = covariance.entries(seen[:, None], unseen[block]).double()
            total[unseen[block]] = self._factor.explained(cross).to(total)
        return total

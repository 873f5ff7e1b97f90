"""The contract of a solver. A solver holds one Ψ, and no call changes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._operators.operator import Gradients, Operator
from .._system.system import System

# From a solution (m, p) and the tolerance that it has met, the tolerance that is really needed.
Tighten = Callable[[Tensor, float], float]

# Forming a matrix takes one product for each row. Its gradient takes the first half of another
# product, the one with Aᵀ and the forward FFT, which we count as 0.6.
_PRODUCTS_PER_ROW = 1.6


class Statistics(NamedTuple):
    """How accurate one run of a solver was, and what it cost.

    Attributes:
        signal_to_noise: An estimate of tr(R⁻¹ A Q Aᵀ), the factor by which rounding is amplified.
        truncation: The estimated bias of logdet Ψ from stopping Lanczos, in nats.
        steps: The mean number of Lanczos steps: of the probes if there are any, else of the solves.
        dtype: The precision of those steps, if it was lower than that of the model.
        failure: Why the result falls short of its tolerance, with the remedy; empty if it does not.
        is_over_budget: Whether the run was abandoned, so that the planner may choose again.
    """

    signal_to_noise: float
    truncation: float = 0.0
    steps: float = 0.0
    dtype: torch.dtype | None = None
    failure: str = ""
    is_over_budget: bool = False


class Solution(NamedTuple):
    """The result of one run.

    Attributes:
        vectors: (m, p) Ψ⁻¹ times the right-hand sides.
        statistics: Its accuracy and its cost.
        logdets: (N,) independent estimates of logdet Ψ, if they were asked for. N = 1 is exact.
        trace_vectors: (m, N) vectors ζ from which `Solver.derivative` estimates tr(Ψ⁻¹ ∂Ψ).
    """

    vectors: Tensor
    statistics: Statistics
    logdets: Tensor | None = None
    trace_vectors: Tensor | None = None


class Solver(ABC):
    """One way to get logdet Ψ, Ψ⁻¹ B and their derivatives, at one θ."""

    # The tensors that Ψ depends on, in the order of `derivative`'s result.
    inputs: tuple[Tensor, ...]

    @abstractmethod
    def solve(self, rhs: Tensor, tolerance: float, tighten: Tighten | None = None) -> Solution:
        """Solve with `rhs` (m, p). `tolerance` bounds the error of each rhsᵀ Ψ⁻¹ rhs, in nats.

        A solver that stops at the tolerance first asks `tighten` whether to go on to a smaller one.
        """

    @abstractmethod
    def solve_with_logdet(self, rhs: Tensor) -> Solution:
        """Solve with `rhs` (m, p), and find logdet Ψ in the same run."""

    @abstractmethod
    def derivative(
        self, solution: Solution, logdet_weights: Tensor, vectors: Tensor, weights: Tensor
    ) -> Gradients:
        """The gradient of Σₜ logdet_weightsₜ logdetsₜ + Σₖ weightsₖ vectorsₖᵀ Ψ vectorsₖ."""

    def inverse_form(self, rhs: Tensor, accuracy: float) -> Solution:
        """A solution whose `vectors` are rhsᵀ Ψ⁻¹ rhs (p, p), to a relative `accuracy`."""
        found = self.solve(rhs, accuracy * len(rhs))
        return found._replace(vectors=rhs.T @ found.vectors)


class DirectSolver(Solver):
    """A solver that holds a factorisation of Ψ, and so is exact up to rounding."""

    # Its name in a `Plan`.
    name: str
    statistics: Statistics

    @abstractmethod
    def __init__(self, system: System) -> None: ...

    @staticmethod
    @abstractmethod
    def requirements(system: System) -> tuple[float, float] | None:
        """The cost (as `Operator.cost`) and the bytes of F with its gradient; None if unsuited."""

    @staticmethod
    def variance_cost(system: System) -> float:
        """The cost of `explained_variance`, beyond that of the factorisation. Default: none."""
        return 0.0

    @abstractmethod
    def inverse_times(self, rhs: Tensor) -> Tensor:
        """Ψ⁻¹ rhs, for `rhs` (m, p)."""

    @abstractmethod
    def logdet(self) -> Tensor:
        """logdet Ψ, a scalar."""

    @abstractmethod
    def explained_variance(self) -> Tensor:
        """(n,) the diagonal of Q Aᵀ Ψ⁻¹ A Q."""

    def explained(self, forward: Operator, fields: Tensor) -> Tensor:
        """(k,) xᵀ Aᵀ Ψ⁻¹ A x for each column x of `fields` (n, k), where A is `forward`."""
        seen = forward.times(fields)
        return (seen * self.inverse_times(seen)).sum(dim=0)

    def solve(self, rhs: Tensor, tolerance: float, tighten: Tighten | None = None) -> Solution:
        return Solution(self.inverse_times(rhs), self.statistics)

    def solve_with_logdet(self, rhs: Tensor) -> Solution:
        return Solution(self.inverse_times(rhs), self.statistics, self.logdet()[None].to(rhs.dtype))


def dense_requirements(parts: list[Operator], copies: int, cubes: float) -> tuple[float, float]:
    """`DirectSolver.requirements` for forming and factoring each of `parts`.

    For a part of order k, `copies` matrices are alive at once, and the work is `cubes` × k³.
    """
    cost = sum(_PRODUCTS_PER_ROW * x.shape[0] * x.cost + cubes * x.shape[0] ** 3 for x in parts)
    return cost, copies * sum(x.dtype.itemsize * x.numel() for x in parts)

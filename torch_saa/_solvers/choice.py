"""From the options that a user chose to a solver."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .._preconditioners.base import Factor, Preconditioner
from .._preconditioners.choice import Request, factor_of, resolve
from .._support.inputs import instance, option
from .base import DirectSolver, Solver
from .cholesky import CholeskySolver
from .gaps import GapSolver
from .kronecker import KroneckerSolver
from .lanczos import LanczosOptions, LanczosSolver
from .model_space import ModelSpaceSolver
from .system import System

Factors = Callable[[Preconditioner | None, System], Factor]

_DIRECT: tuple[type[DirectSolver], ...] = (KroneckerSolver, ModelSpaceSolver, CholeskySolver)
# As `Operator.cost`: what Lanczos adds to a product for each datum, and work too small to matter.
_LANCZOS_ENTRY_COST = 1000
_TRIVIAL_COST = 5e9


@dataclass(frozen=True)
class Strategy:
    """The user's choice of algorithm."""

    method: str
    preconditioner: Request
    lanczos: LanczosOptions
    through_gaps: bool = True

    def __post_init__(self) -> None:
        option(self.method, "method", ("auto", "slq", "exact"))
        if isinstance(self.preconditioner, str):
            option(self.preconditioner, "preconditioner (if not None or a basis)", ("auto",))
        else:
            kinds = '"auto", None or a basis or other Preconditioner'
            instance(self.preconditioner, "preconditioner", Preconditioner | None, kinds)

    def is_exact(self, system: System, lanczos_products: float) -> bool:
        """Whether to use a direct solver, if Lanczos would need about so many products."""
        if self.method != "auto":
            return self.method == "exact"
        _, cost, memory = _direct(system)
        product = system.psi.cost + _LANCZOS_ENTRY_COST * len(system.data)
        fits = memory <= system.workspace.memory
        return fits and cost <= lanczos_products * product + _TRIVIAL_COST

    def gaps(self, system: System) -> int:
        """How many gaps a `GapSolver` would fill; 0 if it is unsuited or not wanted."""
        automatic = self.method == "auto" and self.preconditioner == "auto"
        return GapSolver.gaps(system) if automatic and self.through_gaps else 0

    def resolve(self, system: System, columns: int) -> Preconditioner | None:
        """The preconditioner, for Lanczos runs on so many columns at each θ."""
        return resolve(self.preconditioner, system, columns)

    def iterative_solver(
        self,
        system: System,
        probes: Callable[[int], Tensor],
        columns: int,
        factors: Factors = factor_of,
    ) -> Solver:
        """`probes` gives (rows, N) vectors for the log-determinant, and N may be 0."""
        # Built here, so that it is differentiable whoever asks for it first.
        _ = system.psi
        if gaps := self.gaps(system):
            return GapSolver(system, probes(gaps), self.lanczos)
        factor = factors(self.resolve(system, columns), system)
        return LanczosSolver(system, factor, probes(len(system.data)), self.lanczos)


def direct_solver(system: System) -> DirectSolver:
    """The direct solver that the structure of Ψ allows."""
    kind, _, memory = _direct(system)
    task = f"The exact method for {len(system.data)} data"
    system.workspace.require(memory, task, 'Use method="slq"')
    return kind(system)


def is_trivial(system: System) -> bool:
    """Whether the exact method takes no time to speak of."""
    return max(_direct(system)[1], len(system.data) * system.covariance.cost) <= _TRIVIAL_COST


def _direct(system: System) -> tuple[type[DirectSolver], float, float]:
    """The cheapest kind among those that fit in memory, with its cost and its bytes."""
    suited = ((kind, *needs) for kind in _DIRECT if (needs := kind.requirements(system)))
    return min(suited, key=lambda x: (x[2] > system.workspace.memory, x[1]))

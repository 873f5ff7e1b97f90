"""From the options that a user chose to a solver."""

from dataclasses import dataclass

from torch import Tensor

from .._preconditioners.base import Preconditioner
from .._preconditioners.choice import Request, factor_of, resolve
from .._support.inputs import instance, option
from .._support.memory import require_memory
from .base import DirectSolver
from .cholesky import CholeskySolver
from .kronecker import KroneckerSolver
from .lanczos import LanczosOptions, LanczosSolver
from .system import System

# The first that suits a system is the cheapest.
_DIRECT: tuple[type[DirectSolver], ...] = (KroneckerSolver, CholeskySolver)
# As `Operator.cost`: what Lanczos adds to a product for each datum, and work too small to matter.
_LANCZOS_ENTRY_COST = 1000
_TRIVIAL_COST = 5e9
# For choosing a preconditioner when there are no probes: the block that a posterior solves at once.
_USUAL_PROBES = 24


@dataclass(frozen=True)
class Strategy:
    """The user's choice of algorithm."""

    method: str
    preconditioner: Request
    lanczos: LanczosOptions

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
        fits = memory <= system.workspace.memory_limit
        return fits and cost <= lanczos_products * product + _TRIVIAL_COST

    def resolve(self, system: System, probes: int) -> Preconditioner | None:
        """The preconditioner, for evaluations with so many probes."""
        return resolve(self.preconditioner, system, (probes or _USUAL_PROBES) + 1)

    def iterative_solver(self, system: System, probes: Tensor) -> LanczosSolver:
        """`probes` (m, N) serve the log-determinant, and N may be 0."""
        # Built here, so that it is differentiable whoever asks for it first.
        _ = system.psi
        factor = factor_of(self.resolve(system, probes.shape[1]), system)
        return LanczosSolver(system, factor, probes, self.lanczos)


def direct_solver(system: System) -> DirectSolver:
    """The direct solver that the structure of Ψ allows."""
    kind, _, memory = _direct(system)
    task = f"The exact method for {len(system.data)} data"
    require_memory(memory, task, 'Use method="slq"', system.workspace.memory_limit)
    return kind(system)


def _direct(system: System) -> tuple[type[DirectSolver], float, float]:
    return next((kind, *needs) for kind in _DIRECT if (needs := kind.requirements(system)))

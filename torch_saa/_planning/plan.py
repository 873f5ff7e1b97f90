"""The planner: the one place that chooses a solver, a preconditioner and a precision."""

import logging
import math
from dataclasses import dataclass
from typing import NamedTuple

import torch

from .._preconditioners.preconditioner import Preconditioner
from .._solvers.cholesky import CholeskySolver
from .._solvers.gaps import GapSolver
from .._solvers.kronecker import KroneckerSolver
from .._solvers.model_space import ModelSpaceSolver
from .._solvers.slq import LanczosOptions
from .._solvers.solver import DirectSolver
from .._support.inputs import instance, option
from .._system.system import System
from .candidates import Candidate, Overrun, best_candidate
from .cost_model import product_cost
from .workload import Workload

# What users pass: a preconditioner, None for whitening the noise alone, or "auto".
PreconditionerOption = Preconditioner | str | None

DIRECT_SOLVERS: dict[str, type[DirectSolver]] = {
    kind.name: kind for kind in (KroneckerSolver, ModelSpaceSolver, CholeskySolver)
}
# Work below this, as `Operator.cost`, takes about a tenth of a second. Nobody would wait for it.
_TRIVIAL_COST = 5e9
# A direct solver is preferred until it costs as much as this many Lanczos steps on every column.
# That is generous to it, since it has no Monte Carlo error.
_BREAK_EVEN_STEPS = 25
# An evaluation of F by plain Lanczos on a series of frames takes about this many products: 25
# columns at 30 to 40 steps, as in Table 4 of `benchmarks/paper.py`.
_LANCZOS_PRODUCTS = 1000
# After this many overruns the preconditioner stays, so that the search ends.
_MAX_OVERRUNS = 3
# A run that was abandoned is taken to need this multiple of its budget. It is a guess.
_STILL_NEEDED = 2

_LOGGER = logging.getLogger("torch_saa")


@dataclass(frozen=True)
class Plan:
    """Which algorithm ran, and why.

    Attributes:
        solver: "cholesky", "kronecker" or "model space", which are exact; "lanczos"; "gaps" or
            "factored gaps", for a separable problem with missing data; or "gibbs".
        preconditioner: That of "lanczos". None whitens only the noise.
        dtype: The precision of the solver's steps.
        reason: Why this plan was chosen, in a sentence or two.
    """

    solver: str
    preconditioner: Preconditioner | None
    dtype: torch.dtype
    reason: str

    def __str__(self) -> str:
        aid = f" with {self.preconditioner or 'no preconditioner'}" * (self.solver == "lanczos")
        return f"{self.solver}{aid}, in {str(self.dtype).removeprefix('torch.')}. {self.reason}"


@dataclass(frozen=True)
class Request:
    """The user's choice of algorithm. Their own probes rule out a solver that works on the gaps."""

    method: str = "auto"
    preconditioner: PreconditionerOption = "auto"
    lanczos: LanczosOptions = LanczosOptions()  # noqa: RUF009
    has_own_probes: bool = False

    def __post_init__(self) -> None:
        option(self.method, "method", ("auto", "slq", "exact"))
        if isinstance(self.preconditioner, str):
            option(self.preconditioner, "preconditioner (if not None or a basis)", ("auto",))
        else:
            kinds = '"auto", None or a basis or other Preconditioner'
            instance(self.preconditioner, "preconditioner", Preconditioner | None, kinds)


class Decision(NamedTuple):
    """A `plan`, the mean steps that a run of it may take, and all that is needed to revise it.

    `candidate` holds what is predicted of Lanczos, if that is the plan.
    """

    plan: Plan
    budget: float
    request: Request
    workload: Workload
    overruns: tuple[Overrun, ...]
    candidate: Candidate | None = None

    @property
    def is_exact(self) -> bool:
        return self.plan.solver in DIRECT_SOLVERS


@torch.no_grad()
def plan(
    system: System, request: Request, workload: Workload, overruns: tuple[Overrun, ...] = ()
) -> Decision:
    """Choose how to do `workload` on `system`. The result depends on the arguments alone.

    The first rule that applies decides.

    1. `method="exact"` gets the cheapest direct solver that the structure of Ψ allows.
    2. So does `method="auto"`, if that fits in memory and costs under 25 Lanczos steps a column.
    3. With both options "auto", a separable Ψ with few enough gaps is solved through the gaps.
    4. Otherwise Lanczos runs, with the user's preconditioner or with `best_candidate`. Under
       `method="auto"` the direct solver still wins if it is predicted to be faster than that, or
       once Lanczos has really cost as much.

    In a fit and in solves, the steps may run in float32 if a product is costly. The solver then
    measures the rounding, and keeps to float64 where the tolerance needs that.
    """
    name, each_step = cheapest_direct(system)[0], workload.width * product_cost(system)
    break_even = _break_even_steps(system, workload) if request.method == "auto" else math.inf
    dtype, winner, budget = system.data.dtype, None, math.inf
    if request.method == "exact":
        reason = 'It is the cheapest direct solver, and method="exact" was asked for.'
    elif break_even <= _BREAK_EVEN_STEPS:
        reason = (
            f"It is exact, and costs less than {_BREAK_EVEN_STEPS} Lanczos steps would, "
            "or at most a tenth of a second more."
        )
    elif through_gaps := _gap_solver(system, request, workload):
        name, reason = through_gaps, "Psi is separable but for its gaps, so only they need steps."
    else:
        candidate = _candidate(system, request, workload, overruns)
        spent = sum(steps for _, steps in overruns) / _STILL_NEEDED * workload.depth
        is_slower = spent > break_even or candidate.time >= break_even * each_step
        if is_slower or len(overruns) > _MAX_OVERRUNS:
            reason = "It is exact, and Lanczos would take longer with any preconditioner."
        else:
            name, winner, reason = "lanczos", candidate, candidate.reason
            if overruns and workload.task != "solves":
                _require_room(system, min(candidate.steps, request.lanczos.max_steps))
            patience = max(candidate.budget * workload.depth, _TRIVIAL_COST / each_step)
            budget = min(break_even, patience if len(overruns) < _MAX_OVERRUNS else math.inf)
            if workload.allows_single(system):
                dtype = torch.float32
    reason += f" Lanczos overran its budget {len(overruns)} time(s) before." * bool(overruns)
    chosen = Plan(name, None if winner is None else winner.preconditioner, dtype, reason)
    _LOGGER.info("For the %s, with %d columns: %s", *workload, chosen)
    return Decision(chosen, budget, request, workload, overruns, winner)


def replan(system: System, decision: Decision) -> Decision:
    """The only revision of a plan: after a run overran its budget."""
    needed = _STILL_NEEDED * decision.budget / decision.workload.depth
    overrun = decision.plan.preconditioner, needed
    return plan(system, decision.request, decision.workload, (*decision.overruns, overrun))


def suits(system: System, chosen: Plan) -> bool:
    """Whether `system` has the structure that the solver needs. Another θ may have broken it."""
    kind = DIRECT_SOLVERS.get(chosen.solver, GapSolver)
    return chosen.solver in ("lanczos", "cholesky") or kind.requirements(system) is not None


def repays_rebuilding(decision: Decision, distance: float) -> bool:
    """Whether a preconditioner is built anew, after log θ has moved by `distance` since the last.

    Any preconditioner gives the right answer. An old one widens the spectrum, and so takes up to
    exp(`distance`) times the steps.
    """
    if (predicted := decision.candidate) is None or predicted.setup <= _TRIVIAL_COST:
        return True
    return distance > math.log(predicted.time / (predicted.time - predicted.setup))


def is_trivial(system: System) -> bool:
    """Whether the exact method takes no time to speak of."""
    cost = max(cheapest_direct(system)[1], len(system.data) * system.covariance.cost)
    return cost <= _TRIVIAL_COST


def _require_room(system: System, steps: float) -> None:
    """Refuse at once if even one probe's Lanczos vectors cannot be kept for that many `steps`."""
    task = f"Lanczos, with the best preconditioner that fits, for its {steps:.0f} steps,"
    needed = steps * len(system.data) * torch.float32.itemsize
    system.workspace.require(needed, task, "Use fewer data")


def _break_even_steps(system: System, workload: Workload) -> float:
    """The Lanczos steps that cost as much as the direct solver; infinite if that does not fit."""
    _, cost, memory = cheapest_direct(system)
    if memory > system.workspace.memory:
        return math.inf
    # Half of a direct solver's cost is that of the gradient, which solves do not need.
    cost /= 2 if workload.task == "solves" else 1
    return max(cost - _TRIVIAL_COST, 0) / (workload.width * product_cost(system))


def cheapest_direct(system: System) -> tuple[str, float, float]:
    """The name, the cost and the bytes of the cheapest direct solver, of any that fit in memory."""
    suited = ((name, kind.requirements(system)) for name, kind in DIRECT_SOLVERS.items())
    found = [(name, *needs) for name, needs in suited if needs is not None]
    return min(found, key=lambda x: (x[2] > system.workspace.memory, x[1]))


def _gap_solver(system: System, request: Request, workload: Workload) -> str | None:
    is_open = (request.method, request.preconditioner) == ("auto", "auto")
    if request.has_own_probes or not is_open or not (needs := GapSolver.requirements(system)):
        return None
    cost, memory, gaps = needs
    is_cheaper = cost <= _TRIVIAL_COST + _LANCZOS_PRODUCTS * product_cost(system)
    if not (gaps and is_cheaper and memory <= system.workspace.memory):
        return None
    return "factored gaps" if _repays_factoring(system, workload, gaps) else "gaps"


def _repays_factoring(system: System, workload: Workload, gaps: int) -> bool:
    """Forming the block at the gaps costs one Lanczos step for each gap."""
    fits = 2 * gaps**2 * system.data.element_size() <= system.workspace.memory
    return fits and workload.task == "solves" and workload.columns * _BREAK_EVEN_STEPS > gaps


def _candidate(
    system: System, request: Request, workload: Workload, overruns: tuple[Overrun, ...]
) -> Candidate:
    if isinstance(request.preconditioner, str):
        return best_candidate(system, workload, overruns)
    return Candidate(request.preconditioner, 0, 0, math.inf, "That preconditioner was asked for.")

"""Carrying out a plan, and asking the planner again when a run shows that the plan was wrong."""

from dataclasses import replace

import torch
from torch import Tensor

from .._preconditioners.bases import Basis, projection_of
from .._preconditioners.low_rank import LowRankFactor
from .._preconditioners.preconditioner import Factor
from .._preconditioners.projection import Projection
from .._solvers.function import LogdetAndInverseForm
from .._solvers.gaps import GapSolver
from .._solvers.recurrence import Recurrences
from .._solvers.slq import LanczosOptions, LanczosSolver, Probes
from .._solvers.solver import Solution, Solver, Tighten
from .._support.cache import Cache
from .._system.system import System
from .plan import DIRECT_SOLVERS, Decision, replan


def _no_probes(rows: int, like: Tensor) -> Tensor:
    return like.new_zeros(rows, 0)


class PlannedSolver:
    """The solver that a `decision` names for `system`, for one piece of work.

    Args:
        system: The problem at one θ.
        decision: From `plan`. The attribute of this name follows any revision.
        options: Those of Lanczos, in place of the request's.
        probes: For the log-determinant. Without them it can only solve.
        built: Keeps factorisations for other work on the same `system`.
        factor: A preconditioner's factor for `system`, if one is at hand.
    """

    solver: Solver

    def __init__(
        self,
        system: System,
        decision: Decision,
        options: LanczosOptions | None = None,
        probes: Probes = _no_probes,
        built: Cache | None = None,
        factor: Factor | None = None,
    ) -> None:
        self.system, self.decision, self.factor = system, decision, factor
        self._options, self._probes = options or decision.request.lanczos, probes
        self._built = built or Cache(capacity=1)
        self._build()

    def solve(self, rhs: Tensor, tolerance: float, tighten: Tighten | None = None) -> Solution:
        """See `Solver.solve`."""
        while (found := self.solver.solve(rhs, tolerance, tighten)).statistics.is_over_budget:
            self._revise()
        return found

    def inverse_form(self, rhs: Tensor, accuracy: float) -> Solution:
        """See `Solver.inverse_form`."""
        while (found := self.solver.inverse_form(rhs, accuracy)).statistics.is_over_budget:
            self._revise()
        return found

    def logdet_and_form(self, rhs: Tensor) -> tuple[Tensor, Tensor, Solution]:
        """The differentiable results of `LogdetAndInverseForm`."""
        while True:
            found = LogdetAndInverseForm.apply(self.solver, rhs, *self.solver.inputs)
            if not found[2].statistics.is_over_budget:
                return found
            self._revise()

    def _revise(self) -> None:
        self.decision = replan(self.system, self.decision)
        # The old solver is freed first, so that two factorisations are never held together.
        self.factor = None
        del self.solver
        self._build()

    def _build(self) -> None:
        system, plan = self.system, self.decision.plan
        if plan.solver != "lanczos":
            self.solver = self._built.get(plan.solver, (), self._without_preconditioner)
            return
        allows_single = plan.dtype != system.data.dtype

        def measured() -> Recurrences:
            return Recurrences(system, self.factor or self._factor(), allows_single=allows_single)

        name = repr(plan.preconditioner), self._shrinkage, allows_single
        recurrences = self._built.get(name, plan.preconditioner, measured)
        self.factor, options = (
            recurrences.factor,
            replace(self._options, budget=self.decision.budget),
        )
        if self._shrinkage > 1:
            options = replace(options, control_variate=False)
        self.solver = LanczosSolver(recurrences, self._probes, options)

    def _without_preconditioner(self) -> Solver:
        system, name = self.system, self.decision.plan.solver
        if name not in DIRECT_SOLVERS:
            return GapSolver(system, self._probes, self._options, is_factored=name != "gaps")
        _, memory = DIRECT_SOLVERS[name].requirements(system) or (0, 0)
        task = f"The exact method for {len(system.data)} data"
        system.workspace.require(memory, task, 'Use method="slq"')
        return DIRECT_SOLVERS[name](system)

    @torch.no_grad()
    def _factor(self) -> Factor:
        if (preconditioner := self.decision.plan.preconditioner) is None:
            return LowRankFactor(Projection.empty(self.system), self.system)
        if self._shrinkage > 1 and isinstance(preconditioner, Basis):
            projection = projection_of(preconditioner, self.system)
            return LowRankFactor(projection, self.system, shrinkage=self._shrinkage)
        return preconditioner.factor(self.system)

    @property
    def _shrinkage(self) -> float:
        return 1.0 if self.decision.candidate is None else self.decision.candidate.shrinkage

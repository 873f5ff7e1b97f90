"""One model's share of the objective of a fit."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._model.coordinates import Coordinates
from .._model.evaluation import Evaluation
from .._model.hyperpriors import no_penalty, penalty_of
from .._model.mll import SAAMarginalLogLikelihood
from .._model.parts import problem_of, refuse_learned_forward
from .._nonlinear.gauss_newton import GaussNewton
from .._operators.operator import Operator, approximations
from .._optimize.point import Accuracy, Curvature, Point
from .._planning.plan import Decision, Plan, is_trivial, plan, repays_rebuilding, suits
from .._planning.planned_solver import PlannedSolver
from .._planning.workload import Workload
from .._preconditioners.preconditioner import Factor
from .._support.graphs import leaves_of
from .._system.gap_groups import GapGroup, split_by_gaps
from .._system.regression import Penalty
from .._system.system import System
from .._system.trends import FittedTrend
from .bounds import Region
from .curvature import average_information
from .schedule import FINE_PROBES, Schedule
from .screening import screened_weights

# Up to this many parameters, each is worth a solve, or an evaluation, for its curvature.
MAX_MEASURED = 12
# After θ has moved by less than this in every logarithm, the last curvature still serves.
_SAME_CURVATURE = 0.15
# After θ has moved by less than this in every logarithm, a new plan would differ little.
_SAME_PLAN = 0.7
# While θ moves, a mean Jacobian averages over no more variance of u, or sparse counts would
# diverge.
_MOST_VARIANCE = 1.0


class Details(NamedTuple):
    """What is kept of one term at a `Point`. `weights` (m,) are Ψ⁻¹ r, and `steps` Lanczos'."""

    fitted: list[FittedTrend]
    weights: Tensor
    steps: float
    plan: Plan


class Term:
    """The F of one model, and all that a fit knows of it. None of that outlives the fit.

    If the sets of a batch have different gaps, each `group` of them is a term, with its `number`.

    Attributes:
        coordinates: Those of this model, which are at the indices `place` among all.
        region: Their bounds and starts, once the objective has set them.
        search: For a nonlinear model, it holds the present linearisation.
        inflation: A factor on the noise variance, while the field is still far from the data.
        latest: The last evaluation. Its graph is valid until the parameters next move.
        is_trivial: Whether an exact evaluation takes no time to speak of.
    """

    region: Region
    schedule: Schedule

    def __init__(
        self,
        mll: SAAMarginalLogLikelihood,
        whole: Coordinates,
        group: GapGroup | None = None,
        number: int = 0,
    ) -> None:
        self.model, self._group = mll.model, group
        self.options = replace(mll.options, seed=mll.options.seed + number)
        self.coordinates, self.place = whole.of(self.model)
        self.penalty: Penalty = no_penalty if number else partial(penalty_of, self.model)
        problem = problem_of(self.model)
        self.workspace, self.nonlinearity = problem.workspace, problem.nonlinearity
        self.earlier_products = self.workspace.products
        self.mixture, self.inflation = problem.noise.mixture(), 1.0
        self.search: GaussNewton | None = None
        if (parts := self.nonlinearity) is not None:
            start = problem.trial(*parts.start(averaged=parts.is_exponential))
            self.search = GaussNewton(problem, problem.linearize(start), _MOST_VARIANCE)
        if self.mixture is not None and not self.mixture.log_weights.any():
            with torch.no_grad():
                self.mixture.set_weights(screened_weights(self.system()), problem.observed)
        self.latest: Evaluation | None = None
        self.is_trivial = False
        self._solver: PlannedSolver | None = None
        self._decision: Decision | None = None
        self._factor: Factor | None = None
        self._curvature: Curvature | None = None
        # The coordinates at which the plan and the preconditioner's factor were made.
        self._planned_at: np.ndarray | None = None
        self._factored_at: np.ndarray | None = None
        self._revision, self._is_plan_final, self._has_same_A = 0, False, False

    @property
    def decision(self) -> Decision:
        """The plan in use, with any revision that the last solver made."""
        decision = self._decision if self._solver is None else self._solver.decision
        assert decision is not None
        return decision

    def system(self) -> System:
        """The linear Gaussian problem at the model's present θ."""
        problem = problem_of(self.model)
        if self.inflation != 1:
            problem = replace(problem, inflation=torch.full_like(problem.data, self.inflation**0.5))
        system = problem.system(None if self.search is None else self.search.linearization)
        if (group := self._group) is None:
            return system
        # What was computed from a constant A is kept.
        kept = group.system.workspace if system.workspace is self.workspace else None
        return replace(system, batch=system.batch[:, group.sets]).on_rows(group.rows, kept)

    def solve_nearby(self, rhs: Tensor, tolerance: float) -> Tensor:
        """Ψ⁻¹ `rhs` (m, k) at the θ that was last evaluated, which costs no new factorisation."""
        # An evaluation that failed has left no solver.
        return (self._solver or self.solver(self.system())).solve(rhs, tolerance).vectors

    def note_change(self, *, has_new_jacobian: bool) -> None:
        """Take note that F has become another function of θ."""
        self._revision += 1
        if has_new_jacobian:
            self._has_same_A = False
        self._curvature = self.latest = self._planned_at = self._factored_at = None

    def solver(self, system: System, accuracy: Accuracy | None = None) -> PlannedSolver:
        """The solver for an evaluation at an `accuracy`; or, without one, for solves alone.

        While evaluations are rough, a plan stays until θ has moved far. That of the first accurate
        one stays until the Jacobian changes, so that later values share their noise. The factor of
        a preconditioner stays for as long as that is quicker than building a new one.
        """
        self._free_solver()
        factor, self._factor, x = self._factor, None, self.coordinates.get()
        is_rough_evaluation = accuracy is not None and not self._is_plan_final
        has_left = is_rough_evaluation and _distance(x, self._planned_at) > _SAME_PLAN
        if has_left or not self._has_same_A or not suits(system, self.decision.plan):
            before = None if self._decision is None else self._decision.plan.preconditioner
            self._plan(system)
            self._planned_at, self._factored_at = x, None
            # A factor can be renewed only for the same preconditioner and the same A.
            if before != self.decision.plan.preconditioner or not self._has_same_A:
                factor = None
        accuracy = accuracy or Accuracy()
        self._is_plan_final |= self.schedule.is_fine(accuracy)
        self._has_same_A = True
        if factor is None or repays_rebuilding(self.decision, _distance(x, self._factored_at)):
            with torch.no_grad():
                factor, self._factored_at = factor and factor.renewed(system), x
        options = self.schedule.options(accuracy)
        lanczos, probes = options.request.lanczos, options.draw_probes
        self._solver = PlannedSolver(system, self.decision, lanczos, probes, factor=factor)
        return self._solver

    def evaluate(self, x: np.ndarray, accuracy: Accuracy) -> Point:
        """F with its gradient and its curvature, for a model that is at `x` already."""
        self._free_solver()
        solver = self.solver(self.system().for_many_products(), accuracy)
        found = Evaluation(solver, self.penalty, restricted=self.options.restricted)
        broadcast, ran = self.workspace.group.broadcast, solver.decision
        gradient = broadcast(self.coordinates.gradient(found.per_probe.mean()))
        curvature = None
        if not found.failure and 0 < len(x) <= MAX_MEASURED:
            curvature = self._curvature
            is_near = curvature is not None and np.abs(x - curvature.x).max() < _SAME_CURVATURE
            if not is_near or (self.is_trivial and ran.is_exact):
                curvature = average_information(self, solver, x, found.weights, gradient)
                curvature = self._curvature = broadcast(curvature)
        is_accurate = ran.is_exact or self.schedule.is_fine(accuracy)
        dtype = found.statistics.dtype or found.weights.dtype
        point = Point(
            x=x,
            samples=found.per_probe.detach().cpu().double().numpy(),
            gradient=gradient,
            curvature=curvature,
            bias=found.bias,
            std_error=found.std_error,
            failure=found.failure,
            epoch=(
                self._revision,
                repr(ran.plan.preconditioner),
                is_accurate,
                len(found.per_probe),
            ),
            piece=approximations(solver.system.covariance),
            is_accurate=is_accurate,
            details=Details(
                found.fitted,
                found.weights,
                found.statistics.steps,
                replace(ran.plan, dtype=dtype),
            ),
        )
        self.latest, self.schedule = found, self.schedule.after(point)
        return point

    def _free_solver(self) -> None:
        """Keep only its plan and its factor, so that two systems are never held together."""
        self.latest = None
        if self._solver is not None:
            self._decision, self._factor, self._solver = self.decision, self._solver.factor, None

    def _plan(self, system: System) -> None:
        is_first = self._decision is None
        overruns = () if is_first else self.decision.overruns
        is_open = "num_probes" in self.options.adaptive
        columns = (FINE_PROBES if is_open else self.options.num_probes) + system.copies
        self._decision = plan(system, self.options.request, Workload("fit", columns), overruns)
        self.is_trivial = is_trivial(system)
        if is_first or not (self.schedule.can_be_rough or self._decision.is_exact):
            self.schedule = Schedule.first(self.options, system, self._decision)


def terms_of(mll: SAAMarginalLogLikelihood, whole: Coordinates) -> list[Term]:
    """One term for each pattern of gaps in the model's data."""
    problem = problem_of(mll.model)
    refuse_learned_forward(mll.model, problem)
    _refuse_computed(problem.workspace.differentiable(), mll.model)
    if not problem.data.isnan().any():
        return [Term(mll, whole)]
    with torch.no_grad():
        groups = split_by_gaps(problem.system(), restricted=mll.options.restricted)
    return [Term(mll, whole, group, number) for number, group in enumerate(groups)]


def _distance(x: np.ndarray, earlier: np.ndarray | None) -> float:
    """The largest change of a coordinate; infinite if there is no `earlier` point."""
    return math.inf if earlier is None else float(np.abs(x - earlier).max(initial=0))


def _refuse_computed(forward: Operator, model: torch.nn.Module) -> None:
    """A tensor that was computed once would not follow the parameters that a fit moves."""
    sources = {id(leaf) for x in forward.representation() for leaf in leaves_of(x)}
    for name, parameter in model.named_parameters():
        if id(parameter) in sources:
            raise ValueError(
                f"A holds a tensor that was computed once from {name}, so it would not follow the "
                "fit. Compute it inside the function of an AutogradOperator."
            )

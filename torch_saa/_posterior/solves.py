"""Solves with one Ψ, each by the solver that the planner picks for its number of columns."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._operators.checks import guarded
from .._operators.operator import Gradients, Operator
from .._operators.psi import start_backward
from .._planning.plan import Decision, Request, plan
from .._planning.planned_solver import PlannedSolver
from .._planning.workload import SOLVE_DEPTH, Workload
from .._solvers.solver import Statistics
from .._support.cache import Cache
from .._support.errors import ConvergenceWarning
from .._support.graphs import split_overflow
from .._support.memory import LARGEST_BLOCK, blocks
from .._support.modes import plain_modes
from .._support.progress import Progress
from .._system.system import System

# This tolerance bounds the squared error of a result by about the rounding of its prior variance.
TIGHT = 1e-14
# Each refinement aims at a residual that is this factor smaller than it needs to be.
_OVERSHOOT = 2.0
# A block of solves has this many entries, so that its arrays are soon reused, but it has at least
# the columns at which a product is efficient. Beyond the second number of columns, a wider block
# runs no faster for each and holds more memory.
_SOLVE_ENTRIES, _MOST_COLUMNS = 2**23, 64


class Solves:
    """All solves for one result. `converged` turns false, with a warning, when one falls short.

    Args:
        system: The problem at one θ.
        request: The user's choice of algorithm.
        cache: Keeps plans and factorisations for later solves with the same Ψ and request.
        fixed: A solver to use for all work. Its owner then reports any failure.
        fewest_columns: Work on fewer columns is planned as for this many, and so shares one solver.
    """

    def __init__(
        self,
        system: System,
        request: Request,
        cache: Cache | None = None,
        fixed: PlannedSolver | None = None,
        fewest_columns: int = 1,
    ) -> None:
        self.request, self._fixed, self._cache = request, fixed, cache or Cache()
        self.converged, self._fewest_columns = True, fewest_columns
        with torch.no_grad():
            self.system = self._cache.get("system", (), system.for_many_products)

    @torch.no_grad()
    def decision(self, columns: int, *, exact: bool = False) -> Decision:
        """The plan for a number of `columns`, whatever came before; a direct one if `exact`."""
        if self._fixed is not None:
            return self._fixed.decision
        request = replace(self.request, method="exact") if exact else self.request
        workload = Workload("solves", max(columns, self._fewest_columns))
        return self._cache.get((workload, exact), (), lambda: plan(self._kept, request, workload))

    @torch.no_grad()
    def solver(self, columns: int, *, exact: bool = False) -> PlannedSolver:
        """The solver that `decision` names."""
        if self._fixed is not None:
            return self._fixed
        built = self._cache.get("built", (), lambda: Cache(2))
        return PlannedSolver(self._kept, self.decision(columns, exact=exact), built=built)

    def sampling_solver(self, samples: int) -> PlannedSolver:
        """The solver for that number of loose solves."""
        return self.solver(math.ceil(samples / SOLVE_DEPTH))

    @property
    def _kept(self) -> System:
        # Reading it keeps it from being dropped from the cache.
        return self._cache.get("system", (), lambda: self.system)

    def solve(self, rhs: Tensor, solver: PlannedSolver, tolerance: float) -> Tensor:
        """Ψ⁻¹ `rhs` (m, k), without autograd."""
        solutions = []
        for block in self.column_blocks(rhs.shape[1], "solves"):
            found = solver.solve(rhs[:, block], tolerance)
            self.check(found.statistics)
            solutions.append(found.vectors)
        return solutions[0] if len(solutions) == 1 else torch.cat(solutions, dim=1)

    def refined(self, rhs: Tensor, solution: Tensor, share: float) -> Tensor:
        """Improve a `solution` (m, k) until it is exact for data within a `share` of their noise.

        What follows from it then errs by about that share of the posterior standard deviation at
        most, however precise the data are.
        """
        solver = self.solver(rhs.shape[1])
        before = math.inf
        allowed = share * self.system.noise.diagonal().sqrt()[:, None]
        while solver.decision.plan.solver == "lanczos" and self.converged:
            residual = rhs - self.system.psi.times(solution)
            excess = self.system.workspace.group.broadcast((residual / allowed).abs().max().item())
            # A residual that no longer falls is rounding, which `check` has judged.
            if excess <= 1 or excess > before / 2:
                break
            # The tolerance of so small a right-hand side is relative to its own size.
            solution = solution + self.solve(
                residual, solver, len(rhs) / (_OVERSHOOT * excess) ** 2
            )
            before = excess
        return solution

    def differentiable(self, system: System, rhs: Tensor, tolerance: float) -> Tensor:
        """Ψ⁻¹ `rhs` (m, k). Gradients reach `rhs`, and the tensors of the equal Ψ of `system`."""
        solver, psi = self.solver(rhs.shape[1]), system.psi
        solution = _Solve.apply(self, solver, tolerance, psi, rhs, *psi.representation())
        return guarded(solution, system.forward)

    def column_blocks(self, count: int, unit: str) -> Iterator[slice]:
        """Cut `count` solves into blocks, with a progress bar on a terminal."""
        psi = self.system.psi
        columns = min(max(_SOLVE_ENTRIES // psi.width, psi.fewest_columns), _MOST_COLUMNS)
        cuts = blocks(count, psi.width, min(columns * psi.width, LARGEST_BLOCK))
        return Progress(None, "posterior").over(list(cuts), unit)

    def check(self, statistics: Statistics) -> None:
        """Warn, once, if a run has fallen short."""
        precision, rows = self.system.precision, len(self.system.data)
        failure = statistics.failure or precision.failure(statistics.signal_to_noise, rows)
        if failure and self.converged:
            self.converged = False
            if self._fixed is None:
                message = f"The posterior is inexact. {failure}"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)


class _Solve(torch.autograd.Function):
    """Ψ⁻¹ rhs. The backward pass is one more solve, so no step of the first is kept."""

    @staticmethod
    def forward(
        ctx: Any,
        solves: Solves,
        solver: PlannedSolver,
        tolerance: float,
        psi: Operator,
        rhs: Tensor,
        *inputs: Tensor,
    ) -> Tensor:
        ctx.solves, ctx.solver, ctx.tolerance, ctx.psi = solves, solver, tolerance, psi
        ctx.solution = solves.solve(rhs, solver, tolerance)
        ctx.save_for_backward(*inputs)
        return ctx.solution.clone()

    @staticmethod
    @plain_modes
    def backward(ctx: Any, gradient: Tensor) -> Gradients:
        start_backward(ctx)
        gradient, overflow = split_overflow(gradient)
        adjoint = ctx.solves.solve(gradient, ctx.solver, ctx.tolerance) + overflow
        of_psi = ctx.psi.bilinear_derivative(-adjoint, ctx.solution)
        return (None, None, None, None, adjoint, *of_psi)

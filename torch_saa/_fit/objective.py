"""A marginal likelihood as a function of the vector x, with a record of its evaluations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._inference.mll import SAAMarginalLogLikelihood
from .._inference.objective import Evaluation, FittedTrend, keep_trends, penalty_of
from .._preconditioners.bases import Basis, projection_of
from .._solvers.base import Solver
from .._solvers.choice import direct_solver, is_trivial
from .._solvers.surrogate import SurrogateSolver
from .._solvers.system import System
from .._support.errors import IndefiniteError
from .coordinates import Coordinates
from .curvature import AverageInformation
from .descent import Point
from .effort import Effort
from .result import FitStep

# Parameters up to which each is worth a solve, or an evaluation, for its curvature.
MAX_MEASURED = 12
# In log units: near the optimum, so short a move is not worth new solves for the curvature.
_SAME_CURVATURE = 0.15


class Record(NamedTuple):
    """What is kept of an evaluation, without its graph."""

    point: Point
    std_error: float
    failure: str
    fitted: list[FittedTrend]


class FitObjective:
    """F and its surrogate, with any linear mean fitted in closed form. Each moves the model."""

    def __init__(self, mll: SAAMarginalLogLikelihood) -> None:
        self.mll, self.model = mll, mll.model
        skipped = [x for trend in self.model.prior.trends() for x in trend.parameters]
        self.coordinates = Coordinates(self.model, skipped)
        self.history: list[FitStep] = []
        self.effort = Effort(mll.options, len(self.model.train_targets))
        with torch.no_grad():
            system = self.model.system()
            self.is_exact = mll.options.is_exact(system)
            self.is_trivial = self.is_exact and is_trivial(system)
            self.uses_preconditioner = not (self.is_exact or mll.options.strategy.gaps(system))
        few = 0 < len(self.coordinates) <= MAX_MEASURED
        self._information = AverageInformation(self.model, self.coordinates) if few else None
        self.last_failure = ""
        self._curvature: tuple[np.ndarray, np.ndarray] | None = None
        # The latest evaluation, whose graph lives until the parameters next move.
        self.latest: Evaluation | None = None
        self._records: dict[bytes, Record] = {}

    def __call__(self, x: np.ndarray) -> Point | None:
        """F at `x`, or None where the numerics fall short."""
        try:
            point = self.evaluate(x)
        except IndefiniteError as error:
            self.last_failure = str(error)
            return None
        self.last_failure = self.failure_at(x) or self.last_failure
        return None if self.failure_at(x) else point

    def evaluate(self, x: np.ndarray) -> Point:
        """F at `x`, however inexact."""
        self.move_to(x)
        system, effort = self.model.system(), self.effort
        solver = direct_solver(system) if self.is_exact else effort.solver(system, x)
        found = self._evaluate(system, solver)
        point = self._point(x, found)
        if not self.is_exact:
            effort.note(point, system, found.report.iterations)
            point = replace(point, epoch=effort.epoch, is_accurate=effort.is_near)
        if self._information and not found.failure:
            fresh = self.is_exact or not effort.is_near
            if (
                self._curvature is None
                or fresh
                or np.abs(x - self._curvature[0]).max() > _SAME_CURVATURE
            ):
                self._curvature = x, self._information.at(x, system, found)
            point = replace(point, curvature=self._curvature[1])
        self._records[x.tobytes()] = Record(
            point, found.estimate.std_error, found.failure, found.fitted
        )
        self.latest = found
        self.history.append(
            FitStep(point.value, found.estimate.std_error, self.model.hyperparameters())
        )

        return point

    def surrogate(self, basis: Basis, x: np.ndarray) -> Point | None:
        """The surrogate's F at `x`, or None where the numerics fall short."""
        self.move_to(x)
        system = self.model.system()
        try:
            found = self._evaluate(system, SurrogateSolver(system, projection_of(basis, system)))
        except IndefiniteError:
            return None
        return None if found.failure else self._point(x, found)

    def record_at(self, x: np.ndarray) -> Record:
        """Of the last evaluation at `x`."""
        return self._records[x.tobytes()]

    def failure_at(self, x: np.ndarray) -> str:
        return self.record_at(x).failure

    def move_to(self, x: np.ndarray) -> None:
        """Put the model at `x`, with the mean's coefficients from there if they are known."""
        self.latest = None
        self.coordinates.set(x)
        if x.tobytes() in self._records:
            keep_trends(self.record_at(x).fitted)

    def _evaluate(self, system: System, solver: Solver) -> Evaluation:
        restricted = self.mll.options.restricted
        return Evaluation(
            system, solver, penalty_of(self.model), restricted=restricted, profile=True
        )

    def _point(self, x: np.ndarray, found: Evaluation) -> Point:
        gradient = self.coordinates.gradient(found.estimate.objective)
        keep_trends(found.fitted)
        return Point(x, found.per_probe.detach().cpu().double().numpy(), gradient, found.bias)

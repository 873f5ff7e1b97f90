"""A marginal likelihood as a function of the vector x, with a record of its evaluations."""

from typing import NamedTuple

import numpy as np

from .._inference.mll import SAAMarginalLogLikelihood
from .._inference.objective import Evaluation, FittedTrend, keep_trends, penalty_of
from .._preconditioners.bases import Basis
from .._solvers.surrogate import SurrogateSolver
from .._support.errors import IndefiniteError
from .coordinates import Coordinates
from .descent import Point
from .result import FitStep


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
        self.products = 0
        self.last_failure = ""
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
        self.latest = found = self._evaluate(x, None)
        record = self._record(x, found)
        self.products += found.report.products
        self.history.append(
            FitStep(record.point.value, record.std_error, self.model.hyperparameters())
        )
        return record.point

    def surrogate(self, basis: Basis, x: np.ndarray) -> Point | None:
        """The surrogate's F at `x`, or None where the numerics fall short."""
        try:
            found = self._evaluate(x, basis)
        except IndefiniteError:
            return None
        return None if found.failure else self._record(x, found).point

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

    def _evaluate(self, x: np.ndarray, basis: Basis | None) -> Evaluation:
        self.move_to(x)
        system, options = self.model.system(), self.mll.options
        solver = options.solver(system) if basis is None else SurrogateSolver(system, basis)
        return Evaluation(
            system, solver, penalty_of(self.model), restricted=options.restricted, profile=True
        )

    def _record(self, x: np.ndarray, found: Evaluation) -> Record:
        gradient = self.coordinates.gradient(found.estimate.objective)
        point = Point(x, found.per_probe.detach().cpu().double().numpy(), gradient, found.bias)
        self._records[x.tobytes()] = Record(
            point, found.estimate.std_error, found.failure, found.fitted
        )
        keep_trends(found.fitted)
        return self.record_at(x)

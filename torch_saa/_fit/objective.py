"""A marginal likelihood as a function of the vector x, with a record of its evaluations."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._inference.mll import SAAMarginalLogLikelihood
from .._inference.model import InverseModel
from .._inference.objective import Evaluation
from .._inference.start import start_from_data
from .._inference.trends import FittedTrend, keep_trends
from .._operators.base import Operator
from .._operators.matrices import Diagonal
from .._preconditioners.bases import Basis, projection_of
from .._solvers.base import Solver
from .._solvers.choice import direct_solver, is_trivial
from .._solvers.surrogate import SurrogateSolver
from .._solvers.system import System
from .._support.errors import IndefiniteError, OutsideSupportError
from .._support.state import restored
from .coordinates import Coordinates
from .curvature import AverageInformation
from .descent import Point
from .effort import Effort
from .region import box_around, choose_units
from .result import FitStep

# Parameters up to which each is worth a solve, or an evaluation, for its curvature.
MAX_MEASURED = 12
# The dense Hessian bounds them all.
_MAX_PARAMETERS = 2000
# In log units: near the optimum, so short a move is not worth new solves for the curvature.
_SAME_CURVATURE = 0.15


class Record(NamedTuple):
    """What is kept of an evaluation, without its graph."""

    point: Point
    std_error: float
    failure: str
    fitted: list[FittedTrend]
    weights: torch.Tensor


class FitObjective:
    """F and its surrogate, with any linear mean fitted in closed form. Each moves the model."""

    def __init__(self, mll: SAAMarginalLogLikelihood) -> None:
        self.mll, self.model = mll, mll.model
        self._workspace = self.model.system().workspace
        self.agree, self._products_before = self._workspace.team.agree, self._workspace.products
        skipped = [x for trend in self.model.prior.trends() for x in trend.parameters]
        self.coordinates = Coordinates(self.model, skipped)
        if len(self.coordinates) > _MAX_PARAMETERS:
            raise ValueError(
                f"fit handles up to {_MAX_PARAMETERS} parameters, but the model has "
                f"{len(self.coordinates)}. Freeze some, or train with torch.optim.Adam."
            )
        choose_units(self.model, self.coordinates)
        starts = self.agree((self.coordinates.get(), _default_start(self.model, self.coordinates)))
        self.wide_box, self.box = self.agree(box_around(self.model, self.coordinates, *starts))
        # The user's, and that from the data.
        self.starts = self.clip(starts[0]), self.clip(starts[1])
        self.history: list[FitStep] = []
        with torch.no_grad():
            system = self.model.system().outline()
            self.is_exact = mll.options.is_exact(system)
            self.is_precise = system.precision.eps == torch.finfo(torch.float64).eps
            self.is_small = is_trivial(system)
            self.uses_preconditioner = not (self.is_exact or mll.options.strategy.gaps(system))
        self.effort = Effort(mll.options, len(system.data), self.is_small)
        if not self.uses_preconditioner:
            # Probes then push nothing through Q, so there is nothing to save.
            self.effort.approach(0)
        few = 0 < len(self.coordinates) <= MAX_MEASURED
        self._information = (
            AverageInformation(self.model, self.coordinates, self.box[1]) if few else None
        )
        self.last_failure = ""
        self._proportions: torch.Tensor | None = None
        self._curvature: tuple[np.ndarray, np.ndarray] | None = None
        # The latest evaluation, whose graph lives until the parameters next move.
        self.latest: Evaluation | None = None
        self._records: dict[bytes, Record] = {}

    @property
    def products(self) -> int:
        """Since this fit began."""
        return self._workspace.products - self._products_before

    def __call__(self, x: np.ndarray) -> Point | None:
        """F at `x`, or None where the numerics fall short."""
        try:
            point = self.evaluate(x)
        except (IndefiniteError, OutsideSupportError) as error:
            self.last_failure = str(error)
            return None
        self.last_failure = self.failure_at(point.x) or self.last_failure
        return None if self.failure_at(point.x) else point

    def evaluate(self, x: np.ndarray) -> Point:
        """F at `x`, however inexact."""
        x = self.agree(x)
        self.move_to(x)
        system, effort = self.model.system(), self.effort
        found = self._evaluate(system, self.solver(system))
        point = self._point(x, found)
        if self._information and not found.failure:
            fresh = (self.is_exact and self.is_small) or not effort.is_near
            if (
                self._curvature is None
                or fresh
                or np.abs(x - self._curvature[0]).max() > _SAME_CURVATURE
            ):
                self._curvature = x, self.agree(self._information.at(x, system, found))
            point = replace(point, curvature=self._curvature[1])
        if not self.is_exact:
            effort.note(point, system, found.report.iterations)
            point = replace(point, epoch=effort.epoch, is_accurate=effort.is_near)
        self._records[x.tobytes()] = Record(
            point, found.estimate.std_error, found.failure, found.fitted, found.weights
        )
        self.latest = found
        self.history.append(
            FitStep(point.value, found.estimate.std_error, self.model.hyperparameters())
        )

        return point

    def solver(self, system: System) -> Solver:
        """For the model's present θ."""
        return (
            direct_solver(system)
            if self.is_exact
            else self.effort.solver(system, self.coordinates.get())
        )

    def surrogate(self, basis: Basis, x: np.ndarray) -> Point | None:
        """The surrogate's F at `x`, or None where the numerics fall short."""
        self.move_to(x := self.agree(x))
        system = self.independent_system()
        try:
            found = self._evaluate(system, SurrogateSolver(system, projection_of(basis, system)))
        except (IndefiniteError, OutsideSupportError):
            return None
        return None if found.failure else self._point(x, found)

    def independent_system(self) -> System:
        """The present system, without any correlation of its noise."""

        def uncorrelated(noise: Operator) -> Operator:
            if isinstance(noise, Diagonal):
                return noise
            variances = noise.diagonal()
            # The proportions stay as they first were, so that one Gram matrix serves.
            if self._proportions is None:
                self._proportions = (variances / variances.mean()).detach()
            return Diagonal(variances.mean()[None], self._proportions, order=len(variances))

        return self.model.system().changed(change_noise=uncorrelated)

    def forget(self) -> None:
        """Take note that F has become another function of x."""
        self._curvature = None
        self.effort.forget()

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, *self.box)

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
        return Evaluation(system, solver, restricted=restricted, profile=True)

    def _point(self, x: np.ndarray, found: Evaluation) -> Point:
        gradient = self.agree(self.coordinates.gradient(found.estimate.objective))
        return Point(x, found.per_probe.detach().cpu().double().numpy(), gradient, found.bias)


def _default_start(model: InverseModel, coordinates: Coordinates) -> np.ndarray:
    """x with the data's own start values, for the hyperparameters that have any."""
    with restored(model):
        start_from_data(model.system(), everything=True)
        return coordinates.get()

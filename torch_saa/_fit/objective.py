"""A marginal likelihood as a function of the vector x, with a record of its evaluations."""

from dataclasses import replace

import numpy as np

from .._errors import IndefiniteError
from .._estimate import Estimate
from .._mll import SAAMarginalLogLikelihood
from .._preconditioners.bases import Basis
from .coordinates import Coordinates
from .descent import Point
from .result import FitStep


class FitObjective:
    """F and its surrogate, with any linear mean fitted in closed form. Each moves the model."""

    def __init__(self, mll: SAAMarginalLogLikelihood) -> None:
        self.mll, self.model = mll, mll.model
        linear_mean = self.model.prior._linear_mean
        skipped = [] if linear_mean is None else list(linear_mean.parameters())
        self.coordinates = Coordinates(self.model, skipped)
        self.history: list[FitStep] = []
        self.products = 0
        self.last_failure = ""
        # The latest evaluation, whose graph lives until the parameters next move.
        self.latest: Estimate | None = None
        self._estimates: dict[bytes, Estimate] = {}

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
        estimate = self.mll._estimate(profile=True)
        point, self.latest = self._record(x, estimate), estimate
        self.products += estimate.products
        self.history.append(FitStep(point.value, estimate.std_error, self.model.hyperparameters()))
        return point

    def surrogate(self, basis: Basis, x: np.ndarray) -> Point | None:
        """The surrogate's F at `x`, or None where the numerics fall short."""
        self.move_to(x)
        try:
            estimate = self.mll._estimate_surrogate(basis)
        except IndefiniteError:
            return None
        return self._record(x, estimate) if estimate.converged else None

    def estimate_at(self, x: np.ndarray) -> Estimate:
        """The last evaluation at `x`, without its graph."""
        return self._estimates[x.tobytes()]

    def failure_at(self, x: np.ndarray) -> str:
        return self.estimate_at(x)._failure

    def move_to(self, x: np.ndarray) -> None:
        """Put the model at `x`, with the mean's coefficients from there if they are known."""
        self.latest = None
        self.coordinates.set(x)
        if x.tobytes() in self._estimates:
            self.mll._keep_drift(self.estimate_at(x))

    def _record(self, x: np.ndarray, estimate: Estimate) -> Point:
        gradient = self.coordinates.gradient(estimate.objective)
        per_probe = estimate._per_probe.detach()
        detached = replace(estimate, objective=estimate.objective.detach(), _per_probe=per_probe)
        self._estimates[x.tobytes()] = detached
        self.mll._keep_drift(estimate)
        return Point(x, per_probe.cpu().double().numpy(), gradient, estimate._bias)

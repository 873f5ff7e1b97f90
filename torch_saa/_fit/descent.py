"""Trust-region descent of an objective whose value and gradient are separate estimates.

The gradient is the better of the two, so it decides where to go and when to stop. The value only
vetoes a step that is worse by more than its own noise. The model Hessian is the evaluation's own
curvature where it has one, corrected by BFGS updates; without one it is plain BFGS.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .newton import AT_EDGE, newton_step, step_radius

# In nats for each squared unit of x: flatter directions are treated as having this curvature.
_FLATTEST = 1e-3
# In the same unit: along a flatter ridge than this, average information is not to be trusted.
RIDGE = 10.0
# In units of x: a radius at which rounding decides, and a distance over which curvature holds.
_SMALLEST_RADIUS, _NEAR = 1e-5, 0.5
# A coordinate with less curvature may be on a plateau, which ends where F has changed by so much.
_PLATEAU_CURVATURE = 1.0
_PLATEAU_EDGE = 0.1
# In nats: after a step that gained more, what was learned of the curvature no longer holds.
_FAR_GAIN = 5.0


@dataclass(frozen=True)
class Point:
    """One evaluation."""

    x: np.ndarray
    # (N,) the objective from each probe; N = 1 if it is exact.
    samples: np.ndarray
    gradient: np.ndarray
    # What the value may be off by, whatever the probes.
    bias: float

    curvature: np.ndarray | None = None
    # Points of one epoch share their probes and their preconditioner, and so most of their noise.
    epoch: int = 0
    # False if it was made cheaply, only to find a direction.
    is_accurate: bool = True

    @property
    def value(self) -> float:
        return float(self.samples.mean())

    def noise_against(self, other: "Point") -> float:
        """How much the two values may differ by chance."""
        if self.epoch == other.epoch:
            return _chance(self.samples - other.samples) + self.bias + other.bias
        return math.hypot(_chance(self.samples), _chance(other.samples)) + self.bias + other.bias


def _chance(samples: np.ndarray) -> float:
    count = len(samples)
    # Three standard errors, and more where a handful of samples say little of their own scatter.
    return (3 + 8 / count) * samples.std(ddof=1) / math.sqrt(count) if count > 1 else 0.0


# x ↦ its evaluation, or None where the numerics break down.
Objective = Callable[[np.ndarray], Point | None]


class Descent:
    """The state of one minimisation: the best point, the model Hessian and the trust radius."""

    def __init__(
        self,
        objective: Objective,
        start: Point,
        hessian: np.ndarray | None,
        box: tuple[np.ndarray, np.ndarray],
        longest_step: float,
        is_scale: np.ndarray,
    ) -> None:
        self._objective, self._box, self._longest_step = objective, box, longest_step
        self.best, self._radius, self._is_scale = start, min(1.0, longest_step), is_scale
        hessian = hessian if start.curvature is None else start.curvature
        self.hessian = np.diag(np.abs(start.gradient) + 1) if hessian is None else hessian

    @property
    def hessian(self) -> np.ndarray:
        """Positive definite. A negative curvature that is assigned is mirrored."""
        return self._hessian

    @hessian.setter
    def hessian(self, matrix: np.ndarray) -> None:
        self._hessian = definite(matrix)

    @property
    def blocked(self) -> np.ndarray:
        """The coordinates that are at the edge of the box, and pushing outwards."""
        x, gradient = self.best.x, self.best.gradient
        return ((x <= self._box[0] + AT_EDGE) & (gradient > 0)) | (
            (x >= self._box[1] - AT_EDGE) & (gradient < 0)
        )

    @property
    def stalled(self) -> bool:
        return self._radius < _SMALLEST_RADIUS

    def is_near(self, x: np.ndarray) -> bool:
        """Whether the curvature at `x` still describes the best point."""
        return bool(np.abs(self.best.x - x).max(initial=0) < _NEAR)

    def remaining_gain(self) -> float:
        """In nats, what the quadratic model expects from the longest step allowed."""
        return self._gain(self._ball_step(self._longest_step))

    def proposal(self) -> np.ndarray:
        """Where the next step would go."""
        return np.clip(self.best.x + self._step(self._radius), *self._box)

    def step(self) -> None:
        """Evaluate one trial point, and learn from it whether or not it is taken."""
        x = self.proposal()
        step = x - self.best.x
        before, expected, trial = self.best, self._gain(step), self._objective(x)
        length = float(np.linalg.norm(step))
        if before.curvature is not None:
            length = step_radius(step, self._is_scale)
        if trial is None:
            self._radius = length / 4
            return
        gain = -(before.gradient + trial.gradient) @ step / 2
        # Within its noise the value has no say, and the gradients' own integral decides.
        rise, noise = trial.value - before.value, trial.noise_against(before)
        comparable = trial.epoch == before.epoch
        far = before.curvature is not None and max(abs(gain), abs(rise) - noise) > _FAR_GAIN
        if rise > noise or (rise > -noise and gain <= 0 and (comparable or far)):
            self._radius = length / 2
            if trial.is_accurate and not before.is_accurate:
                # The rough gradient may be what misled.
                self.move(self._objective(before.x) or before)
        else:
            self.move(trial, forget=far)
            if max(gain, -rise) > expected / 2:
                self._radius = min(max(self._radius, 2 * length), self._longest_step)
        if comparable and not far:
            self._update_hessian(step, trial.gradient - before.gradient)

    def move(self, point: Point, *, forget: bool = False) -> None:
        """Make `point` the best. Its curvature gets the corrections so far, unless to `forget`."""
        if point.curvature is not None and self.best.curvature is not None:
            old, new = (np.linalg.cholesky(definite(x.curvature)) for x in (self.best, point))
            carry = new @ np.linalg.inv(old)
            self.hessian = point.curvature if forget else carry @ self._hessian @ carry.T
        self.best = point

    def measure_hessian(
        self, directions: np.ndarray, scale: float, count: int | None = None
    ) -> bool:
        """Replace the model, on the coordinates `directions`, by differences of the gradient.

        The steps follow the model's eigenvectors and are `scale` standard deviations long, so that
        the stiff directions do not drown a ridge. Only the `count` flattest are measured, if that
        is given. Returns whether every evaluation succeeded.
        """
        block = np.ix_(directions, directions)
        values, vectors = np.linalg.eigh(self._hessian[block])
        measured = np.diag(values)
        for k, length in enumerate(scale / np.sqrt(np.maximum(values[:count], 9))):
            # Downhill, which also makes the result independent of an eigenvector's sign.
            length *= -1 if vectors[:, k] @ self.best.gradient[directions] > 0 else 1
            step = np.zeros_like(self.best.x)
            step[directions] = vectors[:, k]
            length *= 1 if self._allows(self.best.x + length * step) else -1
            if not self._allows(x := self.best.x + length * step):
                continue
            if (point := self._objective(x)) is None:
                return False
            measured[:, k] = (point.gradient - self.best.gradient)[directions] @ vectors / length
        if count is not None:
            measured[:count, count:] = measured[count:, :count].T
        hessian = self._hessian.copy()
        hessian[block] = vectors @ measured @ vectors.T
        self.hessian, self._radius = hessian, max(self._radius, scale / 3)
        return True

    def plateau_edge(self, directions: np.ndarray, towards: np.ndarray, max_steps: int) -> Point:
        """Walk the flat ones among `directions` back `towards` a safe point, until F changes.

        A length scale far below a cell, or a variance near zero, has no slope whether or not it is
        right. Returns the last point of the walk: the best one itself, if nothing is flat.
        """
        edge = self.best
        for i in directions[np.diag(self._hessian)[directions] < _PLATEAU_CURVATURE]:
            start = edge
            while max_steps > 0 and abs(gap := towards[i] - edge.x[i]) > 1:
                x, max_steps = edge.x.copy(), max_steps - 1
                x[i] += np.sign(gap)
                if (point := self._objective(x)) is None:
                    break
                edge = point
                if abs(edge.value - start.value) > _PLATEAU_EDGE + edge.noise_against(start):
                    break
            if edge.value < start.value - _PLATEAU_EDGE:
                break
        return edge

    def _allows(self, x: np.ndarray) -> bool:
        return bool(((x >= self._box[0]) & (x <= self._box[1])).all())

    def _gain(self, step: np.ndarray) -> float:
        return -float(self.best.gradient @ step + step @ self._hessian @ step / 2)

    def _step(self, radius: float) -> np.ndarray:
        if self.best.curvature is None:
            return self._ball_step(radius)
        room = (self._box[0] - self.best.x, self._box[1] - self.best.x)
        return newton_step(self.best.gradient, self._hessian, self._is_scale, radius, room)

    def _ball_step(self, radius: float) -> np.ndarray:
        """The minimiser of the quadratic model within `radius`."""
        free = ~self.blocked
        values, vectors = np.linalg.eigh(self._hessian[np.ix_(free, free)])
        values, slopes = np.maximum(values, _FLATTEST), vectors.T @ self.best.gradient[free]

        def excess(shift: float) -> float:
            return float(np.linalg.norm(slopes / (values + shift))) - radius

        shift = brentq(excess, 0, 2 * np.linalg.norm(slopes) / radius) if excess(0) > 0 else 0.0
        step = np.zeros(len(free))
        step[free] = -vectors @ (slopes / (values + shift))
        return step

    def _update_hessian(self, step: np.ndarray, change: np.ndarray) -> None:
        predicted = self._hessian @ step
        expected, found = step @ predicted, step @ change
        if expected <= 0:
            return
        if found < 0.2 * expected:
            # Powell's damping keeps the model positive definite.
            change = predicted + 0.8 * expected / (expected - found) * (change - predicted)
        self.hessian = (
            self._hessian
            - np.outer(predicted, predicted) / expected
            + np.outer(change, change) / (step @ change)
        )


def definite(matrix: Any, least: float = _FLATTEST) -> np.ndarray:
    """Symmetric, with negative eigenvalues mirrored and none below `least`."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.maximum(np.abs(values), least)) @ vectors.T

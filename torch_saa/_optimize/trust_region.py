"""From one state of a trust-region search to the next, and when to stop.

The value and the gradient are separate estimates. The gradient is the better, so it decides where
to go and when to stop. The value only vetoes a step that is worse by more than its own noise. The
function is taken to be a negative log probability, so that a change of 1 (a nat) is notable.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .point import Accuracy, Function, Point
from .step import Box, Step, definite, inverse, newton_step

# Below this trust radius, rounding decides whether a step is taken.
_SMALLEST_RADIUS = 1e-5
# Over the first distance the function is nearly quadratic. The second is a 5 % change of a scale,
# which is too small to pursue across a jump.
_QUADRATIC, _SLIGHT = 0.5, 0.05
# A decrease of this size stands clear of the noise in any two gradients.
_CLEAR_DECREASE = 10.0
# Evaluations are accurate once a step is predicted to gain less than this. Such a step usually ends
# near the optimum, where a rough evaluation would be wasted.
_FINE_BELOW = 200.0
# A step of the first length, in trust radii, may have been cut short, so it does not show what is
# left. It calls for accurate evaluations only if it gains less than the second number.
_NEARLY_ALL, _FINE_IF_CUT = 0.9, 2.0
# A short step leaves a share of its predicted decrease: the first number, which is the error of the
# curvature, plus the square of its length; but seldom more than the second number.
_LEFT_BY_A_STEP = (0.01, 0.1)
# Samples are doubled while they move a coordinate by over a third of its standard error, which
# would add 5 % to its total error. No one needs a Monte Carlo error below the second number.
_MAX_MONTE_CARLO, _AMPLE = 1 / 3, 0.01
# A logarithm with a standard error above this is all but free.
UNDETERMINED_ERROR = 2.0
_STALLED = (
    "No step lowers F, although its gradient says that one should. Use more probes, a smaller "
    "Lanczos tolerance, or other start values."
)


@dataclass(frozen=True)
class Settings:
    """What the caller asks of a search.

    Attributes:
        box: The bounds on x.
        tolerance: The predicted decrease that is not worth another step.
        max_evaluations: The most that the function may count, earlier ones included.
        max_doublings: How often the number of samples may be doubled.
        is_costly: Whether a short last step should be taken on trust, with no evaluation.
    """

    box: Box
    tolerance: float
    max_evaluations: int
    max_doublings: int = 0
    is_costly: bool = False


@dataclass(frozen=True)
class State:
    """Where a search stands.

    Attributes:
        point: The best so far.
        hessian: Its curvature, corrected by BFGS updates; without any curvature, plain BFGS.
        accuracy: That of the next evaluation.
        radius: That of the trust region, at most 1.
        refused: The last trial, if it was not taken.
        decrease: What is predicted to be left.
        gradient_covariance: The Monte Carlo covariance of the gradient, once it has converged.
        failure: Why it stopped short, with the remedy.
    """

    point: Point
    hessian: np.ndarray
    accuracy: Accuracy
    radius: float = 1.0
    refused: Point | None = None
    decrease: float = math.inf
    gradient_covariance: np.ndarray | None = None
    failure: str = ""

    @classmethod
    def at(cls, point: Point, accuracy: Accuracy) -> State:
        """The first state, at a `point` that was evaluated with `accuracy`."""
        guess = np.diag(np.abs(point.gradient) + 1)
        return cls(point, _own_hessian(point, guess), accuracy, failure=point.failure)

    @property
    def plain_hessian(self) -> np.ndarray:
        """The curvature without its BFGS corrections, which are too noisy for error bars."""
        return _own_hessian(self.point, self.hessian)

    def moved_to(self, point: Point, *, forget: bool = False) -> State:
        """The new curvature gets the corrections so far, unless it is to `forget` them."""
        hessian = self.hessian
        if point.curvature is not None and self.point.curvature is not None:
            hessian = _own_hessian(point, hessian)
            carry = np.linalg.cholesky(hessian) @ np.linalg.inv(
                np.linalg.cholesky(self.plain_hessian)
            )
            hessian = (
                hessian if forget else definite(carry @ self.hessian @ carry.T, point.is_minor)
            )
        return replace(self, point=point, hessian=hessian, failure=point.failure)


def minimize(function: Function, state: State, settings: Settings) -> Iterator[State]:
    """Yield each state, until one has converged or has failed."""
    last_failure = ""
    while not state.failure:
        state, full = planned(state, settings)
        yield state
        point, accuracy = state.point, state.accuracy
        # A refused step from a rough point takes a second evaluation.
        needed = 1 + (accuracy.is_fine and not point.is_accurate)
        is_affordable = function.evaluations + needed <= settings.max_evaluations
        if _has_converged(state, full, settings):
            measured = function.gradient_covariance(point, state.hessian)
            state = replace(state, gradient_covariance=measured)
            if is_affordable and _leaves_too_much(state, full, settings):
                state = replace(state, gradient_covariance=None)
        if (covariance := state.gradient_covariance) is not None:
            may_double = is_affordable and accuracy.doublings < settings.max_doublings
            if not (may_double and _is_too_noisy(state.plain_hessian, covariance)):
                yield _after_last_step(state, full, settings)
                return
            accuracy = accuracy._replace(doublings=accuracy.doublings + 1)
            if (refined := function.evaluate(full.x, accuracy)).failure:
                state = replace(state, failure=refined.failure)
            else:
                state = replace(state, accuracy=accuracy, gradient_covariance=None).moved_to(
                    refined
                )
        elif state.radius < _SMALLEST_RADIUS and point.is_accurate:
            state = replace(state, failure=last_failure or _STALLED)
        elif not is_affordable:
            failure = (
                f"It reached its limit of {settings.max_evaluations} evaluations, with about "
                f"{full.decrease:.2g} nats to gain. Raise max_evaluations, or call fit again."
            )
            state = replace(state, failure=failure)
        else:
            step = _step(state, state.radius, settings)
            trial = function.evaluate(step.x, accuracy)
            state, last_failure = _after_trial(state, step, trial), trial.failure or last_failure
            if state.refused is trial and trial.is_accurate and not point.is_accurate:
                # The rough gradient may be what misled the step.
                again = function.evaluate(point.x, accuracy)
                state = state.moved_to(point if again.failure else again)
    yield state


def planned(state: State, settings: Settings) -> tuple[State, Step]:
    """The step in the largest trust region; and `state`, with the accuracy that this calls for."""
    full = _step(state, 1.0, settings)
    decrease = full.decrease * (state.radius >= _SMALLEST_RADIUS)
    threshold = _FINE_BELOW if full.length < _NEARLY_ALL else _FINE_IF_CUT
    is_fine = state.accuracy.is_fine or decrease < threshold
    accuracy = state.accuracy._replace(is_fine=is_fine, decrease=decrease)
    return replace(state, decrease=full.decrease, accuracy=accuracy), full


def negligible_decrease(point: Point, tolerance: float) -> float:
    """The predicted decrease that is not worth another step from `point`."""
    if point.is_exact:
        return max(tolerance / 100, point.bias)
    # With N samples the minimiser of K coordinates loses about K / 2N, or less if they vary little.
    lost = min(len(point.x) / (2 * len(point.samples)), point.std_error**2)
    return max(tolerance, lost / 4)


def _step(state: State, radius: float, settings: Settings) -> Step:
    negligible = negligible_decrease(state.point, settings.tolerance) / 4
    return newton_step(state.point, state.hessian, settings.box, radius, negligible)


def _after_trial(state: State, step: Step, trial: Point) -> State:
    """Take the trial or refuse it, and learn from it either way."""
    before = state.point
    if trial.failure:
        return replace(state, radius=step.length / 4)
    change, gradient = _seen_from(before, trial)
    # The trapezoidal rule on the gradients gives the decrease with far less noise than the values.
    integrated = -(before.gradient + gradient) @ change / 2
    is_sharper = trial.is_accurate and not before.is_accurate
    rise, noise = trial.value - before.value, trial.noise_against(before)
    is_clear = max(abs(integrated), abs(rise) - noise) > _CLEAR_DECREASE
    is_far = before.curvature is not None and is_clear and before.distance(step.x) > _QUADRATIC
    is_comparable = trial.epoch == before.epoch or is_clear
    # Within its noise the value decides nothing, and the integral of the gradients does.
    if rise > noise or (rise > -noise and integrated <= 0 and is_comparable):
        state, other = replace(state, radius=step.length / 2, refused=trial), trial
    else:
        # Corrections from rough gradients must not decide when to stop.
        state = state.moved_to(trial, forget=is_far or is_sharper)
        radius = state.radius
        if is_far or max(integrated, -rise) > step.decrease / 2:
            radius = min(max(radius, 2 * step.length), 1.0)
        if state.refused is not None and trial.gradient @ (state.refused.x - trial.x) < 0:
            # The optimum lies between here and the trial that was refused.
            radius = min(radius, max(trial.distance(state.refused.x) / 2, state.radius / 2))
        state, other = replace(state, radius=radius, refused=None), before
    if is_far or is_sharper or not is_comparable:
        return state
    return replace(state, hessian=_bfgs_update(state.hessian, state.point, other))


def _has_converged(state: State, full: Step, settings: Settings) -> bool:
    point, distance = state.point, state.point.distance(full.x)
    if not point.is_accurate:
        return False
    if state.refused is not None and state.refused.piece != point.piece and state.radius < _SLIGHT:
        return True
    enough = negligible_decrease(point, settings.tolerance)
    is_short = point.curvature is not None and distance < min(_QUADRATIC, state.radius)
    if settings.is_costly and is_short:
        enough = max(enough / _share_left(distance), settings.tolerance)
    return full.decrease < enough


def _leaves_too_much(state: State, step: Step, settings: Settings) -> bool:
    """Whether a `step` on trust would leave more than the noise loses."""
    left = _share_left(state.point.distance(step.x)) * step.decrease
    return state.refused is None and left > _lost_to_noise(state, settings)


def _lost_to_noise(state: State, settings: Settings) -> float:
    """What the measured Monte Carlo error of x costs; or a little, if that is next to nothing."""
    assert state.gradient_covariance is not None
    lost = np.trace(inverse(state.hessian) @ state.gradient_covariance) / 2
    return max(lost, settings.tolerance / 4)


def _share_left(distance: float) -> float:
    least, most = _LEFT_BY_A_STEP
    return min(least + distance**2, most)


def _is_too_noisy(hessian: np.ndarray, gradient_covariance: np.ndarray) -> bool:
    """Whether any coordinate's Monte Carlo error is too large beside its standard error."""
    covariance = inverse(hessian)
    allowed = np.maximum(_MAX_MONTE_CARLO**2 * np.diag(covariance), _AMPLE**2)
    is_determined = np.diag(covariance) < UNDETERMINED_ERROR**2
    monte_carlo = np.diag(covariance @ gradient_covariance @ covariance)
    return bool((monte_carlo > allowed)[is_determined].any())


def _after_last_step(state: State, step: Step, settings: Settings) -> State:
    """Take the last step on trust, where it is worth taking."""
    point = state.point
    distance, least = point.distance(step.x), negligible_decrease(point, settings.tolerance)
    if distance < _QUADRATIC:
        # A good preconditioner leaves far less noise than that bound allows for.
        least = min(least, _lost_to_noise(state, settings))
    if step.decrease < least or distance > state.radius:
        return state
    std_error = math.hypot(point.std_error, step.decrease / 2)
    point = replace(point, x=step.x, samples=point.samples - step.decrease, std_error=std_error)
    return replace(state, point=point, decrease=_share_left(distance) * step.decrease)


def _own_hessian(point: Point, otherwise: np.ndarray) -> np.ndarray:
    return definite(
        otherwise if point.curvature is None else point.curvature.matrix, point.is_minor
    )


def _seen_from(here: Point, there: Point) -> tuple[np.ndarray, np.ndarray]:
    """The way `there` and the gradient there, by relative changes of what is minor `here`."""
    growth = _growth(here, there)
    return np.where(here.is_minor, growth - 1, there.x - here.x), there.gradient / growth


def _growth(here: Point, there: Point) -> np.ndarray:
    """The factor by which each variance that is minor `here` is larger `there`; 1 for the rest."""
    return np.exp(np.where(here.is_minor, there.x - here.x, 0))


def _bfgs_update(hessian: np.ndarray, here: Point, there: Point) -> np.ndarray:
    step, gradient = _seen_from(here, there)
    change, predicted = gradient - here.gradient, hessian @ step
    if here.curvature is not None and there.curvature is not None:
        # The gradients show the mean curvature along the step, and on a ridge that may be twice
        # the one here. The curvatures that were measured at both ends give the difference.
        growth = _growth(here, there)
        drift = there.curvature.matrix / growth / growth[:, None] - here.curvature.matrix
        change = change - drift @ step / 2
    expected, found = step @ predicted, step @ change
    if expected <= 0:
        return hessian
    if found < 0.2 * expected:
        # Powell's damping keeps the model positive definite.
        change = predicted + 0.8 * expected / (expected - found) * (change - predicted)
    update = np.outer(change, change) / (step @ change) - np.outer(predicted, predicted) / expected
    return definite(hessian + update, here.is_minor)

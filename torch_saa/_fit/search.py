"""The descent of F: where it begins, and when it has arrived."""

import math

import numpy as np

from .._preconditioners.bases import Basis
from .._preconditioners.choice import starter_basis
from .._support.progress import Progress
from .descent import RIDGE, Descent, Point
from .objective import MAX_MEASURED, FitObjective
from .uncertainty import gradient_covariance, scatters_too_much
from .warm_start import resolve_noise, surrogate_optimum

# In log units: the longest step to trust, and how far θ may stray from its preconditioner's choice.
_LONGEST_STEP, _BASIS_RANGE = 1.0, 1.5
# In standard errors, the steps that measure curvature. Where Lanczos stops makes the gradient rough
# on a fine scale, as float32 does.
_FINE_STEP, _ROUGH_STEP = 1e-3, 0.3
_STALLED = (
    "No step lowers F, although its gradient says that one should. Use more probes, a smaller "
    "Lanczos tolerance, or other start values."
)


class Search:
    """The state of one fit.

    Attributes:
        best_x: Where the model is to be left.
        gain: In nats, what was last expected to be left.
        scatter: The Monte Carlo covariance of the gradient, once a descent has arrived.
    """

    def __init__(
        self, objective: FitObjective, tolerance: float, max_evaluations: int, bar: Progress
    ) -> None:
        self.objective, self.tolerance, self.bar = objective, tolerance, bar
        self._max_evaluations, coordinates = max_evaluations, objective.coordinates
        (self._measured,) = np.nonzero(
            coordinates.is_logarithmic | (len(coordinates) <= MAX_MEASURED)
        )
        self.best_x = self._basis_x = objective.starts[0]
        self.gain = math.inf
        self.scatter: np.ndarray | None = None

    def begin(self) -> Descent:
        """Descend the surrogate, and evaluate F where that ends."""
        objective, warm = self.objective, self._warm_start()
        start = objective.evaluate(self.best_x)
        # A poor surrogate can lead away from a good start. Lanczos might take for ever at a bad
        # one, so it goes back only if it must; the exact method's cost is known.
        failed = objective.failure_at(start.x)
        if (
            warm
            and self.affords(1)
            and (failed or (objective.is_exact and not np.allclose(*objective.starts)))
        ):
            own = objective(objective.starts[0])
            if own is not None and (own.value < start.value or failed):
                start, self.best_x = own, own.x
        return self.descent_from(start, None if warm is None else warm.hessian)

    def descent_from(self, start: Point, hessian: np.ndarray | None = None) -> Descent:
        objective = self.objective
        return Descent(
            objective, start, hessian, objective.box, _LONGEST_STEP, objective.coordinates.is_scale
        )

    def descend(self, descent: Descent) -> str:
        """Step until a trusted curvature confirms that little is left. Returns any failure."""
        objective, measured_at, self.scatter = self.objective, None, None
        while not (failure := objective.failure_at(descent.best.x)):
            self.gain, tolerance = objective.agree(
                (descent.remaining_gain(), self._stopping_gain())
            )
            status = f"evaluation {len(objective.history)}, F = {descent.best.value:.2f}"
            self.bar.show(status, self.gain, tolerance)
            objective.effort.approach(0 if descent.stalled else self.gain)
            settled = descent.best.is_accurate and (self.gain < tolerance or descent.stalled)
            doubtful = self._doubtful_directions(descent) if settled else 0
            is_measured = measured_at is not None and descent.is_near(measured_at)
            if settled and not (doubtful and is_measured):
                # The updates that sped the last steps are too noisy for error bars.
                descent.move(descent.best, forget=True)
            # A refused step from a rough point takes a second evaluation.
            step_cost = 1 + (objective.effort.is_near and not descent.best.is_accurate)
            if settled and (is_measured or not doubtful):
                if self.gain >= tolerance:
                    return objective.last_failure or _STALLED
                if not (self._leave_plateau(descent) or self._add_probes(descent)):
                    return ""
                measured_at = None
            elif not self.affords(doubtful or step_cost):
                return (
                    f"It reached its limit of {self._max_evaluations} evaluations, with about "
                    f"{self.gain:.2g} nats to gain. Raise max_evaluations, or call fit again."
                )
            elif settled:
                free = np.setdiff1d(self._measured, np.flatnonzero(descent.blocked))
                step = _FINE_STEP if objective.is_exact and objective.is_precise else _ROUGH_STEP
                if not descent.measure_hessian(free, step, doubtful):
                    return objective.last_failure
                measured_at = descent.best.x
            else:
                self.keep_basis_fresh()
                descent.step()
                self.best_x = descent.best.x
        return failure

    def affords(self, evaluations: int) -> bool:
        return len(self.objective.history) + evaluations <= self._max_evaluations

    def keep_basis_fresh(self) -> None:
        """Choose an automatic preconditioner again, if `best_x` has moved far since."""
        moved = np.abs(self.best_x - self._basis_x)[self.objective.coordinates.is_logarithmic]
        if self.objective.effort.could_be_faster and moved.max(initial=0) > _BASIS_RANGE:
            self._refresh_basis()

    def _warm_start(self) -> Descent | None:
        """The optimum of the surrogate: on the user's basis, or on a coarse one."""
        objective, warm = self.objective, None
        if objective.model.prior.fields():
            basis = objective.mll.options.strategy.preconditioner
            basis = basis if isinstance(basis, Basis) else starter_basis(objective.model.system())
            self.bar.show("surrogate")
            if warm := surrogate_optimum(objective, basis, self._measured):
                self.best_x = objective.agree(resolve_noise(objective, basis, warm.best.x))
        self._refresh_basis()
        return warm

    def _doubtful_directions(self, descent: Descent) -> int:
        """How many eigenvectors of the model Hessian need an evaluation, to measure them."""
        if descent.best.curvature is None or (self.objective.is_exact and self.objective.is_small):
            return len(self._measured)
        return int((np.linalg.eigvalsh(descent.best.curvature) < RIDGE).sum())

    def _leave_plateau(self, descent: Descent) -> bool:
        """Move to the edge of any plateau, if F is lower there. Returns whether it is."""
        (logarithms,) = np.nonzero(self.objective.coordinates.is_logarithmic)
        left = self._max_evaluations - len(self.objective.history)
        edge = descent.plateau_edge(logarithms, self.objective.starts[1], left)
        if edge.value > descent.best.value - self.tolerance - edge.noise_against(descent.best):
            return False
        descent.move(edge, forget=True)
        self.best_x = edge.x
        return True

    def _add_probes(self, descent: Descent) -> bool:
        """Evaluate again with more probes, if these leave θ too much scatter. Returns whether."""
        objective, best = self.objective, descent.best
        self.scatter = gradient_covariance(
            objective.latest, self.objective.coordinates, descent.hessian, best
        )
        self.scatter = objective.agree(self.scatter)
        if not (scatters_too_much(descent.hessian, self.scatter) and self.affords(1)):
            return False
        if not self.objective.effort.add_probes():
            return False
        descent.move(objective.evaluate(best.x))
        self.scatter = None
        return True

    def _stopping_gain(self) -> float:
        record = self.objective.record_at(self.best_x)
        if self.objective.is_exact:
            return max(self.tolerance / 100, record.point.bias)
        # N probes cost a fit about K / 2N nats, or less if the preconditioner is good.
        lost = min(
            len(self.objective.coordinates) / (2 * len(record.point.samples)), record.std_error**2
        )
        return max(self.tolerance, lost / 4)

    def _refresh_basis(self) -> None:
        """Suit an automatic preconditioner to the best θ so far."""
        self._basis_x, strategy = self.best_x, self.objective.mll.options.strategy
        if strategy.preconditioner == "auto":
            self.objective.move_to(self.best_x)
            self.objective.mll.refresh()
            if self.objective.uses_preconditioner:
                strategy.resolve(self.objective.model.system(), self.objective.effort.columns)

"""`fit`: the surrogate first, then bounded Newton steps on F."""

import math
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from .._inference.mll import SAAMarginalLogLikelihood
from .._inference.model import InverseModel
from .._preconditioners.bases import Basis
from .._preconditioners.choice import starter_basis
from .._support.errors import ConvergenceWarning
from .._support.inputs import instance, integer, option, positive_number
from .._support.modes import plain_modes
from .._support.progress import Progress
from .._support.state import frozen, snapshot
from .basins import finer_start
from .descent import RIDGE, Descent, Point
from .objective import MAX_MEASURED, FitObjective
from .residuals import heavy_tail_notes
from .result import FitResult
from .reweighting import Reweighting
from .uncertainty import error_bars, gradient_covariance, scatters_too_much
from .warm_start import resolve_noise, surrogate_optimum

# In log units: beyond this the quadratic model is not to be trusted.
_LONGEST_STEP = 1.0
# Steps in a second basin, and the nats by which it must be lower, if it is to be taken.
_BASIN_STEPS, _BASIN_GAIN = 6, 1.0
# Latent weights have settled when an update gains so many nats for each datum, and a step in θ
# under so many times that.
_WEIGHTS_TOLERANCE, _NEARLY = 1e-4, 5.0
# Their rounds; the updates in each; and the fall in an update's gain that ends a round early.
_MAX_ROUNDS, _UPDATES, _SLOWED = 100, 6, 10.0
# In log units: how far θ may stray from where its preconditioner was chosen.
_BASIS_RANGE = 1.5
# The dense Hessian bounds the parameters.
_MAX_PARAMETERS = 2000
_STALLED = (
    "No step lowers F, although its gradient says that one should. Use more probes, a smaller "
    "Lanczos tolerance, or other start values."
)


@plain_modes
def fit(
    model_or_mll: InverseModel | SAAMarginalLogLikelihood,
    *,
    tolerance: float = 0.01,
    max_evaluations: int = 200,
    progress: bool | None = None,
) -> FitResult:
    """Minimise F over every trainable parameter, and leave the model at the optimum.

    If the fit is interrupted, or A raises an error, the model keeps the best θ so far.

    Args:
        model_or_mll: A model, or a marginal likelihood whose options are to be used.
        tolerance: In nats. The fit stops when it expects to gain less than this, or less than
            the Monte Carlo noise could reveal. The exact method goes 100 times further.
        max_evaluations: The most evaluations of F.
        progress: Whether to show a progress bar. Default: only on a terminal.
    """
    mll = as_objective(model_or_mll)
    tolerance = positive_number(tolerance, "tolerance")
    max_evaluations = integer(max_evaluations, "max_evaluations")
    bar = Progress(option(progress, "progress", (None, True, False)), "fit")
    mixture = mll.model.system().noise_model.mixture()
    with torch.enable_grad(), frozen([] if mixture is None else [mixture.log_weights]):
        result = _Fit(mll, tolerance, max_evaluations, bar).run()
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=3)
    return result


def as_objective(model_or_mll: InverseModel | SAAMarginalLogLikelihood) -> SAAMarginalLogLikelihood:
    """The marginal likelihood itself, or that of a model with default options."""
    if isinstance(model_or_mll, InverseModel):
        return SAAMarginalLogLikelihood(model_or_mll.likelihood, model_or_mll)
    description = "a model or its marginal likelihood"
    return instance(model_or_mll, "The first argument", SAAMarginalLogLikelihood, description)


class _Fit:
    """One run of `fit`."""

    def __init__(
        self, mll: SAAMarginalLogLikelihood, tolerance: float, max_evaluations: int, bar: Progress
    ) -> None:
        self._mll, self._model, self._bar = mll, mll.model, bar
        self._tolerance, self._max_evaluations = tolerance, max_evaluations
        self._workspace = self._model.system().workspace
        self._products_before = self._workspace.products
        self._objective = FitObjective(mll)
        self._coordinates = self._objective.coordinates
        if len(self._coordinates) > _MAX_PARAMETERS:
            raise ValueError(
                f"fit handles up to {_MAX_PARAMETERS} parameters, but the model has "
                f"{len(self._coordinates)}. Freeze some, or train with torch.optim.Adam."
            )
        few = len(self._coordinates) <= MAX_MEASURED
        (self._measured,) = np.nonzero(self._coordinates.is_logarithmic | few)
        self._starts, self._box = self._objective.starts, self._objective.box
        self._exact, self._effort = self._objective.is_exact, self._objective.effort
        mixture = self._model.system().noise_model.mixture()
        self._reweighting = None if mixture is None else Reweighting(self._objective, mixture)
        self._gain = math.inf
        self._scatter: np.ndarray | None = None
        self._best_x = self._basis_x = self._starts[0]

    def run(self) -> FitResult:
        self._workspace.retained = {}
        before = snapshot(self._model)
        try:
            descent = self._begin()
            unsettled = self._settle_weights(descent)
            if not (failure := self._descend(descent)) and (
                finer := self._second_basin(descent.best)
            ):
                descent, failure = finer, self._descend(finer)
            return self._result(descent, failure or unsettled)
        finally:
            self._workspace.retained = None
            if self._objective.history:
                self._objective.move_to(self._best_x)
            else:
                self._model.load_state_dict(before)
            self._bar.close()

    def _begin(self) -> Descent:
        """Descend the surrogate, and evaluate F where that ends."""
        objective, warm = self._objective, self._warm_start()
        start = objective.evaluate(self._best_x)
        # A poor surrogate can lead away from a good start. Lanczos might take for ever at a bad
        # one, so it goes back only if it must; the exact method's cost is known.
        is_own = objective.failure_at(start.x) or not np.allclose(*self._starts)
        if (self._exact or objective.failure_at(start.x)) and warm and is_own and self._affords(1):
            own = objective(self._starts[0])
            if own is not None and (own.value < start.value or objective.failure_at(start.x)):
                start, self._best_x = own, own.x
        hessian = None if warm is None else warm.hessian
        return Descent(
            objective, start, hessian, self._box, _LONGEST_STEP, self._coordinates.is_scale
        )

    def _warm_start(self) -> Descent | None:
        """The optimum of a coarse surrogate, then of the preconditioner's if that is finer."""
        basis = self._mll.options.strategy.preconditioner
        if not self._model.prior.fields():
            return None
        if not isinstance(basis, Basis):
            basis = starter_basis(self._model.system())
        self._bar.show("surrogate")
        descend = partial(
            surrogate_optimum, self._objective, box=self._box, measured=self._measured
        )
        if warm := descend(basis, self._starts):
            self._best_x = warm.best.x
            self._best_x = self._objective.agree(resolve_noise(self._objective, basis, warm.best.x))
        self._refresh_basis()
        return warm

    def _descend(self, descent: Descent) -> str:
        """Step until a trusted curvature confirms that little is left. Returns any failure."""
        objective, measured_at = self._objective, None
        while not (failure := objective.failure_at(descent.best.x)):
            gain, tolerance = objective.agree((descent.remaining_gain(), self._stopping_gain()))
            self._gain = gain
            status = f"evaluation {len(objective.history)}, F = {descent.best.value:.2f}"
            self._bar.show(status, gain, tolerance)
            self._effort.approach(0 if descent.stalled else gain)
            settled = descent.best.is_accurate and (gain < tolerance or descent.stalled)
            doubtful = self._doubtful_directions(descent) if settled else 0
            if settled and (
                not doubtful or (measured_at is not None and descent.is_near(measured_at))
            ):
                if gain >= tolerance:
                    return objective.last_failure or _STALLED
                if not doubtful:
                    # The updates that sped the last steps are too noisy for error bars.
                    descent.move(descent.best, forget=True)
                if not (self._leave_plateau(descent) or self._add_probes(descent)):
                    return ""
                measured_at = None
                continue
            if not self._affords(
                doubtful or 1 + (self._effort.is_near and not descent.best.is_accurate)
            ):
                return (
                    f"It reached its limit of {self._max_evaluations} evaluations, with about "
                    f"{gain:.2g} nats to gain. Raise max_evaluations, or call fit again."
                )
            if settled:
                # Where Lanczos stops makes the gradient rough on a fine scale, as float32 does.
                fine = self._exact and objective.is_precise
                descent.move(descent.best, forget=True)
                if not descent.measure_hessian(
                    np.setdiff1d(self._measured, np.flatnonzero(descent.blocked)),
                    1e-3 if fine else 0.3,
                    doubtful,
                ):
                    return objective.last_failure
                measured_at = descent.best.x
            else:
                if self._has_outgrown_basis():
                    self._refresh_basis()
                descent.step()
                self._best_x = descent.best.x
        return failure

    def _settle_weights(self, descent: Descent) -> str:
        """Alternate updates of any latent weights with steps in θ. Returns any failure."""
        objective, gain = self._objective, math.inf
        if self._reweighting is None:
            return ""
        tolerance = max(self._tolerance, _WEIGHTS_TOLERANCE * len(self._model.train_targets))
        for _ in range(_MAX_ROUNDS):
            if not self._affords(2) or objective.failure_at(descent.best.x):
                break
            x, first = self._reweighting.update(descent.proposal())
            gain = first
            for _ in range(_UPDATES - 1):
                if gain < max(tolerance, first / _SLOWED):
                    break
                x, gain = self._reweighting.update(x)
            self._bar.show(f"outlier weights, evaluation {len(objective.history)}", gain, tolerance)
            self._best_x = x
            if self._has_outgrown_basis():
                self._refresh_basis()
            point = objective.evaluate(x)
            descent.move(self._reweighting.without_own_slopes(point), forget=True)
            # Far from the optimum, the probes' own scatter is a nat or two.
            if gain < tolerance and descent.remaining_gain() < _NEARLY * max(
                tolerance, not self._exact
            ):
                descent.move(point)
                return ""
        return f"The outlier weights still gain {gain:.2g} nats a round. Call fit again."

    def _second_basin(self, best: Point) -> Descent | None:
        """A descent that has gone below `best` from another start, if the residuals suggest one."""
        objective = self._objective
        objective.move_to(best.x)
        x = objective.agree(
            finer_start(objective, best.x, self._starts[1], objective.record_at(best.x).weights)
        )
        if x is None or not self._affords(1 + _BASIN_STEPS) or (start := objective(x)) is None:
            return None
        descent = Descent(
            objective, start, None, self._box, _LONGEST_STEP, self._coordinates.is_scale
        )
        for _ in range(_BASIN_STEPS):
            behind = descent.best.value - best.value + _BASIN_GAIN
            if behind < 0 or 2 * descent.remaining_gain() < behind or descent.is_near(best.x):
                break
            descent.step()
        if descent.best.value > best.value - _BASIN_GAIN - descent.best.noise_against(best) / 2:
            return None
        self._best_x, self._scatter = descent.best.x, None
        return descent

    def _doubtful_directions(self, descent: Descent) -> int:
        """How many eigenvectors of the model Hessian need an evaluation, to measure them."""
        if descent.best.curvature is None or (self._exact and self._objective.is_small):
            return len(self._measured)
        return int((np.linalg.eigvalsh(descent.best.curvature) < RIDGE).sum())

    def _leave_plateau(self, descent: Descent) -> bool:
        """Move to the edge of any plateau, if F is lower there. Returns whether it is."""
        (logarithms,) = np.nonzero(self._coordinates.is_logarithmic)
        left = self._max_evaluations - len(self._objective.history)
        edge = descent.plateau_edge(logarithms, self._starts[1], left)
        if edge.value > descent.best.value - self._tolerance - edge.noise_against(descent.best):
            return False
        descent.move(edge, forget=True)
        self._best_x = edge.x
        return True

    def _add_probes(self, descent: Descent) -> bool:
        """Evaluate again with more probes, if these leave θ too much scatter. Returns whether."""
        objective, best = self._objective, descent.best
        self._scatter = gradient_covariance(
            objective.latest, self._coordinates, descent.hessian, best
        )
        self._scatter = objective.agree(self._scatter)
        if not (scatters_too_much(descent.hessian, self._scatter) and self._affords(1)):
            return False
        if not self._effort.add_probes():
            return False
        descent.move(objective.evaluate(best.x))
        self._scatter = None
        return True

    def _affords(self, evaluations: int) -> bool:
        return len(self._objective.history) + evaluations <= self._max_evaluations

    def _stopping_gain(self) -> float:
        record = self._objective.record_at(self._best_x)
        if self._exact:
            return max(self._tolerance / 100, record.point.bias)
        # N probes cost a fit about K / 2N nats, or less if the preconditioner is good.
        lost = min(len(self._coordinates) / (2 * len(record.point.samples)), record.std_error**2)
        return max(self._tolerance, lost / 4)

    def _has_outgrown_basis(self) -> bool:
        moved = np.abs(self._best_x - self._basis_x)[self._coordinates.is_logarithmic]
        return self._effort.could_be_faster and moved.max(initial=0) > _BASIS_RANGE

    def _refresh_basis(self) -> None:
        """Suit an automatic preconditioner to the best θ so far."""
        self._basis_x, strategy = self._best_x, self._mll.options.strategy
        if strategy.preconditioner == "auto":
            self._objective.move_to(self._best_x)
            self._mll.refresh()
            if self._objective.uses_preconditioner:
                strategy.resolve(self._model.system(), self._effort.columns)

    def _result(self, descent: Descent, failure: str) -> FitResult:
        objective, coordinates = self._objective, self._coordinates
        record = objective.record_at(self._best_x)
        scatter = self._scatter
        if scatter is None:
            scatter = gradient_covariance(
                objective.latest, coordinates, descent.hessian, record.point
            )
        objective.move_to(self._best_x)
        if self._reweighting is not None:
            descent.hessian = self._reweighting.widen(self._best_x, descent.hessian)
        tails = [] if failure else list(heavy_tail_notes(objective, record.weights))
        std_errors, monte_carlo_errors, notes = error_bars(
            self._model, coordinates, record, descent.hessian, scatter
        )
        failure = failure or _bound_failure(objective, descent)
        success = f"Converged: about {self._gain:.1g} nats are left to gain."
        return FitResult(
            hyperparameters=self._model.hyperparameters(),
            std_errors=std_errors,
            monte_carlo_errors=monte_carlo_errors,
            objective=record.point.value,
            objective_std_error=record.std_error,
            evaluations=len(objective.history),
            products=self._workspace.products - self._products_before,
            converged=not failure,
            message=f"The fit did not converge. {failure}" if failure else success,
            notes=(*notes, *tails, *_support_notes(objective, descent)),
            history=tuple(objective.history),
        )


def _on_support(objective: FitObjective, descent: Descent) -> np.ndarray:
    """A mask of the coordinates that a hyperprior's support has stopped."""
    low, high = (a != b for a, b in zip(objective.box, objective.wide_box, strict=True))
    return descent.blocked & np.where(descent.best.gradient > 0, low, high)


def _support_notes(objective: FitObjective, descent: Descent) -> Iterator[str]:
    for name in objective.coordinates.names[_on_support(objective, descent)]:
        yield f"{name} is at the edge of its hyperprior's support, and the data would go further."


def _bound_failure(objective: FitObjective, descent: Descent) -> str:
    coordinates = objective.coordinates
    if names := coordinates.on_bounds():
        return (
            f"It ended on a bound of {', '.join(names)}, so the optimum lies outside that "
            "constraint. Widen it; for the noise, GaussianNoise has no floor."
        )
    if (runaway := descent.blocked & ~_on_support(objective, descent)).any():
        return (
            f"It ended on a bound: {', '.join(coordinates.names[runaway])} ran off by a "
            "factor of 1e12. The data may be constant or free of noise. Set it and freeze it."
        )
    return ""

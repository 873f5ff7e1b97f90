"""From the end of a descent to a `FitResult`."""

from collections.abc import Iterator

import numpy as np

from .descent import Descent
from .objective import FitObjective
from .residuals import heavy_tail_notes
from .result import FitResult
from .reweighting import Reweighting
from .search import Search
from .uncertainty import error_bars, gradient_covariance


def outcome(
    search: Search, descent: Descent, failure: str, reweighting: Reweighting | None
) -> FitResult:
    """Leaves the model at the best θ."""
    objective, scatter, hessian = search.objective, search.scatter, descent.hessian
    model, record = objective.model, objective.record_at(search.best_x)
    if scatter is None:
        scatter = gradient_covariance(
            objective.latest, objective.coordinates, hessian, record.point
        )
    objective.move_to(search.best_x)
    hessian = hessian if reweighting is None else reweighting.widen(search.best_x, hessian)
    tails = [] if failure else list(heavy_tail_notes(objective, record.weights))
    std_errors, monte_carlo_errors, notes = error_bars(
        model, objective.coordinates, record, hessian, scatter
    )
    failure = failure or _bound_failure(objective, descent)
    success = f"Converged: about {search.gain:.1g} nats are left to gain."
    return FitResult(
        hyperparameters=model.hyperparameters(),
        std_errors=std_errors,
        monte_carlo_errors=monte_carlo_errors,
        objective=record.point.value,
        objective_std_error=record.std_error,
        evaluations=len(objective.history),
        products=objective.products,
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

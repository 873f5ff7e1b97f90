"""From the curvature and the probes' scatter, both in x, to error bars on the hyperparameters."""

from typing import Any

import numpy as np

from .._inference.model import InverseModel
from .._inference.objective import Evaluation
from .coordinates import Coordinates
from .notes import identifiability_notes, label
from .objective import Record

# Each group of probes costs one backward pass.
_PROBE_GROUPS = 8


def gradient_covariance(
    nearby: Evaluation | None, coordinates: Coordinates, hessian: np.ndarray, best: Record
) -> np.ndarray:
    """The Monte Carlo covariance of the gradient, from its scatter between groups of probes.

    `nearby` is an evaluation whose graph is alive. Without one, the result is an upper bound.
    """
    if len(best.point.samples) == 1:
        return np.zeros_like(hessian)
    if nearby is None:
        return hessian / len(best.point.samples)
    groups = nearby.per_probe.tensor_split(min(_PROBE_GROUPS, len(nearby.per_probe)))
    gradients = np.array([coordinates.gradient(group.mean()) for group in groups])
    centred = gradients - gradients.mean(axis=0)
    return centred.T @ centred / (len(groups) * (len(groups) - 1))


def error_bars(
    model: InverseModel,
    coordinates: Coordinates,
    record: Record,
    hessian: np.ndarray,
    scatter: np.ndarray,
) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Standard errors and Monte Carlo errors by the delta method, and notes on them."""
    statistical = np.linalg.inv(hessian)
    monte_carlo = statistical @ scatter @ statistical
    values = model.system().hyperparameters()
    jacobians = {
        name: np.array([coordinates.gradient(entry) for entry in value.flatten()])
        for name, value in values.items()
    }
    std_errors, monte_carlo_errors = (
        {
            name: np.sqrt(np.abs(((rows @ matrix) * rows).sum(1)))
            .reshape(values[name].shape)
            .tolist()
            for name, rows in jacobians.items()
        }
        for matrix in (statistical, monte_carlo)
    )
    for fitted in record.fitted:
        key = fitted.trend.key
        std_errors[key] = fitted.std_errors.reshape(values[key].shape).tolist()

    positive = {name: value.flatten().tolist() for name, value in values.items() if name != "mean"}
    labels = [
        label(name) + (f"[{index}]" if len(entries) > 1 else "")
        for name, entries in positive.items()
        for index in range(len(entries))
    ]
    rows = np.concatenate([jacobians[name] for name in positive])
    ridges = identifiability_notes(
        labels, np.concatenate(list(positive.values())), rows @ statistical @ rows.T
    )
    return std_errors, monte_carlo_errors, [*ridges, *model.prior.notes()]

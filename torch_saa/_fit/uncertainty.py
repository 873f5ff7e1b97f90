"""From the curvature and the probes' scatter, both in x, to error bars on the hyperparameters."""

from typing import Any

import numpy as np

from .._inference.model import InverseModel, named_values
from .._inference.objective import Evaluation
from .coordinates import Coordinates
from .descent import RIDGE, Point
from .notes import SCALE_NAMES, held_notes, identifiability_notes, label, noise_notes
from .objective import Record

# Pairs of groups of probes. Each costs one backward pass.
_PAIRS = 6
# The most that other probes may move θ, in standard errors.
_MAX_SCATTER = 1 / 3


def gradient_covariance(
    nearby: Evaluation | None, coordinates: Coordinates, hessian: np.ndarray, best: Point
) -> np.ndarray:
    """The Monte Carlo covariance of the gradient, from its scatter between groups of probes.

    `nearby` is an evaluation whose graph is alive. Without one, the result is an upper bound.
    """
    if len(best.samples) == 1:
        return np.zeros_like(hessian)
    if nearby is None:
        return hessian / len(best.samples)
    count = len(nearby.per_probe)
    # In a difference, all that the probes have in common drops out, and so does its cost.
    pairs = nearby.per_probe[: count // 2 * 2].view(-1, 2)
    groups = (pairs[:, 0] - pairs[:, 1]).tensor_split(min(_PAIRS, len(pairs)))
    gradients = np.array([coordinates.gradient(group.sum()) for group in groups])
    measured = gradients.T @ gradients / (pairs.numel() * count)
    # N probes scatter by at most the information over N, which a few groups may exceed by chance.
    curvatures, axes = np.linalg.eigh(hessian)
    root = (axes * np.sqrt(curvatures))[:, curvatures >= RIDGE]
    whitening = np.linalg.pinv(root)
    values, vectors = np.linalg.eigh(whitening @ measured @ whitening.T)
    excess = 1 - np.maximum(values * len(best.samples), 1) ** -0.5
    shrink = np.eye(len(hessian)) - root @ (vectors * excess) @ vectors.T @ whitening
    return shrink @ measured @ shrink.T


def scatters_too_much(hessian: np.ndarray, scatter: np.ndarray) -> bool:
    """Whether any coordinate's Monte Carlo error is too large beside its standard error."""
    statistical = np.linalg.inv(hessian)
    monte_carlo = statistical @ scatter @ statistical
    return bool((np.diag(monte_carlo) > _MAX_SCATTER**2 * np.diag(statistical)).any())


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
    values, system = named_values(model), model.system()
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

    positive = {
        name: value.flatten().tolist()
        for name, value in values.items()
        if name.endswith(SCALE_NAMES)
    }
    labels = [
        label(name) + (f"[{index}]" if len(entries) > 1 else "")
        for name, entries in positive.items()
        for index in range(len(entries))
    ]
    rows = np.concatenate([jacobians[name] for name in positive])
    ridges = identifiability_notes(
        labels, np.concatenate(list(positive.values())), rows @ statistical @ rows.T
    )
    return (
        std_errors,
        monte_carlo_errors,
        [
            *held_notes(record.fitted),
            *noise_notes(model, std_errors["noise"]),
            *ridges,
            *model.prior.notes(),
            *system.noise_model.notes(system.observed),
        ],
    )

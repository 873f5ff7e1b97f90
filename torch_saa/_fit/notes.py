"""Plain words on what a fitted θ does and does not show."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._support.roles import SCALES, Hyperparameter
from .._system.system import System
from .._system.trends import FittedTrend
from .effort import MANY_STEPS
from .point import Point
from .uncertainty import UNDETERMINED_ERROR, Errors

# Beyond this, one combination of two values is known four times better than the other.
_RIDGE_CORRELATION = 0.9
# The relative standard error of both ends of a ridge.
_RIDGE_ERROR = 0.25

# A noise variance below this share of the data's scatter is as good as none.
_NO_NOISE = 1e-10
# A variance with such a relative error has no data behind it, unless it is so slight a share.
_NO_DATA, _SLIGHT = 25.0, 1e-3
_LABELS = {"noise": "noise variance", "variance": "prior variance"}


def label(name: str) -> str:
    """A hyperparameter's key, in words."""
    return _LABELS.get(name, name.replace("_", " "))


def notes_on(
    system: System, records: list[Hyperparameter], errors: Errors, point: Point
) -> Iterator[str]:
    """All that the best `point` gives reason for. `system` and `records` are there."""
    yield from _held_notes(point.fitted)
    if count := int(system.workspace.masked.sum()):
        yield (
            f"{count} rows of A are zero and so are their data, as under a mask. They are left "
            "out, since they would pull the noise down."
        )
    yield from _noise_notes(system, records, errors)
    scales = [x for x in records if x.role in SCALES]
    labels = [
        label(x.name) + (f"[{index}]" if x.value.numel() > 1 else "")
        for x in scales
        for index in range(x.value.numel())
    ]
    if scales:
        values = np.concatenate([x.value.flatten().tolist() for x in scales])
        yield from _identifiability_notes(
            labels, values, errors.covariance([x.name for x in scales])
        )
    yield from system.prior.notes()
    yield from system.noise_model.notes(system.observed)
    if point.steps >= MANY_STEPS and not system.fields:
        yield (
            f"Lanczos took {point.steps:.0f} steps with no preconditioner, since the prior states "
            "no geometry. Give it a `fields` method that returns a Prior.Field."
        )


def _identifiability_notes(
    labels: list[str], values: np.ndarray, covariance: np.ndarray
) -> Iterator[str]:
    """Ridges and free values among positive hyperparameters with the given covariance."""
    errors = np.sqrt(np.diag(covariance))
    relative, on_ridge = errors / values, set()
    for i, j in itertools.combinations(np.nonzero(relative > _RIDGE_ERROR)[0], 2):
        correlation = covariance[i, j] / (errors[i] * errors[j])
        if abs(correlation) > _RIDGE_CORRELATION:
            on_ridge |= {i, j}
            power = -np.sign(correlation) * relative[i] / relative[j]
            yield (
                f"The {labels[i]} and the {labels[j]} lie on a ridge (correlation "
                f"{correlation:.2f}): the data determine {labels[i]} * {labels[j]}^{power:.1f} "
                "far better than either. Moving along the ridge barely changes the reconstruction."
            )
    for i in sorted(set(np.nonzero(relative > UNDETERMINED_ERROR)[0]) - on_ridge):
        yield f"The data barely determine the {labels[i]}: F is almost flat along it."


def _held_notes(fitted: list[FittedTrend]) -> Iterator[str]:
    """Coefficients of the mean that the data cannot see."""
    for each in fitted:
        if held := each.held.nonzero()[:, 0].tolist():
            which = f"coefficients {held} of " if len(each.held) > 1 else ""
            yield (
                f"The data cannot see {which}the {label(each.trend.key)}: through A it is only "
                "rounding, as differences make of a constant. It is held at "
                f"{each.coefficients[held].tolist()}, and the posterior is relative to that."
            )


def _noise_notes(system: System, records: list[Hyperparameter], errors: Errors) -> Iterator[str]:
    """A learned noise that has gone to zero."""
    noises = [x for x in records if x.role == "noise"]
    values = np.array([y for x in noises for y in x.value.flatten().tolist()])
    widths = np.array([y for x in noises for y in np.ravel(errors.statistical[x.name])])
    scatter = (system.data - system.trends.seen_mean).square().mean()
    negligible = system.noise.diagonal().max() < _NO_NOISE * scatter
    is_known = widths < _NO_DATA * values
    if (widths > values)[is_known | (values < _SLIGHT * scatter.item())].any() or (
        widths.any() and negligible
    ):
        yield (
            "The noise variance cannot be told from zero, so the posterior may pass through the "
            "data. That can be the true optimum, but intervals at the data are not to be trusted. "
            "If you know the noise level, fix it: GaussianNoise(variance, fixed=True)."
        )

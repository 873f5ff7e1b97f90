"""Plain words on what a fitted θ does and does not show."""

import itertools
from collections.abc import Iterator

import numpy as np

from .._inference.model import InverseModel
from .._inference.trends import FittedTrend

# Beyond this, one combination of two values is known four times better than the other.
_RIDGE_CORRELATION = 0.9
# Relative standard errors: of both ends of a ridge, and of a value that is all but free.
_RIDGE_ERROR = 0.25
_UNDETERMINED_ERROR = 2.0

# A noise variance below this share of the data's is as good as none.
_NO_NOISE = 1e-10

# How the keys of variances and lengths end.
SCALE_NAMES = ("noise", "variance", "scale")
_LABELS = {"noise": "noise variance", "variance": "prior variance"}


def label(name: str) -> str:
    """A hyperparameter's key, in words."""
    return _LABELS.get(name, name.replace("_", " "))


def identifiability_notes(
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
    for i in sorted(set(np.nonzero(relative > _UNDETERMINED_ERROR)[0]) - on_ridge):
        yield f"The data barely determine the {labels[i]}: F is almost flat along it."


def held_notes(fitted: list[FittedTrend]) -> Iterator[str]:
    """Coefficients of the mean that the data cannot see."""
    for each in fitted:
        if held := each.held.nonzero()[:, 0].tolist():
            which = f"coefficients {held} of " if len(each.held) > 1 else ""
            yield (
                f"The data cannot see {which}the {label(each.trend.key)}: through A it is only "
                "rounding, as differences make of a constant. It is held at "
                f"{each.coefficients[held].tolist()}, and the posterior is relative to that."
            )


def noise_notes(model: InverseModel, std_errors: float | list[float]) -> Iterator[str]:
    """A learned noise that has gone to zero."""
    system, errors = model.system(), np.array(std_errors)
    negligible = system.noise.diagonal().max() < _NO_NOISE * system.data.square().mean()
    if (errors > np.array(model.noise.tolist())).any() or (errors.any() and negligible):
        yield (
            "The noise variance cannot be told from zero, so the posterior may pass through the "
            "data. That can be the true optimum, but intervals at the data are not to be trusted. "
            "If you know the noise level, fix it: GaussianNoise(variance, fixed=True)."
        )

"""Plain words on what a fitted θ does and does not show."""

import itertools
from collections.abc import Iterator

import numpy as np

# Beyond this, one combination of two values is known four times better than the other.
_RIDGE_CORRELATION = 0.9
# Relative standard errors: of both ends of a ridge, and of a value that is all but free.
_RIDGE_ERROR = 0.25
_UNDETERMINED_ERROR = 2.0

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

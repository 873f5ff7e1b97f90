"""Plain words on what a fitted θ does and does not show."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from .._grid import Grid
from .._priors import GaussianPrior, Prior

_RIDGE_CORRELATION = 0.9
# Relative standard errors: of both ends of a ridge, and of a value that is all but free.
_RIDGE_ERROR = 0.25
_UNDETERMINED_ERROR = 2.0
_FAR_BEYOND_DOMAIN = 3.0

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


def lengthscale_notes(prior: Prior) -> Iterator[str]:
    """Length scales that the domain cannot resolve."""
    factors = [factor for factor in prior._factors if factor._lengthscales()]
    for factor, (name, scales) in zip(factors, prior._lengthscales().items(), strict=True):
        values = np.ravel(scales.tolist())
        cells, extents = _cell_sizes(factor), factor._extents()
        if not getattr(factor, "_ard", False):
            cells, extents = cells.min(), extents.max()
        if (values < cells).any():
            yield (
                f"The {label(name)} is below the size of a cell, so the prior is close to white "
                "noise. Refine the grid if the data hold finer detail."
            )
        if (values > _FAR_BEYOND_DOMAIN * extents).any():
            yield (
                f"The {label(name)} is far beyond the domain, which cannot reveal its value. "
                "The field may hold a trend: try a DriftMean."
            )


def _cell_sizes(prior: GaussianPrior) -> np.ndarray:
    if isinstance(prior.domain, Grid):
        return np.abs(prior.domain.spacing)
    points = prior.domain.numpy()
    return np.full(points.shape[1], np.median(KDTree(points).query(points, k=2)[0][:, 1]))

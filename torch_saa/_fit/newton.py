"""Newton's step from the average-information matrix, in a box-shaped trust region."""

import numpy as np
from scipy.optimize import lsq_linear

# A variance may move this many radii in its logarithm, since its step is exact however long.
_SCALE_REACH = 4.0
# In units of x: this near a bound, a coordinate is on it.
AT_EDGE = 1e-9
# The radius of the shape falls this fast with the variances' relative distance, down to this share.
_DISTRUST, _LEAST_TRUST = 2.0, 0.1


def newton_step(
    gradient: np.ndarray,
    hessian: np.ndarray,
    is_scale: np.ndarray,
    radius: float,
    room: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The step in x, within `room`.

    First the variances move at a fixed shape. Where one alone scales Ψ, Newton's step δ in its
    logarithm is exact as −log(1 − δ). Then all move along the valley that this reached.
    """
    reaches = np.where(is_scale, _SCALE_REACH * radius, radius)
    low, high = np.maximum(room[0], -reaches), np.minimum(room[1], reaches)
    slopes, block = gradient[is_scale], hessian[np.ix_(is_scale, is_scale)]
    limits = -np.expm1(-low[is_scale]), -np.expm1(-high[is_scale])
    # Far away the variances cannot stand in for each other as a linear model says. So the matrix
    # is lumped onto its diagonal, which in the limit is MacKay's fixed-point update.
    lumped = np.abs(block).sum(axis=1)
    share = min(1, (slopes**2 / lumped).sum() / (lumped.sum() or 1))
    first = np.zeros_like(gradient)
    first[is_scale] = -np.log1p(
        -_in_box(slopes, block + share * (np.diag(lumped) - block), *limits)
    )
    along = gradient + hessian[:, is_scale] @ _in_box(slopes, block, *limits)
    along[is_scale] *= (room[0] > -AT_EDGE)[is_scale] | (room[1] < AT_EDGE)[is_scale]
    # Nor is the valley's direction known from far away.
    trust = np.where(is_scale, 1, max(1 - _DISTRUST * np.sqrt(share), _LEAST_TRUST))
    return first + _in_box(along, hessian, trust * (low - first), trust * (high - first))


def step_radius(step: np.ndarray, is_scale: np.ndarray) -> float:
    """The smallest radius that allows `step`."""
    return float((np.abs(step) / np.where(is_scale, _SCALE_REACH, 1)).max(initial=0))


def _in_box(
    gradient: np.ndarray, hessian: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The minimiser of the quadratic model between `low` and `high`."""
    if len(gradient) == 0:
        return gradient
    root = np.linalg.cholesky(hessian)
    target = -np.linalg.solve(root, gradient)
    return lsq_linear(
        root.T, target, (np.minimum(low, 0) - 1e-12, np.maximum(high, 0)), "bvls", 1e-14
    ).x

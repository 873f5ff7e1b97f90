"""Cut-off embedding: a small positive circulant for a rough kernel of long range.

Beyond the grid's diagonal the kernel may be anything, so it is bent along a parabola to a constant.
For the exponential kernel on up to three axes that keeps it positive definite.
"""

import itertools

import numpy as np
import torch
from torch import Tensor

from .kernel import BoundKernel

# Relative, for the kernel's slope at the diagonal.
_STEP = 1e-3


def cut_off_padding(kernel: BoundKernel, extents: np.ndarray) -> tuple[float, ...]:
    """The least with which no image of the bent kernel reaches the grid."""
    spans = extents / kernel.lengths(len(extents))
    return tuple((1 + (np.linalg.norm(spans) + 1) / spans).tolist())


def cut_off(kernel: BoundKernel, lags: Tensor, extents: np.ndarray, periods: np.ndarray) -> Tensor:
    """(k,) the sum of its periodic images at `lags` (k, dim). Within `extents` it is the kernel."""
    lengths, corner = (torch.from_numpy(x) for x in (kernel.lengths(len(extents)), extents))
    diagonal = (corner / lengths).norm().item()
    at_corner, before = kernel.at_lags(torch.stack([corner, (1 - _STEP) * corner]))
    # The parabola is one length scale wide.
    height = (before - at_corner) / (_STEP * diagonal) / 2
    level = at_corner - height
    total = level.repeat(len(lags))
    # An axis of one cell has no images.
    shifts = ((0, x) if x > y else (0,) for x, y in zip(periods, extents, strict=True))
    for shift in itertools.product(*shifts):
        image = lags - lags.sign() * lags.new_tensor(shift)
        # A lag of zero is its own nearest image, and its others are out of reach.
        is_new = ((lags != 0) | (lags.new_tensor(shift) == 0)).all(dim=1)
        radii = (image / lengths).norm(dim=1)
        (near,) = torch.nonzero(is_new & (radii < diagonal + 1), as_tuple=True)
        if not len(near):
            continue
        beyond = (radii[near] - diagonal).to(total)
        inside = kernel.at_lags(image[near]) - level
        total.index_add_(
            0, near.to(total.device), torch.where(beyond > 0, height * (1 - beyond) ** 2, inside)
        )
    return total

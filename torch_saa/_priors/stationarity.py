"""Whether a kernel depends on differences alone. GPyTorch claims so of any with a length scale."""

import torch
from gpytorch import kernels
from torch import Tensor

from .._domains.kernel import BoundKernel
from .._support.memory import blocks
from .matern_kernel import Matern

_ISOTROPIC = (Matern, kernels.MaternKernel, kernels.RBFKernel, kernels.RQKernel)
_STATIONARY = (
    *_ISOTROPIC,
    kernels.PeriodicKernel,
    kernels.CosineKernel,
    kernels.PiecewisePolynomialKernel,
)
_COMPOSITE = (kernels.ScaleKernel, kernels.AdditiveKernel, kernels.ProductKernel)
# In cells: the offsets at which every point is compared with the origin.
_OFFSETS = (1, 4)
# Points at once, since a kernel that ignores `diag` forms their whole matrix.
_BLOCK = 512


def is_known_stationary(kernel: kernels.Kernel) -> bool:
    """By exact type, since a subclass may do anything."""
    parts = (x for x in kernel.modules() if isinstance(x, kernels.Kernel))
    return all(type(x) in _STATIONARY + _COMPOSITE for x in parts)


def is_known_isotropic(kernel: kernels.Kernel) -> bool:
    """Whether it depends on the distance alone, if it has one length scale."""
    parts = (x for x in kernel.modules() if isinstance(x, kernels.Kernel))
    return all(type(x) in _ISOTROPIC + _COMPOSITE and x.active_dims is None for x in parts)


@torch.no_grad()
def proves_stationary(
    kernel: BoundKernel, positions: Tensor, partners: Tensor, spacing: Tensor
) -> bool:
    """Check each of `positions` (n, dim) with itself, with neighbours and with all `partners`."""
    steps = torch.diag(spacing)
    offsets = torch.cat([0 * steps[:1], *(x * steps for x in _OFFSETS)])
    nearby = kernel.at_lags(-offsets)
    tolerance = 10 * torch.finfo(nearby.dtype).eps ** 0.5 * nearby.abs().max()
    for block in blocks(len(positions), 1, _BLOCK):
        here = positions[block]
        errors = [
            kernel(here, partners).flatten()
            - kernel.at_lags((here[:, None] - partners).flatten(0, 1))
        ]
        for offset, expected in zip(offsets, nearby, strict=True):
            errors.append(
                kernel.module(kernel.place(here), kernel.place(here + offset), diag=True) - expected
            )
        if not torch.cat(errors).abs().max() <= tolerance:
            return False
    return True

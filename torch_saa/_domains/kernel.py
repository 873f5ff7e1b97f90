"""A prior's kernel, as a domain receives it."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


@dataclass(frozen=True)
class BoundKernel:
    """A GPyTorch kernel at the present θ, which takes float64 positions from any device.

    Attributes:
        stationary: Whether k(x, y) depends on x − y alone.
        centre: (dim,) of the domain, since GPyTorch's distances lose digits far from the origin.
        like: A tensor with the dtype and the device of the results.
    """

    module: Kernel
    stationary: bool
    centre: Tensor
    like: Tensor

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Covariances (..., a, b) between positions (..., a, dim) and (..., b, dim)."""
        return self.between_placed(self.place(left), self.place(right))

    def at_lags(self, lags: Tensor) -> Tensor:
        """Covariances (k,) of a stationary kernel at the offsets `lags` (k, dim)."""
        lags = lags.to(self.like)
        return self.between_placed(lags, torch.zeros_like(lags[:1]))[:, 0]

    def place(self, positions: Tensor) -> Tensor:
        """`positions` as the module takes them."""
        origin = self.centre.to(positions.device) if self.stationary else 0
        return (positions - origin).to(self.like)

    def between_placed(self, left: Tensor, right: Tensor) -> Tensor:
        """As a call, for the results of `place`."""
        return self.module(left, right).to_dense()

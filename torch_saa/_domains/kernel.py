"""A prior's kernel, as a domain receives it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from .._operators.scattered import in_blocks
from .._support.cache import Cache, version_of


@dataclass(frozen=True)
class BoundKernel:
    """A GPyTorch kernel at the present θ, which takes float64 positions from any device.

    Attributes:
        stationary: Whether k(x, y) depends on x − y alone.
        centre: (dim,) of the domain, since GPyTorch's distances lose digits far from the origin.
        like: A tensor with the dtype and the device of the results.
        batched: Whether it is known to take leading batch dimensions.
        isotropic: Whether it is known to depend on the distance alone.
        cache: For `kept`.
    """

    module: Kernel
    stationary: bool
    centre: Tensor
    like: Tensor
    batched: bool = False
    isotropic: bool = False
    cache: Cache | None = None

    @property
    def leaves(self) -> tuple[Tensor, ...]:
        """The trainable parameters."""
        return tuple(x for x in self.module.parameters() if x.requires_grad)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Covariances (..., a, b) between positions (..., a, dim) and (..., b, dim)."""
        return self.between_placed(self.place(left), self.place(right))

    def at_lags(self, lags: Tensor) -> Tensor:
        """Covariances (k,) of a stationary kernel at the offsets `lags` (k, dim)."""
        lags = lags.to(self.like)
        return in_blocks(self.between_placed, lags, torch.zeros_like(lags[:1]))[:, 0]

    def in_double(self) -> "BoundKernel":
        """With float64 results if it is one of the known kernels, which take any precision."""
        return replace(self, like=self.like[:0].double()) if self.batched else self

    @property
    def has_several_lengths(self) -> bool:
        """Whether any part has one for each axis."""
        return any((getattr(x, "ard_num_dims", None) or 1) > 1 for x in self.module.modules())

    def lengths(self, dim: int) -> np.ndarray:
        """(dim,) the geometric mean of the length scales along each axis; 1 where there is none."""
        parts = [x for x in self.module.modules() if isinstance(x, Kernel) and x.has_lengthscale]
        scales = [x.lengthscale.flatten().tolist() for x in parts if x.active_dims is None]
        logs = [np.log(x) + np.zeros(dim) for x in scales if len(x) in (1, dim)]
        return np.exp(np.mean(logs or [np.zeros(dim)], axis=0))

    def metric(self, dim: int) -> np.ndarray:
        """(dim,) units for the axes in which this kernel is about the same in every direction."""
        lengths = self.lengths(dim)
        return lengths / lengths[0]

    def kept(self, source: Any, compute: Callable[[], Tensor], power: float = 1.0) -> Tensor:
        """`compute()`, without autograd. It depends on `source`, and has a `power` of the variance.

        So the last result serves again if only the variance has changed.
        """
        if self.cache is None or type(self.module) is not ScaleKernel or torch.is_grad_enabled():
            return compute()
        variance = self.module.outputscale.double()
        sources = source, version_of(self.module.base_kernel), self.like[:0]
        result, before = self.cache.get("values", sources, lambda: (compute(), variance))
        return result if variance == before else result * (variance / before) ** power

    def variances(self, positions: Tensor) -> Tensor:
        """(k,) at `positions` (k, dim)."""
        return self.module(self.place(positions), diag=True)

    def place(self, positions: Tensor) -> Tensor:
        """`positions` as the module takes them."""
        origin = self.centre.to(positions.device) if self.stationary else 0
        return (positions - origin).to(self.like)

    def between_placed(self, left: Tensor, right: Tensor) -> Tensor:
        """As a call, for the results of `place`."""
        # GPyTorch's lazy call takes a millisecond, and does nothing for known isotropic kernels.
        return (self.module.forward if self.isotropic else self.module)(left, right).to_dense()

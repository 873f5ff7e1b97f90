"""A prior's kernel, in the form in which a domain receives it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from .._operators.scattered import in_blocks
from .._support.arrays import sent
from .._support.cache import Cache, version_of
from .._support.graphs import inputs_of


@dataclass(frozen=True)
class BoundKernel:
    """A GPyTorch kernel at the current θ, which accepts float64 positions from any device.

    Attributes:
        module: The GPyTorch kernel.
        stationary: True if k(x, y) depends only on x − y.
        centre: The (dim,) centre of the domain. It is subtracted from the positions of a stationary
            kernel, since GPyTorch's distances lose digits far from the origin.
        like: A tensor with the dtype and the device of the results.
        batched: True if the kernel is of a known type, which accepts leading batch dimensions.
        isotropic: True if the kernel is known to depend only on distance.
        cache: The store for `kept`, or None if the module's version may not determine its values.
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
        """The tensors that need a gradient. A user's own kernel may take some from a closure."""
        if self.batched or not torch.is_grad_enabled():
            return tuple(x for x in self.module.parameters() if x.requires_grad)
        pair = torch.stack([self.centre, self.centre + 1])
        return inputs_of(lambda: self(pair, pair))

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances (..., a, b) of positions (..., a, dim) with (..., b, dim)."""
        return self.between_placed(self.place(left), self.place(right))

    def at_lags(self, lags: Tensor) -> Tensor:
        """Return the covariances (k,) of a stationary kernel at `lags` (k, dim)."""
        lags = sent(lags, self.like.device).to(self.like)
        return in_blocks(self.between_placed, lags, torch.zeros_like(lags[:1]))[:, 0]

    def in_double(self) -> BoundKernel:
        """Return this kernel with float64 results, if its type is known to allow that."""
        return replace(self, like=self.like[:0].double()) if self.batched else self

    @property
    def has_several_lengths(self) -> bool:
        """True if any part of the kernel has a length scale for each axis."""
        return any((getattr(x, "ard_num_dims", None) or 1) > 1 for x in self.module.modules())

    def lengths(self, dim: int) -> np.ndarray:
        """Return the geometric mean (dim,) of the length scales along each axis, or 1 if none."""
        parts = [x for x in self.module.modules() if isinstance(x, Kernel) and x.has_lengthscale]
        whole = (x for x in parts if x.active_dims is None)
        scales = [getattr(x, "axis_lengths", x.lengthscale).flatten().tolist() for x in whole]
        logs = [np.log(x) + np.zeros(dim) for x in scales if len(x) in (1, dim)]
        return np.exp(np.mean(logs or [np.zeros(dim)], axis=0))

    def metric(self, dim: int) -> np.ndarray:
        """Return a unit (dim,) for each axis in which this kernel is roughly isotropic."""
        lengths = self.lengths(dim)
        return lengths / lengths[0]

    def without_variance(self) -> BoundKernel:
        """Return the correlation kernel if this is a variance times one, and otherwise itself."""
        is_scaled = type(self.module) is ScaleKernel and self.module.active_dims is None
        return replace(self, module=self.module.base_kernel) if is_scaled else self

    def kept(self, source: Any, compute: Callable[[], Tensor], power: float = 1.0) -> Tensor:
        """Return `compute()`, or rescale its last result if only the variance has changed.

        The result must depend only on `source` and the kernel, and be proportional to the variance
        raised to `power`. While autograd is recording, it is always computed.
        """
        if self.cache is None or type(self.module) is not ScaleKernel:
            return compute()
        variance, shape = self.module.outputscale.detach().double(), self.module.base_kernel
        # A result that has underflowed or overflowed could not be rescaled.
        if not variance.log().abs() < math.log(torch.finfo(self.like.dtype).max) / 2:
            return compute()
        # Two are kept, since a difference in a length scale returns to where it was.
        results = self.cache.get("values", (), lambda: Cache(capacity=2))
        name = repr([x.tolist() for x in shape.parameters()])
        sources = source, version_of(shape), self.like[:0]
        if torch.is_grad_enabled():
            results.put(name, sources, ((result := compute()).detach(), variance))
            return result
        result, before = results.get(name, sources, lambda: (compute(), variance))
        # The product is a new tensor, so the caller cannot write to the kept one.
        return result * (variance / before) ** power

    def variances(self, positions: Tensor) -> Tensor:
        """Return the variances (k,) at `positions` (k, dim)."""
        return self.module(self.place(positions), diag=True)

    def place(self, positions: Tensor) -> Tensor:
        """Centre `positions` (..., dim), and move them to the module's dtype and device."""
        origin = sent(self.centre, positions.device) if self.stationary else 0
        return sent(positions - origin, self.like.device).to(self.like)

    def between_placed(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances (..., a, b) between two results of `place`."""
        return self.module(left, right).to_dense()

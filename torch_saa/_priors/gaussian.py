"""A prior with any GPyTorch kernel."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._domains.base import Domain
from .._domains.kernel import BoundKernel
from .._domains.points import as_domain
from .._operators.base import Operator
from .._operators.foreign import adopt
from .._operators.sampling import Sampler
from .._support.inputs import instance
from .._support.random import generator
from .base import Field, Prior
from .means import Trend, as_mean, trend_of

# Points at which a kernel's variance is averaged, and its claim to be stationary checked.
_SAMPLE = 12
# In extents of the domain: F hardly changes with a longer length scale.
_FAR_BEYOND_DOMAIN = 3.0


class GaussianPrior(Prior):
    """A prior with any GPyTorch kernel and mean, which are converted to float64 in place.

    Args:
        domain: A `Domain`, or (n, dim) points. A stationary kernel on a `Grid` is applied by FFT.
        covar_module: The kernel. Its start values and constraints are its own.
        mean_module: The mean, in any form that `MaternPrior` takes. Default: zero.
    """

    _points: Tensor

    def __init__(self, domain: Any, covar_module: Kernel, mean_module: Any = None) -> None:
        super().__init__()
        self._domain = as_domain(domain)
        self.domain = domain if isinstance(domain, Domain) else self._domain.points
        self.covar_module = instance(covar_module, "covar_module", Kernel, "a GPyTorch kernel")
        if covar_module.batch_shape:
            raise ValueError("covar_module must have no batch shape. Build one model for each.")
        self.mean_module = as_mean("zero" if mean_module is None else mean_module)
        self.register_buffer("_points", self._domain.points, persistent=False)
        positions, count = self._domain.embed(self._points), len(self._points)
        self._centre = positions.mean(dim=0)
        self._sample = positions[generator(0).choice(count, min(count, _SAMPLE), replace=False)]
        self.to("cpu", torch.float64)
        with torch.no_grad():
            self._mean_values()

    @property
    def size(self) -> int:
        return len(self._points)

    @property
    def variance(self) -> Tensor:
        """The kernel's variance, in squared units of the unknowns; on average, if it varies."""
        return self.covar_module(self._kernel().place(self._sample), diag=True).mean()

    def covariance(self) -> Operator:
        return adopt(self._domain.covariance(self._kernel()), self.size)

    def sampler(self, *, rough: bool = False) -> Sampler:
        return self._domain.sampler(self._kernel(), rough=rough)

    def fixed_mean(self) -> Tensor:
        return self._points.new_zeros(self.size) if self.trends() else self._mean_values()

    def trends(self) -> list[Trend]:
        trend = trend_of(self.mean_module, self._points)
        return [] if trend is None else [trend]

    def fields(self) -> list[Field]:
        kernel, embed = self._kernel(), self._domain.embed
        return [Field((self._domain,), lambda left, right: kernel(embed(left), embed(right)))]

    def hyperparameters(self) -> dict[str, Tensor]:
        level = getattr(self.mean_module, "coefficients", None)
        if level is None:
            values = self._mean_values()
            level = values[0] + (values - values[0]).mean()
        return {"variance": self.variance, **self._lengthscales(), "mean": level}

    def notes(self, prefix: str = "") -> Iterator[str]:
        for scales in self._lengthscales().values():
            values = np.ravel(scales.tolist())
            cells, extents = self._domain.resolution, self._domain.extents
            if not self._has_length_for_each_axis():
                cells, extents = cells.min(), extents.max()
            if (values < cells).any():
                yield (
                    f"The {prefix}lengthscale is below the size of a cell, so the prior is close "
                    "to white noise. Refine the grid if the data hold finer detail."
                )
            if (values > _FAR_BEYOND_DOMAIN * extents).any():
                yield (
                    f"The {prefix}lengthscale is far beyond the domain, which cannot reveal its "
                    "value. The field may hold a trend: try a DriftMean."
                )

    def _has_length_for_each_axis(self) -> bool:
        return False

    def _lengthscales(self) -> dict[str, Tensor]:
        kernels = (x for x in self.covar_module.modules() if isinstance(x, Kernel))
        scales = [x.lengthscale.flatten() for x in kernels if x.has_lengthscale]
        return {"lengthscale": torch.cat(scales).squeeze(0)} if scales else {}

    def _mean_values(self) -> Tensor:
        values = self.mean_module(self._points)
        if values.shape not in ((self.size,), (self.size, 1)):
            raise ValueError(
                f"The mean must give one value for each of the {self.size} points, "
                f"but gave shape {tuple(values.shape)}."
            )
        return values.flatten()

    def _kernel(self) -> BoundKernel:
        return BoundKernel(self.covar_module, self._is_stationary(), self._centre, self._points)

    @torch.no_grad()
    def _is_stationary(self) -> bool:
        """GPyTorch calls every kernel with a length scale stationary, so that claim is checked."""
        if not self.covar_module.is_stationary:
            return False
        kernel = BoundKernel(self.covar_module, False, self._centre, self._points)
        shifted = kernel.at_lags((self._sample[:, None] - self._sample).flatten(0, 1))
        error = (kernel(self._sample, self._sample).flatten() - shifted).abs().max()
        return bool(error <= 10 * torch.finfo(error.dtype).eps ** 0.5 * shifted.abs().max())

    def _apply(self, fn: Any, recurse: bool = True) -> "GaussianPrior":
        before = self._points.dtype
        super()._apply(fn, recurse)
        if self._points.dtype != before:
            # From the source, so that float32 and back does not leave rounded coordinates.
            self._points = self._domain.points.to(self._points)
        return self

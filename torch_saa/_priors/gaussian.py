"""A prior with any GPyTorch kernel."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from torch import Tensor

from .._domains.base import Domain
from .._domains.extension import Extension
from .._domains.kernel import BoundKernel
from .._domains.points import as_domain
from .._operators.base import Operator
from .._operators.foreign import adopt
from .._operators.matrices import Diagonal, Sparse
from .._operators.psi import Congruence
from .._operators.sampling import Sampler
from .._support.constraints import needs_start, start_positive, value_of
from .._support.inputs import as_locations, instance
from .._support.modes import plain_modes
from .._support.random import generator
from .base import Gain, Prior
from .field import Field
from .means import TABULATED, Trend, as_mean, trend_of
from .reporting import other_kernel_values, other_mean_values
from .stationarity import is_known_isotropic, is_known_stationary, proves_stationary

# Points at which a kernel's variance is averaged, and its claim to be stationary checked.
_SAMPLE = 12
# The default length scale, as a share of the domain's extent.
_START_LENGTH = 0.2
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
    _scale: Tensor | None

    @plain_modes
    def __init__(self, domain: Any, covar_module: Kernel, mean_module: Any = None) -> None:
        super().__init__()
        self._domain = as_domain(domain)
        self.domain = domain if isinstance(domain, Domain) else self._domain.points
        self.covar_module = instance(covar_module, "covar_module", Kernel, "a GPyTorch kernel")
        if covar_module.batch_shape:
            raise ValueError("covar_module must have no batch shape. Build one model for each.")
        self.mean_module = as_mean("zero" if mean_module is None else mean_module)
        self.register_buffer("_points", self._domain.points, persistent=False)
        self.register_buffer("_scale", None, persistent=False)
        if not self._domain.has_axes and any(
            x.has_lengthscale and x.lengthscale.numel() > 1 for x in self._kernels()
        ):
            raise ValueError(
                f"A {type(self._domain).__name__} has no axes to give each a length scale of its "
                "own. Leave out ard=True, or ard_num_dims."
            )
        positions, count = self._domain.embed(self._points), len(self._points)
        self._centre = positions.mean(dim=0)
        self._sample = positions[generator(0).choice(count, min(count, _SAMPLE), replace=False)]
        self._verdict: tuple[list, bool] | None = None
        self.to("cpu", torch.float64)
        with torch.no_grad():
            self._mean_values()

    @property
    def size(self) -> int:
        return len(self._points)

    @property
    def variance(self) -> Tensor:
        """The kernel's variance, in squared units of the unknowns; on average, if it varies."""
        return self._kernel().variances(self._sample).mean()

    def covariance(self) -> Operator:
        plain = adopt(self._domain.covariance(self._kernel()), self.size)
        return (
            plain
            if self._scale is None
            else Congruence(Diagonal(self._scale, order=self.size), plain)
        )

    def sampler(self, *, rough: bool = False) -> Sampler:
        draw, scale = self._domain.sampler(self._kernel(), rough=rough), self._scale
        return draw if scale is None else lambda rng, count: scale[:, None] * draw(rng, count)

    def extension(self, locations: Any) -> Extension:
        places = as_locations(locations, self._points.shape[1])
        found = self._domain.extension(places, self._kernel())
        if found.of_mean is None:
            return found
        if not isinstance(self.mean_module, TABULATED):
            here = self.mean_module(places.to(self._points)).flatten()
            found = replace(
                found, offset=here - found.of_mean.times(self._mean_values()[:, None])[:, 0]
            )
        return found if self._scale is None else found.scaled(self._scale)

    def fixed_mean(self) -> Tensor:
        return self._points.new_zeros(self.size) if self.trends() else self._mean_values()

    def trends(self) -> list[Trend]:
        trend = trend_of(self.mean_module, self._points)
        return [] if trend is None else [trend]

    def fields(self) -> list[Field]:
        kernel, embed = self._kernel(), self._domain.embed
        scale = self._scale
        placement = (
            None
            if scale is None
            else Sparse.from_scipy(scipy.sparse.diags_array(scale.cpu().numpy()))
        )
        return [
            Field(
                (self._domain,), lambda a, b: kernel(embed(a), embed(b)), kernel.batched, placement
            )
        ]

    def hyperparameters(self) -> dict[str, Tensor]:
        level = getattr(self.mean_module, "coefficients", None)
        if level is None:
            values = self._mean_values()
            level = values[0] + (values - values[0]).mean()
        own = {
            "variance": self.variance,
            **self._lengthscales(),
            **other_kernel_values(self.covar_module),
        }
        trends = self.trends()
        others = (
            {x.key: x.coefficients for x in trends}
            if trends
            else other_mean_values(self.mean_module)
        )
        return own | others | {"mean": level}

    def start(self, gain: Gain, *, everything: bool = False) -> None:
        lengths = [x for x in self._kernels() if x.has_lengthscale]
        if lengths := [x for x in lengths if needs_start(x.raw_lengthscale, everything)]:
            # Several keep their ratios.
            usual = torch.stack([x.lengthscale.log().mean() for x in lengths]).mean()
            for kernel in lengths:
                ratio = (kernel.lengthscale.log().mean() - usual).exp()
                default = ratio.new_tensor(self._default_lengthscale())
                start_positive(kernel, "raw_lengthscale", ratio * default)
        scales = [x for x in _variances(self.covar_module) if needs_start(getattr(*x), everything)]
        factor = gain(self.covariance()) if scales else 1.0
        for owner, name in scales:
            start_positive(owner, name, factor * value_of(owner, name))

    def notes(self, prefix: str = "") -> Iterator[str]:
        yield from self._domain.notes(self._kernel())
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

    def _default_lengthscale(self) -> np.ndarray | float:
        extents = self._domain.extents
        longest = extents.max() or 1.0
        each = self._has_length_for_each_axis()
        return _START_LENGTH * (np.where(extents > 0, extents, longest) if each else longest)

    def _kernels(self) -> list[Kernel]:
        return [x for x in self.covar_module.modules() if isinstance(x, Kernel)]

    def _lengthscales(self) -> dict[str, Tensor]:
        scales = [x.lengthscale.flatten() for x in self._kernels() if x.has_lengthscale]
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
        if is_known_stationary(self.covar_module):
            isotropic = is_known_isotropic(self.covar_module)
            return BoundKernel(self.covar_module, True, self._centre, self._points, True, isotropic)
        unchecked = BoundKernel(self.covar_module, False, 0 * self._centre, self._points)
        if not self.covar_module.is_stationary:
            return unchecked
        theta = [x.tolist() for x in self.covar_module.state_dict().values()]
        if self._verdict is None or self._verdict[0] != theta:
            positions, spacing = self._domain.embed(self._domain.points), self._domain.resolution
            self._verdict = (
                theta,
                proves_stationary(unchecked, positions, self._sample, torch.from_numpy(spacing)),
            )
        return replace(unchecked, stationary=self._verdict[1])

    def _set_mean(self, value: Any) -> None:
        before, self.mean_module = self.mean_module, as_mean(value).to(self._points)
        try:
            with torch.no_grad():
                self._mean_values()
        except Exception:
            self.mean_module = before
            raise

    def _apply(self, fn: Any, recurse: bool = True) -> "GaussianPrior":
        before = self._points.dtype
        super()._apply(fn, recurse)
        if self._points.dtype != before:
            # From the source, so that float32 and back does not leave rounded coordinates.
            self._points = self._domain.points.to(self._points)
        return self


def _variances(kernel: Kernel) -> list[tuple[Kernel, str]]:
    """The owners and the names of raw parameters which, scaled together, scale `kernel`."""
    if isinstance(kernel, AdditiveKernel):
        return [place for part in kernel.kernels for place in _variances(part)]
    if isinstance(kernel, ProductKernel):
        return next(filter(None, map(_variances, kernel.kernels)), [])
    return [(kernel, name) for name in ("raw_outputscale", "raw_variance") if hasattr(kernel, name)]

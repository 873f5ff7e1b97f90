"""Gaussian priors on the unknowns."""

from typing import Any

import numpy as np
import torch
from gpytorch import Module
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.means import Mean
from torch import Tensor

from ._constraints import register_positive, set_positive
from ._grid import Grid
from ._inputs import instance, option, positive_number, real_matrix
from ._kernels import Matern
from ._means import FixedMean, LearnedConstant, LinearCoefficients
from ._memory import DEFAULT_MEMORY_LIMIT
from ._operators.base import Operator
from ._operators.circulant import GridCovariance, embedding_lags
from ._operators.composite import Kronecker
from ._operators.matrices import DENSE_ENTRY_COST, Dense
from ._operators.sampling import Sampler, sampler
from ._operators.scattered import KernelCovariance
from ._preconditioners.bases import Domain
from ._random import draw_count, generator

# The default length scale, as a share of the domain's extent.
_START_LENGTH = 0.2
# Temporaries of the size of a kernel matrix that autograd keeps.
_KERNEL_COPIES = 12
_STATIONARITY_SAMPLE = 12


class Prior(Module):
    """What a model needs of a prior on n unknowns."""

    @property
    def variance(self) -> Tensor:
        raise NotImplementedError

    @property
    def _factors(self) -> tuple["GaussianPrior", ...]:
        """The Kronecker factors, slowest first. The last one holds the variance and the mean."""
        raise NotImplementedError

    @property
    def _domains(self) -> tuple[Domain, ...]:
        return tuple(factor.domain for factor in self._factors)

    @property
    def _size(self) -> int:
        return int(np.prod([len(domain) for domain in self._domains]))

    @property
    def _linear_mean(self) -> LinearCoefficients | None:
        """The mean, if it has coefficients that are free to be fitted."""
        mean = self._factors[-1].mean_module
        free = all(parameter.requires_grad for parameter in mean.parameters())
        return mean if isinstance(mean, LinearCoefficients) and free else None

    def sample(self, count: int = 1, *, seed: int | None = None) -> Tensor:
        """(count, n) draws from the prior. The same `seed` gives the same draws."""
        count, rng = draw_count(count, self._size, "count"), generator(seed)
        with torch.no_grad():
            draw = self._sampler(self._covariance(DEFAULT_MEMORY_LIMIT))
            return self._mean() + draw(rng, count).T

    def _mean(self) -> Tensor:
        """μ (n,)."""
        last = self._factors[-1]
        values = last.mean_module(last._points)
        if values.shape not in ((len(last.domain),), (len(last.domain), 1)):
            raise ValueError(
                f"The mean must give one value for each of the {len(last.domain)} points, "
                f"but gave shape {tuple(values.shape)}."
            )
        return values.flatten().repeat(self._size // len(last.domain))

    def _design(self) -> Tensor:
        """X (n, p) of the linear mean."""
        last = self._factors[-1]
        return last.mean_module._design(last._points).repeat(self._size // len(last.domain), 1)

    def _sampler(self, covariance: Operator) -> Sampler:
        return sampler(covariance, [factor._points for factor in self._factors])

    def _covariance(self, memory_limit: float) -> Operator:
        """Q (n, n)."""
        raise NotImplementedError

    def _kernel(self, left: Tensor, right: Tensor) -> Tensor:
        """Covariances between float64 locations (a, axes) and (b, axes), in the user's units."""
        raise NotImplementedError

    def _lengthscales(self) -> dict[str, Tensor]:
        """The length scales, by the names that users see."""
        raise NotImplementedError


class GaussianPrior(Prior):
    """A prior with any GPyTorch kernel and mean, which are converted to float64 in place.

    Args:
        domain: A `Grid`, or (n, dim) points. A stationary kernel on a `Grid` is applied by FFT.
        covar_module: The kernel. Its start values and constraints are its own.
        mean_module: The mean, in any form that `MaternPrior` takes. Default: zero.
    """

    _points: Tensor
    _centred: Tensor
    _cells: Tensor | None
    _lags: Tensor | None

    def __init__(self, domain: Any, covar_module: Kernel, mean_module: Any = None) -> None:
        super().__init__()
        self.domain: Domain = _as_domain(domain)
        self.covar_module = instance(covar_module, "covar_module", Kernel, "a GPyTorch kernel")
        if covar_module.batch_shape:
            raise ValueError("covar_module must have no batch shape. Build one model for each.")
        self.mean_module = _as_mean("zero" if mean_module is None else mean_module)
        for name, tensor in self._geometry().items():
            self.register_buffer(name, tensor, persistent=False)
        self._centre = self._points.mean(dim=0).tolist()
        self.to("cpu", torch.float64)
        with torch.no_grad():
            self._mean()
        # The hyperparameters that the first model is to start from its data.
        self._unstarted = {"mean"}

    @property
    def variance(self) -> Tensor:
        """The kernel's variance, in squared units of the unknowns; on average, if it varies."""
        return self.covar_module(self._kernel_points[self._sample_index()], diag=True).mean()

    @property
    def _factors(self) -> tuple["GaussianPrior", ...]:
        return (self,)

    @property
    def _kernel_points(self) -> Tensor:
        # GPyTorch's distances lose digits far from the origin.
        return self._centred if self._is_stationary() else self._points

    def _geometry(self) -> dict[str, Tensor | None]:
        grid = self.domain if isinstance(self.domain, Grid) else None
        points = self.domain.points if isinstance(self.domain, Grid) else self.domain
        whole = grid is None or np.array_equal(grid._cells, np.arange(np.prod(grid.shape)))
        return {
            "_points": points,
            "_centred": points - points.mean(dim=0),
            "_cells": None if grid is None or whole else torch.from_numpy(grid._cells),
            "_lags": None if grid is None else embedding_lags(grid),
        }

    def _apply(self, fn: Any, recurse: bool = True) -> "GaussianPrior":
        before = self._points.dtype
        super()._apply(fn, recurse)
        if self._points.dtype != before:
            # From the source, so that float32 and back does not leave rounded coordinates.
            for name, tensor in self._geometry().items():
                if tensor is not None and tensor.is_floating_point():
                    setattr(self, name, tensor.to(self._points))
        return self

    def _sample_index(self) -> Tensor:
        count = len(self._points)
        picked = generator(0).choice(count, min(count, _STATIONARITY_SAMPLE), replace=False)
        return torch.from_numpy(picked).to(self._points.device)

    @torch.no_grad()
    def _is_stationary(self) -> bool:
        """GPyTorch calls every kernel with a length scale stationary, so that claim is checked."""
        if not self.covar_module.is_stationary:
            return False
        points = self._points[self._sample_index()]
        lags = (points[:, None] - points).flatten(0, 1)
        shifted = self._evaluate(lags, torch.zeros_like(lags[:1])).view(len(points), -1)
        error = (self._evaluate(points, points) - shifted).abs().max()
        return bool(error <= 10 * torch.finfo(lags.dtype).eps ** 0.5 * shifted.abs().max())

    def _evaluate(self, left: Tensor, right: Tensor) -> Tensor:
        return self.covar_module(left, right).to_dense()

    def _covariance(self, memory_limit: float) -> Operator:
        if isinstance(self.domain, Grid) and self._lags is not None and self._is_stationary():
            values = self._evaluate(self._lags, torch.zeros_like(self._lags[:1]))
            return GridCovariance.from_lags(values, self.domain.shape, self._cells)
        points = self._kernel_points
        if _KERNEL_COPIES * points.element_size() * len(points) ** 2 <= memory_limit:
            return Dense(self._evaluate(points, points))
        leaves = tuple(x for x in self.covar_module.parameters() if x.requires_grad)
        return KernelCovariance(points, *leaves, kernel=self._evaluate, leaves=leaves)

    def _kernel(self, left: Tensor, right: Tensor) -> Tensor:
        origin = left.new_tensor(self._centre) if self._is_stationary() else 0
        return self._evaluate((left - origin).to(self._points), (right - origin).to(self._points))

    def _lengthscales(self) -> dict[str, Tensor]:
        kernels = (x for x in self.covar_module.modules() if isinstance(x, Kernel))
        scales = [x.lengthscale.flatten() for x in kernels if x.has_lengthscale]
        return {"lengthscale": torch.cat(scales).squeeze(0)} if scales else {}

    def _extents(self) -> np.ndarray:
        """The domain's length along each axis."""
        if isinstance(self.domain, Grid):
            return np.ptp(self.domain.bounds, axis=1)
        return np.ptp(self.domain.numpy(), axis=0)


class MaternPrior(GaussianPrior):
    """A Matérn prior.

    Args:
        domain: A `Grid`, or (n, dim) points.
        nu: The smoothness, any positive number. 1/2, 3/2 and 5/2 are the fastest.
        variance: The start value, in squared units of the unknowns. Default: from the data.
        lengthscale: The start value, in the domain's units. Default: a fifth of the domain.
        ard: If true, each axis has a length scale of its own.
        mean: "zero", "constant" (learned), a number or an (n,) vector (fixed), or a GPyTorch mean.
    """

    def __init__(
        self,
        domain: Any,
        nu: float = 1.5,
        *,
        variance: Any = None,
        lengthscale: Any = None,
        ard: bool = False,
        mean: Any = "constant",
    ) -> None:
        domain = _as_domain(domain)
        axes = len(domain.shape) if isinstance(domain, Grid) else domain.shape[1]
        lengthscales = axes if option(ard, "ard", (False, True)) else 1
        with torch.device("cpu"):
            kernel = ScaleKernel(Matern(positive_number(nu, "nu"), lengthscales))
        register_positive(kernel, "raw_outputscale", ())
        super().__init__(domain, kernel, mean)
        self._ard = ard
        self.lengthscale = self._default_lengthscale() if lengthscale is None else lengthscale
        self.variance = 1.0 if variance is None else variance
        if variance is None:
            self._unstarted.add("variance")

    @property
    def nu(self) -> float:
        """The smoothness."""
        return self.covar_module.base_kernel.nu

    @property
    def variance(self) -> Tensor:
        """A scalar, in squared units of the unknowns. Differentiable and settable."""
        return self.covar_module.outputscale

    @variance.setter
    def variance(self, value: Any) -> None:
        set_positive(self.covar_module, "raw_outputscale", value, "variance")
        self._unstarted.discard("variance")

    @property
    def lengthscale(self) -> Tensor:
        """A scalar, or (dim,) with `ard`, in the domain's units. Differentiable and settable."""
        values = self.covar_module.base_kernel.lengthscale[0]
        return values if self._ard else values[0]

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        label = "lengthscale" if self._ard else "lengthscale (without ard=True)"
        set_positive(self.covar_module.base_kernel, "raw_lengthscale", value, label)

    def _is_stationary(self) -> bool:
        return True

    def _lengthscales(self) -> dict[str, Tensor]:
        return {"lengthscale": self.lengthscale}

    def _default_lengthscale(self) -> np.ndarray | float:
        extents = self._extents()
        longest = extents.max() or 1.0
        return _START_LENGTH * (np.where(extents > 0, extents, longest) if self._ard else longest)


class KroneckerPrior(Prior):
    """The separable prior Q_t ⊗ Q_s, with time slowest among the unknowns.

    `time` and `space` are priors; irregular times are points (T, 1). The mean is that of `space`
    in every frame. The variance of `time` is set to 1 and frozen, and so is its unused mean.
    """

    def __init__(self, time: GaussianPrior, space: GaussianPrior) -> None:
        super().__init__()
        self.time = instance(time, "time", GaussianPrior, "a MaternPrior or a GaussianPrior")
        self.space = instance(space, "space", GaussianPrior, "a MaternPrior or a GaussianPrior")
        if time is space:
            raise ValueError("time and space must be two priors, since they share no parameter.")
        if isinstance(time.covar_module, ScaleKernel):
            set_positive(time.covar_module, "raw_outputscale", 1.0, "The variance of time")
            time.covar_module.raw_outputscale.requires_grad_(False)
        time.mean_module.requires_grad_(False)

    @property
    def variance(self) -> Tensor:
        """A scalar, in squared units of the unknowns. Settable if that of `space` is."""
        return self.space.variance

    @variance.setter
    def variance(self, value: Any) -> None:
        self.space.variance = value

    @property
    def _factors(self) -> tuple[GaussianPrior, ...]:
        return self.time, self.space

    def _covariance(self, memory_limit: float) -> Operator:
        time, space = (factor._covariance(memory_limit) for factor in self._factors)
        # Short series are multiplied faster as a matrix than by FFT.
        if DENSE_ENTRY_COST * time.numel() < time.cost:
            time = Dense(time.to_dense())
        return Kronecker(time, space)

    def _kernel(self, left: Tensor, right: Tensor) -> Tensor:
        split = self.time._points.shape[1]
        in_time = self.time._kernel(left[:, :split], right[:, :split])
        return in_time * self.space._kernel(left[:, split:], right[:, split:])

    def _lengthscales(self) -> dict[str, Tensor]:
        return {
            f"{label}_{name}": value
            for label, factor in (("time", self.time), ("space", self.space))
            for name, value in factor._lengthscales().items()
        }


def _as_domain(domain: Any) -> Domain:
    return domain if isinstance(domain, Grid) else real_matrix(domain, "domain (a Grid or points)")


def _as_mean(mean: Any) -> Mean:
    if isinstance(mean, Mean):
        return mean
    if isinstance(mean, str):
        is_zero = option(mean, "mean", ("zero", "constant")) == "zero"
        return FixedMean(0.0) if is_zero else LearnedConstant()
    return FixedMean(mean)

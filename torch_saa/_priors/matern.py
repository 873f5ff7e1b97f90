"""The Matérn prior."""

from typing import Any

import numpy as np
import torch
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from .._domains.points import as_domain
from .._support.constraints import mark_unstarted, needs_start, register_positive, set_positive
from .._support.inputs import option, positive_number
from .base import Gain
from .gaussian import GaussianPrior
from .matern_kernel import Matern

# The default length scale, as a share of the domain's extent.
_START_LENGTH = 0.2


class MaternPrior(GaussianPrior):
    """A Matérn prior.

    Args:
        domain: A `Domain`, or (n, dim) points.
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
        axes = len(as_domain(domain).extents)
        lengthscales = axes if option(ard, "ard", (False, True)) else 1
        with torch.device("cpu"):
            kernel = ScaleKernel(Matern(positive_number(nu, "nu"), lengthscales))
        register_positive(kernel, "raw_outputscale", ())
        super().__init__(domain, kernel, mean)
        self._ard = ard
        self.lengthscale = self._default_lengthscale() if lengthscale is None else lengthscale
        self.variance = 1.0 if variance is None else variance
        if variance is None:
            mark_unstarted(kernel.raw_outputscale)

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

    @property
    def lengthscale(self) -> Tensor:
        """A scalar, or (dim,) with `ard`, in the domain's units. Differentiable and settable."""
        values = self.covar_module.base_kernel.lengthscale[0]
        return values if self._ard else values[0]

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        label = "lengthscale" if self._ard else "lengthscale (without ard=True)"
        set_positive(self.covar_module.base_kernel, "raw_lengthscale", value, label)

    def start(self, gain: Gain, *, everything: bool = False) -> None:
        if needs_start(self.covar_module.base_kernel.raw_lengthscale, everything):
            self.lengthscale = self._default_lengthscale()
        if needs_start(self.covar_module.raw_outputscale, everything):
            self.variance = gain(self.covariance()) * self.variance

    def _has_length_for_each_axis(self) -> bool:
        return self._ard

    def _is_stationary(self) -> bool:
        return True

    def _lengthscales(self) -> dict[str, Tensor]:
        return {"lengthscale": self.lengthscale}

    def _default_lengthscale(self) -> np.ndarray | float:
        extents = self._domain.extents
        longest = extents.max() or 1.0
        return _START_LENGTH * (np.where(extents > 0, extents, longest) if self._ard else longest)

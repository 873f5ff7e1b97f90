"""Cokriging: several correlated quantities on one domain."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._operators.adapters import adopt
from .._operators.composite import Kronecker
from .._operators.matrices import Diagonal
from .._support.constraints import (
    mark_unstarted,
    needs_start,
    register_positive,
    set_positive,
    start_positive,
    value_of,
)
from .._support.inputs import instance, integer, real_vector
from .._support.modes import plain_modes
from .._support.roles import records_of
from .field import Field
from .kernel_prior import GaussianPrior
from .means import LearnedConstant, Trend
from .prior import Growth
from .separable import SeparablePrior, freeze_variance_and_mean


class MultitaskPrior(SeparablePrior):
    """Several quantities with one spatial correlation function (intrinsic coregionalisation).

    The unknowns are the quantities' fields, stacked one after another. Each quantity has its own
    mean and variance, in its own units. The keys are `mean`, `variance`, `correlation`, and those
    of `space`, such as `lengthscale`. Give each quantity its own noise, by
    `GaussianNoise(groups=...)`.

    Args:
        space: A `MaternPrior` or a `GaussianPrior` for one field. Its variance is set to 1 and
            frozen. If its mean is learned, each quantity gets its own coefficients for it.
        num_tasks: The number of quantities, T, which is 2 or more.

    Example:
        >>> prior = saa.MultitaskPrior(saa.MaternPrior(saa.Grid(20)), 2)
        >>> prior.variance, prior.correlation = [1.0, 400.0], 0.8
        >>> prior.sample().view(2, 20).shape
        torch.Size([2, 20])
    """

    space: GaussianPrior

    @plain_modes
    def __init__(self, space: GaussianPrior, num_tasks: int) -> None:
        super().__init__()
        instance(space, "space", GaussianPrior, "a MaternPrior or a GaussianPrior")
        count = integer(num_tasks, "num_tasks", minimum=2)
        self._tasks = _Tasks(np.arange(count), _TaskKernel(count))
        self._design = [x.design.detach() for x in space.trends()]
        self._means = LearnedConstant((count * self._design[0].shape[1],)) if self._design else None
        freeze_variance_and_mean(space)
        if self._design:
            space.mean_module.requires_grad_(False)
        self.space = space

    @property
    def variance(self) -> Tensor:
        """(T,) in the squared units of each quantity. It is differentiable and can be set."""
        return value_of(self._tasks.covar_module, "raw_variances") * self.space.variance

    @variance.setter
    def variance(self, value: Any) -> None:
        variances = real_vector(value, "variance") / self.space.variance.item()
        set_positive(self._tasks.covar_module, "raw_variances", variances, "variance")

    @property
    def correlation(self) -> Tensor:
        """Those of the pairs (0, 1), (0, 2), ..., (1, 2), ...; a scalar if T = 2. It can be set."""
        matrix = self._tasks.covar_module.correlations()
        return matrix[np.triu_indices(len(matrix), 1)].squeeze(0)

    @correlation.setter
    def correlation(self, value: Any) -> None:
        self._tasks.covar_module.set_correlations(real_vector(value, "correlation").numpy())

    def fixed_mean(self) -> Tensor:
        return self.space.mean.repeat(self._tasks.size) * (self._means is None)

    def trends(self) -> list[Trend]:
        if (levels := self._means) is None:
            return []
        design = torch.block_diag(*self._design * self._tasks.size).to(levels.offset)

        def start(coefficients: Tensor, _: float) -> None:
            deviations = self.variance.detach().sqrt().repeat_interleave(self._design[0].shape[1])
            levels.start(coefficients, deviations / design.abs().amax(dim=0))

        return [Trend(design, levels.coefficients, (levels.raw_constant,), levels.assign, start)]

    def hyperparameters(self) -> dict[str, Tensor]:
        own = {"variance": self.variance, "correlation": self.correlation}
        means = {} if self._means is None else {"mean": self._means.coefficients}
        return self.space.hyperparameters() | own | means

    def roles(self) -> dict[str, str]:
        return {x.name: x.role for x in records_of(self.space)} | {"correlation": "correlation"}

    def start(self, gain: Growth, *, everything: bool = False) -> None:
        self.space.start(lambda _: 1.0, everything=everything)
        kernel, count = self._tasks.covar_module, self._tasks.size
        if needs_start(kernel.raw_variances, everything):
            spatial = adopt(self.space.covariance(), self.space.size)
            alone = torch.eye(count, dtype=spatial.dtype, device=spatial.device)
            factors = [gain(Kronecker(Diagonal(x, order=count), spatial)) for x in alone]
            start_positive(kernel, "raw_variances", factors)

    def notes(self, prefix: str = "") -> Iterator[str]:
        return self.space.notes(prefix)

    @property
    def _frames(self) -> GaussianPrior:
        return self._tasks

    def _set_mean(self, value: Any) -> None:
        if self._means is None:
            raise ValueError("The mean of space is fixed, and all quantities share it. Set that.")
        if (values := real_vector(value, "mean")).shape != self._means.offset.shape:
            raise ValueError(f"mean must hold {len(self._means.offset)} coefficients.")
        self._means.assign(values.to(self._means.offset))


class _Tasks(GaussianPrior):
    """A prior on the quantities, whose kernel is known to be its covariance."""

    def fields(self) -> list[Field]:
        return [replace(field, is_exact=True) for field in super().fields()]


class _TaskKernel(Kernel):
    """The covariance of `count` quantities, whose positions are their numbers."""

    def __init__(self, count: int) -> None:
        with torch.device("cpu"):
            super().__init__()
        register_positive(self, "raw_variances", (count,))
        mark_unstarted(self.raw_variances)
        self.raw_mixing = torch.nn.Parameter(self.raw_variances.new_zeros(count * (count - 1) // 2))

    def correlations(self) -> Tensor:
        """(T, T) from a unit lower triangle with normalised rows, so any parameters are valid."""
        factor = torch.ones_like(self.raw_variances).diag()
        rows, columns = torch.tril_indices(len(factor), len(factor), -1, device=factor.device)
        factor[rows, columns] = self.raw_mixing.sinh()
        factor = factor / factor.norm(dim=1, keepdim=True)
        return factor @ factor.T

    @torch.no_grad()
    def set_correlations(self, values: np.ndarray) -> None:
        matrix = np.eye(len(self.raw_variances))
        if len(values) == len(self.raw_mixing):
            matrix.T[np.triu_indices(len(matrix), 1)] = values
        if len(values) != len(self.raw_mixing) or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise ValueError(
                f"correlation must hold {len(self.raw_mixing)} number(s), one for each pair, that "
                "make a positive definite matrix."
            )
        root = np.linalg.cholesky(matrix)
        lower = (root / root.diagonal()[:, None])[np.tril_indices(len(root), -1)]
        self.raw_mixing.copy_(torch.from_numpy(np.arcsinh(lower)))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        deviations = value_of(self, "raw_variances").sqrt()
        matrix = deviations[:, None] * self.correlations() * deviations
        # A preconditioner's nodes may fall between the quantities, and take the nearest.
        left, right = (x[..., 0].round().long().clamp(0, len(matrix) - 1) for x in (x1, x2))
        return matrix[left, right] if diag else matrix[left[..., :, None], right[..., None, :]]

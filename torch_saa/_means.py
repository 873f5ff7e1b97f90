"""Prior means. Those that are linear in their coefficients can be fitted in closed form."""

from typing import Any

import torch
from gpytorch.means import Mean
from torch import Tensor

from ._inputs import real_matrix, real_vector


class LinearCoefficients(Mean):
    """A mean X β, whose β generalised least squares can find."""

    @property
    def coefficients(self) -> Tensor:
        """β: a scalar, or (p,)."""
        raise NotImplementedError

    def _design(self, points: Tensor) -> Tensor:
        """X (n, p)."""
        raise NotImplementedError

    def _assign(self, coefficients: Tensor) -> None:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self._design(x) @ self.coefficients.reshape(-1)


class LearnedConstant(LinearCoefficients):
    """One learned level, offset + scale × raw, so that its steps do not depend on units."""

    offset: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        self.raw_constant = torch.nn.Parameter(zero.clone())
        self.register_buffer("offset", zero)
        self.register_buffer("scale", zero + 1)

    @property
    def coefficients(self) -> Tensor:
        return self.offset + self.scale * self.raw_constant

    def _design(self, points: Tensor) -> Tensor:
        return points.new_ones(len(points), 1)

    def _assign(self, coefficients: Tensor) -> None:
        self.offset = (coefficients[0] - self.scale * self.raw_constant).detach()


class DriftMean(LinearCoefficients):
    """The mean X β, for an (n, p) matrix `X` of covariates. Include a column of ones for a level.

    β is no parameter of the optimiser. Each evaluation of the objective, and each posterior, finds
    it by generalised least squares at the current θ; the objective leaves it in `coefficients`.
    """

    covariates: Tensor
    beta: Tensor

    def __init__(self, X: Any) -> None:
        super().__init__()
        covariates = real_matrix(X, "X")
        self.register_buffer("covariates", covariates, persistent=False)
        self.register_buffer("beta", covariates.new_zeros(covariates.shape[1]))

    @property
    def coefficients(self) -> Tensor:
        """β (p,), in units of the unknowns over those of each covariate."""
        return self.beta

    def _design(self, points: Tensor) -> Tensor:
        if len(points) != len(self.covariates):
            raise ValueError(
                f"X must have one row for each of the {len(points)} unknowns, "
                f"but has shape {tuple(self.covariates.shape)}."
            )
        return self.covariates

    def _assign(self, coefficients: Tensor) -> None:
        self.beta = coefficients.detach().clone()


class FixedMean(Mean):
    """A known mean: one number, or one for each unknown."""

    values: Tensor

    def __init__(self, values: Any) -> None:
        super().__init__()
        self.register_buffer("values", real_vector(values, "mean").squeeze(0))

    def forward(self, x: Tensor) -> Tensor:
        if self.values.ndim and len(self.values) != len(x):
            raise ValueError(
                f"mean must be one number or one for each of the {len(x)} unknowns, "
                f"but has {len(self.values)} entries."
            )
        return self.values.expand(len(x))
